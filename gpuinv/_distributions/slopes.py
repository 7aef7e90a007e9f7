"""A density as the slope of interpolants of the tail, for laws that give nothing better."""

import numpy as np
from numpy.polynomial import chebyshev as numpy_chebyshev

from .._base.accuracy import Estimate, Tolerance
from .._base.types import Host
from .._inversion import chebyshev
from .._inversion.refinement import improve
from .goal import Goal
from .law import Law

#: Nodes of an interpolant. Its slope at an end amplifies noise by the square of this.
_ORDER = 14
#: Where x lies on each interval that is tried: in the middle, then so that a kink at x gives
#: the slope to its right, and last at the other end.
_PLACES = (0.0, -1.0, 1.0)
#: The intervals shrink by 16 this many times, to dodge kinks close by; then noise prevails.
_ROUNDS = 4
#: The tails are asked for to ten times their round-off, since a slope amplifies their errors.
_FOR_TAILS = Tolerance(1e-12)


def slopes(law: Law, rows: Host, x: Host, width: float, goal: Goal) -> Estimate:
    """Minus the slope of the tail, on intervals of `width` or less."""
    cause = "The tail has a kink at or near this x; move the point."
    found = Estimate(np.zeros(x.size), np.full(x.size, np.inf), cause)
    inner, derivative = goal.to(_FOR_TAILS), numpy_chebyshev.chebder(np.eye(_ORDER))
    for size in width / 16.0 ** np.arange(_ROUNDS):
        for place in _PLACES:
            low = x - size * (1 + place) / 2
            is_missed = found.error > goal.allowed(found.value)
            pending = np.flatnonzero(is_missed & (low >= 0))
            if not pending.size:
                continue
            points = chebyshev.sample_points(low[pending], low[pending] + size, _ORDER)
            tails = law.pairs("sf", np.repeat(rows[pending], _ORDER), points.ravel(), inner)
            values, errors, _ = tails.reshaped(*points.shape)
            of_terms = numpy_chebyshev.chebval(place, derivative)
            weights = chebyshev.analysis(_ORDER) @ of_terms * 2 / size
            # Noise shows in the last coefficients. An error that is smooth has a small slope.
            noise = chebyshev.tail(values) * _ORDER ** (1 + abs(place)) / size
            error = noise + errors.max(axis=1) / width
            improve(found, pending, Estimate(np.maximum(-values @ weights, 0), error))
    return found
