"""The main job: P(W(t) > x)."""

import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gpuinv as gi
from tests.computations import ERLANG, GAMMA
from tests.oracles import SEVEN_RATES, TABLE_6, erlang_workload_sf

both_methods = pytest.mark.parametrize("method", ["march", "nested"])
X = np.array([0, 0.01, 0.7, 3, 12, 40])


def assert_close(found, expected, atol=1e-10):
    assert_allclose(found, expected, rtol=0, atol=atol)


@st.composite
def schedules(draw):
    """Durations, rates, the Erlang phases of each interval's jobs, and a backlog."""
    size = draw(st.integers(1, 5))

    def each(values):
        return np.array(draw(st.lists(values, min_size=size, max_size=size)))

    rates = each(st.just(0.0) | st.floats(0.05, 1.8))
    backlog = draw(st.just(0.0) | st.floats(0.1, 8))
    return 10 ** each(st.floats(-2, 1.2)), rates, each(st.integers(1, 6)), backlog


def queue_of(durations, rates, phases, backlog, unit=1.0):
    laws = [gi.Erlang(k=k, mean=unit * k / 3) for k in phases]
    return gi.PiecewiseMG1(unit * durations, rates / unit, laws, initial_workload=unit * backlog)


def times_in(durations):
    return np.sum(durations) * np.array([0, 0.013, 0.37, 0.8, 1])


@both_methods
@pytest.mark.parametrize("parts", [[10], [2, 3, 5]])
def test_table_6(method, parts):
    rates = np.repeat(SEVEN_RATES, len(parts))
    queue = gi.PiecewiseMG1(parts * 7, rates, GAMMA, initial_workload=GAMMA)
    assert_close(queue.workload([66, 70], method).sf([1, 10]), TABLE_6[rates.size], 3e-8)


@both_methods
@given(schedules())
def test_random_schedules_match_a_markov_chain(method, schedule):
    durations, rates, phases, backlog = schedule
    t = times_in(durations)
    expected = erlang_workload_sf(t, X, durations, rates, phases, 3, 1500, backlog)
    found = queue_of(*schedule).workload(t, method).sf(X, full_output=True)
    assert_close(found.value, expected)
    assert found.error.max() <= 1e-10


@given(schedules(), st.floats(0.001, 0.999))
def test_splitting_the_intervals_changes_nothing(schedule, part):
    durations, rates, phases, backlog = schedule
    halves = np.outer(durations, [part, 1 - part]).ravel()
    split, t = queue_of(halves, rates.repeat(2), phases.repeat(2), backlog), times_in(durations)
    assert_close(split.workload(t).sf(X), queue_of(*schedule).workload(t).sf(X))


@given(schedules(), st.sampled_from([1e-6, 1e-3, 60, 1e4]))
def test_the_unit_of_time_changes_nothing(schedule, unit):
    t = times_in(schedule[0])
    scaled = queue_of(*schedule, unit).workload(unit * t).sf(unit * X)
    assert_close(scaled, queue_of(*schedule).workload(t).sf(X))


@given(
    schedules(), st.lists(st.integers(0, 4), min_size=1), st.lists(st.integers(0, 5), min_size=1)
)
def test_reordering_and_repeating_points_changes_nothing(schedule, rows, columns):
    queue, t = queue_of(*schedule), times_in(schedule[0])
    assert_close(
        queue.workload(t[rows]).sf(X[columns]), queue.workload(t).sf(X)[np.ix_(rows, columns)]
    )


@pytest.mark.parametrize(
    ("durations", "rates", "k", "states"),
    [
        ([300] * 3, [1.4, 0.6, 1.0], 2, 1200),
        ([6, 6], [1.3, 0.5], 40, 2400),
        ([1e-3, 200, 0.05, 3], [400, 0.7, 150, 0.2], 3, 600),
        ([2] * 400, 0.8 + 0.35 * np.sin(np.arange(400) / 40), 1, 600),
    ],
    ids=["long overload", "nearly constant", "bursts", "many intervals"],
)
def test_hard_schedules_match_a_markov_chain(durations, rates, k, states):
    t, x = times_in(durations), [0, 0.5, 2.5, 10, 100]
    found = gi.PiecewiseMG1(durations, rates, gi.Erlang(k=k, mean=1)).workload(t).sf(x)
    assert_close(found, erlang_workload_sf(t, x, durations, rates, k, k, states))


@pytest.mark.parametrize("backlog", [0, 12.5])
def test_an_interpolated_grid_is_right_at_every_point(backlog):
    t, x = np.linspace(0, 20, 301), np.linspace(0, 30, 700)
    queue = gi.PiecewiseMG1([8, 12], [1.4, 0.5], ERLANG, initial_workload=backlog)
    found = queue.workload(t).sf(x, full_output=True)
    assert_close(found.value, erlang_workload_sf(t, x, [8, 12], [1.4, 0.5], 2, 2, 200, backlog))
    assert found.error.max() <= 1e-10


def test_a_queue_without_an_end_reaches_its_steady_state():
    queue = gi.PiecewiseMG1([5, np.inf], [3, 0.9], gi.Exponential(mean=1))
    assert_close(queue.workload([1e5, 1e9]).cdf(X), [1 - 0.9 * np.exp(-X / 10)] * 2)


def test_without_arrivals_the_initial_workload_drains():
    queue = gi.PiecewiseMG1([4], [0], 1, initial_workload=GAMMA)
    assert_close(queue.workload([0, 1.5]).sf(X), [GAMMA.sf(X), GAMMA.sf(X + 1.5)])
    constant = gi.PiecewiseMG1([4], [0], GAMMA, initial_workload=0.3).workload([0.1, 0.3, 1])
    assert_array_equal(constant.sf([0, 0.19, 0.2]), [[1, 1, 0], [0, 0, 0], [0, 0, 0]])


def test_shapes_follow_the_arguments(seven):
    t, x = np.array([[10.0, 20, 30]] * 2), np.array([1.0, 2, 3])
    grid = seven.workload(t).sf(x)
    assert grid.shape == (2, 3, 3)
    assert_close(seven.workload(t).sf(x, grid=False), np.diagonal(grid, axis1=1, axis2=2))
    assert isinstance(seven.workload(10).sf(1), np.float64)
    assert seven.workload([]).sf(x).shape == (0, 3)
    assert seven.workload(t).sf([], full_output=True).error.shape == (2, 3, 0)
    assert seven.workload([]).isf([]).shape == (0, 0)
    assert seven.workload([]).mean().shape == (0,)


def test_odd_points_have_exact_answers(seven):
    found = seven.workload([5, np.nan]).sf([-np.inf, -1, np.nan, 1e300, np.inf])
    assert_array_equal(found, [[1, 1, np.nan, 0, 0], [np.nan] * 5])
    assert_array_equal(seven.workload([5, np.nan]).cdf([-1, 1], grid=False), [0, np.nan])
    tiny = seven.workload([1e-300, 1e-13, 10 + 1e-13]).sf([1e-300, 1e-13])
    assert_close(tiny, np.outer([0, 0, seven.workload(10).sf(0)], [1, 1]))


def test_a_miss_warns_with_its_place_cause_and_remedy(seven):
    with pytest.warns(
        gi.AccuracyWarning, match=r"t = 70, x in \[1, 2\].*Round-off.*looser"
    ) as caught:
        found = seven.workload(70).sf([1, 2], atol=1e-17, full_output=True)
    assert [warning.filename for warning in caught] == [__file__]
    expected = erlang_workload_sf([70], [1, 2], [10] * 7, SEVEN_RATES, 2, 2)[0]
    assert_close(found.value, expected, 1e-12)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"rates": [0.5, -1]}, ValueError, r"rates\[1\] is -1"),
        ({"rates": [np.nan, 1]}, ValueError, r"rates\[0\] is nan"),
        ({"rates": [1, 1, 1]}, ValueError, "`durations` has 2 and `rates` has 3"),
        ({"rates": ["a", "b"]}, TypeError, "`rates` must hold real numbers"),
        ({"durations": [1, 0]}, ValueError, r"positive.*durations\[1\] is 0"),
        ({"durations": [-2, 1]}, ValueError, r"durations\[0\] is -2"),
        ({"durations": [np.inf, 1]}, ValueError, "finite but for the last"),
        ({"durations": []}, ValueError, "non-empty"),
        ({"durations": [1] * 200_001}, ValueError, "200,001 intervals"),
        ({"service": [1]}, ValueError, "`service` has 1"),
        ({"service": "gamma"}, TypeError, "`service` must be a gpuinv distribution"),
        ({"service": gi.Gamma}, TypeError, "`service` must be a gpuinv distribution"),
        ({"initial_workload": -1}, ValueError, "initial_workload is -1"),
    ],
)
def test_a_bad_model_is_refused(change, error, message):
    with pytest.raises(error, match=message):
        gi.PiecewiseMG1(**{"durations": [1, 1], "rates": [1, 1], "service": 1} | change)


@pytest.mark.parametrize(
    ("ask", "error", "message"),
    [
        (lambda q: q.workload(70.1), ValueError, "at most 70.*t is 70.1"),
        (lambda q: q.workload([1, -1]), ValueError, r"t\[1\] is -1"),
        (lambda q: q.workload(1, "nestde"), ValueError, "Did you mean 'nested'"),
        (lambda q: q.workload(1).sf(1, rtoll=1), TypeError, "Did you mean 'rtol'"),
        (lambda q: q.workload(1).sf(1, backend="gpu"), ValueError, "`backend` must be one of"),
        (lambda q: q.workload(1).sf(1, atol=-1), ValueError, "atol is -1"),
        (lambda q: q.workload(1).sf("1"), TypeError, "`x` must hold real numbers"),
        (lambda q: q.workload([1, 2]).sf([1, 2, 3], grid=False), ValueError, "must broadcast"),
        (lambda q: q.workload(1).isf(1.5), ValueError, "q is 1.5"),
        (lambda q: q.workload(1).pmf(1), TypeError, "use `pdf`"),
        (lambda q: gi.MG1(1, q.workload([1, 2])), ValueError, "single t"),
        (lambda q: q.workload(np.ones(10**6)).sf(np.ones(10**6)), MemoryError, "7.3 TiB"),
    ],
)
def test_a_bad_request_is_refused(seven, ask, error, message):
    with pytest.raises(error, match=message):
        ask(seven)


def test_the_end_may_be_missed_by_round_off():
    queue = gi.PiecewiseMG1([0.1] * 3, [1] * 3, ERLANG)
    assert_close(queue.workload([0.3, 0.1 * 3]).sf(1), [gi.MG1(1, ERLANG).workload(0.3).sf(1)] * 2)


def test_the_nested_method_refuses_long_schedules():
    with pytest.raises(ValueError, match=r'40 intervals.*method="march"'):
        gi.PiecewiseMG1([1] * 40, [1] * 40, GAMMA).workload(40, "nested")


def test_the_plan_bounds_the_memory_that_is_used(seven):
    t, x = np.linspace(0, 70, 1500), np.linspace(0, 50, 2000)
    plan = seven.plan(t, x, backend="numpy")
    assert all(word in str(plan) for word in ("levels    7", "nodes", "MiB", "numpy", "3,000,000"))
    assert seven.plan(t, x, "nested").nodes > plan.nodes
    tracemalloc.start()
    seven.workload(t).sf(x, backend="numpy")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 8 * t.size * x.size < peak < plan.bytes


def test_models_are_immutable_and_travel(seven):
    rates, t = np.array([1.0, 2.0]), np.array([1.0])
    queue = gi.PiecewiseMG1([1, 1], rates, GAMMA)
    workload = queue.workload(t)
    rates[0], t[0] = 5, 2
    assert workload == gi.PiecewiseMG1([1, 1], [1, 2], GAMMA).workload([1])
    with pytest.raises(AttributeError):
        queue.rates = rates
    with pytest.raises(ValueError, match="read-only"):
        queue.rates[0] = 3
    for thing in (queue, seven.periodic(), workload):
        assert pickle.loads(pickle.dumps(thing)) == thing
    assert repr(workload).endswith("service=Gamma(mean=1.0, scv=4.0)).workload(t=[1.0])")


def test_progress_shows_only_when_asked(seven, capsys):
    seven.workload(70).sf(1)
    assert capsys.readouterr().err == ""
    seven.workload(70).sf(1, progress=True)
    assert "intervals" in capsys.readouterr().err
