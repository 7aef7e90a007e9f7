"""The setting of many servers, which builds the laws that answer for them."""

from dataclasses import dataclass

import numpy as np

from ..._backend.cards import Blocks, Card
from ..._base.accuracy import DEFAULT_ATOL
from ..._base.types import Host
from ..core.question import Question
from ..core.schedule import Schedule
from ..core.setting import Setting, sample_of
from ..core.sites import site
from .chain import Chain
from .engine import ManyServersEngine
from .plan import resolutions


@dataclass(frozen=True, eq=False, repr=False)
class ManyServers(Setting):
    #: The rate at which a waiting job gives up, and the number of waiting places.
    impatience: float
    room: int

    def chain(self, schedule: Schedule) -> Chain:
        return Chain(schedule, self.impatience, self.room)

    def engine(self, question: Question, schedule: Schedule) -> ManyServersEngine:
        return ManyServersEngine(question, self.chain(schedule), self.initial)

    def work(self, question: Question, scenarios: dict[str, Host], t: Host, card: Card) -> float:
        count = len(scenarios["rates"])
        some = sample_of(scenarios)
        if not (count and t.size):
            return 0.0
        law = self.engine(Question("queue_length"), self.schedule(some))
        latest = site(0, np.clip([t.max()], 0, self.end))
        plan, _ = law.plan(latest, next(resolutions(DEFAULT_ATOL)))
        each = 2 * plan.work / len(some["rates"])
        return card.spares(Blocks.sharing(count * each, count))

    def _cycle_loads(self, schedule: Schedule) -> Host:
        return self.chain(schedule).cycle_loads

    def _has_answer(self, question: Question, schedule: Schedule, rows: Host) -> Host:
        """There is no law of the served where no one can be."""
        has_jobs = super()._has_answer(question, schedule, rows)
        if not question.is_served:
            return has_jobs
        return has_jobs & self.engine(question, schedule).limits.may_serve(rows)
