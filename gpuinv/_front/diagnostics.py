"""What was found on this machine, and whether it computes the known answers."""

import platform
import time
from collections.abc import Callable
from importlib import import_module, metadata
from typing import Any

import numpy as np

from .._backend import gpu, selection
from .._backend.kernels import numba_host
from .._backend.memory import in_units
from .._base.types import Host
from .._base.version import __version__
from .._inversion.interface import invert_gf, invert_laplace
from .._laws.gamma import Exponential, Gamma
from .._queues.mg1.model import MG1
from .piecewise import PiecewiseMG1

_PACKAGES = (
    "numpy",
    "scipy",
    "array-api-compat",
    "matplotlib",
    "tqdm",
    "openpyxl",
    "xarray",
    "dask",
)
_TOLERANCE = 2e-10


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _describe_gpu() -> str:
    if failure := gpu.probe().failure:
        return f"not usable: {failure}"
    cupy = import_module("cupy")
    name = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)["name"]
    name = name.decode() if isinstance(name, bytes) else name
    return f"usable: CuPy {cupy.__version__} on {name}, {in_units(gpu.free_bytes())} free"


def _describe_numba() -> str:
    if (version := _version("numba")) == "not installed":
        return "not installed; the `fast` extra speeds up long schedules"
    if failure := numba_host.load():
        return f"{version}, not usable: {failure}"
    return version if numba_host.loaded() else f"{version}, switched off by GPUINV_NUMBA=0"


def show_config() -> None:
    """Print the versions, the back ends that work, and why one does not. This starts CUDA.

    >>> gi.show_config()  # doctest: +ELLIPSIS
    gpuinv ...
    """
    lines = [
        ("gpuinv", f"{__version__} on Python {platform.python_version()}"),
        ("default back end", selection.resolve(None)),
        ("back end numpy", "usable"),
        ("back end cupy", _describe_gpu()),
        *(("  note", note) for note in gpu.probe().notes),
        ("numba", _describe_numba()),
        *((package, _version(package)) for package in _PACKAGES),
    ]
    print("\n".join(f"{name:<17} {text}" for name, text in lines))


def _cases() -> dict[str, tuple[Callable[[], Host], Any]]:
    """Computations, and their known values. None stands for agreement with NumPy."""
    law, t, n = Gamma(mean=1, scv=4), np.linspace(0.01, 20, 1000), np.arange(60)
    seven = PiecewiseMG1([10] * 7, [0.6, 0.9, 1.2, 1.5, 1.1, 0.8, 0.5], law, initial_workload=law)
    # Table 6 of Choudhury, Lucantoni and Whitt (1995), with converged last digits.
    table = [[0.769456618493, 0.472347282107], [0.727309001363, 0.426070308883]]
    day = PiecewiseMG1([15] * 96, 0.8 + 0.4 * np.sin(np.linspace(0, 2 * np.pi, 96)), law)
    steady = MG1(0.5, Exponential(mean=1))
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
        "2000 x 2000 grid": (
            lambda: seven.workload(np.linspace(0, 70, 2000)).sf(np.linspace(0, 50, 2000)),
            None,
        ),
    }


def selftest() -> bool:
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
                passed &= bool(error <= _TOLERANCE)
                verdict = f"{error:8.0e}  {'ok' if error <= _TOLERANCE else 'FAILED'}"
            print(f"{name:<21} {backend:<9} {seconds:8.3f} {verdict}", flush=True)
    if failure:
        print(f"cupy was not tested: {failure}")
    print("All cases passed." if passed else "Some cases FAILED.")
    return passed
