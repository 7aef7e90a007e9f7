"""The busy period B that one customer starts, and the number N served in it.

G(s, z) = E exp(-s B) z^N solves G = z h(s + rate - rate G).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import final

import numpy as np
from scipy import special

from ..._backend.kernels.roots import busy_root
from ..._base.accuracy import Estimate
from ..._base.types import Array, Host
from ..._distributions import series
from ..._distributions.counts import Generated, InSteps, Scaled
from ..._distributions.goal import Goal
from ..._distributions.jumps import PointMasses, mixed_masses
from ..._distributions.lattices import lattice_step
from ..._distributions.single import SingleLaw
from ..._distributions.tilts import last_true
from ..._distributions.transformed import Transformed
from .steady import OfQueue


class OfBusyPeriod(OfQueue):
    def _root(self, s: Array, z: Array | float) -> tuple[Array, Array]:
        """u = s + rate - rate G(s, z), and 1 - h(u)."""
        u, tail = busy_root(s + self.rate * (1 - z), self.rate * z, self.service.tail_transform)
        return u, u * tail

    def _series_moment(
        self, order: int, unit: float, equation: Callable[[Host, Host], Host]
    ) -> Estimate:
        """Solve g = equation(M, g) term by term. Each new term of g enters it times the load."""

        def terms() -> Host:
            service, found = series.of(self.service, order, unit), np.eye(order + 1)[0]
            for k in range(1, order + 1):
                found[k] = equation(service, series.less_one(found))[k] / (1 - self._load)
            return found

        return series.moment(order, self._load < 1 and self.service.moment(order) < math.inf, terms)

    @cached_property
    def mass_at_infinity(self) -> float:
        def is_overloaded(u: float) -> bool:
            return bool(self.rate * self.service.tail_transform(np.array([u + 0j]))[0].real > 1)

        return (
            last_true(is_overloaded, 1 / self.rate, self.rate) / self.rate
            if self._load > 1
            else 0.0
        )

    @property
    def cost(self) -> float:
        return 8 * self.service.cost


@final
@dataclass(frozen=True, eq=False, repr=False)
class BusyPeriod(OfBusyPeriod, Transformed):
    def tail_transform(self, s: Array) -> Array:
        return self._root(s, 1.0)[1] / s

    @cached_property
    def point_masses(self) -> PointMasses:
        return mixed_masses((1.0, part) for part in busy_atoms(self.rate, self.service))

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        unit, u = self.scale, np.eye(order + 1)[1]
        found = self._series_moment(
            order, unit, lambda m, g: series.compose(m, u + self.rate * unit * g)
        )
        return Estimate(found.value * unit**order, found.error * unit**order)

    def support(self, rows: Host) -> tuple[Host, Host]:
        return self.service.support(rows)[0], np.full(rows.size, np.inf)

    def density_at_zero(self) -> Estimate:
        return super().density_at_zero() if self.mass_at_zero else self.service.density_at_zero()

    @property
    def mass_at_zero(self) -> float:
        return self.service.mass_at_zero

    @property
    def scale(self) -> float:
        return self.service.scale


@final
@dataclass(frozen=True, eq=False, repr=False)
class NumberServed(OfBusyPeriod, Generated):
    def _tail_gf(self, z: Array) -> Array:
        return 1 + z * self._root(0 * z, z)[1] / (1 - z)

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        one = series.exponential(order)
        return self._series_moment(
            order, 1 / self.rate, lambda m, g: series.times(one, series.compose(m, g))
        )

    def support(self, rows: Host) -> tuple[Host, Host]:
        return np.ones(rows.size), np.full(rows.size, np.inf)

    @property
    def scale(self) -> float:
        return 2.0


def on_its_lattice(law: SingleLaw, service: SingleLaw) -> SingleLaw:
    """A sum of service times has only jumps if they lie on a lattice, so count its steps."""
    step = service.atoms and lattice_step(service.atoms[0])
    return Scaled(InSteps(law, step), step) if step else law


def busy_atoms(rate: float, service: SingleLaw) -> Iterator[PointMasses]:
    """P(B = a, N = n), n >= 1: by Takács, P(n jobs sum to a) Poisson(n - 1; rate a) / n."""
    single = service.point_masses
    for earlier, (values, masses) in enumerate(single.with_copies_of(single)):
        logs = special.xlogy(earlier, rate * values) - rate * values - math.lgamma(earlier + 2)
        yield PointMasses(values, masses * np.exp(logs))
