"""From a question and some scenarios to the law that answers it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._backend.calls import Call
from ..._backend.cards import Card
from ..._backend.memory import reserve
from ..._base import checks
from ..._base.accuracy import named_range
from ..._base.frozen import Frozen
from ..._base.types import Host
from ..._distributions.answers import Answers, Values
from ..._distributions.goal import RowNamer
from ..._distributions.law import Law
from ..._distributions.single import SingleLaw
from ..._distributions.statistic import Statistic
from ..._queueing.stability import require_stable
from .crossings import Crossed
from .question import Question
from .rate_function import Rate
from .scenarios import name_scenarios, require_usable
from .schedule import Schedule
from .sites import scenario_of, site, time_of
from .smooth_rate import Varying

#: A time this far past the end, relative to it, is the end: the rounding of a user's own long sum.
_PAST_THE_END = 1e-12
#: Scenarios whose work is planned to choose a back end. The others are taken to be like them.
_SAMPLED = 4
#: The bytes that planning keeps for each interval of each scenario; measured.
_BYTES_PER_INTERVAL = 300


class Bound(NamedTuple):
    """A family, its rows in the order of the answer, and words for them in a warning."""

    law: Law
    rows: Host
    name_rows: RowNamer


@dataclass(frozen=True, eq=False, repr=False)
class Setting(Frozen, ABC):
    """What all scenarios of a queue share. Each model has its own, which builds its laws."""

    durations: Host
    laws: tuple[SingleLaw, ...]
    #: None in the periodic regime.
    initial: SingleLaw | None
    shape: tuple[int, ...]
    #: The probability of each scenario, if they are pooled.
    weights: Host | None
    #: The argument that `Schedule.speeds` holds: "speeds" or "servers".
    capacity_name: str
    #: A smooth rate, of which the rates of a schedule are then only a coarse version.
    rate_function: Rate | None

    @abstractmethod
    def engine(self, question: Question, schedule: Schedule) -> Crossed:
        """The family that answers `question` on a schedule of constant rates."""

    def law(self, question: Question, schedule: Schedule) -> Crossed:
        """The family whose rows are those of `question`."""
        if self.rate_function:
            return Varying(self.rate_function, schedule, self.initial is None, question, self)
        return self.engine(question, schedule)

    @abstractmethod
    def work(self, question: Question, scenarios: dict[str, Host], t: Host, card: Card) -> float:
        """What `card` would spare the host at the finite times `t`, as `Card.spares` counts."""

    @abstractmethod
    def _cycle_loads(self, schedule: Schedule) -> Host:
        """For each scenario, the work that arrives in a cycle over what can be done in it."""

    def as_input(self, law: Law) -> Law:
        """The form in which another queue takes `law`."""
        return law

    def _has_answer(self, question: Question, schedule: Schedule, rows: Host) -> Host:
        """A window without arrivals has none."""
        if question.starts is None:
            return np.ones(rows.size, dtype=bool)
        return np.bincount(question.spans(schedule, rows).owners, minlength=rows.size) > 0

    @property
    def end(self) -> float:
        return self.rate_function.end if self.rate_function else math.fsum(self.durations)

    def schedule(self, scenarios: dict[str, Host]) -> Schedule:
        """Checked here too, since the rates of a Dask array are first seen in a task."""
        numbers, shape = scenarios["numbers"][:, 0], scenarios["rates"].shape
        reserve(_BYTES_PER_INTERVAL * math.prod(shape), f"A batch of shape {shape}")
        require_usable("rates", scenarios["rates"], numbers, self.shape)
        require_usable(self.capacity_name, scenarios["speeds"], numbers, self.shape)
        schedule = Schedule.of(self.durations, scenarios["rates"], self.laws, scenarios["speeds"])
        if self.initial is None and (loads := self._cycle_loads(schedule)).size:
            where = f" in {name_scenarios(numbers[loads >= 1], self.shape)}" if self.shape else ""
            definition = "the work that arrives in a cycle over the work that can be done in it"
            require_stable(loads.max(), f"periodic regime{where}", definition)
        return schedule

    def check(self, t: Host) -> None:
        """`t` holds times, or windows as start + i stop."""
        check_times(t.real, self.end)
        if np.iscomplexobj(t):
            check_times(t.imag, self.end, "until")
            checks.require(
                "until", t.imag, ~(t.imag < t.real), "at least `t`, where the window starts"
            )

    def bind(self, question: Question, scenarios: dict[str, Host], t: Host) -> Bound:
        """The rows are those of all scenarios in turn, or of one if they are pooled."""
        self.check(t)
        schedule, question = self.schedule(scenarios), replace(question, weights=self.weights)
        is_known = ~np.isnan(t)
        t = np.where(is_known, t, 0)
        if np.iscomplexobj(t):
            windows, numbers = np.unique(t, return_inverse=True)
            starts, stops = np.minimum([windows.real, windows.imag], self.end)
            question, t = replace(question, starts=starts, stops=stops), 1.0 * numbers
        law, rows = self.law(question, schedule), t
        if self.weights is None:
            rows = site(np.arange(schedule.scenarios)[:, None], t).ravel()
            is_known = np.tile(is_known, schedule.scenarios)
        if rows.size:
            if isinstance(law, Varying) and (question.starts is not None or question.is_served):
                schedule = next(law.schedules(rows))
            is_known &= self._has_answer(question, schedule, rows)
        rows[~is_known] = np.nan
        name_rows = partial(self._name_rows, scenarios["numbers"][:, 0], question.starts)
        return Bound(law, rows, name_rows)

    def answer(self, question: Question, statistic: Statistic, call: Call) -> Values:
        return self.answers(question, statistic, call).values()

    def answers(self, question: Question, statistic: Statistic, call: Call) -> Answers:
        """`call`, put to the law of its scenarios."""
        law, rows, name_rows = self.bind(question, call.scenarios, call.points["t"])
        copies = rows.size // max(call.points["t"].size, 1) if call.paired else 1
        own = {name: np.tile(values, copies) for name, values in call.points.items()}
        return Answers(law, statistic, replace(call, points=own | {"t": rows}), "t", name_rows)

    def _name_rows(self, numbers: Host, starts: Host | None, rows: Host) -> list[str]:
        t = rows.real if self.weights is not None else time_of(rows)
        places = named_range("t", t if starts is None else starts[t.astype(int)])
        if self.shape and self.weights is None:
            places.insert(0, name_scenarios(numbers[np.unique(scenario_of(rows))], self.shape))
        return places


def sample_of(scenarios: dict[str, Host]) -> dict[str, Host]:
    stride = max(1, len(scenarios["rates"]) // _SAMPLED)
    return {name: values[::stride] for name, values in scenarios.items()}


def check_times(t: Host, end: float, name: str = "t") -> None:
    checks.require(name, t, ~(t < 0), "at least 0")
    checks.require(name, t, t != np.inf, "finite")
    allowed = f"at most {end:.15g}, where the schedule ends (the last duration may be inf)"
    checks.require(name, t, ~(t > end * (1 + _PAST_THE_END)), allowed)
