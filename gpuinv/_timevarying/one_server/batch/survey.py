"""What the host learns of a batch: the range of its rates, and a few scenarios to plan on."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...._backend.device import Device
from ...._base.checks import to_host
from ...._base.grouping import spread_over
from ...._base.types import Host
from ...core.clock import Clock
from ...core.schedule import Schedule
from ...core.sites import site
from ..plan.demand import fronts_of
from ..plan.problem import Problem
from ..plan.reach import Reaches
from ..plan.starts import Start

#: Besides the most demanding, so many scenarios from all over the batch are planned on; tuned.
_TYPICAL = 8
#: A scenario is odd if it demands this many times as much as the part `_MOST` of the batch does.
#: It then gets a plan of its own, so that the others do not pay for it.
_ODD, _MOST = 2.0, 0.98
#: Fronts within this many deviations of 0, and steps with fewer jobs, cost no more than the least.
_LEAST_DEMAND = 4.0
#: The scenarios that tell what most of a batch demands.
_POLLED = 2000
#: So many rates are looked at. If the commonest make up this share, each gets tables of its own. A
#: step then costs a twentieth, so the other steps should not be many more than that.
_POLLED_RATES, _MOST_COMMON, _COMMON_SHARE = 2**15, 128, 0.9
#: An interval in which the sample has no arrivals is planned with this part of its highest rate.
_QUIET = 0.1
#: The reach of the sample is taken this much farther for the others; tuned. Readings check it.
_FARTHER = 1.15


class UnfitError(Exception):
    """Tables cannot serve this call, or would not repay their cost."""


@dataclass(frozen=True, eq=False)
class Survey:
    #: One scenario with the highest rate of each interval, up to the latest time that is read.
    envelope: Schedule
    start: Start
    #: The speeds of the whole schedule, which a wait may outlast that time to see.
    clock: Clock
    lows: Host
    #: The rates of a few scenarios, among which are the most demanding that are not odd.
    sample: Host
    is_odd: Host
    #: The workload beyond which no other scenario has a front.
    extent: float
    #: The few rates that nearly all steps have, as with whole counts; or none.
    common_rates: Host

    @classmethod
    def of(
        cls, device: Device, shared: Problem, clock: Clock, rates: Host, *, leaves_odd: bool
    ) -> "Survey":
        """`shared` has all but the `rates`, in one scenario."""
        schedule, xp, parts = shared.schedule, device.xp, []
        lengths = device.put(schedule.durations)
        for part in device.tiles(len(rates), schedule.size // 8):
            own = device.put(rates[part])
            jobs = xp.max(own * lengths, axis=1)
            demands = device.join([fronts_of(device, shared, own), jobs[None, :]])
            parts.append([*map(to_host, (demands, xp.min(own, axis=0), xp.max(own, axis=0)))])
        demands, lows, highs = zip(*parts, strict=True)
        demands, limits = np.hstack(demands), np.full((4, 1), np.inf)
        if leaves_odd:
            polled = demands[:, :: 1 + len(rates) // _POLLED]
            limits = _ODD * np.maximum(np.quantile(polled, [_MOST], axis=1).T, _LEAST_DEMAND)
        is_odd = ~(demands <= limits).all(axis=0)
        highs = np.minimum(np.max(highs, axis=0), limits[3] / schedule.durations[0])
        ordinary = np.flatnonzero(~is_odd)
        if not (ordinary.size and highs.any()):
            raise UnfitError
        leaders = np.argmax(np.where(is_odd, 0, demands), axis=1)
        sample = rates[np.union1d(leaders, spread_over(ordinary, _TYPICAL))]
        if np.any(highs[~sample.any(axis=0)]):
            sample = np.vstack([sample, _QUIET * highs])
        envelope, lows = with_rates(schedule, highs[None, :]), np.min(lows, axis=0)
        extent = float(demands[2, leaders[2]])
        lows, common = np.minimum(lows, highs), _common_rates(rates)
        return cls(envelope, shared.start, clock, lows, sample, is_odd, extent, common)

    @property
    def highs(self) -> Host:
        return self.envelope.rates[0]

    @cached_property
    def problem(self) -> Problem:
        """That of the sample."""
        return Problem(with_rates(self.envelope, self.sample), self.start)

    def reaches(self, floor: float) -> Host:
        """For each interval, a workload beyond which the tail should be below `floor`.

        That of the envelope is a bound, but is far too long where a backlog builds up.
        """
        both = with_rates(self.envelope, np.vstack([self.highs, self.sample]))
        ends = site(np.arange(both.scenarios), both.ends)
        table = Reaches.of(Problem(both, self.start), ends, math.log(floor), cuts_off=True).table
        if not np.isfinite(table).all():
            raise UnfitError
        return np.minimum(table[0], _FARTHER * table[1:].max())


def _common_rates(rates: Host) -> Host:
    polled = rates[:: 1 + rates.size // _POLLED_RATES]
    values, counts = np.unique(polled, return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[:_MOST_COMMON]
    is_enough = counts[commonest].sum() >= _COMMON_SHARE * polled.size
    return np.sort(values[commonest]) if is_enough else values[:0]


def with_rates(schedule: Schedule, rates: Host) -> Schedule:
    """The first scenario of `schedule`, once with each row of `rates`."""
    return replace(schedule.of_scenarios(np.zeros(len(rates), dtype=int)), rates=rates)
