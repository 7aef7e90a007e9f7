"""Choosing a back end, with a stand-in for CuPy that fails in each known way."""

import sys
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpuinv as gi
from gpuinv._backend import cards, gpu, selection
from gpuinv._backend.device import HOST
from tests.computations import newark_year

MILLION = np.linspace(0, 20, 10**6)


def decay(t=1.0, **options):
    return gi.invert_laplace(lambda s: 1 / (s + 1), t, **options)


def failing(error):
    def fail(*args, **kwargs):
        raise error

    return fail


@pytest.fixture
def cupy(monkeypatch):
    """NumPy under CuPy's name, with one device and no compiler for raw kernels."""
    module = SimpleNamespace(
        cuda=SimpleNamespace(runtime=SimpleNamespace(getDeviceCount=lambda: 1)),
        asarray=np.asarray,
        exp=np.exp,
        fft=SimpleNamespace(fft=np.fft.fft),
        RawKernel=failing(Exception("CompileException")),
    )
    monkeypatch.delenv("GPUINV_BACKEND", raising=False)
    monkeypatch.setattr(gpu, "_probes", {})
    monkeypatch.setattr(gpu, "import_module", lambda name: module)
    return module


class WithoutBlas(np.ndarray):
    __matmul__ = failing(ImportError("libcublas.so.13"))


@pytest.mark.parametrize(
    ("owner", "name", "replacement", "cause"),
    [
        (
            "runtime",
            "getDeviceCount",
            failing(RuntimeError("cudaErrorInsufficientDriver")),
            "Insuff",
        ),
        ("runtime", "getDeviceCount", failing(RuntimeError("cudaErrorNoDevice")), "NoDevice"),
        ("runtime", "getDeviceCount", lambda: 0, "0 devices"),
        ("cupy", "asarray", failing(RuntimeError("cudaErrorSystemDriverMismatch")), "Mismatch"),
        ("cupy", "asarray", failing(RuntimeError("cudaErrorInitializationError")), "Initial"),
        ("cupy", "exp", failing(RuntimeError("libnvrtc.so")), "NVRTC.*libnvrtc"),
        ("cupy", "exp", failing(Exception("invalid value for -arch")), "NVRTC.*-arch"),
        ("cupy", "exp", np.sin, "differs from NumPy"),
        ("cupy", "asarray", lambda a: a.view(WithoutBlas), "cuBLAS"),
        ("fft", "fft", failing(ImportError("libcufft")), "cuFFT"),
        ("gpu", "import_module", failing(ImportError("libamdhip64")), "cannot be imported"),
    ],
)
def test_an_unusable_gpu_keeps_its_reason(
    cupy, monkeypatch, capsys, owner, name, replacement, cause
):
    owners = {"cupy": cupy, "runtime": cupy.cuda.runtime, "fft": cupy.fft}
    monkeypatch.setattr(owners.get(owner, gpu), name, replacement)
    with pytest.raises(RuntimeError, match=cause):
        decay(backend="cupy")
    assert_allclose(decay(MILLION, backend="auto"), np.exp(-MILLION), rtol=0, atol=1e-10)
    gi.show_config()
    assert gpu.probe().failure in capsys.readouterr().out


def test_lesser_faults_are_noted_and_worked_around(cupy):
    def count():
        warnings.warn("two CuPy wheels are installed", stacklevel=1)
        return 1

    cupy.cuda.runtime.getDeviceCount = count
    found = gpu.probe()
    assert (found.failure, found.kernels) == ("", None)
    assert "CompileException" in found.notes[0]
    assert "two CuPy wheels" in found.notes[1]


@pytest.fixture
def working_gpu(cupy, monkeypatch):
    monkeypatch.setattr(gpu, "current_device", lambda: replace(HOST, name="cupy", tile=2**20))
    monkeypatch.setattr(gpu, "_is_installed", lambda: True)
    monkeypatch.setattr(cards, "allowed_threads", lambda: 2)


def test_auto_waits_for_a_job_that_repays_the_gpu(working_gpu, seven):
    def chosen(size, **backend):
        return seven.plan(np.linspace(0, 70, size), np.arange(size), **backend).backend

    assert chosen(2000) == "numpy"
    assert not gpu.is_probed()
    assert [chosen(size) for size in (20_000, 2000, 10)] == ["cupy", "cupy", "numpy"]
    assert chosen(10_000, backend="numpy") == "numpy"


def days(count):
    rates = np.linspace(0.5, 0.8, 96 * count).reshape(count, 96)
    return gi.PiecewiseMG1([15] * 96, rates, gi.Exponential(mean=1))


def test_auto_goes_by_the_work_and_not_by_the_points(working_gpu):
    assert [days(count).plan(1440, 5).backend for count in (1, 2000)] == ["numpy", "numpy"]
    assert days(2000).periodic().plan(1440, 5).backend == "cupy"


@pytest.mark.parametrize(
    ("card", "threads", "count", "expected"),
    [
        (cards.CONSUMER, 2, 8, "numpy"),
        (cards.CONSUMER, 2, 365, "numpy"),
        (cards.CONSUMER, 2, 10_000, "cupy"),
        (cards.CONSUMER, 64, 10_000, "numpy"),
        (cards.Card(2, cards.CONSUMER.speed), 2, 10_000, "numpy"),
        (cards.DATA_CENTRE, 16, 20_000, "cupy"),
    ],
)
def test_auto_charges_a_launch_for_the_multiprocessors_that_it_fills(
    working_gpu, monkeypatch, card, threads, count, expected
):
    monkeypatch.setattr(cards, "allowed_threads", lambda: threads)
    monkeypatch.setattr(gpu, "_probe", lambda: gpu.Probe(card=card))
    gpu.probe()
    assert days(count).plan(1440, 5).backend == expected


def test_a_few_blocks_take_as_long_as_a_full_card():
    card = cards.Card(multiprocessors=128, speed=1e9)
    seconds = [card.seconds(blocks, 1e9) - cards.LAUNCH for blocks in (1, 8, 128, 129)]
    assert_allclose(seconds, [1, 1, 1, 2])


def test_auto_leaves_one_long_schedule_to_the_host(working_gpu):
    gpu.probe()
    year, ends = newark_year(), 15.0 * np.arange(1, 35_041)
    whole = gi.PiecewiseMG1([15] * 35_040, year.rates.ravel(), year.service)
    assert whole.plan(ends, 5).backend == "numpy"


def test_the_default_comes_from_the_block_then_the_environment(working_gpu, seven, monkeypatch):
    monkeypatch.setenv("GPUINV_BACKEND", "cupy")
    with gi.use_backend("numpy"):
        assert seven.plan(1, 1).backend == "numpy"
    assert seven.plan(1, 1).backend == "cupy"
    monkeypatch.setenv("GPUINV_BACKEND", "cuda")
    with pytest.raises(ValueError, match="GPUINV_BACKEND"):
        decay()


def test_tiles_are_halved_until_they_fit(working_gpu):
    def task(device, fits):
        if device.name == "cupy" and device.tile > fits:
            raise MemoryError
        return device.name, device.tile

    assert selection.run(lambda d: task(d, 10**5), "cupy", HOST, lambda _: 1) == ("cupy", 2**16)
    assert selection.run(lambda d: task(d, 0), "auto", HOST, lambda _: 1e10)[0] == "numpy"
    with pytest.raises(MemoryError):
        selection.run(lambda d: task(d, 0), "cupy", HOST, lambda _: 1)


def test_tiles_follow_the_free_memory(cupy, monkeypatch):
    pool = SimpleNamespace(free_bytes=lambda: 2**28, get_limit=lambda: 0, used_bytes=lambda: 2**26)
    cupy.get_default_memory_pool = lambda: pool
    cupy.cuda.Device = lambda: SimpleNamespace(mem_info=(5 * 2**28, 2**33))
    assert gpu.current_device().tile == 2**20
    pool.get_limit = lambda: 2**28
    assert gpu.current_device().tile == 2**17


def test_small_tiles_change_nothing(working_gpu, seven, monkeypatch):
    monkeypatch.setattr(gpu, "current_device", lambda: replace(HOST, name="cupy", tile=2**12))
    workload, x = seven.workload(np.linspace(0, 70, 300)), np.linspace(0, 30, 300)
    assert_allclose(workload.sf(x, backend="cupy"), workload.sf(x, backend="numpy"), 0, 1e-11)


@pytest.mark.parametrize(
    ("module", "extra", "use"),
    [
        ("tqdm", "progress", lambda: decay(progress=True)),
        ("matplotlib.figure", "plot", lambda: gi.plot.tail_curves(gi.MG1(0.5, 1), 1, [1, 2])),
    ],
)
def test_a_missing_extra_says_what_to_install(module, extra, use, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
        use()
