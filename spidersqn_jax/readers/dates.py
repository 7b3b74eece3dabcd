"""Dates as days since the start of 1970, and times of day as parts of a day."""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from spidersqn_jax.extras import require
from spidersqn_jax.readers.cells import LONGEST_VALUE, distinct

# Which of three numbers comes first, as in 01/02/03.
Order = Literal["day", "month", "year"]

_MONTHS = "january february march april may june july august september october november december"
_NAMES = "|".join(f"{name[:3]}(?:{name[3:]})?" for name in _MONTHS.split())
_WEEKDAY = r"(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\.?,? "
_DAY, _NAME, _YEAR = r"\d\d?(?:st|nd|rd|th)?", rf"(?:{_NAMES}|sept)\.?", r"(?:\d{4}|\d\d)"
_BY = "[-/., ]+"
# 1.2.10 is a version, so a short year after points needs two digits for the day and the month.
_SWAPPABLE = rf"\d\d?(?:/\d\d?/|-\d\d?-){_YEAR}|\d\d?\. ?\d\d?\. ?\d{{4}}|\d\d\.\d\d\.\d\d"
# Each shape of a date, with its fields for `strptime`. A year of two digits is from 1969 to 2068.
_SHAPES = {
    r"\d{4}(?:-\d\d?-|/\d\d?/|\.\d\d?\.)\d\d?": "%Y %m %d",
    _SWAPPABLE: "",
    rf"{_DAY}{_BY}{_NAME}{_BY}{_YEAR}|\d\d{_NAME}{_YEAR}": "%d %b %Y",
    rf"{_NAME}{_BY}{_DAY}{_BY}{_YEAR}": "%b %d %Y",
    rf"\d{{4}}{_BY}{_NAME}{_BY}{_DAY}": "%Y %b %d",
    r"\d{4}[-/]\d\d|\d{4}[- ]?q[1-4]": "%Y %m",
    r"\d\d?[-/]\d{4}|q[1-4][-/ ]?\d{4}": "%m %Y",
    rf"{_NAME}{_BY}\d{{4}}": "%b %Y",
    r"\d{8}": "%Y%m%d",
}
_ORDERS = {"day": "%d %m %Y", "month": "%m %d %Y", "year": "%Y %m %d"}
_DATE = re.compile("|".join(f"({shape})" for shape in _SHAPES))
_FIELD = re.compile(r"q\d|\d+|(?<![a-z])[a-z]{3}")
_TIME = re.compile(
    r"(?:^|(?<=\d)t|,? +(?:at )?)(\d\d?):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?"
    r" ?(?:z|utc|gmt)?(?:([-+])(\d\d):?(\d\d)?)?$"
)
_LEADING = re.compile(f"^{_WEEKDAY}")


def is_date(text: str) -> bool:
    """Whether it has the shape of a date or a time. Eight digits are a number."""
    date, time = _split(text)
    return not text.isdecimal() and (bool(_DATE.fullmatch(date)) or (not date and time is not None))


def times(texts: Sequence[str]) -> np.ndarray:
    """Of those that are a time alone. The rest are NaN."""
    return np.array([None if date else time for date, time in map(_split, texts)], float)


def days(texts: Sequence[str]) -> dict[Order, np.ndarray]:
    """In each order, with NaN for what is no date. A time with a zone is taken to UTC."""
    dates, clock = zip(*map(_split, texts), strict=True)
    spellings, which = distinct(dates)
    clock = np.nan_to_num(np.array(clock, float))
    orders: tuple[Order, ...] = "day", "month", "year"
    return {order: _days(spellings, order)[which] + clock for order in orders}


def _split(text: str) -> tuple[str, float | None]:
    if len(text) > LONGEST_VALUE:
        return "", None
    text = _LEADING.sub("", text.lower())
    if ":" not in text or not (time := _TIME.search(text)):
        return text, None
    hours, minutes, seconds, half, sign, *zone = time.groups("0")
    hour = int(hours) if half == "0" else int(hours) % 12 + 12 * (half == "p")
    ahead = (60 * int(zone[0]) + int(zone[1])) * (-1 if sign == "-" else 1)
    total = 60 * (60 * hour + int(minutes) - ahead) + float(seconds.replace(",", "."))
    return text[: time.start()], total / 86400


def _days(dates: Sequence[str], order: Order) -> np.ndarray:
    pandas, forms, groups = require("pandas", "cli"), list(_SHAPES.values()), dict[str, dict]()
    for index, date in enumerate(dates):
        if (shape := _DATE.fullmatch(date)) and shape.lastindex:
            form, fields = forms[shape.lastindex - 1] or _ORDERS[order], _FIELD.findall(date)
            if "%Y" in form.split() and len(fields[form.split().index("%Y")]) == 2:
                form = form.replace("%Y", "%y")
            fields = [str(3 * int(x[1]) - 2) if x[0] == "q" else x for x in fields]
            groups.setdefault(form, {})[index] = " ".join(fields)
    found = np.full(len(dates), np.nan)
    for form, texts in groups.items():
        parsed = pandas.to_datetime(list(texts.values()), format=form, errors="coerce")
        found[list(texts)] = (parsed - pandas.Timestamp(0, unit="s")) / pandas.Timedelta(days=1)
    return found
