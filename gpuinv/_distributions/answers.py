"""From a public call to a law's hooks: odd points, order and warnings."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._backend.calls import Call
from .._backend.canvas import Canvas
from .._backend.device import HOST, device_of
from .._backend.memory import reserve
from .._base import checks
from .._base.accuracy import Estimate, exact, named_range
from .._base.grouping import distinct_with_places
from .._base.types import Array, Host
from .._inversion.panels import distinct
from .goal import ONE_ROW, Goal, Kind, RowNamer, scatter
from .law import Law
from .statistic import Statistic

Values = tuple[Array, Array | None]


class Answers:
    """One call on `law`, whose index is the coordinate `index` ("" if it has none)."""

    def __init__(
        self,
        law: Law,
        statistic: Statistic,
        call: Call,
        index: str = "",
        name_rows: RowNamer | None = None,
    ) -> None:
        self.law, self.statistic, self.index, self.call = law, statistic, index, call
        self.rows = call.points[index] if index else ONE_ROW
        self.name_rows = name_rows or (lambda rows: named_range(index, rows.real + rows.imag))
        law.check_rows(self.rows)
        self.known = ~np.isnan(self.rows)
        self.name = next((name for name in call.points if name != index), "")
        self.x = call.points.get(self.name, ONE_ROW)
        self.tolerance = call.tolerance or statistic.default_tolerance(law.is_discrete, self._scale)

    def values(self) -> Values:
        law, goal = self.law, Goal(self.call.device, self.tolerance.allowed, self.call.wants_error)
        match self.statistic.name:
            case "ppf" | "isf" as name:
                return self._quantiles(name == "isf", goal)
            case "moment":
                return self._by_row(goal, partial(_moments, law, self.statistic.order))
            case "var":
                return self._by_row(goal, law.variances)
            case "std":
                return self._by_row(goal, partial(_deviations, law))
            case "transform":
                return self._by_row(goal, partial(_transforms, law, self.x))
            case "mass_at_infinity":
                return self._by_row(goal, law.masses_at_infinity)
            case kind:
                return self._probabilities(kind, goal)

    def _scale(self) -> float:
        return float(self.law.scales(self.rows[self.known]).min()) if self.known.any() else 1.0

    def _answer(self, goal: Goal, value: Array, error: Array) -> Values:
        goal.warn(self.tolerance, self.name_rows, self.name)
        sizes = [points.size for points in self.call.points.values()]
        shape = tuple(sizes[:1] if self.call.paired else sizes)
        value = device_of(value).xp.reshape(value, shape)
        return value, error.reshape(shape) if self.call.wants_error else None

    def _pairs(self) -> tuple[Host, Host]:
        if self.call.paired:
            return self.rows, self.x
        return np.repeat(self.rows, self.x.size), np.tile(self.x, self.rows.size)

    def _probabilities(self, kind: Kind, goal: Goal) -> Values:
        """NaN where a coordinate is NaN. A grid is filled a block at a time, and pairs at once."""
        if not self.call.paired:
            return self._answer(goal, *self._streamed_grid(kind, goal))
        rows, x = self.rows[self.known], self.x[self.known]
        found = self.law.at(kind, rows, x, goal)
        goal.judge(found, rows, x)
        found = scatter(self.rows.shape, [(self.known, found)], np.nan)
        return self._answer(goal, found.value, found.error)

    def _streamed_grid(self, kind: Kind, goal: Goal) -> tuple[Array, Host]:
        """`_grid`, in tiles of x if one row of a result for the host would crowd the device."""
        if goal.device.is_host or not self.call.home.is_host or self.x.size <= goal.device.tile:
            return self._grid(kind, self.x, goal)
        tiles = [self._grid(kind, self.x[part], goal) for part in goal.device.tiles(self.x.size, 1)]
        values, errors = zip(*tiles, strict=True)
        return np.hstack(values), np.hstack(errors)

    def _grid(self, kind: Kind, x: Host, goal: Goal) -> tuple[Array, Host]:
        """The values at all rows and these x, where the result belongs, and their errors."""
        device, shape = goal.device, (self.rows.size, x.size)
        inside, outside = self.law.classify(kind, x)
        x = x if inside.all() else x[inside]
        x, place = distinct(np.floor(x) if self.law.is_discrete else x)
        fixed = outside[~inside]
        if fixed.size:
            columns = x.size + np.cumsum(~inside) - 1
            columns[inside] = np.arange(x.size) if place is None else place
            place = columns
        values = Canvas(self.call.home, shape)
        errors = Canvas(HOST, shape if goal.wants_error else (0, 0))
        targets = np.flatnonzero(self.known)
        values.fill(np.flatnonzero(~self.known), np.full(shape[1], np.nan))
        if not x.size or not targets.size:
            values.fill(targets, outside)
            return values.array, errors.array
        rows, source = distinct(self.rows[targets])
        for numbers, value, error in self.law.grid(kind, rows, x, goal):
            if fixed.size:
                filler = device.xp.broadcast_to(device.put(fixed), (numbers.size, fixed.size))
                value = device.join([value, filler], axis=1)
            value = value if place is None else device.take(value, place, axis=1)
            chosen = numbers if source is None else np.flatnonzero(np.isin(source, numbers))
            within = None if source is None else np.searchsorted(numbers, source[chosen])
            values.write(targets[chosen], value, within)
            if error is not None and goal.wants_error:
                if place is not None:
                    error = np.pad(error, [(0, 0), (0, fixed.size)])[:, place]
                errors.write(targets[chosen], error, within)
        return values.array, errors.array

    def _quantiles(self, upper: bool, goal: Goal) -> Values:
        """`isf` if `upper`, else `ppf`. Levels 0 and 1 give the ends of the support."""
        q = self.x
        checks.require(self.name, q, ~((q < 0) | (q > 1)), "a probability, from 0 to 1")
        law, (rows, q) = self.law, self._pairs()
        known = ~np.isnan(rows) & ~np.isnan(q)
        ends, inner = known & ((q == 0) | (q == 1)), known & (q > 0) & (q < 1)
        parts = []
        if ends.any():
            least, most = law.support(rows[ends])
            parts.append((ends, Estimate(np.where((q[ends] == 0) == upper, most, least), 0.0)))
        if inner.any():
            found = law.quantiles(upper, rows[inner], q[inner], goal)
            goal.judge(found, rows[inner], q[inner])
            parts.append((inner, found))
        value, error, _ = scatter(q.shape, parts, np.nan)
        if law.is_discrete and np.all(value < 2**62):  # no integer holds inf or NaN
            value = value.astype(np.int64)
        return self._answer(goal, value, error)

    def _by_row(self, goal: Goal, hook: Callable[[Host, Goal], Estimate]) -> Values:
        """Run `hook` on the distinct rows; it gives a number for each, or one for each x."""
        rows, source = distinct_with_places(self.rows[self.known])
        is_table = bool(self.name)
        is_grid = is_table and not self.call.paired
        parts = []
        if rows.size:
            found = hook(rows, goal)
            goal.judge(found, rows[:, None] if is_table else rows, self.x)
            at = (source, np.flatnonzero(self.known)) if self.call.paired else source
            parts.append((self.known, found.take(at)))
        shape = (self.rows.size, self.x.size) if is_grid else self.rows.shape
        value, error, _ = scatter(shape, parts, complex(np.nan) if is_table else np.nan)
        return self._answer(goal, value, error)


def _moments(law: Law, order: int, rows: Host, goal: Goal) -> Estimate:
    return law.moments(rows, order, goal) if order else exact(np.ones(rows.size))


def _deviations(law: Law, rows: Host, goal: Goal) -> Estimate:
    """The root of the variance, whose error e makes one of min(sqrt(e), e / root) here."""

    def allowed(variance: Host) -> Host:
        root = np.sqrt(np.abs(variance))
        return goal.allowed(root) * np.maximum(root, goal.allowed(root))

    variance, error, cause = law.variances(rows, replace(goal, allowed=allowed))
    root = np.sqrt(variance)
    return Estimate(root, np.fmin(np.sqrt(error), error / root), cause)


def _transforms(law: Law, s: Host, rows: Host, goal: Goal) -> Estimate:
    """E exp(-s X), which is exactly 1 at s = 0, and NaN where s is not finite."""
    wanted, parts = np.isfinite(s) & (s != 0), []
    if wanted.any():
        reserve(100 * rows.size * s.size, f"A table of {rows.size:,} by {s.size:,} values")
        parts.append(((slice(None), wanted), law.stieltjes_table(rows, s[wanted], goal)))
    return scatter((rows.size, s.size), parts, np.where(s == 0, 1, np.nan).astype(complex))
