"""Tails within an interval, as linear maps of the coordinates at its start.

A tail is one row times the transform (8). The row is moved through the Cauchy sum in time, so
that sum is taken once for each x and each time, and not again for each direction of the basis.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...._backend.device import HOST, slices
from ...._backend.elementary import as_complex, as_real
from ...._backend.kernels.cauchy import Reciprocals
from ...._base.grouping import distinct_rows, groups_of
from ...._base.types import Host
from ...._inversion import chebyshev
from ...._inversion.contours import Contour, octave
from ..march.plan import Resolution
from ..march.rates import RateNodes
from ..march.scaling import Kinds
from .solved import Solved
from .survey import UnfitError
from .terms import CERTAIN, NO_JOB, Terms

#: The terms that are worked on together; their rows take some 100 MB while they are made.
_TERMS_AT_ONCE = 3000


class _Rows(NamedTuple):
    """A tail is Re(`matrix` @ weighted f) plus its constant. Each term has the row `numbers`."""

    matrix: Host
    constants: Host
    numbers: Host


def series_of(solved: Solved, terms: Terms, resolution: Resolution) -> Iterator[tuple[Host, Host]]:
    """Some of the terms at a time, without their weights, as series (terms, degrees, inputs).

    Each is in the rate, on the range of its interval's family. `resolution` is for the parts of an
    interval.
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
            series = _series(solved, own.take(group), chosen, reaches[group[0]], resolution)
            series[:, 0, 0] += constants[group]
            yield numbers[group], series


def _series(
    solved: Solved, terms: Terms, rows: _Rows, reach: float, resolution: Resolution
) -> Host:
    """For terms of one family whose offsets share a contour. With no `reach`, they have none."""
    if not reach:
        return (as_real(rows.matrix.conj()) @ as_real(solved.steps.states).T)[rows.numbers, None]
    kind, family = (
        solved.march.steps.kinds((0, terms.intervals[0])),
        solved.family_of[terms.intervals[0]],
    )
    contour = solved.march.contour
    nodes: RateNodes | None = solved.families.nodes[family]
    if terms.offsets[0] < kind.lengths:
        low, high, _ = solved.steps.series[family]
        contour = resolution.window_contour
        nodes = RateNodes.between(low, high, reach, resolution)
    if not nodes:
        raise UnfitError
    kinds = Kinds(*np.broadcast_arrays(*kind._replace(lengths=reach, rates=nodes.rates)))
    return chebyshev.analysis(nodes.rates.size).T @ _at_rates(solved, kinds, contour, terms, rows)


def _rows(solved: Solved, terms: Terms) -> _Rows:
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
    return _Rows(matrix, constants, numbers)


def _at_rates(solved: Solved, kinds: Kinds, contour: Contour, terms: Terms, rows: _Rows) -> Host:
    """(terms, kinds, inputs), for `kinds` that differ in their rate alone.

    With K(v) the Cauchy sum of v over the contour, and w the weights that invert at a time,

        f(t) = K(w) f(0) + K(w / xi) rate hc - K(w B).
    """
    line, states = solved.march.line, solved.steps.states
    stretches, tails, _, numbers = solved.march.solved_kinds(kinds, contour)
    stretches, feeds = stretches[numbers], np.eye(len(states), 1)
    times, time = distinct_rows(terms.offsets, terms.is_integral)
    offsets, xi = terms.offsets[times], stretches.xi[0]
    weights = contour.weights_at(HOST, offsets / kinds.lengths[0])
    weights *= np.exp(kinds.shifts[0] * offsets)[:, None]
    weights[terms.is_integral[times]] /= xi
    used, row = np.unique(rows.numbers, return_inverse=True)
    matrix, found = rows.matrix[used].conj(), np.empty((time.size, numbers.size, len(states)))
    both, weighted = as_real(np.vstack([weights, weights / xi])), as_real(matrix * line.weights)
    points, inflows = stretches.poles(line.nodes, tails)
    for n in range(numbers.size):
        own = stretches[np.array([n])]
        boundaries = own.boundary(line.carrier.continued(states[None], own.roots), feeds)[0]
        sums = Reciprocals.of(HOST, contour.heights, points[n]).as_one_matrix()
        kept, fed = np.split(as_complex(both @ sums).conj(), 2)
        pulled = as_complex(weighted @ sums.T)
        values = as_real(matrix[row] * kept[time]) @ as_real(states).T
        values -= as_real(pulled[row] * weights[time].conj()) @ as_real(boundaries).T
        values[:, 0] += np.vecdot(weighted[row], as_real(fed.conj() * inflows[n])[time])
        found[:, n] = values
    return found
