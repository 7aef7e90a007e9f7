"""A law given by a transform that the user writes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, final

import numpy as np

from .._backend.callables import UserTransform
from .._backend.device import HOST
from .._base.accuracy import AccuracyWarning, Estimate
from .._base.muting import muted
from .._base.types import EPS, HUGE, Array, Host
from .._distributions.distribution import Distribution
from .._distributions.goal import Goal
from .._distributions.single import SOLVED_COST
from .._distributions.transformed import Transformed, taylor_moment
from .._inversion.circles import analytic_radius
from .._inversion.tensor import Transform
from .parameters import by_name

#: Where the function is first tried: points in no pattern, right of the imaginary axis.
_TRIALS = np.array([0.3 + 0.2j, 1 + 0.7j, 1.3 - 1.1j, 2 + 3j, 0.05 + 0.01j, 5 - 2j, 0.7 + 9j])
#: Real s at which the scale is sought, which may so be anything from 1e-30 to 1e30.
_LADDER = 2.0 ** np.arange(-100, 101)
#: How near 1 the transform must come, and how far it may leave [0, 1]. A formula that cancels near
#: s = 0 keeps half its digits, and is not held to the range below the last value over the scale.
_NEAR_ONE, _OUT_OF_RANGE, _LEAST_CHECKED = 1e-7, 1e-9, 1e-3
#: The radii between which analyticity is tested, over the scale. A weak branch point at 0 hides on
#: the smallest circle, but not on one of the last radius. All were tuned.
_SMALLEST_RADIUS, _LARGEST_RADIUS, _LEAST_TRUSTED_RADIUS = 1e-3, 30.0, 3e-3
#: Frequencies times the scale, unevenly spaced over a few turns of a ripple. There a smooth law's
#: transform is a polynomial of this degree, within the last value; tuned.
_FAR_UP, _SMOOTH_DEGREE, _LEAST_RIPPLE = 300 * (1 + np.sqrt(np.arange(32)) / 100), 5, 1e-9
#: An extrapolated mean with a larger relative error than this gives way to quadrature; tuned.
_USABLE = 1e-6
#: Where the limit at infinity is taken. The first serves if the formula overflows at the second.
_NEAR_INFINITY = np.array([1e100, HUGE])
#: A value is real if its imaginary part is below this part of it: a few thousand roundings.
_REAL = 1e-12
#: Oscillation is sought this far right of the axis, in units of 1 / scale, which damps it little.
_OFF_THE_AXIS = 1e-3


@final
@dataclass(frozen=True, eq=False, repr=False)
class TransformLaw(Transformed):
    """All is found out from values of the user's function: scale, atom at 0, tilts, moments."""

    _transform: Callable[..., Any]

    def check(self) -> None:
        """Refuse a function that cannot be E exp(-s X)."""
        with np.errstate(all="ignore"):
            if self._function.shape:
                raise ValueError(
                    "`transform` must give one number for each s, not shape "
                    f"{self._function.shape}."
                )
            values = self._on_real_axis[np.isfinite(self._on_real_axis)]
            if not values.size or np.abs(values - 1).min() > _NEAR_ONE:
                start = values[0] if values.size else np.nan
                raise ValueError(f"`transform` must tend to 1 at s = 0, but tends to {start:.9g}.")
            usable = self._on_real_axis[_LADDER * self.scale > _LEAST_CHECKED]
            is_outside = (usable > 1 + _OUT_OF_RANGE) | (usable < -_OUT_OF_RANGE)
            if is_outside.any() or not self._function.is_real():
                raise ValueError(
                    "`transform` must be real and fall from 1 towards 0 for s > 0, as E exp(-s X) "
                    "does for X >= 0. Check the sign of s."
                )

    @cached_property
    def _function(self) -> UserTransform:
        return UserTransform(self._transform, [_TRIALS])

    @cached_property
    def _on_real_axis(self) -> Host:
        with _probing():
            return self._function(_LADDER + 0j).real

    @cached_property
    def mass_at_zero(self) -> float:
        far = np.append(self._on_real_axis, self._function(_NEAR_INFINITY + 0j).real)
        return min(max(float(far[np.isfinite(far)][-1]), 0.0), 1.0)

    @cached_property
    def scale(self) -> float:
        """1 / s, for the s at which the transform has fallen half way."""
        early = np.flatnonzero(self._on_real_axis > (1 + self.mass_at_zero) / 2)
        return float(1 / _LADDER[early[-1]]) if early.size else 1.0

    @property
    def cost(self) -> float:
        return min(self._function.cost, SOLVED_COST)

    def stieltjes(self, s: Array) -> Array:
        return self._function(s)

    def tail_transform(self, s: Array) -> Array:
        return (1 - self._function(s)) / s

    @cached_property
    def _radius(self) -> float:
        """The radius of a disc about 0 in which the transform is analytic, or 0."""
        unit = 1 / self.scale
        with _probing():
            transform = Transform(lambda z: self._function(unit * z))
            radius = unit * analytic_radius(transform, HOST, _SMALLEST_RADIUS, _LARGEST_RADIUS)
            if radius < _LEAST_TRUSTED_RADIUS * unit:
                return 0.0
            left = self._function(-radius * np.linspace(0.1, 1, 10) + 0j)
        is_moment_function = np.all(np.diff(left.real) > 0) and np.all(
            np.abs(left.imag) < _REAL * left.real
        )
        return radius if is_moment_function else 0.0

    @property
    def decay(self) -> float:
        return self._radius

    @cached_property
    def is_rough(self) -> bool:
        """A jump or a kink at x > 0 makes the transform oscillate far up the imaginary axis."""
        with np.errstate(all="ignore"):
            omega = _FAR_UP / self.scale
            values = self._function(_OFF_THE_AXIS / self.scale + 1j * omega)
            smooth = np.polynomial.Chebyshev.fit(omega, np.nan_to_num(values), _SMOOTH_DEGREE)(
                omega
            )
        return bool(np.abs(values - smooth).max() > _LEAST_RIPPLE)

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        if self._radius:
            return taylor_moment(self, order, self._radius, goal.device)
        if (
            order == 1
            and (found := self._mean_by_extrapolation()).error[0] < _USABLE * found.value[0]
        ):
            return found
        return self._moment_by_quadrature(order, goal)

    def _mean_by_extrapolation(self) -> Estimate:
        """hc(s) at s = 2^-k tends to the mean like a sum of powers, which Wynn's rule removes."""
        s = 2.0 ** -np.arange(2, 15) / self.scale
        column, before = self.tail_transform(s + 0j).real, np.zeros(s.size + 1)
        best = Estimate(column[-1:], np.array([np.inf]))
        for depth in range(1, s.size - 2):
            column, before = before[1:-1] + 1 / np.diff(column), column
            error = 4 * np.abs(np.diff(column[-3:])).max(keepdims=True) + EPS / s[-1]
            if depth % 2 == 0 and error < best.error and column[-1] >= best.value[0] * 0.5:
                best = Estimate(column[-1:], error, "The mean of a heavy tail is extrapolated.")
        return best


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class FromTransform(Distribution):
    """The law on [0, inf) whose Laplace-Stieltjes transform, E exp(-s X), is `transform`.

    The function must take complex s, one at a time or as arrays. To be pickled it must be
    defined at the top level of a module.

    >>> print(round(gi.FromTransform(transform=lambda s: (1 + s) ** -3).mean(), 9))
    3.0
    """

    _transform: Callable[..., Any]

    @by_name
    def __init__(self, *, transform: Callable[..., Any]) -> None:
        self._store(_transform=transform)
        self._law.check()

    @cached_property
    def _law(self) -> TransformLaw:
        return TransformLaw(self._transform)


@contextmanager
def _probing() -> Iterator[None]:
    """A transform that is one of our own results warns where it is not known. NaN says as much."""
    with np.errstate(all="ignore"), muted(AccuracyWarning):
        yield
