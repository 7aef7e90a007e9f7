"""The least roster that meets a target in every period: "The least capacity" in docs/method.md.

All periods of all groups of scenarios are searched at once, and each trial is one batch.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..._backend.device import slices
from ..._base.progress import track
from ..._base.types import Host
from ..core.periods import Periods
from .chain import Chain

#: The error in a service level. A period nearer than this to its target may go either way.
_ATOL = 1e-7
#: The error is also below this part of the share that may miss, as far as round-off allows.
_PART_OF_THE_TARGET, _FINEST_ATOL = 1e-4, 1e-11
#: Rounds of Newton's method before servers are added and removed one by one; tuned.
_NEWTON_ROUNDS = 5
#: The log odds of the level rise by about this for the root of the load in servers; measured.
_USUAL_SLOPE = 1.9
#: Removals this many periods apart are tried in one roster. Nearer ones disturb each other; tuned.
_STRIDE = 4
#: The intervals of all scenarios in one batch of trials, which bounds the memory.
_INTERVALS_PER_BATCH = 2**15
#: A cycle above this load would take long to solve, and is taken to miss.
_HIGHEST_CYCLE_LOAD = 0.995
#: Shares are kept this far from 0 and 1 when their odds are taken.
_LEAST_SHARE = 1e-9
#: Laws are compared up to the count that is exceeded with this probability.
_RARE = 1e-5


def erlang_c_servers(loads: Host, within: Host, level: float) -> Host:
    """The least by Erlang's C formula, for offered `loads` and `within` in service times."""
    low, high = np.floor(loads), np.ceil(loads + 10 * np.sqrt(loads) + 20)
    while np.any(high - low > 1):
        servers = np.ceil((low + high) / 2)
        last = np.exp(special.xlogy(servers, loads) - loads - special.gammaln(servers + 1))
        blocked = last / special.pdtr(servers, loads)
        waits = blocked / (1 - loads / servers * (1 - blocked))
        meets = 1 - waits * np.exp(-(servers - loads) * within) >= level
        low, high = np.where(meets, low, servers), np.where(meets, servers, high)
    return np.where(loads > 0, high, 0).astype(np.int64)


def erlang_c_roster(periods: Periods, within: float, level: float) -> Host:
    """For each group and period, as if its mean load had always lasted and no one gave up."""
    work = periods.totals(periods.schedule.moment_rates(1)).sum(axis=1)
    services = np.divide(
        periods.arrivals.sum(axis=1), work, out=np.ones(work.shape), where=work > 0
    )
    return erlang_c_servers(work / np.diff(periods.edges), within * services, level)


class _Outcome(NamedTuple):
    """For rosters and periods: by how much each target is met, as a share and as log odds."""

    level: Host
    abandoned: Host
    odds: Host

    @property
    def meets(self) -> Host:
        return (self.level >= 0) & (self.abandoned >= 0)


@dataclass(frozen=True)
class Staffing:
    periods: Periods
    #: The chain of the queue, for its patience and its room.
    chain: Chain
    within: float
    level: float
    most_abandoned: float | None

    def least(self) -> Host:
        """The servers (groups, periods)."""
        periods, every = self.periods, np.full(self.periods.size, True)
        periods.refuse(
            every & (self.level >= 1),
            "some jobs wait with any number of servers, so the level must be below 1",
        )
        may_abandon = bool(self.chain.impatience and self.chain.room)
        periods.refuse(
            every & (self.most_abandoned == 0) & may_abandon,
            "some jobs give up with any number of servers",
        )
        rosters = erlang_c_roster(periods, self.within, self.level)
        self._repair(rosters, self._by_newton(rosters))
        pending = np.arange(len(rosters))
        while pending.size:
            pending = self._pruned(rosters, pending)
        return rosters

    @property
    def _atol(self) -> float:
        """A target near 0 or 1 needs more digits."""
        nearest = min(1 - self.level, self.most_abandoned or 1)
        return float(np.clip(_PART_OF_THE_TARGET * nearest, _FINEST_ATOL, _ATOL))

    def _trials(self, groups: Host, rosters: Host) -> Any:
        return self.periods.trials(groups, 1.0 * rosters[:, None, self.periods.of_intervals])

    def _batches(self, trials: int) -> list[slice]:
        each = self.periods.arrivals.shape[1] * self.periods.schedule.size
        return list(slices(trials, max(1, _INTERVALS_PER_BATCH // each)))

    def _is_stable(self, groups: Host, rosters: Host) -> Host:
        periods = self.periods
        if periods.queue._initial is not None:
            return np.ones(groups.size, dtype=bool)
        members = periods.grouped(np.arange(periods.schedule.scenarios))[groups]
        schedule = periods.schedule.of_scenarios(members.ravel())
        servers = np.repeat(rosters[:, periods.of_intervals], members.shape[1], axis=0)
        loads = self.chain.on(replace(schedule, speeds=servers)).cycle_loads
        return loads.reshape(members.shape).max(axis=1) < _HIGHEST_CYCLE_LOAD

    def _outcome(self, groups: Host, rosters: Host) -> _Outcome:
        """A cycle that is not stable misses in every period with arrivals."""
        periods, stable = self.periods, np.flatnonzero(self._is_stable(groups, rosters))
        levels = np.where(periods.arrivals[groups].any(axis=1), -1.0, 1.0)
        abandoned = np.zeros(rosters.shape)
        for batch in track(self._batches(stable.size), "rosters"):
            own = stable[batch]
            trials = self._trials(groups[own], rosters[own])
            levels[own] = periods.service_levels(trials, groups[own], self.within, self._atol)
            if self.most_abandoned is not None:
                shares = trials.abandoned(
                    periods.edges[:-1], until=periods.edges[1:], atol=self._atol
                )
                abandoned[own] = periods.means(groups[own], shares, 0.0)
        most = 1.0 if self.most_abandoned is None else self.most_abandoned
        odds = np.minimum(
            _log_odds(levels) - _log_odds(self.level), _log_odds(most) - _log_odds(abandoned)
        )
        return _Outcome(levels - self.level, most - abandoned, odds)

    def _by_newton(self, rosters: Host) -> Host:
        """Move each period by its own log odds, with the slope that its last move has shown.

        Returns the groups that are not known to meet the target.
        """
        is_met = np.zeros(len(rosters), dtype=bool)
        spreads, has_jobs = np.sqrt(rosters) + 1, self.periods.arrivals.any(axis=1)
        usual = _USUAL_SLOPE / spreads
        slopes, groups = usual.copy(), np.arange(len(rosters))
        odds, moves = np.zeros((2, *rosters.shape))
        for _ in range(_NEWTON_ROUNDS):
            outcome, moved = self._outcome(groups, rosters[groups]), moves[groups]
            found = outcome.odds
            seen = np.divide(found - odds[groups], moved, out=slopes[groups], where=moved != 0)
            slopes[groups], odds[groups] = (
                np.clip(seen, usual[groups] / 2, 4 * usual[groups]),
                found,
            )
            wanted = np.ceil(
                np.clip(-found / slopes[groups], -2 * spreads[groups], 2 * spreads[groups])
            )
            moves[groups] = (
                np.maximum(wanted, np.minimum(1 - rosters[groups], 0)) * has_jobs[groups]
            )
            rosters[groups] += moves[groups].astype(int)
            is_met[groups] = outcome.meets.all(axis=1) & ~moves[groups].any(axis=1)
            if not (groups := groups[moves[groups].any(axis=1)]).size:
                break
        return np.flatnonzero(~is_met)

    def _repair(self, rosters: Host, groups: Host) -> None:
        """Add servers to the periods of `groups` that miss, until none does."""
        misses = np.zeros(rosters.shape, dtype=int)
        while groups.size:
            is_short = ~self._outcome(groups, rosters[groups]).meets
            # A period that keeps missing, as behind a large backlog, gets ever larger steps.
            rosters[groups] += is_short * 2 ** (misses[groups] // 2)
            misses[groups] += is_short
            groups = groups[is_short.any(axis=1)]

    def _pruned(self, rosters: Host, groups: Host) -> Host:
        """Remove servers that can be spared from `rosters`. Returns the groups that lost any."""
        group, period = np.nonzero(
            (rosters[groups] > 0) & ~self._surely_needed(groups, rosters[groups])
        )
        group, removals = groups[group], np.eye(self.periods.size, dtype=int)[period]
        is_spare = self._outcome(group, rosters[group] - removals).meets.all(axis=1)
        group, period = group[is_spare], period[is_spare]
        changed, first = np.unique(group, return_index=True)
        # Each of these can be spared alone. Most can be spared together, but for neighbours.
        together = np.zeros(rosters.shape, dtype=int)
        together[group, period] = 1
        for later in range(1, self.periods.size):
            together[:, later] &= 1 - together[:, later - 1]
        pending = changed
        while pending.size:
            is_short = ~self._outcome(pending, rosters[pending] - together[pending]).meets
            is_done = ~is_short.any(axis=1)
            rosters[pending[is_done]] -= together[pending[is_done]]
            pending, is_short = pending[~is_done], is_short[~is_done]
            together[pending] = _fewer(together[pending], is_short)
            # One alone has been tried already.
            alone = pending[together[pending].sum(axis=1) <= 1]
            rosters[alone, period[first[np.searchsorted(changed, alone)]]] -= 1
            pending = np.setdiff1d(pending, alone)
        return changed

    def _surely_needed(self, groups: Host, rosters: Host) -> Host:
        """Where one server less makes that same period miss, as far as a few trials can prove.

        Each trial removes servers from periods far apart. Earlier removals change a period's shares
        by at most the distance between the laws of the count before it. Later ones matter only to
        jobs that are still waiting by then.
        """
        periods, size = self.periods, self.periods.size
        is_needed = np.zeros(rosters.shape, dtype=bool)
        gap = np.min(periods.edges[_STRIDE:-1] - periods.edges[1:-_STRIDE], initial=np.inf)
        if periods.queue._initial is None or size <= _STRIDE or gap <= self.within:
            return is_needed
        before = np.maximum(
            periods.edges[:-1] - np.diff(periods.schedule.edges[0]).min() / 2**20, 0
        )
        for batch in self._batches(groups.size):
            own, base = groups[batch], rosters[batch]
            present = self._trials(own, base).queue_length(before)
            counts = np.arange(present.isf(_RARE, atol=2).max() + 1)
            pmfs = present.pmf(counts, atol=_ATOL)
            for first in range(_STRIDE):
                tried = np.s_[first::_STRIDE]
                fewer = base.copy()
                fewer[:, tried] = np.maximum(base[:, tried] - 1, 0)
                others = (
                    self._trials(own, fewer).queue_length(before[tried]).pmf(counts, atol=_ATOL)
                )
                shared = np.minimum(pmfs[:, :, tried], others).sum(axis=3).min(axis=1)
                doubt = 1 - shared + counts.size * _ATOL
                outcome = self._outcome(own, fewer)
                is_late = outcome.level[:, tried] < -doubt
                is_left = outcome.abandoned[:, tried] < -doubt - np.exp(
                    -self.chain.impatience * gap
                )
                is_needed[batch, tried] = is_late | is_left
        return is_needed


def _fewer(removals: Host, is_short: Host) -> Host:
    """Without the last removal at or before each period that misses, or else without the first."""
    places = np.arange(removals.shape[1])
    latest = np.maximum.accumulate(np.where(removals > 0, places, -1), axis=1)
    latest = np.where(latest < 0, np.argmax(removals, axis=1)[:, None], latest)
    kept, (rows, columns) = removals.copy(), np.nonzero(is_short)
    kept[rows, latest[rows, columns]] = 0
    return kept


def _log_odds(shares: Host) -> Host:
    return special.logit(np.clip(shares, _LEAST_SHARE, 1 - _LEAST_SHARE))
