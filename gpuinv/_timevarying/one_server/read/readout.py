"""Tails, densities and transforms at sites, as readings of the solved states."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...._backend.device import HOST
from ...._base.accuracy import Estimate, Tolerance
from ...._base.checks import to_host
from ...._base.types import Array, Host
from ...._distributions.goal import ONE_ROW, Goal, scatter
from ...._distributions.single import SingleLaw
from ..march.stretches import Origins, read_busy, read_transforms
from ..plan.problem import Problem
from ..plan.solver import HEADROOM, Needs, Places, solvers
from ..solve.inverter import kink_strengths
from ..solve.solution import compared
from ..solve.states import States, Stretched

#: Transforms are computed for |s| within these many times 1 / scale, and have reached their
#: limits there. The two sides of 1 / scale take a line each, so that no Cauchy sum overflows.
_SMALLEST, _LARGEST = 1e-30, 1e40
#: A derivative amplifies the round-off by about this much, over the length that it is taken on.
_SLOPE_NOISE = 10.0


def _by_rows(states: States, places: Places, rows: Host) -> Host:
    """Re(rows @ weighted f) at `places`, less their `log_factors`."""
    march, stretched = states.march, states.to(places)
    reader = march.line.reader(rows)

    def reading(origins: Origins, numbers: Host) -> Array:
        offsets = stretched.offsets[numbers]
        return read_transforms(march, origins, offsets, lambda _, f: march.line.read(f, reader))

    return to_host(states.read(stretched, reading))


def busy_integrals(states: States, places: Places, powers: Host) -> Host:
    """For each power, that many integrals of c P(W > 0) from the start of the interval."""

    def reading(origins: Origins, numbers: Host) -> Array:
        return read_busy(states.march, origins, places.offsets[numbers], powers)

    found = to_host(states.read(Stretched(places.at, places.offsets), reading))
    return found * np.exp(states.solver.log_factors(places))[:, None]


def by_rows(states: States, places: Places, rows: Host) -> Host:
    """Re(rows @ weighted f) at `places`."""
    return _by_rows(states, places, rows) * np.exp(states.solver.log_factors(places))[:, None]


def _joined(
    problem: Problem, states: States, places: Places, rows: Host, log_units: Host = 0.0
) -> Host:
    """`rows` for the variable of `problem`, in units of exp(log_units) at each place.

    W + S has the tail transform (1 - s hc) f + hc.
    """
    factors = np.exp(states.solver.log_factors(places) - log_units)[:, None]
    if not problem.job:
        return factors * _by_rows(states, places, rows)
    own, alone = states.inverter.joined(problem.job, rows)
    weight = np.exp(np.log(problem.job_alone) - log_units)
    return factors * _by_rows(states, places, own) + np.reshape(weight, (-1, 1)) * alone


def tails(problem: Problem, states: States, places: Places, x: Host) -> Estimate:
    """P(W > x) or P(W + S > x), but for x = 0 in an outage or with a job."""
    solver, inverter, job = states.solver, states.inverter, problem.job
    rows, undamped = inverter.tails(x), np.exp(solver.steps.abscissa * x)
    error = solver.noise + states.errors(places.at) + solver.demand.unresolved
    if job or rows.gaps is None:
        value = _joined(problem, states, places, rows.matrix)
    else:
        both = by_rows(states, places, np.vstack([rows.matrix, inverter.busy]))
        inverted, busy = both[:, :-1], both[:, -1]
        kinds = solver.steps.kinds(places.at)
        value = inverted + kink_strengths(kinds, busy, 1.0)[:, None] * rows.gaps[kinds.laws]
    if job and job.is_rough and job.is_formula:
        is_running = solver.steps.schedule.speeds[places.at] > 0
        idle = np.where(is_running, 1 - by_rows(states, places, inverter.busy)[:, 0], 0)
        value += idle[:, None] * job_gaps(states, job, rows.matrix, x)
    return Estimate(value * undamped, np.broadcast_to(error[:, None], value.shape))


def job_gaps(states: States, job: SingleLaw, rows: Host, x: Host) -> Host:
    """P(S > x) less its inversion by `rows`. A job that finds the server idle has that tail."""
    exact = job.pairs("sf", ONE_ROW.repeat(x.size), x, Goal(HOST, Tolerance(0).allowed)).value
    return exact * np.exp(-states.solver.steps.abscissa * x) - states.inverter.joined(job, rows)[1]


def tilted_tails(
    problem: Problem, states: States, places: Places, x: Host, log_sizes: Host
) -> Estimate:
    """exp(theta x) P(W > x) in units of exp(log_sizes), which bounds its integral at each place."""
    value = _joined(problem, states, places, states.inverter.tails(x).matrix, log_sizes)
    noise = states.solver.noise / np.maximum(x, problem.scale)
    error = noise + states.solver.demand.unresolved * np.abs(value)
    is_moved = places.is_clamped & (problem.job is None)
    return Estimate(value, np.where(is_moved[:, None], np.inf, error))


def densities(problem: Problem, states: States, places: Places, x: Host) -> Estimate:
    """The density at the ascending `x`, but for x = 0 in an outage or with a job."""
    solver, is_zero = states.solver, problem.is_zero(x)
    schedule, value = solver.steps.schedule, np.empty((places.offsets.size, x.size))
    speeds = schedule.speeds[places.at]
    if not is_zero.all():
        found = _joined(problem, states, places, states.inverter.densities(x[~is_zero]))
        value[:, ~is_zero] = found * np.exp(solver.steps.abscissa * x[~is_zero])
    if is_zero.any():
        busy, slope = busy_integrals(states, places, np.array([0, -1])).T / speeds
        # The level 0 is entered at the rate c pdf(0), and left at the rate of arrivals.
        entering = schedule.job_rates[places.at] * (1 - busy) - slope
        value[:, is_zero] = (entering / speeds)[:, None]
    lengths = np.where(is_zero, (speeds * places.offsets)[:, None], x)
    noise = _SLOPE_NOISE * (solver.noise + states.errors(places.at))[:, None] / lengths
    # The ripple has the period of a service time, and the grain is four of those.
    unseen = 4 * solver.demand.unresolved * 2 * np.pi / solver.lengths.grain
    return Estimate(value, noise + unseen)


def transforms(problem: Problem, sites: Host, s: Host, goal: Goal) -> Estimate:
    """The tail transform at any s with Re s >= 0, by Cauchy's formula."""
    sizes, is_right = np.abs(s) * problem.scale, s.real >= 0
    left = Estimate(np.nan, np.inf, "A workload's transform is computed for Re s >= 0 only.")
    parts: list[tuple[Any, Estimate]] = [] if is_right.all() else [((slice(None), ~is_right), left)]
    for columns in map(np.flatnonzero, (is_right & (sizes < 1), is_right & (sizes >= 1))):
        if not columns.size:
            continue
        points = s[columns] * (np.clip(sizes, _SMALLEST, _LARGEST) / sizes)[columns]
        value, error, cause = _stieltjes(problem, sites, points, goal)
        # Towards 0 it is hc that has a limit, and towards infinity it is E exp(-s W).
        divisors = np.where(sizes[columns] < 1, points, s[columns])
        found = Estimate(value / divisors, error / np.abs(divisors), cause)
        parts.append(((slice(None), columns), found))
    return scatter((sites.size, s.size), parts, 0j)


def _stieltjes(problem: Problem, sites: Host, points: Host, goal: Goal) -> Estimate:
    """1 - E exp(-s W)."""
    # The line must lie so close to the imaginary axis that points on that are not left of it.
    lengths = np.array([max(100 / np.abs(points).min(), problem.scale)])
    top = HEADROOM * np.abs(points).max()
    planned = [
        replace(solver, lengths=solver.lengths._replace(top=max(solver.lengths.top, top)))
        for solver in solvers(problem, Needs(sites, lengths, goal.least_allowed(0.0)))
    ]

    def read(states: States, places: Places, _: Host) -> Estimate:
        both = by_rows(states, places, states.march.line.continuation(points))
        real, imag = np.split(both, 2, axis=1)
        noise = states.solver.noise + states.errors(places.at)
        return Estimate(points * (real + 1j * imag), np.broadcast_to(noise[:, None], real.shape))

    inner = replace(goal, allowed=lambda value: goal.allowed(1 - value))
    return compared(planned, sites, read, inner)
