"""What a search for the least capacity needs: a queue's periods, and its scenarios in groups."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.effort import MOST_INTERVALS
from ..._base.types import Host
from .model import ScheduledQueue
from .scenarios import Scenarios, name_scenarios
from .schedule import Schedule
from .totals import Totals

#: Edges this close, relative to the whole schedule, are the same but for the rounding of lengths.
_SAME_EDGE = 1e-11


class OutOfReach(ValueError):
    """No capacity meets the target in the `period` with that number."""

    def __init__(self, period: int, where: str, cause: str) -> None:
        super().__init__(period, where, cause)
        self.period, self.where, self.cause = period, where, cause

    def __str__(self) -> str:
        return f"No capacity meets the target in period {self.period}{self.where}: {self.cause}."


@dataclass(frozen=True)
class Periods:
    """The periods of length `every` of a queue, in each of which a target must be met.

    A *group* is the scenarios that get one answer: a single one, or all if they are pooled.
    """

    queue: ScheduledQueue
    edges: Host

    @classmethod
    def of(cls, queue: ScheduledQueue, every: float | None) -> "Periods":
        if queue._rate_function:
            raise ValueError(
                "The least capacity is not found for a queue built by `from_rate`. Build one from "
                "its `durations` and `rates`."
            )
        return cls(queue, period_edges(queue.durations, every, "every"))

    @property
    def size(self) -> int:
        return int(self.edges.size - 1)

    @cached_property
    def schedule(self) -> Schedule:
        """That of all scenarios, with the intervals cut at the edges of the periods."""
        whole = self.queue._setting.schedule(self.queue._scenarios.on_host())
        own = Totals.of(self.queue.durations[None]).rounded[0]
        nearest = own[np.searchsorted((own[1:] + own[:-1]) / 2, self.edges)]
        cuts = self.edges[np.abs(self.edges - nearest) > _SAME_EDGE * own[-1]]
        return whole.cut_at(np.append(cuts, own[-1])) if cuts.size else whole

    @cached_property
    def of_intervals(self) -> Host:
        """The period of each interval of `schedule`."""
        edges = self.schedule.edges[0]
        return np.searchsorted(self.edges, (edges[:-1] + edges[1:]) / 2) - 1

    def grouped(self, by_scenario: Host) -> Host:
        """An array (scenarios, any) as (groups, members, any)."""
        return by_scenario[:, None] if self.queue._weights is None else by_scenario[None]

    def totals(self, by_interval: Host) -> Host:
        """Integrals over the periods, times the scenarios' weights: (groups, members, periods)."""
        firsts = np.searchsorted(self.of_intervals, np.arange(self.size))
        sums = np.add.reduceat(by_interval * self.schedule.durations, firsts, axis=1)
        return self.grouped(
            sums if self.queue._weights is None else self.queue._weights[:, None] * sums
        )

    @cached_property
    def arrivals(self) -> Host:
        return self.totals(self.schedule.rates)

    def rebuilt(self, scenarios: Scenarios, weights: Host | None) -> Any:
        """The queue on the intervals of `schedule`, with other scenarios."""
        service, edges = self.queue.service, self.schedule.edges[0]
        if isinstance(service, tuple):
            middles = (edges[:-1] + edges[1:]) / 2
            intervals = np.searchsorted(np.cumsum(self.queue.durations), middles)
            service = tuple(service[interval] for interval in intervals)
        durations = self.schedule.durations[0]
        return self.queue._with(
            durations=durations, service=service, _scenarios=scenarios, _weights=weights
        )

    def trials(self, groups: Host, capacities: Host) -> Any:
        """A queue of the shape (trials, members): each of `groups` with its `capacities`."""
        return self.rebuilt(Scenarios(self.grouped(self.schedule.rates)[groups], capacities), None)

    def means(self, groups: Host, values: Host, otherwise: float) -> Host:
        """Values (trials, members, periods) as means over the arrivals; `otherwise` without any."""
        arrivals = self.arrivals[groups]
        sums, totals = (
            np.sum(arrivals * np.where(arrivals > 0, values, 0), axis=1),
            arrivals.sum(axis=1),
        )
        return np.divide(sums, totals, out=np.full(sums.shape, otherwise), where=totals > 0)

    def service_levels(self, trials: Any, groups: Host, within: float, atol: float) -> Host:
        """For `trials` of `groups`, as (trials, periods). It is 1 where no one arrives."""
        waits = trials.waiting_time(self.edges[:-1], until=self.edges[1:])
        return self.means(groups, waits.cdf(within, atol=atol), 1.0)

    def refuse(self, is_hopeless: Host, cause: str) -> None:
        """Raise for the first of (groups, periods) with arrivals whose target is out of reach."""
        if not (is_hopeless := is_hopeless & self.arrivals.any(axis=1)).any():
            return
        group, period = np.argwhere(is_hopeless)[0]
        start, stop = self.edges[period : period + 2]
        where = (
            f" of {name_scenarios(np.array([group]), self.queue.shape)}" if self.queue.shape else ""
        )
        raise OutOfReach(int(period), f"{where}, from t = {start:g} to {stop:g}", cause)


def period_edges(durations: Host, every: float | None, name: str) -> Host:
    """Those of the intervals, or multiples of `every` and the end. `name` is that argument's."""
    own = Totals.of(durations[None]).rounded[0]
    if own[-1] == math.inf:
        raise ValueError("This needs a schedule that ends, but the last duration is inf.")
    if every is None:
        return own
    count = math.ceil(own[-1] / checks.positive(name, every) * (1 - _SAME_EDGE))
    checks.at_most("periods", count, MOST_INTERVALS, f"Use a longer {name}.")
    return np.append(every * np.arange(count), own[-1])


def checked_target(within: Any, level: Any) -> tuple[float, float]:
    level = checks.number("level", level)
    checks.require("level", level, 0 <= level <= 1, "a share from 0 to 1, such as 0.8")
    return checks.nonnegative("within", within), level
