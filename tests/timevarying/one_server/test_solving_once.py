"""A question solves its schedule once for each resolution, and a batch is solved in a basis."""

from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpuinv as gi
from benchmarks.oracles import exact
from benchmarks.oracles.queue_chain import Chain, erlang
from gpuinv._timevarying.one_server.solve import marches, states

DURATIONS = np.full(12, 5.0)
RATES = 0.1 + np.sin(np.pi * (np.arange(12) + 0.5) / 12) ** 2
SERVICE, JOB = gi.Erlang(k=3, mean=1), np.eye(4)[3]
#: Two attempts must agree, and a third may be needed.
MOST_MARCHES = 3


@pytest.fixture
def solved(monkeypatch):
    """A list with the states of each march."""
    found, solve = [], marches.solve

    def recording(*arguments):
        found.append(list(solve(*arguments)))
        return iter(found[-1])

    monkeypatch.setattr(marches, "solve", recording)
    return found


def at_instants(name):
    return lambda queue, edges: getattr(queue, name)(edges[1:])


def in_windows(name):
    return lambda queue, edges: getattr(queue, name)(edges[:-1], until=edges[1:])


QUESTIONS = {
    "workload": at_instants("workload"),
    "queue_length": at_instants("queue_length"),
    "wait": at_instants("waiting_time"),
    "sojourn": at_instants("sojourn_time"),
    "wait in windows": in_windows("waiting_time"),
    "sojourn in windows": in_windows("sojourn_time"),
}
ANSWERS = {
    "sf": lambda law, size: law.sf(np.arange(1, size + 1), atol=1e-6),
    "ppf": lambda law, size: law.ppf(np.linspace(0.95, 0.6, size), atol=1e-6),
    "mean": lambda law, _: law.mean(atol=1e-6),
}
QUEUES = {
    "one day": lambda: gi.PiecewiseMG1(DURATIONS, RATES, SERVICE),
    "pooled": lambda: gi.PiecewiseMG1(DURATIONS, [RATES, 0.95 * RATES], SERVICE).pooled(),
}


@pytest.mark.parametrize("queue", QUEUES)
@pytest.mark.parametrize("answer", ANSWERS)
@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize(("windows", "levels"), [(1, 1), (20, 6)])
def test_marches_do_not_grow_with_the_question(solved, queue, question, answer, windows, levels):
    law = QUESTIONS[question](QUEUES[queue](), np.linspace(0, 40, windows + 1))
    ANSWERS[answer](law, levels)
    counts = Counter(s for parts in solved for part in parts for s in part.scenarios.tolist())
    assert 2 <= max(counts.values()) <= MOST_MARCHES


@pytest.mark.parametrize(
    ("peak", "level", "atol", "rtol"),
    [(1, 1e-4, 0, 1e-8), (4, 1e-2, 1e-8, 0)],
    ids=["a small level", "many digits behind a backlog"],
)
def test_a_quantile_near_round_off_takes_no_tilts(solved, peak, level, atol, rtol):
    rates = peak * RATES
    workload = gi.PiecewiseMG1(DURATIONS, rates, SERVICE).workload(60)
    found = workload.isf(level, atol=atol, rtol=rtol)
    assert len(solved) <= MOST_MARCHES
    assert_allclose(found, chain_at_the_end(rates).isf(level), rtol=rtol, atol=atol)


def test_moderately_small_tails_of_a_window_take_no_tilts(solved):
    chain, x = Chain(DURATIONS, RATES, erlang(3, 1)), [1, 18]
    expected = chain.over_arrivals(chain.waiting_sf, 5, 20, x)
    found = gi.PiecewiseMG1(DURATIONS, RATES, SERVICE).waiting_time(5, until=20).sf(x, rtol=1e-3)
    assert 1e-8 < expected[1] < 1e-5
    assert not any(part.solver.needs.theta for parts in solved for part in parts)
    assert_allclose(found, expected, rtol=1e-3)


def many_days(count=60):
    """Paired points take no tables, so they are read from the states of these in a basis."""
    return RATES * np.random.default_rng(0).uniform(0.9, 1.1, (count, RATES.size))


def chain_at_the_end(rates, durations=DURATIONS):
    speeds, jobs = np.ones(rates.size), [JOB] * rates.size
    return exact.phase_workload(durations.sum(), durations, rates, speeds, jobs, 3)


@pytest.mark.parametrize("odd", [RATES.max() - RATES, np.where(np.arange(12) == 10, 2.5, RATES)])
def test_an_odd_day_in_a_basis_is_as_right_as_the_others(solved, odd):
    rates, x = many_days(), np.array([0.5, 4, 15])
    rates[17] = odd
    found = gi.PiecewiseMG1(DURATIONS, rates, SERVICE).workload(60).sf(x, grid=False)
    assert any(part.basis for parts in solved for part in parts)
    for day in (16, 17):
        assert_allclose(found[day], chain_at_the_end(rates[day]).sf(x), rtol=0, atol=1e-10)


def test_windows_and_counts_are_read_from_a_basis(solved):
    rates = many_days()
    queue, chain = (
        gi.PiecewiseMG1(DURATIONS, rates, SERVICE),
        Chain(DURATIONS, rates[5], erlang(3, 1)),
    )
    waits = queue.waiting_time(17, until=33).sf(3, atol=1e-8, grid=False)
    counts = queue.queue_length(33).sf([0, 2, 7], atol=1e-8, grid=False)
    assert any(part.basis for parts in solved for part in parts)
    assert_allclose(waits[5], chain.over_arrivals(chain.waiting_sf, 17, 33, [3])[0], 0, 1e-8)
    assert_allclose(counts[5], chain.queue_length_sf(33, [0, 2, 7]), rtol=0, atol=1e-8)


def test_one_long_schedule_takes_a_basis(solved, monkeypatch):
    monkeypatch.setattr(states, "LEAST_PAIRS", 0)  # these steps are too small to repay one
    durations = np.full(600, 0.5)
    rates = np.tile(RATES, 50) * np.random.default_rng(0).uniform(0.6, 1, durations.size)
    workload = gi.PiecewiseMG1(durations, rates, SERVICE).workload(np.cumsum(durations))
    found = workload.sf([0.5, 4], atol=1e-7)
    assert any(part.basis for parts in solved for part in parts)
    assert_allclose(found[-1], chain_at_the_end(rates, durations).sf([0.5, 4]), rtol=0, atol=1e-7)


@pytest.mark.parametrize("atol", [1e-4, 1e-6])
def test_samples_in_whole_seconds(atol):
    seconds = np.random.default_rng(0).lognormal(4, 0.4, 3000).round().astype(int)
    queue = gi.PiecewiseMG1(DURATIONS, RATES, gi.Empirical(samples=seconds / 60))
    job = np.bincount(seconds) / seconds.size
    expected = exact.lattice_sf(60 * 21, 60 * 2.31, 60 * DURATIONS, RATES / 60, job)
    assert_allclose(queue.workload(21).sf(2.31, atol=atol), expected, rtol=0, atol=atol)


def test_a_window_with_constant_service_is_exact():
    """The tail is smooth in t, except at the edges and where t + x is a whole number."""
    nodes, weights = np.polynomial.legendre.leggauss(10)
    x, cuts = 1.5, np.arange(8, 12, 0.5)
    t = cuts[:, None] + (nodes + 1) / 4
    tails = np.vectorize(lambda u: exact.constant_sf(u, x, DURATIONS, RATES))(t)
    expected = np.average(tails, weights=weights * RATES[(t // 5).astype(int)])
    found = gi.PiecewiseMG1(DURATIONS, RATES, 1).waiting_time(8, until=12).sf(x)
    assert_allclose(found, expected, rtol=0, atol=1e-10)
