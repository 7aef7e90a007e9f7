"""The earlier arrivals that may still be present at a time t, as the pieces of an integral.

A *range* is one interval as seen from one t. Its points count back from its later end, so that
they keep their digits late in a long day, and so that equal lags are exactly equal.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._base.accuracy import Estimate
from ...._base.grouping import ranks
from ...._base.types import Host
from ...._distributions.goal import Goal
from ...._inversion.quadrature import Pieces, Rule
from ...core.clock import Clock
from ...core.members import Members
from ...core.schedule import ROUNDING
from ...core.sites import site
from ..read.segments import Segments
from .kinks import standing_kinks, within
from .reading import JOBS_PER_PIECE
from .workload import Workload

#: The intervals that the integral may run back through the cycles of a periodic queue.
_MOST_INTERVALS_BACK = 2**16
#: At x = 0 most laws make the tail singular, so the pieces there are short. The first has this many
#: service times, or the second value for errors below the third; tuned.
_FIRST_PIECE, _SHORT_PIECE, _TIGHT = 2.0, 1 / 8, 1e-9
#: Near x = 0 and near the start of an interval, pieces grow by this ratio.
_GRADING = 4.0
#: The root of the number of arrivals has the deviation 1/2, and a piece spans 12 of those.
_ROOT_PER_PIECE = 6.0
#: The tail is cut at atoms of this mass or more. It has only kinks there, which a solution smooths.
_LIGHTEST_CUT = 0.2


class Ranges(NamedTuple):
    members: Host
    scenarios: Host
    intervals: Host
    #: The offset of the later end within the interval.
    tops: Host
    #: From that end to t: the work that can be done, and the jobs that are expected.
    works: Host
    arrivals: Host


@dataclass(frozen=True)
class Past:
    """That of the sites of `members`. It ends where the work done since exceeds `reaches`, which
    has an entry for each interval of each scenario, or the arrivals since exceed `most_arrivals`.
    """

    workload: Workload
    clock: Clock
    members: Members
    reaches: Host
    most_arrivals: Host

    @cached_property
    def _now(self) -> tuple[Host, Host]:
        """The interval (start, end] of each site, and the offset there."""
        at, offsets = self.clock.schedule.locate(self.members.sites)
        durations = self.clock.schedule.durations[at]
        is_end = offsets >= durations - ROUNDING * self.members.times
        return at[1], np.where(is_end, durations, offsets)

    def _ranges(self, members: Host, back: Host) -> Ranges:
        """The intervals that lie `back` intervals before those of `members`."""
        clock, schedule = self.clock, self.clock.schedule
        scenarios, now, offsets = self.members.scenarios[members], *(a[members] for a in self._now)
        following = np.minimum(now - back + 1, now)
        elapsed = np.where(back > 0, offsets, 0)  # in the interval of t itself
        works = clock.capacities.between(scenarios, following, now)
        works = works + schedule.speeds[scenarios, now] * elapsed
        arrivals = clock.arrivals.between(scenarios, following, now)
        arrivals = arrivals + schedule.rates[scenarios, now] * elapsed
        intervals = (now - back) % schedule.size
        tops = np.where(back > 0, schedule.durations[scenarios, intervals], offsets)
        return Ranges(members, scenarios, intervals, tops, works, arrivals)

    def _counts(self, ranges: Ranges, back: Host = 0.0) -> Host:
        """Whether what arrived `back` before the later end of each range may still be present."""
        at, schedule = (ranges.scenarios, ranges.intervals), self.clock.schedule
        is_near = ranges.works + schedule.speeds[at] * back <= self.reaches[at]
        arrivals = ranges.arrivals + schedule.rates[at] * back
        return is_near & (arrivals < self.most_arrivals[self.members.owners[ranges.members]])

    @cached_property
    def depths(self) -> Host:
        """The number of intervals that count. Any before one that does not count less still."""
        every = np.arange(self.members.sites.size)
        most = self._now[0] + 1
        if self.clock.is_cyclic:
            most = np.full(every.size, _MOST_INTERVALS_BACK)
        depths = np.ones(every.size, dtype=int)
        for power in range(int(most.max()).bit_length(), -1, -1):
            tried = np.flatnonzero(depths + 2**power <= most)
            earliest = self._ranges(tried, depths[tried] + 2**power - 1)
            depths[tried[self._counts(earliest)]] += 2**power
        return depths

    @property
    def is_cut_short(self) -> Host:
        return self.clock.is_cyclic & (self.depths == _MOST_INTERVALS_BACK)

    @cached_property
    def ranges(self) -> Ranges:
        found = self._ranges(*ranks(self.depths))
        rates = self.clock.schedule.rates[found.scenarios, found.intervals]
        is_used = (rates > 0) & (found.tops > 0)
        return Ranges(*(column[is_used] for column in found))

    @cached_property
    def rates(self) -> Host:
        return self.clock.schedule.rates[self.ranges.scenarios, self.ranges.intervals]

    @cached_property
    def speeds(self) -> Host:
        return self.clock.schedule.speeds[self.ranges.scenarios, self.ranges.intervals]

    @cached_property
    def _paces(self) -> Host:
        """The jobs or service times in a unit of time, whichever are more."""
        return np.maximum(self.rates, self.speeds / self.clock.finest_scale)

    @cached_property
    def _starts(self) -> Host:
        return self.clock.schedule.edges[self.ranges.scenarios, self.ranges.intervals]

    def pieces_for(self, accuracy: float) -> Pieces:
        """The ranges, cut at kinks and graded towards x = 0."""
        least_x = self.clock.finest_scale * (_SHORT_PIECE if accuracy < _TIGHT else _FIRST_PIECE)
        ranges = self.ranges
        cleared = self._starts + ranges.tops - self.workload.cleared[ranges.scenarios]
        every = np.arange(ranges.tops.size)
        cuts = [(every, cleared), *self._cuts_in_x(least_x), self._cuts_near_the_edge()]
        pieces = Pieces.cut(0 * ranges.tops, ranges.tops, *_inside(cuts, ranges.tops))
        return self._counted(self._about_peaks(self._counted(pieces)))

    def _counted(self, pieces: Pieces) -> Pieces:
        ranges = Ranges(*(column[pieces.ranges] for column in self.ranges))
        return pieces.take(self._counts(ranges, pieces.low))

    def _cuts_in_x(self, least_x: float) -> list[tuple[Host, Host]]:
        """At the kinks that stand still, and where x has grown by a factor."""
        works, speeds = self.ranges.works, np.where(self.speeds > 0, self.speeds, np.inf)
        farthest = works + self.speeds * self.ranges.tops
        steps = math.log(max(farthest.max(initial=0) / least_x, 1), _GRADING)
        graded = within(least_x * _GRADING ** np.arange(steps), 2 * works, farthest / 1.5)
        standing = standing_kinks(self.workload, self.clock, _LIGHTEST_CUT)
        kinks = within(standing, works, farthest)
        return [(own, (x - works[own]) / speeds[own]) for own, x in (graded, kinks)]

    def _cuts_near_the_edge(self) -> tuple[Host, Host]:
        """A change of rate at the start of a long interval leaves a thin layer there."""
        tops = self.ranges.tops
        excess = np.maximum(tops * self._paces / JOBS_PER_PIECE, 1)
        own, depth = ranks(np.ceil(np.log(excess) / math.log(_GRADING)).astype(int))
        return own, tops[own] * (1 - _GRADING ** -(depth + 1.0))

    def _about_peaks(self, pieces: Pieces) -> Pieces:
        """The weight of n peaks at n arrivals with the width sqrt(n), which no piece may dwarf."""
        early = np.sqrt(self.arrivals(pieces.ranges, pieces.high))
        late = np.sqrt(self.arrivals(pieces.ranges, pieces.low))
        counts = np.ceil((early - late) / _ROOT_PER_PIECE).astype(int)
        if counts.max(initial=0) <= 1:
            return pieces
        own, part = ranks(np.maximum(counts - 1, 0))
        points = pieces.low[own] + (pieces.high - pieces.low)[own] * (part + 1) / counts[own]
        return pieces.cut_again((own, points))

    def arrivals(self, ranges: Host, back: Host) -> Host:
        """The jobs that are expected from `back` before the later end of `ranges` until t."""
        return self.ranges.arrivals[ranges] + self.rates[ranges] * back

    def jobs(self, pieces: Pieces) -> float:
        """The most jobs or service times in any of `pieces`."""
        return float(np.max((pieces.high - pieces.low) * self._paces[pieces.ranges], initial=0))

    def waiting(self, pieces: Pieces, rule: Rule, goal: Goal) -> Estimate:
        """At the nodes of `pieces`, the rate of arrivals that have not begun their service by t.

        That is rate(a) P(W(a) > C(t) - C(a)), times the weight of the scenario.
        """
        own = pieces.ranges
        tops, works, speeds = self.ranges.tops[own], self.ranges.works[own], self.speeds[own]
        now = self.members.times[self.ranges.members[own]]
        works = self.clock.past_ties(self.ranges.scenarios[own], now, works)
        segments = Segments(
            site(self.ranges.scenarios[own], self._starts[own]),
            tops - pieces.low,
            tops - pieces.high,
            works + speeds * pieces.low,
            works + speeds * pieces.high,
        )
        rates = (self.rates[own] * self.members.weights[self.ranges.members[own]])[:, None]
        return self.workload.along(segments, rule, goal).mapped(lambda array: rates * array)


def _inside(cuts: list[tuple[Host, Host]], tops: Host) -> list[tuple[Host, Host]]:
    """Without the cuts that fall outside of their range, or on its ends but for rounding."""
    kept = [np.abs(back / tops[own] - 0.5) < 0.5 - 16 * ROUNDING for own, back in cuts]
    return [(own[inner], back[inner]) for (own, back), inner in zip(cuts, kept, strict=True)]
