"""Many integrals at once, on pieces that are divided until their errors are small.

A piece takes Fejér's rule on Chebyshev nodes, which avoids its ends. The last coefficients of
the interpolant give its error.
"""

import math
from collections.abc import Callable, Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from .._base.accuracy import Estimate
from .._base.grouping import ranks
from .._base.types import Host
from . import chebyshev
from .refinement import Allowed

#: A bad piece is cut here. Trouble is most often at an end, so the parts there are short.
_PARTS = np.array([0, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 15 / 16, 1])
#: Rounds of division. Eight shrink a piece about a jump 65,000 times, and far more at an end.
_MOST_ROUNDS = 9
#: Division stops at this many times the first number of pieces, plus a few thousand.
_MOST_GROWTH, _SPARE_PIECES = 20, 3000
#: The error of a piece over its width times its last coefficients. A jump gives 0.25 and a kink
#: 0.08; a smooth function gives far less.
_ERROR_PER_TAIL = 0.25
#: Pieces towards an end shrink by this ratio. 32 nodes follow exp(-x) or 1 / x over it.
_GRADING = 4.0
_UNEVEN = (
    "The integral over time converges slowly at the workload's kinks; ask for a looser tolerance."
)


class Pieces(NamedTuple):
    """Intervals, each of which is a part of the range `ranges` that was cut."""

    ranges: Host
    low: Host
    high: Host

    @classmethod
    def cut(cls, low: Host, high: Host, *cuts: tuple[Host, Host]) -> "Pieces":
        """Each range (low, high), cut where any of `cuts`, its number and a point, falls inside."""
        every = np.arange(low.size)
        ranges, points = (
            np.concatenate(column)
            for column in zip((every, low), (every, high), *cuts, strict=True)
        )
        points = np.clip(points.astype(float), low[ranges], high[ranges])
        order = np.lexsort((points, ranges))
        ranges, points = ranges[order], points[order]
        kept = (ranges[1:] == ranges[:-1]) & (np.diff(points) > 0)
        return cls(ranges[1:][kept], points[:-1][kept], points[1:][kept])

    def cut_again(self, *cuts: tuple[Host, Host]) -> "Pieces":
        """Each of `cuts` holds the numbers of pieces, and a point in each."""
        finer = Pieces.cut(self.low, self.high, *cuts)
        return finer._replace(ranges=self.ranges[finer.ranges])

    def take(self, chosen: Host) -> "Pieces":
        return Pieces(*(column[chosen] for column in self))

    def graded(self, longest: Host) -> "Pieces":
        """Divide pieces so that those at their ends are at most `longest`.

        Otherwise a thin layer at an end could lie wholly outside the nodes, and go unseen.
        """
        widths = self.high - self.low
        levels = np.ceil(np.log(np.maximum(widths / longest, 1)) / math.log(_GRADING)).astype(int)
        pieces, level = ranks(levels)
        margins = widths[pieces] / _GRADING ** (level + 1)
        return self.cut_again(
            (pieces, self.low[pieces] + margins), (pieces, self.high[pieces] - margins)
        )

    def divided(self) -> "Pieces":
        points = self.low[:, None] + (self.high - self.low)[:, None] * _PARTS
        points[:, -1] = self.high
        return Pieces(
            np.repeat(self.ranges, _PARTS.size - 1), points[:, :-1].ravel(), points[:, 1:].ravel()
        )

    def nodes(self, order: int) -> Host:
        return chebyshev.sample_points(self.low, self.high, order)


#: Gives the integrand at the nodes of some pieces, in order, as arrays (pieces, columns, nodes).
Integrand = Callable[[Pieces, int], Iterable[Estimate]]


def order_for(accuracy: float, size: float = math.inf) -> int:
    """Nodes on a piece: 1.4 for each nat, which mostly spares a second round; tuned.

    Fewer do if the pieces are short, with a `size` of few lengths over which the integrand varies.
    Its Chebyshev terms then fall like (size / 4)^k / k!, and the last three give the error.
    """
    nats = -math.log(max(accuracy, 1e-300))
    usual, quarter = min(max(2 * round(0.7 * nats), 14), 32), max(size / 4, 1e-300)
    enough = (k for k in range(1, usual - 3) if math.lgamma(k + 1) - k * math.log(quarter) > nats)
    return next(enough, usual - 3) + 3


@cache
def weights(order: int) -> Host:
    """For an interval of width 1: the mean of T_k is 1 / (1 - k^2) for even k."""
    even = np.arange(0, order, 2)
    return chebyshev.analysis(order)[:, ::2] @ (1 / (1 - even**2))


def rule_errors(values: Host) -> Host:
    """For values at the nodes along the last axis, and an interval of width 1."""
    return _ERROR_PER_TAIL * chebyshev.tail(values)


def integrate(
    pieces: Pieces,
    owners: Host,
    integrand: Integrand,
    known: Estimate,
    allowed: Allowed,
    order: int,
) -> Estimate:
    """`known` (integrals, columns), plus the integrals over the ranges that each owns."""
    tables: list[Host] = []
    causes = [known]
    fresh, most = pieces, _MOST_GROWTH * pieces.low.size + _SPARE_PIECES
    totals = [known.value, known.error, 0 * known.error]
    for round_ in range(_MOST_ROUNDS if pieces.low.size else 0):
        parts = []
        for value, error, cause in integrand(fresh, order):
            parts.append(
                (
                    value @ weights(order),
                    error @ weights(order),
                    rule_errors(value),
                )
            )
            causes.append(Estimate(None, parts[-1][1], cause))
        # For each piece: its integral, the error of its nodes, and that of the rule.
        new = [
            np.concatenate(column) * (fresh.high - fresh.low)[:, None]
            for column in zip(*parts, strict=True)
        ]
        new[2] = np.where(np.isinf(new[0]), 0, new[2])
        tables = [np.concatenate(pair) for pair in zip(tables, new, strict=True)] if tables else new
        owner = owners[pieces.ranges]
        totals = [
            np.array(start, dtype=table.dtype)
            for start, table in zip(
                (known.value, known.error, 0 * known.error), tables, strict=True
            )
        ]
        for total, table in zip(totals, tables, strict=True):
            np.add.at(total, owner, table)
        limit = np.broadcast_to(allowed(totals[0]), totals[0].shape)
        share = (limit / (4 * np.bincount(owner, minlength=len(limit)).clip(1)[:, None]))[owner]
        is_bad = ((totals[2] > limit / 2)[owner] & (tables[2] > np.maximum(share, tables[1]))).any(
            axis=1
        )
        if not is_bad.any() or round_ == _MOST_ROUNDS - 1 or owner.size + 5 * is_bad.sum() > most:
            break
        fresh, tables = pieces.take(is_bad).divided(), [table[~is_bad] for table in tables]
        pieces = Pieces(*map(np.concatenate, zip(pieces.take(~is_bad), fresh, strict=True)))
    worst = max(
        [*causes, Estimate(None, totals[2], _UNEVEN)],
        key=lambda part: np.max(part.error, initial=0),
    )
    return Estimate(totals[0], totals[1] + totals[2], worst.cause)
