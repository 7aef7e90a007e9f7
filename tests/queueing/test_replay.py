"""Replays, against a plain loop over events."""

import heapq

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gpuinv as gi
from gpuinv._queueing.replay import ReplayedRoster, ReplayedServer


def by_events(arrivals, services, servers, room=np.inf):
    """Departures come before arrivals at the same time."""
    events = [(time, 1, job) for job, time in enumerate(arrivals)]
    heapq.heapify(events)
    waits, line, idle = np.full(len(arrivals), np.inf), [], servers
    while events:
        now, is_arrival, job = heapq.heappop(events)
        if not is_arrival:
            idle += 1
        elif idle or len(line) < room:
            line.append(job)
        while idle and line:
            job, idle = line.pop(0), idle - 1
            waits[job] = now - arrivals[job]
            heapq.heappush(events, (now + services[job], 0, job))
    return waits


JOBS = st.lists(st.tuples(st.integers(0, 30), st.integers(0, 9)), max_size=40)


@given(JOBS, st.integers(1, 5))
def test_the_replay_is_that_of_an_event_loop(jobs, servers):
    arrivals, services = np.reshape(jobs, (-1, 2)).T
    assert_allclose(
        gi.replay_waits(arrivals, services, servers), by_events(arrivals, services, servers)
    )


@given(JOBS, st.integers(1, 4), st.integers(0, 3))
def test_a_finite_room_blocks_as_in_an_event_loop(jobs, servers, room):
    arrivals, services = np.reshape(sorted(jobs), (-1, 2)).T * 1.0
    found = ReplayedRoster(np.zeros(1), np.array([servers]), room).waits(arrivals, services)
    assert_allclose(found, by_events(arrivals, services, servers, room))


@pytest.mark.parametrize("servers", [1, 7])
def test_epoch_times_keep_their_digits(servers):
    rng = np.random.default_rng(0)
    arrivals, services = 1.9e9 + rng.uniform(0, 100, 5000), rng.exponential(0.018 * servers, 5000)
    expected = by_events(arrivals - 1.9e9, services, servers)
    assert_allclose(gi.replay_waits(arrivals, services, servers), expected, 0, 1e-10)


def test_speeds_an_outage_and_a_backlog():
    """The speed is 2 until 4, 0 until 10, and then 1. The backlog of 6 ends at 3."""
    server = ReplayedServer(np.array([0, 4, 10.0]), np.array([2, 0, 1.0]), backlog=6)
    assert_allclose(server.waits(np.array([1, 5, 6, 20.0]), np.array([2, 3, 1, 1.0])), [2, 5, 7, 0])


def test_servers_that_come_take_waiting_jobs_and_those_that_go_take_none():
    roster = ReplayedRoster(np.array([0, 5, 8, 30.0]), np.array([1, 2, 0, 1]))
    waits = roster.waits(np.array([0, 1, 2, 3, 4.0]), np.array([10, 1, 4, 1, 1.0]))
    assert_allclose(waits, [0, 4, 4, 27, 27])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], [1]), "same length"),
        (([0, np.nan], [1, 1]), r"arrivals\[1\]"),
        (([0, 1], [1, -1]), r"services\[1\]"),
        (([0], [1], 0), "servers"),
        (([0], [1], 1.5), "servers"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        gi.replay_waits(*arguments)
