"""The arrivals, split by the interval in which a busy period began: "The tilt" in docs/method.md.

After a peak, a large workload is either left over from it or has built up since, and the two tails
have different slopes. Where they cross, either one is lost in the other's round-off. But the
equation is linear in its source, so each part may have its own tilt.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...._backend.device import slices
from ...._base.grouping import run_starts, spread_over
from ...._base.types import Host
from ...._distributions.tilts import ladder
from .problem import Problem
from .starts import EMPTY

#: The places at which a cut is tried, the points by which it is judged, and the parts; tuned.
_MOST_CELLS, _POINTS_JUDGED, _MOST_PARTS = 100, 600, 16
#: Cuts are compared on every third tilt of the ladder, which errs by 2 nats at exp(-100). A tilt
#: that is below the second value over the largest x changes nothing.
_EVERY, _LEAST_TILT = 3, 0.3
#: The intervals of all parts that are marched as one batch; a limit on the memory of their bounds.
_INTERVALS_AT_ONCE = 2**12


class _Strip(NamedTuple):
    """Ranges of intervals whose busy periods allow the same tilts. The start is interval -1."""

    firsts: Host
    stop: int
    #: The log of each range's bound: (ranges, points, tilts).
    logs: Host


def parts_of(problem: Problem, sites: Host, x: Host, wanted: Host, loss: float) -> list[Problem]:
    """For one scenario: problems whose scenarios are the parts. Empty if it serves as it is.

    At its best tilt, no part's bound lies more than `loss` nats above that of the tail.
    """
    row, column = np.nonzero(wanted)
    judged = np.random.default_rng(0).permutation(row.size)[:_POINTS_JUDGED]
    sites, x = sites[row[judged]], x[column[judged]]
    distinct, place = np.unique(sites, return_inverse=True)
    if not (judged.size and (whole := problem.chernoff(distinct, _EVERY))):
        return []
    strips = list(_strips(problem, sites, x))
    allowed = loss + np.max([strip.logs.min(axis=2).max(axis=0) for strip in strips], axis=0)
    cuts = [spread_over(_cuts(strip, allowed), _MOST_PARTS) for strip in strips]
    is_near = np.min(whole.logs[place] - whole.thetas * x[:, None], axis=1) <= allowed
    if is_near.all() or sum(map(len, cuts)) == 1:
        return []
    ends = (np.append(own, strip.stop) for own, strip in zip(cuts, strips, strict=True))
    return [batch for own in ends for batch in _batches(problem, own)]


def _strips(problem: Problem, sites: Host, x: Host) -> Iterator[_Strip]:
    """A busy period that began after a law's last job may be tilted beyond that law's decay."""
    schedule, firsts = problem.schedule, np.arange(-1, problem.schedule.size)
    decays = np.array([law.decay for law in schedule.laws])[schedule.which[0]]
    decays = np.append(problem.start.decay, np.where(schedule.job_rates[0] > 0, decays, np.inf))
    decays = np.minimum.accumulate(decays[::-1])[::-1]
    changes = run_starts(np.minimum(decays, problem.job.decay) if problem.job else decays) - 1
    changes = changes[(changes < 0) | np.isfinite(decays[changes + 1]) | np.isinf(decays[0])]
    changes = spread_over(changes, _MOST_PARTS // 2)
    if firsts.size > _MOST_CELLS:  # what is lost lies after a peak, so its times mark the cuts
        own = np.unique(schedule.locate(sites)[0][1])
        firsts = np.union1d(*(spread_over(some, _MOST_CELLS // 2) for some in (firsts, own)))
    firsts = np.union1d(firsts, np.append(changes, 0))
    for first, stop in pairwise([*changes.tolist(), schedule.size]):
        part = _parts(problem, np.array([first, schedule.size]))
        bounds = part.chernoff(np.unique(sites), _EVERY)
        thetas = bounds.thetas if bounds else ladder(part.decay, part.scale)[::_EVERY]
        thetas = thetas[np.argmax(thetas * max(x.max(), part.scale) > _LEAST_TILT) :]
        logs = part.growth(thetas).by_source(sites, firsts[1:])
        if part.job:
            tails = part.job.tail_transform(-thetas + 0j).real
            logs += np.log1p(thetas * tails)
            logs[0] = np.maximum(logs[0], np.log(part.job_alone * tails))
        cells = slice(*np.searchsorted(firsts, [first, stop]))
        logs[cells] -= thetas * x[:, None]
        yield _Strip(firsts[cells], stop, logs[cells])


def _cuts(strip: _Strip, allowed: Host) -> Host:
    """The first interval of each part. A part grows for as long as its bounds are `allowed`."""
    cuts, part = [strip.firsts[0]], strip.logs[0]
    for first, cell in zip(strip.firsts[1:], strip.logs[1:], strict=True):
        part = np.maximum(part, cell)
        if np.any(part.min(axis=1) > allowed):
            cuts, part = [*cuts, first], cell
    return np.array(cuts)


def _batches(problem: Problem, ends: Host) -> Iterator[Problem]:
    """The parts between `ends`. One that has the start, or a job alone, goes apart."""
    if ends[0] < 0 and (problem.start != EMPTY or problem.job):
        yield _parts(problem, ends[:2])
        ends = ends[1:]
    for own in slices(ends.size - 1, max(1, _INTERVALS_AT_ONCE // problem.schedule.size)):
        yield _parts(problem, ends[own.start : own.stop + 1])


def _parts(problem: Problem, ends: Host) -> Problem:
    """A scenario for the busy periods that begin between each two of `ends`."""
    schedule, intervals = problem.schedule, np.arange(problem.schedule.size)
    is_fed = (intervals >= ends[:-1, None]) & (intervals < ends[1:, None])
    can_be_busy = np.logical_or.accumulate(is_fed & (schedule.job_rates > 0), axis=1)
    can_be_busy |= (ends[:-1, None] < 0) & (problem.start != EMPTY)
    parts = replace(
        schedule.of_scenarios(np.zeros(ends.size - 1, dtype=int)),
        rates=np.where(can_be_busy, schedule.rates, 0),
        feeds=np.where(is_fed, 1.0, 0),
    )
    return (
        replace(problem, schedule=parts) if ends[0] < 0 else Problem(parts, EMPTY, problem.job, 0)
    )
