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
from scipy import stats

import gpuinv as gi
from gpuinv._backend import elementary, gpu
from gpuinv._backend.device import HOST, slices
from gpuinv._backend.kernels import cuda_launch, march, numba_host
from gpuinv._backend.kernels.births import Births
from gpuinv._backend.kernels.bundles import Bundles
from gpuinv._backend.kernels.cauchy import cauchy_sum
from gpuinv._backend.kernels.fronts import largest_fronts
from gpuinv._backend.kernels.loops import PROBES
from gpuinv._backend.kernels.mixtures import poisson_mixtures
from gpuinv._backend.kernels.picks import picked_products
from gpuinv._backend.kernels.reduced import RateTable, Readings, ReducedMarch
from gpuinv._backend.kernels.roots import busy_root, roots_on_line
from gpuinv._backend.kernels.stretches import Carrier, Stretches
from gpuinv._backend.kernels.trials import TRIALS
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


def by_definition(leg, start):
    """Each step alone, by the two Cauchy sums of `Stretches`."""
    walks = [leg._by_cauchy_sums(own, start[own]) for own in slices(len(start), 1)]
    return map(np.concatenate, zip(*walks, strict=True))


@pytest.mark.parametrize("size", LEGS)
@pytest.mark.parametrize("repeats", [0, np.inf], ids=["kept tables", "new tables"])
def test_the_march_is_its_definition(size, repeats, device, monkeypatch):
    monkeypatch.setattr(march, "_LEAST_REPEATS", repeats)
    leg, start = random_leg(device, *size)
    found = leg.run(start)
    assert [part.shape for part in found] == [(size[0], size[1] + 1, size[2]), (*size[:2], size[3])]
    if 0 not in size:
        monkeypatch.setenv("GPUINV_NUMBA", "0")
        leg, start = random_leg(HOST, *size)
        for ours, twin in zip(found, by_definition(leg, start), strict=True):
            assert_allclose(to_host(ours), twin, rtol=0, atol=1e-12 * np.abs(twin).max())


def test_a_step_whose_tables_would_exhaust_the_memory_makes_none(monkeypatch):
    leg, start = random_leg(HOST, 3, 4, 30, 20)
    expected = leg.by_tables(start)
    monkeypatch.setenv("GPUINV_NUMBA", "0")
    monkeypatch.setattr(march, "MOST_PAIRS_OF_A_TABLE", 599)
    monkeypatch.setattr(march, "StepTables", None)
    for ours, twin in zip(replace(leg).run(start), expected, strict=True):
        assert_allclose(ours, twin, rtol=0, atol=1e-12 * np.abs(twin).max())


@pytest.mark.parametrize("size", [(1, 3, 1), (4, 130, 7), (3, 20, 131)])
@pytest.mark.parametrize("is_integral", [False, True])
def test_ragged_bundles_are_steps_with_their_own_weights(size, is_integral, device):
    rng, count = np.random.default_rng(0), size[0]
    places = np.column_stack([rng.permutation(count), np.arange(count) % 3, np.arange(count) % 2])
    factors, owners, fractions = rng.random((count, 2)), rng.integers(count, size=6), rng.random(6)
    leg, states = random_leg(device, count, 1, *size[1:])
    arrays = leg.xi_weights, leg.tails, states
    bundles = Bundles(leg.carrier, leg.stretches, *arrays, places, factors)
    found = to_host(bundles.later(owners, fractions, is_integral))
    leg, states = random_leg(HOST, count, 1, *size[1:])
    for ours, owner, fraction in zip(found, owners, fractions, strict=True):
        (row, kind, law), (carry, feed) = places[owner], factors[owner]
        weights = leg.xi_weights * np.exp(leg.stretches.xi_nodes * fraction)
        weights /= leg.stretches.xi[kind, 0] if is_integral else 1
        one = {"order": kind, "carries": carry, "feeds": feed}
        one = {name: np.full((1, 1), value) for name, value in one.items()}
        step = replace(leg, xi_weights=weights, laws=np.full(3, law), **one)
        expected = step.by_tables(states[row, None])[0][0, 1]
        assert_allclose(ours, expected, rtol=0, atol=1e-12 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("rows", "size", "picks"), [(1, 1, 1), (3, 70, 50), (90, 33, 60), (2, 5, 0)]
)
def test_picked_products_are_entries_of_the_product(rows, size, picks, device):
    rng = np.random.default_rng(0)
    (left, right), at = rng.normal(size=(2, rows, size)), rng.integers(rows, size=(2, picks))
    found = picked_products(device, device.put(left), device.put(right), *at)
    assert_allclose(to_host(found), (left @ right.T)[tuple(at)], rtol=0, atol=1e-13)


def applied(table, rate, y):
    """The result of a table, and the square of what it leaves out."""
    u = (rate - table.middle) * table.scale
    polynomials = np.cos(np.arange(table.counts.size) * np.arccos(np.clip(u, -1, 1)))
    products = np.concatenate(
        [[], *(t * y[:n] for t, n in zip(polynomials, table.counts, strict=True))]
    )
    return products @ table.entries, table.lost @ y**2 + max(abs(u) - 1, 0) ** 2


@pytest.mark.parametrize(("scenarios", "rank"), [(1, 1), (5, 4), (70, 37)])
@pytest.mark.parametrize("common", [[], [0.0, 0.5, 1.5]], ids=["any rates", "common rates"])
def test_the_reduced_march_is_its_definition(scenarios, rank, common, device):
    rng, steps = np.random.default_rng(rank), 4

    def table(columns, degrees):
        counts = rng.integers(rank + 2, size=degrees)
        entries = rng.normal(size=(counts.sum(), columns)) / (rank + 1)
        return RateTable(counts, entries, rng.random(rank + 1), 0.6, 1.5)

    tables = [table(PROBES + rank, 5), table(PROBES + rank, 1), table(3, 4), table(3, 0)]
    edges, firsts = np.array([0, 2, 2, 4]), np.array([0, 1, 2, 5])
    readings = Readings(edges, np.array([2, 2, 3, 2]), firsts, rng.random(4), firsts == 1, 8)
    choices, starts = rng.integers(-1, 2, (scenarios, steps)), rng.normal(size=(scenarios, rank))
    rates = rng.integers(7, size=choices.shape) / 4
    reduced = ReducedMarch(device, tables, choices, readings, np.array(common))
    outputs, dropped = map(to_host, reduced.run(device.put(rates), device.put(starts)))
    for scenario in range(scenarios):
        y, expected, squares = np.append(1, starts[scenario]), np.zeros(8), np.zeros(steps + 1)
        for edge, rate in enumerate(np.pad(rates[scenario], (0, 1), "edge")):
            for n in np.flatnonzero(edges == edge):
                result, lost = applied(tables[readings.tables[n]], rate, y)
                factor = readings.factors[n] * (rate if readings.is_per_job[n] else 1)
                expected[firsts[n] : firsts[n] + 3] += factor * result
                squares[edge] += lost
            if edge < steps and choices[scenario, edge] >= 0:
                result, lost = applied(tables[choices[scenario, edge]], rate, y)
                y = np.append(1, result[PROBES:])
                squares[edge] += lost + np.sum(result[:PROBES] ** 2)
        assert_allclose(outputs[scenario], expected, rtol=0, atol=1e-12)
        assert_allclose(dropped[scenario], np.cumsum(np.sqrt(squares)), rtol=1e-12)


@pytest.mark.parametrize(("rows", "nodes", "counts"), [(1, 1, 1), (140, 11, 30)])
def test_poisson_mixtures_are_their_definition(rows, nodes, counts, device):
    masses, means = np.random.default_rng(0).random((2, rows, nodes)) * [[[1]], [[20]]]
    found = poisson_mixtures(device, device.put(masses), device.put(means), counts)
    chances = stats.poisson.pmf(np.arange(counts), means[..., None])
    assert_allclose(to_host(found), np.sum(masses[..., None] * chances, axis=1), rtol=1e-12)


def test_the_front_of_an_overload_is_that_of_its_fluid(device):
    """Two steps of 8 at the rate 1.5, with E S = 1 and E S^2 = 3: m = 8 and d^2 = 72."""
    intervals, constants = np.array([[8.0, 1, 1, 3]] * 2), np.array([0, 0, 1e-30, 5])
    found = to_host(largest_fronts(device, device.put(np.full((1, 2), 1.5)), intervals, constants))
    assert_allclose(found[:, 0], [8 / 72**0.5, 4 / 36**0.5, 8 + 5 * 72**0.5], rtol=1e-14)


@pytest.mark.gpu
@pytest.mark.parametrize("name", cuda_launch.KERNELS)
def test_a_kernel_that_is_cut_into_the_shortest_launches_agrees(name, monkeypatch):
    monkeypatch.setattr(cuda_launch, "_INSTRUCTIONS_PER_LAUNCH", 1)
    monkeypatch.setattr(cuda_launch, "_PROCESSORS", 1)
    monkeypatch.setattr(cuda_launch, "_BLOCKS_TO_FILL_A_DEVICE", 1)
    for ours, twin in zip(TRIALS[name](gpu.current_device()), TRIALS[name](HOST), strict=True):
        assert_allclose(to_host(ours), twin, rtol=0, atol=1e-12 * np.abs(twin).max())


@pytest.mark.gpu
@pytest.mark.parametrize("name", cuda_launch.KERNELS)
def test_the_probe_finds_a_kernel_that_gives_a_wrong_result(name, monkeypatch):
    launch = cuda_launch.CudaKernels._launch

    def spoiled(self, own, blocks, cost, arrays, *sizes):
        launch(self, own, blocks, cost, arrays, *sizes)
        if own == name:
            arrays[{"march": -3, "births": -4, "reduced": -3}.get(name, -1)][...] *= 1 + 1e-9

    monkeypatch.setattr(cuda_launch.CudaKernels, "_launch", spoiled)
    monkeypatch.setattr(gpu, "_probes", {})
    found = gpu.probe()
    assert (found.failure, found.kernels) == ("", None)
    assert f"{name} fails" in found.notes[0]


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


@pytest.mark.parametrize(("chains", "width", "nodes"), [(1, 1, 1), (3, 17, 9), (2, 140, 131)])
@pytest.mark.parametrize("goes_on", [True, False])
def test_births_are_their_definition(chains, width, nodes, goes_on, device):
    rng, steps, room = np.random.default_rng(0), 3 if goes_on else 1, width // 2
    rates = rng.uniform(0, 5, (3, chains, steps))
    lows, servers = (rng.integers(0, most + 1, (chains, steps + 1)) for most in (2, width))
    sizes, z = rng.integers(max(width - 3, 1), width + 1, lows.shape), 6 + 2j * np.arange(nodes)
    weights = random_complex(rng, 3, nodes)
    births = Births(
        device, *rates, servers, lows, sizes, room, z, weights[1:], weights[0] if goes_on else None
    )
    start = rng.random((chains, width)) * (np.arange(width) < sizes[:, :1])
    states, readings = map(to_host, births.run(device.put(start)))
    for chain, step in np.ndindex(chains, steps):
        (arrivals, service, impatience), size = rates[:, chain, step], sizes[chain, step]
        n, (s, staying) = lows[chain, step] + np.arange(size), servers[chain, step : step + 2]
        up, down = (
            arrivals * (n < s + room),
            service * np.minimum(n, s) + impatience * (n - s).clip(0),
        )
        generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
        state = states[chain, step, :size]
        solved = [np.linalg.solve((node * np.eye(size) - generator).T, state) for node in z]
        end, *rows = 2 * (weights @ solved).real
        assert_allclose(readings[chain, step, :, :size], rows, rtol=0, atol=1e-11)
        if goes_on:
            later = lows[chain, step + 1] + np.arange(sizes[chain, step + 1])[:, None]
            moves = (
                stats.hypergeom.pmf(n - later, s, np.minimum(n, s), s - staying)
                if s > staying
                else n == later
            )
            assert_allclose(states[chain, step + 1, : later.size], moves @ end, rtol=0, atol=1e-11)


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


JOBS = """
from gpuinv._backend.kernels import numba_host
numba_host._WORTH_LOADING = numba_host._WORTH_A_SECOND = 1
for intervals in (1440, 3000):
    queue = gi.PiecewiseMG1([1] * intervals, [0.5] * intervals, gi.Exponential(mean=1))
    print(queue.workload(intervals).sf(2), bool(numba_host.loaded("march")))
"""


def uses_of_numba(setup="", **environment):
    code = f"import sys\n{setup}\nimport gpuinv as gi{JOBS}"
    words = run_python(code, GPUINV_NUMBA="1", **environment)
    assert_allclose(np.array(words[::2], dtype=float), 0.5 * np.exp(-1), rtol=0, atol=1e-10)
    return words[1::2]


def test_only_a_long_job_compiles_and_a_day_then_finds_the_kernels(tmp_path):
    assert uses_of_numba(NUMBA_CACHE_DIR=str(tmp_path)) == ["False", "True"]
    assert uses_of_numba(NUMBA_CACHE_DIR=str(tmp_path)) == ["True", "True"]


def test_a_long_job_runs_without_numba():
    assert uses_of_numba("sys.modules['numba'] = None") == ["False", "False"]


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
