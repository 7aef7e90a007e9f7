"""The table of docs/gpu.md, from the real CuPy on a mock of the driver. Nothing runs on a GPU.

Run it as `python -m benchmarks.traffic`. The host's share is the time of a call without that of the
mock's kernels and libraries, over the time of the same call on NumPy with Numba.
"""

from tests.cupy_on_cpu import mock  # isort: skip

import time
from functools import partial
from itertools import product

import numpy as np

import gpuinv as gi
from gpuinv._backend.kernels import cuda_launch, numba_host

from .gpu_jobs import ENDS, QUESTIONS, QUEUES, runway
from .measure import duration, heading, row, timed

#: Double-precision instructions a second: half of the peak of an RTX 4090, and of an H100 SXM.
CARDS = (0.32e12, 8.5e12)
#: The seconds of one launch, and the bytes a second of a copy.
LAUNCH, BUS = 5e-6, 12e9


def asked(question, kind, days):
    queue, wait = QUEUES[kind]
    return f"{question}, {kind}", days, lambda: QUESTIONS[question](queue(days), wait)


def jobs():
    yield from (asked(*job) for job in product(QUESTIONS, QUEUES, (1, 8)))
    yield "Three thresholds, one server", 365, lambda: runway(365).workload(ENDS).sf([5, 15, 30])
    yield from (asked("Hourly service levels", kind, 365) for kind in QUEUES)
    axis = gi.Continuous(np.linspace(0.1, 10, 300))
    inversion = partial(gi.invert, lambda s, u: 1 / ((s + 1) * (u + 1) + 1), axis, axis)
    yield "Inversion on a 300 x 300 grid", "", inversion


def planned_instructions():
    """A list to which each launch of a fused kernel adds its planned instructions."""
    found, launch = [], cuda_launch.CudaKernels._launch

    def counted(self, name, blocks, cost, *others):
        found.append(blocks * cost)
        launch(self, name, blocks, cost, *others)

    cuda_launch.CudaKernels._launch = counted
    return found


def on_the_mock(job, instructions):
    """The least time on the host of two runs. The counts are those of the second."""
    seconds = []
    for _ in range(2):
        mock.reset()
        instructions.clear()
        start = time.perf_counter()
        with gi.use_backend("cupy"):
            job()
        seconds.append(time.perf_counter() - start - mock.counts["device_seconds"])
    return min(seconds)


def main():
    if failure := numba_host.load():
        raise SystemExit(f"The CPU's time needs Numba: {failure}")
    counted = "Launches", "Waits", "MB up", "MB down"
    heading("Traffic", "Job", "Days", *counted, "CPU", "Host's share", "Consumer", "Data centre")
    instructions, counts = planned_instructions(), mock.counts
    for name, days, job in jobs():
        with gi.use_backend("numpy"):
            seconds, _ = timed(job, 3)
        on_host = on_the_mock(job, instructions)
        launches = counts["launch"] + counts["library"]
        up, down = counts["h2d_bytes"], counts["d2h_bytes"]
        fixed = on_host + LAUNCH * launches + (up + down) / BUS
        gains = (f"{seconds / (fixed + sum(instructions) / card):.1f}" for card in CARDS)
        traffic = f"{launches:,}", counts["sync"], f"{up / 1e6:.3g}", f"{down / 1e6:.3g}"
        row(name, days, *traffic, duration(seconds), f"{on_host / seconds:.0%}", *gains)


if __name__ == "__main__":
    main()
