"""The shifts and scales that keep each step's numbers near 1."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...._base.checks import at_most
from ...._base.effort import MOST_INTERVALS
from ...._base.types import Host
from ...core.schedule import Schedule
from .growth import Growth

#: Round-off is relative to the size at the start of a step, so under a tilt a step may lose
#: only this many nats: a factor 20 of the 1e3 or more that a tolerance leaves. Tuned.
_LARGEST_LOG_DROP = 3.0
#: Rounds of dividing steps. The drop is not even within one, so a first division may not do.
_MOST_DIVISIONS = 8
#: The log of the largest factor, below overflow at 709. Only a state of 0 meets it.
_LARGEST_LOG = 700


class Kinds(NamedTuple):
    """All that tells one stretch from another, besides its state. The arrays have one shape."""

    lengths: Host
    shifts: Host
    rates: Host
    speeds: Host
    laws: Host

    def take(self, chosen: Any) -> "Kinds":
        return Kinds(*(column[chosen] for column in self))


@dataclass(frozen=True)
class Steps:
    """A schedule made ready for a line at `abscissa`. Arrays are (scenarios, steps).

    A step shifts its time contour right by `shifts`, and starts from f exp(-scales). It leaves
    f exp(-scales - shifts length).
    """

    schedule: Schedule
    abscissa: float
    shifts: Host
    scales: Host

    @classmethod
    def damped(cls, schedule: Schedule, abscissa: float) -> "Steps":
        """For a line just right of the imaginary axis, where Re phi <= abscissa c."""
        return cls(schedule, abscissa, abscissa * schedule.speeds, np.zeros(schedule.speeds.shape))

    @classmethod
    def tilted(cls, schedule: Schedule, theta: float, initial: Host) -> "Steps":
        """For the line at -theta, scaled by the bound of `Growth` that starts at `initial`."""
        for _ in range(_MOST_DIVISIONS):
            growth = Growth(schedule, np.array([theta]), initial)
            logs, is_busy = growth.at_edges[..., 0], schedule.job_rates > 0
            drops = np.where(is_busy, np.nan_to_num(logs[:, :-1] - logs[:, 1:], neginf=0), 0)
            if drops.max() <= 1.5 * _LARGEST_LOG_DROP:
                break
            pieces = np.ceil(np.maximum(drops / _LARGEST_LOG_DROP, 1))
            most = pieces.sum(axis=1).max()
            at_most("tilted steps", most, MOST_INTERVALS, "Ask for an absolute tolerance.")
            schedule = schedule.divided(pieces.astype(int))
        schedule, exponents = growth.schedule, growth.exponents[..., 0]
        # Without arrivals there is no pole at 0, so the contour can follow the decay.
        shifts = np.where(is_busy, np.maximum(exponents, 0), exponents)
        sources = growth.inflows[..., 0] / np.maximum(np.abs(exponents), 1 / schedule.durations)
        scales = np.logaddexp(logs[:, :-1], np.log(sources))
        return cls(schedule, -theta, shifts, np.where(np.isfinite(scales), scales, 0))

    def take(self, scenarios: Host) -> "Steps":
        schedule = self.schedule.take(scenarios)
        shifts, scales = (a[scenarios, : schedule.size] for a in (self.shifts, self.scales))
        return Steps(schedule, self.abscissa, shifts, scales)

    def kinds(self, at: Any) -> Kinds:
        """Those of the steps `at`. Jobs without work count as no arrivals."""
        schedule = self.schedule
        rates = np.where(schedule.job_rates[at] > 0, schedule.rates[at], 0)
        lengths, speeds, laws = schedule.durations[at], schedule.speeds[at], schedule.which[at]
        return Kinds(lengths, self.shifts[at], rates, speeds, laws)

    @cached_property
    def final_scales(self) -> Host:
        return self.scales + self.shifts * self.schedule.durations

    @cached_property
    def carries(self) -> Host:
        """The factor from the scale that the step before left, to that at which a step starts."""
        before = np.hstack([self.scales[:, :1], self.final_scales[:, :-1]])
        return np.exp(np.minimum(before - self.scales, _LARGEST_LOG))

    @cached_property
    def feeds(self) -> Host:
        """The factor on each step's arrivals."""
        is_fed = self.schedule.feeds * self.schedule.job_rates > 0
        return np.where(is_fed, self.schedule.feeds * np.exp(-self.scales), 0)
