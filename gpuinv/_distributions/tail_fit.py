"""The transform of a law that is known only by its tail.

The tail is fitted by polynomials on pieces that are graded towards both ends. The integral of
each against exp(-s x) is exact (Filon's idea), so it is as good at s = 1e12 i as at s = 1.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev as numpy_chebyshev
from scipy import special

from .._backend.device import Device, device_of
from .._backend.elementary import mean_decay
from .._base.accuracy import Estimate
from .._base.checks import to_host
from .._base.types import Array, Host
from .._inversion import chebyshev

_ORDER = 22
_MOST_PIECES = 3000
#: A piece of radius r is summed as a Taylor series for |s| r below this, else by parts.
_SWITCH = 4.0
_TERMS = 35
_LEAST_TAIL = 1e-300
_GROUP_RATIO = 16.0


def by_size(s: Array, evaluate: Callable[[Device, Host], Array], ratio: float) -> Array:
    """Apply `evaluate` to groups of `s` whose moduli are within `ratio` of each other."""
    device, points = device_of(s), to_host(s).ravel()
    if not points.size:
        return s
    level = np.nan_to_num(np.floor(np.log(np.abs(points)) / math.log(ratio)), nan=1e9, neginf=-1e9)
    order = np.argsort(level, kind="stable")
    groups = np.split(points[order], np.flatnonzero(np.diff(level[order])) + 1)
    values = device.join([evaluate(device, group) for group in groups])
    return device.xp.reshape(device.take(values, np.argsort(order)), s.shape)


def powers(z: Array, count: int) -> Array:
    """1, z, z^2, ... along a new last axis."""
    xp = device_of(z).xp
    table = xp.stack([xp.ones_like(z), z], axis=-1)
    while table.shape[-1] < count:
        table = xp.concat([table, table * (table[..., -1:] * z[..., None])], axis=-1)
    return table[..., :count]


@cache
def _matrices() -> tuple[Host, Host, Host, Host]:
    """Gauss nodes; and from Chebyshev values to weighted values there, and to end derivatives."""
    nodes, weights = special.roots_legendre(32)
    analysis = chebyshev.analysis(_ORDER)
    derivatives = [numpy_chebyshev.chebder(np.eye(_ORDER), k) for k in range(_ORDER)]
    left, right = (
        np.array([numpy_chebyshev.chebval(u, d) for d in derivatives]).T for u in (-1, 1)
    )
    return nodes, analysis @ chebyshev.basis(nodes, _ORDER) * weights, left, right


class TailFit:
    def __init__(self, sf: Callable[[Host], Host], least: float, most: float, scale: float) -> None:
        """`scale` is the distance from `least` to the median, or so."""
        offsets = scale * 2.0 ** np.arange(-133, 150)
        edges = np.unique(np.minimum(least + offsets[offsets > 1e-14 * least], most))
        tails = np.nan_to_num(sf(edges))
        first = max(0, int(np.argmax(tails < 1)) - 1)
        edges = edges[first : first + int(np.sum(tails[first:] > _LEAST_TAIL)) + 1]

        def has_digits(values: Host, errors: Host, widths: Host) -> Host:
            size = values.max(axis=1)
            is_even = values.min(axis=1) > size / 100
            return (size < _LEAST_TAIL) | (is_even & (errors <= 4e-15 * size * (1 - np.log(size))))

        def is_close(values: Host, errors: Host, widths: Host) -> Host:
            return (errors <= 4e-15) | (errors * widths <= 1e-17 * scale)

        # A tail computed as 1 - cdf, or one that ends, has no digits to keep.
        for is_good in (has_digits, is_close)[math.isfinite(most) :]:
            self.edges, values, errors = chebyshev.fit_pieces(
                sf, edges, _ORDER, is_good, _MOST_PIECES
            )
            if errors.size < _MOST_PIECES:
                break
        self.radii = np.diff(self.edges) / 2
        self.centres = self.edges[:-1] + self.radii
        self.sizes = values.max(axis=1)
        self.error = float(errors @ np.minimum(self.radii / scale, 1))
        self.has_kink = bool(np.any((self.radii < 1e-5 * self.centres) & (self.sizes > 1e-9)))
        self.decay = 60 / most if math.isfinite(most) else self._decay() * (is_good is has_digits)
        self.most_is_finite = math.isfinite(most)
        nodes, to_gauss, left, right = _matrices()
        self.x = self.centres[:, None] + self.radii[:, None] * nodes
        self.masses = values @ to_gauss * self.radii[:, None]
        self.taylor = self.masses @ powers(nodes, _TERMS) / special.factorial(np.arange(_TERMS))
        coefficients = values @ chebyshev.analysis(_ORDER)
        self.left, self.right = coefficients @ left, coefficients @ right

    def _decay(self) -> float:
        """A theta for which exp(theta x) sf(x) is negligible where the fit ends; 0 if heavy."""
        last = int(np.sum(self.sizes > 1e20 * _LEAST_TAIL)) - 1
        middle = int(np.searchsorted(self.edges, self.edges[last] / 2))
        hazard, earlier = (-np.log(self.sizes[i]) / self.edges[i] for i in (last, middle))
        return 0.93 * hazard if self.sizes[last] < 1e-250 and hazard > 0.98 * earlier else 0.0

    def moment(self, order: int) -> Estimate:
        """The integral of k x^(k-1) sf(x)."""
        pieces = order * np.exp((order - 1) * np.log(self.x) + np.log(np.abs(self.masses)))
        pieces = (pieces * np.sign(self.masses)).sum(axis=1)
        total = self.edges[0] ** order + pieces.sum()
        if self.most_is_finite:
            return Estimate(np.array([total]), np.array([1e-13 * total]))
        # Sum by the octaves that the fit began with.
        octave = np.floor(np.log2(self.edges[-1] / self.centres)).astype(int)
        octaves = np.bincount(octave, pieces)[::-1]
        usable = np.bincount(octave, self.sizes < max(_LEAST_TAIL, 1e-9 * (self.sizes[-1] == 0)))
        return extrapolated(total, octaves, np.flatnonzero(usable[::-1] == 0)[-1], 1e-13 * total)

    def transform(self, s: Array) -> Array:
        def evaluate(device: Device, group: Host) -> Array:
            return device.join(list(self._tiles(device, group)))

        return by_size(s, evaluate, _GROUP_RATIO)

    def _tiles(self, device: Device, group: Host) -> Iterator[Array]:
        xp, moduli = device.xp, np.abs(group)
        size, damping = moduli.max() or 1e-300, np.nan_to_num(group.real).min()
        # Roughly the log of each piece's part in the integral.
        weight = np.log(self.sizes * np.minimum(self.radii, 1 / size)) - damping * self.edges[:-1]
        floor = max(weight.max(), np.log(min(self.edges[0], 1 / size) + 1e-300)) - 45
        end = 1 + int(np.max(np.flatnonzero(weight > floor), initial=-1))
        near = min(end, int(np.searchsorted(self.edges[1:], 2 / size)))
        # Pieces close to 0, on the scale of s, share one series.
        terms = np.arange(_TERMS)
        moments = self.masses[:near].ravel() @ powers(size * self.x[:near].ravel(), _TERMS)
        shared = device.put_complex(moments / special.factorial(terms))
        radii = self.radii[near:end]
        small = near + np.flatnonzero(radii * moduli.min() < _SWITCH)
        large = near + np.flatnonzero(radii * size >= _SWITCH)
        series = device.put_complex(
            (self.taylor[small] * powers(size * self.radii[small], _TERMS)).T
        )
        inverse_powers = powers(1 / (size * self.radii[large]), _ORDER)
        left, right = (
            device.put_complex((d[large] * inverse_powers).T) for d in (self.left, self.right)
        )
        for part in device.tiles(group.size, end - near + _TERMS):
            s = device.put(group[part])
            is_small = moduli[part, None] * self.radii[small] < _SWITCH
            is_large = moduli[part, None] * self.radii[large] >= _SWITCH

            def decay(x: Host, kept: Host, s: Array = s) -> Array:
                return xp.exp(-s[:, None] * device.put_complex(x)) * device.put_complex(kept)

            rising = powers(-s / float(size), _TERMS)
            total = float(self.edges[0]) * mean_decay(float(self.edges[0]) * s) + rising @ shared
            total = total + xp.sum((rising @ series) * decay(self.centres[small], is_small), axis=1)
            if large.size:
                # integral of P exp(-s x) = -exp(-s x) (P / s + P' / s^2 + ...)
                falling = powers(float(size) / s, _ORDER) / s[:, None]
                ends = (falling @ left) * decay(self.edges[large], is_large)
                ends = ends - (falling @ right) * decay(self.edges[large + 1], is_large)
                total = total + xp.sum(ends, axis=1)
            diverges = group[part].real < -self.decay
            yield total + device.put_complex(np.where(diverges, np.nan, 0))


def extrapolated(total: float, octaves: Host, last: int, error: float) -> Estimate:
    """An integral whose parts by octave of x can be trusted up to `last`.

    If they still matter there, the tail is taken as a power law, and their rest as geometric.
    """
    cause = "The tail falls too slowly to be integrated accurately."
    if octaves[last] <= error or last < 2:
        return Estimate(np.array([total]), np.array([error]), cause)
    ratio, before = octaves[last] / octaves[last - 1], octaves[last - 1] / octaves[last - 2]
    if ratio >= 1 - 1e-6:
        is_steady = ratio > before * (1 - 1e-2)
        return Estimate(np.array([np.inf]), np.array([0.0 if is_steady else np.inf]), cause)
    rest, other = (octaves[last] * r / (1 - r) if r < 1 else np.inf for r in (ratio, before))
    beyond = octaves[last + 1 :].sum()
    # Faster than any power, so what was computed is all there is.
    if ratio < 0.5 * before and beyond:
        return Estimate(np.array([total]), np.array([error]), cause)
    return Estimate(
        np.array([total - beyond + rest]), np.array([error + 4 * abs(rest - other)]), cause
    )
