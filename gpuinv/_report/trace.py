"""The jobs of a log beside the capacity of a report, ready to be replayed."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from .._base.grouping import run_starts
from .._base.types import Host
from .._io.timetable import Timetable
from .._queueing.replay import ReplayedRoster, ReplayedServer
from .._timevarying.many_servers.model import PiecewiseMMc

#: The seconds to which stamps may have been rounded.
_TICKS = (3600.0, 1800.0, 900.0, 600.0, 300.0, 60.0, 10.0, 1.0, 0.1, 0.01, 1e-3)
#: A stamp is on a tick if it is this close, in ticks. Round-off stays far below.
_ON_A_TICK = 1e-4
#: Rounding makes false bursts once this share of the jobs has the stamp of the job before; a guess.
_LEAST_TIES = 0.05
#: A job this part of an interval before its start is on it, as it was when it was counted.
_ON_AN_EDGE = 1e-9
#: Everything random in a report has this seed, so that a file always gives the same report.
SEED = 0


@dataclass(frozen=True)
class Trace:
    """The jobs are sorted by day, and then by their stamps."""

    queue: Any
    stamps: Host
    days: Host
    #: The log's own service times, if it has them. Missing ones are drawn from the others.
    services: Host | None
    #: The length to which the stamps are rounded, or 0.
    tick: float
    #: The number of equal intervals in which the log was counted.
    intervals: int

    @classmethod
    def of(cls, timetable: Timetable, queue: Any, seconds: float) -> "Trace | None":
        """None unless `timetable` is from a log. Times count in units of so many `seconds`."""
        if not (jobs := timetable.jobs):
            return None
        order, services = np.lexsort((jobs.times, jobs.days)), jobs.services
        if services is not None:
            services, is_missing = services[order], np.isnan(services[order])
            known = np.zeros(1) if is_missing.all() else services[~is_missing]
            services[is_missing] = np.random.default_rng(SEED).choice(known, is_missing.sum())
        stamps = jobs.times[order]
        tick = _tick(stamps * seconds) / seconds
        return cls(queue, stamps, jobs.days[order], services, tick, timetable.durations.size)

    @cached_property
    def edges(self) -> Host:
        return np.append(0, np.cumsum(self.queue.durations))

    @cached_property
    def capacity(self) -> ReplayedServer | ReplayedRoster:
        """All days of a log have the same."""
        queue, starts = self.queue, self.edges[:-1]
        if isinstance(queue, PiecewiseMMc):
            servers = np.atleast_2d(np.broadcast_to(queue.servers, queue.rates.shape))[0]
            return ReplayedRoster(starts, servers, math.inf if queue.room is None else queue.room)
        speeds = np.atleast_2d(np.broadcast_to(queue.speeds, queue.rates.shape))[0]
        return ReplayedServer(
            starts, speeds, float(queue._initial.mean()) if queue._initial else 0.0
        )

    @property
    def obstacle(self) -> str | None:
        """What the model has that a log cannot replay exactly, if anything."""
        initial, is_many = self.queue._initial, isinstance(self.queue, PiecewiseMMc)
        if is_many and self.queue.patience:
            return "the log does not tell how long each job would wait before it gives up"
        if initial is None:
            return "the log does not tell what an earlier cycle left behind"
        if initial.mean() if is_many else initial.var():
            return "the log does not have the jobs that are present at the start"
        return None

    @cached_property
    def spread(self) -> Host:
        """The times of the jobs, each at a random place within the tick of its stamp."""
        if not self.tick:
            return self.stamps
        return self.sorted(
            self.stamps + self.tick * np.random.default_rng(SEED).random(self.days.size)
        )

    @property
    def is_coarse(self) -> bool:
        """Whether a service could begin and end between two stamps that many jobs share."""
        if self.services is None or self.stamps.size < 2:
            return False
        pace = self.capacity[1].max()
        has_ties = np.mean(np.diff(self.stamps) == 0) >= _LEAST_TIES
        return bool(has_ties and self.tick * pace >= self.services.mean())

    @cached_property
    def by_day(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise([*run_starts(self.days), self.days.size])]

    def sorted(self, times: Host) -> Host:
        return np.concatenate([np.sort(times[day]) for day in self.by_day])

    def places(self, edges: Host) -> Host:
        """The span between `edges` in which each job is counted."""
        later = self.stamps + _ON_AN_EDGE * np.diff(edges).min()
        return np.minimum(np.searchsorted(edges, later, side="right"), edges.size - 1) - 1

    @cached_property
    def waits(self) -> Host:
        """The replay. Each day starts afresh, and a job that is blocked waits for ever."""
        assert self.services is not None
        times = self.spread if self.is_coarse else self.stamps
        return np.concatenate(
            [self.capacity.waits(times[d], self.services[d]) for d in self.by_day]
        )

    def columns(self, edges: Host, within: float) -> dict[str, Host]:
        """For the jobs that arrive between `edges`; NaN where there are none, or no replay."""
        found = np.full((2, edges.size - 1), np.nan)
        if not self.obstacle:
            places, waits = self.places(edges), self.waits
            # With one server, an endless wait is behind a closure, and counts as in the model.
            is_counted = np.isfinite(waits) | isinstance(self.capacity, ReplayedServer)
            is_on_time = waits <= within * (1 + _ON_AN_EDGE)
            jobs, counted, total, on_time = (
                np.bincount(places, weights, edges.size - 1)
                for weights in (None, is_counted, np.where(is_counted, waits, 0), is_on_time)
            )
            np.divide(total, counted, found[0], where=counted > 0)
            np.divide(on_time, jobs, found[1], where=jobs > 0)
        return {"replayed_mean_wait": found[0], "replayed_service_level": found[1]}


def _tick(seconds: Host) -> float:
    """The coarsest of `_TICKS` that all stamps are multiples of, or 0."""
    for tick in _TICKS:
        # The first stamps rule most ticks out at once.
        parts = (some / tick for some in (seconds[:100], seconds))
        if all(np.abs(ticks - np.round(ticks)).max() < _ON_A_TICK for ticks in parts):
            return tick
    return 0.0
