"""Rules along one axis: nodes, and the linear map from values there to the inverse."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from .._backend.device import Device
from .._base.types import Array, Host
from . import initial_value
from .contours import Contour, Windows, euler_contour, octave, scaled_nodes, window_contour

#: Values of s t at which the size of f is judged: right of 0, and up to two cycles in t. Tuned.
_PROBES = np.array([4, 4 + 4j, 4 + 12j])
#: Below this index one FFT is cheap enough that a sum for each index is never tried; tuned.
_SMALLEST_EULER_INDEX = 2048
#: The values of the transform for one Euler sum, and for each index of an FFT; both are rough
#: counts at the default tolerance.
_NODES_PER_EULER_SUM, _NODES_PER_INDEX = 600, 6
#: An Euler sum has this many terms past its band, and averages this many for each nat; tuned.
_SPARE_TERMS, _AVERAGED_PER_NAT = 12, 0.7
#: Each attempt takes the limit at t = 0 from this much farther out, on nodes that no other has.
_FARTHER = 1.17
#: A shorter time is taken as this one for a limit, whose nodes lie up to 1e97 times its reciprocal.
LEAST_TIME = 1e-200


@dataclass(frozen=True)
class Effort:
    """The parameters of one attempt. `flat` is the bandwidth, as frequency times reach."""

    attempt: int
    aliasing: float
    oversampling: float
    flat: float
    depth: float


class Probes(NamedTuple):
    """Nodes (groups, few) at which `factors` times |F| is the size of f in a group of points."""

    nodes: Host
    factors: Host
    #: The number of points in each group.
    counts: Host


@dataclass(frozen=True)
class InversionRule:
    """`apply` maps values (batch, nodes) to the inverse (batch, points).

    A `half` rule has the nodes of the upper half-plane only; take twice the real part.
    """

    size: int
    nodes: Callable[[], Host]
    apply: Callable[[Device, Array], Array]
    #: Multiplications for each member of a batch.
    work: float


def _joined(rules: list[InversionRule]) -> InversionRule:
    """One rule with the nodes of all, and their points in turn."""
    if len(rules) == 1:
        return rules[0]
    cuts = np.cumsum([0, *(rule.size for rule in rules)]).tolist()

    def apply(device: Device, values: Array) -> Array:
        parts = [r.apply(device, values[:, cuts[i] : cuts[i + 1]]) for i, r in enumerate(rules)]
        return device.join(parts, axis=1)

    def nodes() -> Host:
        return np.concatenate([rule.nodes() for rule in rules])

    return InversionRule(cuts[-1], nodes, apply, sum(rule.work for rule in rules))


def _contour_rule(contour: Contour, windows: Windows, abscissa: float, half: bool) -> InversionRule:
    """`contour`, scaled to each window. For a real f, `half` leaves out the conjugate nodes."""
    unit_nodes = contour.nodes if half else np.append(contour.nodes, contour.nodes.conj())
    reaches, size = windows.reaches, unit_nodes.size
    fractions = windows.fractions
    factors = np.exp(abscissa * windows.points) / windows.reach_of_points

    def sums_at(device: Device, numbers: Host, values: Array) -> Array:
        xp, count = device.xp, contour.weights.size
        upper = contour.sums(device, fractions[numbers], values[:, :count, :])
        if half:
            return upper
        lower = contour.sums(device, fractions[numbers], xp.conj(values[:, count:, :]))
        return upper + xp.conj(lower)

    def apply(device: Device, values: Array) -> Array:
        xp, batch = device.xp, values.shape[0]
        by_window = xp.permute_dims(xp.reshape(values, (batch, reaches.size, size)), (1, 2, 0))
        parts = []
        for group, numbers, kept in windows.rectangles(device.tile // size):
            padded = sums_at(device, numbers, by_window[group, ...])
            parts.append(device.take(xp.reshape(padded, (-1, batch)), kept))
        return device.join(parts).T * device.put_complex(factors)

    def nodes() -> Host:
        scaled = scaled_nodes(unit_nodes, reaches).ravel()
        return scaled + abscissa if abscissa else scaled

    return InversionRule(reaches.size * size, nodes, apply, windows.points.size * size)


def circle_nodes(radius: float, size: int, half: bool) -> Host:
    """Half a step off the real axis, where generating functions have their 0 / 0."""
    steps = np.arange(size // 2 if half else size)
    # Angles in (-pi, pi) keep their digits on both sides of z = 1.
    steps = np.where(2 * steps >= size, steps - size, steps)
    return radius * np.exp(1j * np.pi * (2 * steps + 1) / size)


def circle_sums(device: Device, values: Array, size: int, indices: Host) -> Array:
    """p_n r^n = (1 / M) sum_j G(z_j) (z_j / r)^-n, from values at `circle_nodes`."""
    spectrum = device.take(device.xp.fft.fft(values, n=size, axis=-1), indices % size, axis=1)
    return spectrum * device.put(np.exp(-1j * np.pi * indices / size) / size)


def even_fast_length(least: float) -> int:
    return 2 * int(next_fast_len(math.ceil(least / 2)))


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """A continuous variable at ascending points t >= 0."""

    points: Host
    abscissa: float = 0.0
    #: Where the limit of s F(s) is taken, for t = 0.
    far: float = 1e30

    @cached_property
    def windows(self) -> Windows | None:
        positive = self.points[self.points > 0]
        return Windows.by_octave(positive) if positive.size else None

    def argument(self, s: Host) -> Host:
        """The transform's argument at the node s of a contour."""
        return s + self.abscissa if self.abscissa else s

    @property
    def real_node(self) -> Host:
        """Where this variable is held while another one is examined."""
        return self.probes().nodes[-1, :1]

    def probes(self) -> Probes:
        reaches = self.windows.reaches if self.windows else np.ones(1)
        counts = self.windows.counts.copy() if self.windows else np.zeros(1, dtype=int)
        if self.points[0] == 0:
            counts[0] += 1
        s = _PROBES / reaches[:, None]
        return Probes(self.argument(s), np.abs(s), counts)

    def growth(self) -> Host:
        return np.exp(self.abscissa * self.points)

    def rule(self, effort: Effort, half: bool) -> InversionRule:
        """The limit of s F(s) for t = 0, and one contour scaled to each octave of the rest."""
        rules = []
        if self.points[0] == 0:
            rules.append(self._limit_rule(effort, half))
        if self.windows:
            # A taper that widens with the band shuts out jumps ever closer to the point.
            span = max(self.windows.span, effort.flat / (2 * effort.depth))
            contour = window_contour(
                effort.aliasing, effort.oversampling, effort.flat, effort.depth, span
            )
            rules.append(_contour_rule(contour, self.windows, self.abscissa, half))
        return _joined(rules)

    def _limit_rule(self, effort: Effort, half: bool) -> InversionRule:
        nodes = self.far * _FARTHER**effort.attempt * initial_value.RATIOS
        weights = initial_value.WEIGHTS * nodes / (2 if half else 1)
        columns = np.repeat(weights[:, None], np.sum(self.points == 0), axis=1)

        def apply(device: Device, values: Array) -> Array:
            return values @ device.put_complex(columns)

        return InversionRule(nodes.size, lambda: nodes + 0j, apply, 1)


def sparse_from(indices: Host) -> int:
    """The position from which Euler sums, one per index, are cheaper than a longer FFT."""
    later = np.arange(indices.size, -1, -1)
    cost = _NODES_PER_EULER_SUM * later + _NODES_PER_INDEX * np.append(0, indices)
    cost[: np.searchsorted(indices, _SMALLEST_EULER_INDEX)] = np.inf
    return int(np.argmin(cost))


@dataclass(frozen=True, eq=False)
class IndexAxis:
    """A discrete variable at ascending whole points, analytic for |z| < radius.

    With z = radius exp(-s), Cauchy's integral is a Bromwich integral over |Im s| < pi. A few
    large indices take the Euler rule near z = radius; the others share one FFT.
    """

    points: Host
    radius: float = 1.0
    #: An index beyond which all coefficients are negligible, so that they cannot alias.
    degree: float = math.inf

    @cached_property
    def windows(self) -> Windows | None:
        large = self.points[sparse_from(self.points) :]
        return Windows(large, np.arange(large.size + 1)) if large.size else None

    def argument(self, s: Host) -> Host:
        return self.radius * np.exp(-s)

    @property
    def real_node(self) -> Host:
        return self.probes().nodes[-1, :1]

    def probes(self) -> Probes:
        octaves, counts = np.unique(octave(self.points + 2), return_counts=True)
        s = _PROBES / 2.0 ** octaves[:, None]
        return Probes(self.argument(s), np.abs(np.expm1(-s)), counts)

    def growth(self) -> Host:
        return self.radius**-self.points

    def rule(self, effort: Effort, half: bool) -> InversionRule:
        """An FFT for the indices up to a cut, and an Euler sum for each one beyond it."""
        terms = math.ceil(effort.flat / math.pi) + _SPARE_TERMS
        averaged = math.ceil(_AVERAGED_PER_NAT * effort.depth)
        # The Euler sum must end well short of a full turn.
        cut = max(sparse_from(self.points), np.searchsorted(self.points, 2 * (terms + averaged)))
        rules = [self._fft_rule(self.points[:cut], effort, half)] if cut else []
        if (large := self.points[cut:]).size:
            contour = euler_contour(
                effort.aliasing, math.ceil(effort.oversampling), terms, averaged
            )
            windows = Windows(large, np.arange(large.size + 1))
            euler = _contour_rule(contour, windows, -math.log(self.radius), half)
            rules.append(
                InversionRule(euler.size, lambda: np.exp(-euler.nodes()), euler.apply, euler.work)
            )
        return _joined(rules)

    def _fft_rule(self, indices: Host, effort: Effort, half: bool) -> InversionRule:
        """M nodes on a circle smaller by exp(-A / M), so that p_(n+M) aliases in by exp(-A).

        A polynomial of a degree below M cannot alias, and keeps the whole radius.
        """
        size = even_fast_length(2 * effort.oversampling * (indices[-1] + 1))
        radius = self.radius * math.exp(-effort.aliasing / size)
        if (enough := max(self.degree, indices[-1]) + 2) < size:
            size, radius = even_fast_length(enough * (1 + effort.attempt / 16)), self.radius

        def apply(device: Device, values: Array) -> Array:
            sums = circle_sums(device, values, size, indices.astype(np.int64))
            return sums * device.put_complex(radius**-indices)

        count = size // 2 if half else size
        return InversionRule(count, partial(circle_nodes, radius, size, half), apply, size)
