"""The Cauchy sum of `cauchy.py`, fused and vectorised by Numba, and run on threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import numpy as np

from .._base.types import Host

#: Below this many pairs, NumPy is done before Numba has been imported.
_WORTH_LOADING = 1.5e8
_PAIRS_PER_THREAD = 1e6
_NO_AFFINE = np.empty((0, 0, 0), dtype=complex)

_kernel: Callable[..., Host] | None = None


def _enabled() -> bool:
    return os.environ.get("GPUINV_NUMBA") != "0"


def loaded() -> Callable[..., Host] | None:
    """The kernel, if using it costs no wait."""
    return _kernel if _kernel and _enabled() else None


def expect(pairs: float) -> None:
    """Load the kernel ahead of a job that is large enough to repay the wait."""
    if pairs >= _WORTH_LOADING and _enabled():
        load()


@cache
def load() -> str:
    """Compile the kernel or read it from the disk cache. Return why not, or ""."""
    global _kernel
    try:
        import numba

        def given(dtype: Any, ndim: int) -> Any:
            return numba.types.Array(dtype, ndim, "C", readonly=True)

        cube, index = given(numba.complex128, 3), numba.int64
        compile_ = partial(
            numba.njit,
            numba.void(
                *(cube, given(numba.float64, 1), given(numba.complex128, 2), cube, cube),
                *(numba.complex128[:, :, ::1], index, index),
            ),
            nogil=True,
            fastmath={"reassoc", "contract", "nsz"},
            error_model="numpy",
        )
        try:
            compiled = compile_(cache=True)(_fill)
        except RuntimeError:  # no folder for the cache can be written
            compiled = compile_()(_fill)
    except Exception as error:  # a broken Numba must not stop the NumPy path
        return f"{type(error).__name__}: {error}"
    _kernel = partial(_run, compiled)
    return ""


def _run(
    fill: Any, weights: Host, heights: Host, points: Host, affine: tuple[Host, Host] | None
) -> Host:
    out = np.empty((*weights.shape[:2], points.shape[1]), dtype=complex)
    arrays = [
        np.ascontiguousarray(array)
        for array in (weights, heights, points, *(affine or (_NO_AFFINE, _NO_AFFINE)))
    ]
    threads = int(out.size * heights.size / _PAIRS_PER_THREAD)
    if threads < 2:
        fill(*arrays, out, 0, points.size)
        return out
    # Plain threads, unlike Numba's own, are safe after a fork and inside Dask's threads.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = min(threads, cores or 1)
    cuts = [points.size * part // threads for part in range(threads + 1)]
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(partial(fill, *arrays, out), cuts[:-1], cuts[1:]))
    return out


def _fill(
    weights: Host,
    heights: Host,
    points: Host,
    scale: Host,
    offset: Host,
    out: Host,
    start: int,
    stop: int,
) -> None:
    """Fill `out` at the flattened points start..stop, two rows per reciprocal."""
    rows, width = weights.shape[1], points.shape[1]
    if start == stop:
        return
    squares = heights * heights
    parts = np.empty((4, heights.size))
    for member in range(start // width, (stop - 1) // width + 1):
        for row in range(0, rows, 2):
            other = min(row + 1, rows - 1)
            for k in range(heights.size):
                parts[0, k] = 2 * weights[member, row, k].real
                parts[1, k] = 2 * weights[member, row, k].imag * heights[k]
                parts[2, k] = 2 * weights[member, other, k].real
                parts[3, k] = 2 * weights[member, other, k].imag * heights[k]
            for j in range(max(0, start - member * width), min(width, stop - member * width)):
                z = points[member, j]
                real, imag = (z.real - z.imag) * (z.real + z.imag), 2 * z.real * z.imag
                re0 = im0 = re1 = im1 = re2 = im2 = re3 = im3 = 0.0
                for k in range(heights.size):
                    shifted = real + squares[k]
                    reciprocal = 1.0 / (shifted * shifted + imag * imag)
                    shifted *= reciprocal
                    re0 += parts[0, k] * shifted
                    im0 += parts[0, k] * reciprocal
                    re1 += parts[1, k] * shifted
                    im1 += parts[1, k] * reciprocal
                    re2 += parts[2, k] * shifted
                    im2 += parts[2, k] * reciprocal
                    re3 += parts[3, k] * shifted
                    im3 += parts[3, k] * reciprocal
                first = z * complex(re0, -imag * im0) + complex(re1, -imag * im1)
                second = z * complex(re2, -imag * im2) + complex(re3, -imag * im3)
                if scale.size:
                    first = scale[member, row, j] * first + offset[member, row, j]
                    second = scale[member, other, j] * second + offset[member, other, j]
                out[member, row, j], out[member, other, j] = first, second
