"""Finding out whether CuPy works, and describing its device."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from .._base.checks import to_host
from .._base.types import Array
from . import cuda_kernel
from .cauchy import portable_sum
from .device import HOST, Device

#: A tile is complex, and a few dozen temporaries of that size may be alive.
_BYTES_PER_TILE_ELEMENT = 16 * 48
_LARGEST_TILE = 2**24


@dataclass(frozen=True)
class Probe:
    """`failure` is why the GPU cannot be used; `notes` are faults that it works around."""

    failure: str = ""
    notes: tuple[str, ...] = ()
    kernel: Callable[..., Array] | None = None


_probes: dict[int, Probe] = {}  # by process: CUDA does not survive a fork


def is_probed() -> bool:
    return os.getpid() in _probes


def probe() -> Probe:
    if not is_probed():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = _probe()
        notes = found.notes + tuple(" ".join(str(w.message).split()) for w in caught)
        _probes[os.getpid()] = Probe(found.failure, notes, found.kernel)
    return _probes[os.getpid()]


def _probe() -> Probe:
    """Counting devices proves little, so try each library that the numerics use."""
    matrix = np.array([[2 + 1j, 0.5], [0.25j, 1]])
    stage = "CuPy cannot be imported (install the `cuda12` or `cuda13` extra)"
    try:
        cupy = import_module("cupy")
        stage = "no usable CUDA driver and device"
        if cupy.cuda.runtime.getDeviceCount() == 0:
            raise RuntimeError("there are 0 devices")
        trials: dict[str, Callable[[Any, Array], Array]] = {
            "the NVRTC compiler": lambda xp, a: xp.exp(a),
            "cuBLAS": lambda xp, a: a @ a,
            "cuSOLVER": lambda xp, a: xp.linalg.solve(a, a.T),
            "cuFFT": lambda xp, a: xp.fft.fft(a),
        }
        uploaded = cupy.asarray(matrix)
        for library, trial in trials.items():
            stage = f"{library} does not work"
            _compare(trial(cupy, uploaded), trial(np, matrix))
    except Exception as error:  # CuPy's failures share no narrower base
        return Probe(f"{stage}: {_describe(error)}")
    try:
        raw_kernel = cupy.RawKernel(cuda_kernel.source(), cuda_kernel.NAME)
        kernel: Callable[..., Array] = partial(cuda_kernel.launch, raw_kernel, cupy)
        arrays = (matrix[None], np.array([1.0, 3.0]), matrix[:1])
        _compare(kernel(*map(cupy.asarray, arrays), None), portable_sum(HOST, *arrays))
    except Exception as error:
        return Probe(notes=(f"the fused kernel is not used: {_describe(error)}",))
    return Probe(kernel=kernel)


def _compare(found: Array, expected: Array) -> None:
    if not np.allclose(to_host(found), expected, rtol=1e-12, atol=1e-13):
        raise ArithmeticError("its result differs from NumPy's")


def _describe(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:400]}"


def free_bytes() -> int:
    """Free memory on the current device, counting what CuPy's pool can reuse."""
    cupy = import_module("cupy")
    pool = cupy.get_default_memory_pool()
    free = cupy.cuda.Device().mem_info[0] + pool.free_bytes()
    return int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free)


def current_device() -> Device:
    tile = min(_LARGEST_TILE, max(2**12, free_bytes() // _BYTES_PER_TILE_ELEMENT))
    handle = import_module("cupy").cuda.Device()
    return Device("cupy", import_module("array_api_compat.cupy"), handle, tile, probe().kernel)
