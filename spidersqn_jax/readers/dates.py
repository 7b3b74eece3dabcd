"""Dates as days since the start of 1970, and times of day as parts of a day."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from spidersqn_jax.extras import require
from spidersqn_jax.readers.cells import LONGEST_VALUE, distinct
from spidersqn_jax.readers.text import quote

# Names the first cell that has one of the texts, given its index.
Name = Callable[[Any], str]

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
    rf"\d{{4}}{_BY}{_NAME}": "%Y %b",
    r"\d{8}": "%Y%m%d",
}
# By what comes first in 01/02/03.
_ORDERS = {"day": "%d %m %Y", "month": "%m %d %Y", "year": "%Y %m %d"}
_SWAPS = ("month", "day"), ("day", "month")
_DATE = re.compile("|".join(f"({shape})" for shape in _SHAPES))
_FIELD = re.compile(r"q\d|\d+|(?<![a-z])[a-z]{3}")
_TIME = re.compile(
    r"(?:^|(?<=\d)t|,? +(?:at )?)(\d{1,3}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?"
    r" ?(?:z|utc|gmt)?(?:([-+])(\d\d):?(\d\d)?)?$"
)
_LEADING = re.compile(f"^{_WEEKDAY}")
_FAR_FUTURE = np.datetime64("2040-01-01").astype(int)
_SETTLE = "give --day-first or --no-day-first (day_first=), or write dates as 2024-12-31"


class InDoubt(ValueError):
    """Nothing tells a column's days from its months, or its hours from its minutes."""


def is_date(text: str) -> bool:
    """Whether it has the shape of a date or a time. Eight digits are a number."""
    date, time = _split(text)
    return not text.isdecimal() and (bool(_DATE.fullmatch(date)) or (not date and time is not None))


def times(texts: Sequence[str]) -> np.ndarray:
    """Of those that are a time alone. The rest are NaN."""
    return np.array([None if date else time for date, time in map(_split, texts)], float)


def minutes_doubt(texts: Sequence[str], name: Name, days: np.ndarray) -> str | None:
    """For `times` of two fields beside some of three, if as minutes they would lie closer."""
    fields = np.array([text.count(":") + 1 for text in texts]) * np.isfinite(days)
    short, full = fields == 2, fields == 3
    if not (short.any() and full.any()) or _span(np.where(short, days / 60, days)) >= _span(days):
        return None
    return (
        f"{name(short.argmax())} may be minutes and seconds, beside {quote(texts[full.argmax()])}; "
        "write all times with three fields, as 0:59:30"
    )


def look_like_months(values: np.ndarray) -> bool:
    """Whether these decimals all have the form of 2024.12, or of 12.2024."""
    found = np.unique(values[np.isfinite(values)])
    whole, rest = np.divmod(found, 1)
    among = lambda x, low, high: ((abs(x - x.round()) < 1e-6) & (low < x) & (x < high)).all()
    fits = lambda years, months: among(years, 1800, 2100) and among(months, 0.5, 12.5)
    return (
        np.unique(rest.round(4)).size > 1
        and len(found) > 4
        and (fits(whole, 100 * rest) or fits(1e4 * rest, whole))
    )


def has_month(text: str) -> bool:
    """Whether its letters spell one."""
    return bool(re.fullmatch(rf"\W*{_NAME}\W*", text.lower()))


def in_one_order(
    texts: Sequence[str], name: Name, day_first: bool | None, trained: str
) -> tuple[str, np.ndarray, str | None]:
    """Whether the `day` or the `month` is first, if that matters; the days; and any warning.

    What is no date gets NaN, and a time with a zone is taken to UTC.
    """
    dates, clock = zip(*map(_split, texts), strict=True)
    (spellings, which), parts = distinct(dates), np.nan_to_num(np.array(clock, float))
    days = {order: _days(spellings, form)[which] + parts for order, form in _ORDERS.items()}
    only_day, only_month = (np.isnan(days[a]) > np.isnan(days[b]) for a, b in _SWAPS)
    differ = only_day | only_month | (np.abs(days["day"] - days["month"]) > 0)
    if day_first is not None:
        order = "day" if day_first else "month"
        return order, days[order], None
    if not differ.any():
        return "", days["day"], None
    if only_day.any() and only_month.any():
        raise InDoubt(
            f"{name(only_month.argmax())} has the month first, and "
            f"{quote(texts[only_day.argmax()])} the day; write all dates one way"
        )
    order = "day" if only_day.any() else "month" if only_month.any() else trained
    first = int(differ.argmax())
    likely, as_year = days[order or "day"], days["year"]
    if (
        not trained
        and (np.isnan(as_year) <= np.isnan(likely)).all()
        and _span(as_year) < _span(likely)
    ):
        raise InDoubt(f"{name(first)} may have the year first; {_SETTLE}")
    if order:
        return order, likely, None
    if "." in texts[first][:3]:  # no country writes the month first with points
        return "day", likely, f"{name(first)} is read with the day first; if not, {_SETTLE}"
    raise InDoubt(f"{name(first)} could have the day or the month first; {_SETTLE}")


def century_doubt(texts: Sequence[str], name: Name, days: np.ndarray) -> str | None:
    """A warning for a year of two digits that is read as far in the future."""
    late = (
        k for k in np.flatnonzero(days >= _FAR_FUTURE).tolist() if not re.search(r"\d{4}", texts[k])
    )
    if (index := next(late, None)) is None:
        return None
    return f"{name(index)} is read as after 2000; if it is before, write the years in full"


def _span(values: np.ndarray) -> float:
    return np.nanmax(values) - np.nanmin(values)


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


def _days(dates: Sequence[str], swappable: str) -> np.ndarray:
    pandas, forms, groups = require("pandas", "cli"), list(_SHAPES.values()), dict[str, dict]()
    for index, date in enumerate(dates):
        if (shape := _DATE.fullmatch(date)) and shape.lastindex:
            form, fields = forms[shape.lastindex - 1] or swappable, _FIELD.findall(date)
            if "%Y" in form.split() and len(fields[form.split().index("%Y")]) == 2:
                form = form.replace("%Y", "%y")
            fields = [str(3 * int(x[1]) - 2) if x[0] == "q" else x for x in fields]
            groups.setdefault(form, {})[index] = " ".join(fields)
    found = np.full(len(dates), np.nan)
    for form, texts in groups.items():
        parsed = pandas.to_datetime(list(texts.values()), format=form, errors="coerce")
        found[list(texts)] = (parsed - pandas.Timestamp(0, unit="s")) / pandas.Timedelta(days=1)
    return found
