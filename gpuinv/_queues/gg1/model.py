"""The G/G/1 queue as users build it."""

import math
from dataclasses import dataclass
from typing import Any, final

import numpy as np

from ..._base import checks
from ..._base.frozen import Frozen
from ..._distributions.atoms import ZERO, lattice_step
from ..._distributions.counts import Scaled
from ..._distributions.distribution import Distribution
from ..._distributions.inputs import as_law
from ..._distributions.job import ONE_ROW
from ..stability import require_stable
from .bounds import RoundedWait
from .waiting import WaitingTime


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class GG1(Frozen):
    """One server who takes customers in order, with independent times between their arrivals.

    >>> queue = gi.GG1(gi.Erlang(k=2, mean=1), gi.Exponential(mean=2 / 3))
    >>> print(round(queue.waiting_time().cdf(0), 6))
    0.424972
    """

    interarrival: Distribution
    service: Distribution

    def __init__(self, interarrival: Any, service: Any) -> None:
        self._store(
            interarrival=as_law("interarrival", interarrival), service=as_law("service", service)
        )

    def _require_stable(self) -> None:
        gap = self.interarrival._moment(1)
        checks.require("the mean of interarrival", gap, gap < math.inf, "finite")
        load = self.service._moment(1) / gap if gap else math.inf
        require_stable(
            load, "steady state", "the mean service time over the mean interarrival time"
        )

    def waiting_time(self) -> Distribution:
        """The time that a customer waits before service, in steady state.

        >>> queue = gi.GG1(gi.Exponential(mean=1), gi.Exponential(mean=0.5))
        >>> print(round(queue.waiting_time().mean(), 8))
        0.5
        """
        self._require_stable()
        if self.service._support(ONE_ROW)[1][0] <= self.interarrival._support(ONE_ROW)[0][0]:
            return ZERO
        service, arrival = self.service._atoms, self.interarrival._atoms
        if service and arrival and (step := lattice_step(np.append(service[0], arrival[0]))):
            return Scaled(RoundedWait(self.interarrival, self.service, step, upward=True), step)
        return WaitingTime(self.interarrival, self.service)

    def waiting_time_bounds(self, step: float) -> tuple[Distribution, Distribution]:
        """Laws `low` and `high` on the multiples of `step`, with low.sf <= P(W > x) <= high.sf.

        >>> queue = gi.GG1(gi.Exponential(mean=1), gi.Exponential(mean=2 / 3))
        >>> [float(law.cdf(1).round(6)) for law in queue.waiting_time_bounds(0.1)]
        [0.662012, 0.540551]
        """
        step = checks.positive("step", step)
        self._require_stable()
        low, high = (RoundedWait(self.interarrival, self.service, step, up) for up in (False, True))
        with np.errstate(all="ignore"):
            pmf, lowest = high._step_law
        if not pmf @ (lowest + np.arange(pmf.size)) < 0:
            gap = self.interarrival._moment(1) - self.service._moment(1)
            raise ValueError(
                f"Rounding up to a `step` of {step:g} makes the queue unstable. A step below "
                f"{gap:g}, the mean interarrival time less the mean service time, is safe."
            )
        return Scaled(low, step), Scaled(high, step)
