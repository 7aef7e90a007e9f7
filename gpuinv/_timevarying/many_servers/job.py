"""One job, while the servers and their rate stay the same: (29) to (31) in docs/method.md.

A *payoff* gives a value to each state of the job, along its last axis: LOST, IN_SERVICE, and then
waiting behind 0, 1, 2, ... others. A job that has left after its service has the value 0. The
functions here give the expected payoff of a job from the state that it starts in.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._backend.device import HOST
from ..._base.grouping import distinct_rows
from ..._base.types import TINY, Host

#: The places of the states. The job behind k others is at WAITING + k.
LOST, IN_SERVICE, WAITING = 0, 1, 2
#: A stretch is crossed in parts of at most this many events, so that exp(-events) is a number.
_MOST_EVENTS = 600.0
#: A Poisson count exceeds its mean by this many deviations and this much more once in 1e18 times.
_DEVIATIONS, _EXCESS = 9.0, 14.0
#: The nats after which a job has surely left the queue: it is then below the least float.
_UNDERFLOW = 750.0


class Desk(NamedTuple):
    """The servers and the rate of each, for some jobs behind fewer than `places` others."""

    servers: Host
    service_rates: Host
    impatience: float
    places: int

    def take(self, chosen: Host) -> "Desk":
        return self._replace(servers=self.servers[chosen], service_rates=self.service_rates[chosen])

    @property
    def capacities(self) -> Host:
        return self.servers * self.service_rates

    @property
    def is_frozen(self) -> Host:
        """Whether nothing at all happens to a waiting job."""
        return self.capacities + self.impatience == 0

    @property
    def advances(self) -> Host:
        """The rate r_k at which the job behind k others moves up, as (jobs, places)."""
        return self.capacities[:, None] + self.impatience * np.arange(self.places)

    @property
    def _exits(self) -> Host:
        """The rate at which it moves up or gives up; but 1 if that is 0, as a divisor."""
        return self.advances + self.impatience + self.is_frozen[:, None]

    @property
    def served(self) -> Host:
        """The chance of being served if nothing ever changes: the product of r / (r + θ)."""
        return self.capacities[:, None] / self._exits

    @property
    def abandoned(self) -> Host:
        return self.impatience * np.arange(1, self.places + 1) / self._exits

    def reach(self, nats: float, places: Host | None = None) -> Host:
        """A time by which the last place has left the queue, but for exp(-nats)."""
        slowest = self.capacities + self.impatience
        places = self.places if places is None else places
        spread = places * self.impatience / (slowest + self.is_frozen)
        mean = 1 + places * np.where(spread > 0, np.log1p(spread) / spread, 1)
        return (mean + np.sqrt(2 * nats * (1 + places / (1 + spread))) + nats) / slowest

    def moments(self, order: int, includes_service: bool) -> Host:
        """E[delay^j; served] for j = 0..order if nothing ever changes, as (jobs, j, states)."""
        own = [
            math.factorial(j) / self.service_rates**j * (includes_service or not j)
            for j in range(order + 1)
        ]
        # Given that it is served, the job passes each place in a time of the rate r + θ.
        given = [np.ones((self.servers.size, self.places))]
        for j in range(1, order + 1):
            given.append(own[j][:, None] + np.cumsum(j * given[-1] / self._exits, axis=1))
        return payoff(0, np.transpose(own), self.served[:, None] * np.stack(given, axis=1))

    def transforms(self, s: Host, includes_service: bool) -> Host:
        """E[exp(-s delay); served] if nothing ever changes, as (jobs, s, states)."""
        rates = self.service_rates[:, None]
        own = rates / (rates + s * includes_service)
        passes = self.advances[:, None] / (self._exits[:, None] + s[:, None])
        return payoff(0, own, own[..., None] * np.cumprod(passes, axis=2))

    def _effective(self, times: Host) -> Host:
        """(1 - exp(-θ t)) / θ."""
        return times * special.exprel(-self.impatience * times)

    def _log_moves(self, times: Host) -> Host:
        """For i = 0..places, the log of r_0 ... r_(i-1) φ^i / i! exp(-(r_0 + θ) t)."""
        factors = self.advances * self._effective(times)[:, None] / np.arange(1, self.places + 1)
        logs = np.pad(np.cumsum(np.log(factors), axis=1), [(0, 0), (1, 0)])
        return logs - ((self.capacities + self.impatience) * times)[:, None]

    def late(self, times: Host, includes_service: bool) -> Host:
        """P(t < delay < inf) if nothing ever changes: (30)."""
        examples, same = distinct_rows(self.servers, self.service_rates, times)
        return self.take(examples)._late(times[examples], includes_service)[same]

    def _late(self, times: Host, includes_service: bool) -> Host:
        # A job that will be served moves as if one more job were ahead, and never gives up.
        shifted = self._replace(
            servers=np.ones(times.size), service_rates=self.capacities + self.impatience
        )
        logs = shifted._log_moves(times)[:, :-1] + (self.impatience * times)[:, None]
        waiting = self.served * np.minimum(np.cumsum(np.exp(logs), axis=1), 1)
        if not includes_service:
            return payoff(0, 0 * times, waiting)
        return payoff(0, np.exp(-self.service_rates * times), waiting + self._in_service(times))

    def _in_service(self, times: Host) -> Host:
        """The chance that a waiting job is in service at `times`: (31)."""
        # Where the closed form underflows, the terms fall so fast that these few more do instead.
        longer = self._replace(places=self.places + math.isqrt(2 * self.places) + 40)
        servers, k = np.maximum(self.servers, 1), longer.places
        gains = (servers - 1) * self.service_rates + self.impatience
        if self.impatience:
            share = special.betainc(
                k + 1, gains / self.impatience, -np.expm1(-self.impatience * times)
            )
        else:
            share = special.gammainc(k + 1, gains * times)
        is_plain = gains == 0  # one server and no patience: a Poisson law
        advances = np.maximum(longer._replace(places=k + 1).advances, TINY)
        slower = np.where(
            is_plain[:, None], advances, advances - self.service_rates[:, None] + self.impatience
        )
        ratios = np.cumsum(np.log(np.abs(advances / slower)), axis=1)
        logs = longer._log_moves(times)[:, 1:]
        terms = np.column_stack([logs - ratios[:, :-1], np.log(share) - self.service_rates * times])
        sums = np.logaddexp.accumulate(terms[:, ::-1], axis=1)[:, :0:-1] + ratios[:, :-1]
        found = np.exp(np.where(is_plain[:, None], logs, sums)[:, : self.places])
        return np.where(self.servers[:, None] > 0, found, 0)

    def after(self, times: Host, later: Host) -> Host:
        """The expectation of `later` (jobs, columns, states) after `times`. It must be 0 if lost.

        In service the job keeps its payoff until it leaves. For a wait that payoff is 0.
        """
        found = np.zeros(later.shape, later.dtype)
        if (serving := later[..., IN_SERVICE, None]).any():
            own = np.exp(-self.service_rates * times)
            found = serving * payoff(0, own, self._in_service(times))[:, None]
        is_live = (times < self.reach(_UNDERFLOW)) & later[..., WAITING:].any(axis=(1, 2))
        events = (self.advances[:, -1] + self.impatience) * times
        order = np.flatnonzero(is_live)[np.argsort(events[is_live])]
        for part in HOST.tiles(order.size, 4 * later[0].size):
            own, parts = order[part], math.ceil(max(events[order[part]].max() / _MOST_EVENTS, 1))
            desk, waiting = self.take(own), later[own, :, WAITING:]
            for _ in range(parts):
                waiting = desk._still_waiting(times[own] / parts, waiting)
            found[own, :, WAITING:] += waiting
        return found

    def _still_waiting(self, times: Host, later: Host) -> Host:
        """(29) by Horner's rule in the number of moves. All its terms are positive."""
        factors = (self.advances * self._effective(times)[:, None]).T[:, None, :].copy()
        staying = np.exp(-(self.advances + self.impatience) * times[:, None])
        unmoved = (later * staying[:, None]).T.copy()
        mean = float(factors[-1].max())
        total, moved = unmoved.copy(), np.empty_like(unmoved)
        for moves in range(
            min(self.places - 1, math.ceil(mean + _DEVIATIONS * math.sqrt(mean) + _EXCESS)), 0, -1
        ):
            # A place with `moves` - 1 more moves to make lies that far below the last.
            stop = self.places - moves
            own = np.multiply(factors[1 : stop + 1], total[:stop], out=moved[:stop])
            own *= 1 / moves
            np.add(unmoved[1 : stop + 1], own, out=total[1 : stop + 1])
        return total.T


def payoff(lost: float, in_service: Host, waiting: Host) -> Host:
    """All states along one last axis."""
    found = np.empty((*waiting.shape[:-1], WAITING + waiting.shape[-1]), waiting.dtype)
    found[..., LOST], found[..., IN_SERVICE], found[..., WAITING:] = lost, in_service, waiting
    return found


def before_more_servers(later: Host, more: Host) -> Host:
    """The payoffs (jobs, columns, states) just before so many `more` servers take a job each."""
    states = np.arange(later.shape[2])
    moved = np.where(states < WAITING, states, np.maximum(states - more[:, None], IN_SERVICE))
    return np.take_along_axis(later, moved[:, None], axis=2) if more.any() else later
