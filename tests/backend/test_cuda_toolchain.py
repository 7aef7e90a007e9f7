"""With a real CuPy wheel and no device: compile the kernel, and fall back cleanly."""

import io
import re
import subprocess
import sys
from importlib.util import find_spec
from unittest import mock

import pytest

from gpuinv._backend import gpu
from gpuinv._backend.kernels import cuda_launch

pytestmark = [
    pytest.mark.cuda_toolchain,
    pytest.mark.skipif(not find_spec("cupy"), reason="needs a CuPy wheel and NVRTC"),
]


@pytest.mark.parametrize("architecture", ["75", "80", "86", "89", "90", "100", "120"])
@pytest.mark.parametrize("kernel", cuda_launch.KERNELS)
def test_nvrtc_compiles_each_kernel_without_spills(kernel, architecture, monkeypatch):
    """This is the function that RawKernel calls. Only loading the result needs a device."""
    from cupy._core import core
    from cupy.cuda import compiler, function

    binaries, log = [], io.StringIO()

    class Unloaded(function.Module):
        def load(self, binary):
            binaries.append(binary)

    target = mock.Mock(return_value=(f"-arch=sm_{architecture}", "cubin"))
    monkeypatch.setenv("CUPY_CACHE_IN_MEMORY", "1")
    monkeypatch.setattr(compiler.function, "Module", Unloaded)
    monkeypatch.setattr(compiler, "_get_arch_for_options_for_nvrtc", target)
    core.compile_with_cache(
        cuda_launch.source(kernel),
        ("--ptxas-options=-v",),
        arch=architecture,
        prepend_cupy_headers=False,
        log_stream=log,
    )
    report = log.getvalue()
    assert cuda_launch.KERNELS[kernel].encode() in binaries[0]
    assert f"sm_{architecture}" in report
    assert set(re.findall(r"(\d+) bytes spill", report)) == {"0"}
    assert sum(map(int, re.findall(r"(\d+) bytes smem", report))) <= 48 * 1024


def test_without_a_driver_auto_is_right_and_cupy_says_why():
    if not gpu.probe().failure:
        pytest.skip("this machine has a working GPU")
    code = """
import numpy as np, gpuinv as gi
from gpuinv._backend import gpu
gpu.probe()
t = np.linspace(0, 20, 2 * 10**6)
found = gi.invert_laplace(lambda s: 1 / (s + 1), t, backend="auto")
print(np.abs(found - np.exp(-t)).max() < 1e-10)
try:
    gi.invert_laplace(lambda s: 1 / s, 1, backend="cupy")
except RuntimeError as error:
    print(error)
"""
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", code], capture_output=True, text=True
    )
    assert done.stderr == ""
    assert re.fullmatch(r'True\nThe "cupy" back end cannot be used: .*cudaError.*\n', done.stdout)
