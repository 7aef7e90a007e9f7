"""The workload at sites with t > 0 as a law, answered by the march."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...._base.accuracy import Estimate, exact, finite_size
from ...._base.types import EPS, Host
from ...._distributions.dispatch import Dispatcher, Route
from ...._distributions.goal import ONE_ROW, Goal, Kind, convert, log_sum, only_where, scatter
from ...._distributions.jumps import Jumps, hidden_error
from ...._distributions.law import Law
from ...._distributions.smooth import Smooth
from ...._distributions.tilts import Chernoff
from ...._inversion.panels import Panels, fit
from ...._laws.atoms import ZERO
from ...core.sites import scenario_of, time_of
from ..plan.faint import Leeway
from ..plan.jumps import jumps_of_workload
from ..plan.problem import Problem
from ..plan.solver import Needs, Places
from ..plan.starts import Periodic
from ..solve.solution import Solution, answer
from ..solve.states import States
from . import moments, readout
from .tilt import log_tails

#: A derivative loses about this factor of a tail's accuracy; tuned.
SLOPE_LOSS = 100.0


@dataclass(frozen=True, eq=False, repr=False)
class Marched(Smooth):
    """With a `solution` it reads that one attempt. Without, each table is solved and compared."""

    problem: Problem
    solution: Solution | None = None

    @property
    def _origins(self) -> Host:
        return self.problem.schedule.edge_sites[:, :-1].ravel()

    @property
    def is_rough(self) -> bool:
        return self.problem.is_rough

    def scales(self, rows: Host) -> Host:
        return np.full(rows.size, self.problem.scale)

    def support(self, rows: Host) -> tuple[Host, Host]:
        """That of the start, less the work done since. After any job there is no upper end."""
        schedule, start = self.problem.schedule, self.problem.start.law
        if start is None or self.problem.job:
            return super().support(rows)
        done = schedule.integral_at(schedule.speeds, rows)
        least, most = (np.maximum(end - done, 0) for end in start.support(ONE_ROW))
        return least, np.where(schedule.integral_at(schedule.job_rates, rows) > 0, np.inf, most)

    def _chernoff(self, rows: Host) -> Chernoff | None:
        return self.problem.chernoff(rows)

    def _blocks(self, rows: Host, most: int) -> list[slice]:
        return self.problem.schedule.blocks(rows, most)

    def _jumps(self, rows: Host) -> Iterator[Jumps]:
        return jumps_of_workload(self.problem, rows)

    def _nodes(self, domain: Kind, rows: Host, x: Host, wanted: Host, goal: Goal) -> Estimate:
        """All by inversion, but for x = 0 in an outage or with a job that has just joined."""
        problem, schedule = self.problem, self.problem.schedule
        # At x = 0 the line is read at its last node, which knows neither an outage nor a job.
        is_odd = (schedule.speeds[schedule.locate(rows)[0]] == 0) | (problem.job is not None)
        odd = wanted & is_odd[:, None] & problem.is_zero(x)
        parts: list[tuple[Any, Estimate]] = []
        if (wanted := wanted & ~odd).any():
            parts.append((slice(None), self._inverted(domain, rows, x, wanted, goal)))
        if odd.any():
            parts.append((odd, self._at_zero(domain, rows[np.nonzero(odd)[0]], goal)))
        return scatter(odd.shape, parts, 0.0)

    def _inverted(self, domain: Kind, rows: Host, x: Host, wanted: Host, goal: Goal) -> Estimate:
        """The table (rows, x) of `domain`, by (9) for each group of scenarios, or under tilts."""
        if domain == "logsf":
            return log_tails(self.problem, rows, x, wanted, goal)
        is_covered = self.solution.covers(x) if self.solution else np.zeros(x.size, dtype=bool)
        parts = []
        for own, solution in ((is_covered, self.solution), (~is_covered, None)):
            if own.any():
                found = self._read(domain, rows, x[own], wanted[:, own], goal, solution)
                parts.append(((slice(None), own), found))
        return parts[0][1] if len(parts) == 1 else scatter(wanted.shape, parts, 0.0)

    def _read(
        self, domain: Kind, rows: Host, x: Host, wanted: Host, goal: Goal, solution: Solution | None
    ) -> Estimate:
        problem, tolerance = self.problem, goal.least_allowed(0.0, 1.0)
        if domain == "density":  # it loses the digits of a derivative
            accuracy = tolerance * problem.scale / SLOPE_LOSS
            table, needs = readout.densities, Needs(rows, x, accuracy)
        else:
            leeway = Leeway(tolerance, problem.hazard)
            table, needs = readout.tails, Needs(rows, x, tolerance, leeway=leeway)

        def read(states: States, places: Places, numbers: Host) -> Estimate:
            return only_where(wanted[numbers], table(problem, states, places, x))

        return answer(problem, needs, read, goal, solution)

    def _approach(self, kind: Kind, rows: Host, goal: Goal) -> tuple[Kind, float]:
        """A solution is not tilted, and may know from where on its tail is negligible."""
        if not self.solution or kind == "density":
            return super()._approach(kind, rows, goal)
        if self.solution.is_bounded:
            return "sf", self.solution.farthest
        return super()._approach("cdf", rows, goal)

    def _beyond(self, kind: Kind, domain: Kind, rows: Host, reach: float, goal: Goal) -> Estimate:
        if not (self.solution and reach == self.solution.farthest):
            return super()._beyond(kind, domain, rows, reach, goal)
        floor = np.full(rows.size, math.exp(self.solution.reaches.log_floor))
        return convert("sf", kind, Estimate(0 * floor, floor))

    def _hidden_error(self, rows: Host, x: Host, error: Host) -> Host:
        """One attempt has no estimate to go by, so a jump counts as hidden if its band blurs it."""
        if not self.solution:
            return super()._hidden_error(rows, x, error)
        band = min(states.march.resolution.band.flat for states in self.solution.parts)
        return hidden_error(self._jumps(rows), x, np.full(error.shape, np.inf), band)

    def _at_zero(self, domain: Kind, rows: Host, goal: Goal) -> Estimate:
        """The tail or the density at x = 0, of an earlier workload plus what has arrived since.

        That sum is 0 only if all its terms are. It is near 0 if just one of them is tiny.
        """
        problem, zeros = self.problem, np.zeros(rows.size)
        if job := problem.job:
            earlier: Law = replace(self, problem=replace(problem, job=None))
            then, log_none = rows, np.log(job.mass_at_zero) + zeros
            if not job.mass_at_zero and domain != "density":
                return convert("sf", domain, exact(1 + zeros, 0.0))
        else:
            outage = _Outage(self, rows)
            earlier, then, log_none = outage.earlier, outage.began, outage.log_no_job
        busy_domain: Kind = "sf" if domain == "density" else domain
        busy = earlier.pairs(busy_domain, then, zeros, goal)
        if domain == "logsf":
            some = exact(np.log(-np.expm1(log_none)))
            return log_sum([some, busy._replace(value=busy.value + log_none)])
        none = np.exp(log_none)
        if domain == "sf":
            value = -np.expm1(log_none) + none * busy.value
            return Estimate(value, busy.error + EPS * none * busy.value, busy.cause)
        tiny = job.density_at_zero().value + zeros if job else outage.density_at_zero()
        density = earlier.pairs("density", then, zeros, goal)
        from_earlier = np.where(none > 0, none * density.value, 0)
        from_arrival = np.where(busy.value < 1, (1 - busy.value) * tiny, 0)
        error = none * density.error + busy.error * finite_size(tiny)
        return Estimate(from_earlier + from_arrival, error, density.cause)

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        """At Chebyshev nodes in t, and inf once a law without that moment has had a part."""

        def at_nodes(axes: Sequence[Panels]) -> Estimate:
            return moments.finite(self.problem, axes[0].nodes, order, goal, self.solution)

        is_finite, parts = ~moments.are_infinite(self.problem, rows, order), []
        if is_finite.any():
            surface = fit([Panels.graded(rows[is_finite], self._origins)], at_nodes, goal.allowed)
            value = np.maximum(surface.values(), 0)
            error = surface.at_points(surface.estimate.error)
            parts.append((is_finite, Estimate(value, error, surface.estimate.cause)))
        return scatter(rows.shape, parts, np.inf)

    def transforms(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        return readout.transforms(self.problem, rows, s, goal)


@dataclass(frozen=True, eq=False, repr=False)
class _FromStart(Dispatcher):
    """A marched law, and at t = 0 the law that it starts from."""

    law: Marched

    def _routes(self, rows: Host) -> list[Route]:
        is_later, start = time_of(rows) > 0, self.law.problem.start.law or ZERO
        return [
            Route(is_later, self.law, rows[is_later]),
            Route(~is_later, start, time_of(rows[~is_later])),
        ]


class _Outage:
    """The outages around some sites: they `began` at sites of the law `earlier`."""

    def __init__(self, law: Marched, rows: Host) -> None:
        schedule, start = law.problem.schedule, law.problem.start
        if isinstance(start, Periodic):  # it may have begun in the cycle before
            schedule = start.cycle.then(schedule)
            rows = rows + 1j * start.cycle.ends[scenario_of(rows)]
            law = Marched(Problem(schedule, start))
        after_running = np.where(schedule.speeds > 0, np.arange(1, schedule.size + 1), 0)
        at = schedule.locate(rows)[0]
        self._schedule, self._rows, self.earlier = schedule, rows, _FromStart(law)
        self._first = np.maximum.accumulate(after_running, axis=1)[at]
        self.began = schedule.edge_sites[at[0], self._first]
        self.log_no_job = -self._since(schedule.job_rates)

    def _since(self, by_interval: Host) -> Host:
        return self._schedule.integral_from(by_interval, self._first, self._rows)

    def density_at_zero(self) -> Host:
        """Of the work that has arrived since: there was one job, and it was tiny."""
        schedule = self._schedule
        own = np.array([law.density_at_zero().value[0] for law in schedule.laws])[schedule.which]
        tiny_jobs = self._since(np.nan_to_num(own, posinf=0) * schedule.rates)
        is_infinite = self._since(np.where(np.isinf(own), schedule.rates, 0)) > 0
        return np.where(is_infinite, np.inf, np.exp(self.log_no_job) * tiny_jobs)
