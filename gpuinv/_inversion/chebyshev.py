"""Chebyshev interpolation on [-1, 1]."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from .._backend.device import device_of
from .._base.types import Array, Host

#: A piece's ends are sampled this far inside, so that a jump on an edge belongs to neither side.
_INSIDE = 1e-9
#: A piece below this part of its position is not halved: its nodes are a few roundings apart.
_NARROWEST = 1e-13


@cache
def nodes(order: int) -> Host:
    """The zeros of T_order, ascending."""
    return -np.cos(np.pi * (np.arange(order) + 0.5) / order)


@cache
def fractions(order: int) -> Host:
    """The nodes on [0, 1]."""
    return (1 + nodes(order)) / 2


@cache
def analysis(order: int) -> Host:
    """The matrix for which ``values @ matrix`` are the coefficients of the interpolant."""
    odd = 2 * np.arange(order)[::-1, None] + 1
    matrix = np.cos(np.pi * (odd * np.arange(order) % (4 * order)) / (2 * order)) * (2 / order)
    matrix[:, 0] /= 2
    return matrix


@cache
def _last_rows(order: int, dtype: np.dtype[Any]) -> Host:
    return analysis(order)[:, -3:].T.astype(np.result_type(dtype, float), order="C")


def tail(values: Host) -> Host:
    """The size of the last coefficients along the last axis: the interpolation error."""
    order = values.shape[-1]
    sizes = np.abs(_last_rows(order, values.dtype) @ values.reshape(-1, order).T)
    return (sizes[0] + sizes[1] + sizes[2]).reshape(values.shape[:-1])


def basis(u: Array, order: int) -> Array:
    """T_0(u) .. T_(order-1)(u) along a new first axis, by T_(k+1) = 2 u T_k - T_(k-1)."""
    xp = device_of(u).xp
    twice, rows = 2 * u, [xp.ones_like(u), u]
    for _ in range(order - 2):
        row = twice * rows[-1]
        row -= rows[-2]
        rows.append(row)
    return xp.reshape(xp.concat(rows), (order, *u.shape))


def polynomials(u: Host, order: int) -> Host:
    """`basis` for a few points on the host, without its loop over the degrees."""
    return np.cos(np.multiply.outer(np.arange(order), np.arccos(np.clip(u, -1, 1))))


@cache
def _in_two_levels(order: int, side: int) -> Host:
    """From values at the nodes to the coefficients of T_(side a) T_b, for b < side."""
    table = basis(nodes(order), order)
    return np.linalg.inv((table[::side, None] * table[:side]).reshape(order, order))


def evaluate(values: Array, u: Array) -> Array:
    """One interpolant at many points. Two short recurrences take the place of a long one."""
    device, order, side = device_of(u), values.shape[0], 6
    coefficients = device.xp.reshape(values @ device.put(_in_two_levels(order, side)), (-1, side))
    inner = basis(u, side + 1)
    sums, outer = coefficients @ inner[:side, :], inner[side, :]
    later, last = sums[-1, :], 0.0
    for row in range(order // side - 2, 0, -1):  # Clenshaw's rule
        later, last = sums[row, :] + 2 * outer * later - last, later
    return sums[0, :] + outer * later - last


def interpolate(values: Host, u: Host) -> Host:
    """The interpolant of each row of `values` (points, order), at that row's `u`."""
    order = values.shape[-1]
    return np.einsum("pk,kp->p", values @ analysis(order), basis(u, order))


def sample_points(low: Host, high: Host, order: int) -> Host:
    """The nodes of each interval, along a new last axis."""
    return low[..., None] + (high - low)[..., None] * fractions(order)


def fit_pieces(
    function: Callable[[Host], Host],
    edges: Host,
    order: int,
    is_good: Callable[[Host, Host, Host, Host], Host],
    most_pieces: int,
) -> tuple[Host, Host, Host]:
    """Halve the pieces between `edges` until ``is_good(values, errors, low, high)``.

    Returns the edges, the values at each piece's nodes, and each piece's error. The error
    includes the misfit near both ends, where a jump could hide beyond the outermost nodes.
    """
    low, high, done = edges[:-1], edges[1:], []
    ends = np.array([-1 + _INSIDE, 1 - _INSIDE])
    at_ends, count = analysis(order) @ basis(ends, order), low.size
    while low.size:
        places = (1 + np.append(nodes(order), ends)) / 2
        points = low[:, None] + (high - low)[:, None] * places
        sampled = function(points.ravel()).reshape(points.shape)
        values = sampled[:, :order]
        errors = np.maximum(tail(values), np.abs(values @ at_ends - sampled[:, order:]).max(axis=1))
        good = is_good(values, errors, low, high) | (high - low <= _NARROWEST * high)
        count += np.sum(~good)
        good |= count > most_pieces
        done.append((low[good], values[good], errors[good]))
        middle = (low + high)[~good] / 2
        low, high = np.append(low[~good], middle), np.append(middle, high[~good])
    starts, values, errors = map(np.concatenate, zip(*done, strict=True))
    ascending = np.argsort(starts)
    return np.append(starts[ascending], edges[-1]), values[ascending], errors[ascending]
