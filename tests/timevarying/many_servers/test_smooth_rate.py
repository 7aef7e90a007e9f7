"""Many servers under a smooth rate, against the forward equations."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gpuinv as gi
from benchmarks.oracles.server_chain import SmoothServers

CALL, PATIENCE = gi.Exponential(mean=1), gi.Exponential(mean=2)
ROSTER, ATOL = [3, 6, 2], 1e-7


def wave(t):
    return 3 + 2 * np.sin(t)


@pytest.fixture(scope="module")
def centre():
    return gi.PiecewiseMMc.from_rate(
        wave, 6, CALL, ROSTER, patience=PATIENCE, room=5, initial_jobs=2
    )


@pytest.fixture(scope="module")
def chain():
    return SmoothServers(wave, [2] * 3, 1, ROSTER, patience=2, room=5, initial=2, top=20)


@pytest.mark.parametrize("t", [0, 1.3, 2, 4, 6])
def test_the_count_follows_the_roster(centre, chain, t):
    found = centre.queue_length(t).sf([0, 3, 6], atol=ATOL)
    assert_allclose(found, chain.queue_length_sf(t, [0, 3, 6]), rtol=0, atol=ATOL)


def test_many_times_keep_the_jump_where_servers_leave(centre, chain):
    t = np.linspace(0, 6, 151)
    expected = [chain.number_waiting_sf(own, 1) for own in t]
    assert_allclose(centre.number_waiting(t).sf(1, atol=1e-6), expected, rtol=0, atol=1e-6)


def test_a_wait_sees_the_servers_that_come_after_the_last_time_that_is_asked(centre, chain):
    found = centre.waiting_time(1.7).cdf(0.5, atol=ATOL)
    assert_allclose(found, chain.waiting_cdf(1.7, 0.5), rtol=0, atol=ATOL)


def test_a_window_weighs_its_arrivals_by_the_rate(centre, chain):
    level = chain.over_arrivals(lambda t: chain.waiting_cdf(t, 0.5), 1, 5, 0.5, grading=1)
    assert_allclose(centre.waiting_time(1, until=5).cdf(0.5, atol=ATOL), level, rtol=0, atol=ATOL)
    blocked = chain.over_arrivals(chain.blocked, 1, 5)
    assert_allclose(centre.blocked(1, until=5, atol=ATOL), blocked, rtol=0, atol=ATOL)


def test_those_who_give_up_have_their_mass_at_infinity(centre, chain):
    served = chain.waiting_cdf(5, 60)
    assert_allclose(centre.abandoned(5, atol=ATOL), 1 - served - chain.blocked(5), 0, ATOL)
    assert centre.waiting_time(5).mean() == np.inf
    found = centre.waiting_time(5, served=True).cdf(0.5, atol=ATOL)
    assert_allclose(found, chain.waiting_cdf(5, 0.5) / served, rtol=0, atol=ATOL)


def test_a_cycle_with_patience_like_the_service_has_a_poisson_count():
    """Its mean follows m' = rate - m, whatever the servers are."""
    cycle = gi.PiecewiseMMc.from_rate(wave, 2 * np.pi, CALL, 3, patience=CALL).periodic()
    mean = 3 + np.sin(2) - np.cos(2)
    assert_allclose(cycle.queue_length(2).sf(4, atol=ATOL), stats.poisson.sf(4, mean), 0, ATOL)
    assert cycle.queue_length(2).ppf(0.9) == stats.poisson.ppf(0.9, mean)


def test_it_travels_and_says_how_it_was_built(centre):
    assert pickle.loads(pickle.dumps(centre)) == centre
    assert repr(centre).startswith("PiecewiseMMc.from_rate(..., duration=6.0, service=")


@pytest.mark.parametrize(
    ("use", "words"),
    [
        (lambda: gi.PiecewiseMMc.from_rate(wave, 6, CALL, [3, 2.5]), r"servers\[1\] is 2.5"),
        (lambda: gi.PiecewiseMMc.from_rate(wave, 6, CALL, [[3], [4]]), "servers"),
        (lambda: gi.PiecewiseMMc.from_rate(wave, 6, CALL, []), "servers"),
        (lambda: gi.PiecewiseMMc.from_rate(wave, 6, 1.0, 3), "exponential"),
        (lambda: gi.PiecewiseMMc.from_rate(wave, 6, CALL).least_servers(1, 0.8), "from_rate"),
    ],
)
def test_bad_input_names_its_cause(use, words):
    with pytest.raises(ValueError, match=words):
        use()
