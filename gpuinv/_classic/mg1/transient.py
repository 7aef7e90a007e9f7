"""The number in the system at a time t, and at later arrivals."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from ..._backend.kernels.roots import busy_root
from ..._base.accuracy import Estimate, Tolerance
from ..._base.checks import at_most
from ..._base.types import Array, Host
from ..._distributions.counts import Bounded, Finite
from ..._distributions.dispatch import Dispatcher, Route
from ..._distributions.goal import Block, Goal, Kind
from ..._distributions.lattices import constant_of
from ..._distributions.single import SingleLaw
from ..._distributions.smooth import Smooth
from ..._distributions.transformed import ROUGH
from ..._inversion.rules import IndexAxis, TimeAxis
from ..._inversion.tensor import SLOW, Transform, invert_on_grid
from ..._laws.sums import repeated
from ..._timevarying.core.schedule import Schedule
from ..._timevarying.core.setting import check_times
from ..._timevarying.core.sites import site
from ..._timevarying.one_server.questions.workload import Workload
from ..stepped import Stepped, without_tail

#: A limit on input: a moment sums the tail over this many queue lengths, in about a minute.
_LONGEST_TAIL = 20_000
#: Tails that are summed get a digit more than the default, and are noise below the second value.
_FOR_SUMS, _NOISE = Tolerance(1e-11), 1e-14
#: Smaller probabilities are dropped before they become slow subnormal numbers.
_LEAST_KEPT = 1e-305


@dataclass(frozen=True, eq=False, repr=False)
class WorkloadAtTime(Dispatcher):
    """The time-varying queue with one interval that never ends."""

    rate: float
    service: SingleLaw
    initial: int

    @cached_property
    def whole(self) -> Workload:
        schedule = Schedule.of(np.array([np.inf]), np.array([self.rate]), (self.service,))
        return Workload.of(schedule, repeated(self.service, self.initial))

    def check_rows(self, rows: Host) -> None:
        check_times(rows, math.inf)

    def _routes(self, rows: Host) -> list[Route]:
        return [Route(np.ones(rows.size, dtype=bool), self.whole, site(0, rows))]

    def grid(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Iterator[Block]:
        return self.whole.grid(kind, site(0, rows), x, goal)


@dataclass(frozen=True, eq=False, repr=False)
class QueueAtTime(Dispatcher):
    rate: float
    service: SingleLaw
    initial: int

    @property
    def is_discrete(self) -> bool:
        return True

    def check_rows(self, rows: Host) -> None:
        check_times(rows, math.inf)

    def _routes(self, rows: Host) -> list[Route]:
        start = Finite(np.append(np.zeros(self.initial), 1), (self.initial, self.initial))
        still = (rows == 0) | (self.rate == self.initial == 0)
        kind = _ConstantService if constant_of(self.service) else _Later
        later = kind(self.rate, self.service, self.initial)
        return [Route(still, start, rows[still]), Route(~still, later, rows[~still])]


@dataclass(frozen=True, eq=False, repr=False)
class _Later(Smooth, Bounded):
    """From `initial` customers, one of whom begins service at time 0."""

    rate: float
    service: SingleLaw
    initial: int

    def _double_transform(self, is_tail: bool, s: Array, z: Array) -> Array:
        """(6.12) and (6.13) of Choudhury, Lucantoni and Whitt (1994), with u = s + rate - rate z:

        (z^(i+1) hc(u) + (z - 1) p(s) h(u)) / (z - h(u)),  where p(s) = g(s)^i / eta(s)
        is the transform of P(empty), and g that of the busy period.
        """
        eta, tail = busy_root(s, self.rate, self.service.tail_transform)
        idle = (z - 1) * ((1 - eta * tail) ** self.initial / eta if self.initial else 1 / eta)
        u = s + self.rate * (1 - z)
        hc = self.service.tail_transform(u)
        h = 1 - u * hc
        pmf = (z ** (self.initial + 1) * hc + idle * h) / (z - h)
        return (1 / s - pmf) / (1 - z) if is_tail else pmf

    def _most(self, t: float) -> int:
        """More customers than this have a probability below 1e-30."""
        arrivals = self.rate * t
        return self.initial + math.ceil(arrivals + 12 * math.sqrt(arrivals) + 50) * bool(arrivals)

    def _nodes(self, domain: Kind, rows: Host, x: Host, wanted: Host, goal: Goal) -> Estimate:
        """One inversion in two variables: Laplace in t, and a generating function in n."""
        n, place = np.unique(np.minimum(x, self._most(rows[-1]) + 1), return_inverse=True)
        transform = Transform(
            partial(self._double_transform, domain == "sf"), cost=self.service.cost
        )
        value, error, cause = invert_on_grid(
            transform,
            [TimeAxis(rows), IndexAxis(n, degree=self._most(rows[-1]))],
            goal.device,
            goal.allowed,
            size=np.ones((rows.size, n.size, 1)),
            rough=self.is_rough,
            largest_shift=4.3,
        )
        return Estimate(value[:, place, 0], error[:, place, 0], ROUGH if cause == SLOW else cause)

    def _tails(self, rows: Host, goal: Goal) -> Estimate:
        """P(N(t) > n) of shape (rows, n), from n = 0 until it is lost in round-off."""
        most = self._most(rows[-1])
        # A heavy tail still weighs in a moment where it is too small to be seen.
        size = min(most, self.initial + 64) if self.service.decay else most
        while True:
            at_most("queue lengths", size, _LONGEST_TAIL, "Ask for an earlier time.")
            n = np.tile(np.arange(size + 1.0), rows.size)
            value, error, cause = self.pairs("sf", np.repeat(rows, size + 1), n, goal.to(_FOR_SUMS))
            value, error = (array.reshape(rows.size, -1) for array in (value, error))
            if size == most or np.all(value[:, -1] <= error[:, -1] + _NOISE):
                # A tail never rises, so from where it is lost in round-off it counts as 0.
                is_lost = np.logical_or.accumulate(value < np.minimum(error, _NOISE), axis=1)
                return Estimate(np.where(is_lost, 0, value), np.where(is_lost, 0, error), cause)
            size = min(most, 3 * size)

    def _chernoff(self, rows: Host) -> None:
        return None

    def scales(self, rows: Host) -> Host:
        return np.full(rows.size, max(2.0, self.initial))

    @property
    def _origins(self) -> Host:
        return np.zeros(1)

    @property
    def is_rough(self) -> bool:
        return self.service.is_rough


class _ConstantService(_Later):
    """More than n are present exactly when the workload exceeds n service times."""

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        law, length = WorkloadAtTime(self.rate, self.service, self.initial), self.service.moment(1)
        if kind != "density":
            return law.at(kind, rows, length * x, goal)
        value, error, cause = law.at("sf", np.tile(rows, 2), length * np.append(x - 1, x), goal)
        before, after = np.split(value, 2)
        return Estimate(np.maximum(before - after, 0), sum(np.split(error, 2)), cause)

    def grid(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Iterator[Block]:
        return Bounded.grid(self, kind, rows, x, goal)


@dataclass(frozen=True, eq=False, repr=False)
class QueueAtArrival(Stepped):
    """Q' = max(Q + 1 - D, 0), where P(D = k) = (1 - `served`) `served`^k."""

    #: The probability that a service ends before the next arrival.
    served: float
    initial: int

    @property
    def _index_name(self) -> str:
        return "j"

    def _first_state(self) -> Host:
        return np.append(np.zeros(self.initial), 1)

    def _next_state(self, state: Host) -> Host:
        # reached[m] = P(Q + 1 = m) + served reached[m + 1] is the chance of passing through m.
        bands = np.repeat([[-self.served], [1.0]], state.size + 1, axis=1)
        reached = linalg.solve_banded((0, 1), bands, np.append(0, state), check_finite=False)
        return without_tail(np.append(reached[0], (1 - self.served) * reached[1:]), _LEAST_KEPT)

    def _step_work(self, state: Host) -> float:
        return 30 * float(state.size)

    def support(self, rows: Host) -> tuple[Host, Host]:
        return self.initial * (rows == 0), self.initial + rows
