"""The root that stands for the busy period in every M/G/1 transform."""

from collections.abc import Callable

import numpy as np

from ..._base.types import Array, Host
from ..device import device_of
from .cauchy import fused_kernels
from .stretches import Carrier

#: The plain iteration gains a digit in some 20 steps at the worst nodes that we use; tuned.
_MOST_STEPS = 256
#: On a device each look at the residual stalls the queue of kernels, so looks are rare.
_DEVICE_CHECKS = (8, 16, 32, 64, 128)
#: Relative residuals. Below the first a root is done. Below the second, one more secant step
#: reaches round-off. Above the third it has failed. `roots.cu` has the same three.
_DONE, _NEARLY, _FAILED = 1e-15, 1e-11, 1e-9


def busy_root(xi: Array, rate: Array, tail: Callable[..., Array]) -> tuple[Array, Array]:
    """The eta with Re eta > 0 and eta (1 - rate hc(eta)) = xi, and hc(eta); (3) in docs/method.md.

    eta = xi + rate (1 - g(xi)), with g the busy-period transform. The map eta -> xi + rate eta
    hc(eta) converges from anywhere, but slowly at loads near 1. So it only safeguards secant
    steps, which must stay near xi + rate, and well right of 0. A root that does not converge is
    NaN.
    """
    device = device_of(xi)
    xp = device.xp
    if 0 in xi.shape:
        return xi, xi
    eta = centre = xi + rate
    radius = 2 * _size(centre - xi)
    floor = 0.5 * xp.real(xi)
    values = tail(eta)
    residual, slope = eta * (1 - rate * values) - xi, xp.ones_like(eta)
    was_small = False
    for step in range(1, _MOST_STEPS):
        proposal = eta - residual / slope
        is_inside = (_size(proposal - centre) <= radius) & (xp.real(proposal) > floor)
        following = xp.where(is_inside, proposal, eta - residual)
        change, eta = following - eta, following
        values = tail(eta)
        earlier, residual, size = residual, eta * (1 - rate * values) - xi, _size(eta)
        # Once the steps are tiny, a new slope would be mostly round-off.
        slope = xp.where(_size(change) > _FAILED * size, (residual - earlier) / change, slope)
        if device.is_host or step in _DEVICE_CHECKS:
            worst = float(xp.max(xp.where(size > 0, _size(residual) / size, xp.zeros_like(size))))
            if not worst > _DONE or (was_small and worst < _NEARLY):
                break
            was_small = worst < _NEARLY
    failed = _size(residual) > _FAILED * size
    return xp.where(failed, eta * float("nan"), eta), values


def roots_on_line(
    line: Carrier, tails: Array, laws: Host, xi: Array, rates: Host
) -> tuple[Array, Array]:
    """`busy_root` for xi (kinds, nodes), with hc from its values `tails[laws]` on the line."""
    device, weighted = line.device, tails * line.weights
    if (kernels := fused_kernels(device)) and kernels.roots:
        constants = np.array([line.abscissa, line.longest, line.pole])
        numbers = map(device.put, (rates, laws.astype(np.int64), constants))
        found: tuple[Array, Array] = kernels.roots(xi, weighted, line.heights, line.known, *numbers)
        return found
    rows = device.take(weighted, laws)[:, None, :]
    return busy_root(
        xi, device.put_complex(rates[:, None]), lambda eta: line.continued(rows, eta)[:, 0, :]
    )


def _size(z: Array) -> Array:
    """A norm that costs a fraction of the modulus."""
    xp = device_of(z).xp
    return xp.abs(xp.real(z)) + xp.abs(xp.imag(z))
