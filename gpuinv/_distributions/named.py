"""Continuous laws with a formula for the tail. `scipy.stats` supplies their probabilities."""

import math
import warnings
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import Any, final

import numpy as np

from .._backend.device import device_of
from .._backend.elementary import mean_decay, over
from .._base import checks
from .._base.accuracy import AccuracyWarning, Estimate, exact
from .._base.types import EPS, Array, Host
from .._inversion.contours import resolved_part
from .distribution import Distribution
from .job import Job, Kind
from .tail_fit import TailFit


def _stats() -> Any:
    """Imported on first use, since it takes longer than all else and the main job needs none."""
    return import_module("scipy.stats")


class Formula(Distribution):
    @abstractmethod
    def _freeze(self) -> Any:
        """The same law as a frozen `scipy.stats` object."""

    @cached_property
    def _frozen(self) -> Any:
        return self._freeze()

    @property
    def _is_formula(self) -> bool:
        return True

    def _pairs(self, kind: Kind, rows: Host, x: Host, job: Job) -> Estimate:
        found = exact(getattr(self._frozen, "pdf" if kind == "density" else kind)(x), 1e-14)
        found.error[np.isnan(found.value)] = np.inf
        if kind == "logsf":
            found.error[np.isinf(found.value) & (x < self._frozen.support()[1])] = np.inf
        return found._replace(cause="The tail underflows or fails in scipy.stats.")

    def _quantiles(self, upper: bool, rows: Host, q: Host, job: Job) -> Estimate:
        return exact(self._frozen.isf(q) if upper else self._frozen.ppf(q), 1e-13)

    def _support(self, rows: Host) -> tuple[Host, Host]:
        least, most = self._frozen.support()
        return np.full(rows.size, float(least)), np.full(rows.size, float(most))


def _moment(log_value: float) -> Estimate:
    return exact(np.exp([log_value]), 4 * EPS * (1 + abs(log_value)))


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Uniform(Formula):
    """The uniform law from `low` to `high`.

    >>> print(gi.Uniform(low=1, high=3).sf(2.5))
    0.25
    """

    low: float
    high: float

    def __init__(self, *, low: float, high: float) -> None:
        self._store(low=checks.nonnegative("low", low), high=checks.positive("high", high))
        checks.require("high", self.high, self.high > self.low, f"above `low` ({self.low:g})")

    def _freeze(self) -> Any:
        return _stats().uniform(self.low, self.high - self.low)

    def _tail_transform(self, s: Array) -> Array:
        xp, width = device_of(s).xp, self.high - self.low
        z = width * s
        # The ramp contributes (exp(-z) - 1 + z) / z^2, which cancels for small z.
        series = xp.zeros_like(z)
        for k in range(15, 1, -1):
            series = (1 - z * series) / k
        ramp = xp.where(xp.abs(z) < 0.5, series, over(1 - mean_decay(z), z, 0.5))
        return self.low * mean_decay(self.low * s) + width * xp.exp(-self.low * s) * ramp

    def _resolved_tail_transform(self, s: Array, phase: float) -> Array:
        whole, device = self._tail_transform(s), device_of(s)
        if phase == math.inf:
            return whole
        moduli = np.abs(checks.to_host(s))
        low, high = (
            device.xp.exp(-end * s) * device.put_complex(resolved_part(moduli * end, phase))
            for end in (self.low, self.high)
        )
        smoothed = (1 - (low - high) / ((self.high - self.low) * s)) / s
        return device.xp.where(device.put(2 * moduli * self.high < phase), whole, smoothed)

    def _stieltjes(self, s: Array) -> Array:
        return device_of(s).xp.exp(-self.low * s) * mean_decay((self.high - self.low) * s)

    def _moments(self, rows: Host, order: int, job: Job) -> Estimate:
        powers = np.arange(order + 1)
        return exact([np.mean(self.low**powers * self.high ** powers[::-1])])

    def _variances(self, rows: Host, job: Job) -> Estimate:
        return exact([(self.high - self.low) ** 2 / 12])

    @property
    def _decay(self) -> float:
        return 600 / self.high

    @property
    def _is_rough(self) -> bool:
        return True


class Fitted(Formula):
    """A law whose transform has no closed form."""

    @cached_property
    def _fit(self) -> TailFit:
        least, most = map(float, self._frozen.support())
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # SciPy's, from the far tail
            fit = TailFit(self._frozen.sf, least, most, self._scale - least)
        if not fit.error <= 1e-11:
            warnings.warn(
                f"The tail of {self!r} is too noisy to be fitted to better than {fit.error:.0e}, "
                "and error estimates do not include this. Give the law an accurate `sf`.",
                AccuracyWarning,
                stacklevel=2,
            )
        return fit

    @cached_property
    def _scale(self) -> float:
        return float(self._frozen.median())

    def _tail_transform(self, s: Array) -> Array:
        return self._fit.transform(s)

    @cached_property
    def _decay(self) -> float:
        # These tails are heavy, but can look light as far out as floats reach.
        law = self._frozen
        name, least = getattr(law, "dist", law).name, law.support()[0]
        is_heavy = name == "lognorm" or (
            name == "weibull_min" and law.std() > 1.000001 * (law.mean() - least)
        )
        return 0.0 if is_heavy else self._fit.decay

    @property
    def _cost(self) -> float:
        return 15.0


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Lognormal(Fitted):
    """The lognormal law, by its own mean and squared coefficient of variation.

    >>> print(round(gi.Lognormal(mean=1, scv=3).ppf(0.5), 9))
    0.5
    """

    _mean: float
    scv: float

    def __init__(self, *, mean: float, scv: float) -> None:
        self._store(_mean=checks.positive("mean", mean), scv=checks.positive("scv", scv))

    def _freeze(self) -> Any:
        median = self._mean / math.sqrt(1 + self.scv)
        return _stats().lognorm(math.sqrt(math.log1p(self.scv)), scale=median)

    def _moments(self, rows: Host, order: int, job: Job) -> Estimate:
        return _moment(order * (math.log(self._mean) + (order - 1) / 2 * math.log1p(self.scv)))

    def _variances(self, rows: Host, job: Job) -> Estimate:
        return exact([self.scv * self._mean**2])


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Weibull(Fitted):
    """The law with tail exp(-(x / scale)^shape), whose scale follows from `mean`.

    >>> print(round(gi.Weibull(shape=0.5, mean=2).sf(4), 9))
    0.135335283
    """

    shape: float
    _mean: float

    def __init__(self, *, shape: float, mean: float) -> None:
        self._store(shape=checks.positive("shape", shape), _mean=checks.positive("mean", mean))
        checks.require("shape", self.shape, self.shape >= 0.1, "at least 0.1")

    def _freeze(self) -> Any:
        return _stats().weibull_min(self.shape, scale=self._mean / math.gamma(1 + 1 / self.shape))

    def _moments(self, rows: Host, order: int, job: Job) -> Estimate:
        log_scale = math.log(self._mean) - math.lgamma(1 + 1 / self.shape)
        return _moment(order * log_scale + math.lgamma(1 + order / self.shape))


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Lomax(Fitted):
    """The Pareto law with tail (1 + x / scale)^-shape, where scale = mean (shape - 1).

    >>> print(round(gi.Lomax(shape=2, mean=1).sf(9), 9))
    0.01
    """

    shape: float
    _mean: float

    def __init__(self, *, shape: float, mean: float) -> None:
        self._store(shape=checks.positive("shape", shape), _mean=checks.positive("mean", mean))
        checks.require("shape", self.shape, self.shape > 1, "above 1, for the mean to exist")

    def _freeze(self) -> Any:
        return _stats().lomax(self.shape, scale=self._mean * (self.shape - 1))

    def _moments(self, rows: Host, order: int, job: Job) -> Estimate:
        k = np.arange(1, order + 1)
        factors = k * self._mean * (self.shape - 1) / (self.shape - k)
        return exact([np.prod(factors) if order < self.shape else np.inf], 2 * EPS * order)


@final
@dataclass(frozen=True, eq=False, repr=False)
class FromScipy(Fitted):
    law: Any

    def __repr__(self) -> str:
        return describe_scipy(self.law)

    def _freeze(self) -> Any:
        return self.law

    def _moments(self, rows: Host, order: int, job: Job) -> Estimate:
        return self._fit.moment(order)

    @property
    def _is_rough(self) -> bool:
        least, most = self.law.support()
        return bool(least > 0 or most < math.inf or self._fit.has_kink)


def describe_scipy(law: Any) -> str:
    if not hasattr(law, "dist"):
        return f"scipy.stats.{type(law).__name__}(...)"
    arguments = [*map(str, law.args), *(f"{name}={value}" for name, value in law.kwds.items())]
    return f"scipy.stats.{law.dist.name}({', '.join(arguments)})"
