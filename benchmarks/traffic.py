"""The table of docs/gpu.md, from the real CuPy on a mock of the driver. Nothing runs on a GPU.

Run it as `python -m benchmarks.traffic`. The host's share is the time of a call without that of the
mock's kernels and libraries, over the time of the same call on NumPy.
"""

from tests.cupy_on_cpu import mock  # isort: skip

import time
from functools import partial

import numpy as np

import gpuinv as gi
from gpuinv._backend.kernels import cuda_launch

from .gpu_jobs import ENDS, QUESTIONS, QUEUES, runway
from .measure import duration, heading, row, timed

#: Double-precision instructions a second: half of the peak of an RTX 4090, and of an H100 SXM.
CARDS = (0.32e12, 8.5e12)
#: The seconds of one launch, and the bytes a second of a copy.
LAUNCH, BUS = 5e-6, 12e9


def jobs():
    for kind, (queue, wait) in QUEUES.items():
        for name, question in QUESTIONS.items():
            for days in (1, 8):
                yield (
                    f"{name}, {kind}",
                    days,
                    lambda a=question, q=queue, d=days, w=wait: a(q(d), w),
                )
    yield "Three thresholds, one server", 365, lambda: runway(365).workload(ENDS).sf([5, 15, 30])
    for kind, (queue, wait) in QUEUES.items():
        question = QUESTIONS["Hourly service levels"]
        yield (
            f"Hourly service levels, {kind}",
            365,
            lambda a=question, q=queue, w=wait: a(q(365), w),
        )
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


def main():
    titles = (
        "Launches",
        "Waits",
        "MB up",
        "MB down",
        "NumPy",
        "Host's share",
        "Consumer",
        "Data centre",
    )
    heading("Traffic", "Job", "Days", *titles)
    instructions = planned_instructions()
    for name, days, job in jobs():
        with gi.use_backend("numpy"):
            seconds, _ = timed(job, 2)
        host = []
        with gi.use_backend("cupy"):
            for _ in range(2):
                mock.reset()
                instructions.clear()
                start = time.perf_counter()
                job()
                host.append(time.perf_counter() - start - mock.counts["device_seconds"])
        counts = mock.counts
        launches, up, down = (
            counts["launch"] + counts["library"],
            counts["h2d_bytes"],
            counts["d2h_bytes"],
        )
        fixed, work = min(host) + LAUNCH * launches + (up + down) / BUS, sum(instructions)
        gains = (f"{seconds / (fixed + work / card):.1f}" for card in CARDS)
        traffic = f"{launches:,}", counts["sync"], f"{up / 1e6:.2g}", f"{down / 1e6:.2g}"
        row(name, days, *traffic, duration(seconds), f"{min(host) / seconds:.0%}", *gains)


if __name__ == "__main__":
    main()
