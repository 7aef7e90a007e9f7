"""Which calls a batch's tables serve, and what becomes of the scenarios that they miss."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...._backend.calls import Call
from ...._backend.canvas import Canvas
from ...._backend.device import HOST, device_of
from ...._base.accuracy import Tolerance
from ...._base.grouping import groups_of
from ...._base.types import Array, Host
from ...._distributions.answers import Values
from ...._distributions.goal import Goal
from ...._distributions.lattices import constant_of
from ...._distributions.statistic import Statistic
from ...core.clock import Clock
from ...core.question import Question
from ...core.scenarios import require_usable
from ...core.schedule import Schedule
from ...core.setting import Setting
from ..basis.steps import LEAST_SCENARIOS
from ..plan.problem import Problem
from ..plan.solver import FINEST_IN_A_BASIS
from ..plan.starts import EMPTY, Given
from ..questions.engine import OneServerEngine
from .counts import CountProbabilities, CountQuantiles, MeanCount
from .readers import BatchReader, Moments, Probabilities, Quantiles
from .rounds import Round
from .solved import Solutions
from .survey import Survey, UnfitError
from .terms import BatchRows

#: Each round takes the scenarios that are left, with a plan of their own and this much more
#: accuracy; tuned.
_MOST_ROUNDS, _GAIN_PER_ROUND = 3, 10.0
#: An aim is for the worst answer, so one that is this many times too fine for a basis is tried.
_HOPE = 5.0
#: The host's work for each interval is repaid up to this many intervals; measured.
_MOST_INTERVALS = 4096
#: More values of x are quicker to interpolate, and each level takes its own share of the memory.
_MOST_POINTS, _MOST_LEVELS = 256, 16
#: The range of x, in service times, that a batch's line resolves at no extra cost.
_NEAREST, _FARTHEST = 1e-6, 1e6


@dataclass(frozen=True)
class BatchCall:
    """A call on the scenarios of `setting`, whose service and start are smooth if it `fits`."""

    setting: Setting
    solutions: Solutions
    question: Question
    statistic: Statistic
    call: Call

    @cached_property
    def _points(self) -> Host:
        """x, n or q. A moment has none."""
        return next((p for name, p in self.call.points.items() if name != "t"), np.zeros(1))

    @cached_property
    def _start(self) -> Given:
        initial = self.setting.initial
        return Given(initial) if initial and constant_of(initial) != 0 else EMPTY

    @property
    def fits(self) -> bool:
        """Whether tables may serve, as far as can be told without a look at the rates."""
        call, initial, t = self.call, self.setting.initial, self.call.points["t"]
        if call.paired or initial is None or len(call.scenarios["rates"]) < LEAST_SCENARIOS:
            return False
        laws = {*self.setting.laws, *filter(None, [self._start.law])}
        if any(law.is_rough or law.mass_at_zero for law in laws):
            return False
        is_timed = t.size > 0 and np.isfinite(t).all() and max(t.real.max(), t.imag.max()) > 0
        return bool(is_timed and self._has_plain_points(max(law.scale for law in laws)))

    def _has_plain_points(self, scale: float) -> bool:
        name, points, is_count = self.statistic.name, self._points, self.question.is_count
        if name == "moment":
            return self.statistic.order == 1 or (self.statistic.order > 1 and not is_count)
        if name in ("ppf", "isf"):
            return 0 < points.size <= _MOST_LEVELS and bool(np.all((points > 0) & (points < 1)))
        is_plain = (points == 0) | ((points > _NEAREST * scale) & (points < _FARTHEST * scale))
        if is_count:
            is_plain = (points >= 0) & (points < _FARTHEST) & (points == np.floor(points))
        is_served = name in ("sf", "cdf") or (name == "density" and is_count)
        return is_served and 0 < points.size <= _MOST_POINTS and bool(is_plain.all())

    def values(self) -> Values:
        """Scenarios that no round has served, and all if none could, are asked one by one."""
        setting, scenarios = self.setting, self.call.scenarios
        setting.check(self.call.points["t"])
        for name in ("rates", "speeds"):  # those of a Dask array are first seen here
            require_usable(name, scenarios[name], scenarios["numbers"][:, 0], setting.shape)
        groups = _of_like_speeds(scenarios["speeds"])
        if setting.weights is not None:
            found = self._pooled(setting.weights) if len(groups) == 1 else None
            return self._shaped(*found) if found else self._one_by_one(self.call)
        shape = len(scenarios["rates"]), self.call.points["t"].size * self._points.size
        values = Canvas(self.call.home, shape)
        errors = Canvas(self.call.home, shape if self.call.wants_error else (0, 0))
        is_left = np.ones(shape[0], dtype=bool)
        for members, (value, error), is_missed in (part for g in groups for part in self._each(g)):
            values.write(members, value)
            if self.call.wants_error:
                errors.write(members, error)
            is_left[members] = is_missed
        if is_left.all():
            return self._one_by_one(self.call)
        if (left := np.flatnonzero(is_left)).size:
            # A few scenarios do not repay the launches of a device.
            call = replace(self.call, scenarios={n: a[left] for n, a in scenarios.items()})
            call = replace(call, device=HOST, home=HOST) if left.size < LEAST_SCENARIOS else call
            for canvas, found in zip((values, errors), self._one_by_one(call), strict=True):
                if found is not None:
                    xp = device_of(found).xp
                    canvas.write(left, xp.reshape(xp.astype(found, xp.float64), (left.size, -1)))
        return self._shaped(values.array, errors.array)

    def _one_by_one(self, call: Call) -> Values:
        return self.setting.answers(self.question, self.statistic, call).values()

    def _shaped(self, values: Array, errors: Array) -> Values:
        xp, shape = device_of(values).xp, (-1, self._points.size)[: len(self.call.points)]
        is_whole = self.question.is_count and self.statistic.name in ("ppf", "isf")
        if is_whole and bool(xp.all(xp.isfinite(values))):
            values = xp.astype(values, xp.int64)
        return xp.reshape(values, shape), xp.reshape(
            errors, shape
        ) if self.call.wants_error else None

    def _each(self, members: Host) -> Iterator[tuple[Host, tuple[Array, Array], Host]]:
        """Parts of `members` with their answers, and which of those missed, round by round."""
        with suppress(UnfitError):
            for number in range(_MOST_ROUNDS):
                if members.size < LEAST_SCENARIOS:
                    return
                missed, current = [], self._round(members, number)
                for part, (values, errors, is_missed) in current.each():
                    yield members[part], (values, errors), is_missed
                    missed.append(members[part][is_missed])
                before, members = members.size, np.concatenate(missed)
                is_finest = current.reader.accuracy < 3 * FINEST_IN_A_BASIS
                if (number or is_finest) and 2 * members.size > before:
                    return

    def _pooled(self, weights: Host) -> tuple[Array, Array] | None:
        members = np.flatnonzero(weights)
        with suppress(UnfitError):
            for number in range(_MOST_ROUNDS - 1 if members.size >= LEAST_SCENARIOS else 0):
                values, errors, is_missed = self._round(members, number).pooled(weights[members])
                if not is_missed.any():
                    return values, errors
        return None

    def _round(self, members: Host, number: int) -> Round:
        setting, scenarios, t = self.setting, self.call.scenarios, self.call.points["t"]
        speeds, is_windows = scenarios["speeds"][members[:1]], np.iscomplexobj(t)
        whole = Schedule.of(setting.durations, np.ones(speeds.shape), setting.laws, speeds)
        starts, stops = np.minimum([t.real, t.imag if is_windows else t], whole.ends[0])
        schedule = whole.cut_at(stops.max(keepdims=True))
        if schedule.size > _MOST_INTERVALS:
            raise UnfitError
        is_run = members[-1] - members[0] < members.size
        rates = scenarios["rates"][slice(members[0], members[-1] + 1) if is_run else members]
        shared, clock = Problem(schedule, self._start), Clock(whole, is_cyclic=False)
        rates, is_pooled = rates[:, : schedule.size], setting.weights is not None
        survey = Survey.of(self.call.device, shared, clock, rates, leaves_odd=not is_pooled)
        accuracy, tolerance = self._accuracy(survey, speeds)
        accuracy = max(accuracy / _GAIN_PER_ROUND**number, FINEST_IN_A_BASIS)
        times = starts if is_windows else None, stops
        rows = BatchRows(survey, self.question.quantity, *times, may_be_singular=number > 0)
        return Round(self._reader(rows, accuracy), self.solutions, rates, tolerance, number)

    @property
    def _levels(self) -> Host:
        return self._points if self.statistic.name == "isf" else 1 - self._points

    def _accuracy(self, survey: Survey, speeds: Host) -> tuple[float, Tolerance]:
        """What the sample would need of its tails if it were asked alone, and its tolerance."""
        rates = np.pad(survey.sample, [(0, 0), (0, speeds.size - survey.envelope.size)])
        scenarios = {"rates": rates, "speeds": speeds, "numbers": np.zeros((len(rates), 1))}
        setting, call = replace(self.setting, weights=None), replace(self.call, scenarios=scenarios)
        answers = setting.answers(self.question, self.statistic, call)
        assert isinstance(answers.law, OneServerEngine)
        planner, goal = answers.law.planner, Goal(HOST, answers.tolerance.allowed)
        if not (rows := answers.rows[answers.known]).size:
            raise UnfitError
        if self.statistic.name == "moment":
            aim = planner.for_moments(rows, self.statistic.order, goal)
        elif self.statistic.name not in ("ppf", "isf"):
            aim = planner.for_probabilities("sf", self._points, goal)
        elif self.question.is_count:
            aim = planner.for_crossings(self._levels)
        else:
            aim = planner.for_quantiles(rows, self._levels, goal)
        if aim.is_heavy or aim.is_relative or aim.accuracy < FINEST_IN_A_BASIS / _HOPE:
            raise UnfitError
        return aim.accuracy, answers.tolerance

    def _reader(self, rows: BatchRows, accuracy: float) -> BatchReader:
        shared, is_count = (self.call.device, rows, accuracy), self.question.is_count
        match self.statistic.name:
            case "sf" | "cdf" | "density" as kind if is_count:
                return CountProbabilities(*shared, kind, self._points.astype(int))
            case "sf" | "cdf" as kind:
                return Probabilities(*shared, kind, self._points)
            case "moment":
                return MeanCount(*shared) if is_count else Moments(*shared, self.statistic.order)
        return (CountQuantiles if is_count else Quantiles)(*shared, self._levels)


def _of_like_speeds(speeds: Host) -> list[Host]:
    """The ascending scenarios of each distinct row of `speeds`."""
    if not speeds.strides[0]:
        return [np.arange(len(speeds))]
    return groups_of(np.unique(speeds, axis=0, return_inverse=True)[1].ravel())
