"""Laws that take finitely many values."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial
from typing import Any, final

import numpy as np

from .._backend.device import Device, device_of
from .._backend.elementary import expm1, over
from .._base import checks
from .._base.accuracy import Estimate, exact
from .._base.types import EPS, Array, Host
from .._inversion.contours import resolved_part
from .distribution import Distribution
from .job import Job, Kind
from .tail_fit import by_size, powers

_FEW = 16
_TERMS = 19
_FINEST_LATTICE = 4096


class Atomic(Distribution):
    @property
    @abstractmethod
    def _weighted(self) -> tuple[Host, Host]:
        """Ascending values, and weights that need not sum to 1."""

    @cached_property
    def _atoms(self) -> tuple[Host, Host]:
        values, weights = self._weighted
        return values, weights / weights.sum()

    @cached_property
    def _steps(self) -> dict[str, Host]:
        # Counts are summed before they are divided, so that 3 of 10 is exactly 0.3.
        weights = self._weighted[1]
        below = np.append(0, np.cumsum(weights))
        above = np.append(np.cumsum(weights[::-1])[::-1], 0)
        return {"cdf": below / below[-1], "sf": above / above[0]}

    @property
    def _is_formula(self) -> bool:
        return True

    def _pairs(self, kind: Kind, rows: Host, x: Host, job: Job) -> Estimate:
        if kind == "density":
            return exact(np.zeros(x.size))
        step = np.searchsorted(self._atoms[0], x, side="right")
        return exact(
            np.log(self._steps["sf"][step]) if kind == "logsf" else self._steps[kind][step]
        )

    def _moments(self, rows: Host, order: int, job: Job) -> Estimate:
        values, probs = self._atoms
        return exact(np.full(rows.size, probs @ values**order), 8 * EPS)

    def _variances(self, rows: Host, job: Job) -> Estimate:
        values, probs = self._atoms
        return exact(np.full(rows.size, probs @ (values - probs @ values) ** 2), 8 * EPS)

    def _support(self, rows: Host) -> tuple[Host, Host]:
        return np.full(rows.size, self._atoms[0][0]), np.full(rows.size, self._atoms[0][-1])

    @property
    def _mass_at_zero(self) -> float:
        return float(self._atoms[1][0] * (self._atoms[0][0] == 0))

    @property
    def _decay(self) -> float:
        return float(600 / (self._atoms[0][-1] or 1e-100))

    @property
    def _is_rough(self) -> bool:
        return bool(self._atoms[0][-1] > 0)

    @property
    def _cost(self) -> float:
        return float(min(self._atoms[0].size, 1000))

    def _tail_transform(self, s: Array) -> Array:
        return self._resolved_tail_transform(s, math.inf)

    def _resolved_tail_transform(self, s: Array, phase: float) -> Array:
        ratio = 4.0 if self._atoms[0].size > _FEW else 1e300
        return by_size(s, partial(self._group, phase), ratio)

    def _group(self, phase: float, device: Device, group: Host) -> Array:
        """Atoms that are close on the scale of s share a Taylor series about their centre."""
        xp, (values, probs), moduli = device.xp, self._atoms, np.abs(group)
        size, damping = float(np.nanmax(moduli, initial=1e-300)), np.nan_to_num(group.real).min()
        reach = min(42 / damping if damping > 0 else np.inf, phase / moduli.min())
        count = max(1, int(np.searchsorted(values, reach, side="right")))
        rest, values, probs = float(self._steps["sf"][count]), values[:count], probs[:count]
        starts = np.flatnonzero(np.diff(np.floor(values * size / 2), prepend=-1))
        moments = probs[None, :]
        if 3 * starts.size < count > _FEW:
            centres = (values[starts] + values[np.append(starts[1:], count) - 1]) / 2
            offsets = size * (values - np.repeat(centres, np.diff(starts, append=count)))
            term, sums = probs, []
            for k in range(1, _TERMS + 1):
                sums.append(np.add.reduceat(term, starts))
                term = term * offsets / k
            values, moments = centres, np.array(sums)
        masses, higher = device.put_complex(moments[0]), device.put_complex(moments[1:])
        parts = []
        for part in device.tiles(group.size, values.size):
            s = device.put(group[part])
            exponent = -s[:, None] * device.put_complex(values)
            change = expm1(exponent) * masses
            if moments.shape[0] > 1:
                series = powers(-s / size, _TERMS)[:, 1:] @ higher
                change = change + xp.exp(exponent) * series
            if phase < math.inf:
                kept = device.put_complex(resolved_part(moduli[part, None] * values, phase))
                change = kept * change - (1 - kept) * masses
            parts.append(over(rest - xp.sum(change, axis=1), s, self._moment(1)))
        return device.join(parts)


@final
@dataclass(frozen=True, eq=False, repr=False)
class Atoms(Atomic):
    values: Host
    probs: Host

    def __post_init__(self) -> None:
        """Merge values that differ by round-off only."""
        order = np.argsort(self.values[self.probs > 0])
        values, probs = (array[self.probs > 0][order] for array in (self.values, self.probs))
        starts = np.flatnonzero(np.diff(values, prepend=-1) > 16 * EPS * values)
        self._store(values=values[starts].astype(float), probs=np.add.reduceat(probs, starts))

    @property
    def _weighted(self) -> tuple[Host, Host]:
        return self.values, self.probs


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Deterministic(Atomic):
    """A constant. A plain number means the same wherever a distribution is taken.

    >>> gi.Deterministic(value=2).sf([1.9, 2])
    array([1., 0.])
    """

    value: float

    def __init__(self, *, value: float) -> None:
        self._store(value=checks.nonnegative("value", value))

    @property
    def _weighted(self) -> tuple[Host, Host]:
        return np.array([self.value]), np.ones(1)

    def _stieltjes(self, s: Array) -> Array:
        return device_of(s).xp.exp(-self.value * s)


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Empirical(Atomic):
    """Measured values, each equally likely.

    >>> print(gi.Empirical(samples=[1, 1, 2, 8]).sf(1.5))
    0.5
    """

    samples: Host

    def __init__(self, *, samples: Any) -> None:
        self._store(samples=checks.all_nonnegative("samples", checks.vector("samples", samples)))

    @cached_property
    def _weighted(self) -> tuple[Host, Host]:
        return np.unique(self.samples, return_counts=True)


ZERO = Deterministic(value=0)


def constant_of(law: Distribution) -> float | None:
    return float(law._atoms[0][0]) if law._atoms and law._atoms[0].size == 1 else None


def step_of_atoms(laws: list[Distribution]) -> float | None:
    """The lattice of whatever atoms the `laws` are built from."""
    values = [leaf._atoms[0] for law in laws for leaf in law._leaves if leaf._atoms]
    return lattice_step(np.concatenate(values)) if values else None


def is_multiple(values: Host, step: float) -> Host:
    return (values > step / 2) & (np.abs(values / step - np.round(values / step)) < 1e-6)


def lattice_step(values: Host) -> float | None:
    """The largest step of which all `values` are whole multiples, unless it is too fine."""
    top, parts = float(values.max()), 1
    while top > 0 and parts <= _FINEST_LATTICE:
        multiples = values * (parts / top)
        off = np.abs(multiples - np.round(multiples)) > 16 * EPS * parts
        if not off.any():
            return top / parts
        fraction = Fraction(float(multiples[off][0])).limit_denominator(_FINEST_LATTICE)
        if fraction.denominator == 1:
            break
        parts *= fraction.denominator
    return None
