"""The law of the initial count, as a table."""

import math
from typing import NamedTuple

import numpy as np

from ..._backend.device import HOST
from ..._base import checks
from ..._base.accuracy import Tolerance
from ..._base.types import Host
from ..._distributions.goal import ONE_ROW, Goal
from ..._distributions.single import SingleLaw
from .envelope import Spread

#: A limit on input: the counts that a step holds. A thread then needs up to a gigabyte.
MOST_COUNTS = 400_000
#: The table of a law without an end has this many entries at first, and then four times as many.
_FIRST_TABLE = 256
#: The relative error of the table when small tails are wanted, and the least absolute one if not.
_FOR_SMALL_TAILS, _FINEST = 1e-11, 1e-13


class InitialCount(NamedTuple):
    """Probabilities from 0 on, and a bound on the error that they leave in any other."""

    pmf: Host
    error: float

    @staticmethod
    def ends(law: SingleLaw) -> tuple[float, float]:
        least, most = law.support(ONE_ROW)
        return float(least[0]), float(most[0])

    @classmethod
    def of(cls, law: SingleLaw, depth: float, keeps_digits: bool) -> "InitialCount":
        """Up to where the tail is below exp(-depth)."""
        floor, remedy = math.exp(-depth), "Start with fewer jobs."
        tolerance = (
            Tolerance(floor, _FOR_SMALL_TAILS) if keeps_digits else Tolerance(max(floor, _FINEST))
        )
        least, most = cls.ends(law)
        size = int(min(most + 1, least + _FIRST_TABLE))
        while True:
            checks.at_most("initial jobs", size - 1, 10 * MOST_COUNTS, remedy)
            counts = np.arange(least, size)
            tails, errors, _ = law.at("sf", 0 * counts, counts, Goal(HOST, tolerance.allowed))
            if tails[-1] <= tolerance.atol:
                break
            size = int(min(most + 1, 4 * size))
        pmf = np.pad(-np.diff(tails, prepend=1), (int(least), 0))
        return cls(pmf, float(np.max(errors - 2 * tolerance.rtol * tails, initial=0)))

    def spread(self, scenarios: int, depth: float) -> Spread:
        held = np.flatnonzero(self.pmf > math.exp(-depth) / self.pmf.size)
        mean = self.pmf @ np.arange(self.pmf.size)
        return Spread(*(np.full(scenarios, float(n)) for n in (held[0], mean, held[-1])))
