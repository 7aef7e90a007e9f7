"""Moments of the workload: (19) in docs/method.md."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from ...._base.accuracy import Estimate
from ...._base.types import EPS, TINY, Host
from ...._distributions.goal import Goal, scatter
from ...._distributions.tilts import Chernoff
from ...._inversion.refinement import improve
from ...core.schedule import Schedule
from ...core.sites import scenario_of, site
from ..plan.faint import Leeway
from ..plan.problem import Problem
from ..plan.solver import Needs, Places
from ..plan.starts import Periodic
from ..solve.solution import Solution, answer
from ..solve.states import States
from .readout import busy_integrals, by_rows

_NONE = np.empty(0)
#: The error of the integrals of P(W > 0), relative to the capacity; measured on real days.
_INTEGRAL_NOISE = 2e-14
#: The nats of precision that a tilt shared by several sites may lose; tuned.
_SLACK = 3.0
#: A moment may be this many times smaller than its scale, and a march aims as many times below its
#: tolerance; tuned.
_SPARE = 100.0
#: A moment this many times its scale is so large that only the relative tolerance counts.
_LARGE = 1e6
#: The accuracy of the integrals relative to the capacity: no finer than round-off, and no coarser
#: than what saves work; tuned.
_FINEST, _COARSEST = 1e-12, 1e-6


def are_infinite(problem: Problem, sites: Host, order: int) -> Host:
    schedule, start = problem.schedule, problem.start
    if isinstance(start, Periodic):
        from_start = np.isinf(start.cycle.moment_rates(order + 1)).any(axis=1)[scenario_of(sites)]
    else:
        from_start = start.law is not None and start.law.moment(order) == math.inf
    if not (is_heavy := np.isinf(schedule.moment_rates(order))).any():
        return from_start | np.zeros(sites.size, dtype=bool)
    return from_start | (schedule.integral_at(is_heavy.astype(float), sites) > 0)


def needs_of(problem: Problem, sites: Host, order: int, goal: Goal) -> Needs:
    """The integrals are wanted relative to the capacity, which may be far above the moment."""
    schedule, tolerance = problem.schedule, goal.least_allowed(problem.scale**order)
    capacity = schedule.integral_at(schedule.speeds, sites[last_of_each(sites)]).max()
    unit = max(capacity, problem.scale)
    accuracy = min(max(tolerance / unit**order, _FINEST), _COARSEST)
    # A ripple moves the workload to and fro, so a moment sees its mean over a service time.
    leeway = Leeway(tolerance, order * unit ** (order - 1), problem.scale)
    return Needs(sites, _NONE, accuracy, leeway=leeway, any_time=True)


def last_of_each(sites: Host) -> Host:
    return np.flatnonzero(np.diff(sites.real, append=np.inf))


def finite(
    problem: Problem, sites: Host, order: int, goal: Goal, solution: Solution | None = None
) -> Estimate:
    """What arrived less what was done, where that difference keeps its digits; else by tilts.

    A solution integrates its tails, if they end. The errors of its steps then do not add up.
    """
    if solution and solution.is_bounded:
        return solution.read(sites, partial(_from_tails, solution.reaches.at(sites), order))
    if solution:
        return by_balance(problem, sites, order, goal, solution)
    problem, sites = problem.restricted(sites)
    noise = _INTEGRAL_NOISE * problem.schedule.capacities.max() ** order
    if problem.decay and noise > goal.least_allowed(problem.scale**order / _SPARE):
        return _by_tilts(problem, sites, order, goal)
    found = by_balance(problem, sites, order, goal)
    if problem.decay and (missed := ~(found.error <= goal.allowed(found.value))).any():
        improve(found, missed, _by_tilts(problem, sites[missed], order, goal))
    return found


def _from_tails(reaches: Host, order: int, states: States, places: Places, own: Host) -> Estimate:
    ends, column = rounded_up(reaches[own], states)
    table = by_rows(states, places, states.inverter.moments(order, ends))
    noise = states.solver.noise + states.errors(places.at)
    value = table[np.arange(own.size), column]
    return Estimate(value, noise * ends[column] ** order + _ripples(states, value, order))


def rounded_up(reaches: Host, states: States) -> tuple[Host, Host]:
    """A few ends of integration that the line resolves, and which of them each reach takes."""
    scale, farthest = states.solver.problem.scale, states.solver.lengths.most
    octaves = np.floor(np.log2(farthest / np.maximum(reaches, scale))).clip(0)
    return np.unique(farthest / 2**octaves, return_inverse=True)


def _by_tilts(whole: Problem, all_sites: Host, order: int, goal: Goal) -> Estimate:
    """On a line left of 0, a moment is one more row for the march to read."""
    large = _LARGE * whole.scale**order
    accuracy, parts = goal.least_allowed(large) / large / _SPARE, []
    for strip, problem, sites in whole.by_strip(all_sites):
        numbers = np.arange(all_sites.size)[strip]
        if not (bounds := problem.chernoff(sites)):
            parts.append((numbers, by_balance(problem, sites, order, goal)))
            continue
        # The round-off is about f(-theta) / theta^order, which is linear in log theta.
        by_log = Chernoff(np.log(bounds.thetas), bounds.logs)
        wanted = np.ones((sites.size, 1), dtype=bool)
        for choice, served in by_log.cover(np.array([order]), wanted, _SLACK):
            theta, rows = float(bounds.thetas[choice]), np.flatnonzero(served)
            for run, recent, local in problem.recent(sites[rows], theta):
                needs = Needs(local, _NONE, accuracy, theta)
                found = answer(recent, needs, partial(_on_tilted_line, order), goal)
                parts.append((numbers[rows[run]], found))
    return scatter(all_sites.shape, parts, 0.0)


def _on_tilted_line(order: int, states: States, places: Places, _: Host) -> Estimate:
    value = by_rows(states, places, states.march.line.moments(np.array([order])))[:, 0]
    return Estimate(value, states.solver.noise * np.abs(value) + _ripples(states, value, order))


def _ripples(states: States, value: Host, order: int) -> Host:
    """A ripple in P(W > 0) moves the mean by its size over its frequency."""
    shift = states.solver.demand.unresolved * states.solver.problem.scale / (2 * math.pi)
    return order * shift * np.abs(value) ** (1 - 1 / order)


def by_balance(
    problem: Problem,
    sites: Host,
    order: int,
    goal: Goal,
    solution: Solution | None = None,
    *,
    is_integral: bool = False,
) -> Estimate:
    """E W^order at the sites, by (19) from the moments at time 0 and integrals of P(W > 0).

    With `is_integral` it is integrated over time, from the start of each site's interval.
    """
    schedule, start = problem.schedule, problem.start
    initial = np.tile(np.eye(order + 1)[0], (schedule.scenarios, 1))
    relative_error = np.zeros(schedule.scenarios)
    if isinstance(start, Periodic):
        initial, relative_error = _at_start_of_cycle(start, order, goal)
    elif start.law:
        initial[:] = [start.law.moment(k) for k in range(order + 1)]

    def read(states: States, places: Places, _: Host) -> Estimate:
        balance = Balance.read(states, places, order, order + 1 if is_integral else order)
        own = states.solver.scenarios[balance.members]
        value = balance.at_places(initial[own], is_integral)[:, order]
        times = places.offsets if is_integral else 1.0
        moment, first = np.abs(value) / times, initial[own, order][balance.member]
        error = _balance_error(states, places, moment, order)
        error += relative_error[own][balance.member] * (first + moment)
        return Estimate(value, error * times)

    return answer(problem, needs_of(problem, sites, order, goal), read, goal, solution)


def _balance_error(states: States, places: Places, moment: Host, order: int) -> Host:
    """The work done is a large sum, so its round-off counts, and so does what a basis dropped."""
    schedule = states.solver.steps.schedule
    done = np.cumsum(schedule.speeds * schedule.durations, axis=1)[places.at]
    done -= schedule.speeds[places.at] * (schedule.durations[places.at] - places.offsets)
    spread = done ** (order - 1) + moment ** (1 - 1 / order)
    doubt = (EPS + states.errors(places.at)) * done * spread
    return states.solver.noise * moment + doubt + _ripples(states, moment, order)


def _at_start_of_cycle(start: Periodic, order: int, goal: Goal) -> tuple[Host, Host]:
    """The moments 0..order in each scenario, and a bound on their relative errors."""
    cycle = start.cycle
    idle, problem = cycle.capacities - start.works, Problem(cycle, start)

    def read(states: States, places: Places, numbers: Host) -> Estimate:
        moments = Balance.read(states, places, order + 1, order + 1).periodic(idle[numbers])
        noise = states.solver.noise + states.errors(places.at)[:, None]
        return Estimate(moments, noise * np.abs(moments) + _ripples(states, moments, order + 1))

    ends = site(np.arange(cycle.scenarios), cycle.ends)
    moments, errors, _ = answer(problem, needs_of(problem, ends, order + 1, goal), read, goal)
    return moments, 2 * np.max(errors[:, 1:] / np.maximum(moments[:, 1:], TINY), axis=1)


class Balance:
    """Moments from p = c P(W > 0) alone, in the scenarios that some places are in.

    The vector m of moments 0..k obeys m' = R m - p e_1 in each interval, where R[k, k - j] is
    C(k, j) rate E S^j, less k c at j = 1 < k. R is nilpotent, so with I_j the j-fold integral of p,

        m(t) = sum_j R^j (t^j / j! m(0) - e_1 I_(j+1)(t)).
    """

    def __init__(
        self, schedule: Schedule, places: Places, order: int, integrals: Callable[[Places], Host]
    ) -> None:
        """`integrals` gives I_1, I_2, ... at places."""
        self.places, self.order = places, order
        #: The scenarios, and which of them each place is in.
        self.members, self.member = np.unique(places.at[0], return_inverse=True)
        self._durations = schedule.durations[self.members]
        self._generator = np.zeros((*self._durations.shape, order + 1, order + 1))
        for j in range(1, order + 1):
            k = np.arange(j, order + 1)
            rates = np.nan_to_num(schedule.moment_rates(j)[self.members], posinf=0)[..., None]
            self._generator[..., k, k - j] = special.comb(k, j) * rates
        k = np.arange(2, order + 1)
        self._generator[..., k, k - 1] -= k * schedule.speeds[self.members, :, None]
        # The ends of all intervals are read together with the places that lie within one.
        member, interval = np.nonzero(self._durations)
        is_inner = ~places.is_end
        scenarios = np.append(self.members[member], places.at[0][is_inner])
        intervals = np.append(interval, places.at[1][is_inner])
        offsets = np.append(self._durations[member, interval], places.offsets[is_inner])
        is_end = np.arange(offsets.size) < member.size
        found = integrals(Places((scenarios, intervals), offsets, is_end, np.zeros_like(is_end)))
        self._by_interval = np.zeros((*self._durations.shape, found.shape[1]))
        self._by_interval[member, interval] = found[is_end]
        self._by_place = self._by_interval[self.member, places.at[1]]
        self._by_place[is_inner] = found[~is_end]

    @classmethod
    def read(cls, states: States, places: Places, order: int, most_power: int) -> "Balance":
        powers = np.arange(1, most_power + 1)
        integrals = partial(busy_integrals, states, powers=powers)
        return cls(states.solver.steps.schedule, places, order, integrals)

    def _series(
        self, generator: Host, moments: Host, lengths: Host, integrals: Host, times: int = 0
    ) -> Host:
        """m(t) - m(0), integrated so many `times`, by Horner's rule."""
        total = np.zeros_like(moments)
        for j in range(self.order, -1, -1):
            total = np.einsum("...ij,...j->...i", generator, total)
            if j:
                total += moments * (lengths ** (j + times) / math.factorial(j + times))[..., None]
            if j < self.order:
                total[..., 1] -= integrals[..., j + times]
        return total

    def _at_edges(self, initial: Host) -> Host:
        """The change in a moment depends on lower ones only, so each is a running sum."""
        moments = np.repeat(initial[:, None, :], self._durations.shape[1] + 1, axis=1)
        for k in range(1, self.order + 1):
            before = moments[:, :-1]
            changes = self._series(self._generator, before, self._durations, self._by_interval)
            moments[:, 1:, k] += np.cumsum(changes[..., k], axis=1)
        return moments

    def at_places(self, initial: Host, is_integral: bool) -> Host:
        """The moments 0..order, or their integrals from the start of each place's interval."""
        at, offsets = (self.member, self.places.at[1]), self.places.offsets
        before = self._at_edges(initial)[at]
        change = self._series(self._generator[at], before, offsets, self._by_place, is_integral)
        return change + (before * offsets[:, None] if is_integral else before)

    def periodic(self, idle: Host) -> Host:
        """Moments 0..order-1 at the start of a cycle that has the capacity `idle` to spare.

        Over a cycle m_(k+1) must return to itself, and it falls by (k + 1) idle m_k(0).
        """
        moments = np.tile(np.eye(self.order + 1)[0], (idle.size, 1))
        for k in range(1, self.order):
            moments[:, k] = self._at_edges(moments)[:, -1, k + 1] / ((k + 1) * idle)
        return moments[:, :-1]
