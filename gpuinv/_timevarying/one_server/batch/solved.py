"""The fixed cost of a batch: its plan, and the steps in a basis. A model's questions share it."""

import math
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ...._backend.device import HOST
from ...._backend.kernels.march import MOST_PAIRS_OF_A_TABLE
from ...._base.types import Host
from ...._inversion.line import Line
from ...._laws.mixtures import mixed
from ...core.sites import site
from ..basis.families import STEPS_PER_KIND, Families
from ..basis.steps import TAIL_PER_NORM, StepsInBasis
from ..march.step import March
from ..plan.solver import FINEST_IN_A_BASIS, Needs, Solver, joint_solver
from ..plan.starts import EMPTY
from ..solve.inverter import Inverter
from ..solve.states import DROPPED_SHARE
from .survey import Survey, UnfitError
from .within import Within

#: A batch is solved to the first of these that serves, so that a report's questions share a basis.
#: What a question does not need of it is left out of its tables.
_ACCURACIES = 5e-10, 1e-10, FINEST_IN_A_BASIS
#: The attempts that a model keeps: those of two plans.
_KEPT = 4


class Solved(NamedTuple):
    """One attempt, on the host."""

    solver: Solver
    march: March
    inverter: Inverter
    within: Within
    steps: StepsInBasis
    #: The coordinates at time 0, and the error in a tail that those leave.
    start: Host
    start_error: float

    @property
    def family_of(self) -> Host:
        """For each interval."""
        return self.within.families.numbers[0]


class BasisRequest(NamedTuple):
    accuracy: float
    #: The largest workload that is read, and whether a job is added to it.
    farthest: float
    has_job: bool
    #: The scenarios that must repay the cost.
    scenarios: int


@dataclass(frozen=True)
class Solutions:
    """The latest attempts at one model. No result depends on what is kept here."""

    _kept: dict[Any, Solved] = field(default_factory=dict)

    def attempts(self, survey: Survey, request: BasisRequest, first: int) -> list[Solved]:
        """The attempt `first` and the next."""
        accuracy = next((a for a in _ACCURACIES if a <= request.accuracy), FINEST_IN_A_BASIS)
        unit = max(float(survey.envelope.capacities[0]), survey.problem.scale)
        farthest = unit * 2.0 ** math.ceil(math.log2(max(request.farthest / unit, 1)))
        request = request._replace(accuracy=accuracy, farthest=farthest)
        key = survey.problem, survey.lows.tobytes(), survey.highs.tobytes(), request
        solver, found = None, []
        for attempt in (first, first + 1):
            if not (solved := self._kept.pop((key, attempt), None)):
                solver = solver or _solver(survey, request)
                solved = _solved(survey, solver, attempt, request.scenarios)
            self._kept[key, attempt] = solved
            found.append(solved)
        for old in list(self._kept)[:-_KEPT]:
            self._kept.pop(old, None)
        return found


def _solver(survey: Survey, request: BasisRequest) -> Solver:
    problem, laws = survey.problem, survey.envelope.laws
    if request.has_job:
        problem = replace(problem, job=mixed(np.full(len(laws), 1 / len(laws)), laws))
    ends = site(np.arange(len(survey.sample)), problem.schedule.ends)
    x = np.array([survey.clock.finest_scale, request.farthest])
    solver = joint_solver(problem, Needs(ends, x, request.accuracy, any_x=True, any_time=True))[0]
    if solver.demand.is_rough:
        raise UnfitError
    return solver


def _solved(survey: Survey, solver: Solver, attempt: int, scenarios: int) -> Solved:
    resolution = next(islice(solver.resolutions(), attempt, None))
    layout, steps, start = solver.layout(resolution), solver.steps, survey.start
    families = Families.spanning(steps, survey.lows, survey.highs, resolution)
    pairs = layout.size * resolution.step_contour.weights.size
    affordable = scenarios * steps.schedule.size / 2 / STEPS_PER_KIND
    if not families or families.kinds.rates.size > affordable or pairs > MOST_PAIRS_OF_A_TABLE:
        raise UnfitError
    march, every = March(steps, Line(HOST, layout), resolution, start == EMPTY), solver.scenarios
    starts = start.on_line(march.line, resolution, np.zeros(every.size))
    found = StepsInBasis.of(march, families, every, starts, DROPPED_SHARE * solver.accuracy)
    if not found:
        raise UnfitError
    coordinates, outside = found.projected(HOST, starts[:1])
    error = TAIL_PER_NORM * float(outside[0])
    within = Within(march, families, found)
    return Solved(solver, march, Inverter(solver, march), within, found, coordinates, error)
