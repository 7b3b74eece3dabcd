"""A CSV column of features, as numbers or as categories."""

import re
from typing import Any, NamedTuple, NoReturn, TypeAlias

import numpy as np

from spidersqn_jax.readers import cells
from spidersqn_jax.readers.dialect import Sheet
from spidersqn_jax.readers.text import quote

Series: TypeAlias = Any  # of pandas, which is optional

_MEASURE = re.compile(r"[-+]?[\d.,]+ ?(\D+)")
_TRUTH = {"true": 1.0, "false": 0.0}
# Beside words, up to so many different numbers are categories too, as in 1, 2, 3, more.
FEW_NUMBERS = 10


class Column(NamedTuple):
    """Numbers, or positions among the `categories`. A gap is NaN."""

    values: np.ndarray
    categories: np.ndarray | None = None
    warning: str | None = None


def is_parsed(series: Series) -> bool:
    """Whether pandas has read it as numbers."""
    return series.dtype.kind in "biuf"


def holds_words(series: Series, decimal: str) -> bool:
    """Whether none of its cells is a number."""
    if is_parsed(series):
        return False
    return all(_number(str(cell).strip(), decimal) is None for cell in series.dropna())


def numbers(sheet: Sheet, column: int, series: Series, dtype: np.dtype) -> Column:
    """A column without gaps or words, or an error at the first."""
    if is_parsed(series):
        values = np.asarray(series, float)
    else:
        spellings, which = cells.distinct(series)
        values = np.array([_number(text, sheet.decimal) for text in spellings], float)[which]
    _refuse(sheet, column, ~(np.abs(values) <= np.finfo(dtype).max), dtype)
    return Column(values)


def raw(sheet: Sheet, column: int, series: Series, words: bool | None) -> Column:
    """A column that may have gaps. Its cells say whether it holds `words`, if that is `None`."""
    if is_parsed(series):
        values = np.asarray(series, float)
        return Column(_bounded(sheet, column, np.where(np.isinf(values), np.nan, values)))
    spellings, which = cells.distinct(series)
    # Gaps keep their spellings among the categories: to a model, '-' can be a value.
    categories = Column(which.astype(float), np.array(spellings, object))
    if words:
        return categories
    amount = lambda text: _TRUTH.get(text.casefold(), cells.to_amount(text, sheet.decimal))
    values = np.array([amount(text) for text in spellings], float)
    stray, counts = ~cells.gaps(spellings) & np.isnan(values), np.bincount(which)
    if not stray.any():
        return Column(_bounded(sheet, column, values[which]))
    other_mark = stray & np.array([cells.is_number(text) for text in spellings])
    read = ~np.isnan(values)
    mostly_words = counts[stray & ~other_mark].sum() > counts[read | other_mark].sum()
    few = read.sum() <= min(FEW_NUMBERS, counts[read].sum() / 2) and not other_mark.any()
    if words is None and (mostly_words or few):
        return categories._replace(warning=_unit_warning(sheet, column, spellings))
    _refuse(sheet, column, other_mark[which], np.dtype(np.float32))
    row = int(stray[which].argmax())
    first = f"{sheet.place(row, column)}: {quote(spellings[which[row]])} is not a number"
    if mostly_words and stray.sum() > 1:
        raise ValueError(f"{first}, and this column held numbers in the training file")
    warning = f"{first}; such cells are read as gaps ({counts[stray].sum():,} in this column)"
    return Column(_bounded(sheet, column, values[which]), None, warning)


def _unit_warning(sheet: Sheet, column: int, spellings: list[str]) -> str | None:
    """For many different numbers with one unit, such as '39.1 mm'."""
    found = [_MEASURE.fullmatch(text) for text in spellings if cells.is_word(text)]
    if len(found) <= FEW_NUMBERS or len({match and match[1] for match in found}) > 1:
        return None
    return found[0] and (
        f"column {sheet.title(column)} is read as words, since its cells end in "
        f"{quote(found[0][1])}; to fit them as numbers, take that off"
    )


def _number(text: str, decimal: str) -> float | None:
    return _TRUTH.get(text.casefold(), cells.to_number(text, decimal))


def _bounded(sheet: Sheet, column: int, values: np.ndarray) -> np.ndarray:
    dtype = np.dtype(np.float32)
    _refuse(sheet, column, np.abs(values) > np.finfo(dtype).max, dtype)
    return values


def _refuse(sheet: Sheet, column: int, faulty: np.ndarray, dtype: np.dtype) -> None:
    if faulty.any():
        _refuse_cell(sheet, int(faulty.argmax()), column, dtype)


def _refuse_cell(sheet: Sheet, row: int, column: int, dtype: np.dtype) -> NoReturn:
    text, prepare = sheet.text(row, column), "'spidersqn fit --prepare'"
    if cells.is_missing(text):
        cause = f"is a missing value; fill it in, remove the row, or let {prepare} fill gaps"
    elif cells.to_number(text, sheet.decimal) is not None:
        cause = f"is too large for {dtype}; rescale the column"
    elif re.fullmatch(r"[-+]?\d[\d.,' ]*", text) and not cells.to_amount(text, sheet.decimal):
        cause = (
            f"is not a number with the decimal mark {sheet.decimal!r}; use one mark throughout, "
            "or leave the column out with --ignore COLUMN (ignore=)"
        )
    else:
        cause = (
            f"is not a number; let {prepare} encode the column, leave it out with --ignore "
            "COLUMN (ignore=), or if it holds the labels give --label COLUMN (label=)"
        )
    raise ValueError(f"{sheet.place(row, column)}: {quote(text)} {cause}")
