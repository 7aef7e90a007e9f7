"""Steps of a kind that is taken often, as two products with real matrices. Host only.

A step, (4) to (8) in docs/method.md, is affine in the state f. With `feed` the factor on its
arrivals, and complex vectors written as real ones with the two parts interleaved,

    B = gather f + feed arrivals,        f' = kept f + scatter B + feed source.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Host
from .cauchy_numba import VECTOR
from .stretches import Carrier, Stretches

#: Pairs of a node s and a node xi in all cached matrices, at 64 bytes a pair: 256 MiB.
MOST_CACHED_PAIRS = 2**22


class StepMatrices(NamedTuple):
    """Each array has one entry for each kind. Rows of the matrices are padded to whole vectors."""

    gather: Host
    arrivals: Host
    scatter: Host
    kept: Host
    source: Host


class MatrixCache:
    """The matrices of the kinds that were met so far, which the legs of one march share."""

    def __init__(self) -> None:
        self._entries: dict[tuple[Any, ...], int] = {}
        self._matrices: StepMatrices | None = None

    def of(
        self, line: Carrier, stretches: Stretches, xi_weights: Host, tails: Host
    ) -> tuple[StepMatrices, Host]:
        """The matrices, and the entry for each of `stretches`. `tails` is hc (kinds, nodes)."""
        rows = zip(stretches.table.tolist(), tails, strict=True)
        keys = [(*row, tail.tobytes()) for row, tail in rows]
        sizes = (tails.shape[1], xi_weights.size)
        most = max(MOST_CACHED_PAIRS // math.prod(sizes), len(keys))
        if len(self._entries.keys() | keys) > most:
            self._entries.clear()
        matrices = self._with_room(len(self._entries.keys() | keys), most, *sizes)
        for kind, key in enumerate(keys):
            if key not in self._entries:
                entry = self._entries[key] = len(self._entries)
                out = StepMatrices(*(array[entry] for array in matrices))
                _fill(out, line, stretches[np.array([kind])], xi_weights, tails[kind])
        return matrices, np.array([self._entries[key] for key in keys])

    def _with_room(self, needed: int, most: int, nodes: int, xi_nodes: int) -> StepMatrices:
        """Room grows fourfold at a time, since memory that is never written costs nothing."""
        if (old := self._matrices) and len(old.kept) >= needed:
            return old
        room = min(4 * needed, most)
        self._matrices = StepMatrices(
            np.zeros((room, 2 * xi_nodes, -(-2 * nodes // VECTOR) * VECTOR)),
            np.zeros((room, xi_nodes), dtype=complex),
            np.zeros((room, 2 * nodes, -(-2 * xi_nodes // VECTOR) * VECTOR)),
            *np.zeros((2, room, nodes), dtype=complex),
        )
        for before, after in zip(old or (), self._matrices, strict=False):
            after[: len(self._entries)] = before[: len(self._entries)]
        return self._matrices


def _fill(
    out: StepMatrices, line: Carrier, stretch: Stretches, xi_weights: Host, tail: Host
) -> None:
    """Write the arrays of one kind."""
    roots, heights = stretch.roots[0], stretch.xi_nodes.imag
    sums = _cauchy_matrix(line.relative(roots), line.heights)
    calibration = 1 / (_applied(sums, line.known) * (roots + line.pole))
    _write_parts(out.gather, sums * stretch.boundary(calibration, 0)[0].T)
    out.arrivals[:] = stretch.boundary(0, 1)[0, 0]
    points, inflows = stretch.poles(line.nodes, tail[None, :])
    sums = _cauchy_matrix(points[0, 0], heights)
    out.kept[:] = _applied(sums, xi_weights)
    out.source[:] = inflows[0, 0] * line.weights * _applied(sums, xi_weights / stretch.xi[0, 0])
    sums *= -line.weights[:, None]
    _write_parts(out.scatter, sums)
    # The sum takes xi_weights B. On real pairs, that factor moves to the rows as its conjugate.
    out.scatter.view(complex)[:, : xi_weights.size] *= xi_weights.conj()


def _cauchy_matrix(points: Host, heights: Host) -> Host:
    """The Cauchy sum as (points, 2 k): Re w acts by 2 z / (z^2 + y^2), and Im w with y for z."""
    matrix = np.empty((points.size, heights.size, 2), dtype=complex)
    reciprocal = 2 / ((points * points)[:, None] + heights * heights)
    np.multiply(reciprocal, points[:, None], out=matrix[..., 0])
    np.multiply(reciprocal, heights, out=matrix[..., 1])
    return matrix.reshape(points.size, -1)


def _applied(sums: Host, weights: Host) -> Host:
    """The sums for complex `weights`. `einsum` leaves the threads of BLAS asleep."""
    return np.einsum("pk,k->p", sums, np.ascontiguousarray(weights).view(float))


def _write_parts(out: Host, rows: Host) -> None:
    out[::2, : rows.shape[1]], out[1::2, : rows.shape[1]] = rows.real, rows.imag


def take_steps(
    order: Host, carries: Host, feeds: Host, matrices: StepMatrices, states: Host, boundaries: Host
) -> None:
    """Fill `states` from their first column, and `boundaries`. `order` holds entries.

    Scenarios need not keep pace, so the kind that most of them wait for goes next.
    """
    width, xi_width = 2 * states.shape[2], 2 * boundaries.shape[2]
    # Shifted by 2: a scenario that is done waits for 0, and one that skips a step for 1.
    order = np.pad(order, [(0, 0), (0, 1)], constant_values=-2) + 2
    position, waiting = np.zeros(len(order), dtype=int), order[:, 0].copy()
    while (counts := np.bincount(waiting)[1:]).size:
        entry = int(counts.argmax()) - 1
        rows = (waiting == entry + 2).nonzero()[0]
        at = rows, position[rows]
        state, boundary = states[at], 0
        if entry >= 0:
            gather, arrivals, scatter, kept, source = (array[entry] for array in matrices)
            state.view(float)[...] *= carries[at][:, None]
            boundary = (state.view(float) @ gather[:, :width].T).view(complex)
            boundary += feeds[at][:, None] * arrivals
            state *= kept
            state += (boundary.view(float) @ scatter[:, :xi_width].T).view(complex)
            state += feeds[at][:, None] * source
        position[rows] += 1
        states[rows, position[rows]], boundaries[at] = state, boundary
        waiting[rows] = order[rows, position[rows]]
