"""The workload as a law, when all service times are multiples of one step."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._base.accuracy import Estimate, Tolerance
from ..._base.types import Host
from ..._distributions.atoms import lattice_step
from ..._distributions.job import SMALLEST_FLOAT, Job, Kind, convert
from ..._distributions.law import Law
from ..._inversion.refinement import better
from .chains import TOO_LONG, Chains, phase_cuts
from .schedule import Schedule

_MOST_QUADRATURE_POINTS = 4 * 10**6


def step_of(schedule: Schedule) -> float | None:
    values = [law._atoms[0] for law in schedule.active_laws if law._atoms]
    is_atomic = values and len(values) == len(schedule.active_laws)
    return lattice_step(np.concatenate(values)) if is_atomic else None


@dataclass(frozen=True, eq=False, repr=False)
class OnLattice(Law):
    """Probabilities by the chains where those are short enough, and all else by `general`."""

    schedule: Schedule
    step: float
    backlog: float
    general: Law
    #: The time at the start of `schedule` that stands in for a periodic past.
    warm_up: float = 0.0

    def _pairs(self, kind: Kind, rows: Host, x: Host, job: Job) -> Estimate:
        if kind == "density":
            return self._slopes(rows, x, job)
        floor = 1e-20 if self.warm_up else 1e-300
        found = self._chains(rows, x).solve(job.through("sf", kind).allowed, floor)
        if found is None:
            return self.general._pairs(kind, rows, x, job)
        # Only a tail below what the chain can hold is worth another method.
        deep = convert("sf", kind, found._replace(error=np.full(x.size, floor))).error
        found = convert("sf", kind, found._replace(error=found.error + floor))
        if (deep := deep > job.allowed(found.value) + SMALLEST_FLOAT).any():
            other = self.general._pairs(kind, rows[deep], x[deep], job)
            found.value[deep], found.error[deep], _ = better(
                other, Estimate(found.value[deep], found.error[deep])
            )
        return found

    def _chains(self, t: Host, x: Host, order: int = 0) -> Chains:
        return Chains(self.schedule, self.step, self.backlog, t + self.warm_up, x, order)

    def _slopes(self, t: Host, x: Host, job: Job) -> Estimate:
        """The density as a one-sided difference, to the right unless a kink is in the way."""
        size = 2.0**-11 * self.step / max(1.0, self.step * self.schedule.rates.max())
        points = x[:, None] + size * np.arange(-5, 6)
        found = self._chains(np.repeat(t, 11), np.abs(points).ravel()).solve(
            Tolerance(1e-12).allowed
        )
        if found is None:
            return self.general._pairs("density", t, x, job)
        values, sides = found.value.reshape(points.shape), []
        for sign, side in ((1, values[:, 5:]), (-1, values[:, 5::-1])):
            terms = [sign * (-1) ** n * np.diff(side, n)[:, 0] / (n * size) for n in range(1, 6)]
            error = np.where(points[:, 5 + 5 * sign] < 0, np.inf, 4 * np.abs(terms[-1]))
            sides.append(Estimate(np.maximum(sum(terms), 0), error, TOO_LONG))
        right, left = sides
        return better(
            right, left._replace(error=np.where(right.error > 1e-9 / self.step, left.error, np.inf))
        )

    def _moments(self, rows: Host, order: int, job: Job) -> Estimate:
        """Gauss's rule over one step of x, on the pieces between the kinks."""
        t = rows + self.warm_up
        cuts = phase_cuts(self.schedule.until(float(t[-1])), self.step, self.backlog)
        nodes, weights = special.roots_legendre(8 + order // 2)
        if rows.size * cuts.size * nodes.size <= _MOST_QUADRATURE_POINTS:
            ends = np.sort((cuts[:-1] - t[:, None] / self.step) % 1, axis=1)
            ends = np.pad(ends, [(0, 0), (1, 1)], constant_values=(0, 1))[:, :, None]
            radii = np.diff(ends, axis=1) / 2
            r = np.minimum(ends[:, :-1] + radii * (1 + nodes), 1 - 1e-9)
            chains = self._chains(np.repeat(rows, r[0].size), self.step * r.ravel(), order)
            if found := chains.solve(Tolerance(1e-12, 1e-11).allowed):
                factors = radii * weights * self.step**order
                value, error = (
                    np.sum(factors * a.reshape(r.shape), axis=(1, 2)) for a in found[:2]
                )
                return Estimate(value, error, found.cause)
        return self.general._moments(rows, order, job)

    def _transforms(self, rows: Host, s: Host, job: Job) -> Estimate:
        return self.general._transforms(rows, s, job)

    def _scales(self, rows: Host) -> Host:
        return self.general._scales(rows)

    def _support(self, rows: Host) -> tuple[Host, Host]:
        return self.general._support(rows)
