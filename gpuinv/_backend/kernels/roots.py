"""The root that stands for the busy period in every M/G/1 transform."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.types import Array, Host
from ..device import device_of
from .cuda_launch import MOST_NODES_OF_A_ROOT
from .stretches import Carrier

#: The plain iteration gains a digit in some 20 steps at the worst nodes that we use; tuned.
_MOST_STEPS = 256
#: On a device each look at the residual stalls the queue of kernels, so looks are rare.
_DEVICE_CHECKS = (8, 16, 32, 64, 128)
#: Relative residuals. Below the first a root is done. Below the second, one more secant step
#: reaches round-off. Above the third it has failed. `roots.cu` has the same three.
_DONE, _NEARLY, _FAILED = 1e-15, 1e-11, 1e-9


class _Iterate(NamedTuple):
    """The secant method for eta (1 - rate hc(eta)) = xi. All arrays have the shape of xi."""

    xi: Array
    rate: Array
    eta: Array
    values: Array
    residual: Array
    slope: Array

    def advanced(self, tail: Callable[..., Array]) -> "_Iterate":
        """A secant step must stay near xi + rate and well right of 0, or a plain step is taken."""
        xp, (xi, rate, eta, _, residual, slope) = device_of(self.xi).xp, self
        proposal = eta - residual / slope
        is_near = _size(proposal - (xi + rate)) <= 2 * _size(rate)
        is_inside = is_near & (xp.real(proposal) > 0.5 * xp.real(xi))
        following = xp.where(is_inside, proposal, eta - residual)
        values, change = tail(following), following - eta
        later = following * (1 - rate * values) - xi
        # Once the steps are tiny, a new slope would be mostly round-off.
        is_large = _size(change) > _FAILED * _size(following)
        slope = xp.where(is_large, (later - residual) / change, slope)
        return _Iterate(xi, rate, following, values, later, slope)

    @property
    def relative_residual(self) -> Array:
        xp, size = device_of(self.xi).xp, _size(self.eta)
        return xp.where(size > 0, _size(self.residual) / size, xp.zeros_like(size))

    def columns(self, part: slice) -> "_Iterate":
        return _Iterate(*(array[..., part] for array in self))


def busy_root(
    xi: Array, rate: Array, tail: Callable[..., Array], tolerance: float = _DONE
) -> tuple[Array, Array]:
    """The eta with Re eta > 0 and eta (1 - rate hc(eta)) = xi, and hc(eta); (3) in docs/method.md.

    eta = xi + rate (1 - g(xi)), with g the busy-period transform. The map eta -> xi + rate eta
    hc(eta) converges from anywhere, but slowly at loads near 1. So it only safeguards secant
    steps. `tolerance` is on the relative residual, and a root that does not converge is NaN.
    """
    device, xp = device_of(xi), device_of(xi).xp
    if 0 in xi.shape:
        return xi, xi
    rate = rate + xp.zeros_like(xi)
    values = tail(xi + rate)
    residual = rate * (1 - (xi + rate) * values)
    state = _Iterate(xi + 0 * rate, rate, xi + rate, values, residual, xp.ones_like(rate))
    done, was_small = [], False
    for step in range(1, _MOST_STEPS):
        state = state.advanced(tail)
        if not (device.is_host or step in _DEVICE_CHECKS):
            continue
        residuals = state.relative_residual
        worst = float(xp.max(residuals))
        if not worst > tolerance or (was_small and worst < _NEARLY):
            break
        was_small = worst < _NEARLY
        if device.is_host and residuals.ndim == 2:  # the far nodes of a contour are done first
            width = 1 + np.flatnonzero((residuals > tolerance).any(axis=0))[-1]
            done.append(state.columns(slice(width, None)))
            state = state.columns(slice(width))
    parts = [state, *done[::-1]]
    limit = max(_FAILED, tolerance)
    roots = [xp.where(p.relative_residual > limit, p.eta * float("nan"), p.eta) for p in parts]
    return device.join(roots, axis=-1), device.join([part.values for part in parts], axis=-1)


def roots_on_line(
    line: Carrier, tails: Array, laws: Host, xi: Array, rates: Host, tolerance: float = _DONE
) -> tuple[Array, Array]:
    """`busy_root` for xi (kinds, nodes), with hc from its values `tails[laws]` on the line."""
    device, weighted = line.device, tails * line.weights
    if device.kernels and tails.shape[1] <= MOST_NODES_OF_A_ROOT:
        numbers = device.put(rates), device.put(laws.astype(np.int64)), line.constants
        found: tuple[Array, Array] = device.kernels.roots(
            xi, weighted, line.heights, line.known, *numbers
        )
        return found
    rows = device.take(weighted, laws)[:, None, :]
    loads = device.put_complex(rates[:, None])
    return busy_root(xi, loads, lambda eta: line.continued(rows, eta)[:, 0, :], tolerance)


def _size(z: Array) -> Array:
    """A norm that costs a fraction of the modulus."""
    xp = device_of(z).xp
    return xp.abs(xp.real(z)) + xp.abs(xp.imag(z))
