"""The exact workload when all service times are multiples of one step d.

At epochs d apart, V = ceil(W / d) is a Markov chain: V' = max(V - 1, 0) + A, with A the work
that arrives in between, in steps (Crommelin's argument). For x = k d + r, W(t) <= x exactly when
V <= k at the epoch t + r, counting arrivals up to t only. So each phase (t + x) mod d has its
own chain. All terms are positive, and small tails keep their digits.

Time runs on the server's clock, the work that it could have done. An outage is then an instant
at which many jobs arrive. This is (16) in docs/method.md.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from ...._backend.device import slices
from ...._base import effort
from ...._base.accuracy import Estimate
from ...._base.progress import track
from ...._base.types import EPS, Host
from ...._inversion import chebyshev
from ...._inversion.refinement import Allowed
from ...whole_steps import compound_poisson, enough_terms, sizes_in_steps
from ..schedule import Schedule
from ..sites import scenario_of, site, time_of

#: With more jobs in an epoch, exp(-jobs) would soon underflow in Panjer's recursion.
_MOST_JOBS = 500
#: Chebyshev nodes on a piece of the phases, over which about one job arrives; tuned.
PHASE_NODES = 14
#: Phases are rounded up to multiples of this, so that equal ones share their chain: 2e-13.
_PHASE_UNIT = 2.0**-42
#: Elements in the arrivals of the epochs that are prepared together: 8 MB.
_ARRIVALS_AT_ONCE = 2**20
TOO_LONG = "The exact chain for these service times is too long; ask for a looser tolerance."


def most_jobs(schedule: Schedule, step: float) -> Host:
    """For each scenario, the most jobs expected in an epoch. One of its ends is then at an edge."""
    scenarios, edges = np.arange(schedule.scenarios)[:, None], schedule.edges
    done, arrived = (
        schedule.integral(a, scenarios, edges) for a in (schedule.speeds, schedule.job_rates)
    )
    counts = []
    for sign in (-1, 1):
        times = schedule.time_when(schedule.speeds, scenarios, done + sign * step, last=sign > 0)
        other = schedule.integral(schedule.job_rates, scenarios, np.minimum(times, edges[:, -1:]))
        counts.append(np.abs(other - arrived).max(axis=1))
    return np.maximum(*counts).astype(float)


def phase_cuts(schedule: Schedule, step: float, backlog: float) -> Host:
    """Phases from 0 to 1, between which one scenario's chain is analytic, and varies slowly."""
    is_running = schedule.speeds[0] > 0
    jobs = np.minimum(
        schedule.job_rates[0, is_running] / schedule.speeds[0, is_running] * step, _MOST_JOBS
    )
    most = jobs.max(initial=0)
    # Each change of rate adds to the speed at which a chain varies, but old ones fade; tuned.
    pieces = math.ceil(most + min(np.abs(np.diff(jobs)).sum() / 8, 4 * most)) or 1
    done = schedule.integral_at(schedule.speeds, schedule.edge_sites[0, :-1])
    cuts = np.append(np.append(done, backlog) / step % 1, np.linspace(0, 1, pieces + 1))
    return np.unique(np.round(cuts / _PHASE_UNIT)) * _PHASE_UNIT


class Points(NamedTuple):
    """Where (t, x) is read from: in steps, x = k + r, and t + r = epoch + phase."""

    sites: Host
    k: Host
    r: Host
    epoch: Host
    phase: Host

    @classmethod
    def of(cls, schedule: Schedule, step: float, sites: Host, x: Host) -> "Points":
        clock = schedule.integral_at(schedule.speeds, sites) / step
        x = np.minimum(x / step, 2.0**60)
        # A point on a jump belongs to its right side.
        k, r = np.divmod(x + 8 * EPS * (clock + np.minimum(x, 1e4) + 1), 1)
        epoch, phase = np.divmod(np.ceil((clock + r) / _PHASE_UNIT) * _PHASE_UNIT, 1)
        return cls(sites, k.astype(np.int64), r, epoch.astype(np.int64), phase)


class Chains:
    """The chains that some points need, in some scenarios. Lengths are in steps from here on."""

    def __init__(
        self, schedule: Schedule, step: float, backlog: float, points: Points, order: int
    ) -> None:
        """With an `order`, x is below one step, and stands for all x + k d: see `_read`."""
        self.schedule, self.step, self.backlog = schedule, step, backlog / step
        self.points, self.order = points, order
        self.chain: Host
        chains, self.chain = np.unique(site(points.sites.real, points.phase), return_inverse=True)
        self.scenarios, self.phases = scenario_of(chains), time_of(chains)
        #: Where each point lies on its piece, if the phases are so many that they are interpolated.
        self.local: Host = None
        if (
            schedule.scenarios == 1
            and chains.size > PHASE_NODES * (cuts := phase_cuts(schedule, step, backlog)).size
        ):
            self.chain = np.searchsorted(cuts, points.phase, side="right") - 1
            self.local = 2 * (points.phase - cuts[self.chain]) / np.diff(cuts)[self.chain] - 1
            self.phases = chebyshev.sample_points(cuts[:-1], cuts[1:], PHASE_NODES).ravel()
            self.scenarios = np.zeros(self.phases.size, dtype=int)
        self.laws = [n for n, law in enumerate(schedule.laws) if law in schedule.active_laws]
        #: The sizes of jobs, and for each law their probabilities.
        self.sizes, self.probs = sizes_in_steps([schedule.laws[n] for n in self.laws], step)
        self.steps, self.most_jobs = (
            int(points.epoch.max()) + 1,
            float(most_jobs(schedule, step).max()),
        )

    def work(self, states: int, terms: int) -> float:
        """For each scenario, in the terms of `_base/effort.py`."""
        if self.most_jobs > _MOST_JOBS:
            return math.inf
        each = self.phases.size * (states + 3 * self.sizes.size) * terms + effort.PER_PYTHON_STEP
        reading = (
            self.chain.size
            * terms
            * (3 * self.sizes.size + 5 * (1 if self.local is None else PHASE_NODES))
        )
        return (float(self.steps) * float(each) + float(reading)) / self.schedule.scenarios

    def _time(self, scenarios: Host, epochs: Host) -> Host:
        """The real time of an epoch. One that falls on an outage comes after it."""
        schedule = self.schedule
        times = schedule.time_when(
            schedule.speeds, scenarios, epochs.astype(np.longdouble) * self.step, last=True
        )
        return np.where(np.isinf(times), schedule.ends[scenarios], times)

    def _arrivals(self, scenarios: Host, times: Host, terms: int) -> Host:
        """P(A = a) along a new last axis, for the work between the rows of `times`."""
        schedule, counts = self.schedule, []
        for number in self.laws:
            arrived = schedule.integral(
                schedule.rates * (schedule.which == number), scenarios, times
            )
            counts.append(np.maximum(np.diff(arrived, axis=0), 0).astype(float))
        means = np.tensordot(
            self.probs.T, np.reshape(counts, (-1, len(times) - 1, times.shape[1])), 1
        )
        return compound_poisson(self.sizes, means, terms)

    def run(self, states: int, terms: int, floor: float) -> Estimate:
        """P(W(t) > x). The error covers all that passed `states` or `terms`."""
        padded = np.zeros((self.phases.size, states + 2 * terms - 2))
        now = padded[:, terms - 1 : terms - 1 + states]
        shifted = sliding_window_view(padded, terms, axis=1)
        # The first epoch is before time 0, when the backlog was that much larger.
        first = np.ceil(self.backlog - (self.phases - 1) - _PHASE_UNIT / 2) * (self.backlog > 0)
        now[np.arange(first.size), np.maximum(first - 1, 0).astype(int)] = 1
        lost, order = np.zeros(first.size), np.argsort(self.points.epoch, kind="stable")
        cuts = np.searchsorted(self.points.epoch[order], np.arange(self.steps + 1))
        value, error, last_arrivals = (
            np.empty(order.size),
            np.empty(order.size),
            self._last_arrivals(order, terms),
        )
        for part in track(
            list(slices(self.steps, max(1, _ARRIVALS_AT_ONCE // (first.size * terms)))), "epochs"
        ):
            epochs = np.arange(part.start, part.stop + 1)[:, None] + (self.phases - 1)
            kernels = self._arrivals(self.scenarios, self._time(self.scenarios, epochs), terms)
            # An epoch without an outage or a peak needs fewer terms.
            unused = np.argmax(kernels.max(axis=1)[:, ::-1] > floor / terms, axis=1).tolist()
            for epoch, kernel in enumerate(np.ascontiguousarray(kernels[..., ::-1]), part.start):
                # `now` is the law of max(V - 1, 0).
                for chunk, arrivals in last_arrivals(cuts[epoch], cuts[epoch + 1]):
                    value[chunk], error[chunk] = self._read(now, chunk, arrivals)
                    own = lost[self.chain[chunk]] if self.local is None else lost.max()
                    error[chunk] += (own + 2 * (epoch + 1) * floor) * (2.0 * states) ** self.order
                skip = unused[epoch - part.start]
                later = np.einsum("pka,pa->pk", shifted[:, :, skip:], kernel[:, skip:])
                lost += later[:, states + 1 :].sum(axis=1)
                now[:] = later[:, 1 : states + 1]
                now[:, 0] += later[:, 0]
        rounding = 4 * EPS * self.points.epoch * (1 + min(self.most_jobs, 4)) + _PHASE_UNIT * (
            self.most_jobs + self.points.k
        )
        return Estimate(value, error + np.minimum(rounding, 1e-9) * np.abs(value), TOO_LONG)

    def _last_arrivals(
        self, order: Host, terms: int
    ) -> Callable[[int, int], Iterator[tuple[Host, Host]]]:
        """For a range of `order`: its points, and their arrivals from the last epoch to t."""
        points, size = self.points, max(1, _ARRIVALS_AT_ONCE // 4 // terms)

        @lru_cache(maxsize=1)
        def block(start: int) -> Host:
            some = order[start : start + size]
            scenarios, t = scenario_of(points.sites[some]), time_of(points.sites[some])
            last = self._time(scenarios, points.epoch[some] + points.phase[some] - 1)
            return self._arrivals(scenarios, np.array([np.minimum(last, t), t]), terms)[0]

        def between(low: int, high: int) -> Iterator[tuple[Host, Host]]:
            for start in range(low - low % size, high if high > low else 0, size):
                own = slice(max(low - start, 0), min(high - start, size))
                yield order[start:][own], block(start)[own]

        return between

    def _read(self, law: Host, points: Host, arrivals: Host) -> tuple[Host, Host]:
        """sf(x), or with an order n the sum over k of n (k + r)^(n-1) sf((k + r) d)."""
        terms, chain = arrivals.shape[1], self.chain[points]
        if self.local is None and points.size < len(law):
            law, chain = law[chain], np.arange(points.size)
        if n := self.order:
            # Expand (k + r)^(n-1). The sum of k^j over k < V is a function of V alone.
            j, r = np.arange(n), self.points.r[points, None]
            sums = np.cumsum(np.arange(law.shape[1] + terms - 2.0) ** j[:, None], axis=1)
            table = np.hstack(
                law @ sliding_window_view(np.pad(sums, [(0, 0), (1, 0)]), terms, axis=1)
            )
            factors = n * special.comb(n - 1, j) * r ** (n - 1 - j)
            arrivals = (factors[:, :, None] * arrivals[:, None, :]).reshape(points.size, -1)
            columns = np.arange(n * terms)
        else:
            # P(max(V - 1, 0) >= j) for j = 0..states
            table = np.zeros((len(law), law.shape[1] + 1))
            np.cumsum(law[:, ::-1], axis=1, out=table[:, -2::-1])
            columns = np.clip(self.points.k[points, None] + 1 - np.arange(terms), 0, law.shape[1])
        if self.local is None:
            return np.sum(arrivals * table[chain[:, None], columns], axis=1), 0.0
        by_piece = np.ascontiguousarray(
            np.moveaxis(table.reshape(-1, PHASE_NODES, table.shape[1]), 1, 2)
        )
        at_nodes = np.einsum("pa,pan->pn", arrivals, by_piece[chain[:, None], columns])
        return chebyshev.interpolate(at_nodes, self.local[points]), chebyshev.tail(at_nodes)

    def solve(self, allowed: Allowed, least: float, reach: float) -> Estimate | None:
        """Enlarge the chains, from `reach` on, until what they leave out is small.

        No error need be below `least`. None if that takes too long.
        """
        states = 8 + math.ceil(
            self.backlog + 2 if reach < self.backlog * self.step else reach / self.step
        )
        floor, best = 1e-17 / (100.0 * states) ** self.order, None
        means = self.most_jobs * self.probs.max(axis=0, initial=0)
        while (
            self.work(states, terms := enough_terms(self.sizes, means, floor))
            <= effort.CHAIN_PATIENCE
        ):
            earlier, best = best, self.run(states, terms, floor)
            limit = np.maximum(allowed(best.value), least)
            missed = best.error > limit
            if earlier:  # round-off and interpolation errors do not fall with the size
                is_falling = best.error < earlier.error / 2
                missed &= is_falling | (best.error > 1e-9 * best.value)
                missed &= is_falling | (best.error > 1e-12) | (states < 4 * self.points.k)
            if not missed.any():
                return best
            states *= 2 if best.error.max() < 1e-3 else 3
            floor = max(min(floor, np.min(limit) / (100 * self.steps)), floor * 1e-60, 1e-308)
        return best if best and best.error.max() < 1e-6 else None
