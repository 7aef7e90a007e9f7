"""The Cauchy sum over conjugate pairs of nodes on a vertical line: the one hot kernel.

    S(z) = sum_k w_k / (z + i y_k) + conj(w_k) / (z - i y_k)
         = 2 sum_k (z Re w_k + y_k Im w_k) / (z^2 + y_k^2)

The second form has real weights and one real reciprocal per conjugate pair. It squares
twice, so |z + i y| must stay between 1e-75 and 1e75.
"""

from .._base.types import Array
from . import cpu_kernel
from .device import Device
from .elementary import compose

#: With more rows of weights, a matrix product beats a fused kernel.
_MOST_FUSED_ROWS = 6


def cauchy_sum(
    device: Device,
    weights: Array,
    heights: Array,
    points: Array,
    affine: tuple[Array, Array] | None = None,
) -> Array:
    """S for weights (batch, rows, k), heights (k,) and points (batch, n): (batch, rows, n).

    With ``affine = (scale, offset)``, both of the result's shape, return scale S + offset.
    """
    kernel = device.kernel or (cpu_kernel.loaded() if device.is_host else None)
    if kernel and weights.shape[1] <= _MOST_FUSED_ROWS:
        return kernel(weights, heights, points, affine)
    total = portable_sum(device, weights, heights, points)
    return total if affine is None else affine[0] * total + affine[1]


def portable_sum(device: Device, weights: Array, heights: Array, points: Array) -> Array:
    xp = device.xp
    (batch, rows, nodes), width = weights.shape, points.shape[1]
    if 0 in (batch, rows, nodes, width):
        return device.zeros((batch, rows, width), is_complex=True)
    parts = xp.concat([2 * xp.real(weights), (2 * heights) * xp.imag(weights)], axis=1)
    squares = (heights * heights)[:, None]

    def tile(members: slice, columns: slice) -> Array:
        z = points[members, columns][:, None, :]
        z_squared = z * z
        imag = xp.imag(z_squared)
        real = xp.real(z_squared) + squares
        reciprocal = real * real
        reciprocal += imag * imag
        reciprocal **= -1
        real *= reciprocal
        chosen = parts[members, ...]
        sums = compose(chosen @ real, (chosen @ reciprocal) * -imag)
        return z * sums[:, :rows, :] + sums[:, rows:, :]

    columns = device.tiles(width, 2 * nodes, least=64)
    return device.join(
        [
            device.join([tile(members, part) for part in columns], axis=2)
            for members in device.tiles(batch, 2 * nodes * width)
        ]
    )
