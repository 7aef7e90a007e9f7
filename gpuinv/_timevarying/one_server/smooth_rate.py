"""The workload under a smooth arrival rate, as the limit of piecewise-constant ones.

The generator is linear in the rate. So two half steps with the constant rates

    mean -/+ (2 / 3) (slope of the best line over the step) (step / 2)

match the true evolution to fourth order (a commutator-free Magnus step), and one Richardson step on
successive halvings gives sixth.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import special

from ..._base import checks
from ..._base.accuracy import Estimate, Tolerance
from ..._base.effort import MOST_INTERVALS
from ..._base.frozen import Frozen
from ..._base.grouping import distinct_with_places, run_starts, sums_by
from ..._base.types import Host
from ..._distributions.goal import SMALLEST_FLOAT, Goal, Kind, convert
from ..._distributions.single import SingleLaw
from ..._inversion import chebyshev
from ..._inversion.panels import Panels, Surface, fit
from ..._inversion.refinement import refine
from ..core.clock import Clock
from ..core.crossings import LEVEL_ACCURACY, Crossed, crossings_in_table
from ..core.question import Question
from ..core.schedule import Schedule
from ..core.sites import site
from .plan.starts import Periodic
from .questions.engine import OneServerEngine
from .questions.workload import Workload

#: Chebyshev nodes on a piece of the rate function. The pieces are short, so this is ample.
_ORDER = 16
#: A limit on input: each jump takes some 40 pieces.
_MOST_PIECES = 20_000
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
#: The first look at the function has this many even pieces, so that no short peak is stepped over.
FIRST_PIECES = 256
#: A piece is good if its error is below the first part of the largest rate, or if its error times
#: its width is below the second part of all arrivals at that rate. Both are near round-off.
_FIT_ERROR, _NEGLIGIBLE_AREA = 2e-13, 1e-16
#: A window weighs its arrivals by the rate, however faint. So a piece must also be right to this
#: part of its own values, unless it is already shorter than the second part of the whole.
_FAINT_ERROR, _LEAST_FAINT_PIECE = 1e-10, 3e-4
#: A piece below this part of the whole was halved eight times, which only a corner asks for.
_NARROW = 2e-5
#: A step in value or slope between pieces, above this part of the largest rate, is a corner; tuned.
_LEAST_CORNER = 1e-9
#: A polynomial with this many terms follows about one period of a wave. The second mesh, whose
#: cells are half as long, then sees it.
_TERMS_SEEN = 9
#: The noise in what that polynomial leaves, relative to the largest rate: a few times the fit's.
_NOISE = 1e-12
#: The jobs that a wave may move unseen, over the tolerance; a margin for the sum over the cells.
_UNSEEN_SHARE = 0.1
#: A count is interpolated in t beyond this many times, about the nodes that it then takes.
_MOST_COUNTED_TIMES = 100
#: So many times size a table of counts, which goes this factor beyond their quantiles. A time that
#: needs more gets a search of its own.
_TIMES_SAMPLED, _TABLE_MARGIN = 24, 1.5
#: The part of the tolerance for the answer on one mesh. The rest is for the change between two.
_MESH_SHARE = 1 / 3
#: A backstop: from eight cells, this many halvings pass _MOST_STEPS.
_MOST_HALVINGS = 12
#: A ratio this close to a whole number is one but for rounding, and takes no further cell.
_WHOLE = 1e-9
#: Edges of a mesh this close, relative to their size, are one: a few hundred roundings.
_SAME_TIME = 1e-13
_COARSE = (
    "The rate changes too fast for the steps that can be afforded; ask for a looser tolerance."
)
_TOO_FAST = "The rate swings too often to be followed. Give its means as durations and rates."


@dataclass(frozen=True, eq=False, repr=False)
class Rate(Frozen):
    """A rate function as polynomial pieces, so that the function itself need not be kept."""

    edges: Host
    values: Host

    @classmethod
    def sample(cls, function: Callable[[Any], Any], duration: float) -> "Rate":
        """Fit `function` by Chebyshev pieces, which shrink towards its jumps and kinks."""
        if not callable(function):
            raise TypeError(f"`rate` must be a function of time, but is {function!r}.")

        def sampled(t: Host) -> Host:
            try:
                values = np.broadcast_to(checks.numbers("rate(t)", function(t)), t.shape)
            except (TypeError, ValueError):  # it takes one number at a time
                values = np.array([checks.number("rate(t)", function(at)) for at in t.tolist()])
            if (bad := ~(np.isfinite(values) & (values >= 0))).any():
                raise ValueError(
                    f"`rate` must be finite and at least 0, but rate({t[bad][0]:.6g}) is "
                    f"{values[bad][0]:g}."
                )
            return values

        fine = np.linspace(0, duration, FIRST_PIECES + 1)
        size = sampled(chebyshev.sample_points(fine[:-1], fine[1:], _ORDER).ravel()).max()

        def is_good(values: Host, errors: Host, low: Host, high: Host) -> Host:
            is_negligible = errors * (high - low) <= _NEGLIGIBLE_AREA * size * duration
            has_digits = errors <= _FAINT_ERROR * np.abs(values).max(axis=-1)
            has_digits |= high - low <= _LEAST_FAINT_PIECE * duration
            return ((errors <= _FIT_ERROR * size) | is_negligible) & has_digits

        edges, values, errors = chebyshev.fit_pieces(sampled, fine, _ORDER, is_good, _MOST_PIECES)
        if errors.size >= _MOST_PIECES:
            raise ValueError(
                f"`rate` is too irregular to be followed by {_MOST_PIECES:,} smooth pieces. Give "
                "durations and rates instead, if it is a step function."
            )
        return cls(edges, values)

    @property
    def end(self) -> float:
        return float(self.edges[-1])

    def __call__(self, t: Host) -> Host:
        piece = np.clip(np.searchsorted(self.edges, t.ravel()) - 1, 0, self.edges.size - 2)
        local = 2 * (t.ravel() - self.edges[piece]) / np.diff(self.edges)[piece] - 1
        return chebyshev.interpolate(self.values[piece], local).reshape(t.shape)

    @property
    def corners(self) -> Host:
        """The jumps and kinks, each at the piece that was halved most often about it."""
        widths = np.pad(np.diff(self.edges), 1, constant_values=np.inf)
        is_least = (widths[1:-1] <= widths[:-2] * 1.01) & (widths[1:-1] < widths[2:] / 1.5)
        is_narrow = widths[1:-1] < _NARROW * self.end
        # One that falls on an edge of the first look needed no halving, so compare the two sides.
        series, degrees = self.values @ chebyshev.analysis(_ORDER), np.arange(_ORDER)
        jumps = series[1:] @ (-1.0) ** degrees - series[:-1].sum(axis=1)
        at_starts = series @ ((-1.0) ** (degrees + 1) * degrees**2) / widths[1:-1]
        at_ends = series @ degrees**2.0 / widths[1:-1]
        kinks = (at_starts[1:] - at_ends[:-1]) * np.minimum(widths[1:-2], widths[2:-1])
        differs = np.maximum(np.abs(jumps), np.abs(kinks)) > _LEAST_CORNER * self.values.max()
        is_edge = np.append(False, differs & ~is_narrow[1:] & ~is_narrow[:-1])
        return self.edges[:-1][(is_least & is_narrow) | is_edge]

    def _fits(self, mesh: Host, terms: int) -> tuple[Host, Host]:
        """The first Legendre coefficients (cells, terms), and the mean of what they leave."""
        cuts = np.union1d(mesh, self.edges[self.edges < mesh[-1]])
        nodes, weights = special.roots_legendre((_ORDER + terms) // 2)
        radii, cell = np.diff(cuts)[:, None] / 2, np.searchsorted(mesh, cuts[:-1], side="right") - 1
        since_cut, lengths = radii * (1 + nodes), np.diff(mesh)[cell, None]
        values, weights = self(cuts[:-1, None] + since_cut), radii * weights / lengths
        position = 2 * ((cuts[:-1] - mesh[cell])[:, None] + since_cut) / lengths - 1
        polynomials = legvander(position, terms - 1)
        means = np.einsum("pn,pnk->pk", values * weights, polynomials)
        series = sums_by(cell, means, mesh.size - 1) * (2 * np.arange(terms) + 1)
        residuals = np.abs(values - np.einsum("pk,pnk->pn", series[cell], polynomials))
        return series, np.bincount(cell, np.vecdot(residuals, weights))

    def halves(self, mesh: Host) -> tuple[Host, Host]:
        """The durations and rates of two intervals for each cell of `mesh`."""
        mean, slope = self._fits(mesh, 2)[0].T
        mean = np.maximum(mean, 0)
        tilt = np.clip(2 / 3 * slope, -mean, mean)
        return np.repeat(np.diff(mesh) / 2, 2), np.column_stack([mean - tilt, mean + tilt]).ravel()

    def followed(self, mesh: Host, jobs: float) -> Host:
        """`mesh`, with cells halved until none holds a wave that moves more than so many `jobs`.

        A cell with whole periods of a wave sees a constant rate, and so may its halves. Comparing
        the two would then show nothing.
        """
        while True:
            unseen = self._fits(mesh, _TERMS_SEEN)[1] - _NOISE * self.values.max()
            is_coarse = unseen * np.diff(mesh) > jobs
            if not is_coarse.any():
                return mesh
            mesh = np.union1d(mesh, (mesh[:-1] + mesh[1:])[is_coarse] / 2)
            checks.at_most("steps", 8 * (mesh.size - 1), MOST_INTERVALS, _TOO_FAST)

    def schedule(self, mesh: Host, service: SingleLaw) -> Schedule:
        """`halves`, with intervals joined where the rate is constant, and so needs no steps."""
        durations, rates = self.halves(mesh)
        starts = run_starts(np.round(np.log(rates + SMALLEST_FLOAT) / _SAME_RATE))
        lengths = np.add.reduceat(durations, starts)
        arrivals = np.add.reduceat(durations * rates, starts)
        return Schedule.of(lengths, arrivals / lengths, (service,))


@dataclass(frozen=True, eq=False, repr=False)
class Varying(Crossed):
    """A question about a smooth rate, as the limit of its answers on ever finer schedules."""

    rate: Rate
    service: SingleLaw
    #: None for the periodic regime.
    initial: SingleLaw | None
    question: Question

    @property
    def is_discrete(self) -> bool:
        return self.question.is_count

    def answers(self, rows: Host, accuracy: float = math.inf) -> Iterator[OneServerEngine]:
        """On ever finer meshes, for answers with about that relative `accuracy`."""
        mesh = self.rate.followed(self._first_mesh(rows), _UNSEEN_SHARE * max(accuracy, _NOISE))
        for halvings in range(_MOST_HALVINGS):
            if halvings > 2 and 2 * mesh.size > _MOST_STEPS:
                return
            schedule = self.rate.schedule(mesh, self.service)
            workload = Workload.of(schedule, self.initial or Periodic(schedule))
            yield OneServerEngine(self.question, workload, Clock(schedule, self.initial is None))
            mesh = np.union1d(mesh, (mesh[:-1] + mesh[1:]) / 2)

    def _first_mesh(self, rows: Host) -> Host:
        """It has the times of `rows` and the corners of the rate among its edges."""
        times = self.question.times(rows)
        end = self.rate.end if self.initial is None else float(times[-1]) or self.rate.end
        # The orders hold once a step is short against a service time and an interarrival time,
        # or against its distance from the next time that is asked for.
        short = min(4 * self.service.scale, 4 / (self.rate.values.max() or 1 / end), end / 8)
        longest = max(short, end / _MOST_EVEN_CELLS)
        finest = short * (_FINEST / 4 if times.size <= _MOST_GRADED_TIMES else 1)
        backs = longest * 0.5 ** np.arange(math.floor(math.log2(longest / finest)) + 1)
        gaps = np.diff(times, prepend=-np.inf if self.initial is None else 0)
        is_used = (backs < gaps[:, None]) & (backs * (1 + _WHOLE) > finest)
        graded = (times[:, None] - backs)[is_used]
        fixed = np.unique(np.concatenate([[0, end], times, self.rate.corners, graded % end]))
        fixed = fixed[(fixed <= end) & (np.diff(fixed, append=np.inf) > _SAME_TIME * fixed)]
        cells = np.ceil(np.diff(fixed) / longest - _WHOLE).astype(int).clip(1)
        checks.at_most("steps", 8 * cells.sum(), MOST_INTERVALS, "Ask for fewer times per call.")
        return np.interp(np.arange(cells.sum() + 1), np.append(0, np.cumsum(cells)), fixed)

    def _limit(
        self, rows: Host, ask: Callable[[OneServerEngine, Goal], Estimate], goal: Goal
    ) -> Estimate:
        """The limit of `ask` over ever finer schedules, by Richardson's extrapolation.

        Halving the steps divides a fourth-order error by 16, so a fifteenth of the change is added.
        """
        inner = goal.share(_MESH_SHARE)
        accuracy = min(goal.least_allowed(size) / size for size in (1.0, self.service.scale))

        def extrapolated() -> Iterator[Estimate]:
            earlier = None
            for law in self.answers(rows, accuracy):
                value, error, _ = ask(law, inner)
                change = 0 if earlier is None else np.nan_to_num(value - earlier)
                yield Estimate(value + change / 15, error)
                earlier = value

        return refine(extrapolated(), goal.allowed, _COARSE, margin=3, reading_share=_MESH_SHARE)

    def _at_many_times(
        self, rows: Host, table: Callable[[Host], Estimate], columns: Host, goal: Goal
    ) -> Surface:
        """`table` at Chebyshev nodes in t, since a count's work grows like the times squared."""
        origins = site(0, np.append(0, self.rate.corners))
        axes = [Panels.graded(rows, origins), Panels.plain(columns)]
        return fit(axes, lambda panels: table(panels[0].nodes), goal.allowed)

    def _has_many_times(self, rows: Host) -> bool:
        return self.is_discrete and np.unique(rows).size > _MOST_COUNTED_TIMES

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        def limit(some: Host, points: Host) -> Estimate:
            return self._limit(some, lambda law, goal: law.pairs(kind, some, points, goal), goal)

        if kind == "logsf" or not self._has_many_times(rows):
            return convert(kind, kind, limit(rows, x))
        (rows, row), (x, column) = distinct_with_places(rows), distinct_with_places(x)

        def table(nodes: Host) -> Estimate:
            return limit(np.repeat(nodes, x.size), np.tile(x, nodes.size)).reshaped(-1, x.size)

        return convert(kind, kind, self._at_many_times(rows, table, x, goal).at_pairs(row, column))

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        def limit(some: Host) -> Estimate:
            return self._limit(some, lambda law, goal: law.moments(some, order, goal), goal)

        def table(nodes: Host) -> Estimate:
            return limit(nodes).reshaped(-1, 1)

        if not self._has_many_times(rows):
            return limit(rows)
        every = np.arange(rows.size)
        return self._at_many_times(rows, table, np.zeros(1), goal).at_pairs(every, 0 * every)

    def transforms(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        return self._limit(rows, lambda law, goal: law.transforms(rows, s, goal), goal)

    def quantiles(self, upper: bool, rows: Host, q: Host, goal: Goal) -> Estimate:
        if self.is_discrete:
            return super().quantiles(upper, rows, q, goal)
        found = self._limit(rows, lambda law, goal: law.quantiles(upper, rows, q, goal), goal)
        return found._replace(value=np.maximum(found.value, 0))

    def crossings(self, rows: Host, levels: Host, goal: Goal) -> Estimate:
        if not self._has_many_times(rows):
            return self._limit(rows, lambda law, goal: law.crossings(rows, levels, goal), goal)
        # A crossing has kinks in t, so it is taken from a table of tails. A few times size that.
        some = np.unique(rows[:: 1 + rows.size // _TIMES_SAMPLED])
        sampled = next(self.answers(some)).crossings(some, np.full(some.size, levels.min()), goal)
        counts = np.arange(_TABLE_MARGIN * (sampled.value.max() + 2) + 1) // 1
        inner = goal.to(Tolerance(LEVEL_ACCURACY * np.minimum(levels, 1 - levels).min()))
        tails = self.pairs("sf", np.repeat(rows, counts.size), np.tile(counts, rows.size), inner)
        return crossings_in_table(tails.reshaped(rows.size, -1), levels)

    def scales(self, rows: Host) -> Host:
        law = next(self.answers(rows)) if self.is_discrete else self.service
        return law.scales(rows)

    def support(self, rows: Host) -> tuple[Host, Host]:
        return next(self.answers(rows)).support(rows)
