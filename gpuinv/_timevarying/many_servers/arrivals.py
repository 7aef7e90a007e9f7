"""What arriving jobs find, at instants or over windows.

A *lane* is all the arrivals of one row that share their times and their servers: one site or one
span, or the sum of those over pooled scenarios. What they find is a law over the states of
`job.py`, times the probability of the lane.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._backend.device import slices, sums_on
from ..._base.grouping import distinct_rows, ranks
from ..._base.types import Array, Host
from ..._inversion import chebyshev
from ..core.members import Members, Spans
from ..core.question import Question
from ..core.schedule import ROUNDING
from ..core.sites import site
from .job import IN_SERVICE, LOST, WAITING
from .laws import Laws, entries_per_block
from .roster import Roster
from .solution import CountSolution

#: The panels that are kept for the next round of a search: at most so many, in 128 MiB.
_MOST_KEPT, _MOST_KEPT_ENTRIES = 2**12, 2**24


@dataclass(frozen=True)
class Arrivals:
    """Those of the ascending `rows`."""

    question: Question
    solution: CountSolution
    roster: Roster
    rows: Host
    #: For each `start` of `panels`: the row of each lane and length, and the table of those rows.
    _kept: dict[float, tuple[dict[tuple[int, float], int], Array]] = field(default_factory=dict)

    @cached_property
    def _members(self) -> Spans:
        """An instant is a span without a length, whose density is its probability."""
        schedule = self.solution.plan.chain.schedule
        if self.question.starts is not None:
            return self.question.spans(schedule, self.rows)
        members = Members.of(self.rows, self.question.weights)
        intervals, t = schedule.interval_after(members.scenarios, members.times), members.times
        return Spans(members.owners, members.scenarios, intervals, t, t, members.weights)

    @cached_property
    def _grouping(self) -> tuple[Spans, Host]:
        """One member of each lane, by ascending rows, and the lane of each member."""
        members = self._members
        if self.question.weights is None:
            return members, np.arange(members.low.size)
        keys = np.column_stack(
            [members.owners, members.intervals, self.roster.kinds[members.scenarios]]
        )
        examples, lane = distinct_rows(*keys.T)
        order = np.lexsort(keys[examples].T[::-1])
        return members.take(examples[order]), np.argsort(order)[lane]

    @property
    def lanes(self) -> Spans:
        return self._grouping[0]

    @cached_property
    def _by_lane(self) -> tuple[Host, Host]:
        """The members in the order of their lanes, and where each lane begins in that."""
        lane = self._grouping[1]
        return np.argsort(lane, kind="stable"), np.append(0, np.cumsum(np.bincount(lane)))

    def _joined(self, laws: Laws) -> Array:
        """From laws of the count to those of the state in which a job begins."""
        places, room = self.roster.places, self.roster.chain.room
        parts = {
            LOST: laws.between(laws.servers + room, laws.lows + laws.table.shape[2]),
            IN_SERVICE: laws.between(laws.lows, laws.servers),
            WAITING: laws.from_count(laws.servers, places),
        }
        if not room:  # there is always one place, but here no job may take it
            parts[WAITING] = 0 * parts[WAITING]
        return self.solution.device.join([parts[state] for state in sorted(parts)], axis=2)

    def _summed(self, lanes: Host, rows: int, read: Callable[[Spans, Host], Laws]) -> Array:
        """For each of `lanes`, the weighted sum of what its members find: (lanes, rows, states).

        `read` gets some members, and the place of each one's lane in `lanes`.
        """
        order, starts = self._by_lane
        lane, place = ranks(starts[lanes + 1] - starts[lanes])
        members = self._members.take(order[starts[lanes[lane]] + place])
        device, owners, parts = self.solution.device, [], []
        at_once = max(2, entries_per_block(device) // (rows * self.solution.plan.width))
        for block in slices(lane.size, at_once):
            own, first = members.take(block), lane[block.start]
            joined = device.xp.reshape(self._joined(read(own, lane[block])), (own.low.size, -1))
            owners.append(np.arange(first, lane[block.stop - 1] + 1))
            parts.append(
                sums_on(device, lane[block] - first, joined, owners[-1].size, own.densities)
            )
        found, every = device.join(parts), np.concatenate(owners)
        if every.size > lanes.size:  # a lane lies in two blocks
            found = sums_on(device, every, found, lanes.size, np.ones(every.size))
        return device.xp.reshape(found, (lanes.size, rows, -1))

    def offsets(self, spans: Spans) -> tuple[Host, Host]:
        """From the start of each one's step to its two ends."""
        edges = self.solution.plan.chain.schedule.edges[0, spans.intervals]
        return np.where(
            spans.low > edges * (1 + 2 * ROUNDING), spans.low - edges, 0
        ), spans.high - edges

    @cached_property
    def totals(self) -> Array:
        """What all jobs of each lane find, as (lanes, 1, states)."""

        def read(own: Spans, _: Host) -> Laws:
            if self.question.starts is None:
                return self.solution.at(site(own.scenarios, own.low))
            low, high = self.offsets(own)
            laws = self.solution.integrals(own.scenarios, own.intervals, high)
            if (late := low > 0).any():
                before = self.solution.integrals(
                    own.scenarios[late], own.intervals[late], low[late]
                )
                device, places = self.solution.device, np.maximum(np.cumsum(late) - 1, 0)
                earlier = device.take(before.table, places) * device.put(1.0 * late[:, None, None])
                laws = laws._replace(table=laws.table - earlier)
            return laws

        return self._summed(np.arange(self.lanes.low.size), 1, read)

    @cached_property
    def lost(self) -> Host:
        """For each lane, the part of its row's probability that the solution may have lost."""
        members = self._members
        shares = members.densities * (
            1 if self.question.starts is None else members.high - members.low
        )
        lost = self.solution.lost[members.scenarios, members.intervals] + math.exp(
            -self.roster.nats
        )
        return np.bincount(self._grouping[1], shares * lost)

    @cached_property
    def places(self) -> Host:
        """For each lane, the places in the queue that its jobs may find."""
        plan, members = self.solution.plan, self._members
        tops = (plan.envelope.lows + plan.envelope.sizes - plan.servers)[
            members.scenarios, members.intervals
        ]
        found = np.ones(self.lanes.low.size, dtype=int)
        np.maximum.at(found, self._grouping[1], np.minimum(tops, self.roster.places))
        return found

    def panels(self, lanes: Host, lengths: Host, start: float, order: int) -> Array:
        """What jobs find at Chebyshev nodes from the part `start` of each length to its end.

        The lengths count from the start of the lane's step. The shape is (lanes, order, states).
        """
        fractions = start + (1 - start) * chebyshev.fractions(order)

        def solved(some: Host) -> Array:
            def read(own: Spans, places: Host) -> Laws:
                return self.solution.within(
                    own.scenarios, own.intervals, lengths[some][places], fractions
                )

            return self._summed(lanes[some], order, read)

        most = min(_MOST_KEPT, _MOST_KEPT_ENTRIES // (order * (WAITING + self.roster.places)))
        if lanes.size > most and not self._kept:
            return solved(np.arange(lanes.size))
        device, (rows, table) = self.solution.device, self._kept.get(start, ({}, None))
        keys = list(zip(lanes.tolist(), lengths.tolist(), strict=True))
        if missing := [number for number, key in enumerate(keys) if key not in rows]:
            rows = rows | {keys[number]: len(rows) + new for new, number in enumerate(missing)}
            added = solved(np.array(missing))
            table = added if table is None else device.join([table, added])
            if sum(len(own) for own, _ in self._kept.values()) + len(missing) <= most:
                self._kept[start] = rows, table
        return device.take(table, np.array([rows[key] for key in keys]))
