"""Many scenarios from their rates to their readings in one pass: (17) in docs/method.md.

A scenario is a few coordinates y, of which the first is 1. A step and a reading are both linear in
y and polynomial in the rate, so each is a table with a row for each product that matters:

    result = sum over the rows (k, i) of T_k(u) y_i row,      u = (rate - middle) scale.

No state is stored. What the tables leave out is measured for each scenario as it goes. A rate
outside of a table's range counts towards that with |u| - 1.

Rates that come from counts take few values. The fused kernels get a version of each table for each
such *common* rate, in which the sum over k has been done.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ..._base.grouping import groups_of, ranks
from ..._base.types import Array, Host
from ..cards import Blocks
from ..device import Device
from . import numba_host
from .cauchy import fused_kernels
from .cuda_launch import reduced_block
from .loops import PROBES, VECTOR

#: The columns of a table are padded to a multiple of this, which the kernels take at a time.
_COLUMNS_AT_ONCE = 2
#: Array code loses this many times the time of the Numba twin; measured.
_SLOWER_IN_ARRAYS = 2.0
#: The versions for common rates are made if they have no more entries than this, which is 32 MiB.
_MOST_ENTRIES_OF_VERSIONS = 2**22
NO_RATES = np.empty(0)


class RateTable(NamedTuple):
    """A step's first `PROBES` columns measure what it drops. The others are the next y_1, y_2..."""

    #: For each degree k, the number of rows (k, 0), (k, 1), ... that it has.
    counts: Host
    #: (rows, columns).
    entries: Host
    #: For each coordinate, the squared size of the rows that were left out.
    lost: Host
    middle: float
    scale: float

    def at(self, rates: Host) -> list["RateTable"]:
        """For each of `rates`, a table of the degree 0 that gives the same results there."""
        counts = np.array([self.counts.max(initial=0)])
        terms = np.zeros((max(self.counts.size, 1), counts[0], self.entries.shape[1]))
        terms[ranks(self.counts)] = self.entries
        u = np.clip((rates - self.middle) * self.scale, -1, 1)
        summed = np.tensordot(chebvander(u, len(terms) - 1), terms, axes=1)
        return [self._replace(counts=counts, entries=entries) for entries in summed]


class Readings(NamedTuple):
    """At each of the ascending `edges`, a table's result is added to the outputs from `firsts` on.

    It is multiplied by its factor, and where `is_per_job` by the rate of the step from there.
    """

    edges: Host
    tables: Host
    firsts: Host
    factors: Host
    is_per_job: Host
    outputs: int


def blocks_for(scenarios: int, products: float) -> Blocks:
    """The work of `scenarios` that take so many `products` each, on the host or on a card."""
    lanes, instructions = reduced_block(scenarios)
    terms = numba_host.TERMS_PER_PRODUCT * lanes
    return Blocks(math.ceil(scenarios / lanes), terms * products, instructions * products)


class ReducedMarch:
    """`choices` has the table of each step, or -1 for none: (scenarios or 1, steps)."""

    def __init__(
        self,
        device: Device,
        tables: Sequence[RateTable],
        choices: Host,
        readings: Readings,
        common_rates: Host = NO_RATES,
    ) -> None:
        self.device, self.tables, self.choices, self.readings = device, tables, choices, readings
        widest = max((tables[n].entries.shape[1] for n in np.unique(choices) if n >= 0), default=0)
        self._inputs = max(widest - PROBES + 1, *(table.lost.size for table in tables))
        self._first_readings = np.searchsorted(readings.edges, np.arange(choices.shape[1] + 2))
        each = self._inputs * sum(table.entries.shape[1] for table in tables)
        fit = each * common_rates.size <= _MOST_ENTRIES_OF_VERSIONS
        self._common_rates = common_rates if fit else NO_RATES

    @cached_property
    def products(self) -> Host:
        """The most multiplications of one scenario at each edge."""
        sizes = np.array([*(table.entries.size for table in self.tables), 0])
        stepping = np.append(sizes[self.choices].max(axis=0), 0)
        reading = np.bincount(self.readings.edges, sizes[self.readings.tables], stepping.size)
        return stepping + reading

    def expect(self, count: int) -> None:
        """Tell Numba of so many scenarios, which may then repay the wait for its kernel."""
        if self.device.is_host:
            terms = _SLOWER_IN_ARRAYS * numba_host.TERMS_PER_PRODUCT * count * self.products.sum()
            is_long = count * self.choices.shape[1] > numba_host.STEPS_OF_A_DAY
            numba_host.expect(("reduced",), terms, may_compile=is_long)

    def run(self, rates: Array, starts: Array) -> tuple[Array, Array]:
        """The outputs, and the summed norm of what was dropped up to the step after each edge.

        `rates` is (scenarios, steps), and `starts` holds y_1, y_2... as (scenarios or 1, rank).
        """
        device, (count, steps) = self.device, rates.shape
        self.expect(count)
        if not (kernels := fused_kernels(device, "reduced")):
            return self.by_arrays(rates, starts)
        outputs, dropped = (device.zeros((count, n)) for n in (self.readings.outputs, steps + 1))
        kernels.reduced([*self._packed, rates, starts], outputs, dropped, self.products)
        return outputs, dropped

    @cached_property
    def _packed(self) -> list[Array]:
        """The tables end to end on the device. Each is padded with zeros, and transposed."""
        common, tables = self._common_rates, self.tables
        if common.size:
            tables = [version for table in tables for version in (table, *table.at(common))]
        shapes = np.array([table.entries.shape for table in tables])
        heights = -(-shapes[:, 0] // VECTOR) * VECTOR
        sizes = heights * -(-shapes[:, 1] // _COLUMNS_AT_ONCE) * _COLUMNS_AT_ONCE
        degrees = np.array([table.counts.size for table in tables])
        first_entries, first_counts = np.cumsum(sizes) - sizes, np.cumsum(degrees) - degrees
        entries, lost = np.zeros(sizes.sum()), np.zeros((len(shapes), self._inputs))
        for n, (table, (rows, columns)) in enumerate(zip(tables, shapes, strict=True)):
            own = entries[first_entries[n] :][: columns * heights[n]]
            own.reshape(columns, heights[n])[:, :rows] = table.entries.T
            lost[n, : table.lost.size] = table.lost
        readings = self.readings
        indices = (
            np.column_stack([first_entries, first_counts, heights, shapes[:, 1], degrees]),
            self.choices,
            self._first_readings,
            np.column_stack([readings.tables, readings.firsts, readings.is_per_job]),
            np.concatenate([table.counts for table in tables]),
        )
        spans = np.array([(table.middle, table.scale) for table in tables])
        arrays = *(a.astype(np.int64) for a in indices), entries, lost, spans
        return [*map(self.device.put, (*arrays, readings.factors, common))]

    def by_arrays(self, rates: Array, starts: Array) -> tuple[Array, Array]:
        """The portable twin. The scenarios lie along the last axis while it works."""
        device, xp, (count, steps) = self.device, self.device.xp, rates.shape
        rates, readings = xp.matrix_transpose(rates), self.readings
        y = self._state(xp.broadcast_to(xp.matrix_transpose(starts), (starts.shape[1], count)))
        outputs, dropped = device.zeros((readings.outputs, count)), [device.zeros((count,))]
        for edge in range(steps + 1):
            own, squares = rates[min(edge, steps - 1), :], device.zeros((count,))
            for n in range(*self._first_readings[edge : edge + 2]):
                result, lost = self._applied(readings.tables[n], own, y)
                result *= float(readings.factors[n]) * (own if readings.is_per_job[n] else 1.0)
                first = int(readings.firsts[n])
                outputs[first : first + result.shape[0], :] += result
                squares += lost
            if edge < steps:
                y, lost = self._step(self.choices[:, edge], own, y)
                squares += lost
            dropped.append(dropped[-1] + xp.sqrt(squares))
        return xp.matrix_transpose(outputs), xp.stack(dropped[1:], axis=1)

    def _state(self, coordinates: Array) -> Array:
        rank, count = coordinates.shape
        y = self.device.zeros((self._inputs, count))
        y[0, :] = 1.0
        y[1 : 1 + rank, :] = coordinates
        return y

    def _step(self, choices: Host, rates: Array, y: Array) -> tuple[Array, Array]:
        """The next y, and the square of what was dropped. Each table takes its own scenarios."""
        device = self.device
        if (choices == choices[0]).all():
            if choices[0] < 0:
                return y, 0 * rates
            result, lost = self._applied(choices[0], rates, y)
            probes = result[:PROBES, :]
            return self._state(result[PROBES:, :]), lost + device.xp.sum(probes * probes, axis=0)
        groups = groups_of(choices)
        parts = [
            self._step(choices[own], device.take(rates, own), device.take(y, own, axis=1))
            for own in groups
        ]
        places = np.argsort(np.concatenate(groups))
        later, lost = (device.join(list(arrays), axis=-1) for arrays in zip(*parts, strict=True))
        return device.take(later, places, axis=1), device.take(lost, places)

    def _applied(self, number: int, rates: Array, y: Array) -> tuple[Array, Array]:
        """A table's result, and the square of what its missing rows might have added."""
        device, xp, table = self.device, self.device.xp, self.tables[number]
        degrees, coordinates, entries, lost = self._uploaded[number]
        products, given = xp.take(y, coordinates, axis=0), (rates - table.middle) * table.scale
        u = device.clip(given, -1.0, 1.0)
        if table.counts.size > 1:
            polynomials = [xp.ones_like(u), u]
            for _ in range(table.counts.size - 2):
                polynomials.append(2 * u * polynomials[-1] - polynomials[-2])
            products *= xp.take(xp.stack(polynomials), degrees, axis=0)
        used = y[: table.lost.size, :]
        return entries @ products, lost @ (used * used) + (given - u) * (given - u)

    @cached_property
    def _uploaded(self) -> list[list[Array]]:
        return [
            [*map(self.device.put, (*ranks(t.counts), t.entries.T, t.lost))] for t in self.tables
        ]
