"""The wait and the time in the system of a job that arrives at t: (18) in docs/method.md.

Each is the time that the server needs for some work: W(t), or that plus the job's own.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...._backend.device import HOST
from ...._base.accuracy import Estimate, Tolerance, exact
from ...._base.grouping import distinct_with_places, ranks
from ...._base.types import Host
from ...._distributions.blend import Blend
from ...._distributions.dispatch import Dispatcher, Route
from ...._distributions.goal import BELOW_SUPPORT, ONE_ROW, Goal, Kind, scatter, weighted_sum
from ...._distributions.law import Law
from ...._distributions.single import SingleLaw
from ...._inversion.quadrature import Pieces, integrate, order_for
from ...._laws.mixtures import Mixed
from ...joined import plus_atoms
from ..schedule import ROUNDING, Schedule
from ..sites import scenario_of, time_of
from ..smooth_rate import Varying
from .clock import Clock
from .reading import MOST_KINKS, atoms_step, in_blocks, reach_and_rest
from .workload import Workload

#: A job with up to this many values is a mixture of shifted workloads, which keeps its jumps
#: exact. With more, each jump is small, and the job's transform is used.
_MOST_SHIFTS = 4096
#: Quantiles of the work are found this much more accurately, as a slow server stretches errors.
_STRETCH = 4.0


@dataclass(frozen=True, eq=False, repr=False)
class WithJob(Law):
    """W + S."""

    workload: Workload | Varying
    job: SingleLaw

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        job = self.job
        if job.atoms and job.atoms[0].size <= _MOST_SHIFTS and not job.unlisted:
            return plus_atoms(self.workload, job.atoms, kind, rows, x, goal)
        if isinstance(job, Mixed) and job.is_rough:
            return Blend(
                tuple((weight, WithJob(self.workload, part)) for weight, part in job.parts)
            ).pairs(kind, rows, x, goal)
        return self.workload.joined_by(job).pairs(kind, rows, x, goal)

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        terms = [
            (math.comb(order, k) * self.job.moment(order - k), self.workload.moments(rows, k, goal))
            for k in range(1, order + 1)
        ]
        if math.isinf(own := self.job.moment(order)):
            return exact(np.full(rows.size, own))
        return weighted_sum([(1.0, exact(np.full(rows.size, own))), *terms])

    def variances(self, rows: Host, goal: Goal) -> Estimate:
        return weighted_sum(
            [(1.0, self.workload.variances(rows, goal)), (1.0, self.job.variances(ONE_ROW, goal))]
        )

    def transforms(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        value, error, cause = self.workload.transforms(rows, s, goal)
        own = self.job.tail_transform(s)
        return Estimate(own + (1 - s * own) * value, error, cause)

    def scales(self, rows: Host) -> Host:
        return np.maximum(self.workload.scales(rows), self.job.scale)

    def support(self, rows: Host) -> tuple[Host, Host]:
        least, most = np.array(self.workload.support(rows)) + np.array(self.job.support(ONE_ROW))
        return least, most

    def reach(self, rows: Host, log_floor: float) -> Host:
        if not self.job.decay:
            return super().reach(rows, log_floor)
        own = self.job.quantiles(
            True, ONE_ROW, np.exp([log_floor]), Goal(HOST, Tolerance(0, 0.1).allowed)
        )
        return self.workload.reach(rows, log_floor) + 1.2 * own.value


@dataclass(frozen=True, eq=False, repr=False)
class WithOwnJob(Dispatcher):
    """W(t) plus a job of the law of the interval [start, end) that holds t."""

    workload: Workload | Varying
    schedule: Schedule

    def _routes(self, rows: Host) -> list[Route]:
        schedule, scenarios = self.schedule, scenario_of(rows)
        which = schedule.which[scenarios, schedule.level_after(scenarios, time_of(rows))]
        return [
            Route(which == n, WithJob(self.workload, schedule.laws[n]), rows[which == n])
            for n in np.unique(which)
        ]


@dataclass(frozen=True, eq=False, repr=False)
class Delay(Law):
    """The time from t until `work` is done, and for a wait until the server also runs."""

    work: Law
    clock: Clock
    is_wait: bool

    @property
    def horizon(self) -> float | None:
        edges = self.clock.schedule.edges
        return (
            2 * float(edges.max(where=np.isfinite(edges), initial=1e-300))
            if self.clock.has_endless_outage
            else None
        )

    def _time_for(self, rows: Host, work: Host) -> Host:
        """The delay that goes with an amount of work."""
        clock, (scenarios, t) = self.clock, self.clock.snapped(rows)
        done = clock.capacity(scenarios, t)
        times = clock.time_when(scenarios, done + work)
        if self.is_wait:
            times = np.maximum(times, clock.time_when(scenarios, done, last=True))
        return np.where(
            (times - t > ROUNDING * t) | (work > 0), np.maximum(times - t, 0), 0
        ).astype(float)

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        """By (18): the work's tail at C(t + x) - C(t). No delay ends within an outage at t."""
        clock, (sites, row) = self.clock, distinct_with_places(rows)
        scenarios, t = clock.snapped(sites)
        done = clock.capacity(scenarios, t)[row]
        shortest = self._time_for(sites, np.zeros(sites.size))[row]
        scenarios, t = scenarios[row], t[row]
        is_on, parts = ~(t + x < (t + shortest) * (1 - ROUNDING)), []
        if is_on.any():
            scenarios, later = scenarios[is_on], (t + x)[is_on]
            work = np.maximum(clock.capacity(scenarios, later) - done[is_on], 0).astype(float)
            found = self.work.pairs(kind, rows[is_on], work, goal)
            if kind == "density":
                speeds = clock.speed(scenarios, later)
                value, error = (np.where(speeds > 0, speeds * part, 0) for part in found[:2])
                found = Estimate(value, error, found.cause)
            parts.append((is_on, found))
        return scatter(x.shape, parts, BELOW_SUPPORT[kind])

    def quantiles(self, upper: bool, rows: Host, q: Host, goal: Goal) -> Estimate:
        """The time that the server needs for the quantile of the work, which rises with it."""
        fastest = max(1.0, 1 / self.clock.schedule.speeds.max(initial=1e-300))
        inner = replace(
            goal,
            allowed=lambda work: (
                goal.allowed(work)
                / (_STRETCH * fastest ** (goal.least_allowed(0.0) == goal.least_allowed(1.0)))
            ),
        )
        work, error, cause = self.work.quantiles(upper, rows, q, inner)
        value, low, high = (
            self._time_for(rows, np.maximum(work + sign * np.nan_to_num(error, posinf=1e300), 0))
            for sign in (0, -1, 1)
        )
        return Estimate(
            value, np.where(low == high, 0, np.maximum(high - value, value - low)), cause
        )

    def support(self, rows: Host) -> tuple[Host, Host]:
        least, most = self.work.support(rows)
        return self._time_for(rows, least), self._time_for(rows, most)

    def scales(self, rows: Host) -> Host:
        fastest = self.clock.schedule.speeds.max(axis=1)[scenario_of(rows)]
        return self.work.scales(rows) / np.where(fastest > 0, fastest, 1)

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        """Those of the work if the speed stays as it is, else the integral of k w^(k-1) sf(w)."""
        scenarios, t = scenario_of(rows), time_of(rows)
        speeds = self.clock.speed(scenarios, t)
        factors = np.where(speeds > 0, speeds, 1) ** -float(order)
        inner = replace(
            goal, allowed=lambda value: goal.allowed(value * factors.max()) / factors.max()
        )
        plain = self.work.moments(rows, order, inner)
        is_endless = np.isinf(plain.value) | (
            np.isinf(self.support(rows)[1]) & self._stops_for_ever(scenarios)
        )
        found = Estimate(
            np.where(is_endless, np.inf, plain.value * factors),
            np.where(is_endless, 0, plain.error * factors),
            plain.cause,
        )
        pending = np.flatnonzero(~is_endless)
        reach, rest = (
            reach_and_rest(self.work, rows[pending], goal) if pending.size else (t[:0], t[:0])
        )
        longest = self._time_for(rows[pending], reach)
        changing = np.isin(
            np.arange(pending.size),
            self.clock.speed_changes(scenarios[pending], t[pending], t[pending] + longest)[0],
        )
        if (changing := changing | (speeds[pending] == 0)).any():
            chosen = pending[changing]
            value, error, cause = self._integral(
                rows[chosen], longest[changing], lambda w: order * w ** (order - 1), 1, np.inf, goal
            )
            found.value[chosen] = value[:, 0]
            found.error[chosen] = error[:, 0] + (rest * longest**order)[changing]
            return found._replace(cause=cause)
        return found

    def _stops_for_ever(self, scenarios: Host) -> Host:
        speeds = self.clock.schedule.speeds
        return (speeds.max(axis=1) if self.clock.is_cyclic else speeds[:, -1])[scenarios] == 0

    def transforms(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        """The integral of exp(-s w) sf(w). From `longest` on, sf is the mass at infinity."""
        longest = np.minimum(
            self._time_for(rows, reach_and_rest(self.work, rows, goal)[0]), self.horizon or np.inf
        )
        inner = goal.to(Tolerance(goal.least_allowed(0.0, 1.0) / np.abs(s).max()))
        value, error, cause = self._integral(
            rows, longest, lambda w: np.exp(-s[:, None] * w), s.size, 1 / np.abs(s).max(), inner
        )
        if self.horizon:
            value = (
                value
                + self.pairs("sf", rows, longest, inner).value[:, None]
                * np.exp(-s * longest[:, None])
                / s
            )
        return Estimate(value, error + np.where(s.real < 0, np.inf, 0), cause)

    def _integral(
        self,
        rows: Host,
        longest: Host,
        weight: Callable[[Host], Host],
        columns: int,
        finest: float,
        goal: Goal,
    ) -> Estimate:
        """The integral of weight(w) sf(w) up to `longest`, cut where the speed changes."""
        accuracy = max(
            goal.least_allowed(self.scales(rows).min())
            / np.abs(weight(longest[:, None, None]) * longest[:, None, None]).max(initial=1e-300)
            / 4,
            1e-12,
        )

        def ask(block: slice) -> Estimate:
            own, ends = rows[block], longest[block]
            scenarios, t = scenario_of(own), time_of(own)
            ranges, changes = self.clock.speed_changes(scenarios, t, t + ends)
            cuts = [(ranges, changes - t[ranges])]
            if step := atoms_step(self.clock.schedule.laws):
                cuts.append(self._kinks(own, ends, step))
            pieces = Pieces.cut(0 * ends, ends, *cuts)
            pieces = pieces.graded(np.minimum(8 * self.scales(own), 8 * finest)[pieces.ranges])

            def integrand(some: Pieces, order: int) -> Iterator[Estimate]:
                w = some.nodes(order)
                found = self.pairs(
                    "sf",
                    np.repeat(own[some.ranges], order),
                    w.ravel(),
                    goal.to(Tolerance(min(accuracy, 1e-6))),
                )
                value = found.value.reshape(-1, 1, order)
                error = found.error.reshape(-1, 1, order)
                weights = weight(w[:, None, :])
                yield Estimate(weights * value, np.abs(weights) * error, found.cause)

            zeros = np.zeros((own.size, columns))
            return integrate(
                pieces,
                np.arange(own.size),
                integrand,
                Estimate(zeros, zeros),
                goal.allowed,
                order_for(accuracy),
            )

        return in_blocks(rows, ask)

    def _kinks(self, rows: Host, longest: Host, step: float) -> tuple[Host, Host]:
        """The delays that go with whole steps of work."""
        scenarios, t = self.clock.snapped(rows)
        done = self.clock.capacity(scenarios, t)
        ranges, k = ranks(
            np.minimum(
                (self.clock.capacity(scenarios, t + longest) - done) // step, MOST_KINKS
            ).astype(int)
        )
        return ranges, self.clock.time_when(scenarios[ranges], done[ranges] + (k + 1) * step) - t[
            ranges
        ]
