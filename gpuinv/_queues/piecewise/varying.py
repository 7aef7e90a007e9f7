"""The workload under a smooth arrival rate, as the limit of piecewise-constant ones.

The generator is linear in the rate. So two half steps with the constant rates

    mean -/+ (2 / 3) (slope of the best line over the step) (step / 2)

match the true evolution to fourth order (a commutator-free Magnus step), and one Richardson step on
successive halvings gives sixth.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ..._base import checks
from ..._base.accuracy import Estimate
from ..._base.frozen import Frozen
from ..._base.types import Host
from ..._distributions.distribution import Distribution
from ..._distributions.job import Job, Kind, convert
from ..._distributions.law import Law
from ..._inversion import chebyshev
from ..._inversion.refinement import refine
from .growth import MOST_LEVELS
from .schedule import Schedule
from .starts import Periodic
from .workload import Workload, check_times

_ORDER = 16
_MOST_PIECES = 20_000
_MOST_GRADED_TIMES = 30
_PATIENCE = 25_000
_COARSE = (
    "The rate changes too fast for the steps that can be afforded; ask for a looser tolerance."
)


@dataclass(frozen=True, eq=False, repr=False)
class Rate(Frozen):
    """A rate function as polynomial pieces, so that the function itself need not be kept."""

    edges: Host
    values: Host

    @classmethod
    def sample(cls, function: Callable[[Any], Any], duration: float) -> "Rate":
        if not callable(function):
            raise TypeError(f"`rate` must be a function of time, but is {function!r}.")

        def sampled(t: Host) -> Host:
            try:
                values = np.broadcast_to(checks.numbers("rate(t)", function(t)), t.shape)
            except (TypeError, ValueError):  # it takes one number at a time
                values = np.array([checks.number("rate(t)", function(at)) for at in t.tolist()])
            if (bad := ~(np.isfinite(values) & (values >= 0))).any():
                raise ValueError(
                    f"`rate` must be finite and at least 0, but rate({t[bad][0]:.6g}) is "
                    f"{values[bad][0]:g}."
                )
            return values

        # A dense first look, so that a short peak is not stepped over.
        fine = np.linspace(0, duration, 257)
        size = sampled(chebyshev.sample_points(fine[:-1], fine[1:], _ORDER).ravel()).max()

        def is_good(values: Host, errors: Host, widths: Host) -> Host:
            return (errors <= 2e-13 * size) | (errors * widths <= 1e-16 * size * duration)

        edges, values, errors = chebyshev.fit_pieces(sampled, fine, _ORDER, is_good, _MOST_PIECES)
        if errors.size >= _MOST_PIECES:
            raise ValueError(
                f"`rate` is too irregular to be followed by {_MOST_PIECES:,} smooth pieces. Give "
                "durations and rates instead, if it is a step function."
            )
        return cls(edges, values)

    @property
    def end(self) -> float:
        return float(self.edges[-1])

    def __call__(self, t: Host) -> Host:
        piece = np.clip(np.searchsorted(self.edges, t.ravel()) - 1, 0, self.edges.size - 2)
        local = 2 * (t.ravel() - self.edges[piece]) / np.diff(self.edges)[piece] - 1
        return chebyshev.interpolate(self.values[piece], local).reshape(t.shape)

    @property
    def corners(self) -> Host:
        """The jumps and kinks, each at the piece that was halved most often about it."""
        widths = np.pad(np.diff(self.edges), 1, constant_values=np.inf)
        is_least = (widths[1:-1] <= widths[:-2] * 1.01) & (widths[1:-1] < widths[2:] / 1.5)
        return self.edges[:-1][is_least & (widths[1:-1] < 2e-5 * self.end)]

    def schedule(self, mesh: Host, service: Distribution) -> Schedule:
        """Two intervals for each cell of `mesh`."""
        cuts = np.union1d(mesh, self.edges[self.edges < mesh[-1]])
        nodes, weights = special.roots_legendre(_ORDER // 2 + 1)
        radii, cell = np.diff(cuts)[:, None] / 2, np.searchsorted(mesh, cuts[:-1], side="right") - 1
        t, lengths = cuts[:-1, None] + radii * (1 + nodes), np.diff(mesh)
        masses = self(t) * radii * weights / lengths[cell, None]
        position = 2 * (t - mesh[cell, None]) / lengths[cell, None] - 1
        mean = np.maximum(np.bincount(cell, masses.sum(axis=1)), 0)
        tilt = np.clip(2 * np.bincount(cell, (masses * position).sum(axis=1)), -mean, mean)
        rates = np.column_stack([mean - tilt, mean + tilt]).ravel()
        return Schedule.of(np.repeat(lengths / 2, 2), rates, (service,))


@dataclass(frozen=True, eq=False, repr=False)
class Varying(Law):
    rate: Rate
    service: Distribution
    #: None for the periodic regime.
    initial: Distribution | None

    def _check_rows(self, rows: Host) -> None:
        check_times(rows, self.rate.end)

    def workloads(self, t: Host) -> Iterator[Workload]:
        """On ever finer meshes, each of which has the times t among its edges."""
        end = self.rate.end if self.initial is None else float(t.max()) or self.rate.end
        fixed = np.unique(np.concatenate([[0, end], t[t < end], self.rate.corners]))
        # The orders hold once a step is short against a service time and an interarrival time.
        longest = min(4 * self.service._scale, 4 / (self.rate.values.max() or 1 / end), end / 8)
        longest = max(longest, 16 * end / _PATIENCE)
        # What the last steps before t leave has had no time to fade, so they are shorter.
        if (times := np.unique(t)).size <= _MOST_GRADED_TIMES:
            fixed = np.union1d(
                fixed, np.maximum(times[:, None] - longest * 0.5 ** np.arange(10), 0)
            )
        fixed = fixed[(fixed <= end) & (np.diff(fixed, append=np.inf) > 1e-13 * fixed)]
        cells = np.ceil(np.diff(fixed) / longest - 1e-9).astype(int).clip(1)
        checks.at_most("steps", 8 * cells.sum(), MOST_LEVELS, "Ask for fewer times per call.")
        for halvings in range(12):
            if halvings > 2 and 2 * cells.sum() > _PATIENCE:
                return
            mesh = np.interp(np.arange(cells.sum() + 1), np.append(0, np.cumsum(cells)), fixed)
            schedule = self.rate.schedule(mesh, self.service)
            yield Workload.of(schedule, self.initial or Periodic(schedule), "march")
            cells = 2 * cells

    def _limit(self, t: Host, ask: Callable[[Workload, Job], Estimate], job: Job) -> Estimate:
        inner = replace(job, allowed=lambda value: job.allowed(value) / 3)

        def extrapolated() -> Iterator[Estimate]:
            earlier = None
            for workload in self.workloads(t):
                value, error, _ = ask(workload, inner)
                if earlier is not None:
                    yield Estimate(value + np.nan_to_num(value - earlier) / 15, error)
                earlier = value

        return refine(extrapolated(), job.allowed, _COARSE, margin=3)

    def _pairs(self, kind: Kind, rows: Host, x: Host, job: Job) -> Estimate:
        found = self._limit(rows, lambda law, job: law._pairs(kind, rows, x, job), job)
        return convert(kind, kind, found)

    def _moments(self, rows: Host, order: int, job: Job) -> Estimate:
        return self._limit(rows, lambda law, job: law._moments(rows, order, job), job)

    def _transforms(self, rows: Host, s: Host, job: Job) -> Estimate:
        return self._limit(rows, lambda law, job: law._transforms(rows, s, job), job)

    def _scales(self, rows: Host) -> Host:
        return self.service._scales(rows)

    def _support(self, rows: Host) -> tuple[Host, Host]:
        return next(self.workloads(rows))._support(rows)
