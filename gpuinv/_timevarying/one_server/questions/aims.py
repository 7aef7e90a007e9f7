"""The plan of a question: from the tolerance on its answers to the solvers of its scenarios."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._base.types import Host
from ...._distributions.goal import Goal, Kind
from ...._laws.mixtures import mixed
from ...core.clock import Clock
from ...core.crossings import LEVEL_ACCURACY
from ...core.driver import TYPICAL_TAIL
from ...core.question import Question
from ...core.sites import scenario_of, site, time_of
from ...core.totals import reflected
from ..lattice.integrals import ChainSize
from ..plan.faint import Leeway
from ..plan.problem import Problem
from ..plan.reach import Reaches, falls_steeply
from ..plan.solver import Needs, Solver, solvers
from ..read import moments
from ..read.law import SLOPE_LOSS
from ..solve.states import bytes_of_states
from .delays import reach_of_job
from .workload import Workload

#: The finest accuracy of an untilted line, and that below which it may miss a quantile that tilts
#: can find: its round-off, and twenty times that.
_FINEST, _NEAR_ROUND_OFF = 1e-13, 2e-12
#: Below this accuracy a quantile goes straight to tilts. On a web server's day, one line still gave
#: all quantiles at 1e-13, and nearly none at 1e-14.
_FINEST_FOR_QUANTILES = 5e-14
#: The errors of a march swing to both sides, and sums of them cancel. On real days, two attempts
#: still agree with room to spare at this slack.
_SLACK = 30.0
#: Slack is taken only up to this accuracy. Beyond, a first attempt is too coarse to count; tuned.
_LOOSEST_SLACK = 2e-5
#: Tails below this part of the accuracy are taken as 0.
_NEGLIGIBLE = 1e-2
#: A tail falls by a factor e within this many service times, mostly, at the usual levels; tuned on
#: real days. A flatter one takes another attempt.
_SERVICES_PER_FALL = 8.0
#: The jobs that may still wait, for the accuracy of the mean queue. More take another attempt.
_USUAL_QUEUE = 200.0
#: How far a count's crossing may be left in doubt by faint ripples, in jobs. One in 500 is closer.
_CROSSING_DOUBT = 4e-3
#: Without a reach, x is resolved up to this many service times past the capacity.
_FAR_OUT = 1e4
#: A reach this many times farther still is too loose to use, as that of a very heavy tail is.
_MOST_REACH = 1e3
#: The states of a pooled queue are kept together up to this many bytes.
_MOST_POOLED_BYTES = 2**29
#: Below this error, for a probability or in service times, the chain is quicker than the march.
_CHAIN_FROM = 3e-7
#: With up to this many values, a law leaves jumps of a per cent or more after an outage.
_FEW_ATOMS = 16
#: The chain's errors are amplified, and added over a window and its steps, by about 1 over this.
_FOR_THE_CHAIN = 0.1
#: A tail is resolved from this many service times on, or the root of the accuracy if that is less.
#: What is nearer to 0 is a straight line, to the square of that.
_NEAREST = 1e-3
#: The rows of one block, unless they are pooled. A search takes some 2 kB for each.
_ROWS_PER_BLOCK = 2**16
#: The tail is never asked for more loosely than this part of a quantile's level; tuned.
_LOOSEST_FOR_QUANTILES = 1e-2


class Aim(NamedTuple):
    """What some answers need of the workload."""

    #: The error that is allowed in a typical answer, and that in the tail which leads to it.
    tolerance: float
    accuracy: float
    #: The change in an answer when the workload moves by one unit; 0 if no ripple may be left out.
    sensitivity: float
    #: The largest x that is read, besides those up to the reach; None if no x is read at all.
    farthest: float | None = 0.0
    #: Whether the answers are moments of a delay, and whether no part of its tail is negligible.
    is_moment: bool = False
    is_heavy: bool = False
    #: Whether small tails may need more digits than one line has, so that tilts must follow.
    is_relative: bool = False
    #: `accuracy` is for errors that all pull one way. The march may aim this many times lower.
    slack: float = 1.0

    def for_smallest(self, goal: Goal) -> "Aim | None":
        """The aim for the smallest answers that one line can give; None if this one serves them."""
        if not self.is_relative:
            return None
        factor = max(goal.least_allowed(0.0) / self.tolerance, _NEAR_ROUND_OFF / self.accuracy)
        if factor >= 1:
            return None
        return self._replace(tolerance=factor * self.tolerance, accuracy=factor * self.accuracy)


class Planned(NamedTuple):
    solvers: list[Solver]
    reaches: Reaches
    #: As in `Solution`.
    farthest: float
    is_bounded: bool
    prefers_chain: bool
    chain_sizes: list[ChainSize]

    @property
    def is_rough(self) -> bool:
        return any(solver.demand.is_rough for solver in self.solvers)


@dataclass(frozen=True)
class Planner:
    question: Question
    workload: Workload
    clock: Clock

    @cached_property
    def _problem(self) -> Problem:
        """A sojourn's line must also hold the job, which may have any of the laws."""
        problem, laws = self.workload.problem, self.clock.schedule.laws
        if self.question.quantity != "sojourn_time":
            return problem
        return replace(problem, job=mixed(np.full(len(laws), 1 / len(laws)), laws))

    @cached_property
    def _speeds(self) -> tuple[float, float]:
        """The slowest and the fastest at which work becomes the variable that is asked for."""
        speeds = self.clock.schedule.speeds
        if self.question.quantity == "workload" or not speeds.any():
            return 1.0, 1.0
        return float(speeds.min(where=speeds > 0, initial=np.inf)), float(speeds.max())

    @property
    def _peak_backlog(self) -> float:
        """That of a fluid, before the last interval if that never ends."""
        schedule = self._problem.schedule
        work = np.nan_to_num(schedule.moment_rates(1), posinf=0)
        lengths = np.where(np.isfinite(schedule.durations), schedule.durations, 0)
        return float(reflected((work - schedule.speeds) * lengths).max())

    def for_probabilities(self, domain: Kind, x: Host, goal: Goal) -> Aim:
        tolerance = goal.least_allowed(TYPICAL_TAIL)
        is_relative = goal.least_allowed(0.0) < tolerance / 2
        hazard = self._problem.hazard
        if self.question.is_count:  # the weights of (20) have the integral 1, or 2 for a pmf
            return Aim(tolerance, tolerance / 4, hazard, is_relative=is_relative)
        fastest = self._speeds[1]
        farthest = fastest * float(x.max()) + self._problem.scale
        if domain == "density":
            accuracy = tolerance * self._problem.scale / fastest / SLOPE_LOSS
            return Aim(tolerance, accuracy, 0.0, farthest, is_relative=is_relative)
        return Aim(tolerance, tolerance, hazard, farthest, is_relative=is_relative)

    def for_quantiles(self, rows: Host, levels: Host, goal: Goal) -> Aim:
        """An error in the tail moves a quantile by that over the density there."""
        slowest, fastest = self._speeds
        small = self._problem.scale / fastest / 4
        usual_fall = _SERVICES_PER_FALL * self._problem.scale / slowest
        level = float(np.minimum(levels, 1 - levels).min())

        def accuracy_for(fall: float) -> float:
            relative = min(goal.least_allowed(x) / x for x in (small, fall))
            return level * min(relative, _LOOSEST_FOR_QUANTILES)

        # Behind a backlog the tail is flat. Few rows lie there, so that is no reason for tilts.
        accuracy = accuracy_for(max(usual_fall, self._peak_backlog / slowest))
        if accuracy_for(usual_fall) < _FINEST_FOR_QUANTILES:
            accuracy = 0.0  # no plan is then made, and the tilts answer
        tolerance, is_relative = goal.least_allowed(small), accuracy < _NEAR_ROUND_OFF
        return Aim(tolerance, accuracy, 1 / slowest, is_relative=is_relative, slack=_SLACK)

    def for_crossings(self, levels: Host) -> Aim:
        accuracy = LEVEL_ACCURACY * float(np.minimum(levels, 1 - levels).min())
        return Aim(_CROSSING_DOUBT, accuracy, self._problem.hazard, slack=_SLACK)

    def for_moments(self, rows: Host, order: int, goal: Goal) -> Aim:
        if self.question.is_count:
            tolerance, weight = goal.least_allowed(1.0), order * _USUAL_QUEUE ** (order - 1)
            accuracy = tolerance / _USUAL_QUEUE / weight
            return Aim(tolerance, accuracy, weight * self._problem.hazard, slack=_SLACK)
        factor = self._speeds[0] ** order
        of_work = replace(goal, allowed=lambda value: factor * goal.allowed(value / factor))
        needs = moments.needs_of(self._problem, self._sites(rows), order, of_work)
        assert needs.leeway
        is_heavy = not falls_steeply(self._problem, order)
        usual_work = _USUAL_QUEUE * self._problem.scale
        if is_heavy:  # a heavy tail has its moments from the balance of work
            accuracy, farthest = needs.accuracy, 0.0 if self.clock.has_changes else None
        else:
            accuracy, farthest = needs.leeway.tolerance / usual_work**order, 0.0
        sensitivity = order * usual_work ** (order - 1) / factor
        return Aim(
            needs.leeway.tolerance / factor,
            accuracy,
            sensitivity,
            farthest,
            is_moment=True,
            is_heavy=is_heavy,
            slack=1 if is_heavy else _SLACK,
        )

    def blocks(self, rows: Host) -> list[Host]:
        """The numbers of the rows that are planned and solved together."""
        if self.question.weights is not None:
            return [np.arange(rows.size)]
        order = np.argsort(scenario_of(rows), kind="stable")
        return [order[part] for part in self.clock.schedule.blocks(rows[order], _ROWS_PER_BLOCK)]

    def _sites(self, rows: Host) -> Host:
        """The ascending sites of the workload's own schedule, up to which it is solved."""
        sites = self.question.latest_sites(rows)
        scenarios, t = scenario_of(sites), time_of(sites) + self.workload.elapsed
        problem = self._problem
        if self.clock.is_cyclic:
            # Time 0 is the end of a cycle, and so is the past of a count.
            ends = problem.schedule.ends[scenarios]
            return np.unique(site(scenarios, np.where((t == 0) | self.question.is_count, ends, t)))
        soon = np.minimum(problem.schedule.edges[scenarios, 1], problem.scale)
        return np.unique(site(scenarios, np.where(t > 0, t, soon)))

    def plan(self, rows: Host, aim: Aim) -> Planned | None:
        """None if one untilted line cannot serve, or if its states would not fit."""
        if not (aim.accuracy and self.workload.is_one_problem):
            return None
        problem, sites, accuracy = self._problem, self._sites(rows), max(aim.accuracy, _FINEST)
        floor = _NEGLIGIBLE * min(accuracy, _LOOSEST_SLACK)
        reaches = self.workload.reaches(sites, math.log(floor), cuts_off=not aim.is_heavy)
        least = math.sqrt(min(accuracy, _NEAREST**2)) * self.clock.finest_scale
        farthest, is_bounded = self._farthest(sites, reaches, aim)
        farthest = max(farthest, 4 * least)
        x = np.empty(0) if aim.farthest is None else np.array([least, farthest])
        slack = float(np.clip(_LOOSEST_SLACK / accuracy, 1, aim.slack))
        needs = Needs(sites, x, accuracy * slack, leeway=self._leeway(aim), slack=slack)
        needs = needs._replace(any_x=True, any_time=self._reads_all(aim))
        planned = []
        for block in problem.schedule.blocks(sites, sites.size + 1):
            planned += solvers(problem, needs._replace(sites=sites[block]))
        is_pooled = self.question.weights is not None
        if is_pooled and sum(map(bytes_of_states, planned)) > _MOST_POOLED_BYTES:
            return None
        chain_sizes = []
        if self.question.starts is not None and self.workload.has_chain:
            marks = self.question.times(rows)
            chain_sizes = self.workload.sizes_of_chains(sites, marks, _FOR_THE_CHAIN * floor)
            count = sum(size.scenarios.size for size in chain_sizes)
            if is_pooled and count < np.unique(sites.real).size:
                chain_sizes = []
        prefers_chain = self._prefers_chain(aim, planned, bool(chain_sizes))
        return Planned(planned, reaches, farthest, is_bounded, prefers_chain, chain_sizes)

    def _farthest(self, sites: Host, reaches: Reaches, aim: Aim) -> tuple[float, bool]:
        """The largest x to resolve, and whether the tail beyond it is negligible."""
        problem, reach = self._problem, float(reaches.table.max())
        if problem.job:
            reach += reach_of_job(problem.job, reaches.log_floor)
        capacity = problem.schedule.integral_at(problem.schedule.speeds, sites).max()
        far_out = float(capacity) + _FAR_OUT * problem.scale
        if reach <= _MOST_REACH * far_out:
            return reach, True
        return max(far_out, aim.farthest or 0), False

    def _prefers_chain(self, aim: Aim, planned: list[Solver], reads_spells: bool) -> bool:
        """The march converges slowly if it must resolve a lattice, and hardly at all at the jumps
        that an outage leaves. Without those, the chain's quadrature of a window is slower still,
        so that waits for a tight tolerance.
        """
        atoms = [law.atoms for law in self._problem.laws if law.atoms]
        has_large_atoms = any(values.size <= _FEW_ATOMS for values, _ in atoms)
        if has_large_atoms and not self._problem.schedule.speeds.all():
            return True
        is_tight = aim.tolerance < _CHAIN_FROM * aim.sensitivity * self._problem.scale
        has_ripples = any(solver.has_lasting_ripples for solver in planned)
        is_quick = reads_spells or self.question.starts is None
        return is_tight or not aim.sensitivity or (has_ripples and is_quick)

    def _reads_all(self, aim: Aim) -> bool:
        """Whether times before the sites are read. P(W > 0) in an outage goes back to its start."""
        return self.question.is_integral or aim.is_moment or not self._problem.schedule.speeds.all()

    def _leeway(self, aim: Aim) -> Leeway | None:
        if not aim.sensitivity:
            return None
        starts, stops = self.question.starts, self.question.stops
        averaging = self._problem.scale if aim.is_moment else 0.0
        if starts is not None and stops is not None:
            shortest = np.min(stops - starts, where=stops > starts, initial=np.inf)
            averaging = self._speeds[0] * float(shortest)
        return Leeway(aim.tolerance, aim.sensitivity, averaging)
