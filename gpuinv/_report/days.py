"""Several days side by side: the service level by day and hour, and the totals of each day."""

import datetime as dt
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._backend.calls import Options
from .._base.types import Host
from .._io.clocks import DAY
from .._io.timeline import Timeline
from .loaded import Loaded

#: The seconds in a cell of the map.
_HOUR = 3600.0
#: One schedule is shown by day if it is longer than this many days.
_LEAST_DAYS = 1.5
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


@dataclass(frozen=True)
class Days:
    """`arrivals` and `on_time` are expected counts, of the shape (days, hours)."""

    names: list[str]
    hours: list[str]
    arrivals: Host
    on_time: Host

    @classmethod
    def of(cls, loaded: Loaded, queue: Any, within: float, options: Options) -> "Days | None":
        """None for a single day, or without a clock."""
        timeline, seconds = loaded.timetable.timeline, loaded.dialect.seconds
        span, scenarios = loaded.edges[-1] * seconds, len(np.atleast_2d(loaded.timetable.rates))
        if not timeline or (scenarios == 1 and span <= _LEAST_DAYS * DAY):
            return None
        whole_hours = np.arange(-timeline.wall[0] % _HOUR, span * (1 - 1e-12), _HOUR)
        cuts = np.union1d(whole_hours, [0, span])
        starts, ends = cuts[:-1] / seconds, np.minimum(cuts[1:] / seconds, loaded.edges[-1])
        unpooled = queue._with(_weights=None)
        levels = np.atleast_2d(unpooled.waiting_time(starts, until=ends).cdf(within, **options))
        edges = np.append(0, np.cumsum(queue.durations))
        totals = np.pad(
            np.cumsum(np.atleast_2d(queue.rates) * queue.durations, axis=1), [(0, 0), (1, 0)]
        )
        counts = np.diff([np.interp(cuts / seconds, edges, own) for own in totals])
        day, hour = np.divmod(timeline.wall_at(cuts[:-1]).round(3) // _HOUR, 24)
        if scenarios > 1:
            names = loaded.timetable.days or [f"Day {number + 1}" for number in range(scenarios)]
            day, hour = np.arange(scenarios)[:, None], hour + 24 * (day - day[0])
        else:
            names, day = _names(timeline, int(day[0]), int(day[-1])), day - day[0]
        hours = np.arange(hour.min(), hour.max() + 1).astype(int)
        rows = np.broadcast_to(day.astype(int), counts.shape)
        columns = np.broadcast_to((hour - hours[0]).astype(int), counts.shape)
        arrivals, on_time = np.zeros((2, len(names), hours.size))
        np.add.at(arrivals, (rows, columns), counts)
        np.add.at(on_time, (rows, columns), counts * np.nan_to_num(levels))
        return cls(
            [with_weekday(name) for name in names],
            [f"{h % 24:02}:00" for h in hours],
            arrivals,
            on_time,
        )

    @cached_property
    def levels(self) -> Host:
        """By day and hour, and NaN where no one arrives."""
        return _shares(self.on_time, self.arrivals)

    @cached_property
    def daily_levels(self) -> Host:
        return _shares(self.on_time.sum(axis=1), self.arrivals.sum(axis=1))

    @cached_property
    def worst_first(self) -> Host:
        return np.argsort(np.nan_to_num(self.daily_levels, nan=2), kind="stable")

    def records(self) -> list[dict[str, Any]]:
        """The totals of each day, with its worst hour."""
        levels, found = self.levels, []
        for day, name in enumerate(self.names):
            hour = int(np.argmin(np.nan_to_num(levels[day], nan=2)))
            found.append(
                {
                    "day": name,
                    "arrivals": float(self.arrivals[day].sum()),
                    "service_level": float(self.daily_levels[day]),
                    "worst_hour": None if math.isnan(levels[day, hour]) else self.hours[hour],
                    "worst_hour_level": float(levels[day, hour]),
                }
            )
        return found


def _shares(parts: Host, wholes: Host) -> Host:
    return np.divide(parts, wholes, out=np.full(parts.shape, np.nan), where=wholes > 0)


def _names(timeline: Timeline, first: int, last: int) -> list[str]:
    if timeline.first_day is None:
        return [f"Day {day + 1}" for day in range(last - first + 1)]
    return [timeline.date(day) for day in range(first, last + 1)]


def with_weekday(name: str) -> str:
    """A date as "Mon 2013-04-15", and any other name as it is."""
    try:
        date = dt.date.fromisoformat(name.removesuffix(" 00:00:00")) if name[4:5] == "-" else None
    except ValueError:
        return name
    return f"{_WEEKDAYS[date.weekday()]} {date}" if date else name
