"""The exact workload at a time drawn from some spells: (25) in docs/method.md.

In steps of work, the tail at the time a and at x = k + r is that of V(a + r) at k, less the
arrivals after a. Within an interval those have one law for all a, so the integral over a needs
only that of V.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._backend.device import HOST
from ...._base.accuracy import Estimate
from ...._base.grouping import distinct_rows, places_between, ranks
from ...._base.types import EPS, Host
from ...._distributions.goal import Goal, Kind, convert, scatter
from ...._inversion.quadrature import Pieces, integrate, rule_for
from ...core.schedule import Schedule
from ...core.sites import scenario_of, time_of
from ..solve.states import WeightedSums
from .epochs import Epochs
from .integrals import MOST_ENTRIES, ChainSize, Integrals

#: The round-off of a tail, for each state of the chain; measured against the chain's own points.
_NOISE = 4 * EPS


class _ChainBatch(NamedTuple):
    """Some terms of the sums, by ascending sum: the scenario of each, and its two marks."""

    terms: Host
    members: Host
    ends: Host
    starts: Host
    integrals: Integrals


@dataclass(frozen=True, eq=False)
class ChainSpells:
    """As `read.spells.Spells`, for a queue that starts empty, in batches of `sizes`."""

    schedule: Schedule
    step: float
    sizes: Sequence[ChainSize]
    sites: Host
    sums: WeightedSums

    @property
    def _batches(self) -> Iterable[_ChainBatch]:
        """Tables that would not fit together are made again for each reading."""
        entries = sum(size.entries * size.scenarios.size for size in self.sizes)
        return self._kept if entries <= 2 * MOST_ENTRIES else self._solve()

    @cached_property
    def _kept(self) -> list[_ChainBatch]:
        return list(self._solve())

    def _solve(self) -> Iterator[_ChainBatch]:
        order = np.argsort(self.sums.owners, kind="stable")
        for size in self.sizes:
            if not (terms := order[np.isin(scenario_of(self.sites[order]), size.scenarios)]).size:
                continue
            at, ends = self.schedule.locate(self.sites[terms])[0], time_of(self.sites[terms])
            scenarios, members = np.unique(at[0], return_inverse=True)
            own = self.schedule.until(scenarios, np.full(scenarios.size, ends.max()))
            times, intervals = np.append(ends, self.schedule.edges[at]), np.tile(at[1], 2)
            examples, marks = distinct_rows(times, intervals)
            integrals = Integrals(
                Epochs(own, self.step), size, times[examples], intervals[examples]
            )
            yield _ChainBatch(terms, members, marks[: terms.size], marks[terms.size :], integrals)

    def at(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        """The tail of the sums `rows` at any x."""
        is_read = (x >= 0) & np.isfinite(x)
        found = self._tails(rows[is_read], x[is_read] * (1 + 8 * EPS))
        outside = np.where(x < 0, 1.0, 0)
        return convert("sf", kind, scatter(x.shape, [(is_read, found)], outside))

    def _tails(self, rows: Host, x: Host) -> Estimate:
        value, error = np.zeros((2, x.size))
        for terms, members, ends, starts, solved in self._batches:
            pair, term = places_between(self.sums.owners[terms], rows, rows)
            speeds = self.schedule.speeds[self.schedule.locate(self.sites[terms])[0]]
            weights, size = (self.sums.weights[terms] * self.step / speeds)[term], solved.size
            members, ends, starts = members[term], ends[term], starts[term]
            for part in HOST.tiles(pair.size, size.terms * size.rule.order // 4):
                late, early = (
                    solved.at(members[part], m[part], x[pair[part]]) for m in (ends, starts)
                )
                value += np.bincount(pair[part], weights[part] * (late - early), x.size)
            lengths = solved.clocks[ends] - solved.clocks[starts] + 2
            noise = _NOISE * (size.states * lengths + solved.clocks[ends])
            left_out = (solved.lost + solved.rule_errors + 2 * size.floor)[members] * lengths
            amplified = np.exp(2 * solved.jobs.sum(axis=2))[ends, members] * (noise + left_out)
            error += np.bincount(pair, np.abs(weights) * amplified, x.size)
        return Estimate(value, error)

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        """The integral of k x^(k-1) P(W > x), step by step."""
        states = max(size.states for size in self.sizes)
        row, k = ranks(np.full(rows.size, states))
        unit = self.step**order
        rule = rule_for(goal.least_allowed(unit) / unit)

        def integrand(some: Pieces) -> Iterator[Estimate]:
            x = some.nodes(rule)
            found = self._tails(np.repeat(rows[some.ranges], rule.order), x.ravel())
            weights = order * x[:, None, :] ** (order - 1)
            yield found.reshaped(*weights.shape).mapped(lambda array: weights * array)

        pieces = Pieces(row, self.step * k, self.step * (k + 1.0))
        owners, nothing = np.arange(rows.size), Estimate(*np.zeros((2, rows.size, 1)))
        return integrate(pieces, owners, integrand, nothing, goal.allowed, rule).reshaped(rows.size)
