"""Each fused kernel against its definition, or against its portable twin."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpuinv as gi
from gpuinv._backend import elementary, gpu
from gpuinv._backend.device import HOST
from gpuinv._backend.kernels import march, matrices, numba_host
from gpuinv._backend.kernels.cauchy import cauchy_sum
from gpuinv._backend.kernels.roots import busy_root, roots_on_line
from gpuinv._backend.kernels.stretches import Carrier, Stretches
from gpuinv._backend.threads import allowed_threads, quiet_product
from gpuinv._base.checks import to_host
from gpuinv._inversion.line import Band, Layout, Line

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


#: scenarios, steps, nodes on the line, nodes in time
LEGS = [(1, 1, 3, 1), (3, 4, 130, 7), (9, 3, 20, 131), (2, 0, 5, 3), (0, 2, 5, 3)]


@pytest.fixture(params=["portable", "numba", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request, monkeypatch):
    monkeypatch.setenv("GPUINV_NUMBA", str(int(request.param == "numba")))
    if request.param == "numba":
        pytest.importorskip("numba")
        monkeypatch.setattr(numba_host, "_TERMS_PER_THREAD", 50)
        assert numba_host.load() == ""
    if request.param == "cuda":
        assert gpu.current_device().kernels
        return gpu.current_device()
    return replace(HOST, tile=500)


def random_complex(rng, *shape):
    """Strided, as slices of larger arrays are."""
    return (rng.normal(size=(*shape, 2, 2)) @ [1, 1j])[..., 0]


@pytest.mark.parametrize("size", SIZES)
def test_the_cauchy_sum_is_its_definition(size, device):
    (batch, rows, nodes, width), rng = size, np.random.default_rng(sum(size))
    weights, points = random_complex(rng, batch, rows, nodes), 6 + random_complex(rng, batch, width)
    heights = 50 * rng.random(nodes)
    z, y = points[:, None, :], 1j * heights[:, None]
    expected = weights @ (1 / (z + y)) + weights.conj() @ (1 / (z - y))
    found = cauchy_sum(device, *map(device.put, (weights, heights, points)))
    assert_allclose(to_host(found), expected, rtol=0, atol=1e-13)


def random_leg(device, scenarios, steps, nodes, xi_nodes):
    """Three kinds of step, of which one is idle and one an outage, and steps that are skipped."""
    rng, omega = np.random.default_rng(nodes), np.geomspace(0.01, 50, nodes)
    line = [
        device.put(a)
        for a in (0.1 + 1j * omega, omega / nodes + 0j, -omega, omega / (1 + 1j * omega))
    ]
    table = np.array([[2, 0.1, 0.7, 1.5], [1, -0.2, 0, 1], [3, 0, 0.4, 0]])
    roots, root_tails = 5 + random_complex(rng, 2, 3, xi_nodes) / 3
    stretches = Stretches(
        device, table, *map(device.put, (4 + 1j * np.arange(xi_nodes), roots, root_tails))
    )
    weights, tails = random_complex(rng, xi_nodes), random_complex(rng, 2, nodes) / (9 + 9 * omega)
    order = rng.integers(-1, 3, (scenarios, steps))
    carries, feeds = rng.random((2, scenarios, steps))
    carrier = Carrier(device, *line, 0.1, 1.0, 0.9)
    leg = march.Leg(
        carrier,
        stretches,
        device.put(weights),
        device.put(tails),
        np.array([1, 0, 1]),
        order,
        carries,
        feeds,
    )
    return leg, device.put(random_complex(rng, scenarios, nodes))


@pytest.mark.parametrize("size", LEGS)
@pytest.mark.parametrize("repeats", [0, np.inf], ids=["matrices", "fused"])
def test_the_march_agrees_with_its_portable_twin(size, repeats, device, monkeypatch):
    monkeypatch.setattr(march, "_LEAST_REPEATS", repeats)
    monkeypatch.setattr(march, "_LEAST_TOGETHER", 0)
    leg, start = random_leg(device, *size)
    found = leg.run(start)
    assert [part.shape for part in found] == [(size[0], size[1] + 1, size[2]), (*size[:2], size[3])]
    if 0 not in size:
        monkeypatch.setenv("GPUINV_NUMBA", "0")
        leg, start = random_leg(HOST, *size)
        for ours, twin in zip(found, leg.by_arrays(start), strict=True):
            assert_allclose(to_host(ours), twin, rtol=0, atol=1e-12 * np.abs(twin).max())


@pytest.mark.parametrize("shape", [(1, 1), (3, 50), (0, 4)])
def test_roots_from_the_line_are_those_of_the_quadratic(shape, device):
    """For exponential service, eta (1 - rate / (1 + eta)) = xi."""
    line = Line(device, Layout(0.01, Band(30, 10, 12, 4), 50, 1, 1e12))
    xi = np.broadcast_to(0.3 + 0.7j * np.arange(shape[1]), shape)
    rates = np.array([0.999, 0, 3])[: shape[0]]
    middle = (xi + rates[:, None] - 1) / 2
    roots = np.array([middle + sign * np.sqrt(middle**2 + xi) for sign in (1, -1)])
    expected = np.where(roots[0].real > 0, *roots)
    tails, laws = 1 / (1 + line.nodes[None, :]), np.zeros(shape[0], dtype=int)
    with np.errstate(all="ignore"):
        eta, values = roots_on_line(line.carrier, tails, laws, device.put(xi), rates)
        assert_allclose(busy_root(xi, rates[:, None], lambda s: 1 / (1 + s))[0], expected, 1e-13)
    assert_allclose(to_host(eta), expected, 1e-12)
    assert_allclose(to_host(values), 1 / (1 + expected), 1e-12)


def test_threads_obey_the_usual_limits(monkeypatch):
    threadpoolctl = pytest.importorskip("threadpoolctl")
    with threadpoolctl.threadpool_limits(1):
        assert allowed_threads() == 1
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(allowed_threads).result() == 1
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert allowed_threads() == 1


def test_the_tuned_paths_give_the_same_year(monkeypatch):
    rates = np.random.default_rng(0).integers(0, 3, (40, 12)) / 2
    workload = gi.PiecewiseMG1([5] * 12, rates, gi.Erlang(k=2, mean=1)).workload([22, 60])
    found = []
    for use_numba, repeats in (("0", np.inf), ("0", 0), ("1", np.inf)):
        monkeypatch.setenv("GPUINV_NUMBA", use_numba)
        monkeypatch.setattr(march, "_LEAST_REPEATS", repeats)
        numba_host.load()
        found.append(workload.sf([0, 3]))
    assert_allclose(found[1:], [found[0]] * 2, rtol=0, atol=1e-11)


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


@pytest.mark.parametrize("shape", [(0, 5, 3), (5000, 24, 24), (40, 300, 200)])
def test_a_quiet_product_is_the_product(shape):
    rng = np.random.default_rng(0)
    left, right = rng.integers(9, size=shape[:2]), rng.integers(9, size=shape[1:])
    assert_allclose(quiet_product(1.0 * left, 1.0 * right), left @ right, rtol=0)


@pytest.mark.parametrize("most_pairs", [1, 10**6], ids=["cleared", "grown"])
def test_cached_matrices_are_those_of_their_kinds(most_pairs, monkeypatch):
    monkeypatch.setattr(matrices, "MOST_CACHED_PAIRS", most_pairs)
    leg, cache = random_leg(HOST, 1, 1, 20, 7)[0], matrices.MatrixCache()
    for kinds, factor in (([0], 1), ([1, 0, 2], 1), ([2, 1, 0], 2), ([0, 2], 1)):
        tails = factor * leg.tails[leg.laws[kinds]]
        arguments = leg.carrier, leg.stretches[np.array(kinds)], leg.xi_weights, tails
        (found, entries), (fresh, _) = cache.of(*arguments), matrices.MatrixCache().of(*arguments)
        for cached, expected in zip(found, fresh, strict=True):
            assert_allclose(cached[entries], expected[: len(kinds)], rtol=1e-13)
