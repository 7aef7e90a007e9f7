"""One attempt as tables for the kernel: from the rates of any scenario to its linear answers."""

from collections.abc import Iterator
from functools import cache, cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...._backend.kernels.reduced import RateTable, Readings, ReducedMarch
from ...._base.checks import to_host
from ...._base.grouping import distinct_rows, rounded_to_bits, run_starts
from ...._base.types import Array, Host
from ...core.schedule import ROUNDING
from ..basis.series import RateSeries
from ..basis.steps import TAIL_PER_NORM
from ..plan.solver import HEADROOM
from .frames import Frame
from .pullback import series_of
from .readers import BatchReader, Readout
from .solved import Solved
from .survey import Survey, UnfitError
from .terms import Terms

#: The part of the accuracy that the tables may drop. A change between attempts counts 2.5 times.
_DROPPED_SHARE = 0.3
#: The tables of the finer attempt drop this many times less, so that the comparison sees what those
#: of the other drop. A tail has been up to 3.5 times as sensitive as the probes say.
_FINER_TABLES = 3.0
#: Up to this many distinct terms cost the host little. Each scenario repays the second number more,
#: and the third part of the nodes of a quadrature, which it would read one by one; measured.
_FEW_TERMS, _TERMS_PER_SCENARIO, _PART_OF_NODES = 2000, 4, 1 / 200
#: The columns of all distinct readings: some 200 MB.
_MOST_COLUMNS = 20_000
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
        reader: BatchReader,
        solved: Solved,
        layout: Readout,
        typical: Host | None,
        *,
        is_finer: bool,
    ) -> None:
        survey, terms, accuracy = reader.rows.survey, layout.terms, reader.accuracy
        self.device, self.survey, self.solved = reader.device, survey, solved
        self._outputs, self._typical = layout.outputs, typical
        self._allowed = _DROPPED_SHARE * accuracy
        self._per_step = self._allowed / TAIL_PER_NORM / survey.envelope.size
        self._per_step /= _FINER_TABLES if is_finer else 1
        self._fixed_error = solved.solver.noise + solved.start_error + _at_zero(survey, terms)
        if self._fixed_error > accuracy / 2:
            raise UnfitError
        self._series, self._readings = _readings(survey, solved, _placed(survey, terms))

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
        tables: list[RateTable] = []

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
        common_rates = self.survey.common_rates
        march = ReducedMarch(self.device, tables, np.array([choices]), readings, common_rates)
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
    survey: Survey, solved: Solved, terms: Terms
) -> tuple[list[RateSeries], list[_Reading]]:
    """The series of each distinct reading, in units of a tail, and all readings."""
    edges = terms.intervals
    terms = terms._replace(intervals=np.minimum(edges, survey.envelope.size - 1))
    family = solved.family_of[terms.intervals]
    examples, kinds = distinct_rows(family, terms.offsets, terms.x, terms.jobs, terms.is_integral)
    order = np.lexsort((terms.offsets[examples], family[examples]))  # neighbours share their work
    examples, kinds = examples[order], np.argsort(order)[kinds]
    each = _TERMS_PER_SCENARIO + _PART_OF_NODES * np.sum(terms.is_per_job & ~terms.is_integral)
    if not 0 < examples.size <= _FEW_TERMS + each * survey.is_odd.size:
        raise UnfitError
    gaps = np.cumsum(np.diff(terms.outputs, prepend=0) > 1)
    masses = terms.weights * np.where(terms.is_integral, terms.offsets, 1)
    numbers: dict[bytes, int] = {}
    entries: list[tuple[Host, Host, Host]] = []
    readings, ends, families = [], [0], []
    for first, stop in pairwise([*run_starts(edges, terms.is_per_job, gaps), edges.size]):
        columns = terms.outputs[first:stop] - terms.outputs[first]
        factor = float(np.abs(np.bincount(columns, masses[first:stop])).max())
        weights, own = terms.weights[first:stop] / factor, kinds[first:stop]
        key = np.array([own, columns, rounded_to_bits(weights, _BITS)]).tobytes()
        if numbers.setdefault(key, len(entries)) == len(entries):
            entries.append((weights, ends[-1] + columns, own))
            ends.append(ends[-1] + columns[-1] + 1)
            families.append(family[first])
        output, is_per_job = terms.outputs[first], terms.is_per_job[first]
        readings.append(_Reading(edges[first], numbers[key], output, factor, is_per_job))
    if ends[-1] > _MOST_COLUMNS:
        raise UnfitError
    weights, *places = map(np.concatenate, zip(*entries, strict=True))
    parts = series_of(solved, terms.take(examples))
    total, degrees = _summed(sparse.csc_array((weights, places)), parts, len(solved.steps.sizes))
    series = []
    for number, (first, stop) in zip(families, pairwise(ends), strict=True):
        own = total[first:stop, : degrees[first:stop].max()].transpose(1, 2, 0)
        series.append(solved.steps.series[number]._replace(terms=np.ascontiguousarray(own)))
    return series, readings


def _summed(weights: Any, parts: Iterator[tuple[Host, Host]], inputs: int) -> tuple[Host, Host]:
    """The series (columns, degrees, inputs) of sums of terms, and the degrees that each uses."""
    total, degrees = np.zeros((weights.shape[0], 1, inputs)), np.ones(weights.shape[0], dtype=int)
    for numbers, series in parts:
        own, count = weights[:, numbers].tocsr(), series.shape[1]
        columns = np.flatnonzero(np.diff(own.indptr))
        if count > total.shape[1]:
            total = np.pad(total, [(0, 0), (0, count - total.shape[1]), (0, 0)])
        sums = own[columns] @ series.reshape(numbers.size, -1)
        total[columns, :count] += sums.reshape(-1, count, inputs)
        degrees[columns] = np.maximum(degrees[columns], count)
    return total, degrees
