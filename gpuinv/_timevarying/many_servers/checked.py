"""The answer to a question about many servers: plan, solve, read, and compare."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ..._backend.device import Device
from ..._base.accuracy import Estimate
from ..._base.grouping import groups_of
from ..._base.progress import track_several
from ..._base.types import Host
from ..._distributions.goal import SMALLEST_FLOAT, Goal, Kind, convert, plain_domain, scatter
from ..._distributions.law import Law
from ..._distributions.single import SingleLaw
from ..._inversion.refinement import better, refine
from ..core.attempts import LEAST_PATIENCE, READING_SHARE, TYPICAL_TAIL, OpenAnswers, patience_for
from ..core.clock import Clock
from ..core.crossings import LEVEL_ACCURACY, Crossed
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

#: The answers with some numbers, from a law, for its rows and to a goal.
Ask = Callable[[Law, Host, Host, Goal], Estimate]


class _Call(NamedTuple):
    """Answers of one kind: the row of each, how to get them, and the accuracy in probabilities."""

    rows: Host
    ask: Ask
    accuracy: float
    goal: Goal


@dataclass(frozen=True, eq=False, repr=False)
class Checked(Crossed):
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
        inner, own = goal.through(domain, kind), x[is_inside]

        def ask(law: Law, rows: Host, numbers: Host, goal: Goal) -> Estimate:
            if isinstance(law, Delays) and domain == "sf":
                return law.tails(rows, own[numbers])
            return law.pairs(domain, rows, own[numbers], goal)

        accuracy = inner.least_allowed(TYPICAL_TAIL)
        if domain == "density" and not self.is_discrete:
            accuracy *= _FOR_SUMMARIES * float(self.scales(rows[:1])[0])
        parts = (
            [(is_inside, self._answers(_Call(rows[is_inside], ask, accuracy, inner)))]
            if own.size
            else []
        )
        return convert(domain, kind, scatter(x.shape, parts, 1.0 * (is_below & (domain == "sf"))))

    def masses_at_infinity(self, rows: Host, goal: Goal) -> Estimate:
        may = np.zeros(rows.size, dtype=bool)
        if not (self.is_discrete or self.question.is_served):
            may = self.limits.may_lose(rows)

        def ask(law: Law, rows: Host, _: Host, goal: Goal) -> Estimate:
            return law.masses_at_infinity(rows, goal)

        accuracy = goal.least_allowed(TYPICAL_TAIL)
        parts = [(may, self._answers(_Call(rows[may], ask, accuracy, goal)))] if may.any() else []
        return convert("sf", "sf", scatter(rows.shape, parts, 0.0))

    def quantiles(self, upper: bool, rows: Host, q: Host, goal: Goal) -> Estimate:
        if self.is_discrete:
            return super().quantiles(upper, rows, q, goal)

        def ask(law: Law, rows: Host, numbers: Host, goal: Goal) -> Estimate:
            return law.quantiles(upper, rows, q[numbers], goal)

        accuracy = float(np.minimum(q, 1 - q).min()) * self._relative(rows, 1, goal)
        return self._answers(_Call(rows, ask, accuracy, goal))

    def crossings(self, rows: Host, levels: Host, goal: Goal) -> Estimate:
        def ask(law: Law, rows: Host, numbers: Host, goal: Goal) -> Estimate:
            assert isinstance(law, Crossed)
            return law.crossings(rows, levels[numbers], goal)

        accuracy = LEVEL_ACCURACY * float(np.minimum(levels, 1 - levels).min())
        return self._answers(_Call(rows, ask, accuracy, goal))

    def _relative(self, rows: Host, order: int, goal: Goal) -> float:
        """The error that is allowed in a typical moment of that order, relative to its size."""
        size = float(self.scales(rows).min()) ** order
        return min(goal.least_allowed(size) / size, TYPICAL_TAIL)

    def _summaries(self, rows: Host, order: int, ask: Ask, goal: Goal) -> Estimate:
        """They are inf where a job may be lost, and 0 where the law is."""
        is_endless = np.zeros(rows.size, dtype=bool)
        if not (self.is_discrete or self.question.is_served):
            is_endless = self.limits.may_lose(rows)
        accuracy = _FOR_SUMMARIES**order * self._relative(rows, order, goal)
        parts = []
        if (is_open := ~is_endless & (self.support(rows)[1] > 0)).any():
            found = self._answers(_Call(rows[is_open], ask, accuracy, goal))
            parts.append((is_open, found._replace(value=np.maximum(found.value, 0))))
        return scatter(rows.shape, parts, np.where(is_endless, np.inf, 0))

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        return self._summaries(
            rows, order, lambda law, rows, _, goal: law.moments(rows, order, goal), goal
        )

    def variances(self, rows: Host, goal: Goal) -> Estimate:
        return self._summaries(rows, 2, lambda law, rows, _, goal: law.variances(rows, goal), goal)

    def transforms(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        def ask(law: Law, rows: Host, _: Host, goal: Goal) -> Estimate:
            value, error, cause = law.transforms(rows, s, goal)
            return Estimate(s * value, np.abs(s) * error, cause)

        value, error, cause = self._answers(_Call(rows, ask, goal.least_allowed(1.0), goal))
        return Estimate(value / s, error / np.abs(s), cause)

    def _answers(self, call: _Call) -> Estimate:
        """Block by block: at rising resolutions, and what that misses with shorter steps."""
        blocks, parts = self._blocks(call.rows), []
        for numbers in track_several(blocks, "scenarios"):
            found = _Comparison(self, call, numbers).at_rising_resolutions()
            is_missed = ~(found.error <= call.goal.allowed(found.value) + SMALLEST_FLOAT)
            missed = is_missed.reshape(numbers.size, -1).any(axis=1)
            if missed.any() and (
                again := _Comparison(self, call, numbers[missed]).for_small_tails()
            ):
                best = better(found.take(missed), again)
                found.put(missed, best)
                found = found._replace(cause=best.cause)
            parts.append((numbers, found))
        return scatter((call.rows.size, *parts[0][1].value.shape[1:]), parts, np.nan)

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

    def restricted(self, rows: Host) -> tuple["Checked", Host]:
        """The same for only the scenarios of `rows`, and those rows as it numbers them."""
        if self.question.weights is not None:
            return self, rows
        scenarios, numbers = np.unique(scenario_of(rows), return_inverse=True)
        chain = self.chain.on(self.chain.schedule.of_scenarios(scenarios))
        return replace(self, chain=chain), site(numbers, time_of(rows))


class _Comparison:
    """Attempts at some answers of a call. One that has settled is not solved or read again."""

    def __init__(self, law: Checked, call: _Call, numbers: Host) -> None:
        self.law, self.call, self.numbers = law, call, numbers
        self.answers = OpenAnswers(numbers.size)
        self.wider, self.patience = 1.0, math.inf
        self.is_by_matrix = False
        self._planned: tuple[Any, CountPlan, InitialCount | None] | None = None

    def at_rising_resolutions(self) -> Estimate:
        def attempts() -> Iterator[Estimate]:
            for resolution in islice(resolutions(self.call.accuracy), _MOST_ATTEMPTS):
                if not (found := self._attempt(resolution)):
                    return
                yield found

        allowed = self.call.goal.allowed
        return refine(
            attempts(), allowed, _SHARP, reading_share=READING_SHARE, on_settled=self.answers.close
        )

    def for_small_tails(self) -> Estimate | None:
        """With ever shorter steps, and more counts while those that are left out matter."""

        def attempts(found: Estimate | None) -> Iterator[Estimate]:
            depth = _FIRST_DEPTH
            for attempt in range(1, _MOST_SMALL_ATTEMPTS + 1):
                if not found:
                    return
                yield found
                if np.any(found.error > READING_SHARE * allowed(found.value)):
                    depth = min(2 * depth, _MOST_DEPTH)
                found = self._attempt(with_small_tails(attempt, depth))

        allowed, self.patience = self.call.goal.allowed, LEAST_PATIENCE
        if not (first := self._attempt(with_small_tails(0, _FIRST_DEPTH))):
            return None
        return refine(attempts(first), allowed, _SMALL, margin=0, on_settled=self.answers.close)

    def _attempt(self, resolution: CountResolution) -> Estimate | None:
        """None if it would take too long."""
        numbers, goal = self.numbers[self.answers.is_open], self.call.goal
        law, rows = self.law.restricted(self.call.rows[numbers])
        if not (solution := self._solved(law, rows, resolution, goal.device)):
            return None
        inner = goal.share(READING_SHARE)
        found = self.call.ask(law.reading(solution, rows), rows, numbers, inner)
        return self.answers.attempt([(self.answers.is_open, found)])

    def _plan(
        self, law: Checked, rows: Host, resolution: CountResolution
    ) -> tuple[CountPlan, InitialCount | None]:
        """The envelope is predicted again only for other answers, or for more counts."""
        key = self.answers.is_open.tobytes(), resolution.depth, resolution.pieces, self.wider
        if not self._planned or self._planned[0] != key:
            self._planned = key, *law.plan(rows, resolution, self.wider)
        _, plan, start = self._planned
        return replace(plan, resolution=resolution), start

    def _solved(
        self, law: Checked, rows: Host, resolution: CountResolution, device: Device
    ) -> CountSolution | None:
        """With more counts for as long as too much mass is lost."""
        for remaining in range(_MOST_WIDENINGS, -1, -1):
            plan, start = self._plan(law, rows, resolution)
            # Effort goes by scenario, so that an answer does not depend on the size of its batch.
            work = plan.work / len(plan.servers) * (plan.width if self.is_by_matrix else 1)
            if math.isinf(self.patience):
                self.patience = patience_for(work)
            if (resolution.attempt > 1 or resolution.keeps_digits) and (
                work > self.patience or not plan.fits
            ):
                return None
            plan.check()
            solution = CountSolution.of(plan, start, device)
            self.is_by_matrix = solution.is_by_matrix
            if not (remaining and solution.is_too_narrow):
                break
            self.wider *= _WIDER
        return solution
