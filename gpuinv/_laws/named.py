"""Continuous laws with a formula for the tail. `scipy.stats` supplies their probabilities."""

import math
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import Any, final

import numpy as np

from .._backend.device import device_of
from .._backend.elementary import mean_decay, over
from .._base import checks
from .._base.accuracy import Estimate, exact
from .._base.types import EPS, Array, Host
from .._distributions.distribution import Distribution
from .._distributions.goal import Goal
from .._inversion.contours import resolved_part
from .formula import Fitted, Formula
from .parameters import by_name, scv_of


def _stats() -> Any:
    """Imported on first use, since it takes longer than all else and the main job needs none."""
    return import_module("scipy.stats")


def _from_log(log_value: float) -> Estimate:
    return exact(np.exp([log_value]), 4 * EPS * (1 + abs(log_value)))


@final
@dataclass(frozen=True, eq=False, repr=False)
class UniformLaw(Formula):
    low: float
    high: float

    def _freeze(self) -> Any:
        return _stats().uniform(self.low, self.high - self.low)

    def tail_transform(self, s: Array) -> Array:
        xp, width = device_of(s).xp, self.high - self.low
        z = width * s
        # The ramp contributes (exp(-z) - 1 + z) / z^2, which cancels for small z.
        series = xp.zeros_like(z)
        for k in range(15, 1, -1):
            series = (1 - z * series) / k
        ramp = xp.where(xp.abs(z) < 0.5, series, over(1 - mean_decay(z), z, 0.5))
        return self.low * mean_decay(self.low * s) + width * xp.exp(-self.low * s) * ramp

    def resolved_tail_transform(self, s: Array, phase: float) -> Array:
        """The ripple exp(-s end) of each end fades out where |s| end nears `phase`."""
        whole, device = self.tail_transform(s), device_of(s)
        if phase == math.inf:
            return whole
        moduli = np.abs(checks.to_host(s))
        low, high = (
            device.xp.exp(-end * s) * device.put_complex(resolved_part(moduli * end, phase))
            for end in (self.low, self.high)
        )
        smoothed = (1 - (low - high) / ((self.high - self.low) * s)) / s
        return device.xp.where(device.put(2 * moduli * self.high < phase), whole, smoothed)

    def stieltjes(self, s: Array) -> Array:
        return device_of(s).xp.exp(-self.low * s) * mean_decay((self.high - self.low) * s)

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        powers = np.arange(order + 1)
        return exact([np.mean(self.low**powers * self.high ** powers[::-1])])

    def variances(self, rows: Host, goal: Goal) -> Estimate:
        return exact([(self.high - self.low) ** 2 / 12])

    @property
    def decay(self) -> float:
        return 600 / self.high

    @property
    def is_rough(self) -> bool:
        return True


@final
@dataclass(frozen=True, eq=False, repr=False)
class LognormalLaw(Fitted):
    _mean: float
    scv: float

    @property
    def decay(self) -> float:
        return 0.0  # heavy, though it can look light as far out as floats reach

    def _freeze(self) -> Any:
        median = self._mean / math.sqrt(1 + self.scv)
        return _stats().lognorm(math.sqrt(math.log1p(self.scv)), scale=median)

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        return _from_log(order * (math.log(self._mean) + (order - 1) / 2 * math.log1p(self.scv)))

    def variances(self, rows: Host, goal: Goal) -> Estimate:
        return exact([self.scv * self._mean**2])


@final
@dataclass(frozen=True, eq=False, repr=False)
class WeibullLaw(Fitted):
    shape: float
    _mean: float

    @property
    def decay(self) -> float:
        return self._fit.decay if self.shape >= 1 else 0.0

    def _freeze(self) -> Any:
        return _stats().weibull_min(self.shape, scale=self._mean / math.gamma(1 + 1 / self.shape))

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        log_scale = math.log(self._mean) - math.lgamma(1 + 1 / self.shape)
        return _from_log(order * log_scale + math.lgamma(1 + order / self.shape))


@final
@dataclass(frozen=True, eq=False, repr=False)
class LomaxLaw(Fitted):
    shape: float
    _mean: float

    def _freeze(self) -> Any:
        return _stats().lomax(self.shape, scale=self._mean * (self.shape - 1))

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        k = np.arange(1, order + 1)
        factors = k * self._mean * (self.shape - 1) / (self.shape - k)
        return exact([np.prod(factors) if order < self.shape else np.inf], 2 * EPS * order)


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Uniform(Distribution):
    """The uniform law from `low` to `high`.

    >>> print(gi.Uniform(low=1, high=3).sf(2.5))
    0.25
    """

    low: float
    high: float

    @by_name
    def __init__(self, *, low: float, high: float) -> None:
        self._store(low=checks.nonnegative("low", low), high=checks.positive("high", high))
        checks.require("high", self.high, self.high > self.low, f"above `low` ({self.low:g})")

    @cached_property
    def _law(self) -> UniformLaw:
        return UniformLaw(self.low, self.high)


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Lognormal(Distribution):
    """The lognormal law, by its own mean, and its standard deviation `sd` or `scv` = (sd / mean)^2.

    >>> print(round(gi.Lognormal(mean=1, scv=3).ppf(0.5), 9))
    0.5
    """

    _mean: float
    scv: float

    @by_name
    def __init__(self, *, mean: float, scv: float | None = None, sd: float | None = None) -> None:
        self._store(_mean=checks.positive("mean", mean), scv=scv_of(mean, scv, sd))

    @cached_property
    def _law(self) -> LognormalLaw:
        return LognormalLaw(self._mean, self.scv)


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Weibull(Distribution):
    """The law with tail exp(-(x / scale)^shape), whose scale follows from `mean`.

    >>> print(round(gi.Weibull(shape=0.5, mean=2).sf(4), 9))
    0.135335283
    """

    shape: float
    _mean: float

    @by_name
    def __init__(self, *, shape: float, mean: float) -> None:
        self._store(shape=checks.positive("shape", shape), _mean=checks.positive("mean", mean))
        checks.require("shape", self.shape, self.shape >= 0.1, "at least 0.1")

    @cached_property
    def _law(self) -> WeibullLaw:
        return WeibullLaw(self.shape, self._mean)


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Lomax(Distribution):
    """The Pareto law with tail (1 + x / scale)^-shape, where scale = mean (shape - 1).

    >>> print(round(gi.Lomax(shape=2, mean=1).sf(9), 9))
    0.01
    """

    shape: float
    _mean: float

    @by_name
    def __init__(self, *, shape: float, mean: float) -> None:
        self._store(shape=checks.positive("shape", shape), _mean=checks.positive("mean", mean))
        checks.require("shape", self.shape, self.shape > 1, "above 1, for the mean to exist")

    @cached_property
    def _law(self) -> LomaxLaw:
        return LomaxLaw(self.shape, self._mean)
