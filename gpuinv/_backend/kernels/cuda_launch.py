"""The launch code of the CUDA twins. A raw kernel checks neither dtypes nor strides."""

import math
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

from ..._base.types import Array, Host
from ..device import slices
from .loops import PROBES

#: The name of each kernel's file, and of its function.
_FILES = (
    "births",
    "boundaries",
    "evolve",
    "fronts",
    "march",
    "mixtures",
    "picks",
    "reduced",
    "roots",
)
KERNELS = {"cauchy": "cauchy_sum"} | {name: name for name in _FILES}
#: Threads in a block: THREADS in common.cu.
_THREADS = 128
#: About the threads that a large card runs at once. Fewer points share their sums out.
_THREADS_TO_FILL_A_DEVICE = 2**15
#: The threads of a warp. No more share one sum, since adding up their parts would cost more.
_WARP = 32
#: A block of a reduced march takes fewer scenarios until there are this many blocks, as a large
#: card has multiprocessors. Below the last number, a table's columns leave part of a warp idle.
_BLOCKS_TO_FILL_A_DEVICE, _LEAST_LANES, _LANES_OF_A_FULL_WARP = 128, 4, 8
#: Windows resets a card that drives a display after 2 s in one launch. So launches are planned for
#: a small consumer card: its multiprocessors, and the double-precision instructions that each
#: completes in 0.4 s, with two lanes at 1.5 GHz. This is arithmetic from vendors' figures.
_PROCESSORS, _INSTRUCTIONS_PER_LAUNCH = 14, 1.2e9
#: Those instructions for one term of a Cauchy sum with two rows of weights, and with three; for one
#: count at one node of a tridiagonal solve; and for moving one count when a server leaves.
_PER_PAIR, _PER_TRIPLE, _PER_BIRTH, _PER_MOVE = 19, 27, 45, 15
#: For one product in a reduced march, with its share of padding; for one term of a Poisson mixture;
#: and for one step of a front, with its three roots and four divisions.
_PER_PRODUCT, _PER_MIXED_TERM, _PER_FRONT = 1.5, 3, 80
#: The secant steps that the slowest root of a block usually takes.
_STEPS_OF_A_ROOT = 16
#: Beyond these, one block would outlast a launch, and the work is shared out by Cauchy sums.
MOST_PAIRS_OF_A_BLOCK = _INSTRUCTIONS_PER_LAUNCH / (_PER_PAIR + _PER_TRIPLE)
MOST_NODES_OF_A_ROOT = _INSTRUCTIONS_PER_LAUNCH / (_THREADS * _STEPS_OF_A_ROOT * _PER_PAIR)


def source(name: str) -> str:
    folder = files(__package__)
    return "".join(folder.joinpath(f"{part}.cu").read_text("utf-8") for part in ("common", name))


class CudaKernels:
    """Each runs on the current device and stream. CuPy keeps the compiled code by device."""

    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        self._raw = {name: cupy.RawKernel(source(name), entry) for name, entry in KERNELS.items()}

    def _launch(
        self, name: str, blocks: int, cost: float, arrays: Sequence[Array], *sizes: int
    ) -> None:
        """Run `blocks` that each `cost` so many instructions, in launches that end in time.

        `arrays` are the inputs and then the outputs, which must be contiguous already.
        """
        arguments = [*map(self._cupy.ascontiguousarray, arrays), *map(int, sizes)]
        at_once = _PROCESSORS * max(1, int(_INSTRUCTIONS_PER_LAUNCH / max(cost, _THREADS)))
        for part in slices(blocks, at_once):
            self._raw[name]((part.stop - part.start,), (_THREADS,), (*arguments, part.start))

    def _launch_steps(
        self, name: str, blocks: int, costs: Sequence[float], arrays: Sequence[Array], *sizes: int
    ) -> None:
        """Each block takes steps of these `costs`. They are divided first, to fill a large card."""
        arrays = [self._cupy.ascontiguousarray(array) for array in arrays]
        dearest = max(1, math.ceil(blocks / _PROCESSORS)) * max(costs, default=1)
        for part in slices(len(costs), max(1, int(_INSTRUCTIONS_PER_LAUNCH / dearest))):
            self._launch(name, blocks, sum(costs[part]), arrays, *sizes, part.start, part.stop)

    def _empty(self, *shape: int) -> Array:
        return self._cupy.empty(shape, dtype=self._cupy.complex128)

    def cauchy(self, weights: Array, heights: Array, points: Array) -> Array:
        (batch, rows, nodes), width, split = weights.shape, points.shape[1], 1
        while split < min(_WARP, nodes) and (
            batch * width * split < _THREADS_TO_FILL_A_DEVICE
            or _THREADS * _PER_PAIR * nodes / split > _INSTRUCTIONS_PER_LAUNCH
        ):
            split *= 2
        out = self._empty(batch, rows, width)
        blocks = batch * _blocks_for(width * split) * math.ceil(rows / 2)
        cost, arrays = _THREADS * _PER_PAIR * nodes / split, (weights, heights, points, out)
        self._launch("cauchy", blocks, cost, arrays, rows, nodes, width, split)
        return out

    def march(self, arrays: Sequence[Array], states: Array, boundaries: Array) -> None:
        (scenarios, steps, xi_size), size = boundaries.shape, states.shape[2]
        arrays = [*arrays, states, boundaries, self._empty(scenarios, 2, xi_size)]
        cost = _PER_PAIR * size * _in_warps(xi_size) + _PER_TRIPLE * _in_warps(size) * xi_size
        self._launch_steps("march", scenarios, [cost] * steps, arrays, steps, size, xi_size)

    def roots(self, xi: Array, weighted: Array, *others: Array) -> tuple[Array, Array]:
        found, size = (self._empty(*xi.shape), self._empty(*xi.shape)), weighted.shape[1]
        cost, arrays = (
            _THREADS * _STEPS_OF_A_ROOT * _PER_PAIR * size,
            (xi, weighted, *others, *found),
        )
        self._launch("roots", _blocks_for(xi.size), cost, arrays, xi.size, xi.shape[1], size)
        return found

    def boundaries(self, arrays: Sequence[Array]) -> Array:
        places, _, _, states, xi_nodes, *_ = arrays
        out, size = self._empty(places.shape[0], xi_nodes.size), states.shape[1]
        sizes, cost = (out.size, size, xi_nodes.size), _THREADS * _PER_PAIR * size
        self._launch("boundaries", _blocks_for(out.size), cost, [*arrays, out], *sizes)
        return out

    def evolve(self, arrays: Sequence[Array], stretches: int, is_integral: bool) -> Array:
        _, _, _, states, xi_nodes, *_ = arrays
        size = states.shape[1]
        out, sizes = self._empty(stretches, size), (size, xi_nodes.size, is_integral)
        # Making the weights and the totals costs about as much as ten more nodes.
        cost = _THREADS * _PER_TRIPLE * (xi_nodes.size + 10)
        self._launch("evolve", stretches * _blocks_for(size), cost, [*arrays, out], *sizes)
        return out

    def picks(self, left: Array, right: Array, rows: Array, columns: Array) -> Array:
        out, size = self._cupy.empty(rows.size), left.shape[1]
        # Each warp also waits for one thread to add up its parts.
        cost, arrays = _THREADS * (size / _WARP + _WARP), (left, right, rows, columns, out)
        self._launch("picks", _blocks_for(_WARP * out.size), cost, arrays, out.size, size)
        return out

    def births(self, arrays: Sequence[Array], states: Array, readings: Array, leaving: int) -> None:
        """At most so many servers are `leaving` at an edge."""
        (chains, edges, width), (rows, nodes) = states.shape, arrays[3].shape
        work = self._empty(chains, 2, width, nodes)
        ends, steps = self._cupy.empty((chains, 2, width + leaving)), readings.shape[1]
        cost = width * (_PER_BIRTH * _in_warps(nodes) + 2 * rows * nodes)
        cost += _PER_MOVE * leaving * (width + leaving)
        sizes = steps, edges, width, nodes, rows, width + leaving
        arrays = [*arrays, states, readings, work, ends]
        self._launch_steps("births", chains, [cost] * steps, arrays, *sizes)

    def reduced(
        self, arrays: Sequence[Array], outputs: Array, dropped: Array, products: Host
    ) -> None:
        """`products` has those of one scenario at each edge."""
        _, choices, *_, lost, _, _, common_rates, rates, starts = arrays
        (count, steps), inputs = rates.shape, lost.shape[1]
        work = self._cupy.empty((2 * inputs + PROBES, count))
        widths = inputs, outputs.shape[1], starts.shape[1]
        sizes = count, steps, *widths, len(choices), len(starts), common_rates.size
        lanes, per_product = reduced_block(count)
        costs = (per_product * (products + inputs)).tolist()
        arrays = [*arrays, outputs, dropped, work]
        self._launch_steps("reduced", math.ceil(count / lanes), costs, arrays, *sizes, lanes)

    def fronts(self, rates: Array, intervals: Array, constants: Array) -> Array:
        (count, steps), out = rates.shape, self._cupy.empty((3, rates.shape[0]))
        cost, arrays = _THREADS * _PER_FRONT * steps, (rates, intervals, constants, out)
        self._launch("fronts", _blocks_for(count), cost, arrays, count, steps)
        return out

    def mixtures(self, masses: Array, means: Array, firsts: Array, counts: int) -> Array:
        (rows, nodes), out = masses.shape, self._cupy.zeros((masses.shape[0], counts))
        reciprocals = self._cupy.asarray([1 / n for n in range(1, counts + 1)])
        cost, arrays = (
            _THREADS * _PER_MIXED_TERM * nodes * counts,
            (masses, means, firsts, reciprocals, out),
        )
        self._launch("mixtures", _blocks_for(rows), cost, arrays, rows, nodes, counts)
        return out


def reduced_block(scenarios: int) -> tuple[int, float]:
    """The scenarios in a block of a reduced march, and its instructions for a product of each."""
    lanes = _LEAST_LANES
    while lanes < _WARP and scenarios > lanes * _BLOCKS_TO_FILL_A_DEVICE:
        lanes *= 2
    return lanes, _PER_PRODUCT * max(lanes, _LANES_OF_A_FULL_WARP)


def _blocks_for(threads: int) -> int:
    return math.ceil(threads / _THREADS)


def _in_warps(threads: int) -> int:
    """A warp takes as long whether it is full or not."""
    return _WARP * math.ceil(max(threads, 1) / _WARP)
