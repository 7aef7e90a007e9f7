"""The workload as a law, when all service times are multiples of one step."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...._base.accuracy import Estimate, Tolerance
from ...._base.grouping import distinct_with_places, run_starts
from ...._base.progress import track
from ...._base.types import Host
from ...._distributions.goal import SMALLEST_FLOAT, Goal, Kind, convert
from ...._distributions.law import Law
from ...._distributions.slopes import slopes
from ...._distributions.tilts import ladder
from ...._inversion.refinement import Allowed, better
from ...core.schedule import Schedule
from ...core.sites import by_scenario, renumbered, scenario_of, site, time_of
from ..march.growth import Growth, runs
from .chain import TOO_LONG, Chains
from .phases import PHASE_NODES, PhasePoints, phase_cuts

#: The points of a moment's quadrature in one scenario. The march is quicker than more.
_MOST_QUADRATURE_POINTS = 4 * 10**6
#: What a forgotten past may weigh, when small tails need not keep their digits.
FORGOTTEN = 1e-20
#: The least error that is asked of a chain. With its forgotten past, that is still underflow.
_SMALLEST = SMALLEST_FLOAT / 4
#: Chains times states in a batch of scenarios, which then stays in the cache; tuned.
_STATES_PER_BATCH = 2**15
#: From this many epochs in an interval, leaps alone beat single epochs in a batch; estimated.
_EPOCHS_TO_GO_ALONE = 300
#: Sites within this many epochs share their start. A queue remembers for longer than that.
_EPOCHS_PER_MEMORY = 16
#: Every third tilt of the ladder is enough for bounds, which need not be sharp.
_EVERY = 3
#: Gauss nodes on a piece of one step, for a mean: about one job arrives over it; tuned.
_GAUSS_ORDER = 8
#: They stay this part of a step short of its end, which rounding would turn into the next step.
_SHORT_OF_A_STEP = 1e-7
#: The chains' error for a moment: a hundredth of the default, and a thousandth of its digits.
_FOR_MOMENTS = Tolerance(1e-12, 1e-11)


@dataclass(frozen=True, eq=False, repr=False)
class OnLattice(Law):
    """Probabilities by the chains where those are short enough, and all else by `general`."""

    schedule: Schedule
    step: float
    backlog: float
    general: Law
    #: For each scenario, the time at the start of `schedule` that stands in for a periodic past.
    warm_up: Host | None = None
    #: Whether tails that no chain can hold keep an infinite error, and do not go to `general`.
    is_alone: bool = False

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        """A density is the slope of the tail. Tails that no chain can hold go to `general`."""
        if kind == "density":
            return slopes(self, rows, x, self.step / 4, goal)
        floor = _SMALLEST if goal.wants_digits(kind) and self.warm_up is None else FORGOTTEN
        found = self._solve(rows, x, goal.through("sf", kind).allowed, floor)
        # Each job that the queue remembers may be one that its law does not list.
        if unlisted := max(law.unlisted for law in self.schedule.active_laws):
            jobs = self.schedule.integral_at(self.schedule.rates, self._own(rows))
            floor += unlisted * (1 + jobs)
        # Only a tail below what the chain can hold is worth another method.
        at_floor = found._replace(error=np.where(np.isinf(found.error), np.inf, floor))
        least_error = convert("sf", kind, at_floor).error
        found = convert("sf", kind, found._replace(error=found.error + floor))
        deep = ~(least_error <= goal.allowed(found.value) + SMALLEST_FLOAT)
        if deep.any() and not self.is_alone:
            other = self.general.pairs(kind, rows[deep], x[deep], goal)
            found.put(deep, better(other, found.take(deep)))
            return found._replace(cause=other.cause)
        return found

    def _own(self, rows: Host) -> Host:
        return rows if self.warm_up is None else rows + 1j * self.warm_up[scenario_of(rows)]

    def _growth(self, schedule: Schedule, backlog: float) -> Growth:
        thetas = ladder(self.schedule.decay, float(self.schedule.scales.max()))[::_EVERY]
        # At s = -theta, a constant has the tail transform (exp(theta backlog) - 1) / theta.
        initial = thetas * backlog + np.log(-np.expm1(-thetas * backlog) / thetas)
        return Growth(schedule, thetas, initial)

    def _remembered_from(self, schedule: Schedule, sites: Host, floor: float) -> Host:
        """`Growth.remembered_from`, found for the first of each few epochs only.

        What an earlier site has forgotten stays forgotten, even through an overload.
        """
        cells = schedule.integral_at(schedule.speeds, sites) // (_EPOCHS_PER_MEMORY * self.step)
        firsts, starts = run_starts(site(scenario_of(sites), cells)), np.zeros(sites.size)
        growth = self._growth(schedule, self.backlog)
        starts[firsts] = growth.remembered_from(sites[firsts], math.log(floor))
        return time_of(np.maximum.accumulate(site(scenario_of(sites), starts)))

    def _solve(
        self, rows: Host, x: Host, allowed: Allowed, floor: float, order: int = 0
    ) -> Estimate:
        """The error is inf where the chains are too long."""
        sites, row = distinct_with_places(self._own(rows))
        scenarios, stops, sites = renumbered(sites)
        schedule = self.schedule.until(scenarios, stops)
        found = Estimate(np.zeros(x.size), np.full(x.size, np.inf), TOO_LONG)
        starts = self._remembered_from(schedule, sites, floor)
        for run in runs(schedule, sites, starts, starts_empty=not self.backlog):
            backlog = 0.0 if run.scenarios is None else self.backlog
            chosen = np.flatnonzero(np.isin(row, run.chosen))
            local = run.sites[np.searchsorted(run.chosen, row[chosen])]
            rounding = self.schedule.work_rounding(self._own(rows[chosen]))
            points = PhasePoints.of(run.schedule, self.step, backlog, local, x[chosen], rounding)
            growth = self._growth(run.schedule, backlog)
            reaches = growth.reach(math.log(FORGOTTEN) - 10 * order).max(axis=1)
            for batch in track(self._batches(run.schedule, points, reaches), "scenarios"):
                own = np.flatnonzero(np.isin(points.sites.real, batch))
                some = PhasePoints(*(column[own] for column in points))
                members = np.searchsorted(batch, some.sites.real)
                some = some._replace(sites=site(members, time_of(some.sites)))
                chains = Chains(run.schedule.take(batch), self.step, backlog, some, order)
                if part := chains.solve(allowed, floor, float(reaches[batch].max())):
                    found.put(chosen[own], part)
        return found

    def _batches(self, schedule: Schedule, points: PhasePoints, reaches: Host) -> list[Host]:
        """Scenarios of like reach. One that can interpolate its phases, or leap, goes alone."""
        chains = np.bincount(scenario_of(np.unique(site(points.sites.real, points.phase))))
        order = np.argsort(reaches)
        epochs = np.zeros(reaches.size)
        np.maximum.at(epochs, scenario_of(points.sites), points.epoch)
        is_long = epochs > _EPOCHS_TO_GO_ALONE * schedule.durations.shape[1]
        is_alone = ((chains > 4 * PHASE_NODES) | is_long)[order]
        order, alone = order[~is_alone], order[is_alone]
        sizes = np.cumsum(chains[order] * reaches[order] / self.step) // _STATES_PER_BATCH
        together = np.split(order, run_starts(sizes)[1:]) if order.size else []
        return [*map(np.sort, together), *alone[:, None]]

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        """The integral of n x^(n-1) sf(x), with the sum over whole steps inside the chain."""
        found = Estimate(np.zeros(rows.size), np.full(rows.size, np.inf), TOO_LONG)
        # Until the backlog is gone, the moments of the arrivals say all.
        done = self.schedule.integral_at(self.schedule.speeds, self._own(rows))
        idles = np.flatnonzero(done > self.backlog)
        for part in by_scenario(rows[idles]):
            found.put(idles[part], self._by_gauss(rows[idles[part]], order))
        if (is_left := ~np.isfinite(found.error)).any():
            other = self.general.moments(rows[is_left], order, goal)
            found.put(is_left, other)
            return found._replace(cause=other.cause)
        return found

    def _by_gauss(self, rows: Host, order: int) -> Estimate:
        """Gauss's rule over one step of x, on the pieces between one scenario's kinks."""
        sites = self._own(rows)
        scenario, stop, _ = renumbered(sites)
        cuts = phase_cuts(self.schedule.until(scenario, stop), self.step, self.backlog)
        nodes, weights = special.roots_legendre(_GAUSS_ORDER + order // 2)
        if rows.size * cuts.size * nodes.size > _MOST_QUADRATURE_POINTS:
            return Estimate(0.0, np.inf)
        clock = self.schedule.integral_at(self.schedule.speeds, sites) / self.step
        ends = np.sort((cuts[:-1] - clock[:, None]) % 1, axis=1)
        ends = np.pad(ends, [(0, 0), (1, 1)], constant_values=(0, 1))[:, :, None]
        radii = np.diff(ends, axis=1) / 2
        r = np.minimum(ends[:, :-1] + radii * (1 + nodes), 1 - _SHORT_OF_A_STEP)
        repeated, x = np.repeat(rows, r[0].size), self.step * r.ravel()
        found = self._solve(repeated, x, _FOR_MOMENTS.allowed, FORGOTTEN, order).reshaped(*r.shape)
        in_steps = found.mapped(lambda array: np.sum(radii * weights * array, axis=(1, 2)))
        return in_steps.mapped(lambda array: array * self.step**order)

    def transforms(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        return self.general.transforms(rows, s, goal)

    def scales(self, rows: Host) -> Host:
        return self.general.scales(rows)

    def support(self, rows: Host) -> tuple[Host, Host]:
        return self.general.support(rows)
