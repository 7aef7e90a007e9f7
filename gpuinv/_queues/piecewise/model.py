"""The piecewise-stationary queue as users build it."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, Self

import numpy as np

from ..._backend import selection
from ..._base import checks
from ..._base.frozen import Frozen, brief
from ..._base.types import Host
from ..._distributions.atoms import constant_of
from ..._distributions.distribution import Distribution
from ..._distributions.indexed import Indexed
from ..._distributions.inputs import as_law
from ..._inversion.panels import Panels
from ..stability import require_stable
from .growth import MOST_LEVELS
from .nested import Nested
from .planner import Plan
from .problem import Problem
from .schedule import Schedule
from .starts import Given, Periodic
from .varying import Rate, Varying
from .workload import Workload

_TEMPORARIES = 40


@dataclass(frozen=True, eq=False, repr=False, init=False)
class PiecewiseQueue(Frozen):
    durations: Host
    rates: Host
    service: Distribution | tuple[Distribution, ...]
    #: None in the periodic regime.
    _initial: Distribution | None
    _rate_function: Rate | None

    def __init__(
        self, durations: Any, rates: Any, service: Any, *, initial_workload: Any = 0
    ) -> None:
        durations = checks.vector("durations", durations)
        checks.at_most("intervals", durations.size, MOST_LEVELS, "Merge intervals of similar load.")
        is_finite = np.isfinite(durations) | (np.arange(durations.size) == durations.size - 1)
        allowed = "positive, and finite but for the last"
        checks.require("durations", durations, (durations > 0) & is_finite, allowed)
        rates = checks.all_nonnegative("rates", checks.vector("rates", rates))
        checks.same_length(durations=durations, rates=rates)
        if isinstance(service, str) or not (
            hasattr(service, "__len__") and getattr(service, "ndim", None) != 0
        ):
            service = as_law("service", service)
        else:
            checks.same_length(durations=durations, service=service)
            laws: dict[int, Distribution] = {}
            for i, law in enumerate(given := list(service)):
                laws[id(law)] = laws.get(id(law)) or as_law(f"service[{i}]", law)
            service = tuple(laws[id(law)] for law in given)
        initial = as_law("initial_workload", initial_workload)
        self._store(
            durations=durations, rates=rates, service=service, _initial=initial, _rate_function=None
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
        service = as_law("service", service)
        coarse = function.schedule(np.linspace(0, function.end, 257), service)
        rates = coarse.rates.reshape(-1, 2).mean(axis=1)
        queue = cls(2 * coarse.durations[::2], rates, service, initial_workload=initial_workload)
        queue._store(_rate_function=function)
        return queue

    def __repr__(self) -> str:
        name, service = type(self).__name__, f"service={brief(self.service)}"
        if self._initial and constant_of(self._initial) != 0:
            service += f", initial_workload={self._initial!r}"
        text = f"{name}(durations={brief(self.durations)}, rates={brief(self.rates)}, {service})"
        if self._rate_function:
            text = f"{name}.from_rate(..., duration={self._rate_function.end!r}, {service})"
        return text if self._initial else f"{text}.periodic()"

    @cached_property
    def _schedule(self) -> Schedule:
        laws = self.service if isinstance(self.service, tuple) else (self.service,)
        return Schedule.of(self.durations, self.rates, laws)

    def _law(self, method: str) -> Workload | Varying:
        checks.choice("method", method, ("march", "nested"))
        if not self._rate_function:
            return Workload.of(self._schedule, self._initial or Periodic(self._schedule), method)
        if method == "nested":
            raise ValueError('A queue built by `from_rate` needs method="march".')
        return Varying(self._rate_function, self._schedule.laws[0], self._initial)

    def workload(self, t: Any, method: str = "march") -> Distribution:
        """The distribution of W(t), the work in the system, at each time t.

        "nested" is the recursion of Choudhury, Lucantoni and Whitt (1995), for up to 32
        intervals. It is slower, and serves as an independent check on the default.

        >>> queue = gi.PiecewiseMG1([10, 10], [0.6, 1.2], gi.Erlang(k=2, mean=1))
        >>> queue.workload([10, 20]).sf([0, 5]).round(6)
        array([[0.580466, 0.025319],
               [0.927206, 0.375476]])
        """
        suffix = "" if method == "march" else f", method={method!r}"
        return Indexed(self._law(method), "t", t, f"{self!r}.workload({{}}{suffix})")

    def periodic(self) -> Self:
        """The same queue, started as it would be after repeating its schedule for ever.

        >>> cycle = gi.PiecewiseMG1([4, 6], [1.2, 0.3], gi.Exponential(mean=1)).periodic()
        >>> start, end = cycle.workload([0, 10]).sf(2)
        >>> print(abs(start - end) < 1e-10)
        True
        """
        schedule = self._schedule
        if schedule.end == math.inf:
            raise ValueError("A cycle must end, but the last duration is inf.")
        load = Periodic(schedule).work / schedule.end
        require_stable(load, "periodic regime", "the work that arrives in a cycle over its length")
        queue = copy.copy(self)
        queue._store(_initial=None)
        return queue

    def plan(self, t: Any, x: Any, method: str = "march", *, backend: str | None = None) -> Plan:
        """The size of ``workload(t, method).sf(x)``, without computing it.

        >>> queue = gi.PiecewiseMG1([10] * 3, [0.6, 1.2, 0.3], gi.Gamma(mean=1, scv=4))
        >>> plan = queue.plan(np.linspace(0, 30, 1000), np.linspace(0, 50, 1000))
        >>> plan.levels, plan.shape
        (3, (1000, 1000))
        """
        law, home = self._law(method), selection.home_of({"t": t, "x": x})
        t, x = checks.numbers("t", t), checks.numbers("x", x)
        law._check_rows(t.ravel())
        shape = (*t.shape, *x.shape)
        device = selection.choose(selection.resolve(backend), home, math.prod(shape))
        t, x = np.unique(t[t > 0]), np.unique(np.append(x[(x > 0) & (x < np.inf)], 0))
        levels = nodes = memory = 0
        if t.size:
            law = list(islice(law.workloads(t), 3))[-1] if isinstance(law, Varying) else law
            if isinstance(start := law.initial, Periodic):
                problem = Problem(law.schedule, start)
            elif (backlog := constant_of(start)) is None:
                problem = Problem(law.schedule, Given(start))
            else:
                problem = Problem(law.schedule.draining_from(backlog), Given(None))
            t = Panels.graded(t + law.elapsed, problem.schedule.edges[:-1]).nodes
            x = Panels.graded(x).nodes
            with np.errstate(all="ignore"):
                solver = problem.solver(t, x, 1e-10)
                resolution = list(islice(solver.resolutions(), 2))[-1]
                levels, nodes = solver.steps.schedule.size, solver.layout(resolution).size
                if method == "nested":
                    nodes = list(islice(Nested(problem).nestings(t, x, 1e-10), 2))[-1].nodes
            memory = solver.bytes(resolution, x.size) + 16 * _TEMPORARIES * device.tile
        return Plan(method, device.name, shape, levels, nodes, 8 * math.prod(shape) + memory)
