"""What a statistic reads of each scenario, and how that becomes its answer, on the device."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._backend.device import Device, device_of
from ...._base.types import EPS, Array, Host
from ...._distributions.goal import Kind, convert_values
from ...._inversion import chebyshev
from ...._inversion.quadrature import Pieces, gauss
from ..march.resolution import Resolution
from ..plan.reach import rough_quantile
from .roots import RowPanels, falls_to
from .survey import UnfitError
from .terms import CERTAIN, BatchRows, TailPoints, Terms, require_few

#: Tails below this part of the accuracy are taken as 0, and what that leaves out is measured.
NEGLIGIBLE = 1e-2
#: The first panel of a delay is this many service times long. The next ones double.
_FIRST_PANEL = 1 / 4
#: A front at m has a deviation of at least sqrt(m E S^2 / E S). A panel spans so many; tuned.
_DEVIATIONS_PER_PANEL = 4.0
#: The nodes in a panel for each nat of accuracy; tuned so that few scenarios need another round.
_NODES_PER_NAT = 0.85
#: The panels of one row. A tail that takes more is too long for its scale.
_MOST_PANELS = 200
#: Cuts that are closer than this part of their size are one.
_SAME_CUT = 1e-9


class LinearSums(NamedTuple):
    """Linear in a scenario's law, so that pooling adds them up: (scenarios, rows, columns)."""

    values: Array
    #: What the tables may have left in them. It has one column if that holds for all.
    errors: Array


class Readout(NamedTuple):
    """What one attempt reads."""

    terms: Terms
    outputs: int


@dataclass(frozen=True, eq=False)
class BatchReader(ABC):
    device: Device
    rows: BatchRows
    #: The error that is allowed in a tail.
    accuracy: float

    @property
    @abstractmethod
    def farthest(self) -> float:
        """About the largest workload that is read."""

    @abstractmethod
    def layout(self, resolution: Resolution) -> Readout: ...

    @abstractmethod
    def sums(
        self, resolution: Resolution, rates: Array, outputs: Array, errors: Array
    ) -> LinearSums:
        """From the kernel's `outputs`, and the `errors` in a tail of each row."""

    @abstractmethod
    def answers(self, sums: LinearSums) -> tuple[Array, Array]:
        """The values and the errors (scenarios, rows, points). A miss has the error inf or NaN."""


@dataclass(frozen=True, eq=False)
class _OfDelay(BatchReader, ABC):
    """The last column of each row is 1 at an instant, and a window's expected arrivals."""

    @property
    @abstractmethod
    def _columns(self) -> int:
        """Without that last one."""

    @abstractmethod
    def _points(self, resolution: Resolution) -> TailPoints:
        """With outputs that number the columns of each row."""

    @abstractmethod
    def _from_tails(self, tails: Array, errors: Array) -> tuple[Array, Array]: ...

    def layout(self, resolution: Resolution) -> Readout:
        width, every = self._columns + 1, np.arange(self.rows.size)
        require_few(width * every.size)
        own = self._points(resolution)
        own = own._replace(outputs=own.rows * width + own.outputs)
        whole = TailPoints(every, CERTAIN, every * width + self._columns, 1.0)
        terms = Terms.joined(*(self.rows.terms(points, resolution) for points in (own, whole)))
        return Readout(terms, width * every.size)

    def sums(
        self, resolution: Resolution, rates: Array, outputs: Array, errors: Array
    ) -> LinearSums:
        values = self.device.xp.reshape(outputs, (outputs.shape[0], self.rows.size, -1))
        return LinearSums(values, errors[..., None] * values[..., -1:])

    def answers(self, sums: LinearSums) -> tuple[Array, Array]:
        xp, totals = device_of(sums.values).xp, sums.values[..., -1:]
        tails, errors = sums.values[..., :-1], sums.errors[..., :-1]
        if self.rows.starts is None:
            return self._from_tails(tails, errors)
        value, error = self._from_tails(tails / totals, errors / totals)
        has_jobs = totals > 0
        return xp.where(has_jobs, value, math.nan), xp.where(has_jobs, error, 0.0)

    def _panels(self, floor: float) -> Pieces:
        """Ranges of each row's variable on which its tail is smooth, until it is below `floor`."""
        rows, clock, spans = self.rows, self.rows.survey.clock, self.rows.spans
        reaches = rows.survey.reaches(floor)[spans.intervals]
        if rows.quantity == "sojourn_time":
            reaches += max(rough_quantile(law, floor) for law in clock.schedule.laws)
        works = self._work_edges(float(reaches.max(initial=0)))
        counts = np.searchsorted(works, reaches).clip(1) + 1
        span, edge = np.nonzero(np.arange(works.size) < counts[:, None])
        owners, values = spans.owners[span], works[edge]
        if rows.quantity != "workload":
            t = np.array([spans.low[span], spans.high[span]])
            owners, values = np.tile(owners, 2), np.tile(values, 2)
            values = clock.time_for(0 * owners, t.ravel(), values, runs=True)
        longest = np.zeros(rows.size)
        np.maximum.at(longest, owners, values)
        if not np.isfinite(longest).all():
            raise UnfitError
        cuts = [(owners, values)]
        for t in (spans.low, spans.high) if rows.quantity != "workload" else ():
            span, changes = clock.speed_changes(spans.scenarios, t, t + longest[spans.owners])
            cuts.append((spans.owners[span], changes - t[span]))
        pieces = Pieces.cut(0 * longest, longest, *cuts)
        return pieces.take(pieces.high - pieces.low > _SAME_CUT * pieces.high)

    def _work_edges(self, reach: float) -> Host:
        """From 0 to beyond `reach`. A tail is sharp near 0, and elsewhere no more than a front."""
        clock, edges = self.rows.survey.clock, [0.0]
        spread = min(min(law.moment(2) / law.scale, 4 * law.scale) for law in clock.schedule.laws)
        edges.append(_FIRST_PANEL * clock.finest_scale)
        while (x := edges[-1]) < reach:
            width = _DEVIATIONS_PER_PANEL * math.sqrt(x * spread)
            edges.append(x + min(x, width + max(x - self.rows.survey.extent, 0)))
            if len(edges) > _MOST_PANELS:
                raise UnfitError
        return np.array(edges)

    @property
    def _order(self) -> int:
        return math.ceil(-_NODES_PER_NAT * math.log(min(self.accuracy, 1e-6)))


@dataclass(frozen=True, eq=False)
class Probabilities(_OfDelay):
    kind: Kind
    x: Host

    @property
    def farthest(self) -> float:
        return self.rows.work_within(float(self.x.max()))

    @property
    def _columns(self) -> int:
        return int(self.x.size)

    def _points(self, resolution: Resolution) -> TailPoints:
        return TailPoints(np.arange(self.rows.size)[:, None], self.x, np.arange(self.x.size), 1.0)

    def _from_tails(self, tails: Array, errors: Array) -> tuple[Array, Array]:
        return convert_values(device_of(tails), "sf", self.kind, tails), errors + EPS


@dataclass(frozen=True, eq=False)
class Moments(_OfDelay):
    """The integral of k w^(k-1) sf(w) up to a reach, in units of reach^k; and the tail there."""

    order: int

    @cached_property
    def _pieces(self) -> Pieces:
        return self._panels(NEGLIGIBLE * self.accuracy)

    @cached_property
    def _reaches(self) -> Host:
        reaches = np.zeros(self.rows.size)
        np.maximum.at(reaches, self._pieces.ranges, self._pieces.high)
        return reaches

    @property
    def farthest(self) -> float:
        return self.rows.work_within(float(self._reaches.max()))

    @property
    def _columns(self) -> int:
        return 2

    def _points(self, resolution: Resolution) -> TailPoints:
        rule, pieces = gauss(self._order // 2 + 1 + 2 * resolution.attempt), self._pieces
        w, reaches = pieces.nodes(rule), self._reaches[pieces.ranges, None]
        lengths = (pieces.high - pieces.low)[:, None] / reaches
        weights = lengths * rule.weights * self.order * (w / reaches) ** (self.order - 1)
        every = np.arange(self.rows.size)
        return TailPoints(
            np.append(np.repeat(pieces.ranges, rule.order), every),
            np.append(w, self._reaches),
            np.repeat([0, 1], [w.size, every.size]),
            np.append(weights, np.ones(every.size)),
        )

    def _from_tails(self, tails: Array, errors: Array) -> tuple[Array, Array]:
        """Beyond the reach a tail falls so fast that the rest is less than it is there."""
        device = device_of(tails)
        units = device.put(self._reaches[:, None] ** self.order)
        error = errors[..., :1] + device.xp.abs(tails[..., 1:])
        return units * device.clip(tails[..., :1], 0.0, math.inf), units * error


@dataclass(frozen=True, eq=False)
class Quantiles(_OfDelay):
    """The tail at the Chebyshev nodes of some panels, whose interpolant is then searched."""

    #: The tail at each quantile.
    levels: Host

    @cached_property
    def _table(self) -> RowPanels:
        return RowPanels.of(self._panels(float(self.levels.min())), self.rows.size, self._order)

    @property
    def farthest(self) -> float:
        return self.rows.work_within(float(self._table.highs.max()))

    @property
    def _columns(self) -> int:
        return int(self._table.lows.shape[1] * self._order)

    def _points(self, resolution: Resolution) -> TailPoints:
        lows, highs, order = self._table
        row, panel = at = np.nonzero(highs > lows)
        columns = order * panel[:, None] + np.arange(order)
        nodes = chebyshev.sample_points(lows[at], highs[at], order)
        return TailPoints(row[:, None], nodes, columns, 1.0)

    def _from_tails(self, tails: Array, errors: Array) -> tuple[Array, Array]:
        return falls_to(self.levels, self._table, tails, errors)
