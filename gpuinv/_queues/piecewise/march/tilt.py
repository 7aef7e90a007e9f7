"""log P(W(t) > x) with all its digits, by marching on tilted lines.

One tilt is not always enough. After a peak, a large workload is either left over from it or
has built up since, and the two tails have different slopes. Where they cross, either one is
lost in the other's round-off. But the equation is linear: the tail is a sum over the intervals
in which the current busy period began, and each part may have its own tilt.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ...._base.accuracy import Estimate, Tolerance
from ...._base.types import Host
from ...._distributions import tilts
from ...._distributions.goal import Goal, log_sum, logarithm, only_where, scatter
from ...._inversion.refinement import improve
from ...scheduled.sites import by_scenario
from . import readout
from .problem import Problem
from .solution import answer
from .solver import Needs, Places
from .starts import EMPTY, Periodic
from .states import States

#: The places tried for each split, and the depth of splitting: eight parts at most. Tuned.
_CUTS_TRIED, _MOST_SPLITS = 12, 3
#: Cuts are compared on every third tilt of the ladder, which errs by 2 nats at exp(-100).
_EVERY = 3
#: Rounds of splitting, while each mends some points. A real day has needed two.
_MOST_ROUNDS = 5
#: The attempts at a point before it is split. What finer ones mend, the last round finds.
_FIRST_ATTEMPTS = 2
#: A split must lower the bound on some point's round-off by this many nats; tuned.
_WORTHWHILE = 2.5
#: A part whose bound is this many nats below the largest does not count: 4e-18.
_NEGLIGIBLE = 40.0
#: The part of the tolerance that a node may use before it is split. Interpolation needs the rest.
_SHARE = 0.5


def log_tails(problem: Problem, sites: Host, x: Host, wanted: Host, goal: Goal) -> Estimate:
    """log P(W > x) of shape (sites, x), where `wanted`: "The tilt" in docs/method.md.

    Points that no single tilt serves are tried again with the arrivals split by interval, for as
    long as that leaves fewer of them.
    """
    parts = [
        (part, _by_tilts(strip, local, x, wanted[part], goal, _FIRST_ATTEMPTS))
        for part, strip, local in problem.by_strip(sites)
    ]
    found = scatter(wanted.shape, parts, 0.0)
    before, is_last = math.inf, False
    # The cuts serve the points that gain most, so those that are left get cuts of their own.
    for remaining in range(0 if problem.is_rough else _MOST_ROUNDS, 0, -1):
        missed = found.error > _SHARE * goal.allowed(found.value)
        if is_last or not missed.any():
            break
        is_last = remaining == 1 or missed.sum() >= before
        rows, before = np.flatnonzero(missed.any(axis=1)), missed.sum()
        for own in by_scenario(sites[rows]):
            columns = np.flatnonzero(missed[rows[own]].any(axis=0))
            block = np.ix_(rows[own], columns)
            single, local = problem.restricted(sites[rows[own]])
            total = _by_parts(single, local, x[columns], missed[block], goal, is_last)
            total.error[~missed[block]] = np.inf
            improve(found, block, total)
    return found


def _by_parts(
    problem: Problem, sites: Host, x: Host, wanted: Host, goal: Goal, is_last: bool
) -> Estimate:
    """For one scenario."""
    if isinstance(start := problem.start, Periodic):  # the peak may lie in the cycle before
        problem = replace(problem, schedule=start.cycle.then(problem.schedule))
        sites = sites + 1j * start.cycle.ends[0]
    parts = list(_parts(problem, -1, problem.schedule.size, sites, x, wanted, _MOST_SPLITS))
    attempts = _FIRST_ATTEMPTS if len(parts) > 1 and not is_last else None
    largest, terms = np.max([bound for _, bound in parts], axis=0), []
    for part, bound in parts:
        matters = wanted & (bound > largest - _NEGLIGIBLE)
        value, error, cause = _by_tilts(part, sites, x, matters, goal, attempts)
        terms.append(Estimate(np.where(matters, value, -np.inf), error, cause))
    return log_sum(terms)


def _by_tilts(
    problem: Problem, sites: Host, x: Host, wanted: Host, goal: Goal, attempts: int | None
) -> Estimate:
    """One march for each of a few tilts, over only the past that its sites remember."""
    relative = goal.relative
    bounds, parts, slack = problem.chernoff(sites), [], tilts.slack_for(relative)
    inner, accuracy = goal.to(Tolerance(0, relative)), relative * math.exp(-slack) / 10
    assert bounds
    for choice, served in bounds.groups(x, wanted, slack):
        theta, numbers = float(bounds.thetas[choice]), np.flatnonzero(served.any(axis=1))
        for run, recent, local in problem.recent(sites[numbers], theta):
            columns = np.flatnonzero(served[numbers[run]].any(axis=0))
            rows, own_x = numbers[run], x[columns]
            mask, log_sizes = served[np.ix_(rows, columns)], bounds.logs[rows, choice]
            read = partial(_scaled_tails, recent, own_x, mask, log_sizes)
            needs = Needs(local, own_x, accuracy, theta, most_attempts=attempts)
            scaled = answer(recent, needs, read, inner)
            logs = logarithm(scaled, log_sizes[:, None] - theta * own_x)
            row, column = np.nonzero(mask)
            parts.append(((rows[row], columns[column]), logs.take(mask)))
    return scatter(wanted.shape, parts, 0.0)


def _scaled_tails(
    problem: Problem,
    x: Host,
    wanted: Host,
    log_sizes: Host,
    states: States,
    places: Places,
    numbers: Host,
) -> Estimate:
    found = readout.tilted_tails(problem, states, places, x, log_sizes[numbers])
    return only_where(wanted[numbers], found)


def _part(problem: Problem, first: int, stop: int) -> Problem:
    """The busy periods that begin in the intervals first..stop-1. The start is interval -1."""
    schedule, intervals = problem.schedule, np.arange(problem.schedule.size)[None, :]
    rates = np.where(intervals >= first, schedule.rates, 0)
    feeds = np.where(intervals < stop, 1.0, 0)
    schedule = replace(schedule, rates=rates, feeds=feeds)
    if first < 0:
        return Problem(schedule, problem.start, problem.job)
    return Problem(schedule, EMPTY, problem.job, job_alone=0.0)


def _log_bound(problem: Problem, sites: Host, x: Host, every: int = _EVERY) -> Host:
    bounds = problem.chernoff(sites, every)
    return bounds.least(x)[1] if bounds else np.full((sites.size, x.size), np.inf)


def _parts(
    problem: Problem, first: int, stop: int, sites: Host, x: Host, wanted: Host, splits: int
) -> Iterator[tuple[Problem, Host]]:
    """Cut the range of intervals for as long as that pays. Each part comes with its bound."""
    whole = _part(problem, first, stop)
    bound = _log_bound(whole, sites, x)
    best, most = None, 0.0
    cuts = np.unique(np.linspace(first + 1, stop - 1, _CUTS_TRIED).round().astype(int))
    for cut in cuts.tolist() if splits and first + 1 < stop else ():
        early = _log_bound(_part(problem, first, cut), sites, x)
        late = _log_bound(_part(problem, cut, stop), sites, x)
        gains = np.nan_to_num(bound - np.logaddexp(early, late), posinf=0, neginf=0)[wanted]
        if (gain := float(np.sum(gains, where=gains > _WORTHWHILE))) > most:
            best, most = cut, gain
    if best is None:
        yield whole, _log_bound(whole, sites, x, every=1)
        return
    for low, high in ((first, best), (best, stop)):
        yield from _parts(problem, low, high, sites, x, wanted, splits - 1)
