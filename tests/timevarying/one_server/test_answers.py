"""Small tails, quantiles, moments, service laws, cycles, smooth rates and restarts."""

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import gpuinv as gi
from tests.computations import ERLANG, GAMMA, LOGNORMAL
from tests.oracles import (
    SEVEN_RATES,
    constant_service_sf,
    erlang_workload_sf,
    phase_laws,
    rounded_service_sf,
)
from tests.timevarying.one_server.test_workload import (
    X,
    assert_close,
    queue_of,
    schedules,
    times_in,
)

THREE = [2, 2, 2], [0.6, 1.5, 0.7]
EXPONENTIAL, LOMAX = gi.Exponential(mean=1), gi.Lomax(shape=2.5, mean=1)


def test_very_small_tails_keep_their_digits(seven):
    t, x = [0.5, 33, 70], [0, 5, 80, 250, 400]
    expected = erlang_workload_sf(t, x, [10] * 7, SEVEN_RATES, 2, 2, 1500)
    assert expected[1, -1] < 1e-130
    assert_allclose(seven.workload(t).sf(x, rtol=1e-8), expected, rtol=1e-8)
    assert_close(seven.workload(t).logsf(x), np.log(expected), 1e-8)


def test_small_tails_after_the_peak_of_96_intervals():
    durations, rates = [8] * 96, 0.7 + 0.45 * np.sin(2 * np.pi * np.arange(96) / 96)
    t, x = [300, 620, 700, 768], [1, 15, 30, 60, 200]
    found = gi.PiecewiseMG1(durations, rates, ERLANG).workload(t).sf(x, rtol=1e-9)
    assert_allclose(found, erlang_workload_sf(t, x, durations, rates, 2, 2, 1500), rtol=1e-9)


def test_a_log_scale_grid(seven):
    t, x = np.linspace(0, 20, 120), np.linspace(0, 100, 150)
    expected = erlang_workload_sf(t, x, [10] * 7, SEVEN_RATES, 2, 2, 500)
    assert_allclose(seven.workload(t).sf(x, rtol=1e-6), expected, rtol=1e-6)


def test_logsf_goes_on_where_floats_end():
    queue = gi.PiecewiseMG1(
        [50], [0.5], EXPONENTIAL, initial_workload=gi.MG1(0.5, EXPONENTIAL).workload()
    )
    assert_close(queue.workload(50).logsf(4000), np.log(0.5) - 2000, 1e-8)
    assert queue.workload(50).sf(4000, rtol=1e-8) == 0


def test_millions_of_jobs_in_each_interval():
    queue = gi.PiecewiseMG1([3600] * 3, [600, 900, 400], gi.Exponential(mean=1e-3))
    loads = np.array([0.9, 0.4])
    expected = 1e-3 * np.log(loads / 1e-9) / (1 - loads)
    assert_allclose(queue.workload([7200, 10_800]).isf(1e-9), expected, rtol=1e-8)


def test_a_heavy_tail_says_what_it_could_reach():
    with pytest.warns(gi.AccuracyWarning, match="no exponential tilt"):
        found = gi.PiecewiseMG1(*THREE, LOGNORMAL).workload(6).sf(5000, rtol=1e-8, full_output=True)
    assert found.value <= found.error < 1e-12


@given(schedules())
def test_sf_of_isf_is_the_level_away_from_atoms(schedule):
    workload, q = queue_of(*schedule).workload(schedule[0].sum()), np.array([0.6, 1e-2, 1e-12])
    x = workload.isf(q)
    tails, is_atom = workload.sf(x, rtol=1e-7), x == workload.ppf(0)
    assert_allclose(tails[~is_atom], q[~is_atom], rtol=1e-6)
    assert np.all(tails[is_atom] <= q[is_atom])


@given(schedules())
def test_moments_match_a_markov_chain(schedule):
    durations, rates, phases, backlog = schedule
    t, n = times_in(durations), np.arange(1500)
    laws = phase_laws(t, durations, rates, phases, 3, n.size, backlog)
    mean, workload = laws @ n / 3, queue_of(*schedule).workload(t)
    assert_allclose(workload.mean(), mean + np.maximum(backlog - t, 0), rtol=1e-8, atol=1e-9)
    assert_allclose(workload.var(), laws @ (n * (n + 1)) / 9 - mean**2, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("service", [ERLANG, LOGNORMAL, gi.Deterministic(value=0.5)], ids=repr)
def test_moments_are_integrals_of_the_tail(service):
    nodes, weights = special.roots_legendre(12)
    edges = np.concatenate(
        [[0], 2.0 ** np.arange(-12, -1), np.arange(0.5, 16, 0.5), 2.0 ** np.arange(4, 10, 0.5)]
    )
    radii = np.diff(edges)[:, None] / 2
    x = edges[:-1, None] + radii * (1 + nodes)
    workload = gi.PiecewiseMG1(*THREE, service).workload([3, 6])
    parts = workload.sf(x) * radii * weights
    assert_allclose(workload.mean(), parts.sum(axis=(1, 2)), rtol=1e-7)
    assert_allclose(workload.moment(2), (2 * x * parts).sum(axis=(1, 2)), rtol=1e-5)


def test_a_moment_is_infinite_once_a_heavy_job_may_have_come():
    queue = gi.PiecewiseMG1([1, 1], [1, 1], [ERLANG, gi.Lomax(shape=1.5, mean=1)])
    assert_array_equal(np.isinf(queue.workload([0, 1, 1.5]).std()), [False, False, True])
    assert np.isfinite(queue.workload(2).mean())


def test_the_density_and_the_transform_match_a_markov_chain(seven):
    t, x, s = [0.3, 25], np.array([0, 0.2, 6]), np.array([0, 0.5, 3j, 1 + 40j])
    laws, n = phase_laws(t, [10] * 7, SEVEN_RATES, 2, 2, 300), np.arange(300)
    assert_close(
        seven.workload(t).pdf(x), laws[:, 1:] @ stats.gamma.pdf(x, n[1:, None], scale=0.5), 1e-9
    )
    assert_close(seven.workload(t).transform(s), laws @ (2 / (2 + s)) ** n[:, None])


def test_low_quantiles_of_a_large_backlog_are_right_or_warn():
    workload = gi.PiecewiseMG1([100], [2], EXPONENTIAL).workload(100)
    p = np.array([1e-6, 1e-3, 0.1])
    x = workload.ppf(p, rtol=1e-6)
    assert_allclose(1 - erlang_workload_sf([100], x, [100], [2], 1, 1)[0], p, rtol=1e-4)
    for tiny in (1e-13, 1e-20):
        with pytest.warns(gi.AccuracyWarning):
            gi.PiecewiseMG1([100], [4], EXPONENTIAL).workload(100).ppf(tiny)


def test_quantiles_respect_atoms():
    queue = gi.PiecewiseMG1([5], [0.1], EXPONENTIAL, initial_workload=3)
    assert_array_equal(queue.workload([0, 1, 5]).ppf([0, 0.5]), [[3, 3], [2, 2], [0, 0]])
    assert_array_equal(queue.workload([0, 1]).isf([0, np.nan]), [[3, np.nan], [np.inf, np.nan]])


@pytest.mark.parametrize(
    ("service", "atol"),
    [
        (gi.Lognormal(mean=1, scv=0.25), 1e-9),
        (gi.Lomax(shape=1.5, mean=1), 1e-9),
        (gi.Weibull(shape=3, mean=1), 1e-9),
        (stats.halfnorm(), 1e-9),
        # The oracle converges slowly for these.
        (gi.Lognormal(mean=1, scv=10), 1e-6),
        (gi.Weibull(shape=0.5, mean=1), 3e-5),
        (gi.Uniform(low=0.5, high=1.5), 1e-8),
    ],
    ids=lambda value: type(value).__name__,
)
def test_service_laws_match_a_lattice_chain(service, atol):
    found = gi.PiecewiseMG1(*THREE, service).workload(6).sf([1, 4], atol=min(atol, 1e-8))
    assert_close(found, rounded_service_sf(6, [1, 4], *THREE, service.cdf), atol)


@pytest.mark.parametrize(
    "service", [gi.Lognormal(mean=1, scv=10), gi.Weibull(shape=0.5, mean=1)], ids=repr
)
def test_both_methods_agree_on_awkward_laws(service):
    queue = gi.PiecewiseMG1(*THREE, service)
    assert_close(queue.workload([1, 6]).sf(X), queue.workload([1, 6], "nested").sf(X))


def test_batches_of_phases_are_a_mixture_of_erlang_laws():
    batches = gi.Compound(sizes=[0.2, 0, 0.8], component=gi.Exponential(mean=0.5))
    expected = erlang_workload_sf([6], X, THREE[0], 0.8 * np.array(THREE[1]), 2, 2)
    assert_close(gi.PiecewiseMG1(*THREE, batches).workload([6]).sf(X), expected)


def test_a_large_sample_is_close_to_its_law():
    sample = gi.Empirical(samples=ERLANG.ppf((np.arange(50_000) + 0.5) / 50_000))
    found = gi.PiecewiseMG1(*THREE, sample).workload([1, 6]).sf(X, atol=1e-6)
    assert_close(found, erlang_workload_sf([1, 6], X, *THREE, 2, 2), 3e-5)


@pytest.mark.parametrize("size", [4, 40])
def test_constant_service_is_exact(size):
    t, x = np.linspace(0.1, 6, size), np.linspace(0, 5.6, size + 1)
    found = gi.PiecewiseMG1(*THREE, 0.7).workload(t).sf(x)[:: size // 4]
    expected = [[constant_service_sf(u, v, *THREE, 0.7) for v in x] for u in t[:: size // 4]]
    assert_close(found, expected, 1e-11)


def test_constant_service_has_small_tails_quantiles_and_a_density():
    workload = gi.PiecewiseMG1(*THREE, 0.7).workload(5)

    def exact(x):
        return constant_service_sf(5, x, *THREE, 0.7)

    assert workload.sf(40, rtol=1e-9) == pytest.approx(exact(40), rel=1e-9, abs=0)
    assert exact(workload.isf(1e-9)) == pytest.approx(1e-9, rel=1e-6, abs=0)
    assert workload.pdf(1) == pytest.approx((exact(1 - 1e-5) - exact(1 + 1e-5)) / 2e-5, abs=1e-8)


def test_lattice_service_after_a_backlog_jumps():
    packets = gi.Empirical(samples=[0.5, 1.5])
    found = gi.PiecewiseMG1([9], [1], packets, initial_workload=5).workload(2).cdf([2.9, 3, 3.5, 4])
    assert_close(found, np.exp(-2) * np.array([0, 1, 2, 2.5]), 1e-12)


def test_inverting_constant_service_is_honest():
    t, x = 5.0, np.array([0.3, 0.7, 2])
    # A second value off the lattice, too rare to matter, rules out the exact chain.
    service = gi.Mixture(probs=[1 - 1e-14, 1e-14], components=[0.7, np.pi / 4])
    with pytest.warns(gi.AccuracyWarning, match="kink"):
        found = gi.PiecewiseMG1(*THREE, service).workload(t).sf(x, full_output=True)
    errors = np.abs(found.value - [constant_service_sf(t, v, *THREE, 0.7) for v in x])
    assert np.all(errors <= np.minimum(3 * found.error + 1e-12, 1e-4))


def test_a_point_on_a_jump_is_not_silently_the_middle():
    service = gi.Mixture(probs=[0.5, 0.5], components=[1, EXPONENTIAL])
    workload = gi.PiecewiseMG1([9], [1], service, initial_workload=5).workload(2)
    with pytest.warns(gi.AccuracyWarning, match="jumps at or near this x"):
        error = workload.sf([4, 4.5], atol=1e-3, full_output=True).error
    assert_close(error, [np.exp(-2) / 2, 0], 2e-3)


@pytest.mark.parametrize("service", [GAMMA, LOMAX, gi.Deterministic(value=1)], ids=repr)
def test_the_periodic_regime_returns_to_itself(service):
    regime = gi.PiecewiseMG1([2, 3], [1.1, 0.2], service).periodic()
    again = gi.PiecewiseMG1([2, 3], [1.1, 0.2], service, initial_workload=regime.workload(5))
    assert_close(again.workload([1, 5]).sf(X), regime.workload([1, 0]).sf(X), 2e-10)


def test_the_periodic_regime_is_the_limit_of_many_cycles():
    regime = gi.PiecewiseMG1([3, 4], [1.2, 0.1], ERLANG).periodic().workload([0, 2])
    t = 7 * 150 + np.array([0, 2])
    laws = phase_laws(t, [3, 4] * 151, [1.2, 0.1] * 151, 2, 2, 300)
    expected = erlang_workload_sf(t, X, [3, 4] * 151, [1.2, 0.1] * 151, 2, 2, 300)
    assert_allclose(regime.sf(X, rtol=1e-8), expected, rtol=1e-8)
    assert_allclose(regime.mean(), laws @ np.arange(300) / 2, rtol=1e-8)


@pytest.mark.parametrize(
    ("length", "rate", "service"), [(0.05, 0.9, EXPONENTIAL), (2, 0.99, ERLANG), (3, 0.8, LOMAX)]
)
def test_a_constant_cycle_is_the_steady_state(length, rate, service):
    regime, steady = gi.PiecewiseMG1([length], [rate], service).periodic(), gi.MG1(rate, service)
    assert_close(regime.workload(length).sf([0, 1, 100]), steady.workload().sf([0, 1, 100]))
    assert regime.workload(length).mean() == pytest.approx(steady.workload().mean(), rel=1e-8)


def test_a_cycle_must_end_and_be_stable():
    with pytest.raises(ValueError, match=r"load.*is 1 and must be below 1"):
        gi.PiecewiseMG1([1, 1], [0.5, 1.5], 1).periodic()
    with pytest.raises(ValueError, match="must end"):
        gi.PiecewiseMG1([np.inf], [0.5], 1).periodic()


def test_a_smooth_rate_matches_the_forward_equations():
    def rate(t):
        return 1 + np.sin(t)

    def derivative(t, law):
        flow = rate(t) * law[:-1] - law[1:]
        return -np.diff(flow, prepend=0, append=0)

    t, n = [0, 1.3, 3], np.arange(1, 60)
    laws = integrate.solve_ivp(
        derivative, (0, 3), np.eye(60)[0], "DOP853", t, rtol=1e-13, atol=1e-15
    ).y
    expected = laws[1:].T @ special.gammaincc(n[:, None], X)
    workload = gi.PiecewiseMG1.from_rate(rate, 3, EXPONENTIAL).workload(t)
    assert_close(workload.sf(X), expected)
    assert_allclose(workload.mean(), n @ laws[1:], rtol=1e-8)
    loose = workload.sf(X, atol=1e-4, full_output=True)
    assert np.abs(loose.value - expected).max() <= loose.error.max() <= 1e-4


def test_a_rate_may_jump_and_take_one_number_at_a_time():
    queue = gi.PiecewiseMG1.from_rate(lambda t: 0.5 if t < 1.1 else 1.2, 3, ERLANG)
    assert_close(
        queue.workload([3]).sf(X), erlang_workload_sf([3], X, [1.1, 1.9], [0.5, 1.2], 2, 2)
    )
    with pytest.raises(ValueError, match=r"rate\(3.1\d+\) is -"):
        gi.PiecewiseMG1.from_rate(np.sin, 4, ERLANG)


@given(schedules())
def test_a_restart_equals_the_unbroken_run(schedule):
    durations, rates, phases, backlog = schedule
    middle, t = durations.sum(), times_in(durations)
    second = queue_of(durations, rates, phases, 0)
    restarted = gi.PiecewiseMG1(
        durations, rates, second.service, initial_workload=queue_of(*schedule).workload(middle)
    )
    twice = [np.tile(column, 2) for column in (durations, rates, phases)]
    expected = erlang_workload_sf(
        np.minimum(middle + t, np.cumsum(twice[0])[-1]), X, *twice, 3, 2500, backlog
    )
    assert_close(restarted.workload(t).sf(X), expected)


def test_a_computed_workload_serves_as_any_input(seven):
    half = gi.Mixture(probs=[0.5, 0.5], components=[seven.workload(10), 0])
    found = gi.PiecewiseMG1([10], [0.9], ERLANG, initial_workload=half).workload(10).sf(X)
    assert_close(
        2 * found, seven.workload(20).sf(X) + gi.MG1(0.9, ERLANG).workload(10).sf(X), 2e-10
    )


def test_a_steady_state_stays_and_a_sample_is_a_mixture():
    steady = gi.MG1(0.6, GAMMA).workload()
    queue = gi.PiecewiseMG1([9], [0.6], GAMMA, initial_workload=steady)
    assert_close(queue.workload([0.1, 9]).sf(X), [steady.sf(X)] * 2)
    queue = gi.PiecewiseMG1(*THREE, ERLANG, initial_workload=gi.Empirical(samples=[0, 1.5, 4]))
    each = [erlang_workload_sf([1, 6], X, *THREE, 2, 2, backlog=w) for w in (0, 1.5, 4)]
    assert_close(queue.workload([1, 6]).sf(X), np.mean(each, axis=0))
