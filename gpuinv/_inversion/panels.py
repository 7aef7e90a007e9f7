"""Many points on one axis, stood in for by a few Chebyshev nodes per panel.

Inverses are smooth on panels that shrink geometrically towards their singularities. So they
are computed and checked at the nodes only, and each further point costs a short dot product.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, groupby, pairwise

import numpy as np

from .._backend.device import HOST, Device, slices, swapped
from .._backend.threads import quiet_product
from .._base.accuracy import Estimate
from .._base.checks import to_host
from .._base.progress import track
from .._base.types import Array, Host
from . import chebyshev
from .contours import octave
from .refinement import Allowed

#: Nodes on a panel. With a singularity one panel's width away, the error is 5.8^-24 = 5e-19.
ORDER = 24
#: A bad panel is divided into this many parts, for this many rounds: 1,000 times in all.
_SPLIT, _MOST_ROUNDS = 4, 5
#: Division stops at this many nodes on all axes together, whose tables take 250 MB.
_MOST_NODES = 2**21
#: Points whose Chebyshev basis stays in the cache: 0.8 MB.
_POINTS_PER_BLOCK = 4096
#: Stands for the octave of the offset 0, and is below that of any float.
_AT_ORIGIN = -9999


def distinct(points: Host) -> tuple[Host, Host | None]:
    """The sorted distinct points, and where each point went (None if nothing moved)."""
    if (points[1:] > points[:-1]).all():
        return points, None
    return np.unique(points, return_inverse=True)


@dataclass(frozen=True, eq=False)
class Panels:
    """Panel p holds the sorted, distinct points cuts[p] to cuts[p + 1] - 1.

    Points may be complex, if those between two `origins` differ in their imaginary part only.
    """

    points: Host
    cuts: Host

    @classmethod
    def graded(cls, points: Host, origins: Host | None = None) -> "Panels":
        """Panels that halve towards 0, or towards the last of `origins` before each point."""
        if points.size <= ORDER:
            return cls.plain(points)
        if origins is None:
            least = points[min(points.searchsorted(0, side="right"), points.size - 1)]
            exponents = range(math.frexp(least)[1] - 1, math.frexp(points[-1])[1])
            edges = [0.0, *(math.ldexp(1.0, exponent) for exponent in exponents)]
            inner = points.searchsorted(edges, side="right")
        else:
            interval = np.maximum(np.searchsorted(origins, points) - 1, 0)
            offsets = np.abs(points - origins[interval])
            octaves = np.where(offsets > 0, octave(offsets), _AT_ORIGIN)
            inner = np.flatnonzero((np.diff(interval) != 0) | (np.diff(octaves) != 0)) + 1
        return cls(points, np.array(sorted({0, *inner.tolist(), points.size})))

    @classmethod
    def plain(cls, points: Host) -> "Panels":
        """Every point is its own node."""
        return cls(points, np.arange(points.size + 1))

    @cached_property
    def _counts(self) -> Host:
        return self.cuts[1:] - self.cuts[:-1]

    @cached_property
    def _is_dense(self) -> Host:
        """Whether each panel is interpolated."""
        return self._counts > ORDER

    @cached_property
    def _dense(self) -> Host:
        return self._is_dense.nonzero()[0]

    @property
    def is_plain(self) -> bool:
        return not self._dense.size

    @cached_property
    def _node_cuts(self) -> Host:
        return np.concatenate([[0], np.minimum(self._counts, ORDER).cumsum()])

    @cached_property
    def _dense_nodes(self) -> Host:
        return self._node_cuts[self._dense, None] + np.arange(ORDER)

    @cached_property
    def _ends(self) -> tuple[Host, Host]:
        return self.points[self.cuts[self._dense]], self.points[self.cuts[self._dense + 1] - 1]

    @cached_property
    def nodes(self) -> Host:
        skipped = (self.cuts - self._node_cuts)[:-1].repeat(np.minimum(self._counts, ORDER))
        nodes = self.points[np.arange(skipped.size) + skipped]
        nodes[self._dense_nodes] = chebyshev.sample_points(*self._ends, ORDER)
        return nodes

    @cached_property
    def representative(self) -> Host:
        """For each point, a node of its panel: itself if the panel is not interpolated."""
        counts = self._counts
        within = np.arange(self.points.size) - np.repeat(self.cuts[:-1], counts)
        return np.repeat(self._node_cuts[:-1], counts) + np.minimum(within, ORDER - 1)

    def spread(self, values: Host, axis: int) -> Host:
        """Give all nodes of an interpolated panel the largest of their values."""
        if not self._dense.size:
            return values
        moved = values.swapaxes(axis, 0).copy()
        moved[self._dense_nodes] = moved[self._dense_nodes].max(axis=1, keepdims=True)
        return moved.swapaxes(axis, 0)

    def interpolation_error(self, values: Host, axis: int) -> Host:
        moved = swapped(values, axis)
        error = np.zeros(moved.shape)
        tails = chebyshev.tail(moved[..., self._dense_nodes])
        error[..., self._dense_nodes] = np.fmin(tails, np.inf)[..., None]  # NaN becomes inf
        return swapped(error, axis)

    def split(self, bad_nodes: Host) -> "Panels":
        """Divide the interpolated panels that hold a bad node."""
        bad = bad_nodes[self._dense_nodes].any(axis=1)
        low, high = (end[bad, None] for end in self._ends)
        edges = low + (high - low) * (np.arange(1, _SPLIT) / _SPLIT)
        return Panels(self.points, np.union1d(self.cuts, np.searchsorted(self.points, edges)))

    def expander(self, device: Device, *, reused: bool = False) -> Callable[[Array], Array]:
        """A function from values at the nodes to values at the points, along the last axis."""
        if not self._dense.size:
            return lambda values: values
        xp, analysis = device.xp, device.put(chebyshev.analysis(ORDER))
        centres, radii = (self._ends[1] + self._ends[0]) / 2, (self._ends[1] - self._ends[0]) / 2
        counts = self._counts[self._dense]
        offsets = [0, *accumulate(counts.tolist())]
        local = self.points[self._is_dense.repeat(self._counts)]
        local -= centres.repeat(counts)
        local /= radii.repeat(counts)
        local = device.put(local.real)
        block = _POINTS_PER_BLOCK if device.is_host else device.tile // ORDER
        bases: dict[int, Array] = {}

        def basis_at(start: int) -> Array:
            if start not in bases:
                if not reused:
                    bases.clear()
                stop = min(start + block, offsets[-1])
                bases[start] = chebyshev.basis(local[start:stop], ORDER)
            return bases[start]

        def expand(values: Array) -> Array:
            parts, done = [], 0
            is_single = math.prod(values.shape[:-1]) == 1 and values.dtype == xp.float64
            for panel, node in enumerate(self._dense_nodes[:, 0].tolist()):
                if done < node:
                    parts.append(values[..., done:node])
                done = node + ORDER
                low, high = offsets[panel : panel + 2]
                if is_single and high - low > _POINTS_PER_BLOCK // 4:
                    own = xp.reshape(values[..., node:done], (ORDER,))
                    for part in slices(high - low, 2 * block):
                        line = chebyshev.evaluate(own, local[low:high][part])
                        parts.append(xp.reshape(line, (*values.shape[:-1], -1)))
                    continue
                coefficients = values[..., node:done] @ analysis
                for start in range(low - low % block, high, block):
                    columns = slice(max(low - start, 0), min(high - start, block))
                    parts.append(coefficients @ basis_at(start)[:, columns])
            if done < values.shape[-1]:
                parts.append(values[..., done:])
            return xp.concat(parts, axis=-1)

        return expand

    def part(self, points: slice, values: Host) -> tuple["Panels", Host]:
        """The panels of some of the points, and `values` (nodes, ...) at their nodes."""
        cuts = np.unique(np.clip(self.cuts, points.start, points.stop))
        some = Panels(self.points[points], cuts - points.start)
        # Each new node lies within the old panel of the points that it stands for.
        firsts = np.repeat(cuts[:-1] - some._node_cuts[:-1], np.diff(some._node_cuts))
        nodes, weights = self.stencils(firsts + np.arange(firsts.size), some.nodes)
        return some, sum((values[nodes[:, k]].T * weights[:, k]).T for k in range(ORDER))

    def runs(self, most_nodes: int) -> Iterator[tuple[slice, list[tuple[slice, bool]]]]:
        """Ranges of nodes, each with its runs of points and whether they are interpolated."""
        is_dense = self._is_dense
        batch = self._node_cuts[:-1] // most_nodes
        is_first = is_dense | np.append(True, is_dense[:-1] | (np.diff(batch) > 0))
        runs = pairwise([*np.flatnonzero(is_first).tolist(), is_dense.size])
        for _, group in groupby(runs, key=lambda run: batch[run[0]]):
            panels = list(group)
            nodes = slice(int(self._node_cuts[panels[0][0]]), int(self._node_cuts[panels[-1][1]]))
            yield nodes, [(slice(self.cuts[a], self.cuts[b]), is_dense[a]) for a, b in panels]

    def stencils(self, chosen: Host, at: Host | None = None) -> tuple[Host, Host]:
        """For each chosen point, the nodes that give its value, and their weights.

        With `at`, the same for other places in the panels of the chosen points.
        """
        nodes = np.repeat(self.representative[chosen, None], ORDER, axis=1)
        weights = np.zeros(nodes.shape)
        weights[:, 0] = 1
        panel: Host = np.searchsorted(self.cuts, chosen, side="right") - 1
        dense = self._is_dense[panel]
        rank = np.searchsorted(self._dense, panel[dense])
        low, high = (end[rank] for end in self._ends)
        places = self.points[chosen] if at is None else at
        local = ((2 * places[dense] - low - high) / (high - low)).real
        nodes[dense] = self._dense_nodes[rank]
        weights[dense] = quiet_product(chebyshev.basis(local, ORDER).T, chebyshev.analysis(ORDER).T)
        return nodes, weights


@dataclass(frozen=True)
class Surface:
    """A function on the nodes of some axes. Its errors hold between the nodes too."""

    axes: Sequence[Panels]
    estimate: Estimate

    def values(self, device: Device = HOST) -> Array:
        values = device.put(self.estimate.value)
        for axis, panels in enumerate(self.axes):
            values = swapped(panels.expander(device)(swapped(values, axis)), axis)
        return values

    def gathered(self, device: Device, home: Device) -> Array:
        """`values` on `home`. Those for the host are streamed there a tile at a time."""
        sizes = [panels.points.size for panels in self.axes]
        if not home.is_host or device.is_host or math.prod(sizes) <= device.tile:
            return home.adopt(self.values(device))
        axis, table = int(np.argmax(sizes)), self.estimate.value
        along, out = self.axes[axis], np.empty((*sizes, *table.shape[len(sizes) :]), table.dtype)
        for part in device.tiles(sizes[axis], out.size // sizes[axis]):
            some, values = along.part(part, table.swapaxes(axis, 0))
            axes = [some if i == axis else panels for i, panels in enumerate(self.axes)]
            own = Surface(axes, self.estimate._replace(value=values.swapaxes(axis, 0)))
            out[(slice(None),) * axis + (part,)] = to_host(own.values(device))
        return out

    def blocks(self, device: Device) -> Iterator[tuple[Host, Array]]:
        """The values on two axes, a few rows at a time, with the numbers of those rows."""
        first, second = self.axes
        if second.points.size < ORDER and not first.is_plain:  # stencils would outweigh the result
            for part in device.tiles(first.points.size, 4 * second.points.size):
                some, values = first.part(part, self.estimate.value)
                own = Surface([some, second], self.estimate._replace(value=values))
                yield np.arange(part.start, part.stop), own.values(device)
            return
        table, width = device.put(self.estimate.value), second.points.size
        batches = list(first.runs(max(ORDER, 8 * device.tile // width)))
        expand = second.expander(device, reused=len(batches) > 1 and width < 10**6)
        height = max(8, 2 * device.tile // width)
        for nodes, runs in track(batches, "filling the grid"):
            lines = expand(table[nodes, :])
            for points, is_dense in runs:
                numbers = np.arange(points.start, points.stop)
                start = int(first.representative[points.start]) - nodes.start
                if not is_dense:
                    yield numbers, lines[start : start + numbers.size, :]
                    continue
                for chunk in slices(numbers.size, max(height, _POINTS_PER_BLOCK)):
                    weights = device.put(first.stencils(numbers[chunk])[1])
                    for part in slices(weights.shape[0], height):
                        block = weights[part, :] @ lines[start : start + ORDER, :]
                        yield numbers[chunk][part], block

    def at_points(self, by_node: Host) -> Host:
        """Copy something that is constant on panels from the nodes to the points."""
        return by_node[np.ix_(*(panels.representative for panels in self.axes))]

    def at_pairs(self, rows: Host, columns: Host) -> Estimate:
        """The value at each pair of point numbers, on two axes."""
        first, second = self.axes
        table, error, cause = self.estimate
        nearest = first.representative[rows], second.representative[columns]
        if first.is_plain and second.is_plain:
            return Estimate(table[nearest], error[nearest], cause)
        value = np.empty(rows.size, table.dtype)
        order = np.argsort(rows, kind="stable")
        for part in slices(rows.size, _POINTS_PER_BLOCK):
            pairs = order[part]
            some_rows, row = np.unique(rows[pairs], return_inverse=True)
            nodes, weights = first.stencils(some_rows)
            # Rows that are not interpolated are copied, so that infinities stay as they are.
            lines = table[nodes[:, 0]]
            for node in np.unique(nodes[nodes[:, 0] != nodes[:, 1], 0]):
                members = nodes[:, 0] == node
                lines[members] = weights[members] @ table[node : node + ORDER]
            nodes, weights = second.stencils(columns[pairs])
            terms = lines[row[:, None], nodes] * weights
            value[pairs] = np.where(weights == 0, 0, terms).sum(axis=1)
        return Estimate(value, error[nearest], cause)


def fit(
    axes: Sequence[Panels], evaluate: Callable[[Sequence[Panels]], Estimate], allowed: Allowed
) -> Surface:
    """Evaluate at the nodes, dividing panels until interpolation adds little to the error."""
    for remaining in range(_MOST_ROUNDS, -1, -1):
        value, error, cause = evaluate(axes)
        limit = allowed(value)
        tails = [panels.interpolation_error(value, axis) for axis, panels in enumerate(axes)]
        error = _spread(axes, error)
        finer = []
        for axis, (panels, tail) in enumerate(zip(axes, tails, strict=True)):
            # A panel cannot be smoother than the error of its own nodes.
            bad = (tail > np.maximum(limit / 4, error)) | (np.isinf(tail) & np.isfinite(value))
            if bad.any():
                by_node = bad.swapaxes(axis, 0).reshape(bad.shape[axis], -1)
                panels = panels.split(by_node.any(axis=1))
            finer.append(panels)
        if finer == list(axes):
            break
        if not remaining or np.prod([panels.nodes.size for panels in finer]) > _MOST_NODES:
            cause = "The function is too rough to interpolate; ask for fewer points per call."
            break
        axes = finer
    # Each tail is constant on the panels of its own axis already.
    between = _spread(axes, sum(tails)) if len(axes) > 1 else tails[0]
    return Surface(axes, Estimate(value, error + between, cause))


def _spread(axes: Sequence[Panels], values: Host) -> Host:
    for axis, panels in enumerate(axes):
        values = panels.spread(values, axis)
    return values
