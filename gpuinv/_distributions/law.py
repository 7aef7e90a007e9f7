"""The hooks behind every distribution.

A law may be a family, such as the workload at each time t. `rows` are values of that index;
a law without one ignores them. Hooks return host estimates, and never warn.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from .._backend.device import slices
from .._base.accuracy import Estimate, Tolerance
from .._base.frozen import Frozen
from .._base.progress import track
from .._base.types import EPS, Host
from . import quantiles
from .job import ABOVE_SUPPORT, BELOW_SUPPORT, Block, Job, Kind, scatter

_PAIRS_PER_BLOCK = 2**21


class Law(Frozen, ABC):
    @property
    def _is_discrete(self) -> bool:
        return False

    @property
    def _is_formula(self) -> bool:
        """Whether probabilities cost next to nothing, and are right to the last digits."""
        return False

    @property
    def _mass_at_infinity(self) -> float:
        return 0.0

    @abstractmethod
    def _pairs(self, kind: Kind, rows: Host, x: Host, job: Job) -> Estimate:
        """Probabilities at (rows[i], x[i]), for finite x >= 0, whole if the law is discrete."""

    @abstractmethod
    def _moments(self, rows: Host, order: int, job: Job) -> Estimate:
        """E X^order for order >= 1, at ascending distinct rows."""

    @abstractmethod
    def _transforms(self, rows: Host, s: Host, job: Job) -> Estimate:
        """(1 - E exp(-s X)) / s on the grid (rows, s), for s other than 0."""

    @abstractmethod
    def _scales(self, rows: Host) -> Host:
        """A typical positive value, to within a few factors of 2."""

    def _support(self, rows: Host) -> tuple[Host, Host]:
        return np.zeros(rows.size), np.full(rows.size, np.inf)

    def _check_rows(self, rows: Host) -> None:
        """Raise for an index that is out of range. NaN is not."""

    def _at(self, kind: Kind, rows: Host, x: Host, job: Job) -> Estimate:
        """`_pairs` for any x."""
        inside, outside = self._classify(kind, x)
        if inside.all() and inside.size:
            return self._pairs(kind, rows, np.floor(x) if self._is_discrete else x, job)
        parts = [(inside, self._at(kind, rows[inside], x[inside], job))] if inside.any() else []
        return scatter(x.shape, parts, outside)

    def _classify(self, kind: Kind, x: Host) -> tuple[Host, Host]:
        """Which x need computing, and the exact answer at the others."""
        inside = (x >= 0) & (x < np.inf)
        if self._is_discrete and kind == "density":
            inside &= x == np.floor(x)
        outside = np.where(x < 0, BELOW_SUPPORT[kind], ABOVE_SUPPORT[kind])
        return inside, np.where(np.isnan(x), np.nan, outside)

    def _grid(self, kind: Kind, rows: Host, x: Host, job: Job) -> Iterator[Block]:
        """`_pairs` on ascending distinct rows and x, a block at a time. Misses are judged."""
        for part in track(list(slices(rows.size, max(1, _PAIRS_PER_BLOCK // x.size))), "rows"):
            some = rows[part]
            value, error, cause = self._pairs(
                kind, np.repeat(some, x.size), np.tile(x, some.size), job
            )
            table = Estimate(value.reshape(-1, x.size), error.reshape(-1, x.size), cause)
            job.judge(table, some[:, None], x)
            yield Block(np.arange(part.start, part.stop), job.device.put(table.value), table.error)

    def _public_transforms(self, rows: Host, s: Host, job: Job) -> Estimate:
        """E exp(-s X) on the grid (rows, s)."""
        tails, error, cause = self._transforms(rows, s, job)
        return Estimate(1 - s * tails, np.abs(s) * error + 2 * EPS, cause)

    def _variances(self, rows: Host, job: Job) -> Estimate:
        # The difference cancels, so both moments get all the digits that come cheaply.
        floor = 1e-3 * job.least_allowed(0.0)
        first, second = (
            self._moments(rows, order, job.to(Tolerance(floor ** (order / 2) / 100, 1e-10)))
            for order in (1, 2)
        )
        finite = np.isfinite(second.value)
        value = np.where(finite, np.maximum(second.value - first.value**2, 0), second.value)
        error = second.error + 2 * first.value * first.error + EPS * second.value
        return Estimate(value, np.where(finite, error, second.error), second.cause)

    def _quantiles(self, upper: bool, rows: Host, q: Host, job: Job) -> Estimate:
        """The least x with sf(x) <= q if `upper`, else with cdf(x) >= q, for 0 < q < 1."""
        if self._is_formula:
            return quantiles.bisect(self._at, upper, rows, q, job)
        tails, parts = q if upper else 1 - q, []
        if (finite := tails > self._mass_at_infinity).any():
            search = quantiles.Search(self._at, rows[finite], tails[finite], self._is_discrete, job)
            found = search.run(self._scales(rows[finite]), *self._support(rows[finite]))
            parts.append((finite, found))
        return scatter(q.shape, parts, np.inf)
