"""A column of times: clock times, stamps or epoch times, on the wall and as they elapse."""

import datetime as dt
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base import checks
from .._base.types import Host
from .clocks import DAY, FIRST_DAY, Moment, shown
from .dialect import EPOCHS, Dialect
from .sheets import Cell, Sheet

#: The days from 1970 to `clocks.FIRST_DAY`.
DAYS_SINCE_1970 = FIRST_DAY - dt.date(1970, 1, 1).toordinal()
#: Epoch seconds from 2001 to 2099. Plain numbers of minutes or seconds are rarely that large.
_EPOCH_SECONDS = (1e9, 4.1e9)
#: Seconds. Every zone's offset changes at a multiple of this on its own clock.
_SLOT = 900


@dataclass(frozen=True)
class Timeline:
    """A column of times, in seconds from the first midnight: on the wall, and as they elapse."""

    wall: Host
    elapsed: Host
    first_day: int | None

    @classmethod
    def of_moments(
        cls, sheet: Sheet, cells: list[Cell], moments: list[Moment], dialect: Dialect
    ) -> "Timeline":
        """From parsed cells, which must agree in having a date and in their kind of zone."""
        first = moments[0]
        for (row, cell), moment in zip(cells, moments, strict=True):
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
        wall = np.array([moment.seconds for moment in moments])
        zones = np.array([m.zone if isinstance(m.zone, float) else 0.0 for m in moments])
        if first.days is None:
            # A step back of 12 hours or more is midnight. A shorter one is a row out of order.
            wall += DAY * np.append(0, np.cumsum(np.diff(wall - zones) <= -DAY / 2))
            return cls(wall, wall - (zones - zones[0]), None)
        days = _dates(sheet, cells, moments, dialect.dayfirst)
        return cls.of_stamps(
            wall + DAY * (days - days[0]),
            zones if isinstance(first.zone, float) else None,
            int(days[0]),
            dialect,
        )

    @classmethod
    def of_epoch(cls, seconds: Host, dialect: Dialect, zones: Host = 0.0) -> "Timeline":
        """From seconds since 1970 on clocks that are `zones` ahead of UTC; None for local ones."""
        checks.require("an epoch time", seconds, np.abs(seconds) < 2e11, "before the year 8000")
        day = math.floor(seconds[0] / DAY)
        return cls.of_stamps(
            seconds - DAY * day,
            zones if zones is None else zones + 0 * seconds,
            day - DAYS_SINCE_1970,
            dialect,
        )

    @classmethod
    def of_stamps(
        cls, wall: Host, zones: Host | None, first_day: int, dialect: Dialect
    ) -> "Timeline":
        """With a time zone, local stamps get their offsets, and others are shown on its clock."""
        if zone := dialect.zone:
            midnight = dt.datetime.fromordinal(first_day + FIRST_DAY)
            if zones is None:
                zones = _local_offsets(wall, midnight.replace(tzinfo=zone))
            else:
                utc, start = wall - zones, midnight.replace(tzinfo=dt.UTC)
                zones = _by_slot(utc, lambda ahead: (start + ahead).astimezone(zone))
                days = math.floor((utc[0] + zones[0]) / DAY)
                wall, first_day = utc + zones - DAY * days, first_day + days
        return cls(wall, wall if zones is None else wall - (zones - zones[0]), first_day)

    def wall_at(self, elapsed: Host) -> Host:
        """What the clock shows when so many seconds have passed since the first row."""
        later = elapsed + self.elapsed[0]
        row = np.maximum(np.searchsorted(self.elapsed, later + 1e-6, side="right") - 1, 0)
        return self.wall[row] + later - self.elapsed[row]

    def date(self, day: int) -> str:
        """The date so many days after the first midnight."""
        return dt.date.fromordinal((self.first_day or 0) + FIRST_DAY + day).isoformat()

    def dates(self) -> list[str]:
        """Those that occur, in order."""
        return [self.date(int(day)) for day in np.unique(self.wall // DAY)]

    def labels(self, elapsed: Host) -> list[str]:
        """Clock times or stamps, with seconds only if some need them."""
        wall: Host = np.round(self.wall_at(elapsed), 3)
        detail = (
            "minutes"
            if not (wall % 60).any()
            else "seconds"
            if not (wall % 1).any()
            else "milliseconds"
        )
        midnight = dt.datetime.fromordinal((self.first_day or 0) + FIRST_DAY)
        stamps = [
            (midnight + dt.timedelta(seconds=s)).isoformat(" ", detail) for s in wall.tolist()
        ]
        return (
            stamps if self.first_day is not None else [stamp.partition(" ")[2] for stamp in stamps]
        )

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


def epoch_kind(values: Host) -> str | None:
    """The `time_format` of the epoch times that these numbers look like, if any."""
    for name, seconds in EPOCHS.items():
        if (
            _EPOCH_SECONDS[0] < values.min() * seconds
            and values.max() * seconds < _EPOCH_SECONDS[1]
        ):
            return name
    return None


def _by_slot(seconds: Host, stamp_after: Callable[[dt.timedelta], dt.datetime]) -> Host:
    """The offset from UTC of each time, looked up once for each quarter of an hour."""
    slots, place = np.unique(seconds // _SLOT, return_inverse=True)
    stamps = (stamp_after(dt.timedelta(seconds=_SLOT * slot)) for slot in slots.tolist())
    return np.array([(stamp.utcoffset() or dt.timedelta()).total_seconds() for stamp in stamps])[
        place
    ]


def _local_offsets(wall: Host, midnight: dt.datetime) -> Host:
    """An hour that comes twice is the second from where the clock repeats or steps back."""
    first = _by_slot(wall, lambda ahead: midnight + ahead)
    second = _by_slot(wall, lambda ahead: (midnight + ahead).replace(fold=1))
    for day in np.unique(wall[first > second] // DAY):
        rows = np.flatnonzero((first > second) & (wall // DAY == day))
        if (steps := np.diff(wall[rows])).size and (steps.min() < 0 or steps.size == 1 > steps[0]):
            later = rows[1 + np.argmin(steps) :]
            first[later] = second[later]
    return first


def _dates(sheet: Sheet, cells: list[Cell], moments: list[Moment], dayfirst: bool | None) -> Host:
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
