"""The exact workload when all service times are multiples of one step d.

At epochs d apart, V = ceil(W / d) is a Markov chain: V' = max(V - 1, 0) + A, with A the work
that arrives in between, in steps (Crommelin's argument). For x = k d + r, W(t) <= x exactly when
V <= k at the epoch t + r, counting arrivals up to t only. So each phase (t + x) mod d has its
own chain. All terms are positive, and small tails keep their digits.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from ..._backend.device import slices
from ..._base.accuracy import Estimate
from ..._base.progress import track
from ..._base.types import EPS, Host
from ..._inversion import chebyshev
from ..._inversion.refinement import Allowed
from .demand import predict
from .schedule import Schedule

#: Multiplications, about a nanosecond each.
_PATIENCE = 2e10
_MOST_JOBS = 500
_ORDER = 14
_PHASE_UNIT = 2.0**-42
TOO_LONG = "The exact chain for these service times is too long; ask for a looser tolerance."


def phase_cuts(schedule: Schedule, step: float, backlog: float) -> Host:
    """Phases from 0 to 1, between which a chain is analytic in its phase, and varies slowly."""
    rates = np.minimum(schedule.job_rates * step, _MOST_JOBS)
    pieces = math.ceil(rates.max() + min(np.abs(np.diff(rates)).sum() / 8, 4 * rates.max())) or 1
    cuts = np.append(
        np.append(schedule.edges[:-1], backlog) / step % 1, np.linspace(0, 1, pieces + 1)
    )
    return np.unique(np.round(cuts / _PHASE_UNIT)) * _PHASE_UNIT


class Chains:
    """The chains that the points (t, x) need. Lengths are in steps from here on."""

    def __init__(
        self, schedule: Schedule, step: float, backlog: float, t: Host, x: Host, order: int = 0
    ) -> None:
        """With an `order`, x is below one step, and stands for all x + k d: see `_read`."""
        self.order = order
        self.schedule = schedule.until(float(t.max()))
        self.step = step
        self.backlog = backlog / step
        self.t = t / step
        # A point on a jump belongs to its right side.
        x = np.minimum(x / step, 2.0**60)
        x = x + 8 * EPS * (self.t + np.minimum(x, 1e4) + 1)
        self.k = np.floor(x).astype(np.int64)
        self.last = self.t + (x - self.k) - 1
        self.epoch, phase = np.divmod(np.ceil((self.last + 1) / _PHASE_UNIT) * _PHASE_UNIT, 1)
        self.chain: Host
        self.phases, self.chain = np.unique(phase, return_inverse=True)
        self.local: Host = None
        rates = self.schedule.job_rates * step
        cuts = phase_cuts(self.schedule, step, backlog)
        if self.phases.size > _ORDER * cuts.size:
            self.chain = np.searchsorted(cuts, phase, side="right") - 1
            self.local = 2 * (phase - cuts[self.chain]) / np.diff(cuts)[self.chain] - 1
            self.phases = chebyshev.sample_points(cuts[:-1], cuts[1:], _ORDER).ravel()
        sizes: dict[int, Host] = {}
        for number, law in enumerate(self.schedule.laws):
            for value, prob in zip(*(law._atoms or ((), ())), strict=True):
                if size := round(value / step):
                    own = prob * self.schedule.rates * (self.schedule.which == number)
                    sizes[size] = sizes.get(size, 0) + own
        #: The arrival rate, by interval, of jobs of each size.
        self.sizes = {size: own for size, own in sizes.items() if own.any()}
        self.steps, self.most_jobs = int(self.epoch.max()) + 1, float(rates.max())

    def terms(self, floor: float) -> int:
        """How many values of A leave out a probability of less than `floor`."""
        jobs = np.arange(int(800 + 3 * self.most_jobs))
        enough = int(np.argmax(special.pdtrc(jobs, self.most_jobs) <= floor))
        return 1 + enough * max(self.sizes, default=0)

    def work(self, states: int, terms: int) -> float:
        if self.most_jobs > _MOST_JOBS:
            return math.inf
        each = self.phases.size * (states + 3 * len(self.sizes)) * terms + 30_000
        reading = (
            self.k.size * terms * (3 * len(self.sizes) + 5 * (1 if self.local is None else _ORDER))
        )
        return float(self.steps) * float(each) + float(reading)

    def _arrivals(self, start: Host, stop: Host, terms: int) -> Host:
        """P(A = a) for the work between two times, along a new last axis, by Panjer's recursion."""
        means = {
            size: self.schedule.integral(own, stop * self.step)
            - self.schedule.integral(own, start * self.step)
            for size, own in self.sizes.items()
        }
        probs = np.zeros((terms, *start.shape))
        probs[0] = np.exp(-sum(means.values()))
        for a in range(1, terms):
            probs[a] = (
                sum(size * mean * probs[a - size] for size, mean in means.items() if size <= a) / a
            )
        return np.moveaxis(probs, 0, -1)

    def run(self, states: int, terms: int, floor: float) -> Estimate:
        """P(W(t) > x). The error covers all that passed `states` or `terms`."""
        padded = np.zeros((self.phases.size, states + 2 * terms - 2))
        now = padded[:, terms - 1 : terms - 1 + states]
        shifted = sliding_window_view(padded, terms, axis=1)
        # The first epoch is before time 0, when the backlog was that much larger.
        first = np.ceil(self.backlog - (self.phases - 1) - _PHASE_UNIT / 2) * (self.backlog > 0)
        now[np.arange(first.size), np.maximum(first - 1, 0).astype(int)] = 1
        lost, order = np.zeros(first.size), np.argsort(self.epoch, kind="stable")
        cuts = np.searchsorted(self.epoch[order], np.arange(self.steps + 1))
        value, error = np.empty(order.size), np.empty(order.size)
        for part in track(
            list(slices(self.steps, max(1, 2**20 // (first.size * terms)))), "epochs"
        ):
            epochs = np.arange(part.start, part.stop)[:, None] + (self.phases - 1)
            kernels = np.ascontiguousarray(self._arrivals(epochs, epochs + 1, terms)[..., ::-1])
            for epoch, kernel in enumerate(kernels, part.start):
                # `now` is the law of max(V - 1, 0).
                for chunk in slices(cuts[epoch + 1] - cuts[epoch], max(1, 2**18 // terms)):
                    points = order[cuts[epoch] :][chunk]
                    value[points], error[points] = self._read(now, points, terms)
                    error[points] += (lost.max() + (epoch + 1) * floor) * (
                        2.0 * states
                    ) ** self.order
                later = np.einsum("pka,pa->pk", shifted, kernel)
                lost += later[:, states + 1 :].sum(axis=1)
                now[:] = later[:, 1 : states + 1]
                now[:, 0] += later[:, 0]
        rounding = 4 * EPS * (self.steps + self.t * self.most_jobs) + _PHASE_UNIT * (
            self.most_jobs + self.k
        )
        return Estimate(value, error + np.minimum(rounding, 1e-9) * np.abs(value), TOO_LONG)

    def _read(self, law: Host, points: Host, terms: int) -> tuple[Host, Host]:
        """sf(x), or with an order n the sum over k of n (k + r)^(n-1) sf((k + r) d)."""
        arrivals = self._arrivals(
            np.minimum(self.last[points], self.t[points]), self.t[points], terms
        )
        if n := self.order:
            # Expand (k + r)^(n-1). The sum of k^j over k < V is a function of V alone.
            j, r = np.arange(n), (self.last - self.t + 1)[points, None]
            sums = np.cumsum(np.arange(law.shape[1] + terms - 2.0) ** j[:, None], axis=1)
            table = np.hstack(
                law @ sliding_window_view(np.pad(sums, [(0, 0), (1, 0)]), terms, axis=1)
            )
            factors = n * special.comb(n - 1, j) * r ** (n - 1 - j)
            arrivals = (factors[:, :, None] * arrivals[:, None, :]).reshape(points.size, -1)
            columns = np.arange(n * terms)
        else:
            # P(max(V - 1, 0) >= j) for j = 0..states
            table = np.pad(np.cumsum(law[:, ::-1], axis=1)[:, ::-1], [(0, 0), (0, 1)])
            columns = np.clip(self.k[points, None] + 1 - np.arange(terms), 0, law.shape[1])
        if self.local is None:
            return np.sum(arrivals * table[self.chain[points, None], columns], axis=1), 0.0
        by_piece = np.ascontiguousarray(
            np.moveaxis(table.reshape(-1, _ORDER, table.shape[1]), 1, 2)
        )
        at_nodes = np.einsum("pa,pan->pn", arrivals, by_piece[self.chain[points, None], columns])
        return chebyshev.interpolate(at_nodes, self.local[points]), chebyshev.tail(at_nodes)

    def solve(self, allowed: Allowed, least: float = 1e-300) -> Estimate | None:
        """Enlarge the chains until what they leave out is small. None if that takes too long."""
        extent = predict(self.schedule, None, 1 / self.schedule.end, 0.0, 1e-12).extent / self.step
        states = 32 + math.ceil(self.backlog + 1.5 * extent) + 4 * max(self.sizes, default=0)
        floor, best = 1e-17 / (100.0 * states) ** self.order, None
        while self.work(states, terms := max(2, self.terms(floor))) <= _PATIENCE:
            earlier, best = best, self.run(states, terms, floor)
            limit = np.maximum(allowed(best.value), least)
            missed = best.error > limit
            if earlier:  # round-off and interpolation errors do not fall with the size
                missed &= (best.error > 1e-9 * best.value) | (best.error < earlier.error / 2)
                missed &= (
                    (best.error > 1e-12) | (best.error < earlier.error / 2) | (states < 4 * self.k)
                )
            if not missed.any():
                return best
            states *= 2 if best.error.max() < 1e-3 else 3
            floor = max(min(floor, np.min(limit) / (100 * self.steps)), floor * 1e-60, 1e-308)
        return best if best and best.error.max() < 1e-6 else None
