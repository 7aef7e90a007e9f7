"""The queue whose server takes customers in batches (Kanyangarara 1982, chapter 2)."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, final

import numpy as np
from scipy import fft

from .._backend.device import HOST
from .._base import checks, effort
from .._base.accuracy import Tolerance
from .._base.frozen import Frozen
from .._base.types import Host
from .._distributions.counts import OneTable, Table
from .._distributions.distribution import Derived, Distribution, law_of
from .._distributions.family import Family
from .._distributions.goal import Goal
from .._distributions.single import SingleLaw
from .._laws.inputs import as_distribution
from .._queueing.stability import require_stable
from .lindley import Walk
from .poisson_count import PoissonCount
from .stepped import Stepped, excess_over, without_tail

#: A limit on input: a state of this length takes a tenth of a second for each step.
_MOST_CAPACITY = 10**6
#: Bounds the table of arrivals in one service, so that making it takes about a second; tuned.
_MOST_ARRIVALS = 2**19
#: The round-off that an FFT leaves in each probability: a little over one unit in the last place.
_NOISE = 3e-16
#: The error asked of the tail of arrivals, and the tail at which their table ends, if a tilt gives
#: it digits. Both are below the rounding of a probability near 1.
_TILTED_ATOL, _TILTED_END = 2e-17, 1e-18
#: The same for a heavy tail, which ends in the noise of the FFT.
_HEAVY_ATOL, _HEAVY_END = 1e-13, 3 * _NOISE
#: From this length of the shorter array, an FFT convolves faster than the direct sum; tuned.
_LEAST_FOR_FFT = 400
#: Nats by which the iteration must approach its limit: 1e-13.
_ITERATED_NATS = 30
_HEAVY = "The service time's tail is too heavy for a table of arrivals; ask for a looser tolerance."


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class BulkServiceQueue(Frozen):
    """Poisson arrivals, and a server that removes up to `capacity` customers at each instant.

    The times between service instants are drawn from `service`, whether or not anyone waits.
    `capacity` is a whole number, or a list of the probabilities of 0, 1, 2, ... places.

    >>> shuttle = gi.BulkServiceQueue(rate=1, service=9, capacity=10)
    >>> print(round(shuttle.queue_length().mean(), 4))
    12.1012
    """

    rate: float
    service: Distribution
    capacity: int | Host

    def __init__(self, rate: float, service: Any, capacity: Any) -> None:
        if checks.numbers("capacity", capacity).ndim:
            capacity = checks.probabilities("capacity", capacity)
        else:
            capacity = checks.count("capacity", capacity, least=1)
            checks.at_most("places", capacity, _MOST_CAPACITY, "Count customers in groups.")
        rate = checks.nonnegative("rate", rate)
        self._store(rate=rate, service=as_distribution("service", service), capacity=capacity)

    def queue_length(self, step: Any = None, *, method: str = "cepstrum") -> Distribution:
        """The number waiting just before service instant `step`, from an empty queue at step 0.

        Without `step`, the steady state, by `method`: "cepstrum", "iterative" or "roots".

        >>> queue = gi.BulkServiceQueue(1, gi.Exponential(mean=1), capacity=2)
        >>> queue.queue_length([0, 1]).pmf(0).round(9)
        array([1. , 0.5])
        """
        checks.choice("method", method, ("cepstrum", "iterative", "roots"))
        if step is not None:
            return Family(_BulkTransient(self), "step", step, f"{self!r}.queue_length({{}})")
        places = float(self._places @ np.arange(self._places.size))
        load = self.rate * self._service.moment(1) / places if places else math.inf
        require_stable(load, "steady state", "the mean arrivals per period over the mean capacity")
        return Derived(_BulkSteady(self, method))

    @property
    def _service(self) -> SingleLaw:
        return law_of(self.service)

    @cached_property
    def _places(self) -> Host:
        is_constant = isinstance(self.capacity, int)
        return np.append(np.zeros(self.capacity), 1) if is_constant else self.capacity

    @cached_property
    def _arrivals(self) -> tuple[Host, float]:
        """The law of one period's arrivals, and the mass of the tail that was cut off."""
        if not self.rate:
            return np.ones(1), 0.0
        count = PoissonCount(self.rate, self._service)
        atol, end = (_TILTED_ATOL, _TILTED_END) if count.decay else (_HEAVY_ATOL, _HEAVY_END)
        goal, size = Goal(HOST, Tolerance(atol).allowed), 64
        while True:
            tails = count.pairs("sf", np.zeros(size), np.arange(float(size)), goal).value
            is_done = tails[-size // 8 :].mean() < end
            if is_done or 4 * size * math.sqrt(count.cost) > _MOST_ARRIVALS:
                break
            size *= 4
        tails = without_tail(np.append(1, tails), end)
        return -np.diff(np.append(tails, 0)), max(float(tails[-1]), 0.0) * (not is_done)


def _convolve(first: Host, second: Host) -> Host:
    if min(first.size, second.size) < _LEAST_FOR_FFT:
        return np.convolve(first, second)
    size = first.size + second.size - 1
    length = fft.next_fast_len(size, real=True)
    return fft.irfft(fft.rfft(first, length) * fft.rfft(second, length), length)[:size]


@dataclass(frozen=True, eq=False, repr=False)
class _BulkTransient(Stepped):
    """q' = max(q - places, 0) + arrivals."""

    queue: BulkServiceQueue

    def _first_state(self) -> Host:
        return np.ones(1)

    def _next_state(self, state: Host) -> Host:
        places = self.queue._places
        served = state if isinstance(self.queue.capacity, int) else _convolve(state, places[::-1])
        later = _convolve(excess_over(served, places.size - 1), self.queue._arrivals[0])
        return without_tail(later / later.sum(), 3 * _NOISE * later.max())

    def _step_work(self, state: Host) -> float:
        length = self.queue._arrivals[0].size + self.queue._places.size
        return float(state.size * min(length, _LEAST_FOR_FFT)) / 4  # four products to a term

    def _step_error(self) -> float:
        return 10 * _NOISE + self.queue._arrivals[1]

    def support(self, rows: Host) -> tuple[Host, Host]:
        return np.zeros(rows.size), np.where((rows > 0) & (self.queue.rate > 0), np.inf, 0)


@final
@dataclass(frozen=True, eq=False, repr=False)
class _BulkSteady(OneTable):
    """Those left behind make a Lindley walk with the step arrivals - places."""

    queue: BulkServiceQueue
    method: str

    def __repr__(self) -> str:
        return f"{self.queue!r}.queue_length()"

    @cached_property
    def _solved(self) -> Table:
        """Those left behind, and the arrivals of one more period."""
        (arrivals, _), places = self.queue._arrivals, self.queue._places
        walk = Walk(_convolve(arrivals, places[::-1]), 1 - places.size)
        # What the table of arrivals lacks of their mean changes the walk's drift.
        mean = self.queue.rate * self.queue._service.moment(1)
        bias = 2 * abs(mean - arrivals @ np.arange(arrivals.size)) / walk.drift
        if self.method == "iterative":
            # The distance to the limit falls like the least value of E exp(theta U) per step.
            rate = -min(walk.log_mgf(walk.decay * part) for part in (0.3, 0.5, 0.7))
            steps = np.array([2.0 + math.ceil(_ITERATED_NATS / rate)])
            work = steps[0] * _BulkTransient(self.queue)._step_work(
                np.empty(arrivals.size + walk.size // 2)
            )
            checks.at_most("operations", work, effort.CHAIN_PATIENCE, 'Use method="cepstrum".')
            table = _BulkTransient(self.queue)._table(steps, Goal(HOST, Tolerance(1e-12).allowed))
        else:
            table = walk.by_roots() if self.method == "roots" else walk.by_cepstrum()
            table = table._replace(pmf=_convolve(table.pmf[0], arrivals)[None, :])
        return table._replace(
            atol=table.atol + bias, cause=_HEAVY if bias > table.atol else table.cause
        )

    def moments(self, rows: Host, order: int, goal: Goal) -> Any:
        found = super().moments(rows, order, goal)
        if self.queue.rate and self.queue._service.moment(order + 1) == math.inf:
            return found._replace(value=found.value + math.inf, error=0 * found.error)
        return found

    def variances(self, rows: Host, goal: Goal) -> Any:
        second = self.moments(rows, 2, goal)
        return second if second.value[0] == math.inf else super().variances(rows, goal)
