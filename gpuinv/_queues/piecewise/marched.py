"""The workload at times t > 0 as a law, answered by the march.

While the schedule does not drain, the variable is the work that has arrived.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._base.accuracy import Estimate
from ..._base.types import Host
from ..._distributions.atoms import is_multiple, step_of_atoms
from ..._distributions.job import Job, Kind, scatter
from ..._distributions.smooth import Smooth
from ..._distributions.tilts import Chernoff
from ..._inversion.panels import Panels, fit
from . import moments, readout
from .problem import Problem
from .small_tails import log_tails


@dataclass(frozen=True, eq=False, repr=False)
class Marched(Smooth):
    problem: Problem

    @property
    def _origins(self) -> Host:
        return self.problem.schedule.edges[:-1]

    @property
    def _is_rough(self) -> bool:
        return self.problem.is_rough

    def _scales(self, rows: Host) -> Host:
        return np.full(rows.size, self.problem.scale)

    def _chernoff(self, rows: Host) -> Chernoff | None:
        return self.problem.chernoff(rows)

    def _jumps(self, rows: Host, x: Host) -> tuple[Host, float] | None:
        """Until the server first idles, W(t) + t is the initial workload plus whole jobs."""
        schedule, initial = self.problem.schedule, self.problem.initial_laws
        has_atom = not schedule.drains[0] or step_of_atoms(initial)
        if not has_atom or not (step := step_of_atoms(initial + schedule.active_laws)):
            return None
        return is_multiple(x + schedule.integral(schedule.drains, rows)[:, None], step) & (
            x > step / 8
        ), step

    def _nodes(self, domain: Kind, rows: Host, x: Host, wanted: Host, job: Job) -> Estimate:
        problem = self.problem
        if domain == "logsf":
            return log_tails(problem, rows, x, wanted, job)
        # A density loses the digits of a derivative.
        unit, read = (
            (problem.scale / 100, readout.densities)
            if domain == "density"
            else (1.0, readout.tails)
        )
        accuracy = unit * job.least_allowed(0.0, 1.0)
        return read(problem, problem.solver(rows, x, accuracy), x, wanted, job)

    def _moments(self, rows: Host, order: int, job: Job) -> Estimate:
        def at_nodes(axes: Sequence[Panels]) -> Estimate:
            return moments.finite(self.problem, axes[0].nodes, order, job)

        is_finite, parts = ~moments.are_infinite(self.problem, rows, order), []
        if is_finite.any():
            surface = fit([Panels.graded(rows[is_finite], self._origins)], at_nodes, job.allowed)
            value = np.maximum(surface.values(), 0)
            error = surface.at_points(surface.estimate.error)
            parts.append((is_finite, Estimate(value, error, surface.estimate.cause)))
        return scatter(rows.shape, parts, np.inf)

    def _transforms(self, rows: Host, s: Host, job: Job) -> Estimate:
        return readout.transforms(self.problem, rows, s, job)
