"""Mixtures of Poisson laws, by a fused kernel or its portable twin: the sum in (20).

    table[row, n] = sum over the nodes of mass Poisson(n; mean),      for n = 0, 1, ...

Each term comes from the one before by the factor mean / n, so exp(-mean) must not underflow.
"""

from ..._base.types import Array
from ..device import Device
from . import numba_host
from .cauchy import fused_kernels
from .loops import ABOVE_UNDERFLOW

#: exp(-mean) is then 1e-217 or more, which is far above `ABOVE_UNDERFLOW`.
LARGEST_MEAN = 500.0


def poisson_mixtures(device: Device, masses: Array, means: Array, counts: int) -> Array:
    """The table (rows, counts) for `masses` and `means` of the shape (rows, nodes)."""
    firsts = device.xp.exp(-means)
    if device.is_host:
        numba_host.expect(("mixtures",), means.size * counts, may_compile=True)
    if kernels := fused_kernels(device, "mixtures"):
        return kernels.mixtures(masses, means, firsts, counts)
    return portable_mixtures(device, masses, means, firsts, counts)


def portable_mixtures(
    device: Device, masses: Array, means: Array, firsts: Array, counts: int
) -> Array:
    """`firsts` is Poisson(0; mean)."""
    xp, parts = device.xp, []
    for part in device.tiles(masses.shape[0], 4 * masses.shape[1]):
        chances, columns = 1.0 * firsts[part, :], []
        for n in range(1, counts + 1):
            columns.append(xp.vecdot(masses[part, :], chances))
            chances *= means[part, :]
            chances *= 1 / n
            chances += ABOVE_UNDERFLOW
        parts.append(xp.stack(columns, axis=1))
    return device.join(parts)
