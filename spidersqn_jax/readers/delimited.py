"""CSV and TSV, on pandas' reader."""

import dataclasses
import io
import warnings
from collections.abc import Iterable

import numpy as np

from spidersqn_jax.extras import require
from spidersqn_jax.readers import cells, columns, dialect, records, roles, storage
from spidersqn_jax.readers.dialect import Sheet
from spidersqn_jax.readers.labels import LabelTexts
from spidersqn_jax.readers.roles import Frame
from spidersqn_jax.readers.table import Columns, Layout, Table
from spidersqn_jax.readers.text import Line

# With these as its only words, a column of numbers is still read at pandas' speed.
_COMMON_GAPS = ["", "NA", "N/A", "n/a", "NaN", "nan", "?", "NULL", "null", "#N/A"]


def read(lines: Iterable[Line], layout: Layout, dtype: np.dtype) -> Table:
    """Read a table with one column of labels, and features in the others."""
    sheet, skipped = _without_disabled_rows(dialect.inspect(lines, layout), layout)
    storage.check_dense_size(len(sheet.rows) * sheet.width * dtype.itemsize)
    frame = _parse(sheet, keep_default_na=False, na_values=_COMMON_GAPS)
    used, label, doubt = roles.assign(sheet, frame, layout)
    known = layout.columns
    words = [i in known.words for i in known.features] if known else [None] * len(used)
    as_text = [i for i, x in zip(used, words, strict=True) if x or not columns.is_parsed(frame[i])]
    texts = _texts(sheet, as_text + ([] if label is None else [label]))

    features = np.empty((len(frame), len(used)), dtype)
    categories, doubts = {}, [skipped, doubt]
    for position, i in enumerate(used):
        series = texts[i] if i in texts else frame[i]
        if layout.raw:
            column = columns.raw(sheet, i, series, words[position])
        else:
            column = columns.numbers(sheet, i, series, dtype)
        features[:, position] = column.values
        if column.categories is not None:
            categories[position] = column.categories
        doubts.append(column.warning)

    names = tuple(sheet.names) if sheet.names else None
    found = Columns(names, sheet.width, tuple(used), label, frozenset(used[i] for i in categories))
    labels = None
    if label is not None:
        place = lambda row: sheet.place(row, label)
        labels = LabelTexts(texts[label].tolist(), place, sheet.decimal, found.name(label) or label)
    layout = dataclasses.replace(layout, label=None, ignore=None, columns=found)
    return Table(features, labels, "CSV", layout, categories, tuple(filter(None, doubts)))


def _parse(sheet: Sheet, **options: object) -> Frame:
    pandas = require("pandas", "cli")
    # Given a header as wide as the table, pandas pads the short rows with empty cells.
    header = sheet.separator.join(map(str, range(sheet.width)))
    with warnings.catch_warnings(action="ignore", category=pandas.errors.DtypeWarning):
        frame = pandas.read_csv(
            io.BytesIO("\n".join([header, *(row.text for row in sheet.rows), ""]).encode()),
            sep=sheet.separator,
            decimal=sheet.decimal,
            skipinitialspace=True,
            skip_blank_lines=False,
            **options,
        )
    return frame.rename(columns=int)


def _texts(sheet: Sheet, wanted: list[int]) -> Frame:
    return _parse(sheet, usecols=set(wanted), dtype=object, na_filter=False) if wanted else {}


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
    return sheet._replace(rows=[row for row in sheet.rows if row not in disabled]), (
        f"line {min(disabled).number} starts with '#' and is taken for a comment "
        f"({len(disabled):,} such lines in all); if it is data, give --ignore 0 (ignore=0)"
    )
