"""log P(W(t) > x) with all its digits, by marching on tilted lines.

One tilt is not always enough. After a peak, a large workload is either left over from it or
has built up since, and the two tails have different slopes. Where they cross, either one is
lost in the other's round-off. But the equation is linear: the tail is a sum over the intervals
in which the current busy period began, and each part may have its own tilt.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._base.accuracy import Estimate, Tolerance
from ..._base.types import Host
from ..._distributions import tilts
from ..._distributions.job import Job, log_sum, logarithm, scatter
from ..._inversion.refinement import better
from . import readout
from .problem import Problem
from .starts import Given, Periodic

_CUTS_TRIED = 12
_MOST_SPLITS = 3
#: A split must lower the bound on some point's round-off by this many nats.
_WORTHWHILE = 2.5


def log_tails(problem: Problem, t: Host, x: Host, wanted: Host, job: Job) -> Estimate:
    found = _by_tilts(problem, t, x, wanted, job)
    missed = found.error > job.allowed(found.value)
    if not missed.any() or problem.is_rough:
        return found
    rows, columns = missed.any(axis=1), missed.any(axis=0)
    t, x, mask = t[rows], x[columns], missed[np.ix_(rows, columns)]
    if isinstance(start := problem.start, Periodic):  # the peak may lie in the cycle before
        problem, t = Problem(start.cycle.then(problem.schedule), start), t + start.cycle.end
    problem = replace(problem, schedule=problem.schedule.until(float(t[-1])))
    parts = list(_parts(problem, -1, problem.schedule.size, t, x, mask, _MOST_SPLITS))
    largest, terms = np.max([bound for _, bound in parts], axis=0), []
    for part, bound in parts:
        matters = mask & (bound > largest - 40)
        value, error, cause = _by_tilts(part, t, x, matters, job)
        terms.append(Estimate(np.where(matters, value, -np.inf), error, cause))
    total = log_sum(terms)
    first = Estimate(found.value[missed], found.error[missed])
    found.value[missed], found.error[missed], _ = better(
        first, Estimate(total.value[mask], total.error[mask])
    )
    return found


def _by_tilts(problem: Problem, t: Host, x: Host, wanted: Host, job: Job) -> Estimate:
    relative = job.relative
    bounds, parts, slack = problem.chernoff(t), [], tilts.slack_for(relative)
    inner = job.to(Tolerance(0, relative))
    assert bounds
    for choice, served in bounds.groups(x, wanted, slack):
        theta, numbers = float(bounds.thetas[choice]), np.flatnonzero(served.any(axis=1))
        for run, recent, times in problem.recent(t[numbers], theta):
            rows = numbers[run]
            columns = np.flatnonzero(served[rows].any(axis=0))
            points, mask = x[columns], served[np.ix_(rows, columns)]
            solver = recent.solver(times, points, relative * math.exp(-slack) / 10, theta)
            sizes = np.exp(bounds.logs[rows, choice] - solver.log_factors)[:, None]
            scaled = readout.tails(recent, solver, points, mask, inner, sizes)
            value, error, cause = logarithm(scaled, solver.log_factors[:, None] - theta * points)
            error[solver.is_clamped] = np.inf
            row, column = np.nonzero(mask)
            parts.append(((rows[row], columns[column]), Estimate(value[mask], error[mask], cause)))
    return scatter(wanted.shape, parts, 0.0)


def _part(problem: Problem, first: int, stop: int) -> Problem:
    """The busy periods that begin in the intervals first..stop-1. The start is interval -1."""
    levels = np.arange(problem.schedule.size)
    schedule = replace(
        problem.schedule,
        rates=problem.schedule.rates * (levels >= first),
        feeds=1.0 * (levels < stop),
    )
    return Problem(schedule, problem.start if first < 0 else Given(None))


def _log_bound(problem: Problem, t: Host, x: Host) -> Host:
    bounds = problem.chernoff(t)
    return bounds.least(x)[1] if bounds else np.full((t.size, x.size), np.inf)


def _parts(
    problem: Problem, first: int, stop: int, t: Host, x: Host, wanted: Host, splits: int
) -> Iterator[tuple[Problem, Host]]:
    """Cut the range of intervals for as long as that pays. Each part comes with its bound."""
    whole = _part(problem, first, stop)
    bound = _log_bound(whole, t, x)
    best, most = None, 0.0
    # While no work drains there are no busy periods to tell apart.
    earliest = max(first + 1, int(np.sum(problem.schedule.drains == 0)))
    cuts = np.unique(np.linspace(earliest, stop - 1, _CUTS_TRIED).round().astype(int))
    for cut in cuts.tolist() if splits and earliest < stop else ():
        halves = (_log_bound(_part(problem, *ends), t, x) for ends in ((first, cut), (cut, stop)))
        gains = np.nan_to_num(bound - np.logaddexp(*halves), posinf=0, neginf=0)[wanted]
        if (gain := float(np.sum(gains, where=gains > _WORTHWHILE))) > most:
            best, most = cut, gain
    if best is None:
        yield whole, bound
        return
    for low, high in ((first, best), (best, stop)):
        yield from _parts(problem, low, high, t, x, wanted, splits - 1)
