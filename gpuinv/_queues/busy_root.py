"""The root that stands for the busy period in every M/G/1 transform."""

from collections.abc import Callable

from .._backend.device import device_of
from .._base.types import Array

_MOST_STEPS = 256
#: On a device each look at the residual stalls the queue of kernels, so looks are rare.
_DEVICE_CHECKS = (8, 16, 32, 64, 128)


def busy_root(xi: Array, rate: Array, tail: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The eta with Re eta > 0 and eta (1 - rate hc(eta)) = xi, and hc(eta).

    eta = xi + rate (1 - g(xi)), with g the busy-period transform. The map eta -> xi + rate eta
    hc(eta) converges from anywhere, but slowly at loads near 1. So it
    only safeguards secant steps, which must stay near xi + rate, and well right of 0. A root that
    does not converge is NaN.
    """
    device = device_of(xi)
    xp = device.xp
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
        slope = xp.where(_size(change) > 1e-9 * size, (residual - earlier) / change, slope)
        if device.is_host or step in _DEVICE_CHECKS:
            worst = float(xp.max(xp.where(size > 0, _size(residual) / size, xp.zeros_like(size))))
            if not worst > 1e-15 or (was_small and worst < 1e-11):
                break
            was_small = worst < 1e-11
    failed = _size(residual) > 1e-9 * size
    return xp.where(failed, eta * float("nan"), eta), values


def _size(z: Array) -> Array:
    """A norm that costs a fraction of the modulus."""
    xp = device_of(z).xp
    return xp.abs(xp.real(z)) + xp.abs(xp.imag(z))
