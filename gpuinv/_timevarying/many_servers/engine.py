"""The engine of many servers: the ways to answer a question, and the plans of each."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._backend.device import Device
from ..._base.accuracy import Estimate
from ..._base.grouping import groups_of
from ..._base.types import Host
from ..._distributions.goal import Goal, Kind, convert, plain_domain, scatter
from ..._distributions.law import Law
from ..._distributions.single import SingleLaw
from ..core import requests
from ..core.clock import Clock
from ..core.crossings import LEVEL_ACCURACY, Crossed
from ..core.driver import (
    READING_SHARE,
    TYPICAL_TAIL,
    Attempts,
    Part,
    Refined,
    Refinement,
    Request,
    Way,
    answer,
)
from ..core.question import Question
from ..core.schedule import ROUNDING
from ..core.sites import scenario_of, site, time_of
from .arrivals import Arrivals
from .chain import Chain
from .counts import Counts
from .delays import Delays
from .limits import Limits
from .plan import CountPlan, CountResolution, resolutions, with_small_tails
from .roster import Roster
from .solution import CountSolution
from .start import InitialCount

#: The accuracy in the probabilities, over the relative error of a moment or a density; tuned so
#: that real days need no third attempt.
_FOR_SUMMARIES = 0.1
#: The most attempts: at rising resolutions, and with ever shorter steps for small tails.
_MOST_ATTEMPTS, _MOST_SMALL_ATTEMPTS = 7, 8
#: The nats of the mass that an attempt for small tails may lose: at first, and at most.
_FIRST_DEPTH, _MOST_DEPTH = 64.0, 640.0
#: Counts that prove too few are planned again for this many times the nats, and this often.
_WIDER, _MOST_WIDENINGS = 1.8, 4
#: The entries of the states of the scenarios that are solved together: 128 MiB with their means.
_STATES_PER_BLOCK = 2**23
_SHARP = "The queue changes too sharply to be resolved; ask for a looser tolerance."
_SMALL = (
    "The probability is too small to keep its digits at an effort that can be afforded; ask for "
    "`atol`, or a looser tolerance."
)


@dataclass(frozen=True, eq=False, repr=False)
class ManyServersEngine(Crossed):
    question: Question
    chain: Chain
    #: None in the periodic regime.
    initial: SingleLaw | None

    @cached_property
    def _roster(self) -> Roster:
        return Roster(self.chain, Clock(self.chain.schedule, self.initial is None))

    @cached_property
    def limits(self) -> Limits:
        return Limits(
            self.question, self._roster, InitialCount.ends(self.initial) if self.initial else None
        )

    @property
    def is_discrete(self) -> bool:
        return self.question.is_count

    def scales(self, rows: Host) -> Host:
        return self.limits.scales(rows)

    def support(self, rows: Host) -> tuple[Host, Host]:
        return self.limits.support(rows)

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        domain = plain_domain(kind)
        distinct, row = np.unique(rows, return_inverse=True)
        least, most = (end[row] for end in self.support(distinct))
        rounding: Host = 0
        if not self.is_discrete:
            # A wait has an atom where the servers return, and x may miss that time by rounding.
            latest = time_of(self.question.latest_sites(distinct)).max(initial=0)
            rounding = 2 * ROUNDING * (latest + x)
        is_below = x + rounding < least
        is_inside = ~is_below & ((x <= most) if domain == "density" else (x < most))
        inner = goal.through(domain, kind)

        def ask(law: Law, rows: Host, x: Host, goal: Goal) -> Estimate:
            if isinstance(law, Delays) and domain == "sf":
                return law.tails(rows, x)
            return law.pairs(domain, rows, x, goal)

        accuracy = inner.least_allowed(TYPICAL_TAIL)
        if domain == "density" and not self.is_discrete:
            accuracy *= _FOR_SUMMARIES * float(self.scales(rows[:1])[0])
        outside = 1.0 * (is_below & (domain == "sf"))
        found = self._where(is_inside, Request(rows, x, ask, inner), accuracy, outside)
        return convert(domain, kind, found)

    def _may_lose(self, rows: Host) -> Host:
        if self.is_discrete or self.question.is_served:
            return np.zeros(rows.size, dtype=bool)
        return self.limits.may_lose(rows)

    def masses_at_infinity(self, rows: Host, goal: Goal) -> Estimate:
        request, accuracy = (
            requests.masses_at_infinity(rows, goal),
            goal.least_allowed(TYPICAL_TAIL),
        )
        return convert("sf", "sf", self._where(self._may_lose(rows), request, accuracy, 0.0))

    def quantiles(self, upper: bool, rows: Host, q: Host, goal: Goal) -> Estimate:
        if self.is_discrete:
            return super().quantiles(upper, rows, q, goal)
        accuracy = float(np.minimum(q, 1 - q).min()) * self._relative(rows, 1, goal)
        return self._answers(requests.quantiles(upper, rows, q, goal), accuracy)

    def crossings(self, rows: Host, levels: Host, goal: Goal) -> Estimate:
        accuracy = LEVEL_ACCURACY * float(np.minimum(levels, 1 - levels).min())
        return self._answers(requests.crossings(rows, levels, goal), accuracy)

    def _relative(self, rows: Host, order: int, goal: Goal) -> float:
        """The error that is allowed in a typical moment of that order, relative to its size."""
        size = float(self.scales(rows).min()) ** order
        return min(goal.least_allowed(size) / size, TYPICAL_TAIL)

    def _summaries(self, request: Request[Law], order: int) -> Estimate:
        """They are inf where a job may be lost, and 0 where the law is."""
        rows, is_endless = request.rows, self._may_lose(request.rows)
        accuracy = _FOR_SUMMARIES**order * self._relative(rows, order, request.goal)
        is_open = ~is_endless & (self.support(rows)[1] > 0)
        found = self._where(is_open, request, accuracy, np.where(is_endless, np.inf, 0))
        return found._replace(value=np.maximum(found.value, 0))

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        return self._summaries(requests.moments(rows, order, goal), order)

    def variances(self, rows: Host, goal: Goal) -> Estimate:
        request = requests.by_row(lambda law, rows, goal: law.variances(rows, goal), rows, goal)
        return self._summaries(request, 2)

    def transforms(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        def ask(law: Law, rows: Host, goal: Goal) -> Estimate:
            value, error, cause = law.transforms(rows, s, goal)
            return Estimate(s * value, np.abs(s) * error, cause)

        request = requests.by_row(ask, rows, goal)
        value, error, cause = self._answers(request, goal.least_allowed(1.0))
        return Estimate(value / s, error / np.abs(s), cause)

    def _where(
        self, is_open: Host, request: Request[Law], accuracy: float, known: Host
    ) -> Estimate:
        """The answers that are open, and the `known` ones elsewhere."""
        parts = [(is_open, self._answers(request.take(is_open), accuracy))] if is_open.any() else []
        return scatter(is_open.shape, parts, known)

    def _answers(self, request: Request[Law], accuracy: float) -> Estimate:
        """`accuracy` is the error that is allowed in a probability."""

        def ways(_: Request[Law]) -> list[Way[Law]]:
            return [_AtRisingResolutions(self, accuracy), _InShortSteps(self)]

        return answer(request, self._blocks(request.rows), ways)

    def _blocks(self, rows: Host) -> list[Host]:
        """The numbers of the rows that are solved together. Their states must fit in a budget."""
        if self.question.weights is not None:
            return [np.arange(rows.size)]
        chain, scenarios = self.chain, scenario_of(rows)
        # The counts are not planned yet, so they are guessed from the servers.
        counts = 4 * int(chain.servers.max()) + 100
        return groups_of(scenarios // max(1, _STATES_PER_BLOCK // (counts * chain.schedule.size)))

    def plan(
        self, rows: Host, resolution: CountResolution, wider: float = 1.0
    ) -> tuple[CountPlan, InitialCount | None]:
        """For all scenarios, as far as `rows` need them."""
        chain, clock, times = self.chain, self._roster.clock, self.question.times(rows)
        first_steps = min(chain.lengths[0], 1 / chain.service_rates[0])
        end = chain.schedule.ends[0] if clock.is_cyclic else times[-1] or first_steps
        # Small tails need short steps between any two times that are asked for.
        cuts = np.append(times if resolution.keeps_digits else [], end)
        every = np.arange(chain.schedule.scenarios)
        last_servers = clock.speed(every, np.full(every.size, end)).astype(np.int64)
        start = None
        if self.initial:
            start = InitialCount.of(self.initial, resolution.depth, resolution.keeps_digits)
        steps = chain.on(chain.schedule.cut_at(cuts))
        return CountPlan.of(steps, last_servers, start, resolution, wider), start

    def reading(self, solution: CountSolution, rows: Host) -> Law:
        if self.is_discrete:
            return Counts(self.question, solution)
        plan = solution.plan
        waiting = int((plan.envelope.lows + plan.envelope.sizes - plan.servers).max())
        places = max(min(waiting, self.chain.room), 1)
        roster = replace(self._roster, places=places, nats=plan.resolution.depth)
        return Delays(Arrivals(self.question, solution, roster, np.unique(rows)), self.limits)

    def restricted(self, rows: Host) -> tuple["ManyServersEngine", Host]:
        """The same for only the scenarios of `rows`, and those rows as it numbers them."""
        if self.question.weights is not None:
            return self, rows
        scenarios, numbers = np.unique(scenario_of(rows), return_inverse=True)
        chain = self.chain.on(self.chain.schedule.of_scenarios(scenarios))
        return replace(self, chain=chain), site(numbers, time_of(rows))


class _CountAttempt(NamedTuple):
    """The `plan` for the `rows` that are open, in an `engine` with just their scenarios."""

    engine: ManyServersEngine
    rows: Host
    plan: CountPlan
    start: InitialCount | None


class _ByCounts(Refined[Law, _CountAttempt], ABC):
    """The law of the count goes through the steps. What one attempt learns serves the next."""

    def __init__(self, engine: ManyServersEngine) -> None:
        self.engine, self.wider, self.is_by_matrix = engine, 1.0, False

    @abstractmethod
    def _resolutions(self, goal: Goal, attempts: Attempts) -> Iterator[CountResolution]: ...

    def plans(self, request: Request[Law], attempts: Attempts) -> Iterator[_CountAttempt]:
        """The envelope is predicted again only for other answers, or for more counts."""
        last_key = None
        for resolution in self._resolutions(request.goal, attempts):
            key = attempts.is_open.tobytes(), resolution.depth, resolution.pieces, self.wider
            if key != last_key:
                engine, rows = self.engine.restricted(request.rows[attempts.is_open])
                last_key, (plan, start) = key, engine.plan(rows, resolution, self.wider)
            yield _CountAttempt(engine, rows, replace(plan, resolution=resolution), start)

    def work(self, plan: _CountAttempt) -> float:
        counts = plan.plan
        is_optional = counts.resolution.attempt >= self.refinement.sure_attempts
        if is_optional and not counts.fits:
            return math.inf
        return counts.work / len(counts.servers) * (counts.width if self.is_by_matrix else 1)

    def solve(self, plan: _CountAttempt, rows: Host, device: Device) -> Iterator[Part[Law]]:
        """With more counts for as long as too much mass is lost."""
        engine, rows, counts, start = plan
        for remaining in range(_MOST_WIDENINGS, -1, -1):
            counts.check()
            solution = CountSolution.of(counts, start, device)
            self.is_by_matrix = solution.is_by_matrix
            if not (remaining and solution.is_too_narrow):
                break
            self.wider *= _WIDER
            counts, start = engine.plan(rows, counts.resolution, self.wider)
            if math.isinf(self.work(plan._replace(plan=counts))):
                break  # what is lost counts in the error
        yield Part(np.arange(rows.size), engine.reading(solution, rows), rows)


class _AtRisingResolutions(_ByCounts):
    name, refinement = "the chain of counts", Refinement(_SHARP)

    def __init__(self, engine: ManyServersEngine, accuracy: float) -> None:
        super().__init__(engine)
        self.accuracy = accuracy

    def _resolutions(self, goal: Goal, attempts: Attempts) -> Iterator[CountResolution]:
        return islice(resolutions(self.accuracy), _MOST_ATTEMPTS)


class _InShortSteps(_ByCounts):
    """For small tails: ever shorter steps, and more counts while those that are left out matter."""

    name = "that chain in short steps"
    refinement = Refinement(_SMALL, noise_margin=0, sure_attempts=0)

    def _resolutions(self, goal: Goal, attempts: Attempts) -> Iterator[CountResolution]:
        depth = _FIRST_DEPTH
        for attempt in range(_MOST_SMALL_ATTEMPTS):
            found = attempts.latest
            if found and np.any(found.error > READING_SHARE * goal.allowed(found.value)):
                depth = min(2 * depth, _MOST_DEPTH)
            yield with_small_tails(attempt, depth)
