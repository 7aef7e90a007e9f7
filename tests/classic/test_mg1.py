"""The M/G/1 queue, against closed forms and Markov chains."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import gpuinv as gi
from benchmarks.oracles.exact import steady_phases
from tests.computations import ERLANG, GAMMA, LOGNORMAL
from tests.oracles import erlang_workload_sf, phase_laws
from tests.pairs import busy_density
from tests.timevarying.one_server.test_workload import X, assert_close

EXPONENTIAL = gi.Exponential(mean=1)
loads = pytest.mark.parametrize("load", [0.1, 0.8, 0.97])


@pytest.mark.parametrize(("rate", "initial"), [(0.97, 0), (0.6, 7), (1.6, 2)])
def test_transients_match_a_markov_chain(rate, initial):
    t, n, start = [0, 0.2, 5, 60], np.array([0, 1, 7, 30]), np.eye(1, 600, 3 * initial)[0]
    queue = gi.MG1(rate, gi.Erlang(k=3, mean=1), initial_customers=initial)
    laws = phase_laws(t, [60], [rate], 3, 3, 600, start=start)
    customers = np.ceil(np.arange(600) / 3)
    assert_close(queue.queue_length(t).pmf(n), laws @ (customers[:, None] == n))
    assert_close(queue.queue_length(t).sf(n + 0.5), laws @ (customers[:, None] > n))
    assert_allclose(queue.queue_length(t).mean(), laws @ customers, rtol=1e-8)
    assert_close(queue.workload(t).sf(X), erlang_workload_sf(t, X, [60], [rate], 3, 3, start=start))


def test_it_agrees_with_a_piecewise_queue_of_one_interval():
    single = gi.MG1(1.5, GAMMA, initial_customers=1)
    piecewise = gi.PiecewiseMG1([9], [1.5], GAMMA, initial_workload=GAMMA).workload(
        [2, 9], "nested"
    )
    assert_close(single.workload([2, 9]).sf(X), piecewise.sf(X))
    assert_close(single.queue_length([2, 9]).sf(0), piecewise.sf(0))


def test_the_queue_jumps_when_a_constant_service_ends():
    found = gi.MG1(0.8, 1, initial_customers=3).queue_length([0.5, 1, 2.5]).pmf(3)
    assert_close(found, stats.poisson.pmf([0, 1, 2], [0.4, 0.8, 2]))


@loads
def test_the_steady_state_of_m_m_1(load):
    queue, n, x = gi.MG1(load, EXPONENTIAL), np.array([0, 3, 200]), X / (1 - load)
    assert_close(queue.workload().sf(x), load * np.exp(-X))
    assert_close(queue.workload().pdf(x), load * (1 - load) * np.exp(-X), 1e-9)
    assert_close(queue.sojourn_time().sf(x), np.exp(-X))
    assert_allclose(queue.queue_length().pmf(n, rtol=1e-9), (1 - load) * load**n, rtol=1e-9)
    assert queue.queue_length().var() == pytest.approx(load / (1 - load) ** 2, rel=1e-10)
    assert queue.sojourn_time().moment(3) == pytest.approx(6 / (1 - load) ** 3, rel=1e-10)
    quantiles = queue.queue_length().isf([0.3, 2e-9, load**4])
    assert quantiles.dtype == np.int64
    assert_array_equal(quantiles, [*np.floor(np.log([0.3, 2e-9]) / np.log(load)), 3])


@loads
def test_logsf_at_a_probability_of_1e_minus_1000(load):
    x = (np.log(load) + 1000 * np.log(10)) / (1 - load)
    assert_close(gi.MG1(load, EXPONENTIAL).workload().logsf(x), -1000 * np.log(10), 1e-8)


def test_constant_service_in_steady_state():
    """Erlang's formula for the M/D/1 waiting time."""

    def cdf(x):
        k = np.arange(np.floor(x) + 1)
        return 0.3 * np.sum((0.7 * (k - x)) ** k / special.factorial(k) * np.exp(0.7 * (x - k)))

    queue = gi.MG1(0.7, 1)
    assert_close(queue.workload().cdf([0, 0.4, 2.5]), [cdf(0), cdf(0.4), cdf(2.5)])
    assert_close(queue.sojourn_time().cdf([0.9, 1, 2], atol=1e-5), [0, 0.3, cdf(1)], 1e-5)


def test_heavy_tails_have_their_moments():
    assert gi.MG1(0.8, LOGNORMAL).workload().mean() == pytest.approx(0.8 * 3 / 0.4)
    heavy = gi.MG1(0.8, gi.Lomax(shape=2.5, mean=1))
    assert (
        heavy.workload().var()
        == heavy.queue_length().var()
        == heavy.busy_period().moment(3)
        == np.inf
    )


def test_the_busy_period_of_m_m_1():
    busy, x = gi.MG1(0.8, EXPONENTIAL).busy_period(), np.array([0.1, 3, 80])
    assert_close(busy.pdf(x), busy_density(x), 1e-9)
    assert_close(
        busy.cdf(x), [integrate.quad(busy_density, 0, v, epsabs=1e-13, epsrel=1e-13)[0] for v in x]
    )
    assert_allclose([busy.mean(), busy.var()], [5, 1.8 / 0.2**3])


@loads
def test_the_number_served_and_the_length_given_it(load):
    queue, n = gi.MG1(load, GAMMA), np.array([1, 2, 100])
    # Takács: n - 1 arrivals in the first n services, divided by n.
    assert_close(
        queue.number_served().pmf(n), stats.nbinom.pmf(n - 1, n / 4, 1 / (1 + 4 * load)) / n
    )
    assert queue.number_served().var() == pytest.approx((load + 4 * load**2) / (1 - load) ** 3)
    given, x = stats.gamma(n[:, None] * 1.25 - 1, scale=1 / (0.25 + load)), [0.01, 2, 100, 130, 350]
    assert_close(queue.busy_period(served=n).sf(x), given.sf(x))
    assert_allclose(queue.busy_period(served=n).mean(), given.mean()[:, 0], rtol=1e-10)


def test_a_busy_period_of_constant_services_is_borel():
    n = np.arange(1, 9)
    borel = stats.poisson.pmf(n - 1, 0.6 * n) / n
    assert_close(gi.MG1(2, 0.3).busy_period().cdf(0.3 * n), np.cumsum(borel))
    assert_array_equal(gi.MG1(2, 0.5).busy_period(served=[2, 3]).ppf(0.5), [1, 1.5])


def test_an_overloaded_busy_period_may_never_end():
    queue = gi.MG1(2.5, EXPONENTIAL)
    assert_close([queue.busy_period().sf(500), queue.number_served().sf(500)], 0.6)
    assert queue.busy_period().mean() == queue.busy_period().isf(0.5) == np.inf


def test_the_queue_that_later_arrivals_find():
    i, m = np.ogrid[:60, :60]
    steps = np.where(m <= i + 1, (5 / 9) ** (i + 1.0 - m), 0) * np.where(m == 0, 1, 4 / 9)
    expected = [np.linalg.matrix_power(steps, j)[4] for j in (0, 1, 30)]
    queue = gi.MG1(0.4, stats.expon(scale=2), initial_customers=4)
    assert_close(queue.queue_at_arrival([0, 1, 30]).pmf(np.arange(60)), expected, 1e-14)


def test_a_queue_without_arrivals():
    queue = gi.MG1(0, ERLANG)
    found = [
        queue.workload().sf(0),
        queue.queue_length().sf(0),
        queue.queue_length(3).sf(0),
        queue.number_served().sf(1),
    ]
    assert_array_equal(found, 0)
    assert queue.busy_period().sf(1) == queue.sojourn_time().sf(1) == ERLANG.sf(1)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: gi.MG1(1.25, ERLANG).workload(), "load.* is 1.25"),
        (lambda: gi.MG1(1, ERLANG).queue_length(), "no steady state"),
        (lambda: gi.MG1(1, ERLANG).sojourn_time(), "no steady state"),
        (lambda: gi.MG1(-1, ERLANG), "rate is -1"),
        (lambda: gi.MG1(1, ERLANG, initial_customers=1.5), "whole number"),
        (lambda: gi.MG1(1, ERLANG).queue_at_arrival(1), "exponential service"),
        (lambda: gi.MG1(1, EXPONENTIAL).queue_at_arrival(0.5), "j is 0.5"),
        (lambda: gi.MG1(1, ERLANG).busy_period(served=0), "served is 0"),
        (lambda: gi.MG1(1, ERLANG).queue_length(-1), "t is -1"),
    ],
)
def test_a_bad_request_is_refused(ask, message):
    with pytest.raises(ValueError, match=message):
        ask()


def test_two_attempts_that_share_a_leak_are_not_believed():
    rate, x = 0.26576421179593245, 17.956642127089214
    service = gi.FromTransform(transform=lambda s: (1 + s / 9) ** -9)
    expected = steady_phases(rate, np.eye(10)[9], 9).sf(x)
    assert_allclose(gi.MG1(rate, service).workload().sf(x, rtol=1e-10), expected, rtol=1e-10)
