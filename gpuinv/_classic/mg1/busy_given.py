"""The length of a busy period, given the number served in it."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple, final

import numpy as np

from ..._backend.device import device_of
from ..._base import checks
from ..._base.accuracy import Estimate, exact
from ..._base.types import EPS, TINY, Array, Host
from ..._distributions.dispatch import Dispatcher, Route
from ..._distributions.goal import Goal, Kind
from ..._distributions.jumps import PointMasses, mixed_masses
from ..._distributions.lattices import constant_of
from ..._distributions.single import SingleLaw
from ..._distributions.transformed import Transformed
from ..._inversion.rules import circle_nodes
from ..._laws.atoms import constant
from .busy import busy_atoms, on_its_lattice
from .steady import OfQueue

#: A limit on input: the circle in z needs 8 nodes for each customer, at every node in t.
_MOST_SERVED = 5000
#: The power of 2 that is about enough for that many.
_MOST_CIRCLE_NODES = 2**15
#: Nats by which the nearest singularity is kept from aliasing: a little over -log(eps).
_ALIASING = 37.0
#: The radii among which the saddle point is sought, as parts of the largest. They crowd towards 1.
_RADII = np.exp(-(np.linspace(0, 6, 600) ** 2))
#: The first circle's nodes; and the last one's, at the least and for each customer served. Tuned.
_FIRST_NODES, _LAST_NODES, _NODES_PER_CUSTOMER = 32, 512, 8
#: A coefficient with a smaller relative error is as good as round-off lets it be.
_ROUND_OFF = 1e-13


class ChosenCircle(NamedTuple):
    radius: float
    size: int
    #: The coefficient at s = 0 is value exp(log_factor), with this relative error.
    value: float
    log_factor: float
    error: float


@final
@dataclass(frozen=True, eq=False, repr=False)
class BusyGivenServed(OfQueue, Transformed):
    """By Lagrange's formula, E[exp(-s B); N = n] = [w^(n-1)] h(s + rate - rate w)^n / n.

    The coefficient is taken on a circle through the saddle point, where nothing cancels.
    """

    served: int

    def _radius(self, power: float, size: int) -> float:
        """The saddle point of h(rate - rate w)^n / w^power, unless a singularity comes first."""
        edge = (1 + self.service.decay / self.rate) * math.exp(-_ALIASING / size)
        radii = edge * _RADII
        logs = np.log(self.service.stieltjes(self.rate * (1 - radii) + 0j).real)
        return float(radii[np.nanargmin(self.served * logs - max(power, 0.5) * np.log(radii))])

    def _peak(self, radius: float) -> float:
        return float(self.service.stieltjes(np.array([self.rate * (1 - radius) + 0j]))[0].real)

    def _coefficient(self, s: Array, power: int, radius: float, size: int) -> Array:
        """The coefficient of w^power, times radius^power / peak^n."""
        device, peak = device_of(s), self._peak(radius)
        flat = device.xp.reshape(s, (-1, 1))
        shifts = device.put(self.rate * (1 - circle_nodes(radius, size, half=False)))
        half_turns = (2 * np.arange(size) + 1) * power % (2 * size) / size
        weights = device.put(np.exp(-1j * np.pi * half_turns) / size)
        parts = [
            (self.service.stieltjes(flat[part, :] + shifts) / peak) ** self.served @ weights
            for part in device.tiles(flat.shape[0], size)
        ]
        return device.xp.reshape(device.join(parts), s.shape)

    def _circle(self, power: int) -> ChosenCircle:
        """The smallest that agrees with one of twice its size."""
        size, zero, noise = _FIRST_NODES, np.zeros(1, dtype=complex), EPS * self.served
        most = min(_MOST_CIRCLE_NODES, max(_LAST_NODES, _NODES_PER_CUSTOMER * self.served))
        while True:
            radius = self._radius(power, size)
            value = self._coefficient(zero, power, radius, size)[0].real
            change = abs(value - self._coefficient(zero, power, radius, 2 * size + 2)[0])
            error = (change + EPS * math.sqrt(self.served)) / abs(value)
            is_clean = change <= 4 * noise and error < _ROUND_OFF + 100 * noise
            if is_clean or size >= most:
                log_factor = self.served * math.log(self._peak(radius)) - power * math.log(radius)
                return ChosenCircle(radius, size, float(value), log_factor, error)
            size *= 2

    @cached_property
    def _at_zero(self) -> ChosenCircle:
        return self._circle(self.served - 1)

    def stieltjes(self, s: Array) -> Array:
        circle = self._at_zero
        return self._coefficient(s, self.served - 1, circle.radius, circle.size) / circle.value

    def tail_transform(self, s: Array) -> Array:
        return (1 - self.stieltjes(s)) / s

    @cached_property
    def point_masses(self) -> PointMasses:
        chance = self._at_zero.value * math.exp(self._at_zero.log_factor) / self.served
        own = islice(busy_atoms(self.rate, self.service), self.served - 1, self.served)
        return mixed_masses((1 / max(chance, TINY), part) for part in own)

    def _nodes(self, domain: Kind, rows: Host, x: Host, wanted: Host, goal: Goal) -> Estimate:
        found = super()._nodes(domain, rows, x, wanted, goal)
        return found._replace(error=found.error + self._at_zero.error)

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        """E[B^k; N = n] = n (n + 1) ... (n + k - 1) rate^-k [w^(n-1+k)] h(rate - rate w)^n / n."""
        below, above = self._at_zero, self._circle(self.served - 1 + order)
        log_rising = np.log((self.served + np.arange(order)) / self.rate).sum()
        value = above.value / below.value * np.exp(above.log_factor - below.log_factor + log_rising)
        rounding = 4 * EPS * (abs(above.log_factor) + abs(below.log_factor))
        return exact([value], above.error + below.error + rounding)

    def support(self, rows: Host) -> tuple[Host, Host]:
        least, most = self.service.support(rows)
        return self.served * least, self.served * most

    @property
    def mass_at_zero(self) -> float:
        if self.served > 1:
            return 0.0
        alone = float(self.service.stieltjes(np.array([self.rate + 0j]))[0].real)
        return self.service.mass_at_zero / alone

    @property
    def scale(self) -> float:
        return self.served * min(self.service.scale, 1 / self.rate)

    @property
    def cost(self) -> float:
        return self.service.cost * self._at_zero.size


@dataclass(frozen=True, eq=False, repr=False)
class BusyByServed(Dispatcher):
    rate: float
    service: SingleLaw

    def check_rows(self, rows: Host) -> None:
        known = checks.all_counts("served", np.where(np.isnan(rows), 1, rows), least=1)
        checks.at_most("customers served", known.max(initial=0), _MOST_SERVED, "Ask for fewer.")
        is_possible = (known == 1) | (self.rate * (1 - self.service.mass_at_zero) > 0)
        checks.require("served", known, is_possible, "1, as no one arrives during a service")

    def _member(self, served: int) -> SingleLaw:
        if (length := constant_of(self.service)) is not None:
            return constant(served * length)
        if not self.rate:
            return self.service
        return on_its_lattice(BusyGivenServed(self.rate, self.service, served), self.service)

    def _routes(self, rows: Host) -> list[Route]:
        return [Route(rows == n, self._member(int(n)), rows[rows == n]) for n in np.unique(rows)]
