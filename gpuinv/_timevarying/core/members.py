"""What a row is about: a site or a window, in one scenario or in each of those that are pooled."""

from typing import NamedTuple

import numpy as np

from ..._base.grouping import ranks
from ..._base.types import Host
from ..._inversion.quadrature import Pieces
from .schedule import Schedule
from .sites import scenario_of, site, time_of

#: The integral over a span is the difference of two from the start of its interval, which may be
#: this many times as long. A shorter span would lose digits, and is left to a quadrature.
MOST_CANCELLATION = 8.0


class Members(NamedTuple):
    """The sites that some rows are about: one each, or in a pooled queue one in each scenario."""

    owners: Host
    sites: Host
    weights: Host

    @classmethod
    def of(cls, rows: Host, weights: Host | None) -> "Members":
        """A pooled row is a plain time, or the number of a window."""
        if weights is None:
            return cls(np.arange(rows.size), rows, np.ones(rows.size))
        scenarios = np.flatnonzero(weights)
        sites = site(scenarios[:, None], rows).ravel()
        owners = np.tile(np.arange(rows.size), scenarios.size)
        return cls(owners, sites, np.repeat(weights[scenarios], rows.size))

    @property
    def scenarios(self) -> Host:
        return scenario_of(self.sites)

    @property
    def times(self) -> Host:
        return time_of(self.sites)


class Spans(NamedTuple):
    """Parts of windows, each within one interval and with arrivals."""

    #: The number of the row, or of the pair of a row and a delay, that it belongs to.
    owners: Host
    scenarios: Host
    intervals: Host
    low: Host
    high: Host
    #: The chance that its owner's job arrives within a unit of its time.
    densities: Host

    @classmethod
    def of(cls, schedule: Schedule, members: Members, starts: Host, stops: Host) -> "Spans":
        """The windows of `members`, whose times number `starts` and `stops`, cut at all edges."""
        window = members.times.astype(int)
        scenarios, starts, stops = members.scenarios, starts[window], stops[window]
        first = schedule.interval_after(scenarios, starts)
        member, place = ranks(np.maximum(schedule.interval_before(scenarios, stops) - first, 0) + 1)
        scenarios, intervals = scenarios[member], first[member] + place
        low = np.maximum(schedule.edges[scenarios, intervals], starts[member])
        high = np.minimum(schedule.edges[scenarios, intervals + 1], stops[member])
        rates = members.weights[member] * schedule.rates[scenarios, intervals]
        owners, arrivals = members.owners[member], rates * np.maximum(high - low, 0)
        densities = rates / np.bincount(owners, arrivals)[owners]
        return cls(owners, scenarios, intervals, low, high, densities).take(arrivals > 0)

    def take(self, chosen: Host) -> "Spans":
        return Spans(*(column[chosen] for column in self))

    def cut(self, *cuts: tuple[Host, Host]) -> "Spans":
        pieces = Pieces.cut(self.low, self.high, *cuts)
        return self.take(pieces.ranges)._replace(low=pieces.low, high=pieces.high)

    @property
    def middles(self) -> Host:
        return (self.low + self.high) / 2
