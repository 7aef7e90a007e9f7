"""Moments of the workload: (15) in docs/method.md."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from ...._base.accuracy import Estimate, exact
from ...._base.types import EPS, Host
from ...._distributions.goal import Goal, scatter
from ...._distributions.tilts import Chernoff
from ...._inversion.refinement import better
from ..schedule import Schedule
from ..sites import scenario_of, site
from .problem import Problem
from .solver import SHARP, Solver, solvers
from .starts import Periodic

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
    return from_start | (
        schedule.integral_at(1.0 * np.isinf(schedule.moment_rates(order)), sites) > 0
    )


def finite(problem: Problem, sites: Host, order: int, goal: Goal) -> Estimate:
    """What arrived less what was done, where that difference keeps its digits; else by tilts."""
    problem, sites = problem.restricted(sites)
    noise = _INTEGRAL_NOISE * problem.schedule.capacities.max() ** order
    if problem.decay and noise > goal.least_allowed(problem.scale**order / _SPARE):
        return _by_tilts(problem, sites, order, goal)
    found = _by_balance(problem, sites, order, goal)
    if problem.decay and (missed := ~(found.error <= goal.allowed(found.value))).any():
        first = Estimate(found.value[missed], found.error[missed])
        found.value[missed], found.error[missed], _ = better(
            first, _by_tilts(problem, sites[missed], order, goal)
        )
    return found


def _by_tilts(whole: Problem, all_sites: Host, order: int, goal: Goal) -> Estimate:
    """On a line left of 0, a moment is one more row for the march to read."""
    large = _LARGE * whole.scale**order
    accuracy, parts = goal.least_allowed(large) / large / _SPARE, []
    for strip, problem, sites in whole.by_strip(all_sites):
        numbers = np.arange(all_sites.size)[strip]
        if not (bounds := problem.chernoff(sites)):
            parts.append((numbers, _by_balance(problem, sites, order, goal)))
            continue
        # The round-off is about f(-theta) / theta^order, which is linear in log theta.
        by_log = Chernoff(np.log(bounds.thetas), bounds.logs)
        for choice, served in by_log.groups(
            np.array([order]), np.ones((sites.size, 1), dtype=bool), _SLACK
        ):
            theta, rows = float(bounds.thetas[choice]), np.flatnonzero(served)
            for run, recent, local in problem.recent(sites[rows], theta):
                for chosen, solver in solvers(recent, local, _NONE, accuracy, theta):
                    parts.append((numbers[rows[run[chosen]]], _on_line(solver, order, goal)))
    return scatter(all_sites.shape, parts, 0.0)


def _on_line(solver: Solver, order: int, goal: Goal) -> Estimate:
    def finish(read: Host) -> Estimate:
        value = read[:, 0] * np.exp(solver.log_factors)
        return Estimate(value, solver.noise * np.abs(value))

    found = solver.solve(goal, lambda line, _: line.moments(np.array([order])), _NONE, finish, 1)
    return _with_ripples(found, solver, order)


def _with_ripples(found: Estimate, solver: Solver, order: int) -> Estimate:
    """A ripple in P(W > 0) moves the mean by its size over its frequency."""
    if not solver.demand.unresolved:
        return found
    shift = solver.demand.unresolved * solver.problem.scale / (2 * math.pi)
    return Estimate(
        found.value, found.error + order * shift * np.abs(found.value) ** (1 - 1 / order), SHARP
    )


def _by_balance(problem: Problem, sites: Host, order: int, goal: Goal) -> Estimate:
    """E W^order at the sites, by (15) from the moments at time 0 and integrals of P(W > 0)."""
    schedule, start = problem.schedule, problem.start
    initial = np.tile(np.eye(order + 1)[0], (schedule.scenarios, 1))
    relative_error = np.zeros(schedule.scenarios)
    if isinstance(start, Periodic):
        initial, relative_error = _at_start_of_cycle(start, order, goal)
    elif start.law:
        initial[:] = [start.law.moment(k) for k in range(order + 1)]

    def at_sites(balance: Balance, scenarios: Host) -> Host:
        return balance.at_sites(initial[scenarios])[:, order]

    value, error, cause = _from_integrals(problem, sites, order, at_sites, goal)
    own = scenario_of(sites)
    return Estimate(
        value, error + relative_error[own] * (initial[own, order] + np.abs(value)), cause
    )


def _at_start_of_cycle(start: Periodic, order: int, goal: Goal) -> tuple[Host, Host]:
    """The moments 0..order in each scenario, and a bound on their relative errors."""
    cycle = start.cycle
    idle = cycle.capacities - start.works

    def at_start(balance: Balance, scenarios: Host) -> Host:
        return balance.periodic(idle[scenarios])[scenario_of(balance.sites)]

    ends = site(np.arange(cycle.scenarios), cycle.ends)
    moments, errors, _ = _from_integrals(Problem(cycle, start), ends, order + 1, at_start, goal)
    return moments, 2 * np.max(errors[:, 1:] / np.maximum(moments[:, 1:], 1e-300), axis=1)


def _from_integrals(
    problem: Problem, sites: Host, order: int, use: Callable[["Balance", Host], Host], goal: Goal
) -> Estimate:
    """`use` gives values at all sites of a `Balance`, whose scenarios are the given ones."""
    schedule = problem.schedule
    edges = schedule.edge_sites[:, 1:-1][schedule.durations[:, 1:] > 0]
    every, place = np.unique(np.append(sites, edges), return_inverse=True)
    is_wanted, parts = np.isin(np.arange(every.size), place[: sites.size]), []
    if not schedule.capacities.any():  # no work is done, so all is known
        return exact(
            use(
                Balance(schedule, every, np.zeros((every.size, order))),
                np.arange(schedule.scenarios),
            )[place[: sites.size]],
            1e-14,
        )
    # The integrals are wanted relative to the capacity, which may be far above the moment.
    unit = max(schedule.capacities.max(), problem.scale)
    accuracy = goal.least_allowed(problem.scale**order) / unit**order
    accuracy = min(max(accuracy, _FINEST), _COARSEST)
    for chosen, solver in solvers(problem, every, _NONE, accuracy):
        scenarios = np.unique(scenario_of(every[chosen]))

        def finish(
            read: Host,
            solver: Solver = solver,
            scenarios: Host = scenarios,
            wanted: Host = is_wanted[chosen],
        ) -> Estimate:
            own = solver.steps.schedule
            value = use(
                Balance(own, solver.sites, read * np.exp(solver.log_factors)[:, None]), scenarios
            ).T
            done = own.integral_at(own.speeds, solver.sites) if value.ndim == 1 else 0.0
            noise = solver.noise * np.abs(value) + EPS * done * (
                done ** (order - 1) + np.abs(value) ** (1 - 1 / order)
            )
            return Estimate(np.where(wanted, value, 0).T, noise.T)

        found = solver.solve(
            goal,
            lambda line, _: np.empty((0, line.omega.size)),
            np.arange(1, order + 1),
            finish,
            order,
        )
        parts.append((chosen, _with_ripples(found, solver, order)))
    value, error, cause = scatter((every.size, *parts[0][1].value.shape[1:]), parts, 0.0)
    return Estimate(value[place[: sites.size]], error[place[: sites.size]], cause)


class Balance:
    """Moments from p = c P(W > 0) alone.

    The vector m of moments 0..k obeys m' = R m - p e_1 in each interval, where R[k, k - j] is
    C(k, j) rate E S^j, less k c at j = 1 < k. R is nilpotent, so with I_j the j-fold integral of p,

        m(t) = sum_j R^j (t^j / j! m(0) - e_1 I_(j+1)(t)).
    """

    def __init__(self, schedule: Schedule, sites: Host, integrals: Host) -> None:
        """`integrals` holds I_1..I_order at the `sites`, among which are all inner edges."""
        self.schedule, self.sites, self.integrals = schedule, sites, integrals
        self.order = order = integrals.shape[1]
        self._generator = np.zeros((*schedule.rates.shape, order + 1, order + 1))
        for j in range(1, order + 1):
            k = np.arange(j, order + 1)
            rates = np.nan_to_num(schedule.moment_rates(j), posinf=0)[..., None]
            self._generator[..., k, k - j] = special.comb(k, j) * rates
        k = np.arange(2, order + 1)
        self._generator[..., k, k - 1] -= k * schedule.speeds[..., None]
        self._at, self._offsets = schedule.locate(sites)
        # The last site in each interval is at its end.
        self._by_interval = np.zeros((*schedule.rates.shape, order))
        self._by_interval[self._at] = integrals

    def _change(self, generator: Host, moments: Host, lengths: Host, integrals: Host) -> Host:
        """m(t) - m(0), by Horner's rule."""
        total = np.zeros_like(moments)
        for j in range(self.order, -1, -1):
            total = np.einsum("...ij,...j->...i", generator, total)
            if j:
                total += moments * (lengths**j / math.factorial(j))[..., None]
            if j < self.order:
                total[..., 1] -= integrals[..., j]
        return total

    def _at_edges(self, initial: Host) -> Host:
        """The change in a moment depends on lower ones only, so each is a running sum."""
        moments = np.repeat(initial[:, None, :], self.schedule.size + 1, axis=1)
        for k in range(1, self.order + 1):
            changes = self._change(
                self._generator, moments[:, :-1], self.schedule.durations, self._by_interval
            )
            moments[:, 1:, k] += np.cumsum(changes[..., k], axis=1)
        return moments

    def at_sites(self, initial: Host) -> Host:
        before = self._at_edges(initial)[self._at]
        return before + self._change(
            self._generator[self._at], before, self._offsets, self.integrals
        )

    def periodic(self, idle: Host) -> Host:
        """Moments 0..order-1 at the start of a cycle that has the capacity `idle` to spare.

        Over a cycle m_(k+1) must return to itself, and it falls by (k + 1) idle m_k(0).
        """
        moments = np.tile(np.eye(self.order + 1)[0], (idle.size, 1))
        for k in range(1, self.order):
            moments[:, k] = self._at_edges(moments)[:, -1, k + 1] / ((k + 1) * idle)
        return moments[:, :-1]
