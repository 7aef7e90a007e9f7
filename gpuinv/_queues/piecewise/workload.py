"""The workload as a family in t: which method answers at which times."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base import checks
from ..._base.types import EPS, Host
from ..._distributions.atoms import ZERO, constant_of
from ..._distributions.distribution import Distribution
from ..._distributions.indexed import Indexed
from ..._distributions.law import Law
from ..._distributions.mixtures import Blend
from ..._distributions.routed import Route, Routed
from . import lattice, nested
from .marched import Marched
from .nested import Nested
from .problem import Problem
from .schedule import Schedule
from .starts import Given, Periodic

#: An initial workload with up to this many values is solved once for each.
_MOST_BACKLOGS = 32


def check_times(t: Host, end: float) -> None:
    checks.require("t", t, ~(t < 0), "at least 0")
    checks.require("t", t, t != np.inf, "finite")
    allowed = f"at most {end:.15g}, where the schedule ends (the last duration may be inf)"
    checks.require("t", t, ~(t > end * (1 + 1e-12)), allowed)


@dataclass(frozen=True, eq=False, repr=False)
class Workload(Routed):
    """`schedule` includes what came before a restart; t = 0 is `elapsed` into it."""

    schedule: Schedule
    initial: Distribution | Periodic
    method: str = "march"
    elapsed: float = 0.0

    @classmethod
    def of(cls, schedule: Schedule, initial: Distribution | Periodic, method: str) -> "Workload":
        if isinstance(initial, Indexed) and isinstance(earlier := initial._law, Workload):
            if elapsed := earlier.elapsed + float(initial._row[0]):
                schedule = earlier.schedule.until(elapsed).then(schedule)
            return cls(schedule, earlier.initial, method, elapsed)
        return cls(schedule, initial, method)

    def _check_rows(self, rows: Host) -> None:
        check_times(
            rows,
            self.schedule.end * (1 + EPS) - self.elapsed if self.elapsed else self.schedule.end,
        )
        if self.method == "nested":
            if isinstance(self.initial, Periodic):
                raise ValueError('A periodic regime needs method="march".')
            levels = self.schedule.locate(np.nanmax(rows, initial=0) + self.elapsed)[0] + 1
            what, remedy = 'intervals with method="nested"', 'Use method="march".'
            checks.at_most(what, levels, nested.MOST_INTERVALS, remedy)

    def solved(self, schedule: Schedule, start: Given | Periodic) -> Marched:
        return (Nested if self.method == "nested" else Marched)(Problem(schedule, start))

    @cached_property
    def law(self) -> Law:
        """The law at times t > 0 of the whole schedule."""
        if isinstance(self.initial, Periodic):
            return self._periodic(self.initial) if self.initial.work else ZERO
        if (backlog := constant_of(self.initial)) is not None:
            return self._from_constant(backlog)
        if (atoms := self.initial._atoms) and atoms[0].size <= _MOST_BACKLOGS:
            return Backlogs(tuple(zip(atoms[1], map(self._from_constant, atoms[0]), strict=True)))
        return self.solved(self.schedule, Given(self.initial))

    @cached_property
    def _at_start(self) -> Law:
        """The law that gives W(0). In a periodic regime, it does so at the end of one cycle."""
        if isinstance(self.initial, Periodic):
            return Workload(self.initial.cycle, self.initial).law
        return self.initial

    def _periodic(self, start: Periodic) -> Law:
        law = self.solved(self.schedule, start)
        step = lattice.step_of(start.cycle.then(self.schedule))
        if step and (before := start.warm_up()):
            return lattice.OnLattice(before.then(self.schedule), step, 0.0, law, before.end)
        return law

    def _from_constant(self, backlog: float) -> Law:
        law = FromConstant(
            self.schedule, backlog, self.solved(self.schedule.draining_from(backlog), Given(None))
        )
        step = lattice.step_of(self.schedule) if self.method == "march" else None
        return lattice.OnLattice(self.schedule, step, backlog, law) if step else law

    def _routes(self, rows: Host) -> list[Route]:
        t = rows + self.elapsed
        later = Route(t > 0, self.law, t[t > 0])
        if isinstance(self.initial, Periodic):
            return [Route(t == 0, self._at_start, t[t == 0] + self.initial.cycle.end), later]
        return [Route(t == 0, self._at_start, t[t == 0]), later]


@dataclass(frozen=True, eq=False, repr=False)
class FromConstant(Routed):
    """Until the backlog is gone, W is what is left of it plus the work that has arrived."""

    schedule: Schedule
    backlog: float
    solved: Law

    def _routes(self, rows: Host) -> list[Route]:
        left = np.maximum(self.backlog - rows, 0)
        is_quiet = self.schedule.integral(self.schedule.job_rates, rows) == 0
        routes = []
        for law, among in ((ZERO, is_quiet), (self.solved, ~is_quiet)):
            shifted, plain = among & (left > 0), among & (left == 0)
            routes += [
                Route(shifted, law, rows[shifted], left[shifted]),
                Route(plain, law, rows[plain]),
            ]
        return routes

    def _scales(self, rows: Host) -> Host:
        return self.solved._scales(rows)


@dataclass(frozen=True, eq=False, repr=False)
class Backlogs(Blend):
    parts: tuple[tuple[float, Law], ...]

    @property
    def _parts(self) -> tuple[tuple[float, Law], ...]:
        return self.parts
