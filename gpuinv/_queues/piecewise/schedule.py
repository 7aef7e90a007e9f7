"""Intervals of constant arrival rate and service law."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._backend.device import HOST, Device
from ..._base.frozen import Frozen
from ..._base.types import EPS, Array, Host
from ..._distributions.distribution import Distribution
from ..._distributions.gamma import GammaFamily, gamma_tail_transform


@dataclass(frozen=True, eq=False, repr=False)
class Schedule(Frozen):
    """Interval j serves by laws[which[j]], and removes work at the speed drains[j], 1 or 0.

    An interval that does not drain only collects the work that arrives. That is how a constant
    initial workload is taken out exactly: until it is gone the server never idles.

    A busy period is not counted if it begins in an interval with feeds[j] = 0.
    """

    durations: Host
    rates: Host
    which: Host
    drains: Host
    feeds: Host
    laws: tuple[Distribution, ...]

    @classmethod
    def of(cls, durations: Host, rates: Host, laws: tuple[Distribution, ...]) -> "Schedule":
        """`laws` has one entry, or one for each interval."""
        numbers = {law: number for number, law in enumerate(dict.fromkeys(laws))}
        which = np.broadcast_to([numbers[law] for law in laws], durations.shape)
        ones = np.ones(durations.size)
        return cls(durations, rates, which, ones, ones, tuple(numbers))

    @property
    def size(self) -> int:
        return int(self.durations.size)

    @cached_property
    def edges(self) -> Host:
        # Extended precision, where there is any, keeps 1,440 steps of 0.1 from drifting.
        return np.append(0, np.cumsum(self.durations, dtype=np.longdouble)).astype(float)

    @property
    def end(self) -> float:
        return float(self.edges[-1])

    def locate(self, t: Host) -> tuple[Host, Host]:
        """The interval (start, end] of each t, and the time since its start."""
        level = np.clip(np.searchsorted(self.edges, t * (1 - 4 * EPS)) - 1, 0, self.size - 1)
        return level, t - self.edges[level]

    def _with(self, levels: Host, durations: Host) -> "Schedule":
        used, which = np.unique(self.which[levels], return_inverse=True)
        laws = tuple(self.laws[number] for number in used)
        drains, feeds = self.drains[levels], self.feeds[levels]
        return Schedule(durations, self.rates[levels], which, drains, feeds, laws)

    def until(self, t: float) -> "Schedule":
        last, offset = self.locate(np.array(t))
        return self._with(np.arange(last + 1), np.append(self.durations[:last], offset))

    def since(self, level: int) -> "Schedule":
        return self._with(np.arange(level, self.size), self.durations[level:])

    def repeated(self, count: int) -> "Schedule":
        return self._with(np.tile(np.arange(self.size), count), np.tile(self.durations, count))

    def divided(self, pieces: Host) -> "Schedule":
        levels = np.repeat(np.arange(self.size), pieces)
        return self._with(levels, (self.durations / pieces)[levels])

    def then(self, later: "Schedule") -> "Schedule":
        numbers = {law: number for number, law in enumerate(dict.fromkeys(self.laws + later.laws))}
        which = [
            np.array([numbers[law] for law in part.laws])[part.which] for part in (self, later)
        ]
        return Schedule(
            np.append(self.durations, later.durations),
            np.append(self.rates, later.rates),
            np.concatenate(which),
            np.append(self.drains, later.drains),
            np.append(self.feeds, later.feeds),
            tuple(numbers),
        )

    def draining_from(self, t: float) -> "Schedule":
        if t <= 0:
            return self
        last, offset = self.locate(np.array(t))
        rest = self.durations[last] - offset
        cut = self
        if rest > 4 * EPS * t:
            levels = np.insert(np.arange(self.size), last, last)
            durations = self.durations[levels]
            durations[last : last + 2] = offset, rest
            cut = self._with(levels, durations)
        return replace(cut, drains=cut.drains * (np.arange(cut.size) > last))

    def integral(self, by_interval: Host, t: Host) -> Host:
        """The integral up to t of a function that is constant on the intervals."""
        level, offset = self.locate(np.maximum(t, 0))
        return np.append(0, np.cumsum(by_interval[:-1] * self.durations[:-1]))[level] + (
            by_interval[level] * offset
        )

    @cached_property
    def job_rates(self) -> Host:
        """The rates of arrivals that bring work."""
        return self.rates * np.array([1 - law._mass_at_zero for law in self.laws])[self.which]

    @cached_property
    def active_laws(self) -> list[Distribution]:
        return [self.laws[number] for number in np.unique(self.which[self.job_rates > 0])]

    def moment_rates(self, order: int) -> Host:
        """rate times E S^order in each interval."""
        moments = np.array([law._moment(order) for law in self.laws])[self.which]
        return self.rates * np.where(self.rates > 0, moments, 0)

    @cached_property
    def decay(self) -> float:
        return min((law._decay for law in self.active_laws), default=math.inf)

    @cached_property
    def scales(self) -> Host:
        return np.array([law._scale for law in self.active_laws or self.laws])

    @cached_property
    def _gammas(self) -> Host | None:
        gammas = [law for law in self.laws if isinstance(law, GammaFamily)]
        if len(gammas) < len(self.laws):
            return None
        return np.array([(law._mean_and_shape[1], law._decay) for law in gammas])

    def tails(self, device: Device, levels: Host, s: Array, phase: float = math.inf) -> Array:
        """hc in each of the intervals `levels`, at s of shape (levels, n) or (1, n)."""
        used, which = np.unique(self.which[levels], return_inverse=True)
        is_shared = s.shape[0] == 1
        if used.size == 1:
            return self.laws[used[0]]._resolved_tail_transform(s, phase)
        if self._gammas is not None:
            shape, rate = self._gammas[used if is_shared else used[which]].T[..., None]
            values = gamma_tail_transform(device.put_complex(shape), device.put_complex(rate), s)
            return device.take(values, which) if is_shared else values
        order = np.argsort(which, kind="stable")
        members = np.split(order, np.cumsum(np.bincount(which))[:-1])
        parts = [
            self.laws[number]._resolved_tail_transform(
                s if is_shared else device.take(s, rows), phase
            )
            for number, rows in zip(used, members, strict=True)
        ]
        return device.take(device.join(parts), which if is_shared else np.argsort(order))

    def inflows(self, s: Host) -> Host:
        """rate hc(s) for real s, of shape (intervals, s)."""
        values = self.tails(HOST, np.arange(self.size), s[None, :] + 0j).real
        return np.where(self.job_rates[:, None] > 0, self.rates[:, None] * values, 0)
