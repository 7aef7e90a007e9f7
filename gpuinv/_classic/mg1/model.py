"""The M/G/1 queue as users build it."""

from dataclasses import dataclass
from typing import Any, final

import numpy as np

from ..._base import checks
from ..._base.frozen import Frozen
from ..._distributions.counts import Finite
from ..._distributions.distribution import Derived, Distribution, law_of
from ..._distributions.family import Family
from ..._distributions.single import SingleLaw
from ..._laws.atoms import ZERO
from ..._laws.inputs import as_distribution
from ..._laws.mixtures import Mixed
from ..._queueing.stability import require_stable
from ..._queueing.whole_steps import common_step
from ..poisson_count import PoissonCount
from .busy import BusyPeriod, NumberServed, on_its_lattice
from .busy_given import BusyByServed
from .steady import Sojourn, SteadyWorkload
from .transient import QueueAtArrival, QueueAtTime, WorkloadAtTime

#: A limit on input: h(s)^n has n times the round-off of h, and here that reaches 1e-10.
_MOST_CUSTOMERS = 10**6
#: A law whose transform is this close to an exponential one's is taken for it: only rounding.
_SAME_TRANSFORM = 1e-12


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class MG1(Frozen):
    """Poisson arrivals at `rate`, and one server who takes them in order.

    At time 0 there are `initial_customers`, and the service of the first is about to begin.
    Results at a time t exist for any load; those in steady state need a load below 1.

    >>> print(round(gi.MG1(0.8, gi.Exponential(mean=1)).sojourn_time().mean(), 9))
    5.0
    """

    rate: float
    service: Distribution
    initial_customers: int

    def __init__(self, rate: float, service: Any, *, initial_customers: int = 0) -> None:
        initial = checks.count("initial_customers", initial_customers)
        checks.at_most("initial customers", initial, _MOST_CUSTOMERS, "Use an initial workload.")
        rate = checks.nonnegative("rate", rate)
        self._store(
            rate=rate, service=as_distribution("service", service), initial_customers=initial
        )

    @property
    def _service(self) -> SingleLaw:
        return law_of(self.service)

    def _result(self, name: str, law: SingleLaw) -> Distribution:
        return Derived(law, f"{self!r}.{name}()")

    @property
    def _has_work(self) -> bool:
        return self.rate > 0 and self._service.mass_at_zero < 1

    def _steady_load(self) -> float:
        load = self.rate * self._service.moment(1) if self.rate else 0.0
        require_stable(load, "steady state", "`rate` times the mean service time")
        return load

    def workload(self, t: Any = None) -> Distribution:
        """The work in the system at time t. Without t, in steady state: the waiting time.

        >>> print(round(gi.MG1(0.5, gi.Exponential(mean=1)).workload().logsf(5000), 6))
        -2500.693147
        """
        if t is None:
            law = SteadyWorkload(self.rate, self._service) if self._steady_load() else ZERO
            return self._result("workload", law)
        family = WorkloadAtTime(self.rate, self._service, self.initial_customers)
        return Family(family, "t", t, f"{self!r}.workload({{}})")

    def queue_length(self, t: Any = None) -> Distribution:
        """The number in the system at time t, the one served included; or in steady state.

        >>> queue = gi.MG1(0, gi.Exponential(mean=1), initial_customers=1)
        >>> print(round(queue.queue_length(1).pmf(1), 8))
        0.36787944
        """
        if t is not None:
            law = QueueAtTime(self.rate, self._service, self.initial_customers)
            return Family(law, "t", t, f"{self!r}.queue_length({{}})")
        if not self._steady_load():
            return self._result("queue_length", Finite(np.ones(1), (0, 0)))
        # A departing customer leaves behind those who came during its stay.
        count = PoissonCount(self.rate, Sojourn(self.rate, self._service))
        return self._result("queue_length", count)

    def sojourn_time(self) -> Distribution:
        """The wait plus the service time, in steady state.

        >>> print(round(gi.MG1(0.5, gi.Exponential(mean=1)).sojourn_time().sf(2), 9))
        0.367879441
        """
        if not (load := self._steady_load()):
            return self.service
        if (
            common_step([self._service])
            or not self._service.point_masses.without_zero().values.size
        ):
            return self._result("sojourn_time", Sojourn(self.rate, self._service))
        # The jumps all belong to those who do not wait, and are known exactly.
        delayed = Sojourn(self.rate, self._service, delayed=True)
        return self._result("sojourn_time", Mixed(((1 - load, self._service), (load, delayed))))

    def busy_period(self, served: Any = None) -> Distribution:
        """The length of a busy period that one customer starts, or that given the number `served`.

        In overload it may never end, and `sf` tends to the probability of that.

        >>> queue = gi.MG1(0.5, gi.Exponential(mean=1))
        >>> queue.busy_period(served=[1, 2]).mean().round(8)
        array([0.66666667, 2.        ])
        """
        if served is not None:
            law = BusyByServed(self.rate, self._service)
            return Family(law, "served", served, f"{self!r}.busy_period({{}})")
        if not self._has_work:
            return self.service
        busy = on_its_lattice(BusyPeriod(self.rate, self._service), self._service)
        return self._result("busy_period", busy)

    def number_served(self) -> Distribution:
        """The number of customers served in a busy period.

        >>> print(round(gi.MG1(0.5, gi.Exponential(mean=1)).number_served().mean(), 9))
        2.0
        """
        if not self._has_work:
            return self._result("number_served", Finite(np.array([0.0, 1.0]), (1, 1)))
        return self._result("number_served", NumberServed(self.rate, self._service))

    def queue_at_arrival(self, j: Any) -> Distribution:
        """The number that the j-th arrival finds, after one who found `initial_customers`.

        The service time must be exponential.

        >>> queue = gi.MG1(1, gi.Exponential(mean=1), initial_customers=1)
        >>> queue.queue_at_arrival(1).pmf([0, 1, 2])
        array([0.25, 0.25, 0.5 ])
        """
        mean, s = self._service.moment(1), np.array([0.3, 1 + 2j, 7]) / self._service.scale
        if not np.allclose(self._service.stieltjes(s) * (1 + mean * s), 1, _SAME_TRANSFORM, 0):
            raise ValueError(
                "`queue_at_arrival` needs an exponential service time, but `service` is "
                f"{self.service!r}."
            )
        law = QueueAtArrival(1 / (1 + self.rate * mean), self.initial_customers)
        return Family(law, "j", j, f"{self!r}.queue_at_arrival({{}})")
