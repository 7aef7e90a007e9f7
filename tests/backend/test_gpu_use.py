"""What GPU users type around the numerics, and the traffic that it makes.

Counting needs the mock of tests/cupy_on_cpu. Counts are not timings, so they can be tests.
"""

import math
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpuinv as gi
from benchmarks.gpu_jobs import BATCH_QUESTIONS, QUESTIONS, QUEUES, centre, forecast, runway
from gpuinv._backend import gpu
from gpuinv._backend.kernels import cuda_launch
from tests.computations import ERLANG, newark_year, two

pytestmark = pytest.mark.gpu
T, ENDS = np.array([0.5, 1, 2]), 15.0 * np.arange(1, 97)


def assert_close(found, expected):
    assert_allclose(found.get() if hasattr(found, "get") else found, expected, rtol=0, atol=1e-10)


@pytest.fixture
def cupy():
    return sys.modules["cupy"]


@pytest.fixture
def mock(cupy):
    if not (found := sys.modules.get("tests.cupy_on_cpu.mock")):
        pytest.skip("only the mock counts launches and copies")
    cupy.get_default_memory_pool().free_all_blocks()
    found.reset()
    return found


def decay(t, **options):
    return gi.invert_laplace(lambda s: 1 / (s + 1), t, **options)


def test_a_full_device_is_not_remembered_as_no_device(mock, monkeypatch):
    monkeypatch.setattr(gpu, "_probes", {})
    with monkeypatch.context() as full:
        full.setattr(mock, "memory", 0)
        pool = sys.modules["cupy"].get_default_memory_pool()
        # What the pool can still hand out is taken first.
        held = [sys.modules["cupy"].empty(64) for _ in range(pool.free_bytes() // 512)]
        with pytest.raises(RuntimeError, match="OutOfMemory"):
            decay(T, backend="cupy")
        del held
    assert_close(decay(T, backend="cupy"), np.exp(-T))


@pytest.mark.parametrize(
    "ask",
    [
        decay,
        lambda t: two(ERLANG).workload(t).sf([0, 1]),
        lambda t: two(ERLANG).waiting_time(t, until=3).cdf(1),
        lambda t: gi.PiecewiseMG1([1] * 3, t[None, :], ERLANG).workload(2.5).mean(),
    ],
)
def test_work_follows_its_arrays_to_another_device_and_stream(ask, cupy, mock):
    with cupy.cuda.Device(1):
        t, stream = cupy.asarray(T), cupy.cuda.Stream(non_blocking=True)
        stream.use()
    try:
        found = ask(t)
    finally:
        with cupy.cuda.Device(1):
            cupy.cuda.Stream.null.use()
    assert (found.device.id, cupy.cuda.Device().id) == (1, 0)
    assert set(mock.streams) == {(1, stream.ptr)}
    assert_close(found, ask(T))


@pytest.mark.parametrize("number", [0, 1])
@pytest.mark.parametrize("backend", ["auto", "cupy"])
def test_a_transform_may_be_written_for_cupy(number, backend, cupy):
    with cupy.cuda.Device(number):
        rates = cupy.asarray([1.0, 2.0])
    sizes = []

    def closure(s):
        value = cupy.mean(rates / (s[..., None] + rates), axis=-1)
        sizes.append(s.size)
        return value

    density = (np.exp(-T) + 2 * np.exp(-2 * T)) / 2
    assert_close(gi.invert_laplace(closure, T, backend=backend), density)
    assert min(sizes) > 1 or len(sizes) < 40
    assert_close(
        gi.FromTransform(transform=closure).sf(T, backend=backend),
        (np.exp(-T) + np.exp(-2 * T)) / 2,
    )


def test_a_transform_may_call_cupy_functions(cupy):
    poisson = np.exp(-1) / np.array([1, 1, 2])
    assert_close(gi.invert_gf(lambda z: cupy.exp(z - 1), cupy.arange(3)), poisson)
    law = gi.FromTransform(transform=lambda s: cupy.exp(-2 * cupy.log(1 + s / 2)))
    assert_close(two(law).workload(cupy.asarray(T)).sf(1), two(ERLANG).workload(T).sf(1))


@pytest.mark.parametrize(
    "ask",
    [
        decay,
        lambda t: two(ERLANG).workload(t).sf(1),
        lambda x: two(ERLANG).workload(5).sf(x),
        lambda x: gi.MG1(0.5, ERLANG).workload().sf(x),
    ],
)
def test_a_million_points_are_not_copied_to_and_fro(ask, cupy, mock):
    points = np.linspace(0, 8, 10**6)
    on_device = cupy.asarray(points)
    mock.reset()
    found = ask(on_device)
    assert mock.counts["h2d_bytes"] + mock.counts["d2h_bytes"] < 2.5 * found.nbytes
    assert_close(found, ask(points))


@pytest.mark.parametrize(
    "ask",
    [
        lambda **o: decay(np.linspace(0, 8, 3 * 10**6), **o),
        lambda **o: two(ERLANG).workload(np.linspace(0, 8, 1800)).sf(np.linspace(0, 9, 1800), **o),
        lambda **o: two(ERLANG).workload(5).sf(np.linspace(0, 9, 3 * 10**6), **o),
    ],
)
def test_a_result_larger_than_the_device_is_streamed(ask, mock, monkeypatch):
    monkeypatch.setattr(mock, "memory", 2**24)
    found = ask(backend="cupy")
    assert found.nbytes > mock.memory
    assert mock.counts["d2h_bytes"] > 0.9 * found.nbytes
    assert_close(found, ask(backend="numpy"))


def test_a_limit_on_the_pool_is_kept(cupy):
    pool = cupy.get_default_memory_pool()
    pool.free_all_blocks()
    pool.set_limit(pool.total_bytes() + 2**23)
    try:
        found = (
            two(ERLANG).workload(np.linspace(0, 8, 300)).sf(np.linspace(0, 9, 300), backend="cupy")
        )
    finally:
        pool.set_limit(0)
    assert_close(found, two(ERLANG).workload(np.linspace(0, 8, 300)).sf(np.linspace(0, 9, 300)))


def test_xarray_around_cupy_gives_a_labelled_cupy_result(cupy):
    xr = pytest.importorskip("xarray")
    rates = xr.DataArray(cupy.asarray([[1.1, 0.4]]), dims=("day", "shift"))
    t = xr.DataArray(cupy.asarray(T), dims="hour")
    found = gi.PiecewiseMG1([4, 4], rates, ERLANG).workload(t).sf([0, 1])
    assert (found.dims, type(found.data)) == (("day", "hour", "x"), cupy.ndarray)
    assert_close(found.data[0], two(ERLANG).workload(T).sf([0, 1]))
    assert_close(decay(t).data, np.exp(-T))


def test_dask_around_cupy_gives_lazy_cupy_chunks(cupy):
    da = pytest.importorskip("dask.array")
    rates = da.from_array(cupy.asarray([[1.1, 0.4]] * 2), chunks=(1, 2))
    for lazy, expected in (
        (decay(da.from_array(cupy.asarray(T), chunks=2)), np.exp(-T)),
        (
            gi.PiecewiseMG1([4, 4], rates, ERLANG).workload(T).sf(1),
            [two(ERLANG).workload(T).sf(1)] * 2,
        ),
    ):
        found = lazy.compute(scheduler="sync")
        assert type(lazy._meta) is type(found) is cupy.ndarray
        assert_close(found, expected)


def test_launches_are_few_and_do_not_grow_with_the_days(mock):
    launches = []
    for days in (newark_year()[104], newark_year()[104:120]):
        mock.reset()
        found = days.workload(ENDS).sf([5, 15, 30], backend="cupy")
        launches.append(mock.counts["launch"] + mock.counts["library"])
        assert_close(found, days.workload(ENDS).sf([5, 15, 30], backend="numpy"))
    assert launches[0] <= 500
    assert launches[1] <= 1.5 * launches[0]


def counted(mock, job):
    """The launches and the bytes that come down, once the result is found to be NumPy's."""
    mock.reset()
    with gi.use_backend("cupy"):
        found = job()
    counts = mock.counts.copy()
    with gi.use_backend("numpy"):
        assert_close(found, job())
    return counts["launch"] + counts["library"], counts["d2h_bytes"]


@pytest.mark.parametrize("kind", QUEUES)
@pytest.mark.parametrize("question", QUESTIONS)
def test_the_planners_questions_take_few_launches(question, kind, mock):
    (queue, wait), ask = QUEUES[kind], QUESTIONS[question]
    day, _ = counted(mock, lambda: ask(queue(1), wait))
    week, down = counted(mock, lambda: ask(queue(8), wait))
    assert day <= 300
    assert week <= 1.5 * day
    if question == "Hourly service levels":  # no state comes down
        assert down < 50_000


@pytest.mark.parametrize("question", BATCH_QUESTIONS)
def test_the_launches_and_waits_of_a_batch_do_not_grow_with_its_draws(question, mock, monkeypatch):
    monkeypatch.setattr(mock, "memory", 2**33)
    counts = []
    for draws in (700, 1400):
        mock.reset()
        with gi.use_backend("cupy"):
            found = BATCH_QUESTIONS[question](forecast(draws))
        counts.append([mock.counts["launch"] + mock.counts["library"], mock.counts["sync"]])
        assert mock.kernels["reduced"] >= 2
        assert not mock.kernels["march"]
    assert np.all(np.array(counts) <= [200, 15])
    assert counts[1][0] <= counts[0][0] + 30  # a few draws may go again in the wide frame
    with gi.use_backend("numpy"):
        alone = BATCH_QUESTIONS[question](forecast(draws)[-1])
    assert_allclose(found[-1], alone, rtol=0, atol=1e-6 if "p95" in question else 1e-10)


def test_a_grid_with_rtol_takes_few_launches(mock, monkeypatch):
    monkeypatch.setattr(mock, "memory", 2**33)
    workload, x = runway(1)[0].workload(np.linspace(300, 1440, 100)), np.linspace(0, 120, 100)
    found = workload.sf(x, rtol=1e-6, backend="cupy")
    assert mock.counts["launch"] + mock.counts["library"] <= 1000
    assert mock.counts["sync"] <= 50
    assert_allclose(found, workload.sf(x, rtol=1e-6, backend="numpy"), rtol=2e-6)


@pytest.mark.parametrize("question", QUESTIONS)
def test_launches_do_not_grow_with_the_intervals_of_many_servers(question, mock):
    few, many = (
        counted(mock, lambda n=n: QUESTIONS[question](centre(1, n), 1 / 3))[0] for n in (1, 4)
    )
    assert many <= 1.5 * few


@pytest.mark.parametrize("kernel", ["march", "births"])
def test_a_long_schedule_is_cut_into_short_launches(kernel, mock, monkeypatch):
    """A launch is made a hundredth as long, so that four days can stand for a year."""
    monkeypatch.setattr(cuda_launch, "_INSTRUCTIONS_PER_LAUNCH", 1.2e7)
    schedule = [15] * 384, newark_year()[104:108].rates.ravel(), gi.Exponential(mean=1.8)
    queue = gi.PiecewiseMG1(*schedule) if kernel == "march" else gi.PiecewiseMMc(*schedule, 1)
    counted(mock, lambda: queue.waiting_time(15.0 * np.arange(1, 385)).sf(5))
    assert mock.kernels[kernel] >= 8
    mock.reset()
    size = 35_040 if kernel == "march" else 4_000  # the latter's array code takes 1 ms a step
    long = [15] * size, newark_year().rates.ravel()[:size], gi.Exponential(mean=0.2)
    queue = gi.PiecewiseMG1(*long) if kernel == "march" else gi.PiecewiseMMc(*long, 1)
    queue.waiting_time(15.0 * size).sf(5, backend="auto", atol=1e-4)
    assert not mock.counts["launch"]


@pytest.mark.parametrize(
    "axes", [[gi.Continuous(np.linspace(1, 4, 300))] * 2, [gi.Discrete(np.arange(20))] * 3]
)
def test_auto_is_told_the_work_of_an_inversion(axes, mock):
    gpu.probe()

    def product(*variables):
        return 1 / math.prod(3 + variable for variable in variables)

    mock.reset()
    found = gi.invert(product, *axes, backend="auto")
    assert mock.counts["launch"]
    assert_close(found, gi.invert(product, *axes, backend="numpy"))


def test_a_law_written_with_cupy_is_evaluated_on_whole_arrays(cupy, mock):
    law = gi.FromTransform(transform=lambda s: cupy.exp(-2 * cupy.log(1 + s / 2)))
    found = two(law).workload(T).sf(1, backend="cupy")
    assert mock.counts["sync"] < 200
    assert_close(found, two(ERLANG).workload(T).sf(1))


def test_a_first_day_compiles_few_kernels(mock):
    code = """
from tests.cupy_on_cpu import mock
from tests.backend.test_gpu_use import ENDS, gpu, newark_year
gpu.probe()
mock.reset()
newark_year()[104].workload(ENDS).sf([5, 15, 30], backend="cupy")
print(mock.counts["module"])
"""
    assert 0 < int(subprocess.check_output([sys.executable, "-c", code])) <= 30
