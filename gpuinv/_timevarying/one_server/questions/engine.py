"""The engine of one server: the ways to answer a question, in the order in which they are tried."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...._base.accuracy import Estimate
from ...._base.grouping import groups_of
from ...._base.types import Host
from ...._distributions.goal import Block, Goal, Kind, convert, plain_domain, scatter
from ...._distributions.law import Law
from ...core import requests
from ...core.clock import Clock
from ...core.crossings import Crossed
from ...core.driver import Request, Way, answer
from ...core.question import Question
from ...core.sites import scenario_of
from ..lattice.integrals import ChainSize
from ..solve.marches import Marches
from ..solve.solution import Solution
from ..solve.states import States
from .aims import Aim, Planned, Planner
from .answering import reading_of
from .reading import OverTime
from .workload import Workload


@dataclass(frozen=True, eq=False, repr=False)
class OneServerEngine(Crossed):
    question: Question
    workload: Workload
    clock: Clock

    @cached_property
    def direct(self) -> Law:
        """The question on a workload that solves and compares each table that it is asked for.

        That is all that a plain table needs. It also has the tilts, which depend on the point.
        """
        return reading_of(self.question, self.workload, self.clock)

    @cached_property
    def planner(self) -> Planner:
        return Planner(self.question, self.workload, self.clock)

    @property
    def is_discrete(self) -> bool:
        return self.question.is_count

    def scales(self, rows: Host) -> Host:
        return self.direct.scales(rows)

    def support(self, rows: Host) -> tuple[Host, Host]:
        return self.direct.support(rows)

    def masses_at_infinity(self, rows: Host, goal: Goal) -> Estimate:
        return self.direct.masses_at_infinity(rows, goal)

    def transforms(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        """The line depends on s, so no solution is shared."""
        return self.direct.transforms(rows, s, goal)

    def grid(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Iterator[Block]:
        if self.question.is_integral:
            return super().grid(kind, rows, x, goal)
        return self.direct.grid(kind, rows, x, goal)

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        if not self.question.is_integral:
            return self.direct.pairs(kind, rows, x, goal)
        domain = plain_domain(kind)
        inner = goal.through(domain, kind)

        def ask(law: Law, rows: Host, x: Host, goal: Goal) -> Estimate:
            assert isinstance(law, OverTime)
            return law.unclipped(domain, rows, x, goal)

        aim = self.planner.for_probabilities(domain, x, inner)
        return convert(domain, kind, self._answers(Request(rows, x, ask, inner), aim))

    def quantiles(self, upper: bool, rows: Host, q: Host, goal: Goal) -> Estimate:
        if self.is_discrete:
            return super().quantiles(upper, rows, q, goal)
        aim = self.planner.for_quantiles(rows, q if upper else 1 - q, goal)
        return self._answers(requests.quantiles(upper, rows, q, goal), aim)

    def crossings(self, rows: Host, levels: Host, goal: Goal) -> Estimate:
        aim = self.planner.for_crossings(levels)
        return self._answers(requests.crossings(rows, levels, goal), aim)

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        if self._is_balance:
            return self.direct.moments(rows, order, goal)
        aim = self.planner.for_moments(rows, order, goal)
        return self._answers(requests.moments(rows, order, goal), aim)

    def variances(self, rows: Host, goal: Goal) -> Estimate:
        if not (self.question.is_integral or self._is_stretched):
            return self.direct.variances(rows, goal)
        return super().variances(rows, goal)

    @property
    def _is_stretched(self) -> bool:
        return self.question.quantity != "workload" and self.clock.has_changes

    @property
    def _is_balance(self) -> bool:
        """Whether the moments are just those of the work, which (19) gives in one table.

        With a rough law the errors of its steps would add up over the day.
        """
        is_rough = self.workload.problem.is_rough and bool(self.workload.problem.decay)
        return not (self.question.is_integral or self._is_stretched or is_rough)

    def _answers(self, request: Request[Law], aim: Aim) -> Estimate:
        return answer(request, self.planner.blocks(request.rows), partial(self._ways, aim))

    def _ways(self, aim: Aim, request: Request[Law]) -> Iterator[Way[Law]]:
        """The march serves nearly all calls. The chain is exact on a lattice. Small tails get their
        digits from a finer march, and the smallest from tilts, which are far slower.
        """
        if (planned := self.planner.plan(request.rows, aim)) is None:
            yield _ByTables(self.direct)
            return
        ways: list[Way[Law]] = [_ByMarch(self, planned, aim)]
        if self.workload.has_chain:
            ways.insert(0 if planned.prefers_chain else 1, _ByChain(self, planned.chain_sizes))
        yield from ways
        if not planned.is_rough and (finer_aim := aim.for_smallest(request.goal)):
            finer = self.planner.plan(request.rows, finer_aim)
            if finer and not finer.is_rough:  # a rough march does not get near round-off
                yield _ByMarch(self, finer, finer_aim)
        if aim.is_relative or not planned.is_rough:
            yield _ByTables(self.direct)


@dataclass(frozen=True)
class _ByMarch(Way[Law]):
    """The whole question, with its windows, pooling and searches, is read from each attempt."""

    engine: OneServerEngine
    planned: Planned
    aim: Aim
    name = "the march"

    def _answers(self, request: Request[Law]) -> Estimate | None:
        # What a relative tolerance asks of smaller values is left to the tilts.
        floor, allowed = self.aim.tolerance if self.aim.is_relative else 0.0, request.goal.allowed
        goal = replace(request.goal, allowed=lambda value: np.maximum(allowed(value), floor))
        is_pooled = self.engine.question.weights is not None
        marches = Marches(self.planned.solvers, self._reading, is_pooled)
        return marches.answers(replace(request, goal=goal))

    def _reading(self, parts: list[States], rows: Host) -> Law:
        engine, planned = self.engine, self.planned
        solution = Solution(parts, planned.reaches, planned.farthest, planned.is_bounded)
        workload = replace(engine.workload, solution=solution)
        return reading_of(engine.question, workload, engine.clock, np.unique(rows))


@dataclass(frozen=True)
class _ByChain(Way[Law]):
    engine: OneServerEngine
    sizes: list[ChainSize]
    name = "the exact chain of a lattice"

    def _answers(self, request: Request[Law]) -> Estimate:
        engine, parts = self.engine, []
        for own, sizes in self._batches(request.rows):
            workload = replace(engine.workload, is_chain_alone=True, chain_sizes=sizes)
            law = reading_of(engine.question, workload, engine.clock, np.unique(request.rows[own]))
            parts.append((own, request.take(own).put_to(law)))
        return scatter(request.rows.shape, parts, np.nan)

    def _batches(self, rows: Host) -> list[tuple[Host, list[ChainSize]]]:
        """The rows of each batch of the chain, whose tables a search then keeps; and the others."""
        if self.engine.question.weights is not None:
            return [(np.arange(rows.size), self.sizes)]
        batch = np.full(self.engine.clock.schedule.scenarios, len(self.sizes))
        for number, size in enumerate(self.sizes):
            batch[size.scenarios] = number
        batch = batch[scenario_of(rows)]
        return [(own, self.sizes[batch[own[0]] :][:1]) for own in groups_of(batch)]


@dataclass(frozen=True)
class _ByTables(Way[Law]):
    """Each table of points is solved and compared on its own, under a tilt where that helps."""

    direct: Law
    name = "a solution for each table of points"

    def _answers(self, request: Request[Law]) -> Estimate:
        return request.put_to(self.direct)
