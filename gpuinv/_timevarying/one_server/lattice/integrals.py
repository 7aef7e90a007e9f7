"""Integrals over time of the lattice chain's tail, for a batch of scenarios with like speeds.

The chains run once, on Chebyshev nodes in the phase, and any x is then read: (25) in
docs/method.md. Tables have the states on an early axis, and only their start is ever touched.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import chebyshev as numpy_chebyshev

from ...._backend.device import HOST
from ...._base import effort
from ...._base.progress import track
from ...._base.types import Host
from ...._inversion import chebyshev
from ...._inversion.quadrature import Rule, rule_for
from ...._queueing.whole_steps import compound_poisson, enough_terms
from ...core.schedule import Schedule, per_work
from ...core.sites import site
from .epochs import Epochs
from .phases import PHASE_UNIT, most_jobs, phase_cuts

#: Taking arrivals out again loses a factor exp(2 jobs) to round-off, so an epoch has at most these.
_MOST_JOBS = 3.0
#: The states beyond the reach of the bound, for the rounding of the work to whole steps.
_SPARE_STATES = 4
#: The entries of the tables of one batch: 256 MiB, of which about half is touched.
MOST_ENTRIES = 2**25


class ChainSize(NamedTuple):
    """The chains of a batch. Their phases are the nodes of `rule` between the `cuts`."""

    scenarios: Host
    cuts: Host
    rule: Rule
    states: int
    terms: int
    #: The error that is aimed at, and the entries of the tables of one scenario.
    floor: float
    entries: int

    @classmethod
    def of(
        cls, epochs: Epochs, scenarios: Host, marks: Host, reach: float, floor: float
    ) -> "ChainSize | None":
        """For tails that are below `floor` from `reach` on. None if the chains are too large.

        `marks` are the times at which spells begin or end.
        """
        schedule, step = epochs.schedule, epochs.step
        most = per_work(schedule.job_rates, schedule.speeds).max() * step
        count = schedule.capacities[0] / step + 2
        if not 0 < most <= _MOST_JOBS or count * effort.PER_PYTHON_STEP > effort.PATIENCE:
            return None
        phases = np.round(_clock(epochs, marks) % 1 / PHASE_UNIT) * PHASE_UNIT
        cuts = np.union1d(phase_cuts(schedule, step, 0.0), phases)
        rule = rule_for(floor, 2 * np.diff(cuts).max() * max(most, 1))
        jobs = max(float(most_jobs(schedule, step).max()), 3 * most)
        terms = enough_terms(epochs.sizes, jobs * epochs.probs.max(axis=0), floor / count)
        each = (cuts.size - 1) * rule.order * (reach / step + _SPARE_STATES + terms)
        if each * terms * count > effort.PATIENCE or each * 2 * marks.size > MOST_ENTRIES:
            return None
        states = math.ceil(reach / step) + _SPARE_STATES
        return cls(scenarios, cuts, rule, states, terms, floor, math.ceil(each * 2 * marks.size))

    @property
    def phases(self) -> Host:
        return self.rule.between(self.cuts[:-1], self.cuts[1:]).ravel()

    @property
    def weights(self) -> Host:
        return np.outer(np.diff(self.cuts), self.rule.weights).ravel()


def batches_of(
    schedule: Schedule, step: float, scenarios: Host, marks: Host, reaches: Host, floor: float
) -> list[ChainSize]:
    """`scenarios` in batches of like speeds and reach, up to the last of `marks`.

    Those whose chains are too large are left out.
    """

    def size_of(members: Host) -> ChainSize | None:
        chosen = np.sort(scenarios[members])
        own = schedule.until(chosen, np.full(chosen.size, marks[-1]))
        times = np.union1d(own.edges[0], marks)
        return ChainSize.of(Epochs(own, step), chosen, times, reaches[members].max(), floor)

    paces = np.hstack([schedule.durations[scenarios], schedule.speeds[scenarios]])
    kinds, sizes = np.unique(paces, axis=0, return_inverse=True)[1].ravel(), []
    left = np.lexsort((-reaches, kinds))
    while left.size:
        size = size_of(left[:1])
        members = left[: MOST_ENTRIES // size.entries if size else 1]
        if size and (members := members[kinds[members] == kinds[left[0]]]).size > 1:
            size = size_of(members) or size
        sizes += [size] if size else []
        left = left[size.scenarios.size if size else 1 :]
    return sizes


def _clock(epochs: Epochs, times: Host) -> Host:
    """C(t) in steps."""
    schedule = epochs.schedule
    return schedule.integral_at(schedule.speeds, site(0, times)) / epochs.step


def _plus_arrivals(laws: Host, arrivals: Host, least: float) -> Host:
    """The convolution along the first axis, without the last `arrivals` that are below `least`."""
    terms = max(2, _used(arrivals, least))
    padded = np.zeros((len(laws) + 2 * terms - 2, *laws.shape[1:]))
    padded[terms - 1 : terms - 1 + len(laws)] = laws
    windows = sliding_window_view(padded, terms, axis=0)
    return np.einsum("kspa,asp->ksp", windows, arrivals[terms - 1 :: -1])


def _used(laws: Host, least: float) -> int:
    """The length of the first axis, without the end on which all is below `least`."""
    used = len(laws)
    while used > 1 and laws[used - 1].max() < least:
        used -= 1
    return used


def _tails(laws: Host, out: Host) -> Host:
    """P(V > k) along the first axis, into the start of `out`, which holds zeros."""
    for k in range(len(laws) - 2, -1, -1):  # far quicker than `cumsum` along this axis
        np.add(out[k + 1], laws[k + 1], out=out[k])
    return out[: len(laws)]


class Integrals:
    """For some marks, the integral of V's tail up to r steps past each mark.

    A mark is a time in an interval. Past it, jobs come as in that interval.
    """

    def __init__(self, epochs: Epochs, size: ChainSize, times: Host, intervals: Host) -> None:
        self.epochs, self.size, self._times = epochs, size, times
        self._members = np.arange(count := epochs.schedule.scenarios)[:, None]
        clocks = _clock(epochs, times)
        # Each mark lies on a cut, the one that is nearest to its phase.
        self.pieces = np.abs(size.cuts[:, None] - clocks % 1).argmin(axis=0)
        turns = np.floor(clocks).astype(int)
        turns[self.pieces == size.cuts.size - 1] += 1  # the last cut is the next turn's first
        self.pieces %= size.cuts.size - 1
        self.clocks = turns + size.cuts[self.pieces]
        #: For each mark and phase, the first epoch after the mark.
        self._following = turns[:, None] + (size.phases < size.cuts[self.pieces, None])
        self._least = size.floor / (size.terms * (self._following.max() + 1))
        #: Those of each size in an epoch: (marks, scenarios, sizes).
        self.jobs = epochs.jobs_per_epoch(intervals[:, None], self._members[:, 0])
        shape = times.size, size.states + size.terms, count
        #: P(V > k) at the nodes, and its integral up to the mark and up to each cut of the phase.
        self.tails = np.zeros((*shape, size.cuts.size - 1, size.rule.order))
        self.totals, self.below = np.zeros(shape), np.zeros((*shape, size.cuts.size))
        #: For each scenario: the error of the rule, and the mass that passed the last state.
        self.rule_errors = np.zeros(count)
        self.lost = self._run()

    def _arrivals(self, means: Host) -> Host:
        """Their law along the first axis, for `means` of each size along that axis."""
        return np.moveaxis(compound_poisson(self.epochs.sizes, means, self.size.terms), -1, 0)

    def _run(self) -> Host:
        """The laws are (states, scenarios, phases), and hold only the states that have weight."""
        size, phases, weights = self.size, self.size.phases, self.size.weights
        now = np.ones((1, self._members.size, phases.size))
        running, first = np.zeros(self.totals.shape[1:]), self._following.min(axis=1)
        earlier, law = now, now
        for block in track(HOST.tiles(first.max() + 2, now.size * size.terms // 8), "epochs"):
            numbers = np.arange(block.start, block.stop + 1)[:, None, None]
            starts = self.epochs.start(np.zeros(1, dtype=int), numbers, phases)
            ends = starts.take(np.s_[:-1]), starts.take(np.s_[1:])
            kernels = self._arrivals(self.epochs.jobs_between(self._members, *ends, is_paced=True))
            for epoch, kernel in enumerate(kernels.swapaxes(0, 1), block.start):
                for mark in np.flatnonzero(first == epoch - 1).tolist():
                    is_after = self._following[mark] < epoch
                    totals = running.copy()
                    totals[: len(law)] -= law @ np.where(is_after, weights, 0)
                    _tails(totals, self.totals[mark])
                    before = np.zeros((max(len(now), len(earlier)), *now.shape[1:]))
                    np.copyto(before[: len(earlier)], earlier, where=is_after)
                    np.copyto(before[: len(now)], now, where=~is_after)
                    self._past_mark(mark, before)
                earlier, law = now, _plus_arrivals(now, kernel, self._least)
                running[: len(law)] += law @ weights
                now = law[1 : 1 + min(_used(law[1:], self._least), size.states)].copy()
                now[0] += law[0]
        return np.abs(1 - now.sum(axis=0)).max(axis=1)

    def _past_mark(self, mark: int, before: Host) -> None:
        """The tables of a mark, from the states `before` the epochs that follow it."""
        size, epochs, following = self.size, self.epochs, self._following[mark]
        first = np.zeros(1, dtype=int)
        ends = (
            epochs.start(first, following, size.phases),
            epochs.at(site(first, self._times[mark])),
        )
        known = epochs.jobs_between(self._members, *ends, is_paced=True)
        ahead = following + size.phases - self.clocks[mark]
        arrivals = self._arrivals(known + self.jobs[mark].T[..., None] * ahead)
        laws = _plus_arrivals(before, arrivals, self._least)
        tails = _tails(laws.reshape(-1, *self.tails.shape[2:]), self.tails[mark])
        by_piece = np.diff(size.cuts) * (tails @ size.rule.weights)
        self.below[mark, : len(tails), :, 1:] = np.cumsum(by_piece, axis=2)
        self.rule_errors = np.maximum(self.rule_errors, size.rule.errors(tails).max(axis=(0, 2)))

    def at(self, members: Host, marks: Host, x: Host) -> Host:
        """The integral of P(W > x) up to each mark, but for a constant of its interval."""
        size, cuts = self.size, self.size.cuts
        k, r = np.divmod(np.minimum(x / self.epochs.step, 2.0 * (size.states + size.terms)), 1)
        wraps, phase = np.divmod(cuts[self.pieces[marks]] + r, 1)
        piece: Host = np.searchsorted(cuts, phase, side="right") - 1
        widths = np.diff(cuts)[piece]
        partial = widths[:, None] * self._antiderivatives(2 * (phase - cuts[piece]) / widths - 1)
        # The arrivals after a are taken out by a compound Poisson law of negative means.
        removed = self._arrivals(-(self.jobs[marks, members] * r[:, None]).T).T
        counts = k.astype(int)[:, None] - np.arange(size.terms)
        at = marks[:, None], np.clip(counts, 0, self.totals.shape[1] - 1), members[:, None]
        found = self.totals[at] + wraps[:, None] * self.below[(*at, -1)]
        found += self.below[(*at, piece[:, None])] - self.below[(*at, self.pieces[at[0]])]
        found += np.vecdot(self.tails[(*at, piece[:, None])], partial[:, None, :])
        return np.vecdot(removed, np.where(counts < 0, (self.clocks[marks] + r)[:, None], found))

    def _antiderivatives(self, u: Host) -> Host:
        """The weights of a piece's nodes in its integral from -1 to u, for a width of 1."""
        order = self.size.rule.order
        series = numpy_chebyshev.chebint(chebyshev.analysis(order).T, lbnd=-1) / 2
        return chebyshev.basis(u, order + 1).T @ series
