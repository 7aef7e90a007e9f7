"""Waits and sojourns under speeds, outages, backlogs and cycles, straight from their definitions.

Times are meant to be multiples of a power of 2, so that a tie is a tie in floating point too.
"""

import math
from functools import cache

import numpy as np
from scipy import linalg, stats

from .exact import Phases, phase_step

#: P(W >= x) is the tail this far left of x.
JUST_BEFORE = 2.0**-44
#: The phases that are held. The draws keep far below.
MOST_PHASES = 260


class Day:
    """One schedule. A subclass gives `work(t, joined)`, the tail of W(t) or of W(t) + S."""

    def __init__(self, durations, rates, speeds, backlog=0.0, is_cyclic=False):
        self.durations, self.rates, self.speeds = durations, rates, speeds
        self.backlog, self.is_cyclic = backlog, is_cyclic
        self.edges = np.append(0, np.cumsum(durations))

    def level(self, t):
        """The interval [start, end) of t. The last goes on, unless the cycle repeats."""
        t = t % self.edges[-1] if self.is_cyclic else t
        return np.minimum(np.searchsorted(self.edges, t, "right"), self.rates.size) - 1

    def total(self, by_interval, t):
        sums = np.append(0, np.cumsum(self.durations * by_interval))
        cycles, rest = np.divmod(t, self.edges[-1]) if self.is_cyclic else (0, t)
        level = self.level(rest)
        return cycles * sums[-1] + sums[level] + by_interval[level] * (rest - self.edges[level])

    def chance_of_no_work(self, t):
        return 0.0

    def delay_sf(self, is_wait, t, w):
        """A wait ends only while the server runs, and a job never leaves before that."""
        x = self.total(self.speeds, t + w) - self.total(self.speeds, t)
        is_off = self.speeds[self.level(t + w)] == 0
        ahead = self.work(t, False)
        waiting = ahead(x - JUST_BEFORE * is_off)
        if is_wait:
            return waiting
        stalled = self.chance_of_no_work(t) and self.chance_of_no_work(t) * (waiting - ahead(x))
        return self.work(t, True)(x) + stalled

    def window_sf(self, is_wait, start, stop, w):
        """For speeds of 0, 1 and 2, and edges and atoms on halves, all kinks are at these cuts."""
        quarters = np.arange(math.floor(4 * start) - 1, 4 * stop + 1) / 4
        shifts = np.array([0, -w, -2 * w, w]) % 0.25
        cuts = np.unique(np.clip(np.add.outer(quarters, shifts), start, stop))
        times, weights = gauss(cuts, 6)
        times = np.round(times / JUST_BEFORE) * JUST_BEFORE  # sums of these are exact
        weights = weights * self.rates[self.level(times)]
        tails = [
            self.delay_sf(is_wait, a, w) if m else 0 for a, m in zip(times, weights, strict=True)
        ]
        return weights @ tails / weights.sum()

    def arrivals(self, start, stop):
        return self.total(self.rates, stop) - self.total(self.rates, start)


def gauss(cuts, order):
    nodes, weights = np.polynomial.legendre.leggauss(order)
    radii = np.diff(cuts)[:, None] / 2
    return (cuts[:-1, None] + radii * (1 + nodes)).ravel(), (radii * weights).ravel()


class PhaseDay(Day):
    """A job of interval j brings k phases of the rate `phase_rate` with probability jobs[j][k]."""

    def __init__(self, *day, jobs, phase_rate):
        super().__init__(*day)
        self.jobs, self.phase_rate, self._at_edge = jobs, phase_rate, cache(self._at_edge)

    def _at_edge(self, edge):
        if edge:
            return self._after(edge - 1, self.durations[edge - 1])
        cycle = np.eye(MOST_PHASES)
        if self.is_cyclic:
            for level, length in enumerate(self.durations):
                cycle = cycle @ linalg.expm(length * self._generator(level))
            for _ in range(20):
                cycle = np.maximum(cycle @ cycle, 0)
                cycle /= cycle.sum(axis=1, keepdims=True)
        return cycle[0]

    def _generator(self, level):
        moves = self.speeds[level] * self.phase_rate * np.eye(MOST_PHASES, k=-1)
        for size, prob in enumerate(self.jobs[level]):
            moves += self.rates[level] * prob * np.eye(MOST_PHASES, k=size)
        return moves - np.diag(moves.sum(axis=1))

    def _after(self, level, length):
        """No phase ends before the backlog does."""
        rate, speed, job = self.rates[level], self.speeds[level], self.jobs[level]
        left = max(self.backlog - self.total(self.speeds, self.edges[level]), 0)
        stalled = min(length, left / speed) if speed else length
        pmf = phase_step(self._at_edge(level), rate * stalled, 0.0, job)
        free = length - stalled
        return phase_step(pmf, rate * free, speed * free * self.phase_rate, job)

    def phases(self, t, joined=False):
        level = int(self.level(t))
        pmf = self._after(level, (t % self.edges[-1] if self.is_cyclic else t) - self.edges[level])
        pmf = np.convolve(pmf, self.jobs[level]) if joined else pmf
        left = max(self.backlog - self.total(self.speeds, t), 0)
        return Phases(pmf[: np.flatnonzero(pmf > 1e-45)[-1] + 1], self.phase_rate, left)

    def work(self, t, joined):
        return self.phases(t, joined).sf

    def chance_of_no_work(self, t):
        return self.jobs[self.level(t)][0]

    def delay_moment(self, is_wait, t, order):
        """The integral of k w^(k-1) P(delay > w), cut at every quarter of the clock."""
        left = max(self.backlog - self.total(self.speeds, t), 0)
        ahead = self.phases(t, not is_wait)
        w = np.arange(1.0, 4000)
        done = self.total(self.speeds, t + w) - self.total(self.speeds, t)
        if done[-1] == done[-2] and not self.is_cyclic and self.delay_sf(is_wait, t, w[-1]) > 0:
            return math.inf
        reach = ahead.isf(1e-19) + left + 1
        longest = w[np.argmax(done >= min(reach, done[-1]))] + self.edges[-1]
        cuts = np.unique(np.maximum(np.arange(4 * (t + longest)) / 4 - t, 0))
        delays, weights = gauss(cuts, 6)
        return weights * order * delays ** (order - 1) @ self.delay_sf(is_wait, t, delays)


class ConstantDay(Day):
    """Each job takes 1. W(t) <= x if no span up to t has brought more than x and its capacity."""

    def work(self, t, joined):
        return lambda x: self._tail(t, float(x) - joined)

    def queue_length_sf(self, t, n):
        """For n >= 1: the n-th latest arrival still has work ahead of it."""
        shifts = np.array([0, t, t / 2, 2 * t]) % 0.25
        cuts = np.unique(np.minimum(np.add.outer(np.arange(4 * t + 1) / 4, shifts), t))
        times, weights = gauss(cuts, 6)
        done = self.total(self.speeds, t) - self.total(self.speeds, times)
        weights *= self.rates[self.level(times)] * stats.poisson.pmf(n - 1, self.arrivals(times, t))
        return weights @ [self._tail(a, x + JUST_BEFORE) for a, x in zip(times, done, strict=True)]

    def _tail(self, t, x):
        done = self.total(self.speeds, t)
        x, done = x - max(self.backlog - done, 0), max(done, self.backlog)
        if x < 0:
            return 1.0
        size = int(x + done - self.backlog) + 1
        pmf, counted = np.eye(1, size)[0], 0.0
        for k in range(int(x) + 1, size + 1):
            since = done - (k - x)
            mean = self.arrivals(self._last_time(since) if since >= self.backlog else 0, t)
            pmf = np.convolve(pmf, stats.poisson.pmf(np.arange(size), max(mean - counted, 0)))
            pmf, counted = pmf[:k], max(mean, counted)
        return 1 - pmf.sum()

    def _last_time(self, capacity):
        """The last time at which the server has been able to do so much."""
        sums = self.total(self.speeds, self.edges[:-1])
        level = np.searchsorted(sums, capacity, "right") - 1
        return self.edges[level] + (capacity - sums[level]) / self.speeds[level]
