"""`gpuinv selftest`."""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backend import gpu, selection
from .._base.accuracy import DEFAULT_ATOL
from .._base.types import Host
from .._classic.mg1.model import MG1
from .._inversion.interface import invert_gf, invert_laplace
from .._laws.gamma import Exponential, Gamma
from .._timevarying.many_servers.model import PiecewiseMMc
from .._timevarying.one_server.model import PiecewiseMG1

SUMMARY = "check known values on each usable back end, and time them"
#: Two results that are each right to the default tolerance differ by at most this.
AGREEMENT = 2 * DEFAULT_ATOL


def _cases() -> dict[str, tuple[Callable[[], Host], Any]]:
    """Computations, and their known values. None stands for agreement with NumPy."""
    law, t, n = Gamma(mean=1, scv=4), np.linspace(0.01, 20, 1000), np.arange(60)
    seven = PiecewiseMG1([10] * 7, [0.6, 0.9, 1.2, 1.5, 1.1, 0.8, 0.5], law, initial_workload=law)
    # Table 6 of Choudhury, Lucantoni and Whitt (1995), with converged last digits.
    table = [[0.769456618493, 0.472347282107], [0.727309001363, 0.426070308883]]
    day = PiecewiseMG1([15] * 96, 0.8 + 0.4 * np.sin(np.linspace(0, 2 * np.pi, 96)), law)
    steady = MG1(0.5, Exponential(mean=1))
    steady_day = PiecewiseMG1([400], [0.5], Exponential(mean=1))
    # Two servers at the load 1/2 are both busy a third of the time, by Erlang's C formula.
    pair = PiecewiseMMc([400, 400], [1, 1], Exponential(mean=1), 2)
    centre = PiecewiseMMc(
        [30] * 3, [3, 5, 4], Exponential(mean=4), [14, 21, 17], patience=Exponential(mean=3)
    )
    hours = 60.0 * np.arange(25)
    return {
        "Table 6, march": (lambda: seven.workload([66, 70]).sf([1, 10]), table),
        "Table 6, nested": (lambda: seven.workload([66, 70], "nested").sf([1, 10]), table),
        "Laplace inversion": (
            lambda: invert_laplace(lambda s: 1 / (s + 1) ** 2, t),
            t * np.exp(-t),
        ),
        "generating function": (lambda: invert_gf(lambda z: 1 / (2 - z), n), 0.5 ** (n + 1)),
        "M/M/1 tail of 1e-217": (
            lambda: steady.workload().logsf(1000) / 100,
            (np.log(0.5) - 500) / 100,
        ),
        "96 intervals": (lambda: day.workload([360, 1440]).sf([1, 10, 100]), None),
        "queue length": (lambda: steady_day.queue_length(400).sf([0, 3]), [0.5, 0.0625]),
        "service level": (lambda: steady_day.waiting_time(380, until=400).cdf(2), 1 - 0.5 / np.e),
        "hourly service levels": (
            lambda: day.waiting_time(hours[:-1], until=hours[1:]).cdf(15),
            None,
        ),
        "the queue's p95": (lambda: day.queue_length(hours).ppf(0.95), None),
        "Erlang C": (lambda: pair.waiting_time(700, until=800).sf([0, 1]), np.exp([0, -1]) / 3),
        "many servers, losses": (lambda: centre.abandoned([0, 30], until=[30, 60]), None),
        "many servers, queue": (lambda: centre.number_waiting([25, 55]).sf([0, 5]), None),
        "2000 x 2000 grid": (
            lambda: seven.workload(np.linspace(0, 70, 2000)).sf(np.linspace(0, 50, 2000)),
            None,
        ),
    }


def run(given: argparse.Namespace) -> int:
    """Print the error and the warm time of each case on each usable back end."""
    failure, passed = gpu.probe().failure, True
    print(f"{'case':<21} {'back end':<9} {'seconds':>8} {'error':>8}")
    for name, (compute, expected) in _cases().items():
        for backend in ("numpy",) if failure else ("numpy", "cupy"):
            with selection.use_backend(backend):
                compute()
                start = time.perf_counter()
                value = compute()  # a NumPy array, so the device has finished
                seconds = time.perf_counter() - start
            if expected is None:
                expected, verdict = value, f"{'-':>8}  the reference for other back ends"
            else:
                error = np.max(np.abs(value - expected))
                passed &= bool(error <= AGREEMENT)
                verdict = f"{error:8.0e}  {'ok' if error <= AGREEMENT else 'FAILED'}"
            print(f"{name:<21} {backend:<9} {seconds:8.3f} {verdict}", flush=True)
    if failure:
        print(f"cupy was not tested: {failure}")
    print("All cases passed." if passed else "Some cases FAILED.")
    return int(not passed)
