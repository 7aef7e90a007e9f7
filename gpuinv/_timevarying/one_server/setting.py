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


@dataclass(frozen=True, eq=False, repr=False)
class OneServer(Setting):
    method: str = "march"

    def engine(self, question: Question, schedule: Schedule) -> OneServerEngine:
        if self.rate_function and self.method == "nested":
            raise ValueError('A queue built by `from_rate` needs method="march".')
        workload = Workload.of(schedule, self.initial or Periodic(schedule), self.method)
        return OneServerEngine(question, workload, Clock(schedule, self.initial is None))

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
        self.engine(Question("workload"), idle).workload.check_method(t)

    def work(self, question: Question, scenarios: dict[str, Host], t: Host, card: Card) -> float:
        return spared_work(self, scenarios, t, question.is_integral, card)

    def _cycle_loads(self, schedule: Schedule) -> Host:
        return Periodic(schedule).loads

    def as_input(self, law: Law) -> Law:
        """A workload that restarts a queue is known by its type."""
        return (
            law.direct if isinstance(law, OneServerEngine) and not law.question.is_integral else law
        )

    def _has_answer(self, question: Question, schedule: Schedule, rows: Host) -> Host:
        """Lazy times are first seen here."""
        if self.method != "march":
            self.check_method(question.times(rows))
        return super()._has_answer(question, schedule, rows)
