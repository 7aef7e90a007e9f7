"""The single-server queue in discrete time, with finite room (Neuts and Klimko 1973)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, final

import numpy as np
from scipy import fft

from .._base import checks
from .._base.frozen import Frozen
from .._base.types import Host
from .._distributions.counts import Finite, tails_of
from .._distributions.distribution import Derived, Distribution
from .._distributions.family import Family
from .stepped import Stepped, excess_over, without_tail

#: A limit on input: one table of this many states is 160 MB.
_MOST_STATES = 2 * 10**7
#: A limit on input: the steady state takes a step in Python for each place.
_MOST_CAPACITY = 10**6
#: A limit on input, in multiplications for the steady state: under `effort.CHAIN_PATIENCE`.
_MOST_WORK = 2e10
#: Unnormalised counts are rescaled at this size, so that a product of three cannot overflow.
_LARGE = 1e100


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class DiscreteQueue(Frozen):
    """One server in slotted time, with room for `capacity` customers, the one served included.

    `arrivals[k]` is the probability of k arrivals in a slot, and `service[j]` that of a service
    of j slots, so `service[0]` is 0. Services begin at slot boundaries. With X present, A
    arriving, and D = 1 if a service ends, a slot leads to min(capacity, X - D + A) for
    ``order="departure_first"``, and to min(capacity, X + A) - D for ``"arrivals_first"``.
    All results describe the end of a slot.

    >>> queue = gi.DiscreteQueue([0.5, 0.3, 0.2], [0, 0.6, 0.3, 0.1], capacity=4)
    >>> print(round(queue.queue_length().mean(), 3))
    2.374
    """

    arrivals: Host
    service: Host
    capacity: int
    order: str

    def __init__(
        self, arrivals: Any, service: Any, capacity: int, *, order: str = "departure_first"
    ) -> None:
        arrivals, service = (
            np.trim_zeros(checks.probabilities(name, probs), "b")
            for name, probs in (("arrivals", arrivals), ("service", service))
        )
        checks.require(
            "service[0]", service[0], service[0] == 0, "0, as a service takes a slot or more"
        )
        checks.require(
            "arrivals[0]", arrivals[0], arrivals.size > 1, "below 1, or no one ever comes"
        )
        capacity = checks.count("capacity", capacity, least=1)
        remedy = "Use a smaller capacity, or longer slots."
        checks.at_most("places", capacity, _MOST_CAPACITY, remedy)
        checks.at_most("states", capacity * (service.size - 1), _MOST_STATES, remedy)
        work = capacity * service.size * min(arrivals.size, capacity) + capacity * min(
            capacity, service.size * arrivals.size
        )
        checks.at_most("operations", work, _MOST_WORK, remedy)
        order = checks.choice("order", order, ("departure_first", "arrivals_first"))
        self._store(arrivals=arrivals, service=service, capacity=capacity, order=order)

    def queue_length(self, step: Any = None) -> Distribution:
        """The number present after `step` slots from empty; in steady state without `step`.

        >>> gi.DiscreteQueue([0.5, 0.5], [0, 0, 1], 3).queue_length([1, 2]).pmf(0)
        array([0.5 , 0.25])
        """
        if step is None:
            return self._law(self._joint.sum(axis=1))
        return Family(_DiscreteTransient(self), "step", step, f"{self!r}.queue_length({{}})")

    def joint_table(self) -> Host:
        """The steady-state probability [i, j] of i present and j slots of service left.

        >>> gi.DiscreteQueue([0.5, 0.5], [0, 1], 1).joint_table()
        array([[0.5, 0. ],
               [0. , 0.5]])
        """
        return self._joint.copy()

    def residual_service(self) -> Distribution:
        """The slots of service left, 0 if no one is present.

        >>> print(gi.DiscreteQueue([0.75, 0.25], [0, 1], 5).residual_service().pmf(0))
        0.75
        """
        return self._law(self._joint.sum(axis=0))

    def waiting_time(self) -> Distribution:
        """The slots that it would take to serve everyone present.

        >>> print(round(gi.DiscreteQueue([0.75, 0.25], [0, 1], 5).waiting_time().mean(), 9))
        0.25
        """
        joint = self._joint
        levels = max(2, without_tail(joint.sum(axis=1), 1e-30).size)
        pmf = _sum_of_convolutions(joint[1:levels], self.service)
        pmf[0] = joint[0, 0]
        return Derived(Finite(pmf, (0, self.capacity * (self.service.size - 1)), 3e-15))

    def losses(self) -> Distribution:
        """The number turned away in one slot.

        >>> print(gi.DiscreteQueue([0.5, 0, 0.5], [0, 1], 1).losses().mean())
        0.5
        """
        joint = self._joint
        staying = joint.sum(axis=1)
        if self.order == "departure_first":
            staying = np.delete(joint, 1, axis=1).sum(axis=1) + np.append(joint[1:, 1], 0)
        wanting = np.convolve(staying, self.arrivals)
        return self._law(excess_over(wanting, self.capacity))

    def queue_after_departure(self) -> Distribution:
        """The number present at the end of a slot in which a service ends.

        >>> print(gi.DiscreteQueue([0.75, 0.25], [0, 1], 5).queue_after_departure().pmf(0))
        0.75
        """
        return self._law(self._after_departure)

    @staticmethod
    def _law(pmf: Host) -> Distribution:
        return Derived(Finite(pmf / pmf.sum(), (0, pmf.size - 1)))

    def _arrive(self, pmf: Host) -> Host:
        """The law of min(capacity, X + A)."""
        return _capped(np.convolve(pmf, self.arrivals), self.capacity)

    def _arrive_and_depart(self, pmf: Host) -> Host:
        if self.order == "departure_first":
            return self._arrive(np.append(pmf[1:], 0))
        return np.append(self._arrive(pmf)[1:], 0)

    @cached_property
    def _first_batch(self) -> Host:
        """The number present when an idle period ends."""
        first = self._arrive(np.eye(1, self.capacity + 1)[0])
        return np.append(0, first[1:] / first[1:].sum())

    @cached_property
    def _after_departure(self) -> Host:
        """Departures lower the count by one at most, so each level's crossings give the next.

        down(n) d(n) = sum over i < n of start(i) P(arrivals in a service > n - i), plus what
        starts above n from idle. No term is subtracted, and rescaling prevents overflow.
        """
        room, quiet = self.capacity, self.arrivals[0]
        # The arrivals in all but the last slot of a service; more than `room` count as that many.
        early = np.zeros(1)
        for prob in self.service[:0:-1]:
            early = np.convolve(early, self.arrivals)
            early = _capped(early, room) if early.size > room else early
            early[0] += prob
        whole = np.convolve(early, self.arrivals)
        beyond = tails_of(whole)[::-1].copy()
        first, down = self._first_batch, max(whole[0], 1 / _LARGE)
        from_idle = np.convolve(first, tails_of(whole))[: room + 1] + tails_of(first)
        counts = np.eye(1, room + 1)[0]
        for n in range(1, room):
            low = max(1, n - beyond.size + 1)
            rising = counts[low:n] @ beyond[beyond.size - 1 - (n - low) : -1]
            counts[n] = (counts[0] * from_idle[n] + rising) / down
            if counts[n] > _LARGE:
                counts[: n + 1] /= counts[n]
        if self.order == "departure_first":
            # A full queue stays full, unless the last slot of the service brings no one.
            starts = np.append(0, counts[1:]) + counts[0] * first
            before = _capped(np.convolve(starts, early), room)
            counts[room] = self._arrive_and_depart(before)[room] / max(quiet, 1 / _LARGE)
        return counts / counts.sum()

    @cached_property
    def _joint(self) -> Host:
        """P(., j) = P(., j + 1) after one slot's arrivals, plus new services of length j."""
        after = self._after_departure
        starts = np.append(0, after[1:]) + after[0] * self._first_batch
        columns = [self.service[-1] * starts]
        for prob in self.service[-2:0:-1]:
            columns.append(self._arrive(columns[-1]) + prob * starts)
        columns.append(np.eye(1, starts.size)[0] * after[0] / self.arrivals[1:].sum())
        table = np.column_stack(columns[::-1])
        return table / table.sum()


def _capped(pmf: Host, most: int) -> Host:
    """The law of min(X, most)."""
    return np.append(pmf[:most], pmf[most:].sum())


def _sum_of_convolutions(rows: Host, kernel: Host) -> Host:
    """The sum over i of rows[i] * kernel^(*i), by merging neighbours, in time n log^2 n."""
    while rows.shape[0] > 1:
        rows = np.pad(rows, [(0, rows.shape[0] % 2), (0, 0)])
        size = rows.shape[1] + kernel.size - 1
        length = fft.next_fast_len(max(size, 2 * kernel.size - 1), real=True)
        spectrum = fft.rfft(kernel, length)
        merged = fft.irfft(fft.rfft(rows[1::2], length) * spectrum, length)[:, :size]
        merged[:, : rows.shape[1]] += rows[::2]
        rows, kernel = merged, fft.irfft(spectrum**2, length)[: 2 * kernel.size - 1]
        kernel /= kernel.sum()
    return rows[0].copy()


@dataclass(frozen=True, eq=False, repr=False)
class _DiscreteTransient(Stepped):
    """The state is the joint table, transposed."""

    queue: DiscreteQueue

    def _first_state(self) -> Host:
        state = np.zeros((self.queue.service.size, self.queue.capacity + 1))
        state[0, 0] = 1
        return state

    def _next_state(self, state: Host) -> Host:
        queue = self.queue
        free = queue._arrive(state[0]) + queue._arrive_and_depart(state[1])
        later = np.outer(queue.service, np.append(0, free[1:]))
        later[0, 0] = free[0]
        for left in range(2, state.shape[0]):
            later[left - 1] += queue._arrive(state[left])
        return later

    def _marginal(self, state: Host) -> Host:
        return state.sum(axis=0)

    def _step_work(self, state: Host) -> float:
        return float(state.size * (3 + self.queue.arrivals.size) + 5000 * state.shape[0])

    def support(self, rows: Host) -> tuple[Host, Host]:
        most = rows * (self.queue.arrivals.size - 1)
        return np.zeros(rows.size), np.minimum(most, self.queue.capacity)
