"""How a column writes its values, and so what its cells are worth.

A cell such as 1.250 or 01/02/2024 can be read in two ways. An option decides, or else the column's
other cells, or the rest of the file, or the training file.
"""

import collections
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from spidersqn_jax.readers import cells, dates
from spidersqn_jax.readers.cells import Amount
from spidersqn_jax.readers.text import quote

KINDS = ("number", "fraction", "percent", "date", "time")
MARKS = ("", ".", ",", "day", "month")
# So many of a column's cells show whether it holds dates, and how large its numbers are.
SAMPLE_CELLS = 50
_SETTLE = "give --decimal , or --decimal . (decimal=) for the file's decimal mark"


class Notation(NamedTuple):
    """That of a column.

    Attributes:
        kind: `date` or `time`; `percent` if every number has that sign, and 60% is 60; `fraction`
            if 60% is 0.6; or else `number`.
        mark: The decimal mark or, of a date, whether the `day` or the `month` is first. It is empty
            where nothing showed it.
    """

    kind: str = "number"
    mark: str = ""

    @property
    def is_dated(self) -> bool:
        return self.kind in ("date", "time")


class Evidence(NamedTuple):
    """What is known from outside a column."""

    separator: str
    decimal: str | None  # as it was given
    day_first: bool | None  # likewise
    shown: str  # the decimal mark of most of the file's columns, if any shows one
    trained: frozenset[str]  # the marks of the training file

    @property
    def likely_mark(self) -> str:
        """With which pandas tries all the columns."""
        return self.decimal or self.shown or ("," if self.trained == {","} else ".")

    def usual_mark(self, known: Notation | None) -> str:
        """For a column that shows none, and was written in the `known` way in training."""
        alike = known and known.mark in (".", ",") and self.shown in ("", *self.trained)
        return self.decimal or (known.mark if known and alike else self.shown)


class Reading(NamedTuple):
    """A value for each spelling, with NaN for one that has none."""

    values: np.ndarray
    notation: Notation
    warnings: tuple[str, ...] = ()


# Names the first cell that has a spelling.
Place = Callable[[str], str]


def mark_of(spellings: Iterable[str]) -> str:
    """The decimal mark that most cells show, if most of them are numbers."""
    amounts = [cells.amount(text) for text in spellings if not cells.is_missing(text)]
    if 2 * amounts.count(None) > len(amounts):
        return ""
    return commonest(x.marks for x in amounts if x and len(x.marks) == 1)


def commonest(marks: Iterable[str]) -> str:
    """A tie goes to the first."""
    counts = collections.Counter(filter(None, marks))
    return max(counts, key=counts.__getitem__, default="")


def of_numbers(values: np.ndarray, mark: str) -> Notation:
    """For a column without per cent signs."""
    return Notation("fraction" if _size(values) <= 1 else "number", mark)


def is_value(text: str) -> bool:
    """Whether it is an amount, a date or a time."""
    return cells.amount(text) is not None or dates.is_date(text)


def _holds_dates(spellings: Sequence[str]) -> bool:
    some = [text for text in spellings[:SAMPLE_CELLS] if not cells.is_missing(text)]
    return 2 * sum(map(dates.is_date, some)) > len(some)


def read(
    spellings: Sequence[str], place: Place, evidence: Evidence, known: Notation | None
) -> Reading:
    """A column of features, which was written in the `known` way in training."""
    if known.is_dated if known else _holds_dates(spellings):
        return _dates(spellings, place, evidence.day_first, known)
    return numbers(spellings, place, evidence, known)


def numbers(
    spellings: Sequence[str], place: Place, evidence: Evidence, known: Notation | None
) -> Reading:
    found = {text: x for text in spellings if (x := cells.amount(text))}
    mark, doubt = evidence.usual_mark(known), None
    if not evidence.decimal and 2 * len(found) >= sum(not cells.is_missing(x) for x in spellings):
        mark, doubt = _mark(found, place, evidence, known)
    value = lambda text: found[text].value(mark or ".") if text in found else cells.truth(text)
    values = np.array([value(text) for text in spellings], float)
    units = [found[text].unit if text in found else "" for text in spellings]
    is_percent = np.array([unit == "%" for unit in units], bool)
    kind, mixed = _kind(values, is_percent, known)
    values[is_percent] /= 100 if kind == "fraction" else 1
    warnings = [doubt]
    if mixed is not None:
        other = "the training file's numbers" if known else "others in its column"
        warnings.append(
            f"{place(spellings[mixed])}: {quote(spellings[mixed])} is read as {values[mixed]:g}; "
            f"it and {other} differ in the per cent sign, so if that is wrong, write them alike"
        )
    if len(currencies := [unit for unit in dict.fromkeys(units) if unit not in ("", "%")]) > 1:
        text = spellings[units.index(currencies[1])]
        warnings.append(
            f"{place(text)}: {quote(text)} is beside amounts in {currencies[0]}, and is "
            "not converted"
        )
    return Reading(values, Notation(kind, mark), tuple(filter(None, warnings)))


def _mark(
    found: dict[str, Amount], place: Place, evidence: Evidence, known: Notation | None
) -> tuple[str, str | None]:
    """The column's decimal mark, and a warning if that is a guess."""
    sure = {text: x for text, x in found.items() if len(x.marks) == 1}
    doubtful = [text for text, x in found.items() if len(x.marks) == 2 and x.has_mark]
    has_currency = any(x.unit not in ("", "%") for x in found.values())
    # Where commas separate the cells, one in a number must be quoted, and is seldom a slip.
    in_commas = evidence.separator == ","
    if own := commonest(x.marks for x in sure.values()):
        group = "," if own == "." else "."
        odd = next((text for text in doubtful if group in found[text].digits), None)
        grouped = any(group in x.digits and x.marks == own for x in sure.values())
        expected = grouped or has_currency or (known and known.mark == own)
        if odd and not (expected or (in_commas and own == ".")):
            raise ValueError(
                f"{place(odd)}: {quote(odd)} has thousands, or another decimal mark than its "
                f"column; use one mark throughout, or for thousands give --decimal {own} (decimal=)"
            )
        if evidence.shown in ("", own):
            return own, None
        text = next(text for text, x in sure.items() if x.marks == own)
        return own, _guess(text, found, place, own, "other columns have another decimal mark")
    usual = evidence.usual_mark(known)
    if not doubtful or (known and usual and usual == known.mark):
        return usual, None

    text = doubtful[0]
    guess = lambda mark: _guess(text, found, place, mark, f"if that is wrong, {_SETTLE}")
    seen, other = (",", ".") if "," in found[text].digits else (".", ",")
    # Whole numbers beside them, as in 800 and 1,275.
    whole = {len(x.digits) for x in found.values() if not x.has_mark and x.digits != "0"}
    thousands = has_currency or max(whole, default=0) == 3
    if usual:
        return usual, None if usual == seen or thousands or (in_commas and usual == ".") else guess(
            usual
        )
    if in_commas and (seen == "." or thousands):
        return ".", None
    if thousands:
        return other, guess(other)
    # Semicolons are what spreadsheets write where the comma is the decimal mark.
    if seen == "," and evidence.separator != ";":
        raise ValueError(
            f"{place(text)}: the comma in {quote(text)} could mark decimals or thousands; {_SETTLE}"
        )
    return seen, guess(seen) if evidence.separator == ";" else None


def _guess(text: str, found: dict[str, Amount], place: Place, mark: str, note: str) -> str:
    return f"{place(text)}: {quote(text)} is read as {found[text].value(mark):.15g}; {note}"


def _kind(
    values: np.ndarray, is_percent: np.ndarray, known: Notation | None
) -> tuple[str, int | None]:
    """How a per cent sign is read, and a cell for which that is a guess."""
    is_bare = ~is_percent & (np.abs(values) > 0)
    first = lambda flags: int(flags.argmax()) if flags.any() else None
    if known:
        return known.kind, first(is_bare if known.kind == "percent" else is_percent)
    if not is_percent.any():
        return of_numbers(values, "").kind, None
    if not is_bare.any():
        return "percent", None
    # Whichever brings the two kinds of cell nearer to each other.
    is_fraction = _size(values[is_percent]) > 10 * _size(values[is_bare])
    return "fraction" if is_fraction else "number", first(is_percent)


def _size(values: np.ndarray) -> float:
    sizes = np.abs(values[: SAMPLE_CELLS**2])
    return float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 1.0


def _dates(
    spellings: Sequence[str], place: Place, day_first: bool | None, known: Notation | None
) -> Reading:
    times = dates.times(spellings)
    name = lambda index: f"{place(spellings[index])}: {quote(spellings[index])}"
    if known.kind == "time" if known else 2 * np.isfinite(times).sum() > len(times):
        doubt = dates.minutes_doubt(spellings, name, times)
        if doubt and not known:
            raise dates.InDoubt(doubt)
        return Reading(times, Notation("time"), (doubt,) if doubt else ())
    order, days, doubt = dates.in_one_order(spellings, name, day_first, known.mark if known else "")
    doubts = doubt, dates.century_doubt(spellings, name, days)
    return Reading(days, Notation("date", order), tuple(filter(None, doubts)))
