"""Any queue under a smooth arrival rate, as the limit of its answers on ever finer schedules."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..._backend.device import Device
from ..._base import checks
from ..._base.accuracy import Estimate, Tolerance
from ..._base.effort import MOST_INTERVALS
from ..._base.grouping import distinct_with_places, run_starts
from ..._base.types import Host
from ..._distributions.goal import SMALLEST_FLOAT, Goal, Kind, convert
from ..._distributions.law import Law
from ..._distributions.single import SingleLaw
from ..._inversion.panels import Panels, Surface, fit
from . import requests
from .crossings import LEVEL_ACCURACY, Crossed, crossings_in_table
from .driver import Attempts, Part, Refined, Refinement, Request, in_groups
from .question import Question
from .rate_function import FIT_NOISE, Rate
from .schedule import Schedule
from .sites import site

#: With more times than this, they are close enough to grade each other's steps; tuned.
_MOST_GRADED_TIMES = 30
#: The steps towards a time shrink by halves down to this part of a service time; tuned.
_FINEST = 2.0**-7
#: A mesh starts with at most this many cells besides those. Far from the times that are asked
#: for, only the rate's mean over a cell matters.
_MOST_EVEN_CELLS = 128
#: Intervals in the finest mesh that is tried: some ten seconds.
_MOST_STEPS = 25_000
#: Rates this close, relative to their size, are equal but for the noise of the fit.
_SAME_RATE = 1e-12
#: The jobs that a wave may move unseen, over the tolerance; a margin for the sum over the cells.
_UNSEEN_SHARE = 0.1
#: A count is interpolated in t beyond this many times, about the nodes that it then takes.
_MOST_COUNTED_TIMES = 100
#: So many times size a table of counts, which goes this factor beyond their quantiles. A time that
#: needs more gets a search of its own.
_TIMES_SAMPLED, _TABLE_MARGIN = 24, 1.5
#: The part of the tolerance for the answer on one mesh. The rest is for the change between two.
_MESH_SHARE = 1 / 3
#: Halving the steps divides their fourth-order error by this. A change within the second value
#: times the error of the answers on a mesh cannot be refined away; tuned.
_ERROR_RATIO, _NOISE_MARGIN = 16.0, 3.0
#: A backstop: from eight cells, this many halvings pass _MOST_STEPS.
_MOST_HALVINGS = 12
#: A ratio this close to a whole number is one but for rounding, and takes no further cell.
_WHOLE = 1e-9
#: Edges of a mesh this close, relative to their size, are one: a few hundred roundings.
_SAME_TIME = 1e-13
_COARSE = (
    "The rate changes too fast for the steps that can be afforded; ask for a looser tolerance."
)


class Model(Protocol):
    def engine(self, question: Question, schedule: Schedule) -> Crossed:
        """The family that answers `question` on a schedule of constant rates."""


@dataclass(frozen=True, eq=False, repr=False)
class Varying(Crossed):
    """`coarse` is a schedule with the service law and the capacities, whose rates do not count."""

    rate: Rate
    coarse: Schedule
    is_cyclic: bool
    question: Question
    model: Model

    @property
    def is_discrete(self) -> bool:
        return self.question.is_count

    @property
    def _service(self) -> SingleLaw:
        return self.coarse.laws[0]

    @property
    def _changes(self) -> Host:
        """The times at which the capacity changes."""
        return self.coarse.edges[0, run_starts(self.coarse.speeds[0])[1:]]

    def schedules(self, rows: Host, accuracy: float = math.inf) -> Iterator[Schedule]:
        """On ever finer meshes, for answers with about that relative `accuracy`."""
        mesh = self.rate.followed(self._first_mesh(rows), _UNSEEN_SHARE * max(accuracy, FIT_NOISE))
        for halvings in range(_MOST_HALVINGS):
            if halvings > 2 and 2 * mesh.size > _MOST_STEPS:
                return
            yield self._schedule(mesh)
            mesh = np.union1d(mesh, (mesh[:-1] + mesh[1:]) / 2)

    def engines(self, rows: Host) -> Iterator[Crossed]:
        return (self.model.engine(self.question, own) for own in self.schedules(rows))

    def _schedule(self, mesh: Host) -> Schedule:
        """Intervals are joined where nothing changes, since those need no steps."""
        durations, rates = self.rate.halves(mesh)
        edges = np.append(
            np.repeat(mesh[:-1], 2) + durations * (np.arange(rates.size) % 2), mesh[-1]
        )
        # A job that waits sees the later capacities, but not the later arrivals.
        later = np.append(self._changes, self.rate.end) if self._changes.size else mesh[:0]
        later = later[later > mesh[-1] * (1 + _SAME_TIME)]
        edges, rates = np.append(edges, later), np.append(rates, 0 * later)
        middles = (edges[:-1] + edges[1:]) / 2
        intervals = self.coarse.interval_after(np.zeros(middles.size, dtype=int), middles)
        capacities = self.coarse.speeds[0, intervals]
        starts = run_starts(np.round(np.log(rates + SMALLEST_FLOAT) / _SAME_RATE), capacities)
        lengths = np.diff(edges[starts], append=edges[-1])
        means = np.add.reduceat(np.diff(edges) * rates, starts) / lengths
        return Schedule.of(lengths, means, (self._service,), capacities[starts])

    def _first_mesh(self, rows: Host) -> Host:
        """It has the times of `rows` and the corners of the model among its edges."""
        times = self.question.times(rows)
        end = self.rate.end if self.is_cyclic else float(times[-1]) or self.rate.end
        # The orders hold once a step is short against a service time and an interarrival time,
        # or against its distance from the next time that is asked for.
        short = min(4 * self._service.scale, 4 / (self.rate.values.max() or 1 / end), end / 8)
        longest = max(short, end / _MOST_EVEN_CELLS)
        finest = short * (_FINEST / 4 if times.size <= _MOST_GRADED_TIMES else 1)
        backs = longest * 0.5 ** np.arange(math.floor(math.log2(longest / finest)) + 1)
        gaps = np.diff(times, prepend=-np.inf if self.is_cyclic else 0)
        is_used = (backs < gaps[:, None]) & (backs * (1 + _WHOLE) > finest)
        graded = (times[:, None] - backs)[is_used]
        corners = np.append(self.rate.corners, self._changes)
        fixed = np.unique(np.concatenate([[0, end], times, corners, graded % end]))
        fixed = fixed[(fixed <= end) & (np.diff(fixed, append=np.inf) > _SAME_TIME * fixed)]
        cells = np.ceil(np.diff(fixed) / longest - _WHOLE).astype(int).clip(1)
        checks.at_most("steps", 8 * cells.sum(), MOST_INTERVALS, "Ask for fewer times per call.")
        return np.interp(np.arange(cells.sum() + 1), np.append(0, np.cumsum(cells)), fixed)

    def _limit(self, request: Request[Law]) -> Estimate:
        return in_groups(request, [(np.arange(request.rows.size), _OnFinerMeshes(self))])

    def _at_many_times(
        self, rows: Host, table: Callable[[Host], Estimate], columns: Host, goal: Goal
    ) -> Surface:
        """`table` at Chebyshev nodes in t, since a count's work grows like the times squared."""
        origins = site(0, np.append(0, self.rate.corners))
        axes = [Panels.graded(rows, origins), Panels.plain(columns)]
        return fit(axes, lambda panels: table(panels[0].nodes), goal.allowed)

    def _has_many_times(self, rows: Host) -> bool:
        """A count may jump where the capacity changes, so it is then not interpolated."""
        is_smooth_count = self.is_discrete and not self._changes.size
        return is_smooth_count and np.unique(rows).size > _MOST_COUNTED_TIMES

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        def limit(some: Host, points: Host) -> Estimate:
            return self._limit(requests.pairs(kind, some, points, goal))

        if kind == "logsf" or not self._has_many_times(rows):
            return convert(kind, kind, limit(rows, x))
        (rows, row), (x, column) = distinct_with_places(rows), distinct_with_places(x)

        def table(nodes: Host) -> Estimate:
            return limit(np.repeat(nodes, x.size), np.tile(x, nodes.size)).reshaped(-1, x.size)

        return convert(kind, kind, self._at_many_times(rows, table, x, goal).at_pairs(row, column))

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        def limit(some: Host) -> Estimate:
            return self._limit(requests.moments(some, order, goal))

        def table(nodes: Host) -> Estimate:
            return limit(nodes).reshaped(-1, 1)

        if not self._has_many_times(rows):
            return limit(rows)
        every = np.arange(rows.size)
        return self._at_many_times(rows, table, np.zeros(1), goal).at_pairs(every, 0 * every)

    def transforms(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        def ask(law: Law, rows: Host, goal: Goal) -> Estimate:
            return law.transforms(rows, s, goal)

        return self._limit(requests.by_row(ask, rows, goal))

    def masses_at_infinity(self, rows: Host, goal: Goal) -> Estimate:
        if self.is_discrete:
            return super().masses_at_infinity(rows, goal)
        return convert("sf", "sf", self._limit(requests.masses_at_infinity(rows, goal)))

    def quantiles(self, upper: bool, rows: Host, q: Host, goal: Goal) -> Estimate:
        if self.is_discrete:
            return super().quantiles(upper, rows, q, goal)
        found = self._limit(requests.quantiles(upper, rows, q, goal))
        return found._replace(value=np.maximum(found.value, 0))

    def crossings(self, rows: Host, levels: Host, goal: Goal) -> Estimate:
        if not self._has_many_times(rows):
            return self._limit(requests.crossings(rows, levels, goal))
        # A crossing has kinks in t, so it is taken from a table of tails. A few times size that.
        some = np.unique(rows[:: 1 + rows.size // _TIMES_SAMPLED])
        sampled = next(self.engines(some)).crossings(some, np.full(some.size, levels.min()), goal)
        counts = np.arange(_TABLE_MARGIN * (sampled.value.max() + 2) + 1) // 1
        inner = goal.to(Tolerance(LEVEL_ACCURACY * np.minimum(levels, 1 - levels).min()))
        tails = self.pairs("sf", np.repeat(rows, counts.size), np.tile(counts, rows.size), inner)
        return crossings_in_table(tails.reshaped(rows.size, -1), levels)

    def scales(self, rows: Host) -> Host:
        law = next(self.engines(rows)) if self.is_discrete else self._service
        return law.scales(rows)

    def support(self, rows: Host) -> tuple[Host, Host]:
        return next(self.engines(rows)).support(rows)


@dataclass(frozen=True)
class _OnFinerMeshes(Refined[Law, Schedule]):
    varying: Varying
    name = "ever shorter steps of the rate"
    refinement = Refinement(
        _COARSE,
        reading_share=_MESH_SHARE,
        noise_margin=_NOISE_MARGIN,
        closes_answers=False,
        error_ratio=_ERROR_RATIO,
    )

    def plans(self, request: Request[Law], attempts: Attempts) -> Iterator[Schedule]:
        sizes = 1.0, self.varying.coarse.laws[0].scale
        accuracy = min(request.goal.least_allowed(size) / size for size in sizes)
        return self.varying.schedules(request.rows, accuracy)

    def solve(self, plan: Schedule, rows: Host, device: Device) -> Iterator[Part[Law]]:
        engine = self.varying.model.engine(self.varying.question, plan)
        yield Part(np.arange(rows.size), engine, rows)
