"""The Cauchy sum over conjugate pairs of nodes on a vertical line, (7) in docs/method.md.

    S(z) = sum_k w_k / (z + i y_k) + conj(w_k) / (z - i y_k)
         = 2 sum_k (z Re w_k + y_k Im w_k) / (z^2 + y_k^2)

The second form has real weights and one real reciprocal per conjugate pair. It squares
twice, so |z + i y| must stay between 1e-75 and 1e75.
"""

from typing import Any

from ..._base.types import Array
from ..device import Device
from ..elementary import compose
from . import numba_host

#: With more rows of weights, a matrix product beats a fused kernel. Measured with Numba.
_MOST_FUSED_ROWS = 24


def cauchy_sum(device: Device, weights: Array, heights: Array, points: Array) -> Array:
    """S for weights (batch, rows, k), heights (k,) and points (batch, n): (batch, rows, n)."""
    if (kernels := fused_kernels(device)) and weights.shape[1] <= _MOST_FUSED_ROWS:
        return kernels.cauchy(weights, heights, points)
    return portable_sum(device, weights, heights, points)


def fused_kernels(device: Device) -> Any:
    """The kernels that `device` can use without a wait, or None."""
    return device.kernels or (numba_host.loaded() if device.is_host else None)


class Reciprocals:
    """1 / (z^2 + y^2) as two real matrices (..., k, n), so that S is a matrix product."""

    def __init__(self, device: Device, heights: Array, points: Array) -> None:
        """`points` has the shape (..., 1, n)."""
        self._device, self._heights, self._points = device, heights, points
        squared = points * points
        self._imag = device.xp.imag(squared)
        real = device.xp.real(squared) + (heights * heights)[:, None]
        reciprocal = real * real
        reciprocal += self._imag * self._imag
        reciprocal **= -1
        real *= reciprocal
        self._real, self._reciprocal = real, reciprocal

    def sums(self, weights: Array) -> Array:
        """S for weights (..., rows, k)."""
        xp, rows = self._device.xp, weights.shape[-2]
        parts = xp.concat([2 * xp.real(weights), (2 * self._heights) * xp.imag(weights)], axis=-2)
        sums = compose(parts @ self._real, (parts @ self._reciprocal) * -self._imag)
        return self._points * sums[..., :rows, :] + sums[..., rows:, :]


def portable_sum(device: Device, weights: Array, heights: Array, points: Array) -> Array:
    """`cauchy_sum` in array code, in tiles whose reciprocals stay in the cache."""
    (batch, rows, nodes), width = weights.shape, points.shape[1]
    if 0 in (batch, rows, nodes, width):
        return device.zeros((batch, rows, width), is_complex=True)

    def tile(members: slice, columns: slice) -> Array:
        table = Reciprocals(device, heights, points[members, columns][:, None, :])
        return table.sums(weights[members, ...])

    columns = device.tiles(width, 2 * nodes, least=max(64, rows))
    return device.join(
        [
            device.join([tile(members, part) for part in columns], axis=2)
            for members in device.tiles(batch, 2 * nodes * width)
        ]
    )
