"""A bound on the workload's exponential moments: (10) and (11) in docs/method.md.

At s = -theta the transform f of P(W > x) obeys f' = phi f + rate hc - c P(W > 0), with
phi = theta (rate hc - c). Dropping the last term bounds it from above. The bound chooses tilts,
says how far out the workload reaches, and says when the past has been forgotten.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...._base.types import TINY, Host
from ...core.schedule import Schedule
from ...core.sites import renumbered, scenario_of, site, time_of

#: The look back from t is t 2^(-k/2) for a whole k below 2^_BISECTIONS: from t down to 1e-19 t.
_BISECTIONS = 7
#: The look back is at least this part of t, so that a start differs from t in several digits.
_LEAST_BACK = 1e-9


class Growth:
    """The bound for each of `thetas`, from `initial`, the log of f at time 0."""

    def __init__(self, schedule: Schedule, thetas: Host, initial: Host) -> None:
        self.schedule, self.thetas, inflows = schedule, thetas, schedule.inflows(-thetas)
        self.exponents = thetas * (inflows - schedule.speeds[..., None])
        self.inflows = inflows * schedule.feeds[..., None]
        lengths = schedule.durations[..., None]
        start = np.zeros((schedule.scenarios, 1, thetas.size))
        #: The integral of phi, and the log of the bound: (scenarios, edges, thetas).
        self.total = np.cumsum(np.hstack([start, self.exponents * lengths]), axis=1)
        sources = _log_source(self.inflows, self.exponents, lengths) - self.total[:, 1:]
        self._terms = np.hstack([start + initial[..., None, :], sources])
        self.at_edges = self.total + np.logaddexp.accumulate(self._terms, axis=1)

    def _logs_and_totals(self, sites: Host) -> tuple[Host, Host]:
        at, offsets = self.schedule.locate(sites)
        exponents, offsets = self.exponents[at], offsets[:, None]
        carried = self.at_edges[at] + exponents * offsets
        logs = np.logaddexp(carried, _log_source(self.inflows[at], exponents, offsets))
        return np.where(np.isnan(logs), np.inf, logs), self.total[at] + exponents * offsets

    def at(self, sites: Host) -> Host:
        """The log of the bound, of shape (sites, thetas)."""
        return self._logs_and_totals(sites)[0]

    def by_source(self, sites: Host, firsts: Host) -> Host:
        """`at` for one scenario, as the largest term of its start and of each range of intervals.

        Those begin at `firsts`, and the shape is (1 + ranges, sites, thetas).
        """
        at, offsets = self.schedule.locate(sites)
        terms, grown = self._terms[0], self.total[at] + self.exponents[at] * offsets[:, None]
        own = np.searchsorted(firsts, at[1], side="right")
        whole = np.vstack([terms[:1], np.maximum.reduceat(terms[1:], firsts)])[:, None, :] + grown
        whole[np.arange(len(whole))[:, None] >= own] = -np.inf
        # In the range of the site itself, only the arrivals so far count.
        so_far = np.vstack(
            [np.maximum.accumulate(part) for part in np.split(terms[1:], firsts[1:])]
        )
        earlier = np.where((at[1] > firsts[own - 1])[:, None], so_far[at[1] - 1] + grown, -np.inf)
        latest = _log_source(self.inflows[at], self.exponents[at], offsets[:, None])
        whole[own, np.arange(sites.size)] = np.maximum(earlier, latest)
        return np.fmin(whole, np.inf, out=whole)  # NaN becomes inf

    def reach(self, log_floor: float) -> Host:
        """For each interval, an x beyond which the tail stays below exp(log_floor)."""
        log_mgf = np.nan_to_num(np.logaddexp(0, self.at_edges + np.log(self.thetas)), nan=np.inf)
        within = np.maximum(log_mgf[:, :-1], log_mgf[:, 1:])
        return np.min((within - log_floor) / self.thetas, axis=2)

    def log_busy_since_edge(self, sites: Host) -> Host:
        """A bound on the log of the chance of no idling since the interval began."""
        at, offsets = self.schedule.locate(sites)
        log_mgf = np.logaddexp(0, self.at_edges[at] + np.log(self.thetas))
        logs = log_mgf + self.exponents[at] * offsets[:, None]
        return np.min(np.nan_to_num(logs, nan=np.inf), axis=1)

    def remembered_from(self, sites: Host, log_floors: Host) -> Host:
        """For each site, a late time u from which an empty queue does as well as the true one.

        The two differ only if the true one has not idled since u. The chance of that is at most
        E exp(theta W(u)) exp(integral of phi from u to t), which must be below exp(log_floors).
        """
        scenarios, t = scenario_of(sites), time_of(sites)
        limits = log_floors - self._logs_and_totals(sites)[1]

        def is_forgotten(u: Host) -> Host:
            logs, totals = self._logs_and_totals(site(scenarios, u))
            return (np.logaddexp(0, logs + np.log(self.thetas)) - totals <= limits).any(axis=1)

        halvings = np.zeros(t.size)
        if is_forgotten(0 * t).any():
            for step in 2.0 ** np.arange(_BISECTIONS - 2, -2, -1):
                tried = halvings + step
                halvings = np.where(is_forgotten(t - t * 0.5**tried), tried, halvings)
        # A round u is subtracted exactly, and the start of an interval keeps that one whole.
        back = np.maximum(t * 0.5**halvings, _LEAST_BACK * t)
        unit = 2.0 ** np.floor(np.log2(back / 8))
        u = np.floor((t - back) / unit) * unit
        edge = self.schedule.edges[scenarios, self.schedule.interval_after(scenarios, u)]
        return np.where(t - edge <= 2 * back, edge, u)


def _log_source(inflows: Host, exponents: Host, lengths: Host) -> Host:
    """log of rate hc (exp(phi T) - 1) / phi."""
    z = exponents * lengths
    falling = np.minimum(-np.abs(z), -TINY)  # SciPy's exprel takes several times as long
    return np.log(inflows * lengths * (np.expm1(falling) / falling)) + np.maximum(z, 0)


class Run(NamedTuple):
    """Parts of the schedule as scenarios of their own, and the `chosen` sites within them."""

    chosen: Host
    schedule: Schedule
    sites: Host
    #: The scenario of the whole schedule that each begins with; None if they start empty.
    scenarios: Host | None


def runs(
    schedule: Schedule, sites: Host, remembered_from: Host, *, starts_empty: bool
) -> Iterator[Run]:
    """Cut out what the ascending `sites` remember. Memories that overlap make one scenario."""
    scenarios, t = scenario_of(sites), time_of(sites)
    starts = np.minimum.accumulate(site(scenarios, remembered_from)[::-1])[::-1]
    is_first = np.append(True, starts[1:] > sites[:-1])
    run, starts = np.cumsum(is_first) - 1, time_of(starts[is_first])
    has_start = (starts[run] == 0) & (not starts_empty)
    for from_zero in (True, False):
        if (chosen := np.flatnonzero(has_start == from_zero)).size:
            used, stops, local = renumbered(site(run[chosen], t[chosen]))
            origins = scenarios[is_first][used]
            part = schedule.between(origins, starts[used], stops)
            since_start = local - 1j * starts[run[chosen]]
            yield Run(chosen, part, since_start, origins if from_zero else None)
