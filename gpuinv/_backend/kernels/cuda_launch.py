"""The launch code of the CUDA twins. A raw kernel checks neither dtypes nor strides."""

from collections.abc import Sequence
from importlib.resources import files
from typing import Any

from ..._base.types import Array

#: The name of each kernel's file, and of its function.
KERNELS = {"births": "births", "cauchy": "cauchy_sum", "march": "march", "roots": "roots"}
#: Threads in a block: THREADS in common.cu.
_THREADS = 128
#: About the threads that a large card runs at once. Fewer points share their sums out.
_THREADS_TO_FILL_A_DEVICE = 2**15
#: The most threads for one point: a warp, beyond which adding up their parts costs more.
_MOST_SPLIT = 32


def source(name: str) -> str:
    folder = files(__package__)
    return "".join(folder.joinpath(f"{part}.cu").read_text("utf-8") for part in ("common", name))


class CudaKernels:
    """Each runs on the current device and stream. CuPy keeps the compiled code by device."""

    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        self._raw = {name: cupy.RawKernel(source(name), entry) for name, entry in KERNELS.items()}

    def compile(self) -> None:
        """Raise now if a kernel cannot be built for the current device."""
        for kernel in self._raw.values():
            kernel.compile()

    def _launch(
        self,
        name: str,
        grid: tuple[int, ...],
        inputs: Sequence[Array],
        outputs: Sequence[Array],
        *sizes: int,
    ) -> None:
        if all(grid):
            arrays = map(self._cupy.ascontiguousarray, inputs)
            self._raw[name](grid, (_THREADS,), (*arrays, *outputs, *map(int, sizes)))

    def _empty(self, *shape: int) -> Array:
        return self._cupy.empty(shape, dtype=self._cupy.complex128)

    def cauchy(self, weights: Array, heights: Array, points: Array) -> Array:
        (batch, rows, nodes), width, split = weights.shape, points.shape[1], 1
        while split < min(_MOST_SPLIT, nodes) and batch * width * split < _THREADS_TO_FILL_A_DEVICE:
            split *= 2
        out = self._empty(batch, rows, width)
        grid = (batch * -(-width * split // _THREADS), -(-rows // 2))
        self._launch("cauchy", grid, (weights, heights, points), [out], rows, nodes, width, split)
        return out

    def march(self, arrays: Sequence[Array], states: Array, boundaries: Array) -> None:
        scenarios, steps, xi_size = boundaries.shape
        outputs = states, boundaries, self._empty(scenarios, 2, xi_size)
        self._launch("march", (scenarios,), arrays, outputs, steps, states.shape[2], xi_size)

    def roots(self, xi: Array, weighted: Array, *others: Array) -> tuple[Array, Array]:
        found = (self._empty(*xi.shape), self._empty(*xi.shape))
        sizes = (xi.size, xi.shape[1], weighted.shape[1])
        self._launch("roots", (-(-xi.size // _THREADS),), (xi, weighted, *others), found, *sizes)
        return found

    def births(self, arrays: Sequence[Array], states: Array, readings: Array, leaving: int) -> None:
        """At most so many servers are `leaving` at an edge."""
        (chains, edges, width), (rows, nodes) = states.shape, arrays[3].shape
        work = self._empty(chains, 2, width, nodes)
        ends = self._cupy.empty((chains, 2, width + leaving))
        sizes = readings.shape[1], edges, width, nodes, rows, width + leaving
        self._launch("births", (chains,), arrays, (states, readings, work, ends), *sizes)
