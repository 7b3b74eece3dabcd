"""Labels: from a file's text to numbers or words, and from those to classes."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from spidersqn_jax.readers import cells
from spidersqn_jax.readers.text import quote

Label = float | str


@dataclasses.dataclass(frozen=True)
class LabelTexts:
    """The labels as a file spells them.

    Attributes:
        texts: One for each row.
        place: Where a row's label stands in the file, for a message.
        decimal: The file's decimal mark.
        column: In a CSV file, the name or else the position of their column.
    """

    texts: Sequence[str]
    place: Callable[[int], str]
    decimal: str = "."
    column: str | int | None = None

    def take(self, rows: np.ndarray) -> "LabelTexts":
        """Those of some `rows`, which keep their places."""
        texts = [self.texts[row] for row in rows]
        return dataclasses.replace(self, texts=texts, place=lambda row: self.place(rows[row]))

    def missing(self, known: Iterable[Label] = ()) -> np.ndarray:
        """Which rows have no label."""
        spellings, which = cells.distinct(self.texts)
        return cells.gaps(spellings, known)[which]

    def refuse(self, faulty: np.ndarray, cause: str) -> None:
        """Raise an error for the first of any `faulty` rows."""
        if faulty.any():
            raise ValueError(self.fault(int(faulty.argmax()), cause))

    def fault(self, row: int, cause: str) -> str:
        """A message that names the row's place and label."""
        return f"{self.place(row)}: the label {quote(self.texts[row])} {cause}"

    def numbers(self, read: Callable[[str, str], float | None] = cells.to_number) -> np.ndarray:
        """As float64, with NaN for a word."""
        spellings, which = cells.distinct(self.texts)
        return np.array([read(text, self.decimal) for text in spellings], float)[which]


def parse(labels: LabelTexts, known: Sequence[Label] = (), mixed: bool = False) -> np.ndarray:
    """As float64 if all are numbers, else as strings. A stray word is an error unless `mixed`."""
    numbers = labels.numbers()
    labels.refuse(
        labels.missing(known) | np.isinf(numbers),
        "is a missing value; fill it in or remove the row, as 'spidersqn fit --prepare' does",
    )
    words = np.isnan(numbers)
    if not words.any():
        return numbers
    spellings, which = cells.distinct(labels.texts)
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
