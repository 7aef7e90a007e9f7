"""Trapezoidal rules on the Bromwich line.

For a real f with Laplace transform F, and t near a reach T,

    f(t) ~ (2 / T) Re sum_k weight_k exp(z_k t / T) F(z_k / T),   z_k = (A + 2 pi i k) / (2 l).

Aliasing adds about exp(-A) f(t + 2 l T) and round-off grows like exp(A / (2 l)), so A and l
control one each (Choudhury, Lucantoni and Whitt 1994). A taper in the weights ends the sum.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import special

from .._backend.device import Device, slices
from .._base.types import Array, Host


@dataclass(frozen=True, eq=False)
class Contour:
    shift: float
    spacing: float
    weights: Host

    @property
    def heights(self) -> Host:
        return self.spacing * np.arange(self.weights.size)

    @cached_property
    def nodes(self) -> Host:
        return self.shift + 1j * self.heights

    @cached_property
    def _side(self) -> int:
        return math.isqrt(self.weights.size - 1) + 1

    @cached_property
    def _strides(self) -> Host:
        return 1j * self.spacing * np.array([self._side, -1])

    @cached_property
    def _square(self) -> tuple[Host, Host]:
        """The numbers of the nodes and their weights, padded to a square of the side m."""
        numbers = np.minimum(np.arange(self._side**2), self.weights.size - 1)
        return numbers, np.pad(self.weights + 0j, (0, numbers.size - self.weights.size))

    def _factors(self, device: Device, fractions: Host) -> tuple[Array, Array]:
        """exp(z_k u) for k = a m + b is coarse_a conj(fine_b), along a new last axis.

        Both are running products, which leaves two complex exponentials for each u.
        """
        xp, first = device.xp, np.empty((2, *fractions.shape), dtype=complex)
        first[0], first[1] = np.exp(self.shift * fractions), 1
        turns = xp.exp(device.put(np.multiply.outer(self._strides, fractions)))
        powers = [device.put(first)]
        for _ in range(self._side - 1):
            powers.append(powers[-1] * turns)
        both = xp.reshape(xp.concat(powers), (self._side, *first.shape))
        both = xp.permute_dims(both, (*range(1, both.ndim), 0))
        return both[0, ...], both[1, ...]

    def weights_at(self, device: Device, fractions: Host) -> Array:
        """weight_k exp(z_k t / T) for t / T in `fractions`, along a new last axis."""
        coarse, fine = self._factors(device, fractions)
        products = coarse[..., :, None] * device.xp.conj(fine)[..., None, :]
        flat = device.xp.reshape(products, (*fractions.shape, self._side**2))
        return flat[..., : self.weights.size] * device.put_complex(self.weights)

    def sums(self, device: Device, fractions: Host, values: Array) -> Array:
        """`weights_at` for `fractions` (windows, points), times (windows, nodes, batch)."""
        xp, (windows, _, batch), (numbers, weights) = device.xp, values.shape, self._square
        if batch > 1:
            return self.weights_at(device, fractions) @ values
        # A single function is summed without forming the weights.
        terms = device.take(values[..., 0], numbers, axis=1) * device.put(weights)
        coarse, fine = self._factors(device, fractions)
        table = xp.reshape(terms, (windows, self._side, self._side))
        return xp.vecdot(fine, coarse @ table)[..., None]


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


def scaled_nodes(nodes: Host, reaches: Host) -> Host:
    """nodes / T for each reach T, along a new first axis. Real products take half the time."""
    return np.multiply.outer(1 / reaches, nodes.view(float)).view(complex)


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
        octaves, is_edge = octave(points), np.ones(points.size + 1, dtype=bool)
        is_edge[1:-1] = octaves[1:] != octaves[:-1]
        if groups is not None:
            is_edge[1:-1] |= np.diff(groups) != 0
        return cls(points, is_edge.nonzero()[0])

    @cached_property
    def counts(self) -> Host:
        return self.starts[1:] - self.starts[:-1]

    @cached_property
    def reaches(self) -> Host:
        return self.points[self.starts[1:] - 1]

    @property
    def earliest(self) -> Host:
        return self.points[self.starts[:-1]]

    @cached_property
    def span(self) -> float:
        """The largest ratio within a window, rounded up so that contours can be reused."""
        return math.ceil(4 * float((self.reaches / self.earliest).max())) / 4

    @cached_property
    def reach_of_points(self) -> Host:
        return self.reaches.repeat(self.counts)

    @cached_property
    def fractions(self) -> Host:
        return self.points / self.reach_of_points

    @cached_property
    def _widest(self) -> int:
        return int(self.counts.max())

    @cached_property
    def _whole(self) -> tuple[slice, Host, Host]:
        numbers, is_real = self.padded(slice(None))
        return slice(None), numbers, is_real.ravel().nonzero()[0]

    def rectangles(self, most: int) -> Iterator[tuple[slice, Host, Host]]:
        """Windows, about `most` of their padded points, and which of those are not padding."""
        widest = self._widest
        if widest * self.counts.size <= most:
            yield self._whole
            return
        for group in slices(self.counts.size, max(1, most // widest)):
            numbers, is_real = self.padded(group)
            for columns in slices(numbers.shape[1], max(1, 4 * most)):
                yield group, numbers[:, columns], np.flatnonzero(is_real[:, columns])

    def padded(self, chosen: slice) -> tuple[Host, Host]:
        """The `chosen` windows' point numbers as a rectangle, and which are not padding."""
        columns = np.arange(self.counts[chosen].max())
        numbers = self.starts[:-1][chosen, None] + columns
        last = self.starts[1:][chosen, None] - 1
        return np.minimum(numbers, last), numbers <= last


def octave(points: Host) -> Host:
    """m such that 2^(m-1) < point <= 2^m."""
    return np.frexp(np.nextafter(points, 0))[1]
