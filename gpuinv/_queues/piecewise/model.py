"""The piecewise-stationary queue as users build it."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..._backend.arguments import is_large_on_gpu, is_lazy, packed, snapshot
from ..._base import checks
from ..._base.frozen import Frozen, brief
from ..._base.types import Host
from ..._distributions.distribution import Distribution, law_of
from ..._distributions.lattices import constant_of
from ..._laws.inputs import as_distribution
from .march.plan import Plan
from .questions.question import Quantity
from .results import ScheduleResult
from .scenarios import Scenarios
from .schedule import MOST_INTERVALS
from .setting import Setting
from .sizing import plan_of
from .smooth_rate import FIRST_PIECES, Rate


@dataclass(frozen=True, eq=False, repr=False, init=False)
class PiecewiseQueue(Frozen):
    durations: Host
    service: Distribution | tuple[Distribution, ...]
    _scenarios: Scenarios
    #: None in the periodic regime.
    _initial: Distribution | None
    _rate_function: Rate | None
    #: The probability of each scenario, once they are pooled.
    _weights: Host | None

    def __init__(
        self,
        durations: Any,
        rates: Any,
        service: Any,
        *,
        initial_workload: Any = 0,
        speeds: Any = 1,
    ) -> None:
        durations = checks.vector("durations", durations)
        checks.at_most(
            "intervals", durations.size, MOST_INTERVALS, "Merge intervals of similar load."
        )
        is_finite = np.isfinite(durations) | (np.arange(durations.size) == durations.size - 1)
        allowed = "positive, and finite but for the last"
        checks.require("durations", durations, (durations > 0) & is_finite, allowed)
        self._store(
            durations=durations,
            _scenarios=Scenarios.of(rates, speeds, durations.size),
            service=_one_or_each(service, durations),
            _initial=as_distribution("initial_workload", initial_workload),
            _rate_function=None,
            _weights=None,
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
        durations, rates = function.halves(np.linspace(0, function.end, FIRST_PIECES + 1))
        service, rates = as_distribution("service", service), rates.reshape(-1, 2).mean(axis=1)
        queue = cls(2 * durations[::2], rates, service, initial_workload=initial_workload)
        return queue._with(_rate_function=function)

    def _with(self, **changes: Any) -> Self:
        queue = copy.copy(self)
        queue._store(**changes)
        return queue

    @property
    def rates(self) -> Any:
        """The arrival rates, with the intervals on the last axis."""
        return self._scenarios.rates

    @property
    def speeds(self) -> Any:
        """The work done per unit of time, in a shape that broadcasts against `rates`."""
        return self._scenarios.speeds

    @property
    def shape(self) -> tuple[int, ...]:
        """The axes of the scenarios, which come first in every result; () for one schedule."""
        return self._scenarios.shape if self._weights is None else ()

    def __bool__(self) -> bool:
        return True  # whatever `len` says

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("A single schedule has no length; `shape` is ().")
        return self.shape[0]

    def __getitem__(self, index: Any) -> Self:
        """The scenarios that a NumPy index chooses, as a queue."""
        if not self.shape:
            raise TypeError("A single schedule has no scenarios to index; `shape` is ().")
        return self._with(_scenarios=self._scenarios.take(index))

    def __repr__(self) -> str:
        name, rest = type(self).__name__, f"service={brief(self.service)}"
        if self._initial and constant_of(law_of(self._initial)) != 0:
            rest += f", initial_workload={self._initial!r}"
        if self.speeds.ndim or self.speeds != 1:
            rest += f", speeds={brief(self.speeds)}"
        text = f"{name}(durations={brief(self.durations)}, rates={brief(self.rates)}, {rest})"
        if self._rate_function:
            text = f"{name}.from_rate(..., duration={self._rate_function.end!r}, {rest})"
        text += "" if self._initial else ".periodic()"
        return text if self._weights is None else f"{text}.pooled({brief(self._weights)})"

    @cached_property
    def _setting(self) -> Setting:
        laws = tuple(
            map(law_of, self.service if isinstance(self.service, tuple) else (self.service,))
        )
        initial = law_of(self._initial) if self._initial else None
        return Setting(
            self.durations, laws, initial, self._rate_function, self._scenarios.shape, self._weights
        )

    def _result(
        self, question: Quantity, t: Any, until: Any = None, method: str = "march"
    ) -> Distribution:
        shown = f"t={brief(t if is_lazy(t) or is_large_on_gpu(t) else checks.numbers('t', t))}"
        shown += "" if until is None else f", until={brief(until)}"
        shown += "" if method == "march" else f", method={method!r}"
        points = snapshot("t", t) if until is None else packed("t", t, "until", until)
        origin = f"{self!r}.{question}({shown})"
        return ScheduleResult(
            self._setting, self._scenarios, question, method, points, until is not None, origin
        )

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
        return self._result(
            "workload", t, method=checks.choice("method", method, ("march", "nested"))
        )

    def queue_length(self, t: Any) -> Distribution:
        """The distribution of the number in the system at each time t, with the job in service.

        A positive initial workload counts as one job.

        >>> queue = gi.PiecewiseMG1([1000], [0.5], gi.Exponential(mean=1))
        >>> queue.queue_length(1000).pmf([0, 1, 2]).round(8)
        array([0.5  , 0.25 , 0.125])
        """
        return self._result("queue_length", t)

    def waiting_time(self, t: Any, until: Any = None) -> Distribution:
        """The distribution of the time until a job that arrives at t begins its service.

        In an outage even an empty queue makes it wait. With `until`, the job is drawn from all
        that arrive in [t, until), so `cdf(w)` is the service level; a window without arrivals
        gives NaN. `t` and `until` broadcast.

        >>> queue = gi.PiecewiseMG1([60, 60], [0.5, 0.9], gi.Exponential(mean=1))
        >>> queue.waiting_time([0, 60], until=[60, 120]).cdf(5).round(4)
        array([0.9637, 0.6901])
        """
        return self._result("waiting_time", t, until)

    def sojourn_time(self, t: Any, until: Any = None) -> Distribution:
        """The distribution of the time until a job that arrives at t leaves.

        `until` is as for `waiting_time`. After the schedule's end its last speed holds.

        >>> queue = gi.PiecewiseMG1([5, 5], [0, 0], 2, speeds=[0, 0.5])
        >>> print(round(queue.sojourn_time(1).isf(0.5), 6))  # 4 until the outage ends, then 2 / 0.5
        8.0
        """
        return self._result("sojourn_time", t, until)

    def periodic(self) -> Self:
        """The same queue, started as it would be after repeating its schedule for ever.

        >>> cycle = gi.PiecewiseMG1([4, 6], [1.2, 0.3], gi.Exponential(mean=1)).periodic()
        >>> start, end = cycle.workload([0, 10]).sf(2)
        >>> print(abs(start - end) < 1e-10)
        True
        """
        if self.durations[-1] == math.inf:
            raise ValueError("A cycle must end, but the last duration is inf.")
        queue = self._with(_initial=None)
        if not self._scenarios.is_lazy:
            queue._setting.schedule(self._scenarios.on_host())  # raises if it is not stable
        return queue

    def pooled(self, weights: Any = None) -> Self:
        """The queue whose scenario is drawn at random. It has no scenario axes.

        `weights` has the shape of the scenarios, and need not sum to 1; by default all are equal.
        This is how the error of a forecast enters.

        >>> days = gi.PiecewiseMG1([1000], [[0.2], [0.6]], gi.Exponential(mean=1))
        >>> print(round(days.pooled([3, 1]).workload(1000).sf(0), 8))
        0.3
        """
        weights = checks.all_nonnegative(
            "weights",
            checks.numbers("weights", np.ones(self.shape) if weights is None else weights),
        )
        if weights.shape != self.shape:
            raise ValueError(
                f"`weights` must have the shape of the scenarios, {self.shape}, but has "
                f"{weights.shape}."
            )
        checks.positive("the sum of weights", weights.sum())
        return self._with(_weights=weights.ravel() / weights.sum()) if self.shape else self

    def plan(self, t: Any, x: Any, method: str = "march", *, backend: str | None = None) -> Plan:
        """The size of ``workload(t, method).sf(x)``, without computing it.

        >>> queue = gi.PiecewiseMG1([10] * 3, [0.6, 1.2, 0.3], gi.Gamma(mean=1, scv=4))
        >>> plan = queue.plan(np.linspace(0, 30, 1000), np.linspace(0, 50, 1000))
        >>> plan.levels, plan.shape
        (3, (1000, 1000))
        """
        checks.choice("method", method, ("march", "nested"))
        return plan_of(self._setting, self._scenarios, t, x, method, backend)


def _one_or_each(service: Any, durations: Host) -> Distribution | tuple[Distribution, ...]:
    """One service law for all intervals, or a tuple with one for each."""
    if (
        isinstance(service, str)
        or not hasattr(service, "__len__")
        or getattr(service, "ndim", None) == 0
    ):
        return as_distribution("service", service)
    checks.same_length(durations=durations, service=service)
    laws: dict[int, Distribution] = {}  # an object that is repeated is fitted once
    for i, law in enumerate(given := list(service)):
        laws[id(law)] = laws.get(id(law)) or as_distribution(f"service[{i}]", law)
    return tuple(laws[id(law)] for law in given)


def has_rough_service(queue: PiecewiseQueue) -> bool:
    """Whether a service law has jumps or kinks, as samples, constants and uniform laws do."""
    return any(law.is_rough for law in queue._setting.schedule(queue._scenarios.on_host()).laws)


def mean_loads(queue: PiecewiseQueue) -> tuple[Host, Host, Host]:
    """By interval, over all scenarios: the rates of arrivals, of their work, and of service."""
    schedule = queue._setting.schedule(queue._scenarios.on_host())
    columns = schedule.rates, schedule.moment_rates(1), schedule.speeds
    arrivals, work, speeds = (np.average(c, axis=0, weights=queue._weights) for c in columns)
    return arrivals, work, speeds
