"""The table of docs/gpu.md, from the real CuPy on a mock of the driver. Nothing runs on a GPU.

Run it as `python -m benchmarks.traffic`. The host's time is that of a call without the mock's
kernels, libraries and copies. The estimates are arithmetic.
"""

from tests.cupy_on_cpu import mock  # isort: skip

import time
from functools import partial

import numpy as np

import gpuinv as gi
from gpuinv._backend import cards
from gpuinv._backend.kernels import cuda_launch, numba_host

from .gpu_jobs import BATCH_QUESTIONS, QUESTIONS, centre, forecast, runway
from .measure import heading, row, timed, unit

#: Each card, with the bytes a second of its memory: half of the peak.
CARDS = (cards.CONSUMER, 0.5e12), (cards.DATA_CENTRE, 1.7e12)
#: The bytes a second of a copy, and the passes over an array: one to write it, and two to read it.
BUS, PASSES = 12e9, 3


def jobs():
    """The name, the scenarios, the job, and its targets: the host's units and the launches."""

    def of_draws(question, count):
        return question, count, lambda: BATCH_QUESTIONS[question](forecast(count))

    def relative_grid():
        workload = runway(97)[-1].workload(np.linspace(0, 1440, 1000))
        return workload.sf(np.linspace(0, 120, 1000), rtol=1e-6)

    levels, axis = QUESTIONS["Hourly service levels"], gi.Continuous(np.linspace(0.1, 10, 300))
    inversion = partial(gi.invert, lambda s, u: 1 / ((s + 1) * (u + 1) + 1), axis, axis)
    for question in ("Three thresholds at 96 times", "Hourly service levels"):
        yield *of_draws(question, 10_000), "50 and 200"
        yield *of_draws(question, 100_000), "twice the units above"
    yield *of_draws("The hourly p95 wait", 2000), "50 and 400"
    yield *of_draws("The queue's p95 by the hour", 2000), "80 and 400"
    yield "A 1000 x 1000 grid with rtol", 1, relative_grid, "40 and 1,000"
    for days in (1, 8, 365):
        yield "Hourly service levels of real days", days, lambda n=days: levels(runway(n), 15), ""
    yield "The same for many servers", 365, lambda: levels(centre(365), 1 / 3), ""
    yield "Inversion on a 300 x 300 grid", 1, inversion, ""


def planned_launches():
    """A list to which each fused kernel adds its blocks, and the instructions of each."""
    found, launch = [], cuda_launch.CudaKernels._launch

    def counted(self, name, blocks, cost, *others):
        found.append((blocks, cost))
        launch(self, name, blocks, cost, *others)

    cuda_launch.CudaKernels._launch = counted
    return found


def on_the_mock(job, launches):
    """The time on the host. A run that had to compile a kernel is repeated."""
    while True:
        mock.reset()
        launches.clear()
        start = time.perf_counter()
        with gi.use_backend("cupy"):
            job()
        if not mock.counts["module"]:
            return time.perf_counter() - start - mock.counts["device_seconds"]


def on_a_card(card, bandwidth, launches, counts):
    """Fused kernels fill what their blocks can. Products and array code fill the whole card."""
    fused = sum(card.seconds(*launch) for launch in launches)
    others = cards.LAUNCH * (counts["launch"] + counts["library"] - len(launches))
    others += counts["products"] / (card.multiprocessors * card.speed)
    others += PASSES * counts["array_bytes"] / bandwidth
    return fused + others + (counts["h2d_bytes"] + counts["d2h_bytes"]) / BUS


def main():
    if failure := numba_host.load():
        raise SystemExit(f"The CPU's time needs Numba: {failure}")
    measured = "CPU, units", "Host, units", "Launches", "Targets", "Waits", "MB up", "MB down"
    heading("Traffic", "Job", "Scenarios", *measured, "Consumer", "Data centre")
    mock.memory, launches, counts = 2**33, planned_launches(), mock.counts
    for name, scenarios, job, targets in jobs():
        with gi.use_backend("numpy"):
            seconds, _ = timed(job, 1, is_warm=scenarios > 10_000)
        on_host = on_the_mock(job, launches)
        gains = (
            f"{seconds / (on_host + on_a_card(*card, launches, counts)):.1f}" for card in CARDS
        )
        times = (f"{own / unit():.1f}" for own in (seconds, on_host))
        copies = (f"{counts[key] / 1e6:.3g}" for key in ("h2d_bytes", "d2h_bytes"))
        started = f"{counts['launch'] + counts['library']:,}"
        row(name, f"{scenarios:,}", *times, started, targets, counts["sync"], *copies, *gains)


if __name__ == "__main__":
    main()
