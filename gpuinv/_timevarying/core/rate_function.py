"""A smooth arrival rate as polynomial pieces, and the constant rates that stand for it.

A generator is linear in the rate. So two half steps with the constant rates

    mean -/+ (2 / 3) (slope of the best line over the step) (step / 2)

match the true evolution to fourth order. That is a commutator-free Magnus step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import special

from ..._base import checks
from ..._base.effort import MOST_INTERVALS
from ..._base.frozen import Frozen
from ..._base.grouping import sums_by
from ..._base.types import Host
from ..._inversion import chebyshev

#: Chebyshev nodes on a piece of the rate function. The pieces are short, so this is ample.
_ORDER = 16
#: A limit on input: each jump takes some 40 pieces.
_MOST_PIECES = 20_000
#: The first look at the function has this many even pieces, so that no short peak is stepped over.
_FIRST_PIECES = 256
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
FIT_NOISE = 1e-12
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

        fine = np.linspace(0, duration, _FIRST_PIECES + 1)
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

    def coarse(self, periods: int = 1) -> tuple[Host, Host]:
        """Durations and mean rates to show. Each of so many equal `periods` has equally many."""
        cells = periods * math.ceil(_FIRST_PIECES / periods)
        durations, rates = self.halves(np.linspace(0, self.end, cells + 1))
        return 2 * durations[::2], rates.reshape(-1, 2).mean(axis=1)

    def followed(self, mesh: Host, jobs: float) -> Host:
        """`mesh`, with cells halved until none holds a wave that moves more than so many `jobs`.

        A cell with whole periods of a wave sees a constant rate, and so may its halves. Comparing
        the two would then show nothing.
        """
        while True:
            unseen = self._fits(mesh, _TERMS_SEEN)[1] - FIT_NOISE * self.values.max()
            is_coarse = unseen * np.diff(mesh) > jobs
            if not is_coarse.any():
                return mesh
            mesh = np.union1d(mesh, (mesh[:-1] + mesh[1:])[is_coarse] / 2)
            checks.at_most("steps", 8 * (mesh.size - 1), MOST_INTERVALS, _TOO_FAST)
