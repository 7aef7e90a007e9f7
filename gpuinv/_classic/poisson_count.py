"""The number of Poisson arrivals in a random time."""

import math
from dataclasses import dataclass
from typing import final

from .._base.accuracy import Estimate
from .._base.types import Array, Host
from .._distributions import series
from .._distributions.counts import Generated
from .._distributions.goal import Goal
from .._distributions.single import SingleLaw


@final
@dataclass(frozen=True, eq=False, repr=False)
class PoissonCount(Generated):
    """E z^N = h(rate (1 - z)), with h the transform of `time`."""

    rate: float
    time: SingleLaw

    def _tail_gf(self, z: Array) -> Array:
        return self.rate * self.time.tail_transform(self.rate * (1 - z))

    def _pgf(self, z: Array) -> Array:
        return self.time.stieltjes(self.rate * (1 - z))

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        def terms() -> Host:
            inner = series.less_one(series.exponential(order))
            return series.compose(series.of(self.time, order, 1 / self.rate), inner)

        return series.moment(order, self.time.moment(order) < math.inf, terms)

    @property
    def decay(self) -> float:
        return math.log1p(self.time.decay / self.rate)

    @property
    def scale(self) -> float:
        return max(1.0, self.rate * self.time.scale)

    @property
    def cost(self) -> float:
        return self.time.cost
