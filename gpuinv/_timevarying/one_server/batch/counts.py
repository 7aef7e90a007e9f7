"""The queue length of each scenario, by (20) in docs/method.md.

The kernel gives the rate of arrivals that still wait at fixed nodes in the past. Only the Poisson
weights depend on the scenario.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._backend.device import device_of
from ...._backend.kernels.mixtures import LARGEST_MEAN, poisson_mixtures
from ...._base.grouping import ranks, run_starts
from ...._base.types import EPS, Array, Host
from ...._distributions.goal import Kind, convert_values
from ...._inversion.quadrature import Pieces
from ...._laws.atoms import ZERO
from ...core.clock import Clock
from ...core.members import Members
from ...core.sites import site
from ..march.resolution import Resolution
from ..questions.past import Past
from ..questions.workload import Workload
from .readers import NEGLIGIBLE, BatchReader, LinearSums, Readout
from .survey import UnfitError
from .terms import CERTAIN, Terms, require_few

#: A Poisson count with the mean `LARGEST_MEAN` is below this with a chance of 1e-22.
MOST_COUNTS = 300
#: The entries of the matrix that takes rates to the arrivals since each node: 128 MiB.
_MOST_OVERLAPS = 2**24
#: Each row begins with P(W > 0), the tail at which its past is cut off, and its arrivals.
_BUSY, _CUT_OFF, _ARRIVALS, _FIRST_NODE = range(4)


@dataclass(frozen=True, eq=False)
class _OfCount(BatchReader, ABC):
    @cached_property
    def _past(self) -> Past:
        survey = self.rows.survey
        reaches = survey.reaches(NEGLIGIBLE * self.accuracy)[None, :]
        members, clock = Members.of(site(0, self.rows.stops), None), Clock(survey.envelope, False)
        endless = np.full(self.rows.size, np.inf)
        return Past(Workload(survey.envelope, ZERO), clock, members, reaches, endless)

    @cached_property
    def _pieces(self) -> Pieces:
        """By row, and back in time within each."""
        require_few(int(self._past.depths.sum()))
        return self._past.pieces_for(self.accuracy)

    @property
    def farthest(self) -> float:
        return float(self._past.reaches.max())

    def _nodes(self, resolution: Resolution) -> tuple[Host, Terms]:
        """The row of each piece, and terms (pieces, nodes) whose outputs are still to be set."""
        past, pieces = self._past, self._pieces
        rule, own = resolution.rule(past.jobs(pieces)), pieces.ranges
        weights = np.outer(pieces.high - pieces.low, rule.weights)
        terms = self._back(own[:, None], pieces.nodes(rule))
        return past.ranges.members[own], terms._replace(weights=weights, is_per_job=True)

    def _back(self, ranges: Host, back: Host) -> Terms:
        """The chance that a job still waits, if it came so long before the end of its range."""
        _, _, intervals, tops, works, _ = (column[ranges] for column in self._past.ranges)
        return Terms(0, 1.0, intervals, tops - back, works + self._past.speeds[ranges] * back)

    def _layout(self, rows: Host, nodes: Terms, width: int) -> Readout:
        """With the `nodes` of `rows`. A job from before the cut waits only if one at it does."""
        every, stops, pieces = np.arange(self.rows.size), self.rows.stops, self._pieces
        intervals = self.rows.last_intervals
        offsets = stops - self.rows.survey.envelope.edges[0, intervals]
        busy = Terms(width * every + _BUSY, 1.0, intervals, offsets, 0.0)
        last = np.append(run_starts(rows), rows.size)[1:] - 1
        cut = self._back(pieces.ranges[last], pieces.high[last])
        cut = Terms.joined(cut._replace(outputs=width * rows[last] + _CUT_OFF))
        # Before the first arrivals there is nothing to cut off.
        cut = cut.take((cut.offsets > 0) | (cut.intervals > np.argmax(self.rows.survey.highs > 0)))
        arrivals = nodes._replace(outputs=width * rows[:, None] + _ARRIVALS, x=CERTAIN, offsets=0.0)
        return Readout(Terms.joined(busy, cut, arrivals, nodes), width * every.size)


@dataclass(frozen=True, eq=False)
class MeanCount(_OfCount):
    def layout(self, resolution: Resolution) -> Readout:
        (rows, nodes), width = self._nodes(resolution), _FIRST_NODE + 1
        return self._layout(
            rows, nodes._replace(outputs=width * rows[:, None] + _FIRST_NODE), width
        )

    def sums(
        self, resolution: Resolution, rates: Array, outputs: Array, errors: Array
    ) -> LinearSums:
        """What is cut off falls so fast that it is less than its first tail for as long again."""
        xp = self.device.xp
        table = xp.reshape(outputs, (outputs.shape[0], self.rows.size, -1))
        errors = (errors + xp.abs(table[..., _CUT_OFF])) * (1 + table[..., _ARRIVALS])
        return LinearSums(
            (table[..., _BUSY] + table[..., _FIRST_NODE])[..., None], errors[..., None]
        )

    def answers(self, sums: LinearSums) -> tuple[Array, Array]:
        return device_of(sums.values).clip(sums.values, 0.0, math.inf), sums.errors


class _PastNodes(NamedTuple):
    nodes: int
    #: From the rates to the arrivals between each node and its row's time, on the device.
    overlaps: Array


@dataclass(frozen=True, eq=False)
class _OfTable(_OfCount, ABC):
    """The sums are P(N > n) for n = 0, 1, ..."""

    @property
    @abstractmethod
    def _counts(self) -> int:
        """The largest n."""

    @cached_property
    def _mixtures(self) -> dict[int, _PastNodes]:
        """For each attempt that has been laid out."""
        return {}

    def layout(self, resolution: Resolution) -> Readout:
        envelope, (rows, nodes) = self.rows.survey.envelope, self._nodes(resolution)
        order = nodes.weights.shape[1]
        places = order * ranks(np.bincount(rows))[1][:, None] + np.arange(order)
        most = int(places.max(initial=0)) + 1
        if self._counts > MOST_COUNTS or envelope.size * self.rows.size * most > _MOST_OVERLAPS:
            raise UnfitError
        t = np.repeat(self.rows.stops[:, None], most, axis=1)
        arrived = t.copy()
        arrived[rows[:, None], places] = envelope.edges[0, nodes.intervals] + nodes.offsets
        starts, ends = envelope.edges[0, :-1, None], envelope.edges[0, 1:, None]
        overlaps = np.maximum(np.minimum(t.ravel(), ends) - np.maximum(arrived.ravel(), starts), 0)
        self._mixtures[resolution.attempt] = _PastNodes(most, self.device.put(overlaps))
        outputs = (_FIRST_NODE + most) * rows[:, None] + _FIRST_NODE + places
        return self._layout(rows, nodes._replace(outputs=outputs), _FIRST_NODE + most)

    def sums(
        self, resolution: Resolution, rates: Array, outputs: Array, errors: Array
    ) -> LinearSums:
        """The Poisson weights of one n have the integral 1 at most, so they amplify no error."""
        device, xp, (nodes, overlaps) = (
            self.device,
            self.device.xp,
            self._mixtures[resolution.attempt],
        )
        table, shape = xp.reshape(outputs, (-1, _FIRST_NODE + nodes)), (*errors.shape, -1)
        means = device.clip(xp.reshape(rates @ overlaps, (-1, nodes)), 0.0, LARGEST_MEAN)
        waiting = poisson_mixtures(device, table[:, _FIRST_NODE:], means, self._counts)
        tails = xp.reshape(device.join([table[:, :1], waiting], axis=1), shape)
        return LinearSums(tails, errors[..., None] + xp.reshape(xp.abs(table[:, _CUT_OFF]), shape))


@dataclass(frozen=True, eq=False)
class CountProbabilities(_OfTable):
    kind: Kind
    n: Host

    @property
    def _counts(self) -> int:
        return max(1, int(self.n.max()))

    def answers(self, sums: LinearSums) -> tuple[Array, Array]:
        device = device_of(sums.values)
        tails, errors = (device.take(array, self.n, axis=2) for array in sums)
        if self.kind != "density":
            return convert_values(device, "sf", self.kind, tails), errors + EPS
        before, doubts = (device.take(array, np.maximum(self.n - 1, 0), axis=2) for array in sums)
        before = device.xp.where(device.put(self.n > 0), before, 1.0)
        return device.clip(before - tails, 0.0, 1.0), errors + doubts + EPS


@dataclass(frozen=True, eq=False)
class CountQuantiles(_OfTable):
    #: The tail at each quantile.
    levels: Host

    @cached_property
    def _counts(self) -> int:
        """The workload's reach, in the shortest jobs. It is far beyond the quantile."""
        survey = self.rows.survey
        reach = survey.reaches(float(self.levels.min())).max()
        return min(math.ceil(reach / survey.envelope.scales.min()) + 2, MOST_COUNTS)

    def answers(self, sums: LinearSums) -> tuple[Array, Array]:
        """It is exact if each tail is clear of the level, and the last is below it."""
        device, values, errors = device_of(sums.values), [], []
        xp = device.xp
        for level in self.levels.tolist():
            excess = sums.values - level
            values.append(xp.astype(xp.count_nonzero(excess > 0, axis=2), xp.float64))
            is_sure = xp.all(xp.abs(excess) > sums.errors, axis=2) & (excess[..., -1] < 0)
            errors.append(xp.where(is_sure, 0 * values[-1], math.inf))
        return xp.stack(values, axis=2), xp.stack(errors, axis=2)
