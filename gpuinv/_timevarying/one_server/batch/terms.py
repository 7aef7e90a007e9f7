"""Any linear answer as a sum of the workload's tails, by (21) and (22) in docs/method.md.

The terms depend on the times and the speeds, and so are the same for all scenarios.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._base.grouping import places_between
from ...._base.types import Host
from ...._inversion.quadrature import Pieces
from ...core.members import MOST_CANCELLATION, Members, Spans
from ...core.question import Quantity
from ...core.schedule import ROUNDING
from ...core.sites import site
from ..march.resolution import Resolution
from ..questions.reading import JOBS_PER_PIECE
from .survey import Survey, UnfitError, with_rates

#: The x whose tail is 1, and the law of no job.
CERTAIN, NO_JOB = -1.0, -1
#: A limit on the host's time and memory: some 200 MB, and a second.
_MOST_TERMS = 2**20
#: Most laws make the tail singular at x = 0. A piece meets that if one end has this part of the
#: other's x. It is then graded by so many nats for each of accuracy; tuned on gamma laws.
_NEAR_ZERO, _GRADING_PER_NAT = 1e-3, 0.5


class Terms(NamedTuple):
    """Each adds its weight times P(W + S > x) to an output, where S has the law `jobs`.

    W is taken at an offset within an interval, or is integrated over time up to there.
    """

    outputs: Host
    weights: Host
    intervals: Host
    offsets: Host
    x: Host
    jobs: Host = NO_JOB
    is_integral: Host = False
    #: Whether it is also multiplied by the interval's arrival rate.
    is_per_job: Host = False

    @classmethod
    def joined(cls, *parts: "Terms") -> "Terms":
        """The fields of each part broadcast."""
        require_few(sum(np.broadcast(*part).size for part in parts))
        flat = ([field.ravel() for field in np.broadcast_arrays(*part)] for part in parts)
        return cls(*map(np.concatenate, zip(*flat, strict=True)))

    def take(self, chosen: Host) -> "Terms":
        return Terms(*(column[chosen] for column in self))


class TailPoints(NamedTuple):
    """Each adds its weight times the tail of one row's variable, at a value, to an output."""

    rows: Host
    values: Host
    outputs: Host
    weights: Host


def require_few(terms: int) -> None:
    if terms > _MOST_TERMS:
        raise UnfitError


@dataclass(frozen=True, eq=False)
class BatchRows:
    """A `quantity` at the times `stops`, or for the jobs that arrive from `starts` until then."""

    survey: Survey
    quantity: Quantity
    starts: Host | None
    stops: Host
    #: Whether to grade towards x = 0. That takes many more terms, so a first round does without.
    may_be_singular: bool

    @property
    def size(self) -> int:
        return int(self.stops.size)

    @cached_property
    def last_intervals(self) -> Host:
        return self.survey.envelope.interval_before(_first(self.stops), self.stops)

    @cached_property
    def spans(self) -> Spans:
        """The windows, cut at the edges of the intervals. An instant is a span of no length."""
        envelope, every = self.survey.envelope, np.arange(self.size)
        if self.starts is None:
            return Spans(every, 0 * every, self.last_intervals, self.stops, self.stops, 0 * every)
        busy = with_rates(envelope, np.ones((1, envelope.size)))
        return Spans.of(busy, Members.of(site(0, every), None), self.starts, self.stops)

    def terms(self, points: TailPoints, resolution: Resolution) -> Terms:
        """Those of a window add up to its tail times its expected arrivals."""
        points = TailPoints(*(field.ravel() for field in np.broadcast_arrays(*points)))
        require_few(int(np.bincount(self.spans.owners, minlength=self.size)[points.rows].sum()))
        point, span = places_between(self.spans.owners, points.rows, points.rows)
        points, spans = TailPoints(*(field[point] for field in points)), self.spans.take(span)
        if self.starts is None:
            return Terms.joined(self._at(points, spans.intervals, spans.high))
        pieces = self._cut_at_changes(spans, points.values)
        intervals, middles = spans.intervals[pieces.ranges], (pieces.low + pieces.high) / 2
        since_edge = pieces.high - self.survey.envelope.edges[0, intervals]
        is_spell = since_edge <= MOST_CANCELLATION * (pieces.high - pieces.low)
        later = middles + np.maximum(points.values[pieces.ranges], 0)
        is_spell &= self._speed(middles) == self._speed(later)
        spells = self._by_integrals(points, spans, pieces.take(is_spell))
        others = self._by_quadrature(points, spans, pieces.take(~is_spell), resolution)
        return Terms.joined(*spells, others)

    def _speed(self, t: Host) -> Host:
        return self.survey.clock.speed(_first(t), t)

    def _cut_at_changes(self, spans: Spans, delays: Host) -> Pieces:
        """Where the end of the delay meets a change of speed."""
        ends = spans.low + delays, spans.high + delays
        span, changes = self.survey.clock.speed_changes(spans.scenarios, *ends)
        pieces = Pieces.cut(spans.low, spans.high, (span, changes - delays[span]))
        return pieces.take(pieces.high - pieces.low > 4 * ROUNDING * ends[1][pieces.ranges])

    def _by_integrals(self, points: TailPoints, spans: Spans, pieces: Pieces) -> list[Terms]:
        """The work ahead is the same throughout, so a piece is a difference of two integrals."""
        own, intervals = (
            TailPoints(*(f[pieces.ranges] for f in points)),
            spans.intervals[pieces.ranges],
        )
        edges = self.survey.envelope.edges[0, intervals]
        terms = self._at(own, intervals, (pieces.low + pieces.high) / 2)
        upper = Terms.joined(terms._replace(is_integral=True, is_per_job=True))
        lower = upper._replace(offsets=pieces.low - edges, weights=-upper.weights)
        is_late = pieces.low > edges * (1 + 2 * ROUNDING)
        return [upper._replace(offsets=pieces.high - edges), lower.take(is_late)]

    def _by_quadrature(
        self, points: TailPoints, spans: Spans, pieces: Pieces, resolution: Resolution
    ) -> Terms:
        clock = self.survey.clock
        paces = np.maximum(self.survey.highs, clock.schedule.speeds.max() / clock.finest_scale)
        longest = JOBS_PER_PIECE / paces[spans.intervals[pieces.ranges]]
        if self.may_be_singular:
            shortest = longest * math.exp(-_GRADING_PER_NAT * resolution.nats)
            longest = np.where(self._meets_zero(points, pieces), shortest, longest)
        pieces = pieces.graded(longest)
        intervals, lengths = spans.intervals[pieces.ranges], pieces.high - pieces.low
        jobs = np.max(lengths * paces[intervals], initial=0)
        rule = resolution.rule(jobs)
        require_few(intervals.size * rule.order)
        own = TailPoints(*(np.repeat(field[pieces.ranges], rule.order) for field in points))
        own = own._replace(weights=own.weights * np.outer(lengths, rule.weights).ravel())
        terms = self._at(own, np.repeat(intervals, rule.order), pieces.nodes(rule).ravel())
        return terms._replace(is_per_job=True)

    def _meets_zero(self, points: TailPoints, pieces: Pieces) -> Host:
        """Whether the work ahead falls to 0 at just one end, as it does beside an outage."""
        ends, delays = np.array([pieces.low, pieces.high]), points.values[pieces.ranges].clip(0)
        works = self.survey.clock.work(_first(ends).ravel(), ends.ravel(), np.tile(delays, 2))
        least, most = np.sort(works.reshape(2, -1), axis=0)
        return least < _NEAR_ZERO * most

    def _at(self, points: TailPoints, intervals: Host, t: Host) -> Terms:
        """For a job that arrives at t. Its delay exceeds w if the work exceeds C(t + w) - C(t)."""
        clock, x, jobs = self.survey.clock, points.values, NO_JOB
        if self.quantity != "workload":
            delays = np.maximum(points.values, 0)
            x = clock.work(_first(t), t, delays)
            is_waiting = self._speed(t + delays) == 0
            if self.quantity == "sojourn_time":
                is_waiting, jobs = True, clock.schedule.which[0, clock.interval_at(_first(t), t)]
            x = np.where((points.values < 0) | ((x == 0) & is_waiting), CERTAIN, x)
        offsets = t - self.survey.envelope.edges[0, intervals]
        return Terms(points.outputs, points.weights, intervals, offsets, x, jobs)

    def work_within(self, delay: float) -> float:
        """The most work that a value of the variable stands for."""
        speeds = self.survey.clock.schedule.speeds
        return delay if self.quantity == "workload" else delay * float(speeds.max())


def _first(t: Host) -> Host:
    """The number of the only scenario, for each t."""
    return np.zeros(t.shape, dtype=int)
