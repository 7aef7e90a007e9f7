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
from .._distributions import series
from .._distributions.distribution import Distribution, law_of
from .._distributions.goal import Block, Goal, Kind, convert
from .._distributions.jumps import AT_ZERO, PointMasses, mixed_masses
from .._distributions.lattices import constant_of
from .._distributions.law import Law
from .._distributions.single import SingleLaw
from .._distributions.transformed import Transformed
from .atoms import Atoms, constant
from .gamma import GammaLaw
from .inputs import as_distribution
from .parameters import by_name

#: Pairs of atoms that a sum lists one by one, 16 MB. Beyond that it uses the transform.
_MOST_ATOMS = 10**6


@final
@dataclass(frozen=True, eq=False, repr=False)
class RandomSum(Transformed):
    """k copies of `component` with probability `sizes[k]`."""

    sizes: Host
    component: SingleLaw

    @cached_property
    def _listed(self) -> Atoms | None:
        """The same law as a list of atoms, if that is short enough."""
        if self.sizes.size == 1:
            return Atoms(np.zeros(1), np.ones(1))
        if not (atoms := self.component.atoms):
            return None
        if atoms[0].size == 1:
            return Atoms(atoms[0] * np.arange(self.sizes.size), self.sizes)
        total = Atoms(np.zeros(1), self.sizes[-1:])
        for size in self.sizes[-2::-1]:
            if total.values.size * atoms[0].size > _MOST_ATOMS:
                return None
            values, probs = np.add.outer(total.values, atoms[0]), np.outer(total.weights, atoms[1])
            total = Atoms(np.append(values, 0), np.append(probs, size))
        return total

    @property
    def atoms(self) -> tuple[Host, Host] | None:
        return self._listed.atoms if self._listed else None

    @property
    def is_formula(self) -> bool:
        return self._listed is not None

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        if not self._listed:
            return super().pairs(kind, rows, x, goal)
        domain: Kind = "sf" if kind == "logsf" else kind
        found = self._listed.pairs(domain, rows, x, goal)
        return convert(domain, kind, found._replace(error=found.error + self.unlisted))

    def grid(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Iterator[Block]:
        return (Law if self._listed else Transformed).grid(self, kind, rows, x, goal)

    def tail_transform(self, s: Array) -> Array:
        return self.resolved_tail_transform(s, math.inf)

    def resolved_tail_transform(self, s: Array, phase: float) -> Array:
        """hc = hc_1 sum_k P(N > k) h_1^k. The leading terms, all with P = 1, come by doubling."""
        if self._listed and not self.unlisted:
            return self._listed.resolved_tail_transform(s, phase)
        single = self.component.resolved_tail_transform(s, phase)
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

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        unit = self.component.scale
        return series.moment(
            order,
            self.sizes.size == 1 or self.component.moment(order) < math.inf,
            lambda: series.compose(
                self.sizes, np.nan_to_num(series.of(self.component, order, unit))
            ),
            unit,
        )

    @cached_property
    def point_masses(self) -> PointMasses:
        sums = AT_ZERO.with_copies_of(self.component.point_masses)
        return mixed_masses(zip(self.sizes, sums, strict=False))

    def support(self, rows: Host) -> tuple[Host, Host]:
        least, most = self.component.support(rows)
        return least * np.argmax(self.sizes > 0), np.nan_to_num(
            most * (self.sizes.size - 1), posinf=np.inf
        )

    def density_at_zero(self) -> Estimate:
        slope = np.polynomial.Polynomial(self.sizes).deriv()(self.component.mass_at_zero)
        single = self.component.density_at_zero()
        if slope:
            return Estimate(slope * single.value, slope * single.error, single.cause)
        return exact([0.0]) if np.isfinite(single.value[0]) else super().density_at_zero()

    @property
    def unlisted(self) -> float:
        return len(self.sizes) * self.component.unlisted

    @property
    def leaves(self) -> list[SingleLaw]:
        return self.component.leaves

    @property
    def mass_at_zero(self) -> float:
        return float(np.polynomial.Polynomial(self.sizes)(self.component.mass_at_zero))

    @property
    def scale(self) -> float:
        return self.component.scale * max(1.0, float(self.sizes @ np.arange(self.sizes.size)))

    @property
    def decay(self) -> float:
        return self.component.decay

    @property
    def is_rough(self) -> bool:
        return self.component.is_rough

    @property
    def cost(self) -> float:
        return max(self.component.cost, np.count_nonzero(self.sizes) / 50)


def repeated(law: SingleLaw, count: int) -> SingleLaw:
    """The sum of `count` independent copies."""
    if count == 1:
        return law
    if count == 0 or constant_of(law) is not None:
        return constant(count * (constant_of(law) or 0.0))
    if isinstance(law, GammaLaw):
        return GammaLaw(count * law.mean, count * law.shape)
    return RandomSum(np.append(np.zeros(count), 1), law)


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Compound(Distribution):
    """The work of a batch: k copies of `component`, with probability `sizes[k]`, from k = 0.

    >>> print(gi.Compound(sizes=[0, 0.5, 0.5], component=gi.Exponential(mean=2)).mean())
    3.0
    """

    sizes: Host
    component: Distribution

    @by_name
    def __init__(self, *, sizes: Any, component: Any) -> None:
        sizes = np.trim_zeros(checks.probabilities("sizes", sizes), "b")
        self._store(sizes=sizes, component=as_distribution("component", component))

    @cached_property
    def _law(self) -> RandomSum:
        return RandomSum(self.sizes, law_of(self.component))
