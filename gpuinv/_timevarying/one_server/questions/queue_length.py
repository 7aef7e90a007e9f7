"""The number in the system: (20) in docs/method.md.

More than n >= 1 are present when the n-th latest arrival still has work ahead of it:

    P(N(t) > n) = integral over a < t of rate(a) Poisson(n - 1; Lambda(a, t)) P(W(a) > C(t) - C(a))

Probabilities, moments and transforms are all this integral, each with its own weight in Lambda.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from ...._backend.device import HOST
from ...._backend.elementary import mean_decay
from ...._base.accuracy import Estimate, Tolerance
from ...._base.grouping import distinct_with_places, padded_groups
from ...._base.types import EPS, TINY, Host
from ...._distributions.goal import SMALLEST_FLOAT, Goal, Kind, only_where, scatter
from ...._inversion.quadrature import Pieces, Rule, integrate, rule_for
from ...._inversion.refinement import improve
from ...core.clock import Clock
from ...core.crossings import LEVEL_ACCURACY, Crossed
from ...core.driver import TYPICAL_TAIL
from ...core.members import Members
from ...core.question import TYPICAL_COUNT
from ...core.sites import site
from .past import Past
from .reading import NEGLIGIBLE_TAIL, OverTime, in_blocks, reach_and_rest
from .workload import Workload

#: The part of the tolerance that the workload gets, and its least error: for a probability, and for
#: a moment, whose integral sums many tails. All were tuned.
_FOR_TAILS, _FOR_MOMENTS = (1 / 2, 1e-13), (1 / 200, 1e-12)
#: Under tilts, tails below this part of the absolute tolerance are dropped; tuned.
_DROPPED = 1e-8
#: That holds for the weight of a moment at this many arrivals. A longer queue shows in the error.
_LONG_QUEUE = 100.0

#: From Lambda (pieces, 1, nodes) and the rows of those pieces, weights (pieces, columns, nodes).
Weights = Callable[[Host, Host], Host]
#: The weight at which a piece's error counts, over the mean of its weights; a margin.
_PEAK_OVER_MEAN = 2.0
#: From this count on, three terms of Stirling's series are right to round-off.
_LEAST_FOR_STIRLING = 100


class CountFormula(NamedTuple):
    """`fixed` + `of_busy` P(W > 0) + the integral with `weights`, in the shape (rows, columns)."""

    fixed: Host
    of_busy: Host
    weights: Weights
    #: For probabilities, the largest count of each row.
    largest: Host | None = None

    def heaviest(self, arrivals: Host) -> Host:
        """The size of the weights (rows, columns) at so many `arrivals`, but at least 1."""
        weights = self.weights(arrivals[:, None, None], np.arange(arrivals.size))
        return np.maximum(np.abs(weights[..., 0]), 1)

    def take(self, rows: Host) -> "CountFormula":
        def weights(arrivals: Host, own: Host) -> Host:
            return self.weights(arrivals, rows[own])

        largest = None if self.largest is None else self.largest[rows]
        return CountFormula(self.fixed[rows], self.of_busy[rows], weights, largest)


@dataclass(frozen=True, eq=False, repr=False)
class QueueLength(OverTime, Crossed):
    workload: Workload
    clock: Clock
    #: The probability of each scenario, if they are pooled.
    weights: Host | None

    def scales(self, rows: Host) -> Host:
        return np.full(rows.size, TYPICAL_COUNT)

    def support(self, rows: Host) -> tuple[Host, Host]:
        members, schedule = Members.of(rows, self.weights), self.clock.schedule
        least, most = self.workload.support(members.sites)
        at, _ = schedule.locate(members.sites)
        has_jobs = np.logical_or.accumulate(schedule.rates > 0, axis=1)[at]
        has_jobs = self.clock.is_cyclic | (has_jobs & (members.times > 0))
        fewest, largest = np.ones(rows.size), np.zeros(rows.size)
        np.minimum.at(fewest, members.owners, least > 0)
        np.maximum.at(largest, members.owners, np.where(has_jobs & (most > 0), np.inf, most > 0))
        return fewest, largest

    def unclipped(self, domain: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        """As a table, with all counts of a row side by side."""
        distinct, row = distinct_with_places(rows)
        table, is_real = padded_groups(row)
        n = x[table]

        def weights(arrivals: Host, own: Host) -> Host:
            above = _poisson(n[own, :, None] - 1, arrivals)
            return above if domain == "sf" else _poisson(n[own, :, None] - 2, arrivals) - above

        is_0, is_1 = (n == 0).astype(float), (n == 1).astype(float)
        fixed, of_busy = (0 * n, is_0) if domain == "sf" else (is_0, is_1 - is_0)
        formula = CountFormula(fixed, of_busy, weights, n.max(axis=1))
        found = self._sums(distinct, formula, goal)
        most = self.support(distinct)[1][:, None]
        found = only_where(n < most if domain == "sf" else n < most + 1, found).take(is_real)
        return scatter(x.shape, [(table[is_real], found)], np.nan)

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        """The weight is E (M + 2)^k - (M + 1)^k for a Poisson M: a polynomial in Lambda.

        Its coefficients are differences that cancel, so they are taken in whole numbers.
        """
        differences, series = [(m + 1) ** order - m**order for m in range(1, order + 1)], []
        for j in range(order):
            series.append(differences[0] / math.factorial(j))
            differences = [b - a for a, b in pairwise(differences)]
        ones = np.ones((rows.size, 1))
        formula = CountFormula(
            0 * ones, ones, lambda arrivals, _: np.polyval(series[::-1], arrivals)
        )
        found = self._sums(rows, formula, goal).reshaped(rows.size)
        if not self.clock.is_cyclic:
            return found
        members = Members.of(rows, self.weights)
        is_heavy = np.isinf(self.clock.schedule.moment_rates(order + 1)).any(axis=1)
        return found.infinite_where(np.bincount(members.owners, is_heavy[members.scenarios]) > 0)

    def transforms(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        """The sum of P(N > n) z^n at z = exp(-s), whose weight is z exp(Lambda (z - 1))."""

        def weights(arrivals: Host, _: Host) -> Host:
            return np.exp(arrivals * np.expm1(-s)[:, None] - s[:, None])

        ones = np.ones((rows.size, s.size), dtype=complex)
        inner = goal.to(Tolerance(goal.least_allowed(0.0, 1.0) / 2))
        value, error, cause = self._sums(rows, CountFormula(0 * ones, ones, weights), inner)
        error = error * np.abs(mean_decay(s)) + np.where(s.real < 0, np.inf, 0)
        return Estimate(value * mean_decay(s), error, cause)

    def _sums(self, rows: Host, formula: CountFormula, goal: Goal) -> Estimate:
        def ask(block: slice) -> Estimate:
            return self._sum(rows[block], formula.take(np.arange(rows.size)[block]), goal)

        return in_blocks(rows.size, self.weights, ask)

    def _sum(self, rows: Host, formula: CountFormula, goal: Goal) -> Estimate:
        """Without a solution the workload checks itself, and tilts redo the rows that miss."""
        is_tail = formula.largest is not None
        share, finest = _FOR_TAILS if is_tail else _FOR_MOMENTS
        inner = Tolerance(max(share * goal.least_allowed(TYPICAL_TAIL), finest))
        found = self._integral(rows, formula, inner, goal)
        is_missed = found.error > goal.allowed(found.value) + SMALLEST_FLOAT
        missed, schedule = np.flatnonzero(is_missed.any(axis=1)), self.clock.schedule
        can_tilt = schedule.decay and not any(law.is_rough for law in schedule.laws)
        is_small = goal.wants_digits("sf") or not is_tail
        if not (missed.size and is_small and can_tilt) or self.workload.solution:
            return found
        at_zero, at_one = goal.least_allowed(0.0), goal.least_allowed(1.0)
        relative = min(at_one - at_zero or at_one / 100, at_one) / 4
        dropped = at_zero * _DROPPED / formula.heaviest(np.full(rows.size, _LONG_QUEUE)).max()
        inner = Tolerance(max(dropped, SMALLEST_FLOAT), relative)
        improve(found, missed, self._integral(rows[missed], formula.take(missed), inner, goal))
        return found

    def _integral(
        self, rows: Host, formula: CountFormula, inner: Tolerance, goal: Goal
    ) -> Estimate:
        """`formula`, with the workload to the tolerance `inner`."""
        for_workload, accuracy = goal.to(inner), inner.rtol or inner.atol
        past, rest = self._past(rows, formula.largest, inner.atol, for_workload)
        busy = self._busy(past.members, formula.of_busy.any(axis=1), for_workload)
        error = np.abs(formula.of_busy) * busy.error[:, None] + EPS * formula.fixed.real
        value = formula.fixed + formula.of_busy * busy.value[:, None]
        owners, pieces = past.members.owners[past.ranges.members], past.pieces_for(accuracy)
        farthest = np.ones(rows.size)
        np.maximum.at(farthest, owners[pieces.ranges], past.arrivals(pieces.ranges, pieces.high))
        known = Estimate(value, error + rest[:, None] * formula.heaviest(farthest), busy.cause)

        def integrand(some: Pieces) -> Iterator[Estimate]:
            value, error, cause = past.waiting(some, rule, for_workload)
            arrivals = np.maximum(past.arrivals(some.ranges[:, None], some.nodes(rule)), TINY)
            for part in HOST.tiles(len(value), rule.order * formula.fixed.shape[1]):
                weights = formula.weights(arrivals[part, None, :], owners[some.ranges[part]])
                errors = np.abs(weights) * error[part, None]
                yield Estimate(weights * value[part, None], errors, cause)

        rule = self._rule(past.jobs(pieces), min(accuracy, goal.least_allowed(TYPICAL_TAIL)))
        return integrate(pieces, owners, integrand, known, goal.allowed, rule)

    def _rule(self, jobs: float, accuracy: float) -> Rule:
        """For pieces of up to so many `jobs` or service times."""
        solution = self.workload.solution
        return solution.rule(jobs) if solution else rule_for(accuracy, jobs)

    def _past(self, rows: Host, largest: Host | None, atol: float, goal: Goal) -> tuple[Past, Host]:
        """The past of `rows`, and for each a bound on what lies before it."""
        clock, solution = self.clock, self.workload.solution
        members = Members.of(rows, self.weights)
        log_floor = solution.reaches.log_floor if solution else math.log(min(NEGLIGIBLE_TAIL, atol))
        scenarios, member = np.unique(members.scenarios, return_inverse=True)
        latest = clock.schedule.ends[scenarios] if clock.is_cyclic else np.zeros(scenarios.size)
        np.maximum.at(latest, member, members.times)
        times = np.minimum(clock.schedule.edges[scenarios, 1:], latest[:, None])
        ends = site(scenarios[:, None], times)
        reaches = np.full(clock.schedule.rates.shape, np.inf)
        reaches[scenarios] = self.workload.reach(ends.ravel(), log_floor).reshape(ends.shape)
        rests = np.full(members.sites.size, math.exp(log_floor))
        most_arrivals = np.full(rows.size, np.inf)
        if largest is not None:  # from here on no Poisson weight is above the floor, by Bernstein
            most_arrivals = largest + np.sqrt(-2 * log_floor * largest) - log_floor + 5
        elif clock.is_cyclic and np.isinf(reaches[scenarios]).any():
            # What is left from a cycle's end back is at most what was left at that end.
            reach, rest = reach_and_rest(self.workload, ends[:, -1], goal)
            capacities = clock.capacities.rounded[scenarios, -1]
            arrivals = clock.arrivals.rounded[scenarios, -1]
            reaches[scenarios] = (reach + capacities)[:, None]
            rests = (rest * (reach / capacities + 2) * arrivals)[member]
        past = Past(self.workload, clock, members, reaches, most_arrivals)
        rests = np.where(past.is_cut_short, np.inf, rests)
        return past, np.bincount(members.owners, members.weights * rests)

    def _busy(self, members: Members, is_needed: Host, goal: Goal) -> Estimate:
        """P(W > 0) for each row where it `is_needed`, and 0 elsewhere."""
        owners, sites, weights = (column[is_needed[members.owners]] for column in members)
        found = self.workload.at("sf", sites, np.zeros(sites.size), goal)
        return found.mapped(lambda array: np.bincount(owners, weights * array, is_needed.size))

    def crossings(self, rows: Host, levels: Host, goal: Goal) -> Estimate:
        def ask(block: slice) -> Estimate:
            return self._crossings(rows[block], levels[block], goal)

        return in_blocks(rows.size, self.weights, ask)

    def _crossings(self, rows: Host, levels: Host, goal: Goal) -> Estimate:
        """The integrand is read once, at fixed nodes. A bisection then changes only its weights."""
        distinct, row = distinct_with_places(rows)
        accuracy = LEVEL_ACCURACY * float(np.minimum(levels, 1 - levels).min())
        for_workload = goal.to(Tolerance(accuracy))
        past, rest = self._past(distinct, None, accuracy, for_workload)
        busy = self._busy(past.members, np.ones(distinct.size, dtype=bool), for_workload)
        pieces = past.pieces_for(accuracy)
        rule = self._rule(past.jobs(pieces), accuracy)
        mixture = _PoissonMixture.of(past, pieces, rule, for_workload)
        parts = []
        for own in padded_groups(row)[0].T:  # one level of each row at a time
            parts.append((own, mixture.crossings(levels[own], busy, rest)))
        return scatter(rows.shape, parts, np.nan)


class _PoissonMixture(NamedTuple):
    """P(N > n) as the sum of `masses` times Poisson(n - 1; `arrivals`), each of (pieces, nodes)."""

    owners: Host
    arrivals: Host
    log_arrivals: Host
    masses: Host
    #: For each piece, the error of its nodes and that of its rule, for a weight of 1.
    errors: Host
    cause: str

    @classmethod
    def of(cls, past: Past, pieces: Pieces, rule: Rule, goal: Goal) -> "_PoissonMixture":
        value, error, cause = past.waiting(pieces, rule, goal)
        weights = (pieces.high - pieces.low)[:, None] * rule.weights
        errors = np.vecdot(weights, error) + rule.errors(value) * (pieces.high - pieces.low)
        arrivals = np.maximum(past.arrivals(pieces.ranges[:, None], pieces.nodes(rule)), TINY)
        owners = past.members.owners[past.ranges.members[pieces.ranges]]
        return cls(owners, arrivals, np.log(arrivals), weights * value, errors, cause)

    def _tails(self, n: Host, busy: Estimate) -> Estimate:
        """P(N > n) for one n >= -1 in each row."""
        k, by_piece = np.maximum(n - 1, 0)[self.owners, None], np.empty((2, self.owners.size))
        log_factorials = special.gammaln(np.maximum(n, 1))[self.owners, None]
        for part in HOST.tiles(self.owners.size, 4 * self.masses.shape[1]):
            weights = k[part] * self.log_arrivals[part]
            weights -= self.arrivals[part]
            weights -= log_factorials[part]
            np.exp(weights, out=weights)
            by_piece[0, part] = np.vecdot(weights, self.masses[part])
            by_piece[1, part] = weights.sum(axis=1)
        by_piece[1] *= self.errors * _PEAK_OVER_MEAN / self.masses.shape[1]
        value, error = (np.bincount(self.owners, sums, n.size) for sums in by_piece)
        value = np.where(n > 0, value, np.where(n == 0, busy.value, 1))
        return Estimate(value, np.where(n > 0, error, np.where(n == 0, busy.error, 0)))

    def crossings(self, levels: Host, busy: Estimate, rest: Host) -> Estimate:
        """Where the tail, joined by straight lines, falls to the level of each row."""
        # By Markov's inequality on the mean, and since no count far exceeds the arrivals.
        mean = busy.value + np.bincount(self.owners, np.abs(self.masses).sum(axis=1), levels.size)
        most = np.zeros(levels.size)
        np.maximum.at(most, self.owners, self.arrivals[:, -1])
        nats = -np.log(levels)
        high = np.ceil(np.minimum(mean / levels, most + np.sqrt(2 * nats * most) + nats + 1)) + 1
        low = np.full(levels.size, -1.0)
        above, below = Estimate(np.ones(low.size), 0 * low), Estimate(0 * low, np.inf + 0 * low)
        while (is_open := (high - low > 1) | np.isinf(below.error)).any():
            n = np.where(high - low > 1, np.floor((low + high) / 2), high)
            found = self._tails(n, busy)
            is_above = is_open & (found.value > levels) & (n < high)
            is_below = is_open & ~is_above
            low, high = np.where(is_above, n, low), np.where(is_below, n, high)
            above.put(is_above, found.take(is_above))
            below.value[is_below] = found.value[is_below]
            below.error[is_below] = np.fmin(found.error[is_below], 1)
        drop = above.value - below.value
        error = (np.maximum(above.error, below.error) + rest) / drop
        crossings = low + (above.value - levels) / drop
        return Estimate(crossings, np.where(drop > 0, error, np.inf), self.cause)


def _poisson(counts: Host, means: Host) -> Host:
    """P(M = counts), which is 0 below 0. Stirling's form keeps its digits for large counts."""
    k = np.maximum(counts, 1)
    # log k! - (k log k - k), by its series where the difference would cancel.
    series = 0.5 * np.log(2 * np.pi * k) + (1 / 12 - (1 / 360 - 1 / (1260 * k**2)) / k**2) / k
    rest = np.where(k > _LEAST_FOR_STIRLING, series, special.gammaln(k + 1) - k * np.log(k) + k)
    logs = np.log(means / k)
    logs *= np.where(counts > 0, k, 0)
    logs += np.where(counts > 0, k, 0) - means
    logs -= np.where(counts > 0, rest, np.where(counts < 0, np.inf, 0))
    return np.exp(logs, out=logs)
