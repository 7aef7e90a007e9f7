"""The exact workload when all service times are multiples of one step d.

At epochs d apart, V = ceil(W / d) is a Markov chain: V' = max(V - 1, 0) + A, with A the work
that arrives in between, in steps (Crommelin's argument). For x = k d + r, W(t) <= x exactly when
V <= k at the epoch t + r, counting arrivals up to t only. So each phase (t + x) mod d has its
own chain. All terms are positive, and small tails keep their digits.

Time runs on the server's clock, the work that it could have done. An outage is then an instant
at which many jobs arrive. This is (24) in docs/method.md.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from ...._base import effort
from ...._base.accuracy import Estimate
from ...._base.progress import track
from ...._base.types import EPS, Host
from ...._inversion import chebyshev
from ...._inversion.refinement import Allowed
from ...._queueing.whole_steps import compound_poisson, enough_terms
from ...core.schedule import Schedule
from ...core.sites import scenario_of, site, time_of
from .epochs import Epochs
from .leaps import Leap, Powers, plan_leaps
from .phases import MOST_JOBS, PHASE_NODES, PHASE_UNIT, PhasePoints, most_jobs, phase_cuts

#: Elements in the arrivals of the epochs that are prepared together: 8 MB.
_ARRIVALS_AT_ONCE = 2**20
#: The states beyond the reach of the bound, for the rounding of the work to whole steps.
_LEAST_STATES = 8
#: What an epoch may drop at first: a million epochs then stay within the default tolerance.
_FIRST_FLOOR = 1e-17
#: The least that an epoch may drop: a subnormal number, with three digits left.
_LEAST_FLOOR = 1e-320
#: No relative error from rounding is put above this. The bound is far from sharp; tuned.
_MOST_ROUNDING = 1e-9
#: A chain that ran out of patience with an error below this still beats the march; tuned.
_USABLE = 1e-6
#: A chain that loses more mass than this is too short to extrapolate from, and is tripled; tuned.
_BADLY_SHORT = 1e-3
#: A smaller error than this is round-off, and more states would not lower it; measured.
_ROUND_OFF = 1e-12
TOO_LONG = "The exact chain for these service times is too long; ask for a looser tolerance."


class Chains:
    """The chains that some points need, in some scenarios. Lengths are in steps from here on."""

    def __init__(
        self, schedule: Schedule, step: float, backlog: float, points: PhasePoints, order: int
    ) -> None:
        """With an `order`, x is below one step, and stands for all x + k d: see `_read`."""
        self.schedule, self.step, self.backlog = schedule, step, backlog / step
        self.points, self.order = points, order
        self.chain: Host
        chains, self.chain = np.unique(site(points.sites.real, points.phase), return_inverse=True)
        self.scenarios, self.phases = scenario_of(chains), time_of(chains)
        #: Where each point lies on its piece, if the phases are so many that they are interpolated.
        self.local: Host = None
        cuts = phase_cuts(schedule, step, backlog) if schedule.scenarios == 1 else None
        if cuts is not None and chains.size > PHASE_NODES * cuts.size:
            self.chain = np.searchsorted(cuts, points.phase, side="right") - 1
            self.local = 2 * (points.phase - cuts[self.chain]) / np.diff(cuts)[self.chain] - 1
            self.phases = chebyshev.sample_points(cuts[:-1], cuts[1:], PHASE_NODES).ravel()
            self.scenarios = np.zeros(self.phases.size, dtype=int)
        self.epochs = Epochs(schedule, step)
        self.sizes = self.epochs.sizes
        self.steps = int(points.epoch.max()) + 1
        self.most_jobs = float(most_jobs(schedule, step).max())

    def _work_per_epoch(self, states: int, terms: int) -> float:
        products = float(self.phases.size * (states + 3 * self.sizes.size) * terms)
        return products + effort.PER_PYTHON_STEP

    def _leaps(self, states: int, terms: int) -> list[Leap]:
        if self.schedule.scenarios > 1:
            return []
        edges = self.schedule.integral_at(self.schedule.speeds, self.schedule.edge_sites[0])
        per_epoch = self._work_per_epoch(states, terms)
        return plan_leaps(edges / self.step, self.points.epoch, self.phases.size, states, per_epoch)

    def work(self, states: int, terms: int) -> float:
        """For each scenario, in the terms of `_base/effort.py`."""
        if self.most_jobs > MOST_JOBS:
            return math.inf
        stepping = self.steps * self._work_per_epoch(states, terms)
        stepping += sum(leap.extra_work for leap in self._leaps(states, terms))
        # For each term, a point takes three products per size for its arrivals, and five per
        # chain to gather and sum; estimated.
        chains_read = 1 if self.local is None else PHASE_NODES
        reading = float(self.chain.size) * terms * (3 * self.sizes.size + 5 * chains_read)
        return float(stepping + reading) / self.schedule.scenarios

    def _parts(self, states: int, terms: int) -> list[slice | Leap]:
        """All epochs in order: leaps, and between them as many as are prepared together."""
        size, done = max(1, _ARRIVALS_AT_ONCE // (self.phases.size * terms)), 0
        parts: list[slice | Leap] = []
        for leap in [*self._leaps(states, terms), None]:
            stop = leap.epochs.start if leap else self.steps
            parts += [slice(e, min(e + size, stop)) for e in range(done, stop, size)]
            if leap:
                parts.append(leap)
                done = leap.epochs.stop
        return parts

    def _powers(self, states: int, terms: int, floor: float, interval: int) -> Powers:
        means = self.epochs.jobs_per_epoch(interval)
        return Powers(compound_poisson(self.sizes, means, terms), states, floor)

    def run(self, states: int, terms: int, floor: float) -> tuple[Estimate, float]:
        """P(W(t) > x), and the most mass that passed `states`.

        The error covers that, and the arrivals beyond `terms`, which weigh at most `floor`.
        """
        padded = np.zeros((self.phases.size, states + 2 * terms - 2))
        # The law of max(V - 1, 0) in each chain, and the mass that it has lost.
        now, lost = padded[:, terms - 1 : terms - 1 + states], np.zeros(self.phases.size)
        shifted = sliding_window_view(padded, terms, axis=1)
        # The first epoch is before time 0, when the backlog was that much larger.
        first = np.zeros(self.phases.size)
        if self.backlog:
            first = np.ceil(self.backlog - (self.phases - 1) - PHASE_UNIT / 2)
        now[np.arange(first.size), np.maximum(first - 1, 0).astype(int)] = 1
        order = np.argsort(self.points.epoch, kind="stable")
        sorted_epochs, last_arrivals = self.points.epoch[order], self._last_arrivals(order, terms)
        value, error = np.empty(order.size), np.empty(order.size)
        powers = lru_cache(maxsize=1)(partial(self._powers, states, terms, floor))
        for part in track(self._parts(states, terms), "epochs"):
            if isinstance(part, Leap):
                later = powers(part.interval).after(part, np.column_stack([now, lost]))
                now[:], lost = later[:, :-1], later[:, -1]
                continue
            epochs = np.arange(part.start, part.stop + 1)
            kernels = self.epochs.arrivals(self.scenarios, part, self.phases, terms)
            # An epoch without an outage or a peak needs fewer terms.
            unused = np.argmax(kernels.max(axis=1)[:, ::-1] > floor / terms, axis=1).tolist()
            cuts = pairwise(np.searchsorted(sorted_epochs, epochs).tolist())
            reversed_kernels = np.ascontiguousarray(kernels[..., ::-1])
            for kernel, skip, to_read in zip(reversed_kernels, unused, cuts, strict=True):
                for chunk, arrivals in last_arrivals(*to_read):
                    now /= (now.sum(axis=1) + lost)[:, None]  # rounding makes the mass drift
                    value[chunk], error[chunk] = self._read(now, chunk, arrivals)
                    own = lost[self.chain[chunk]] if self.local is None else lost.max()
                    dropped = 2 * floor * (self.points.epoch[chunk] + 1)
                    error[chunk] += (own + dropped) * (2.0 * states) ** self.order
                later = np.einsum("pka,pa->pk", shifted[:, :, skip:], kernel[:, skip:])
                lost += later[:, states + 1 :].sum(axis=1)
                now[:] = later[:, 1 : states + 1]
                now[:, 0] += later[:, 0]
        # Rounding biases each epoch's arrivals by about EPS. With the mass put right, a tail
        # changes by that bias times its distance in states, however many epochs have passed.
        rounding = 4 * EPS * np.minimum(self.points.epoch, states) * (1 + min(self.most_jobs, 4))
        rounding += self.points.blur * (1 + self.most_jobs) + PHASE_UNIT * self.points.k
        error += np.minimum(rounding, _MOST_ROUNDING) * np.abs(value)
        return Estimate(value, error, TOO_LONG), float(lost.max())

    def _last_arrivals(
        self, order: Host, terms: int
    ) -> Callable[[int, int], Iterator[tuple[Host, Host]]]:
        """For a range of `order`: its points, and their arrivals from the last epoch to t."""
        points, size = self.points, max(1, _ARRIVALS_AT_ONCE // 4 // terms)

        @lru_cache(maxsize=1)
        def block(start: int) -> Host:
            some = order[start : start + size]
            scenarios, now = scenario_of(points.sites[some]), self.epochs.at(points.sites[some])
            last = self.epochs.start(scenarios, points.epoch[some], points.phase[some])
            jobs = self.epochs.jobs_between(scenarios, last, now)
            return compound_poisson(self.sizes, jobs, terms)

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
            windows = sliding_window_view(np.pad(sums, [(0, 0), (1, 0)]), terms, axis=1)
            table = np.hstack(law @ windows)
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
        by_piece = table.reshape(-1, PHASE_NODES, table.shape[1])
        by_piece = np.ascontiguousarray(by_piece.swapaxes(1, 2))
        at_nodes = np.einsum("pa,pan->pn", arrivals, by_piece[chain[:, None], columns])
        return chebyshev.interpolate(at_nodes, self.local[points]), chebyshev.tail(at_nodes)

    def solve(self, allowed: Allowed, least: float, reach: float) -> Estimate | None:
        """Enlarge the chains, from `reach` on, until what they leave out is small.

        No error need be below `least`. None if that takes too long.
        """
        is_within_backlog = reach < self.backlog * self.step
        steps = self.backlog + 2 if is_within_backlog else reach / self.step
        states = _LEAST_STATES + math.ceil(steps)
        # A moment weighs the last state by states^order; 100 allows for a few enlargements.
        floor, best = _FIRST_FLOOR / (100.0 * states) ** self.order, None
        means = self.most_jobs * self.epochs.probs.max(axis=0, initial=0)
        while True:
            terms = enough_terms(self.sizes, means, floor)
            if not self.work(states, terms) <= effort.CHAIN_PATIENCE:
                break
            earlier, (best, lost) = best, self.run(states, terms, floor)
            limit = np.maximum(allowed(best.value), least)
            missed = best.error > limit
            if earlier:  # round-off and interpolation errors do not fall with the size
                is_falling = best.error < earlier.error / 2
                missed &= is_falling | (best.error > _MOST_ROUNDING * best.value)
                missed &= is_falling | (best.error > _ROUND_OFF) | (states < 4 * self.points.k)
            if not missed.any():
                return best
            aim = float(np.min(limit)) / (100 * (2.0 * states) ** self.order)
            # Tails fall about exponentially. One that shows as 0 may lie just past the states.
            most = max(3.0, 1 + self.points.k[missed].max() / states)
            wanted = math.log(max(aim, _LEAST_FLOOR)) / math.log(np.clip(lost, floor, _BADLY_SHORT))
            factor = float(np.clip(1.1 * wanted, 1.5, most if lost < _BADLY_SHORT else 3))
            lower = max(min(floor, aim / self.steps), floor ** max(factor, 3), _LEAST_FLOOR)
            if lost > aim or lower == floor:
                states = math.ceil(states * factor)
            floor = lower
        return best if best and best.error.max() < _USABLE else None
