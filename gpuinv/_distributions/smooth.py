"""Laws that are costly per point but smooth, so that a large grid is interpolated."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._backend.memory import reserve
from .._base.accuracy import ROUND_OFF, Estimate
from .._base.checks import to_host
from .._base.grouping import distinct_numbers, distinct_with_places
from .._base.progress import track_several
from .._base.types import Host
from .._inversion.panels import Panels, Surface, distinct, fit
from .goal import (
    ABOVE_SUPPORT,
    SMALLEST_FLOAT,
    Block,
    Goal,
    Kind,
    convert,
    convert_values,
    only_where,
    scatter,
)
from .jumps import ON_JUMP, Jumps, hidden_error
from .law import Law
from .tilts import Chernoff

#: Points farther out than this many scales get a bound instead of a value.
_FARTHEST = 1e30
#: A rough law is inverted at each point, up to this many x and this many points in all; tuned.
_MOST_ROUGH_X, _MOST_ROUGH_POINTS = 4096, 4 * 10**6
#: The nodes in one block of rows, and the bytes that each takes with its temporaries: 250 MB.
_MOST_NODES, _BYTES_PER_NODE = 2**21, 120
#: Pairs are inverted at their own x up to this many nodes. Interpolating could take more marches.
_FEW_NODES = 2**16
#: About the nodes that any number of x need: ten octaves of 24.
_TYPICAL_COLUMNS = 240
#: Beyond this many scales a log tail may turn sharply from one slope to another. Its panels are
#: divided at once there, since each further round marches again; tuned on real days.
_STRAIGHT = 10.0
NO_TILT = (
    "Small probabilities cannot keep their digits here, because the tail is heavy or the method "
    "has no exponential tilt. Their absolute error is near 1e-13 at best, so ask for `atol`."
)


class _WantedGrid(NamedTuple):
    """Values on the grid (rows, x), which are known where they were `wanted`."""

    rows: Host
    x: Host
    wanted: Host
    found: Estimate

    def shared_with(self, rows: Host, x: Host) -> tuple[tuple[Host, Host], Estimate]:
        """The places in another grid whose values are known here, and those values."""
        _, row, own_row = np.intersect1d(rows, self.rows, return_indices=True)
        _, column, own_column = np.intersect1d(x, self.x, return_indices=True)
        i, j = np.nonzero(self.wanted[np.ix_(own_row, own_column)])
        return (row[i], column[j]), self.found.take((own_row[i], own_column[j]))


class Smooth(Law):
    """A family that gives tails on a grid of nodes. Large grids, pairs and quantiles follow."""

    @abstractmethod
    def _nodes(self, domain: Kind, rows: Host, x: Host, wanted: Host, goal: Goal) -> Estimate:
        """The table (rows, x) of "sf", "density" or, given tilts, "logsf", where `wanted`."""

    @abstractmethod
    def _chernoff(self, rows: Host) -> Chernoff | None:
        """None if the law cannot be tilted."""

    @property
    def is_rough(self) -> bool:
        return False

    @property
    def _origins(self) -> Host | None:
        """The rows at which the law is not smooth in its index. None if it is nowhere smooth."""
        return None

    def _jumps(self, rows: Host) -> Iterator[Jumps]:
        """Where the tail may jump."""
        return iter(())

    def _hidden_error(self, rows: Host, x: Host, error: Host) -> Host:
        """What jumps may hide from the estimates `error` on the grid (rows, x)."""
        return hidden_error(self._jumps(rows), x, error)

    def _blocks(self, rows: Host, most: int) -> list[slice]:
        """Parts of the ascending `rows` that are best solved apart, of about `most` rows each."""
        return [slice(0, rows.size)]

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        """In blocks of rows, so that the table of nodes stays within its budget."""
        rows, row = distinct_with_places(rows)
        blocks = self._blocks(rows, _MOST_NODES // min(x.size // rows.size * 8, _TYPICAL_COLUMNS))
        parts = []
        for block in track_several(blocks, "scenarios"):
            own = (row >= block.start) & (row < block.stop) if len(blocks) > 1 else slice(None)
            found = self._block_pairs(kind, rows[block], row[own] - block.start, x[own], goal)
            parts.append((own, found))
        return scatter(x.shape, parts, np.nan)

    def _block_pairs(self, kind: Kind, rows: Host, row: Host, x: Host, goal: Goal) -> Estimate:
        """At (rows[row], x)."""
        domain, reach = self._approach(kind, rows, goal)
        near, parts = x <= reach, []
        if not near.all():
            parts.append((~near, self._beyond(kind, domain, rows[row[~near]], reach, goal)))
        if near.any():
            used, row = distinct_numbers(row[near])
            x, column = np.unique(x[near], return_inverse=True)
            surface = self._surface(domain, kind, rows[used], x, goal, (row, column))
            parts.append((near, convert(domain, kind, surface.at_pairs(row, column))))
        return scatter(near.shape, parts, np.nan)

    def grid(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Iterator[Block]:
        blocks = self._blocks(rows, _MOST_NODES // min(x.size, _TYPICAL_COLUMNS))
        for part in track_several(blocks, "scenarios"):
            for block in self._block_grid(kind, rows[part], x, goal):
                yield block._replace(rows=block.rows + part.start)

    def _block_grid(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Iterator[Block]:
        """Interpolate up to the reach of the tail. Beyond it a bound stands in for the values."""
        device = goal.device
        domain, reach = self._approach(kind, rows, goal)
        far = x.size - int(np.searchsorted(x, reach, side="right"))
        if far == x.size:
            yield from super().grid(kind, rows, x, goal)
            return
        surface = self._surface(domain, kind, rows, x[: x.size - far], goal)
        first, second = surface.axes
        goal.judge(convert(domain, kind, surface.estimate), first.nodes[:, None], second.nodes)
        if far:
            bound = self._beyond(kind, domain, rows, reach, goal)
            goal.judge(bound, rows, x[-1])
        for numbers, raw in surface.blocks(device):
            value, error = convert_values(device, domain, kind, raw), None
            if goal.wants_error:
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

    def _approach(self, kind: Kind, rows: Host, goal: Goal) -> tuple[Kind, float]:
        """What to invert, and up to which x."""
        farthest = _FARTHEST * float(self.scales(rows).max())
        if kind == "density":
            return kind, farthest
        if not goal.wants_digits(kind) or not (bounds := self._chernoff(rows)):
            return "sf", farthest
        if kind == "logsf":
            return kind, farthest
        return "logsf", min(farthest, bounds.reach(math.log(_floor(goal))))

    def _beyond(self, kind: Kind, domain: Kind, rows: Host, reach: float, goal: Goal) -> Estimate:
        """The limit at infinity, with the tail at `reach` as its error."""
        error = np.full(rows.size, np.inf if kind == "logsf" else _floor(goal))
        if domain == "sf" and kind != "logsf":
            # P(X > x) <= (1 - E exp(-X / x)) / (1 - 1 / e)
            some, row = distinct(rows)
            tails = self.transforms(some, np.array([1 / reach + 0j]), goal).value[:, 0]
            error = (1.6 * np.abs(tails) / reach)[slice(None) if row is None else row]
        cause = "x is too far out to resolve; ask for a smaller one."
        return Estimate(np.full(rows.size, ABOVE_SUPPORT[kind]), error, cause)

    def _surface(
        self,
        domain: Kind,
        kind: Kind,
        rows: Host,
        x: Host,
        goal: Goal,
        pairs: tuple[Host, Host] | None = None,
    ) -> Surface:
        """`domain` on nodes that serve `rows` by `x`, or only the `pairs` of their indices."""
        inner = goal.through(domain, kind)

        latest: _WantedGrid | None = None

        def at_nodes(rows: Host, x: Host, wanted: Host) -> Estimate:
            """Dividing some panels leaves the nodes of the others, which are not computed again."""
            nonlocal latest
            if latest is None:
                found = self._nodes(domain, rows, x, wanted, inner)
            else:
                places, known = latest.shared_with(rows, x)
                is_new = wanted.copy()
                is_new[places] = False
                fresh = self._nodes(domain, rows, x, is_new, inner)
                found = scatter(wanted.shape, [(slice(None), fresh), (places, known)], 0.0)
            latest = _WantedGrid(rows, x, wanted, found)
            return found

        def evaluate(axes: Sequence[Panels]) -> Estimate:
            first, second = axes
            shape = (first.nodes.size, second.nodes.size)
            what = f"A table of {shape[0]:,} by {shape[1]:,} nodes"
            reserve(_BYTES_PER_NODE * math.prod(shape), what)
            wanted = np.full(shape, pairs is None)
            if pairs is not None:
                wanted[first.representative[pairs[0]], second.representative[pairs[1]]] = True
                wanted = second.spread(first.spread(wanted, 0), 1)
            value, error, cause = at_nodes(first.nodes, second.nodes, wanted)
            # At x = 0 nothing is inverted, and the jumps may themselves need that value.
            if domain != "density" and self.is_rough and second.nodes[-1] > 0:
                unit = np.exp(value) if domain == "logsf" else 1.0
                hidden = self._hidden_error(first.nodes, second.nodes, error * unit)
                hidden = np.where(wanted & (hidden > 0), hidden / unit, 0)
                cause = ON_JUMP if hidden.max() > np.max(error, where=wanted, initial=0) else cause
                error = error + hidden
            if domain == "sf" and cause == ROUND_OFF and goal.wants_digits(kind):
                cause = NO_TILT
            return only_where(wanted, Estimate(value, error, cause))

        # Interpolating a rough function would only split its panels down to the points.
        is_small = x.size <= _MOST_ROUGH_X and x.size * rows.size <= _MOST_ROUGH_POINTS
        each = self.is_rough and is_small
        is_few = pairs is not None and x.size <= max(_TYPICAL_COLUMNS, _FEW_NODES // rows.size)
        origins = None if each else self._origins
        axes = [
            Panels.plain(rows) if origins is None else Panels.graded(rows, origins),
            Panels.plain(x) if each or is_few or self.is_discrete else Panels.graded(x),
        ]
        if domain == "logsf":
            axes[1] = axes[1].split(axes[1].nodes > _STRAIGHT * self.scales(rows[:1])[0])
        return fit(axes, evaluate, inner.allowed)


def _floor(goal: Goal) -> float:
    """A probability so small that it may be called 0."""
    return max(goal.least_allowed(0.0) / 100, SMALLEST_FLOAT / 100)
