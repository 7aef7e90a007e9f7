"""Where a reading gets its states: from the attempt at hand, or from a comparison of its own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._base.accuracy import Estimate
from ...._base.types import Host
from ...._distributions.goal import Goal, scatter
from ...._inversion.quadrature import Rule
from ...core.driver import Request
from ..plan.problem import Problem
from ..plan.reach import Reaches
from ..plan.solver import Needs, Places, Solver, solvers
from .marches import Marches
from .states import States

#: Values and their round-off at places within some states. The last argument numbers the places
#: among all the sites that were asked for.
ReadPlaces = Callable[[States, Places, Host], Estimate]


@dataclass(frozen=True, eq=False)
class Solution:
    """One attempt at the scenarios of a call, which a question reads as often as it likes."""

    parts: list[States]
    reaches: Reaches
    #: The largest x that is resolved, and whether the tail beyond is below the floor of `reaches`.
    farthest: float
    is_bounded: bool

    @cached_property
    def least(self) -> float:
        """The least x > 0 that is resolved. A smooth law's rows get a line of their own."""
        return max(states.inverter.least_x for states in self.parts)

    def rule(self, jobs: float) -> Rule:
        """That of the finest part."""
        resolutions = (states.march.resolution for states in self.parts)
        return max(resolutions, key=lambda resolution: resolution.smooth_space).rule(jobs)

    def covers(self, x: Host) -> Host:
        return (x == 0) | ((x >= self.least) & (x <= self.farthest))

    def split(self, sites: Host) -> Iterator[tuple[States, Host]]:
        """Each part that holds some of the `sites`, with the numbers of those."""
        if len(self.parts) == 1:
            yield self.parts[0], np.arange(sites.size)
            return
        yield from ((s, numbers) for s in self.parts if (numbers := s.holds(sites)).size)

    def read(self, sites: Host, read: ReadPlaces) -> Estimate:
        parts = [
            (numbers, read(states, states.solver.places(sites[numbers]), numbers))
            for states, numbers in self.split(sites)
        ]
        return scatter((sites.size, *parts[0][1].value.shape[1:]), parts, 0.0)


def answer(
    problem: Problem, needs: Needs, read: ReadPlaces, goal: Goal, solution: Solution | None = None
) -> Estimate:
    """`read` at the sites of `needs`: from `solution`, or else solved and compared here."""
    if solution:
        return solution.read(needs.sites, read)
    return compared(solvers(problem, needs), needs.sites, read, goal)


def compared(planned: list[Solver], sites: Host, read: ReadPlaces, goal: Goal) -> Estimate:
    def ask(states: States, own: Host, numbers: Host, _: Goal) -> Estimate:
        return read(states, states.solver.places(own), numbers)

    marches = Marches(planned, reading=lambda parts, _: parts[0])
    found = marches.answers(Request(sites, np.arange(sites.size), ask, goal))
    assert found
    return found
