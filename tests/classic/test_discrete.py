"""The discrete-time queue and the link."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gpuinv as gi
from tests.oracles import stationary
from tests.timevarying.one_server.test_workload import assert_close

orders = pytest.mark.parametrize("order", ["departure_first", "arrivals_first"])


def laws(least):
    weights = st.lists(st.integers(0, 5), min_size=least, max_size=4)
    return weights.map(lambda counts: np.append(counts, 1) / (sum(counts) + 1))


def slots(arrivals, service, room, order):
    """Each way that a slot can go: from and to (present, left), its chance, and the number lost."""
    for present, left, (count, chance) in product(
        range(room + 1), range(len(service)), enumerate(arrivals)
    ):
        if (present == 0) == (left == 0):
            early, late = (left == 1, 0) if order == "departure_first" else (0, left == 1)
            admitted = min(room, present - early + count)
            later, lost = admitted - late, present - early + count - admitted
            following = [(left - 1, 1)] if left > 1 else enumerate(service) if later else [(0, 1)]
            for remaining, share in following:
                yield (present, left), (later, remaining), chance * share, lost


@orders
@given(laws(1), laws(0), st.integers(1, 6))
def test_every_result_against_the_full_chain(order, arrivals, lengths, room):
    arrivals = 0.9 * arrivals + 0.1 * (np.arange(arrivals.size) == 0)
    service = np.append(0, lengths)
    shape, ways = (room + 1, service.size), list(slots(arrivals, service, room, order))
    matrix = np.zeros(shape + shape)
    for source, target, chance, _ in ways:
        matrix[source + target] += chance
    matrix = matrix.reshape(np.prod(shape), -1)
    joint, n = stationary(matrix).reshape(shape), np.arange(40)
    losses, after, waits, ahead = np.zeros(40), np.zeros(40), np.zeros(40), np.ones(1)
    for source, target, chance, lost in ways:
        losses[lost] += joint[source] * chance
        after[target[0]] += joint[source] * chance * (source[1] == 1)
    for present in range(room + 1):
        waits[: service.size + ahead.size - 1] += np.convolve(joint[present], ahead)
        ahead = np.convolve(ahead, service) if present else ahead
    queue = gi.DiscreteQueue(arrivals, service, room, order=order)
    assert_close(queue.joint_table(), joint, 1e-12)
    assert_close(queue.queue_length().pmf(n[: room + 1]), joint.sum(axis=1), 1e-12)
    assert_close(queue.residual_service().pmf(n[: service.size]), joint.sum(axis=0), 1e-12)
    assert_close(queue.losses().pmf(n), losses, 1e-12)
    assert_close(queue.queue_after_departure().pmf(n), after / after.sum(), 1e-12)
    assert_close(queue.waiting_time().pmf(n), waits, 1e-12)
    transient = np.linalg.matrix_power(matrix, 7)[0].reshape(shape).sum(axis=1)
    assert_close(queue.queue_length(7).pmf(n[: room + 1]), transient, 1e-14)


def test_table_1_of_neuts_and_klimko():
    arrivals, n = np.bincount([0, 20], [0.975, 0.025]), np.arange(0, 100, 10)
    at_slots = gi.DiscreteQueue(arrivals, [0, 0.5, 0.5], 100).queue_length()
    after = gi.DiscreteQueue(
        arrivals, [0, 0.5, 0.5], 100, order="arrivals_first"
    ).queue_after_departure()
    assert_close(
        at_slots.cdf(n),
        [0.263, 0.384, 0.561, 0.673, 0.768, 0.838, 0.890, 0.930, 0.960, 0.983],
        5.1e-4,
    )
    assert_close(
        after.cdf(n), [0.013, 0.180, 0.409, 0.560, 0.688, 0.782, 0.854, 0.908, 0.948, 0.979], 5.1e-4
    )
    assert_close([at_slots.mean(), after.mean()], [24.1752, 32.2864], 5e-5)


@orders
@pytest.mark.parametrize(
    "arrivals",
    [[0.4, 0.3, 0.2, 0.1], [0.9, 0.1], [0, 0.5, 0.5]],
    ids=["overload", "light", "never quiet"],
)
def test_flows_balance_at_a_large_capacity(arrivals, order):
    queue = gi.DiscreteQueue(arrivals, [0, 0.2, 0.3, 0.5], 3000, order=order)
    offered = np.arange(len(arrivals)) @ arrivals
    assert queue.joint_table().min() >= 0
    assert offered - queue.losses().mean() == pytest.approx(
        queue.residual_service().pmf(1), rel=1e-12
    )
    waiting = queue.queue_length().mean() - queue.queue_length().sf(0)
    assert_allclose(
        queue.waiting_time().mean(), queue.residual_service().mean() + 2.3 * waiting, rtol=1e-10
    )


def test_small_tails_of_the_discrete_queue_keep_their_digits():
    tails = gi.DiscreteQueue([0.9, 0.1], [0, 0, 1], 200).queue_length().sf([100, 101], rtol=1e-10)
    assert tails[1] / tails[0] == pytest.approx(1 / 81, rel=1e-10)


@pytest.mark.parametrize(
    ("link", "estimates", "first_delays"),
    [
        (gi.Link([12, 8, 4], [1, 3, 5], 5), [37.1, 26.2, 36], [24, 35, 34, 33, 32, 31]),
        (
            gi.Link([9, 7, 5], [2, 3, 5], 9, [5, 2, 1]),
            [44.1, 28.3, 41],
            [23, 31, 30, 29, 28, 27, 35, 34, 33],
        ),
    ],
)
def test_the_tables_of_chapter_6(link, estimates, first_delays):
    """Kanyangarara (1982). The estimates, the delay, and the first line's delay by row."""
    replay = link.replay()
    assert_close([link.delay_estimate(), link.line_only_estimate(), replay.delay], estimates, 0.05)
    assert_array_equal(replay.table["delays"][:9, 0], first_delays)


def test_a_link_without_residual_times_and_with_idle_lines():
    assert_close(gi.Link([9, 7, 5], [2, 3, 5], 9).delay_estimate(), 48.5, 0.05)
    assert_array_equal(gi.Link([3, 10], [0, 0], 2).replay().table["delays"][:, 0], [3, 5, 7])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: gi.DiscreteQueue([0.5, 0.4], [0, 1], 3), "`arrivals` must sum to 1"),
        (lambda: gi.DiscreteQueue([0.5, 0.5], [0.5, 0.5], 3), r"service\[0\] is 0.5"),
        (lambda: gi.DiscreteQueue([0.5, 0.5], [0, 1], 2.5), "whole number"),
        (lambda: gi.DiscreteQueue([0.5, 0.5], [0, 1], 10**9), "limit"),
        (lambda: gi.DiscreteQueue([0.5, 0.5], [0, 1], 2, order="first"), "'arrivals_first'"),
        (lambda: gi.Link([1, 2], [1], 0), "lengths must match"),
        (lambda: gi.Link([1], [1.5], 0), "whole number"),
        (lambda: gi.Link([1], [1], 0, [2]), "the line's time"),
    ],
)
def test_a_bad_model_is_refused(ask, message):
    with pytest.raises(ValueError, match=message):
        ask()
