"""Choosing where a call runs."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .._base.checks import TooLargeError, choice
from . import gpu
from .cards import DATA_CENTRE, Card
from .device import HOST, Device, device_of

Value = TypeVar("Value")

BACKENDS = ("auto", "numpy", "cupy")
#: The time that a GPU must spare the host, in the terms of `_base/effort.py`: some 50 ms. Starting
#: CUDA takes seconds, hence the second figure. Reasoned, and not measured.
_WORK_FOR_A_WARM_GPU, _WORK_FOR_A_COLD_GPU = 5e7, 5e9

_default: ContextVar[str | None] = ContextVar("gpuinv_backend", default=None)


@contextmanager
def use_backend(backend: str) -> Iterator[None]:
    """Set the default back end ("auto", "numpy" or "cupy") inside a ``with`` block.

    It overrides the environment variable GPUINV_BACKEND, in this thread only.

    >>> with gi.use_backend("numpy"):
    ...     print(round(gi.invert_laplace(lambda s: 1 / s**2, 2.0), 9))
    2.0
    """
    token = _default.set(choice("backend", backend, BACKENDS))
    try:
        yield
    finally:
        _default.reset(token)


def resolve(backend: str | None) -> str:
    if backend is not None:
        return choice("backend", backend, BACKENDS)
    return _default.get() or choice(
        "GPUINV_BACKEND", os.environ.get("GPUINV_BACKEND") or "auto", BACKENDS
    )


def home_of(arrays: dict[str, Any]) -> Device:
    """The device of the arguments, where the result belongs."""
    foreign = {name: d for name, array in arrays.items() if not (d := device_of(array)).is_host}
    if not foreign:
        return HOST
    home, *others = foreign.values()
    if any(other.xp is not home.xp or other.handle != home.handle for other in others):
        found = " and ".join(f"`{name}` is on {d.name} {d.handle}" for name, d in foreign.items())
        raise ValueError(f"The arguments must be on one device, but {found}.")
    try:
        is_double = home.put(np.zeros(1, dtype=complex)).dtype == home.xp.complex128
    except (TypeError, ValueError, RuntimeError):
        is_double = False
    if not is_double:
        raise TypeError(
            f"gpuinv computes in double precision, which {home.name} does not offer on "
            f"{home.handle}. Enable 64-bit floats, or move the arrays to the CPU."
        )
    return home


def choose(backend: str, home: Device, work: Callable[[Card], float]) -> Device:
    """`work` gives what a card would spare the host. It is called only if there may be a GPU."""
    if backend == "numpy":
        return HOST
    if backend == "cupy" or home.name == "cupy":
        if failure := gpu.probe().failure:
            raise RuntimeError(f'The "cupy" back end cannot be used: {failure}')
        return gpu.current_device()
    if not home.is_host:
        return home
    if not gpu.may_work():
        return HOST
    if not gpu.is_probed() and work(DATA_CENTRE) < _WORK_FOR_A_COLD_GPU:
        return HOST  # not even the best card would repay the start of CUDA
    found = gpu.probe()
    if found.failure or work(found.card) < _WORK_FOR_A_WARM_GPU:
        return HOST
    return gpu.current_device()


def run(
    task: Callable[[Device], Value], backend: str, home: Device, work: Callable[[Card], float]
) -> Value:
    """Run `task` on the chosen device, halving its tiles while the GPU runs out of memory."""
    with home.active():
        device = choose(backend, home, work)
        while True:
            try:
                return task(device)
            except MemoryError as error:
                if device.name != "cupy" or isinstance(error, TooLargeError):
                    raise
                if device.tile > gpu.SMALLEST_TILE:
                    device = replace(device, tile=device.tile // 2)
                elif backend == "auto" and home.is_host:
                    device = HOST
                else:
                    raise
