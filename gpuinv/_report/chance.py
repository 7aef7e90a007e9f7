"""Whether a log departs from the model by more than chance: "Whether the model fits" in
docs/method.md.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from .._base.grouping import run_starts
from .._base.types import Host

#: The chance that one of the checks finds something in a log that fits the model.
_FALSE_ALARM = 0.005
#: Fewer jobs show nothing, and fewer blocks of jobs are not compared.
LEAST_JOBS, _LEAST_BLOCKS = 20, 4
#: Intervals are halved until this many times past one job in a part, and never more often than the
#: second value, which keeps the numbers of the parts within 64 bits.
_FURTHER_HALVINGS, _MOST_HALVINGS = 5, 26
#: Arrivals are more even than Poisson's from this many deviations below its mean; chance 3e-5.
_EVEN_DEVIATIONS = 4.0
#: sqrt(n) times the Kolmogorov distance from a fitted exponential law exceeds this by chance in
#: under 0.5% of samples. Their scv is as rarely the second number of deviations from 1.
_KOLMOGOROV, _SCV_DEVIATIONS = 1.45, 8.0


class Dispersion(NamedTuple):
    """Counts over spans of this part of an interval vary `factor` times as much as Poisson's."""

    part: float
    factor: float


def uneven_arrivals(intervals: Host, fractions: Host) -> Dispersion | None:
    """For ascending jobs, each at a fraction of its interval.

    Poisson arrivals fall into the two halves of any span like tosses of a coin. With n jobs in
    it, (left - right)^2 / n then has the mean 1 and the variance 2 (n - 1) / n. That is summed
    over all spans of one length, for ever shorter lengths.
    """
    halvings = min(
        int(np.bincount(intervals).max()).bit_length() + _FURTHER_HALVINGS, _MOST_HALVINGS
    )
    parts = (intervals << halvings) + (np.clip(fractions, 0, 1 - 1e-12) * 2**halvings).astype(
        np.int64
    )
    counts, table = np.ones(parts.size), np.zeros((3, halvings))
    for level in reversed(range(halvings)):
        starts = run_starts(parts >> 1)
        excess = np.add.reduceat(counts * (1 - 2 * (parts & 1)), starts)
        parts, counts = parts[starts] >> 1, np.add.reduceat(counts, starts)
        if not level or counts.max() > 1:
            several = counts[counts > 1]
            statistic = np.sum(excess[counts > 1] ** 2 / several)
            table[:, level] = statistic, several.size, np.sum(2 - 2 / several)
    # The lengths are independent, so a weak sign at many of them adds up.
    runs = np.hstack([table, np.cumsum(table, axis=1), np.cumsum(table[:, ::-1], axis=1)])
    statistics, means, variances = runs[:, runs[1] > 0]
    factors = np.divide(table[0], table[1], np.ones(halvings), where=table[1] > 0)
    deviations = (table[0] - table[1]) / np.sqrt(np.maximum(table[2], 1))
    # A gamma law with the same mean and variance has a heavier upper tail than the sum.
    chances = special.gammaincc(means**2 / variances, statistics * means / variances)
    if np.any(chances < _FALSE_ALARM / max(chances.size, 1)):
        level = int(np.argmax(deviations))
    elif np.any(statistics - means < -_EVEN_DEVIATIONS * np.sqrt(variances)):
        level = int(np.argmin(deviations))
    else:
        return None
    return Dispersion(0.5 ** (level + 1), float(factors[level]))


class Burst(NamedTuple):
    """So many `jobs` came in a time in which the model `expects` far fewer."""

    jobs: int
    expects: float


def tightest_burst(intervals: Host, fractions: Host) -> Burst | None:
    """A single burst is lost in the sums of `uneven_arrivals`, so each run of jobs is looked at.

    On a clock that counts the expected arrivals, k gaps add up to a gamma variable of shape k.
    """
    counts = np.bincount(intervals)
    clock = (np.cumsum(counts) - counts)[intervals] + counts[intervals] * fractions
    gaps = _doublings(clock.size // 2)
    spans = np.array([np.min(clock[k:] - clock[:-k]) for k in gaps])
    chances = clock.size * special.gammainc(gaps, spans)
    best = int(np.argmin(chances))
    is_sure = chances[best] < _FALSE_ALARM / gaps.size
    return Burst(int(gaps[best]) + 1, float(spans[best])) if is_sure else None


def _doublings(most: int) -> Host:
    """2, 3, 4, 6, 8, 12 and so on."""
    powers = 2 ** np.arange(1, most.bit_length())
    sizes = np.union1d(powers, 3 * powers // 2)
    return sizes[sizes <= most]


def run_length(services: Host, rng: np.random.Generator) -> int | None:
    """A number of successive jobs whose service times are too much alike, if there is one.

    The ranks are turned into normal scores. If they are independent, the squared sums of blocks of
    them, over the size of a block, add up to a chi-square variable. A single run of long jobs
    shows in the largest sum instead.
    """
    shuffled, scores = rng.permutation(services.size), np.empty(services.size)  # to break ties
    order = shuffled[np.argsort(services[shuffled], kind="stable")]
    scores[order] = special.ndtri((np.arange(services.size) + 0.5) / services.size)
    totals, sizes = np.append(0, np.cumsum(scores)), _doublings(services.size // _LEAST_BLOCKS)
    chances = []
    for size in sizes:
        sums = (totals[size:] - totals[:-size]) / math.sqrt(size)
        blocks = sums[::size]
        of_all = special.chdtrc(blocks.size, blocks @ blocks)
        chances.append(min(of_all, sums.size * special.ndtr(-sums.max())))
    best = int(np.argmin(chances))
    return int(sizes[best]) if chances[best] < _FALSE_ALARM / sizes.size else None


def is_not_exponential(services: Host) -> bool:
    size, relative = services.size, np.sort(services) / services.mean()
    distance = np.abs(-np.expm1(-relative) - (np.arange(size) + 0.5) / size).max()
    # The scv of an exponential sample has the deviation 2 / sqrt(n).
    deviations = abs(relative.var() - 1) * math.sqrt(size) / 2
    return bool(distance * math.sqrt(size) > _KOLMOGOROV or deviations > _SCV_DEVIATIONS)
