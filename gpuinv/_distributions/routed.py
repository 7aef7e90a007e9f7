"""A family whose rows are answered by different laws."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import comb

import numpy as np

from .._backend.elementary import mean_decay
from .._base.accuracy import Estimate, exact
from .._base.types import EPS, Host
from .job import Block, Job, Kind, scatter
from .law import Law


@dataclass(frozen=True)
class Route:
    """At the `chosen` rows the variable is that of `law` at `rows`, plus `offsets`."""

    chosen: Host
    law: Law
    rows: Host
    offsets: Host | None = None


class Routed(Law):
    @abstractmethod
    def _routes(self, rows: Host) -> list[Route]:
        """Routes that cover each row once, and keep the rows' order."""

    def _used_routes(self, rows: Host) -> list[Route]:
        return [route for route in self._routes(rows) if route.rows.size]

    def _gather(self, rows: Host, ask: Callable[[Route], Estimate], width: int = 0) -> Estimate:
        parts = [(route.chosen, ask(route)) for route in self._used_routes(rows)]
        return scatter((rows.size, width) if width else rows.shape, parts, np.nan)

    def _pairs(self, kind: Kind, rows: Host, x: Host, job: Job) -> Estimate:
        def ask(route: Route) -> Estimate:
            points = x[route.chosen]
            if route.offsets is not None:
                # An atom sits at the offset, so rounding must not decide the side.
                noise = 4 * EPS * (route.offsets + route.rows)
                points = np.where(
                    np.abs(points - route.offsets) <= noise, 0, points - route.offsets
                )
            return route.law._at(kind, route.rows, points, job)

        return self._gather(rows, ask)

    def _grid(self, kind: Kind, rows: Host, x: Host, job: Job) -> Iterator[Block]:
        for route in self._used_routes(rows):
            numbers = np.arange(rows.size)[route.chosen]
            is_plain = route.offsets is None and route.law._is_discrete == self._is_discrete
            if is_plain and np.array_equal(route.rows, rows[route.chosen]):
                blocks = route.law._grid(kind, route.rows, x, job)
            else:
                blocks = super()._grid(kind, rows[route.chosen], x, job)
            yield from (block._replace(rows=numbers[block.rows]) for block in blocks)

    def _quantiles(self, upper: bool, rows: Host, q: Host, job: Job) -> Estimate:
        def ask(route: Route) -> Estimate:
            found = route.law._quantiles(upper, route.rows, q[route.chosen], job)
            return found._replace(value=found.value + _offsets(route))

        return self._gather(rows, ask)

    def _moments(self, rows: Host, order: int, job: Job) -> Estimate:
        def ask(route: Route) -> Estimate:
            def inner(k: int) -> Estimate:
                return _by_distinct_row(route, lambda some: route.law._moments(some, k, job))

            if route.offsets is None:
                return inner(order)
            value, error, cause = exact(route.offsets**order)
            for k in range(1, order + 1):
                found, weight = inner(k), comb(order, k) * route.offsets ** (order - k)
                value = value + np.where(weight == 0, 0, weight * found.value)
                error, cause = error + weight * found.error, found.cause
            return Estimate(value, error, cause)

        return self._gather(rows, ask)

    def _variances(self, rows: Host, job: Job) -> Estimate:
        return self._gather(
            rows,
            lambda route: _by_distinct_row(route, lambda some: route.law._variances(some, job)),
        )

    def _transforms(self, rows: Host, s: Host, job: Job) -> Estimate:
        def ask(route: Route) -> Estimate:
            found = _by_distinct_row(route, lambda some: route.law._transforms(some, s, job))
            if route.offsets is None:
                return found
            offsets = route.offsets[:, None]
            value = offsets * mean_decay(offsets * s) + np.exp(-offsets * s) * found.value
            return found._replace(value=value)

        return self._gather(rows, ask, s.size)

    def _scales(self, rows: Host) -> Host:
        return self._gather(rows, lambda route: exact(route.law._scales(route.rows))).value

    def _support(self, rows: Host) -> tuple[Host, Host]:
        def ask(route: Route) -> Estimate:
            return exact((np.array(route.law._support(route.rows)) + _offsets(route)).T)

        ends = self._gather(rows, ask, 2).value
        return ends[:, 0], ends[:, 1]


def _offsets(route: Route) -> Host:
    return 0.0 if route.offsets is None else route.offsets


def _by_distinct_row(route: Route, ask: Callable[[Host], Estimate]) -> Estimate:
    rows, source = np.unique(route.rows, return_inverse=True)
    value, error, cause = ask(rows)
    return Estimate(value[source], error[source], cause)
