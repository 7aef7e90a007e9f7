"""The number in the system and the number waiting, as readings of a solution."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._backend.device import HOST
from ..._backend.elementary import mean_decay
from ..._base.accuracy import Estimate
from ..._base.grouping import distinct_with_places
from ..._base.types import Host
from ..._distributions.goal import Goal, Kind, scatter
from ..scheduled.crossings import Crossed, crossings_in_table
from ..scheduled.members import Members
from ..scheduled.question import Question
from .limits import TYPICAL_COUNT
from .solution import Solution

#: Rows go in blocks of about this many tiles of the host, which amortises the kernel's threads.
_TILES_PER_BLOCK = 16


@dataclass(frozen=True, eq=False, repr=False)
class Counts(Crossed):
    """Its probabilities are as they come, with their noise, so that attempts can be compared."""

    question: Question
    solution: Solution

    def scales(self, rows: Host) -> Host:
        return np.full(rows.size, TYPICAL_COUNT)

    def _pmfs(self, rows: Host) -> Iterator[tuple[slice, Host, Host]]:
        """For blocks of `rows`: the pmf from 0 on, with a last 0, and the mass that each lacks."""
        envelope, weights = self.solution.plan.envelope, self.question.weights
        top = int((envelope.lows + envelope.sizes).max()) + 1
        each = top + self.solution.plan.width * (1 if weights is None else weights.size)
        for block in HOST.tiles(rows.size, each // _TILES_PER_BLOCK):
            members, size = Members.of(rows[block], weights), block.stop - block.start
            table, lows, servers, lost = self.solution.at(members.sites)
            counts = np.minimum(lows[:, None] + np.arange(table.shape[1]), top - 1)
            if self.question.quantity == "number_waiting":
                counts = np.maximum(counts - servers[:, None], 0)
            places, shares = (
                counts + top * members.owners[:, None],
                members.weights[:, None] * table,
            )
            pmfs = np.bincount(places.ravel(), shares.ravel(), size * top).reshape(size, top)
            yield block, pmfs, np.bincount(members.owners, members.weights * lost)

    def _with_errors(self, table: Host, lost: Host) -> Estimate:
        return Estimate(table, self.solution.plan.noise * np.abs(table) + lost[:, None])

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        """Only "sf" and "density"."""
        (rows, row), parts = distinct_with_places(rows), []
        for block, pmfs, lost in self._pmfs(rows):
            own = np.flatnonzero((row >= block.start) & (row < block.stop))
            found = self._with_errors(pmfs if kind == "density" else _tails(pmfs), lost)
            at = row[own] - block.start, np.minimum(x[own], pmfs.shape[1] - 1).astype(int)
            parts.append((own, Estimate(found.value[at], found.error[at])))
        return scatter(x.shape, parts, np.nan)

    def crossings(self, rows: Host, levels: Host, goal: Goal) -> Estimate:
        (rows, row), parts = distinct_with_places(rows), []
        for block, pmfs, lost in self._pmfs(rows):
            own = np.flatnonzero((row >= block.start) & (row < block.stop))
            value, error, _ = self._with_errors(_tails(pmfs), lost)
            for part in HOST.tiles(own.size, pmfs.shape[1] // _TILES_PER_BLOCK):
                at = row[own[part]] - block.start
                tails = Estimate(value[at], error[at])
                parts.append((own[part], crossings_in_table(tails, levels[own[part]])))
        return scatter(levels.shape, parts, np.nan)

    def _expectations(self, rows: Host, function: Callable[[Host], Host]) -> Estimate:
        """`function` gives a table (counts, columns)."""
        parts = []
        for block, pmfs, lost in self._pmfs(rows):
            table = function(np.arange(1.0 * pmfs.shape[1]))
            held = np.flatnonzero(pmfs.any(axis=0))[-1] + 1
            error = self.solution.plan.noise * np.abs(pmfs) @ np.abs(table)
            error += lost[:, None] * np.abs(table[:held]).max(axis=0)
            parts.append((block, Estimate(pmfs @ table, error)))
        return scatter((rows.size, table.shape[1]), parts, np.nan)

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        value, error, _ = self._expectations(rows, lambda n: n[:, None] ** order)
        return Estimate(value[:, 0], error[:, 0])

    def variances(self, rows: Host, goal: Goal) -> Estimate:
        """About the mean, since thousands of servers would cancel the digits of the moments."""
        parts = []
        for block, pmfs, lost in self._pmfs(rows):
            counts = np.arange(pmfs.shape[1])
            squares = (counts - (pmfs @ counts)[:, None]) ** 2
            error = self.solution.plan.noise * np.vecdot(np.abs(pmfs), squares)
            error += lost * squares.max(axis=1, where=pmfs != 0, initial=0)
            parts.append((block, Estimate(np.vecdot(pmfs, squares), error)))
        return scatter(rows.shape, parts, np.nan)

    def transforms(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        found = self._expectations(rows, lambda n: n[:, None] * mean_decay(n[:, None] * s))
        return found._replace(error=found.error + np.where(s.real < 0, np.inf, 0))


def _tails(pmfs: Host) -> Host:
    """P(N > n), summed from the far end."""
    return np.pad(np.cumsum(pmfs[:, :0:-1], axis=1)[:, ::-1], [(0, 0), (0, 1)])
