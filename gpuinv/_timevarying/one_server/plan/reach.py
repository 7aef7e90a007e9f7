"""How far out the workload's tail reaches in each interval, by (10) in docs/method.md."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...._backend.device import HOST
from ...._base.accuracy import Tolerance
from ...._base.grouping import run_starts
from ...._base.types import Host
from ...._distributions.goal import ONE_ROW, Goal
from ...._distributions.single import SingleLaw
from ...._distributions.tilts import coarse_ladder
from ...._laws.atoms import Atoms
from ...core.schedule import Schedule
from ...core.sites import scenario_of, site, time_of
from .problem import Problem
from .starts import Given

#: A heavy law is rounded up to values this far apart, which raises its load by half of that.
_ROUNDING_UP = 1.01
#: Those values span this factor. Smaller ones are rounded up to the least.
_SPAN = 1e9
#: Where a tail is this small, it must fall like a power this much above the order of a moment. The
#: workload takes one of those powers, and the rest make the sum beyond converge at once.
_RARE, _STEEPER = 1e-12, 4
#: The largest thetas are always tried, since a variable law has no others.
_LEAST_THETAS = 7
#: A reach need not be sharp, so a law is asked for one digit.
_ROUGHLY = Tolerance(0, 0.1)


class Reaches(NamedTuple):
    """For each interval of some `scenarios`, an x beyond which the tail is below exp(log_floor).

    It is inf where none is known.
    """

    scenarios: Host
    schedule: Schedule
    table: Host
    log_floor: float

    @classmethod
    def of(
        cls, problem: Problem, sites: Host, log_floor: float, *, cuts_off: bool = False
    ) -> "Reaches":
        """Up to the ascending `sites`. It ignores a job.

        With `cuts_off`, a heavy tail gets a reach too, by leaving out jobs that are too rare to
        count. That holds for probabilities, and for moments only if `falls_steeply`.
        """
        scenarios = scenario_of(sites[run_starts(sites.real)])
        problem = replace(problem, job=None).restricted(sites)[0]
        schedule = problem.schedule
        if cuts_off and not problem.decay and isinstance(problem.start, Given):
            jobs = max(float((schedule.rates * schedule.durations).sum(axis=1).max()), 1.0)
            laws = tuple(_cut_off(law, math.exp(log_floor) / jobs) for law in schedule.laws)
            problem = replace(problem, schedule=replace(schedule, laws=laws))
        table = np.full(schedule.durations.shape, np.inf)
        if problem.decay and (thetas := _useful_thetas(problem)).size:
            table = problem.growth(thetas).reach(log_floor)
            table = np.nan_to_num(table, nan=np.inf, posinf=np.inf)
        return cls(scenarios, schedule, table, log_floor)

    def at(self, sites: Host) -> Host:
        members = np.searchsorted(self.scenarios, scenario_of(sites))
        return self.table[self.schedule.locate(site(members, time_of(sites)))[0]]


def _useful_thetas(problem: Problem) -> Host:
    """The best theta is several over the workload's deviation, which that of all work bounds."""
    thetas, schedule = coarse_ladder(problem.decay, problem.scale), problem.schedule
    if not isinstance(problem.start, Given):
        return thetas
    jobs = (schedule.job_rates * schedule.durations).sum(axis=1).max() + 1
    is_useful = thetas * problem.scale * math.sqrt(jobs) > 1
    is_useful[-_LEAST_THETAS:] = True
    return thetas[is_useful]


def falls_steeply(problem: Problem, order: int) -> bool:
    """Whether the jobs that `_cut_off` leaves out are negligible in that moment of the workload."""
    if problem.decay or not (isinstance(problem.start, Given) and problem.start.decay):
        return bool(problem.decay)
    for law in (law for law in problem.schedule.laws if not law.decay):
        if not law.is_formula:
            return False
        twice_as_far = np.array([2 * rough_quantile(law, _RARE)])
        tail = law.pairs("sf", ONE_ROW, twice_as_far, _rough_goal()).value[0]
        if not tail < _RARE / 2 ** (order + _STEEPER):
            return False
    return True


def _rough_goal() -> Goal:
    return Goal(HOST, _ROUGHLY.allowed)


def rough_quantile(law: SingleLaw, tail: float) -> float:
    """The x at which the tail of `law` has fallen to `tail`, to a tenth of itself."""
    return float(law.quantiles(True, ONE_ROW, np.array([tail]), _rough_goal()).value[0])


def _cut_off(law: SingleLaw, chance: float) -> SingleLaw:
    """A bounded law that is at least `law`, but for its largest values of that `chance`."""
    if law.decay or not law.is_formula:
        return law
    largest = rough_quantile(law, chance)
    if not 0 < largest < _SPAN * law.scale:
        return law
    values = largest * _ROUNDING_UP ** -np.arange(math.log(_SPAN, _ROUNDING_UP))[::-1]
    tails = law.pairs("sf", ONE_ROW.repeat(values.size), values, _rough_goal()).value
    return Atoms(values, np.maximum(-np.diff(tails, prepend=1), 0))
