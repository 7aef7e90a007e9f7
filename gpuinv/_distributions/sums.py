"""Sums of a random number of independent terms."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, final

import numpy as np

from .._base import checks
from .._base.accuracy import Estimate, exact
from .._base.types import Array, Host
from . import series
from .atoms import Atoms, Deterministic, constant_of
from .distribution import Distribution
from .gamma import Gamma, GammaFamily
from .inputs import as_law
from .job import Block, Job, Kind
from .transformed import Transformed

_MOST_ATOMS = 10**6


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Compound(Transformed):
    """The work of a batch: k copies of `component`, with probability `sizes[k]`, from k = 0.

    >>> print(gi.Compound(sizes=[0, 0.5, 0.5], component=gi.Exponential(mean=2)).mean())
    3.0
    """

    sizes: Host
    component: Distribution

    def __init__(self, *, sizes: Any, component: Any) -> None:
        sizes = np.trim_zeros(checks.probabilities("sizes", sizes), "b")
        self._store(sizes=sizes, component=as_law("component", component))

    @cached_property
    def _listed(self) -> Atoms | None:
        """The same law as a list of atoms, if that is short enough."""
        if self.sizes.size == 1:
            return Atoms(np.zeros(1), np.ones(1))
        if not (atoms := self.component._atoms):
            return None
        if atoms[0].size == 1:
            return Atoms(atoms[0] * np.arange(self.sizes.size), self.sizes)
        total = Atoms(np.zeros(1), self.sizes[-1:])
        for size in self.sizes[-2::-1]:
            if total.values.size * atoms[0].size > _MOST_ATOMS:
                return None
            values, probs = np.add.outer(total.values, atoms[0]), np.outer(total.probs, atoms[1])
            total = Atoms(np.append(values, 0), np.append(probs, size))
        return total

    @property
    def _atoms(self) -> tuple[Host, Host] | None:
        return self._listed._atoms if self._listed else None

    @property
    def _is_formula(self) -> bool:
        return self._listed is not None

    def _pairs(self, kind: Kind, rows: Host, x: Host, job: Job) -> Estimate:
        return (self._listed._pairs if self._listed else super()._pairs)(kind, rows, x, job)

    def _grid(self, kind: Kind, rows: Host, x: Host, job: Job) -> Iterator[Block]:
        return (self._listed._grid if self._listed else super()._grid)(kind, rows, x, job)

    def _tail_transform(self, s: Array) -> Array:
        return self._resolved_tail_transform(s, math.inf)

    def _resolved_tail_transform(self, s: Array, phase: float) -> Array:
        """hc = hc_1 sum_k P(N > k) h_1^k. The leading terms, all with P = 1, come by doubling."""
        if self._listed:
            return self._listed._resolved_tail_transform(s, phase)
        single = self.component._resolved_tail_transform(s, phase)
        h, least = 1 - s * single, int(np.argmax(self.sizes > 0))
        rest = 0 * h
        for above in np.cumsum(self.sizes[:least:-1]).tolist():
            rest = rest * h + above
        leading, power = 0 * h, 0 * h + 1
        for bit in f"{least:b}":
            leading, power = leading * (1 + power), power * power
            if bit == "1":
                leading, power = leading + power, power * h
        return single * (leading + power * rest)

    def _moments(self, rows: Host, order: int, job: Job) -> Estimate:
        unit = self.component._scale
        return series.moment(
            order,
            self.sizes.size == 1 or self.component._moment(order) < math.inf,
            lambda: series.compose(
                self.sizes, np.nan_to_num(series.of(self.component, order, unit))
            ),
            unit,
        )

    def _jumps(self, rows: Host, x: Host) -> tuple[Host, float] | None:
        return self._jumps_of_sums(x)

    def _support(self, rows: Host) -> tuple[Host, Host]:
        least, most = self.component._support(rows)
        return least * np.argmax(self.sizes > 0), np.nan_to_num(
            most * (self.sizes.size - 1), posinf=np.inf
        )

    def _density_at_zero(self) -> Estimate:
        slope = np.polynomial.Polynomial(self.sizes).deriv()(self.component._mass_at_zero)
        single = self.component._density_at_zero()
        if slope:
            return Estimate(slope * single.value, slope * single.error, single.cause)
        return exact([0.0]) if np.isfinite(single.value[0]) else super()._density_at_zero()

    @property
    def _leaves(self) -> list[Distribution]:
        return self.component._leaves

    @property
    def _mass_at_zero(self) -> float:
        return float(np.polynomial.Polynomial(self.sizes)(self.component._mass_at_zero))

    @property
    def _scale(self) -> float:
        return self.component._scale * max(1.0, float(self.sizes @ np.arange(self.sizes.size)))

    @property
    def _decay(self) -> float:
        return self.component._decay

    @property
    def _is_rough(self) -> bool:
        return self.component._is_rough

    @property
    def _cost(self) -> float:
        return max(self.component._cost, np.count_nonzero(self.sizes) / 50)


def repeated(law: Distribution, count: int) -> Distribution:
    """The sum of `count` independent copies."""
    if count == 1:
        return law
    if count == 0 or constant_of(law) is not None:
        return Deterministic(value=count * (constant_of(law) or 0.0))
    if isinstance(law, GammaFamily):
        mean, shape = law._mean_and_shape
        return Gamma(mean=count * mean, scv=1 / (count * shape))
    return Compound(sizes=np.append(np.zeros(count), 1), component=law)
