"""Where features meet: closures, ties on the clock, thin layers, waves and heavy tails."""

import math

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import integrate, stats

import gpuinv as gi
from benchmarks.oracles.delays import ConstantDay
from benchmarks.sweep import corners
from benchmarks.sweep.draws import Draw

from .test_scenarios import seeds

EXPONENTIAL = gi.Exponential(mean=1)
#: Each has a rounding of its own.
UNITS = pytest.mark.parametrize("unit", [1, 0.1, 0.7, 1 / 60])


def test_a_closed_scenario_leaves_the_others_alone():
    both = gi.PiecewiseMG1([1], [0], EXPONENTIAL, speeds=[[1], [0]]).sojourn_time(0)
    assert_allclose(both.isf(0.1), [math.log(10), np.inf], rtol=1e-8)
    assert_allclose(both.transform(0.5), [2 / 3, 0], rtol=0, atol=1e-10)


def test_a_bounded_wait_ends_before_a_closure():
    start = gi.Uniform(low=1, high=3)
    queue = gi.PiecewiseMG1([10, 3], [0, 0], 2, speeds=[1, 0], initial_workload=start)
    assert_allclose(queue.waiting_time(0.5).mean(rtol=1e-4), 1.5, rtol=1e-4)


def test_no_delay_ends_in_an_outage():
    queue = gi.PiecewiseMG1([5] * 3, [0] * 3, 1, initial_workload=5, speeds=[1, 0, 1])
    assert_allclose(queue.waiting_time(0).mean(), 10, rtol=1e-8)
    sometimes_none = gi.Compound(sizes=[0.25, 0.75], component=EXPONENTIAL)
    assert gi.PiecewiseMG1([5, 5], [0, 0], sometimes_none, speeds=[0, 1]).sojourn_time(1).sf(2) == 1


@UNITS
@pytest.mark.parametrize("idle", [60, 8192])
def test_the_queue_at_the_end_of_a_backlog_is_the_arrivals(unit, idle):
    durations, rates = unit * np.array([idle, 3]), [0, 0.5 / unit]
    queue = gi.PiecewiseMG1(
        durations, rates, gi.Exponential(mean=unit), speeds=[0, 2], initial_workload=unit
    )
    found = queue.queue_length(unit * (idle + 0.5)).sf([0, 1, 4])
    assert_allclose(found, stats.poisson.sf([0, 1, 4], 0.25), rtol=0, atol=1e-10)


@UNITS
@pytest.mark.parametrize(("t", "w"), [(4.125, 1.375), (4, 1.5), (2, 1), (3.5, 2)])
def test_a_job_that_ends_just_at_the_limit_is_on_time(unit, t, w):
    day = np.array([1.5, 2.5, 1, 0.5]), np.array([0.7, 0.4, 0.3, 0.2]), np.array([1.0, 1, 0, 2])
    queue = gi.PiecewiseMG1(unit * day[0], day[1] / unit, unit, speeds=day[2])
    expected = ConstantDay(*day).delay_sf(False, t, w)
    assert_allclose(queue.sojourn_time(unit * t).sf(unit * w), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("unit", [1, 0.7])
def test_a_job_that_would_begin_just_at_closing_never_does(unit):
    """That is an atom of the workload, here at a small part of a service time."""
    durations, rates, speeds = np.array([[4, 1, 3], [0.2, 0.6, 0.9], [1, 1, 0]])
    day, t = ConstantDay(durations, rates, speeds, 3), 5 - 2.0 ** -np.arange(2, 20, 3)
    queue = gi.PiecewiseMG1(
        unit * durations, rates / unit, unit, speeds=speeds, initial_workload=3 * unit
    )
    found = queue.waiting_time(unit * t).sf(2 * unit)
    assert_allclose(found, [day.delay_sf(True, a, 2) for a in t], rtol=0, atol=1e-10)
    found = queue.waiting_time(unit * 4.25, until=unit * 5).sf(2 * unit)
    assert_allclose(found, day.window_sf(True, 4.25, 5, 2), rtol=0, atol=1e-10)


@pytest.mark.filterwarnings("ignore::gpuinv.AccuracyWarning")
def test_attempts_that_overshoot_zero_do_not_count_as_agreeing():
    """In so short a window, a sojourn exceeds two services only behind two jobs or more."""
    rate, length = 0.61, 2.0**-11
    queue = gi.PiecewiseMG1([3.5, 2, 2.5], [rate, 0.57, 0.74], 1, speeds=[1, 0, 1])
    found = queue.sojourn_time(0, until=length).sf(2, full_output=True)
    expected = integrate.quad(lambda t: stats.poisson.sf(1, rate * t), 0, length)[0] / length
    assert abs(found.value - expected) <= max(found.error, 1e-10)


def test_the_atom_of_a_sojourn_survives_a_long_day():
    queue = gi.PiecewiseMG1([10000, 3], [0.5, 0], 0.1, speeds=[1, 2])
    assert_allclose(queue.sojourn_time(9950).cdf(0.1), 0.95, rtol=0, atol=1e-10)


@pytest.mark.parametrize("shape", [1.1, 1.5, 2.5])
def test_the_mean_sojourn_of_a_heavy_job_under_speeds(shape):
    queue = gi.PiecewiseMG1([2, 2], [0, 0], stats.lomax(shape), speeds=[1, 2])
    expected = (1 - 3 ** (1 - shape) / 2) / (shape - 1)
    assert_allclose(queue.sojourn_time(0).mean(rtol=1e-6), expected, rtol=1e-6)


def birth_and_death(rate, end):
    def change(t, pmf):
        flows = rate(t) * pmf[:-1] - pmf[1:]
        return np.append(0, flows) - np.append(flows, 0)

    settings = {"rtol": 1e-11, "atol": 1e-13, "max_step": 0.05, "dense_output": True}
    return integrate.solve_ivp(change, (0, end), np.eye(50)[0], "DOP853", **settings).sol


@pytest.mark.parametrize("height", [0.5, 0.005])
def test_a_fast_wave_is_not_aliased(height):
    def rate(t):
        return 0.5 + t / 20 + height * np.cos(8 * np.pi * t)

    found = gi.PiecewiseMG1.from_rate(rate, 8, EXPONENTIAL).workload([4, 8]).sf(0, atol=1e-6)
    assert_allclose(found, 1 - birth_and_death(rate, 8)([4, 8])[0], rtol=0, atol=1e-6)


def test_a_window_with_next_to_no_arrivals():
    def rate(t):
        return 2 * np.exp(-((t - 5) ** 2) / 2)

    t = np.linspace(14, 15, 2001)
    busy = 1 - birth_and_death(rate, 15)(t)[0]
    expected = integrate.simpson(busy * rate(t)) / integrate.simpson(rate(t))
    waits = gi.PiecewiseMG1.from_rate(rate, 24, EXPONENTIAL).waiting_time(14, until=15)
    assert_allclose(waits.sf(0, atol=1e-6), expected, rtol=0, atol=1e-6)


def test_counts_of_a_smooth_rate_at_every_minute():
    def rate(t):
        return 0.6 + 0.4 * np.sin(t)

    t = np.linspace(0, 3, 1440)
    pmfs = birth_and_death(rate, 3)(t)
    present = gi.PiecewiseMG1.from_rate(rate, 3, EXPONENTIAL).queue_length(t)
    assert_allclose(present.mean(atol=1e-5), np.arange(50) @ pmfs, rtol=0, atol=1e-5)
    assert np.array_equal(present.ppf(0.9), np.argmax(np.cumsum(pmfs, axis=0) >= 0.9, axis=0))


def drawn(rng, is_cyclic=False):
    """A queue with two scenarios, outages and a law for each interval, and times on its edges."""
    draw = Draw(rng.integers(2**32))
    durations, rates = corners.halves(draw, 3, 3), rng.uniform(0, 0.3, (2, 3))
    speeds, laws = rng.choice([0.0, 1, 2], (2, 3)), [draw.phase_law(2)[0] for _ in range(3)]
    if is_cyclic:
        speeds[:, 1], rates = 2, rates / 4
    backlog = draw.unit * draw.choice(0, 1.5)
    queue = gi.PiecewiseMG1(
        draw.unit * durations, rates / draw.unit, laws, speeds=speeds, initial_workload=backlog
    )
    times = draw.unit * np.append(0, np.cumsum(durations))
    return queue.periodic() if is_cyclic else queue, times, draw.unit * np.array([0, 0.5, 2, 3.3])


@given(seeds)
def test_a_sojourn_is_never_shorter_than_its_wait(rng):
    queue, t, w = drawn(rng)
    assert np.all(queue.sojourn_time(t).sf(w) >= queue.waiting_time(t).sf(w) - 2e-10)


@given(seeds)
def test_the_end_of_a_cycle_is_its_start(rng):
    queue, t, w = drawn(rng, is_cyclic=True)
    question = rng.choice(["workload", "waiting_time", "sojourn_time"])
    found = getattr(queue, question)(t[[0, -1]]).sf(w, atol=1e-8)
    assert_allclose(found[:, 0], found[:, 1], rtol=0, atol=2e-8)


@given(seeds)
def test_no_scenario_changes_the_answer_of_another(rng):
    queue, t, w = drawn(rng)
    together, alone = (q.waiting_time(t).isf(0.2, atol=1e-7 * w[1]) for q in (queue, queue[0]))
    assert_allclose(together[0], alone, rtol=0, atol=2e-7 * w[1])


@given(seeds)
def test_an_error_is_never_nan_beside_a_number(rng):
    queue, t, w = drawn(rng)
    options = {"atol": 1e-4, "full_output": True}
    for found in (
        queue.queue_length(t[0]).logsf([0, 1, 3], **options),
        queue.sojourn_time(t).mean(rtol=1e-4, **options),
        queue.waiting_time(t[:-1], until=t[1:]).cdf([*w, np.inf], **options),
    ):
        assert np.array_equal(np.isnan(found.error), np.isnan(found.value))
