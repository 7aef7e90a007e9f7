"""A linear map of the coordinates as a Chebyshev series in the arrival rate, and its table."""

from typing import NamedTuple

import numpy as np

from ...._backend.kernels.reduced import RateTable
from ...._base.types import Host
from ...._inversion import chebyshev

#: A range of one rate is given this width, so that any other rate falls outside of it.
_NARROWEST = 1e-100


class RateSeries(NamedTuple):
    """For rates from `low` to `high`. The first of its inputs is the constant 1."""

    low: float
    high: float
    #: (degrees, inputs, columns).
    terms: Host

    @classmethod
    def through(cls, low: float, high: float, matrices: Host) -> "RateSeries":
        """From its values (nodes, inputs, columns) at the Chebyshev nodes of the range."""
        return cls(low, high, _mixed(chebyshev.analysis(len(matrices)).T, matrices))

    def narrowed(self, low: float, high: float) -> "RateSeries":
        """The same polynomial on a part of the range, where its terms fall faster."""
        order = len(self.terms)
        if order == 1:
            return self
        rates = low + (high - low) * chebyshev.fractions(order)
        u = (2 * rates - self.low - self.high) / (self.high - self.low)
        change = chebyshev.polynomials(u, order) @ chebyshev.analysis(order)
        return RateSeries(low, high, _mixed(change.T[: order if high > low else 1], self.terms))

    def table(self, sizes: Host, least: float, norms: Host | None = None) -> RateTable:
        """Each degree ends with its last row that adds `least` for inputs of the usual `sizes`.

        `norms` (degrees, inputs) measures the rows, by default as vectors.
        """
        norms = np.sqrt(np.vecdot(self.terms, self.terms)) if norms is None else norms
        is_large = norms * sizes > least
        is_kept = np.logical_or.accumulate(is_large[:, ::-1], axis=1)[:, ::-1]
        counts = np.trim_zeros(is_kept.sum(axis=1), "b")
        lost = np.sum(norms * norms, axis=0, where=~is_kept)
        scale = 2 / float(self.high - self.low or _NARROWEST)
        middle = float(self.low + self.high) / 2
        return RateTable(counts, self.terms[is_kept], lost, middle, scale)


def _mixed(weights: Host, matrices: Host) -> Host:
    return (weights @ matrices.reshape(len(matrices), -1)).reshape(-1, *matrices.shape[1:])
