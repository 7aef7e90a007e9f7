"""The driver, with a model whose attempts are Euler's steps for y' = -y."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpuinv as gi
from gpuinv._backend.device import HOST
from gpuinv._base import effort
from gpuinv._base.accuracy import Estimate, Tolerance, exact
from gpuinv._distributions.goal import Goal
from gpuinv._timevarying.core.driver import Part, Refined, Refinement, Request, Way, answer

TIMES = np.array([0.01, 1.0])


@dataclass
class Euler(Refined):
    """Its plan is the number of steps, and its solution a function of time."""

    rules: Refinement = field(default_factory=lambda: Refinement("Too few steps."))
    most_doublings: int = 30
    work_of_a_step: float = 0.0
    solved: list = field(default_factory=list)
    name = "Euler's rule"
    refinement = property(lambda self: self.rules)

    def plans(self, request, attempts):
        return (2**doublings for doublings in range(1, self.most_doublings))

    def work(self, plan):
        return plan * self.work_of_a_step

    def solve(self, plan, rows, device):
        self.solved.append(rows.tolist())
        yield Part(np.arange(rows.size), lambda t: (1 - t / plan) ** plan, rows)


class Formula(Way):
    name = "the formula"

    def _answers(self, request):
        self.asked = request.rows.tolist()
        return exact(np.exp(-request.rows))


def answered(ways, atol):
    def ask(solution, t, points, goal):
        return Estimate(solution(t), 0 * t)

    request = Request(TIMES, 0 * TIMES, ask, Goal(HOST, Tolerance(atol).allowed))
    return answer(request, [np.arange(TIMES.size)], lambda _: ways)


def test_attempts_go_on_until_they_agree_and_leave_out_what_has_settled():
    way = Euler()
    value, error, _ = answered([way], 1e-4)
    assert np.all(np.abs(value - np.exp(-TIMES)) <= error)
    assert np.all(error <= 1e-4)
    assert (way.solved[1], way.solved[-1]) == ([0.01, 1.0], [1.0])


def test_the_next_way_takes_only_what_was_missed():
    formula = Formula()
    assert_allclose(answered([Euler(most_doublings=5), formula], 1e-4).value, np.exp(-TIMES), 1e-4)
    assert formula.asked == [1.0]


def test_no_later_way_is_made_if_nothing_is_missed():
    def ways():
        yield Formula()
        pytest.fail("a second way was planned")

    assert_allclose(answered(ways(), 1e-4).value, np.exp(-TIMES), 1e-15)


def test_attempts_end_where_they_would_cost_too_much():
    way = Euler(work_of_a_step=effort.PATIENCE)
    _, error, cause = answered([way], 1e-9)
    assert len(way.solved) == 4  # 32 steps would be over ten times the first attempt
    assert error[1] > 1e-9
    assert cause == "Too few steps."


def test_a_way_that_only_improves_may_make_no_attempt():
    dear = Euler(Refinement("", sure_attempts=0), work_of_a_step=10 * effort.PATIENCE)
    assert answered([Euler(most_doublings=5), dear], 1e-9).cause == "Too few steps."
    assert dear.solved == []


def test_extrapolation_spares_attempts():
    plain, extrapolated = Euler(), Euler(Refinement("", error_ratio=2))
    for way in (plain, extrapolated):
        assert_allclose(answered([way], 1e-6).value, np.exp(-TIMES), rtol=0, atol=1e-6)
    assert len(extrapolated.solved) < 0.6 * len(plain.solved)


@pytest.mark.parametrize(
    ("queue", "way"),
    [
        (gi.PiecewiseMG1([5], [0.5], gi.Exponential(mean=1)), "the march"),
        (gi.PiecewiseMMc([5], [0.5], gi.Exponential(mean=1)), "the chain of counts"),
    ],
    ids=["one server", "many servers"],
)
def test_a_warning_names_the_way(queue, way):
    with pytest.warns(gi.AccuracyWarning, match=f"It was computed by {way}"):
        queue.waiting_time(1, until=4).cdf(1, atol=1e-18)
