"""xarray, Dask and a real cluster on the loopback interface."""

import os
import time

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster

import gpuinv as gi
from gpuinv._timevarying.one_server.march.step import March
from tests.computations import ERLANG
from tests.timevarying.one_server.test_workload import assert_close

T, X = np.linspace(0, 70, 48), np.linspace(0, 20, 30)


def test_labels_carry_over(seven):
    t = xr.DataArray(T, dims="minute", coords={"shift": ("minute", T // 35)})
    found = seven.workload(t).sf(X, full_output=True)
    assert found.value.dims == found.error.dims == ("minute", "x")
    assert set(found.value.coords) == {"minute", "shift", "x"}
    assert_close(found.value, seven.workload(T).sf(X))
    assert_close(found.value.sel(minute=70, x=20), seven.workload(70).sf(20))
    assert (
        seven.workload(t).mean().dims
        == seven.workload(t).sf(t / 10, grid=False).dims
        == ("minute",)
    )
    assert gi.invert_laplace(lambda s: 1 / np.add.outer(s, [1, 2]), t).shape == (48, 2)


def test_dask_arrays_give_lazy_tiles_that_go_to_zarr(seven, tmp_path, monkeypatch):
    solves, through = [], March.through
    monkeypatch.setattr(March, "through", lambda *a: solves.append(1) or through(*a))
    lazy = seven.workload(da.from_array(T, chunks=24)).sf(da.from_array(X, chunks=15))
    assert (lazy.chunksize, solves) == ((24, 15), [])
    lazy.to_zarr(tmp_path / "grid.zarr")
    assert_close(zarr.open_array(tmp_path / "grid.zarr")[:], seven.workload(T).sf(X))


def test_other_calls_are_lazy_too(seven):
    t = da.from_array(T[::8], chunks=4)
    assert_close(seven.workload(t).mean().compute(), seven.workload(T[::8]).mean(), 1e-7)
    assert_close(
        seven.workload(t).cdf(t / 9, grid=False).compute(),
        seven.workload(T[::8]).cdf(T[::8] / 9, grid=False),
    )
    labelled = gi.invert_laplace(lambda s: 1 / (s + 1), xr.DataArray(t, dims="t"), full_output=True)
    assert labelled.error.chunks == ((4, 2),)
    assert_close(labelled.value, np.exp(-T[::8]))


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        yield client


def overflow(queue):
    return queue.workload(20).sf([1, 10])


def test_a_cluster_gives_the_direct_values(client, seven):
    assert_close(
        seven.workload(da.from_array(T, chunks=12)).sf(X).compute(), seven.workload(T).sf(X)
    )
    queues = [gi.PiecewiseMG1([10, 10], [rate, 0.5], ERLANG) for rate in (0.6, 0.9, 1.2)]
    assert_close(client.gather(client.map(overflow, queues)), list(map(overflow, queues)))


def test_warnings_of_workers_reach_the_user(client, seven):
    lazy = seven.workload(da.from_array(T[-2:], chunks=1)).sf(1, atol=1e-18)
    with pytest.warns(gi.AccuracyWarning, match="atol=1e-18") as caught:  # noqa: PT031
        lazy.compute()
        for _ in range(100):  # they travel apart from the result
            time.sleep(0.1 * (len(caught) < 2))


def die_once(block, mark, block_id=None):
    if block_id[0] == 5 and not mark.exists():
        mark.touch()
        os._exit(1)
    return block


def test_the_result_is_whole_after_a_worker_dies(client, seven, tmp_path):
    t = da.from_array(T, chunks=4).map_blocks(die_once, tmp_path / "died", meta=T)
    assert_close(seven.workload(t).sf(X).compute(), seven.workload(T).sf(X))
    assert (tmp_path / "died").exists()


RATES = np.random.default_rng(0).uniform(0.2, 1.2, (6, 3))


def batch(rates, **options):
    return gi.PiecewiseMG1([4, 3, 5], rates, gi.Exponential(mean=1), **options)


def test_labelled_scenarios_give_labelled_results():
    rates = xr.DataArray(RATES, dims=("day", "shift"), coords={"day": list("abcdef")})
    speeds = xr.DataArray([0.8, 1.5], dims="capacity")
    found = batch(rates, speeds=speeds).workload([5, 12]).sf([0, 2])
    assert found.dims == ("day", "capacity", "t", "x")
    assert_close(found.sel(day="c")[1], batch(RATES[2], speeds=1.5).workload([5, 12]).sf([0, 2]))
    assert batch(rates)[1:3].queue_length(5).mean().day.values.tolist() == ["b", "c"]
    assert batch(RATES).workload(xr.DataArray([5.0], dims="when")).mean().dims == (
        "scenario",
        "when",
    )
    windows = batch(rates).pooled().waiting_time(xr.DataArray([0, 4], dims="from"), until=12).cdf(1)
    assert windows["from"].values.tolist() == [0, 4]
    assert_close(windows, batch(RATES).pooled().waiting_time([0, 4], until=12).cdf(1))


def test_lazy_scenarios_take_a_task_for_each_chunk_on_a_cluster(client):
    lazy = batch(da.from_array(RATES, chunks=(2, 2))).workload([5, 12]).sf([0, 2])
    assert lazy.chunks == ((2, 2, 2), (2,), (2,))
    assert_close(client.compute(lazy).result(), batch(RATES).workload([5, 12]).sf([0, 2]))
    pooled = batch(da.from_array(RATES, chunks=2)).pooled().sojourn_time(3, until=9).cdf(2)
    assert_close(client.compute(pooled).result(), batch(RATES).pooled().sojourn_time(3, 9).cdf(2))


def test_a_fault_in_a_lazy_chunk_names_its_scenario():
    rates = RATES.copy()
    rates[5, 1] = -1
    with pytest.raises(ValueError, match="interval 1 of scenario 5"):
        batch(da.from_array(rates, chunks=2)).workload(5).mean().compute(scheduler="sync")


def test_labelled_windows_are_paired_by_position(seven):
    t = xr.DataArray([0.0, 20, 40], dims="hour", coords={"hour": [0, 1, 2]})
    found = seven.waiting_time(t[:-1], until=t[1:]).sf(3)
    assert found.hour.values.tolist() == [0, 1]
    assert_close(found.values, seven.waiting_time([0, 20], until=[20, 40]).sf(3))
    with pytest.raises(ValueError, match="same length along 'hour'"):
        seven.waiting_time(t, until=t[1:])
