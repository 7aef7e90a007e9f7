"""The bulk-service queue."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import gpuinv as gi
from tests.computations import GAMMA
from tests.oracles import stationary
from tests.timevarying.one_server.test_workload import assert_close

methods = pytest.mark.parametrize("method", ["cepstrum", "iterative", "roots"])
N = np.arange(300)


def transitions(arrivals, places):
    left = sum(p * (np.maximum(N - k, 0)[:, None] == N) for k, p in enumerate(places))
    matrix = left @ arrivals.pmf(N - N[:, None])
    return matrix / matrix.sum(axis=1, keepdims=True)


@methods
@pytest.mark.parametrize(
    "places", [[0, 0, 0, 0, 1], stats.binom.pmf(range(13), 12, 0.4)], ids=["constant", "binomial"]
)
def test_against_the_transition_matrix(places, method):
    queue = gi.BulkServiceQueue(2, gi.Erlang(k=2, mean=1.25), places)
    matrix = transitions(stats.nbinom(2, 2 / 4.5), places)
    assert_close(queue.queue_length(method=method).pmf(N), stationary(matrix))
    assert_allclose(queue.queue_length(method=method).mean(), stationary(matrix) @ N, rtol=1e-8)
    expected = [np.linalg.matrix_power(matrix, step)[0] for step in (0, 1, 12)]
    assert_close(queue.queue_length([0, 1, 12]).pmf(N), expected)


@pytest.mark.parametrize("method", ["cepstrum", "roots"])
@pytest.mark.parametrize(
    ("capacity", "alpha", "root"),
    [
        (2, 0.642857, 1.0732127318),
        (15, 0.9310345, 1.0134686809),
        (30, 0.964286, 1.0069362908),
        (50, 0.978261, 1.0042125217),
        (2, 0.1666667, 5.8541007402),
        (15, 0.6, 1.6663523217),
        (30, 0.75, 1.333273726),
        (50, 0.833334, 1.1999770422),
    ],
)
def test_table_1_of_chapter_2(capacity, alpha, root, method):
    """Kanyangarara (1982): with exponential service the queue is geometric."""
    queue = gi.BulkServiceQueue(1, gi.Exponential(mean=alpha / (1 - alpha)), capacity)
    assert_close(1 / queue.queue_length(method=method).sf(0), root, 1e-9)


@pytest.mark.parametrize(
    ("capacity", "load", "roots"),
    [
        (2, 0.9, [2.547302398, 1.1111111111]),
        (15, 0.9, [1.1886735059, 1.0254512433]),
        (30, 0.9, [1.0934648024, 1.0134687156]),
        (50, 0.9, [1.0558633534, 1.0082744608]),
        (2, 0.1, [11.844288771, 9.9999999994]),
        (15, 0.1, [2.3356342662, 2.3309978535]),
    ],
)
def test_table_2_of_chapter_2(capacity, load, roots):
    """With Erlang-2 service it is the sum of two geometric counts."""
    queue = gi.BulkServiceQueue(1, gi.Erlang(k=2, mean=load * capacity), capacity)
    first, second = (stats.geom.pmf(N + 1, 1 - 1 / root) for root in roots)
    assert_close(queue.queue_length().pmf(N), np.convolve(first, second)[: N.size], 1e-9)


def test_capacity_200_at_load_0_97():
    ratio = optimize.brentq(lambda r: np.sum(r ** np.arange(1, 201)) - 194, 0.9, 1, xtol=1e-16)
    n = np.array([0, 200, 20_000])
    assert_close(
        gi.BulkServiceQueue(1, gi.Exponential(mean=194), 200).queue_length().sf(n), ratio ** (n + 1)
    )


def test_capacity_1_is_m_g_1():
    bulk = gi.BulkServiceQueue(0.97, GAMMA, 1).queue_length()
    single = gi.MG1(0.97, GAMMA).queue_length()
    assert_close(bulk.pmf(N), single.pmf(N))
    assert bulk.isf(1e-4) == single.isf(1e-4)
    assert_close(bulk.transform(0.3 + 1j), single.transform(0.3 + 1j))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: gi.BulkServiceQueue(1, 3, 2).queue_length(), "load.* is 1.5"),
        (lambda: gi.BulkServiceQueue(1, 1, 2.5), "whole number"),
        (lambda: gi.BulkServiceQueue(1, 1, [0.5, 0.6]), "sum to 1"),
        (lambda: gi.BulkServiceQueue(1, 1, 2).queue_length(1.5), "step is 1.5"),
        (lambda: gi.BulkServiceQueue(1, 1, 2).queue_length(1e12), "limit"),
        (lambda: gi.BulkServiceQueue(1, 1, 2).queue_length(method="root"), "Did you mean 'roots'"),
    ],
)
def test_a_bad_request_is_refused(ask, message):
    with pytest.raises(ValueError, match=message):
        ask()
