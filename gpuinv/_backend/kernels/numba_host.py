"""Compiling the Numba twins on first need, and running them on threads."""

import os
import pickle
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np

from ..._base.types import Host
from ..threads import allowed_threads
from . import loops

#: Terms of Cauchy sums on which NumPy loses about the time that Numba takes to read its kernels
#: from the disk, and the time that it takes to compile them; both measured.
_WORTH_LOADING, _WORTH_COMPILING = 2e8, 3e9
#: A job with no more steps than this never waits for Numba to compile: a day by the minute.
STEPS_OF_A_DAY = 2000
#: Terms that repay the start of a thread several times: about half a millisecond.
_TERMS_PER_THREAD = 5e5
#: A thread's share is cut into this many pieces at most, which idle threads may take; tuned.
_PIECES_PER_THREAD = 4
#: One count at one node of a tridiagonal solve takes as long as this many terms; measured.
_TERMS_PER_BIRTH = 3
_FLAGS: Any = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}


@dataclass(frozen=True)
class NumbaKernels:
    fill_sums: Callable[..., None]
    fill_march: Callable[..., None]
    fill_births: Callable[..., None]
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

    def births(self, arrays: Sequence[Host], states: Host, readings: Host, _: int) -> None:
        fill = partial(self.fill_births, *map(np.ascontiguousarray, arrays), states, readings)
        values = readings.shape[0] * readings.shape[1] * readings.shape[3] * arrays[2].size
        _in_threads(fill, states.shape[0], _TERMS_PER_BIRTH * values)


_kernels: NumbaKernels | None = None
_terms_so_far = 0.0


def _enabled() -> bool:
    return os.environ.get("GPUINV_NUMBA") != "0"


def loaded() -> NumbaKernels | None:
    """The kernels, if using them costs no wait."""
    return _kernels if _kernels and _enabled() else None


def expect(terms: float, *, may_compile: bool = False) -> None:
    """Load the kernels once the work of this process, with `terms` more, repays the wait.

    Unless the caller `may_compile`, they are only taken from the disk, if they are there.
    """
    global _terms_so_far
    _terms_so_far += terms
    if _kernels or not _enabled():
        return
    if may_compile and _terms_so_far >= _WORTH_COMPILING:
        load()
    elif _terms_so_far >= _WORTH_LOADING:
        load(may_compile=False)


@cache
def load(*, may_compile: bool = True) -> str:
    """Read the kernels from the disk cache, or compile them. Return why not, or ""."""
    global _kernels
    try:
        _kernels = _kernels or NumbaKernels(
            _kernel(loops.fill_sums, "c3 f1 c2", "c3", may_compile),
            _kernel(
                loops.fill_march,
                "i2 f2 f2 f2 i1 c2 c2 c2 c1 c1 c1 c1 f1 c1 f1",
                "c3 c3",
                may_compile,
            ),
            _kernel(loops.fill_births, "f3 i3 c1 c2", "f3 f4", may_compile),
        )
    except Exception as error:  # a broken Numba must not stop the NumPy path
        return f"{type(error).__name__}: {error}"
    return ""


@cache
def _numba() -> Any:
    """Numba, once it knows the helpers of the kernels."""
    import numba
    from numba.extending import intrinsic, overload, register_jitable

    def wide_vectors(_: Any) -> Any:
        def mark(context: Any, builder: Any, *_: Any) -> Any:
            # llvmlite has no name for this attribute, and prints whatever its set holds.
            set.add(builder.function.attributes, '"prefer-vector-width"="512"')
            return context.get_dummy_value()

        return numba.void(), mark

    widen = intrinsic(wide_vectors)
    overload(loops.prefer_wide_vectors, inline="always")(lambda: lambda: widen())
    for helper in (loops.split_weight, loops.padded, loops.three_sums):
        register_jitable(forceinline=True, **_FLAGS)(helper)
    for helper in (loops.solve_step, loops.invert_step):  # type: ignore[assignment]
        register_jitable(**_FLAGS)(helper)
    return numba


def _kernel(function: Any, inputs: str, outputs: str, may_compile: bool) -> Any:
    """`function` for one fixed signature, so that no later call waits for the compiler.

    `inputs` and `outputs` have a type letter and a number of axes for each array.
    """
    numba = _numba()
    types = {"c": numba.complex128, "f": numba.float64, "i": numba.int64}
    arrays = [numba.types.Array(types[a[0]], int(a[1]), "C", readonly=True) for a in inputs.split()]
    written = [numba.types.Array(types[a[0]], int(a[1]), "C") for a in outputs.split()]
    signature = numba.void(*arrays, *written, numba.int64, numba.int64)
    try:
        kernel = numba.njit(nogil=True, cache=True, **_FLAGS)(function)
    except RuntimeError:  # no folder for the cache can be written
        kernel = numba.njit(nogil=True, **_FLAGS)(function)
    with nullcontext() if may_compile else _without_compiling(function):
        try:
            kernel.compile(signature)
        except (EOFError, pickle.UnpicklingError):  # a crash or a full disk has cut a file short
            kernel.recompile()  # this empties the cache
            kernel.compile(signature)
    kernel.disable_compile()
    return kernel


def _without_compiling(function: Any) -> AbstractContextManager[Any]:
    """A context in which Numba raises if it does not find `function` on the disk."""
    from numba.core import event

    def on_start(_: Any, started: Any) -> None:
        if started.data["dispatcher"].py_func is function:
            raise LookupError("the kernels have not been compiled yet")

    methods = {"on_start": on_start, "on_end": lambda *_: None}
    listener = type("Refusal", (event.Listener,), methods)()
    context: AbstractContextManager[Any] = event.install_listener("numba:compile", listener)
    return context


def _in_threads(fill: Callable[[int, int], None], count: int, terms: float) -> None:
    """Call ``fill(start, stop)`` on pieces of range(count).

    Plain threads, unlike Numba's own, are safe after a fork and inside Dask's threads.
    """
    threads = min(count, int(terms / _TERMS_PER_THREAD))
    if threads < 2 or (threads := min(threads, allowed_threads())) < 2:
        fill(0, count)
        return
    # More pieces than threads, since scenarios differ in length.
    pieces = threads * min(count // threads, _PIECES_PER_THREAD)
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
