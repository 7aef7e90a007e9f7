"""Taylor coefficients by FFT, on circles whose radii are chosen for each coefficient.

On a circle of radius r, coefficient n has the error eps max|G| / r^n, which is convex in
log r as long as G is analytic inside. So each coefficient has a best circle: the saddle
point, or just inside the nearest singularity.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._backend.device import Device
from .._base import effort
from .._base.accuracy import ROUND_OFF, Estimate
from .._base.checks import at_most, to_host
from .._base.types import EPS, Host
from .rules import circle_nodes, circle_sums, even_fast_length
from .tensor import NOT_FINITE, Transform

#: A limit on input: the FFT for this index takes seconds, and about a gigabyte.
LARGEST_INDEX = 4 * 10**6
#: The radii tried for relative accuracy; each serves a range of indices. Tuned.
_MOST_CIRCLES = 120
#: Closed-form values for all of those circles together.
_MOST_VALUES = 1.5 * effort.PATIENCE / effort.PER_TRANSFORM_VALUE
#: A circle counts as analytic if its error is below this part of the series. A radius that is kept
#: for all later tilts must be clean to round-off. Both were tuned.
_ANALYTIC, _CLEAN = 1e-9, 1e-13
#: Negative powers that are looked at. A pole inside the circle shows in the first few.
_NEGATIVE_POWERS = 8
#: The second FFT is this much longer, so that its aliasing differs at little cost.
_LONGER = 1.07
#: Nodes for each coefficient, and the nats of aliasing on the first circle: -log(eps).
_OVERSAMPLING, _ALIASING = 8, 36.0
#: Round-off scatters from circle to circle within this factor; tuned.
_SCATTER = 30.0
#: No radius is sought below exp(this), nor an error below exp(this), which is underflow.
_LEAST_LOG_RADIUS, _LEAST_LOG_ERROR = -200.0, -750.0
#: The nodes with which a radius is tested, and how closely its log is found. So many nodes tell a
#: singularity that is 1.5% away.
_TEST_NODES, _RADIUS_STEP = 2048, 0.01
_OVERFLOW = (
    "The function overflows on the circles that these coefficients need. Divide it by a large "
    "constant inside its formula, or ask for a looser tolerance."
)
_NO_CIRCLE = (
    "No circle about 0 was found on which the function is analytic and finite. Check that it "
    "has a power series in z, and that it can be evaluated for complex z."
)


@dataclass(frozen=True)
class Circle:
    """Coefficients times radius^n, their common error, and the largest of the whole series."""

    log_radius: float
    scaled: Host
    error: Host
    largest: Host

    @property
    def is_analytic(self) -> bool:
        return bool(np.all(self.error <= _ANALYTIC * self.largest))


def on_circle(
    transform: Transform, device: Device, log_radius: float, indices: Host, least_size: float
) -> Circle:
    """Two FFTs of different lengths, which differ by their aliasing and round-off.

    A singularity inside the circle shows as coefficients of negative powers.
    """
    radius = math.exp(log_radius)
    checks = np.arange(-_NEGATIVE_POWERS, 0)
    sizes = [even_fast_length(least_size), even_fast_length(_LONGER * least_size + 2)]
    sizes[1] = max(sizes[1], even_fast_length(sizes[0] + 2))
    sums = []
    for size in sizes:
        nodes = circle_nodes(radius, size, transform.is_real)
        parts = [transform.on_grid(device, [nodes[part]]) for part in device.tiles(nodes.size, 1)]
        values = device.join(parts).T
        found = to_host(circle_sums(device, values, size, np.append(indices, checks))).T
        sums.append(2 * found.real if transform.is_real else found)
    # By Parseval's identity this is the norm of the series, without overflow.
    moduli = np.abs(to_host(values))
    peak = moduli.max(axis=1, keepdims=True)
    norm = peak[:, 0] * np.sqrt(np.mean(np.where(peak > 0, moduli / peak, 0) ** 2, axis=1))
    change = np.abs(sums[1] - sums[0]).max(axis=0)
    error = 2 * np.maximum(change, np.abs(sums[1][-checks.size :]).max(axis=0)) + EPS * norm
    return Circle(math.log(radius), sums[1][: -checks.size], error, norm)


def on_best_circles(
    transform: Transform,
    device: Device,
    indices: Host,
    allowed: Callable[[Host, Host], Host],
    log_radius_limit: float = math.inf,
) -> tuple[Estimate, Host]:
    """Coefficients (indices, components), and the size of the sequence at each.

    `allowed` takes the values and those sizes.
    """
    remedy = "Ask for fewer large indices at a time, with an absolute tolerance."
    at_most("coefficients from one FFT", indices[-1], LARGEST_INDEX, remedy)
    indices = indices.astype(np.int64)
    length, n = _OVERSAMPLING * (int(indices[-1]) + _NEGATIVE_POWERS), indices[:, None]
    shape = (indices.size, math.prod(transform.shape))
    value = np.full(shape, np.nan, dtype=float if transform.is_real else complex)
    error, size = np.full(shape, np.inf), np.zeros(shape)
    #: log radius -> log of the error of the scaled coefficients; inf if not analytic.
    tried: dict[float, Host] = {}
    hopeless, floor = np.zeros(shape, dtype=bool), np.zeros(shape[1])
    overflowed = False
    log_radius: float | None = min(0.0, log_radius_limit) - _ALIASING / length
    for _ in range(int(min(_MOST_CIRCLES, max(3, _MOST_VALUES / (length * transform.cost))))):
        assert log_radius is not None
        circle = on_circle(transform, device, log_radius, indices, length)
        overflowed = overflowed or not np.isfinite(circle.largest).all()
        growth = -n * circle.log_radius
        new_value, new_error = _unscaled(circle.scaled, growth), _unscaled(circle.error, growth)
        new_error = new_error + EPS * (2 + np.abs(growth)) * np.abs(new_value)
        # A singularity hidden below the round-off still contradicts the inner circles.
        contradicts = np.any(np.abs(new_value - value) > _SCATTER * (error + new_error))
        is_valid = circle.is_analytic and not contradicts
        tried[log_radius] = np.full(shape[1], np.inf)
        if is_valid:
            if np.all(np.isnan(value)):
                size = _typical_size(circle, n)
                floor = np.nan_to_num(_SCATTER * circle.error / circle.largest)
            # Round-off scatters from circle to circle, and would give the search false minima.
            tried[log_radius] = np.log(np.maximum(circle.error, floor * circle.largest))
            wins = (new_error < error) | np.isnan(value)
            value, error = np.where(wins, new_value, value), np.where(wins, new_error, error)
        log_radius = None
        while log_radius is None:
            pending = np.argwhere(~(error <= allowed(value, size)) & ~hopeless)
            if not pending.size:
                break
            row, component = pending[-1]
            log_radius = _next_radius(tried, indices[row], component, log_radius_limit)
            hopeless[row, component] = log_radius is None
        if log_radius is None:
            break
    if np.any(np.isinf(value)):
        cause = NOT_FINITE
    elif np.all(np.isnan(value)):
        cause = _NO_CIRCLE
    else:
        cause = _OVERFLOW if overflowed else ROUND_OFF
    return Estimate(value, np.where(np.isfinite(value), error, np.inf), cause), size


def _unscaled(scaled: Host, growth: Host) -> Host:
    """scaled * exp(growth), where exp(growth) alone may overflow."""
    half = np.exp(growth / 2)
    return np.where(scaled == 0, 0, scaled * half * half)


def _typical_size(circle: Circle, n: Host) -> Host:
    """The root mean square of the terms up to n, had they been spread evenly."""
    return circle.largest / np.sqrt(n + 1)


def _next_radius(
    tried: dict[float, Host], index: int, component: int, limit: float
) -> float | None:
    """The next log radius to try for one coefficient, or None if none can do much better."""
    radii = np.array(sorted(tried))
    errors = np.array([tried[radius][component] for radius in radii]) - index * radii
    if np.all(errors == np.inf):
        return float(radii[0] - max(abs(radii[0]), 0.05)) if radii[0] > _LEAST_LOG_RADIUS else None
    best = int(np.argmin(errors))
    # Outward steps are short, so that no singularity is passed unnoticed.
    outward = min(max(abs(radii[-1]), 8 / (index + 1)), 1.0, limit - radii[-1])
    left = radii[best] - radii[best - 1] if best else 2 * min(max(-radii[0], 8 / (index + 1)), 8.0)
    right = radii[best + 1] - radii[best] if best + 1 < radii.size else 2 * outward
    if best + 1 == radii.size and outward == limit - radii[-1]:
        right = outward
    tries_outward_first = radii.size == 1 and right * (index + 1) > 1
    if best == 0 and (radii[0] < _LEAST_LOG_RADIUS or tries_outward_first):
        left = 0.0
    if max(left, right) * (index + 1) < 1 or errors[best] < _LEAST_LOG_ERROR:
        return None
    return float(radii[best] + (right if right >= left else -left) / 2)


def analytic_radius(transform: Transform, device: Device, low: float, high: float) -> float:
    """Nearly the largest radius between `low` and `high` of an analytic circle; else 0."""
    indices = np.arange(4)
    inner: Circle | None = None
    radius, step = low, 1.0
    while step > _RADIUS_STEP:
        circle = on_circle(transform, device, math.log(radius), indices, _TEST_NODES)
        is_valid = bool(np.all(circle.error <= _CLEAN * circle.largest))
        if is_valid and inner:
            ratio = np.exp(indices[:, None] * (inner.log_radius - circle.log_radius))
            change = np.abs(circle.scaled * ratio - inner.scaled)
            is_valid = bool(np.all(change < _ANALYTIC * inner.largest))
        if is_valid:
            inner = circle
        if not inner or (is_valid and radius >= high):
            break
        step = step if is_valid and step == 1.0 else step / 2
        radius = min(high, math.exp(inner.log_radius + step))
    return math.exp(inner.log_radius) if inner else 0.0
