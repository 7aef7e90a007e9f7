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

from ..._backend.device import slices
from ..._base.grouping import distinct_rows, groups_of, ranks, sums_by
from ..._base.types import Host
from ..._inversion import chebyshev
from ..scheduled.members import Members, Spans
from ..scheduled.question import Question
from ..scheduled.schedule import ROUNDING
from ..scheduled.sites import site
from .job import IN_SERVICE, LOST, WAITING
from .roster import Roster
from .solution import Laws, Solution

#: The panels that are kept for the next round of a search: at most so many, in 128 MiB.
_MOST_KEPT, _MOST_KEPT_ENTRIES = 2**12, 2**24
#: Tables go in blocks of this many entries, 4 MiB, which stay in the cache.
ENTRIES_PER_BLOCK = 2**19


@dataclass(frozen=True)
class Arrivals:
    """Those of the ascending `rows`."""

    question: Question
    solution: Solution
    roster: Roster
    rows: Host
    _kept: dict[tuple[int, float, float], Host] = field(default_factory=dict)

    @cached_property
    def _members(self) -> Spans:
        """An instant is a span without a length, whose density is its probability."""
        schedule = self.solution.plan.chain.schedule
        if self.question.starts is not None:
            return self.question.spans(schedule, self.rows)
        members = Members.of(self.rows, self.question.weights)
        levels, t = schedule.level_after(members.scenarios, members.times), members.times
        return Spans(members.owners, members.scenarios, levels, t, t, members.weights)

    @cached_property
    def _grouping(self) -> tuple[Spans, Host]:
        """One member of each lane, by ascending rows, and the lane of each member."""
        members = self._members
        if self.question.weights is None:
            return members, np.arange(members.low.size)
        keys = np.column_stack(
            [members.owners, members.levels, self.roster.kinds[members.scenarios]]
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

    def _joined(self, laws: Laws) -> Host:
        """From laws of the count to those of the state in which a job begins."""
        places, width = self.roster.places, laws.table.shape[-1]
        table = laws.table.reshape(len(laws.table), -1, width)
        found = np.zeros((*table.shape[:2], WAITING + places))
        firsts, room = laws.servers - laws.lows, self.roster.chain.room
        for own in groups_of(firsts):
            first, some = int(firsts[own[0]]), table[own]
            start, full = (min(max(n, 0), width) for n in (first, first + room))
            stop = max(min(full, first + places), start)
            found[own, :, IN_SERVICE] = some[..., :start].sum(axis=2)
            found[own, :, LOST] = some[..., full:].sum(axis=2)
            found[own, :, WAITING + start - first : WAITING + stop - first] = some[..., start:stop]
        return found

    def _summed(self, lanes: Host, rows: int, read: Callable[[Spans, Host], Laws]) -> Host:
        """For each of `lanes`, the weighted sum of what its members find: (lanes, rows, states).

        `read` gets some members, and the place of each one's lane in `lanes`.
        """
        order, starts = self._by_lane
        lane, place = ranks(starts[lanes + 1] - starts[lanes])
        members = self._members.take(order[starts[lanes[lane]] + place])
        found = np.zeros((lanes.size, rows, WAITING + self.roster.places))
        for block in slices(
            lane.size, max(2, ENTRIES_PER_BLOCK // (rows * self.solution.plan.width))
        ):
            own, first = members.take(block), lane[block.start]
            joined = self._joined(read(own, lane[block])).reshape(own.low.size, -1)
            sums = sums_by(
                lane[block] - first, joined, lane[block.stop - 1] - first + 1, own.densities
            )
            found[first : first + len(sums)] += sums.reshape(len(sums), rows, -1)
        return found

    def offsets(self, spans: Spans) -> tuple[Host, Host]:
        """From the start of each one's step to its two ends."""
        edges = self.solution.plan.chain.schedule.edges[0, spans.levels]
        return np.where(
            spans.low > edges * (1 + 2 * ROUNDING), spans.low - edges, 0
        ), spans.high - edges

    @cached_property
    def totals(self) -> Host:
        """What all jobs of each lane find, as (lanes, states)."""

        def read(own: Spans, _: Host) -> Laws:
            if self.question.starts is None:
                return self.solution.at(site(own.scenarios, own.low))
            low, high = self.offsets(own)
            laws = self.solution.integrals(own.scenarios, own.levels, high)
            if (late := low > 0).any():
                before = self.solution.integrals(own.scenarios[late], own.levels[late], low[late])
                laws.table[late] -= before.table
            return laws

        return self._summed(np.arange(self.lanes.low.size), 1, read)[:, 0]

    @cached_property
    def lost(self) -> Host:
        """For each lane, the part of its row's probability that the solution may have lost."""
        members = self._members
        shares = members.densities * (
            1 if self.question.starts is None else members.high - members.low
        )
        lost = self.solution.lost[members.scenarios, members.levels] + math.exp(-self.roster.nats)
        return np.bincount(self._grouping[1], shares * lost)

    @cached_property
    def places(self) -> Host:
        """For each lane, the places in the queue that its jobs may find."""
        plan, members = self.solution.plan, self._members
        tops = (plan.envelope.lows + plan.envelope.sizes - plan.servers)[
            members.scenarios, members.levels
        ]
        found = np.ones(self.lanes.low.size, dtype=int)
        np.maximum.at(found, self._grouping[1], np.minimum(tops, self.roster.places))
        return found

    def panels(self, lanes: Host, lengths: Host, start: float, order: int) -> Host:
        """What jobs find at Chebyshev nodes from the part `start` of each length to its end.

        The lengths count from the start of the lane's step. The shape is (lanes, order, states).
        """
        fractions = start + (1 - start) * chebyshev.fractions(order)

        def solved(some: Host) -> Host:
            def read(own: Spans, places: Host) -> Laws:
                return self.solution.within(
                    own.scenarios, own.levels, lengths[some][places], fractions
                )

            return self._summed(lanes[some], order, read)

        most = min(_MOST_KEPT, _MOST_KEPT_ENTRIES // (order * (WAITING + self.roster.places)))
        if len(self._kept) + lanes.size > most and not self._kept:
            return solved(np.arange(lanes.size))
        keys = [(*key, start) for key in zip(lanes.tolist(), lengths.tolist(), strict=True)]
        found = {key: self._kept[key] for key in keys if key in self._kept}
        if missing := [number for number, key in enumerate(keys) if key not in found]:
            found |= zip((keys[n] for n in missing), solved(np.array(missing)), strict=True)
        if len(self._kept) + len(missing) <= most:
            self._kept.update(found)
        return np.array([found[key] for key in keys])
