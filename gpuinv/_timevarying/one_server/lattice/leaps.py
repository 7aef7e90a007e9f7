"""Many epochs of one scenario's chains at once, by powers of their transition matrix.

While the rate stays the same, every epoch of every phase has the same matrix. Its squares have
positive terms only, so small tails keep their digits as they do from epoch to epoch.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...._base import effort
from ...._base.types import Host

#: Fewer epochs than this cost less one by one than starting again after a leap; estimated.
_SHORTEST_LEAP = 32
#: The states of a matrix of 16 MB. A dozen powers of it are kept.
_MOST_STATES = 1448
#: The multiplications of a product of matrices that take the time of one term; estimated.
_PRODUCTS_PER_TERM = 15
#: A product with fewer chains than this is bound by reading the matrix; estimated.
_FEWEST_CHAINS = 5


class Leap(NamedTuple):
    """Epochs within one interval, at which nothing is read."""

    epochs: slice
    interval: int
    #: How often the matrix is squared. The rest of the way is products with the chains.
    squarings: int
    #: The cost of this leap less that of its epochs one by one, in terms.
    extra_work: float


def plan_leaps(edges: Host, read: Host, chains: int, states: int, per_epoch: float) -> list[Leap]:
    """The leaps that pay, in order, if an epoch on its own costs `per_epoch` terms.

    `edges` are those of the intervals in steps of work, and `read` are the epochs with points.
    """
    if states > _MOST_STATES:
        return []
    # Epoch e lies within (e - 1, e + 1). One more on each side allows for rounding.
    near_edges = np.floor(edges[edges < read.max() + 2]).astype(int)[:, None] + np.arange(-1, 3)
    stops = np.union1d(np.clip(near_edges, 0, read.max()), read)
    lengths = np.diff(stops) - 1
    starts, lengths = stops[:-1][lengths >= _SHORTEST_LEAP] + 1, lengths[lengths >= _SHORTEST_LEAP]
    intervals = np.searchsorted(edges, starts) - 1
    # The leaps of an interval share its squares, so they are taken or left together.
    _, group, counts = np.unique(intervals, return_inverse=True, return_counts=True)
    per_square = states**3 / _PRODUCTS_PER_TERM
    per_product = states**2 * max(chains, _FEWEST_CHAINS) / _PRODUCTS_PER_TERM
    # A further squaring pays while it spares half of the products that are left.
    paying = np.bincount(group, lengths) * per_product / per_square
    squarings = np.clip(np.log2(paying)[group], 0, np.log2(lengths)).astype(int)
    products = (lengths >> squarings) + squarings / 2
    leaping = products * per_product + squarings * per_square / counts[group]
    extra = leaping + _SHORTEST_LEAP * effort.PER_PYTHON_STEP - lengths * per_epoch
    pays = np.bincount(group, extra)[group] < 0
    columns = (c[pays].tolist() for c in (starts, starts + lengths, intervals, squarings, extra))
    return [Leap(slice(start, stop), *rest) for start, stop, *rest in zip(*columns, strict=True)]


class Powers:
    """Powers of the matrix of j -> max(j + A - 1, 0), where `arrivals` is the law of A.

    One more state, the last, absorbs all that passes `states`.
    """

    def __init__(self, arrivals: Host, states: int, floor: float) -> None:
        """Each power may drop `floor` from a row, which keeps slow subnormal numbers out."""
        first_row = np.pad(arrivals, (0, states))
        sums = linalg.toeplitz(np.pad(arrivals[:1], (0, states - 1)), first_row)
        matrix = np.zeros((states + 1, states + 1))
        matrix[:-1, :-1] = sums[:, 1 : states + 1]
        matrix[:-1, 0] += sums[:, 0]
        matrix[:-1, -1], matrix[-1, -1] = sums[:, states + 1 :].sum(axis=1), 1
        self._least, self._squares = floor / states, [matrix]

    def _square(self, times: int) -> Host:
        while len(self._squares) <= times:
            square = self._squares[-1] @ self._squares[-1]
            square[square < self._least] = 0
            # Otherwise the rounding in the sum of a row would double with each squaring.
            self._squares.append(square / square.sum(axis=1, keepdims=True))
        return self._squares[times]

    def after(self, leap: Leap, laws: Host) -> Host:
        """`laws` of shape (chains, states + 1), at the end of `leap`."""
        epochs, deepest = leap.epochs.stop - leap.epochs.start, leap.squarings
        bits = [bit for bit in range(deepest) if epochs >> bit & 1]
        for times in bits + [deepest] * (epochs >> deepest):
            laws = laws @ self._square(times)
        return laws
