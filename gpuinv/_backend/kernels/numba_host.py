"""Compiling the Numba twins on first need, and running them on threads."""

import os
import pickle
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Host
from ..threads import allowed_threads
from . import loops

#: Terms of Cauchy sums on which NumPy loses about the time that Numba takes to read its kernels
#: from the disk; measured.
_WORTH_LOADING = 2e8
#: A kernel is compiled once NumPy has lost a quarter of the time that this takes: so many terms for
#: each second. The wait is paid once in an install, and not in each process.
_WORTH_A_SECOND = 2.5e8
#: A job with no more steps than this never waits for Numba to compile: a day by the minute.
STEPS_OF_A_DAY = 2000
#: Terms that repay the start of a thread several times: about half a millisecond.
_TERMS_PER_THREAD = 5e5
#: A thread's share is cut into this many pieces at most, which idle threads may take; tuned.
_PIECES_PER_THREAD = 4
#: One count at one node of a tridiagonal solve takes as long as this many terms; measured.
_TERMS_PER_BIRTH = 3
#: The same for one multiplication in a table of the reduced march.
TERMS_PER_PRODUCT = 0.1
_FLAGS: Any = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}


class _Loop(NamedTuple):
    """A function of `loops.py`. Each array has a letter for its type, and its number of axes."""

    function: Callable[..., None]
    inputs: str
    outputs: str
    #: The time that it takes to compile; measured.
    seconds: float


_LOOPS = {
    "cauchy": _Loop(loops.fill_sums, "c3 f1 c2", "c3", 4),
    "march": _Loop(loops.fill_march, "i2 f2 f2 f2 i1 c2 c2 c2 c1 c1 c1 c1 f1 c1 f1", "c3 c3", 8),
    "births": _Loop(loops.fill_births, "f3 i3 c1 c2", "f3 f4", 2),
    "reduced": _Loop(loops.fill_reduced, "i2 i2 i1 i2 i1 f1 f2 f2 f1 f1 f2 f2", "f2 f2", 5),
    "mixtures": _Loop(loops.fill_mixtures, "f2 f2 f2", "f2", 1),
}
#: The loops that have been compiled or read from the disk.
_compiled: dict[str, Callable[..., None]] = {}
#: For each loop, the terms that this process would have given it.
_terms_so_far: defaultdict[str, float] = defaultdict(float)


def _bound(name: str, inputs: Sequence[Host], *outputs: Host) -> Callable[[int, int], None]:
    return partial(_compiled[name], *map(np.ascontiguousarray, inputs), *outputs)


class NumbaKernels:
    """Each may be called once `loaded` has given this for its name."""

    def cauchy(self, weights: Host, heights: Host, points: Host) -> Host:
        out = np.empty((*weights.shape[:2], points.shape[1]), dtype=complex)
        fill = _bound("cauchy", (weights, heights, points), out)
        _in_threads(fill, points.size, out.size * heights.size / 2)
        return out

    def march(self, arrays: Sequence[Host], states: Host, boundaries: Host) -> None:
        fill = _bound("march", arrays, states, boundaries)
        _in_threads(fill, states.shape[0], 2 * boundaries.size * states.shape[2])

    def births(self, arrays: Sequence[Host], states: Host, readings: Host, _: int) -> None:
        fill = _bound("births", arrays, states, readings)
        values = readings.shape[0] * readings.shape[1] * readings.shape[3] * arrays[2].size
        _in_threads(fill, states.shape[0], _TERMS_PER_BIRTH * values)

    def reduced(self, arrays: Sequence[Host], outputs: Host, dropped: Host, products: Host) -> None:
        fill = _bound("reduced", arrays, outputs, dropped)
        _in_threads(fill, len(outputs), TERMS_PER_PRODUCT * len(outputs) * products.sum())

    def mixtures(self, masses: Host, means: Host, firsts: Host, counts: int) -> Host:
        out = np.empty((len(masses), counts))
        fill = _bound("mixtures", (masses, means, firsts), out)
        _in_threads(fill, len(out), TERMS_PER_PRODUCT * masses.size * counts)
        return out


def _enabled() -> bool:
    return os.environ.get("GPUINV_NUMBA") != "0"


def loaded(name: str) -> NumbaKernels | None:
    """The kernels, if using the one of that `name` costs no wait."""
    return NumbaKernels() if name in _compiled and _enabled() else None


def expect(names: Sequence[str], terms: float, *, may_compile: bool = False) -> None:
    """Load some kernels once the work of this process, with `terms` more, repays the wait.

    Unless the caller `may_compile`, they are only taken from the disk, if they are there.
    """
    for name in names if _enabled() else ():
        _terms_so_far[name] += terms
        if may_compile and _terms_so_far[name] >= _WORTH_A_SECOND * _LOOPS[name].seconds:
            _load(name, True)
        elif _compiled or _terms_so_far[name] >= _WORTH_LOADING:  # most of that wait is the import
            _load(name, False)


def load() -> str:
    """Read all kernels from the disk cache, or compile them. Return why not, or ""."""
    return next(filter(None, (_load(name, True) for name in _LOOPS)), "")


@cache
def _load(name: str, may_compile: bool) -> str:
    try:
        _compiled[name] = _compiled.get(name) or _kernel(*_LOOPS[name][:3], may_compile)
    except Exception as error:  # a broken Numba must not stop the NumPy path
        return f"{type(error).__name__}: {error}"
    return ""


@cache
def _numba() -> Any:
    """Numba, once it knows the helpers of the kernels."""
    import numba
    from numba.extending import lower_builtin, register_jitable, type_callable

    def widen(context: Any, builder: Any, *_: Any) -> Any:
        # llvmlite has no name for this attribute, and prints whatever its set holds.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    # Not an inlined overload: after one, Numba takes writes through a named tuple for dead code.
    type_callable(loops.prefer_wide_vectors)(lambda _: lambda: numba.void)
    lower_builtin(loops.prefer_wide_vectors)(widen)
    for helper in (
        loops.split_weight,
        loops.padded,
        loops.three_sums,
        loops.plus_multiple,
        loops.fill_products,
    ):
        register_jitable(forceinline=True, **_FLAGS)(helper)
    for called in (
        loops.solve_step,
        loops.invert_step,
        loops.four_products,
        loops.apply_table,
        loops.apply_tables,
        loops.version_for,
    ):
        register_jitable(**_FLAGS)(called)
    return numba


def _kernel(function: Any, inputs: str, outputs: str, may_compile: bool) -> Any:
    """`function` for one fixed signature, so that no later call waits for the compiler."""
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
