"""The busy period B that one customer starts, and the number N served in it.

G(s, z) = E exp(-s B) z^N solves G = z h(s + rate - rate G).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import final

import numpy as np

from ..._base.accuracy import Estimate
from ..._base.types import Array, Host
from ..._distributions import series
from ..._distributions.atoms import lattice_step
from ..._distributions.counts import Generated, InSteps, Scaled
from ..._distributions.distribution import Distribution
from ..._distributions.job import Job
from ..._distributions.tilts import last_true
from ..._distributions.transformed import Transformed
from ..busy_root import busy_root
from .steady import OfQueue


class OfBusyPeriod(OfQueue):
    def _root(self, s: Array, z: Array | float) -> tuple[Array, Array]:
        """u = s + rate - rate G(s, z), and 1 - h(u)."""
        u, tail = busy_root(s + self.rate * (1 - z), self.rate * z, self.service._tail_transform)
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

        return series.moment(
            order, self._load < 1 and self.service._moment(order) < math.inf, terms
        )

    @cached_property
    def _mass_at_infinity(self) -> float:
        def is_overloaded(u: float) -> bool:
            return bool(self.rate * self.service._tail_transform(np.array([u + 0j]))[0].real > 1)

        return (
            last_true(is_overloaded, 1 / self.rate, self.rate) / self.rate
            if self._load > 1
            else 0.0
        )

    @property
    def _cost(self) -> float:
        return 8 * self.service._cost


@final
@dataclass(frozen=True, eq=False, repr=False)
class BusyPeriod(OfBusyPeriod, Transformed):
    def _tail_transform(self, s: Array) -> Array:
        return self._root(s, 1.0)[1] / s

    def _jumps(self, rows: Host, x: Host) -> tuple[Host, float] | None:
        return self._jumps_of_sums(x)

    def _moments(self, rows: Host, order: int, job: Job) -> Estimate:
        unit, u = self._scale, np.eye(order + 1)[1]
        found = self._series_moment(
            order, unit, lambda m, g: series.compose(m, u + self.rate * unit * g)
        )
        return Estimate(found.value * unit**order, found.error * unit**order)

    def _support(self, rows: Host) -> tuple[Host, Host]:
        return self.service._support(rows)[0], np.full(rows.size, np.inf)

    def _density_at_zero(self) -> Estimate:
        return super()._density_at_zero() if self._mass_at_zero else self.service._density_at_zero()

    @property
    def _mass_at_zero(self) -> float:
        return self.service._mass_at_zero

    @property
    def _scale(self) -> float:
        return self.service._scale


@final
@dataclass(frozen=True, eq=False, repr=False)
class NumberServed(OfBusyPeriod, Generated):
    def _tail_gf(self, z: Array) -> Array:
        return 1 + z * self._root(0 * z, z)[1] / (1 - z)

    def _moments(self, rows: Host, order: int, job: Job) -> Estimate:
        one = series.exponential(order)
        return self._series_moment(
            order, 1 / self.rate, lambda m, g: series.times(one, series.compose(m, g))
        )

    def _support(self, rows: Host) -> tuple[Host, Host]:
        return np.ones(rows.size), np.full(rows.size, np.inf)

    @property
    def _scale(self) -> float:
        return 2.0


def on_its_lattice(law: Distribution, service: Distribution) -> Distribution:
    """A sum of service times has only jumps if they lie on a lattice, so count its steps."""
    step = service._atoms and lattice_step(service._atoms[0])
    return Scaled(InSteps(law, step), step) if step else law
