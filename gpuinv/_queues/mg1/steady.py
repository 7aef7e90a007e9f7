"""The steady state, by the Pollaczek-Khinchine formula."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import final

import numpy as np
from scipy import special

from ..._base.accuracy import Estimate, exact
from ..._base.types import Array, Host
from ..._distributions import series
from ..._distributions.distribution import Distribution
from ..._distributions.job import Job
from ..._distributions.tilts import last_true
from ..._distributions.transformed import Transformed


@dataclass(frozen=True, eq=False, repr=False)
class OfQueue(Distribution):
    rate: float
    service: Distribution

    @cached_property
    def _load(self) -> float:
        return self.rate * self.service._moment(1)

    @property
    def _is_rough(self) -> bool:
        return self.service._is_rough

    @property
    def _cost(self) -> float:
        return self.service._cost

    @property
    def _leaves(self) -> list[Distribution]:
        return self.service._leaves


@final
@dataclass(frozen=True, eq=False, repr=False)
class SteadyWorkload(OfQueue, Transformed):
    """E exp(-s W) = (1 - load) / (1 - rate hc(s))."""

    def _tail_transform(self, s: Array) -> Array:
        return self._resolved_tail_transform(s, math.inf)

    def _resolved_tail_transform(self, s: Array, phase: float) -> Array:
        inflow = self.rate * self.service._resolved_tail_transform(s, phase)
        return (self._load - inflow) / (s * (1 - inflow))

    def _stieltjes(self, s: Array) -> Array:
        return (1 - self._load) / (1 - self.rate * self.service._tail_transform(s))

    def _moments(self, rows: Host, order: int, job: Job) -> Estimate:
        """Takács' recursion: (1 - load) w_k = rate sum_j C(k, j) E S^(j+1) / (j + 1) w_(k-j)."""
        if self.service._moment(order + 1) == math.inf:
            return exact([math.inf])
        j = np.arange(1, order + 1)
        excess = np.array([self.service._moment(k + 1) for k in j.tolist()]) / (j + 1)
        moments = [1.0]
        for k in j:
            terms = special.comb(k, j[:k]) * excess[:k] @ moments[::-1]
            moments.append(self.rate / (1 - self._load) * terms)
        return exact(moments[-1:], 1e-15 * order / (1 - self._load))

    def _density_at_zero(self) -> Estimate:
        return exact([self.rate * (1 - self.service._mass_at_zero) * (1 - self._load)])

    @property
    def _mass_at_zero(self) -> float:
        return 1 - self._load

    @property
    def _scale(self) -> float:
        return self.service._scale / (1 - self._load)

    @cached_property
    def _decay(self) -> float:
        def is_stable(theta: float) -> bool:
            return bool(
                self.rate * self.service._tail_transform(np.array([-theta + 0j]))[0].real < 1
            )

        return last_true(is_stable, self._scale, self.service._decay)


@final
@dataclass(frozen=True, eq=False, repr=False)
class Sojourn(OfQueue, Transformed):
    """The wait plus the service time, of all customers or of the `delayed` ones only."""

    delayed: bool = False

    @cached_property
    def _wait(self) -> SteadyWorkload:
        return SteadyWorkload(self.rate, self.service)

    @property
    def _share(self) -> float:
        return self._load if self.delayed else 1.0

    def _tail_transform(self, s: Array) -> Array:
        own = self.service._tail_transform(s)
        waiting = (self._load - self.rate * own) / (s * (1 - self.rate * own))
        return own + (1 - s * own) * waiting / self._share

    def _moments(self, rows: Host, order: int, job: Job) -> Estimate:
        def terms() -> Host:
            wait = np.append(1, series.of(self._wait, order, self._scale)[1:] / self._share)
            return series.times(wait, series.of(self.service, order, self._scale))

        return series.moment(order, self._wait._moment(order) < math.inf, terms, self._scale)

    def _support(self, rows: Host) -> tuple[Host, Host]:
        return self.service._support(rows)[0], np.full(rows.size, np.inf)

    def _density_at_zero(self) -> Estimate:
        waiting = self.service._mass_at_zero * self._wait._density_at_zero().value / self._share
        if self.delayed:
            return exact(waiting)
        own = self.service._density_at_zero()
        return own._replace(value=(1 - self._load) * own.value + waiting)

    @property
    def _mass_at_zero(self) -> float:
        return 0.0 if self.delayed else self.service._mass_at_zero * (1 - self._load)

    @property
    def _scale(self) -> float:
        return self._wait._scale

    @property
    def _decay(self) -> float:
        return self._wait._decay
