"""Steps of the workload's transform through stretches of time: (4) to (8) in docs/method.md.

f(s) is the Laplace transform in x of P(W > x). In a stretch with the arrival rate `rate`, the
speed c and the service tail transform hc,

    phi(s) = s (c - rate hc(s)),    phi(eta) = xi,    B(xi) = f(eta) + rate hc(eta) / xi,

    F(xi, s) = (f(s) + rate hc(s) / xi - B(xi)) / (xi - phi(s)).

F is the transform in time of f, and B that of c P(W > 0), which is 0 in an outage. f is held on
a line. f(eta) is one Cauchy sum along that line, and the inversion in xi is another.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._base.types import Array, Host
from ..device import Device
from .cauchy import cauchy_sum, fused_kernels

#: Matrices are built for a kind of step if it is taken this often, on average; measured.
_LEAST_REPEATS = 6
#: They beat Numba's kernel if about this many scenarios take each step together; measured.
_LEAST_TOGETHER = 8
#: Pairs of nodes in all cached matrices, at 32 bytes a pair: 128 MiB.
_MOST_CACHED_PAIRS = 2**22
#: A step with this many pairs of nodes fills a device alone, by the threads of its Cauchy sums.
_PAIRS_OF_A_LARGE_STEP = 2e6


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
    #: (kinds, 4), on the host: length, shift, rate and speed.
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
        later = feeds[..., None] * (inflows[:, None, ...] * sums[:, 1:2, ...])
        later -= sums[:, 2:, ...]
        later *= weights
        later += states[:, :, None, :] * sums[:, :1, ...]
        return later


@dataclass(frozen=True)
class Leg:
    """Some steps of some scenarios. `order`, `carries` and `feeds` are (scenarios, steps)."""

    carrier: Carrier
    stretches: Stretches
    #: The weights that invert at the end of a stretch.
    xi_weights: Array
    #: hc on the line (laws, nodes), and the row of it that each kind uses.
    tails: Array
    laws: Host
    #: The kind of each step, or -1 for none.
    order: Host
    #: Factors on the state before each step, and on that step's arrivals.
    carries: Host
    feeds: Host
    #: The matrices of the kinds that were met, which the legs of one march share.
    known_matrices: dict[tuple[Any, ...], "_StepMatrices"] = field(default_factory=dict)

    def run(self, start: Array) -> tuple[Array, Array]:
        """The states (scenarios, 1 + steps, nodes), and B (scenarios, steps, xi_nodes)."""
        device, (scenarios, steps) = self.carrier.device, self.order.shape
        kernels, sizes = fused_kernels(device), (start.shape[1], self.xi_weights.shape[0])
        by_matrices = device.is_host and self._repeats(math.prod(sizes), bool(kernels))
        is_large = scenarios == 1 and math.prod(sizes) >= _PAIRS_OF_A_LARGE_STEP
        if scenarios * steps and not by_matrices and (not kernels or is_large):
            return self.by_arrays(start)
        empty = partial(device.xp.empty, dtype=device.xp.complex128)
        states, boundaries = (
            empty((scenarios, 1 + steps, sizes[0])),
            empty((scenarios, steps, sizes[1])),
        )
        states[:, 0, :] = start
        if by_matrices:
            self._by_matrices(states, boundaries)
        elif kernels:
            kernels.march(self._kernel_arguments(), states, boundaries)
        return states, boundaries

    def _repeats(self, pairs: int, has_kernel: bool) -> bool:
        counts = np.bincount(self.order[self.order >= 0])
        if not counts.size or counts.size * pairs > _MOST_CACHED_PAIRS:
            return False
        together = self.order.shape[0] * np.sum((counts / counts.sum()) ** 2)
        return bool(
            counts.mean() >= _LEAST_REPEATS and (together >= _LEAST_TOGETHER or not has_kernel)
        )

    def _kernel_arguments(self) -> list[Array]:
        line, stretches, put = self.carrier, self.stretches, self.carrier.device.put
        return [
            *map(put, (self.order.astype(np.int64), self.carries, self.feeds, stretches.table)),
            put(self.laws.astype(np.int64)),
            *(stretches.roots, stretches.root_tails, self.tails),
            *(stretches.xi_nodes, self.xi_weights),
            *(line.nodes, line.weights, line.heights, line.known),
            put(np.array([line.abscissa, line.longest, line.pole])),
        ]

    def by_arrays(self, start: Array) -> tuple[Array, Array]:
        """The portable twin: all scenarios take a step together, each of its own kind."""
        line, states, boundaries = self.carrier, [start[:, None, :]], []
        device, xp = line.device, line.device.xp
        factors = device.put_complex(np.stack([self.carries, self.feeds])[..., None, None])
        xi_weights = xp.broadcast_to(self.xi_weights, (start.shape[0], 1, self.xi_weights.shape[0]))
        for step, kinds in enumerate(self.order.T):
            stretches, feeds = self.stretches[np.maximum(kinds, 0)], factors[1, :, step, ...]
            state = factors[0, :, step, ...] * states[-1]
            is_running = stretches.table[:, 3].any()
            boundary = stretches.boundary(
                line.continued(state, stretches.roots) if is_running else 0, feeds
            )
            on_line = (
                line.nodes,
                line.weights,
                device.take(self.tails, self.laws[np.maximum(kinds, 0)]),
            )
            later = stretches.evolve(xi_weights, state, feeds, boundary, on_line)[:, 0, ...]
            if (kinds < 0).any():
                is_skipped = device.put(kinds[:, None, None] < 0)
                later = xp.where(is_skipped, states[-1], later)
                boundary = xp.where(is_skipped, xp.zeros_like(boundary), boundary)
            states.append(later)
            boundaries.append(boundary)
        return device.join(states, axis=1), device.join(boundaries, axis=1)

    def _by_matrices(self, states: Host, boundaries: Host) -> None:
        """Scenarios need not keep pace, so the kind that most of them wait for goes next."""
        latest = states[:, 0].copy()
        # A scenario that is done waits for the kind -2, and one that skips a step for -1.
        order = np.pad(self.order, [(0, 0), (0, 1)], constant_values=-2) + 2
        position, waiting = np.zeros(len(order), dtype=int), order[:, 0].copy()
        while (counts := np.bincount(waiting)[1:]).size:
            kind = int(counts.argmax()) - 1
            rows = (waiting == kind + 2).nonzero()[0]
            at, later = (rows, position[rows]), latest[rows]
            if kind < 0:
                boundaries[at] = 0
            else:
                later, boundaries[at] = self._matrices(kind).step(
                    later, self.carries[at], self.feeds[at]
                )
            position[rows] += 1
            states[rows, position[rows]] = latest[rows] = later
            waiting[rows] = order[rows, position[rows]]

    def _matrices(self, kind: int) -> "_StepMatrices":
        key = (*self.stretches.table[kind].tolist(), self.tails[self.laws[kind]].tobytes())
        if key not in self.known_matrices:
            if (
                len(self.known_matrices) * self.tails.shape[1] * self.xi_weights.size
                > _MOST_CACHED_PAIRS
            ):
                self.known_matrices.clear()
            self.known_matrices[key] = _StepMatrices(self, kind)
        return self.known_matrices[key]


class _StepMatrices:
    """One kind of step, as two real matrices that act on interleaved real and imaginary parts."""

    def __init__(self, leg: Leg, kind: int) -> None:
        line, stretch = leg.carrier, leg.stretches[np.array([kind])]
        roots, xi_weights = stretch.roots[0], leg.xi_weights
        gather = _cauchy_matrix(line.heights, line.relative(roots))
        gather *= stretch.boundary(
            1 / ((line.known.view(float) @ gather) * (roots + line.pole)), 0
        )[0]
        self._gather, self._arrivals = gather.view(float), stretch.boundary(0, 1)[0]
        points, inflows = stretch.poles(line.nodes, leg.tails[leg.laws[kind], None])
        scatter = _cauchy_matrix(stretch.xi_nodes.imag, points[0, 0]).view(float)
        rows = np.array([xi_weights, xi_weights / stretch.xi[0, 0]])
        self._kept, fed = (rows.view(float) @ scatter).view(complex)
        self._source, self._xi_weights = inflows[0] * fed * line.weights, xi_weights
        scatter *= -np.repeat(line.weights.real, 2)
        self._scatter = scatter

    def step(self, states: Host, carries: Host, feeds: Host) -> tuple[Host, Host]:
        """It overwrites `states`. Without a tilt all feeds are 1, which saves two passes."""
        states.view(float)[...] *= carries[:, None]
        boundary, is_plain = (states.view(float) @ self._gather).view(complex), (feeds == 1).all()
        boundary += self._arrivals if is_plain else feeds[:, None] * self._arrivals
        states *= self._kept
        states += ((boundary * self._xi_weights).view(float) @ self._scatter).view(complex)
        states += self._source if is_plain else feeds[:, None] * self._source
        return states, boundary


def _cauchy_matrix(heights: Host, points: Host) -> Host:
    """The Cauchy sum as rows (2 k, n): Re w acts by 2 z / (z^2 + y^2), and Im w with y for z."""
    matrix = np.empty((heights.size, 2, points.size), dtype=complex)
    reciprocal = 2 / (points * points + (heights * heights)[:, None])
    np.multiply(reciprocal, points, out=matrix[:, 0])
    np.multiply(reciprocal, heights[:, None], out=matrix[:, 1])
    return matrix.reshape(2 * heights.size, -1)
