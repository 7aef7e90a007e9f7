"""The driver of the time-varying queues: ways, plans, solve, read, compare.

A model picks its ways. A way makes ever finer plans, and solves each. The driver reads the answers
from the solutions, compares them, and hands what is missed to the next way. See "The self-check"
in docs/method.md.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Generic, NamedTuple, TypeVar, final

import numpy as np

from ..._backend.device import Device
from ..._base import effort
from ..._base.accuracy import Estimate
from ..._base.progress import track_several
from ..._base.types import Host
from ..._distributions.goal import SMALLEST_FLOAT, Goal, scatter
from ..._inversion.refinement import NOISE_MARGIN, better, refine

#: What answers are read from. It is mostly a law.
Source = TypeVar("Source")
#: Whatever a way needs to know for one attempt. It is made on the host.
AttemptPlan = TypeVar("AttemptPlan")

#: The probability at which a relative tolerance is turned into an absolute one; tuned.
TYPICAL_TAIL = 1e-2
#: The part of the tolerance for a reading's own quadrature, search or basis.
READING_SHARE = 1 / 4
#: A further attempt may cost three times the patience, or this many times the first attempt. Both
#: were tuned, and hold with or without Numba, so that a result does not depend on it.
_LEAST_PATIENCE, _TIMES_THE_FIRST = 3 * effort.PATIENCE, 10


@dataclass(frozen=True)
class Request(Generic[Source]):
    """Answers of one kind. Each has a row, and a point such as x or a level."""

    rows: Host
    points: Host
    #: The answers at some rows and points, to a goal.
    ask: Callable[[Source, Host, Host, Goal], Estimate]
    goal: Goal

    def take(self, chosen: Host) -> "Request[Source]":
        return replace(self, rows=self.rows[chosen], points=self.points[chosen])

    def put_to(self, source: Source) -> Estimate:
        return self.ask(source, self.rows, self.points, self.goal)


class Part(NamedTuple, Generic[Source]):
    """A solution for the `chosen` ones among some rows. It numbers those as `rows`."""

    chosen: Host
    source: Source
    rows: Host


class Way(ABC, Generic[Source]):
    """A method that may answer a request."""

    @property
    @abstractmethod
    def name(self) -> str:
        """As a warning gives it."""

    @abstractmethod
    def _answers(self, request: Request[Source]) -> Estimate | None: ...

    @final
    def answers(self, request: Request[Source]) -> Estimate | None:
        """None if they would cost too much."""
        if found := self._answers(request):
            request.goal.note_way(self.name)
        return found


class Attempts:
    """Those that have been made so far. Only answers that are open are solved and read again."""

    def __init__(self, size: int) -> None:
        self.is_open = np.ones(size, dtype=bool)
        self.latest: Estimate | None = None
        self._settled: Host = np.nan

    def close(self, is_settled: Host) -> None:
        self.is_open = ~is_settled.reshape(self.is_open.size, -1).all(axis=1)

    def add(self, parts: list[tuple[Host, Estimate]]) -> Estimate:
        """All answers as `refine` takes them, from the `parts` that were read."""
        self.latest = _gathered(self.is_open.size, parts, self._settled)
        # `refine` keeps a finite value where it gets NaN, but an infinite one must be repeated.
        self._settled = np.where(np.isinf(self.latest.value), self.latest.value, np.nan)
        return self.latest


class Refinement(NamedTuple):
    """How a way's attempts are compared. The first four are as `refine` takes them."""

    cause: str
    is_rough: bool = False
    reading_share: float = READING_SHARE
    noise_margin: float = NOISE_MARGIN
    #: The attempts that are made whatever they cost. A way with none only improves on another.
    sure_attempts: int = 2
    #: Whether an answer that has settled is left out of further attempts.
    closes_answers: bool = True
    #: If each attempt divides the error by this, Richardson's extrapolation takes that error out.
    error_ratio: float | None = None


class Refined(Way[Source], ABC, Generic[Source, AttemptPlan]):
    """A way that makes attempts at rising resolutions, until they agree."""

    @property
    @abstractmethod
    def refinement(self) -> Refinement: ...

    @abstractmethod
    def plans(self, request: Request[Source], attempts: Attempts) -> Iterator[AttemptPlan]:
        """Each is taken once the attempts before it have been compared."""

    @abstractmethod
    def solve(self, plan: AttemptPlan, rows: Host, device: Device) -> Iterator[Part[Source]]:
        """Each part is read before the next is made, which bounds the memory."""

    def work(self, plan: AttemptPlan) -> float:
        """That of one scenario, so that an answer does not depend on the size of its batch."""
        return 0.0

    def _answers(self, request: Request[Source]) -> Estimate | None:
        rules, attempts = self.refinement, Attempts(request.rows.size)
        estimates = self._estimates(request, attempts)
        if rules.error_ratio:
            estimates = _extrapolated(estimates, rules.error_ratio)
        if not (first := next(estimates, None)):
            return None
        return refine(
            chain([first], estimates),
            request.goal.allowed,
            rules.cause,
            rough=rules.is_rough,
            margin=rules.noise_margin,
            reading_share=rules.reading_share,
            on_settled=attempts.close if rules.closes_answers else None,
        )

    def _estimates(self, request: Request[Source], attempts: Attempts) -> Iterator[Estimate]:
        rules, patience = self.refinement, _LEAST_PATIENCE
        goal = request.goal.share(rules.reading_share)
        for number, plan in enumerate(self.plans(request, attempts)):
            if number == 0 and rules.sure_attempts:
                patience = max(patience, _TIMES_THE_FIRST * self.work(plan))
            if number >= rules.sure_attempts and self.work(plan) > patience:
                return
            places, parts = np.flatnonzero(attempts.is_open), []
            for chosen, source, rows in self.solve(plan, request.rows[places], goal.device):
                own = places[chosen]
                parts.append((own, request.ask(source, rows, request.points[own], goal)))
            yield attempts.add(parts)


def _extrapolated(estimates: Iterator[Estimate], error_ratio: float) -> Iterator[Estimate]:
    earlier = None
    for value, error, _ in estimates:
        change = 0 if earlier is None else np.nan_to_num(value - earlier, posinf=0, neginf=0)
        yield Estimate(value + change / (error_ratio - 1), error)
        earlier = value


def answer(
    request: Request[Source],
    blocks: list[Host],
    ways: Callable[[Request[Source]], Iterable[Way[Source]]],
) -> Estimate:
    """Block by block, each of the `ways` in turn takes the answers that the others have missed."""
    parts = []
    for block in track_several(blocks, "scenarios"):
        own = request.take(block)
        parts.append((block, _by_ways(own, iter(ways(own)))))
    return _gathered(request.rows.size, parts, np.nan)


def in_groups(request: Request[Source], ways: Iterable[tuple[Host, Way[Source]]]) -> Estimate:
    """Each of some `ways` takes the answers that come with it, whatever that costs."""
    parts = [(own, _surely(way, request.take(own))) for own, way in ways if own.size]
    return _gathered(request.rows.size, parts, 0.0)


def _surely(way: Way[Source], request: Request[Source]) -> Estimate:
    found = way.answers(request)
    assert found, "the first way must make attempts that are sure"
    return found


def _by_ways(request: Request[Source], ways: Iterator[Way[Source]]) -> Estimate:
    found = _surely(next(ways), request).mapped(np.array)
    while (missed := _missed(found, request.goal)).size and (way := next(ways, None)):
        if again := way.answers(request.take(missed)):
            best = better(found.take(missed), again)
            found.put(missed, best)
            found = found._replace(cause=best.cause)
    return found


def _missed(found: Estimate, goal: Goal) -> Host:
    is_met = found.error <= goal.allowed(found.value) + SMALLEST_FLOAT
    return np.flatnonzero(~is_met.reshape(len(found.value), -1).all(axis=1))


def _gathered(size: int, parts: list[tuple[Host, Estimate]], fill: Host) -> Estimate:
    return scatter((size, *parts[0][1].value.shape[1:]), parts, fill)
