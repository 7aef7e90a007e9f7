"""The work that arrives between the epochs of the chains, in whole steps."""

import numpy as np

from ...._base.types import Host
from ...whole_steps import compound_poisson, sizes_in_steps
from ..schedule import Schedule


class Epochs:
    def __init__(self, schedule: Schedule, step: float) -> None:
        self.schedule, self.step = schedule, step
        self.laws = [n for n, law in enumerate(schedule.laws) if law in schedule.active_laws]
        #: The sizes of jobs, and for each law their probabilities.
        self.sizes, self.probs = sizes_in_steps([schedule.laws[n] for n in self.laws], step)

    def time(self, scenarios: Host, epochs: Host, phases: Host) -> Host:
        """The real time at which an epoch starts. One that falls on an outage comes after it."""
        schedule, work = self.schedule, (epochs.astype(np.longdouble) + phases - 1) * self.step
        times = schedule.time_when(schedule.speeds, scenarios, work, last=True)
        return np.where(np.isinf(times), schedule.ends[scenarios], times)

    def jobs_between(self, scenarios: Host, times: Host) -> Host:
        """The expected jobs of each size, along a new first axis, between the rows of `times`."""
        schedule, counts = self.schedule, []
        for number in self.laws:
            rates = schedule.rates * (schedule.which == number)
            arrived = schedule.integral(rates, scenarios, times)
            counts.append(np.maximum(np.diff(arrived, axis=0), 0).astype(float))
        return np.tensordot(
            self.probs.T, np.reshape(counts, (-1, len(times) - 1, times.shape[1])), 1
        )

    def jobs_per_epoch(self, interval: int) -> Host:
        """The expected jobs of each size, within an interval of the first scenario."""
        schedule = self.schedule
        jobs = schedule.rates[0, interval] / schedule.speeds[0, interval] * self.step
        return jobs * (np.equal(self.laws, schedule.which[0, interval]) @ self.probs)

    def arrivals(self, scenarios: Host, times: Host, terms: int) -> Host:
        """P(A = a) along a new last axis, for the work between the rows of `times`."""
        return compound_poisson(self.sizes, self.jobs_between(scenarios, times), terms)
