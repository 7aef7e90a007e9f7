"""How finely to resolve time and workload. A plan is plain data, made on the host."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._backend.memory import in_units
from ..._base.types import Host
from ..._distributions.atoms import lattice_step
from ..._distributions.distribution import Distribution
from ..._distributions.named import GammaFamily
from ..._inversion.contours import Contour, euler_contour, window_contour
from ..._inversion.line import Band
from .schedule import Schedule

#: Bandwidths are capped here; what lies beyond shows as disagreement between attempts.
_WIDEST = 4000.0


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
class Demand:
    """The bandwidths that the solution needs, as frequency times x and frequency times t."""

    space: float
    time: float
    #: The largest workload that carries weight.
    extent: float
    is_rough: bool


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
        oversampling = math.ceil((digits + 1) / (2 * _shift(digits)) - 0.2)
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
        # A smooth solution converges so fast that a small first step is a sound check.
        factor = 1.8 ** (attempt + 1) if demand.is_rough else 0.8 * 1.5**attempt if attempt else 1.0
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


def cumulants(exponent: Callable[[Host], Host], s: float, step: float) -> tuple[Host, Host]:
    """Minus the slope and the curvature at s of an exponent such as log E exp(-s X)."""
    below, at, above = np.moveaxis(exponent(s + step * np.array([-1.0, 0.0, 1.0])), -1, 0)
    return (below - above) / (2 * step), np.maximum(below - 2 * at + above, 0) / step**2


def spread(law: Distribution, abscissa: float) -> tuple[float, float]:
    """The mean and variance of `law`, tilted by exp(-abscissa x)."""
    if isinstance(law, GammaFamily):
        shape, rate = law._mean_and_shape[1], law._decay + min(abscissa, 0)
        return shape / rate, shape / rate**2
    s, step = _stencil(abscissa, law._decay, law._scale)
    mean, variance = cumulants(lambda s: np.log(law._stieltjes(s + 0j).real), s, step)
    return float(np.nan_to_num(mean)), float(np.nan_to_num(variance))


def _stencil(abscissa: float, decay: float, scale: float) -> tuple[float, float]:
    if abscissa > 0:
        return 1e-3 / scale, 5e-4 / scale
    return abscissa, min((decay + abscissa) / 4, 1e-2 / scale)


def predict(
    schedule: Schedule, initial: Distribution | None, abscissa: float, x_max: float, allowed: float
) -> Demand:
    """Follow the bulk of the workload as a fluid with Gaussian spread, and look for ripples.

    A front at m with deviation d needs frequencies up to sqrt(2 digits) / d. Nearly constant
    service times add a ripple at their own period, which two attempts could both miss.
    """
    digits = min(max(-math.log(max(allowed, 1e-300)), 9.0), 28.0)
    s, step = _stencil(abscissa, schedule.decay, schedule.scales.max())
    inflows, variances = cumulants(lambda s: -s * schedule.inflows(s), s, step)
    drifts = inflows - schedule.drains
    front, variance = spread(initial, abscissa) if initial else (0.0, 0.0)
    # Right of the axis, what lies this far out is damped away.
    horizon = digits / abscissa if abscissa > 0 else math.inf
    floor = (0.1 * float(schedule.scales.min())) ** 2
    space = time = extent = 0.0
    columns = (schedule.durations, np.nan_to_num(drifts), np.nan_to_num(variances))
    for length, drift, growth in zip(*(column.tolist() for column in columns), strict=True):
        if front < horizon:
            space = max(space, front / math.sqrt(variance + floor))
            moving = min(length, 2 * front / -drift if drift < 0 else horizon / (drift + 1e-300))
            deviation = math.sqrt(variance + growth * moving + floor)
            space = max(space, (front + drift * moving) / deviation)
            time = max(time, abs(drift) * moving / deviation)
        variance += growth * length
        settled = growth / (2 * abs(drift) + 1e-300)
        extent = max(
            extent, max(front, front + drift * length) + min(8 * variance**0.5, digits * settled)
        )
        front = max(front + drift * length, 0.0)
        variance *= front > 0
    space, time = (math.sqrt(2 * digits) * ratio for ratio in (space, time))
    laws = [*schedule.active_laws, *([initial] if initial else [])]
    for period, cycles in ripples(laws, digits):
        cycles = min(cycles, max(extent, x_max if abscissa < 0 else 0) / period + 2)
        space = max(space, 2 * math.pi * cycles)
        time = max(time, 2 * math.pi * min(cycles, 1.3 * schedule.durations.max() / period + 2))
    is_rough = any(law._is_rough for law in laws) or max(space, time) > _WIDEST
    return Demand(min(space, _WIDEST), min(time, _WIDEST), extent, is_rough)


def ripples(laws: list[Distribution], digits: float) -> Iterator[tuple[float, float]]:
    """Periods, and for how many of them a ripple lasts: n jobs damp it by exp(-2 pi^2 n scv)."""
    for law in {
        leaf for whole in laws for leaf in whole._leaves if leaf._cost < 1000 or leaf._atoms
    }:
        if law._atoms and (step := lattice_step(law._atoms[0])):
            yield step, math.inf
            continue
        mean, variance = spread(law, 1.0)
        if variance < mean**2 / 2:
            yield mean, 1.1 * digits * mean**2 / (variance + 1e-300) / (2 * math.pi**2)
