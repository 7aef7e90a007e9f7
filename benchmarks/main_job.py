"""P(W(t) > x) on the seven intervals of the 1995 paper, and on a day of many."""

import os
import subprocess
import sys
import tracemalloc
from functools import partial
from unittest import mock

import numpy as np

import gpuinv as gi
from gpuinv._backend import selection
from gpuinv._backend.kernels import numba_host

from . import rivals
from .measure import against, duration, heading, in_ratio, in_units, largest_error, row, timed, unit

RATES = [0.6, 0.9, 1.2, 1.5, 1.1, 0.8, 0.5]
FIRST_CALL = f"""
import time
start = time.perf_counter()
import numpy as np, gpuinv as gi
imported = time.perf_counter()
law = gi.Gamma(mean=1, scv=4)
queue = gi.PiecewiseMG1([10] * 7, {RATES}, law, initial_workload=law)
queue.workload(np.linspace(0, 70, 1000)).sf(np.linspace(0, 50, 1000))
print(imported - start, time.perf_counter() - imported)
"""


def paper(service=None):
    law = gi.Gamma(mean=1, scv=4)
    return gi.PiecewiseMG1([10] * 7, RATES, service or law, initial_workload=law)


def axes(size):
    return np.linspace(0, 70, size), np.linspace(0, 50, size)


def grid(size, make_service=lambda: None, **options):
    t, x = axes(size)
    return paper(make_service()).workload(t).sf(x, **options)


def day(intervals):
    """Intervals of length 1, so that ten times as many are ten times the work."""
    rates = 0.8 + 0.4 * np.sin(2 * np.pi * np.arange(intervals) / intervals)
    queue = gi.PiecewiseMG1([1] * intervals, rates, gi.Erlang(k=2, mean=1))
    return queue.workload(intervals).sf([1, 10, 40])


def compare():
    heading(
        "A 1000 x 1000 grid, Erlang-2 service", "Method", "Time", "Largest error", "Against gpuinv"
    )
    t, x = axes(1000)
    chain_time, exact = timed(partial(rivals.uniformization, 10, RATES, 2, t, x))
    ours, found = timed(
        lambda: gi.PiecewiseMG1([10] * 7, RATES, gi.Erlang(k=2, mean=1)).workload(t).sf(x)
    )
    row("gpuinv", duration(ours), largest_error(found, exact), "1")
    found, summing, rest = rivals.point_by_point(10, RATES, 2, t[12::25], x[12::25])
    seconds, error = 25**2 * summing + 25 * rest, largest_error(found, exact[12::25, 12::25])
    ratio = ", ".join(against(seconds / ours, least=500))
    row("(a) the paper's algorithm, extrapolated from 40 x 40", duration(seconds), error, ratio)
    row("(b) uniformization", duration(chain_time), "the reference", f"{chain_time / ours:.1f}")
    seconds, found = timed(partial(rivals.simulation, 10, RATES, 2, t, x, 1000), 1)
    row(
        "(c) Ciw, 1,000 runs",
        duration(seconds),
        largest_error(found, exact),
        f"{seconds / ours:,.0f}",
    )
    seconds *= (np.abs(found - exact).max() / 1e-3) ** 2
    row(
        "(c) Ciw, extrapolated to three digits",
        duration(seconds),
        "1e-03",
        f"{seconds / ours:,.0f}",
    )


def targets():
    heading("The main job, gamma service of SCV 4", "Case", "Time", "Figure", "Target")
    if failure := numba_host.load():
        row(f"Numba is not in use: {failure}", "", "", "")
    in_units("1000 x 1000", partial(grid, 1000), 8)
    in_units("4000 x 4000", partial(grid, 4000), 16)
    in_units("1,440 intervals, 3 points, Erlang-2", partial(day, 1440), 80)
    in_ratio("1,440 intervals over 144", partial(day, 1440), partial(day, 144), 13)
    with mock.patch.dict(os.environ, GPUINV_NUMBA="0"):
        for name, compute in (
            ("1000 x 1000", partial(grid, 1000)),
            ("4000 x 4000", partial(grid, 4000)),
            ("1,440 intervals", partial(day, 1440)),
        ):
            seconds = timed(compute, 3)[0]
            row(f"{name} without Numba, in units", duration(seconds), f"{seconds / unit():.1f}", "")
    environment = {**os.environ, "GPUINV_BACKEND": selection.resolve(None)}
    output = subprocess.check_output([sys.executable, "-c", FIRST_CALL], env=environment)
    for name, seconds in zip(
        ("Import", "First 1000 x 1000"), map(float, output.split()), strict=True
    ):
        row(f"{name} in a new process, in units", duration(seconds), f"{seconds / unit():.1f}", "")
    tracemalloc.start()
    size = grid(10_000).nbytes
    extra = (tracemalloc.get_traced_memory()[1] - size) / 2**20
    tracemalloc.stop()
    row("10,000 x 10,000, host MiB beyond the result", "", *against(extra, 600))
