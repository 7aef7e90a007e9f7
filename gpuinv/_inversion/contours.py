"""Trapezoidal rules on the Bromwich line.

For a real f with Laplace transform F, and t near a reach T,

    f(t) ~ (2 / T) Re sum_k weight_k exp(z_k t / T) F(z_k / T),   z_k = (A + 2 pi i k) / (2 l).

Aliasing adds about exp(-A) f(t + 2 l T) and round-off grows like exp(A / (2 l)), so A and l
control one each (Choudhury, Lucantoni and Whitt 1994). A taper in the weights ends the sum.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from .._backend.device import Device
from .._base.types import Array, Host


@dataclass(frozen=True, eq=False)
class Contour:
    shift: float
    spacing: float
    weights: Host

    @property
    def heights(self) -> Host:
        return self.spacing * np.arange(self.weights.size)

    @property
    def nodes(self) -> Host:
        return self.shift + 1j * self.heights

    def weights_at(self, device: Device, fractions: Host) -> Array:
        """weight_k exp(z_k t / T) for t / T in `fractions`, along a new last axis."""
        xp, size = device.xp, self.weights.size
        # exp(i (a m + b) h) = exp(i a m h) exp(i b h) takes 2 sqrt(k) exponentials, not k.
        side = math.isqrt(size - 1) + 1
        steps = 1j * self.spacing * np.arange(side)
        exponents = device.put(np.concatenate([self.shift + side * steps, steps]))
        factors = xp.exp(device.put_complex(fractions)[..., None] * exponents)
        products = factors[..., :side, None] * factors[..., None, side:]
        flat = xp.reshape(products, (*fractions.shape, side * side))
        return flat[..., :size] * device.put_complex(self.weights)


def _contour(aliasing: float, oversampling: float, taper_values: Host) -> Contour:
    weights = taper_values / (2 * oversampling)
    weights[0] /= 2  # the real node is its own conjugate
    return Contour(aliasing / (2 * oversampling), math.pi / oversampling, weights)


@lru_cache(maxsize=64)
def euler_contour(aliasing: float, oversampling: int, terms: int, averaged: int) -> Contour:
    """The Euler rule with parameters A, l, n and m, for t = T.

    Blocks of l nodes alternate in sign. Averaging the partial sums n..n+m binomially gives
    block j the weight P(Binomial(m, 1/2) >= j - n).
    """
    blocks = np.concatenate([np.ones(terms + 1), special.bdtrc(np.arange(averaged), averaged, 0.5)])
    return _contour(aliasing, oversampling, np.append(1.0, np.repeat(blocks, oversampling)))


@lru_cache(maxsize=64)
def window_contour(
    aliasing: float, oversampling: float, flat: float, depth: float, span: float
) -> Contour:
    """One rule for all T / span <= t <= T, which keeps frequencies up to flat / T whole."""
    width = 2 * depth * span
    heights = np.arange(0, flat + width, math.pi / oversampling)
    return _contour(aliasing, oversampling, taper((heights - flat) / width, depth))


def taper(position: Host, depth: float) -> Host:
    """A step from 1 at position 0 down to 0 at position 1.

    Its slope is close to the Kaiser window exp(depth (sqrt(1 - u^2) - 1)), u = 2 position - 1.
    Laid over a band of width 2 depth / d, it lets a singularity of f at a distance d or more
    leak in by only exp(-depth). A Gaussian slope needs twice the band for that.
    """
    values = (position <= 0).astype(float)
    sloping = (position > 0) & (position < 1)
    u = 2 * position[sloping] - 1
    values[sloping] = 0.5 * special.erfc(u * np.sqrt(depth / (1 + np.sqrt(1 - u * u))))
    return values


def resolved_part(phases: Host, limit: float) -> Host:
    """1 for phases up to half the `limit`, and 0 from there on."""
    return taper(2 * phases / limit - 1, min(30.0, limit / 4))


@dataclass(frozen=True)
class Windows:
    """Points that share contours: window w serves points starts[w] to starts[w + 1] - 1."""

    points: Host
    starts: Host

    @classmethod
    def by_octave(cls, points: Host, groups: Host | None = None) -> "Windows":
        """Windows for positive `points`, ascending within each run of equal `groups`."""
        new = np.diff(octave(points)) != 0
        if groups is not None:
            new |= np.diff(groups) != 0
        return cls(points, np.concatenate([[0], np.flatnonzero(new) + 1, [points.size]]))

    @property
    def counts(self) -> Host:
        return np.diff(self.starts)

    @property
    def reaches(self) -> Host:
        return self.points[self.starts[1:] - 1]

    @property
    def earliest(self) -> Host:
        return self.points[self.starts[:-1]]

    @property
    def span(self) -> float:
        """The largest ratio within a window, rounded up so that contours can be reused."""
        return math.ceil(4 * float(np.max(self.reaches / self.earliest))) / 4

    def padded(self, chosen: Host) -> tuple[Host, Host]:
        """The `chosen` windows' point numbers as a rectangle, and which are not padding."""
        columns = np.arange(self.counts[chosen].max())
        numbers = self.starts[chosen, None] + columns
        last = self.starts[chosen + 1, None] - 1
        return np.minimum(numbers, last), numbers <= last


def octave(points: Host) -> Host:
    """m such that 2^(m-1) < point <= 2^m."""
    return np.frexp(np.nextafter(points, 0))[1]
