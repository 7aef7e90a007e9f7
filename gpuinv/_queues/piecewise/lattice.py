"""The exact workload when all service times are multiples of one step d.

At epochs d apart, V = ceil(W / d) is a Markov chain: V' = max(V - 1, 0) + A, with A the work
that arrives in between, in steps (Crommelin's argument). For x = k d + r, W(t) <= x exactly when
V <= k at the epoch t + r, counting arrivals up to t only. So each phase (t + x) mod d has its
own chain. All terms are positive, and small tails keep their digits.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from ..._backend.device import slices
from ..._base.accuracy import Estimate, Tolerance
from ..._base.progress import track
from ..._base.types import EPS, Host
from ..._distributions.atoms import lattice_step
from ..._distributions.job import Job, Kind, convert
from ..._distributions.law import Law
from ..._inversion import chebyshev
from ..._inversion.refinement import better
from .schedule import Schedule

#: Multiplications, about a nanosecond each.
_PATIENCE = 2e10
_ORDER = 14
_PHASE_UNIT = 2.0**-42
_TOO_LONG = "The exact chain for these service times is too long; ask for a looser tolerance."


def step_of(schedule: Schedule) -> float | None:
    values = [law._atoms[0] for law in schedule.active_laws if law._atoms]
    is_atomic = values and len(values) == len(schedule.active_laws)
    return lattice_step(np.concatenate(values)) if is_atomic else None


class Chains:
    """The chains that the points (t, x) need. Lengths are in steps from here on."""

    def __init__(self, schedule: Schedule, step: float, backlog: float, t: Host, x: Host) -> None:
        self.schedule, self.step, self.backlog = (
            schedule.until(float(t.max())),
            step,
            backlog / step,
        )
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
        # Between the phases of the intervals' edges, the chain is analytic in its phase.
        pieces = math.ceil(rates.max() + np.abs(np.diff(rates)).sum() / 8)
        cuts = np.append(self.schedule.edges[:-1] / step, self.backlog) % 1
        cuts = (
            np.unique(np.round(np.append(cuts, np.linspace(0, 1, pieces + 1)) / _PHASE_UNIT))
            * _PHASE_UNIT
        )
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
        return 1 + max(self.sizes, default=0) * int(
            np.argmax(special.pdtrc(jobs, self.most_jobs) <= floor)
        )

    def work(self, states: int, terms: int) -> float:
        if self.most_jobs > 500:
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
        now, shifted = (
            padded[:, terms - 1 : terms - 1 + states],
            sliding_window_view(padded, terms, axis=1),
        )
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
                    error[points] += lost.max() + (epoch + 1) * floor
                later = np.einsum("pka,pa->pk", shifted, kernel)
                lost += later[:, states + 1 :].sum(axis=1)
                now[:] = later[:, 1 : states + 1]
                now[:, 0] += later[:, 0]
        rounding = 4 * EPS * (self.steps + self.t * self.most_jobs) + _PHASE_UNIT * (
            self.most_jobs + self.k
        )
        return Estimate(value, error + np.minimum(rounding, 1e-9) * np.abs(value), _TOO_LONG)

    def _read(self, law: Host, points: Host, terms: int) -> tuple[Host, Host]:
        # P(max(V - 1, 0) >= j) for j = 0..states
        at_least = np.pad(np.cumsum(law[:, ::-1], axis=1)[:, ::-1], [(0, 0), (0, 1)])
        columns = np.clip(self.k[points, None] + 1 - np.arange(terms), 0, law.shape[1])
        arrivals = self._arrivals(
            np.minimum(self.last[points], self.t[points]), self.t[points], terms
        )
        if self.local is None:
            return np.sum(arrivals * at_least[self.chain[points, None], columns], axis=1), 0.0
        by_piece = np.ascontiguousarray(
            np.moveaxis(at_least.reshape(-1, _ORDER, law.shape[1] + 1), 1, 2)
        )
        at_nodes = np.einsum("pa,pan->pn", arrivals, by_piece[self.chain[points, None], columns])
        return chebyshev.interpolate(at_nodes, self.local[points]), chebyshev.tail(at_nodes)


@dataclass(frozen=True, eq=False, repr=False)
class OnLattice(Law):
    """Probabilities by the chains where those are short enough, and all else by `general`."""

    schedule: Schedule
    step: float
    backlog: float
    general: Law

    def _pairs(self, kind: Kind, rows: Host, x: Host, job: Job) -> Estimate:
        if kind == "density":
            return self._slopes(rows, x, job)
        found = self._tails(rows, x, job.through("sf", kind))
        if found is None:
            return self.general._pairs(kind, rows, x, job)
        found = convert("sf", kind, found)
        # Only a tail below the smallest float is worth another method.
        if kind == "logsf" and (deep := ~(found.value > -650)).any():
            other = self.general._pairs(kind, rows[deep], x[deep], job)
            found.value[deep], found.error[deep], _ = better(
                other, Estimate(found.value[deep], found.error[deep])
            )
        return found

    def _tails(self, t: Host, x: Host, job: Job) -> Estimate | None:
        chains = Chains(self.schedule, self.step, self.backlog, t, x)
        states, floor, found = (
            32 + math.ceil(chains.backlog) + 4 * max(chains.sizes, default=0),
            1e-17,
            None,
        )
        while chains.work(states, terms := max(2, chains.terms(floor))) <= _PATIENCE:
            earlier, found = found, chains.run(states, terms, floor)
            allowed = np.maximum(job.allowed(found.value), 1e-300)
            missed = found.error > np.maximum(allowed, 1e-9 * found.value * (earlier is not None))
            if not missed.any():
                return found
            states *= 2
            floor = max(min(floor, np.min(allowed) / (100 * chains.steps)), floor * 1e-60, 1e-308)
            if (
                earlier
                and states > 4 * chains.k.max()
                and np.all(found.error >= earlier.error / 2)
                and found.error.max() < 1e-9
            ):
                return found
        return found if found and found.error.max() < 1e-6 else None

    def _slopes(self, t: Host, x: Host, job: Job) -> Estimate:
        """The density as a one-sided difference, to the right unless a kink is in the way."""
        size = 2.0**-11 * self.step / max(1.0, self.step * self.schedule.rates.max())
        points = x[:, None] + size * np.arange(-5, 6)
        found = self._tails(np.repeat(t, 11), np.abs(points).ravel(), job.to(Tolerance(1e-13)))
        if found is None:
            return self.general._pairs("density", t, x, job)
        values, sides = found.value.reshape(points.shape), []
        for sign, side in ((1, values[:, 5:]), (-1, values[:, 5::-1])):
            terms = [sign * (-1) ** n * np.diff(side, n)[:, 0] / (n * size) for n in range(1, 6)]
            error = np.where(points[:, 5 + 5 * sign] < 0, np.inf, 4 * np.abs(terms[-1]))
            sides.append(Estimate(np.maximum(sum(terms), 0), error, _TOO_LONG))
        right, left = sides
        return better(
            right, left._replace(error=np.where(right.error > 1e-9 / self.step, left.error, np.inf))
        )

    def _moments(self, rows: Host, order: int, job: Job) -> Estimate:
        return self.general._moments(rows, order, job)

    def _transforms(self, rows: Host, s: Host, job: Job) -> Estimate:
        return self.general._transforms(rows, s, job)

    def _scales(self, rows: Host) -> Host:
        return self.general._scales(rows)

    def _support(self, rows: Host) -> tuple[Host, Host]:
        return self.general._support(rows)
