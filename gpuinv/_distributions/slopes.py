"""A density as the slope of interpolants of the tail, for laws that give nothing better."""

import numpy as np
from numpy.polynomial import chebyshev as numpy_chebyshev

from .._base.accuracy import Estimate, Tolerance
from .._base.types import Host
from .._inversion import chebyshev
from .._inversion.refinement import better
from .goal import Goal
from .law import Law

#: Nodes of an interpolant. Its slope at an end amplifies noise by the square of this.
_ORDER = 14
#: Where x lies on each interval that is tried: in the middle, then so that a kink at x gives
#: the slope to its right, and last at the other end.
_PLACES = (0.0, -1.0, 1.0)
#: The intervals shrink by 16 this many times, to dodge kinks close by; then noise prevails.
_ROUNDS = 4


def slopes(law: Law, rows: Host, x: Host, width: float, goal: Goal) -> Estimate:
    """Minus the slope of the tail, on intervals of `width` or less."""
    found = Estimate(
        np.zeros(x.size),
        np.full(x.size, np.inf),
        "The tail has a kink at or near this x; move the point.",
    )
    inner, derivative = goal.to(Tolerance(1e-12)), numpy_chebyshev.chebder(np.eye(_ORDER))
    for size in width / 16.0 ** np.arange(_ROUNDS):
        for place in _PLACES:
            low = x - size * (1 + place) / 2
            if not (
                pending := np.flatnonzero((found.error > goal.allowed(found.value)) & (low >= 0))
            ).size:
                continue
            points = chebyshev.sample_points(low[pending], low[pending] + size, _ORDER)
            tails = law.pairs("sf", np.repeat(rows[pending], _ORDER), points.ravel(), inner)
            values, errors = (part.reshape(points.shape) for part in tails[:2])
            weights = (
                chebyshev.analysis(_ORDER) @ numpy_chebyshev.chebval(place, derivative) * 2 / size
            )
            # Noise shows in the last coefficients. An error that is smooth has a small slope.
            error = (
                chebyshev.tail(values) * _ORDER ** (1 + abs(place)) / size
                + errors.max(axis=1) / width
            )
            own = Estimate(np.maximum(-values @ weights, 0), error)
            found.value[pending], found.error[pending], _ = better(
                Estimate(found.value[pending], found.error[pending]), own
            )
    return found
