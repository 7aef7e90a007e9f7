"""What is known of an answer without solving the queue: its scale, and what cannot happen."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.types import Host
from ..core.members import Members, Spans
from ..core.question import TYPICAL_COUNT, Question
from .chain import UNLIMITED
from .roster import Roster


class _Crowding(NamedTuple):
    """For the spans or the sites of some rows: the servers, and the most jobs that may be there."""

    spans: Spans
    servers: Host
    most: Host


@dataclass(frozen=True)
class Limits:
    question: Question
    roster: Roster
    #: The least and the largest initial count; None in the periodic regime.
    initial: tuple[float, float] | None

    def _arrivals(self, rows: Host) -> _Crowding:
        chain, clock = self.roster.chain, self.roster.clock
        if self.question.starts is not None:
            spans = self.question.spans(chain.schedule, rows)
        else:
            members = Members.of(rows, self.question.weights)
            intervals = clock.interval_at(members.scenarios, members.times) % chain.schedule.size
            t = members.times
            spans = Spans(members.owners, members.scenarios, intervals, t, t, members.weights)
        servers = chain.servers[spans.scenarios, spans.intervals]
        room = np.inf if chain.room == UNLIMITED else chain.room
        if self.initial is None:
            return _Crowding(
                spans,
                servers,
                np.where(chain.schedule.rates.any(axis=1)[spans.scenarios], servers + room, 0),
            )
        # No change of servers lengthens the queue.
        most = servers + np.maximum(room, self.initial[1] - chain.servers[spans.scenarios, 0])
        has_arrivals = (
            chain.schedule.integral(chain.schedule.rates, spans.scenarios, spans.high) > 0
        )
        return _Crowding(
            spans, servers, np.where(has_arrivals, most, np.minimum(most, self.initial[1]))
        )

    def _any(self, rows: Host, found: _Crowding, holds: Host) -> Host:
        return np.bincount(found.spans.owners, holds, rows.size) > 0

    def scales(self, rows: Host) -> Host:
        """Near a full load, a wait is a service time over the root of the servers."""
        if self.question.is_count:
            return np.full(rows.size, TYPICAL_COUNT)
        chain = self.roster.chain
        service = 1 / chain.service_rates.max()
        if self.question.quantity == "sojourn_time":
            return np.full(rows.size, service)
        return np.full(rows.size, service / np.sqrt(chain.servers.max(initial=1)))

    def support(self, rows: Host) -> tuple[Host, Host]:
        found, least, most = self._arrivals(rows), np.full(rows.size, np.inf), np.zeros(rows.size)
        ends = self._counts(found) if self.question.is_count else self._delays(found)
        np.minimum.at(least, found.spans.owners, ends[0])
        np.maximum.at(most, found.spans.owners, ends[1])
        return least, most

    def _counts(self, found: _Crowding) -> tuple[Host, Host]:
        least = np.where(found.spans.high == 0, self.initial[0] if self.initial else 0, 0)
        served = found.servers if self.question.quantity == "number_waiting" else 0
        return np.maximum(least - served, 0), np.maximum(found.most - served, 0)

    def _delays(self, found: _Crowding) -> tuple[Host, Host]:
        spans, chain = found.spans, self.roster.chain
        # The end of a cycle counts as its start, and a time may miss its interval by rounding.
        unwrapped = self.roster.clock.interval_at(spans.scenarios, spans.low)
        is_wrapped = (unwrapped == chain.schedule.size) & (spans.intervals == 0)
        arrivals = np.where(is_wrapped, 0, spans.high)
        until_open = self.roster.clock.openings[spans.scenarios, spans.intervals] - arrivals
        least = np.where(found.servers > 0, 0, np.maximum(until_open, 0))
        if self.question.quantity == "sojourn_time":
            return least, np.full(least.size, np.inf)
        may_wait = found.most >= found.servers
        if not self.question.is_served:
            return least, np.where(may_wait, np.inf, 0)
        # No service begins once the servers have gone for good.
        last_open = np.where(chain.servers > 0, chain.schedule.edges[:, 1:], 0).max(axis=1)
        closing = np.where(self.roster.clock.closes, last_open, np.inf)[spans.scenarios]
        return least, np.where(may_wait & (chain.room > 0), np.maximum(closing - spans.low, 0), 0)

    def may_lose(self, rows: Host) -> Host:
        """Whether a job of each row may be lost in the way that is asked about, or in any way."""
        found, chain, quantity = self._arrivals(rows), self.roster.chain, self.question.quantity
        may_wait = (found.most >= found.servers) & (chain.room > 0)
        may_block = (found.most >= found.servers + chain.room) & (chain.room < UNLIMITED)
        may_abandon = may_wait & bool(chain.impatience)
        if quantity in ("blocked", "abandoned"):
            return self._any(rows, found, may_block if quantity == "blocked" else may_abandon)
        may_stay = may_wait & self.roster.clock.closes[found.spans.scenarios]
        return self._any(rows, found, may_block | may_abandon | may_stay)

    def may_serve(self, rows: Host) -> Host:
        found, chain = self._arrivals(rows), self.roster.chain
        opens = np.isfinite(
            self.roster.clock.openings[found.spans.scenarios, found.spans.intervals]
        )
        fewest = np.where(found.spans.high == 0, self.initial[0] if self.initial else 0, 0)
        return self._any(rows, found, opens & (fewest < found.servers + chain.room))
