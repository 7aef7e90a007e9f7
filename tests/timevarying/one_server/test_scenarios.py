"""Many schedules in one call, and capacity that changes."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import gpuinv as gi
from benchmarks.oracles import exact
from benchmarks.oracles.queue_chain import Chain, erlang
from tests.computations import ERLANG, GAMMA, newark_year
from tests.oracles import constant_service_sf

from .test_workload import assert_close

DURATIONS, X = np.array([3.0, 5, 2, 4]), np.array([0, 0.6, 4])
RATES = np.array([[0.4, 1.3, 0.9, 0.2], [0, 0, 0, 0], [2.5, 2.4, 0, 2.6]])
SPEEDS = np.array([[0, 1.8, 0, 0.6], [1, 1, 1, 0], [1.5, 0, 0.5, 1]])
T = np.array([0, 2, 8, 9.1, 14])
seeds = st.integers(0, 1000).map(np.random.default_rng)


def oracles(rates, speeds, t, backlog=0.0):
    jobs = [np.eye(3)[2]] * DURATIONS.size
    return [
        [exact.phase_workload(time, DURATIONS, own, pace, jobs, 2, backlog) for time in t]
        for own, pace in zip(rates, speeds, strict=True)
    ]


def table(laws, ask):
    return np.array([[ask(law) for law in row] for row in laws])


@pytest.mark.parametrize("backlog", [0, 4.3])
def test_every_question_matches_the_chain_in_every_scenario(backlog):
    queue = gi.PiecewiseMG1(DURATIONS, RATES, ERLANG, speeds=SPEEDS, initial_workload=backlog)
    workload, laws = queue.workload(T), oracles(RATES, SPEEDS, T, backlog)
    assert_close(workload.sf(X), table(laws, lambda law: law.sf(X)))
    assert_close(queue.workload(T, "nested").sf(X), table(laws, lambda law: law.sf(X)))
    assert_allclose(workload.sf([0, 70], rtol=1e-7), table(laws, lambda law: law.sf([0, 70])), 1e-7)
    assert_allclose(workload.isf(0.02), table(laws, lambda law: law.isf(0.02)), 1e-8, 1e-10)
    assert_allclose(workload.mean(), table(laws, lambda law: law.mean()), 1e-8, 1e-10)
    assert_allclose(workload.var(), table(laws, lambda law: law.var()), 1e-8, 1e-10)


def test_densities_through_an_outage():
    queue = gi.PiecewiseMG1(DURATIONS, RATES, gi.Exponential(mean=1), speeds=SPEEDS)
    for found, rates, speeds in zip(queue.workload(T[1:]).pdf(X), RATES, SPEEDS, strict=True):
        pmfs = [
            exact.phase_workload(t, DURATIONS, rates, speeds, [np.eye(2)[1]] * 4, 1).pmf
            for t in T[1:]
        ]
        assert_close(
            found, [stats.gamma.pdf(X[:, None], np.arange(1, p.size)) @ p[1:] for p in pmfs], 2e-9
        )


def test_shapes_indices_and_pooling():
    queue = gi.PiecewiseMG1(DURATIONS, RATES[:, None], ERLANG, speeds=[[1], [2]])
    whole = queue.workload(T).sf(X, full_output=True)
    assert (queue.shape, len(queue), whole.error.shape) == ((3, 2), 3, (3, 2, 5, 3))
    assert queue.plan(T, X).shape == whole.value.shape
    assert_close(queue[[2, 0], 1].workload(T).sf(X), whole.value[[2, 0], 1])
    assert_close(
        queue.workload(T[2:]).sf(X, grid=False), np.diagonal(whole.value[:, :, 2:], 0, 2, 3)
    )
    assert queue[:0].workload(T).sf(X).shape == (0, 2, 5, 3)
    weights = np.arange(6.0).reshape(3, 2)
    pooled = queue.pooled(weights)
    assert_close(pooled.workload(T).sf(X), np.tensordot(weights / 15, whole.value, 2))
    assert_close(pooled.workload(9).sf(pooled.workload(9).isf(0.1)), 0.1, 1e-8)
    assert pickle.loads(pickle.dumps(pooled)) == pooled != queue
    assert queue[0, 0]
    for refused in (len, lambda single: single[0]):
        with pytest.raises(TypeError, match="single schedule"):
            refused(queue[0, 0])


@given(seeds)
@settings(max_examples=5)
def test_a_scenario_does_not_depend_on_its_batch_or_its_place(rng):
    rates, speeds = rng.uniform(0, 1.5, (7, 4)), rng.choice([0, 1, 1, 2], (7, 4))
    rates[1], rates[2] = 0, 30  # one idle and one far overloaded
    queue, order = gi.PiecewiseMG1(DURATIONS, rates, GAMMA, speeds=speeds), rng.permutation(7)
    together = queue.workload(T).sf(X)
    assert_close(queue[order].workload(T).sf(X), together[order], 2e-10)
    assert_close([queue[i].workload(T).sf(X) for i in (0, 2)], together[[0, 2]], 2e-10)


@given(seeds, st.sampled_from([GAMMA, gi.Lognormal(mean=1, scv=1), 0.7]))
@settings(max_examples=6)
def test_a_positive_speed_is_a_change_of_clock(rng, service):
    rates, speeds = rng.uniform(0, 1.5, 4), rng.uniform(0.3, 3, 4)
    clock = np.interp(
        T, np.append(0, np.cumsum(DURATIONS)), np.append(0, np.cumsum(DURATIONS * speeds))
    )
    expected = gi.PiecewiseMG1(DURATIONS * speeds, rates / speeds, service).workload(clock).sf(X)
    assert_close(
        gi.PiecewiseMG1(DURATIONS, rates, service, speeds=speeds).workload(T).sf(X), expected
    )


def test_constant_service_through_an_outage():
    """An outage is the limit of a slow server, in which the same jobs come in no time."""
    workload = gi.PiecewiseMG1(DURATIONS, RATES, 1, speeds=SPEEDS).workload([9.1, 13])
    for found, rates, speeds in zip(workload.sf([0.35, 2.15]), RATES, SPEEDS + 1e-9, strict=True):
        done = np.interp(
            [9.1, 13],
            np.append(0, np.cumsum(DURATIONS)),
            np.append(0, np.cumsum(DURATIONS * speeds)),
        )
        expected = [
            [constant_service_sf(t, x, DURATIONS * speeds, rates / speeds, 1) for x in (0.35, 2.15)]
            for t in done
        ]
        assert_close(found, expected, 1e-6)


def test_roots_that_are_interpolated_in_the_rate():
    rates = np.random.default_rng(0).uniform(0.1, 1.4, (150, 4))
    found = gi.PiecewiseMG1(DURATIONS, rates, ERLANG).workload(T[3:]).sf(X)
    assert_close(
        found[::50], table(oracles(rates[::50], np.ones((3, 4)), T[3:]), lambda law: law.sf(X))
    )


def test_real_days_match_the_chain():
    days = newark_year()[100:112]
    found = days.workload([480, 607]).sf([5, 30])
    law = exact.phase_workload(
        480, days.durations[:32], days.rates[7, :32], np.ones(32), [np.eye(10)[9]] * 32, 5
    )
    assert_close(found[7, 0], law.sf([5, 30]))


def test_a_fast_server_forgets():
    """Late in a long interval, the queue is that of the steady state."""
    assert_close(
        gi.PiecewiseMG1([28800] * 2, [30, 70], 0.01).workload(50000).sf(0.025),
        exact.md1_sf(2.5, 0.7),
    )
    assert_allclose(
        gi.PiecewiseMG1([4000], [1.2], 1, initial_workload=5000).workload(4000).mean(), 5800
    )
    heavy = gi.PiecewiseMG1([28800] * 2, [0.8, 0.6], gi.Lognormal(mean=1, scv=1))
    assert_allclose(heavy.workload(57600).std(rtol=1e-3), 2.5, 1e-3)


@pytest.mark.parametrize("jump", [9, 9.1])
def test_a_step_in_a_rate_function_is_exact(jump):
    law = gi.Exponential(mean=0.1)
    smooth = gi.PiecewiseMG1.from_rate(
        lambda t: np.where((t >= jump) & (t < 17), 11.0, 1.0), 24, law
    )
    steps = gi.PiecewiseMG1([jump, 17 - jump, 7], [1, 11, 1], law)
    assert_close(smooth.workload(17.5).sf(X), steps.workload(17.5).sf(X))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rates": [[1, 1], [1, -1]]}, "is -1 .interval 1 of scenario 1"),
        ({"speeds": [[[1, 1]], [[np.nan, 1]]]}, r"is nan .interval 0 of scenario \(1, 0\)"),
        ({"speeds": np.inf}, "speeds is inf"),
        ({"speeds": [1, 2, 3]}, r"shape \(3,\) must broadcast.*speeds\[:, None\]"),
        ({"rates": np.ones((3, 2)), "speeds": np.ones((2, 1))}, "must broadcast"),
        ({"rates": np.broadcast_to(1.0, (10**6, 10**6, 2))}, "A batch of shape"),
    ],
)
def test_bad_scenarios_are_refused_by_name(change, message):
    with pytest.raises(ValueError, match=message):
        gi.PiecewiseMG1(**{"durations": [1, 1], "rates": [1, 1], "service": 1} | change)


def test_instability_and_misses_name_the_scenario():
    queue = gi.PiecewiseMG1(DURATIONS, RATES, ERLANG)
    with pytest.raises(ValueError, match="no periodic regime in scenario 2"):
        queue.periodic()
    with pytest.warns(gi.AccuracyWarning, match="at scenarios 0, 2, t = 8, x = 1"):
        queue.workload(8).sf(1, atol=1e-18)
    with pytest.raises(ValueError, match=r"shape of the scenarios, \(3,\)"):
        queue.pooled([1, 2])


def test_crowded_and_sparse_times_together_keep_their_own_values():
    t = np.append(np.linspace(4.5, 4.9, 300), [0.51, 0.6, 0.7, 0.8, 0.9])
    found = gi.PiecewiseMG1([8], [0.7], gi.Erlang(k=2, mean=1)).workload(t).sf([0, 1])
    chain = Chain([8], [0.7], erlang(2, 1), room=60)
    assert_allclose(found[-7:], [chain.workload_sf(time, [0, 1]) for time in t[-7:]], atol=1e-10)
