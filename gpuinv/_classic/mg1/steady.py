"""The steady state, by the Pollaczek-Khinchine formula."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import final

import numpy as np
from scipy import special

from ..._base.accuracy import Estimate, Tolerance, exact
from ..._base.types import Array, Host
from ..._distributions import series
from ..._distributions.goal import SMALLEST_FLOAT, Block, Goal, Kind, convert
from ..._distributions.law import Law
from ..._distributions.single import SingleLaw
from ..._distributions.tilts import last_true
from ..._distributions.transformed import Transformed
from ..._inversion.refinement import better
from ..._queueing.joined import plus_atoms
from ..._queueing.whole_steps import common_step
from .on_lattice import steady_tails

#: A density is a difference of tails, so they get two digits more than the default.
_FOR_A_DENSITY = Tolerance(1e-12)
#: The rounding that each order adds to a moment, at a light load: a few operations.
_MOMENT_ROUNDING = 1e-15


@dataclass(frozen=True, eq=False, repr=False)
class OfQueue(SingleLaw):
    rate: float
    service: SingleLaw

    @cached_property
    def _load(self) -> float:
        return self.rate * self.service.moment(1)

    @property
    def is_rough(self) -> bool:
        return self.service.is_rough

    @property
    def cost(self) -> float:
        return self.service.cost

    @property
    def leaves(self) -> list[SingleLaw]:
        return self.service.leaves


class Steady(OfQueue, Transformed):
    """A law that is exact if the service times lie on a lattice, and is inverted if not."""

    @cached_property
    def step(self) -> float | None:
        return common_step([self.service])

    @abstractmethod
    def _on_lattice(self, kind: Kind, x: Host, goal: Goal) -> Estimate: ...

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        """By the exact sums if service lies on a lattice, and by inversion where those miss."""
        if not self.step:
            return super().pairs(kind, rows, x, goal)
        found = self._on_lattice(kind, x, goal)
        if (missed := ~(found.error <= goal.allowed(found.value) + SMALLEST_FLOAT)).any():
            other = super().pairs(kind, rows[missed], x[missed], goal)
            own = Estimate(found.value[missed], found.error[missed])
            found.value[missed], found.error[missed], _ = better(other, own)
        return found

    def grid(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Iterator[Block]:
        return (Law if self.step else Transformed).grid(self, kind, rows, x, goal)


@final
@dataclass(frozen=True, eq=False, repr=False)
class SteadyWorkload(Steady):
    """E exp(-s W) = (1 - load) / (1 - rate hc(s))."""

    def _on_lattice(self, kind: Kind, x: Host, goal: Goal) -> Estimate:
        atoms, step = self.service.atoms, self.step
        assert atoms
        assert step
        if kind != "density":
            return convert(
                "sf", kind, steady_tails(self.rate, self.service, step, x, goal.wants_digits(kind))
            )
        # A level is crossed downwards as often as upwards: pdf(x) = rate P(W <= x < W + S).
        inner, rows = goal.to(_FOR_A_DENSITY), np.zeros(x.size)
        with_job = plus_atoms(self.at, atoms, "sf", rows, x, inner)
        alone = self.pairs("sf", rows, x, inner)
        return Estimate(
            self.rate * (with_job.value - alone.value), self.rate * (with_job.error + alone.error)
        )

    def tail_transform(self, s: Array) -> Array:
        return self.resolved_tail_transform(s, math.inf)

    def resolved_tail_transform(self, s: Array, phase: float) -> Array:
        inflow = self.rate * self.service.resolved_tail_transform(s, phase)
        return (self._load - inflow) / (s * (1 - inflow))

    def stieltjes(self, s: Array) -> Array:
        return (1 - self._load) / (1 - self.rate * self.service.tail_transform(s))

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        """Takács' recursion: (1 - load) w_k = rate sum_j C(k, j) E S^(j+1) / (j + 1) w_(k-j)."""
        if self.service.moment(order + 1) == math.inf:
            return exact([math.inf])
        j = np.arange(1, order + 1)
        excess = np.array([self.service.moment(k + 1) for k in j.tolist()]) / (j + 1)
        moments = [1.0]
        for k in j:
            terms = special.comb(k, j[:k]) * excess[:k] @ moments[::-1]
            moments.append(self.rate / (1 - self._load) * terms)
        return exact(moments[-1:], _MOMENT_ROUNDING * order / (1 - self._load))

    def density_at_zero(self) -> Estimate:
        return exact([self.rate * (1 - self.service.mass_at_zero) * (1 - self._load)])

    @property
    def mass_at_zero(self) -> float:
        return 1 - self._load

    @property
    def scale(self) -> float:
        return self.service.scale / (1 - self._load)

    @cached_property
    def decay(self) -> float:
        def is_stable(theta: float) -> bool:
            return bool(
                self.rate * self.service.tail_transform(np.array([-theta + 0j]))[0].real < 1
            )

        return last_true(is_stable, self.scale, self.service.decay)


@final
@dataclass(frozen=True, eq=False, repr=False)
class Sojourn(Steady):
    """The wait plus the service time, of all customers or of the `delayed` ones only."""

    delayed: bool = False

    @cached_property
    def _wait(self) -> SteadyWorkload:
        return SteadyWorkload(self.rate, self.service)

    def _on_lattice(self, kind: Kind, x: Host, goal: Goal) -> Estimate:
        assert self.service.atoms
        return plus_atoms(self._wait.at, self.service.atoms, kind, np.zeros(x.size), x, goal)

    @property
    def _share(self) -> float:
        return self._load if self.delayed else 1.0

    def tail_transform(self, s: Array) -> Array:
        own = self.service.tail_transform(s)
        waiting = (self._load - self.rate * own) / (s * (1 - self.rate * own))
        return own + (1 - s * own) * waiting / self._share

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        def terms() -> Host:
            wait = np.append(1, series.of(self._wait, order, self.scale)[1:] / self._share)
            return series.times(wait, series.of(self.service, order, self.scale))

        return series.moment(order, self._wait.moment(order) < math.inf, terms, self.scale)

    def support(self, rows: Host) -> tuple[Host, Host]:
        return self.service.support(rows)[0], np.full(rows.size, np.inf)

    def density_at_zero(self) -> Estimate:
        waiting = self.service.mass_at_zero * self._wait.density_at_zero().value / self._share
        if self.delayed:
            return exact(waiting)
        own = self.service.density_at_zero()
        return own._replace(value=(1 - self._load) * own.value + waiting)

    @property
    def mass_at_zero(self) -> float:
        return 0.0 if self.delayed else self.service.mass_at_zero * (1 - self._load)

    @property
    def scale(self) -> float:
        return self._wait.scale

    @property
    def decay(self) -> float:
        return self._wait.decay
