"""The number in the system: (17) in docs/method.md.

More than n >= 1 are present when the n-th latest arrival still has work ahead of it:

    P(N(t) > n) = integral over a < t of rate(a) Poisson(n - 1; Lambda(a, t)) P(W(a) > C(t) - C(a))

Probabilities, moments and transforms are all this integral, each with its own weight in Lambda.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...._backend.device import HOST
from ...._backend.elementary import mean_decay
from ...._base.accuracy import Estimate, Tolerance, exact
from ...._base.grouping import ranks
from ...._base.types import EPS, Host
from ...._distributions.goal import SMALLEST_FLOAT, Goal, Kind, convert, scatter
from ...._distributions.law import Law
from ...._inversion import chebyshev
from ...._inversion.quadrature import Pieces, integrate, order_for
from ...._inversion.refinement import better
from ..sites import scenario_of, site, time_of
from .clock import Clock, between
from .reading import MOST_KINKS, NEGLIGIBLE_TAIL, atoms_step, by_row, in_blocks, reach_and_rest

#: A typical number of jobs. It sets the floor of the tolerance on moments, and starts searches.
_TYPICAL = 8.0
#: Cycles that the integral may run back. The rest counts as error.
_MOST_CYCLES = 2000

#: At looser tolerances than this, the singularity at a = t is mostly too weak to matter; tuned.
_WITHOUT_SHORT_PIECE = 1e-8
#: The probability at which a relative tolerance is turned into one for the workload; tuned.
_TYPICAL = 1e-2
#: The part of the tolerance that the workload gets, and its least error: for a probability, and for
#: a moment, whose integral sums many tails. All were tuned.
_FOR_TAILS, _FOR_MOMENTS = (1 / 2, 1e-13), (1 / 200, 1e-12)
#: Under tilts, tails below this part of the absolute tolerance are dropped; tuned.
_DROPPED = 1e-8

#: From Lambda (pieces, 1, nodes) and the rows of those pieces, weights (pieces, columns, nodes).
Weights = Callable[[Host, Host], Host]


@dataclass(frozen=True, eq=False, repr=False)
class QueueLength(Law):
    workload: Law
    clock: Clock

    @property
    def is_discrete(self) -> bool:
        return True

    def scales(self, rows: Host) -> Host:
        return np.full(rows.size, _TYPICAL)

    def support(self, rows: Host) -> tuple[Host, Host]:
        least, most = self.workload.support(rows)
        has_jobs = self.clock.is_cyclic | (
            self.clock.arrivals(scenario_of(rows), time_of(rows)) > 0
        )
        return 1.0 * (least > 0), np.where(has_jobs & (most > 0), np.inf, most > 0)

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        domain: Kind = "density" if kind == "density" else "sf"
        inner = goal.through(domain, kind)
        found = by_row(rows, x, lambda some, n: self._probabilities(domain, some, n, inner))
        return convert(
            domain, kind, found._replace(error=found.error + SMALLEST_FLOAT * (kind == "logsf"))
        )

    def _probabilities(self, domain: Kind, rows: Host, n: Host, goal: Goal) -> Estimate:
        def weights(arrivals: Host, own: Host) -> Host:
            counts = n[own, :, None]
            above = _poisson(counts - 1, arrivals)
            return above if domain == "sf" else _poisson(counts - 2, arrivals) - above

        of_busy = 1.0 * (n == 0) if domain == "sf" else (n == 1) - 1.0 * (n == 0)
        return self._sum(rows, 1.0 * (n == 0) * (domain == "density"), of_busy, weights, goal, n)

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        """The weight is E (M + 2)^k - (M + 1)^k for a Poisson M: a polynomial in Lambda."""
        increments = np.diff([m**order for m in range(1, order + 2)]).astype(float)
        series = [np.diff(increments, j)[0] / math.factorial(j) for j in range(order)]

        def ask(block: slice) -> Estimate:
            ones = np.ones((rows[block].size, 1))
            return self._sum(
                rows[block],
                0 * ones,
                ones,
                lambda arrivals, _: np.polyval(series[::-1], arrivals),
                goal,
            )

        value, error, cause = in_blocks(rows, ask)
        schedule = self.clock.schedule
        is_infinite = (
            self.clock.is_cyclic
            and np.isinf(schedule.moment_rates(order + 1)).any(axis=1)[scenario_of(rows)]
        )
        return Estimate(
            np.where(is_infinite, np.inf, value[:, 0]), np.where(is_infinite, 0, error[:, 0]), cause
        )

    def transforms(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        """The sum of P(N > n) z^n at z = exp(-s), whose weight is z exp(Lambda (z - 1))."""

        def weights(arrivals: Host, _: Host) -> Host:
            return np.exp(arrivals * np.expm1(-s)[:, None] - s[:, None])

        def ask(block: slice) -> Estimate:
            ones = np.ones((rows[block].size, s.size), dtype=complex)
            return self._sum(
                rows[block],
                0 * ones,
                ones,
                weights,
                goal.to(Tolerance(goal.least_allowed(0.0, 1.0) / 2)),
            )

        value, error, cause = in_blocks(rows, ask)
        return Estimate(
            value * mean_decay(s),
            error * np.abs(mean_decay(s)) + np.where(s.real < 0, np.inf, 0),
            cause,
        )

    def _sum(
        self,
        rows: Host,
        fixed: Host,
        of_busy: Host,
        weights: Weights,
        goal: Goal,
        n: Host | None = None,
    ) -> Estimate:
        """fixed + of_busy P(W > 0) + the integral. Rows that miss are redone with tilts."""
        share, finest = _FOR_MOMENTS if n is None else _FOR_TAILS
        accuracy = max(share * goal.least_allowed(_TYPICAL), finest)
        found = _Integral(self, rows, weights, goal, Tolerance(accuracy), n).plus(fixed, of_busy)
        missed = np.flatnonzero(
            (found.error > goal.allowed(found.value) + SMALLEST_FLOAT).any(axis=1)
        )
        relative = (
            goal.least_allowed(1.0) - goal.least_allowed(0.0) or goal.least_allowed(1.0) / 100
        )
        is_small = goal.wants_digits("sf") or n is None
        if (
            missed.size
            and is_small
            and self.clock.schedule.decay
            and not any(law.is_rough for law in self.clock.schedule.laws)
        ):
            floor = max(goal.least_allowed(0.0) * _DROPPED, SMALLEST_FLOAT)
            inner = Tolerance(floor, min(relative, goal.least_allowed(1.0)) / 4)
            again = _Integral(
                self,
                rows[missed],
                lambda arrivals, own: weights(arrivals, missed[own]),
                goal,
                inner,
                None if n is None else n[missed],
            )
            first = Estimate(found.value[missed], found.error[missed])
            found.value[missed], found.error[missed], _ = better(
                first, again.plus(fixed[missed], of_busy[missed])
            )
        return found


class _Integral:
    """One pass, with the workload to the tolerance `inner`. A range is the part in one cycle."""

    def __init__(
        self,
        law: QueueLength,
        rows: Host,
        weights: Weights,
        goal: Goal,
        inner: Tolerance,
        n: Host | None,
    ) -> None:
        self.workload, self.clock, self.rows, self.n = law.workload, law.clock, rows, n
        self.weights, self.goal, self.inner = weights, goal, inner
        self.floor = min(NEGLIGIBLE_TAIL, inner.atol)
        clock, scenarios, t = law.clock, scenario_of(rows), time_of(rows)
        ends = clock.schedule.ends[scenarios]
        cycles = np.ones(rows.size, dtype=int)
        self.rest = np.zeros(rows.size)
        if clock.is_cyclic:
            cycles, self.rest = self._cycles(scenarios, ends)
        self.owners, back = ranks(cycles)
        self.scenarios = scenarios[self.owners]
        self.stops = np.where(back > 0, ends[self.owners], t[self.owners])
        #: Lambda(0, t) and C(t), counted from the start of each range's cycle.
        self.arrived, self.done = (
            total(self.scenarios, t[self.owners])
            + (back * total(self.scenarios, ends[self.owners]) if clock.is_cyclic else 0)
            for total in (clock.arrivals, clock.capacity)
        )

    def _most_arrivals(self) -> Host:
        """The Lambda from which no Poisson weight is above the floor."""
        if self.n is None:
            return np.full(self.rows.size, np.inf)
        most, nats = self.n.max(axis=1), -math.log(self.floor)
        return most + np.sqrt(2 * nats * most) + nats + 5  # Bernstein's bound, and a margin

    def _cycles(self, scenarios: Host, ends: Host) -> tuple[Host, Host]:
        """How many cycles back the integrand lasts, and a bound on the tail beyond those."""
        clock, inner = self.clock, self.goal.to(self.inner)
        by_arrivals = self._most_arrivals() / clock.arrivals(scenarios, ends).astype(float)
        rest: Host
        reach, rest = self.workload.reach(site(scenarios, ends), math.log(self.floor)), 0.0
        if self.n is None:
            reach, rest = reach_and_rest(self.workload, site(scenarios, ends), inner)
        by_work = reach / clock.capacity(scenarios, ends).astype(float)
        # What is left from a cycle's end back is at most what was left at that end.
        needed = np.nan_to_num(np.fmin(by_arrivals, by_work), nan=0, posinf=np.inf) + 3
        rest = np.where(
            needed > _MOST_CYCLES,
            np.inf,
            rest * needed * clock.arrivals(scenarios, ends).astype(float),
        )
        return np.minimum(needed, _MOST_CYCLES).astype(int), rest

    def _pieces(self) -> Pieces:
        """The arrival times a that matter, cut at breaks and kinks and graded for quadrature."""
        clock, scenarios = self.clock, self.scenarios
        schedule, most = clock.schedule, self._most_arrivals()[self.owners]
        # With a smooth rate this is a sketch, so the factor leaves room.
        starts = schedule.time_when(
            schedule.rates, scenarios, np.maximum(self.arrived - 2 * most, 0)
        ).astype(float)
        starts = np.minimum(
            schedule.edges[scenarios, schedule.level_after(scenarios, starts)]
            * (not clock.rate_function),
            self.stops,
        )
        cuts = [between(clock.breaks, scenarios, starts, self.stops)]
        if step := atoms_step(schedule.laws):  # kinks where C(t) - C(a) is a multiple of the step
            first = np.ceil((self.done - clock.capacity(scenarios, self.stops)) / step)
            ranges, k = ranks(
                np.clip(np.minimum(self.done // step, MOST_KINKS) + 1 - first, 0, None).astype(int)
            )
            cuts.append(
                (
                    ranges,
                    clock.time_when(
                        scenarios[ranges], self.done[ranges] - (first[ranges] + k) * step
                    ),
                )
            )
        pieces = self._relevant(Pieces.cut(starts, self.stops, *cuts))
        longest = clock.longest_piece(scenarios[pieces.ranges], (pieces.low + pieces.high) / 2)
        return self._relevant(self._near_rows(self._about_peaks(pieces.graded(longest))))

    def _relevant(self, pieces: Pieces) -> Pieces:
        """Without pieces that have no arrivals, or are too long ago."""
        clock, scenarios = self.clock, self.scenarios[pieces.ranges]
        before, after = (clock.arrivals(scenarios, end) for end in pieces[1:])
        pieces = pieces.take(
            (after > before)
            & (
                self.arrived[pieces.ranges] - after
                < self._most_arrivals()[self.owners[pieces.ranges]]
            )
        )
        if not pieces.low.size:
            return pieces
        scenarios = self.scenarios[pieces.ranges]
        reach = self.workload.reach(site(scenarios, pieces.high), math.log(self.floor))
        return pieces.take(
            self.done[pieces.ranges] - clock.capacity(scenarios, pieces.high) <= reach
        )

    def _near_rows(self, pieces: Pieces) -> Pieces:
        """At a = t the workload is read at x = 0, where most laws make it singular.

        A short piece there spares a second round. Later rows take the same cut, to share sites.
        """
        if self.inner.atol > _WITHOUT_SHORT_PIECE:
            return pieces
        (which,) = np.nonzero(np.isin(site(self.scenarios[pieces.ranges], pieces.high), self.rows))
        return pieces.cut_again((which, (pieces.high - (pieces.high - pieces.low) / 16)[which]))

    def _about_peaks(self, pieces: Pieces) -> Pieces:
        """The weight of n peaks at Lambda = n with the width sqrt(n), which no piece may dwarf."""
        if self.n is None:
            return pieces
        roots = [
            np.sqrt(
                np.maximum(
                    self.arrived[pieces.ranges]
                    - self.clock.arrivals(self.scenarios[pieces.ranges], end),
                    0,
                ).astype(float)
            )
            for end in pieces[1:]
        ]
        # sqrt(Lambda) has the deviation 1/2 about sqrt(n). A part spans 12 of those.
        counts = np.ceil((roots[0] - roots[1]) / 6).astype(int)
        which, part = ranks(np.maximum(counts - 1, 0))
        points = pieces.low[which] + (pieces.high - pieces.low)[which] * (part + 1) / counts[which]
        return pieces.cut_again((which, points))

    def _integrand(self, pieces: Pieces, order: int) -> Iterator[Estimate]:
        """rate(a) weights(Lambda(a, t)) P(W(a) > C(t) - C(a)) at the nodes of `pieces`."""
        clock, ranges = self.clock, pieces.ranges
        scenarios, a = self.scenarios[ranges, None], pieces.nodes(order)
        # Distances from a piece's end do not share the rounding of a late time of day.
        high, middle = pieces.high[:, None], (pieces.low + pieces.high)[:, None] / 2
        back = (pieces.high - pieces.low)[:, None] * (1 - chebyshev.nodes(order)) / 2
        x = (self.done[ranges, None] - clock.capacity(scenarios, high)).astype(float) + clock.speed(
            scenarios, middle
        ) * back
        if clock.rate_function:
            rates = clock.rate(scenarios, a)
            arrivals = (
                self.arrived[ranges, None]
                - clock.arrivals(scenarios, high.astype(np.longdouble) - back)
            ).astype(float)
        else:
            rates = clock.rate(scenarios, middle)
            arrivals = (self.arrived[ranges, None] - clock.arrivals(scenarios, high)).astype(
                float
            ) + rates * back
        found = self.workload.pairs(
            "sf", site(scenarios, a).ravel(), np.maximum(x, 0).ravel(), self.goal.to(self.inner)
        )
        value, error = ((rates * part.reshape(a.shape))[:, None, :] for part in found[:2])
        for part in HOST.tiles(ranges.size, order * (1 if self.n is None else self.n.shape[1])):
            weights = self.weights(
                np.maximum(arrivals[part, None, :], 1e-300), self.owners[ranges[part]]
            )
            yield Estimate(weights * value[part], np.abs(weights) * error[part], found.cause)

    def plus(self, fixed: Host, of_busy: Host) -> Estimate:
        """`fixed` + `of_busy` P(W > 0) + the integral, each of the shape (rows, columns)."""
        busy, needs_busy = exact(np.zeros(self.rows.size)), of_busy.any(axis=1)
        if needs_busy.any():
            some = self.rows[needs_busy]
            busy = scatter(
                self.rows.shape,
                [
                    (
                        needs_busy,
                        self.workload.pairs(
                            "sf", some, np.zeros(some.size), self.goal.to(self.inner)
                        ),
                    )
                ],
                0.0,
            )
        error = np.abs(of_busy) * busy.error[:, None] + (self.floor + self.rest)[:, None]
        known = Estimate(
            fixed + of_busy * busy.value[:, None], error + EPS * fixed.real, busy.cause
        )
        order = order_for(self.inner.rtol or self.inner.atol)
        return integrate(
            self._pieces(), self.owners, self._integrand, known, self.goal.allowed, order
        )


def _poisson(counts: Host, means: Host) -> Host:
    """P(M = counts), which is 0 below 0. Stirling's form keeps its digits for large counts."""
    k = np.maximum(counts, 1)
    # log k! - (k log k - k), by its series where the difference would cancel.
    series = 0.5 * np.log(2 * np.pi * k) + (1 / 12 - (1 / 360 - 1 / (1260 * k**2)) / k**2) / k
    rest = np.where(k > 100, series, special.gammaln(k + 1) - k * np.log(k) + k)
    logs = np.log(means / k)
    logs *= k * (counts > 0)
    logs += np.where(counts > 0, k, 0) - means
    logs -= np.where(counts > 0, rest, np.where(counts < 0, np.inf, 0))
    return np.exp(logs, out=logs)
