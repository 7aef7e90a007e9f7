"""The hooks behind every distribution.

A law may be a family, such as the workload at each time t. `rows` are values of that index;
a law without one ignores them. Hooks return host estimates, and never warn.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._backend.device import slices
from .._base.accuracy import Estimate, Tolerance, exact
from .._base.frozen import Frozen
from .._base.grouping import distinct_with_places
from .._base.progress import track
from .._base.types import EPS, Host
from . import quantiles
from .goal import ABOVE_SUPPORT, BELOW_SUPPORT, Block, Goal, Kind, scatter

#: The points of a grid that go to `pairs` at once, with temporaries of some 200 MB.
_PAIRS_PER_BLOCK = 2**21


#: The rows whose reach sizes the first ladder of a quantile search. It goes on if it falls short.
_REACHES_SAMPLED = 500
#: A mass at infinity is found to this part of a level. A closer one is searched for, and warns.
_LEVEL_TIE = 1e-8
#: For a variance that cancels, its moments get this relative error, which is near their round-off,
#: and this part of its absolute tolerance; tuned.
_TIGHT_RTOL, _TIGHT_SHARE = 1e-10, 1e-3


class Law(Frozen, ABC):
    """What a distribution is computed from. Each hook answers for many rows, such as times.

    A hook gets a `Goal`, with the device and the error that is allowed, and returns an `Estimate`.
    """

    @property
    def is_discrete(self) -> bool:
        return False

    @property
    def is_formula(self) -> bool:
        """Whether probabilities cost next to nothing, and are right to the last digits."""
        return False

    @property
    def mass_at_infinity(self) -> float:
        return 0.0

    @abstractmethod
    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        """Probabilities at (rows[i], x[i]), for finite x >= 0, whole if the law is discrete."""

    @abstractmethod
    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        """E X^order for order >= 1, at ascending distinct rows."""

    @abstractmethod
    def transforms(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        """(1 - E exp(-s X)) / s on the grid (rows, s), for s other than 0."""

    @abstractmethod
    def scales(self, rows: Host) -> Host:
        """A typical positive value, to within a few factors of 2."""

    def support(self, rows: Host) -> tuple[Host, Host]:
        return np.zeros(rows.size), np.full(rows.size, np.inf)

    def reach(self, rows: Host, log_floor: float) -> Host:
        """An x beyond which the tail is below exp(log_floor), or inf if none is known."""
        return np.full(rows.size, np.inf)

    def masses_at_infinity(self, rows: Host, goal: Goal) -> Estimate:
        return exact(np.full(rows.size, self.mass_at_infinity), 0.0)

    def check_rows(self, rows: Host) -> None:
        """Raise for an index that is out of range. NaN is not."""

    def at(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        """`pairs` for any x."""
        inside, outside = self.classify(kind, x)
        if inside.all() and inside.size:
            return self.pairs(kind, rows, np.floor(x) if self.is_discrete else x, goal)
        parts = [(inside, self.at(kind, rows[inside], x[inside], goal))] if inside.any() else []
        return scatter(x.shape, parts, outside)

    def classify(self, kind: Kind, x: Host) -> tuple[Host, Host]:
        """Which x need computing, and the exact answer at the others."""
        inside = (x >= 0) & (x < np.inf)
        if self.is_discrete and kind == "density":
            inside &= x == np.floor(x)
        outside = np.where(x < 0, BELOW_SUPPORT[kind], ABOVE_SUPPORT[kind])
        return inside, np.where(np.isnan(x), np.nan, outside)

    def grid(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Iterator[Block]:
        """`pairs` on ascending distinct rows and x, a block at a time. Misses are judged."""
        for part in track(list(slices(rows.size, max(1, _PAIRS_PER_BLOCK // x.size))), "rows"):
            some = rows[part]
            found = self.pairs(kind, np.repeat(some, x.size), np.tile(x, some.size), goal)
            table = found.reshaped(-1, x.size)
            goal.judge(table, some[:, None], x)
            yield Block(np.arange(part.start, part.stop), goal.device.put(table.value), table.error)

    def stieltjes_table(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        """E exp(-s X) on the grid (rows, s)."""
        tails, error, cause = self.transforms(rows, s, goal)
        return Estimate(1 - s * tails, np.abs(s) * error + 2 * EPS, cause)

    def variances(self, rows: Host, goal: Goal) -> Estimate:
        """E X^2 - (E X)^2. If that cancels, both moments get all the digits that come cheaply."""
        floor, scale = _TIGHT_SHARE * goal.least_allowed(0.0), self.scales(rows).min()
        modest = (
            replace(goal, allowed=lambda mean: goal.allowed(mean**2) / (16 * np.abs(mean) + scale)),
            goal.share(1 / 8),
        )
        atols = floor**0.5 / 100, floor / 100
        tight = tuple(goal.to(Tolerance(atol, _TIGHT_RTOL)) for atol in atols)
        for goals in (modest, tight):
            first, second = (self.moments(rows, order, goals[order - 1]) for order in (1, 2))
            finite = np.isfinite(second.value)
            value = np.where(finite, np.maximum(second.value - first.value**2, 0), second.value)
            error = second.error + 2 * first.value * first.error + EPS * second.value
            error = np.where(finite, error, second.error)
            if np.all(error <= goal.allowed(value)):
                break
        return Estimate(value, error, second.cause)

    def quantiles(self, upper: bool, rows: Host, q: Host, goal: Goal) -> Estimate:
        """The least x with sf(x) <= q if `upper`, else with cdf(x) >= q, for 0 < q < 1."""
        if self.is_formula:
            return quantiles.bisect(self.at, upper, rows, q, goal)
        tails, parts = q if upper else 1 - q, []
        escaping = self.masses_at_infinity(rows, goal.to(Tolerance(_LEVEL_TIE * tails.min())))
        if (finite := tails > escaping.value - escaping.error).any():
            search = quantiles.Search(self.at, rows[finite], tails[finite], self.is_discrete, goal)
            distinct = distinct_with_places(rows[finite])[0]
            sampled = distinct[:: 1 + distinct.size // _REACHES_SAMPLED]
            reach = float(self.reach(sampled, math.log(tails[finite].min())).max())
            found = search.run(self.scales(rows[finite]), *self.support(rows[finite]), reach)
            parts.append((finite, found))
        return scatter(q.shape, parts, np.inf)
