"""Tails within an interval, as linear maps of the coordinates at its start.

A tail is one row times the transform (8). The row is moved through the Cauchy sum in time, so
that sum is taken once for each x and each time, and not again for each direction of the basis.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...._backend.device import HOST, slices
from ...._backend.elementary import as_real
from ...._backend.kernels.cauchy import Reciprocals
from ...._base.grouping import distinct_rows, groups_of
from ...._base.types import Host
from ...._inversion.contours import octave
from ..basis.series import RateSeries
from .solved import Solved
from .terms import CERTAIN, NO_JOB, Terms
from .within import AtRates

#: The terms that are worked on together; their rows take some 100 MB while they are made.
_TERMS_AT_ONCE = 3000
#: So many arrays of a few rates should fit in a tile together, to stay in the cache; tuned.
_TEMPORARIES = 4


class _TailRows(NamedTuple):
    """A tail is Re(`matrix` @ weighted f) plus its constant. Each term has the row `numbers`."""

    matrix: Host
    constants: Host
    numbers: Host


def series_of(solved: Solved, terms: Terms) -> Iterator[tuple[Host, Host]]:
    """Some of the terms at a time, without their weights, as series (terms, degrees, inputs).

    Each is in the rate, on the range of its interval's family.
    """
    for part in slices(terms.x.size, _TERMS_AT_ONCE):
        own, numbers = terms.take(part), np.arange(part.start, part.stop)
        rows = _rows(solved, own)
        constants = rows.constants[rows.numbers] * np.where(own.is_integral, own.offsets, 1)
        lengths = solved.march.schedule.durations[0, own.intervals]
        is_moved = (own.offsets > 0) & (own.x != CERTAIN)
        reaches = np.where(is_moved, lengths * 2.0 ** octave(own.offsets / lengths), 0)
        families = np.where(is_moved, solved.family_of[own.intervals], -1)
        for group in groups_of(distinct_rows(families, reaches, own.offsets == lengths)[1]):
            chosen = rows._replace(numbers=rows.numbers[group])
            series = _series(solved, own.take(group), chosen, reaches[group[0]])
            series[:, 0, 0] += constants[group]
            yield numbers[group], series


def _series(solved: Solved, terms: Terms, rows: _TailRows, reach: float) -> Host:
    """For terms of one family whose offsets share a contour. With no `reach`, they have none."""
    if not reach:
        return (as_real(rows.matrix.conj()) @ as_real(solved.steps.states).T)[rows.numbers, None]
    interval = terms.intervals[0]
    is_whole = bool(terms.offsets[0] == solved.march.schedule.durations[0, interval])
    stretches = solved.within.stretches(solved.family_of[interval], reach, is_whole=is_whole)
    values = _at_rates(solved, stretches, terms, rows)
    return RateSeries.through(0, 1, values).terms.swapaxes(0, 1)


def _rows(solved: Solved, terms: Terms) -> _TailRows:
    examples, numbers = distinct_rows(terms.x, terms.jobs)
    x, jobs, inverter = terms.x[examples], terms.jobs[examples], solved.inverter
    points, place = np.unique(np.where(x > 0, np.maximum(x, inverter.least_x), 0), False, True)
    undamped = np.exp(solved.march.steps.abscissa * points)[:, None]
    matrix = np.where(x[:, None] == CERTAIN, 0, (undamped * inverter.tails(points).matrix)[place])
    constants = np.where(x == CERTAIN, 1.0, 0)
    for job in np.unique(jobs[jobs != NO_JOB]):
        own = jobs == job
        matrix[own], alone = inverter.joined(solved.march.schedule.laws[job], matrix[own])
        constants[own] += alone
    return _TailRows(matrix, constants, numbers)


def _at_rates(solved: Solved, stretches: AtRates, terms: Terms, rows: _TailRows) -> Host:
    """(rates, terms, inputs).

    With K(v) the Cauchy sum of v over the contour, and w the weights that invert at a time,

        f(t) = K(w) f(0) + K(w / xi) rate hc - K(w B).
    """
    contour, length, shift, points, inflows, boundaries = stretches
    times, time = distinct_rows(terms.offsets, terms.is_integral)
    offsets, xi = terms.offsets[times], shift + contour.nodes / length
    weights = contour.weights_at(HOST, offsets / length) * np.exp(shift * offsets)[:, None]
    weights[terms.is_integral[times]] /= xi
    used, row = np.unique(rows.numbers, return_inverse=True)
    weighted = rows.matrix[used] * solved.march.line.weights
    # The real part of a product with a complex vector is a real product with its conjugate.
    states, boundaries = as_real(solved.steps.states.conj()), as_real(boundaries.conj())
    both, found = np.vstack([weights, weights / xi]), []
    each = _TEMPORARIES * points.shape[2] * max(time.size, contour.weights.size)
    for part in HOST.tiles(len(points), each):
        table = Reciprocals.of(HOST, contour.heights, points[part])
        kept, fed = np.split(table.sums(both), 2, axis=1)
        values = as_real(rows.matrix[rows.numbers] * kept[:, time]) @ states.T
        drains = table.pulled(weighted)[:, row] * weights[time]
        values -= as_real(drains) @ boundaries[part].swapaxes(1, 2)
        values[..., 0] += np.vecdot(weighted[row].conj(), (fed * inflows[part])[:, time]).real
        found.append(values)
    return np.concatenate(found)
