"""The gamma laws: exponential, Erlang and general."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import final

import numpy as np
from scipy import special

from .._backend.device import device_of
from .._backend.elementary import expm1, log1p, over
from .._base import checks
from .._base.accuracy import Estimate, exact, finite_size
from .._base.types import EPS, Array, Host
from .._distributions.distribution import Distribution
from .._distributions.goal import Goal, Kind
from .._distributions.single import SingleLaw
from .formula import QUANTILE_ROUNDING, VALUE_ROUNDING
from .parameters import by_name, scv_of

#: Whole shapes up to this are multiplied out, which beats a complex logarithm; tuned.
_LONGEST_PRODUCT = 12
#: The log of a smaller tail is found directly, before the tail itself loses digits to underflow.
_LEAST_PLAIN_TAIL = 1e-280


def gamma_tail_transform(shape: Array, rate: Array, s: Array) -> Array:
    """(1 - (1 + s / rate)^-shape) / s."""
    return over(-expm1(-shape * log1p(s / rate)), s, shape / rate)


@final
@dataclass(frozen=True, eq=False, repr=False)
class GammaLaw(SingleLaw):
    """The density is proportional to x^(shape - 1) exp(-shape x / mean)."""

    mean: float
    shape: float

    @property
    def is_formula(self) -> bool:
        return True

    @property
    def decay(self) -> float:
        return self.shape / self.mean

    def tail_transform(self, s: Array) -> Array:
        shape, rate = self.shape, self.decay
        if shape != round(shape) or shape > _LONGEST_PRODUCT:
            return gamma_tail_transform(shape, rate, s)
        # (u + u^2 + ... + u^k) / rate, with u the transform of one phase
        total = phase = rate / (rate + s)
        for _ in range(round(shape) - 1):
            total = (total + 1) * phase
        return total / rate

    def stieltjes(self, s: Array) -> Array:
        return device_of(s).xp.exp(-self.shape * log1p(s / self.decay))

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        mean, shape = self.mean, self.shape
        return exact([np.prod(mean * (1 + np.arange(order) / shape))], EPS * order)

    def variances(self, rows: Host, goal: Goal) -> Estimate:
        mean, shape = self.mean, self.shape
        return exact([mean * mean / shape])

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        """By the incomplete gamma function, with log sf right even where sf underflows."""
        a, z = self.shape, self.decay * x
        if kind == "density":
            power = special.xlogy(a - 1, z)
            value = self.decay * np.exp(power - z - math.lgamma(a))
            return exact(value, 4 * EPS * (1 + finite_size(power) + z))
        if kind == "cdf":
            return exact(special.gammainc(a, z), VALUE_ROUNDING)
        tails = special.gammaincc(a, z)
        if kind == "sf":
            return exact(tails, VALUE_ROUNDING)
        # Where the tail underflows, Legendre's continued fraction converges at once.
        rest = 0.0
        for n in range(40, 0, -1):
            rest = n * (n - a) / (z + 2 * n + 1 - a - rest)
        deep = a * np.log(z) - z - math.lgamma(a) - np.log(z + 1 - a - rest)
        shallow = np.where(tails > 0.5, np.log1p(-special.gammainc(a, z)), np.log(tails))
        return exact(np.where(tails > _LEAST_PLAIN_TAIL, shallow, deep), VALUE_ROUNDING)

    def quantiles(self, upper: bool, rows: Host, q: Host, goal: Goal) -> Estimate:
        inverse = special.gammainccinv if upper else special.gammaincinv
        return exact(inverse(self.shape, q) / self.decay, QUANTILE_ROUNDING)


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Exponential(Distribution):
    """The exponential law with the given mean.

    >>> print(round(gi.Exponential(mean=2).sf(2), 9))
    0.367879441
    """

    _mean: float

    @by_name
    def __init__(self, *, mean: float) -> None:
        self._store(_mean=checks.positive("mean", mean))

    @cached_property
    def _law(self) -> GammaLaw:
        return GammaLaw(self._mean, 1.0)


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Erlang(Distribution):
    """The sum of `k` exponential phases, with `mean` in all.

    >>> print(gi.Erlang(k=4, mean=2).var())
    1.0
    """

    k: int
    _mean: float

    @by_name
    def __init__(self, *, k: int, mean: float) -> None:
        self._store(k=checks.count("k", k, least=1), _mean=checks.positive("mean", mean))

    @cached_property
    def _law(self) -> GammaLaw:
        return GammaLaw(self._mean, float(self.k))


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Gamma(Distribution):
    """The gamma law, by its mean and squared coefficient of variation, variance / mean^2.

    >>> print(gi.Gamma(mean=1, scv=4).std())
    2.0
    """

    _mean: float
    scv: float

    @by_name
    def __init__(self, *, mean: float, scv: float | None = None, sd: float | None = None) -> None:
        self._store(_mean=checks.positive("mean", mean), scv=scv_of(mean, scv, sd))

    @cached_property
    def _law(self) -> GammaLaw:
        return GammaLaw(self._mean, 1 / self.scv)
