"""Moments as truncated power series: M(u) = E exp(u X) = sum of E X^k u^k / k!."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from .._base.accuracy import Estimate, exact
from .._base.types import Host
from .single import SingleLaw

#: The rounding that each order adds to a moment, relative to it: some fifty operations.
_ROUNDING = 1e-14


def of(law: SingleLaw, order: int, unit: float = 1.0) -> Host:
    """The series of X / unit, up to u^order."""
    powers = np.arange(order + 1)
    moments = np.array([law.moment(k) for k in range(order + 1)])
    return moments / unit**powers / special.factorial(powers)


def times(first: Host, second: Host) -> Host:
    return np.convolve(first, second)[: first.size]


def compose(coefficients: Host, inner: Host) -> Host:
    """sum of coefficients[k] inner^k, by Horner's rule."""
    total = np.zeros(inner.size)
    for coefficient in coefficients[::-1]:
        total = times(total, inner)
        total[0] += coefficient
    return total


def exponential(order: int) -> Host:
    return 1 / special.factorial(np.arange(order + 1))


def less_one(series: Host) -> Host:
    return np.append(0, series[1:])


def moment(order: int, is_finite: bool, series: Callable[[], Host], unit: float = 1.0) -> Estimate:
    """The moment that the last term of `series` stands for."""
    value = series()[order] * math.factorial(order) * unit**order if is_finite else np.inf
    return exact(np.array([value]), _ROUNDING * order)
