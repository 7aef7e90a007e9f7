"""The mean of a payoff over the jobs of an instant or a window: (33) in docs/method.md.

Far from a change of servers a payoff does not depend on the time, so the integral of what jobs find
is all that it needs. Near a change it takes a quadrature. Lanes with equal times, servers and delay
are of one *pattern*, and share their payoffs.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._backend.device import HOST, slices
from ..._backend.kernels.picks import picked_products
from ..._base.accuracy import Estimate
from ..._base.checks import to_host
from ..._base.grouping import distinct_rows, groups_of, places_between, ranks, run_starts, sums_by
from ..._base.types import Array, Host
from ..._inversion import chebyshev
from ..._inversion.quadrature import Pieces, degree_for, gauss
from ..._inversion.refinement import stride
from ..core.members import MOST_CANCELLATION
from ..core.schedule import ROUNDING
from .arrivals import Arrivals
from .job import WAITING
from .laws import entries_per_block

#: A panel at the end of a lane has 4^-m of its offset, up to this m. Shorter ones save no nodes.
_SHORTEST_END = 3
#: The panel at the start of a step has no more events than this, so that few nodes follow it.
_FIRST_EVENTS = 1.0
#: A piece of a quadrature has no more events than this at its ends, where thin layers may lie.
_MOST_EVENTS = 1000.0
#: Gauss's rule follows exp(-E u) to exp(-D) with sqrt(E D) / 2 nodes. Real payoffs vary far less,
#: and this factor does in place of that half; tuned so that real days need no third attempt.
_NODES_PER_ROOT = 0.3
#: The nodes of a panel, for the sizes of blocks; typical.
_USUAL_ORDER = 4


class Payoffs(NamedTuple):
    """The payoffs (jobs, columns, states) of some jobs, and an error for each job."""

    table: Host
    errors: Host


class PayoffRequest(NamedTuple):
    """Payoffs for scenarios, times and delays. The delay is 0 where none is asked about."""

    true: Callable[[Host, Host, Host], Payoffs]
    #: The table that there would be if the servers never changed.
    steady: Callable[[Host, Host, Host], Host]
    #: Whether changes after the delay matter too; and if so, also those during the service.
    looks_beyond: bool = False
    includes_service: bool = False
    columns: int = 1


class _LanePatterns(NamedTuple):
    scenarios: Host
    delays: Host
    #: The start of the step, the start of the quadrature, and the two ends of the lanes.
    edges: Host
    begins: Host
    low: Host
    high: Host
    #: Whether the lanes' integrals are used, so that a quadrature only adds what differs.
    is_whole: Host

    def take(self, chosen: Host) -> "_LanePatterns":
        return _LanePatterns(*(column[chosen] for column in self))


class _Folded(NamedTuple):
    """Tables (any, columns, nodes, states) that act on what jobs find at some nodes."""

    tables: Host
    #: The largest payoff (any, columns), and its error times the length of time that it covers.
    largest: Host
    errors: Host


#: Some pairs of a lane and a delay, and a term of their values and of their errors.
Terms = tuple[Host, Host, Host]


def mean(arrivals: Arrivals, request: PayoffRequest, row: Host, w: Host) -> Estimate:
    """The mean payoff (pairs, columns) over the jobs of each `row`, for its delay `w`."""
    pair, lane = places_between(arrivals.lanes.owners, row, row)
    parts = []
    for block in slices(pair.size, entries_per_block(HOST)):
        own = pair[block]
        terms = _Means(arrivals, request, lane[block], w[own]).terms()
        parts += [(own[pairs], value, error) for pairs, value, error in terms]
    pairs, values, errors = map(np.concatenate, zip(*parts, strict=True))
    return Estimate(sums_by(pairs, values, row.size), sums_by(pairs, errors, row.size))


@dataclass(frozen=True)
class _Means:
    """For pairs of a `lane` and a delay `w`."""

    arrivals: Arrivals
    request: PayoffRequest
    lane: Host
    w: Host

    @cached_property
    def _grouping(self) -> tuple[_LanePatterns, Host]:
        """The patterns in the order of their first pairs, and the pattern of each pair."""
        own, roster = self.arrivals.lanes.take(self.lane), self.arrivals.roster
        intervals = roster.clock.interval_at(own.scenarios, own.middles)
        if self.request.looks_beyond:
            desk, places = roster.desk(own.scenarios, intervals), self.arrivals.places[self.lane]
            ahead = self.w + roster.reach(desk, self.request.includes_service, places)
            ahead = 2.0 ** (np.ceil(2 * np.log2(ahead)) / 2)  # so that lanes share their patterns
            alike = roster.kinds[own.scenarios]
        else:
            last = roster.clock.interval_at(own.scenarios, (own.high + self.w) * (1 + ROUNDING))
            ahead, alike = self.w, roster.alike(own.scenarios, intervals, last)
        change = roster.next_change(own.scenarios, intervals)[1]
        begins = np.where(np.isinf(change), own.high, np.clip(change - ahead, own.low, own.high))
        begins = np.where(own.high - begins <= 4 * ROUNDING * own.high, own.high, begins)
        low, high = self.arrivals.offsets(own)
        is_whole = (begins > own.middles) & (high <= MOST_CANCELLATION * (high - low))
        is_whole |= self.arrivals.question.starts is None
        begins = np.where(is_whole, begins, own.low)
        every = _LanePatterns(
            own.scenarios, self.w, own.high - high, begins, own.low, own.high, is_whole
        )
        examples, pattern = distinct_rows(alike, own.low, own.high, begins, self.w)
        order = np.argsort(examples)
        return every.take(examples[order]), np.argsort(order)[pattern]

    @cached_property
    def _by_pattern(self) -> tuple[Host, Host]:
        pattern = self._grouping[1]
        return np.argsort(pattern, kind="stable"), np.append(0, np.cumsum(np.bincount(pattern)))

    def _pairs_of(self, patterns: Host) -> tuple[Host, Host]:
        """All pairs of each of `patterns`, and for each pair the place of its pattern there."""
        order, starts = self._by_pattern
        which, place = ranks(starts[patterns + 1] - starts[patterns])
        return order[starts[patterns[which]] + place], which

    @property
    def _entries(self) -> int:
        """Those of the payoffs of one job."""
        return self.request.columns * (WAITING + self.arrivals.roster.places)

    @property
    def _block(self) -> int:
        return entries_per_block(self.arrivals.solution.device)

    def terms(self) -> Iterator[Terms]:
        patterns = self._grouping[0]
        whole, near = (
            np.flatnonzero(patterns.is_whole),
            np.flatnonzero(patterns.begins < patterns.high),
        )
        for block in slices(whole.size, max(1, self._block // self._entries)):
            yield self._whole(whole[block])
        for block in slices(near.size, max(1, self._block // (_USUAL_ORDER * self._entries))):
            yield from self._quadratures(near[block])

    def _whole(self, numbers: Host) -> Terms:
        """An instant has its true payoff, and a span the steady one."""
        own = self._grouping[0].take(numbers)
        at = own.scenarios, (own.low + own.high) / 2, own.delays
        if self.arrivals.question.starts is None:
            table, errors = self.request.true(*at)
        else:
            table, errors = self.request.steady(*at), np.zeros(numbers.size)
        pairs, which = self._pairs_of(numbers)
        folded = _Folded(table[:, :, None], np.abs(table).max(axis=2), errors)
        return self._products(pairs, self.arrivals.totals, self.lane[pairs], folded, which)

    def _products(
        self, pairs: Host, found: Array, rows: Host, folded: _Folded, which: Host
    ) -> Terms:
        """found[rows], each (nodes, states), times the tables `which`."""
        device, columns = self.arrivals.solution.device, folded.tables.shape[1]
        if folded.tables.size > math.prod(found.shape):  # the smaller of the two is copied
            device, found = HOST, to_host(found)
        flat = device.xp.reshape(found, (found.shape[0], -1))
        at = np.repeat(rows, columns), (columns * which[:, None] + np.arange(columns)).ravel()

        def times(tables: Host) -> Host:
            right = device.put(tables.reshape(-1, flat.shape[1]))
            return to_host(picked_products(device, flat, right, *at)).reshape(-1, columns)

        value = times(folded.tables.real)
        if np.iscomplexobj(folded.tables):
            value = value + 1j * times(folded.tables.imag)
        error = self.arrivals.lost[self.lane[pairs], None] * folded.largest[which]
        error += self.arrivals.solution.plan.noise * np.abs(value)
        if folded.errors.any():
            masses = np.abs(to_host(device.xp.sum(found[:, 0, :], axis=1)))
            error += (folded.errors[which] * masses[rows])[:, None]
        return pairs, value, error

    def _panels(self, own: _LanePatterns) -> tuple[Pieces, Host]:
        """The parts of the steps on which what jobs find is interpolated, as offsets.

        A quadrature near the end of its lane has one. Others have octaves, and then all the rest.
        Also returns the part of its end at which each begins.
        """
        high, begins = own.high - own.edges, np.maximum(own.begins - own.edges, 0)
        quarterings = np.minimum(np.log2(high / (high - begins) * (1 + 1e-9)) // 2, _SHORTEST_END)
        octaves = np.ceil(np.log2(high * self.arrivals.solution.plan.fastest / _FIRST_EVENTS)).clip(
            0
        )
        needed = np.minimum(np.ceil(np.log2(high / begins)), octaves + 1).clip(1)
        pattern, octave = ranks(np.where(quarterings > 0, 1, needed).astype(int))
        starts = np.where(octave == octaves[pattern], 0, 0.5)
        starts = np.where(quarterings[pattern] > 0, 1 - 0.25 ** quarterings[pattern], starts)
        ends = high[pattern] * 0.5**octave
        return Pieces(pattern, starts * ends, ends), starts

    def _panel_order(self, start: float) -> int:
        """The law is analytic but at the start of its step, and its fronts are within the band."""
        plan = self.arrivals.solution.plan
        nats, width = plan.resolution.nats, 1 - start
        if not start:
            return degree_for(nats, 2 * _FIRST_EVENTS, 32) + 1
        return math.ceil(
            nats / math.acosh(2 / width - 1) + math.sqrt(plan.band * width) + plan.band * width / 4
        )

    def _quadratures(self, numbers: Host) -> Iterator[Terms]:
        own = self._grouping[0].take(numbers)
        every, starts = self._panels(own)
        for alike in groups_of(starts):
            start = float(starts[alike[0]])
            order = self._panel_order(start)
            for block in slices(alike.size, max(1, 8 * self._block // (order * self._entries))):
                panels = every.take(alike[block])
                folded = self._folded(own.take(panels.ranges), panels, order)
                pairs, which = self._pairs_of(numbers[panels.ranges])
                for part in slices(pairs.size, max(2, 2 * self._block // (order * self._entries))):
                    lanes, lengths = self.lane[pairs[part]], panels.high[which[part]]
                    some, rows = distinct_rows(lanes, lengths)
                    found = self.arrivals.panels(lanes[some], lengths[some], start, order)
                    yield self._products(pairs[part], found, rows, folded, which[part])

    def _pieces(self, own: _LanePatterns, panels: Pieces) -> tuple[Pieces, Host]:
        """The panels, cut where the delay ends at a change. Also the events in each piece."""
        roster = self.arrivals.roster
        low, high = np.maximum(panels.low, own.begins - own.edges), panels.high
        shifts = own.edges + own.delays
        panel, changes = roster.changes(own.scenarios, low + shifts, high + shifts)
        pieces = Pieces.cut(np.minimum(low, high), high, (panel, changes - shifts[panel]))
        scenarios, middles = own.scenarios[pieces.ranges], (pieces.low + pieces.high) / 2
        paces = np.zeros(middles.size)
        for since in (own.edges, shifts):
            desk = roster.desk(
                scenarios, roster.clock.interval_at(scenarios, since[pieces.ranges] + middles)
            )
            paces = np.maximum(
                paces, desk.capacities + desk.service_rates + desk.impatience * desk.places
            )
        graded = Pieces(np.arange(paces.size), pieces.low, pieces.high).graded(_MOST_EVENTS / paces)
        events = np.minimum(paces[graded.ranges] * (graded.high - graded.low), _MOST_EVENTS)
        return graded._replace(ranges=pieces.ranges[graded.ranges]), events

    def _folded(self, own: _LanePatterns, panels: Pieces, order: int) -> _Folded:
        """The integral of the payoff times each Lagrange polynomial of each panel."""
        resolution, size = self.arrivals.solution.plan.resolution, panels.low.size
        pieces, events = self._pieces(own, panels)
        for_payoff = (
            _NODES_PER_ROOT * stride(resolution.attempt, False) * np.sqrt(events * resolution.nats)
        )
        counts = np.ceil(np.hypot(for_payoff, order / 2)).astype(int) + 1 + resolution.attempt
        piece, place = ranks(counts)
        fractions, weights = np.empty((2, piece.size))
        for count in np.unique(counts).tolist():
            nodes = counts[piece] == count
            fractions[nodes], weights[nodes] = (a[place[nodes]] for a in gauss(count)[:2])
        panel, widths = pieces.ranges[piece], (pieces.high - pieces.low)[piece]
        offsets, weights = pieces.low[piece] + widths * fractions, widths * weights
        local = 2 * (offsets - panels.low[panel]) / (panels.high - panels.low)[panel] - 1
        shares = weights[:, None] * (chebyshev.analysis(order) @ chebyshev.basis(local, order)).T
        tables: Host = 0.0
        largest, errors = np.zeros((size, self.request.columns)), np.zeros(size)
        for block in slices(panel.size, max(1, entries_per_block(HOST) // self._entries)):
            some = own.take(panel[block])
            table, error = self.request.true(
                some.scenarios, some.edges + offsets[block], some.delays
            )
            firsts = run_starts(panel[block])
            if some.is_whole.any():
                first = some.take(firsts)
                steady = self.request.steady(
                    first.scenarios, (first.low + first.high) / 2, first.delays
                )
                table -= np.repeat(
                    steady * first.is_whole[:, None, None],
                    np.diff(firsts, append=len(table)),
                    axis=0,
                )
            rows = (order * panel[block, None] + np.arange(order)).ravel()
            spread = sparse.csc_array(
                (shares[block].ravel(), rows, order * np.arange(len(table) + 1)),
                (size * order, len(table)),
            )
            tables = tables + spread @ table.reshape(len(table), -1)
            np.maximum.at(largest, panel[block], np.abs(table).max(axis=2))
            errors += np.bincount(panel[block], weights[block] * error, size)
        shape = size, order, self.request.columns, WAITING + self.arrivals.roster.places
        tables = np.reshape(tables, shape) if panel.size else np.zeros(shape)
        return _Folded(tables.swapaxes(1, 2), largest, errors)
