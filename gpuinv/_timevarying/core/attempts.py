"""What the self-checks of both models share: the answers that are open, and the effort allowed."""

import numpy as np

from ..._base import effort
from ..._base.accuracy import Estimate
from ..._base.types import Host
from ..._distributions.goal import scatter

#: The probability at which a relative tolerance is turned into an absolute one; tuned.
TYPICAL_TAIL = 1e-2
#: The part of the tolerance for a reading's own quadrature, search or basis.
READING_SHARE = 1 / 4
#: A further attempt may cost three times the patience, or this many times the first attempt. Both
#: were tuned, and hold with or without Numba, so that a result does not depend on it.
LEAST_PATIENCE, _TIMES_THE_FIRST = 3 * effort.PATIENCE, 10


def patience_for(first_work: float) -> float:
    """The most work of a further attempt, given that of the first."""
    return max(LEAST_PATIENCE, _TIMES_THE_FIRST * first_work)


class OpenAnswers:
    """Which answers have not settled yet. Only those are solved and read in the next attempt."""

    def __init__(self, size: int) -> None:
        self.is_open = np.ones(size, dtype=bool)
        self._settled: Host = np.nan

    def close(self, is_settled: Host) -> None:
        self.is_open = ~is_settled.reshape(self.is_open.size, -1).all(axis=1)

    def attempt(self, parts: list[tuple[Host, Estimate]]) -> Estimate:
        """All answers as `refine` takes them, from the `parts` that were read."""
        found = scatter((self.is_open.size, *parts[0][1].value.shape[1:]), parts, self._settled)
        # `refine` keeps a finite value where it gets NaN, but an infinite one must be repeated.
        self._settled = np.where(np.isinf(found.value), found.value, np.nan)
        return found
