"""Tail probabilities, densities and transforms, as rows for the march to read."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...._base.accuracy import Estimate
from ...._base.types import Host
from ...._distributions.goal import Goal, scatter
from .problem import Problem
from .solver import HEADROOM, SHARP, Solver, solvers

#: Transforms are computed for |s| within these many times 1 / scale, and have reached their
#: limits there. The two sides of 1 / scale take a line each, so that no Cauchy sum overflows.
_SMALLEST, _LARGEST = 1e-30, 1e40


def tails(solver: Solver, x: Host, wanted: Host, goal: Goal, sizes: Host | None = None) -> Estimate:
    """P(W(t) > x), but for x = 0 in an outage.

    On a tilted line it is left scaled, and `sizes` bounds its integral.
    """
    problem, is_zero = solver.problem, solver.problem.is_zero(x)
    factors = np.exp(solver.log_factors)[:, None] * np.exp(solver.steps.abscissa * x)
    noise = solver.noise
    if sizes is not None:
        factors, noise = 1.0, noise * sizes / np.maximum(x, problem.scale)
    speeds = solver.steps.schedule.speeds[solver.places.at]

    def finish(read: Host) -> Estimate:
        value = _in_order(read, is_zero, read[:, -1] / speeds) * factors
        return Estimate(np.where(wanted, value, 0), np.where(wanted, noise, 0))

    powers = np.zeros(int(is_zero.any()))
    value, error, cause = solver.solve(
        goal, partial(solver.inversion, x=x[~is_zero]), powers, finish, x.size
    )
    if unresolved := solver.demand.unresolved:
        unseen = unresolved * wanted * (1 if sizes is None else np.abs(value))
        error, cause = error + unseen, SHARP
    return Estimate(value, error, cause)


def densities(solver: Solver, x: Host, wanted: Host, goal: Goal) -> Estimate:
    """The density of W(t), but for x = 0 in an outage."""
    schedule, places, is_zero = solver.steps.schedule, solver.places, solver.problem.is_zero(x)
    speeds = schedule.speeds[places.at]
    # A derivative amplifies the round-off by about ten over the length that it is taken on.
    noise = 10 * solver.noise / np.where(is_zero, (speeds * places.offsets)[:, None], x)

    def finish(read: Host) -> Estimate:
        read = read * np.exp(solver.log_factors)[:, None]
        busy, busy_slope = read[:, -2] / speeds, read[:, -1] / speeds
        # The level 0 is entered at the rate c pdf(0), and left at the rate of arrivals.
        at_zero = (schedule.job_rates[places.at] * (1 - busy) - busy_slope) / speeds
        value = _in_order(read, is_zero, at_zero) * np.exp(solver.steps.abscissa * x)
        return Estimate(np.where(wanted, value, 0), np.where(wanted, noise, 0))

    rows = partial(solver.inversion, x=x[~is_zero], derivative=True)
    value, error, cause = solver.solve(goal, rows, np.array([0, -1]), finish, x.size)
    unseen = solver.demand.unresolved * 2 * np.pi / solver.lengths.grain * wanted
    return Estimate(value, error + 4 * unseen, SHARP if unseen.any() else cause)


def _in_order(read: Host, is_zero: Host, at_zero: Host) -> Host:
    zeros = int(is_zero.sum())
    return np.hstack([np.repeat(at_zero[:, None], zeros, axis=1), read[:, : is_zero.size - zeros]])


def transforms(problem: Problem, sites: Host, s: Host, goal: Goal) -> Estimate:
    """The tail transform at any s with Re s >= 0, by Cauchy's formula."""
    sizes, is_right = np.abs(s) * problem.scale, s.real >= 0
    left = Estimate(np.nan, np.inf, "A workload's transform is computed for Re s >= 0 only.")
    parts: list[tuple[Any, Estimate]] = [] if is_right.all() else [((slice(None), ~is_right), left)]
    for columns in map(np.flatnonzero, (is_right & (sizes < 1), is_right & (sizes >= 1))):
        if not columns.size:
            continue
        points = s[columns] * (np.clip(sizes, _SMALLEST, _LARGEST) / sizes)[columns]
        # The line must lie so close to the imaginary axis that points on that are not left of it.
        lengths = np.array([max(100 / np.abs(points).min(), problem.scale)])
        for chosen, solver in solvers(problem, sites, lengths, goal.least_allowed(0.0)):
            value, error, cause = _stieltjes(solver, points, goal)
            # Towards 0 it is hc that has a limit, and towards infinity it is E exp(-s W).
            divisors = np.where(sizes[columns] < 1, points, s[columns])
            parts.append(
                (
                    np.ix_(chosen, columns),
                    Estimate(value / divisors, error / np.abs(divisors), cause),
                )
            )
    return scatter((sites.size, s.size), parts, 0j)


def _stieltjes(solver: Solver, points: Host, goal: Goal) -> Estimate:
    """1 - E exp(-s W)."""
    top = max(solver.lengths.top, HEADROOM * np.abs(points).max())
    solver = replace(solver, lengths=solver.lengths._replace(top=top))

    def finish(read: Host) -> Estimate:
        real, imag = np.split(read * np.exp(solver.log_factors)[:, None], 2, axis=1)
        return Estimate(points * (real + 1j * imag), np.full(real.shape, solver.noise))

    inner = replace(goal, allowed=lambda value: goal.allowed(1 - value))
    return solver.solve(
        inner, lambda line, _: line.continuation(points), np.empty(0), finish, 2 * points.size
    )
