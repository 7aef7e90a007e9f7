"""The G/G/1 queue as users build it."""

import math
from dataclasses import dataclass
from typing import Any, final

import numpy as np

from ..._base import checks
from ..._base.frozen import Frozen
from ..._distributions.counts import Scaled
from ..._distributions.distribution import Derived, Distribution, law_of
from ..._distributions.goal import ONE_ROW
from ..._distributions.lattices import lattice_step
from ..._distributions.single import SingleLaw
from ..._laws.atoms import ZERO
from ..._laws.gamma import GammaLaw
from ..._laws.inputs import as_distribution
from ..._queueing.stability import require_stable
from ..mg1.steady import SteadyWorkload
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
            interarrival=as_distribution("interarrival", interarrival),
            service=as_distribution("service", service),
        )

    @property
    def _service(self) -> SingleLaw:
        return law_of(self.service)

    @property
    def _gaps(self) -> SingleLaw:
        return law_of(self.interarrival)

    def _require_stable(self) -> None:
        gap = self._gaps.moment(1)
        checks.require("the mean of interarrival", gap, gap < math.inf, "finite")
        load = self._service.moment(1) / gap if gap else math.inf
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
        return Derived(self._wait(), f"{self!r}.waiting_time()")

    def _wait(self) -> SingleLaw:
        if self._service.support(ONE_ROW)[1][0] <= self._gaps.support(ONE_ROW)[0][0]:
            return ZERO
        if isinstance(self._gaps, GammaLaw) and self._gaps.shape == 1:  # Poisson arrivals
            return SteadyWorkload(1 / self._gaps.moment(1), self._service)
        service, arrival = self._service.atoms, self._gaps.atoms
        if service and arrival and (step := lattice_step(np.append(service[0], arrival[0]))):
            return Scaled(RoundedWait(self._gaps, self._service, step, upward=True), step)
        return WaitingTime(self._gaps, self._service)

    def waiting_time_bounds(self, step: float) -> tuple[Distribution, Distribution]:
        """Laws `low` and `high` on the multiples of `step`, with low.sf <= P(W > x) <= high.sf.

        >>> queue = gi.GG1(gi.Exponential(mean=1), gi.Exponential(mean=2 / 3))
        >>> [float(law.cdf(1).round(6)) for law in queue.waiting_time_bounds(0.1)]
        [0.662012, 0.540551]
        """
        step = checks.positive("step", step)
        self._require_stable()
        low, high = (RoundedWait(self._gaps, self._service, step, up) for up in (False, True))
        with np.errstate(all="ignore"):
            pmf, lowest = high.step_law
        if not pmf @ (lowest + np.arange(pmf.size)) < 0:
            gap = self._gaps.moment(1) - self._service.moment(1)
            raise ValueError(
                f"Rounding up to a `step` of {step:g} makes the queue unstable. A step below "
                f"{gap:g}, the mean interarrival time less the mean service time, is safe."
            )
        origin = f"{self!r}.waiting_time_bounds({step!r})"
        return Derived(Scaled(low, step), f"{origin}[0]"), Derived(
            Scaled(high, step), f"{origin}[1]"
        )
