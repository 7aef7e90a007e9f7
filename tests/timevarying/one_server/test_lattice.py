"""Constant service over many thousand service times, where the chain leaps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpuinv as gi
from benchmarks.oracles import exact
from gpuinv._timevarying.one_server.lattice import leaps

#: A day of a server that takes 0.06 s for a job.
LOADS = 0.5 - 0.37 * np.cos(2 * np.pi * np.arange(24) / 24)
STEP, HOURS = 0.06, 3600.0 * np.arange(1, 25)
DAY = gi.PiecewiseMG1([3600] * 24, LOADS / STEP, STEP)


def test_each_hour_of_a_fast_server_ends_in_its_steady_state():
    x, workload = np.array([0, 1.7, 8.2]), DAY.workload(HOURS)
    expected = [[exact.md1_sf(v, load) for v in x] for load in LOADS]
    assert_allclose(workload.sf(STEP * x), expected, rtol=0, atol=1e-11)
    assert_allclose(workload.mean(), STEP * LOADS / (2 * (1 - LOADS)), rtol=1e-9)


def test_a_long_run_keeps_its_digits():
    """The times are so close that one chain runs through half a million epochs."""
    t, x = np.linspace(1000, 30_000, 150), np.array([0, 3.3])
    found = gi.PiecewiseMG1([30_000], [0.87 / STEP], STEP).workload(t).sf(STEP * x)
    assert_allclose(found, [[exact.md1_sf(v, 0.87) for v in x]] * t.size, rtol=0, atol=1e-11)


def test_tiny_tails_keep_their_digits_down_to_underflow():
    found = DAY.workload(HOURS[0]).sf(STEP * np.array([12.5, 400]), rtol=1e-8)
    assert_allclose(found, [exact.md1_sf(12.5, LOADS[0]), 0], rtol=1e-8, atol=1e-307)


def test_leaps_follow_a_transient():
    durations, rates = np.array([150.3, 120, 200]), np.array([0.9, 1.2, 0.95])
    t, x = [149, 270.3, 460], [0, 2.5, 30.1]
    expected = [[exact.constant_sf(u, v, durations, rates) for v in x] for u in t]
    found = gi.PiecewiseMG1(durations, rates, 1).workload(t).sf(x)
    assert_allclose(found, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("backlog", [0, 7.3])
def test_leaps_agree_with_single_epochs(backlog, monkeypatch):
    mixed = gi.Mixture(probs=[0.7, 0.3], components=[0.5, 1.5])
    queue = gi.PiecewiseMG1(
        [400, 6, 350.2, 100],
        [0.9, 1, 0.8, 0],
        [1, mixed, mixed, 1],
        speeds=[1, 0, 0.75, 1],
        initial_workload=backlog,
    )
    workload, x = queue.workload([399, 406, 700, 756.2, 850]), [0, 1, 12.2]
    leaping = workload.sf(x)
    monkeypatch.setattr(leaps, "_MOST_STATES", 0)
    assert_allclose(leaping, workload.sf(x), rtol=0, atol=1e-12)
