"""Clock times and time stamps."""

import datetime as dt
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ..._base.checks import choice
from ..._base.types import Host
from .sheets import Sheet

DAY = 86400.0
UNITS = {"milliseconds": 1e-3, "seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": DAY}
_SHORT_UNITS = {
    "ms": "milliseconds",
    "s": "seconds",
    "sec": "seconds",
    "min": "minutes",
    "h": "hours",
    "d": "days",
}
_EPOCH = dt.date(2000, 1, 1).toordinal()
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
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")


def seconds_in(unit: Any) -> float:
    name = (
        _SHORT_UNITS.get(unit, unit if unit in UNITS else f"{unit}s")
        if isinstance(unit, str)
        else unit
    )
    return UNITS[choice("unit", name if name in UNITS else unit, UNITS)]


@dataclass(frozen=True)
class Moment:
    #: Since midnight, on the wall clock.
    seconds: float
    #: The day's number if the day comes first, and if the month does; None where impossible.
    days: tuple[int | None, int | None] | None = None
    #: Seconds ahead of UTC, or the name of a zone that is not known.
    zone: float | str | None = None


def parse(cell: Any) -> Moment | None:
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
        return Moment(seconds, (cell.toordinal() - _EPOCH,) * 2, zone)
    if isinstance(cell, dt.date):
        return Moment(0.0, (cell.toordinal() - _EPOCH,) * 2)
    return _parse_text(cell.casefold()) if isinstance(cell, str) and len(cell) < 80 else None


def _parse_text(text: str) -> Moment | None:
    text = {"noon": "12:00", "midnight": "0:00"}.get(text, text)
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
    parts = re.split(
        r"[-/., ]+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", _WEEKDAY.sub("", text)).rstrip(".")
    )
    named = [i for i, part in enumerate(parts) if not part.isdecimal()]
    if len(parts) != 3 or len(named) > 1:
        return None
    if named:
        word = parts.pop(named[0])
        month = next(
            (
                str(m)
                for m, name in enumerate(_MONTHS, 1)
                if len(word) > 2 and name.startswith(word)
            ),
            "0",
        )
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
        return (
            dt.date(int(year) + 2000 * (len(year) == 2), int(month), int(day)).toordinal() - _EPOCH
        )
    except (ValueError, OverflowError):
        return None


@dataclass(frozen=True)
class Timeline:
    """A column of times, in seconds from the first midnight: on the wall, and as they elapse."""

    wall: Host
    elapsed: Host
    first_day: int | None

    @classmethod
    def read(cls, sheet: Sheet, cells: list[tuple[Any, Any]], dayfirst: bool | None) -> "Timeline":
        moments: list[Moment] = []
        for row, cell in cells:
            if not (moment := parse(cell)):
                raise sheet.fault(
                    row,
                    f"{shown(cell)} is not a number, a clock time or a time stamp like the others.",
                )
            first = moments[0] if moments else moment
            if (moment.days is None) != (first.days is None):
                raise sheet.fault(
                    row, f"{shown(cell)} and the first row must both have a date, or neither."
                )
            if moment.zone != first.zone and not (
                isinstance(moment.zone, float) and isinstance(first.zone, float)
            ):
                raise sheet.fault(
                    row,
                    f"{shown(cell)} is in another zone than the first row; give each an offset "
                    "such as +02:00.",
                )
            moments.append(moment)
        wall = np.array([moment.seconds for moment in moments])
        zones = np.array([m.zone if isinstance(m.zone, float) else 0.0 for m in moments])
        if moments[0].days is None:
            # A step back of 12 hours or more is midnight. A shorter one is a row out of order.
            days = np.append(0, np.cumsum(np.diff(wall - zones) <= -DAY / 2))
            return cls(wall + DAY * days, wall + DAY * days - (zones - zones[0]), None)
        days = _dates(sheet, cells, moments, dayfirst)
        wall += DAY * (days - days[0])
        return cls(wall, wall - (zones - zones[0]), int(days[0]))

    def elapsed_at(self, moment: Moment) -> float:
        """The seconds from the first row until the wall clock first shows `moment`."""
        wall = moment.seconds
        if moment.days is None:
            wall += DAY * (wall < self.wall[0])
        elif self.first_day is None or len(days := set(moment.days) - {None}) > 1:
            raise ValueError("A date needs a schedule with dates, and the form 2013-04-15T09:00.")
        else:
            wall += DAY * ((days.pop() or 0) - self.first_day)
        row = max(int(np.searchsorted(np.maximum.accumulate(self.wall), wall, side="right")) - 1, 0)
        return float(self.elapsed[row] - self.elapsed[0] + wall - self.wall[row])


def _dates(
    sheet: Sheet, cells: list[tuple[Any, Any]], moments: list[Moment], dayfirst: bool | None
) -> Host:
    """The days' numbers. The order of day and month may stay open only if it changes nothing."""
    both = np.array([moment.days for moment in moments], dtype=float).T
    readings = both if dayfirst is None else both[[0 if dayfirst else 1]]
    if not (possible := [days for days in readings if not np.isnan(days).any()]):
        row, cell = cells[int(np.isnan(readings).argmax(axis=1).max())]
        raise sheet.fault(
            row,
            f"{shown(cell)} does not have day and month in the order of the other dates "
            "or of `dayfirst`.",
        )
    if (differs := possible[0] - possible[0][0] != possible[-1] - possible[-1][0]).any():
        row, cell = cells[int(np.argmax(differs))]
        raise sheet.fault(
            row,
            f"{shown(cell)} may have the day or the month first; say which with `dayfirst` "
            "(--day-first or --month-first).",
        )
    return possible[0]


def shown(cell: Any) -> str:
    return repr(str(cell)[:40])
