"""What the planner makes of a question, with nothing solved."""

from itertools import islice, pairwise

import numpy as np
import pytest

import gpuinv as gi
from benchmarks.oracles import exact
from gpuinv._backend.device import HOST
from gpuinv._base.accuracy import Tolerance
from gpuinv._distributions.goal import Goal
from gpuinv._timevarying.core.question import Question

ERLANG, X = gi.Erlang(k=2, mean=1), np.array([1.0, 5.0])


@pytest.fixture(autouse=True)
def as_within_a_call():
    with np.errstate(all="ignore"):
        yield


def planner_of(queue, t):
    scenarios = queue._scenarios.on_host()
    law, rows, _ = queue._setting.bind(Question("workload"), scenarios, np.array([1.0 * t]))
    return law.planner, rows


def planned(queue, t, **tolerance):
    planner, rows = planner_of(queue, t)
    goal = Goal(HOST, Tolerance(**tolerance or {"atol": 1e-10}).allowed)
    return planner.plan(rows, planner.for_probabilities("sf", X, goal))


def day(rates, service=ERLANG, **others):
    return gi.PiecewiseMG1([50, 50], rates, service, **others)


def test_each_attempt_is_finer_than_the_last_and_the_first_meets_the_tolerance():
    (solver,) = planned(day([0.5, 0.9]), 100, atol=1e-7).solvers
    attempts = list(islice(solver.resolutions(), 4))
    assert np.exp(-attempts[0].nats) < 1e-7
    for coarse, fine in pairwise(attempts):
        assert fine.nats > coarse.nats
        assert fine.time > coarse.time
        assert solver.layout(fine).size > solver.layout(coarse).size


def test_the_demand_reaches_the_front_of_a_backlog():
    """At the rate 5 the fluid has m = 400 and d^2 = 750 at the end, and (13) asks for m / d."""
    (solver,) = planned(day([5, 5]), 100).solvers
    assert solver.demand.space >= 0.99 * np.sqrt(2 * np.log(1e10)) * 400 / np.sqrt(750)
    assert solver.demand.extent > 400


def test_an_overloaded_day_gets_a_solver_of_its_own():
    rates = np.tile([0.5, 0.6], (12, 1))
    rates[7] = 400
    groups = [solver.scenarios.tolist() for solver in planned(day(rates), 100).solvers]
    assert sorted(groups, key=len) == [[7], [n for n in range(12) if n != 7]]


def test_the_tail_beyond_the_reach_is_below_its_floor():
    durations, rates = np.array([50.0, 50]), np.array([1.2, 0.6])
    reaches = planned(day(rates), 100, atol=1e-6).reaches
    for interval, t in ((0, 50), (1, 60), (1, 100)):
        chain = exact.phase_workload(t, durations, rates, np.ones(2), [np.eye(3)[2]] * 2, 2)
        assert chain.sf(reaches.table[0, interval]) < np.exp(reaches.log_floor)


@pytest.mark.parametrize(("service", "prefers_chain"), [(ERLANG, False), (1, True)], ids=str)
def test_the_chain_goes_first_if_an_outage_makes_jumps(service, prefers_chain):
    queue = day([0.5, 0.9], service, speeds=[1, 0])
    assert planned(queue, 100, atol=1e-3).prefers_chain == prefers_chain


def test_a_quantile_that_one_line_cannot_give_has_no_plan():
    planner, rows = planner_of(day([0.5, 0.9]), 100)
    goal = Goal(HOST, Tolerance(rtol=1e-8).allowed)
    usual, remote = (planner.for_quantiles(rows, np.array([q]), goal) for q in (0.05, 1e-9))
    assert planner.plan(rows, usual)
    assert planner.plan(rows, remote) is None
