"""`gpuinv bench`: a Markdown table of times on each back end, to paste into a report."""

import argparse
import platform
import time
from collections.abc import Callable

import numpy as np

from .._backend import gpu, selection
from .._backend.diagnostics import describe_gpu, version_of
from .._backend.kernels import numba_host
from .._backend.threads import allowed_threads
from .._base import checks
from .._base.types import Host
from .._base.version import __version__
from .._inversion.interface import Continuous, invert
from .._laws.gamma import Exponential, Gamma
from .._timevarying.many_servers.model import PiecewiseMMc
from .._timevarying.one_server.model import PiecewiseMG1
from .selftest import AGREEMENT

SUMMARY = "time a grid, the planner's questions and an inversion on each back end that works"
#: Timed runs after the first, which compiles. The median is shown.
_REPEATS = 3


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--size",
        type=float,
        default=1.0,
        help="a factor on the number of points and scenarios (default: 1)",
    )


def _cases(size: float) -> dict[str, Callable[[], Host]]:
    """Each builds its model anew, and gives a NumPy array."""
    side, days, few = (max(2, round(n)) for n in (2000 * size**0.5, 200 * size, 24 * size**0.5))
    rates = 0.6 + 0.5 * np.sin(np.linspace(0, np.pi, 48)) * np.random.default_rng(0).uniform(
        0.8, 1.2, (days, 48)
    )
    t, law = np.linspace(0.1, 10, few), Gamma(mean=1, scv=2)

    def grid() -> Host:
        queue = PiecewiseMG1([10] * 7, [0.6, 0.9, 1.2, 1.5, 1.1, 0.8, 0.5], law)
        return queue.workload(np.linspace(0, 70, side)).sf(np.linspace(0, 50, side))

    hours, ends = 60.0 * np.arange(25), 30.0 * np.arange(1, 49)

    def service_levels(queue: PiecewiseMG1 | PiecewiseMMc, within: float) -> Host:
        return queue.waiting_time(hours[:-1], until=hours[1:]).cdf(within)

    def centre() -> PiecewiseMMc:
        servers = np.ceil(105 * rates.mean(axis=0))
        return PiecewiseMMc(
            [30] * 48, 25 * rates, Exponential(mean=4), servers, patience=Exponential(mean=3)
        )

    return {
        f"Grid, {side} x {side}": grid,
        f"{days} scenarios of 48 intervals": lambda: (
            PiecewiseMG1([30] * 48, rates, law).workload(ends).sf([5, 15, 30])
        ),
        "Their hourly service levels": lambda: service_levels(
            PiecewiseMG1([30] * 48, rates, law), 15
        ),
        "Their queue's p95": lambda: (
            PiecewiseMG1([30] * 48, rates, law).queue_length(ends).ppf(0.95)
        ),
        "Hourly service levels with 100 servers": lambda: service_levels(centre(), 1 / 3),
        f"Two variables, {few} x {few}": lambda: invert(
            lambda s, u: 1 / ((s + 1) * (u + 1) + 1), Continuous(t), Continuous(t)
        ),
    }


def _timed(compute: Callable[[], Host], backend: str) -> tuple[float, float, Host]:
    """The seconds of the first run and of a warm one, and the result."""
    seconds = []
    with selection.use_backend(backend):
        for _ in range(1 + _REPEATS):
            start = time.perf_counter()
            value = compute()
            if backend == "cupy":
                gpu.synchronise()
            seconds.append(time.perf_counter() - start)
    return seconds[0], float(np.median(seconds[1:])), value


def run(given: argparse.Namespace) -> int:
    """Print a Markdown table. The status is 1 if the back ends disagree."""
    size = checks.positive("--size", given.size)
    checks.at_most("times the usual size", size, 100, "Use a smaller --size.")
    numba_host.load()
    versions = ", ".join(f"{name} {version_of(name)}" for name in ("numpy", "scipy", "numba"))
    print(f"- gpuinv {__version__}, Python {platform.python_version()}, {versions}")
    print(
        f"- CPU: {platform.processor() or platform.machine()}, {allowed_threads()} threads, "
        f"{platform.system()}"
    )
    print(f"- GPU: {describe_gpu()}\n")
    print(
        "| Case | Back end | First run, s | Warm, s | Speed over NumPy's | Difference |\n"
        + "|---" * 6
        + "|"
    )
    agrees = True
    for name, compute in _cases(size).items():
        for backend in ("numpy",) if gpu.probe().failure else ("numpy", "cupy"):
            first, warm, value = _timed(compute, backend)
            if backend == "numpy":
                base, expected = warm, value
            difference = float(np.max(np.abs(value - expected)))
            agrees &= difference <= AGREEMENT
            shown = (
                ""
                if backend == "numpy"
                else f"{difference:.0e}" + " FAILED" * (not difference <= AGREEMENT)
            )
            print(
                f"| {name} | {backend} | {first:.3f} | {warm:.3f} | {base / warm:.2f} | {shown} |",
                flush=True,
            )
    return int(not agrees)
