"""The busy period B that one customer starts, and the number N served in it.

G(s, z) = E exp(-s B) z^N solves G = z h(s + rate - rate G).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import final

import numpy as np

from ..._backend.device import device_of
from ..._base import checks
from ..._base.accuracy import Estimate, exact
from ..._base.types import EPS, Array, Host
from ..._distributions import series
from ..._distributions.atoms import Deterministic, constant_of, lattice_step
from ..._distributions.counts import Generated, InSteps, Scaled
from ..._distributions.distribution import Distribution
from ..._distributions.job import Job, Kind
from ..._distributions.routed import Route, Routed
from ..._distributions.tilts import last_true
from ..._distributions.transformed import Transformed
from ..._inversion.rules import circle_nodes
from ..busy_root import busy_root
from .steady import OfQueue

_MOST_SERVED = 5000
_MOST_CIRCLE_NODES = 2**15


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


@final
@dataclass(frozen=True, eq=False, repr=False)
class BusyGivenServed(OfQueue, Transformed):
    """By Lagrange's formula, E[exp(-s B); N = n] = [w^(n-1)] h(s + rate - rate w)^n / n.

    The coefficient is taken on a circle through the saddle point, where nothing cancels.
    """

    served: int

    def _radius(self, power: float, size: int) -> float:
        """The saddle point of h(rate - rate w)^n / w^power, unless a singularity comes first."""
        edge = (1 + self.service._decay / self.rate) * math.exp(-37 / size)
        radii = edge * np.exp(-(np.linspace(0, 6, 600) ** 2))
        logs = np.log(self.service._stieltjes(self.rate * (1 - radii) + 0j).real)
        return float(radii[np.nanargmin(self.served * logs - max(power, 0.5) * np.log(radii))])

    def _coefficient(self, s: Array, power: int, radius: float, size: int) -> tuple[Array, float]:
        """The coefficient of w^power, without its factor exp(log_factor), and that log."""
        device, w = device_of(s), circle_nodes(radius, size, half=False)
        xp, flat = device.xp, device.xp.reshape(s, (-1, 1))
        peak = float(self.service._stieltjes(np.array([self.rate * (1 - radius) + 0j]))[0].real)
        shifts = device.put(self.rate * (1 - w))
        phases = device.put(
            np.exp(-1j * np.pi * ((2 * np.arange(size) + 1) * power % (2 * size)) / size) / size
        )
        parts = [
            (self.service._stieltjes(flat[part, :] + shifts) / peak) ** self.served @ phases
            for part in device.tiles(flat.shape[0], size)
        ]
        return xp.reshape(device.join(parts), s.shape), self.served * math.log(
            peak
        ) - power * math.log(radius)

    def _circle(self, power: int) -> tuple[float, int, float, float, float]:
        """A radius and size that suffice; the coefficient at s = 0, its log factor and error."""
        size = 32
        while True:
            radius = self._radius(power, size)
            (value, log_factor), (other, _) = (
                self._coefficient(np.zeros(1, dtype=complex), power, radius, m)
                for m in (size, 2 * size + 2)
            )
            value = float(value[0].real)
            error = (abs(value - other[0]) + EPS * math.sqrt(self.served)) / abs(value)
            is_clean = (
                abs(value - other[0]) <= 4 * EPS * self.served
                and error < 1e-13 + 100 * EPS * self.served
            )
            if is_clean or size >= min(_MOST_CIRCLE_NODES, max(512, 8 * self.served)):
                return radius, size, value, log_factor, error
            size *= 2

    @cached_property
    def _at_zero(self) -> tuple[float, int, float, float, float]:
        return self._circle(self.served - 1)

    def _stieltjes(self, s: Array) -> Array:
        radius, size, value, _, _ = self._at_zero
        return self._coefficient(s, self.served - 1, radius, size)[0] / value

    def _tail_transform(self, s: Array) -> Array:
        return (1 - self._stieltjes(s)) / s

    def _jumps(self, rows: Host, x: Host) -> tuple[Host, float] | None:
        return self._jumps_of_sums(x)

    def _nodes(self, domain: Kind, rows: Host, x: Host, wanted: Host, job: Job) -> Estimate:
        found = super()._nodes(domain, rows, x, wanted, job)
        return found._replace(error=found.error + self._at_zero[4])

    def _moments(self, rows: Host, order: int, job: Job) -> Estimate:
        """E[B^k; N = n] = n (n + 1) ... (n + k - 1) rate^-k [w^(n-1+k)] h(rate - rate w)^n / n."""
        (*_, below, log_below, error), (*_, above, log_above, other) = (
            self._at_zero,
            self._circle(self.served - 1 + order),
        )
        log_rising = np.log((self.served + np.arange(order)) / self.rate).sum()
        rounding = 4 * EPS * (abs(log_above) + abs(log_below))
        return exact(
            [above / below * np.exp(log_above - log_below + log_rising)], error + other + rounding
        )

    def _support(self, rows: Host) -> tuple[Host, Host]:
        least, most = self.service._support(rows)
        return self.served * least, self.served * most

    @property
    def _mass_at_zero(self) -> float:
        if self.served > 1:
            return 0.0
        alone = float(self.service._stieltjes(np.array([self.rate + 0j]))[0].real)
        return self.service._mass_at_zero / alone

    @property
    def _scale(self) -> float:
        return self.served * min(self.service._scale, 1 / self.rate)

    @property
    def _cost(self) -> float:
        return self.service._cost * self._at_zero[1]


def on_its_lattice(law: Distribution, service: Distribution) -> Distribution:
    """A sum of service times has only jumps if they lie on a lattice, so count its steps."""
    step = service._atoms and lattice_step(service._atoms[0])
    return Scaled(InSteps(law, step), step) if step else law


@dataclass(frozen=True, eq=False, repr=False)
class BusyByServed(Routed):
    rate: float
    service: Distribution

    def _check_rows(self, rows: Host) -> None:
        known = checks.all_counts("served", np.where(np.isnan(rows), 1, rows), least=1)
        checks.at_most("customers served", known.max(initial=0), _MOST_SERVED, "Ask for fewer.")
        is_possible = (known == 1) | (self.rate * (1 - self.service._mass_at_zero) > 0)
        checks.require("served", known, is_possible, "1, as no one arrives during a service")

    def _member(self, served: int) -> Distribution:
        if (constant := constant_of(self.service)) is not None:
            return Deterministic(value=served * constant)
        if not self.rate:
            return self.service
        return on_its_lattice(BusyGivenServed(self.rate, self.service, served), self.service)

    def _routes(self, rows: Host) -> list[Route]:
        return [Route(rows == n, self._member(int(n)), rows[rows == n]) for n in np.unique(rows)]
