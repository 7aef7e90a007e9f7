"""The least factor on the speeds of one server that meets a service level in every period."""

import math
from collections.abc import Callable
from itertools import count

import numpy as np
from scipy.optimize import elementwise

from ..._base.types import TINY, Host
from ..core.clock import Clock
from ..core.periods import Periods

#: The digits of the answer, and the relative width to which its root is bracketed.
_DIGITS, _BRACKET = 5, 2e-7
#: The error in the service levels: enough for those digits, or for a rough law what is affordable.
_ATOL, _ROUGH_ATOL = 1e-8, 1e-5
#: The search starts at the factor that gives the busiest period this load, and moves by this ratio.
_FIRST_LOAD, _STRIDE = 0.8, 1.5
#: A target that still holds after this many strides down, at a load of 1e5, holds at any speed.
_MOST_STRIDES_DOWN = 7
#: A cycle above this load would take long to solve, and is taken to miss.
_HIGHEST_CYCLE_LOAD = 0.999


def least_speed(periods: Periods, within: float, level: float) -> Host:
    """One factor for each group of scenarios. The groups are searched together, as a batch."""
    periods.refuse(
        np.full(periods.size, level >= 1),
        "some jobs wait at any speed, so the level must be below 1",
    )
    periods.refuse(
        _levels_without_work(periods, within) <= level,
        "too many jobs arrive in an outage that outlasts the allowed wait",
    )
    schedule = periods.schedule
    speeds = periods.grouped(schedule.speeds)
    work = np.nan_to_num(schedule.moment_rates(1), posinf=0)
    atol = _ROUGH_ATOL if any(law.is_rough for law in schedule.laws) else _ATOL
    slowest = np.zeros(len(speeds))
    if periods.queue._initial is None:  # a cycle must stay stable
        cycle_loads = np.sum(work * schedule.durations, axis=1) / schedule.capacities
        slowest = periods.grouped(cycle_loads).max(axis=1) / _HIGHEST_CYCLE_LOAD

    def margin(factors: Host, groups: Host) -> Host:
        """By how much the worst period exceeds the target."""
        groups, found = groups.astype(int), np.full(factors.size, -1.0)
        if (is_stable := factors > slowest[groups]).any():
            own = groups[is_stable]
            trials = periods.trials(own, factors[is_stable, None, None] * speeds[own])
            found[is_stable] = periods.service_levels(trials, own, within, atol).min(axis=1) - level
        return found

    capacities = periods.totals(schedule.speeds).sum(axis=1)
    loads = periods.totals(work).sum(axis=1) / np.where(capacities > 0, capacities, np.inf)
    first = np.maximum(loads.max(axis=1), slowest) / _FIRST_LOAD
    low, high = _brackets(margin, np.where(first > 0, first, 1))
    factors, groups = np.zeros(low.size), np.flatnonzero(low > 0)
    if groups.size:
        tolerances = {"xrtol": _BRACKET, "xatol": 0.0, "fatol": 0.0}
        bracket = low[groups], high[groups]
        root = elementwise.find_root(margin, bracket, args=(groups,), tolerances=tolerances)
        factors[groups] = _rounded_up(np.where(root.f_x >= 0, root.x, root.bracket[1]))
    return factors


def _levels_without_work(periods: Periods, within: float) -> Host:
    """At an infinite speed, only those wait too long who arrive early in an outage."""
    schedule = periods.schedule
    openings = Clock(schedule, periods.queue._initial is None).openings
    too_early = np.clip(openings - within - schedule.edges[:, :-1], 0, schedule.durations)
    late = periods.totals(schedule.rates * too_early / schedule.durations).sum(axis=1)
    return 1 - late / np.maximum(periods.arrivals.sum(axis=1), TINY)


def _brackets(margin: Callable[[Host, Host], Host], first: Host) -> tuple[Host, Host]:
    """A factor that misses and one that meets the target. The first is 0 if none misses."""
    low, high = np.zeros(first.size), np.full(first.size, np.inf)
    groups, tried = np.arange(first.size), first
    for strides in count(1):
        meets = margin(tried, groups) >= 0
        high[groups[meets]], low[groups[~meets]] = tried[meets], tried[~meets]
        groups = np.flatnonzero(np.isinf(high) | ((low == 0) & (strides <= _MOST_STRIDES_DOWN)))
        if not groups.size:
            break
        ratio = _STRIDE**strides
        tried = np.where(low[groups] > 0, low[groups] * ratio, high[groups] / ratio)
    return low, high


def _rounded_up(values: Host) -> Host:
    decimals = _DIGITS - 1 - np.floor(np.log10(values)).astype(int)
    return np.array(
        [float(f"{math.ceil(v * 10.0**d)}e{-d}") for v, d in zip(values, decimals, strict=True)]
    )
