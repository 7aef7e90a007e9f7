"""The runtime and the driver. Importing this installs them, so it must come before `cupy`."""

import ctypes
import itertools
import os
import sys
import threading
from collections import Counter

import numpy as np

from . import libraries
from .bridge import replace_functions
from .building import build_kernels, grid

assert "cupy" not in sys.modules, "the mock must be imported before cupy"
os.environ["CUPY_ACCELERATORS"] = ""  # CUB is compiled device code, which cannot run here
from cupy_backends.cuda.api import driver, runtime  # noqa: E402

#: Bytes on each of two devices. It may be changed at any time.
memory = 2**30
#: launch, library, h2d, d2h, d2d, memset, sync, malloc, h2d_bytes,
#: d2h_bytes, module, device_seconds, products (real ones, in cuBLAS), array_bytes.
counts = libraries.counts
#: Launches by kernel name, and by (device, stream).
kernels, streams = Counter(), Counter()
_objects = {}  # modules and functions, by handle
_handles = itertools.count(16)


def _keep(thing):
    _objects[handle := next(_handles)] = thing
    return handle


def _compile(source, options=(), **keywords):
    counts["module"] += 1
    module = cupy.cuda.function.Module()
    module.load(build_kernels(source, options))
    return module


# Work is done at once, so streams and events are only names.
_local = threading.local()
_blocks = {}  # address: (array, device), where pinned host memory has device None


def _device():
    return getattr(_local, "device", 0)


def _used():
    return sum(block.size for block, device in list(_blocks.values()) if device == _device())


def _allocate(size, device):
    if device is not None:
        counts["malloc"] += 1
        if _used() + size > memory:
            raise runtime.CUDARuntimeError(2)  # cudaErrorMemoryAllocation
    block = np.empty(size + 511, np.uint8)
    address = -(-block.ctypes.data // 512) * 512
    _blocks[address] = (block[:size], device)
    return address


def _copy(target, source, size, kind, stream=None):
    name = {1: "h2d", 2: "d2h"}.get(kind, "d2d")
    counts.update({name: 1, f"{name}_bytes": size})
    if stream is None and kind == 2:
        counts["sync"] += 1
    with libraries.as_device_work():
        ctypes.memmove(target, source, size)


def _fill(target, value, size, stream=0):
    counts["memset"] += 1
    with libraries.as_device_work():
        ctypes.memset(target, value, size)


def _sync(*_):
    counts["sync"] += 1


def _attributes(address):
    for start, (block, device) in list(_blocks.items()):
        if start <= address < start + block.size:
            kind = 1 if device is None else 2
            return runtime.PointerAttributes(device or 0, address, address * (kind == 1), kind)
    return runtime.PointerAttributes(-2, 0, address, 0)


def _launch(function, gx, gy, gz, bx, by, bz, shared, stream, arguments, extra):
    name, entry, waits = _objects[function]
    if not (0 < gx < 2**31 and 0 < gy < 2**16 and 0 < gz < 2**16 and 0 < bx * by * bz <= 1024):
        raise driver.CUDADriverError(1)  # CUDA_ERROR_INVALID_VALUE
    counts["launch"] += 1
    kernels[name] += 1
    streams[_device(), stream] += 1
    with libraries.as_device_work():
        grid.run_grid(entry, arguments, (ctypes.c_uint * 6)(gx, gy, gz, bx, by, bz), waits)


def _function(module, name):
    library, waits = _objects[module]
    return _keep((name, ctypes.cast(library[f"enter_{name}"], ctypes.c_void_p), waits))


def _nothing(*_):
    return None


_ATTRIBUTES = {1: 1024, 10: 32, 16: 64, 75: 8, 76: 6}  # threads, warp, processors, sm_86
_RUNTIME = {
    "getDeviceCount": lambda: 2,
    "getDevice": _device,
    "setDevice": lambda device: setattr(_local, "device", device),
    "driverGetVersion": lambda: 13000,
    "runtimeGetVersion": lambda: 13000,
    "deviceGetAttribute": lambda key, device: _ATTRIBUTES.get(key, 0),
    "getDeviceProperties": lambda device: {"name": b"a MOCK on the CPU", "warpSize": 32},
    "deviceCanAccessPeer": lambda *_: 0,
    "memGetInfo": lambda: (max(0, memory - _used()), memory),
    "malloc": lambda size: _allocate(size, _device()),
    "hostAlloc": lambda size, flags: _allocate(size, None),
    "pointerGetAttributes": _attributes,
    "pointerGetMemoryType": lambda address: _attributes(address).type,
    "memcpyPeer": lambda to, _, source, __, size: _copy(to, source, size, 3),
    "memcpyPeerAsync": lambda to, _, source, __, size, s: _copy(to, source, size, 3),
    "streamIsCapturing": lambda stream: 0,
    "eventQuery": lambda event: 0,
    "streamQuery": lambda stream: 0,
}
for _names, _stand_in in {
    "free freeHost": lambda address: _blocks.pop(address) and None,
    "memcpy memcpyAsync": _copy,
    "memset memsetAsync": _fill,
    "deviceSynchronize streamSynchronize eventSynchronize": _sync,
    "streamCreate streamCreateWithFlags streamCreateWithPriority eventCreate "
    "eventCreateWithFlags": lambda *_: next(_handles),
    "_ensure_context streamDestroy eventDestroy eventRecord streamWaitEvent": _nothing,
}.items():
    _RUNTIME.update(dict.fromkeys(_names.split(), _stand_in))
_DRIVER = {
    "moduleLoadData": lambda image: _keep((ctypes.CDLL(image[1:].decode()), image[:1] == b"1")),
    "moduleGetFunction": _function,
    "moduleUnload": _nothing,
    "launchKernel": _launch,
    "ctxGetCurrent": lambda: 1 + _device(),
}

replace_functions(runtime, _RUNTIME)
replace_functions(driver, _DRIVER)
libraries.install()

import cupy  # noqa: E402

cupy.cuda.cufft = sys.modules["cupy.cuda.cufft"]
cupy.cuda.compiler._compile_module_with_cache = _compile


class _Poison(cupy.cuda.MemoryHook):
    """Fresh device memory holds NaNs, so that reading it before writing it shows."""

    name = "poison"

    def malloc_postprocess(self, *, mem_ptr, mem_size, **_):
        counts["array_bytes"] += mem_size
        if mem_ptr:
            with libraries.as_device_work():
                ctypes.memset(mem_ptr, 0xFF, mem_size)


_Poison().__enter__()  # in the importing thread only


def reset():
    for counter in (counts, kernels, streams):
        counter.clear()
