"""How many threads one call may start."""

import os
import sys
import threading
from contextlib import suppress
from functools import cache
from typing import Any


def allowed_threads() -> int:
    """The cores, within the usual limits. A call from any thread but the main one gets 1.

    Dask, and every other pool, already keeps the cores busy with its own threads.
    """
    if threading.current_thread() is not threading.main_thread():
        return 1
    limits = [
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    ]
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        with suppress(ValueError):
            limits.append(int(os.environ.get(name, "").partition(",")[0]))
    if "threadpoolctl" in sys.modules:  # nobody can have set a limit without importing it
        limits += [pool.num_threads for pool in _controller().lib_controllers]
    return max(1, min(limits))


@cache
def _controller() -> Any:
    return sys.modules["threadpoolctl"].ThreadpoolController()
