"""What is asked of a queue."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..._base.frozen import Frozen
from ..._base.types import Host
from .members import Members, Spans
from .schedule import Schedule
from .sites import site

#: A typical number of jobs. It sets the floor of the tolerance on moments, and starts searches.
TYPICAL_COUNT = 8.0

#: The last two are delays too. They are infinite for a job that is lost in that way, and else 0.
Quantity = Literal[
    "workload",
    "queue_length",
    "number_waiting",
    "waiting_time",
    "sojourn_time",
    "abandoned",
    "blocked",
]


@dataclass(frozen=True, eq=False, repr=False)
class Question(Frozen):
    """Its rows are sites, or plain times if it is pooled. The time of a window is its number."""

    quantity: Quantity
    #: Whether a delay is that of the jobs that are served.
    is_served: bool = False
    #: The probability of each scenario, if they are pooled.
    weights: Host | None = None
    #: The windows, if jobs are drawn from those.
    starts: Host | None = None
    stops: Host | None = None

    @property
    def is_count(self) -> bool:
        return self.quantity in ("queue_length", "number_waiting")

    @property
    def is_integral(self) -> bool:
        """Whether an answer of one server sums its workload over time."""
        return self.is_count or self.starts is not None

    def latest_sites(self, rows: Host) -> Host:
        """The ascending sites up to which the queue must be solved."""
        members = Members.of(rows, self.weights)
        t = members.times if self.stops is None else self.stops[members.times.astype(int)]
        return np.unique(site(members.scenarios, t))

    def times(self, rows: Host) -> Host:
        """The ascending times at which the rows lie, begin or end."""
        t = np.unique(Members.of(rows, self.weights).times)
        if self.starts is None or self.stops is None:
            return t
        return np.union1d(self.starts[t.astype(int)], self.stops[t.astype(int)])

    def spans(self, schedule: Schedule, rows: Host) -> Spans:
        """The windows of `rows`, cut at the edges of the intervals."""
        return Spans.of(schedule, Members.of(rows, self.weights), self.starts, self.stops)
