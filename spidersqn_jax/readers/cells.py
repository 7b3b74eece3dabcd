"""What the text of a cell stands for: a gap, a number, an amount, or a word."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

_MISSING = re.compile(r"|[?.-]|n/?a|null|[-+]?(nan|inf|infinity)|#n/a|#[a-z/0]+[!?]", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
# A longer cell is no amount or date, and would keep their patterns busy.
LONGEST_VALUE = 400
_TRUTH = {"true": 1.0, "false": 0.0}
# Unicode's currency signs, as in € or US$, and the commoner codes and short names.
_CODES = """
    AED ARS AUD BRL CAD CHF CLP CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS INR JPY KRW MXN MYR NGN
    NOK NZD PLN RMB RON RUB SAR SEK SGD THB TWD UAH USD VND ZAR
    Fr Ft Kč Rp Rs TL kr lei zł \u0440\u0443\u0431 円 元 원
"""
_SIGNS = "$¢-¥\u058f\u060b\u09f2\u09f3\u0af1\u0bf9฿៛\u20a0-\u20cf"
_SIGNS += "\ufdfc\ufe69\uffe0\uffe1\uffe5\uffe6"
_CURRENCY = rf"[A-Z]{{0,3}}[{_SIGNS}]|(?:{'|'.join(_CODES.split())})\.?"
_MINUS, _SPACES = "-\u2013", " '\u2019\u2009"
_AMOUNT = re.compile(
    rf"(?P<sign>[{_MINUS}+(]?)(?:(?P<before>{_CURRENCY}) *(?P<inner>[{_MINUS}+(]?))?"
    rf"(?P<digits>[.,]?\d[\d.,{_SPACES}]*?(?:[eE][-+]?\d+)?)(?:[.,][{_MINUS}]+)?(?P<end>\)?)"
    rf"(?:[ \u2009]?(?P<after>{_CURRENCY}|%))?(?P<last>\)?)"
)
_LATE_MINUS = re.compile(r"(\d[\d.,]*[.,]\d+)-")  # but 65- is a range
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF1A)}  # digits and their marks
_NOTHING = re.compile(rf"({_CURRENCY}) *[{_MINUS}]|[{_MINUS}] *({_CURRENCY})")  # 0, in accounts
# By the decimal mark. In India, all groups but the last have two digits.
_GROUPED = {
    ".": re.compile(rf"[1-9]\d{{0,2}}([,{_SPACES}])(?:(?:\d{{3}}\1)*|(?:\d\d,)+)\d{{3}}(?:\.\d*)?"),
    ",": re.compile(rf"[1-9]\d{{0,2}}([.{_SPACES}])(?:\d{{3}}\1)*\d{{3}}(?:,\d*)?"),
}


class Amount(NamedTuple):
    """A number as accounts write it, such as `$1,200`, `5%`, or `(3)` for -3."""

    sign: int
    digits: str  # with their marks
    unit: str  # a currency, a per cent sign, or nothing
    marks: str  # the decimal marks with which it is a number

    @property
    def has_mark(self) -> bool:
        return "." in self.digits or "," in self.digits

    def value(self, decimal: str) -> float | None:
        size = _ungrouped(self.digits, decimal)
        return None if size is None else self.sign * size


class Distinct(NamedTuple):
    """A column's different spellings, in order of first appearance, and which one each row has."""

    spellings: list[str]
    which: np.ndarray

    def each(self, read: Callable[[str], float | None]) -> np.ndarray:
        """For each row, with NaN for None."""
        return np.array([read(text) for text in self.spellings], float)[self.which]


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


def amount(text: str) -> Amount | None:
    """The amount that `text` spells with either decimal mark, if it spells one."""
    if len(text) > LONGEST_VALUE:
        return None
    text = text.translate(_FULL_WIDTH)
    if late := _LATE_MINUS.fullmatch(text):
        text = "-" + late[1]
    if not (found := _AMOUNT.fullmatch(text)):
        nothing = _NOTHING.fullmatch(text)
        return nothing and Amount(1, "0", nothing[1] or nothing[2], ".,")
    sign, before, inner, digits, end, after, last = found.groups("")
    marks = "".join(mark for mark in ".," if _ungrouped(digits, mark) is not None)
    if (
        not marks
        or (sign and inner)
        or (before and after)
        or ("(" in sign + inner) != len(end + last)
    ):
        return None
    return Amount(1 if sign + inner in ("", "+") else -1, digits, before or after, marks)


def to_amount(text: str, decimal: str) -> float | None:
    """The value of that amount with this decimal mark."""
    return found.value(decimal) if (found := amount(text)) else None


def truth(text: str) -> float | None:
    """1 for TRUE and 0 for FALSE."""
    return _TRUTH.get(text.casefold())


def is_number(text: str) -> bool:
    """Whether `text` spells a number with either decimal mark."""
    return to_number(text.replace(",", ".")) is not None


def is_word(text: str) -> bool:
    """Whether `text` is neither a number nor a gap."""
    return not (is_number(text) or is_missing(text))


def distinct(texts: Iterable[str]) -> Distinct:
    """Of the trimmed `texts`."""
    found: dict[str, int] = {}
    which = [found.setdefault(text.strip(), len(found)) for text in texts]
    return Distinct(list(found), np.array(which, int))


def _ungrouped(digits: str, decimal: str) -> float | None:
    if grouped := _GROUPED[decimal].fullmatch(digits):
        digits = digits.replace(grouped[1], "")
    return to_number(digits, decimal)
