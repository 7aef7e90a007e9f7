"""Moments of the workload."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from ..._base.accuracy import Estimate
from ..._base.types import Host
from ..._distributions.job import Job, scatter
from ..._distributions.tilts import Chernoff
from ..._inversion.line import Line
from .problem import Problem
from .schedule import Schedule
from .starts import Periodic

_NONE = np.empty(0)


def are_infinite(problem: Problem, t: Host, order: int) -> Host:
    if isinstance(problem.start, Periodic):
        from_start = bool(np.isinf(problem.start.cycle.moment_rates(order + 1)).any())
    else:
        from_start = any(law._moment(order) == math.inf for law in problem.initial_laws)
    schedule = problem.schedule.until(float(t[-1]))
    return from_start | (schedule.integral(1.0 * np.isinf(schedule.moment_rates(order)), t) > 0)


def finite(problem: Problem, t: Host, order: int, job: Job) -> Estimate:
    """On a line left of 0, a moment is one more row for the march to read."""
    if not (bounds := problem.chernoff(t)):
        return _without_tilt(problem, t, order, job)
    large = 1e6 * problem.scale**order
    accuracy, parts = job.least_allowed(large) / large / 100, []

    def on_line(recent: Problem, times: Host, theta: float) -> Estimate:
        solver = recent.solver(times, _NONE, accuracy, theta)

        def finish(read: Host) -> Estimate:
            value = read[:, 0] * np.exp(solver.log_factors)
            return Estimate(value, solver.noise * np.abs(value))

        return solver.solve(job, lambda line, _: line.moments(np.array([order])), _NONE, finish, 1)

    # The round-off is about f(-theta) / theta^order, which is linear in log theta.
    by_log = Chernoff(np.log(bounds.thetas), bounds.logs)
    for choice, served in by_log.groups(np.array([order]), np.ones((t.size, 1), dtype=bool), 3.0):
        theta, rows = float(bounds.thetas[choice]), np.flatnonzero(served)
        for run, recent, times in problem.recent(t[rows], theta):
            parts.append((rows[run], on_line(recent, times, theta)))
    return scatter(t.shape, parts, 0.0)


def _without_tilt(problem: Problem, t: Host, order: int, job: Job) -> Estimate:
    initial, relative_error = np.eye(order + 1)[0], 0.0
    if isinstance(start := problem.start, Periodic):
        cycle = start.cycle

        def at_start(recursion: Recursion, last: Host, ends: Host) -> Host:
            return recursion.periodic(np.vstack([ends, last]), cycle.end - start.work)

        end = np.array([cycle.end])
        initial, errors, _ = _from_integrals(Problem(cycle, start), end, order + 1, at_start, job)
        relative_error = 2 * np.max(errors[1:] / initial[1:])
    for law in problem.initial_laws:
        initial = np.array([law._moment(k) for k in range(order + 1)])

    def at_times(recursion: Recursion, integrals: Host, ends: Host) -> Host:
        at_edges = recursion.at_edges(initial, ends)
        return recursion.within(at_edges, *recursion.schedule.locate(t), integrals)[:, order]

    value, error, cause = _from_integrals(problem, t, order, at_times, job)
    return Estimate(value, error + relative_error * (initial[order] + np.abs(value)), cause)


def _from_integrals(
    problem: Problem, t: Host, order: int, use: Callable[["Recursion", Host, Host], Host], job: Job
) -> Estimate:
    """`use` takes I_1..I_order at the times t, and at the ends of the intervals before."""
    schedule = problem.schedule.until(float(t[-1]))
    times, place = np.unique(np.append(t, schedule.edges[1:-1]), return_inverse=True)
    solver, recursion = problem.solver(times, _NONE, 1e-12), Recursion(schedule, order)

    def finish(read: Host) -> Estimate:
        integrals = (read * np.exp(solver.log_factors)[:, None])[place]
        value = use(recursion, integrals[: t.size], integrals[t.size :])
        return Estimate(value, solver.noise * np.abs(value))

    def no_rows(line: Line, _: object) -> Host:
        return np.empty((0, line.omega.size))

    return solver.solve(job, no_rows, np.arange(1, order + 1), finish, order)


class Recursion:
    """Moments from p = P(W > 0) alone, for tails too heavy to tilt.

    The vector m of moments 0..k obeys m' = R m - p e_1 in each interval, where R[k, k - j] is
    C(k, j) rate E S^j, less k at j = 1 < k. R is nilpotent, so with I_j the j-fold integral of p,

        m(t) = sum_j R^j (t^j / j! m(0) - e_1 I_(j+1)(t)).
    """

    def __init__(self, schedule: Schedule, order: int) -> None:
        self.schedule, self.order = schedule, order
        generator = np.zeros((schedule.size, order + 1, order + 1))
        for j in range(1, order + 1):
            k = np.arange(j, order + 1)
            rates = np.nan_to_num(schedule.moment_rates(j), posinf=0)[:, None]
            generator[:, k, k - j] = special.comb(k, j) * rates
        k = np.arange(2, order + 1)
        generator[:, k, k - 1] -= k * schedule.drains[:, None]
        self.generator = generator

    def _advance(self, levels: Host, moments: Host, lengths: Host, integrals: Host) -> Host:
        """By Horner's rule. `integrals` holds I_1..I_order along its last axis."""
        total = np.zeros_like(moments)
        for j in range(self.order, -1, -1):
            total = np.einsum("...ij,...j->...i", self.generator[levels], total)
            total += moments * (lengths**j / special.factorial(j))[..., None]
            if j < self.order:
                total[..., 1] -= integrals[..., j]
        return total

    def at_edges(self, initial: Host, integrals: Host) -> Host:
        """The moments at the start and after each interval for which `integrals` has a row."""
        moments = [initial]
        for level, row in enumerate(integrals):
            moments.append(self._advance(level, moments[-1], self.schedule.durations[level], row))
        return np.array(moments)

    def within(self, at_edges: Host, levels: Host, offsets: Host, integrals: Host) -> Host:
        return self._advance(levels, at_edges[levels], offsets, integrals)

    def periodic(self, integrals: Host, idle_time: float) -> Host:
        """Moments 0..order-1 at the start of a cycle.

        Over a cycle m_(k+1) must return to itself, and it falls by (k + 1) idle_time m_k(0).
        """
        moments = np.eye(self.order + 1)[0]
        for k in range(1, self.order):
            moments[k] = self.at_edges(moments, integrals)[-1, k + 1] / ((k + 1) * idle_time)
        return moments[:-1]
