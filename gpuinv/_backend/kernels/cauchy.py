"""The Cauchy sum over conjugate pairs of nodes on a vertical line, (7) in docs/method.md.

    S(z) = sum_k w_k / (z + i y_k) + conj(w_k) / (z - i y_k)
         = 2 sum_k (z Re w_k + y_k Im w_k) / (z^2 + y_k^2)

The second form has real weights and one real reciprocal per conjugate pair. It squares
twice, so |z + i y| must stay between 1e-75 and 1e75.
"""

from typing import Any, NamedTuple

from ..._base.types import Array
from ..device import Device
from ..elementary import as_complex, as_real, compose
from . import numba_host

#: With more rows of weights, a matrix product beats a fused kernel. Measured with Numba.
_MOST_FUSED_ROWS = 24
#: With more rows of weights than this many for each node, it pays to make one matrix of the two,
#: which spares the passes over the result; measured.
_ROWS_FOR_ONE_MATRIX = 1.0


def cauchy_sum(device: Device, weights: Array, heights: Array, points: Array) -> Array:
    """S for weights (batch, rows, k), heights (k,) and points (batch, n): (batch, rows, n)."""
    if (kernels := fused_kernels(device, "cauchy")) and weights.shape[1] <= _MOST_FUSED_ROWS:
        return kernels.cauchy(weights, heights, points)
    return portable_sum(device, weights, heights, points)


def fused_kernels(device: Device, name: str) -> Any:
    """The kernels of `device`, if it can use the one of that `name` without a wait; or None."""
    return device.kernels or (numba_host.loaded(name) if device.is_host else None)


class Reciprocals(NamedTuple):
    """1 / (z^2 + y^2) as two real matrices (..., k, n), so that S is a matrix product."""

    device: Device
    heights: Array
    #: z and -Im z^2, of the shape (..., 1, n).
    points: Array
    imag: Array
    #: Re(z^2 + y^2) / |z^2 + y^2|^2, and 1 / |z^2 + y^2|^2.
    real: Array
    reciprocal: Array

    @classmethod
    def of(cls, device: Device, heights: Array, points: Array) -> "Reciprocals":
        squared = points * points
        imag = -device.xp.imag(squared)
        # The product makes the real parts contiguous, which the sum below needs to be quick.
        real = 1.0 * device.xp.real(squared) + (heights * heights)[:, None]
        reciprocal = real * real
        reciprocal += imag * imag
        reciprocal = 1 / reciprocal
        real *= reciprocal
        return cls(device, heights, points, imag, real, reciprocal)

    @property
    def by_point(self) -> tuple[Array, ...]:
        """The fields that have the axes of `points`."""
        return self.points, self.imag, self.real, self.reciprocal

    def sums(self, weights: Array) -> Array:
        """S for weights (..., rows, k)."""
        xp, rows = self.device.xp, weights.shape[-2]
        if rows > _ROWS_FOR_ONE_MATRIX * self.heights.shape[0]:
            return as_complex(as_real(weights) @ self._as_one_matrix())
        doubled = 2 * weights
        parts = xp.concat([xp.real(doubled), self.heights * xp.imag(doubled)], axis=-2)
        sums = compose(parts @ self.real, (parts @ self.reciprocal) * self.imag)
        return self.points * sums[..., :rows, :] + sums[..., rows:, :]

    def pulled(self, rows: Array) -> Array:
        """For `rows` (..., rows, n), the p (..., rows, k) with Re(rows . S) = Re(p . weights)."""
        xp, count = self.device.xp, rows.shape[-2]
        turned = rows * self.points
        both = xp.concat([turned, xp.broadcast_to(rows, turned.shape)], axis=-2)
        sums = (2 * xp.real(both)) @ xp.matrix_transpose(self.real)
        sums -= (xp.imag(both) * (2 * self.imag)) @ xp.matrix_transpose(self.reciprocal)
        return compose(sums[..., :count, :], -self.heights * sums[..., count:, :])

    def _as_one_matrix(self) -> Array:
        """The real matrix (..., 2 k, 2 n) that acts on weights and gives sums, as real pairs."""
        xp = self.device.xp
        terms = compose(self.real, self.reciprocal * self.imag)
        rows = xp.stack([terms * (2 * self.points), terms * (2 * self.heights)[:, None]], axis=-2)
        return as_real(xp.reshape(rows, (*terms.shape[:-2], -1, terms.shape[-1])))


def portable_sum(device: Device, weights: Array, heights: Array, points: Array) -> Array:
    """`cauchy_sum` in array code, in tiles whose reciprocals stay in the cache."""
    (batch, rows, nodes), width = weights.shape, points.shape[1]
    if 0 in (batch, rows, nodes, width):
        return device.zeros((batch, rows, width), is_complex=True)

    def tile(members: slice, columns: slice) -> Array:
        table = Reciprocals.of(device, heights, points[members, columns][:, None, :])
        return table.sums(weights[members, ...])

    columns = device.tiles(width, 2 * nodes, least=max(64, rows))
    return device.join(
        [
            device.join([tile(members, part) for part in columns], axis=2)
            for members in device.tiles(batch, 2 * nodes * width)
        ]
    )
