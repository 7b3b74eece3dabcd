"""Labels: from a file's text to numbers or words, and from those to classes."""

import dataclasses
import math
import re
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from spidersqn_jax.readers import cells
from spidersqn_jax.readers.text import quote

Label = float | str

_CODE = re.compile("[A-Z]{2,5}")
KEEP_NA = "if 'NA' is a class, give it another name"


@dataclasses.dataclass(frozen=True)
class LabelTexts:
    """The labels as a file spells them.

    Attributes:
        text: That of a row.
        place: Where a row's label stands in the file, for a message.
        numbers: For each row, with NaN for a word.
        amounts: Likewise, but `$1,200` is no word.
        spelled: `None` if all are numbers or gaps, and were parsed as such.
        column: In a CSV file, the name or else the position of their column.
    """

    text: Callable[[int], str]
    place: Callable[[int], str]
    numbers: np.ndarray
    amounts: np.ndarray
    spelled: cells.Distinct | None
    column: str | int | None = None

    @classmethod
    def of(cls, texts: Sequence[str], place: Callable[[int], str]) -> Self:
        """From a file that has decimal points."""
        spelled = cells.distinct(texts)
        numbers = spelled.each(cells.to_number)
        amounts = (
            spelled.each(lambda x: cells.to_amount(x, ".")) if np.isnan(numbers).any() else numbers
        )
        return cls(texts.__getitem__, place, numbers, amounts, spelled)

    def take(self, rows: np.ndarray) -> "LabelTexts":
        """Those of some `rows`, which keep their places."""
        spelled = None
        if self.spelled:
            present, which = np.unique(self.spelled.which[rows], return_inverse=True)
            spelled = cells.Distinct([self.spelled.spellings[k] for k in present], which)
        text, place = lambda row: self.text(rows[row]), lambda row: self.place(rows[row])
        return LabelTexts(text, place, self.numbers[rows], self.amounts[rows], spelled, self.column)

    def missing(self, known: Sequence[Label] = ()) -> np.ndarray:
        """Which rows have no label, given any `known` classes."""
        if self.spelled is None:
            return ~np.isfinite(self.numbers)
        known = known or ["NA"] * self._has_code_na()
        return cells.gaps(self.spelled.spellings, known)[self.spelled.which]

    def doubts(self) -> tuple[str, ...]:
        """A warning if there is an 'NA' among words, which may be a class or a gap."""
        if (
            not self.spelled
            or "NA" not in self.spelled.spellings
            or not np.isnan(self.amounts).all()
        ):
            return ()
        row = int((self.spelled.which == self.spelled.spellings.index("NA")).argmax())
        if self._has_code_na():
            return (
                self.fault(row, "is read as a class; if it is missing, leave such cells empty"),
            )
        return (self.fault(row, f"is read as missing; {KEEP_NA}"),)

    def refuse(self, faulty: np.ndarray, cause: str) -> None:
        """Raise an error for the first of any `faulty` rows."""
        if faulty.any():
            raise ValueError(self.fault(int(faulty.argmax()), cause))

    def fault(self, row: int, cause: str) -> str:
        """A message that names the row's place and label."""
        return f"{self.place(row)}: the label {quote(self.text(row))} {cause}"

    def _has_code_na(self) -> bool:
        """Whether 'NA' stands among codes like it, as it does for North America or Namibia."""
        words = set(filter(cells.is_word, self.spelled.spellings if self.spelled else ()))
        alike = all(map(_CODE.fullmatch, words)) and any(len(word) == 2 for word in words)
        return alike and "YES" not in words


def parse(labels: LabelTexts, known: Sequence[Label] = (), mixed: bool = False) -> np.ndarray:
    """As float64 if all are numbers, else as strings. A stray word is an error unless `mixed`."""
    labels.refuse(
        labels.missing(known) | np.isinf(labels.numbers),
        "is a missing value; fill it in or remove the row, as 'spidersqn fit --prepare' does"
        + f"; {KEEP_NA}" * bool(labels.doubts()),
    )
    words = np.isnan(labels.numbers)
    if labels.spelled is None or not words.any():
        return labels.numbers
    spellings, which = labels.spelled
    if len(spellings) > 2 and words.mean() < 0.5 and not (mixed or known):
        labels.refuse(words, "is not a number, as most labels here are; correct or remove the row")
    return np.array(spellings)[which]


def show(label: Label) -> str:
    """A label as a user would type it."""
    return quote(label) if isinstance(label, str) else f"{label:.15g}"


def show_all(labels: Sequence[Label]) -> str:
    """The first few of `labels`."""
    return ", ".join(map(show, labels[:8])) + (", ..." if len(labels) > 8 else "")


def distinct(labels: np.ndarray) -> tuple[Label, ...]:
    """The values of `labels`, in numerical or alphabetical order."""
    values = np.unique(labels).tolist()
    return tuple(sorted(values, key=str.casefold) if labels.dtype.kind == "U" else values)


@dataclasses.dataclass(frozen=True)
class Classes:
    """The `values` of the labels. With a `positive` one, that is +1 and the rest are -1."""

    values: tuple[Label, ...]
    positive: Label | None = None

    @property
    def negatives(self) -> tuple[Label, ...]:
        """The labels that become -1."""
        return tuple(value for value in self.values if value != self.positive)

    def positions(self, labels: np.ndarray) -> np.ndarray:
        """Where `labels`, of this file or of another, are among the `values`; -1 for a new one."""
        present, which = np.unique(labels, return_inverse=True)
        return np.array([_find(label, self.values) for label in present.tolist()], int)[which]

    def targets(self, labels: np.ndarray) -> np.ndarray:
        """Signs, or without a positive class the positions. NaN for a label that has none."""
        found = self.positions(labels)
        if self.positive is None:
            return np.where(found < 0, np.nan, found)
        signs = np.where(found == self.values.index(self.positive), 1.0, -1.0)
        # One class against the rest has room for a new class, but not for another vocabulary.
        has_room = len(self.values) > 2 and (found >= 0).any()
        return signs if has_room else np.where(found < 0, np.nan, signs)


def choose_classes(labels: np.ndarray, positive: Label | None) -> Classes | None:
    """The mapping to -1 and +1, or `None` if there are not two classes."""
    values = distinct(labels)
    if positive is None:
        # As text, '-' sorts after '+'.
        later = "+" if values == ("+", "-") else values[-1]
        return Classes(values, later) if len(values) == 2 else None
    if (found := _find(positive, values)) < 0:
        raise ValueError(
            f"no row has the label {quote(positive)} given as --positive (positive=); "
            f"the labels are {show_all(values)}"
        )
    return Classes(values, values[found])


def check_size(labels: LabelTexts, numbers: np.ndarray, dtype: np.dtype) -> None:
    """Refuse `numbers` that `dtype` cannot hold."""
    labels.refuse(np.abs(numbers) > np.finfo(dtype).max, f"is too large for {dtype}; rescale them")


def _find(label: Label, values: tuple[Label, ...]) -> int:
    """Which of `values` the `label` stands for, or -1: '+1', '1.0' and 1 are the same label."""
    if label in values:
        return values.index(label)

    def number(value: Label) -> float:
        if not isinstance(value, str):
            return value
        result = cells.to_number(value.strip().replace(",", "."))
        return math.nan if result is None else result

    wanted = number(label)
    return next((i for i, value in enumerate(values) if number(value) == wanted), -1)
