"""What the text of a cell stands for: a gap, a number, or a word."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

_MISSING = re.compile(r"|[?.-]|n/?a|null|[-+]?(nan|inf|infinity)|#n/a|#[a-z/0]+[!?]", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_DEBIT = re.compile(r"^\((.+)\)$")
_UNIT = re.compile(r"^([-+]?)[$€£¥] ?| ?[$€£¥%]$")
# By the decimal mark. Without a comma after it, a point could be a decimal mark out of place.
_THOUSANDS = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,' ])\d{3}(\1\d{3})*(\.\d+)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([' ]|\.(?=.*[.,]))\d{3}(\1\d{3})*(,\d+)?"),
}


def is_missing(text: str) -> bool:
    """Whether `text` is one of the usual ways to write that there is no value."""
    return bool(_MISSING.fullmatch(text))


def gaps(spellings: Sequence[str], known: Iterable[object] = ()) -> np.ndarray:
    """Which of a column's `spellings` stand for no value. None of the `known` values does."""
    values = set(known)
    if "+" in spellings:
        values.add("-")
    return np.array([is_missing(text) and text not in values for text in spellings], bool)


def to_number(text: str, decimal: str = ".") -> float | None:
    """The number that `text` spells with this decimal mark, if it spells one."""
    if decimal != "." and "." in text:
        return None
    text = text.replace(decimal, ".")
    return float(text) if _NUMBER.fullmatch(text) else None


def to_amount(text: str, decimal: str = ".") -> float | None:
    """As `to_number`, but also as accounts write it: `$1,200`, `5%`, and `(3)` for -3."""
    if (number := to_number(text, decimal)) is not None:
        return number
    text = _UNIT.sub(r"\1", _DEBIT.sub(r"-\1", text))
    if grouped := _THOUSANDS[decimal].fullmatch(text):
        text = text.replace(grouped[1], "")
    return to_number(text, decimal)


def is_number(text: str) -> bool:
    """Whether `text` spells a number with either decimal mark."""
    return to_number(text.replace(",", ".")) is not None


def is_word(text: str) -> bool:
    """Whether `text` is neither a number nor a gap."""
    return not (is_number(text) or is_missing(text))


def distinct(texts: Iterable[str]) -> tuple[list[str], np.ndarray]:
    """The trimmed `texts` in order of first appearance, and where each text is among them."""
    found: dict[str, int] = {}
    which = [found.setdefault(text.strip(), len(found)) for text in texts]
    return list(found), np.array(which, int)
