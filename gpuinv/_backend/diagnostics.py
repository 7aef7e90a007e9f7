"""What was found on this machine."""

import platform
from importlib import import_module, metadata

from .._base.version import __version__
from . import gpu, selection
from .kernels import numba_host
from .memory import in_units

_PACKAGES = (
    "numpy",
    "scipy",
    "array-api-compat",
    "matplotlib",
    "jinja2",
    "tqdm",
    "openpyxl",
    "xarray",
    "dask",
)


def version_of(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def describe_gpu() -> str:
    if failure := gpu.probe().failure:
        return f"not usable: {failure}"
    cupy = import_module("cupy")
    name = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)["name"]
    name = name.decode() if isinstance(name, bytes) else name
    return f"usable: CuPy {cupy.__version__} on {name}, {in_units(gpu.free_bytes())} free"


def _describe_numba() -> str:
    if (version := version_of("numba")) == "not installed":
        return "not installed; the `fast` extra speeds up long schedules"
    if failure := numba_host.load():
        return f"{version}, not usable: {failure}"
    return version if numba_host.loaded("march") else f"{version}, switched off by GPUINV_NUMBA=0"


def show_config() -> None:
    """Print the versions, the back ends that work, and why one does not. This starts CUDA.

    >>> gi.show_config()  # doctest: +ELLIPSIS
    gpuinv ...
    """
    lines = [
        ("gpuinv", f"{__version__} on Python {platform.python_version()}"),
        ("default back end", selection.resolve(None)),
        ("back end numpy", "usable"),
        ("back end cupy", describe_gpu()),
        *(("  note", note) for note in gpu.probe().notes),
        ("numba", _describe_numba()),
        *((package, version_of(package)) for package in _PACKAGES),
    ]
    print("\n".join(f"{name:<17} {text}" for name, text in lines))
