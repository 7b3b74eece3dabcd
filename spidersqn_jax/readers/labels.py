"""Labels: from a file's text to numbers or words, and from those to -1 and +1."""

import dataclasses
import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from spidersqn_jax.readers.text import quote

Label = float | str

_MISSING = re.compile(r"|[?.-]|n/?a|null|[-+]?(nan|inf|infinity)|#n/a|#[a-z/0]+[!?]", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)


def is_missing(text: str) -> bool:
    """Whether `text` is one of the usual ways to write that there is no value."""
    return bool(_MISSING.fullmatch(text))


def to_number(text: str, decimal: str = ".") -> float | None:
    """The number that `text` spells with this decimal mark, if it spells one."""
    if decimal != "." and "." in text:
        return None
    text = text.replace(decimal, ".")
    return float(text) if _NUMBER.fullmatch(text) else None


def parse(texts: Sequence[str], place: Callable[[int], str], decimal: str = ".") -> np.ndarray:
    """Labels as float64 if all are numbers, else as strings. `place(row)` locates an error."""
    spellings, which = np.unique([text.strip() for text in texts], return_inverse=True)
    numbers = np.array([to_number(text, decimal) for text in spellings], float)

    def refuse(faulty: np.ndarray, cause: str) -> None:
        if faulty.any():
            row = int(faulty[which].argmax())
            raise ValueError(f"{place(row)}: the label {quote(texts[row])} {cause}")

    missing = np.array([is_missing(text) for text in spellings]) | np.isinf(numbers)
    refuse(missing, "is a missing value; fill it in or remove the row")
    words = np.isnan(numbers)
    if not words.any():
        return numbers[which]
    if len(spellings) > 2 and words[which].mean() < 0.5:
        refuse(words, "is not a number, as most labels here are; correct or remove the row")
    return spellings[which]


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
    """A mapping of labels to +1 (`positive`) and -1 (the rest of `values`)."""

    values: tuple[Label, ...]
    positive: Label

    @property
    def negatives(self) -> tuple[Label, ...]:
        """The labels that become -1."""
        return tuple(value for value in self.values if value != self.positive)

    def signs(self, labels: np.ndarray) -> np.ndarray:
        """Map `labels`, of this file or of a test file, to -1 and +1."""
        present, which = np.unique(labels, return_inverse=True)
        found = [_find(label, self.values) for label in present.tolist()]
        # One class against the rest has room for a new class, but not for another vocabulary.
        if None in found and (len(self.values) <= 2 or set(found) == {None}):
            raise ValueError(
                f"the label {show(present[found.index(None)].item())} is not among the training "
                f"labels ({show_all(self.values)}); use the same labels in both files"
            )
        return np.array([1.0 if label == self.positive else -1.0 for label in found])[which]


def choose_classes(labels: np.ndarray, positive: Label | None) -> Classes | None:
    """The mapping to -1 and +1, or `None` for numbers that are kept as they are."""
    values = distinct(labels)
    if positive is not None:
        found = _find(positive, values)
        if found is None:
            raise ValueError(
                f"no row has the label {quote(positive)} given as --positive (positive=); "
                f"the labels are {show_all(values)}"
            )
        return Classes(values, found)
    if len(values) == 2:
        return Classes(values, values[1])
    if labels.dtype.kind == "U":
        raise ValueError(
            f"two label values are needed, and there are {len(values)} ({show_all(values)}); "
            "pick one against the rest with --positive LABEL (positive=)"
        )
    return None


def targets(labels: np.ndarray, classes: Classes | None, dtype: np.dtype) -> np.ndarray:
    """What a loss takes as labels: signs under `classes`, or without them the numbers as read."""
    if classes:
        return classes.signs(labels).astype(dtype)
    if labels.dtype.kind == "U":
        raise ValueError(f"a regression needs numeric labels, not {show_all(distinct(labels))}")
    if (largest := np.abs(labels).max()) > np.finfo(dtype).max:
        raise ValueError(f"a label of size {largest:g} is too large for {dtype}; rescale them")
    return labels.astype(dtype)


def _find(label: Label, values: tuple[Label, ...]) -> Label | None:
    """The one of `values` that `label` stands for: '+1', '1.0' and 1 are the same label."""
    if label in values:
        return values[values.index(label)]

    def number(value: Label) -> float:
        result = to_number(value.strip()) if isinstance(value, str) else value
        return math.nan if result is None else result

    return next((value for value in values if number(value) == number(label)), None)
