"""Tails within an interval, as linear maps of the coordinates at its start.

A tail is one row times the transform (8). The row is moved through the Cauchy sum in time, so
that sum is taken once for each x and each time, and not again for each direction of the basis.
"""

from typing import NamedTuple

import numpy as np

from ...._backend.device import HOST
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


class _Rows(NamedTuple):
    """A tail is Re(`matrix` @ weighted f) plus its constant. Each term has the row `numbers`."""

    matrix: Host
    constants: Host
    numbers: Host


def series_of(solved: Solved, terms: Terms, resolution: Resolution) -> list[Host]:
    """For each term, without its weight: the Chebyshev series (degrees, inputs) in the rate.

    That is on the range of its interval's family. `resolution` is for parts of an interval.
    """
    rows, states = _rows(solved, terms), solved.steps.states
    constants = rows.constants[rows.numbers] * np.where(terms.is_integral, terms.offsets, 1)
    is_moved = (terms.offsets > 0) & (terms.x != CERTAIN)
    unmoved = as_real(rows.matrix.conj()) @ as_real(states).T
    found = [unmoved[number, None].copy() for number in rows.numbers]
    family, moved = solved.family_of[terms.intervals], np.flatnonzero(is_moved)
    lengths = solved.march.schedule.durations[0, terms.intervals]
    reaches, is_whole = lengths * 2.0 ** octave(terms.offsets / lengths), terms.offsets == lengths
    for group in groups_of(distinct_rows(family[moved], reaches[moved], is_whole[moved])[1]):
        own = moved[group]
        first, nodes = own[0], solved.families.nodes[family[own[0]]]
        contour, (low, high, _) = solved.march.contour, solved.steps.series[family[first]]
        if not is_whole[first]:
            contour = resolution.window_contour
            nodes = RateNodes.between(low, high, reaches[first], resolution.digits)
        if not nodes:
            raise UnfitError
        kind = solved.march.steps.kinds((0, terms.intervals[first]))
        kinds = Kinds(
            *np.broadcast_arrays(*kind._replace(lengths=reaches[first], rates=nodes.rates))
        )
        chosen = rows._replace(numbers=rows.numbers[own])
        values = _at_rates(solved, kinds, contour, terms.take(own), chosen)
        for term, series in zip(own, chebyshev.analysis(nodes.rates.size).T @ values, strict=True):
            found[term] = series
    for series, constant in zip(found, constants, strict=True):
        series[0, 0] += constant
    return found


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
