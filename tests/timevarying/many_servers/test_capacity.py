"""The least servers against their Markov chain, and the least speed against that of one server."""

from functools import partial
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuinv as gi
from benchmarks.oracles.queue_chain import Chain, erlang
from benchmarks.oracles.server_chain import Servers
from gpuinv._timevarying.many_servers.staffing import erlang_c_servers

UNIT, WITHIN, LEVEL = gi.Exponential(mean=1), 0.25, 0.8
DURATIONS, RATES = np.full(6, 2.0), np.array([1, 4, 0, 2.5, 5, 1.5])


def gives_up(chain, t):
    return 1 - chain.waiting_cdf(t, 25)


def shares(days, weights, servers, edges, value, **options):
    """The mean of value(chain, t) over the arrivals of each period that has any."""
    chains = [Servers(DURATIONS, rates, 1, servers, top=70, **options) for rates in days]
    for start, stop in pairwise(edges):
        counts = np.multiply(
            weights, np.array(days)[:, int(start) // 2 : int(stop) // 2].sum(axis=1)
        )
        means = (
            count * chain.over_arrivals(partial(value, chain), start, stop, WITHIN, 6, -1)
            for chain, count in zip(chains, counts, strict=True)
            if count
        )
        if counts.any():
            yield sum(means) / counts.sum()


def assert_least(servers, days, weights=(1,), every=2, most_abandoned=None, **options):
    edges = np.arange(0, 12.5, every)

    def meets(roster):
        found = partial(shares, days, weights, roster, edges, **options)
        if not all(
            level >= LEVEL for level in found(lambda chain, t: chain.waiting_cdf(t, WITHIN))
        ):
            return False
        return most_abandoned is None or all(share <= most_abandoned for share in found(gives_up))

    assert meets(servers)
    for period in range(edges.size - 1):
        fewer = servers - (np.arange(6) * 2 // every == period)
        assert fewer.min() < 0 or not meets(fewer)


def test_each_scenario_gets_its_least_roster():
    days = [RATES, RATES[::-1]]
    staffed = gi.PiecewiseMMc(DURATIONS, days, UNIT).least_servers(WITHIN, LEVEL)
    for servers, rates in zip(staffed.servers, days, strict=True):
        assert_least(servers, [rates])


def test_a_limit_on_abandonment_and_longer_periods():
    queue = gi.PiecewiseMMc(DURATIONS, RATES, UNIT, patience=UNIT)
    servers = queue.least_servers(WITHIN, LEVEL, every=4, most_abandoned=0.02).servers
    assert_array_equal(servers[::2], servers[1::2])
    assert_least(servers, [RATES], every=4, most_abandoned=0.02, patience=1)
    assert servers.sum() > queue.least_servers(WITHIN, LEVEL, every=4).servers.sum()


def test_a_pooled_forecast_gets_one_roster():
    days = [0.7 * RATES, 1.4 * RATES]
    staffed = (
        gi.PiecewiseMMc(DURATIONS, days, UNIT).pooled([3, 1]).least_servers(WITHIN, LEVEL, every=4)
    )
    assert staffed.shape == ()
    assert_least(staffed.servers, days, (3, 1), every=4)


def test_a_cycle_is_staffed_for_its_own_backlog():
    staffed = (
        gi.PiecewiseMMc(DURATIONS, RATES, UNIT, 9).periodic().least_servers(WITHIN, LEVEL, every=4)
    )
    assert_least(staffed.servers, [RATES], every=4, periodic=True)


def test_periods_may_divide_the_intervals():
    laws = [gi.Exponential(mean=mean) for mean in (1, 2)]
    staffed = gi.PiecewiseMMc([3, 3], [2, 4], laws).least_servers(WITHIN, LEVEL, every=2)
    assert (staffed.durations.tolist(), staffed.rates.tolist()) == ([2, 1, 1, 2], [2, 2, 4, 4])
    assert [law.mean() for law in staffed.service] == [1, 1, 2, 2]
    assert staffed.servers[1] == staffed.servers[2]


def test_erlang_c_gives_the_textbook_roster():
    """100 calls of 3 minutes in half an hour have 88.8% within 20 s with 14 agents."""
    found = [
        erlang_c_servers(np.array([10.0, 0]), 1 / 9, level).tolist() for level in (0.888, 0.889)
    ]
    assert found == [[14, 0], [15, 0]]


def test_the_least_speed_meets_the_target_and_no_less_does():
    days, speeds = [0.3 * RATES, 0.1 * RATES], np.array([1, 1, 0, 2, 1, 1])
    queue = gi.PiecewiseMG1(DURATIONS, days, gi.Erlang(k=2, mean=1), speeds=speeds)
    factors = queue.least_speed(1, LEVEL, every=6)

    def worst(factor):
        chain = Chain(DURATIONS, days[0], erlang(2, 1), factor * speeds, room=50)
        return 1 - max(
            chain.over_arrivals(chain.waiting_sf, a, a + 6, [1], 10, 1)[0] for a in (0, 6)
        )

    assert factors[0] == float(f"{factors[0]:.5g}") > factors[1]
    assert worst(factors[0]) >= LEVEL > worst(factors[0] - 1e-4)
    assert factors[1] < queue.pooled().least_speed(1, LEVEL, every=6) < factors[0]


def test_the_least_speed_of_a_steady_queue():
    """M/M/1 at the speed 2 has P(wait > 1) = exp(-1) / 2."""
    queue = gi.PiecewiseMG1([5], [1], UNIT, speeds=4).periodic()
    assert_allclose(queue.least_speed(1, 1 - np.exp(-1) / 2), 0.5, rtol=3e-5)
    assert gi.PiecewiseMG1([5], [0], UNIT).least_speed(1, 0.9) == 0


def test_a_target_out_of_reach_names_its_period():
    centre = gi.PiecewiseMMc([2, 2], [[0, 1]], UNIT, patience=UNIT)
    with pytest.raises(ValueError, match="period 1 of scenario 0, from t = 2 to 4: some jobs wait"):
        centre.least_servers(WITHIN, 1)
    with pytest.raises(ValueError, match="some jobs give up"):
        centre.least_servers(WITHIN, LEVEL, most_abandoned=0)
    with pytest.raises(ValueError, match=r"`level` must be a share .* 80"):
        centre.least_servers(WITHIN, 80)
    with pytest.raises(ValueError, match=r"period 1, from t = 2 to 4: .* outage"):
        gi.PiecewiseMG1([2] * 3, [1] * 3, UNIT, speeds=[1, 0, 1]).least_speed(1, LEVEL)
