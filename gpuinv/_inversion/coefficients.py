"""The coefficients of a generating function of one variable, each by the cheapest safe rule."""

import math
from collections.abc import Callable

import numpy as np

from .._backend.device import Device
from .._base.accuracy import Estimate
from .._base.types import Host
from . import circles
from .rules import IndexAxis, sparse_from
from .tensor import Transform, invert_on_grid, size_of_inverse


def coefficients(
    transform: Transform,
    device: Device,
    indices: Host,
    allowed: Callable[[Host, Host], Host],
    log_radius_limit: float = math.inf,
    is_analytic_in_disc: Callable[[IndexAxis], bool] = lambda _: True,
) -> tuple[Estimate, Host]:
    """Euler sums for a few large indices, and circles for the rest and for their misses.

    Arguments and results are those of `circles.on_best_circles`.
    """
    shape = (indices.size, math.prod(transform.shape))
    value = np.zeros(shape, dtype=float if transform.is_real else complex)
    error, size, cause = np.full(shape, np.inf), np.zeros(shape), ""
    pending = np.arange(indices.size) < sparse_from(indices)
    if not pending.all():
        large, axis = ~pending, IndexAxis(indices[~pending])
        if is_analytic_in_disc(axis):
            own = size[large] = size_of_inverse(transform, [axis], device)
            value[large], error[large], cause = invert_on_grid(
                transform, [axis], device, lambda v: allowed(v, own), size=own
            )
        # Only a circle beyond the unit one can do better.
        missed = ~np.all(error <= allowed(value, size), axis=1) & (log_radius_limit > 0)
        pending |= missed & ((indices <= circles.LARGEST_INDEX) | np.isinf(error).any(axis=1))
    if pending.any():
        found, size[pending] = circles.on_best_circles(
            transform, device, indices[pending], allowed, log_radius_limit
        )
        value[pending], error[pending], cause = found
    return Estimate(value, error, cause), size
