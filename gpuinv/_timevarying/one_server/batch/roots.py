"""Where tails that are known on panels fall to some levels: a search in a few array operations."""

import math
from typing import NamedTuple

import numpy as np

from ...._backend.device import Device, device_of
from ...._base.grouping import ranks
from ...._base.types import Array, Host
from ...._inversion import chebyshev
from ...._inversion.quadrature import Pieces

#: A root is first placed in one of so many cells of its panel. Each of Newton's steps then doubles
#: its digits, and the size of the last counts as error.
_CELLS, _NEWTON_STEPS = 32, 4
#: An interpolant amplifies the errors at its nodes by less than this: the Lebesgue constant.
_AMPLIFICATION = 3.0
#: The last terms of a series, whose sum stands for the error of interpolating.
_LAST_TERMS = 2


class RowPanels(NamedTuple):
    """Ascending ranges (rows, panels), with `order` nodes each. Short rows end with empty ones."""

    lows: Host
    highs: Host
    order: int

    @classmethod
    def of(cls, pieces: Pieces, rows: int, order: int) -> "RowPanels":
        counts = np.bincount(pieces.ranges, minlength=rows)
        lows, highs = np.zeros((2, rows, max(1, counts.max())))
        at = ranks(counts)
        lows[at], highs[at] = pieces.low, pieces.high
        return cls(lows, highs, order)

    def at(self, u: Host) -> Host:
        """The matrix that takes values at the nodes to the interpolant at points of [-1, 1]."""
        return chebyshev.analysis(self.order) @ chebyshev.polynomials(u, self.order)


def falls_to(levels: Host, panels: RowPanels, tails: Array, errors: Array) -> tuple[Array, Array]:
    """The least x with a tail at or below each level, and its error: (scenarios, rows, levels).

    `tails` and `errors` are (scenarios, rows, nodes of all panels). A tail may jump or be flat
    between two panels, so a level that is not clear of its panel's ends has the error inf.
    """
    device, order = device_of(tails), panels.order
    xp, (count, rows, _), width = device.xp, tails.shape, panels.lows.shape[1]
    tails, levels = xp.reshape(tails, (-1, order)), device.put(levels)
    ends = np.hstack([panels.at(np.array([-1, 1])), chebyshev.analysis(order)[:, -_LAST_TERMS:]])
    found = xp.matrix_transpose(device.put(ends)) @ xp.matrix_transpose(tails)
    lefts, rights = found[0, :], found[1, :]
    noise = _AMPLIFICATION * xp.max(xp.reshape(errors, (-1, order)), axis=1)
    doubts = noise + xp.sum(xp.abs(found[2:, :]), axis=0)

    is_above = xp.reshape(rights, (-1, 1, width)) > levels[:, None]
    panel = xp.minimum(xp.count_nonzero(is_above, axis=2), device.put(np.array(width - 1)))
    firsts = xp.arange(0, count * rows * width, width, device=device.handle)
    place = xp.reshape(firsts[:, None] + panel, (-1,))
    panel, levels = xp.reshape(panel, (-1,)), xp.tile(levels, (count * rows,))
    before = xp.where(panel > 0, place - 1, place)
    left, right, doubt = (xp.take(array, place) for array in (lefts, rights, doubts))
    is_sure = (panel == 0) | (xp.take(rights - doubts, before) > levels)
    is_sure &= (xp.abs(left - levels) > doubt) & (right + doubt < levels)
    low, high = (xp.take(device.put(a.ravel()), place % (rows * width)) for a in panels[:2])

    u, slope, last_step = _root(device, panels, xp.take(tails, place, axis=0) - levels[:, None])
    radius, is_inside = (high - low) / 2, left > levels
    value = xp.where(is_inside, low + radius * (1 + u), low)
    error = xp.where(is_inside, radius * (doubt / xp.abs(slope) + xp.abs(last_step)), 0.0)
    error = xp.where(is_sure & (high > low), error, math.inf)
    return xp.reshape(value, (count, rows, -1)), xp.reshape(error, (count, rows, -1))


def _root(device: Device, panels: RowPanels, values: Array) -> tuple[Array, Array, Array]:
    """The zero in [-1, 1] of each falling interpolant, the slope there, and the last step to it.

    In barycentric form, p = sum(q v) / sum(q) and p' = sum(q (p - v) / d) / sum(q), with
    d = u - node and q = weight / d (Schneider and Werner 1986).
    """
    xp, nodes = device.xp, chebyshev.nodes(panels.order)
    weights = device.put(np.sqrt(1 - nodes**2) * (-1.0) ** np.arange(nodes.size))[:, None]
    values, nodes = 1.0 * xp.matrix_transpose(values), device.put(nodes)[:, None]
    between_cells = device.put(panels.at(np.linspace(-1, 1, _CELLS + 1)[1:-1]).T)
    cell = xp.astype(xp.count_nonzero(between_cells @ values > 0, axis=0), xp.float64)
    u = (2 * cell + 1) / _CELLS - 1
    for _ in range(_NEWTON_STEPS):
        reciprocals = 1 / (u - nodes)
        shares = weights * reciprocals
        total = xp.sum(shares, axis=0)
        value = xp.sum(shares * values, axis=0) / total
        shares *= reciprocals
        slope = xp.sum(shares * (value - values), axis=0) / total
        step = value / slope
        u = u - step
    return u, slope, xp.where(xp.abs(u) <= 1, step, math.inf)
