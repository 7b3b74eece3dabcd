"""Rows of totals, which a spreadsheet keeps among its data."""

import functools
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spidersqn_jax.readers import cells, notation
from spidersqn_jax.readers.sheet import Frame, Sheet, is_parsed

_SUMS = (
    r"(sub-?|grand ?)?total(s|e|aal)?|totaal|sum(s|me|a)?|somme|(ins)?gesamt(summe)?|итого|合[計计]"
)
_WORD = re.compile(rf"\b({_SUMS}|average|avg|mean)\b", re.IGNORECASE)
_ALONE = re.compile(rf"\W*({_SUMS})\W*", re.IGNORECASE)
# A total is shown with fewer digits than it has.
ROUNDING = 2e-3


class Total(NamedTuple):
    row: int
    column: int  # of the cell that names it, or else of its first number


def find(sheet: Sheet, frame: Frame, decimal: str) -> list[Total]:
    """Those whose numbers bear them out, since a word such as 'Total' can be a category too."""
    last, named = sheet.count - 1, dict[int, int]()
    for i in frame.select_dtypes(exclude=["number", "bool"]):
        words = [x for x in frame[i].unique() if isinstance(x, str) and _WORD.search(x)]
        named = dict.fromkeys(np.flatnonzero(frame[i].isin(words)).tolist(), i) | named
    column = functools.cache(lambda i: _numbers(frame[i], decimal))
    if not named:
        return _unnamed(sheet, last, column) if last > 2 else []
    numbers = np.column_stack([column(i) for i in frame])
    is_data = ~np.isin(np.arange(len(numbers)), list(named))
    if is_data.sum() < 2:
        return []
    data, rows = numbers[is_data], sorted(named)
    varied = np.fmax.reduce(data) > np.fmin.reduce(data)
    sums, (first, end) = np.nansum(data, 0), np.flatnonzero(is_data)[[0, -1]]
    means = sums / np.maximum(1, np.isfinite(data).sum(0))
    has_terms = np.count_nonzero(np.nan_to_num(data), 0) > 1
    largest = np.fmax.reduce(np.abs(data))
    matches = {row: _agree(numbers[row], sums) & has_terms for row in rows}
    word = lambda row: frame[named[row]].iat[row].strip()

    def is_total(row: int) -> bool:
        values, summed = numbers[row], matches[row]
        if summed.sum() > 1 and _most(summed, values):
            return True
        # One number may agree by chance, so the row must also lie outside the data.
        if row < end:
            return row < first and summed.any()
        # Rows may have been filtered out since it was added up.
        is_larger = (np.abs(values) > 2 * largest).any() and _ALONE.fullmatch(word(row))
        return bool(summed.any() or _most(_agree(values, means) & varied, values) or is_larger)

    found = [row for row in rows if is_total(row)]
    # The others are subtotals if, in one column, each is the sum of the rows since the one before.
    if others := sorted(set(rows) - set(found)):
        running = np.cumsum(np.nan_to_num(numbers) * is_data[:, None], 0)[others]
        is_sum = _agree(numbers[others], np.diff(running, axis=0, prepend=0)).all(0)
        no_chance = is_sum.sum() * len(others) > 1 or (is_sum.any() and found)
        if no_chance and is_data[: others[-1]].sum() >= 2 * len(others):
            found, others = rows, []
    # A word that ordinary rows have too is a category.
    categories = set(map(word, others))
    found = [row for row in found if word(row) not in categories or matches[row].sum() > 1]
    return [Total(row, named[row]) for row in found]


def _unnamed(sheet: Sheet, row: int, column: Callable[[int], np.ndarray]) -> list[Total]:
    """A last row in which every number is its column's sum."""
    texts = sheet.cells(row)[: sheet.width]
    filled = [i for i, text in enumerate(texts) if cells.amount(text)]
    if not filled or (len(filled) == 1 and all(texts)):
        return []
    for i in filled:
        above = np.nan_to_num(column(i)[:row])
        if np.count_nonzero(above) < 3 or not _agree(column(i)[row], above.sum()):
            return []
    return [Total(row, filled[0])]


def _numbers(series: Frame, decimal: str) -> np.ndarray:
    if is_parsed(series):
        values = np.asarray(series, float)
    else:
        spellings, which = cells.distinct(map(str, series))
        mark = notation.mark_of(spellings) or decimal
        values = np.array([cells.to_amount(text, mark) for text in spellings], float)[which]
    return np.where(np.abs(values) <= np.finfo(np.float32).max, values, np.nan)


def _agree(shown: np.ndarray, exact: np.ndarray) -> np.ndarray:
    return (np.abs(shown - exact) <= ROUNDING * np.abs(exact)) & (exact != 0)


def _most(flags: np.ndarray, values: np.ndarray) -> bool:
    """Whether they hold for over half of the `values` that are there."""
    return bool(2 * flags.sum() > np.isfinite(values).sum())
