"""The delay of a job drawn from all that arrive in a window: (22) in docs/method.md.

A job that arrives at a is delayed by more than w if the work ahead exceeds C(a + w) - C(a). Where
the speed is the same at a and at a + w, that amount does not depend on a. Such spells of a window
are read from a solution as one transform. All else is a quadrature over a.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._base.accuracy import Estimate, Tolerance
from ...._base.grouping import distinct_rows, distinct_with_places, groups_of, places_between
from ...._base.types import Host
from ...._distributions.goal import Goal, Kind, by_distinct_row, scatter
from ...._distributions.law import Law
from ...._distributions.slopes import slopes
from ...._inversion.quadrature import Pieces, integrate, rule_for
from ...core.clock import Clock
from ...core.driver import TYPICAL_TAIL
from ...core.members import MOST_CANCELLATION, Members, Spans
from ...core.schedule import ROUNDING
from ...core.sites import site
from ..lattice.spells import ChainSpells
from ..read.spells import Spells
from .delays import joined_moments, joined_tails
from .kinks import kinks_of_window
from .reading import JOBS_PER_PIECE, NEGLIGIBLE_TAIL, OverTime, in_blocks
from .workload import Workload

#: The support is taken this part of a span inside its ends, where the delay may jump.
_INSIDE = 1e-12


class Averages(NamedTuple):
    """Spans gathered into sums of `spells`, whose `owners` ascend. A sum has one speed and law."""

    spells: Spells | ChainSpells
    owners: Host
    #: The chance of each sum, its work for a unit of delay, and the number of its law.
    chances: Host
    factors: Host
    laws: Host


@dataclass(frozen=True, eq=False, repr=False)
class OverWindows(OverTime):
    """A row is the number of a window, within a site unless pooled. It must have arrivals."""

    delay: Law
    workload: Workload
    clock: Clock
    is_wait: bool
    starts: Host
    stops: Host
    #: The probability of each scenario, if they are pooled.
    weights: Host | None
    #: With a solution, the ascending rows that may be asked for.
    asked: Host | None = None

    def spans(self, rows: Host) -> Spans:
        """The windows, cut at the edges of the intervals and where a backlog ends."""
        members = Members.of(rows, self.weights)
        spans = Spans.of(self.clock.schedule, members, self.starts, self.stops)
        if not (cleared := self.workload.cleared[spans.scenarios]).any():
            return spans
        return spans.cut((np.arange(cleared.size), cleared))

    def scales(self, rows: Host) -> Host:
        members = Members.of(rows, self.weights)
        ends = site(members.scenarios, self.stops[members.times.astype(int)])
        return np.bincount(members.owners, members.weights * self.delay.scales(ends))

    def reach(self, rows: Host, log_floor: float) -> Host:
        spans, reaches = self.spans(rows), np.zeros(rows.size)
        by_span = self.delay.reach(site(spans.scenarios, spans.high), log_floor)
        np.maximum.at(reaches, spans.owners, by_span)
        return reaches

    def support(self, rows: Host) -> tuple[Host, Host]:
        """The extreme delays are linear in the arrival between kinks, so they lie at those."""
        rows, row = distinct_with_places(rows)
        spans = self.spans(rows)
        if self.clock.has_changes and not self.is_wait:
            spans = spans.cut(*self._where_own_service_meets_a_change(spans))
        inside = (spans.high - spans.low) * _INSIDE
        sites = site(spans.scenarios, np.array([spans.low + inside, spans.high - inside]))
        shortest, longest = (a.reshape(2, -1) for a in self.delay.support(sites.ravel()))
        least, most = np.full(rows.size, np.inf), np.zeros(rows.size)
        np.minimum.at(least, spans.owners, shortest.min(axis=0) - 4 * inside)
        np.maximum.at(most, spans.owners, longest.max(axis=0))
        return np.maximum(least, 0)[row], most[row]

    def _where_own_service_meets_a_change(self, spans: Spans) -> Iterator[tuple[Host, Host]]:
        clock, laws = self.clock, self.clock.schedule.laws
        least = np.array([law.support(np.zeros(1))[0][0] for law in laws])
        least = least[clock.schedule.which[spans.scenarios, spans.intervals]]
        latest = spans.high + clock.time_for(spans.scenarios, spans.high, least)
        span, changes = clock.speed_changes(spans.scenarios, spans.low, latest)
        scenarios = spans.scenarios[span]
        yield span, clock.time_when(scenarios, clock.capacity(scenarios, changes) - least[span])

    def masses_at_infinity(self, rows: Host, goal: Goal) -> Estimate:
        if not self.clock.closes.any():
            return super().masses_at_infinity(rows, goal)
        return self.pairs("sf", rows, np.full(rows.size, np.inf), goal)

    def unclipped(self, domain: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        """Rows whose speed holds for long enough are read whole. Others are cut for each x."""
        if domain == "density":  # an atom of the delay that moves with the arrival adds to it
            return slopes(self, rows, x, float(self.scales(rows).min()), goal)
        is_whole, parts = np.zeros(x.size, dtype=bool), []
        if self.asked is not None:
            row: Host = np.searchsorted(self.asked, rows)
            if (is_whole := x <= self._steady_for[row]).any():
                parts.append((is_whole, self._read(self._whole, row[is_whole], x[is_whole], goal)))
        if not is_whole.all():
            own, w = rows[~is_whole], x[~is_whole]
            found = in_blocks(w.size, self.weights, lambda b: self._by_parts(own[b], w[b], goal))
            parts.append((~is_whole, found))
        return scatter(x.shape, parts, np.nan)

    @cached_property
    def _asked_spans(self) -> Spans:
        return self.spans(self.asked)

    @cached_property
    def _steady_for(self) -> Host:
        """For each asked row, the longest delay for which all its spans are spells; or -1."""
        assert self.asked is not None
        spans, longest = self._asked_spans, np.full(self.asked.size, np.inf)
        # A job that would begin just as the speed changes is left to the general rule.
        change = self.clock.next_change(spans.scenarios, spans.low)
        until_change = change * (1 - ROUNDING) - spans.high
        delays = np.minimum(until_change, self._farthest / self._speeds(spans))
        np.minimum.at(longest, spans.owners, np.where(self._is_readable(spans), delays, -1))
        return longest

    @cached_property
    def _whole(self) -> Averages:
        spans = self._asked_spans.take(self._steady_for[self._asked_spans.owners] >= 0)
        return self._averages(spans, self._speeds(spans))

    @property
    def _farthest(self) -> float:
        solution = self.workload.solution
        return solution.farthest if solution and not solution.is_bounded else np.inf

    def _speeds(self, spans: Spans) -> Host:
        return self.clock.schedule.speeds[spans.scenarios, spans.intervals]

    def _is_readable(self, spans: Spans) -> Host:
        """Whether the integral of the workload over each span can be read as a whole."""
        if not self.workload.reads_spells:
            return np.zeros(spans.low.size, dtype=bool)
        since_edge = spans.high - self.clock.schedule.edges[spans.scenarios, spans.intervals]
        is_long = since_edge <= MOST_CANCELLATION * (spans.high - spans.low)
        is_cleared = spans.middles > self.workload.cleared[spans.scenarios]
        return is_long & is_cleared & (self._speeds(spans) > 0)

    def _averages(self, spans: Spans, factors: Host) -> Averages:
        """One sum for each owner, factor and law among the readable `spans`."""
        laws = self.clock.schedule.which[spans.scenarios, spans.intervals]
        examples, sums = distinct_rows(spans.owners, factors, laws)
        order = np.argsort(spans.owners[examples], kind="stable")
        examples, sums = examples[order], np.argsort(order)[sums]
        chances = np.bincount(sums, spans.densities * (spans.high - spans.low))
        weights = spans.densities / chances[sums]
        spells = self.workload.over(spans.scenarios, spans.low, spans.high, sums, weights)
        return Averages(spells, spans.owners[examples], chances, factors[examples], laws[examples])

    def _read(self, averages: Averages, owners: Host, w: Host, goal: Goal) -> Estimate:
        """For each of `owners`, the part of its tail at `w` that its sums hold."""
        pair, sums = places_between(averages.owners, owners, owners)
        parts = []
        x = averages.factors[sums] * w[pair]
        if self.is_wait:
            parts.append((slice(None), averages.spells.at("sf", sums, x, goal)))
        else:
            for own in groups_of(averages.laws[sums]):
                job = self.clock.schedule.laws[averages.laws[sums[own[0]]]]
                found = joined_tails(averages.spells, job, "sf", sums[own], x[own], goal)
                parts.append((own, found))
        found, chances = scatter(x.shape, parts, 0.0), averages.chances[sums]
        return found.mapped(lambda array: np.bincount(pair, chances * array, w.size))

    def _by_parts(self, rows: Host, w: Host, goal: Goal) -> Estimate:
        """Each pair of a row and a delay is cut where a + w meets a change of speed."""
        clock, spans = self.clock, self.spans(rows)
        delays = w[spans.owners]
        first_end, last_end = spans.low + delays, spans.high + delays
        span, changes = clock.speed_changes(spans.scenarios, first_end, last_end)
        spans = spans.cut((span, changes - delays[span]))
        delays, middles = w[spans.owners], spans.middles
        work = clock.work(spans.scenarios, middles, delays)
        is_spell = self._speeds(spans) == clock.speed(spans.scenarios, middles + delays)
        is_spell &= self._is_readable(spans) & (work <= self._farthest)
        if not self.workload.solution:  # the chain has planned for the ends of whole windows only
            is_spell[:] = False
        known = Estimate(np.zeros(w.size), np.zeros(w.size))
        if is_spell.any():
            averages = self._averages(spans.take(is_spell), work[is_spell])
            known = self._read(averages, np.arange(w.size), np.ones(w.size), goal)

        def tails(sites: Host, owners: Host, inner: Goal) -> Estimate:
            return self.delay.pairs("sf", sites, w[owners], inner)

        return self._average(spans.take(~is_spell), w, tails, known, goal)

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        return in_blocks(rows.size, self.weights, lambda b: self._moments(rows[b], order, goal))

    def _moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        """Spans whose jobs all leave before the speed changes have the moments of the work."""
        spans, known = self.spans(rows), Estimate(np.zeros(rows.size), np.zeros(rows.size))
        is_spell = self._is_readable(spans) & ~self.clock.closes[spans.scenarios]
        if self.clock.has_changes and is_spell.any():
            solution = self.workload.solution
            log_floor = solution.reaches.log_floor if solution else math.log(NEGLIGIBLE_TAIL)
            longest = self.delay.reach(site(spans.scenarios, spans.high), log_floor)
            change = self.clock.next_change(spans.scenarios, spans.low)
            is_spell &= spans.high + longest <= change
        if is_spell.any():
            steady = spans.take(is_spell)
            averages = self._averages(steady, self._speeds(steady))
            known = self._read_moments(averages, rows.size, order, goal)

        def moments(sites: Host, _: Host, inner: Goal) -> Estimate:
            return by_distinct_row(sites, lambda some: self.delay.moments(some, order, inner))

        return self._average(spans.take(~is_spell), np.zeros(rows.size), moments, known, goal)

    def _read_moments(self, averages: Averages, size: int, order: int, goal: Goal) -> Estimate:
        every = np.arange(averages.owners.size)
        orders = [order] if self.is_wait else range(1, order + 1)
        of_work = [averages.spells.moments(every, k, goal) for k in orders]
        found = of_work[-1]
        if not self.is_wait:
            found = joined_moments(of_work, self.clock.schedule.laws, averages.laws)
        weights = averages.chances / averages.factors**order
        return found.mapped(lambda array: np.bincount(averages.owners, weights * array, size))

    def transforms(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        def transforms(sites: Host, *_: object) -> Estimate:
            return by_distinct_row(sites, lambda some: self.delay.transforms(some, s, goal))

        def ask(block: slice) -> Estimate:
            zeros = np.zeros((rows[block].size, s.size))
            spans, known = self.spans(rows[block]), Estimate(zeros, zeros)
            return self._average(spans, zeros[:, 0], transforms, known, loose)

        loose = goal.to(Tolerance(goal.least_allowed(0.0, 1.0) / np.abs(s).max()))
        return in_blocks(rows.size, self.weights, ask)

    def _average(
        self,
        spans: Spans,
        delays: Host,
        at_sites: Callable[[Host, Host, Goal], Estimate],
        known: Estimate,
        goal: Goal,
    ) -> Estimate:
        """`known`, plus the mean over `spans` of what `at_sites` gives for sites and their owners.

        The integrand has the kinks of the tail at each owner's entry of `delays`.
        """
        if not spans.low.size:
            return known
        clock, w = self.clock, delays[spans.owners]
        whole = Pieces(np.arange(w.size), spans.low, spans.high)
        kinks = kinks_of_window(self.workload, clock, spans.scenarios, whole, w)
        speeds = np.maximum(self._speeds(spans), clock.speed(spans.scenarios, spans.middles + w))
        rates = clock.schedule.rates[spans.scenarios, spans.intervals]
        longest = JOBS_PER_PIECE / np.maximum(rates, speeds / clock.finest_scale)
        pieces = whole.cut_again(*kinks)
        inner = goal.share(1 / 2)

        def integrand(some: Pieces) -> Iterator[Estimate]:
            own = spans.take(some.ranges)
            sites = site(own.scenarios[:, None], some.nodes(rule)).ravel()
            found = at_sites(sites, np.repeat(own.owners, rule.order), inner)
            found = found.reshaped(own.low.size, rule.order, -1)
            value, error, cause = found.mapped(lambda array: array.swapaxes(1, 2))
            value = np.where(np.isinf(value).any(axis=2, keepdims=True), np.inf, value)
            densities = own.densities[:, None, None]
            yield Estimate(densities * value, densities * error, cause)

        pieces = pieces.graded(longest[pieces.ranges])
        rule = rule_for(goal.least_allowed(TYPICAL_TAIL))
        columns = known.reshaped(len(known.value), -1)
        found = integrate(pieces, spans.owners, integrand, columns, goal.allowed, rule)
        return found.reshaped(*known.value.shape)
