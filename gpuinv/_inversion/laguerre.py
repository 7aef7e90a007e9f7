"""Inversion through the Laguerre series, the bilinear method of Kanyangarara (1982).

    f(t) = exp(c t) sum_n a_n exp(-b t) L_n(2 b t)
    sum_n a_n z^n = 2 b / (1 - z) F(c + b (1 + z) / (1 - z))

The Laguerre functions are bounded by 1, so the neglected coefficients bound the error.
"""

import numpy as np

from .._backend.device import Device
from .._base.accuracy import ROUND_OFF, Estimate
from .._base.checks import to_host
from .._base.progress import track
from .._base.types import EPS, Array, Host
from .refinement import Allowed, better
from .rules import TimeAxis, circle_nodes, circle_sums
from .tensor import Transform

#: Terms of the series in successive attempts. A smooth function needs hundreds; tuned.
_SIZES = (256, 1024, 4096, 2**14, 2**16)
#: Steps of the recurrence between rescalings: too few for its growth to overflow.
_RESCALE_EVERY = 8
#: The scales that are tried first, and about the best one later, in units of 1 / the largest time.
_FIRST_SCALES, _NEARBY_SCALES = 2.0 ** np.arange(-2, 40), 2.0 ** np.arange(-3, 4)
#: The line lies this far right of the abscissa, in the same unit. That amplifies errors 20 times.
_SHIFT = 3
_SLOW = (
    "The Laguerre series converges slowly: the function is not smooth on t >= 0, has very "
    'different time scales, or grows faster than `abscissa` says. Use method="euler".'
)


def series(device: Device, coefficients: Host, y: Host, log_factor: Host) -> Array:
    """exp(log_factor - y / 2) sum_n a_n L_n(y), for coefficients (terms, components).

    The recurrence carries the difference d_n = L_n - L_(n-1), which keeps its digits at small
    y, and a separate log scale, because L_n(y) overflows where exp(-y / 2) underflows.
    """
    xp, terms = device.xp, device.put(coefficients)
    argument, log_scale = device.put(y)[:, None], device.put(log_factor - y / 2)[:, None]
    current, difference = xp.ones_like(argument), xp.zeros_like(argument)
    total = current * terms[0, :]
    for n in track(range(1, coefficients.shape[0]), "Laguerre terms"):
        difference = ((n - 1) * difference - argument * current) / n
        current = current + difference
        total = total + current * terms[n, :]
        if n % _RESCALE_EVERY == 0:
            size = xp.abs(current) + xp.abs(difference)
            size = xp.where(size > 1, size, xp.ones_like(size))
            current, difference, total = current / size, difference / size, total / size
            log_scale = log_scale + xp.log(size)
    return total * xp.exp(log_scale)


def _coefficients(
    transform: Transform, device: Device, shift: float, scales: Host, size: int
) -> Host:
    """a_n for each scale b: (scales, size, components). The last ones are negative powers."""
    z = circle_nodes(1.0, size, half=False)
    # On the unit circle, (1 + z) / (1 - z) = i cot(angle / 2).
    ratio = 1j / np.tan(np.angle(z) / 2)
    values = transform.on_grid(device, [(shift + scales[:, None] * ratio).ravel()]).T
    xp = device.xp
    factors = device.put((scales[:, None] * (1 + ratio)).ravel())
    on_circle = xp.reshape(values * factors, (-1, size))
    sums = to_host(circle_sums(device, on_circle, size, np.arange(size)))
    sums = np.moveaxis(sums.reshape(-1, scales.size, size), 0, -1)
    return sums.real if transform.is_real else sums


def invert(transform: Transform, axis: TimeAxis, device: Device, allowed: Allowed) -> Estimate:
    """The inverse (points, components), with the scale b whose coefficients fall fastest."""
    t = axis.points
    reach = t[-1] or 1.0
    shift = axis.abscissa + _SHIFT / reach
    growth = np.exp(shift * t)[:, None]
    scales = _FIRST_SCALES / reach
    best: Estimate | None = None
    for size in _SIZES:
        candidates = _coefficients(transform, device, shift, scales, size)
        tails = np.abs(candidates[:, size // 2 :]).sum(axis=1)
        tails += EPS * np.abs(candidates).sum(axis=1)
        # A scale far above the function's own sees only its flat start, and looks converged.
        agrees = _reproduces(transform, device, candidates, scales, shift, reach)
        choice = int(np.argmin(np.nan_to_num(tails + agrees, nan=np.inf).max(axis=1)))
        terms, floor = candidates[choice, : size // 2], tails[choice] + agrees[choice]
        remainder = np.cumsum(np.abs(terms[::-1]), axis=0)[::-1]
        terms = terms[: 1 + int(np.sum(np.any(remainder > floor, axis=1)))]
        value = to_host(series(device, terms, 2 * scales[choice] * t, shift * t))
        error = np.nan_to_num(3 * floor * growth, nan=np.inf, posinf=np.inf)
        is_noise = np.all(floor < 100 * EPS * remainder[0])
        attempt = Estimate(value, error, ROUND_OFF if is_noise else _SLOW)
        best = better(best, attempt) if best else attempt
        if is_noise or np.all(best.error <= allowed(best.value)):
            break
        scales = scales[choice] * _NEARBY_SCALES
    assert best
    return best


def _reproduces(
    transform: Transform, device: Device, candidates: Host, scales: Host, shift: float, reach: float
) -> Host:
    """How far each series misses F at the scale of the times asked for, in units of f."""
    s = 1 / reach
    exact = to_host(transform.on_grid(device, [np.array([shift + s])]))[0]
    z = (s - scales) / (s + scales)
    powers = z[:, None] ** np.arange(candidates.shape[1] // 2)
    summed = np.einsum("bn,bnc->bc", powers, candidates[:, : powers.shape[1]])
    return s * np.abs(summed / (s + scales)[:, None] - exact)
