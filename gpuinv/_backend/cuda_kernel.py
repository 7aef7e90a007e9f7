"""The launch code of `cauchy.cu`."""

from collections.abc import Callable
from importlib.resources import files
from typing import Any

from .._base.types import Array

NAME = "cauchy_sum"
_THREADS = 128  # THREADS in cauchy.cu
_THREADS_TO_FILL_A_DEVICE = 2**15
_MOST_SPLIT = 32


def source() -> str:
    return files(__package__).joinpath("cauchy.cu").read_text(encoding="utf-8")


def launch(
    raw_kernel: Callable[..., None],
    library: Any,
    weights: Array,
    heights: Array,
    points: Array,
    affine: tuple[Array, Array] | None,
) -> Array:
    """Run `raw_kernel` on arrays of `library`, on the current device and stream."""
    (batch, rows, nodes), width = weights.shape, points.shape[1]
    out = library.empty((batch, rows, width), dtype=library.complex128)
    if out.size == 0:
        return out
    split = 1
    while split < min(_MOST_SPLIT, nodes) and batch * width * split < _THREADS_TO_FILL_A_DEVICE:
        split *= 2

    # A raw kernel sees bare pointers: it checks neither dtypes nor strides.
    def packed(array: Array) -> Array:
        return library.ascontiguousarray(array, dtype=library.complex128)

    scale, offset = map(packed, affine) if affine else (out, out)
    heights = library.ascontiguousarray(heights, dtype=library.float64)
    arrays = (packed(weights), heights, packed(points), scale, offset, out)
    integers = (int(rows), int(nodes), int(width), split, int(affine is not None))
    grid = (batch * -(-width * split // _THREADS), -(-rows // 2))
    raw_kernel(grid, (_THREADS,), arrays + integers)
    return out
