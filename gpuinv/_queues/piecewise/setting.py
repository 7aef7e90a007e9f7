"""From a question and some scenarios to the law that answers it."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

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
from .questions.checked import Checked
from .questions.clock import Clock
from .questions.question import Quantity, Question
from .questions.windows import OverWindows
from .questions.workload import Workload, check_times
from .scenarios import name_scenarios, require_usable
from .schedule import Schedule
from .sites import scenario_of, site, time_of
from .smooth_rate import Rate, Varying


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

    def law(self, question: Question, method: str, schedule: Schedule) -> Checked | Varying:
        if not self.rate_function:
            workload = Workload.of(schedule, self.initial or Periodic(schedule), method)
            return Checked(question, workload, Clock(schedule, self.initial is None))
        if method == "nested":
            raise ValueError('A queue built by `from_rate` needs method="march".')
        return Varying(self.rate_function, self.laws[0], self.initial, question)

    def check(self, t: Host) -> None:
        """`t` holds times, or windows as start + i stop."""
        check_times(t.real, self.end)
        if np.iscomplexobj(t):
            check_times(t.imag, self.end, "until")
            checks.require(
                "until", t.imag, ~(t.imag < t.real), "at least `t`, where the window starts"
            )

    def bind(self, quantity: Quantity, method: str, scenarios: dict[str, Host], t: Host) -> Bound:
        """The rows are those of all scenarios in turn, or of one if they are pooled."""
        self.check(t)
        schedule, question = self.schedule(scenarios), Question(quantity, self.weights)
        is_known = ~np.isnan(t)
        if np.iscomplexobj(t):
            windows, numbers = np.unique(np.where(is_known, t, 0), return_inverse=True)
            starts, stops = np.minimum([windows.real, windows.imag], self.end)
            question, t = Question(quantity, self.weights, starts, stops), 1.0 * numbers
        law, rows = self.law(question, method, schedule), t.copy()
        if isinstance(law, Checked):
            law.workload.check_method(t)
        if self.weights is None:
            rows = site(np.arange(schedule.scenarios)[:, None], t).ravel()
            is_known = np.tile(is_known, schedule.scenarios)
        if question.starts is not None and rows.size:
            reading = (law if isinstance(law, Checked) else next(law.answers(rows))).direct
            assert isinstance(reading, OverWindows)
            is_known &= reading.has_arrivals(rows)
        rows[~is_known] = np.nan
        name_rows = partial(self._name_rows, scenarios["numbers"][:, 0], question.starts)
        return Bound(law, rows, name_rows)

    def _name_rows(self, numbers: Host, starts: Host | None, rows: Host) -> list[str]:
        t = rows.real if self.weights is not None else time_of(rows)
        places = named_range("t", t if starts is None else starts[t.astype(int)])
        if self.shape and self.weights is None:
            places.insert(0, name_scenarios(numbers[np.unique(scenario_of(rows))], self.shape))
        return places
