"""Tolerances, error estimates, and the warning that joins them."""

import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .checks import nonnegative
from .types import Array, Host


class AccuracyWarning(UserWarning):
    """The tolerance was missed. The values returned are the best that were reached.

    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", gi.AccuracyWarning)  # make a miss fatal
    ...     print(round(gi.invert_laplace(lambda s: 1 / s, 1.0), 9))
    1.0
    """

    __module__ = "gpuinv"


@dataclass(frozen=True)
class Result:
    """Values, and an estimate (not a bound) of the absolute error of each.

    >>> result = gi.invert_laplace(lambda s: 1 / s**2, 3.0, full_output=True)
    >>> print(round(result.value, 9), result.error < 1e-9)
    3.0 True
    """

    value: Array
    error: Array


class Estimate(NamedTuple):
    """Values and errors on the host, with the likely cause and remedy of a large error."""

    value: Host
    error: Host
    cause: str = ""

    def take(self, chosen: Any) -> "Estimate":
        return Estimate(self.value[chosen], self.error[chosen], self.cause)

    def put(self, chosen: Any, part: "Estimate") -> None:
        """Overwrite the `chosen` entries in place."""
        self.value[chosen], self.error[chosen] = part.value, part.error

    def reshaped(self, *shape: int) -> "Estimate":
        return Estimate(self.value.reshape(shape), self.error.reshape(shape), self.cause)

    def mapped(self, change: Callable[[Host], Host]) -> "Estimate":
        """The same rearrangement, or sum with positive weights, of the values and the errors."""
        return Estimate(change(self.value), change(self.error), self.cause)

    def infinite_where(self, is_infinite: Host) -> "Estimate":
        """With the exact value inf in those places."""
        value = np.where(is_infinite, np.inf, self.value)
        return Estimate(value, np.where(is_infinite, 0, self.error), self.cause)


#: The default tolerance on a probability. Round-off leaves about 1e-13, so a check has room.
DEFAULT_ATOL = 1e-10
ROUND_OFF = "Round-off limits the accuracy in double precision; ask for a looser tolerance."


def finite_size(value: Host) -> Host:
    """The modulus, and 0 where that is not finite."""
    return np.where(np.isfinite(value), np.abs(value), 0.0)


def exact(value: Host, rtol: float = 1e-15) -> Estimate:
    """The value of a formula, whose only error is rounding."""
    value = np.asarray(value, dtype=complex if np.iscomplexobj(value) else float)
    return Estimate(value, rtol * finite_size(value))


@dataclass(frozen=True)
class Tolerance:
    atol: float = 0.0
    rtol: float = 0.0

    def allowed(self, value: Host) -> Host:
        if not self.rtol:
            return self.atol
        return self.atol + self.rtol * finite_size(value)

    def missed(self, estimate: Estimate) -> Host:
        return ~(estimate.error <= self.allowed(estimate.value))

    def __str__(self) -> str:
        return f"atol={self.atol:.3g}, rtol={self.rtol:.3g}"


def requested(atol: float | None, rtol: float | None) -> Tolerance | None:
    """The tolerance that a caller asked for. Either part alone sets the other to 0."""
    if atol is None and rtol is None:
        return None
    tolerance = Tolerance(
        0.0 if atol is None else nonnegative("atol", atol),
        0.0 if rtol is None else nonnegative("rtol", rtol),
    )
    if not tolerance.atol and not tolerance.rtol:
        raise ValueError("One of `atol` and `rtol` must be positive, but both are 0.")
    return tolerance


def warn_missed(
    tolerance: Tolerance | str, missed: Host, estimate: Estimate, points: dict[str, Host]
) -> None:
    """Warn if any point is `missed`. The arrays in `points` broadcast against it."""
    if not np.any(missed):
        return
    places = [
        place
        for name, values in points.items()
        for place in named_range(name, np.broadcast_to(values, missed.shape)[missed])
    ]
    warn_at(
        tolerance,
        places,
        worst_of(np.broadcast_to(estimate.error, missed.shape)[missed]),
        estimate.cause,
    )


def worst_of(errors: Host) -> float:
    return float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max())


def named_range(name: str, values: Host) -> list[str]:
    """Such as "t in [1, 5]", or nothing for a coordinate without a name."""
    low, high = f"{values.real.min():.6g}", f"{values.real.max():.6g}"
    return [f"{name} = {low}" if low == high else f"{name} in [{low}, {high}]"] if name else []


def warn_at(tolerance: Tolerance | str, places: list[str], error: float, cause: str) -> None:
    message = (
        f"The tolerance ({tolerance}) was missed{' at ' if places else ''}{', '.join(places)}; "
        f"the error may be {error:.1e}. "
        f"{cause or ROUND_OFF} `full_output=True` gives the error of each point."
    )
    _forward_to_dask_client(message)
    warnings.warn(message, AccuracyWarning, stacklevel=depth_of_caller())


def _forward_to_dask_client(message: str) -> None:
    """A warning raised on a worker would otherwise end in that worker's log."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # not on a worker
            distributed.get_worker()
            distributed.warn(message, AccuracyWarning)


def depth_of_caller() -> int:
    """The `stacklevel` at which a warning points at the user's line."""
    depth, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "gpuinv":
        depth, frame = depth + 1, frame.f_back
    return depth
