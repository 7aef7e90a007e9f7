"""What users can do with any queue that has a schedule."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._backend.arguments import is_large_on_gpu, is_lazy, packed, snapshot
from ..._base import checks
from ..._base.effort import MOST_INTERVALS
from ..._base.frozen import Frozen, brief
from ..._base.types import Host
from ..._distributions.distribution import Distribution, law_of
from ..._distributions.single import SingleLaw
from .question import Question
from .rate_function import Rate
from .results import ScheduleResult
from .scenarios import Scenarios
from .setting import Setting


@dataclass(frozen=True, eq=False, repr=False, init=False)
class ScheduledQueue(Frozen, ABC):
    durations: Host
    service: Distribution | tuple[Distribution, ...]
    _scenarios: Scenarios
    #: None in the periodic regime.
    _initial: Distribution | None
    #: The probability of each scenario, once they are pooled.
    _weights: Host | None
    #: A smooth rate, of which `durations` and `rates` are then only a coarse version.
    _rate_function: Rate | None

    @property
    @abstractmethod
    def _setting(self) -> Setting: ...

    @abstractmethod
    def _construction(self) -> str:
        """The call that builds the queue, before `periodic` and `pooled`."""

    def _store_schedule(self, durations: Any, rates: Any, name: str, capacities: Any) -> None:
        """`capacities` is the argument `name`, which broadcasts against `rates`."""
        durations = checks.vector("durations", durations)
        checks.at_most(
            "intervals", durations.size, MOST_INTERVALS, "Merge intervals of similar load."
        )
        is_finite = np.isfinite(durations) | (np.arange(durations.size) == durations.size - 1)
        allowed = "positive, and finite but for the last"
        checks.require("durations", durations, (durations > 0) & is_finite, allowed)
        scenarios = Scenarios.of(rates, capacities, durations.size, name)
        self._store(durations=durations, _scenarios=scenarios, _weights=None, _rate_function=None)

    @property
    def _laws(self) -> tuple[SingleLaw, ...]:
        return tuple(
            map(law_of, self.service if isinstance(self.service, tuple) else (self.service,))
        )

    def _with(self, **changes: Any) -> Self:
        queue = copy.copy(self)
        queue._store(**changes)
        return queue

    @property
    def rates(self) -> Any:
        """The arrival rates, with the intervals on the last axis."""
        return self._scenarios.rates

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
        text = self._construction() + ("" if self._initial else ".periodic()")
        return text if self._weights is None else f"{text}.pooled({brief(self._weights)})"

    def _shown(self, others: str) -> str:
        """The call that builds the queue, with the arguments after the rates as `others`."""
        name = type(self).__name__
        if self._rate_function:
            return f"{name}.from_rate(..., duration={self._rate_function.end!r}, {others})"
        return f"{name}(durations={brief(self.durations)}, rates={brief(self.rates)}, {others})"

    def _result(
        self,
        question: Question,
        t: Any,
        until: Any = None,
        more: str = "",
        setting: Setting | None = None,
    ) -> ScheduleResult:
        """`more` shows the call's further arguments, which may have a `setting` of their own."""
        shown = f"t={brief(t if is_lazy(t) or is_large_on_gpu(t) else checks.numbers('t', t))}"
        shown += "" if until is None else f", until={brief(until)}"
        points = snapshot("t", t) if until is None else packed("t", t, "until", until)
        origin = f"{self!r}.{question.quantity}({shown}{more})"
        return ScheduleResult(
            setting or self._setting, self._scenarios, question, points, until is not None, origin
        )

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


def one_or_each(
    service: Any, durations: Host, checked: Callable[[str, Any], Distribution]
) -> Distribution | tuple[Distribution, ...]:
    """One service law for all intervals, or a tuple with one for each, as `checked` takes them."""
    if (
        isinstance(service, str)
        or not hasattr(service, "__len__")
        or getattr(service, "ndim", None) == 0
    ):
        return checked("service", service)
    checks.same_length(durations=durations, service=service)
    laws: dict[int, Distribution] = {}  # an object that is repeated is fitted once
    for i, law in enumerate(given := list(service)):
        laws[id(law)] = laws.get(id(law)) or checked(f"service[{i}]", law)
    return tuple(laws[id(law)] for law in given)


def mean_loads(queue: ScheduledQueue) -> tuple[Host, Host, Host]:
    """By interval, over all scenarios: the rates of arrivals, of their work, and of service."""
    schedule = queue._setting.schedule(queue._scenarios.on_host())
    columns = schedule.rates, schedule.moment_rates(1), schedule.speeds
    arrivals, work, speeds = (np.average(c, axis=0, weights=queue._weights) for c in columns)
    return arrivals, work, speeds
