"""A search of the whole Bromwich line for what two short sums would both miss.

A pole far up the line is an oscillation that neither sum reaches, and a pole to its right is
growth that neither sees. Both make the transform rough at some height or scale. The survey
bisects towards rough places, then measures what they contribute: at the times asked for, to
find the bandwidth needed, and at negative times, where a causal function has nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._base.types import EPS, Host
from . import chebyshev
from .contours import Windows, window_contour

#: Takes host nodes of any shape, and adds one last axis of components.
Sampler = Callable[[Host], Host]

_ORDER = 32
_BEAM = 128
_TESTS_PER_WINDOW = 12
#: The survey covers frequencies up to this many times 1 / (the smallest time).
_RANGE = 1e7
#: Below this bandwidth, widening the rule is cheaper than testing whether it is needed.
_CHEAP_BAND = 1200.0


@dataclass(frozen=True)
class Findings:
    #: The bandwidth that the rule must keep, as frequency times reach.
    flat: float
    #: For each window, the error that no rule within the limits would remove.
    error: Host
    is_rough: bool
    is_singular: bool


@dataclass(frozen=True)
class _Segments:
    low: Host
    length: Host
    roughness: Host

    def __getitem__(self, chosen: Host) -> "_Segments":
        return _Segments(self.low[chosen], self.length[chosen], self.roughness[chosen])

    @property
    def centre(self) -> Host:
        return self.low + self.length / 2


def survey(
    sample: Sampler,
    windows: Windows,
    negligible: Host,
    widest: float,
    *,
    highest: float = np.inf,
    may_grow: bool = True,
) -> Findings:
    """`negligible` is an amplitude for each window, and `widest` the limit on `flat`."""
    reaches = windows.reaches
    rough, innermost = _rough_segments(sample, reaches, negligible.min(), highest)
    flat, error, is_rough = 0.0, np.zeros(reaches.size), False
    for window, reach in enumerate(reaches if rough.low.size else ()):
        # A pole that still matters at this time makes a segment of this length rough.
        near = rough[(rough.length * reach <= 400) & (rough.roughness > negligible[window])]
        band = (near.low + near.length) * reach
        flat = max(flat, band[band <= _CHEAP_BAND].max(initial=0))
        near = near[(band > _CHEAP_BAND) & (near.length * reach > 100)]
        if not near.low.size:
            continue
        ranks = (np.argsort(-near.roughness), np.argsort(-near.low))
        near = near[np.unique([rank[: _TESTS_PER_WINDOW // 2] for rank in ranks])]
        times = (windows.earliest[window] / reach, 1.0)
        content, noise = _band_content(sample, near.centre, reach, times, flat=200, span=8)
        matters = content > np.maximum(negligible[window], 1e-12 * noise)
        band = (near.low + near.length) * reach
        flat = max(flat, band[matters & (band <= widest)].max(initial=0))
        error[window] = 3 * content[matters & (band > widest)].sum()
        is_rough |= bool(matters.any())
    if may_grow:
        onset = _onset_of_growth(sample, reaches, innermost, negligible.max())
        error[reaches >= onset] = np.inf
    return Findings(flat, error, is_rough, bool(np.isinf(error).any()))


def _rough_segments(
    sample: Sampler, reaches: Host, negligible: float, highest: float
) -> tuple[_Segments, _Segments]:
    """All rough segments of a repeated division by 4, and those with no rough part."""
    longest = reaches.max()
    top = min(highest, _RANGE / reaches.min(), 1e300)
    edges = top / 2.0 ** np.arange(max(1, np.log2(top) + np.log2(longest / 8)))
    segments = _measure(sample, edges[1:], edges[1:], longest, negligible)
    segments = segments[segments.roughness > 0]
    found, innermost = [segments], [segments[:0]]
    while segments.low.size:
        divisible = segments.length * longest > 100
        innermost.append(segments[~divisible])
        parents = segments[divisible]
        if not parents.low.size:
            break
        parents = parents[np.argsort(-parents.roughness)[:_BEAM]]
        low = parents.low[:, None] + parents.length[:, None] * (np.arange(4) / 4)
        parts = _measure(sample, low.ravel(), np.repeat(parents.length / 4, 4), longest, negligible)
        innermost.append(parents[~parts.roughness.reshape(-1, 4).any(axis=1)])
        segments = parts[parts.roughness > 0]
        found.append(segments)
    return _joined(found), _joined(innermost)


def _joined(parts: list[_Segments]) -> _Segments:
    columns = zip(*((p.low, p.length, p.roughness) for p in parts), strict=True)
    return _Segments(*map(np.concatenate, columns))


def _measure(
    sample: Sampler, low: Host, length: Host, longest: float, negligible: float
) -> _Segments:
    """Roughness is the interpolation error times the length: about a pole's residue."""
    heights = chebyshev.sample_points(low, low + length, _ORDER)
    values = sample(4 / longest + 1j * heights).transpose(2, 0, 1)
    tails = chebyshev.tail(values)
    # Rounding a node moves the value by eps * height * slope.
    slopes = np.abs(values[..., -1] - values[..., _ORDER // 2]) / length
    noise = 100 * EPS * (np.abs(values).max(axis=-1) + (low + length) * slopes)
    roughness = np.where(tails > noise, tails, 0).max(axis=0, initial=0) * length
    return _Segments(low, length, np.where(roughness > negligible, roughness, 0))


def _band_content(
    sample: Sampler,
    centres: Host,
    reach: Host,
    fractions: tuple[float, ...],
    flat: float,
    span: float,
) -> tuple[Host, Host]:
    """The amplitude at times `fractions` * `reach` of the frequencies about each centre.

    Also the sum of the terms' sizes, which sets the round-off.
    """
    one_sided = not centres.any()
    nodes, rows, sizes = _band_rule(fractions, flat, span, one_sided)
    inverse = np.reshape(1 / reach, (-1, 1))
    values = sample(nodes * inverse + 1j * centres[:, None]).transpose(2, 0, 1)
    sums = (values @ rows).real if one_sided else values @ rows
    content, noise = (np.abs(sums) * inverse, (np.abs(values) @ sizes) * inverse)
    return content.max(axis=(0, 2), initial=0), noise.max(axis=(0, 2), initial=0)


@lru_cache(maxsize=16)
def _band_rule(
    fractions: tuple[float, ...], flat: float, span: float, one_sided: bool
) -> tuple[Host, Host, Host]:
    contour = window_contour(40.0, 4.0, flat, 30.0, span)
    nodes, weights = contour.nodes, 2 * contour.weights
    if not one_sided:
        nodes, weights = np.append(nodes, nodes.conj()), np.tile(contour.weights, 2)
    rows = weights[:, None] * np.exp(nodes[:, None] * np.array(fractions))
    return nodes, rows, np.abs(rows)


def _onset_of_growth(
    sample: Sampler, reaches: Host, innermost: _Segments, negligible: float
) -> float:
    """The time from which a singularity lies right of the contours; inf if none is found.

    A pole p right of the line adds exp(p t) at t < 0, seen best at t = -(5 to 20) / Re p.
    """
    longest = reaches.max()
    scales = longest / 4.0 ** np.arange((20 + np.log2(longest) - np.log2(reaches.min())) / 2)
    tests = [(np.zeros(scales.size), scales, 80.0)]
    if innermost.low.size:
        suspects = innermost[np.argsort(-innermost.roughness)[: _BEAM // 4]]
        scales = np.minimum(longest, np.append(16 / suspects.length, 64 / suspects.length))
        tests.append((np.tile(suspects.centre, 2), scales, 50.0))
    onset = np.inf
    for centres, scales, flat in tests:
        content, noise = _band_content(sample, centres, scales, (-0.5,), flat, span=2)
        grows = content > np.maximum(negligible, 1e-9 * noise)
        onset = min(onset, scales[grows].min(initial=np.inf) / 4)
    return onset
