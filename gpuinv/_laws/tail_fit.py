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
from .._backend.elementary import mean_decay, powers
from .._base.accuracy import Estimate
from .._base.checks import to_host
from .._base.types import EPS, TINY, Array, Host
from .._distributions.counts import tails_of
from .._distributions.octaves import extrapolated
from .._inversion import chebyshev

#: Chebyshev nodes on a piece. They hold an octave of a power law to round-off.
_ORDER = 22
#: A function that needs more pieces is noisy; smooth laws take 100 to 600.
_MOST_PIECES = 3000
#: A piece of radius r is summed as a Taylor series for |s| r below this, else by parts.
_SWITCH = 4.0
#: Terms of that series: _SWITCH^35 / 35! is 1e-19.
_TERMS = 35
#: A tail keeps its digits down to here. A density, which may be 2^150 times smaller, then has
#: not yet underflowed.
FAINTEST_TAIL = 1e-240
#: Points s within this ratio share their split into near and far pieces; tuned for speed.
_GROUP_RATIO = 16.0
#: The error of a piece relative to its values: a few roundings for a tail, and more for a density,
#: whose formulas are longer; tuned.
_TAIL_RTOL, _DENSITY_RTOL = 4e-15, 2e-14
#: A piece whose error times its width is below this part of the scale cannot matter.
_NEGLIGIBLE_AREA = 1e-17
#: A density below this is about to underflow.
_FAINTEST_DENSITY = 1e-290
#: A piece has digits only if its values are within this ratio; tuned.
_MOST_RANGE = 100.0
#: A piece this narrow, relative to its place, was halved towards a kink, if the tail there is above
#: the second value. A tail without digits is trusted down to that value too. Both were tuned.
_NARROW, _SIGNIFICANT = 1e-5, 1e-9
#: Bounded laws may be tilted by this many nats over their range, before the fit's error shows;
#: tuned.
_BOUNDED_TILT = 60.0
#: A tail is light if it falls below the first value, with a mean hazard that keeps the second part
#: of itself over the last octave. The third part of that hazard is then safe as a tilt. All were
#: tuned.
_DEEP, _STEADY_HAZARD, _SAFE_HAZARD = 1e-200, 0.98, 0.92
#: Pieces this many nats below the largest are left out of a transform: 3e-20.
_NEGLIGIBLE_NATS = 45.0
#: A number of ratios that no float reaches, for the points 0 and NaN.
_BEYOND_ALL = 1e9
#: An edge is at least this far from the start of the support, relative to it: fifty roundings.
_NEAREST_EDGE = 1e-14
#: A tail's decay is read where it is still this many times above the faintest; tuned.
_WELL_ABOVE_FAINTEST = 1e10
#: The relative rounding of a moment's sum over the pieces.
_SUM_ROUNDING = 1e-13


def by_size(s: Array, evaluate: Callable[[Device, Host], Array], ratio: float) -> Array:
    """Apply `evaluate` to groups of `s` whose moduli are within `ratio` of each other."""
    device, points = device_of(s), to_host(s).ravel()
    if not points.size:
        return s
    level = np.floor(np.log(np.abs(points)) / math.log(ratio))
    level = np.nan_to_num(level, nan=_BEYOND_ALL, neginf=-_BEYOND_ALL)
    order = np.argsort(level, kind="stable")
    groups = np.split(points[order], np.flatnonzero(np.diff(level[order])) + 1)
    values = device.join([evaluate(device, group) for group in groups])
    return device.xp.reshape(device.take(values, np.argsort(order)), s.shape)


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


def _octaves(least: float, most: float, scale: float) -> Host:
    """Edges that double their distance from `least`, from 1e-40 to 1e45 times `scale`."""
    offsets = scale * 2.0 ** np.arange(-133, 150)
    return np.unique(np.minimum(least + offsets[offsets > _NEAREST_EDGE * least], most))


def _has_digits(values: Host, errors: Host, rtol: float, floor: float) -> Host:
    """Which pieces are right relative to their size. exp(-y) inherits y times y's rounding."""
    size = values.max(axis=1)
    is_even = values.min(axis=1) > size / _MOST_RANGE
    return (size < floor) | (is_even & (errors <= rtol * size * (1 + np.abs(np.log(size)))))


def _evaluate_pieces(edges: Host, coefficients: Host, x: Host) -> tuple[Host, Host]:
    """The piece of each x, and the Chebyshev series there. Outside, the nearest end counts."""
    piece = np.clip(np.searchsorted(edges, x, side="right") - 1, 0, edges.size - 2)
    local = np.clip(2 * (x - edges[piece]) / np.diff(edges)[piece] - 1, -1, 1)
    return piece, numpy_chebyshev.chebval(local, coefficients[piece].T, tensor=False)


class IntegratedDensity:
    """P(X > x), summed from the right so that it keeps its digits however small it is."""

    def __init__(
        self, pdf: Callable[[Host], Host], least: float, most: float, scale: float
    ) -> None:
        """Fit `pdf` on the octaves of its support, and sum the pieces' masses from the right."""

        def density(x: Host) -> Host:
            return np.nan_to_num(pdf(x) * scale, posinf=0)

        def is_good(values: Host, errors: Host, low: Host, high: Host) -> Host:
            is_close = errors * (high - low) <= _NEGLIGIBLE_AREA * scale
            is_early = (high <= least + scale) | math.isfinite(most)
            return (is_early & is_close) | _has_digits(
                values, errors, _DENSITY_RTOL, _FAINTEST_DENSITY
            )

        edges = _octaves(least, most, scale)
        is_faint = density(edges) < _FAINTEST_DENSITY
        is_over = np.logical_or.accumulate((edges > least + scale) & is_faint)
        edges = edges[: np.sum(~is_over) + 1]
        self.edges, values, errors = chebyshev.fit_pieces(
            density, edges, _ORDER, is_good, _MOST_PIECES
        )
        radii = np.diff(self.edges) / (2 * scale)
        series = values @ chebyshev.analysis(_ORDER)
        self._series = -numpy_chebyshev.chebint(series, lbnd=1, axis=1) * radii[:, None]
        masses = numpy_chebyshev.chebval(-1, self._series.T)
        # Past the last edge, a power law goes on.
        ends = density(edges[-2:]) * (edges[-2:] - least) / scale
        rest = ends[1] / math.log2(ends[0] / ends[1]) if ends[0] > ends[1] > 0 else 0
        self._beyond = tails_of(masses) + (0 if math.isfinite(most) else rest)
        self.total, self.error = self._beyond[0] + masses[0], float(errors @ radii)

    def __call__(self, x: Host) -> Host:
        piece, within = _evaluate_pieces(self.edges, self._series, x)
        return np.where(x > self.edges[-1], 0, np.clip(self._beyond[piece] + within, 0, 1))


class TailFit:
    """Polynomial pieces of `sf`, between the ends `least` and `most` of the support."""

    def __init__(self, sf: Callable[[Host], Host], least: float, most: float, scale: float) -> None:
        """`scale` is the distance from `least` to the median, or so."""
        edges = _octaves(least, most, scale)
        tails = np.nan_to_num(sf(edges))
        first = max(0, int(np.argmax(tails < 1 - EPS)) - 1)
        count = int(np.sum(np.logical_and.accumulate(tails[first:] > FAINTEST_TAIL)))
        edges = edges[first : first + count + 1]

        def has_digits(values: Host, errors: Host, low: Host, high: Host) -> Host:
            # Rounding x alone moves a steep tail by eps x times its slope.
            rounding = 8 * EPS * high * np.ptp(values, axis=1) / (high - low)
            return _has_digits(values, errors - rounding, _TAIL_RTOL, FAINTEST_TAIL)

        def is_close(values: Host, errors: Host, low: Host, high: Host) -> Host:
            return (errors <= _TAIL_RTOL) | (errors * (high - low) <= _NEGLIGIBLE_AREA * scale)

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
        is_narrow = self.radii < _NARROW * self.centres
        self.has_kink = bool(np.any(is_narrow & (self.sizes > _SIGNIFICANT)))
        self.decay = (
            _BOUNDED_TILT / most if math.isfinite(most) else self._decay() * (is_good is has_digits)
        )
        self._most_is_finite = math.isfinite(most)
        #: The size down to which the tail can be trusted, and the octave of each piece.
        self._floor = FAINTEST_TAIL if is_good is has_digits else _SIGNIFICANT
        self._octave = np.searchsorted(edges, self.centres) - 1
        nodes, to_gauss, left, right = _matrices()
        self.x = self.centres[:, None] + self.radii[:, None] * nodes
        self.masses = values @ to_gauss * self.radii[:, None]
        self.taylor = self.masses @ powers(nodes, _TERMS) / special.factorial(np.arange(_TERMS))
        self._series = values @ chebyshev.analysis(_ORDER)
        self.left, self.right = self._series @ left, self._series @ right

    def tail(self, x: Host) -> Host:
        return np.where(x > self.edges[-1], 0, _evaluate_pieces(self.edges, self._series, x)[1])

    def _decay(self) -> float:
        """A theta for which exp(theta x) sf(x) is negligible where the fit ends; 0 if heavy."""
        last = int(np.sum(self.sizes > _WELL_ABOVE_FAINTEST * FAINTEST_TAIL)) - 1
        middle = min(last, int(np.searchsorted(self.edges, self.edges[last] / 2)))
        hazard, earlier = (-np.log(self.sizes[i]) / self.edges[i] for i in (last, middle))
        is_light = self.sizes[last] < _DEEP and hazard > _STEADY_HAZARD * earlier
        return _SAFE_HAZARD * hazard if is_light else 0.0

    def moment(self, order: int) -> Estimate:
        """The integral of k x^(k-1) sf(x)."""
        pieces = order * np.exp((order - 1) * np.log(self.x) + np.log(np.abs(self.masses)))
        pieces = (pieces * np.sign(self.masses)).sum(axis=1)
        total = self.edges[0] ** order + pieces.sum()
        error = (_SUM_ROUNDING + self.error) * total
        is_trusted = np.logical_and.accumulate(self.sizes > self._floor)
        end = int(is_trusted.sum()) - 1
        is_over = np.log(self.sizes[end]) + order * np.log(self.edges[end + 1]) < np.log(
            EPS * total
        )
        if self._most_is_finite or is_over:
            return Estimate(np.array([total]), np.array([error]))
        last = self._octave[end] - (not is_trusted.all())
        return extrapolated(total, np.bincount(self._octave, pieces), max(last, 0), error)

    def transform(self, s: Array) -> Array:
        def evaluate(device: Device, group: Host) -> Array:
            return device.join(list(self._tiles(device, group)))

        return by_size(s, evaluate, _GROUP_RATIO)

    def _tiles(self, device: Device, group: Host) -> Iterator[Array]:
        """The transform at a `group` of s: by series where s radius is small, else by parts."""
        xp, moduli = device.xp, np.abs(group)
        size, damping = moduli.max() or TINY, np.nan_to_num(group.real).min()
        # Roughly the log of each piece's part in the integral.
        weight = np.log(self.sizes * np.minimum(self.radii, 1 / size)) - damping * self.edges[:-1]
        largest = max(weight.max(), np.log(min(self.edges[0], 1 / size) + TINY))
        floor = largest - _NEGLIGIBLE_NATS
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
