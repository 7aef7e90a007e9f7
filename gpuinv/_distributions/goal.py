"""What a law is asked for, and how one kind of probability becomes another."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Literal, NamedTuple

import numpy as np

from .._backend.device import HOST, Device
from .._base.accuracy import ROUND_OFF, Estimate, Tolerance, named_range, warn_at, worst_of
from .._base.grouping import distinct_with_places
from .._base.types import EPS, Array, Host
from .._inversion.refinement import Allowed

#: "density" is the pdf of a continuous law and the pmf of a discrete one.
Kind = Literal["sf", "cdf", "logsf", "density"]

#: The exact values left of the support, and right of it.
BELOW_SUPPORT = {"sf": 1.0, "cdf": 0.0, "logsf": 0.0, "density": 0.0}
ABOVE_SUPPORT = {"sf": 0.0, "cdf": 1.0, "logsf": -math.inf, "density": 0.0}
#: The rows of a law that has no index.
ONE_ROW = np.zeros(1)
#: An error below this is underflow, and is forgiven at any tolerance.
SMALLEST_FLOAT = 1e-307
#: Absolute errors below this need a tilt or a chosen radius.
_ROUND_OFF_FLOOR = 1e-12
#: A log that is only converted to a probability is still held to this error, below which the
#: conversion of the error is linear.
_LOOSEST_LOG = 1e-3


#: Says in words where some rows are.
RowNamer = Callable[[Host], list[str]]


def unnamed(rows: Host) -> list[str]:
    return []


class Block(NamedTuple):
    """Whole rows of a grid: their ascending numbers, values on the device, and host errors."""

    rows: Host
    value: Array
    error: Host | None


class _Miss(NamedTuple):
    """Some points that missed the tolerance: their rows, the least and largest x, and the worst."""

    rows: Host
    x: Host
    error: float
    cause: str


@dataclass(frozen=True)
class Goal:
    """Where to compute, and the error that is allowed at each value. It collects the misses."""

    device: Device
    allowed: Allowed
    wants_error: bool = False
    _misses: list[_Miss] = field(default_factory=list)
    #: The names of the methods that have been used, as keys.
    _ways: dict[str, None] = field(default_factory=dict)

    def to(self, tolerance: Tolerance) -> "Goal":
        return replace(self, allowed=tolerance.allowed)

    def share(self, part: float) -> "Goal":
        """The goal of one source of error, which may use this `part` of the tolerance."""
        return replace(self, allowed=lambda value: part * self.allowed(value))

    def for_members(self) -> "Goal":
        """For the parts of a mixture, whose errors are wanted and whose misses do not count."""
        return replace(self, wants_error=True, _misses=[])

    def note_way(self, name: str) -> None:
        self._ways[name] = None

    def least_allowed(self, *values: float) -> float:
        """The smallest error that is allowed at any of `values`."""
        return float(np.min(self.allowed(np.array(values))))

    @property
    def relative(self) -> float:
        """For a goal on log sf, the relative error that sf may have over the range of floats."""
        return self.least_allowed(-1.0, -700.0)

    def wants_digits(self, kind: Kind) -> bool:
        """Whether small values must be right relative to their own size."""
        return kind == "logsf" or (kind != "cdf" and self.least_allowed(0.0) < _ROUND_OFF_FLOOR)

    def through(self, domain: Kind, kind: Kind) -> "Goal":
        """The goal of computing `domain` well enough to convert it to `kind`."""

        def allowed(value: Host) -> Host:
            limit = self.allowed(convert_values(HOST, domain, kind, value))
            if domain == "logsf":
                return np.fmin((limit + SMALLEST_FLOAT) / np.exp(value), _LOOSEST_LOG)
            return limit * np.abs(value) if kind == "logsf" else limit

        return self if domain == kind else replace(self, allowed=allowed)

    def judge(self, estimate: Estimate, rows: Host, x: Host) -> None:
        """Note the points that miss the tolerance. `rows` and `x` broadcast against them."""
        missed = ~(estimate.error <= self.allowed(estimate.value) + SMALLEST_FLOAT)
        if missed.any():
            rows, x = (np.broadcast_to(a, missed.shape)[missed] for a in (rows, x))
            extremes = np.array([x.real.min(), x.real.max()])
            worst = worst_of(estimate.error[missed])
            self._misses.append(_Miss(np.unique(rows), extremes, worst, estimate.cause))

    def warn(self, tolerance: Tolerance | str, name_rows: RowNamer, x_name: str) -> None:
        """One warning for all misses. An x without a name is left out."""
        if self._misses:
            rows, x, errors, _ = zip(*self._misses, strict=True)
            places = name_rows(np.concatenate(rows)) + named_range(x_name, np.array(x))
            ways = f" It was computed by {' and by '.join(self._ways)}." if self._ways else ""
            warn_at(tolerance, places, max(errors), (self.worst_cause or ROUND_OFF) + ways)

    @property
    def worst_cause(self) -> str:
        return max(self._misses, key=lambda miss: miss.error).cause if self._misses else ""


def plain_domain(kind: Kind) -> Kind:
    """What is computed for `kind` without a tilt: the density, or else the tail."""
    return "density" if kind == "density" else "sf"


def convert_values(device: Device, domain: Kind, kind: Kind, value: Array) -> Array:
    """Values of `kind` from those of `domain`, clipped to their range."""
    xp = device.xp
    if domain == "density":
        return device.clip(value, 0.0, math.inf)
    if domain == "logsf":
        value = device.clip(value, -math.inf, 0.0)
        if kind == "logsf":
            return value
        return xp.exp(value) if kind == "sf" else -xp.expm1(value)
    value = device.clip(value, 0.0, 1.0)
    if kind == domain:
        return value
    return xp.log(value) if kind == "logsf" else 1 - value


def convert(domain: Kind, kind: Kind, estimate: Estimate) -> Estimate:
    """An estimate of `domain` as one of `kind`. An error in log sf is a relative error in sf."""
    value, error = convert_values(HOST, domain, kind, estimate.value), estimate.error
    if domain == "logsf" and kind != "logsf":
        # Where the logarithm is unknown, its value is an upper bound.
        error = np.exp(np.minimum(estimate.value, 0)) * np.expm1(np.minimum(error, 1))
    elif kind == "logsf" and domain != "logsf":
        ratio = np.where(error == 0, 0, error / np.maximum(estimate.value, 0))
        error = -np.log1p(-np.minimum(ratio, 1))
    if kind == "cdf" and domain == "sf":
        is_rounded = (estimate.value != 0) & (estimate.value != 1)
        error = error + np.where(is_rounded, EPS, 0)
    return Estimate(value, error, estimate.cause)


def scatter(shape: tuple[int, ...], parts: list[tuple[Host, Estimate]], fill: Host) -> Estimate:
    """One estimate from parts at their indices, and exactly `fill` elsewhere."""
    value = np.empty(shape, dtype=np.result_type(float, fill, *(part.value for _, part in parts)))
    value[...] = fill
    error = np.zeros(shape)
    for where, part in parts:
        value[where], error[where] = part.value, part.error
    return Estimate(value, error, likeliest_cause([part for _, part in parts]))


def by_distinct_row(rows: Host, ask: Callable[[Host], Estimate]) -> Estimate:
    """Ask once for the ascending distinct rows, and repeat the answers for `rows`."""
    distinct, places = distinct_with_places(rows)
    return ask(distinct).take(places)


def only_where(wanted: Host, found: Estimate) -> Estimate:
    """Exactly 0 at the other points, so that they ask for no further attempt."""
    return found.mapped(lambda array: np.where(wanted, array, 0))


def logarithm(scaled: Estimate, log_factor: Host) -> Estimate:
    """log(scaled) + log_factor. Where no digit is known, an upper bound with error inf."""
    is_known = scaled.error < scaled.value
    value = np.log(np.where(is_known, scaled.value, np.abs(scaled.value) + scaled.error))
    error = np.where(is_known, -np.log1p(-scaled.error / scaled.value), np.inf)
    rounding = 2 * EPS * np.abs(log_factor)
    return Estimate(np.fmin(value + log_factor, 0), error + rounding, scaled.cause)


def log_sum(terms: list[Estimate]) -> Estimate:
    """The log of a sum, from the logs of its terms. One without digits is its own bound."""
    logs = np.array([term.value for term in terms])
    errors = np.array([term.error for term in terms])
    total = np.logaddexp.reduce(logs)
    error = np.sum(np.nan_to_num(np.exp(logs - total)) * np.minimum(errors, 1), axis=0)
    error = np.where(np.isinf(total) | (error > 0.5), errors.max(axis=0), error)
    return Estimate(np.minimum(total, 0), error, likeliest_cause(terms))


def weighted_sum(terms: list[tuple[Host, Estimate]]) -> Estimate:
    return Estimate(
        sum(weight * part.value for weight, part in terms),
        sum(weight * part.error for weight, part in terms),
        likeliest_cause([part for _, part in terms]),
    )


def likeliest_cause(estimates: list[Estimate]) -> str:
    worst = max(estimates, key=lambda e: np.max(e.error, initial=0), default=None)
    return worst.cause if worst else ""


def blended(kind: Kind, terms: list[tuple[Host, Estimate]]) -> Estimate:
    """The probabilities of a mixture, from the weights and probabilities of its parts."""
    if kind == "logsf":
        return log_sum([part._replace(value=part.value + np.log(weight)) for weight, part in terms])
    found = weighted_sum(terms)
    if kind == "density":
        return found
    # Rounding must not lift a mixture above 1. An excess that its parts have is theirs to clip.
    most = reduce(np.maximum, (part.value for _, part in terms), 1.0)
    return found._replace(value=np.minimum(found.value, most))
