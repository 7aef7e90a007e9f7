"""The same numerics on other array libraries, and the traffic between host and device."""

from functools import cache

import array_api_strict as strict
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpuinv as gi
from gpuinv._timevarying.one_server.march.step import March
from tests.computations import COMPUTATIONS, GAMMA, as_doubles

DEVICE = strict.Device("device1")
each_computation = pytest.mark.parametrize("name", COMPUTATIONS)


@cache
def on_numpy(name):
    with gi.use_backend("numpy"):
        return COMPUTATIONS[name](as_doubles)


def on_strict(points):
    return strict.asarray(as_doubles(points), device=DEVICE)


def assert_agrees(found, name):
    assert found.dtype == on_numpy(name).dtype
    assert_allclose(found, on_numpy(name), rtol=1e-9, atol=1e-10)


@each_computation
def test_strict_arrays_stay_on_their_device(name):
    with strict.ArrayAPIStrictFlags(boolean_indexing=False, data_dependent_shapes=False):
        found = COMPUTATIONS[name](on_strict)
    assert found.device == DEVICE
    assert_agrees(np.asarray(found.to_device(strict.Device("CPU_DEVICE"))), name)


@each_computation
def test_torch_tensors_come_back_as_tensors(name):
    torch = pytest.importorskip("torch")
    found = COMPUTATIONS[name](lambda points: torch.asarray(as_doubles(points)))
    assert isinstance(found, torch.Tensor)
    assert_agrees(found.numpy(), name)


def test_single_precision_tensors_are_computed_in_double():
    torch = pytest.importorskip("torch")
    found = gi.invert_laplace(lambda s: 1 / (s + 1), torch.tensor([1.0, 2.0], requires_grad=True))
    assert_allclose(found.numpy(), np.exp([-1.0, -2.0]), atol=1e-11, rtol=0)


@pytest.mark.gpu
@each_computation
def test_cupy_arrays_stay_on_the_gpu(name):
    import cupy

    with cupy.cuda.Stream(non_blocking=True):
        found = COMPUTATIONS[name](lambda points: cupy.asarray(as_doubles(points)))
        assert isinstance(found, cupy.ndarray)
        assert_agrees(found.get(), name)


@pytest.mark.gpu
@each_computation
def test_numpy_arrays_come_back_from_the_gpu(name):
    with gi.use_backend("cupy"):
        found = COMPUTATIONS[name](as_doubles)
    assert isinstance(found, np.ndarray)
    assert_agrees(found, name)


def test_devices_must_match_and_have_doubles():
    workload = gi.MG1(0.5, GAMMA).workload(on_strict([1]))
    with pytest.raises(ValueError, match="one device"):
        workload.sf(strict.asarray([1.0], device=strict.Device("device2")))
    with pytest.raises(TypeError, match="double precision"):
        GAMMA.sf(strict.asarray([1.0], dtype=strict.float32, device=strict.Device("no_float64")))


def count_calls(monkeypatch, owner, names):
    calls = []

    def counted(function):
        def counting(*args, **kwargs):
            calls.append(1)
            return function(*args, **kwargs)

        return counting

    for name in names:
        monkeypatch.setattr(owner, name, counted(getattr(owner, name)))
    return calls


def solve_day(intervals):
    rates = np.resize([0.6, 0.9, 0.5], intervals)
    queue = gi.PiecewiseMG1([10] * intervals, rates, GAMMA)
    return queue.workload(on_strict(np.linspace(0, 10 * intervals, 29))).sf(on_strict([0, 1, 10]))


def test_host_waits_no_more_often_for_96_intervals_than_for_7(monkeypatch):
    waits = (
        "__bool__",
        "__int__",
        "__float__",
        "__complex__",
        "__index__",
        "__dlpack__",
        "to_device",
    )
    calls = count_calls(monkeypatch, type(on_strict([1])), waits)
    attempts = count_calls(monkeypatch, March, ["through"])
    counts = []
    for intervals in (7, 96):
        solve_day(intervals)
        counts.append((len(attempts), len(calls)))
        attempts.clear()
        calls.clear()
    (few_attempts, few), (many_attempts, many) = counts
    assert few_attempts == many_attempts == 2
    assert 0 < many <= few <= 20
