"""How demanding each scenario of a batch is, from its fluid: (13) in docs/method.md.

A backlog is a front at m with the variance d^2, which follow m' = rate E S - c and
(d^2)' = rate E S^2 until m returns to 0.
"""

import numpy as np

from ..._base.types import Array, Host
from ..device import Device

#: The pace of a front that stands still, so that nothing is divided by 0.
_LEAST_PACE = 1e-100


def largest_fronts(device: Device, rates: Array, intervals: Host, constants: Host) -> Array:
    """Each scenario's largest m / d, distance of a step over d, and m + some d: (3, scenarios).

    `intervals` has a row for each step: its length, speed, E S and E S^2. `constants` holds m and
    d^2 at the start, the least d^2, and the deviations that count beyond m.
    """
    if device.kernels:
        return device.kernels.fronts(rates, device.put(intervals), device.put(constants))
    return portable_fronts(device, rates, intervals, constants)


def portable_fronts(device: Device, rates: Array, intervals: Host, constants: Host) -> Array:
    xp, zeros = device.xp, device.zeros((rates.shape[0],))
    first_front, first_variance, least_variance, deviations = constants.tolist()
    front, variance = zeros + first_front, zeros + first_variance
    position = motion = extent = zeros
    for step, (length, speed, mean, square) in enumerate(np.asarray(intervals).tolist()):
        drift, growth = mean * rates[:, step] - speed, square * rates[:, step]
        pace = xp.abs(drift) + _LEAST_PACE
        moving = xp.minimum(zeros + length, xp.where(drift < 0, 2 * front / pace, zeros + length))
        before = xp.sqrt(variance + least_variance)
        after = xp.sqrt(variance + least_variance + growth * moving)
        position = xp.maximum(
            position, xp.maximum(front / before, (front + drift * moving) / after)
        )
        motion = xp.maximum(motion, pace * moving / after)
        later, variance = xp.maximum(front + drift * length, zeros), variance + growth * length
        extent = xp.maximum(extent, xp.maximum(front, later) + deviations * xp.sqrt(variance))
        front, variance = later, xp.where(later > 0, variance, zeros)
    return xp.stack([position, motion, extent])
