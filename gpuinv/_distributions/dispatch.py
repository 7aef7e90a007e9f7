"""A family whose rows are answered by different laws."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from math import comb

import numpy as np

from .._backend.elementary import mean_decay
from .._base.accuracy import Estimate, exact
from .._base.types import Host
from .goal import Block, Goal, Kind, by_distinct_row, scatter
from .law import Law
from .single import SingleLaw


@dataclass(frozen=True)
class Route:
    """At the `chosen` rows the variable is that of `law` at `rows`, plus `offsets`."""

    chosen: Host
    law: Law
    rows: Host
    offsets: Host | None = None
    #: The round-off in `offsets`.
    rounding: Host = 0.0


class Dispatcher(Law):
    """Subclasses say which law answers each row, and all hooks are passed on to it."""

    @abstractmethod
    def _routes(self, rows: Host) -> list[Route]:
        """Routes that cover each row once, and keep the rows' order."""

    def _used_routes(self, rows: Host) -> list[Route]:
        return [route for route in self._routes(rows) if route.rows.size]

    def route_of(self, row: Host) -> tuple[Law, Host]:
        """The law that answers for one row as it is, and the row there."""
        (route,) = self._used_routes(row)
        return (route.law, route.rows) if route.offsets is None else (self, row)

    def _gather(self, rows: Host, ask: Callable[[Route], Estimate], width: int = 0) -> Estimate:
        parts = [(route.chosen, ask(route)) for route in self._used_routes(rows)]
        return scatter((rows.size, width) if width else rows.shape, parts, np.nan)

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        def ask(route: Route) -> Estimate:
            points = x[route.chosen]
            if route.offsets is not None:
                # An atom sits at the offset, so rounding must not decide the side.
                points = points - route.offsets
                points = np.where(np.abs(points) <= route.rounding, 0, points)
            return route.law.at(kind, route.rows, points, goal)

        return self._gather(rows, ask)

    def grid(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Iterator[Block]:
        """A route that moves neither rows nor x keeps its law's own grid. Others go by pairs."""
        for route in self._used_routes(rows):
            numbers = np.arange(rows.size)[route.chosen]
            is_plain = route.offsets is None and route.law.is_discrete == self.is_discrete
            blocks: Iterable[Block]
            if is_plain and isinstance(route.law, SingleLaw) and not route.rows.any():
                blocks = _repeated(route.law, kind, rows[route.chosen], x, goal)
            elif is_plain and np.array_equal(route.rows, rows[route.chosen]):
                blocks = route.law.grid(kind, route.rows, x, goal)
            else:
                blocks = super().grid(kind, rows[route.chosen], x, goal)
            yield from (block._replace(rows=numbers[block.rows]) for block in blocks)

    def quantiles(self, upper: bool, rows: Host, q: Host, goal: Goal) -> Estimate:
        def ask(route: Route) -> Estimate:
            found = route.law.quantiles(upper, route.rows, q[route.chosen], goal)
            return found._replace(value=found.value + _offsets(route))

        return self._gather(rows, ask)

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        """With an offset c, E (c + X)^n is the sum of binom(n, k) c^(n-k) E X^k."""

        def ask(route: Route) -> Estimate:
            def inner(k: int) -> Estimate:
                return by_distinct_row(route.rows, lambda some: route.law.moments(some, k, goal))

            if route.offsets is None:
                return inner(order)
            value, error, cause = exact(route.offsets**order)
            for k in range(1, order + 1):
                found, weight = inner(k), comb(order, k) * route.offsets ** (order - k)
                value = value + np.where(weight == 0, 0, weight * found.value)
                error, cause = error + weight * found.error, found.cause
            return Estimate(value, error, cause)

        return self._gather(rows, ask)

    def variances(self, rows: Host, goal: Goal) -> Estimate:
        def ask(route: Route) -> Estimate:
            return by_distinct_row(route.rows, partial(route.law.variances, goal=goal))

        return self._gather(rows, ask)

    def transforms(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        def ask(route: Route) -> Estimate:
            found = by_distinct_row(route.rows, lambda some: route.law.transforms(some, s, goal))
            if route.offsets is None:
                return found
            offsets = route.offsets[:, None]
            value = offsets * mean_decay(offsets * s) + np.exp(-offsets * s) * found.value
            return found._replace(value=value)

        return self._gather(rows, ask, s.size)

    def reach(self, rows: Host, log_floor: float) -> Host:
        def ask(route: Route) -> Estimate:
            return exact(route.law.reach(route.rows, log_floor) + _offsets(route))

        return self._gather(rows, ask).value

    def scales(self, rows: Host) -> Host:
        return self._gather(rows, lambda route: exact(route.law.scales(route.rows))).value

    def support(self, rows: Host) -> tuple[Host, Host]:
        def ask(route: Route) -> Estimate:
            return exact((np.array(route.law.support(route.rows)) + _offsets(route)).T)

        ends = self._gather(rows, ask, 2).value
        return ends[:, 0], ends[:, 1]


def _offsets(route: Route) -> Host:
    return 0.0 if route.offsets is None else route.offsets


def _repeated(law: SingleLaw, kind: Kind, rows: Host, x: Host, goal: Goal) -> Iterator[Block]:
    """The one row of a single law, as each of `rows`."""
    for _, value, error in law.grid(kind, rows[:1], x, goal):
        for part in goal.device.tiles(rows.size, x.size // 8):
            shape = (part.stop - part.start, x.size)
            errors = None if error is None else np.broadcast_to(error, shape)
            values = goal.device.xp.broadcast_to(value, shape)
            yield Block(np.arange(part.start, part.stop), values, errors)
