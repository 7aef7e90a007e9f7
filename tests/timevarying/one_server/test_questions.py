"""The number in the system, waits, times in the system and service levels."""

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import gpuinv as gi
from benchmarks.oracles.queue_chain import Chain, erlang
from tests.computations import ERLANG, GAMMA

from .test_scenarios import DURATIONS, seeds
from .test_workload import assert_close

RATES, SPEEDS = np.array([0.3, 0.7, 0.5, 0.2]), np.array([0.8, 1.9, 0, 0.6])
T, W, N = np.array([0, 2.5, 8, 9.1, 14]), np.array([0, 0.7, 3.1]), np.array([0, 1, 5])


@pytest.fixture(scope="module", params=[False, True], ids=["from empty", "periodic"])
def pair(request):
    queue = gi.PiecewiseMG1(DURATIONS, RATES, ERLANG, speeds=SPEEDS)
    chain = Chain(DURATIONS, RATES, erlang(2, 1), SPEEDS, 90, request.param)
    return queue.periodic() if request.param else queue, chain


def test_the_queue_length_matches_the_chain(pair):
    present, pmf = pair[0].queue_length(T), np.array([pair[1].state(t).sum(axis=1) for t in T])
    n, mean = np.arange(pmf.shape[1]), pmf @ np.arange(pmf.shape[1])
    assert_close(present.pmf(N), pmf[:, N])
    assert_allclose(present.var(), pmf @ n**2 - mean**2, 1e-8, 1e-9)
    assert_array_equal(present.ppf(0.9), np.argmax(np.cumsum(pmf, axis=1) >= 0.9, axis=1))
    assert_close(present.transform([0.3, 1j]), pmf @ np.exp(-np.outer(n, [0.3, 1j])))
    assert_allclose(pair[0].queue_length(9.1).sf(30, rtol=1e-6), pmf[3, 31:].sum(), 1e-6)


@pytest.mark.parametrize("name", ["waiting", "sojourn"])
def test_delays_match_the_chain(name, pair):
    delay, tail = getattr(pair[0], f"{name}_time"), getattr(pair[1], f"{name}_sf")
    assert_close(delay(T).sf(W), [tail(t, W) for t in T])
    assert_close(
        [tail(t, [w])[0] for t, w in zip(T[1:], delay(T[1:]).isf(0.03), strict=True)],
        [0.03] * 4,
        1e-8,
    )
    assert_close(delay(6, until=11).sf(0.7), pair[1].over_arrivals(tail, 6, 11, [0.7], 10, 1)[0])


def test_moments_densities_and_transforms_of_a_wait_across_an_outage():
    """With exponential service of mean 1 and no arrivals, all is in closed form."""
    queue = gi.PiecewiseMG1(
        [1, 2, 1], [0] * 3, 1, speeds=[1, 0, 2], initial_workload=gi.Exponential(mean=1)
    )
    wait, s = queue.waiting_time(0), np.array([0.5, 2j])
    assert_allclose(wait.mean(), 1 + 1.5 / np.e, 1e-8)
    assert_close(wait.pdf([0.5, 2, 4]), [np.exp(-0.5), 0, 2 * np.exp(-3)], 1e-9)
    assert_close(wait.transform(s), -np.expm1(-1 - s) / (1 + s) + 2 * np.exp(-1 - 3 * s) / (2 + s))


def test_the_mean_quantile_and_density_of_a_window():
    """In an outage with negligible jobs, the wait is the time until the outage ends."""
    window = gi.PiecewiseMG1([4, 1], [1, 1], 0, speeds=[0, 1]).waiting_time(1, until=3)
    assert_allclose([window.mean(), window.var(), window.ppf(0.25)], [2, 1 / 3, 1.5], 1e-8)
    assert_close(window.pdf([0.5, 2]), [0, 0.5], 1e-9)


@given(seeds)
@settings(max_examples=4)
def test_someone_is_present_exactly_when_there_is_work(rng):
    queue = gi.PiecewiseMG1(
        DURATIONS,
        rng.uniform(0, 1.5, (2, 4)),
        GAMMA,
        speeds=rng.choice([0, 1, 2], 4),
        initial_workload=rng.choice([0, 2.5]),
    )
    assert_close(queue.queue_length(T).sf(0), queue.workload(T).sf(0))


@given(seeds)
@settings(max_examples=2)
def test_littles_law_over_a_cycle(rng):
    rates, (nodes, weights) = rng.uniform(0.1, 0.6, 2), special.roots_legendre(14)
    cycle = gi.PiecewiseMG1([2, 2], rates, ERLANG, speeds=[2.5, rng.choice([0, 1])]).periodic()
    present = cycle.queue_length([1 + nodes, 3 + nodes]).mean(rtol=1e-7) @ weights
    assert_allclose(
        present.sum(), 2 * rates.sum() * cycle.sojourn_time(0, until=4).mean(rtol=1e-6), 2e-6
    )


@pytest.mark.parametrize("service", [GAMMA, gi.Lognormal(mean=1, scv=0.5), 1])
def test_a_constant_rate_matches_mg1(service):
    single, queue = gi.MG1(0.6, service), gi.PiecewiseMG1([3, 4], [0.6, 0.6], service)
    assert_close(queue.queue_length(6.3).sf(N), single.queue_length(6.3).sf(N), 2e-10)
    assert_close(queue.periodic().sojourn_time(1).sf(W), single.sojourn_time().sf(W), 2e-10)


@given(seeds)
@settings(max_examples=3)
def test_a_window_is_the_mean_of_its_parts_by_arrivals(rng):
    rates, cuts = rng.uniform(0.1, 1.2, (2, 4)), np.sort(rng.uniform(0, 14, 3))
    queue = gi.PiecewiseMG1(DURATIONS, rates, ERLANG, speeds=SPEEDS)
    edges = np.append(0, np.cumsum(DURATIONS))
    counts = np.diff(
        [np.interp(cuts, edges, np.append(0, np.cumsum(own * DURATIONS))) for own in rates]
    )
    parts = queue.waiting_time(cuts[:-1], until=cuts[1:]).cdf(1)
    assert_close(
        queue.pooled().waiting_time(cuts[0], until=cuts[2]).cdf(1),
        np.average(parts, weights=counts),
        2e-10,
    )


@pytest.mark.parametrize("service", [1, ERLANG])
def test_behind_a_backlog_all_arrivals_are_present(service):
    queue = gi.PiecewiseMG1([4], [0.8], service, initial_workload=5)
    assert_close(queue.queue_length(3).pmf(N + 1), stats.poisson.pmf(N, 2.4))
    # A job that arrives at a waits less than 3 only if it is the first, and a > 2.
    if service == 1:
        level = (
            integrate.quad(lambda a: stats.poisson.cdf(np.floor(a - 2), 0.8 * a), 2, 4, points=[3])[
                0
            ]
            / 4
        )
        assert_close(queue.waiting_time(0, until=4).cdf(3), level)


def test_a_job_has_the_law_of_the_interval_that_begins():
    queue = gi.PiecewiseMG1([1, 1], [0, 0], [gi.Exponential(mean=1), gi.Exponential(mean=3)])
    assert_close(queue.sojourn_time([0, 1, 2]).sf(3), np.exp([-3, -1, -1]))


def test_a_smooth_rate_against_the_birth_and_death_equations():
    def change(t, state):
        pmf, rate = state[:-1], 1 + np.sin(t)
        flows = rate * pmf[:-1] - pmf[1:]
        return np.append(np.append(0, flows) - np.append(flows, 0), rate * pmf[0])

    *pmf, unhindered = integrate.solve_ivp(change, (0, 3), np.eye(41)[0], rtol=1e-11, atol=1e-13).y[
        :, -1
    ]
    queue = gi.PiecewiseMG1.from_rate(lambda t: 1 + np.sin(t), 3, gi.Exponential(mean=1))
    assert_close(queue.queue_length(3).pmf(N, atol=1e-6), np.take(pmf, N), 1e-6)
    assert_close(
        queue.waiting_time(0, until=3).cdf(0, atol=1e-6), unhindered / (4 - np.cos(3)), 1e-6
    )
    assert_close(
        queue.sojourn_time(3).sf(2, atol=1e-7), pmf @ special.gammaincc(np.arange(1, 41), 2), 1e-7
    )


def test_a_thin_layer_at_the_start_of_a_long_window_is_seen():
    """From empty, an M/M/1 queue idles load / (1 - load) service times more than it will later."""
    queue = gi.PiecewiseMG1([3600], [500], gi.Exponential(mean=1e-3))
    assert_close(queue.waiting_time(0, until=3600).cdf(0), 0.5 + 1e-3 / 3600)


def test_an_outage_that_never_ends_leaves_a_mass_at_infinity():
    queue = gi.PiecewiseMG1(
        [2, np.inf], [0, 1], 1, speeds=[1, 0], initial_workload=gi.Exponential(mean=1)
    )
    wait = queue.waiting_time(0)
    assert_close(wait.sf(1e9), np.exp(-2))
    assert_allclose([*wait.isf([0.5, 0.1]), wait.mean()], [np.log(2), np.inf, np.inf])
    assert (
        queue.sojourn_time(3, until=5).ppf(0.5) == queue.waiting_time(3, until=5).mean() == np.inf
    )


def test_windows_without_arrivals_or_out_of_order():
    queue = gi.PiecewiseMG1([2, 2], [0, 1], ERLANG)
    assert_array_equal(
        np.isnan(queue.waiting_time([0, 3, np.nan, 1], until=[2, 3, 4, 3]).cdf(1)), [1, 1, 1, 0]
    )
    for t, until, cause in (
        (3, 2, "at least `t`"),
        (1, 5, "`until` must be at most 4"),
        ([1, 2], [3] * 3, "broadcast"),
    ):
        with pytest.raises(ValueError, match=cause):
            queue.sojourn_time(t, until=until)


def test_the_plots_draw_any_quantity(pyplot):
    queue = gi.PiecewiseMG1([4], [0.8], ERLANG)
    ax = gi.plot.tail_curves(queue, 3, N, quantity="queue_length")
    assert_close(ax.lines[0].get_ydata(), queue.queue_length(3).sf(N))
    assert (
        gi.plot.tail_map(queue, [1, 2], W, quantity="waiting_time").get_ylabel() == "waiting time x"
    )
    assert gi.plot.quantile_bands(queue, [1, 2], [0.1], quantity="sojourn_time").collections
    with pytest.raises(ValueError, match="pooled"):
        gi.plot.tail_map(gi.PiecewiseMG1([4], [[1], [2]], 1), [1, 2], W)
