"""The server's clock, against sums over a fine grid of time."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gpuinv as gi
from gpuinv._distributions.distribution import law_of
from gpuinv._timevarying.core.clock import Clock
from gpuinv._timevarying.core.schedule import Schedule

FIRST = np.zeros(1, dtype=int)
#: Each interval has a whole length and speed, and times are halves, so that all sums are exact.
DAYS = st.lists(st.tuples(st.integers(1, 4), st.integers(0, 2)), min_size=1, max_size=5)
HALVES = st.integers(0, 60)


def clock_of(durations, speeds, is_cyclic=False):
    durations, laws = np.array(durations, dtype=float), (law_of(gi.Exponential(mean=1)),)
    schedule = Schedule.of(durations, np.ones(durations.size), laws, np.array(speeds, dtype=float))
    return Clock(schedule, is_cyclic)


def speeds_by_halves(day, is_cyclic):
    """The speed in each half of a unit of time, until far past the end."""
    once = np.repeat([speed for _, speed in day], [2 * length for length, _ in day])
    return np.pad(once, (0, 2000), "wrap" if is_cyclic else "edge")


@given(DAYS, st.booleans(), HALVES, HALVES)
def test_work_is_the_sum_of_the_speeds(day, is_cyclic, start, length):
    clock, speeds = clock_of(*zip(*day, strict=True), is_cyclic), speeds_by_halves(day, is_cyclic)
    t = np.array([start / 2])
    assert clock.speed(FIRST, t) == speeds[start]
    assert clock.work(FIRST, t, np.array([length / 2])) == speeds[start:][:length].sum() / 2


@given(DAYS, st.booleans(), HALVES, st.integers(0, 10), st.booleans())
def test_the_time_for_some_work_is_the_first_that_has_done_it(day, is_cyclic, start, work, runs):
    clock, speeds = clock_of(*zip(*day, strict=True), is_cyclic), speeds_by_halves(day, is_cyclic)
    by_quarters = np.repeat(speeds[start:], 2)
    is_done = np.cumsum(by_quarters) - by_quarters >= 4 * work
    is_done &= (by_quarters > 0) | (not runs)
    expected = np.argmax(is_done) / 4 if is_done.any() else np.inf
    found = clock.time_for(FIRST, np.array([start / 2]), np.array([1.0 * work]), runs=runs)
    assert found == expected


@given(DAYS, st.booleans(), HALVES, HALVES)
def test_the_changes_of_speed_are_those_strictly_within_a_range(day, is_cyclic, start, length):
    clock, speeds = clock_of(*zip(*day, strict=True), is_cyclic), speeds_by_halves(day, is_cyclic)
    changes = 1 + np.flatnonzero(np.diff(speeds))
    low, high = np.array([start / 2]), np.array([(start + length) / 2])
    expected = changes[(changes > start) & (changes < start + length)] / 2
    assert_array_equal(clock.speed_changes(FIRST, low, high)[1], expected)


@pytest.mark.parametrize(
    ("is_cyclic", "openings", "closes"), [(False, [2, 2, np.inf], True), (True, [2, 2, 11], False)]
)
def test_a_closed_server_opens_again_only_in_a_cycle(is_cyclic, openings, closes):
    clock = clock_of([2, 3, 4], [0, 1, 0], is_cyclic)
    assert_array_equal(clock.openings, [openings])
    assert clock.closes == closes


def test_a_time_that_misses_an_edge_by_rounding_lies_on_it():
    clock = clock_of([0.1, 0.2, 1], [1, 1, 0])
    for t in (np.nextafter(0.3, 0), 0.3, 0.1 + 0.2):
        assert clock.speed(FIRST, np.array([t])) == 0
        assert clock.work(FIRST, np.array([t]), np.array([0.5])) == 0


def test_short_work_keeps_its_digits_late_in_a_long_day():
    clock, t = clock_of([1e9, 1e9], [3, 2]), np.array([1.5e9])
    assert_allclose(clock.work(FIRST, t, np.array([1e-9])), 2e-9, rtol=1e-14)
    assert_allclose(clock.time_for(FIRST, t, np.array([2e-9])), 1e-9, rtol=1e-14)
