"""Many scenarios through many steps, by the fastest of three ways to take those of `stretches.py`.

Kinds of step that repeat become matrices. Others go to a fused kernel, or to its portable twin.
"""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..._base.types import Array, Host
from .cauchy import fused_kernels
from .matrices import MOST_CACHED_PAIRS, MatrixCache, take_steps
from .stretches import Carrier, Stretches

#: Matrices are built for the kinds of a leg if each is taken this often, on average; measured.
_LEAST_REPEATS = 6
#: To beat the fused kernel they need this many times more repeats, and about this many scenarios
#: that take each step together; measured.
_MORE_REPEATS, _LEAST_TOGETHER = 5, 8
#: A step with this many pairs of nodes fills a device alone, by the threads of its Cauchy sums.
_PAIRS_OF_A_LARGE_STEP = 2e6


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
    matrices: MatrixCache = field(default_factory=MatrixCache)

    def run(self, start: Array) -> tuple[Array, Array]:
        """The states (scenarios, 1 + steps, nodes), and B (scenarios, steps, xi_nodes)."""
        device, (scenarios, steps) = self.carrier.device, self.order.shape
        kernels, sizes = fused_kernels(device), (start.shape[1], self.xi_weights.shape[0])
        by_matrices = device.is_host and self._repeats(math.prod(sizes), bool(kernels))
        is_large = scenarios == 1 and math.prod(sizes) >= _PAIRS_OF_A_LARGE_STEP
        if scenarios * steps and not by_matrices and (not kernels or is_large):
            return self.by_arrays(start)
        empty = partial(device.xp.empty, dtype=device.xp.complex128)
        states = empty((scenarios, 1 + steps, sizes[0]))
        boundaries = empty((scenarios, steps, sizes[1]))
        states[:, 0, :] = start
        if by_matrices:
            matrices, entries = self.matrices.of(
                self.carrier, self.stretches, self.xi_weights, self.tails[self.laws]
            )
            order = np.append(entries, -1)[self.order]
            take = kernels.take_steps if kernels else take_steps
            take(order, self.carries, self.feeds, matrices, states, boundaries)
        elif kernels:
            kernels.march(self._kernel_arguments(), states, boundaries)
        return states, boundaries

    def _repeats(self, pairs: int, has_kernel: bool) -> bool:
        """Whether matrices pay. A step has `pairs` of a node s and a node xi."""
        counts = np.bincount(self.order[self.order >= 0])
        if not counts.size or counts.size * pairs > MOST_CACHED_PAIRS:
            return False
        if not has_kernel:
            return bool(counts.mean() >= _LEAST_REPEATS)
        together = self.order.shape[0] * np.sum((counts / counts.sum()) ** 2)
        return bool(counts.mean() >= _MORE_REPEATS * _LEAST_REPEATS and together >= _LEAST_TOGETHER)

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
