"""The workload's transform through one stretch of time: (4) to (8) in docs/method.md.

f(s) is the Laplace transform in x of P(W > x). In a stretch with the arrival rate `rate`, the
speed c and the service tail transform hc,

    phi(s) = s (c - rate hc(s)),    phi(eta) = xi,    B(xi) = f(eta) + rate hc(eta) / xi,

    F(xi, s) = (f(s) + rate hc(s) / xi - B(xi)) / (xi - phi(s)).

F is the transform in time of f, and B that of c P(W > 0), which is 0 in an outage. f is held on
a line. f(eta) is one Cauchy sum along that line, and the inversion in xi is another.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.types import Array, Host
from ..device import Device
from .cauchy import cauchy_sum


@dataclass(frozen=True)
class Carrier:
    """The nodes of a vertical line, on a device. Values on it are held times `weights`."""

    device: Device
    nodes: Array
    weights: Array
    #: -Im(nodes) longest, as the Cauchy sum takes them.
    heights: Array
    #: The weighted values of 1 / (s + pole), on which Cauchy's formula is calibrated.
    known: Array
    abscissa: float
    longest: float
    pole: float

    @cached_property
    def constants(self) -> Array:
        """The last three fields, as the fused kernels take them."""
        return self.device.put(np.array([self.abscissa, self.longest, self.pole]))

    def continued(self, weighted: Array, points: Array) -> Array:
        """Functions (batch, rows, nodes) at points (batch, n) right of the line, by (6).

        Near the line the midpoint rule errs by a factor that is the same for every function,
        so dividing by the sum for a known one removes it.
        """
        xp = self.device.xp
        known = xp.broadcast_to(self.known, (weighted.shape[0], 1, weighted.shape[2]))
        rows, relative = xp.concat([weighted, known], axis=1), self.relative(points)
        sums = cauchy_sum(self.device, rows, self.heights, relative)
        return sums[:, :-1, :] / (sums[:, -1:, :] * (points + self.pole)[:, None, :])

    def relative(self, points: Array) -> Array:
        return (points - self.abscissa) * self.longest


@dataclass(frozen=True)
class Stretches:
    """Kinds of stretch, each with a time contour xi = shift + xi_nodes / length."""

    device: Device
    #: (kinds, 4), on the host: length, shift, rate and speed. Only an idle one shifts left.
    table: Host
    xi_nodes: Array
    #: eta and hc(eta), of shape (kinds, xi_nodes). In an outage they are not used.
    roots: Array
    root_tails: Array

    def __getitem__(self, kinds: Host) -> "Stretches":
        roots, tails = (self.device.take(a, kinds) for a in (self.roots, self.root_tails))
        return Stretches(self.device, self.table[kinds], self.xi_nodes, roots, tails)

    @cached_property
    def _columns(self) -> list[Array]:
        columns = self.device.put_complex(np.vstack([self.table.T, self.table[:, 3] > 0]))
        return [columns[row, :][:, None, None] for row in range(5)]

    @cached_property
    def xi(self) -> Array:
        """Of shape (kinds, 1, xi_nodes), like all that follows: the middle axis is for states."""
        length, shift, *_ = self._columns
        return shift + self.xi_nodes / length

    def boundary(self, at_roots: Array, feeds: Array) -> Array:
        """B from f(eta). `feeds` (kinds, states, 1) scales the arrivals of each state."""
        _, _, rate, _, is_running = self._columns
        return is_running * (at_roots + feeds * (rate * self.root_tails[:, None, :] / self.xi))

    def poles(self, s: Array, tails: Array) -> tuple[Array, Array]:
        """length (Re xi - phi(s)), which are the points of the Cauchy sum; and rate hc(s)."""
        length, shift, rate, speed, _ = self._columns
        inflows = rate * tails[:, None, :]
        return self.xi_nodes[0] + (shift - s * (speed - inflows)) * length, inflows

    def evolve(
        self,
        xi_weights: Array,
        states: Array,
        feeds: Array,
        boundaries: Array,
        line: tuple[Array, Array | float, Array],
    ) -> Array:
        """f exp(-shift t), of shape (kinds, states, times, s), from f at the start.

        `xi_weights` (kinds, times, xi_nodes) invert at each time. `line` holds the nodes s, the
        weights with which f is held there, and hc (kinds, s).
        """
        xp, (s, weights, tails) = self.device.xp, line
        (kinds, times, size), (points, inflows) = xi_weights.shape, self.poles(s, tails)
        draining = xp.reshape(
            xi_weights[:, None, ...] * boundaries[:, :, None, :], (kinds, -1, size)
        )
        rows = xp.concat([xi_weights, xi_weights / self.xi, draining], axis=1)
        sums = cauchy_sum(self.device, rows, xp.imag(self.xi_nodes), points[:, 0, :])
        sums = xp.reshape(sums, (kinds, -1, times, sums.shape[2]))
        later = sums[:, 2:, ...] * -weights
        later += feeds[..., None] * ((weights * inflows)[:, None, ...] * sums[:, 1:2, ...])
        later += states[:, :, None, :] * sums[:, :1, ...]
        return later
