"""The number in the system and the number waiting, as readings of a solution."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._backend.device import device_of, slices, sums_on
from ..._backend.elementary import mean_decay
from ..._base.accuracy import Estimate
from ..._base.checks import to_host
from ..._base.grouping import distinct_with_places
from ..._base.types import Array, Host
from ..._distributions.goal import Goal, Kind, scatter
from ..core.crossings import Crossed
from ..core.members import Members
from ..core.question import TYPICAL_COUNT, Question
from .laws import entries_per_block
from .solution import CountSolution


@dataclass(frozen=True, eq=False, repr=False)
class Counts(Crossed):
    """Its probabilities are as they come, with their noise, so that attempts can be compared."""

    question: Question
    solution: CountSolution

    def scales(self, rows: Host) -> Host:
        return np.full(rows.size, TYPICAL_COUNT)

    def _pmfs(self, rows: Host) -> Iterator[tuple[slice, Array, Host]]:
        """For blocks of `rows`: the pmf from 0 on, with a last 0, and the mass that each lacks."""
        device, weights, plan = self.solution.device, self.question.weights, self.solution.plan
        is_waiting = self.question.quantity == "number_waiting"
        tops = plan.envelope.lows + plan.envelope.sizes - (plan.servers if is_waiting else 0)
        top = max(int(tops.max()), 1) + 1
        each = max(top, plan.width) * (1 if weights is None else weights.size)
        for block in slices(rows.size, max(1, 2 * entries_per_block(device) // each)):
            members, size = Members.of(rows[block], weights), block.stop - block.start
            laws = self.solution.at(members.sites)
            # With every count up to the servers, no one waits.
            zero = np.where(is_waiting, laws.servers, 0)
            parts = [laws.between(laws.lows, zero + 1), laws.from_count(zero + 1, top - 1)]
            table = device.join(parts, axis=2)[:, 0, :]
            if weights is not None:
                table = sums_on(device, members.owners, table, size, members.weights)
            yield block, table, np.bincount(members.owners, members.weights * laws.lost)

    def _entries(self, table: Array, rows: Host, counts: Host, lost: Host) -> Estimate:
        """table[rows, counts] on the host, with its errors."""
        device, width = self.solution.device, table.shape[1]
        places = rows * width + np.minimum(counts, width - 1).astype(int)
        value = to_host(device.take(device.xp.reshape(table, (-1,)), places))
        return Estimate(value, self.solution.plan.noise * np.abs(value) + lost[rows])

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        """Only "sf" and "density"."""
        (rows, row), parts = distinct_with_places(rows), []
        for block, pmfs, lost in self._pmfs(rows):
            own = np.flatnonzero((row >= block.start) & (row < block.stop))
            table = pmfs if kind == "density" else _tails(pmfs)
            parts.append((own, self._entries(table, row[own] - block.start, x[own], lost)))
        return scatter(x.shape, parts, np.nan)

    def crossings(self, rows: Host, levels: Host, goal: Goal) -> Estimate:
        """Where the tail, joined by straight lines, first falls to each level."""
        (rows, row), parts, device = distinct_with_places(rows), [], self.solution.device
        for block, pmfs, lost in self._pmfs(rows):
            every, tails = np.flatnonzero((row >= block.start) & (row < block.stop)), _tails(pmfs)
            for part in slices(every.size, max(1, entries_per_block(device) // pmfs.shape[1])):
                own = every[part]
                at, level = row[own] - block.start, levels[own]
                is_below = device.take(tails, at) <= device.put(level[:, None])
                count = to_host(
                    device.xp.argmax(device.xp.astype(is_below, device.xp.int8), axis=1)
                )
                around = np.concatenate([np.maximum(count - 1, 0), count])
                before, after = self._entries(tails, np.tile(at, 2), around, lost).value.reshape(
                    2, -1
                )
                before = np.where(count > 0, before, 1)
                drop, error = before - after, self.solution.plan.noise * before + lost[at]
                parts.append((own, Estimate(count - 1 + (before - level) / drop, error / drop)))
        return scatter(levels.shape, parts, np.nan)

    def _expectations(self, rows: Host, function: Callable[[Host], Host]) -> Estimate:
        """`function` gives a table (counts, columns)."""
        device, xp, parts = self.solution.device, self.solution.device.xp, []
        for block, pmfs, lost in self._pmfs(rows):
            table = function(np.arange(1.0 * pmfs.shape[1]))
            held = np.flatnonzero(to_host(xp.max(xp.abs(pmfs), axis=0)))[-1] + 1
            error = self.solution.plan.noise * to_host(xp.abs(pmfs) @ device.put(np.abs(table)))
            error += lost[:, None] * np.abs(table[:held]).max(axis=0)
            weights = device.put(table)
            value = to_host(xp.astype(pmfs, weights.dtype, copy=False) @ weights)
            parts.append((block, Estimate(value, error)))
        return scatter((rows.size, table.shape[1]), parts, np.nan)

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        value, error, _ = self._expectations(rows, lambda n: n[:, None] ** order)
        return Estimate(value[:, 0], error[:, 0])

    def variances(self, rows: Host, goal: Goal) -> Estimate:
        """About the mean, since thousands of servers would cancel the digits of the moments."""
        device, xp, parts = self.solution.device, self.solution.device.xp, []
        for block, pmfs, lost in self._pmfs(rows):
            counts = device.put(np.arange(1.0 * pmfs.shape[1]))
            squares = (counts - (pmfs @ counts)[:, None]) ** 2
            largest = xp.max(squares * xp.abs(xp.sign(pmfs)), axis=1)
            sums = xp.vecdot(pmfs, squares), xp.vecdot(xp.abs(pmfs), squares), largest
            value, size, largest = to_host(xp.stack(sums))
            parts.append((block, Estimate(value, self.solution.plan.noise * size + lost * largest)))
        return scatter(rows.shape, parts, np.nan)

    def transforms(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        found = self._expectations(rows, lambda n: n[:, None] * mean_decay(n[:, None] * s))
        return found._replace(error=found.error + np.where(s.real < 0, np.inf, 0))


def _tails(pmfs: Array) -> Array:
    """P(N > n), summed from the far end."""
    device = device_of(pmfs)
    xp = device.xp
    sums = xp.flip(xp.cumulative_sum(xp.flip(pmfs[:, 1:], axis=1), axis=1), axis=1)
    return device.join([sums, device.zeros((pmfs.shape[0], 1))], axis=1)
