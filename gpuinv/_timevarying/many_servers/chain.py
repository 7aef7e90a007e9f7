"""The number of jobs as a birth-and-death chain: (26) in docs/method.md."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._base.types import Host
from ..core.schedule import Schedule

#: The room of a queue that has no limit. No count that can be held comes near it.
UNLIMITED = 2**50


@dataclass(frozen=True)
class Chain:
    """All scenarios of `schedule` have the same edges, and its speeds are numbers of servers."""

    schedule: Schedule
    #: The rate at which a waiting job gives up, and the number of waiting places.
    impatience: float
    room: int

    @cached_property
    def servers(self) -> Host:
        return self.schedule.speeds.astype(np.int64)

    @cached_property
    def service_rates(self) -> Host:
        """That of one server, in each interval."""
        return np.array([1 / law.moment(1) for law in self.schedule.laws])[self.schedule.which[0]]

    @property
    def lengths(self) -> Host:
        return self.schedule.durations[0]

    def on(self, schedule: Schedule) -> "Chain":
        return replace(self, schedule=schedule)

    def down(self, counts: Host, intervals: Host = slice(None)) -> Host:
        """The rate at which each count falls, in some `intervals` of every scenario."""
        servers = self.servers[:, intervals]
        busy = np.minimum(counts, servers)
        return self.service_rates[intervals] * busy + self.impatience * (counts - busy)

    @property
    def cycle_loads(self) -> Host:
        """The jobs that arrive in a cycle, over those that can leave. A server that goes takes one.

        It is 0 if jobs are lost, since such a queue is always stable.
        """
        if self.impatience or self.room < UNLIMITED:
            return np.zeros(self.schedule.scenarios)
        leaving = np.maximum(self.servers - np.roll(self.servers, -1, axis=1), 0).sum(axis=1)
        served = self.servers @ (self.service_rates * self.lengths) + leaving
        arrivals = self.schedule.rates @ self.lengths
        return np.divide(
            arrivals, served, out=np.where(arrivals > 0, math.inf, 0), where=served > 0
        )
