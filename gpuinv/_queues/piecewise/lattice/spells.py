"""The exact workload at a time drawn from some spells: (25) in docs/method.md.

In steps of work, the tail at the time a and at x = k + r is that of V(a + r) at k, less the
arrivals after a. Within an interval those have one law for all a, so the integral over a needs
only that of V. The chains run once, on Chebyshev nodes in the phase, and any x is then read.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import chebyshev as numpy_chebyshev

from ...._backend.device import HOST
from ...._base import effort
from ...._base.accuracy import Estimate
from ...._base.grouping import groups_of, places_between, ranks
from ...._base.progress import track
from ...._base.types import EPS, Host
from ...._distributions.counts import tails_of
from ...._distributions.goal import Goal, Kind, convert, scatter
from ...._inversion import chebyshev
from ...._inversion.quadrature import Pieces, Rule, integrate, rule_for
from ...scheduled.schedule import Schedule, per_work
from ...scheduled.sites import scenario_of, site, time_of
from ...whole_steps import compound_poisson, enough_terms
from ..march.states import Sums
from .epochs import Epochs
from .phases import PHASE_UNIT, most_jobs, phase_cuts

#: Taking arrivals out again loses a factor exp(2 jobs) to round-off, so an epoch has at most these.
_MOST_JOBS = 3.0
#: The states beyond the reach of the bound, for the rounding of the work to whole steps.
_SPARE_STATES = 4
#: The entries of the tables of one scenario: 128 MiB.
_MOST_ENTRIES = 2**24
#: The round-off of a tail, for each state of the chain; measured against the chain's own points.
_NOISE = 4 * EPS


class Size(NamedTuple):
    """The chains of one scenario. Their phases are the nodes of `rule` between the `cuts`."""

    cuts: Host
    rule: Rule
    states: int
    terms: int
    #: The error that is aimed at.
    floor: float

    @classmethod
    def of(cls, epochs: Epochs, marks: Host, reach: float, floor: float) -> "Size | None":
        """For one scenario, whose tail is below `floor` from `reach` on. None if it is too large.

        `marks` are the times at which spells begin or end.
        """
        schedule, step = epochs.schedule, epochs.step
        loads = per_work(schedule.job_rates, schedule.speeds)
        count = schedule.capacities[0] / step + 2
        if loads.max() * step > _MOST_JOBS or count * effort.PER_PYTHON_STEP > effort.PATIENCE:
            return None
        phases = np.round(_clock(epochs, marks) % 1 / PHASE_UNIT) * PHASE_UNIT
        cuts = np.union1d(phase_cuts(schedule, step, 0.0), phases)
        rule = rule_for(floor, 2 * np.diff(cuts).max() * max(loads.max() * step, 1))
        jobs = max(float(most_jobs(schedule, step)[0]), 3 * loads.max() * step)
        terms = enough_terms(epochs.sizes, jobs * epochs.probs.max(axis=0), floor / count)
        entries = (cuts.size - 1) * rule.order * (reach / step + _SPARE_STATES + terms)
        if entries * terms * count > effort.PATIENCE or entries * 2 * marks.size > _MOST_ENTRIES:
            return None
        return cls(cuts, rule, math.ceil(reach / step) + _SPARE_STATES, terms, floor)

    @property
    def phases(self) -> Host:
        return self.rule.between(self.cuts[:-1], self.cuts[1:]).ravel()

    @property
    def weights(self) -> Host:
        return np.outer(np.diff(self.cuts), self.rule.weights).ravel()


def _clock(epochs: Epochs, times: Host) -> Host:
    """C(t) in steps, in the first scenario."""
    schedule = epochs.schedule
    return schedule.integral_at(schedule.speeds, site(0, times)) / epochs.step


def _plus_arrivals(laws: Host, arrivals: Host) -> Host:
    """Each row of `laws` convolved with that of `arrivals`."""
    terms = arrivals.shape[1]
    padded = np.zeros((len(laws), laws.shape[1] + 2 * terms - 2))
    padded[:, terms - 1 : terms - 1 + laws.shape[1]] = laws
    return np.einsum("pka,pa->pk", sliding_window_view(padded, terms, axis=1), arrivals[:, ::-1])


class Integrals:
    """For some marks of one scenario, the integral of V's tail up to r steps past each mark.

    A mark is a time in an interval. Past it, jobs come as in that interval.
    """

    def __init__(self, epochs: Epochs, size: Size, times: Host, intervals: Host) -> None:
        self.epochs, self.size = epochs, size
        clocks = _clock(epochs, times)
        # Each mark lies on a cut, the one that is nearest to its phase.
        self.pieces = np.abs(size.cuts[:, None] - clocks % 1).argmin(axis=0)
        turns = np.floor(clocks).astype(int)
        turns[self.pieces == size.cuts.size - 1] += 1  # the last cut is the next turn's first
        self.pieces %= size.cuts.size - 1
        is_next = size.phases < size.cuts[self.pieces, None]
        #: For each mark and phase, the first epoch after the mark.
        following = turns[:, None] + np.where(is_next, 1, 0)
        before, totals, self.lost = self._run(following)
        self.jobs = np.array([epochs.jobs_per_epoch(interval) for interval in intervals.tolist()])
        ahead = following + size.phases - (turns + size.cuts[self.pieces])[:, None]
        tables = [
            self._past_mark(*own)
            for own in zip(before, following, times, self.jobs, ahead, strict=True)
        ]
        shape = (times.size, size.cuts.size - 1, size.rule.order, -1)
        #: P(V > k) at the nodes, and its integral up to the mark and up to each cut of the phase.
        self.tails, self.totals = np.reshape(tables, shape), tails_of(totals)
        by_piece = np.diff(size.cuts)[:, None] * (size.rule.weights @ self.tails)
        self.below = np.cumsum(np.pad(by_piece, [(0, 0), (1, 0), (0, 0)]), axis=1)
        self.rule_error = float(size.rule.errors(self.tails.swapaxes(2, 3)).max())
        self.clocks = turns + size.cuts[self.pieces]

    def _run(self, following: Host) -> tuple[Host, Host, float]:
        """For each mark: the states before its `following` epochs, and the integral of V's law up
        to the mark. Also the most mass that passed the last state.
        """
        size, phases, weights = self.size, self.size.phases, self.size.weights
        now = np.zeros((phases.size, size.states))
        now[:, 0] = 1
        before = np.empty((len(following), *now.shape))
        totals = np.zeros((len(following), size.states + size.terms - 1))
        running, first = np.zeros(totals.shape[1]), following.min(axis=1)
        blocks = HOST.tiles(int(following.max()) + 1, phases.size * size.terms // 8)
        least = size.floor / (size.terms * blocks[-1].stop)
        for block in track(blocks, "epochs"):
            first_scenario = np.zeros(phases.size, dtype=int)
            kernels = self.epochs.arrivals(first_scenario, block, phases, size.terms)
            for epoch, kernel in enumerate(kernels, block.start):
                # An epoch without an outage or a peak needs fewer terms.
                used = np.flatnonzero(kernel.max(axis=0) > least)[-1]
                law = _plus_arrivals(now, kernel[:, : max(used + 1, 2)])
                for mark in np.flatnonzero((first == epoch) | (first == epoch - 1)):
                    is_after = following[mark] == epoch
                    before[mark, is_after] = now[is_after]
                    if first[mark] == epoch:
                        totals[mark] = running
                        totals[mark, : law.shape[1]] += np.where(is_after, 0, weights) @ law
                running[: law.shape[1]] += weights @ law
                now = law[:, 1 : size.states + 1].copy()
                now[:, 0] += law[:, 0]
        return before, totals, float(np.abs(1 - now.sum(axis=1)).max())

    def _past_mark(
        self, before: Host, following: Host, time: float, jobs: Host, ahead: Host
    ) -> Host:
        """P(V > k) at the `following` epochs, which lie `ahead` of the mark at `time`."""
        first = np.zeros(ahead.size, dtype=int)
        started = self.epochs.start(first, following, self.size.phases)
        known = self.epochs.jobs_between(first, started, self.epochs.at(site(first, time)))
        means = known + jobs[:, None] * ahead
        arrivals = compound_poisson(self.epochs.sizes, means, self.size.terms)
        return tails_of(_plus_arrivals(before, arrivals))

    def at(self, marks: Host, x: Host) -> Host:
        """The integral of P(W > x) up to each mark, but for a constant of its interval."""
        size, cuts = self.size, self.size.cuts
        k, r = np.divmod(np.minimum(x / self.epochs.step, 2.0 * (size.states + size.terms)), 1)
        wraps, phase = np.divmod(cuts[self.pieces[marks]] + r, 1)
        piece: Host = np.searchsorted(cuts, phase, side="right") - 1
        widths = np.diff(cuts)[piece]
        partial = widths[:, None] * self._antiderivatives(2 * (phase - cuts[piece]) / widths - 1)
        # The arrivals after a are taken out by a compound Poisson law of negative means.
        means = -(self.jobs[marks] * r[:, None]).T
        removed = compound_poisson(self.epochs.sizes, means, size.terms)
        counts = k.astype(int)[:, None] - np.arange(size.terms)
        mark, state = marks[:, None], np.clip(counts, 0, self.totals.shape[1] - 1)
        found = self.totals[mark, state] + wraps[:, None] * self.below[mark, -1, state]
        up_to_mark = self.below[mark, self.pieces[mark], state]
        found += self.below[mark, piece[:, None], state] - up_to_mark
        found += np.vecdot(self.tails[mark, piece[:, None], :, state], partial[:, None, :])
        return np.vecdot(removed, np.where(counts < 0, (self.clocks[marks] + r)[:, None], found))

    def _antiderivatives(self, u: Host) -> Host:
        """The weights of a piece's nodes in its integral from -1 to u, for a width of 1."""
        order = self.size.rule.order
        series = numpy_chebyshev.chebint(chebyshev.analysis(order).T, lbnd=-1) / 2
        return chebyshev.basis(u, order + 1).T @ series


@dataclass(frozen=True, eq=False)
class ChainSpells:
    """As `march.spells.Spells`, for a queue that starts empty. `sizes` is by scenario."""

    schedule: Schedule
    step: float
    sizes: dict[int, Size]
    sites: Host
    sums: Sums

    @cached_property
    def _solved(self) -> list[tuple[Host, Integrals]]:
        """For each scenario, its terms of the sums. Each has a mark at its end and its start."""
        found = []
        for terms in groups_of(scenario_of(self.sites)):
            scenario = scenario_of(self.sites[terms[:1]])
            (_, intervals), _ = self.schedule.locate(self.sites[terms])
            ends = time_of(self.sites[terms])
            epochs = Epochs(self.schedule.until(scenario, ends.max(keepdims=True)), self.step)
            times = np.append(ends, self.schedule.edges[scenario, intervals])
            size = self.sizes[int(scenario[0])]
            found.append((terms, Integrals(epochs, size, times, np.tile(intervals, 2))))
        return found

    def at(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        """The tail of the sums `rows` at any x."""
        is_read = (x >= 0) & np.isfinite(x)
        found = self._tails(rows[is_read], x[is_read] * (1 + 8 * EPS))
        outside = np.where(x < 0, 1.0, 0)
        return convert("sf", kind, scatter(x.shape, [(is_read, found)], outside))

    def _tails(self, rows: Host, x: Host) -> Estimate:
        value, error = np.zeros((2, x.size))
        for terms, solved in self._solved:
            order = np.argsort(self.sums.owners[terms], kind="stable")
            pair, place = places_between(self.sums.owners[terms][order], rows, rows)
            term, size = order[place], solved.size
            speeds = self.schedule.speeds[self.schedule.locate(self.sites[terms])[0]]
            weights = (self.sums.weights[terms] * self.step / speeds)[term]
            for part in HOST.tiles(pair.size, size.terms * size.rule.order // 4):
                end, start = (solved.at(term[part] + n, x[pair[part]]) for n in (0, terms.size))
                value += np.bincount(pair[part], weights[part] * (end - start), x.size)
            lengths = solved.clocks[term] - solved.clocks[term + terms.size] + 2
            noise = _NOISE * (size.states * lengths + solved.clocks[term])
            left_out = (solved.lost + solved.rule_error + size.floor) * lengths
            amplified = np.exp(2 * solved.jobs.sum(axis=1))[term] * (noise + left_out)
            error += np.bincount(pair, np.abs(weights) * amplified, x.size)
        return Estimate(value, error)

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        """The integral of k x^(k-1) P(W > x), step by step."""
        states = max(size.states for size in self.sizes.values())
        row, k = ranks(np.full(rows.size, states))
        unit = self.step**order
        rule = rule_for(goal.least_allowed(unit) / unit)

        def integrand(some: Pieces) -> Iterator[Estimate]:
            x = some.nodes(rule)
            found = self._tails(np.repeat(rows[some.ranges], rule.order), x.ravel())
            weights = order * x[:, None, :] ** (order - 1)
            yield found.reshaped(*weights.shape).mapped(lambda array: weights * array)

        pieces = Pieces(row, self.step * k, self.step * (k + 1.0))
        owners, nothing = np.arange(rows.size), Estimate(*np.zeros((2, rows.size, 1)))
        return integrate(pieces, owners, integrand, nothing, goal.allowed, rule).reshaped(rows.size)
