"""The march as a way of the driver: its attempts, and the states of each."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from ...._backend.device import Device
from ...._backend.memory import reserve
from ...._base import effort
from ...._base.accuracy import Estimate
from ...._base.checks import at_most
from ...._base.types import Host
from ...._distributions.transformed import ROUGH
from ...._inversion.line import Line
from ...core.driver import Attempts, Part, Refined, Refinement, Request, Source, in_groups
from ...core.sites import scenario_of
from ..march.resolution import Resolution
from ..march.step import March
from ..plan.solver import Solver
from ..plan.starts import EMPTY
from .states import States, solve

#: The plan of one attempt has a resolution for each solver.
Resolutions = tuple[Resolution, ...]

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


@dataclass(frozen=True)
class Marches(Refined[Source, Resolutions]):
    """`reading` makes what is read for some rows from the states of their scenarios."""

    solvers: list[Solver]
    reading: Callable[[list[States], Host], Source]
    #: Whether each row is about all scenarios, whose states are therefore kept at once.
    is_pooled: bool = False

    @property
    def name(self) -> str:
        return "the tilted march" if self.solvers[0].needs.theta else "the march"

    @property
    def refinement(self) -> Refinement:
        if not any(solver.demand.is_rough for solver in self.solvers):
            return Refinement(SHARP)
        is_capped = any(solver.demand.is_capped for solver in self.solvers)
        cause = SHARP if is_capped else ROUGH
        return Refinement(cause, is_rough=True, reading_share=_ROUGH_READING_SHARE)

    def _answers(self, request: Request[Source]) -> Estimate:
        """The scenarios of each solver are compared on their own, unless they are pooled."""
        if len(self.solvers) > 1 and not self.is_pooled:
            owners = scenario_of(request.rows)
            groups = [np.flatnonzero(np.isin(owners, own.scenarios)) for own in self.solvers]
            alone = (replace(self, solvers=[solver]) for solver in self.solvers)
            return in_groups(request, zip(groups, alone, strict=True))
        found = super()._answers(request)
        assert found
        value, error, cause = found
        unresolved = max(solver.unresolved for solver in self.solvers)
        cause = _FAINT if unresolved > np.max(error, initial=0) / 2 else cause
        return Estimate(value, error + np.where(np.isfinite(value), unresolved, 0), cause)

    def plans(self, request: Request[Source], attempts: Attempts) -> Iterator[Resolutions]:
        plans = zip(*(solver.resolutions() for solver in self.solvers), strict=True)
        first = next(plans)
        at_most("operations", 3 * self.work(first), effort.REFUSED, _TOO_MUCH)
        return chain([first], plans)

    def work(self, plan: Resolutions) -> float:
        both = zip(self.solvers, plan, strict=True)
        return float(max(solver.work(own) / solver.scenarios.size for solver, own in both))

    def solve(self, plan: Resolutions, rows: Host, device: Device) -> Iterator[Part[Source]]:
        solved = self._states(plan, rows, device)
        if self.is_pooled:
            yield Part(np.arange(rows.size), self.reading(list(solved), rows), rows)
            return
        for states in solved:
            own = states.holds(rows)
            yield Part(own, self.reading([states], rows[own]), rows[own])

    def _states(self, plan: Resolutions, rows: Host, device: Device) -> Iterator[States]:
        for solver, resolution in zip(self.solvers, plan, strict=True):
            members = np.arange(solver.scenarios.size)
            if not self.is_pooled:
                members = members[np.isin(solver.scenarios, scenario_of(rows))]
            reserve(solver.bytes(resolution), "The march")
            line = Line(device, solver.layout(resolution))
            march = March(solver.steps, line, resolution, solver.problem.start == EMPTY)
            yield from solve(solver, march, members)
