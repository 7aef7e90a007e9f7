"""The waiting time, by spectral factorisation of any pair of laws.

With a and b the transforms of the interarrival and service times, and k = 1 / (E A - E S),

    R(s) = (1 - a(-s) b(s)) (s - k) / s

is 1 at s = 0 and has no zeros on the imaginary axis. Split g = log R / s into parts that are
analytic to the right and to the left. The first, g+, gives E exp(-s W) = exp(-s g+(s)). On the
line itself g+ is g / 2 plus a principal value, which alternate nodes give to spectral accuracy.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import final

import numpy as np

from ..._backend.device import Device
from ..._backend.elementary import compose, mean_decay
from ..._base.accuracy import Estimate, Tolerance, exact
from ..._base.checks import to_host
from ..._base.types import EPS, Array, Host
from ..._distributions import tilts
from ..._distributions.goal import ONE_ROW, Goal, Kind, logarithm, scatter
from ..._distributions.law import Law
from ..._distributions.single import (
    SOLVED_COST,
    SingleLaw,
    solved_mass_at_zero,
    solved_tail_transform,
)
from ..._distributions.transformed import ROUGH, Transformed
from ..._inversion.line import Band, Layout, Line
from ..._inversion.refinement import Allowed, refine, stride
from ..._queueing.ripples import Ripples

#: The factorisation takes a product for each pair of nodes: with this many, some five seconds.
_MOST_NODES = 26_000
#: Nats to which ripples are followed, and for how many service times; tuned.
_NATS, _MOST_RIPPLES = 25.0, 30.0
#: The first bandwidth is between these. Plain tails need the least, and attempts pass the most.
_LEAST_BAND, _MOST_BAND = 40.0, 300.0
#: A backstop: _MOST_NODES is meant to end the attempts first.
_MOST_ATTEMPTS = 10
#: The line spans these factors below and above the scale of the laws, since a heavy tail is a
#: singularity at 0 and log R falls slowly. Each attempt adds the last factor, so that the cut shows
#: as a difference.
_BELOW, _ABOVE, _FURTHER = 1e16, 1e40, 1e4
#: The first taper's depth in nats, and the first nodes per factor e of the far part; tuned.
_DEPTH, _SPARSE = 29.0, 6.0
#: The part of the band's width up to which ripples are kept: half of `Band.resolved_phase`, since
#: the principal value uses every second node.
_RESOLVED = 0.6
#: An x below this part of the scale is 0 for all that the line can tell.
_LEAST_X = 1e-25
#: Without a tilt, the line resolves this many times the longest length that is read; tuned.
_BEYOND_LENGTHS = 1e3


@final
@dataclass(frozen=True, eq=False, repr=False)
class WaitingTime(Transformed):
    interarrival: SingleLaw
    service: SingleLaw

    @cached_property
    def _drift(self) -> float:
        return self.interarrival.moment(1) - self.service.moment(1)

    @cached_property
    def _root(self) -> float:
        """The theta up to which E exp(theta (S - A)) < 1. Then P(W > x) <= exp(-theta x)."""

        def is_below_one(theta: float) -> bool:
            s = np.array([theta + 0j])
            arrival = self.interarrival.tail_transform(s)
            service = self.service.tail_transform(-s)
            if theta * self.service.scale > 1:
                return bool((self.interarrival.stieltjes(s) * (1 + s * service)).real[0] < 1)
            return bool((arrival * (1 + s * service) - service).real[0] > 0)

        return tilts.last_true(is_below_one, self.service.scale, self.service.decay)

    @property
    def scale(self) -> float:
        return self.service.scale * max(1.0, self.service.scale / self._drift)

    @property
    def is_rough(self) -> bool:
        return self.service.is_rough

    @property
    def cost(self) -> float:
        return SOLVED_COST

    def _chernoff(self, rows: Host) -> tilts.Chernoff | None:
        if not self._root:
            return None
        thetas = tilts.ladder(self._root, self.service.scale)
        return tilts.Chernoff(thetas, -np.log(self._root - thetas)[None, :])

    def _factorised(self, line: Line) -> tuple[Array, Array]:
        """hc of W at the nodes, times their weights; and log P(W = 0)."""
        device, s, phase = line.device, line.nodes, _RESOLVED * line.layout.band.width
        xp = device.xp
        service = self.service.resolved_tail_transform(s, phase)
        arrival = self.interarrival.resolved_tail_transform(-s, phase)
        g = xp.log((1 / self._drift - s) * (arrival * (1 - s * service) - service)) / s
        weighted = g * line.weights
        omega = device.put(line.omega)
        parity = device.put(np.arange(line.omega.size) % 2)
        real, imag, parts = xp.real(weighted), xp.imag(weighted), []
        for part in device.tiles(line.omega.size, line.omega.size, least=16):
            # Counted through the mirror image, a node's neighbours at odd distances.
            is_odd = parity[part, None] != parity
            inverse = 2 / xp.where(is_odd, omega[part, None] - omega, omega[part, None] + omega)
            real_part = xp.where(is_odd, inverse, -inverse) @ imag
            parts.append(compose(real_part, -(inverse @ real)))
        plus = g / 2 + device.join(parts)
        both_zero = self.service.mass_at_zero * self.interarrival.mass_at_zero
        log_idle = -2 * xp.sum(real) - math.log1p(-both_zero) / 2
        return plus * mean_decay(s * plus) * line.weights, log_idle

    def _solve(
        self,
        device: Device,
        theta: float,
        lengths: Host,
        read: Callable[[Line, Host, float], Estimate],
        allowed: Allowed,
    ) -> Estimate:
        """Refine what `read` makes of the line at -theta, its values, and P(W > 0)."""
        longest = max(lengths.max(initial=0), 1 / theta, 1 / (self._root - theta)) if theta else 0.0
        shortest = min(lengths.min(initial=np.inf), self.service.scale, self.interarrival.scale)
        ripples = Ripples.of([self.service, self.interarrival], _NATS)
        demand = ripples.bandwidth(np.array([_MOST_RIPPLES * self.service.scale]))[0]
        flat = float(np.clip(demand, _LEAST_BAND, _MOST_BAND))

        def attempts() -> Iterator[Estimate]:
            for attempt in range(_MOST_ATTEMPTS):
                factor, further = stride(attempt, self.is_rough), _FURTHER**attempt
                beyond = _BEYOND_LENGTHS * lengths.max(initial=0)
                reach = longest or max(self.scale * _BELOW * further, beyond)
                depth = max(_DEPTH + min(attempt, 3), factor * flat / 3 * self.is_rough)
                sparse = _SPARSE + attempt / 2
                # The principal value uses every second node.
                band = Band.for_inversion(factor * flat, depth, sparse, 2 if theta else 1.5)
                layout = Layout(-theta, band, reach, shortest, _ABOVE * further / shortest)
                if attempt > 1 and layout.size > _MOST_NODES:
                    return
                line = Line(device, layout)
                weighted, log_idle = self._factorised(line)
                yield read(line, to_host(weighted), -math.expm1(float(log_idle)))

        return refine(attempts(), allowed, ROUGH, rough=self.is_rough)

    @property
    def _mild_tilt(self) -> float:
        return min(self._root / 2, 0.5 / self.service.scale)

    def _nodes(self, domain: Kind, rows: Host, x: Host, wanted: Host, goal: Goal) -> Estimate:
        """Under one mild tilt, or for log sf under a few that suit the points."""
        if domain != "logsf":
            found = self._table(domain, self._mild_tilt, x, goal, untilt=True)
            if domain == "density" and (is_zero := self._is_zero(x)).any():
                found.value[is_zero], found.error[is_zero], _ = self.density_at_zero()
        else:
            bounds, parts = self._chernoff(rows), []
            assert bounds
            inner = goal.to(Tolerance(0, goal.relative))
            for choice, (served,) in bounds.cover(x, wanted, tilts.slack_for(goal.relative)):
                theta = max(float(bounds.thetas[choice]), self._mild_tilt)
                scaled = self._table("sf", theta, x[served], inner)
                parts.append((served, logarithm(scaled, -theta * x[served])))
            found = scatter(x.shape, parts, 0.0)
        return Estimate(found.value[None, :], found.error[None, :], found.cause)

    def _is_zero(self, x: Host) -> Host:
        return x <= _LEAST_X * self.scale

    def _table(
        self, domain: Kind, theta: float, x: Host, goal: Goal, untilt: bool = False
    ) -> Estimate:
        """sf or the density, times exp(theta x) unless `untilt`."""
        is_zero = self._is_zero(x)
        positive = x[~is_zero]

        def read(line: Line, weighted: Host, busy: float) -> Estimate:
            value = np.full(x.size, busy * (domain == "sf"))
            weighted = weighted * (-line.host_nodes if domain == "density" else 1)
            for part in goal.device.tiles(positive.size, line.omega.size // 16):
                value[is_zero.sum() :][part] = (line.inversion(positive[part]) @ weighted).real
            factors = np.exp(-theta * x * untilt)
            return Estimate(
                value * factors, 10 * EPS * factors / (1 if domain == "sf" else x + is_zero)
            )

        return self._solve(goal.device, theta, positive, read, goal.allowed)

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        """From a line left of 0 if the tail is light. E W^k is finite just if E S^(k+1) is."""
        if self.service.moment(order + 1) == math.inf:
            return exact([math.inf])
        if not self._root:
            return self._moment_by_quadrature(order, goal)

        def read(line: Line, weighted: Host, busy: float) -> Estimate:
            return exact((line.moments(np.array([order])) @ weighted).real, 100 * EPS)

        theta = min(self._root * order / (order + 1), order / self.service.scale)
        return self._solve(goal.device, theta, np.empty(0), read, goal.allowed)

    def transforms(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        """By Cauchy's formula from the line, and NaN where Re s < 0."""

        def read(line: Line, weighted: Host, busy: float) -> Estimate:
            real, imag = np.concatenate(
                [
                    (line.continuation(s[part]) @ weighted).real.reshape(2, -1)
                    for part in goal.device.tiles(s.size, 64)
                ],
                axis=1,
            )
            value = np.where(s.real >= 0, s * (real + 1j * imag), np.nan)
            return Estimate(value, np.full(s.size, 10 * EPS))

        value, error, cause = self._solve(
            goal.device, self._mild_tilt, np.empty(0), read, lambda v: goal.allowed(1 - v)
        )
        return Estimate((value / s)[None, :], (error / np.abs(s))[None, :], cause)

    def stieltjes_table(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        return Law.stieltjes_table(self, rows, s, goal)

    def tail_transform(self, s: Array) -> Array:
        return solved_tail_transform(self, ONE_ROW, s)

    @cached_property
    def mass_at_zero(self) -> float:
        return solved_mass_at_zero(self)
