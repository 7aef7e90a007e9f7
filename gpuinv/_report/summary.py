"""All the numbers of a report: its rows, the data of its charts, and its main figures."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._backend.calls import Options
from .._base.types import Host
from .._timevarying.core.periods import OutOfReach, Periods, period_edges
from .._timevarying.many_servers.model import PiecewiseMMc, with_rosters
from .._timevarying.many_servers.staffing import erlang_c_roster
from .._timevarying.one_server.least_speed import least_speed
from .days import Days
from .doubts import doubts
from .lengths import LengthFormat
from .loaded import Loaded
from .rows import COLUMNS, FOR_MANY_SERVERS, ReportRows, check_rows
from .trace import Trace

#: The queue of an interval is read this part of it before its end, before the servers change.
_JUST_BEFORE = 1e-9
#: The charts need no more digits than a screen shows: of any value, of a count, and of a share.
_CHART_RTOL, _CHART_JOBS, _CHART_SHARE = 1e-3, 1e-2, 1e-4
#: A row misses the level only by more than this, which is above the error of a staffed row.
_TIE = 1e-6


@dataclass(frozen=True)
class Summary:
    """Each part is computed when it is first shown. A CSV needs the rows alone."""

    loaded: Loaded
    #: That of `loaded`, or the same with its least roster.
    queue: Any
    within: float
    level: float | None
    every: float | None
    lengths: LengthFormat
    options: Options
    is_staffed: bool = False

    @property
    def is_many(self) -> bool:
        return isinstance(self.queue, PiecewiseMMc)

    @property
    def pooled_days(self) -> int:
        return len(np.atleast_2d(self.loaded.timetable.rates))

    @cached_property
    def edges(self) -> Host:
        return check_rows(period_edges(self.loaded.timetable.durations, self.every, "--every"))

    @cached_property
    def rows(self) -> ReportRows:
        names = COLUMNS + FOR_MANY_SERVERS * self.is_many
        rows = ReportRows.of(self.queue, self.edges, self.within, self.options, names)
        more = self._replayed(self.edges)
        if self.is_staffed:
            more["erlang_c_servers"] = self._erlang_c[0]
        return ReportRows(self.edges, rows.columns | more)

    @cached_property
    def trace(self) -> Trace | None:
        return Trace.of(self.loaded.timetable, self.queue, self.loaded.dialect.seconds)

    @property
    def has_replay(self) -> bool:
        return bool(self.trace and self.trace.services is not None and not self.trace.obstacle)

    def _replayed(self, edges: Host) -> dict[str, Host]:
        """The columns of a log with service times."""
        if not self.trace or self.trace.services is None:
            return {}
        return self.trace.columns(edges, self.within)

    @cached_property
    def doubts(self) -> list[str]:
        return doubts(self.trace, self.lengths) if self.trace else []

    def labels(self, times: Host) -> list[str]:
        timeline = self.loaded.timetable.timeline
        if timeline:
            return timeline.labels(times * self.loaded.dialect.seconds)
        return [f"{t:.10g}" for t in times]

    @cached_property
    def row_labels(self) -> list[str]:
        return self.labels(self.edges)

    def _by_interval(self, atol: float, *names: str) -> ReportRows:
        """Columns for the queue's own intervals, to the accuracy of a chart."""
        edges = period_edges(self.queue.durations, None, "")
        if self._rows_are_intervals and set(names) <= set(self.rows.columns):
            return ReportRows(edges, {name: self.rows.columns[name] for name in names})
        options = Options(atol=atol, rtol=_CHART_RTOL, backend=self.options.get("backend"))
        return ReportRows.of(self.queue, edges, self.within, options, names, self._counted)

    @cached_property
    def _rows_are_intervals(self) -> bool:
        """Whether the rows can stand for the charts. Many servers are counted at other times."""
        is_unchanged = not self.is_many or np.ptp(self.queue.servers) == 0
        return is_unchanged and self.every is None and self.edges.size == self._counted.size + 1

    @cached_property
    def _counted(self) -> Host:
        """When the queue of each interval is read."""
        ends = period_edges(self.queue.durations, None, "")[1:]
        return ends - self.is_many * _JUST_BEFORE * self.queue.durations

    @cached_property
    def queues(self) -> ReportRows:
        return self._by_interval(_CHART_JOBS, "mean_queue", *["mean_waiting"] * self.is_many)

    @cached_property
    def intervals(self) -> ReportRows:
        """What the charts show."""
        shortest = min(law.scale for law in self._periods.schedule.laws)
        parts = (
            self.queues,
            self._by_interval(0.0, "arrivals", "load", "servers"),
            self._by_interval(_CHART_JOBS, "p95_queue"),
            self._by_interval(_CHART_RTOL * shortest, "mean_wait"),
            self._by_interval(_CHART_SHARE, "service_level"),
        )
        columns = {name: values for part in parts for name, values in part.columns.items()}
        return ReportRows(self.queues.edges, columns | self._replayed(self.queues.edges))

    @cached_property
    def _peak(self) -> tuple[float, str]:
        """The largest mean queue at the end of an interval, to the full tolerance, and its time."""
        name = "mean_waiting" if self.is_many else "mean_queue"
        interval = int(np.argmax(self.queues.columns[name]))
        count = self.queue.number_waiting if self.is_many else self.queue.queue_length
        size = self.queues.columns[name][interval]
        if not self._rows_are_intervals:
            size = count(self._counted[interval]).mean(**self.options)
        return float(size), self.labels(self.queues.edges[1:])[interval]

    @cached_property
    def days(self) -> Days | None:
        return Days.of(self.loaded, self.queue, self.within, self.options)

    @cached_property
    def misses(self) -> Host:
        """Whether each row is below the level."""
        return self.rows.columns["service_level"] < (self.level or 0) - _TIE

    @cached_property
    def _periods(self) -> Periods:
        return Periods(self.queue, self.edges)

    @cached_property
    def _erlang_c(self) -> Host:
        assert self.level is not None
        return erlang_c_roster(self._periods, self.within, self.level)

    @cached_property
    def _by_erlang_c(self) -> ReportRows:
        """What the roster of an Erlang C calculator would really achieve."""
        queue = with_rosters(self._periods, self._erlang_c)
        return ReportRows.of(
            queue, self.edges, self.within, self.options, ("arrivals", "service_level")
        )

    @cached_property
    def need(self) -> Host | None:
        """For many servers and a level, the least servers in each row."""
        if not self.is_many or self.level is None or self.level >= 1:
            return None
        if self.is_staffed:
            return self.rows.columns["servers"]
        least = self.queue.least_servers(self.within, self.level, every=self.every)
        return ReportRows.of(least, self.edges, self.within, self.options, ("servers",)).columns[
            "servers"
        ]

    @cached_property
    def least_speed(self) -> float | str:
        """For one server and a level: the factor on its speed, or why there is none."""
        assert self.level is not None
        try:
            with np.errstate(all="ignore"):
                return float(least_speed(self._periods, self.within, self.level)[0])
        except OutOfReach as error:
            return f"No speed meets the target in {self.period(error.period)}: {error.cause}."

    def _hours(self, servers: Host) -> float:
        return float(servers @ np.diff(self.edges) * self.lengths.factor("h"))

    def period(self, row: int) -> str:
        start, end = self.row_labels[row : row + 2]
        return f"{start} to {end.removeprefix(start[:11] if start[4:5] == '-' else '')}"

    @cached_property
    def figures(self) -> dict[str, Any]:
        """By name, with lengths in the unit of the schedule."""
        rows, (peak, peak_time) = self.rows, self._peak
        found: dict[str, Any] = {
            "unit": self.loaded.dialect.unit,
            "within": self.within,
            "arrivals": float(rows.columns["arrivals"].sum()),
            "service_level": rows.overall("service_level"),
            "mean_wait": rows.overall("mean_wait"),
            "worst_period": self.period(rows.worst),
            "worst_service_level": float(rows.columns["service_level"][rows.worst]),
            "peak_queue": peak,
            "peak_queue_time": peak_time,
            "left_at_end": float(rows.columns["mean_queue"][-1]),
        }
        if self.is_many:
            found |= {name: rows.overall(name) for name in ("abandoned", "blocked")}
            found |= {"server_hours": self._hours(rows.columns["servers"])}
            found |= {"most_servers": float(rows.columns["servers"].max())}
        found |= {
            name: float(value[0]) for name, value in self._replayed(self.edges[[0, -1]]).items()
        }
        if self.days:
            worst = self.days.worst_first[0]
            found |= {"worst_day": self.days.names[worst]}
            found |= {"worst_day_service_level": float(self.days.daily_levels[worst])}
        return found | self._against_the_level

    @property
    def _against_the_level(self) -> dict[str, Any]:
        if self.level is None:
            return {}
        found: dict[str, Any] = {"level": self.level, "periods_missed": int(self.misses.sum())}
        if not self.is_many:
            return found | {
                "least_speed": None if isinstance(self.least_speed, str) else self.least_speed
            }
        if self.need is not None:
            found["needed_server_hours"] = self._hours(self.need)
        if self.is_staffed:
            levels = self._by_erlang_c.columns["service_level"]
            found["erlang_c_server_hours"] = self._hours(self._erlang_c[0])
            found["erlang_c_service_level"] = self._by_erlang_c.overall("service_level")
            found["erlang_c_periods_missed"] = int(np.sum(levels < self.level - _TIE))
        return found

    @property
    def target(self) -> str:
        return self.lengths.exactly(self.within)
