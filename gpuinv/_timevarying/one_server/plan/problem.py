"""A schedule with its start: all that the march needs to know."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...._base.frozen import Frozen
from ...._base.types import Host
from ...._distributions.single import SingleLaw
from ...._distributions.tilts import Chernoff, ladder
from ...core.schedule import Schedule, per_work
from ...core.sites import by_scenario, renumbered
from ..march.growth import Growth, runs
from .starts import EMPTY, Periodic, Start

#: Under a tilt, a past that weighs this many nats less than the present is dropped: 3e-20.
_FORGOTTEN = 45.0
#: An x below this many service times counts as 0. The line would need to be too long for it.
_ZERO = 1e-25
#: Larger logs are of no use, since the rounding of this one is itself a factor of more than 1.0001.
_LARGEST_LOG = 1e12


@dataclass(frozen=True, eq=False, repr=False)
class Problem(Frozen):
    """The variable is W, or W plus the service time of an arriving `job`."""

    schedule: Schedule
    start: Start
    job: SingleLaw | None = None
    #: The weight of P(S > x) in P(W + S > x); 0 in all parts but one of a sum over sources.
    job_alone: float = 1.0

    @cached_property
    def laws(self) -> list[SingleLaw]:
        earlier = self.start.cycle.active_laws if isinstance(self.start, Periodic) else []
        return [*earlier, *self.schedule.active_laws, *filter(None, (self.start.law, self.job))]

    @cached_property
    def is_rough(self) -> bool:
        return any(law.is_rough for law in self.laws)

    @cached_property
    def scale(self) -> float:
        return max(law.scale for law in self.laws or self.schedule.laws)

    @cached_property
    def hazard(self) -> float:
        """A bound on the workload's density: one over a service time, or the jobs in its place."""
        schedule = self.schedule
        loads = per_work(schedule.job_rates, schedule.speeds)
        return max(1 / float(schedule.scales.min()), float(loads.max()))

    @property
    def decay(self) -> float:
        return min(self.schedule.decay, self.start.decay, self.job.decay if self.job else math.inf)

    def is_zero(self, x: Host) -> Host:
        """Which x are too small to resolve, or to differ from 0."""
        return x <= _ZERO * self.scale

    def restricted(self, sites: Host) -> tuple["Problem", Host]:
        """Only the scenarios and times that the ascending `sites` need, and the sites in those."""
        scenarios, stops, local = renumbered(sites)
        if scenarios.size == self.schedule.scenarios and np.array_equal(stops, self.schedule.ends):
            return self, local
        schedule, start = self.schedule.until(scenarios, stops), self.start.take(scenarios)
        return replace(self, schedule=schedule, start=start), local

    def by_strip(self, sites: Host) -> Iterator[tuple[slice, "Problem", Host]]:
        """Parts whose scenarios can share their tilts. Each cycle has a pole of its own."""
        for part in by_scenario(sites) if isinstance(self.start, Periodic) else [slice(None)]:
            yield part, *self.restricted(sites[part])

    def growth(self, thetas: Host) -> Growth:
        return Growth(self.schedule, thetas, self.start.log_bound(thetas))

    def chernoff(self, sites: Host, every: int = 1) -> Chernoff | None:
        """Bounds at the `sites`, for `every` so many tilts. None if the tail is heavy."""
        problem, sites = self.restricted(sites)
        if not problem.decay:
            return None
        thetas = ladder(problem.decay, self.scale)[::every]
        logs = problem.growth(thetas).at(sites)
        if self.job:
            tails = self.job.tail_transform(-thetas + 0j).real
            logs = np.logaddexp(np.log(self.job_alone * tails), logs + np.log1p(thetas * tails))
        usable = np.logical_and.accumulate(np.any(logs < _LARGEST_LOG, axis=0))
        return Chernoff(thetas[usable], logs[:, usable]) if usable.sum() > 1 else None

    def recent(self, sites: Host, theta: float) -> Iterator[tuple[Host, "Problem", Host]]:
        """Groups of sites, each with a problem that starts empty when their past ceases to matter.

        Under a tilt an old peak can be huge, and marching down from it would take many steps.
        """
        problem, sites = self.restricted(sites)
        growth = problem.growth(np.array([theta]))
        starts = growth.remembered_from(sites, growth.at(sites) + math.log(theta) - _FORGOTTEN)
        for chosen, schedule, local, scenarios in runs(
            problem.schedule, sites, starts, starts_empty=self.start == EMPTY
        ):
            start = EMPTY if scenarios is None else problem.start.take(scenarios)
            yield chosen, replace(problem, schedule=schedule, start=start), local
