"""What is asked of a queue, and the law that reads the answer from its workload."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...._base.frozen import Frozen
from ...._base.types import Host
from ...._distributions.law import Law
from ..sites import site
from .clock import Clock
from .delays import Delay, WithOwnJob
from .pooling import Pooled
from .queue_length import QueueLength
from .reading import Members
from .windows import OverWindows
from .workload import Workload

Quantity = Literal["workload", "queue_length", "waiting_time", "sojourn_time"]


@dataclass(frozen=True, eq=False, repr=False)
class Question(Frozen):
    """Its rows are sites, or plain times if it is pooled. The time of a window is its number."""

    quantity: Quantity
    #: The probability of each scenario, if they are pooled.
    weights: Host | None = None
    #: The windows, if jobs are drawn from those.
    starts: Host | None = None
    stops: Host | None = None

    @property
    def is_count(self) -> bool:
        return self.quantity == "queue_length"

    @property
    def is_integral(self) -> bool:
        """Whether an answer sums the workload over time."""
        return self.is_count or self.starts is not None

    def latest_sites(self, rows: Host) -> Host:
        """The ascending sites up to which the workload is needed."""
        members = Members.of(rows, self.weights)
        t = members.times if self.stops is None else self.stops[members.times.astype(int)]
        return np.unique(site(members.scenarios, t))

    def times(self, rows: Host) -> Host:
        """The ascending times at which the rows lie, begin or end."""
        t = np.unique(Members.of(rows, self.weights).times)
        if self.starts is None or self.stops is None:
            return t
        return np.union1d(self.starts[t.astype(int)], self.stops[t.astype(int)])

    def reading(self, workload: Workload, clock: Clock, asked: Host | None = None) -> Law:
        """The answer as a law. If `workload` has a solution, `asked` holds the ascending rows."""
        if self.is_count:
            return QueueLength(workload, clock, self.weights)
        is_wait = self.quantity != "sojourn_time"
        law: Law = workload if is_wait else WithOwnJob(workload, clock)
        # At speed 1 a delay is the work ahead.
        if self.quantity != "workload" and np.any(clock.schedule.speeds != 1):
            law = Delay(workload, clock, is_wait)
        if self.starts is not None and self.stops is not None:
            windows = self.starts, self.stops
            return OverWindows(law, workload, clock, is_wait, *windows, self.weights, asked)
        return law if self.weights is None else Pooled(law, self.weights)
