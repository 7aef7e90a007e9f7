"""What differs on Windows and macOS, imitated here, and what threads and upgrades may break."""

import ctypes
import os
import threading
import warnings
import zoneinfo
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import gpuinv as gi
from gpuinv._backend import gpu, memory
from gpuinv._io import dialect

from .backend.test_kernels import run_python


def test_nothing_depends_on_extended_precision(monkeypatch):
    sources = Path(gi.__file__).parent.rglob("*.py")
    assert not [path for path in sources if "longdouble" in path.read_text(encoding="utf-8")]
    monkeypatch.setattr(np, "longdouble", np.float64)
    speeds = np.where(np.arange(1440) == 18 * 60, 0, 1)
    queue = gi.PiecewiseMG1(
        [1 / 60] * 1440, [30] * 1440, gi.Exponential(mean=1 / 60), speeds=speeds
    )
    assert queue.waiting_time(18).sf(0) == 1


@pytest.fixture
def windows(monkeypatch):
    """Neither sysconf, nor the files of Linux, nor `resource`."""

    def missing(*_):
        raise FileNotFoundError

    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(memory, "Path", missing)
    monkeypatch.setattr(memory, "import_module", missing)


def test_the_free_memory_is_found_on_windows(windows, monkeypatch):
    def fill(pointer):
        address = ctypes.addressof(pointer._obj)
        ctypes.c_uint64.from_address(address + 16).value = 2**30  # the offset of ullAvailPhys
        return ctypes.c_uint32.from_address(address).value == 64  # the size of the structure

    kernel = SimpleNamespace(GlobalMemoryStatusEx=fill)
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel), raising=False)
    assert memory.free_host_bytes() == 2**30


def test_unknown_memory_is_not_infinite(windows, seven):
    with pytest.raises(MemoryError, match="is free"):
        seven.workload(np.linspace(0, 70, 10**6)).sf(np.linspace(0, 9, 10**6))


def test_windows_gets_its_time_zones(monkeypatch):
    assert any(r.startswith("tzdata") and "win32" in r for r in metadata.requires("gpuinv"))

    def unknown(name):
        raise zoneinfo.ZoneInfoNotFoundError(name)

    monkeypatch.setattr(dialect, "ZoneInfo", unknown)
    monkeypatch.setattr(dialect, "available_timezones", set)
    with pytest.raises(ValueError, match="pip install tzdata"):
        gi.PiecewiseMG1.from_arrivals(["2024-05-01 08:01"], 1, interval=10, timezone="Europe/Paris")


def test_threads_that_probe_for_cuda_hide_no_warning(monkeypatch):
    inside, release = threading.Barrier(3, timeout=30), threading.Event()

    def slow_probe():
        warnings.warn("an old driver", stacklevel=1)
        inside.wait()
        release.wait(30)
        return gpu.Probe("no device")

    monkeypatch.setattr(gpu, "_probe", slow_probe)
    monkeypatch.setattr(gpu, "_probes", {})
    filters, threads = list(warnings.filters), [threading.Thread(target=gpu.probe) for _ in "ab"]
    for thread in threads:
        thread.start()
    inside.wait()
    with pytest.raises(gi.AccuracyWarning):  # the tests make it an error
        gi.invert_laplace(lambda s: s * s / (s + 1), 1e-5, backend="numpy")
    release.set()
    for thread in threads:
        thread.join()
    assert warnings.filters == filters
    assert gpu.probe().notes == ("an old driver",)


def test_numba_compiles_from_one_file_and_survives_a_damaged_cache(tmp_path):
    """Its cache goes by the file of the compiled function, so that must hold all helpers too."""
    code = f"""
import os, pathlib
os.environ["NUMBA_CACHE_DIR"] = {str(tmp_path)!r}
from gpuinv._backend.kernels import loops, numba_host
helpers = [f for f in vars(loops).values() if hasattr(f, "__code__")]
assert {{f.__module__ for f in helpers}} == {{loops.__name__, "typing"}}
for _ in range(2):
    numba_host._kernel(loops.fill_sums, "c3 f1 c2", "c3", True)
    (index,) = pathlib.Path({str(tmp_path)!r}).rglob("*.nbi")
    assert index.stat().st_size
    index.write_bytes(b"")
"""
    run_python(code)
