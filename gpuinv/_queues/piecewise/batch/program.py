"""One attempt as tables for the kernel: from the rates of any scenario to its linear answers."""

from functools import cache, cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...._backend.device import Device
from ...._backend.kernels.reduced import Readings, ReducedMarch, Table
from ...._base.checks import to_host
from ...._base.grouping import distinct_rows, rounded_to_bits, run_starts
from ...._base.types import Array, Host
from ...scheduled.schedule import ROUNDING
from ..march.basis import TAIL_PER_NORM
from ..march.plan import Resolution
from ..march.series import RateSeries
from ..march.solver import HEADROOM
from .frames import Frame
from .pullback import series_of
from .solved import Solved
from .survey import Survey, UnfitError
from .terms import CERTAIN, Terms

#: The part of the accuracy that the tables may drop. The rest is for the comparison of attempts.
_DROPPED_SHARE = 0.5
#: A distinct term costs the host about a quarter of what one scenario costs without tables;
#: measured. Up to the first number that does not matter, and the second bounds the memory.
_TERMS_PER_SCENARIO, _FEW_TERMS, _MOST_DISTINCT_TERMS = 4, 2000, 20_000
#: Offsets and workloads that agree in this many bits are one, as equal lags are but for rounding.
_BITS = 44
#: Narrow frames are fitted on some scenarios, and on the same with this many times their distance
#: from the mean. They hold rates up to this part of that range beyond it. Both were tuned.
_EXAGGERATION, _SPARE_RANGE = 2.0, 0.25


class _Reading(NamedTuple):
    """Consecutive outputs that one edge adds to. Equal readings have the same `number`."""

    edge: int
    number: int
    first: int
    factor: float
    is_per_job: bool


class _Pass(NamedTuple):
    march: ReducedMarch
    start: Array
    start_error: float


class Program:
    """`typical` has the rates of some scenarios to fit narrow frames on, if those pay."""

    def __init__(
        self,
        device: Device,
        survey: Survey,
        solved: Solved,
        resolution: Resolution,
        terms: Terms,
        outputs: int,
        accuracy: float,
        typical: Host | None,
    ) -> None:
        self.device, self.survey, self.solved = device, survey, solved
        self._outputs, self._typical = outputs, typical
        self._allowed = _DROPPED_SHARE * accuracy
        self._per_step = self._allowed / TAIL_PER_NORM / survey.envelope.size
        self._fixed_error = solved.solver.noise + solved.start_error + _at_zero(survey, terms)
        if self._fixed_error > accuracy / 2:
            raise UnfitError
        self._series, self._readings = _readings(survey, solved, _placed(survey, terms), resolution)

    def expect(self, scenarios: int) -> None:
        """Announce all tiles at once, so that Numba compiles before the first or not at all."""
        (self._narrow or self._wide).march.expect(scenarios)

    def run(self, rates: Array) -> tuple[Array, Array]:
        """The outputs, and the error that the tables have left in a tail of each interval.

        Scenarios of which the narrow frames drop too much go again in the wide one.
        """
        device = self.device
        if not self._narrow:
            return self._run(self._wide, rates)
        outputs, errors = self._run(self._narrow, rates)
        missed = np.flatnonzero(~(to_host(errors[:, -1]) <= self._allowed + self._fixed_error))
        if missed.size:
            again = self._run(self._wide, device.take(rates, missed))
            outputs = device.with_rows(outputs, missed, again[0])
            errors = device.with_rows(errors, missed, again[1])
        return outputs, errors

    def _run(self, chosen: _Pass, rates: Array) -> tuple[Array, Array]:
        outputs, norms = chosen.march.run(rates, chosen.start)
        errors = TAIL_PER_NORM * norms[:, 1:]
        errors += self._fixed_error + chosen.start_error
        return outputs, errors

    @cached_property
    def _wide(self) -> _Pass:
        frame = Frame.wide(self.solved.steps, self._per_step)
        return self._through([frame] * (self.survey.envelope.size + 1))

    @cached_property
    def _narrow(self) -> _Pass | None:
        if (typical := self._typical) is None:
            return None
        survey, solved, mean = self.survey, self.solved, typical.mean(axis=0)
        rates = np.vstack([typical, mean + _EXAGGERATION * (typical - mean)])
        rates = np.clip(rates, survey.lows, survey.highs)
        recording = solved.steps.recording(self.device, solved.family_of[None, :])
        coordinates = to_host(recording.run(*map(self.device.put, (rates, solved.start)))[0])
        coordinates = coordinates.reshape(len(rates), survey.envelope.size + 1, -1).swapaxes(0, 1)
        margin = _SPARE_RANGE * np.ptp(rates, axis=0)
        lows = np.maximum(rates.min(axis=0) - margin, survey.lows)
        highs = np.minimum(rates.max(axis=0) + margin, survey.highs)
        return self._through(Frame.narrow(coordinates, lows, highs, self._per_step))

    def _through(self, frames: list[Frame]) -> _Pass:
        tables: list[Table] = []

        @cache
        def step(family: int, frame: Frame, later: Frame) -> int:
            tables.append(frame.step(self.solved.steps.series[family], later))
            return len(tables) - 1

        @cache
        def reading(number: int, frame: Frame) -> int:
            tables.append(frame.reading(self._series[number]))
            return len(tables) - 1

        choices = [*map(step, self.solved.family_of.tolist(), frames, frames[1:])]
        numbers = np.array([reading(own.number, frames[own.edge]) for own in self._readings])
        edges, _, firsts, factors, is_per_job = map(np.array, zip(*self._readings, strict=True))
        readings = Readings(edges, numbers, firsts, factors, is_per_job, self._outputs)
        march = ReducedMarch(self.device, tables, np.array([choices]), readings)
        start, error = frames[0].held(self.solved.start)
        return _Pass(march, self.device.put(np.pad(start, [(0, 0), (0, not start.size)])), error)


def _at_zero(survey: Survey, terms: Terms) -> float:
    """In an outage the last node of the line takes a job that is shorter than 1 / s for none."""
    envelope = survey.envelope
    if not np.any((terms.x == 0) & (envelope.speeds[0, terms.intervals] == 0)):
        return 0.0
    top = np.array([1j * HEADROOM / envelope.scales.min()])
    return max(float(np.abs(law.stieltjes(top))[0]) for law in envelope.active_laws)


def _placed(survey: Survey, terms: Terms) -> Terms:
    """Sorted as the kernel meets them. The end of an interval is the start of the next."""
    lengths = survey.envelope.durations[0, terms.intervals]
    rounding = 2 * ROUNDING * survey.envelope.edges[0, terms.intervals + 1]
    is_end = terms.offsets >= lengths - rounding
    offsets = np.where(terms.offsets > rounding, rounded_to_bits(terms.offsets, _BITS), 0)
    is_next = is_end & ~terms.is_integral & ~terms.is_per_job
    terms = terms._replace(
        intervals=terms.intervals + is_next,
        offsets=np.where(is_next, 0, np.where(is_end, lengths, offsets)),
        x=rounded_to_bits(terms.x, _BITS),
    )
    terms = terms.take((terms.offsets > 0) | ~terms.is_integral)
    return terms.take(np.lexsort((terms.outputs, terms.is_per_job, terms.intervals)))


def _readings(
    survey: Survey, solved: Solved, terms: Terms, resolution: Resolution
) -> tuple[list[RateSeries], list[_Reading]]:
    """The series of each distinct reading, in units of a tail, and all readings."""
    edges = terms.intervals
    terms = terms._replace(intervals=np.minimum(edges, survey.envelope.size - 1))
    family = solved.family_of[terms.intervals]
    examples, kind = distinct_rows(family, terms.offsets, terms.x, terms.jobs, terms.is_integral)
    affordable = _FEW_TERMS + _TERMS_PER_SCENARIO * survey.is_odd.size
    if not 0 < np.sum(terms.x[examples] != CERTAIN) <= min(affordable, _MOST_DISTINCT_TERMS):
        raise UnfitError
    parts = series_of(solved, terms.take(examples), resolution)
    gaps = np.cumsum(np.diff(terms.outputs, prepend=0) > 1)
    masses = terms.weights * np.where(terms.is_integral, terms.offsets, 1)
    numbers: dict[bytes, int] = {}
    series: list[RateSeries] = []
    readings = []
    for first, stop in pairwise([*run_starts(edges, terms.is_per_job, gaps), edges.size]):
        columns = terms.outputs[first:stop] - terms.outputs[first]
        factor = float(np.abs(np.bincount(columns, masses[first:stop])).max())
        weights = terms.weights[first:stop] / factor
        key = np.array([kind[first:stop], columns, rounded_to_bits(weights, _BITS)]).tobytes()
        if key not in numbers:
            numbers[key], step = len(series), solved.steps.series[family[first]]
            own = [parts[number] for number in kind[first:stop]]
            series.append(step._replace(terms=_summed(own, weights, columns)))
        output, is_per_job = terms.outputs[first], terms.is_per_job[first]
        readings.append(_Reading(edges[first], numbers[key], output, factor, is_per_job))
    return series, readings


def _summed(parts: list[Host], weights: Host, columns: Host) -> Host:
    """(degrees, inputs, columns), from series of any degrees that each add to a column."""
    total = np.zeros((columns[-1] + 1, max(map(len, parts)), parts[0].shape[1]))
    for part, weight, column in zip(parts, weights, columns, strict=True):
        total[column, : len(part)] += weight * part
    return np.ascontiguousarray(total.transpose(1, 2, 0))
