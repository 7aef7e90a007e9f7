"""The way of every call: plan, solve, read, and compare. See "The self-check" in docs/method.md."""

from collections.abc import Callable, Iterator
from itertools import count

import numpy as np

from ...._backend.memory import reserve
from ...._base import effort
from ...._base.accuracy import Estimate
from ...._base.checks import at_most
from ...._base.types import Host
from ...._distributions.goal import Goal, scatter
from ...._distributions.transformed import ROUGH
from ...._inversion.line import Line
from ...._inversion.refinement import refine
from ...core.attempts import READING_SHARE, OpenAnswers, patience_for
from ..march.resolution import Resolution
from ..march.step import March
from ..plan.solver import Solver
from ..plan.starts import EMPTY
from .states import States, solve

#: Rough attempts aim eight times lower than others, and so a reading gets a smaller share.
_ROUGH_READING_SHARE = 1 / 16
SHARP = (
    "The workload has features too sharp for the resolution that can be afforded, such as a large "
    "backlog with little spread, or nearly constant service. Ask for a looser tolerance."
)
_FAINT = (
    "The service times are multiples of one unit, and the ripple that this leaves is too fine to "
    "resolve. Ask for a looser tolerance."
)
_TOO_MUCH = (
    "Ask for fewer digits, such as atol=1e-4; merge intervals of similar load; or use a smooth "
    "service law, such as a gamma law with the same mean and SCV."
)

#: The answers with the given numbers, from the solved states of their scenarios, to a goal.
Read = Callable[[list[States], Host, Goal], Estimate]


def compared(solvers: list[Solver], owners: Host, read: Read, goal: Goal) -> Estimate:
    """One answer for each of `owners`, which holds the scenario that the answer is about."""
    parts = []
    for solver in solvers:
        if (numbers := np.flatnonzero(np.isin(owners, solver.scenarios))).size:
            parts.append((numbers, _Comparison([solver], numbers, owners, read, goal).run()))
    return scatter((owners.size, *parts[0][1].value.shape[1:]), parts, 0.0)


def compared_together(solvers: list[Solver], answers: int, read: Read, goal: Goal) -> Estimate:
    """Answers that are each about all scenarios, whose states are therefore kept at once."""
    return _Comparison(solvers, np.arange(answers), None, read, goal).run()


class _Comparison:
    """Attempts at rising resolutions, until they agree.

    An answer that has settled is not read again, and a scenario is solved only while it has
    answers that have not.
    """

    def __init__(
        self, solvers: list[Solver], numbers: Host, owners: Host | None, read: Read, goal: Goal
    ) -> None:
        self.solvers, self.numbers, self.read, self.goal = solvers, numbers, read, goal
        self.owners = None if owners is None else owners[numbers]
        self.answers = OpenAnswers(numbers.size)
        self.is_rough = any(solver.demand.is_rough for solver in solvers)
        self.share = _ROUGH_READING_SHARE if self.is_rough else READING_SHARE

    def run(self) -> Estimate:
        is_capped = any(solver.demand.is_capped for solver in self.solvers)
        value, error, cause = refine(
            self._attempts(),
            self.goal.allowed,
            ROUGH if self.is_rough and not is_capped else SHARP,
            rough=self.is_rough,
            reading_share=self.share,
            on_settled=self.answers.close,
        )
        unresolved = max(solver.unresolved for solver in self.solvers)
        cause = _FAINT if unresolved > np.max(error, initial=0) / 2 else cause
        return Estimate(value, error + np.where(np.isfinite(value), unresolved, 0), cause)

    def _attempts(self) -> Iterator[Estimate]:
        plans = zip(*(solver.resolutions() for solver in self.solvers), strict=True)
        for attempt, resolutions in zip(count(), plans):
            planned = list(zip(self.solvers, resolutions, strict=True))
            # Effort goes by scenario, so that an answer does not depend on the size of its batch.
            work = max(solver.work(own) / solver.scenarios.size for solver, own in planned)
            if attempt == 0:
                at_most("operations", 3 * work, effort.REFUSED, _TOO_MUCH)
                patience = patience_for(work)
            elif attempt > 1 and work > patience:
                return
            yield self.answers.attempt(list(self._read(planned)))

    def _read(self, planned: list[tuple[Solver, Resolution]]) -> Iterator[tuple[Host, Estimate]]:
        """The open answers of one attempt, in parts."""
        inner = self.goal.share(self.share)
        solved = (states for plan in planned for states in self._solve(*plan))
        is_open = self.answers.is_open
        if self.owners is None:
            yield is_open, self.read(list(solved), self.numbers[is_open], inner)
            return
        for states in solved:
            own = is_open & np.isin(self.owners, states.scenarios)
            yield own, self.read([states], self.numbers[own], inner)

    def _solve(self, solver: Solver, resolution: Resolution) -> Iterator[States]:
        members = np.arange(solver.scenarios.size)
        if self.owners is not None:
            members = members[np.isin(solver.scenarios, self.owners[self.answers.is_open])]
        reserve(solver.bytes(resolution), "The march")
        line = Line(self.goal.device, solver.layout(resolution))
        march = March(solver.steps, line, resolution, solver.problem.start == EMPTY)
        return solve(solver, march, members)
