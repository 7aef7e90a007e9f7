"""Impulses at t = 0, which add a constant to a transform and nothing to f at t > 0.

Left in, the constant would count as a part of the size of f, and so loosen the tolerance.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._backend.device import Device, device_of
from .._base.checks import to_host
from .._base.types import Array, Host
from .rules import LEAST_TIME, TimeAxis
from .tensor import Axis, Transform

#: Where the transform is looked at, in units of the highest frequency that matters. If it has
#: nearly stopped changing between the first two, its limit is taken from the last two.
_NEAR, _FAR = np.array([1e3, 1e6]), np.array([1e30, 1e60])
#: The last two agree within this if the transform has a limit: some thousand roundings.
_SETTLED = 1e-12
#: A transform that rises by this factor between the first two may hold an impulse's derivative.
#: That gives 1,000, and sqrt(s), whose size is that of its inverse, gives 32.
_LEAST_GROWTH = 100.0


def without_impulse(transform: Transform, axes: Sequence[Axis], device: Device) -> Transform:
    """Subtract the limit along each continuous axis on which there is one other than 0.

    A transform that has none because it grows is marked as such.
    """
    for which, axis in enumerate(axes):
        if not isinstance(axis, TimeAxis):
            continue
        unit = min(1 / axis.windows.points[0] if axis.windows else 1.0, 1 / LEAST_TIME)
        sample = partial(_along, transform, axes, which, device)
        near, nearer = sample(abs(axis.abscissa) + unit * _NEAR)
        ratios = np.abs(nearer / near)
        growth = ratios.max(where=np.isfinite(ratios), initial=1)
        if axis.windows and growth > _LEAST_GROWTH:
            return replace(transform, growth=float(growth))
        if axis.windows and not (np.abs(near - nearer) < 0.5 * np.abs(nearer)).any():
            continue
        far, limit = sample(unit * _FAR)
        if np.any(np.abs(far - limit) < _SETTLED * np.abs(limit)) and np.isfinite(limit).all():
            function = partial(_less_limit, transform.function, which, unit * _FAR[1])
            transform = replace(transform, function=function, impulse=float(np.abs(limit).max()))
    return transform


def _along(transform: Transform, axes: Sequence[Axis], which: int, device: Device, s: Host) -> Host:
    nodes = [s if i == which else other.real_node for i, other in enumerate(axes)]
    return to_host(transform.on_grid(device, nodes)).reshape(s.size, -1)


def _less_limit(function: Callable[..., Array], which: int, far: float, *nodes: Array) -> Array:
    device = device_of(nodes[which])
    at_infinity = device.put_complex(np.full((1,) * nodes[which].ndim, far))
    return function(*nodes) - function(*nodes[:which], at_infinity, *nodes[which + 1 :])
