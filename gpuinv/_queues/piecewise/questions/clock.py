"""Arrivals and capacity as functions of time, also past the schedule's end."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._base.frozen import Frozen
from ...._base.grouping import ranks
from ...._base.types import Host
from ..schedule import MOST_INTERVALS, ROUNDING, Schedule
from ..sites import scenario_of, site, time_of
from ..smooth_rate import Rate

#: A piece of an integral over time may hold this many jobs or service times; tuned so that 32
#: nodes see all that happens at its ends.
_JOBS_PER_PIECE = 24.0


@dataclass(frozen=True, eq=False, repr=False)
class Clock(Frozen):
    """After the end the last speed holds, or the cycle repeats. Totals are long doubles."""

    schedule: Schedule
    is_cyclic: bool
    #: The true rate of a queue built by `from_rate`, which `schedule` only sketches.
    rate_function: Rate | None = None

    def rate(self, scenarios: Host, t: Host) -> Host:
        if self.rate_function:
            return self.rate_function(t)
        return self.schedule.rates[scenarios, self.schedule.level_after(scenarios, t)]

    def arrivals(self, scenarios: Host, t: Host) -> Host:
        """Lambda(0, t), within the schedule."""
        if self.rate_function:
            return self.rate_function.integral(t)
        return self.schedule.integral(self.schedule.rates, scenarios, t)

    def _cycles(self, scenarios: Host) -> tuple[Host, Host]:
        """The length and the capacity of a cycle. Without one, both are inf."""
        if not self.is_cyclic:
            return np.inf, np.inf
        every, ends = np.arange(self.schedule.scenarios), self.schedule.ends
        capacities = self.schedule.integral(self.schedule.speeds, every, ends)
        length, capacity = (
            np.where(capacities > 0, a, np.inf)[scenarios] for a in (ends, capacities)
        )
        return length, capacity

    def capacity(self, scenarios: Host, t: Host) -> Host:
        """C(t), the work that the server can do by t."""
        length, capacity = self._cycles(scenarios)
        cycles, rest = np.divmod(t, length)
        return np.where(cycles > 0, cycles * capacity, 0) + self.schedule.integral(
            self.schedule.speeds, scenarios, rest
        )

    def time_when(self, scenarios: Host, work: Host, *, last: bool = False) -> Host:
        """The first time at which C is `work`, or the `last`; inf if that never comes."""
        length, capacity = self._cycles(scenarios)
        cycles = np.floor(work / capacity) if last else np.ceil(work / capacity) - 1
        is_later = (cycles > 0) & np.isfinite(work)
        rest = work - np.where(is_later, cycles * capacity, 0)
        times = self.schedule.time_when(self.schedule.speeds, scenarios, rest, last=last)
        return np.where(is_later, cycles * length, 0) + times

    def speed(self, scenarios: Host, t: Host) -> Host:
        rest = np.mod(t, self._cycles(scenarios)[0]).astype(float)
        return self.schedule.speeds[scenarios, self.schedule.level_after(scenarios, rest)]

    def snapped(self, sites: Host) -> tuple[Host, Host]:
        """Scenarios and times. A time that misses an edge by rounding only is moved onto it."""
        scenarios, t = scenario_of(sites), time_of(sites)
        edges = self.schedule.edges[scenarios, self.schedule.level_after(scenarios, t)]
        return scenarios, np.where(np.abs(t - edges) <= ROUNDING * t, edges, t).astype(
            np.longdouble
        )

    @cached_property
    def breaks(self) -> Host:
        """The ascending sites at which the rate, the speed or the law is not smooth."""
        if self.rate_function:
            return site(
                0, np.union1d(self.rate_function.corners, np.linspace(0, self.rate_function.end, 9))
            )
        return self.schedule.edge_sites.ravel()

    @cached_property
    def _changes(self) -> Host:
        speeds = self.schedule.speeds
        differs = speeds != np.roll(speeds, 1, axis=1)
        differs[:, 0] &= self.is_cyclic
        return self.schedule.edge_sites[:, :-1][differs]

    def speed_changes(self, scenarios: Host, low: Host, high: Host) -> tuple[Host, Host]:
        """The times of all changes of speed within each (low, high), and the range of each."""
        if not self.is_cyclic or not self._changes.size:
            return between(self._changes, scenarios, low, high)
        length = self.schedule.ends[scenarios]
        cycles = np.minimum(high // length, MOST_INTERVALS // self.schedule.size).astype(int) + 1
        ranges, cycle = ranks(cycles)
        shifts = cycle * length[ranges]
        within, times = between(
            self._changes, scenarios[ranges], low[ranges] - shifts, high[ranges] - shifts
        )
        return ranges[within], times + shifts[within]

    @property
    def has_endless_outage(self) -> bool:
        speeds = self.schedule.speeds
        return not (speeds.any(axis=1) if self.is_cyclic else speeds[:, -1]).all()

    def longest_piece(self, scenarios: Host, t: Host) -> Host:
        """How long a piece of an integral around t may be."""
        pace = np.maximum(
            self.rate(scenarios, t), self.speed(scenarios, t) / self.schedule.scales.min()
        )
        return _JOBS_PER_PIECE / pace


def between(sites: Host, scenarios: Host, low: Host, high: Host) -> tuple[Host, Host]:
    """The ascending `sites` within each (low, high): its number, and their times."""
    first: Host = np.searchsorted(sites, site(scenarios, low), side="right")
    ranges, places = ranks(np.maximum(np.searchsorted(sites, site(scenarios, high)) - first, 0))
    return ranges, time_of(sites[first[ranges] + places])
