"""One round of a batch: two attempts at each of its scenarios, compared on the device."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...._backend.device import Device, device_of, slices
from ...._base.accuracy import Tolerance
from ...._base.checks import to_host
from ...._base.grouping import spread_over
from ...._base.progress import track_several
from ...._base.types import Array, Host
from ...._inversion.refinement import SAFETY
from ..march.resolution import Resolution, resolutions
from .program import Program
from .readers import BatchReader, LinearSums
from .solved import BasisRequest, Solutions

#: From this many scenarios each edge gets a frame of its own, which is fitted on so many; measured.
_LEAST_FOR_NARROW, _FITTED = 700, 48
#: The outputs of the scenarios that go together, in tiles of the device: on the host, 8 MiB.
_TILES_OF_OUTPUTS = 8
#: On a GPU a tile is a good part of the memory already.
_TILES_ON_A_GPU = 2


class Answered(NamedTuple):
    """(scenarios, rows times points) on the device, and which scenarios missed the tolerance."""

    values: Array
    errors: Array
    is_missed: Host


class _Attempt(NamedTuple):
    resolution: Resolution
    program: Program


class Round:
    """The attempts `first` and `first` + 1 at the scenarios with `rates`."""

    def __init__(
        self,
        reader: BatchReader,
        solutions: Solutions,
        rates: Host,
        tolerance: Tolerance,
        first: int,
    ) -> None:
        self.reader, self.rates, self.tolerance = reader, rates, tolerance
        survey, has_job = reader.rows.survey, reader.rows.quantity == "sojourn_time"
        request = BasisRequest(reader.accuracy, reader.farthest, has_job, len(rates))
        typical = None
        if len(rates) >= _LEAST_FOR_NARROW and not survey.common_rates.size:
            typical = rates[spread_over(np.flatnonzero(~survey.is_odd), _FITTED)]
            typical = np.vstack([typical, survey.sample])
        self._attempts: list[_Attempt] = []
        self._outputs = rates.shape[1]
        for solved in solutions.attempts(survey, request, first):
            every = resolutions(solved.solver.demand, reader.accuracy, survey.envelope.size)
            own = next(islice(every, solved.march.resolution.attempt, None))
            layout = reader.layout(own)
            program = Program(reader, solved, layout, typical, is_finer=bool(self._attempts))
            program.expect(len(rates))
            self._attempts.append(_Attempt(own, program))
            self._outputs = max(self._outputs, layout.outputs)

    def each(self) -> Iterator[tuple[slice, Answered]]:
        for part, attempts in self._tiles():
            found = self._compared(*attempts)
            yield (
                part,
                found._replace(is_missed=found.is_missed | self.reader.rows.survey.is_odd[part]),
            )

    def pooled(self, weights: Host) -> Answered:
        """The answer of one scenario that is drawn with these probabilities."""
        device, totals = self.reader.device, [LinearSums(0.0, 0.0)] * 2
        for part, attempts in self._tiles():
            shares = device.put(weights[None, part])
            totals = [
                LinearSums(
                    *(a + _mixed(device, shares, b) for a, b in zip(total, own, strict=True))
                )
                for total, own in zip(totals, attempts, strict=True)
            ]
        return self._compared(*totals)

    def _tiles(self) -> Iterator[tuple[slice, list[LinearSums]]]:
        reader, device = self.reader, self.reader.device
        tiles = _TILES_OF_OUTPUTS if device.is_host else _TILES_ON_A_GPU
        parts = slices(len(self.rates), max(1, tiles * device.tile // self._outputs))
        for part in track_several(list(parts), "scenarios"):
            rates, found = device.put(self.rates[part]), []
            for resolution, program in self._attempts:
                outputs, errors = program.run(rates)
                errors = device.take(errors, reader.rows.last_intervals, axis=1)
                found.append(reader.sums(resolution, rates, outputs, errors))
            yield part, found

    def _compared(self, coarse: LinearSums, fine: LinearSums) -> Answered:
        xp, tolerance = device_of(fine.values).xp, self.tolerance
        errors = xp.abs(fine.values - coarse.values)
        errors *= SAFETY
        errors += fine.errors
        values, errors = self.reader.answers(LinearSums(fine.values, errors))
        values, errors = (xp.reshape(array, (array.shape[0], -1)) for array in (values, errors))
        allowed = (
            tolerance.atol + tolerance.rtol * xp.abs(values) if tolerance.rtol else tolerance.atol
        )
        is_met = (errors <= allowed) | (errors == 0)
        return Answered(values, errors, ~to_host(xp.all(is_met, axis=1)))


def _mixed(device: Device, shares: Array, table: Array) -> Array:
    flat = shares @ device.xp.reshape(table, (table.shape[0], -1))
    return device.xp.reshape(flat, (1, *table.shape[1:]))
