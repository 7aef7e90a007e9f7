"""A large batch is answered from tables that the host plans once. Chains of phases check it."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpuinv as gi
from benchmarks.oracles import exact
from benchmarks.oracles.delays import ConstantDay, PhaseDay
from benchmarks.report import columns
from benchmarks.scenarios import counts, runway
from gpuinv._timevarying.one_server.basis.steps import StepsInBasis
from gpuinv._timevarying.one_server.batch import solved, way
from gpuinv._timevarying.one_server.lattice.integrals import Integrals
from gpuinv._timevarying.one_server.plan import solver

USUAL = np.array([0.3, 0.9, 1.1, 0.0, 0.6, 0.4])
EQUAL, ONES = np.full(6, 4.0), np.ones(6)
#: Durations, speeds and the phases of a job, each of which has the mean 1/2.
DAYS = {
    "plain": (EQUAL, ONES, np.full(6, 2)),
    "unequal": (
        np.array([4.0, 2, 4, 4, 2, 8]),
        np.array([1.0, 2, 0, 1, 1, 1]),
        np.array([2, 2, 1, 2, 1, 2]),
    ),
}
ODD = {
    "a burst": np.where(np.arange(6) == 4, 3.5, USUAL),
    "reversed": USUAL.max() - USUAL,
    "empty": 0 * USUAL,
}


def draws(count):
    return USUAL * np.random.default_rng(0).lognormal(0, 0.1, (count, USUAL.size))


def queue_of(rates, day="plain"):
    durations, speeds, phases = DAYS[day]
    laws = [gi.Erlang(k=k, mean=k / 2) for k in phases]
    return gi.PiecewiseMG1(durations, rates, laws, speeds=speeds)


def chain_of(rates, day="plain"):
    durations, speeds, phases = DAYS[day]
    return PhaseDay(durations, rates, speeds, jobs=[np.eye(k + 1)[k] for k in phases], phase_rate=2)


def count_tails(chain, t):
    """A job in service counts until its second phase ends."""
    pmf = chain.phases(t).pmf
    return np.array([pmf[2 * n + 1 :].sum() for n in range(100)])


@pytest.fixture
def left_over(monkeypatch):
    """A list with the number of scenarios that the tables of each call did not serve."""
    left, one_by_one, values = [], way.BatchCall._one_by_one, way.BatchCall.values

    def counting(self, call):
        left[-1] += len(call.scenarios["rates"])
        return one_by_one(self, call)

    monkeypatch.setattr(way.BatchCall, "_one_by_one", counting)
    monkeypatch.setattr(way.BatchCall, "values", lambda self: left.append(0) or values(self))
    return left


#: The question to a queue, its answer from a chain, and the tolerance.
DELAYS = {
    "thresholds": (
        lambda q, **o: q.workload(13).sf([0, 0.5, 6], **o),
        lambda c: c.phases(13).sf([0, 0.5, 6]),
        1e-10,
    ),
    "mean": (lambda q, **o: q.workload(12).mean(**o), lambda c: c.phases(12).mean(), 1e-7),
    "quantile": (
        lambda q, **o: q.workload(12).isf(0.05, **o),
        lambda c: c.phases(12).isf(0.05),
        1e-6,
    ),
    "window": (
        lambda q, **o: q.waiting_time(3, until=9).cdf(1.5, **o),
        lambda c: 1 - c.window_sf(True, 3, 9, 1.5),
        1e-9,
    ),
    "sojourn": (
        lambda q, **o: q.sojourn_time(5).sf(7.5, **o),
        lambda c: c.delay_sf(False, 5, 7.5),
        1e-9,
    ),
}
COUNTS = {
    "pmf": (
        lambda q, **o: q.queue_length(11).pmf([0, 3], **o),
        lambda c: -np.diff(count_tails(c, 11), prepend=1)[[0, 3]],
        1e-9,
    ),
    "mean count": (
        lambda q, **o: q.queue_length(11).mean(**o),
        lambda c: count_tails(c, 11).sum(),
        1e-6,
    ),
    "count's quantile": (
        lambda q, **o: q.queue_length(11).ppf(0.95, **o),
        lambda c: np.sum(count_tails(c, 11) > 0.05),
        1e-6,
    ),
}
QUESTIONS = DELAYS | COUNTS


def assert_right(question, rates, day, checked):
    ask, expected, atol = QUESTIONS[question]
    found = ask(queue_of(rates, day), atol=atol, full_output=True)
    assert found.error.shape == found.value.shape
    assert np.nanmax(found.error) <= atol
    for scenario in checked:
        assert_allclose(found.value[scenario], expected(chain_of(rates[scenario], day)), 0, atol)


@pytest.mark.parametrize(
    ("question", "day"), [*((q, "plain") for q in QUESTIONS), *((q, "unequal") for q in DELAYS)]
)
def test_tables_answer_each_question(question, day, left_over):
    assert_right(question, draws(800), day, [0, 799])
    assert left_over[0] <= 8


@pytest.mark.parametrize("question", ["thresholds", "window", "pmf"])
def test_whole_counts_are_answered_as_any_rates(question, left_over):
    rates = np.random.default_rng(0).poisson(4 * USUAL, (300, 6)) / 4
    rates[:, 1] += 0.25  # the window has jobs
    rates[7] *= 1.01
    assert_right(question, rates, "plain", [0, 7])
    assert left_over[0] <= 8


@pytest.mark.parametrize("question", ["thresholds", "quantile", "mean count"])
@pytest.mark.parametrize("odd", ODD)
def test_one_odd_day_among_thousands_is_as_right_as_the_others(question, odd, left_over):
    rates = draws(2000)
    rates[1234] = ODD[odd]
    assert_right(question, rates, "plain", [1233, 1234])
    assert left_over[0] <= 20


def test_a_window_that_meets_an_outage_is_served_with_a_singular_law(left_over):
    """No chain has this law. A single day integrates adaptively, and takes no tables."""
    queue = gi.PiecewiseMG1(EQUAL, draws(400), gi.Gamma(mean=1, scv=2), speeds=[1, 1, 0, 1, 1, 1])
    found, alone = (own.waiting_time(6, until=12).cdf(3) for own in (queue, queue[7]))
    assert left_over[0] <= 4
    assert_allclose(found[7], alone, rtol=0, atol=2e-10)


def test_a_pooled_window_weighs_each_day_by_its_arrivals(left_over):
    kinds, weights = np.array([USUAL, 1.3 * USUAL]), np.tile([1.0, 3.0], 100)
    found = queue_of(np.tile(kinds, (100, 1))).pooled(weights).waiting_time(3, until=9).sf(1.5)
    levels = [chain_of(rates).window_sf(True, 3, 9, 1.5) for rates in kinds]
    assert_allclose(found, np.average(levels, weights=[1, 3 * 1.3]), rtol=0, atol=1e-10)
    assert left_over == [0]


def test_the_questions_of_a_report_share_one_basis(monkeypatch):
    made, of = [], StepsInBasis.of
    monkeypatch.setattr(StepsInBasis, "of", lambda *given: made.append(1) or of(*given))
    columns(runway(counts()[:100]).pooled())
    assert len(made) == 2  # one for each attempt


def test_an_answer_does_not_depend_on_the_questions_before_it():
    used, fresh = queue_of(draws(200)), queue_of(draws(200))
    used.queue_length(24).mean(atol=1e-6)
    assert_allclose(*(queue.queue_length(24).sf(3, atol=1e-7) for queue in (used, fresh)), 0, 1e-14)


def test_tables_that_are_planned_too_coarsely_are_found_out(monkeypatch):
    """The plan expects no front, though a backlog of some 80 jobs builds up."""

    def without_fronts(problem, needs):
        whole, demands = solver.joint_solver(problem, needs)
        return replace(whole, demand=replace(whole.demand, space=0.0, time=0.0)), demands

    monkeypatch.setattr(solved, "joint_solver", without_fronts)
    rates, durations = 6 * draws(100)[:, :3], np.full(3, 8.0)
    with warnings.catch_warnings(action="error"):
        found = gi.PiecewiseMG1(durations, rates, gi.Erlang(k=2, mean=1)).workload(24).sf([60, 90])
    chain = exact.phase_workload(24, durations, rates[5], np.ones(3), [np.eye(3)[2]] * 3, 2)
    assert_allclose(found[5], chain.sf([60, 90]), rtol=0, atol=1e-10)


def test_constant_service_takes_a_batch_as_a_batch(monkeypatch):
    runs, run = [], Integrals._run
    monkeypatch.setattr(Integrals, "_run", lambda self: runs.append(1) or run(self))
    rates = draws(30)
    found = gi.PiecewiseMG1(EQUAL, rates, 1).waiting_time(3, until=9).sf(1.5)
    assert len(runs) == 1
    for scenario in (0, 29):
        expected = ConstantDay(EQUAL, rates[scenario], ONES).window_sf(True, 3, 9, 1.5)
        assert_allclose(found[scenario], expected, rtol=0, atol=1e-10)
