"""Compiling the Numba twins on first need, and running them on threads."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np

from ..._base.types import Host
from ..threads import allowed_threads
from . import cauchy_numba, march_numba, matrices_numba

#: Terms of Cauchy sums that NumPy does in about the time that Numba takes to load; measured.
_WORTH_LOADING = 6e7
#: Terms that repay the start of a thread several times: about half a millisecond.
_TERMS_PER_THREAD = 5e5
#: A thread's share is cut into this many pieces at most, which idle threads may take; tuned.
_PIECES_PER_THREAD = 4
#: Scenarios in a piece, if they must find kinds in common. On a year of days, pieces of 45 took
#: 1.5 times as long for a step as pieces of 180.
_LEAST_TOGETHER = 128


@dataclass(frozen=True)
class NumbaKernels:
    fill_sums: Callable[..., None]
    fill_march: Callable[..., None]
    fill_steps: Callable[..., None]
    #: Array code finds the roots faster on a CPU, from the law's own formula.
    roots = None

    def cauchy(self, weights: Host, heights: Host, points: Host) -> Host:
        out = np.empty((*weights.shape[:2], points.shape[1]), dtype=complex)
        fill = partial(self.fill_sums, *map(np.ascontiguousarray, (weights, heights, points)), out)
        _in_threads(fill, points.size, out.size * heights.size / 2)
        return out

    def march(self, arrays: Sequence[Host], states: Host, boundaries: Host) -> None:
        fill = partial(self.fill_march, *map(np.ascontiguousarray, arrays), states, boundaries)
        _in_threads(fill, states.shape[0], 2 * boundaries.size * states.shape[2])

    def take_steps(
        self,
        order: Host,
        carries: Host,
        feeds: Host,
        matrices: Sequence[Host],
        states: Host,
        boundaries: Host,
    ) -> None:
        arrays = map(np.ascontiguousarray, (order.astype(np.int64), carries, feeds, *matrices))
        fill = partial(self.fill_steps, *arrays, states, boundaries)
        _in_threads(fill, states.shape[0], boundaries.size * states.shape[2], least=_LEAST_TOGETHER)


_kernels: NumbaKernels | None = None
_terms_so_far = 0.0


def _enabled() -> bool:
    return os.environ.get("GPUINV_NUMBA") != "0"


def loaded() -> NumbaKernels | None:
    """The kernels, if using them costs no wait."""
    return _kernels if _kernels and _enabled() else None


def expect(terms: float) -> None:
    """Load the kernels once the work of this process, with `terms` more, repays the wait."""
    global _terms_so_far
    _terms_so_far += terms
    if _terms_so_far >= _WORTH_LOADING and _enabled():
        load()


@cache
def load() -> str:
    """Compile the kernels or read them from the disk cache. Return why not, or ""."""
    global _kernels
    try:
        _kernels = _compile()
    except Exception as error:  # a broken Numba must not stop the NumPy path
        return f"{type(error).__name__}: {error}"
    return ""


def _compile() -> NumbaKernels:
    """Compile for fixed signatures, so that no later call waits for the compiler again."""
    import numba
    from numba.extending import intrinsic, overload, register_jitable

    def wide_vectors(_: Any) -> Any:
        def mark(context: Any, builder: Any, *_: Any) -> Any:
            # llvmlite has no name for this attribute, and prints whatever its set holds.
            set.add(builder.function.attributes, '"prefer-vector-width"="512"')
            return context.get_dummy_value()

        return numba.void(), mark

    widen = intrinsic(wide_vectors)

    flags: Any = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
    overload(cauchy_numba.prefer_wide_vectors, inline="always")(lambda: lambda: widen())
    for helper in (cauchy_numba.split_weight, cauchy_numba.padded, cauchy_numba.three_sums):
        register_jitable(forceinline=True, **flags)(helper)
    for routine in (matrices_numba.multiply, matrices_numba.choose):
        register_jitable(**flags)(routine)

    def compiled(function: Any, inputs: str, outputs: int) -> Any:
        """`inputs` has a type letter and a number of axes for each array."""
        types = {"c": numba.complex128, "f": numba.float64, "i": numba.int64}
        arrays = [
            numba.types.Array(types[a[0]], int(a[1]), "C", readonly=True) for a in inputs.split()
        ]
        written = [numba.complex128[:, :, ::1]] * outputs
        signature = numba.void(*arrays, *written, numba.int64, numba.int64)
        try:
            return numba.njit(signature, nogil=True, cache=True, **flags)(function)
        except RuntimeError:  # no folder for the cache can be written
            return numba.njit(signature, nogil=True, **flags)(function)

    return NumbaKernels(
        compiled(cauchy_numba.fill_sums, "c3 f1 c2", 1),
        compiled(march_numba.fill_march, "i2 f2 f2 f2 i1 c2 c2 c2 c1 c1 c1 c1 f1 c1 f1", 2),
        compiled(matrices_numba.fill_steps, "i2 f2 f2 f3 c2 f3 c2 c2", 2),
    )


def _in_threads(fill: Callable[[int, int], None], count: int, terms: float, least: int = 1) -> None:
    """Call ``fill(start, stop)`` on pieces of range(count), if possible of `least` or more.

    Plain threads, unlike Numba's own, are safe after a fork and inside Dask's threads.
    """
    threads = min(count, int(terms / _TERMS_PER_THREAD))
    if threads < 2 or (threads := min(threads, allowed_threads())) < 2:
        fill(0, count)
        return
    # More pieces than threads, since scenarios differ in length.
    pieces = threads * min(max(count // (least * threads), 1), _PIECES_PER_THREAD)
    ranges = deque(pairwise(count * piece // pieces for piece in range(pieces + 1)))

    def work() -> None:
        with suppress(IndexError):
            while True:
                fill(*ranges.popleft())

    helpers = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
    try:
        work()
    finally:  # after Ctrl-C, the helpers end with the piece that they are at
        ranges.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork. They start on demand."""
    return ThreadPoolExecutor(os.cpu_count(), "gpuinv")
