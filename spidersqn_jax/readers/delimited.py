"""CSV and TSV, on pandas' reader."""

import dataclasses
import io
import re
import warnings
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

from spidersqn_jax.extras import require
from spidersqn_jax.readers import dialect, labels, storage
from spidersqn_jax.readers.dialect import Sheet
from spidersqn_jax.readers.table import Layout, Table
from spidersqn_jax.readers.text import Line, quote

Frame: TypeAlias = Any  # of pandas, which is optional

_LABEL_NAMES = ("label", "labels", "target", "class")
_TRUTH = {"true": 1.0, "false": 0.0}


def read(lines: Iterable[Line], layout: Layout, dtype: np.dtype) -> Table:
    """Read a table with one column of labels, and numbers in the others."""
    sheet = dialect.inspect(lines, layout)
    storage.check_dense_size(len(sheet.rows) * sheet.width * dtype.itemsize)
    if not sheet.names and layout.names and len(layout.names) == sheet.width:
        sheet = sheet._replace(names=list(layout.names))
    frame = _parse(sheet)
    label, columns = _roles(sheet, frame, layout)
    features = np.empty((len(frame), len(columns)), dtype)
    for position, column in enumerate(columns):
        features[:, position] = _numbers(sheet, frame, column, dtype)
    texts = _parse(sheet, usecols=[label], dtype=str)[label].tolist()
    return Table(
        features,
        labels.parse(texts, lambda row: _place(sheet, row, label), sheet.decimal),
        "CSV",
        dataclasses.replace(
            layout,
            label=(sheet.names and sheet.names[label]) or label,
            names=tuple(sheet.names) if sheet.names else None,
            columns=tuple(sheet.names[column] for column in columns) if sheet.names else None,
        ),
    )


def _parse(sheet: Sheet, **options: object) -> Frame:
    pandas = require("pandas", "cli")
    # Given a header as wide as the table, pandas pads the short rows with empty cells.
    header = sheet.separator.join(map(str, range(sheet.width)))
    with warnings.catch_warnings(action="ignore", category=pandas.errors.DtypeWarning):
        frame = pandas.read_csv(
            io.BytesIO("\n".join([header, *(row.text for row in sheet.rows)]).encode()),
            sep=sheet.separator,
            decimal=sheet.decimal,
            na_filter=False,
            skipinitialspace=True,
            **options,
        )
    return frame.rename(columns=int)


def _place(sheet: Sheet, row: int, column: int) -> str:
    name = quote(sheet.names[column]) if sheet.names and sheet.names[column] else column
    return f"line {sheet.rows[row].number}, column {name}"


def _is_padding(sheet: Sheet, frame: Frame, column: int) -> bool:
    """Whether an unnamed column is empty, or is the row index that pandas and R write first."""
    if sheet.names and sheet.names[column] not in ("", "Unnamed: 0"):
        return False
    values = frame[column]
    if sheet.names and column == 0 and values.dtype.kind != "f" and values.is_unique:
        return True
    return bool((values == "").all())


def _named(names: list[str], name: str) -> int:
    found = [i for i, other in enumerate(names) if other == name] or [
        i for i, other in enumerate(names) if other.casefold() == name.casefold()
    ]
    if len(found) != 1:
        raise ValueError(
            f"one column named {quote(name)} is needed, and there are {len(found)}; "
            f"the columns are {labels.show_all(names)}"
        )
    return found[0]


def _column(sheet: Sheet, which: str | int) -> int:
    """The position of a column that the user gave by name or by position."""
    text = str(which).strip()
    is_position = re.fullmatch(r"-?\d+", text)
    if sheet.names and (which in sheet.names or not is_position):
        return _named(sheet.names, text)
    if not is_position:
        raise ValueError(f"there is no header to find {quote(text)} in; give a position from 0")
    if not -sheet.width <= int(text) < sheet.width:
        raise ValueError(f"there is no column {text}; positions are 0 to {sheet.width - 1}")
    return int(text) % sheet.width


def _roles(sheet: Sheet, frame: Frame, layout: Layout) -> tuple[int, list[int]]:
    """The column of labels, and the columns of features."""
    if sheet.names and layout.columns and tuple(sheet.names) != layout.names:
        columns = [_named(sheet.names, name) for name in layout.columns]
    else:
        ignored = [_column(sheet, which) for which in layout.ignore or ()]
        columns = [i for i in frame if i not in ignored and not _is_padding(sheet, frame, i)]
    if layout.label is not None:
        label = _column(sheet, layout.label)
    else:
        label = _guess_label_column(sheet, frame, columns) if columns else 0
    if not (columns := [column for column in columns if column != label]):
        raise ValueError("there is no column of features beside the labels")
    return label, columns


def _guess_label_column(sheet: Sheet, frame: Frame, columns: list[int]) -> int:
    """The column named as labels usually are, else the only one of words, else the last."""
    first, last = columns[0], columns[-1]
    if sheet.names:
        names = [name.casefold() for name in sheet.names]
        for name in _LABEL_NAMES:
            if name in names:
                return _named(names, name)
        if names[first] == "y":
            return first
        if names[last] == "y":
            return last
    words = [
        column
        for column in columns
        if frame[column].dtype.kind not in "biuf"
        and all(_cell(str(cell), sheet.decimal) is None for cell in frame[column])
    ]
    if len(words) == 1:
        return words[0]
    if not words and frame[first].nunique() == 2 < frame[last].nunique():
        raise ValueError(
            "the labels could be the first column (two values) or the last; "
            "give --label COLUMN (label=), a name or a position from 0"
        )
    return last


def _cell(text: str, decimal: str) -> float | None:
    return _TRUTH.get(text.strip().casefold(), labels.to_number(text.strip(), decimal))


def _numbers(sheet: Sheet, frame: Frame, column: int, dtype: np.dtype) -> np.ndarray:
    """A column of features, or an error at its first cell that is not a finite number."""
    values = frame[column]
    if values.dtype.kind not in "biuf":
        values = [_cell(cell, sheet.decimal) if isinstance(cell, str) else cell for cell in values]
    numbers = np.asarray(values, float)
    usable = np.abs(numbers) <= np.finfo(dtype).max
    if usable.all():
        return numbers
    row = int(usable.argmin())
    text = (dialect.cells(sheet.rows[row], sheet.separator) + [""] * sheet.width)[column]
    if labels.is_missing(text):
        cause = "is a missing value; fill it in or remove the row"
    elif not np.isnan(numbers[row]):
        cause = f"is too large for {dtype}; rescale the column"
    elif re.fullmatch(r"[-+]?\d[\d.,' ]*", text):
        cause = (
            f"is not a number with the decimal mark {sheet.decimal!r}; use one mark throughout, "
            "and no thousands separators"
        )
    else:
        cause = (
            "is not a number; write the column as plain numbers, leave it out with --ignore "
            "COLUMN (ignore=), or if it holds the labels give --label COLUMN (label=)"
        )
    raise ValueError(f"{_place(sheet, row, column)}: {quote(text)} {cause}")
