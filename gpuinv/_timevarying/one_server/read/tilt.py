"""log P(W(t) > x) with all its digits, by marching on tilted lines: "The tilt" in docs/method.md.

The parts of the arrivals and their tilts are planned once, for all points. Each tilt is then one
march, with the parts as its scenarios.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._base.accuracy import Estimate, Tolerance
from ...._base.types import Host
from ...._distributions import tilts
from ...._distributions.goal import Goal, likeliest_cause, logarithm, only_where, scatter
from ...._inversion.refinement import improve
from ...core.sites import by_scenario, site, time_of
from ..plan.problem import Problem
from ..plan.solver import Needs, Places
from ..plan.sources import parts_of
from ..plan.starts import EMPTY, Periodic
from ..solve.solution import answer
from ..solve.states import States
from . import readout

#: Rounds for the points that a plan has missed, while each mends some.
_MOST_ROUNDS = 5
#: The attempts at a point before it is planned again. What finer ones mend, the last round finds.
_FIRST_ATTEMPTS = 2
#: The part of the slack that the cuts may spend, and the least in nats that is worth a cut; tuned.
_SHARE_OF_CUTS, _WORTHWHILE = 0.4, 1.5
#: A first plan keeps this many nats of the slack, which mostly spares a second; tuned.
_MARGIN = 1.0
#: A part whose bound is this many nats below the largest is lost in its round-off: 1e-15.
_NEGLIGIBLE = 34.5
#: The part of the tolerance that a node may use before it is planned again. Interpolation needs the
#: rest.
_SHARE = 0.5


def log_tails(problem: Problem, sites: Host, x: Host, wanted: Host, goal: Goal) -> Estimate:
    """log P(W > x) of shape (sites, x), where `wanted`.

    Each scenario has cuts of its own, so a batch is first tried whole. Points that are missed are
    planned again with less slack, for as long as that leaves fewer of them.
    """
    slack, parts = max(tilts.slack_for(goal.relative) - _MARGIN, tilts.LEAST_SLACK), []
    for part, strip, local in problem.by_strip(sites):
        if strip.schedule.scenarios == 1 and not problem.is_rough:
            found = _by_parts(strip, local, x, wanted[part], goal, slack, _FIRST_ATTEMPTS)
        else:
            found = _by_tilts([strip], local, x, wanted[part], goal, slack, _FIRST_ATTEMPTS)
        parts.append((part, found))
    found = scatter(wanted.shape, parts, 0.0)
    before, is_last = math.inf, False
    for remaining in range(0 if problem.is_rough else _MOST_ROUNDS, 0, -1):
        missed = found.error > _SHARE * goal.allowed(found.value)
        if is_last or not missed.any():
            break
        is_last = remaining == 1 or missed.sum() >= before
        rows, before = np.flatnonzero(missed.any(axis=1)), missed.sum()
        slack, attempts = max(slack / 2, tilts.LEAST_SLACK), None if is_last else _FIRST_ATTEMPTS
        for own in by_scenario(sites[rows]):
            columns = np.flatnonzero(missed[rows[own]].any(axis=0))
            block = np.ix_(rows[own], columns)
            single, local = problem.restricted(sites[rows[own]])
            total = _by_parts(single, local, x[columns], missed[block], goal, slack, attempts)
            total.error[~missed[block]] = np.inf
            improve(found, block, total)
    return found


def _by_parts(
    problem: Problem,
    sites: Host,
    x: Host,
    wanted: Host,
    goal: Goal,
    slack: float,
    attempts: int | None,
) -> Estimate:
    """For one scenario."""
    whole, later = problem, sites
    if isinstance(start := problem.start, Periodic):  # the peak may lie in the cycle before
        whole = replace(problem, schedule=start.cycle.then(problem.schedule))
        later = sites + 1j * start.cycle.ends[0]
    if parts := parts_of(whole, later, x, wanted, max(_SHARE_OF_CUTS * slack, _WORTHWHILE)):
        return _by_tilts(parts, later, x, wanted, goal, slack, attempts)
    return _by_tilts([problem], sites, x, wanted, goal, slack, attempts)


class _BoundedParts(NamedTuple):
    """The `sites` of some parts, each of which adds to one of the `rows` that were asked for."""

    problem: Problem
    sites: Host
    rows: Host
    bounds: tilts.Chernoff
    #: As `Chernoff.least` gives them.
    best: Host
    least: Host

    @classmethod
    def of(cls, problem: Problem, sites: Host, x: Host) -> "_BoundedParts | None":
        """If `sites` are all in the first scenario, each scenario of `problem` is a part."""
        schedule, rows = problem.schedule, np.arange(sites.size)
        if schedule.scenarios > 1 and not sites[-1].real:
            sites = site(np.arange(schedule.scenarios)[:, None], time_of(sites)).ravel()
            rows = np.tile(rows, schedule.scenarios)
        if problem.start == EMPTY and not (problem.job and problem.job_alone):
            has_begun = schedule.has_had_jobs[schedule.locate(sites)[0]]
            sites, rows = sites[has_begun], rows[has_begun]
        if not sites.size:
            return None
        bounds = problem.chernoff(sites)
        assert bounds
        return cls(problem, sites, rows, bounds, *bounds.least(x))


def _by_tilts(
    problems: list[Problem],
    sites: Host,
    x: Host,
    wanted: Host,
    goal: Goal,
    slack: float,
    attempts: int | None,
) -> Estimate:
    """The sum over all parts. Each is marched over only the past that its sites remember."""
    bounded = [own for problem in problems if (own := _BoundedParts.of(problem, sites, x))]
    largest = np.full(wanted.shape, -np.inf)
    for own in bounded:
        for part in by_scenario(own.sites):
            largest[own.rows[part]] = np.maximum(largest[own.rows[part]], own.least[part])
    # The sums are in units of the largest bound, which no part exceeds by much.
    relative, total, causes = goal.relative, Estimate(*np.zeros((2, wanted.size))), []
    inner = goal.to(Tolerance(0, relative))
    accuracy = relative * math.exp(-tilts.slack_for(relative)) / 10
    for problem, own_sites, own_rows, bounds, best, least in bounded:
        matters = wanted[own_rows] & ~(least < largest[own_rows] - _NEGLIGIBLE)
        for choice, served in bounds.groups(x, matters, best, largest[own_rows] + slack):
            theta, numbers = float(bounds.thetas[choice]), np.flatnonzero(served.any(axis=1))
            for run, recent, local in problem.recent(own_sites[numbers], theta):
                rows = numbers[run]
                columns = np.flatnonzero(served[rows].any(axis=0))
                mask, log_sizes = served[np.ix_(rows, columns)], bounds.logs[rows, choice]
                read = partial(_scaled_tails, recent, x[columns], mask, log_sizes)
                needs = Needs(local, x[columns], accuracy, theta, most_attempts=attempts)
                causes.append(scaled := answer(recent, needs, read, inner).take(mask))
                points = (x.size * own_rows[rows, None] + columns)[mask]
                logs = (log_sizes[:, None] - theta * x[columns])[mask] - largest.ravel()[points]
                for sums, terms in zip(total[:2], scaled[:2], strict=True):
                    sums += np.bincount(points, terms * np.exp(logs), wanted.size)
    total = total._replace(cause=likeliest_cause(causes)).reshaped(*wanted.shape)
    return only_where(wanted, logarithm(total, largest))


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
