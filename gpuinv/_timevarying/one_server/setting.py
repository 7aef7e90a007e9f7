"""The setting of one server, which builds the laws that answer for it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._backend.calls import Call
from ..._backend.cards import Card
from ..._base.types import Host
from ..._distributions.answers import Values
from ..._distributions.law import Law
from ..._distributions.statistic import Statistic
from ..core.clock import Clock
from ..core.question import Question
from ..core.schedule import Schedule
from ..core.setting import Setting
from .batch.solved import Solutions
from .batch.way import BatchCall
from .plan.starts import Periodic
from .questions.engine import OneServerEngine
from .questions.workload import Workload
from .sizing import spared_work
from .smooth_rate import Rate, Varying


@dataclass(frozen=True, eq=False, repr=False)
class OneServer(Setting):
    rate_function: Rate | None
    method: str = "march"

    @property
    def end(self) -> float:
        return self.rate_function.end if self.rate_function else super().end

    def law(self, question: Question, schedule: Schedule) -> OneServerEngine | Varying:
        if not self.rate_function:
            workload = Workload.of(schedule, self.initial or Periodic(schedule), self.method)
            return OneServerEngine(question, workload, Clock(schedule, self.initial is None))
        if self.method == "nested":
            raise ValueError('A queue built by `from_rate` needs method="march".')
        return Varying(self.rate_function, self.laws[0], self.initial, question)

    @cached_property
    def _solutions(self) -> Solutions:
        return Solutions()

    def answer(self, question: Question, statistic: Statistic, call: Call) -> Values:
        batch = BatchCall(self, self._solutions, question, statistic, call)
        if self.method == "march" and not self.rate_function and batch.fits:
            return batch.values()
        return super().answer(question, statistic, call)

    def check_method(self, t: Host) -> None:
        """Meet the limits of the method at once, on a schedule without arrivals."""
        idle = Schedule.of(self.durations, np.zeros(self.durations.size), self.laws)
        law = self.law(Question("workload"), idle)
        assert isinstance(law, OneServerEngine)
        law.workload.check_method(t)

    def work(self, question: Question, scenarios: dict[str, Host], t: Host, card: Card) -> float:
        return spared_work(self, scenarios, t, question.is_integral, card)

    def _cycle_loads(self, schedule: Schedule) -> Host:
        return Periodic(schedule).loads

    def as_input(self, law: Law) -> Law:
        """A workload that restarts a queue is known by its type."""
        return (
            law.direct if isinstance(law, OneServerEngine) and not law.question.is_integral else law
        )

    def _has_answer(self, law: Law, question: Question, schedule: Schedule, rows: Host) -> Host:
        """A smooth rate has a schedule of its own. Lazy times are first seen here."""
        if self.method != "march":
            self.check_method(question.times(rows))
        if isinstance(law, Varying) and question.starts is not None:
            schedule = next(law.answers(rows)).clock.schedule
        return super()._has_answer(law, question, schedule, rows)
