"""Bilinear and Poisson sequences: from a transform or from samples, and back to the function.

>>> terms = gi.sequences.bilinear(lambda s: 1 / (s + 2), np.arange(40), scale=1)
>>> print(round(gi.sequences.from_bilinear(terms, 0.5, scale=1), 9))
0.367879441
"""

from ._inversion.sequences import (
    approximate_inverse,
    bilinear,
    bilinear_from_samples,
    from_bilinear,
    from_poisson,
    poisson,
    poisson_from_samples,
)

__all__ = [
    "approximate_inverse",
    "bilinear",
    "bilinear_from_samples",
    "from_bilinear",
    "from_poisson",
    "poisson",
    "poisson_from_samples",
]
