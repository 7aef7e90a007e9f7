"""How finely to resolve time and workload. All of it is plain data, made on the host."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from ...._base.types import TINY
from ...._inversion.contours import Contour, window_contour
from ...._inversion.line import Band
from ...._inversion.quadrature import Rule, degree_for, gauss
from ...._inversion.refinement import stride

#: Bandwidths are capped here, where one step has some 1e7 pairs of nodes. A capped demand counts
#: as rough, so attempts go at least 1.8 times further; ripples beyond that count as error.
WIDEST = 4000.0
#: An attempt aims this far below the tolerance. The error estimate is 2.5 times a difference of
#: two errors, and the rest covers the constants that the nats leave out; tuned.
_SPARE = 40.0
#: Nats. With fewer, little is saved and the predictions stop holding; more drown in round-off.
_FEWEST_NATS, _MOST_NATS = 11.0, 30.0
#: Nats that each attempt adds, enough for two errors to differ fivefold; and the most in all.
_NATS_GAINED, _MOST_NATS_GAINED = 1.7, 4.5
#: The twelfth is 70 times finer than the first, which no effort limit lets through.
_MOST_ATTEMPTS = 12
#: -log(eps), less half a nat.
_NATS_OF_A_FLOAT = 35.5
#: Bounds on a contour's shift. Below the first, nodes multiply for no gain. The second bounds
#: the round-off at 7e-13.
_LEAST_SHIFT, _MOST_SHIFT = 4.0, 8.0
#: A step's round-off is this many nats below eps exp(shift), at the least; measured.
_ROUND_OFF_SPARED = 0.5
#: The errors of n steps add up like n to these powers: aliasing and leaks like a random walk,
#: and round-off a little more slowly; measured against Markov chains.
_ALIASING_GROWTH, _ROUND_OFF_GROWTH = 0.5, 0.4
#: Nats by which aliasing is kept below the aim, in a step and in a reading; tuned.
_STEP_MARGIN, _READING_MARGIN = 1.0, 1.5
#: What a taper lets through is amplified by the shift, but is this many nats below its bound.
#: Measured on first attempts against fourth ones.
_LEAK_SPARED = 1.5
#: Inverting is cheap beside marching, so its band is this much wider than predicted; tuned.
_WIDER = 1.25
#: The least bandwidths for each nat, which plain exponential tails need; tuned.
#: In time 1.0 would do for those, but gamma laws of shape 3 or 4 would need a third attempt.
_LEAST_SPACE, _LEAST_TIME = 1.6, 1.3
#: The midpoint rule in log(omega) errs by exp(-pi^2 nodes), with nodes counted per factor e.
_NATS_PER_SPARSE_NODE = 10.0
#: The same where the transform has poles nearby, and the bandwidth that one more node carries,
#: a little under 2 pi. Both were tuned against Markov chains.
_NATS_PER_NODE, _BAND_PER_NODE = 5.0, 5.5
#: The carrier is never inverted, so its taper only says where its nodes may thin out; tuned.
_CARRIER_TAPER = 10.0
#: A rough law's line has this part of the usual density, since its kinks leave more error than its
#: images do; tuned.
_ROUGH_DENSITY = 0.85
#: Stretches up to this part of their interval take a shorter contour. A third one saved no more.
SHORT = 0.25
#: The bandwidth that one node of a quadrature stands for; tuned so that real days need no third
#: attempt on its account.
_BAND_PER_GAUSS_NODE = 6.5


@dataclass(frozen=True)
class Demand:
    """The bandwidths that the solution needs, as frequency times x and frequency times t."""

    space: float
    time: float
    #: The largest workload that carries weight.
    extent: float
    is_rough: bool
    #: The size of the ripples that lie beyond the cap.
    unresolved: float = 0.0
    #: How many times denser than usual a rough law's line must be.
    density: float = 1.0

    @property
    def is_capped(self) -> bool:
        return max(self.space, self.time) >= WIDEST


@dataclass(frozen=True)
class Resolution:
    """One attempt: (12) in docs/method.md. Its errors are near exp(-nats)."""

    attempt: int
    nats: float
    #: The bandwidth in time, as frequency times the length of a stretch.
    time: float
    band: Band
    #: Enough to hold the transform, which takes far fewer nodes than inverting it does. For a
    #: rough law it is the gentle band of `RoughLayout`.
    carrier: Band
    #: The carrier's nodes per factor e at frequencies too low for any sharp feature.
    plain: float
    #: How many times over the error of a step adds up.
    repeats: float
    #: The real part of a step's contour, times the step's length.
    step_shift: float
    #: The bandwidths in time and in x that the attempt would have if the laws were smooth.
    smooth_time: float
    smooth_space: float

    @property
    def step_contour(self) -> Contour:
        """Each step adds its error, so the nats rise with the log of their number."""
        nats, shift = self.nats + _ALIASING_GROWTH * math.log(self.repeats), self.step_shift
        aliasing, depth = nats + _STEP_MARGIN, nats + shift - _LEAK_SPARED
        return window_contour(aliasing, aliasing / (2 * shift), self.time, depth, 1.0)

    @property
    def window_contour(self) -> Contour:
        """For times within a factor of 2."""
        return self._reading_contour(self.time)

    @property
    def short_contour(self) -> Contour:
        """For times within a factor of 2, and within the part SHORT of their interval.

        It keeps the frequencies of the whole interval, which takes a rough law fewer nodes.
        """
        return self._reading_contour(max(SHORT * self.time, self.smooth_time))

    def rule(self, jobs: float) -> Rule:
        """For pieces of time of up to so many `jobs`, over which x grows by a factor 4 at most.

        Its order rises with the band, so comparing attempts checks the quadrature too.
        """
        band = self.smooth_space + 2 * self.nats
        usual, sharpness = math.ceil(band / _BAND_PER_GAUSS_NODE), band / self.nats
        degree = degree_for(self.nats, sharpness * jobs, 2 * usual)
        return gauss(math.ceil(degree / 2) + self.attempt)

    def _reading_contour(self, band: float) -> Contour:
        aliasing, shift = self.nats + _READING_MARGIN, _shift(self.nats)
        depth = self.nats + shift - _LEAK_SPARED
        return window_contour(aliasing, aliasing / (2 * shift), band, depth, 2.0)


def _shift(nats: float) -> float:
    """A / (2 l). Round-off grows like its exponential, and the cost like its reciprocal."""
    return min(max(_NATS_OF_A_FLOAT - nats, _LEAST_SHIFT), _MOST_SHIFT)


def resolutions(demand: Demand, allowed: float, repeats: float) -> Iterator[Resolution]:
    """Ever finer attempts. The first only checks the second, but must itself be good enough."""
    nats = min(max(-math.log(max(allowed, TINY) / _SPARE), _FEWEST_NATS), _MOST_NATS)
    space, time = demand.space, demand.time
    if demand.is_rough:  # its demand is an upper bound, and its long strides soon pass that
        space, time = space / stride(1, True), time / stride(1, True)
    for attempt in range(_MOST_ATTEMPTS):
        factor = stride(attempt + 1, True) if demand.is_rough else stride(attempt, False)
        finer = nats + min(_NATS_GAINED * attempt, _MOST_NATS_GAINED) + attempt / 10
        sparse = finer / _NATS_PER_SPARSE_NODE * min(factor, 3) ** 0.5
        smooth_factor = stride(attempt, False)
        # A front has an exponential tail too, and needs a little more than either alone.
        smooth_space = smooth_factor * math.hypot(_LEAST_SPACE * nats, space)
        smooth_time = smooth_factor * max(_LEAST_TIME * nats, time)
        if demand.is_rough:  # a taper that widens with the band shuts out ever closer kinks
            flat = factor * max(_LEAST_SPACE * nats, space)
            density = _ROUGH_DENSITY * demand.density
            band = Band.for_inversion(flat / 2, max(finer, flat / 3), sparse, density)
            gentle = smooth_factor * _LEAST_SPACE * nats
            carrier, plain = Band.for_inversion(gentle / 2, finer, sparse), band.dense
        else:
            band = Band.for_inversion(_WIDER * smooth_space, finer + _NATS_GAINED, sparse)
            plain = max(sparse, factor * nats / _NATS_PER_NODE)
            dense = plain + factor * space / _BAND_PER_NODE
            carrier = Band(factor * (space + _CARRIER_TAPER), _CARRIER_TAPER, dense, sparse)
        in_time = factor * max(_LEAST_TIME * nats, time)
        # Round-off need only meet the tolerance, unless two attempts have already disagreed.
        kept = nats if attempt < 2 else finer - _NATS_GAINED
        shift = _shift(kept - _ROUND_OFF_SPARED + _ROUND_OFF_GROWTH * math.log(repeats))
        yield Resolution(
            attempt, finer, in_time, band, carrier, plain, repeats, shift, smooth_time, smooth_space
        )
