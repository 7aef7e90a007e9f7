"""How much memory is free, and the refusal of requests that would not fit."""

import math
import os
from contextlib import suppress
from pathlib import Path

from .._base.checks import TooLargeError

_ALWAYS_FITS = 2**26
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def free_host_bytes() -> float:
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, IndexError):
        limits.append(
            1024 * int(Path("/proc/meminfo").read_text().split("Available:")[1].split()[0])
        )
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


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
