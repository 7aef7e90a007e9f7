"""The work that arrives between the epochs of the chains, in whole steps."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._base.types import Host
from ...._queueing.whole_steps import compound_poisson, sizes_in_steps
from ...core.schedule import Schedule, per_work
from ...core.totals import Totals


class Instants(NamedTuple):
    """Times on the server's clock, at `whole` + `fractions` steps, within `intervals`.

    In two parts, the distance between two epochs is exact however late they are.
    """

    intervals: Host
    whole: Host
    fractions: Host
    #: The time since the start of the interval, if that is an outage.
    stalled: Host

    def take(self, chosen: Host) -> "Instants":
        return Instants(*(column[chosen] for column in self))

    def past(self, clock: Host) -> Host:
        return (self.whole - clock) + self.fractions


class Epochs:
    def __init__(self, schedule: Schedule, step: float) -> None:
        self.schedule, self.step = schedule, step
        self.laws = [n for n, law in enumerate(schedule.laws) if law in schedule.active_laws]
        #: The sizes of jobs, and for each law their probabilities.
        self.sizes, self.probs = sizes_in_steps([schedule.laws[n] for n in self.laws], step)
        self._edges = schedule.totals(schedule.speeds).rounded / step
        self._time_per_step = per_work(step, schedule.speeds)

    def start(self, scenarios: Host, epochs: Host, phases: Host) -> Instants:
        """When each epoch starts. One that falls on an outage comes after it."""
        is_early = epochs + phases < 1  # nothing arrives before time 0
        whole, fractions = (np.where(is_early, 0, part) for part in (epochs - 1, phases))
        intervals = self.schedule.interval_in(self._edges, scenarios, whole + fractions, "right")
        at = scenarios, np.where(is_early, 0, intervals)
        is_closed = (self.schedule.speeds[at] == 0) & ~is_early
        stalled = np.where(is_closed, self.schedule.durations[at], 0)
        return Instants(at[1], whole, fractions, stalled)

    def at(self, sites: Host) -> Instants:
        schedule = self.schedule
        at, offsets = schedule.locate(sites)
        whole, fractions = np.divmod(schedule.integral_at(schedule.speeds, sites) / self.step, 1)
        return Instants(at[1], whole, fractions, np.where(schedule.speeds[at] == 0, offsets, 0))

    def jobs_between(
        self, scenarios: Host, early: Instants, late: Instants, *, is_paced: bool = False
    ) -> Host:
        """The expected jobs of each size, along a new first axis. None if `early` is later.

        If `is_paced`, all scenarios have the speeds of the first, and share the instants.
        """
        schedule, clocks = self.schedule, 0 if is_paced else scenarios
        first, last = (clocks, early.intervals), (clocks, late.intervals)
        following = np.minimum(early.intervals + 1, late.intervals)
        is_across = early.intervals < late.intervals
        # The time that passes in the first interval, and that in the last if it is another.
        within = (late.whole - early.whole) + (late.fractions - early.fractions)
        steps = np.where(is_across, -early.past(self._edges[clocks, following]), within)
        stalled = np.where(is_across, schedule.durations[first], late.stalled) - early.stalled
        head = np.where(schedule.speeds[first] > 0, steps * self._time_per_step[first], stalled)
        tail = late.past(self._edges[last]) * self._time_per_step[last] + late.stalled
        head = np.where(early.intervals > late.intervals, 0, head)
        tail = np.where(is_across, tail, 0)
        counts = []
        for rates, totals in self._arrivals_by_law:
            count = totals.between(scenarios, following, late.intervals)
            count += (
                rates[scenarios, early.intervals] * head + rates[scenarios, late.intervals] * tail
            )
            counts.append(np.maximum(count, 0))
        shape = np.broadcast_shapes(np.shape(scenarios), head.shape)
        return np.tensordot(self.probs.T, np.reshape(counts, (-1, *shape)), 1)

    @cached_property
    def _arrivals_by_law(self) -> list[tuple[Host, Totals]]:
        schedule = self.schedule
        rates = (np.where(schedule.which == number, schedule.rates, 0) for number in self.laws)
        return [(own, schedule.totals(own)) for own in rates]

    def jobs_per_epoch(self, intervals: Host, scenarios: Host = 0) -> Host:
        """The expected jobs of each size within the intervals, along a new last axis."""
        schedule, at = self.schedule, (scenarios, intervals)
        jobs = schedule.rates[at] / schedule.speeds[at] * self.step
        return jobs[..., None] * (np.equal(self.laws, schedule.which[at][..., None]) @ self.probs)

    def arrivals(self, scenarios: Host, epochs: slice, phases: Host, terms: int) -> Host:
        """P(A = a) for the work that arrives in each epoch, as (epochs, phases, terms)."""
        starts = self.start(scenarios, np.arange(epochs.start, epochs.stop + 1)[:, None], phases)
        jobs = self.jobs_between(scenarios, starts.take(np.s_[:-1]), starts.take(np.s_[1:]))
        return compound_poisson(self.sizes, jobs, terms)
