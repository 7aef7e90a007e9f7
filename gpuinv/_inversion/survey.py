"""A search of the whole Bromwich line for what two short sums would both miss.

A pole far up the line is an oscillation that neither sum reaches, and a pole to its right is
growth that neither sees. Both make the transform rough at some height or scale. The survey
bisects towards rough places, then measures what they contribute: at the times asked for, to
find the bandwidth needed, and at negative times, where a causal function has nothing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._base.types import EPS, HUGE, Host
from . import chebyshev
from .contours import Windows, scaled_nodes, window_contour

#: Takes host nodes of any shape, and adds one last axis of components.
Sampler = Callable[[Host], Host]

#: Chebyshev nodes on a segment. An octave of a smooth transform is then resolved to round-off.
_ORDER = 32
#: The roughest segments that are divided further in a round, and that a window tests; tuned.
_BEAM, _TESTS_PER_WINDOW = 128, 12
#: The survey covers frequencies up to this many times 1 / (the smallest time).
_RANGE = 1e7
#: The same for a brief survey: six octaves, or 200 values.
_BRIEF_RANGE = 1024.0
#: Below this bandwidth, widening the rule is cheaper than testing whether it is needed.
_CHEAP_BAND = 1200.0
#: Growth makes any residue matter, so it is sought down to this part of the size of f.
_FAINTEST = 1e-14
#: The real part of the survey's nodes, times the reach; and the least that a rule may have.
_SHIFT, LEAST_SHIFT = 20 / 3, 2.5
#: Segments are divided until their length times the reach is below this. A pole that still matters
#: at that time is rough on one up to four times as long; tuned.
_SHORTEST = 100.0
#: The lowest segment of a full and of a brief survey, as frequency times reach. The first attempt's
#: own band covers what is below.
_LOWEST, _BRIEF_LOWEST = 8.0, 32.0
#: The flat and the span of the bands that test a rough segment. The flat covers the longest segment
#: from its centre, and the second span ends so sharply that a jump 1% away is shut out.
_BROAD_BAND, _SHARP_BAND = (200, 8), (200, 100)
#: The same for the bands about frequency 0 that find growth, and that confirm it; tuned.
_FINDING_BAND, _CONFIRMING_BAND = (45, 2), (45, 8)
#: Parts of the sum of the terms' sizes, below which a sum is round-off: in the quick look for
#: growth, in a test for oscillation, and when growth is to be reported. All were tuned.
_QUICK_NOISE, _OSCILLATION_NOISE, _GROWTH_NOISE = 1e-13, 1e-12, 1e-9
#: Factors on the reach, and oversamplings, for two more rules that share no node with the first.
_REPEATS = ((1.0001, 4.0), (0.9999, 5.0))
#: True content repeats within this part of itself, and noise and aliasing do not; tuned.
_REPEATED = 0.02
#: Nats by which the tapers of those bands shut out other times: 1e-13.
_DEPTH = 30.0
#: Growth is sought on scales down to 2^-this times the least reach; tuned.
_OCTAVES_OF_GROWTH = 22
#: Growth that shows on a scale is taken to spoil all times from this part of it on; tuned.
_ONSET = 0.1
#: To tell cancellation from a pole, a segment is sampled off its centre, at nodes that are this
#: part of 1 / reach apart, but at least the second part of their height. All were tuned.
_OFF_CENTRE, _CLOSE, _LEAST_SPACING = 0.53, 1e-3, 1e-14


@dataclass(frozen=True)
class Findings:
    #: The bandwidth that the rule must keep, as frequency times reach.
    flat: float
    #: For each window, the error that no rule within the limits would remove.
    error: Host
    is_rough: bool
    is_singular: bool


@dataclass(frozen=True)
class _SurveyedSegments:
    low: Host
    length: Host
    roughness: Host

    def __getitem__(self, chosen: Host) -> "_SurveyedSegments":
        return _SurveyedSegments(self.low[chosen], self.length[chosen], self.roughness[chosen])

    @property
    def centre(self) -> Host:
        return self.low + self.length / 2


_NO_SEGMENTS = _SurveyedSegments(*np.empty((3, 0)))


def survey(
    sample: Sampler,
    windows: Windows,
    size: Host,
    relative: float,
    widest: float,
    *,
    highest: float = np.inf,
    may_grow: bool = True,
    is_brief: bool = False,
) -> Findings:
    """`relative` to each window's `size` is negligible, and `widest` is the limit on `flat`.

    A brief survey, for a transform that is dear, stays within _BRIEF_RANGE.
    """
    reaches, negligible, faintest = windows.reaches, relative * size, _FAINTEST * size.max()
    onset = np.inf
    if is_brief:
        highest = min(highest, _BRIEF_RANGE / reaches.min())
        return _brief_survey(sample, reaches, negligible.min(), highest)
    if may_grow:
        onset, highest = _look_right(sample, reaches, negligible.max(), faintest)
    least = 100 * _FAINTEST * size.min() if may_grow else negligible.min()
    rough, innermost = _rough_segments(sample, reaches, least, highest)
    flat, error, is_rough = 0.0, np.zeros(reaches.size), False
    for window, reach in enumerate(reaches if rough.low.size else ()):
        # A pole that still matters at this time makes a segment of this length rough.
        is_short = rough.length * reach <= 4 * _SHORTEST
        near = rough[is_short & (rough.roughness > negligible[window])]
        band = (near.low + near.length) * reach
        flat = max(flat, band[band <= _CHEAP_BAND].max(initial=0))
        near = near[(band > _CHEAP_BAND) & (near.length * reach > _SHORTEST)]
        if not near.low.size:
            continue
        # No few poles are rough at so many heights. It is a kink, whether or not a test hits it.
        is_rough = is_rough or near.low.size > 2 * _TESTS_PER_WINDOW
        ranks = (np.argsort(-near.roughness), np.argsort(-near.low))
        near = near[np.unique([rank[: _TESTS_PER_WINDOW // 2] for rank in ranks])]
        times = (windows.earliest[window] / reach, 1.0)
        floors, scales = (negligible[window], _OSCILLATION_NOISE), np.full(near.low.size, reach)
        content = _confirmed(sample, near.centre, scales, times, _BROAD_BAND, floors)
        if not content.any():
            continue
        # A jump has content at every height, but only close to it. A sharper band tells.
        is_rough, near, scales = True, near[content > 0], scales[content > 0]
        content = _confirmed(sample, near.centre, scales, times, _SHARP_BAND, floors)
        band = (near.low + near.length) * reach
        flat = max(flat, band[(content > 0) & (band <= widest)].max(initial=0))
        error[window] = 3 * content[band > widest].sum()
    if may_grow and innermost.low.size:
        onset = min(onset, _look_right_of(sample, innermost, reaches.max(), faintest))
    error[reaches >= onset] = np.inf
    return Findings(flat, error, is_rough, bool(np.isinf(error).any()))


def _brief_survey(sample: Sampler, reaches: Host, negligible: float, highest: float) -> Findings:
    """Some 400 values: widen the band over all that is rough, and look right from one line."""
    longest = reaches.max()
    edges = highest / 2.0 ** np.arange(max(1, np.log2(highest * longest / _BRIEF_LOWEST)))
    # Only what is rough by the tolerance itself, which is 100 times what is negligible.
    rough = _measure(sample, edges[1:], edges[1:], longest, 100 * negligible)
    flat = float(np.max(2 * rough.low * longest, where=rough.roughness > 0, initial=0))
    scale, floors = np.array([_SHIFT / LEAST_SHIFT * longest]), (negligible, _GROWTH_NOISE)
    grows = _confirmed(sample, 0 * scale, scale, (-0.5,), _FINDING_BAND, floors)[0] > 0
    error = np.full(reaches.size, np.inf if grows else 0.0)
    return Findings(min(flat, _CHEAP_BAND), error, is_rough=False, is_singular=bool(grows))


def _rough_segments(
    sample: Sampler, reaches: Host, negligible: float, highest: float
) -> tuple[_SurveyedSegments, _SurveyedSegments]:
    """All rough segments of a repeated division by 4, and those with no rough part."""
    longest = reaches.max()
    top = min(highest, _RANGE / reaches.min(), HUGE)
    edges = top / 2.0 ** np.arange(max(1, math.log2(top) + math.log2(longest / _LOWEST)))
    segments = _measure(sample, edges[1:], edges[1:], longest, negligible)
    if not segments.roughness.any():
        return _NO_SEGMENTS, _NO_SEGMENTS
    segments = segments[segments.roughness > 0]
    found, innermost = [segments], [segments[:0]]
    while segments.low.size:
        divisible = segments.length * longest > _SHORTEST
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


def _joined(parts: list[_SurveyedSegments]) -> _SurveyedSegments:
    columns = zip(*((p.low, p.length, p.roughness) for p in parts), strict=True)
    return _SurveyedSegments(*map(np.concatenate, columns))


def _measure(
    sample: Sampler, low: Host, length: Host, longest: float, negligible: float
) -> _SurveyedSegments:
    """Roughness is the interpolation error times the length: about a pole's residue."""
    heights = chebyshev.sample_points(low, low + length, _ORDER)
    values = sample(4 / longest + 1j * heights).transpose(2, 0, 1)
    tails = chebyshev.tail(values)
    if not (tails * length > negligible).any():
        return _SurveyedSegments(low, length, np.zeros(low.size))
    # Rounding a node moves the value by eps * height * slope.
    slopes = np.abs(values[..., -1] - values[..., _ORDER // 2]) / length
    noise = 100 * EPS * (np.abs(values).max(axis=-1) + (low + length) * slopes)
    tails = np.where((tails > noise) & (tails * length > negligible), tails, 0)
    if (suspects := tails.any(axis=0)).any():
        # A formula that cancels is rough even between neighbouring nodes. A pole is not.
        middle = (low + _OFF_CENTRE * length)[suspects, None]
        close = middle + np.maximum(_CLOSE / longest, _LEAST_SPACING * middle) * np.arange(10)
        jitter = np.abs(np.diff(sample(4 / longest + 1j * close), 3, axis=1)).max(axis=1).T
        tails[:, suspects] = np.where(tails[:, suspects] > 4 * jitter, tails[:, suspects], 0)
    return _SurveyedSegments(low, length, tails.max(axis=0, initial=0) * length)


def _confirmed(
    sample: Sampler,
    centres: Host,
    reaches: Host,
    fractions: tuple[float, ...],
    shape: tuple[float, float],
    floors: tuple[float, float],
) -> Host:
    """`_band_content`, or 0 where it is below a floor or does not repeat with other nodes.

    The other rules have longer periods, so that neither noise nor aliasing repeats.
    `shape` is the flat and the span. The floors are absolute, and relative to the terms' sizes.
    """
    content, noise = _band_content(sample, centres, reaches, fractions, *shape)
    absolute, relative = floors
    content[content <= np.maximum(absolute, relative * noise)] = 0
    for stretch, oversampling in _REPEATS:
        if (found := content > 0).any():
            moved = tuple(fraction / stretch for fraction in fractions)
            again, _ = _band_content(
                sample, centres[found], stretch * reaches[found], moved, *shape, oversampling
            )
            repeats = np.abs(again / content[found] - 1) < _REPEATED
            content[found] = np.where(repeats, content[found], 0)
    return np.where(content > 0, content, 0)


def _band_content(
    sample: Sampler,
    centres: Host,
    reach: Host,
    fractions: tuple[float, ...],
    flat: float,
    span: float,
    oversampling: float = 3.0,
) -> tuple[Host, Host]:
    """The amplitude at times `fractions` * `reach` of the frequencies about each centre.

    Also the sum of the terms' sizes, which sets the round-off.
    """
    one_sided = not centres.any()
    nodes, rows, sizes = _band_rule(fractions, flat, span, oversampling, one_sided)
    s = scaled_nodes(nodes, reach)
    values = sample(s if one_sided else s + 1j * centres[:, None]).transpose(2, 0, 1)
    sums = (values @ rows).real if one_sided else values @ rows
    content, noise = np.array([np.abs(sums), np.abs(values) @ sizes]).max(axis=(1, 3), initial=0)
    return content / reach, noise / reach


@lru_cache(maxsize=16)
def _band_rule(
    fractions: tuple[float, ...], flat: float, span: float, oversampling: float, one_sided: bool
) -> tuple[Host, Host, Host]:
    contour = window_contour(2 * oversampling * _SHIFT, oversampling, flat, _DEPTH, span)
    nodes, weights = contour.nodes, 2 * contour.weights
    if not one_sided:
        nodes, weights = np.append(nodes, nodes.conj()), np.tile(contour.weights, 2)
    rows = weights[:, None] * np.exp(nodes[:, None] * np.array(fractions))
    return nodes, rows, np.abs(rows)


def _look_right(
    sample: Sampler, reaches: Host, negligible: float, faintest: float
) -> tuple[float, float]:
    """The time from which a singularity is right of the contours, and the height to survey.

    A pole p right of the line adds exp(p t) at t < 0, seen best at t = -(5 to 20) / Re p, and
    not from lines farther right. If all those show something, the formula has lost its digits.
    """
    longest = _SHIFT / LEAST_SHIFT * reaches.max()
    octaves = _OCTAVES_OF_GROWTH + math.log2(longest) - math.log2(reaches.min())
    scales = longest / 4.0 ** np.arange(octaves / 2)
    content, noise = _band_content(sample, np.zeros(scales.size), scales, (-0.5,), *_FINDING_BAND)
    if not (content > np.maximum(faintest, _QUICK_NOISE * noise)).any():
        return np.inf, np.inf
    is_faulty = content > np.maximum(negligible, _QUICK_NOISE * noise)
    last_clean = int(np.flatnonzero(~is_faulty & (noise > 0)).max(initial=-1))
    highest = 20 / scales[max(last_clean, 0)] if is_faulty[last_clean + 1 :].any() else np.inf
    if not (scales := scales[: last_clean + 1]).size:
        return np.inf, max(highest, _SHORTEST / reaches.min())
    floors = faintest, _GROWTH_NOISE
    grows = _confirmed(sample, 0 * scales, scales, (-0.125,), _CONFIRMING_BAND, floors) > 0
    return _ONSET * scales[grows].min(initial=np.inf), max(highest, _SHORTEST / reaches.min())


def _look_right_of(
    sample: Sampler, rough: _SurveyedSegments, longest: float, faintest: float
) -> float:
    """The same time, for singularities far up the line, near the `rough` segments."""
    suspects = rough[np.argsort(-rough.roughness)[: _BEAM // 4]]
    onset, floors = np.inf, (faintest, _GROWTH_NOISE)
    for product in (4.0, 16.0, 64.0, 256.0):
        scales = np.minimum(_SHIFT / LEAST_SHIFT * longest, product / suspects.length)
        # The band reaches past the segment, since the pole may lie beside it.
        shape = (max(50, 1.5 * product), 4)
        grows = _confirmed(sample, suspects.centre, scales, (-0.25,), shape, floors) > 0
        onset = min(onset, _ONSET * scales[grows].min(initial=np.inf))
    return onset
