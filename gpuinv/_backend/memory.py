"""How much memory is free, and the refusal of requests that would not fit."""

import ctypes
import math
import os
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from .._base.checks import TooLargeError

#: A request this small, 64 MiB, is not worth reading the system's files for.
_ALWAYS_FITS = 2**26
#: What counts as free on a system that does not tell: 8 GiB, the memory of a small laptop.
_ASSUMED = 2**33
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def free_host_bytes() -> float:
    """The least of the available memory, a container's limit and `ulimit -v`."""
    limits = []
    with suppress(AttributeError, OSError):
        limits.append(_free_on_windows())
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, IndexError):
        limits.append(
            1024 * int(Path("/proc/meminfo").read_text().split("Available:")[1].split()[0])
        )
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with suppress(ImportError, OSError, ValueError):  # `ulimit -v`, less what is mapped already
        resource = import_module("resource")
        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(limit)
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            limits.append(limit - pages * os.sysconf("SC_PAGE_SIZE"))
    return min(limits, default=_ASSUMED)


class _MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total", ctypes.c_uint64),
        ("available", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 5),
    )


def _free_on_windows() -> int:
    """Raises AttributeError on other systems."""
    kernel = ctypes.windll.kernel32  # type: ignore[attr-defined, unused-ignore]
    status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
    if not kernel.GlobalMemoryStatusEx(ctypes.byref(status)):
        raise OSError("GlobalMemoryStatusEx failed")
    return int(status.available)


def in_units(size: float) -> str:
    power = min(int(math.log2(max(size, 1))) // 10, 5)
    return f"{size / 1024**power:,.1f} {('B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB')[power]}"


def reserve(size: float, what: str, free: float | None = None) -> None:
    """Refuse `size` bytes if they exceed `free`, by default the host's free memory."""
    if size <= _ALWAYS_FITS:
        return
    free = free_host_bytes() if free is None else free
    if size > free:
        raise TooLargeError(
            f"{what} needs {in_units(size)} of memory, but {in_units(free)} is free. "
            "Ask for fewer points, or pass Dask arrays to compute it tile by tile."
        )
