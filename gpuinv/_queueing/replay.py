"""The waits of given jobs, served in order of arrival. Nothing here is a model."""

import math
from collections import deque
from heapq import heapify, heappush, heapreplace
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.types import EPS, Host


def replay_waits(arrivals: Any, services: Any, servers: int = 1) -> Host:
    """The wait of each job of a trace, served in order of arrival from an empty start.

    Parameters
    ----------
    arrivals, services
        The time at which each job arrives, and how long its service takes, in one unit. The jobs
        may be in any order. Those that arrive together are served in the order given.
    servers
        Their number. Each job takes the first one that is free.

    Returns
    -------
    A NumPy array with the time until each job's service begins, in the order given.

    Examples
    --------
    >>> gi.replay_waits([0, 1, 2], [5, 5, 5], servers=2)
    array([0., 0., 3.])
    """
    arrivals, services = checks.numbers("arrivals", arrivals), checks.numbers("services", services)
    if arrivals.ndim != 1 or services.shape not in ((), arrivals.shape):
        raise ValueError(
            "`arrivals` and `services` must be lists of the same length, but have the shapes "
            f"{arrivals.shape} and {services.shape}."
        )
    checks.require("arrivals", arrivals, np.isfinite(arrivals), "finite")
    checks.all_nonnegative("services", services)
    servers = checks.count("servers", servers, least=1)
    order, waits = np.argsort(arrivals, kind="stable"), np.zeros(arrivals.size)
    if arrivals.size > servers:
        # Times count from the first, so that epoch times keep their digits.
        times = arrivals[order] - arrivals[order[0]]
        waits[order] = _waits(times, np.broadcast_to(services, order.shape)[order], servers)
    return waits


def _waits(times: Host, services: Host, servers: int) -> Host:
    """For ascending `times`."""
    if servers == 1:
        # Lindley's recursion W' = max(W + S - gap, 0) is a random walk less its lowest point.
        walk = np.append(0, np.cumsum(services[:-1] - np.diff(times)))
        return walk - np.minimum.accumulate(walk)
    free, starts = [-math.inf] * min(servers, times.size), []
    for time, service in zip(times.tolist(), services.tolist(), strict=True):
        start = free[0] if free[0] > time else time
        heapreplace(free, start + service)
        starts.append(start)
    return np.array(starts) - times


class ReplayedServer(NamedTuple):
    """A server with a speed from each of `edges` on, and a `backlog` of work at time 0."""

    edges: Host
    speeds: Host
    backlog: float = 0.0

    def waits(self, times: Host, services: Host) -> Host:
        """For ascending `times`. On a clock that counts the work done, the speed is always 1."""
        totals = np.append(0, np.cumsum(self.speeds[:-1] * np.diff(self.edges)))
        now = np.searchsorted(self.edges, times, side="right") - 1
        done = totals[now] + self.speeds[now] * (times - self.edges[now])
        ahead = _waits(np.append(0, done), np.append(self.backlog, services), 1)[1:]
        if np.all(self.speeds == self.speeds[0]) and self.speeds[0] > 0:
            return ahead / self.speeds[0]
        # Service begins only while the server runs, so an outage is waited out.
        then = np.searchsorted(totals, (done + ahead) * (1 + 4 * EPS), side="right") - 1
        rest, speeds = np.maximum(done + ahead - totals[then], 0), self.speeds[then]
        starts = self.edges[then] + np.divide(
            rest, speeds, np.full(rest.size, np.inf), where=speeds > 0
        )
        return np.where((ahead == 0) & (self.speeds[now] > 0), 0, np.maximum(starts - times, 0))


class ReplayedRoster(NamedTuple):
    """So many `servers` from each of `edges` on, with `room` waiting places."""

    edges: Host
    servers: Host
    room: float = math.inf

    def waits(self, times: Host, services: Host, patiences: Host | None = None) -> Host:
        """For ascending `times`. A job that is blocked, or runs out of patience, waits for ever.

        Servers that go are picked evenly among the idle and the busy, who finish their jobs first.
        """
        changes = np.flatnonzero(np.diff(self.servers)) + 1
        if not changes.size and patiences is None and math.isinf(self.room) and self.servers[0]:
            return _waits(times, services, int(self.servers[0]))
        limits = np.full(times.size, np.inf) if patiences is None else patiences
        roster = deque(
            zip(self.edges[changes].tolist(), self.servers[changes].tolist(), strict=True)
        )
        free, starts = [0.0] * int(self.servers[0]), []
        queued: deque[float] = deque()
        for time, service, limit in zip(
            times.tolist(), services.tolist(), limits.tolist(), strict=True
        ):
            while queued and queued[0] <= time:
                queued.popleft()
            is_full = len(queued) >= self.room
            latest = time if is_full else time + limit
            while roster and roster[0][0] <= min(max(time, free[0] if free else math.inf), latest):
                free = _changed(free, *roster.popleft())
            # No job overtakes one that waits, whichever servers have come and gone since.
            start = max(time, free[0] if free else math.inf, queued[-1] if queued else 0.0)
            if start > latest or (is_full and queued):
                start = math.inf
            elif free:
                heapreplace(free, start + service)
                queued.append(start)
            starts.append(start)
        return np.array(starts) - times


def _changed(free: list[float], time: float, servers: int) -> list[float]:
    """The heap of the times when each server is free, once their number has changed."""
    if servers < len(free):
        ranks = (np.arange(servers) + 0.5) * len(free) / max(servers, 1)
        free = np.sort(free)[ranks.astype(int)].tolist()
        heapify(free)
    for _ in range(servers - len(free)):
        heappush(free, time)
    return free
