"""Many scenarios through many steps of `stretches.py`, by a fused kernel or its portable twin."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..._base.types import Array, Host
from ..device import slices
from .cauchy import fused_kernels
from .cuda_launch import MOST_PAIRS_OF_A_BLOCK
from .stretches import Carrier, Stretches
from .tables import StepTables

#: The tables of all kinds are kept if each is used this often, on average; measured.
_LEAST_REPEATS = 1.5
#: Pairs of a node s and a node xi in those tables, in tiles of the device: on the host, 128 MiB.
_TILES_OF_KEPT_TABLES = 32
#: On the host, copying a sixteenth of a tile of tables takes as long as a step's Python; measured.
_COPY_OVER_CALL = 16
#: A step with this many pairs of nodes fills a device alone, by the threads of its Cauchy sums.
PAIRS_OF_A_LARGE_STEP = 2e6
#: The tables of one step take some 64 bytes for each pair. Beyond 0.5 GB they are not made.
MOST_PAIRS_OF_A_TABLE = 2**23

#: From states and the factors on their arrivals, the next states and B.
Step = Callable[[Array, Array], tuple[Array, Array]]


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

    def run(self, start: Array) -> tuple[Array, Array]:
        """The states (scenarios, 1 + steps, nodes), and B (scenarios, steps, xi_nodes)."""
        device, (scenarios, steps) = self.carrier.device, self.order.shape
        nodes, xi_nodes = start.shape[1], self.xi_weights.shape[0]
        kernels = fused_kernels(device, "march")
        if scenarios * steps and not kernels and self._pairs <= MOST_PAIRS_OF_A_TABLE:
            return self.by_tables(start)
        outlasts_a_launch = not device.is_host and self._pairs > MOST_PAIRS_OF_A_BLOCK
        fills_the_device = scenarios == 1 and self._pairs >= PAIRS_OF_A_LARGE_STEP
        if scenarios * steps and (outlasts_a_launch or fills_the_device or not kernels):
            parts = [self._by_cauchy_sums(own, start[own, :]) for own in slices(scenarios, 1)]
            return device.join([a for a, _ in parts]), device.join([b for _, b in parts])
        empty = partial(device.xp.empty, dtype=device.xp.complex128)
        states = empty((scenarios, 1 + steps, nodes))
        boundaries = empty((scenarios, steps, xi_nodes))
        states[:, 0, :] = start
        if kernels:
            kernels.march(self._kernel_arguments(), states, boundaries)
        return states, boundaries

    def _kernel_arguments(self) -> list[Array]:
        line, stretches, put = self.carrier, self.stretches, self.carrier.device.put
        return [
            *map(put, (self.order.astype(np.int64), self.carries, self.feeds, stretches.table)),
            put(self.laws.astype(np.int64)),
            *(stretches.roots, stretches.root_tails, self.tails),
            *(stretches.xi_nodes, self.xi_weights),
            *(line.nodes, line.weights, line.heights, line.known),
            line.constants,
        ]

    def by_tables(self, start: Array) -> tuple[Array, Array]:
        """The portable twin: a few scenarios take each step together, each of its own kind."""
        device, kinds = self.carrier.device, np.maximum(self.order, 0)
        repeats = np.count_nonzero(self.order >= 0) >= _LEAST_REPEATS * self.laws.size
        kept = self._kept_tables if repeats else None
        # Kept tables are copied for several scenarios, but for a single one they are a view.
        each = self._pairs * (_COPY_OVER_CALL if kept and device.is_host else 1)
        parts = [
            self._walk(part, start[part, :], self._tables_by_step(kinds[part], kept))
            for part in device.tiles(start.shape[0], each)
        ]
        states, boundaries = zip(*parts, strict=True)
        return device.join(list(states)), device.join(list(boundaries))

    def images(self, states: Array, feeds: Array) -> Iterator[Array]:
        """What each kind makes of all `states`, with `feeds` (states, 1), a few kinds at a time."""
        device, every, kept = self.carrier.device, np.arange(self.laws.size), self._kept_tables
        for part in device.tiles(every.size, self._pairs):
            tables = kept.take(every[part]) if kept else self._tables(every[part])
            yield tables.step(states[None, ...], feeds[None, ...])[0]

    @property
    def terms(self) -> int:
        """Those of the two Cauchy sums of all steps."""
        return int(2 * self.order.size * self._pairs)

    @property
    def _pairs(self) -> int:
        return int(self.carrier.nodes.shape[0] * self.xi_weights.shape[0])

    @cached_property
    def _kept_tables(self) -> StepTables | None:
        """Those of all kinds, if they fit."""
        fits = self.laws.size * self._pairs <= _TILES_OF_KEPT_TABLES * self.carrier.device.tile
        return self._tables(np.arange(self.laws.size)) if fits else None

    def _tables(self, kinds: Host) -> StepTables:
        tails = self.carrier.device.take(self.tails, self.laws[kinds])
        return StepTables.of(self.carrier, self.stretches[kinds], self.xi_weights, tails)

    def _tables_by_step(self, kinds: Host, kept: StepTables | None) -> Iterator[Step]:
        """From the `kept` tables, or else made for as many steps at a time as fill a tile."""
        scenarios, steps = kinds.shape
        if kept:
            yield from (kept.take(column).step for column in kinds.T)
            return
        for part in self.carrier.device.tiles(steps, scenarios * self._pairs):
            tables = self._tables(kinds[:, part].T.ravel())
            for own in slices(kinds[:, part].size, scenarios):
                yield tables.take(np.arange(own.start, own.stop)).step

    def _by_cauchy_sums(self, scenario: slice, start: Array) -> tuple[Array, Array]:
        """One scenario, whose steps are each large enough to share out among threads."""
        line = self.carrier

        def step(kind: Host, state: Array, feed: Array) -> tuple[Array, Array]:
            stretch, tails = self.stretches[kind], line.device.take(self.tails, self.laws[kind])
            boundary = stretch.boundary(line.continued(state, stretch.roots), feed)
            on_line = line.nodes, line.weights, tails
            later = stretch.evolve(self.xi_weights[None, None, :], state, feed, boundary, on_line)
            return later[:, 0, ...], boundary

        steps = (partial(step, kind) for kind in np.maximum(self.order[scenario], 0).T)
        return self._walk(scenario, start, steps)

    def _walk(self, scenarios: slice, start: Array, steps: Iterator[Step]) -> tuple[Array, Array]:
        """Take some scenarios through `steps`, but for those that they skip."""
        device, xp = self.carrier.device, self.carrier.device.xp
        carries, feeds = (
            device.put_complex(factors[scenarios].T[..., None, None])
            for factors in (self.carries, self.feeds)
        )
        is_skipped = self.order[scenarios].T < 0
        states, boundaries = [start[:, None, :]], []
        nothing = device.zeros((start.shape[0], 1, self.xi_weights.shape[0]), is_complex=True)
        for number, step in enumerate(steps):
            if is_skipped[number].all():
                states.append(states[-1])
                boundaries.append(nothing)
                continue
            later, boundary = step(carries[number, ...] * states[-1], feeds[number, ...])
            if is_skipped[number].any():
                skips = device.put(is_skipped[number, :, None, None])
                later = xp.where(skips, states[-1], later)
                boundary = xp.where(skips, nothing, boundary)
            states.append(later)
            boundaries.append(boundary)
        return device.join(states, axis=1), device.join(boundaries, axis=1)
