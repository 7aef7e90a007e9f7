"""The answer to a question, by the one way that every call takes: plan, solve, read, compare.

The schedule is solved once at each resolution. The whole question, with its windows, pooling and
searches, is read from those states, and the answers of successive resolutions are compared.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...._base.accuracy import Estimate
from ...._base.grouping import groups_of
from ...._base.types import Host
from ...._distributions.goal import Block, Goal, Kind, convert, plain_domain, scatter
from ...._distributions.law import Law
from ...._inversion.refinement import better
from ...core.clock import Clock
from ...core.crossings import Crossed
from ...core.question import Question
from ...core.sites import scenario_of
from ..lattice.integrals import ChainSize
from ..solve.compare import compared, compared_together
from ..solve.solution import Solution
from ..solve.states import States
from .aims import Aim, Planned, Planner
from .answering import reading_of
from .reading import OverTime
from .workload import Workload

#: The answers with some numbers, from a law, to a goal.
Ask = Callable[[Law, Host, Goal], Estimate]


class _Call(NamedTuple):
    """Answers of one kind: the row of each, how to get them, and what they need of the solution."""

    rows: Host
    ask: Ask
    aim: Aim
    goal: Goal


@dataclass(frozen=True, eq=False, repr=False)
class Checked(Crossed):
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

        def ask(law: Law, numbers: Host, goal: Goal) -> Estimate:
            assert isinstance(law, OverTime)
            return law.unclipped(domain, rows[numbers], x[numbers], goal)

        aim = self.planner.for_probabilities(domain, x, inner)
        return convert(domain, kind, self._answers(_Call(rows, ask, aim, inner)))

    def quantiles(self, upper: bool, rows: Host, q: Host, goal: Goal) -> Estimate:
        if self.is_discrete:
            return super().quantiles(upper, rows, q, goal)

        def ask(law: Law, numbers: Host, goal: Goal) -> Estimate:
            return law.quantiles(upper, rows[numbers], q[numbers], goal)

        aim = self.planner.for_quantiles(rows, q if upper else 1 - q, goal)
        return self._answers(_Call(rows, ask, aim, goal))

    def crossings(self, rows: Host, levels: Host, goal: Goal) -> Estimate:
        def ask(law: Law, numbers: Host, goal: Goal) -> Estimate:
            assert isinstance(law, Crossed)
            return law.crossings(rows[numbers], levels[numbers], goal)

        return self._answers(_Call(rows, ask, self.planner.for_crossings(levels), goal))

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        if self._is_balance:
            return self.direct.moments(rows, order, goal)

        def ask(law: Law, numbers: Host, goal: Goal) -> Estimate:
            return law.moments(rows[numbers], order, goal)

        return self._answers(_Call(rows, ask, self.planner.for_moments(rows, order, goal), goal))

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

    def _answers(self, call: _Call) -> Estimate:
        """Each way in turn, for the answers that those before it have missed."""
        rows, goal, parts = call.rows, call.goal, []
        for block in self.planner.blocks(rows):
            found = Estimate(np.zeros(block.size), np.full(block.size, np.inf))
            missed = np.arange(block.size)
            for number, way in enumerate(self._ways(call, rows[block])):
                again = way(block[missed])
                if number:
                    again = better(found.take(missed), again)
                found.put(missed, again)
                found = found._replace(cause=again.cause)
                missed = np.flatnonzero(~(found.error <= goal.allowed(found.value)))
                if not missed.size:
                    break
            parts.append((block, found))
        return scatter(rows.shape, parts, np.nan)

    def _ways(self, call: _Call, rows: Host) -> Iterator[Callable[[Host], Estimate]]:
        """The march serves nearly all calls. The chain is exact on a lattice. Small tails get their
        digits from a finer march, and the smallest from tilts, which are far slower.
        """
        planned = self.planner.plan(rows, call.aim)

        def by_chain(numbers: Host) -> Estimate:
            assert planned
            parts = []
            for own, sizes in self._by_chain_batch(call.rows[numbers], planned.chain_sizes):
                workload = replace(self.workload, is_chain_alone=True, chain_sizes=sizes)
                asked = np.unique(call.rows[numbers[own]])
                law = reading_of(self.question, workload, self.clock, asked)
                parts.append((own, call.ask(law, numbers[own], call.goal)))
            return scatter(numbers.shape, parts, np.nan)

        def by_tilts(numbers: Host) -> Estimate:
            return call.ask(self.direct, numbers, call.goal)

        if planned is None:
            yield by_tilts
            return
        by_march = partial(self._by_march, call, planned)
        if self.workload.has_chain:
            yield from (by_chain, by_march) if planned.prefers_chain else (by_march, by_chain)
        else:
            yield by_march
        if not planned.is_rough and (aim := call.aim.for_smallest(call.goal)):
            finer = self.planner.plan(rows, aim)
            if finer and not finer.is_rough:  # a rough march does not get near round-off
                yield partial(self._by_march, call._replace(aim=aim), finer)
        if call.aim.is_relative or not planned.is_rough:
            yield by_tilts

    def _by_chain_batch(
        self, rows: Host, sizes: list[ChainSize]
    ) -> list[tuple[Host, list[ChainSize]]]:
        """The rows of each batch of the chain, whose tables a search then keeps; and the others."""
        if self.question.weights is not None:
            return [(np.arange(rows.size), sizes)]
        batch = np.full(self.clock.schedule.scenarios, len(sizes))
        for number, size in enumerate(sizes):
            batch[size.scenarios] = number
        batch = batch[scenario_of(rows)]
        return [(own, sizes[batch[own[0]] :][:1]) for own in groups_of(batch)]

    def _by_march(self, call: _Call, planned: Planned, numbers: Host) -> Estimate:
        rows = call.rows[numbers]

        def read(parts: list[States], chosen: Host, goal: Goal) -> Estimate:
            solution = Solution(parts, planned.reaches, planned.farthest, planned.is_bounded)
            workload = replace(self.workload, solution=solution)
            law = reading_of(self.question, workload, self.clock, np.unique(rows[chosen]))
            return call.ask(law, numbers[chosen], goal)

        # What a relative tolerance asks of smaller values is left to the tilts.
        floor = call.aim.tolerance if call.aim.is_relative else 0.0
        goal = replace(call.goal, allowed=lambda value: np.maximum(call.goal.allowed(value), floor))
        if self.question.weights is None:
            return compared(planned.solvers, scenario_of(rows), read, goal)
        return compared_together(planned.solvers, rows.size, read, goal)
