"""One cell as a clock time, a time stamp or a range of them."""

import datetime as dt
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from .._base.checks import choice

#: In seconds.
DAY = 86400.0
#: The seconds in each.
UNITS = {
    "nanoseconds": 1e-9,
    "microseconds": 1e-6,
    "milliseconds": 1e-3,
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": DAY,
}
_SHORT_UNITS = {
    "ns": "nanoseconds",
    "us": "microseconds",
    "\u00b5s": "microseconds",
    "ms": "milliseconds",
    "s": "seconds",
    "sec": "seconds",
    "min": "minutes",
    "h": "hours",
    "d": "days",
}
#: Days are counted from this one.
FIRST_DAY = dt.date(2000, 1, 1).toordinal()
_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_CLOCK = re.compile(
    r"(?:^|(?<=[ t,_]))(?P<hour>\d{1,3})"
    r"(?:[:h](?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?|(?= ?[ap]\.? ?m))"
    r" ?(?:(?P<half>[ap])\.? ?m\b\.?)?"
    r" ?(?P<zone>[a-z]{1,5})? ?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$"
)
_OF_ACCESS_LOG = re.compile(r"\[?(\d\d?/[a-z]{3}/\d{4}):([^\]]+)\]?")
_RANGE_IN_DIGITS = re.compile(r"(.+ )?([0-2]\d)([0-5][05]) ?(?:[-\u2013]|to) ?([0-2]\d)([0-5]\d)")
#: Years of two digits from this one on are before 2000, as in POSIX.
_FIRST_SHORT_YEAR = 69
_DASH = re.compile(r" ?(?:[-\u2013\u2014]|\bto\b) ?")
_HALF = re.compile(r"[ap]\.? ?m\.?$")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")


def seconds_in(unit: Any, option: str = "unit") -> float:
    name = (
        _SHORT_UNITS.get(unit, unit if unit in UNITS else f"{unit}s")
        if isinstance(unit, str)
        else unit
    )
    return UNITS[choice(option, name if name in UNITS else unit, UNITS)]


@dataclass(frozen=True)
class Moment:
    #: Since midnight, on the wall clock.
    seconds: float
    #: The day's number if the day comes first, and if the month does; None where impossible.
    days: tuple[int | None, int | None] | None = None
    #: Seconds ahead of UTC, or the name of a zone that is not known.
    zone: float | str | None = None


def parse(cell: Any) -> Moment | None:
    """The moment in a cell of text or of a date type, or None if it holds none."""
    if isinstance(cell, np.datetime64 | np.timedelta64):
        cell = cell.astype(f"{cell.dtype.kind}8[us]").item()
    if isinstance(cell, dt.timedelta):
        return Moment(cell.total_seconds())
    if isinstance(cell, dt.datetime | dt.time):
        seconds = 3600 * cell.hour + 60 * cell.minute + cell.second + cell.microsecond / 1e6
        offset = cell.utcoffset()
        zone = None if offset is None else offset.total_seconds()
        if isinstance(cell, dt.time):
            return Moment(seconds, None, zone)
        if cell.year <= 1900:  # how a spreadsheet holds a clock time past 24:00
            return Moment(seconds + DAY * (cell.day if cell.year == 1900 else 0))
        return Moment(seconds, (cell.toordinal() - FIRST_DAY,) * 2, zone)
    if isinstance(cell, dt.date):
        return Moment(0.0, (cell.toordinal() - FIRST_DAY,) * 2)
    return _parse_text(cell.casefold()) if isinstance(cell, str) and len(cell) < 80 else None


def _parse_text(text: str) -> Moment | None:
    """A date, a clock time, or a date and then a time, with any zone. `text` is lower case."""
    text = {"noon": "12:00", "midnight": "0:00"}.get(text, text)
    if stamp := _OF_ACCESS_LOG.fullmatch(text):
        text = f"{stamp[1]} {stamp[2]}"
    if not (clock := _CLOCK.search(text)):
        days = _days(text)
        return Moment(0.0, days) if days else None
    hour = int(clock["hour"])
    if clock["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (clock["half"] == "p")
    seconds = (
        3600 * hour
        + 60 * int(clock["minute"] or 0)
        + float((clock["second"] or "0").replace(",", "."))
    )
    zone: float | str | None = 0.0 if clock["zone"] in ("z", "utc", "gmt") else clock["zone"]
    if clock["sign"]:
        zone = float(f"{clock['sign']}1") * (
            3600 * int(clock["hours"]) + 60 * int(clock["minutes"] or 0)
        )
    if not clock.start():
        return Moment(seconds, None, zone)
    days = _days(text[: clock.start() - 1].removesuffix(" at").strip(" ,"))
    return Moment(seconds, days, zone) if days and seconds <= DAY else None


@lru_cache(maxsize=1024)
def _days(text: str) -> tuple[int | None, int | None] | None:
    """A date's day number if the day is written first, and if the month is; None if no date."""
    parts = re.split(
        r"[-/., ]+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", _WEEKDAY.sub("", text)).rstrip(".")
    )
    named = [i for i, part in enumerate(parts) if not part.isdecimal()]
    if len(parts) == 1 and re.fullmatch(r"(?:19|20)\d{6}", text):
        parts = [text[:4], text[4:6], text[6:]]
    if len(parts) != 3 or len(named) > 1:
        return None
    if named:
        month = str(named_month(parts.pop(named[0])) or 0)
        year, day = parts if len(parts[0]) == 4 else parts[::-1]
        readings = [(year, month, day)] * 2
    elif len(parts[0]) == 4:
        readings = [(parts[0], parts[1], parts[2])] * 2
    else:
        readings = [(parts[2], parts[1], parts[0]), (parts[2], parts[0], parts[1])]
    day_first, month_first = (_day_number(*reading) for reading in readings)
    return None if day_first is month_first is None else (day_first, month_first)


def _day_number(year: str, month: str, day: str) -> int | None:
    try:
        century = 0 if len(year) != 2 else 1900 if int(year) >= _FIRST_SHORT_YEAR else 2000
        return dt.date(century + int(year), int(month), int(day)).toordinal() - FIRST_DAY
    except (ValueError, OverflowError):
        return None


def split_range(cell: Any) -> tuple[Moment, Moment] | None:
    """The ends of a range such as 08:00-08:30, 0800-0830, 7-8 AM or 2024-03-04 23:30 to 00:00."""
    text = cell.casefold() if isinstance(cell, str) and len(cell) < 80 else ""
    if digits := _RANGE_IN_DIGITS.fullmatch(text):
        text = digits.expand(r"\1\2:\3-\4:\5")
    for dash in reversed(list(_DASH.finditer(text))):
        before, after = text[: dash.start()], text[dash.end() :]
        if not (end := _parse_text(after)) or (end.days and not end.seconds and ":" not in after):
            continue
        start = _parse_text(before)
        if (half := _HALF.search(after)) and not _HALF.search(before):  # it is said once for both
            both = filter(None, (_parse_text(f"{before} {h}m") for h in "ap"))
            start = min(
                both, key=lambda moment: (end.seconds - moment.seconds - 1) % DAY, default=None
            )
        if start and (half or ":" in before or "h" in before) and start.zone is None:
            return start, end
    return None


def by_pattern(cell: Any, pattern: str) -> Moment | None:
    """`strptime`, also for a number that has lost its zeros, such as 830 or 8.3."""
    if not isinstance(cell, str) and (moment := parse(cell)):
        return moment
    text = str(cell)
    if re.fullmatch(r"%H[.,]%M", pattern) and (parts := re.fullmatch(r"(\d+)(?:[.,](\d+))?", text)):
        text = f"{parts[1]}{pattern[2]}{parts[2] or '':0<2}"
    elif re.fullmatch(r"(%[HMS])+", pattern):
        text = text.removesuffix(".0").zfill(len(pattern))
    has_date = bool(re.search(r"%[djcxDF]", pattern))
    if has_date and not re.search(r"%[yYcxDF]", pattern):
        text, pattern = f"2000 {text}", f"%Y {pattern}"  # a leap year
    try:
        found = dt.datetime.strptime(text, pattern)
    except (ValueError, re.error):
        return Moment(DAY) if not has_date and re.fullmatch(r"24\D?00", text) else None
    return parse(found if has_date else found.timetz())


def named_month(word: str) -> int | None:
    """The number of a month from its English name, or from three letters or more of that."""
    word = word.casefold().rstrip(".")
    months = (m for m, name in enumerate(_MONTHS, 1) if len(word) > 2 and name.startswith(word))
    return next(months, None)


def shown(cell: Any) -> str:
    return repr(str(cell)[:40])
