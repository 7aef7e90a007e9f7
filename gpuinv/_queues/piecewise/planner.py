"""How finely to resolve time and workload. A plan is plain data, made on the host."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from ..._backend.memory import in_units
from ..._inversion.contours import Contour, euler_contour, window_contour
from ..._inversion.line import Band
from ..._inversion.refinement import stride
from .demand import Demand


@dataclass(frozen=True)
class Plan:
    """What a grid of tail probabilities takes, if its first self-check passes. Print it.

    `levels` is the number of steps in time, `nodes` the number of transform values that each
    step carries, and `bytes` the memory for the result and the work together.

    >>> queue = gi.PiecewiseMG1([10, 10], [0.5, 1.2], gi.Exponential(mean=1))
    >>> queue.plan([5, 20], [1, 2, 3]).levels
    2
    """

    method: str
    backend: str
    shape: tuple[int, ...]
    levels: int
    nodes: int
    bytes: int

    def __str__(self) -> str:
        lines = {
            "method": self.method,
            "back end": self.backend,
            "result": f"{math.prod(self.shape):,} points, shape {self.shape}",
            "levels": f"{self.levels:,}",
            "nodes": f"{self.nodes:,} per level",
            "bytes": f"{self.bytes:,} ({in_units(self.bytes)})",
        }
        return "\n".join(f"{name:<9} {text}" for name, text in lines.items())


@dataclass(frozen=True)
class Resolution:
    """One attempt. `digits` is in nats: errors are near exp(-digits)."""

    digits: float
    time: float
    band: Band
    #: Enough to hold the transform, which takes far fewer nodes than inverting it does.
    carrier: Band
    levels: float

    @property
    def step_contour(self) -> Contour:
        """Each level adds its error, so A and the number of terms rise with their number."""
        digits = self.digits + math.log(self.levels)
        # Round-off adds up more slowly than aliasing does.
        shift = min(_shift(self.digits - 2 + 0.4 * math.log(self.levels)), 6.0)
        oversampling = math.ceil((digits + 1) / (2 * shift) - 0.2)
        terms, averaged = round(self.time / math.pi + 6), round(0.62 * digits)
        return euler_contour(digits + 1, oversampling, terms, averaged)

    def window_contour(self, span: float) -> Contour:
        aliasing, shift = self.digits + 1.5, _shift(self.digits)
        depth = self.digits + shift / span + 0.5
        return window_contour(aliasing, aliasing / (2 * shift), self.time, depth, span)


def _shift(digits: float) -> float:
    """A / (2 l). Round-off grows like its exponential, and the cost like its reciprocal."""
    return min(max(35.5 - digits, 4.0), 8.0)


def resolutions(demand: Demand, allowed: float, levels: float) -> Iterator[Resolution]:
    """Ever finer attempts. The first only checks the second, but must itself be good enough."""
    digits = min(max(-math.log(max(allowed, 1e-300) / 40), 11.0), 30.0)
    for attempt in range(12):
        factor = stride(attempt + demand.is_rough, demand.is_rough)
        finer = digits + min(1.7 * attempt, 4.5) + 0.1 * attempt
        space = factor * max(1.6 * digits, demand.space / (1 + demand.is_rough))
        sparse = finer / 10 * min(factor, 3) ** 0.5
        band = Band.for_inversion(space, finer, sparse)
        if demand.is_rough:  # a taper that widens with the band shuts out ever closer kinks
            band = Band.for_inversion(space / 2, max(finer, space / 3), sparse, excess=0.85)
        dense = max(sparse, factor * (digits / 5 + demand.space / 5.5))
        carrier = band if demand.is_rough else Band(factor * (demand.space + 10), 10, dense, sparse)
        yield Resolution(
            finer,
            factor * max(0.7 * digits, demand.time / (1 + 0.8 * demand.is_rough)),
            band,
            carrier,
            levels,
        )
