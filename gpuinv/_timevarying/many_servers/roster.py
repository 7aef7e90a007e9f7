"""One job through the changes of the servers: its payoff, from the end of its delay backwards."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._base import checks
from ..._base.grouping import distinct_rows, ranks
from ..._base.types import EPS, Host
from ..core.clock import Clock
from ..core.schedule import ROUNDING
from .chain import Chain
from .job import Desk, before_more_servers, payoff

#: A limit on input: the changes of servers that one delay may span. They take some seconds.
MOST_CHANGES = 20_000
#: Rosters are compared over this many intervals at most, and otherwise as a whole.
_MOST_COMPARED = 8
#: A payoff that is a difference keeps this part of the larger term as its error; an estimate.
_CANCELLATION = 8 * EPS
_TOO_SHORT = (
    "The intervals are far shorter than the delays. Merge them, or ask about shorter delays."
)


class Outlook(NamedTuple):
    """A quantity of a job's whole future, with several columns that go together."""

    #: Its payoffs (jobs, columns, states) if nothing ever changes. The second argument tells
    #: whether that is so indeed, or whether a change follows.
    steady: Callable[[Desk, bool], Host]
    #: From a time and the payoffs after it, the payoffs with that time added to the delay.
    delayed: Callable[[Host, Host], Host] = lambda _, later: later
    includes_service: bool = False
    #: Whether it depends on when a job is served, and not only on whether it is.
    depends_on_time: bool = False
    #: Whether the steady payoffs may far exceed the true ones.
    may_cancel: bool = False


class Stay(NamedTuple):
    """Some `jobs` spend `times` at `desk`, and then get so many `more` servers."""

    jobs: Host
    desk: Desk
    times: Host
    more: Host


@dataclass(frozen=True)
class Roster:
    """The servers of the whole schedule, and after it. A job has fewer than `places` ahead of it.

    What happens less often than exp(-nats) is left out.
    """

    chain: Chain
    clock: Clock
    places: int = 1
    nats: float = 0.0

    @cached_property
    def _following(self) -> Host:
        """For each scenario and interval, the number of the next with a change; or -1."""
        servers, rates, size = (
            self.chain.servers,
            self.chain.service_rates,
            self.chain.schedule.size,
        )
        differs = (servers != np.roll(servers, 1, axis=1)) | (rates != np.roll(rates, 1))
        twice = np.hstack([differs, differs & self.clock.is_cyclic])
        numbers = np.where(twice, np.arange(2 * size), 2 * size)
        following = np.minimum.accumulate(numbers[:, ::-1], axis=1)[:, ::-1][:, 1 : size + 1]
        return np.where(following < 2 * size, following, -1)

    def desk(self, scenarios: Host, intervals: Host) -> Desk:
        in_cycle = intervals % self.chain.schedule.size
        servers, rates = self.chain.servers[scenarios, in_cycle], self.chain.service_rates[in_cycle]
        return Desk(servers, rates, self.chain.impatience, self.places)

    def next_change(self, scenarios: Host, intervals: Host) -> tuple[Host, Host]:
        """The number of the next interval that brings a change, and its start; or inf."""
        in_cycle = intervals % self.chain.schedule.size
        following = self._following[scenarios, in_cycle]
        later = np.where(following < 0, intervals, intervals - in_cycle + following)
        return later, np.where(following < 0, np.inf, self.clock.start_of(scenarios, later))

    def changes(self, scenarios: Host, low: Host, high: Host) -> tuple[Host, Host]:
        """The changes within each (low, high): the number of the range, and the time."""
        first, last = (self.clock.interval_at(scenarios, t) for t in (low, high))
        counts = np.where(
            self._following[scenarios, first % self.chain.schedule.size] < 0, 0, last - first
        )
        checks.at_most(
            "intervals within one delay", counts.max(initial=0), MOST_CHANGES, _TOO_SHORT
        )
        ranges, place = ranks(counts)
        later, times = self.next_change(scenarios[ranges], first[ranges] + place)
        is_change = later == first[ranges] + place + 1
        return ranges[is_change], times[is_change]

    def reach(self, desk: Desk, includes_service: bool, places: Host | None = None) -> Host:
        """The time after which the servers no longer matter to a job at `desk`."""
        changes_rate = includes_service and np.ptp(self.chain.service_rates) > 0
        return desk.reach(self.nats, places) + changes_rate * self.nats / desk.service_rates

    def alike(self, scenarios: Host, first: Host, last: Host) -> Host:
        """Equal numbers for jobs in the intervals `first` that meet equal servers up to `last`."""
        servers, size = self.chain.servers, self.chain.schedule.size
        depth = int((last - first).max(initial=0))
        if depth > _MOST_COMPARED or not self.clock.has_changes:
            return self.kinds[scenarios]
        intervals = np.minimum(first + np.arange(depth + 1)[:, None], last) % size
        return distinct_rows(*servers[scenarios, intervals])[1]

    @cached_property
    def kinds(self) -> Host:
        """Equal numbers for the scenarios that have the same servers throughout."""
        servers = self.chain.servers
        if (servers == servers[0]).all():
            return np.zeros(len(servers), dtype=int)
        return np.unique(servers, axis=0, return_inverse=True)[1].ravel()

    def _stays(
        self, scenarios: Host, t: Host, goes_on: Callable[[Host, Desk, Host, Host], Host]
    ) -> tuple[list[Stay], Host, Host]:
        """The stays from t that end in a change, and the interval and the time after the last.

        `goes_on` gets the numbers of some jobs, their desk, and the times from and to which they
        would be there. It tells which of them meet that change.
        """
        jobs, intervals, t, stays = (
            np.arange(t.size),
            self.clock.interval_at(scenarios, t),
            t.copy(),
            [],
        )
        while jobs.size:
            desk = self.desk(scenarios[jobs], intervals[jobs])
            later, ends = self.next_change(scenarios[jobs], intervals[jobs])
            meets = np.isfinite(ends) & goes_on(jobs, desk, t[jobs], ends)
            jobs, desk, later, ends = jobs[meets], desk.take(meets), later[meets], ends[meets]
            if jobs.size:
                more = np.maximum(self.desk(scenarios[jobs], later).servers - desk.servers, 0)
                stays.append(Stay(jobs, desk, np.maximum(ends - t[jobs], 0), more))
                intervals[jobs], t[jobs] = later, ends
            checks.at_most(
                "changes of servers within one delay", len(stays), MOST_CHANGES, _TOO_SHORT
            )
        return stays, intervals, t

    def _backwards(self, stays: list[Stay], outlook: Outlook, payoffs: Host) -> tuple[Host, Host]:
        """(32) through each stay in turn. Also the largest steady payoff that was subtracted."""
        largest = np.zeros(len(payoffs))
        for jobs, desk, times, more in reversed(stays):
            steady = outlook.steady(desk, False)
            excess = before_more_servers(payoffs[jobs], more) - steady
            payoffs[jobs] = steady + outlook.delayed(times, desk.after(times, excess))
            largest[jobs] = np.maximum(largest[jobs], np.abs(steady[:, -1]).max(axis=1))
        return payoffs, largest * outlook.may_cancel

    def _from_changes(self, outlook: Outlook, scenarios: Host, t: Host) -> tuple[Host, Host]:
        """The payoffs just after the changes at t, through all later ones that a job may meet."""
        examples, same = distinct_rows(self.kinds[scenarios], t)
        scenarios, progress = scenarios[examples], np.zeros(examples.size)
        # A cycle without servers would never end for a job that does not give up.
        may_end = self.chain.servers.any(axis=1)[scenarios] | (not self.clock.is_cyclic)

        def goes_on(jobs: Host, desk: Desk, starts: Host, ends: Host) -> Host:
            progress[jobs] += (ends - starts) / self.reach(desk, outlook.includes_service)
            return (progress[jobs] < 1) & may_end[jobs]

        stays, intervals, _ = self._stays(scenarios, t[examples], goes_on)
        last = outlook.steady(self.desk(scenarios, intervals), True)
        payoffs, largest = self._backwards(stays, outlook, last)
        return payoffs[same], largest[same]

    def excess(self, outlook: Outlook, scenarios: Host, t: Host) -> tuple[Host, Host, Host]:
        """The steady payoffs at t, what later changes add to them, and the error of that sum."""
        intervals = self.clock.interval_at(scenarios, t)
        desk, (later, ends) = (
            self.desk(scenarios, intervals),
            self.next_change(scenarios, intervals),
        )
        steady, errors = outlook.steady(desk, True), np.zeros(t.size)
        excess = np.zeros_like(steady)
        if (near := ends - t < self.reach(desk, outlook.includes_service)).any():
            desk, times = desk.take(near), np.maximum(ends - t, 0)[near]
            payoffs, largest = self._from_changes(outlook, scenarios[near], ends[near])
            more = np.maximum(self.desk(scenarios[near], later[near]).servers - desk.servers, 0)
            steady[near] = outlook.steady(desk, False)
            beyond = before_more_servers(payoffs, more) - steady[near]
            excess[near] = outlook.delayed(times, desk.after(times, beyond))
            own = np.abs(steady[near, -1]).max(axis=1) * outlook.may_cancel
            errors[near] = _CANCELLATION * np.maximum(largest, own)
        return steady, excess, errors

    def tails(
        self, scenarios: Host, t: Host, w: Host, includes_service: bool, is_served: bool
    ) -> Host:
        """P(delay > w), or for the served P(w < delay < inf), as payoffs (jobs, 1, states)."""

        def goes_on(jobs: Host, _: Desk, __: Host, ends: Host) -> Host:
            return ends <= (t[jobs] + w[jobs]) * (1 + ROUNDING)

        stays, intervals, starts = self._stays(scenarios, t, goes_on)
        desk = self.desk(scenarios, intervals)
        payoffs = desk.late(np.maximum(w - (starts - t), 0), includes_service)[:, None]
        if not is_served:
            late_or_lost = payoffs + NEVER_SERVED.steady(desk, True)
            return self._backwards(stays, NEVER_SERVED, late_or_lost)[0]
        if self.may_leave_unserved:
            # A job that is still waiting at t + w is served or not by the changes after that.
            rest, (_, excess, _) = (
                np.maximum(w - (starts - t), 0),
                self.excess(SERVED, scenarios, t + w),
            )
            payoffs += desk.after(rest, excess)
        return self._backwards(stays, _NOTHING, payoffs)[0]

    @cached_property
    def may_leave_unserved(self) -> bool:
        """Whether the chance that a waiting job is served depends on the time at all."""
        return bool(self.chain.impatience) or not self.chain.servers.all()


def _lost(blocked: float, never: float) -> Callable[[Desk, bool], Host]:
    """The chance of giving up, with these values for a job that is blocked or waits for ever."""

    def steady(desk: Desk, is_final: bool) -> Host:
        waiting = np.where(desk.is_frozen[:, None], never * is_final, desk.abandoned)
        return payoff(blocked, 0, waiting)[:, None]

    return steady


def moments(order: int, includes_service: bool) -> Outlook:
    """E[delay^j; served] for j = 0..order."""

    def delayed(times: Host, later: Host) -> Host:
        """By the binomial theorem."""
        found = later.copy()
        for j in range(1, order + 1):
            for i in range(j):
                found[:, j] += math.comb(j, i) * times[:, None] ** (j - i) * later[:, i]
        return found

    def steady(desk: Desk, _: bool) -> Host:
        return desk.moments(order, includes_service)

    return Outlook(
        steady, delayed, includes_service, depends_on_time=order > 0, may_cancel=order > 0
    )


def transforms(s: Host, includes_service: bool) -> Outlook:
    """E[exp(-s delay); served]."""
    return Outlook(
        lambda desk, _: desk.transforms(s, includes_service),
        lambda times, later: np.exp(-times[:, None, None] * s[:, None]) * later,
        includes_service,
        depends_on_time=True,
    )


SERVED, NEVER_SERVED, ABANDONED = moments(0, False), Outlook(_lost(1, 1)), Outlook(_lost(0, 0))
_NOTHING = Outlook(lambda desk, _: payoff(0, 0, 0 * desk.served)[:, None])
