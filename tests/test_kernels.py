"""The three Cauchy sums against the definition. The CUDA source is executed on the CPU."""

import ctypes
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpuinv._backend import cpu_kernel, cuda_kernel, elementary, gpu
from gpuinv._backend.kernels.cauchy import cauchy_sum
from gpuinv._backend.device import HOST

from .computations import PAPER
from .oracles import TABLE_6

#: batch, rows, nodes, points
SIZES = [
    (1, 1, 1, 1),
    (1, 2, 3, 5),
    (3, 1, 129, 7),
    (2, 5, 300, 131),
    (1, 3, 2, 20_000),
    (1, 1, 0, 4),
    (0, 1, 3, 4),
    (2, 1, 3, 0),
]


def emulated(source, folder):
    """The library's launch code, bound to a stand-in for cupy.RawKernel."""
    if sys.platform != "linux" or not shutil.which("g++"):
        pytest.skip("running CUDA source on the CPU needs Linux and g++")
    header = Path(__file__).with_name("cuda_on_cpu.h")
    (folder / "kernel.cpp").write_text(f"{source}\nEXPORT_LAUNCHER({cuda_kernel.NAME})\n")
    flags = ["-std=c++17", "-O2", "-shared", "-fPIC", "-include", header]
    subprocess.run(["g++", *flags, "kernel.cpp", "-o", "kernel.so"], cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / "kernel.so"))

    def raw_kernel(grid, block, arguments):
        assert 0 < grid[0] < 2**31
        assert 0 < grid[1] <= 65535
        assert 0 < block[0] <= 1024
        # CuPy passes an array as a bare pointer and a Python int as a long long.
        assert all(type(a) is int or a.flags.c_contiguous for a in arguments)
        values = [
            ctypes.c_longlong(a) if type(a) is int else ctypes.c_void_p(a.ctypes.data)
            for a in arguments
        ]
        pointers = (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))
        assert library.launch(*grid, *block, pointers, len(values)) == 0

    return partial(cuda_kernel.launch, raw_kernel, np)


@pytest.fixture(scope="module")
def cuda_on_cpu(tmp_path_factory):
    return emulated(cuda_kernel.source(), tmp_path_factory.mktemp("cuda"))


def check_against_definition(device, size, is_affine):
    batch, rows, nodes, width = size
    rng = np.random.default_rng(sum(size))

    def random(*shape):
        # Strided, as slices of larger arrays are.
        return (rng.normal(size=(*shape, 2, 2)) @ [1, 1j])[..., 0]

    weights, points = random(batch, rows, nodes), 6 + random(batch, width)
    heights, scale, offset = 50 * rng.random(nodes), *random(2, batch, rows, width)
    z, y = points[:, None, :], 1j * heights[:, None]
    expected = weights @ (1 / (z + y)) + weights.conj() @ (1 / (z - y))
    found = cauchy_sum(device, weights, heights, points, (scale, offset) if is_affine else None)
    assert_allclose(found, scale * expected + offset if is_affine else expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("is_affine", [False, True])
@pytest.mark.parametrize("size", SIZES)
class TestCauchySum:
    def test_portable(self, size, is_affine, monkeypatch):
        monkeypatch.setenv("GPUINV_NUMBA", "0")
        check_against_definition(replace(HOST, tile=500), size, is_affine)

    def test_numba(self, size, is_affine, monkeypatch):
        monkeypatch.delenv("GPUINV_NUMBA", raising=False)
        monkeypatch.setattr(cpu_kernel, "_PAIRS_PER_THREAD", 50)
        assert cpu_kernel.load() == ""
        check_against_definition(replace(HOST, kernel=cpu_kernel.loaded()), size, is_affine)

    def test_cuda_source(self, size, is_affine, cuda_on_cpu):
        check_against_definition(replace(HOST, kernel=cuda_on_cpu), size, is_affine)


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("heights[start + thread]", "heights[thread]"),
        ("k += stride", "k += 1"),
        ("member * rows + first_row + r) * nodes", "member + first_row + r) * nodes"),
        ("__syncthreads();\n        for (int k", "for (int k"),
    ],
)
def test_a_planted_bug_is_caught(right, wrong, tmp_path):
    assert right in cuda_kernel.source()
    kernel = emulated(cuda_kernel.source().replace(right, wrong), tmp_path)
    with pytest.raises(AssertionError):
        check_against_definition(replace(HOST, kernel=kernel), (2, 5, 300, 131), False)


def test_table_6_through_the_cuda_source(cuda_on_cpu, monkeypatch):
    launches = []

    def kernel(*arguments):
        launches.append(1)
        return cuda_on_cpu(*arguments)

    monkeypatch.setattr(gpu, "probe", gpu.Probe)
    monkeypatch.setattr(gpu, "current_device", lambda: replace(HOST, name="cupy", kernel=kernel))
    assert_allclose(PAPER.workload([66, 70]).sf([1, 10], backend="cupy"), TABLE_6[7], 0, 3e-8)
    assert len(launches) > 24


@pytest.mark.parametrize("z", [1e-12 - 3e-13j, 1e-5j, 0.3 + 0.4j, -1 + 1e-9j, 40 - 700j])
@pytest.mark.parametrize("name", ["log1p", "expm1"])
def test_elementary_functions_keep_their_digits(name, z):
    with mpmath.workdps(40), np.errstate(divide="ignore"):
        expected = complex(getattr(mpmath, name)(mpmath.mpc(z)))
        assert_allclose(getattr(elementary, name)(np.array([z])), [expected], rtol=1e-15)


def run_python(code, **environment):
    environment = {**os.environ, "GPUINV_BACKEND": "numpy", **environment}
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", code], capture_output=True, text=True, env=environment
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


LONG_JOB = """
queue = gi.PiecewiseMG1([1] * 3000, [0.5] * 3000, gi.Exponential(mean=1))
print(queue.workload(3000).sf(2), sys.modules.get("numba") is not None)
"""


@pytest.mark.parametrize(
    ("setup", "uses_numba"), [("", "True"), ("sys.modules['numba'] = None", "False")]
)
def test_a_long_job_uses_numba_if_it_can(setup, uses_numba):
    value, used = run_python(
        f"import sys\n{setup}\nimport gpuinv as gi{LONG_JOB}", GPUINV_NUMBA="1"
    )
    assert float(value) == pytest.approx(0.5 * np.exp(-1), abs=1e-10)
    assert used == uses_numba


def test_import_and_a_small_job_start_nothing_heavy():
    heavy = ("cupy", "numba", "pandas", "matplotlib", "dask", "xarray", "tqdm", "scipy.stats")
    code = f"""
import sys, gpuinv as gi
law = gi.Gamma(mean=1, scv=4)
queue = gi.PiecewiseMG1([10] * 7, [0.9] * 7, law, initial_workload=law)
queue.workload([0, 70]).sf(1, backend="auto")
print([name for name in {heavy} if name in sys.modules])
"""
    assert run_python(code) == ["[]"]
