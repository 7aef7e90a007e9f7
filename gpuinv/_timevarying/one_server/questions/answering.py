"""The law that reads the answer to a question from the workload."""

import numpy as np

from ...._base.types import Host
from ...._distributions.law import Law
from ...core.clock import Clock
from ...core.question import Question
from .delays import Delay, WithOwnJob
from .pooling import Pooled
from .queue_length import QueueLength
from .windows import OverWindows
from .workload import Workload


def reading_of(
    question: Question, workload: Workload, clock: Clock, asked: Host | None = None
) -> Law:
    """The answer as a law. If `workload` has a solution, `asked` holds the ascending rows."""
    if question.is_count:
        return QueueLength(workload, clock, question.weights)
    is_wait = question.quantity != "sojourn_time"
    law: Law = workload if is_wait else WithOwnJob(workload, clock)
    # At speed 1 a delay is the work ahead.
    if question.quantity != "workload" and np.any(clock.schedule.speeds != 1):
        law = Delay(workload, clock, is_wait)
    if question.starts is not None and question.stops is not None:
        windows = question.starts, question.stops
        return OverWindows(law, workload, clock, is_wait, *windows, question.weights, asked)
    return law if question.weights is None else Pooled(law, question.weights)
