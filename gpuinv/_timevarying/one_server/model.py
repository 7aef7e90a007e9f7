"""The piecewise-stationary queue as users build it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..._backend.arguments import is_lazy
from ..._base import checks
from ..._base.frozen import brief
from ..._distributions.distribution import Distribution, law_of
from ..._distributions.lattices import constant_of
from ..._laws.inputs import as_distribution
from ..core.model import ScheduledQueue, one_or_each
from ..core.periods import Periods, checked_target
from ..core.question import Question
from ..core.rate_function import Rate
from .least_speed import least_speed
from .setting import OneServer
from .sizing import Plan, plan_of


@dataclass(frozen=True, eq=False, repr=False, init=False)
class PiecewiseQueue(ScheduledQueue):
    def __init__(
        self,
        durations: Any,
        rates: Any,
        service: Any,
        *,
        initial_workload: Any = 0,
        speeds: Any = 1,
    ) -> None:
        self._store_schedule(durations, rates, "speeds", speeds)
        self._store(
            service=one_or_each(service, self.durations, as_distribution),
            _initial=as_distribution("initial_workload", initial_workload),
        )

    @classmethod
    def from_rate(
        cls, rate: Callable[[Any], Any], duration: float, service: Any, *, initial_workload: Any = 0
    ) -> Self:
        """The queue whose arrival rate is the function `rate` of time, from 0 to `duration`.

        Each computation halves its own steps until they no longer matter, and counts what is
        left of that in its error. `durations` and `rates` show a coarse version only.

        >>> queue = gi.PiecewiseMG1.from_rate(lambda t: 1 + np.sin(t), 3, gi.Exponential(mean=1))
        >>> print(round(queue.workload(3).sf(1, atol=1e-7), 5))
        0.70964
        """
        function = Rate.sample(rate, checks.positive("duration", duration))
        service = as_distribution("service", service)
        queue = cls(*function.coarse(), service, initial_workload=initial_workload)
        return queue._with(_rate_function=function)

    @property
    def speeds(self) -> Any:
        """The work done per unit of time, in a shape that broadcasts against `rates`."""
        return self._scenarios.speeds

    def _construction(self) -> str:
        rest = f"service={brief(self.service)}"
        if self._initial and constant_of(law_of(self._initial)) != 0:
            rest += f", initial_workload={self._initial!r}"
        if self.speeds.ndim or self.speeds != 1:
            rest += f", speeds={brief(self.speeds)}"
        return self._shown(rest)

    @cached_property
    def _setting(self) -> OneServer:
        initial, shape = law_of(self._initial) if self._initial else None, self._scenarios.shape
        return OneServer(
            self.durations, self._laws, initial, shape, self._weights, "speeds", self._rate_function
        )

    def _by(self, method: str) -> OneServer:
        return replace(self._setting, method=checks.choice("method", method, ("march", "nested")))

    def workload(self, t: Any, method: str = "march") -> Distribution:
        """The distribution of W(t), the work in the system, at each time t.

        Work is measured as the time that it takes at speed 1. "nested" is the recursion of
        Choudhury, Lucantoni and Whitt (1995), for up to 32 intervals. It is slower, and serves as
        an independent check on the default.

        >>> queue = gi.PiecewiseMG1([10, 10], [0.6, 1.2], gi.Erlang(k=2, mean=1))
        >>> queue.workload([10, 20]).sf([0, 5]).round(6)
        array([[0.580466, 0.025319],
               [0.927206, 0.375476]])
        """
        setting = self._by(method)
        if method == "march":
            return self._result(Question("workload"), t)
        result = self._result(Question("workload"), t, more=f", method={method!r}", setting=setting)
        setting.check_method(np.zeros(1) if is_lazy(t) else checks.numbers("t", t))
        return result

    def queue_length(self, t: Any) -> Distribution:
        """The distribution of the number in the system at each time t, with the job in service.

        A positive initial workload counts as one job.

        >>> queue = gi.PiecewiseMG1([1000], [0.5], gi.Exponential(mean=1))
        >>> queue.queue_length(1000).pmf([0, 1, 2]).round(8)
        array([0.5  , 0.25 , 0.125])
        """
        return self._result(Question("queue_length"), t)

    def waiting_time(self, t: Any, until: Any = None) -> Distribution:
        """The distribution of the time until a job that arrives at t begins its service.

        In an outage even an empty queue makes it wait. With `until`, the job is drawn from all
        that arrive in [t, until), so `cdf(w)` is the service level; a window without arrivals
        gives NaN. `t` and `until` broadcast.

        >>> queue = gi.PiecewiseMG1([60, 60], [0.5, 0.9], gi.Exponential(mean=1))
        >>> queue.waiting_time([0, 60], until=[60, 120]).cdf(5).round(4)
        array([0.9637, 0.6901])
        """
        return self._result(Question("waiting_time"), t, until)

    def sojourn_time(self, t: Any, until: Any = None) -> Distribution:
        """The distribution of the time until a job that arrives at t leaves.

        `until` is as for `waiting_time`. After the schedule's end its last speed holds.

        >>> queue = gi.PiecewiseMG1([5, 5], [0, 0], 2, speeds=[0, 0.5])
        >>> print(round(queue.sojourn_time(1).isf(0.5), 6))  # 4 until the outage ends, then 2 / 0.5
        8.0
        """
        return self._result(Question("sojourn_time"), t, until)

    def least_speed(self, within: float, level: float, *, every: float | None = None) -> Any:
        """The least factor on `speeds` that meets a target in every period, for each scenario.

        In each period with arrivals, the share that begins service `within` that time is then at
        least `level`. Periods have the length `every`, and are by default the intervals. The factor
        has five digits and is rounded up; it is 0 if any speed will do.

        >>> queue = gi.PiecewiseMG1([60, 60], [0.5, 0.9], gi.Exponential(mean=1))
        >>> print(queue.least_speed(within=5, level=0.9))
        1.244
        """
        with np.errstate(all="ignore"):
            factors = least_speed(Periods.of(self, every), *checked_target(within, level))
        return self._scenarios.shaped(factors) if self.shape else factors[0]

    def plan(self, t: Any, x: Any, method: str = "march", *, backend: str | None = None) -> Plan:
        """The size of ``workload(t, method).sf(x)``, without computing it.

        >>> queue = gi.PiecewiseMG1([10] * 3, [0.6, 1.2, 0.3], gi.Gamma(mean=1, scv=4))
        >>> plan = queue.plan(np.linspace(0, 30, 1000), np.linspace(0, 50, 1000))
        >>> plan.levels, plan.shape
        (3, (1000, 1000))
        """
        return plan_of(self._by(method), self._scenarios, t, x, method, backend)


def has_rough_service(queue: PiecewiseQueue) -> bool:
    """Whether a service law has jumps or kinks, as samples, constants and uniform laws do."""
    return any(law.is_rough for law in queue._setting.schedule(queue._scenarios.on_host()).laws)
