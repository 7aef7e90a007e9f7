"""The workload as a family in sites: which method answers where."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...._base import checks
from ...._base.accuracy import Estimate
from ...._base.grouping import distinct_rows, distinct_with_places
from ...._base.types import TINY, Host
from ...._distributions.blend import Blend
from ...._distributions.dispatch import Dispatcher, Route
from ...._distributions.family import Member
from ...._distributions.goal import Goal, scatter
from ...._distributions.lattices import constant_of
from ...._distributions.law import Law
from ...._distributions.single import SingleLaw
from ...._inversion.quadrature import Rule
from ...._laws.atoms import ZERO, constant
from ...._queueing.whole_steps import common_step
from ...core.schedule import ROUNDING, Schedule
from ...core.sites import renumbered, scenario_of, site, time_of
from ..lattice.integrals import ChainSize, batches_of
from ..lattice.law import FORGOTTEN, OnLattice
from ..lattice.spells import ChainSpells
from ..plan.problem import Problem
from ..plan.reach import Reaches
from ..plan.starts import EMPTY, Given, Periodic, Start
from ..read.law import Marched
from ..read.nested import MOST_NESTED_INTERVALS, Nested
from ..read.segments import Segments, along
from ..read.spells import Spells
from ..solve.solution import Solution
from ..solve.states import WeightedSums

#: An initial workload with up to this many values is solved once for each; a limit on time.
_MOST_BACKLOGS = 32
#: A job that joins at t = 0 is read this many service times later, which changes nothing.
_AT_ONCE = 1e-30
#: Each distinct x takes a row of exponentials. Beyond this many, interpolating is quicker.
_MOST_DISTINCT_X = 4096


@dataclass(frozen=True, eq=False, repr=False)
class Workload(Dispatcher):
    """`schedule` includes what came before a restart; t = 0 is `elapsed` into it.

    With a `job`, it is the workload just after that job has arrived, and only gives `pairs`.
    With a `solution`, it reads that one attempt and solves nothing.
    """

    schedule: Schedule
    initial: SingleLaw | Periodic
    method: str = "march"
    elapsed: float = 0.0
    job: SingleLaw | None = None
    solution: Solution | None = None
    #: Whether points that the lattice chain cannot afford are left unanswered.
    is_chain_alone: bool = False
    #: The batches in which the chain reads the spells of all scenarios that are asked for.
    chain_sizes: Sequence[ChainSize] = ()

    @classmethod
    def of(
        cls, schedule: Schedule, initial: SingleLaw | Periodic, method: str = "march"
    ) -> "Workload":
        """A start that is itself a workload is replaced by the history that led to it."""
        if not (isinstance(initial, Member) and isinstance(family := initial.family, Dispatcher)):
            return cls(schedule, initial, method)
        earlier: Law = family
        row = initial.row
        if not isinstance(family, Workload):
            earlier, row = family.route_of(row)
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
            latest = np.nanmax(t, initial=0) + self.elapsed
            count = self.schedule.interval_before(0, latest) + 1
            what, remedy = 'intervals with method="nested"', 'Use method="march".'
            checks.at_most(what, count, MOST_NESTED_INTERVALS, remedy)

    @cached_property
    def problem(self) -> Problem:
        """What the march is given, unless there are several backlogs."""
        if isinstance(self.initial, Periodic):
            return Problem(self.schedule, self.initial, self.job)
        if (backlog := constant_of(self.initial)) is None:
            return Problem(self.schedule, Given(self.initial), self.job)
        return Problem(self.schedule.stalled_for(backlog), EMPTY, self.job)

    @cached_property
    def backlogs(self) -> Host:
        """What is left at t = 0 of each initial workload that has a probability of its own."""
        if isinstance(self.initial, Periodic):
            return np.empty(0)
        values = self.initial.point_masses.without_zero().values
        left = values - self.schedule.integral_at(self.schedule.speeds, site([0], self.elapsed))
        return left[left > 0]

    @cached_property
    def cleared(self) -> Host:
        """For each scenario, the time until which the march has a constant backlog taken out."""
        backlog = 0 if isinstance(self.initial, Periodic) else constant_of(self.initial) or 0
        every = np.arange(self.schedule.scenarios)
        if not backlog:
            return np.zeros(every.size)
        times = self.schedule.time_when(self.schedule.speeds, every, np.full(every.size, backlog))
        return np.maximum(times - self.elapsed, 0)

    @cached_property
    def _several_backlogs(self) -> tuple[Host, Host] | None:
        """The values and probabilities of an initial workload that is solved once for each."""
        if isinstance(self.initial, Periodic) or self.initial.unlisted:
            return None
        atoms = self.initial.atoms
        return atoms if atoms and 1 < atoms[0].size <= _MOST_BACKLOGS else None

    @property
    def is_one_problem(self) -> bool:
        """Whether one march of `problem` answers everywhere."""
        return self.method == "march" and not self._several_backlogs

    @cached_property
    def lattice_step(self) -> float | None:
        if self.method != "march" or self.job or self.solution:
            return None
        if isinstance(self.initial, Periodic):
            return common_step(self.problem.laws)
        is_constant = constant_of(self.initial) is not None or self._several_backlogs
        return common_step(self.schedule.active_laws) if is_constant else None

    @property
    def has_chain(self) -> bool:
        return self.lattice_step is not None

    @cached_property
    def _later(self) -> Law:
        """The law at times t > 0 of the whole schedule."""
        initial, step = self.initial, self.lattice_step
        if several := self._several_backlogs:
            laws = (replace(self, initial=constant(value))._later for value in several[0])
            return Blend(tuple(zip(several[1], laws, strict=True)))
        solved = (Nested if self.method == "nested" else Marched)(self.problem, self.solution)
        on_lattice = partial(OnLattice, is_alone=self.is_chain_alone)
        if isinstance(initial, Periodic):
            law: Law = solved
            if step and (cycles := initial.warm_up(math.log(FORGOTTEN))):
                before = initial.cycle.repeated(cycles)
                law = on_lattice(before.then(self.schedule), step, 0.0, solved, before.ends)
            return FromConstant(self.schedule, 0.0, law, self.job or ZERO, initial.works > 0)
        if (backlog := constant_of(initial)) is None:
            return solved
        law = FromConstant(self.schedule, backlog, solved, self.job or ZERO)
        return on_lattice(self.schedule, step, backlog, law) if step else law

    def _routes(self, rows: Host) -> list[Route]:
        """Later sites go to a solver, and those at t = 0 to the law that holds at the start."""
        sites = rows + 1j * self.elapsed
        is_later = time_of(sites) > 0
        later, first = Route(is_later, self._later, sites[is_later]), sites[~is_later]
        if not first.size:
            return [later]
        if isinstance(self.initial, Periodic):  # W(0) is the workload at the end of a cycle
            cycle = self.initial.cycle
            is_restart = cycle is not self.schedule
            closing = (Workload(cycle, self.initial, job=self.job) if is_restart else self)._later
            return [later, Route(~is_later, closing, first + 1j * cycle.ends[scenario_of(first)])]
        if self.job:
            return [later, Route(~is_later, self._later, first + 1j * _AT_ONCE * self.job.scale)]
        return [later, Route(~is_later, self.initial, time_of(first))]

    def reaches(self, sites: Host, log_floor: float, *, cuts_off: bool = False) -> Reaches:
        """Up to ascending sites of the whole schedule. `cuts_off` is as for `Reaches.of`."""
        start: Start
        if isinstance(self.initial, Periodic):
            start = self.initial
        else:  # the constant 0 has no scale, and must not set that of the bound
            start = EMPTY if constant_of(self.initial) == 0 else Given(self.initial)
        return Reaches.of(Problem(self.schedule, start), sites, log_floor, cuts_off=cuts_off)

    def reach(self, rows: Host, log_floor: float) -> Host:
        sites = rows + 1j * (self.elapsed + TINY)
        if self.solution and log_floor >= self.solution.reaches.log_floor:
            return self.solution.reaches.at(sites)
        return self.reaches(distinct_with_places(sites)[0], log_floor).at(sites)

    def over(
        self, scenarios: Host, low: Host, high: Host, sums: Host, weights: Host
    ) -> Spells | ChainSpells:
        """Weighted sums of spells from `low` to `high`, each within one interval."""
        schedule, low, high = self.problem.schedule, low + self.elapsed, high + self.elapsed
        edges = schedule.edges[scenarios, schedule.interval_after(scenarios, (low + high) / 2)]
        # A spell that begins within its interval is a difference of two integrals.
        late = np.flatnonzero(low > edges * (1 + 2 * ROUNDING))
        sites = site(np.append(scenarios, scenarios[late]), np.append(high, low[late]))
        owners = np.append(sums, sums[late])
        signed = WeightedSums(owners, np.append(weights, -weights[late]), sums.max() + 1)
        if self.solution:
            return Spells(self.problem, self.solution, sites, signed)
        assert self.chain_sizes
        assert self.lattice_step
        return ChainSpells(schedule, self.lattice_step, self.chain_sizes, sites, signed)

    @property
    def reads_spells(self) -> bool:
        return bool(self.solution or self.chain_sizes)

    def sizes_of_chains(self, sites: Host, marks: Host, floor: float) -> list[ChainSize]:
        """For spells up to the ascending `sites`, which begin or end at edges or at `marks`.

        The queue must start empty. Scenarios whose chains are too long are left out.
        """
        is_empty = not isinstance(self.initial, Periodic) and constant_of(self.initial) == 0
        if not (self.lattice_step and is_empty):
            return []
        scenarios, stops, _ = renumbered(sites)
        marks = np.append(np.minimum(marks + self.elapsed, stops.max()), stops.max())
        reaches = self.reaches(sites, math.log(floor)).table.max(axis=1)
        return batches_of(self.schedule, self.lattice_step, scenarios, marks, reaches, floor)

    def along(self, segments: Segments, rule: Rule, goal: Goal) -> Estimate:
        """P(W > x) at the nodes of `rule` on each segment.

        Segments of few distinct x are read from a solution as they are. Others go point by point,
        where many points are interpolated.
        """
        merged, parts = segments.merged(), []
        is_read = np.zeros(segments.late.size, dtype=bool)
        if self.solution and is_read.size:
            is_read = self._is_readable(self.solution, merged, rule)
        if self.solution and is_read.any():
            own = merged.take(is_read)
            own = own._replace(origins=own.origins + 1j * self.elapsed)
            parts.append((is_read, along(self.solution, own, rule)))
        if not is_read.all():
            own = segments.take(~is_read)
            sites = own.origins[:, None] + 1j * own.offsets(rule)
            found = self.at("sf", sites.ravel(), own.x(rule).ravel(), goal)
            parts.append((~is_read, found.reshaped(*sites.shape)))
        return scatter((is_read.size, rule.order), parts, 0.0)

    def _is_readable(self, solution: Solution, segments: Segments, rule: Rule) -> Host:
        if distinct_rows(segments.near, segments.far)[0].size * rule.order > _MOST_DISTINCT_X:
            return np.zeros(segments.late.size, dtype=bool)
        middles = time_of(segments.origins) + (segments.late + segments.early) / 2
        is_cleared = middles > self.cleared[scenario_of(segments.origins)]
        # In an outage the tail may be singular at 0, and is found there by `Marched` alone.
        is_clear_of_zero = (segments.far > segments.near) | (segments.near >= solution.least)
        is_inside = solution.is_bounded | (segments.far <= solution.farthest)
        return is_cleared & is_inside & is_clear_of_zero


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
        rounding = ROUNDING * self.backlog + schedule.work_rounding(rows)
        if self.backlog:
            left = self.backlog - schedule.integral_at(schedule.speeds, rows)
            left = np.where(left > rounding, left, 0)
        at, _ = schedule.locate(rows)
        has_jobs = schedule.has_had_jobs[at]
        if self.has_past is not None:
            has_jobs |= self.has_past[scenario_of(rows)]
        routes = []
        for law, among, own in (
            (self.quiet, ~has_jobs, np.zeros(rows.size)),
            (self.solved, has_jobs, rows),
        ):
            shifted, plain = among & (left > 0), among & (left == 0)
            routes += [
                Route(shifted, law, own[shifted], left[shifted], rounding[shifted]),
                Route(plain, law, own[plain]),
            ]
        return routes

    def scales(self, rows: Host) -> Host:
        return self.solved.scales(rows)
