"""Laws on the whole numbers: from a table, from a generating function, and scaled to a lattice."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, final

import numpy as np

from .._backend.device import device_of
from .._backend.elementary import mean_decay, powers
from .._base.accuracy import ROUND_OFF, Estimate, Tolerance, exact
from .._base.grouping import groups_of
from .._base.types import EPS, Array, Host
from .._inversion.coefficients import coefficients
from .._inversion.tensor import Transform
from .goal import ONE_ROW, Goal, Kind, convert, plain_domain
from .law import Law
from .single import SingleLaw, solved_mass_at_zero, solved_tail_transform
from .smooth import NO_TILT

#: Beyond this index z = exp(-s) has no digits left, so the tail there serves as a bound.
_FARTHEST_INDEX = 1e7
#: Sums over a table need all its terms, so it is asked for to round-off.
_WHOLE_TABLE = Tolerance(1e-16)
#: A possible count has at least this error, so that a probability that underflowed is not taken for
#: an exact 0. Both are subnormal: one for a table, and one for an inversion.
_UNDERFLOW, _UNDERFLOW_INVERTED = 1e-310, 1e-312
#: A quantile's table is right to the first part of the level. A level within the second part of a
#: probability is taken to equal it; tuned.
_LEVEL_ACCURACY, _TIE = 1e-9, 1e-7
#: The relative error of a sum of given probabilities: the rounding of a thousand terms.
_SUM_ROUNDING = 1e-13


class Bounded(Law):
    """A family of counts whose tails can be listed until they vanish."""

    @property
    def is_discrete(self) -> bool:
        return True

    @abstractmethod
    def _tails(self, rows: Host, goal: Goal) -> Estimate:
        """P(X > n) for n = 0, 1, ..., of shape (rows, any)."""

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        value, error, cause = self._tails(rows, goal)
        weights = np.diff(np.arange(value.shape[1] + 1.0) ** order)
        return Estimate(value @ weights, error @ weights, cause)

    def transforms(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        value, error, cause = self._tails(rows, goal)
        weights = (powers(np.exp(-s), value.shape[1]) * mean_decay(s)[:, None]).T
        return Estimate(value @ weights, error @ np.abs(weights), cause)


class Table(NamedTuple):
    """Probabilities (rows, n). Any sum of them is right to atol + rtol times itself."""

    pmf: Host
    rtol: float
    atol: float = 0.0
    cause: str = ""


def tails_of(pmf: Host) -> Host:
    """P(X > n), along the last axis."""
    tails = np.zeros(pmf.shape)
    tails[..., :-1] = np.cumsum(pmf[..., :0:-1], axis=-1)[..., ::-1]
    return tails


class Tabulated(Bounded):
    """A family of counts whose probabilities are computed as a whole table."""

    @abstractmethod
    def _table(self, rows: Host, goal: Goal) -> Table:
        """For ascending distinct rows."""

    def _column_values(self, kind: Kind, table: Table) -> Host:
        """Values at n = 0, 1, ..., and in one more column for all later n."""
        pmf = np.pad(table.pmf, [(0, 0), (0, 1)])
        if kind == "density":
            return pmf
        if kind == "cdf":
            return np.cumsum(pmf, axis=1)
        return tails_of(pmf)

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        rows, row = np.unique(rows, return_inverse=True)
        domain: Kind = "sf" if kind == "logsf" else kind
        table = self._table(rows, goal.through(domain, kind))
        column = np.minimum(x, table.pmf.shape[1]).astype(int)
        value = self._column_values(domain, table)[row, column]
        most = self.support(rows)[1][row]
        is_possible = x < (most + 1 if kind == "density" else most)
        error = table.rtol * np.abs(value) + np.where(is_possible, max(table.atol, _UNDERFLOW), 0)
        return convert(domain, kind, Estimate(value, error, table.cause))

    def _tails(self, rows: Host, goal: Goal) -> Estimate:
        table = self._table(rows, goal.to(_WHOLE_TABLE))
        value = self._column_values("sf", table)
        return Estimate(value, table.rtol * value + table.atol, table.cause)

    def variances(self, rows: Host, goal: Goal) -> Estimate:
        table = self._table(rows, goal.to(_WHOLE_TABLE))
        n = np.arange(table.pmf.shape[1])
        squares = (n - (table.pmf @ n)[:, None]) ** 2
        value = np.sum(table.pmf * squares, axis=1)
        return Estimate(value, table.rtol * value + table.atol * squares.max(axis=1), table.cause)

    def quantiles(self, upper: bool, rows: Host, q: Host, goal: Goal) -> Estimate:
        """A search of the table. The error is the number of counts that it leaves open."""
        rows, row = np.unique(rows, return_inverse=True)
        table = self._table(rows, goal.to(Tolerance(_LEVEL_ACCURACY * np.minimum(q, 1 - q).min())))
        sign = -1 if upper else 1
        values = self._column_values("sf" if upper else "cdf", table)
        rising = np.maximum.accumulate(sign * values, axis=1)
        margin = table.rtol * q + table.atol
        # A level that equals a probability, within a small error, is reached there.
        levels = sign * q + np.array([-margin, np.where(margin < _TIE * q, -margin, margin)])
        found = np.empty(levels.shape)
        for line, chosen in zip(rising, groups_of(row), strict=True):
            found[:, chosen] = np.searchsorted(line, levels[:, chosen])
        least, most = found
        return Estimate(np.minimum(least, table.pmf.shape[1] - 1), most - least, table.cause)

    def scales(self, rows: Host) -> Host:
        return np.ones(rows.size)


class OneTable(Tabulated, SingleLaw):
    """A single law, with no index."""

    @property
    @abstractmethod
    def _solved(self) -> Table:
        """The table, with one row."""

    def _table(self, rows: Host, goal: Goal) -> Table:
        return self._solved

    def tail_transform(self, s: Array) -> Array:
        return solved_tail_transform(self, ONE_ROW, s)


@final
@dataclass(frozen=True, eq=False, repr=False)
class Finite(OneTable):
    """One law, whose support is where its table is positive or has underflowed inside `ends`."""

    probs: Host
    ends: tuple[int, int]
    atol: float = 0.0

    def __repr__(self) -> str:
        return f"<distribution on {self.ends[0]}..{self.ends[1]} with mean {self.moment(1):.6g}>"

    @property
    def _solved(self) -> Table:
        return Table(self.probs[None, :], _SUM_ROUNDING, self.atol)

    def support(self, rows: Host) -> tuple[Host, Host]:
        return np.full(rows.size, float(self.ends[0])), np.full(rows.size, float(self.ends[1]))


class Generated(SingleLaw):
    """A count that is known by the generating function of its tail."""

    @abstractmethod
    def _tail_gf(self, z: Array) -> Array:
        """sum of P(X > n) z^n = (1 - E z^X) / (1 - z)."""

    def _pgf(self, z: Array) -> Array:
        return 1 - (1 - z) * self._tail_gf(z)

    @property
    def is_discrete(self) -> bool:
        return True

    def tail_transform(self, s: Array) -> Array:
        return self._tail_gf(device_of(s).xp.exp(-s)) * mean_decay(s)

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        """Coefficients of the generating function of the pmf, or of that of the tail."""
        domain = plain_domain(kind)
        inner = goal.through(domain, kind)
        indices, place = np.unique(np.minimum(x, _FARTHEST_INDEX), return_inverse=True)
        (value, error, cause), _ = coefficients(
            Transform(self._pgf if kind == "density" else self._tail_gf, cost=self.cost),
            goal.device,
            indices,
            lambda value, _: np.maximum(inner.allowed(value), _UNDERFLOW_INVERTED),
            self.decay,
        )
        value, error = value[place, 0], error[place, 0]
        error += np.where(x > _FARTHEST_INDEX, np.abs(value), 0)
        cause = NO_TILT if cause == ROUND_OFF and not self.decay else cause
        error = np.maximum(error, _UNDERFLOW_INVERTED)
        return convert(domain, kind, Estimate(value, error, cause))


@final
@dataclass(frozen=True, eq=False, repr=False)
class InSteps(Generated):
    """A law on the multiples of `step`, as a count. Its transform has period 2 pi i / step."""

    law: SingleLaw
    step: float

    def _tail_gf(self, z: Array) -> Array:
        s = -device_of(z).xp.log(z)
        return self.law.tail_transform(s / self.step) / self.step / mean_decay(s)

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        return _times(self.law.moments(rows, order, goal), self.step**-order)

    def support(self, rows: Host) -> tuple[Host, Host]:
        least, most = self.law.support(rows)
        return np.round(least / self.step), np.round(most / self.step)

    @property
    def mass_at_infinity(self) -> float:
        return self.law.mass_at_infinity

    @property
    def scale(self) -> float:
        return self.law.scale / self.step

    @property
    def cost(self) -> float:
        return self.law.cost


def _times(found: Estimate, factor: float) -> Estimate:
    return found.mapped(lambda array: factor * array)


@final
@dataclass(frozen=True, eq=False, repr=False)
class Scaled(SingleLaw):
    """`step` times a count."""

    count: SingleLaw
    step: float

    def __repr__(self) -> str:
        return f"{self.step:g} * {self.count!r}"

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        if kind == "density":
            return exact(np.zeros(x.size))
        # 0.3 / 0.1 is just below 3, but is meant to be a point of the lattice.
        return self.count.at(kind, rows, x / self.step * (1 + 8 * EPS), goal)

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        return _times(self.count.moments(rows, order, goal), self.step**order)

    def quantiles(self, upper: bool, rows: Host, q: Host, goal: Goal) -> Estimate:
        return _times(self.count.quantiles(upper, rows, q, goal.to(Tolerance(0.5))), self.step)

    def support(self, rows: Host) -> tuple[Host, Host]:
        least, most = self.count.support(rows)
        return self.step * least, self.step * most

    def tail_transform(self, s: Array) -> Array:
        return self.step * self.count.tail_transform(self.step * s)

    @property
    def scale(self) -> float:
        return self.step * self.count.scale

    @property
    def is_rough(self) -> bool:
        return True

    @property
    def cost(self) -> float:
        return max(2.0, self.count.cost)

    @property
    def mass_at_zero(self) -> float:
        return solved_mass_at_zero(self.count)
