"""From a question and some scenarios to the law that answers it."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from ..._base import checks
from ..._base.accuracy import named_range
from ..._base.frozen import Frozen
from ..._base.types import Host
from ..._distributions.goal import RowNamer
from ..._distributions.law import Law
from ..._distributions.single import SingleLaw
from ..stability import require_stable
from .march.starts import Periodic
from .questions.clock import Clock
from .questions.delays import Delay, WithOwnJob
from .questions.pooling import Pooled
from .questions.queue_length import QueueLength
from .questions.windows import OverWindows
from .questions.workload import Workload, check_times
from .scenarios import name_scenarios, require_usable
from .schedule import Schedule
from .sites import scenario_of, site, time_of
from .smooth_rate import Rate, Varying

Question = Literal["workload", "queue_length", "waiting_time", "sojourn_time"]


#: The values of an initial workload at whose kinks a window is cut. Others are found by division.
_MOST_BACKLOGS = 32


class Bound(NamedTuple):
    """A family, its rows in the order of the answer, and words for them in a warning."""

    law: Law
    rows: Host
    name_rows: RowNamer


@dataclass(frozen=True, eq=False, repr=False)
class Setting(Frozen):
    """What all scenarios of a queue share."""

    durations: Host
    laws: tuple[SingleLaw, ...]
    #: None in the periodic regime.
    initial: SingleLaw | None
    rate_function: Rate | None
    shape: tuple[int, ...]
    #: The probability of each scenario, if they are pooled.
    weights: Host | None

    @property
    def end(self) -> float:
        return self.rate_function.end if self.rate_function else math.fsum(self.durations)

    def schedule(self, scenarios: dict[str, Host]) -> Schedule:
        """Checked here too, since the rates of a Dask array are first seen in a task."""
        numbers = scenarios["numbers"][:, 0]
        for name in ("rates", "speeds"):
            require_usable(name, scenarios[name], numbers, self.shape)
        schedule = Schedule.of(self.durations, scenarios["rates"], self.laws, scenarios["speeds"])
        if self.initial is None and (loads := Periodic(schedule).loads).size:
            where = f" in {name_scenarios(numbers[loads >= 1], self.shape)}" if self.shape else ""
            definition = "the work that arrives in a cycle over the work that can be done in it"
            require_stable(loads.max(), f"periodic regime{where}", definition)
        return schedule

    def workload(self, schedule: Schedule, method: str) -> Workload | Varying:
        if not self.rate_function:
            return Workload.of(schedule, self.initial or Periodic(schedule), method)
        if method == "nested":
            raise ValueError('A queue built by `from_rate` needs method="march".')
        return Varying(self.rate_function, self.laws[0], self.initial)

    def check(self, t: Host) -> None:
        """`t` holds times, or windows as start + i stop."""
        check_times(t.real, self.end)
        if np.iscomplexobj(t):
            check_times(t.imag, self.end, "until")
            checks.require(
                "until", t.imag, ~(t.imag < t.real), "at least `t`, where the window starts"
            )

    def _law(self, question: Question, method: str, clock: Clock) -> Law:
        """At speed 1 a delay is the work ahead, so only other speeds need `Delay`."""
        workload = self.workload(clock.schedule, method)
        if question == "workload":
            return workload
        if question == "queue_length":
            return QueueLength(workload, clock)
        work: Law = workload if question == "waiting_time" else WithOwnJob(workload, clock.schedule)
        return (
            work
            if np.all(clock.schedule.speeds == 1)
            else Delay(work, clock, question == "waiting_time")
        )

    def bind(self, question: Question, method: str, scenarios: dict[str, Host], t: Host) -> Bound:
        """The rows are those of all scenarios in turn, or of one if they are pooled."""
        self.check(t)
        clock = Clock(self.schedule(scenarios), self.initial is None, self.rate_function)
        law, is_known, starts = self._law(question, method, clock), ~np.isnan(t), None
        if isinstance(law, Workload):
            law.check_method(t.real)
        if np.iscomplexobj(t):
            windows, numbers = np.unique(np.where(is_known, t, 0), return_inverse=True)
            backlogs = (
                self.initial.point_masses.without_zero().values[:_MOST_BACKLOGS]
                if self.initial
                else np.empty(0)
            )
            starts, stops = np.minimum([windows.real, windows.imag], self.end)
            law, t = OverWindows(law, clock, starts, stops, backlogs), 1.0 * numbers
        if self.weights is not None:
            law, rows = Pooled(law, self.weights), t.copy()
            is_known &= law.masses(np.nan_to_num(t)).any(axis=0)
        else:
            rows = site(np.arange(clock.schedule.scenarios)[:, None], t).ravel()
            is_known = np.tile(is_known, clock.schedule.scenarios)
            if isinstance(law, OverWindows):
                is_known &= law.arrivals(rows) > 0
        rows[~is_known] = np.nan
        return Bound(law, rows, partial(self._name_rows, scenarios["numbers"][:, 0], starts))

    def _name_rows(self, numbers: Host, starts: Host | None, rows: Host) -> list[str]:
        t = rows.real if self.weights is not None else time_of(rows)
        places = named_range("t", t if starts is None else starts[t.astype(int)])
        if self.shape and self.weights is None:
            places.insert(0, name_scenarios(numbers[np.unique(scenario_of(rows))], self.shape))
        return places
