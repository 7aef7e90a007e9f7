"""Finding out whether CuPy works, and describing its device."""

import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from .._base.checks import to_host
from .._base.muting import muted
from .._base.types import Array
from .cards import CONSUMER, DATA_CENTRE, Card
from .device import HOST, Device
from .kernels.cuda_launch import CudaKernels
from .kernels.trials import TRIALS

#: A tile is complex, and a leg's 32 tiles of states and some 60 temporaries may be alive.
_BYTES_PER_TILE_ELEMENT = 16 * 96
#: Elements in a tile. The least is 6 MB in all; beyond the most, launches cost nothing anyway.
SMALLEST_TILE, _LARGEST_TILE = 2**12, 2**24
#: A trial must agree with NumPy within this part of its largest value: some thousand roundings.
_AGREEMENT = 1e-12
#: Words in the message of a fault that may be gone at the next call.
_PASSING = (
    "OutOfMemory",
    "MemoryAllocation",
    "OUT_OF_MEMORY",
    "ALLOC_FAILED",
    "Unavailable",
    "NOT_INITIALIZED",
)


@dataclass(frozen=True)
class Probe:
    """`failure` is why the GPU cannot be used; `notes` are faults that it works around."""

    failure: str = ""
    notes: tuple[str, ...] = ()
    kernels: CudaKernels | None = None
    card: Card = CONSUMER

    @property
    def may_pass(self) -> bool:
        return any(word in text for word in _PASSING for text in (self.failure, *self.notes))


#: By process, since CUDA does not survive a fork, and by device; -1 if there is none.
_probes: dict[tuple[int, int], Probe] = {}


def _own_probes() -> list[Probe]:
    return [found for (process, _), found in _probes.items() if process == os.getpid()]


def is_probed() -> bool:
    """Whether CUDA has been started in this process."""
    return bool(_own_probes())


def may_work() -> bool:
    """False if it is known, without starting CUDA, that there is no GPU to use."""
    if probes := _own_probes():
        return any(not found.failure for found in probes)
    return _is_installed()


@cache
def _is_installed() -> bool:
    return find_spec("cupy") is not None


def _current_number() -> int:
    try:
        return int(sys.modules["cupy"].cuda.runtime.getDevice())
    except Exception:  # not imported, or without a driver
        return -1


def probe() -> Probe:
    """What is known of the current device. A passing fault, such as full memory, is not kept."""
    if known := _probes.get((os.getpid(), _current_number())):
        return known
    with muted() as messages:
        found = _probe()
    notes = dict.fromkeys(" ".join(message.split()) for message in messages)
    found = replace(found, notes=(*found.notes, *notes))
    if not found.may_pass:
        _probes[os.getpid(), _current_number()] = found
    return found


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
            "cuBLAS": lambda xp, a: a @ a + a.real @ a.imag,
            "cuBLAS, for a batch,": lambda xp, a: a[:, :, None] @ a[:, None, :],
            "a reduction": lambda xp, a: a.sum(axis=1) + a.cumsum(axis=1),
            "cuFFT": lambda xp, a: xp.fft.fft(a),
        }
        stage = "the device takes no data"
        uploaded = cupy.asarray(matrix)
        for library, trial in trials.items():
            stage = f"{library} does not work"
            _compare(trial(cupy, uploaded), trial(np, matrix))
    except Exception as error:  # CuPy's failures share no narrower base
        return Probe(f"{stage}: {_describe(error)}")
    stage = "they cannot be built"
    try:
        device = _device(SMALLEST_TILE, CudaKernels(cupy))
        for name, results in TRIALS.items():
            stage = f"{name} fails"
            for found, expected in zip(results(device), results(HOST), strict=True):
                _compare(found, expected)
    except Exception as error:
        return Probe(notes=(f"the fused kernels are not used, since {stage}: {_describe(error)}",))
    return Probe(kernels=device.kernels, card=_card(device.handle.attributes))


def _card(attributes: dict[str, int]) -> Card:
    """Only a data-centre card is half as fast in double precision as in single."""
    like = DATA_CENTRE if attributes.get("SingleToDoublePrecisionPerfRatio") == 2 else CONSUMER
    return Card(attributes.get("MultiProcessorCount") or like.multiprocessors, like.speed)


def _compare(found: Array, expected: Array) -> None:
    if not np.abs(to_host(found) - expected).max() <= _AGREEMENT * np.abs(expected).max():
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
    tile = min(_LARGEST_TILE, max(SMALLEST_TILE, free_bytes() // _BYTES_PER_TILE_ELEMENT))
    return _device(tile, probe().kernels)


def _device(tile: int, kernels: CudaKernels | None) -> Device:
    handle = import_module("cupy").cuda.Device()
    return Device("cupy", import_module("array_api_compat.cupy"), handle, tile, kernels)


def devices() -> Iterator[Device]:
    """All that work, beginning with the current one."""
    cuda = import_module("cupy").cuda
    for number in dict.fromkeys([cuda.Device().id, *range(cuda.runtime.getDeviceCount())]):
        with cuda.Device(number):
            device = None if probe().failure else current_device()
        if device:
            yield device


def synchronise() -> None:
    import_module("cupy").cuda.Device().synchronize()
