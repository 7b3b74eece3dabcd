"""CSV and TSV, on pandas' reader."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from spidersqn_jax.readers import cells, columns, dialect, limits, records, roles, totals
from spidersqn_jax.readers.sheet import Sheet
from spidersqn_jax.readers.table import Columns, Layout, Table
from spidersqn_jax.readers.text import Block, Line, quote

# Columns are copied so many rows at a time, which stay in the cache.
CACHED_ROWS = 2048


def read(head: list[Line], rest: Iterable[Block], layout: Layout, dtype: np.dtype) -> Table:
    """Read a table with one column of labels, and features in the others."""
    whole, skipped = _without_disabled_rows(dialect.inspect(head, rest, layout), layout)
    limits.check_dense_size(whole.count * whole.width * dtype.itemsize)
    evidence = dialect.evidence(whole, layout)
    sheet, frame = whole, whole.frame(evidence.likely_mark)
    summaries = totals.find(sheet, frame, evidence.likely_mark)
    total_rows = tuple(row for row, _ in summaries)
    # A prediction is owed for every row.
    if total_rows and not layout.new_rows:
        sheet, total_rows = whole.without(set(total_rows)), ()
        frame = sheet.frame(evidence.likely_mark)
    used, label, doubt = roles.assign(sheet, frame, layout)

    reader = columns.Reader.of(sheet, frame, evidence, layout, used, label)
    features = [reader.feature(i, dtype) for i in used]
    categories = {k: x.categories for k, x in enumerate(features) if x.categories is not None}
    labels, by_position = None, dict(zip(used, features, strict=True))
    if label is not None:
        labels, by_position[label] = reader.labels(label)
    doubts = [skipped, doubt, *(text for x in by_position.values() for text in x.warnings)]
    doubts.append(_totals_warning(whole, summaries, label, layout))

    names = tuple(sheet.names) if sheet.names else None
    is_plain = not layout.raw and all(x.is_plain for x in features)
    notations = {} if is_plain else {i: x.notation for i, x in by_position.items()}
    words = frozenset(used[i] for i in categories)
    found = Columns(names, sheet.width, tuple(used), label, words, notations)
    layout = dataclasses.replace(layout, label=None, ignore=None, columns=found)
    matrix = _side_by_side([x.values for x in features], dtype)
    return Table(matrix, labels, "CSV", layout, categories, tuple(filter(None, doubts)), total_rows)


def _side_by_side(values: list[np.ndarray], dtype: np.dtype) -> np.ndarray:
    matrix = np.empty((len(values[0]), len(values)), dtype)
    for start in range(0, len(matrix), CACHED_ROWS):
        rows = slice(start, start + CACHED_ROWS)
        for position, column in enumerate(values):
            matrix[rows, position] = column[rows]
    return matrix


def _totals_warning(
    sheet: Sheet, found: list[totals.Total], label: int | None, layout: Layout
) -> str | None:
    if not found:
        return None
    row, column = found[0]
    fate = "are predicted, but not scored" if layout.new_rows else "are left out"
    return (
        f"{sheet.place(row, column)}: {'the label ' * (column == label)}"
        f"{quote(sheet.cells(row)[column])} is in a row of totals; such rows {fate} "
        f"({len(found):,} in all)"
    )


def _without_disabled_rows(sheet: Sheet, layout: Layout) -> tuple[Sheet, str | None]:
    """A row is put out of use by '#' before a number or a space, unless that column is ignored."""
    marked = [row for row in sheet.rows if records.is_marked(row)]
    if not marked or not roles.uses_first_column(sheet, layout):
        return sheet, None
    plain = [row for row in sheet.rows if not records.is_marked(row)]
    firsts = [records.cells(row, sheet.separator)[0] for row in plain[: records.SAMPLE_LINES]]
    disabled = set(filter(records.is_prose, marked) if any(map(cells.is_word, firsts)) else marked)
    if not plain or not disabled:
        return sheet, None
    return sheet.without({k for k, row in enumerate(sheet.rows) if row in disabled}), (
        f"line {min(disabled).number} starts with '#' and is taken for a comment "
        f"({len(disabled):,} such lines in all); if it is data, give --ignore 0 (ignore=0)"
    )
