"""The server's capacity as a function of time, also past the schedule's end.

Lengths of time and amounts of work count from a given time t, so that they keep their digits late
in a long day. Intervals are numbered on through the cycles of a periodic queue.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ..._base.effort import MOST_INTERVALS
from ..._base.frozen import Frozen
from ..._base.grouping import ranks
from ..._base.types import Host
from .schedule import ROUNDING, Schedule
from .sites import site, time_of
from .totals import Totals

#: Later cycles are not told apart: a time that far out has no digit left within its cycle.
_MOST_CYCLES = 2**44


@dataclass(frozen=True, eq=False, repr=False)
class Clock(Frozen):
    """After the end the last speed holds, or the cycle repeats."""

    schedule: Schedule
    is_cyclic: bool

    @cached_property
    def capacities(self) -> Totals:
        return self.schedule.totals(self.schedule.speeds)

    @cached_property
    def arrivals(self) -> Totals:
        return self.schedule.totals(self.schedule.rates)

    @cached_property
    def _is_change(self) -> Host:
        """Whether the speed changes at the start of each interval."""
        speeds = self.schedule.speeds
        differs = speeds != np.roll(speeds, 1, axis=1)
        differs[:, 0] &= self.is_cyclic
        return differs

    @cached_property
    def _change_counts(self) -> Totals:
        return Totals.of(1.0 * np.roll(self._is_change, -1, axis=1))

    @cached_property
    def _changes(self) -> Host:
        return self.schedule.edge_sites[:, :-1][self._is_change]

    @property
    def has_changes(self) -> bool:
        return bool(self._changes.size)

    @cached_property
    def closes(self) -> Host:
        """For each scenario, whether the server stops for good."""
        speeds = self.schedule.speeds
        return ~speeds.any(axis=1) if self.is_cyclic else speeds[:, -1] == 0

    @cached_property
    def openings(self) -> Host:
        """For each scenario and interval, the first time from its start with a speed; or inf."""
        edges = self.schedule.edges
        opens = np.where(self.schedule.speeds > 0, edges[:, :-1], np.inf)
        openings = np.minimum.accumulate(opens[:, ::-1], axis=1)[:, ::-1]
        return np.minimum(openings, edges[:, -1:] + openings[:, :1]) if self.is_cyclic else openings

    @cached_property
    def lasting_speeds(self) -> Host:
        """For each scenario, the mean speed in the long run."""
        schedule = self.schedule
        return schedule.capacities / schedule.ends if self.is_cyclic else schedule.speeds[:, -1]

    def interval_at(self, scenarios: Host, t: Host) -> Host:
        """The number of the interval [start, end) that holds each t, but for rounding."""
        if not self.is_cyclic:
            return self.schedule.interval_after(scenarios, t)
        late = np.minimum(t, _MOST_CYCLES * self.schedule.ends[scenarios]) * (1 + ROUNDING)
        cycles, rest = np.divmod(late, self.schedule.ends[scenarios])
        in_cycle = self.schedule.interval_after(scenarios, rest)
        return cycles.astype(np.int64) * self.schedule.size + in_cycle

    def start_of(self, scenarios: Host, intervals: Host) -> Host:
        if not self.is_cyclic:
            return self.schedule.edges[scenarios, intervals]
        cycles, in_cycle = np.divmod(intervals, self.schedule.size)
        return cycles * self.schedule.ends[scenarios] + self.schedule.edges[scenarios, in_cycle]

    def of_interval(self, by_interval: Host, scenarios: Host, intervals: Host) -> Host:
        return by_interval[scenarios, intervals % self.schedule.size]

    def speed(self, scenarios: Host, t: Host) -> Host:
        """Just after t."""
        return self.of_interval(self.schedule.speeds, scenarios, self.interval_at(scenarios, t))

    def _placed(self, scenarios: Host, t: Host) -> tuple[Host, Host]:
        """The interval of each t, and t itself, moved onto an edge that it misses by rounding."""
        intervals = self.interval_at(scenarios, t)
        starts = self.start_of(scenarios, intervals)
        return intervals, np.where(np.abs(t - starts) <= ROUNDING * t, starts, t)

    def _work_until(self, scenarios: Host, first: Host, t: Host, later: Host) -> Host:
        """From t, in the interval `first`, to the start of the `later` one."""
        following = np.minimum(first + 1, later)
        speeds = self.of_interval(self.schedule.speeds, scenarios, first)
        head = speeds * (self.start_of(scenarios, following) - t)
        return head + self.capacities.between(scenarios, following, later)

    def _is_steady(self, scenarios: Host, first: Host, later: Host) -> Host:
        return self._change_counts.between(scenarios, first, later) == 0

    def work(self, scenarios: Host, t: Host, length: Host) -> Host:
        """C(t + length) - C(t), the work that can be done. `length` may be inf."""
        first, t = self._placed(scenarios, t)
        last = np.maximum(self.interval_at(scenarios, t + length), first)
        speeds = self.of_interval(self.schedule.speeds, scenarios, last)
        is_steady = self._is_steady(scenarios, first, last)
        rest = length - (self.start_of(scenarios, last) - t)
        rest = np.where(rest < ROUNDING * (t + length), 0, rest)
        within = speeds * np.where(speeds > 0, np.where(is_steady, length, rest), 0)
        found = within + np.where(is_steady, 0, self._work_until(scenarios, first, t, last))
        return np.where(np.isinf(length) & ~self.closes[scenarios], np.inf, found)

    def past_ties(self, scenarios: Host, t: Host, work: Host) -> Host:
        """`work`, which is done by t, moved right by its rounding if the laws have atoms.

        An amount that equals an atom but for rounding then counts as enough to finish it.
        """
        if not self._has_atoms:
            return work
        finite = np.where(np.isfinite(t), t, self.schedule.edges[scenarios, -2])
        return np.where(work > 0, work + self.schedule.work_rounding(site(scenarios, finite)), work)

    @cached_property
    def _has_atoms(self) -> bool:
        return any(law.point_masses.without_zero().values.size for law in self.schedule.laws)

    def time_for(self, scenarios: Host, t: Host, work: Host, *, runs: bool = False) -> Host:
        """The time from t until `work` is done, and if `runs`, until the server also runs.

        It is inf if that never comes.
        """
        first, t = self._placed(scenarios, t)
        speeds = self.schedule.speeds
        done = self.capacities.between(scenarios, 0 * first, first)
        done += self.of_interval(speeds, scenarios, first) * (t - self.start_of(scenarios, first))
        finite = np.where(np.isfinite(work), work, 0)
        last = np.maximum(self._interval_of_work(scenarios, done + finite, runs), first)
        is_steady = self._is_steady(scenarios, first, last)
        before = np.where(is_steady, 0, self._work_until(scenarios, first, t, last))
        waited = np.where(is_steady, 0, self.start_of(scenarios, last) - t)
        rest, speed = np.maximum(work - before, 0), self.of_interval(speeds, scenarios, last)
        stalled = np.where((rest > 0) | runs, np.inf, 0)
        return waited + np.where(speed > 0, rest / np.where(speed > 0, speed, 1), stalled)

    def _interval_of_work(self, scenarios: Host, amounts: Host, is_last: bool) -> Host:
        """The first interval in which C is each amount, or the last, but for rounding."""
        table = self._capacity_table
        amounts = amounts * (1 + ROUNDING if is_last else 1 - ROUNDING)
        cycles = np.zeros(amounts.shape, dtype=np.int64)
        if self.is_cyclic:
            whole = np.where(table[scenarios, -1] > 0, table[scenarios, -1], np.inf)
            cycles = np.minimum(amounts // whole, _MOST_CYCLES).astype(np.int64)
            amounts = amounts - np.where(cycles > 0, cycles * whole, 0)
        side: Literal["left", "right"] = "right" if is_last else "left"
        in_cycle = self.schedule.interval_in(table, scenarios, amounts, side)
        return cycles * self.schedule.size + in_cycle

    @cached_property
    def _capacity_table(self) -> Host:
        return self.capacities.rounded

    def capacity(self, scenarios: Host, t: Host) -> Host:
        """C(t)."""
        return self.work(scenarios, 0 * t, t)

    def time_when(self, scenarios: Host, capacity: Host) -> Host:
        """The first time at which C is `capacity`."""
        return self.time_for(scenarios, np.zeros(capacity.shape), np.maximum(capacity, 0))

    def next_change(self, scenarios: Host, t: Host) -> Host:
        """The first time after t, within the schedule, at which the speed changes; or inf."""
        changes = np.append(self._changes, site(np.inf, np.inf))
        found = changes[np.searchsorted(changes, site(scenarios, t * (1 + ROUNDING)), "right")]
        times = np.where(found.real == scenarios, time_of(found), np.inf)
        if not self.is_cyclic:
            return times
        first = changes[np.searchsorted(changes, site(scenarios, 0))]
        again = np.where(first.real == scenarios, time_of(first), np.inf)
        return np.minimum(times, self.schedule.ends[scenarios] + again)

    def speed_changes(self, scenarios: Host, low: Host, high: Host) -> tuple[Host, Host]:
        """All changes of speed within each (low, high): the number of the range, and the time."""
        if not self.is_cyclic or not self.has_changes:
            return between(self._changes, scenarios, low, high)
        length = self.schedule.ends[scenarios]
        first = np.minimum(low / length, _MOST_CYCLES).astype(np.int64)
        counts = np.minimum(high / length - first, MOST_INTERVALS // self.schedule.size)
        ranges, cycle = ranks(counts.astype(int) + 1)
        shifts = (first[ranges] + cycle) * length[ranges]
        low, high = low[ranges] - shifts, high[ranges] - shifts
        within, times = between(self._changes, scenarios[ranges], low, high)
        return ranges[within], times + shifts[within]

    @cached_property
    def finest_scale(self) -> float:
        """The shortest typical service time, also among the parts of a mixture."""
        parts = [leaf for law in self.schedule.laws for leaf in (law, *law.leaves)]
        return min((law.scale for law in parts if law.mass_at_zero < 1), default=1.0)


def between(sites: Host, scenarios: Host, low: Host, high: Host) -> tuple[Host, Host]:
    """The ascending `sites` within each (low, high): the number of the range, and the time."""
    first: Host = np.searchsorted(sites, site(scenarios, low), side="right")
    ranges, places = ranks(np.maximum(np.searchsorted(sites, site(scenarios, high)) - first, 0))
    return ranges, time_of(sites[first[ranges] + places])
