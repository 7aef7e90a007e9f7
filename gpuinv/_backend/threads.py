"""How many threads one call may start, and how to keep those of BLAS out of their way."""

import os
import sys
import threading
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from .._base.types import Host
from .device import slices

#: Half of the multiplications from which OpenBLAS uses threads for a product.
_UNTHREADED_PRODUCT = 2**17
#: With fewer rows at a time BLAS is slow, and the product is large enough to repay its threads.
_LEAST_ROWS = 16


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


def quiet_product(left: Host, right: Host) -> Host:
    """left @ right for real matrices, on one thread if `right` is small.

    The threads of BLAS spin for some 0.1 s after a product, on the cores that the kernels need.
    """
    if (height := _UNTHREADED_PRODUCT // max(right.size, 1)) < _LEAST_ROWS:
        return left @ right
    out = np.empty((len(left), right.shape[1]))
    for rows in slices(len(left), height):
        np.matmul(left[rows], right, out=out[rows])
    return out
