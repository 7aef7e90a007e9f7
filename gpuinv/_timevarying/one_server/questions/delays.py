"""The wait and the time in the system of a job that arrives at t: (21) in docs/method.md.

Each is the time that the server needs for some work: W(t), or that plus the job's own.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...._base.accuracy import Estimate, Tolerance, exact
from ...._base.types import HUGE, TINY, Host
from ...._distributions.dispatch import Dispatcher, Route
from ...._distributions.goal import (
    BELOW_SUPPORT,
    ONE_ROW,
    Goal,
    Kind,
    blended,
    convert,
    likeliest_cause,
    scatter,
    weighted_sum,
)
from ...._distributions.law import Law
from ...._distributions.single import SingleLaw
from ...._inversion.quadrature import Pieces, integrate, rule_for
from ...._laws.mixtures import Mixed
from ...._queueing.joined import plus_atoms
from ...core.clock import Clock
from ...core.schedule import ROUNDING
from ...core.sites import scenario_of, time_of
from ..lattice.spells import ChainSpells
from ..plan.reach import rough_quantile
from ..read.spells import Spells
from .kinks import moving_origins, standing_kinks, within
from .reading import FINEST_TAIL, NEGLIGIBLE_TAIL, in_blocks, reach_and_rest
from .workload import Workload

#: A job with up to this many values is a mixture of shifted workloads, which keeps its jumps
#: exact: the first limit where the chain gives those, and the second on a line. With more, the
#: job's transform is used.
_MOST_EXACT_SHIFTS, _MOST_SHIFTS = 4096, 64
#: Quantiles of the work are found this much more accurately, as a slow server stretches errors.
_STRETCH = 4.0
#: P(W >= x) is read this part of x, or of a lattice's step, further left. That is past the rounding
#: of the lattice's phases, and has next to no effect where the tail has no jump.
_JUST_BEFORE = 2e-12
#: The first pieces of an integral over the delay are this many service times long; tuned.
_FIRST_PIECE = 8.0
#: The size of a weight is taken from this many halvings of the range: all that a reach can span.
_OCTAVES_SAMPLED = 32
#: A rough quantile of a job is taken this much farther out, which covers its error twice.
_SAFE_REACH = 1.2
#: Tails for an integral are never asked for more loosely than this, which would save nothing.
_LOOSEST_TAIL = 1e-6


def joined_tails(
    work: Workload | Spells | ChainSpells,
    job: SingleLaw,
    kind: Kind,
    rows: Host,
    x: Host,
    goal: Goal,
) -> Estimate:
    """Probabilities of W + S."""
    if isinstance(work, ChainSpells):
        assert job.atoms
        return plus_atoms(work.at, job.atoms, kind, rows, x, goal)
    has_chain = isinstance(work, Workload) and work.has_chain
    most = _MOST_EXACT_SHIFTS if has_chain else _MOST_SHIFTS
    if job.atoms and job.atoms[0].size <= most and not job.unlisted:
        return plus_atoms(work.at, job.atoms, kind, rows, x, goal)
    if isinstance(job, Mixed) and job.is_rough:
        terms = [(p, joined_tails(work, part, kind, rows, x, goal)) for p, part in job.parts]
        return blended(kind, terms)
    return work.joined_by(job).at(kind, rows, x, goal)


def joined_moments(of_work: list[Estimate], jobs: Sequence[SingleLaw], which: Host) -> Estimate:
    """E (W + S)^n, from E W^k for k = 1..n, with S of the law jobs[which]."""
    order = len(of_work)
    own = np.array([[job.moment(k) for k in range(order + 1)] for job in jobs])[which].T
    terms = [(math.comb(order, k) * own[order - k], of_work[k - 1]) for k in range(1, order + 1)]
    found = weighted_sum([(1.0, exact(own[order])), *terms])
    return found.infinite_where(np.isinf(own[order]) | np.isinf(of_work[-1].value))


def reach_of_job(job: SingleLaw, log_floor: float) -> float:
    """An x beyond which the tail of a service time is below exp(log_floor); inf if it is heavy."""
    if not job.decay:
        return math.inf
    return _SAFE_REACH * rough_quantile(job, math.exp(log_floor))


@dataclass(frozen=True, eq=False, repr=False)
class WithJob(Law):
    """W + S."""

    workload: Workload
    job: SingleLaw

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        return joined_tails(self.workload, self.job, kind, rows, x, goal)

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        of_work = [self.workload.moments(rows, k, goal) for k in range(1, order + 1)]
        return joined_moments(of_work, [self.job], np.zeros(rows.size, dtype=int))

    def variances(self, rows: Host, goal: Goal) -> Estimate:
        parts = self.workload.variances(rows, goal), self.job.variances(ONE_ROW, goal)
        return weighted_sum([(1.0, part) for part in parts])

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
        return self.workload.reach(rows, log_floor) + reach_of_job(self.job, log_floor)


@dataclass(frozen=True, eq=False, repr=False)
class WithOwnJob(Dispatcher):
    """W(t) plus a job of the law of the interval [start, end) that holds t."""

    workload: Workload
    clock: Clock

    def _routes(self, rows: Host) -> list[Route]:
        which, laws = _own_laws(self.clock, rows), self.clock.schedule.laws
        return [
            Route(which == n, WithJob(self.workload, laws[n]), rows[which == n])
            for n in np.unique(which)
        ]


def _own_laws(clock: Clock, rows: Host) -> Host:
    scenarios = scenario_of(rows)
    intervals = clock.interval_at(scenarios, time_of(rows))
    return clock.of_interval(clock.schedule.which, scenarios, intervals)


@dataclass(frozen=True, eq=False, repr=False)
class Delay(Law):
    """A wait lasts until the workload is done and the server runs.

    A sojourn lasts until the job's own work is done too, and never ends before its wait.
    """

    workload: Workload
    clock: Clock
    is_wait: bool

    @property
    def work(self) -> Law:
        return self.workload if self.is_wait else WithOwnJob(self.workload, self.clock)

    def _chances_of_no_work(self, rows: Host) -> Host:
        """With this chance the delay is just the wait."""
        if self.is_wait:
            return np.ones(rows.size)
        chances = np.array([law.mass_at_zero for law in self.clock.schedule.laws])
        return chances[_own_laws(self.clock, rows)]

    def _time_for(self, rows: Host, work: Host) -> Host:
        """The delay that goes with an amount of work. No delay ends in an outage at t."""
        clock, scenarios, t = self.clock, scenario_of(rows), time_of(rows)
        until_running = clock.time_for(scenarios, t, 0 * t, runs=True)
        return np.maximum(clock.time_for(scenarios, t, work, runs=self.is_wait), until_running)

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        """By (21): the work's tail at C(t + x) - C(t). Here x may be inf."""
        scenarios, t = scenario_of(rows), time_of(rows)
        work, speeds = self.clock.work(scenarios, t, x), self.clock.speed(scenarios, t + x)
        is_off = (speeds == 0) & np.isfinite(work)
        if kind == "density":
            found = self.work.at(kind, rows[~is_off], work[~is_off], goal)
            return scatter(x.shape, [(~is_off, weighted_sum([(speeds[~is_off], found)]))], 0.0)
        # While the server is off, a job with no work of its own stays even if just none is left.
        empty = np.where(is_off, self._chances_of_no_work(rows), 0)
        is_plain, is_edge = (empty == 0) | ((empty == 1) & (work > 0)), (empty > 0) & (empty < 1)
        is_plain &= (work > 0) | ~is_off
        margin = _JUST_BEFORE * np.maximum(work, self.workload.lattice_step or 0)
        before = work - np.minimum(margin, work / 2) - 4 * self.clock.schedule.work_rounding(rows)
        work = self.clock.past_ties(scenarios, t + x, work)
        points = np.where(empty == 1, before, work)
        parts = [(is_plain, self.work.at(kind, rows[is_plain], points[is_plain], goal))]
        if (is_edge := is_edge & (work > 0)).any():
            own = rows[is_edge], work[is_edge], before[is_edge], empty[is_edge]
            found = self._at_outage(*own, goal.through("sf", kind))
            parts.append((is_edge, convert("sf", kind, found)))
        return scatter(x.shape, parts, BELOW_SUPPORT[kind])

    def _at_outage(self, rows: Host, work: Host, before: Host, empty: Host, goal: Goal) -> Estimate:
        """P(W + S > x) + P(S = 0) P(W = x)."""
        inner = goal.share(1 / 3)
        joined = self.work.at("sf", rows, work, inner)
        at_least, above = (self.workload.at("sf", rows, x, inner) for x in (before, work))
        value = joined.value + empty * np.maximum(at_least.value - above.value, 0)
        error = joined.error + empty * (at_least.error + above.error)
        return Estimate(value, error, likeliest_cause([joined, at_least, above]))

    def masses_at_infinity(self, rows: Host, goal: Goal) -> Estimate:
        if not self.clock.closes.any():
            return super().masses_at_infinity(rows, goal)
        return self.pairs("sf", rows, np.full(rows.size, np.inf), goal)

    def quantiles(self, upper: bool, rows: Host, q: Host, goal: Goal) -> Estimate:
        """The time that the server needs for the quantile of the work, which rises with it."""
        if not self.is_wait and self._chances_of_no_work(rows).any():
            return super().quantiles(upper, rows, q, goal)
        is_absolute = goal.least_allowed(0.0) == goal.least_allowed(1.0)
        slowness = max(1.0, 1 / self.clock.schedule.speeds.max(initial=TINY))
        stretch = _STRETCH * (slowness if is_absolute else 1)
        inner = goal.share(1 / stretch)
        work, error, cause = self.work.quantiles(upper, rows, q, inner)
        margin = np.nan_to_num(error, posinf=HUGE)
        value, low, high = (
            self._time_for(rows, np.maximum(work + shift, 0)) for shift in (0, -margin, margin)
        )
        return Estimate(value, np.where(low == high, 0, np.fmax(high - value, value - low)), cause)

    def support(self, rows: Host) -> tuple[Host, Host]:
        least, most = self.work.support(rows)
        shortest, longest = self._time_for(rows, least), self._time_for(rows, most)
        if self.is_wait:
            return shortest, longest
        waits = replace(self, is_wait=True).support(rows)
        return np.maximum(shortest, waits[0]), np.maximum(longest, waits[1])

    def scales(self, rows: Host) -> Host:
        fastest = self.clock.schedule.speeds.max(axis=1)[scenario_of(rows)]
        return self.work.scales(rows) / np.where(fastest > 0, fastest, 1)

    def reach(self, rows: Host, log_floor: float) -> Host:
        return self._time_for(rows, self.work.reach(rows, log_floor))

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        """Those of the work if the speed stays as it is, else the integral of k w^(k-1) sf(w)."""
        clock, scenarios, t = self.clock, scenario_of(rows), time_of(rows)
        speeds = clock.speed(scenarios, t)
        factors = np.where(speeds > 0, speeds, 1) ** -float(order)
        most = factors.max()
        inner = replace(goal, allowed=lambda value: goal.allowed(value * most) / most)
        plain = self.work.moments(rows, order, inner)
        most_delay = self.support(rows)[1]
        is_endless = np.isinf(plain.value) | (np.isinf(most_delay) & clock.closes[scenarios])
        found = plain.mapped(lambda array: array * factors).infinite_where(is_endless)
        change = clock.next_change(scenarios, t)
        pending = np.flatnonzero(~is_endless & (np.isfinite(change) | (speeds == 0)))
        if not pending.size:
            return found
        reach, rest = reach_and_rest(self.work, rows[pending], goal)
        longest = np.minimum(self._time_for(rows[pending], reach), most_delay[pending])
        is_changing = (t[pending] + longest > change[pending]) | (speeds[pending] == 0)
        if not is_changing.any():
            return found
        chosen, longest, rest = pending[is_changing], longest[is_changing], rest[is_changing]
        of_work = plain.take(chosen)
        integrated = self._moments_by_integral(rows[chosen], order, of_work, longest, rest, goal)
        found.put(chosen, integrated)
        return found._replace(cause=integrated.cause)

    def _moments_by_integral(
        self, rows: Host, order: int, of_work: Estimate, longest: Host, rest: Host, goal: Goal
    ) -> Estimate:
        """The integral of k w^(k-1) sf(w) up to `longest`, where the tail has fallen to `rest`.

        The moment of the work at one speed is known, so only the difference from that need be
        integrated. For a mean this leaves nothing where the server has that speed. A heavy tail has
        much of its moment beyond `longest`, and so takes the speed of the long run.
        """
        clock, scenarios, t = self.clock, scenario_of(rows), time_of(rows)
        is_heavy = rest > NEGLIGIBLE_TAIL
        speeds = clock.speed(scenarios, t)
        speeds = np.where(is_heavy | (speeds == 0), clock.lasting_speeds[scenarios], speeds)
        is_known = (is_heavy | (order == 1)) & (speeds > 0)
        factors = np.where(is_known, speeds, np.inf) ** -float(order)

        def weight(numbers: Host, w: Host) -> Host:
            own, start = (np.broadcast_to(a[numbers], w.shape) for a in (scenarios, t))
            of_work = clock.work(own, start, w) ** (order - 1) * clock.speed(own, start + w)
            return order * (w ** (order - 1) - factors[numbers] * of_work)

        found = self._integral(rows, longest, weight, 1, np.inf, goal)
        beyond = np.abs(longest**order - factors * clock.work(scenarios, t, longest) ** order)
        if clock.is_cyclic:  # the work swings about its mean within each cycle
            beyond += order * longest ** (order - 1) * clock.schedule.ends[scenarios]
        value = found.value[:, 0] + factors * of_work.value
        error = found.error[:, 0] + factors * of_work.error + order * rest * beyond
        return Estimate(value, error, found.cause)

    def transforms(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        """The integral of exp(-s w) sf(w). From `longest` on, sf is the mass at infinity."""
        clock, scenarios = self.clock, scenario_of(rows)
        longest = self._time_for(rows, reach_and_rest(self.work, rows, goal)[0])
        last_edge = clock.schedule.edges[scenarios, -2]
        longest = np.where(np.isinf(longest), np.maximum(last_edge - time_of(rows), 0), longest)
        inner = goal.to(Tolerance(goal.least_allowed(0.0, 1.0) / np.abs(s).max()))

        def weight(_: Host, w: Host) -> Host:
            return np.exp(-s[:, None] * w)

        finest = 1 / np.abs(s).max()
        value, error, cause = self._integral(rows, longest, weight, s.size, finest, inner)
        escaping = self.masses_at_infinity(rows, goal).value[:, None]
        value = value + escaping * np.exp(-s * longest[:, None]) / s
        return Estimate(value, error + np.where(s.real < 0, np.inf, 0), cause)

    def _integral(
        self,
        rows: Host,
        longest: Host,
        weight: Callable[[Host, Host], Host],
        columns: int,
        finest: float,
        goal: Goal,
    ) -> Estimate:
        """The integral of weight(row number, w) sf(w) up to `longest`.

        `weight` varies over lengths of `finest` or more.
        """
        every, ends = np.arange(rows.size)[:, None, None], longest[:, None, None]
        samples = ends * 0.5 ** np.arange(_OCTAVES_SAMPLED)
        largest = np.abs(weight(every, samples) * samples).max(initial=TINY)
        accuracy = max(goal.least_allowed(self.scales(rows).min()) / largest / 4, FINEST_TAIL)
        for_tails, rule = goal.to(Tolerance(min(accuracy, _LOOSEST_TAIL))), rule_for(accuracy)
        fastest = self.clock.schedule.speeds.max(initial=TINY)
        first_piece = _FIRST_PIECE * min(self.clock.finest_scale / fastest, finest)

        def ask(block: slice) -> Estimate:
            own = rows[block]
            pieces = self._pieces(own, longest[block])
            middles = (pieces.low + pieces.high)[:, None, None] / 2
            pieces = pieces.take(weight(every[block][pieces.ranges], middles).any(axis=(1, 2)))
            # In an outage the tail stands still.
            middles = time_of(own)[pieces.ranges] + (pieces.low + pieces.high) / 2
            is_off = self.clock.speed(scenario_of(own)[pieces.ranges], middles) == 0
            pieces = pieces.graded(np.where(is_off, _FIRST_PIECE * finest, first_piece))

            def integrand(some: Pieces) -> Iterator[Estimate]:
                w = some.nodes(rule)
                sites = np.repeat(own[some.ranges], rule.order)
                found = self.pairs("sf", sites, w.ravel(), for_tails)
                value, error, _ = found.reshaped(-1, 1, rule.order)
                weights = weight(every[block][some.ranges], w[:, None, :])
                yield Estimate(weights * value, np.abs(weights) * error, found.cause)

            zeros, owners = np.zeros((own.size, columns)), np.arange(own.size)
            nothing = Estimate(zeros, zeros)
            return integrate(pieces, owners, integrand, nothing, goal.allowed, rule)

        return in_blocks(rows.size, None, ask)

    def _pieces(self, rows: Host, longest: Host) -> Pieces:
        """The delays up to `longest`, cut where the speed changes and at the kinks of the work."""
        clock, scenarios, t = self.clock, scenario_of(rows), time_of(rows)
        changing, changes = clock.speed_changes(scenarios, t, t + longest)
        moving, origins = moving_origins(self.workload, clock, scenarios, t * (1 + ROUNDING))
        row = np.append(np.arange(rows.size), moving)
        starts = np.append(0 * t, origins - clock.capacity(scenarios, t)[moving])
        kinks = standing_kinks(self.workload, clock)
        own, values = within(kinks, -starts, clock.work(scenarios, t, longest)[row] - starts)
        row = row[own]
        delays = clock.time_for(scenarios[row], t[row], np.maximum(starts[own] + values, 0))
        return Pieces.cut(0 * longest, longest, (changing, changes - t[changing]), (row, delays))
