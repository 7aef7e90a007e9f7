"""Laws that take finitely many values."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, final

import numpy as np

from .._backend.device import Device, device_of
from .._backend.elementary import expm1, over, powers
from .._base import checks
from .._base.accuracy import Estimate, exact
from .._base.types import EPS, HUGE, TINY, Array, Host
from .._distributions.distribution import Distribution
from .._distributions.goal import Goal, Kind
from .._distributions.single import SingleLaw
from .._inversion.contours import resolved_part
from .parameters import by_name
from .tail_fit import by_size

#: Up to this many atoms are summed directly, which is cheaper than grouping them; tuned.
_FEW = 16
#: Terms of the Taylor series of a group of atoms: 1 / 19! is 8e-18.
_TERMS = 19
#: theta x stays below the first, short of overflow at 709. The second stands for a largest x of 0.
_LARGEST_EXPONENT, _NEXT_TO_ZERO = 600, 1e-100


class _Series(NamedTuple):
    """Groups of so many `atoms`: their centres, and for each k their E (size offset)^k / k!."""

    centres: Host
    moments: Host
    atoms: int


@final
@dataclass(frozen=True, eq=False, repr=False)
class Atoms(SingleLaw):
    """`values` with probabilities in proportion to `weights`."""

    values: Host
    weights: Host

    def __post_init__(self) -> None:
        """Sort the values, and merge those that differ by round-off only."""
        kept = self.weights > 0
        order = np.argsort(self.values[kept])
        values, weights = (array[kept][order] for array in (self.values, self.weights))
        starts = np.flatnonzero(np.diff(values, prepend=-1) > 16 * EPS * values)
        self._store(values=values[starts].astype(float), weights=np.add.reduceat(weights, starts))

    @cached_property
    def atoms(self) -> tuple[Host, Host]:
        return self.values, self.weights / self.weights.sum()

    @cached_property
    def _steps(self) -> dict[str, Host]:
        # Counts are summed before they are divided, so that 3 of 10 is exactly 0.3.
        weights = self.weights
        below = np.append(0, np.cumsum(weights))
        above = np.append(np.cumsum(weights[::-1])[::-1], 0)
        return {"cdf": below / below[-1], "sf": above / above[0]}

    @property
    def is_formula(self) -> bool:
        return True

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        if kind == "density":
            return exact(np.zeros(x.size))
        step = np.searchsorted(self.atoms[0], x, side="right")
        return exact(
            np.log(self._steps["sf"][step]) if kind == "logsf" else self._steps[kind][step]
        )

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        values, probs = self.atoms
        return exact(np.full(rows.size, probs @ values**order), 8 * EPS)

    def variances(self, rows: Host, goal: Goal) -> Estimate:
        values, probs = self.atoms
        return exact(np.full(rows.size, probs @ (values - probs @ values) ** 2), 8 * EPS)

    def support(self, rows: Host) -> tuple[Host, Host]:
        return np.full(rows.size, self.atoms[0][0]), np.full(rows.size, self.atoms[0][-1])

    @property
    def mass_at_zero(self) -> float:
        return float(self.atoms[1][0] * (self.atoms[0][0] == 0))

    @property
    def decay(self) -> float:
        return float(_LARGEST_EXPONENT / (self.atoms[0][-1] or _NEXT_TO_ZERO))

    @property
    def is_rough(self) -> bool:
        return bool(self.atoms[0][-1] > 0)

    @property
    def cost(self) -> float:
        return float(min(self.atoms[0].size, 1000))

    def tail_transform(self, s: Array) -> Array:
        return self.resolved_tail_transform(s, math.inf)

    def stieltjes(self, s: Array) -> Array:
        if self.values.size > 1:
            return super().stieltjes(s)
        return device_of(s).xp.exp(-float(self.values[0]) * s)

    @property
    def keeps_small_transforms(self) -> bool:
        return bool(self.values.size == 1)

    def resolved_tail_transform(self, s: Array, phase: float) -> Array:
        ratio = 4.0 if self.atoms[0].size > _FEW else HUGE
        return by_size(s, partial(self._group, phase), ratio)

    @cached_property
    def _known_series(self) -> dict[float, "_Series"]:
        return {}

    def _series(self, size: float, count: int) -> "_Series":
        """For the `count` smallest atoms, in groups of the width 2 / `size`.

        A short series of very many atoms is kept, since every call asks for the same sizes.
        """
        if (known := self._known_series.get(size)) and known.atoms == count:
            return known
        values, probs = (column[:count] for column in self.atoms)
        starts = np.flatnonzero(np.diff(np.floor(values * size / 2), prepend=-1))
        if not 3 * starts.size < count > _FEW:
            return _Series(values, probs[None, :], count)
        centres = (values[starts] + values[np.append(starts[1:], count) - 1]) / 2
        offsets = size * (values - np.repeat(centres, np.diff(starts, append=count)))
        term, sums = probs.copy(), []
        for k in range(1, _TERMS + 1):
            sums.append(np.add.reduceat(term, starts) / math.factorial(k - 1))
            term *= offsets
        series = _Series(centres, np.array(sums), count)
        if _TERMS * starts.size < count:
            self._known_series[size] = series
        return series

    def _group(self, phase: float, device: Device, group: Host) -> Array:
        """Atoms that are close on the scale of s share a Taylor series about their centre."""
        xp, moduli = device.xp, np.abs(group)
        size = 2.0 ** math.ceil(math.log2(np.nanmax(moduli, initial=TINY)))
        damping = np.nan_to_num(group.real).min()
        reach = min(42 / damping if damping > 0 else np.inf, phase / moduli.min())
        count = max(1, int(np.searchsorted(self.values, reach, side="right")))
        values, moments, _ = self._series(size, count)
        rest = float(self._steps["sf"][count])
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
            parts.append(over(rest - xp.sum(change, axis=1), s, self.moment(1)))
        return device.join(parts)


def constant(value: float) -> Atoms:
    return Atoms(np.array([value]), np.ones(1))


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Deterministic(Distribution):
    """A constant. A plain number means the same wherever a distribution is taken.

    >>> gi.Deterministic(value=2).sf([1.9, 2])
    array([1., 0.])
    """

    value: float

    @by_name
    def __init__(self, *, value: float) -> None:
        self._store(value=checks.nonnegative("value", value))

    @cached_property
    def _law(self) -> Atoms:
        return constant(self.value)


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Empirical(Distribution):
    """Measured values, each equally likely.

    >>> print(gi.Empirical(samples=[1, 1, 2, 8]).sf(1.5))
    0.5
    """

    samples: Host

    @by_name
    def __init__(self, *, samples: Any) -> None:
        self._store(samples=checks.all_nonnegative("samples", checks.vector("samples", samples)))

    @cached_property
    def _law(self) -> Atoms:
        return Atoms(*np.unique(self.samples, return_counts=True))


ZERO = constant(0.0)
