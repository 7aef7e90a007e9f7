"""How sharp the solution will be, predicted from the moments of the model."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._base.types import Host
from ..._distributions.atoms import lattice_step
from ..._distributions.distribution import Distribution
from ..._distributions.gamma import GammaFamily
from .schedule import Schedule

#: Bandwidths are capped here; what lies beyond shows as disagreement between attempts.
_WIDEST = 4000.0


@dataclass(frozen=True)
class Demand:
    """The bandwidths that the solution needs, as frequency times x and frequency times t."""

    space: float
    time: float
    #: The largest workload that carries weight.
    extent: float
    is_rough: bool

    @property
    def is_capped(self) -> bool:
        return max(self.space, self.time) >= _WIDEST


def _cumulants(exponent: Callable[[Host], Host], s: float, step: float) -> tuple[Host, Host]:
    """Minus the slope and the curvature at s of an exponent such as log E exp(-s X)."""
    below, at, above = np.moveaxis(exponent(s + step * np.array([-1.0, 0.0, 1.0])), -1, 0)
    return (below - above) / (2 * step), np.maximum(below - 2 * at + above, 0) / step**2


def _spread(law: Distribution, abscissa: float) -> tuple[float, float]:
    """The mean and variance of `law`, tilted by exp(-abscissa x)."""
    if isinstance(law, GammaFamily):
        shape, rate = law._mean_and_shape[1], law._decay + min(abscissa, 0)
        return shape / rate, shape / rate**2
    s, step = _stencil(abscissa, law._decay, law._scale)
    mean, variance = _cumulants(lambda s: np.log(law._stieltjes(s + 0j).real), s, step)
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
    space, time, extent = _follow_fluid(schedule, initial, abscissa, digits)
    space, time = (math.sqrt(2 * digits) * ratio for ratio in (space, time))
    laws = [*schedule.active_laws, *([initial] if initial else [])]
    for period, cycles in ripples(laws, digits):
        cycles = min(cycles, max(extent, x_max if abscissa < 0 else 0) / period + 2)
        space = max(space, 2 * math.pi * cycles)
        time = max(time, 2 * math.pi * min(cycles, 1.3 * schedule.durations.max() / period + 2))
    is_rough = any(law._is_rough for law in laws) or max(space, time) > _WIDEST
    return Demand(min(space, _WIDEST), min(time, _WIDEST), extent, is_rough)


def _follow_fluid(
    schedule: Schedule, initial: Distribution | None, abscissa: float, digits: float
) -> tuple[float, float, float]:
    """The most deviations that the front is from 0, and that it moves in a level; its extent."""
    s, step = _stencil(abscissa, schedule.decay, schedule.scales.max())
    inflows, variances = _cumulants(lambda s: -s * schedule.inflows(s), s, step)
    # Under a tilt, the weight of an old front fades against that of new arrivals.
    fading = s * (schedule.inflows(np.array([s]))[:, 0] - schedule.drains)
    fading *= (abscissa < 0) * schedule.feeds * (schedule.job_rates > 0)
    front, variance = _spread(initial, abscissa) if initial else (0.0, 0.0)
    # Right of the axis, what lies this far out is damped away.
    horizon = digits / abscissa if abscissa > 0 else math.inf
    floor, lead = (0.1 * float(schedule.scales.min())) ** 2, digits + max(-abscissa, 0) * front
    space = time = extent = 0.0

    def move(length: float, drift: float, growth: float) -> None:
        nonlocal space, time, extent, front, variance
        if front < horizon:
            moving = min(length, 2 * front / -drift if drift < 0 else horizon / (drift + 1e-300))
            deviation = math.sqrt(variance + growth * moving + floor)
            space = max(
                space, front / math.sqrt(variance + floor), (front + drift * moving) / deviation
            )
            time = max(time, abs(drift) * moving / deviation)
        variance += growth * length
        tail = min(8 * variance**0.5, digits * growth / (2 * abs(drift) + 1e-300))
        extent = max(extent, max(front, front + drift * length) + tail)
        front = max(front + drift * length, 0.0)
        variance *= front > 0

    columns = np.nan_to_num([inflows - schedule.drains, variances, fading]).tolist()
    for length, drift, growth, fade in zip(schedule.durations.tolist(), *columns, strict=True):
        if fade * length > lead:
            move(lead / fade, drift, growth)
            front, variance, lead, length = 0.0, 0.0, digits, min(length, digits / fade)
        move(length, drift, growth)
        lead = lead - fade * length if front else digits
    return space, time, extent


def ripples(laws: list[Distribution], digits: float) -> Iterator[tuple[float, float]]:
    """Periods, and for how many of them a ripple lasts: n jobs damp it by exp(-2 pi^2 n scv)."""
    for law in {
        leaf for whole in laws for leaf in whole._leaves if leaf._cost < 1000 or leaf._atoms
    }:
        if law._atoms and (step := lattice_step(law._atoms[0])):
            yield step, math.inf
            continue
        mean, variance = _spread(law, 1.0)
        if variance < mean**2 / 2:
            yield mean, 1.1 * digits * mean**2 / (variance + 1e-300) / (2 * math.pi**2)
