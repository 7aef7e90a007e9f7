"""Laws that are costly per point but smooth, so that a large grid is interpolated."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from .._backend.memory import reserve
from .._base.accuracy import ROUND_OFF, Estimate, Tolerance
from .._base.checks import to_host
from .._base.types import Host
from .._inversion.panels import Panels, Surface, distinct, fit
from .job import ABOVE_SUPPORT, SMALLEST_FLOAT, Block, Job, Kind, convert, convert_values, scatter
from .law import Law
from .tilts import Chernoff

#: Points farther out than this many scales get a bound instead of a value.
_FARTHEST = 1e30
_MOST_ROUGH_POINTS = (4096, 4 * 10**6)
_ON_JUMP = "The tail jumps at this x, and an inversion gives the middle. Ask for a larger x."
NO_TILT = (
    "No exponential tilt is available (the tail is heavy, or the method has none), so small "
    "probabilities have an absolute error near 1e-13 at best. Ask for `atol` instead."
)


class Smooth(Law):
    @abstractmethod
    def _nodes(self, domain: Kind, rows: Host, x: Host, wanted: Host, job: Job) -> Estimate:
        """ "sf", "density" or, given tilts, "logsf" on a grid. Only the `wanted` points count."""

    @abstractmethod
    def _chernoff(self, rows: Host) -> Chernoff | None:
        """None if the law cannot be tilted."""

    @property
    def _is_rough(self) -> bool:
        return False

    @property
    def _origins(self) -> Host | None:
        """The rows at which the law is not smooth in its index. None if it is nowhere smooth."""
        return None

    def _jumps(self, rows: Host, x: Host) -> tuple[Host, float] | None:
        """The grid points that may lie on a jump, and the least distance between jumps."""
        return None

    def _pairs(self, kind: Kind, rows: Host, x: Host, job: Job) -> Estimate:
        domain, reach = self._approach(kind, np.unique(rows), job)
        near, parts = x <= reach, []
        if not near.all():
            parts.append((~near, self._beyond(kind, domain, rows[~near], reach, job)))
        if near.any():
            (rows, row), (x, column) = (np.unique(a[near], return_inverse=True) for a in (rows, x))
            surface = self._surface(domain, kind, rows, x, job, (row, column))
            parts.append((near, convert(domain, kind, surface.at_pairs(row, column))))
        return scatter(near.shape, parts, np.nan)

    def _grid(self, kind: Kind, rows: Host, x: Host, job: Job) -> Iterator[Block]:
        device = job.device
        domain, reach = self._approach(kind, rows, job)
        far = x.size - int(np.searchsorted(x, reach, side="right"))
        if far == x.size:
            yield from super()._grid(kind, rows, x, job)
            return
        surface = self._surface(domain, kind, rows, x[: x.size - far], job)
        first, second = surface.axes
        job.judge(convert(domain, kind, surface.estimate), first.nodes[:, None], second.nodes)
        if far:
            bound = self._beyond(kind, domain, rows, reach, job)
            job.judge(bound, rows, x[-1])
        for numbers, raw in surface.blocks(device):
            value, error = convert_values(device, domain, kind, raw), None
            if job.wants_error:
                error = surface.estimate.error[first.representative[numbers]]
                error = error[:, second.representative]
                if domain != kind:
                    error = convert(domain, kind, Estimate(to_host(raw), error)).error
            if far:
                filler = device.zeros((numbers.size, far)) + ABOVE_SUPPORT[kind]
                value = device.join([value, filler], axis=1)
                if error is not None:
                    error = np.hstack([error, np.repeat(bound.error[numbers, None], far, axis=1)])
            yield Block(numbers, value, error)

    def _approach(self, kind: Kind, rows: Host, job: Job) -> tuple[Kind, float]:
        """What to invert, and up to which x."""
        farthest = _FARTHEST * float(self._scales(rows).max())
        if kind == "density":
            return kind, farthest
        if not job.wants_digits(kind) or not (bounds := self._chernoff(rows)):
            return "sf", farthest
        if kind == "logsf":
            return kind, farthest
        return "logsf", min(farthest, bounds.reach(math.log(_floor(job))))

    def _beyond(self, kind: Kind, domain: Kind, rows: Host, reach: float, job: Job) -> Estimate:
        """The limit at infinity, with the tail at `reach` as its error."""
        error = np.full(rows.size, np.inf if kind == "logsf" else _floor(job))
        if domain == "sf" and kind != "logsf":
            # P(X > x) <= (1 - E exp(-X / x)) / (1 - 1 / e)
            some, row = distinct(rows)
            tails = self._transforms(some, np.array([1 / reach + 0j]), job).value[:, 0]
            error = (1.6 * np.abs(tails) / reach)[slice(None) if row is None else row]
        cause = "x is too far out to resolve; ask for a smaller one."
        return Estimate(np.full(rows.size, ABOVE_SUPPORT[kind]), error, cause)

    def _half_jumps(self, rows: Host, x: Host, where: Host, step: float, job: Job) -> Host:
        """Exactly on a jump an inversion settles on the middle, so look to both sides."""
        half = np.zeros(where.shape)
        if (columns := where.any(axis=0)).any():
            offsets = min(step, self._scales(rows).min()) / 16 * np.array([-2, -1, 1, 2])
            points, place = np.unique(x[columns, None] + offsets, return_inverse=True)
            wanted, loose = np.ones((rows.size, points.size), dtype=bool), job.to(Tolerance(1e-4))
            beside = self._nodes("sf", rows, points, wanted, loose).value[:, place.reshape(-1, 4)]
            half[:, columns] = np.abs(beside @ np.array([-0.5, 1, -1, 0.5]))
        return half * where

    def _surface(
        self,
        domain: Kind,
        kind: Kind,
        rows: Host,
        x: Host,
        job: Job,
        pairs: tuple[Host, Host] | None = None,
    ) -> Surface:
        inner = job.through(domain, kind)

        def evaluate(axes: Sequence[Panels]) -> Estimate:
            first, second = axes
            shape = (first.nodes.size, second.nodes.size)
            reserve(120 * math.prod(shape), f"A table of {shape[0]:,} by {shape[1]:,} nodes")
            wanted = np.full(shape, pairs is None)
            if pairs is not None:
                wanted[first.representative[pairs[0]], second.representative[pairs[1]]] = True
                wanted = second.spread(first.spread(wanted, 0), 1)
            value, error, cause = self._nodes(domain, first.nodes, second.nodes, wanted, inner)
            if domain != "density" and (jumps := self._jumps(first.nodes, second.nodes)):
                half = self._half_jumps(first.nodes, second.nodes, jumps[0] & wanted, jumps[1], job)
                error = error + (half / np.exp(value) if domain == "logsf" else half)
                cause = _ON_JUMP if half.max() >= error.max() / 2 else cause
            if domain == "sf" and cause == ROUND_OFF and job.wants_digits(kind):
                cause = NO_TILT
            return Estimate(np.where(wanted, value, 0), np.where(wanted, error, 0), cause)

        # Interpolating a rough function would only split its panels down to the points.
        each = self._is_rough and np.all(
            [x.size, x.size * rows.size] <= np.array(_MOST_ROUGH_POINTS)
        )
        origins = None if each else self._origins
        axes = [
            Panels.plain(rows) if origins is None else Panels.graded(rows, origins),
            Panels.plain(x) if each or self._is_discrete else Panels.graded(x),
        ]
        return fit(axes, evaluate, inner.allowed)


def _floor(job: Job) -> float:
    """A probability so small that it may be called 0."""
    return max(job.least_allowed(0.0) / 100, SMALLEST_FLOAT / 100)
