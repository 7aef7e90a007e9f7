"""A schedule with its start: all that the march needs to know."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.frozen import Frozen
from ..._base.types import Host
from ..._distributions import tilts
from ..._distributions.distribution import Distribution
from .growth import Growth
from .schedule import Schedule
from .solver import Solver
from .starts import Given, Start


@dataclass(frozen=True, eq=False, repr=False)
class Problem(Frozen):
    schedule: Schedule
    start: Start

    @property
    def initial_laws(self) -> list[Distribution]:
        return [self.start.law] if isinstance(self.start, Given) and self.start.law else []

    @cached_property
    def _laws(self) -> list[Distribution]:
        history = self.start.history(self.schedule)[0]
        return [*history.active_laws, *self.initial_laws]

    @cached_property
    def is_rough(self) -> bool:
        return any(law._is_rough for law in self._laws)

    @cached_property
    def scale(self) -> float:
        return max(law._scale for law in self._laws or self.schedule.laws)

    def is_zero(self, x: Host) -> Host:
        """Which x are too small to resolve, or to differ from 0."""
        return x <= 1e-25 * self.scale

    def chernoff(self, t: Host) -> tilts.Chernoff | None:
        schedule = self.schedule.until(float(t[-1]))
        if not (decay := min(schedule.decay, self.start.decay)):
            return None
        thetas = tilts.ladder(decay, self.scale)
        logs = Growth(schedule, thetas, self.start.log_bound(thetas)).at(t)
        usable = np.logical_and.accumulate(np.any(logs < 1e12, axis=0))
        return tilts.Chernoff(thetas[usable], logs[:, usable]) if usable.sum() > 1 else None

    def recent(self, t: Host, theta: float) -> Iterator[tuple[slice, "Problem", Host]]:
        """Runs of t, each with the problem that starts empty when its past ceases to matter.

        Under a tilt an old peak can be huge, and marching down from it would take many steps.
        """
        schedule, thetas = self.schedule.until(float(t[-1])), np.array([theta])
        growth = Growth(schedule, thetas, self.start.log_bound(thetas))
        dropped = np.minimum.accumulate(growth.forgotten(t)[::-1])[::-1]
        levels, first = schedule.locate(t)[0], 0
        while first < t.size:
            skip = int(dropped[first])
            stop = int(np.searchsorted(dropped, max(levels[first], skip + 1)))
            problem = Problem(schedule.since(skip), Given(None)) if skip else self
            yield slice(first, stop), problem, t[first:stop] - schedule.edges[skip]
            first = stop

    def solver(self, t: Host, x: Host, accuracy: float, theta: float = 0.0) -> Solver:
        return Solver(self.schedule, self.start, t, x[~self.is_zero(x)], accuracy, theta)
