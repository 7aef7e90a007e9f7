"""The workload as a family in sites: which method answers where."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...._base import checks
from ...._base.types import Host
from ...._distributions.blend import Blend
from ...._distributions.dispatch import Dispatcher, Route
from ...._distributions.family import Member
from ...._distributions.lattices import constant_of
from ...._distributions.law import Law
from ...._distributions.single import SingleLaw
from ...._laws.atoms import ZERO, constant
from ...whole_steps import common_step
from ..lattice.law import FORGOTTEN, OnLattice
from ..march.law import Marched
from ..march.problem import Problem
from ..march.starts import EMPTY, Given, Periodic
from ..nested import MOST_NESTED_INTERVALS, Nested
from ..schedule import ROUNDING, Schedule
from ..sites import scenario_of, site, time_of

#: An initial workload with up to this many values is solved once for each; a limit on time.
_MOST_BACKLOGS = 32
#: A job that joins at t = 0 is read this many service times later, which changes nothing.
_AT_ONCE = 1e-30


def check_times(t: Host, end: float, name: str = "t") -> None:
    checks.require(name, t, ~(t < 0), "at least 0")
    checks.require(name, t, t != np.inf, "finite")
    allowed = f"at most {end:.15g}, where the schedule ends (the last duration may be inf)"
    checks.require(name, t, ~(t > end * (1 + 1e-12)), allowed)


@dataclass(frozen=True, eq=False, repr=False)
class Workload(Dispatcher):
    """`schedule` includes what came before a restart; t = 0 is `elapsed` into it.

    With a `job`, it is the workload just after that job has arrived, and only gives `pairs`.
    """

    schedule: Schedule
    initial: SingleLaw | Periodic
    method: str = "march"
    elapsed: float = 0.0
    job: SingleLaw | None = None

    @classmethod
    def of(
        cls, schedule: Schedule, initial: SingleLaw | Periodic, method: str = "march"
    ) -> "Workload":
        """A start that is itself a workload is replaced by the history that led to it."""
        if not (isinstance(initial, Member) and isinstance(family := initial.family, Dispatcher)):
            return cls(schedule, initial, method)
        earlier, row = (
            (family, initial.row) if isinstance(family, Workload) else family.route_of(initial.row)
        )
        if not isinstance(earlier, Workload):
            return cls(schedule, initial, method)
        scenario, start = scenario_of(row), earlier.initial
        if elapsed := earlier.elapsed + float(time_of(row)[0]):
            schedule = earlier.schedule.until(scenario, np.array([elapsed])).then(schedule)
        if isinstance(start, Periodic):
            start = start.take(np.repeat(scenario, schedule.scenarios))
        return cls(schedule, start, method, elapsed)

    def joined_by(self, job: SingleLaw) -> "Workload":
        return replace(self, job=job)

    def check_method(self, t: Host) -> None:
        if self.method == "nested":
            if isinstance(self.initial, Periodic):
                raise ValueError('A periodic regime needs method="march".')
            levels = (
                self.schedule.locate(site([0], np.nanmax(t, initial=0) + self.elapsed))[0][1] + 1
            )
            what, remedy = 'intervals with method="nested"', 'Use method="march".'
            checks.at_most(what, levels[0], MOST_NESTED_INTERVALS, remedy)

    @cached_property
    def problem(self) -> Problem:
        """What the march is given, unless there are several backlogs."""
        if isinstance(self.initial, Periodic):
            return Problem(self.schedule, self.initial, self.job)
        if (backlog := constant_of(self.initial)) is None:
            return Problem(self.schedule, Given(self.initial), self.job)
        return Problem(self.schedule.stalled_for(backlog), EMPTY, self.job)

    @cached_property
    def _later(self) -> Law:
        """The law at times t > 0 of the whole schedule."""
        initial = self.initial
        solved = (Nested if self.method == "nested" else Marched)(self.problem)
        may_be_exact = self.method == "march" and self.job is None
        if isinstance(initial, Periodic):
            step = may_be_exact and common_step(self.problem.laws)
            law: Law = solved
            if step and (cycles := initial.warm_up(math.log(FORGOTTEN))):
                before = initial.cycle.repeated(cycles)
                law = OnLattice(before.then(self.schedule), step, 0.0, solved, before.ends)
            return FromConstant(self.schedule, 0.0, law, self.job or ZERO, initial.works > 0)
        if (backlog := constant_of(initial)) is not None:
            law = FromConstant(self.schedule, backlog, solved, self.job or ZERO)
            step = may_be_exact and common_step(self.schedule.active_laws)
            return OnLattice(self.schedule, step, backlog, law) if step else law
        if (atoms := initial.atoms) and atoms[0].size <= _MOST_BACKLOGS and not initial.unlisted:
            laws = (replace(self, initial=constant(value))._later for value in atoms[0])
            return Blend(tuple(zip(atoms[1], laws, strict=True)))
        return solved

    def _routes(self, rows: Host) -> list[Route]:
        """Later sites go to a solver, and those at t = 0 to the law that holds at the start."""
        sites = rows + 1j * self.elapsed
        is_later = time_of(sites) > 0
        later, first = Route(is_later, self._later, sites[is_later]), sites[~is_later]
        if isinstance(self.initial, Periodic):  # W(0) is the workload at the end of a cycle
            cycle = self.initial.cycle
            closing = Workload(cycle, self.initial, job=self.job)._later if first.size else ZERO
            return [later, Route(~is_later, closing, first + 1j * cycle.ends[scenario_of(first)])]
        if self.job:
            return [later, Route(~is_later, self._later, first + 1j * _AT_ONCE * self.job.scale)]
        return [later, Route(~is_later, self.initial, time_of(first))]

    def reach(self, rows: Host, log_floor: float) -> Host:
        start = self.initial if isinstance(self.initial, Periodic) else Given(self.initial)
        return Marched(Problem(self.schedule, start)).reach(
            rows + 1j * (self.elapsed + 1e-300), log_floor
        )


@dataclass(frozen=True, eq=False, repr=False)
class FromConstant(Dispatcher):
    """Until the backlog is gone, W is what is left of it plus the work that has arrived."""

    schedule: Schedule
    backlog: float
    solved: Law
    #: The law of what is added to the backlog as long as no job has come.
    quiet: SingleLaw
    #: For each scenario, whether jobs came before time 0.
    has_past: Host | None = None

    def _routes(self, rows: Host) -> list[Route]:
        """By whether a job can have come yet, and whether some of the backlog is left to add."""
        schedule, left = self.schedule, np.zeros(rows.size)
        if self.backlog:
            left = np.maximum(self.backlog - schedule.integral_at(schedule.speeds, rows), 0)
            left *= left > ROUNDING * self.backlog
        has_jobs = np.logical_or.accumulate(schedule.job_rates > 0, axis=1)[
            schedule.locate(rows)[0]
        ]
        if self.has_past is not None:
            has_jobs |= self.has_past[scenario_of(rows)]
        routes = []
        for law, among, own in (
            (self.quiet, ~has_jobs, np.zeros(rows.size)),
            (self.solved, has_jobs, rows),
        ):
            shifted, plain = among & (left > 0), among & (left == 0)
            routes += [
                Route(shifted, law, own[shifted], left[shifted], ROUNDING * self.backlog),
                Route(plain, law, own[plain]),
            ]
        return routes

    def scales(self, rows: Host) -> Host:
        return self.solved.scales(rows)
