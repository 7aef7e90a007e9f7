"""The coordinates in which a kernel holds a scenario at an edge, and the tables between those.

At one time of day, the states of a batch vary in far fewer directions than over the whole day.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._backend.kernels.loops import PROBES
from ...._backend.kernels.reduced import RateTable
from ...._base.types import Host
from ..basis.series import RateSeries
from ..basis.steps import TAIL_PER_NORM, StepsInBasis, probes_of

#: The least direction and the least row that are kept, as parts of what a step may drop. The wide
#: frame has only the pilots' sizes to go by. All were tuned so that few scenarios miss.
_WIDE_ROW, _NARROW_DIRECTION, _NARROW_ROW = 0.03, 0.2, 0.1


@dataclass(frozen=True, eq=False)
class Frame:
    """The coordinates in the basis are `centre` + z `vectors`, and the kernel holds z."""

    centre: Host
    vectors: Host
    #: The usual size of each z.
    sizes: Host
    #: The least that a row of a table must add.
    least: float
    #: The range of the rates from this edge on; None for all that the series hold.
    rates: tuple[float, float] | None = None

    @classmethod
    def wide(cls, steps: StepsInBasis, allowed: float) -> "Frame":
        """For all edges and any scenario. Each step may drop the norm `allowed`."""
        rank = max(1, int(np.sum(steps.singular_values > allowed)))
        vectors = np.eye(rank, len(steps.vectors))
        return cls(0 * vectors[0], vectors, steps.sizes[1 : 1 + rank], _WIDE_ROW * allowed)

    @classmethod
    def narrow(cls, coordinates: Host, lows: Host, highs: Host, allowed: float) -> list["Frame"]:
        """For each edge, from the `coordinates` (edges, scenarios, rank) of some scenarios."""
        centres = coordinates.mean(axis=1)
        deviations = (coordinates - centres[:, None, :]) / math.sqrt(coordinates.shape[1])
        _, sizes, vectors = np.linalg.svd(deviations, full_matrices=False)
        ranks, least = np.sum(sizes > _NARROW_DIRECTION * allowed, axis=1), _NARROW_ROW * allowed
        spans = [*zip(lows, highs, strict=True), (lows[-1], highs[-1])]
        return [
            cls(centres[edge], vectors[edge, :rank], sizes[edge, :rank], least, spans[edge])
            for edge, rank in enumerate(ranks)
        ]

    def held(self, coordinates: Host) -> tuple[Host, float]:
        """z for one row of `coordinates`, and the error in a tail that it leaves."""
        z = (coordinates - self.centre) @ self.vectors.T
        outside = coordinates - self.centre - z @ self.vectors
        return z, TAIL_PER_NORM * float(np.linalg.norm(outside))

    @cached_property
    def _inputs(self) -> Host:
        """From (1, z) to (1, the coordinates)."""
        inputs = np.pad(np.vstack([self.centre, self.vectors]), [(0, 0), (1, 0)])
        inputs[0, 0] = 1
        return inputs

    def _from_here(self, series: RateSeries) -> RateSeries:
        series = series._replace(terms=self._inputs @ series.terms)
        return series.narrowed(*self.rates) if self.rates else series

    def step(self, series: RateSeries, later: "Frame") -> RateTable:
        """What lies outside of the `later` frame is added to the probes."""
        series, vectors = self._from_here(series), later.vectors
        probes = probes_of(vectors.shape[1])
        for _ in range(2):  # twice, since little of a state lies outside
            probes = probes - vectors.T @ (vectors @ probes)
        outputs = np.vstack([np.eye(PROBES, PROBES + len(vectors)), np.hstack([probes, vectors.T])])
        series.terms[0, 0, PROBES:] -= later.centre
        return series._replace(terms=series.terms @ outputs).table(self._sizes, self.least)

    def reading(self, series: RateSeries) -> RateTable:
        """Its columns are tails, so a row counts by its largest entry."""
        series = self._from_here(series)
        norms = np.abs(series.terms).max(axis=2) / TAIL_PER_NORM
        return series.table(self._sizes, self.least, norms)

    @cached_property
    def _sizes(self) -> Host:
        return np.append(1, self.sizes)
