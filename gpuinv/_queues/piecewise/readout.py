"""Tail probabilities, densities and transforms, as rows for the march to read."""

from functools import partial

import numpy as np

from ..._base.accuracy import Estimate
from ..._base.types import EPS, Host
from ..._distributions.job import Job, scatter
from .problem import Problem
from .schedule import Schedule
from .solver import Solver


def tails(
    problem: Problem, solver: Solver, x: Host, wanted: Host, job: Job, sizes: Host | None = None
) -> Estimate:
    """P(W(t) > x). On a tilted line it is left scaled, and `sizes` bounds its integral."""
    schedule, is_zero = solver.steps.schedule, problem.is_zero(x)
    log_factors, noise = solver.log_factors[:, None], solver.noise
    factors = np.exp(log_factors) * np.exp(solver.steps.abscissa * x)
    # While no work drains, P(W > 0) is the chance of any arrival.
    any_arrival = -np.expm1(-schedule.integral(schedule.job_rates, solver.t))[:, None]
    if sizes is not None:
        factors, noise = 1.0, noise * sizes / np.maximum(x, problem.scale)
        any_arrival = any_arrival * np.exp(-log_factors)
    is_known = (schedule.drains[solver.levels, None] == 0) & is_zero

    def finish(read: Host) -> Estimate:
        value = np.where(is_known, any_arrival, _in_order(read, is_zero, read[:, -1]) * factors)
        return Estimate(np.where(wanted, value, 0), np.where(wanted, noise, 0))

    powers = np.zeros(int(is_zero.any()))
    return solver.solve(job, partial(solver.inversion, x=x[~is_zero]), powers, finish, x.size)


def densities(problem: Problem, solver: Solver, x: Host, wanted: Host, job: Job) -> Estimate:
    schedule, levels, is_zero = solver.steps.schedule, solver.levels, problem.is_zero(x)
    noise = 10 * solver.noise / np.where(is_zero, solver.offsets[:, None], x)
    collecting = schedule.drains[levels] == 0

    def finish(read: Host) -> Estimate:
        read = read * np.exp(solver.log_factors)[:, None]
        # The level 0 is entered at the rate pdf(0), and left at the rate of arrivals.
        at_zero = schedule.job_rates[levels] * (1 - read[:, -2]) - read[:, -1]
        if is_zero.any() and collecting.any():
            at_zero[collecting] = _first_job_density(schedule, solver.t[collecting])
        value = _in_order(read, is_zero, at_zero) * np.exp(solver.steps.abscissa * x)
        return Estimate(np.where(wanted, value, 0), np.where(wanted, noise, 0))

    rows = partial(solver.inversion, x=x[~is_zero], derivative=True)
    return solver.solve(job, rows, np.array([0, -1]), finish, x.size)


def _in_order(read: Host, is_zero: Host, at_zero: Host) -> Host:
    zeros = int(is_zero.sum())
    return np.hstack([np.repeat(at_zero[:, None], zeros, axis=1), read[:, : is_zero.size - zeros]])


def _first_job_density(schedule: Schedule, t: Host) -> Host:
    """The density at 0 of the work that has arrived by t: there was one job, and it was tiny."""
    own = np.array([law._density_at_zero().value[0] for law in schedule.laws])[schedule.which]
    is_infinite = schedule.integral(np.isinf(own) * schedule.rates, t) > 0
    finite = schedule.integral(np.nan_to_num(own, posinf=0) * schedule.rates, t)
    return np.where(is_infinite, np.inf, np.exp(-schedule.integral(schedule.job_rates, t)) * finite)


def transforms(problem: Problem, t: Host, s: Host, job: Job) -> Estimate:
    """The tail transform at any s with Re s >= 0, by Cauchy's formula."""
    is_right = s.real >= 0
    left = Estimate(np.nan, np.inf, "A workload's transform is computed for Re s >= 0 only.")
    parts = [] if is_right.all() else [((slice(None), ~is_right), left)]
    if (points := s[is_right]).size:
        # The line must lie so close to the imaginary axis that points on that are not left of it.
        lengths = np.array([100 / np.abs(points).min()])
        accuracy = job.least_allowed(0.0)
        solver = Solver(problem.schedule, problem.start, t, lengths, accuracy)
        solver.top = max(solver.top, 1e11 * np.abs(points).max())

        def finish(read: Host) -> Estimate:
            real, imag = np.split(read * np.exp(solver.log_factors)[:, None], 2, axis=1)
            return Estimate(1 - points * (real + 1j * imag), np.full(real.shape, solver.noise))

        value, error, cause = solver.solve(
            job, lambda line, _: line.continuation(points), np.empty(0), finish, 2 * points.size
        )
        found = Estimate((1 - value) / points, (error + EPS) / np.abs(points), cause)
        parts.append(((slice(None), is_right), found))
    return scatter((t.size, s.size), parts, 0j)
