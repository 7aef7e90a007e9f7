"""The delay of a job drawn from all that arrive in a window: (19) in docs/method.md."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...._base.accuracy import Estimate, Tolerance
from ...._base.grouping import distinct_with_places, ranks, run_starts
from ...._base.types import Host
from ...._distributions.goal import Goal, Kind, convert, scatter
from ...._distributions.law import Law
from ...._distributions.slopes import slopes
from ...._inversion.quadrature import Pieces, integrate, order_for
from ..sites import scenario_of, site, time_of
from .clock import Clock, between
from .reading import MOST_KINKS, atoms_step, by_row, in_blocks

#: The latest edges whose kinks cut the pieces, on a lattice. Older ones have mostly faded.
_EDGES_WITH_KINKS = 12


@dataclass(frozen=True, eq=False, repr=False)
class OverWindows(Law):
    """A row is a site whose time is the number of a window. It must have arrivals."""

    delay: Law
    clock: Clock
    starts: Host
    stops: Host
    #: Values of the initial workload that have a probability of their own.
    backlogs: Host

    def _ranges(self, rows: Host) -> tuple[Host, Host, Host]:
        window = time_of(rows).astype(int)
        return scenario_of(rows), self.starts[window], self.stops[window]

    def arrivals(self, rows: Host) -> Host:
        scenarios, starts, stops = self._ranges(rows)
        return (
            self.clock.arrivals(scenarios, stops) - self.clock.arrivals(scenarios, starts)
        ).astype(float)

    @property
    def horizon(self) -> float | None:
        return self.delay.horizon

    def scales(self, rows: Host) -> Host:
        scenarios, _, stops = self._ranges(rows)
        return self.delay.scales(site(scenarios, stops))

    def support(self, rows: Host) -> tuple[Host, Host]:
        """Delays fall between two breaks, so the extremes are at the ends of the pieces."""
        pieces = self._pieces(rows, None)
        inside = (pieces.high - pieces.low) * 1e-12
        sites = site(
            scenario_of(rows)[pieces.ranges], np.array([pieces.low + inside, pieces.high - inside])
        )
        ends = np.array(self.delay.support(sites.ravel())).reshape(2, 2, -1)
        firsts = run_starts(pieces.ranges)
        least = np.minimum.reduceat(ends[0].min(axis=0) - 4 * inside, firsts)
        return np.maximum(least, 0), np.maximum.reduceat(ends[1].max(axis=0), firsts)

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        """By (19). Where the integrand's kinks move with x, each x gets pieces of its own."""
        if kind == "density":  # an atom of the delay that moves with the arrival adds to it
            return slopes(self, rows, x, float(self.scales(rows).min()), goal)
        inner, parts = goal.through("sf", kind), []
        scenarios, starts, stops = self._ranges(rows)
        has_kinks = np.isin(
            np.arange(x.size), self.clock.speed_changes(scenarios, starts, stops + x)[0]
        )
        has_kinks |= bool(self.backlogs.size or atoms_step(self.clock.schedule.laws))
        if (plain := ~has_kinks).any():  # all x of such a window share its pieces
            parts.append((plain, by_row(rows[plain], x[plain], partial(self._tails, inner, False))))
        if has_kinks.any():
            own, w = rows[has_kinks], x[has_kinks, None]
            value, error, cause = in_blocks(
                own, lambda block: self._tails(inner, True, own[block], w[block])
            )
            parts.append((has_kinks, Estimate(value[:, 0], error[:, 0], cause)))
        return convert("sf", kind, scatter(x.shape, parts, np.nan))

    def _tails(self, goal: Goal, has_kinks: bool, rows: Host, w: Host) -> Estimate:
        def at_nodes(sites: Host, ranges: Host, inner: Goal) -> Estimate:
            return self.delay.pairs("sf", np.repeat(sites, w.shape[1]), w[ranges].ravel(), inner)

        return self._average(
            rows, self._pieces(rows, w[:, 0] if has_kinks else None), at_nodes, w.shape[1], goal
        )

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        ask = partial(self._by_site, lambda sites, inner: self.delay.moments(sites, order, inner))
        value, error, cause = in_blocks(
            rows,
            lambda block: self._average(rows[block], self._pieces(rows[block], None), ask, 1, goal),
        )
        return Estimate(value[:, 0], error[:, 0], cause)

    def transforms(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        ask = partial(self._by_site, lambda sites, inner: self.delay.transforms(sites, s, goal))
        loose = goal.to(Tolerance(goal.least_allowed(0.0, 1.0) / np.abs(s).max()))
        return in_blocks(
            rows,
            lambda block: self._average(
                rows[block], self._pieces(rows[block], None), ask, s.size, loose
            ),
        )

    @staticmethod
    def _by_site(
        ask: Callable[[Host, Goal], Estimate], sites: Host, _: Host, goal: Goal
    ) -> Estimate:
        sites, place = distinct_with_places(sites)
        value, error, cause = ask(sites, goal)
        return Estimate(value[place], error[place], cause)

    def _pieces(self, rows: Host, w: Host | None) -> Pieces:
        """The windows, cut at their breaks, and at the kinks of the tail at the delays `w`."""
        clock, (scenarios, starts, stops) = self.clock, self._ranges(rows)
        cuts = [between(clock.breaks, scenarios, starts, stops)]
        delays = np.zeros(rows.size) if w is None else w
        ranges, changes = clock.speed_changes(scenarios, starts + delays, stops + delays)
        cuts.append((ranges, changes - delays[ranges]))
        for ranges, work in self._marks(scenarios, starts, stops, delays):
            cuts.append((ranges, clock.time_when(scenarios[ranges], work) - delays[ranges]))
        pieces = Pieces.cut(starts, stops, *cuts)
        before, after = (clock.arrivals(scenarios[pieces.ranges], end) for end in pieces[1:])
        pieces = pieces.take(after > before)
        return pieces.graded(
            clock.longest_piece(scenarios[pieces.ranges], (pieces.low + pieces.high) / 2)
        )

    def _marks(
        self, scenarios: Host, starts: Host, stops: Host, delays: Host
    ) -> Iterator[tuple[Host, Host]]:
        """Values of C(a + w) at which the tail has a kink or a jump, each with its window."""
        clock, every = self.clock, np.arange(scenarios.size)
        origins = [(every, np.full(every.size, backlog)) for backlog in self.backlogs]
        if not (step := atoms_step(clock.schedule.laws)):
            yield from origins
            return
        ranges, edges = between(clock.breaks, scenarios, 0 * starts - 1, stops)
        is_recent = (
            np.searchsorted(ranges, ranges, side="right") - np.arange(ranges.size)
            <= _EDGES_WITH_KINKS
        )
        origins.append((ranges[is_recent], clock.capacity(scenarios[ranges], edges)[is_recent]))
        low, high = (clock.capacity(scenarios, end + delays) for end in (starts, stops))
        for ranges, work in origins:
            first = np.maximum(np.ceil((low[ranges] - work) / step), 0)
            last = np.minimum((high[ranges] - work) // step, MOST_KINKS)
            which, k = ranks(np.maximum(last + 1 - first, 0).astype(int))
            # Kinks that coincide but for rounding become one.
            yield (
                ranges[which],
                np.round((work[which] / step + first[which] + k) * 2.0**36) * (step / 2.0**36),
            )

    def _average(
        self,
        rows: Host,
        pieces: Pieces,
        at_nodes: Callable[[Host, Host, Goal], Estimate],
        columns: int,
        goal: Goal,
    ) -> Estimate:
        """`at_nodes` takes sites and the row of each, and gives `columns` values for each."""
        scenarios, arrivals = scenario_of(rows), self.arrivals(rows)
        inner = replace(goal, allowed=lambda value: goal.allowed(value) / 2)

        def integrand(some: Pieces, order: int) -> Iterator[Estimate]:
            own, a = scenarios[some.ranges, None], some.nodes(order)
            at = a if self.clock.rate_function else (some.low + some.high)[:, None] / 2
            weights = (self.clock.rate(own, at) / arrivals[some.ranges, None])[:, None, :]
            found = at_nodes(site(own, a).ravel(), np.repeat(some.ranges, order), inner)
            value, error = (part.reshape(-1, order, columns).swapaxes(1, 2) for part in found[:2])
            is_infinite = np.isinf(value).any(axis=2, keepdims=True)
            yield Estimate(
                np.where(is_infinite, np.inf, weights * value), weights * error, found.cause
            )

        zeros, order = np.zeros((rows.size, columns)), order_for(goal.least_allowed(1e-2))
        return integrate(
            pieces, np.arange(rows.size), integrand, Estimate(zeros, zeros), goal.allowed, order
        )
