"""Intervals of constant arrival rate, service law and speed, for a batch of scenarios."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np

from ..._backend.device import HOST, Device
from ..._base.frozen import Frozen
from ..._base.grouping import ranks, run_starts
from ..._base.types import EPS, Array, Host
from ..._distributions.single import SingleLaw
from ..._laws.gamma import GammaLaw, gamma_tail_transform
from .sites import scenario_of, site, time_of
from .totals import Totals

#: Times this close, relative to their size, are the same but for rounding.
ROUNDING = 4 * EPS
#: The intervals of all scenarios in a block. Planning takes some 400 bytes for each: 100 MB.
_INTERVALS_PER_BLOCK = 2**18


def per_work(rates: Host, speeds: Host) -> Host:
    """Rates in time as rates on the server's clock, and 0 in an outage."""
    return rates / np.where(speeds > 0, speeds, np.inf)


@dataclass(frozen=True, eq=False, repr=False)
class Schedule(Frozen):
    """All arrays are (scenarios, intervals). Short scenarios end with intervals of length 0.

    Jobs that arrive in an interval have the law laws[which], and work is done at its speed.
    `feeds` scales the source term of (2) in docs/method.md; it is 1 but in the parts of a tilt.
    """

    durations: Host
    rates: Host
    speeds: Host
    which: Host
    feeds: Host
    laws: tuple[SingleLaw, ...]

    @classmethod
    def of(
        cls, durations: Host, rates: Host, laws: tuple[SingleLaw, ...], speeds: Host = 1.0
    ) -> "Schedule":
        """The arrays broadcast. `laws` has one entry, or one for each interval."""
        numbers = {law: number for number, law in enumerate(dict.fromkeys(laws))}
        which = np.array([numbers[law] for law in laws])
        shape = np.broadcast_shapes((1, 1), *map(np.shape, (durations, rates, speeds)))
        durations, rates, speeds, which, feeds = (
            np.broadcast_to(array, shape) for array in (durations, rates, speeds, which, 1.0)
        )
        return cls(durations, rates, speeds, which, feeds, tuple(numbers))

    @property
    def scenarios(self) -> int:
        return int(self.durations.shape[0])

    @property
    def size(self) -> int:
        return int(self.durations.shape[1])

    @cached_property
    def sizes(self) -> Host:
        """The number of intervals in each scenario."""
        return np.count_nonzero(self.durations, axis=1)

    @cached_property
    def edges(self) -> Host:
        # A plain running sum of 1,440 steps of 1 / 60 would drift off the whole hours.
        return Totals.of(self.durations).rounded

    @property
    def ends(self) -> Host:
        return self.edges[:, -1]

    @cached_property
    def edge_sites(self) -> Host:
        return site(np.arange(self.scenarios)[:, None], self.edges)

    def interval_in(
        self, table: Host, scenarios: Host, values: Host, side: Literal["left", "right"]
    ) -> Host:
        """The interval of each value, by a `table` that ascends along the edges."""
        if self.scenarios == 1:
            found = np.searchsorted(table[0], values, side)
        else:
            keys = site(np.arange(self.scenarios)[:, None], table).ravel()
            found = (
                np.searchsorted(keys, site(scenarios, values), side) - scenarios * table.shape[1]
            )
        return np.minimum(np.maximum(found - 1, 0), self.sizes[scenarios] - 1)

    def interval_before(self, scenarios: Host, t: Host) -> Host:
        """The interval (start, end] of each t."""
        return self.interval_in(self.edges, scenarios, t * (1 - ROUNDING), "left")

    def interval_after(self, scenarios: Host, t: Host) -> Host:
        """The interval [start, end) of each t. The last one goes on for ever."""
        return self.interval_in(self.edges, scenarios, t * (1 + ROUNDING), "right")

    def locate(self, sites: Host) -> tuple[tuple[Host, Host], Host]:
        """The scenario and the interval of each site, and the time since that interval began."""
        scenarios, t = scenario_of(sites), time_of(sites)
        at = scenarios, self.interval_before(scenarios, t)
        return at, t - self.edges[at]

    def blocks(self, sites: Host, most: int) -> list[slice]:
        """Whole scenarios of the ascending `sites`, about `most` sites at a time.

        Each block is planned and marched on its own, which bounds the memory.
        """
        starts = run_starts(sites.real)
        intervals = np.arange(starts.size) * self.size
        cuts = starts[run_starts(starts // most, intervals // _INTERVALS_PER_BLOCK)].tolist()
        return [slice(*ends) for ends in pairwise([*cuts, sites.size])]

    def totals(self, by_interval: Host) -> Totals:
        """The integral up to each edge of a function that is constant on the intervals."""
        return Totals.of(np.where(by_interval == 0, 0, self.durations) * by_interval)

    def integral(self, by_interval: Host, scenarios: Host, t: Host) -> Host:
        """The integral up to t of a function that is constant on the intervals."""
        at = scenarios, self.interval_in(self.edges, scenarios, t, "right")
        offsets = np.where(by_interval[at] == 0, 0, np.maximum(t, 0) - self.edges[at])
        return self.totals(by_interval).rounded[at] + offsets * by_interval[at]

    def integral_at(self, by_interval: Host, sites: Host) -> Host:
        return self.integral(by_interval, scenario_of(sites), time_of(sites))

    def work_rounding(self, sites: Host) -> Host:
        """How far the rounding of t may move the work done, even if the server began late."""
        return ROUNDING * self.speeds.max(axis=1)[scenario_of(sites)] * time_of(sites)

    def integral_from(self, by_interval: Host, first: Host, sites: Host) -> Host:
        """From the start of the intervals `first`. It keeps its digits late in a long day."""
        at, offsets = self.locate(sites)
        return self.totals(by_interval).between(at[0], first, at[1]) + offsets * by_interval[at]

    def time_when(
        self, by_interval: Host, scenarios: Host, amounts: Host, *, last: bool = False
    ) -> Host:
        """The first time that `integral` reaches each amount, or the `last` that it is there."""
        totals = self.totals(by_interval).rounded
        side: Literal["left", "right"] = "right" if last else "left"
        at = scenarios, self.interval_in(totals, scenarios, amounts, side)
        rest, slope = amounts - totals[at], by_interval[at]
        stalled = np.where((rest > 0) | (last & (rest == 0)), np.inf, 0)
        return self.edges[at] + np.where(slope > 0, rest / np.where(slope > 0, slope, 1), stalled)

    def _rebuilt(self, counts: Host, at: tuple[Host, Host], durations: Host) -> "Schedule":
        """New scenarios of `counts` intervals each, which copy the intervals `at` in turn."""
        used, which = np.unique(self.which[at], return_inverse=True)
        is_real = np.arange(counts.max()) < counts[:, None]

        def padded(values: Host) -> Host:
            table = np.zeros(is_real.shape, dtype=values.dtype)
            table[is_real] = values
            return table

        columns = durations, self.rates[at], self.speeds[at], which, self.feeds[at]
        durations, rates, speeds, which, feeds = map(padded, columns)
        return Schedule(durations, rates, speeds, which, feeds, tuple(self.laws[n] for n in used))

    def between(self, scenarios: Host, starts: Host, stops: Host) -> "Schedule":
        """A new scenario for each of `scenarios`: its part from `starts` to `stops`."""
        first, last = self.interval_after(scenarios, starts), self.interval_before(scenarios, stops)
        counts = np.maximum(last - first, 0) + 1
        new, places = ranks(counts)
        at = scenarios[new], first[new] + places
        low, high = self.edges[at], self.edges[at[0], at[1] + 1]
        start, stop = np.broadcast_to(starts, stops.shape)[new], stops[new]
        # An interval that is kept whole keeps its exact length, and so stays of the same kind.
        is_whole = (start <= low * (1 + ROUNDING)) & (stop >= high * (1 - ROUNDING))
        cut = np.minimum(high, stop) - np.maximum(low, start)
        return self._rebuilt(counts, at, np.where(is_whole, self.durations[at], cut))

    def until(self, scenarios: Host, stops: Host) -> "Schedule":
        return self.between(scenarios, np.zeros(stops.size), stops)

    def take(self, scenarios: Host) -> "Schedule":
        return self.until(scenarios, self.ends[scenarios])

    def _compacted(self) -> "Schedule":
        at = np.nonzero(self.durations)
        return self._rebuilt(self.sizes, (at[0], at[1]), self.durations[at])

    def divided(self, pieces: Host) -> "Schedule":
        pieces = np.where(self.durations > 0, pieces, 0)
        at = np.unravel_index(np.repeat(np.arange(pieces.size), pieces.ravel()), pieces.shape)
        return self._rebuilt(pieces.sum(axis=1), (at[0], at[1]), self.durations[at] / pieces[at])

    def cut_at(self, times: Host) -> "Schedule":
        """With further edges, and up to the last of `times`. All scenarios must have like edges."""
        edges = np.union1d(self.edges[0, self.edges[0] < times.max()], times)
        edges = edges[np.diff(edges, prepend=-np.inf) > 2 * ROUNDING * edges]
        middles = (edges[:-1] + edges[1:]) / 2
        intervals = self.interval_after(np.zeros(middles.size, dtype=int), middles)
        return self.with_columns(intervals, np.diff(edges))

    def with_columns(self, intervals: Host, durations: Host) -> "Schedule":
        """The given `intervals` in turn, with the same new `durations` in all scenarios."""
        copied = self._mapped(lambda array: array[:, intervals])
        return replace(copied, durations=np.broadcast_to(durations, copied.rates.shape))

    def of_scenarios(self, scenarios: Host) -> "Schedule":
        """As `take`, but with all intervals and laws as they are."""
        return self._mapped(lambda array: array[scenarios])

    def repeated(self, count: int) -> "Schedule":
        return self._mapped(lambda array: np.tile(array, count))._compacted()

    def _mapped(self, change: Callable[[Host], Host]) -> "Schedule":
        return replace(self, **{name: change(getattr(self, name)) for name in _ARRAYS})

    def then(self, later: "Schedule") -> "Schedule":
        """Each scenario, followed by that of `later`. A single one goes with all the others."""
        numbers = {law: number for number, law in enumerate(dict.fromkeys(self.laws + later.laws))}
        count = max(self.scenarios, later.scenarios)
        parts = [
            replace(part, which=np.array([numbers[law] for law in part.laws])[part.which])
            for part in (self, later)
        ]
        arrays = {
            name: np.hstack([np.broadcast_to(getattr(p, name), (count, p.size)) for p in parts])
            for name in _ARRAYS
        }
        return Schedule(**arrays, laws=tuple(numbers))._compacted()

    def stalled_for(self, backlog: float) -> "Schedule":
        """The same, but with speed 0 until the server would have done the work `backlog`.

        That takes a constant initial workload out exactly: until it is gone, no one idles.
        """
        if not backlog:
            return self
        scenarios = np.arange(self.scenarios)
        cleared = self.time_when(self.speeds, scenarios, np.full(scenarios.size, backlog))
        cleared = cleared[:, None]
        is_before = self.edges[:, 1:] <= cleared * (1 + ROUNDING)
        is_after = self.edges[:, :-1] >= cleared * (1 - ROUNDING)
        before = np.where(
            is_before, self.durations, np.where(is_after, 0, cleared - self.edges[:, :-1])
        )
        after = np.where(is_before, 0, self.durations - before)
        halves = self._mapped(lambda array: np.repeat(array, 2, axis=1))
        durations = np.stack([before, after], axis=2).reshape(self.scenarios, -1)
        speeds = halves.speeds * (np.arange(halves.size) % 2)
        return replace(halves, durations=durations, speeds=speeds)._compacted()

    @cached_property
    def job_rates(self) -> Host:
        """The rates of arrivals that bring work."""
        return self.rates * np.array([1 - law.mass_at_zero for law in self.laws])[self.which]

    @cached_property
    def has_had_jobs(self) -> Host:
        """Whether a job with work can have come by the end of each interval."""
        return np.logical_or.accumulate(self.job_rates > 0, axis=1)

    @cached_property
    def active_laws(self) -> list[SingleLaw]:
        return [self.laws[n] for n in np.flatnonzero(np.bincount(self.which[self.job_rates > 0]))]

    @cached_property
    def capacities(self) -> Host:
        """The work that the server can do in each scenario, from start to end."""
        return (self.speeds * np.where(self.speeds > 0, self.durations, 0)).sum(axis=1)

    def moment_rates(self, order: int) -> Host:
        """rate times E S^order in each interval."""
        moments = np.array([law.moment(order) for law in self.laws])[self.which]
        return self.rates * np.where(self.rates > 0, moments, 0)

    @cached_property
    def decay(self) -> float:
        return min((law.decay for law in self.active_laws), default=math.inf)

    @cached_property
    def scales(self) -> Host:
        return np.array([law.scale for law in self.active_laws or self.laws])

    @cached_property
    def _gammas(self) -> Host | None:
        gammas = [law for law in self.laws if isinstance(law, GammaLaw)]
        if len(gammas) < len(self.laws):
            return None
        return np.array([(law.shape, law.decay) for law in gammas])

    def tails(self, device: Device, numbers: Host, s: Array, phase: float = math.inf) -> Array:
        """hc of the laws `numbers`, at s of shape (numbers, n) or (1, n)."""
        used, which = np.unique(numbers, return_inverse=True)
        is_shared = s.shape[0] == 1
        if used.size == 1:
            return self.laws[used[0]].resolved_tail_transform(s, phase)
        if self._gammas is not None:
            shape, rate = self._gammas[used if is_shared else used[which]].T[..., None]
            values = gamma_tail_transform(device.put_complex(shape), device.put_complex(rate), s)
            return device.take(values, which) if is_shared else values
        order = np.argsort(which, kind="stable")
        members = np.split(order, np.cumsum(np.bincount(which))[:-1])
        parts = [
            self.laws[number].resolved_tail_transform(
                s if is_shared else device.take(s, rows), phase
            )
            for number, rows in zip(used, members, strict=True)
        ]
        return device.take(device.join(parts), which if is_shared else np.argsort(order))

    def inflows(self, s: Host) -> Host:
        """rate hc(s) for real s, of shape (scenarios, intervals, s)."""
        values = self.tails(HOST, np.arange(len(self.laws)), s[None, :] + 0j).real[self.which]
        return np.where(self.job_rates[..., None] > 0, self.rates[..., None] * values, 0)


_ARRAYS = ("durations", "rates", "speeds", "which", "feeds")
