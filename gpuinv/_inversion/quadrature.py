"""Many integrals at once, on pieces that are divided until their errors are small.

A piece takes Fejér's rule on Chebyshev nodes, which avoids its ends. The last coefficients of
the interpolant give its error. Gauss's rule needs half the nodes but has no such estimate, so it
is for a caller that compares the results of rising orders.
"""

import math
from collections.abc import Callable, Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from .._base.accuracy import Estimate
from .._base.grouping import ranks, sums_by
from .._base.types import TINY, Host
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
        all_cuts = [(every, low), (every, high), *cuts]
        ranges = np.concatenate([numbers for numbers, _ in all_cuts])
        points = np.concatenate([places for _, places in all_cuts])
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

    def nodes(self, rule: "Rule") -> Host:
        return rule.between(self.low, self.high)


class Rule(NamedTuple):
    """Ascending nodes on [0, 1], and their weights."""

    fractions: Host
    weights: Host
    has_estimate: bool

    @property
    def order(self) -> int:
        return int(self.fractions.size)

    def between(self, start: Host, stop: Host) -> Host:
        """The nodes of each interval, along a new last axis."""
        return start[..., None] + (stop - start)[..., None] * self.fractions

    def errors(self, values: Host) -> Host:
        """For values at the nodes along the last axis, and an interval of width 1."""
        if not self.has_estimate:
            return np.zeros(values.shape[:-1])
        return _ERROR_PER_TAIL * chebyshev.tail(values)


@cache
def gauss(order: int) -> Rule:
    nodes, weights = special.roots_legendre(order)
    return Rule((1 + nodes) / 2, weights / 2, False)


@cache
def _fejer(order: int) -> Rule:
    """The mean of T_k is 1 / (1 - k^2) for even k."""
    even = np.arange(0, order, 2)
    weights = chebyshev.analysis(order)[:, ::2] @ (1 / (1 - even**2))
    return Rule(chebyshev.fractions(order), weights, True)


def rule_for(accuracy: float, size: float = math.inf) -> Rule:
    """Fejér's rule with 1.4 nodes for each nat, which mostly spares a second round; tuned.

    Fewer do on short pieces, whose `size` is as for `degree_for`.
    """
    nats = -math.log(max(accuracy, TINY))
    usual = min(max(2 * round(0.7 * nats), 14), 32)
    return _fejer(degree_for(nats, size, usual - 3) + 3)  # the last three terms give the error


def degree_for(nats: float, size: float, most: int) -> int:
    """The degree that follows a function over `size` of the lengths on which it varies.

    Its Chebyshev terms fall like (size / 4)^k / k!.
    """
    log_quarter = math.log(max(size / 4, TINY))
    return next((k for k in range(1, most) if math.lgamma(k + 1) - k * log_quarter > nats), most)


#: Gives the integrand at the nodes of some pieces, in order, as arrays (pieces, columns, nodes).
Integrand = Callable[[Pieces], Iterable[Estimate]]


class _Parts(NamedTuple):
    """Integrals, the errors of their nodes, and the errors of the rule; each (any, columns)."""

    values: Host
    node_errors: Host
    rule_errors: Host


def integrate(
    pieces: Pieces,
    owners: Host,
    integrand: Integrand,
    known: Estimate,
    allowed: Allowed,
    rule: Rule,
) -> Estimate:
    """`known` (integrals, columns), plus the integrals over the ranges that each owns."""
    if not pieces.low.size:
        return known
    most = _MOST_GROWTH * pieces.low.size + _SPARE_PIECES
    causes = [known]
    parts = _on_pieces(pieces, integrand, rule, causes)
    for remaining in range(_MOST_ROUNDS - 1, -1, -1):
        owner = owners[pieces.ranges]
        totals = _Parts(*(sums_by(owner, part, len(known.value)) for part in parts))
        limit = np.broadcast_to(allowed(known.value + totals.values), known.value.shape)
        share = limit / (4 * np.bincount(owner, minlength=len(limit)).clip(1)[:, None])
        is_large = parts.rule_errors > np.maximum(share[owner], parts.node_errors)
        is_bad = (is_large & (totals.rule_errors > limit / 2)[owner]).any(axis=1)
        count_if_divided = owner.size + (_PARTS.size - 2) * is_bad.sum()
        if not (is_bad.any() and remaining) or count_if_divided > most:
            break
        fresh = pieces.take(is_bad).divided()
        more = _on_pieces(fresh, integrand, rule, causes)
        parts = _Parts(*(np.concatenate([a[~is_bad], b]) for a, b in zip(parts, more, strict=True)))
        pieces = Pieces(*map(np.concatenate, zip(pieces.take(~is_bad), fresh, strict=True)))
    causes.append(Estimate(None, totals.rule_errors, _UNEVEN))
    worst = max(causes, key=lambda part: np.max(part.error, initial=0))
    error = known.error + totals.node_errors + totals.rule_errors
    return Estimate(known.value + totals.values, error, worst.cause)


def _on_pieces(pieces: Pieces, integrand: Integrand, rule: Rule, causes: list[Estimate]) -> _Parts:
    """The errors of the nodes are also added to `causes`."""
    found = []
    for value, error, cause in integrand(pieces):
        found.append(_Parts(value @ rule.weights, error @ rule.weights, rule.errors(value)))
        causes.append(Estimate(None, found[-1].node_errors, cause))
    widths = (pieces.high - pieces.low)[:, None]
    parts = _Parts(*(np.concatenate(column) * widths for column in zip(*found, strict=True)))
    return parts._replace(rule_errors=np.where(np.isinf(parts.values), 0, parts.rule_errors))
