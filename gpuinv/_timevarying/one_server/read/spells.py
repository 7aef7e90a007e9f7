"""The workload at a time drawn from some spells: (22) in docs/method.md.

The integral over a stretch is one more inversion in time, so a sum of spells has a transform on
the line like that of an instant. It is found once, and then read at any x.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._backend.device import HOST
from ...._backend.elementary import as_real
from ...._backend.kernels.picks import picked_products
from ...._base.accuracy import Estimate
from ...._base.checks import to_host
from ...._base.types import Array, Host
from ...._distributions.goal import Goal, Kind, scatter
from ...._distributions.single import SingleLaw
from ..march.stretches import Origins, read_transforms
from ..plan.problem import Problem
from ..solve.inverter import kink_strengths
from ..solve.solution import Solution
from ..solve.states import States, Stretched, WeightedSums
from . import moments
from .readout import job_gaps


class _Transforms(NamedTuple):
    """The share of one part of the solution in each of the `sums` that it has a share in."""

    states: States
    sums: Host
    #: Weighted transforms as real pairs, which stay on the device, and the strength of their kinks.
    values: Array
    strengths: Host
    #: The weight of the share, the error of its tails, and the number of its service law.
    weights: Host
    errors: Host
    laws: Host

    def read(self, matrix: Host, row: Host, column: Host) -> Host:
        """Re(matrix[column] @ f) for the transforms f of the sums `row`."""
        march = self.states.march
        reader = march.line.reader(matrix)
        return to_host(picked_products(march.device, self.values, reader, row, column))


def _as_pairs(_: Host, transforms: Array) -> Array:
    return as_real(transforms)


@dataclass(frozen=True, eq=False)
class Spells:
    """Weighted sums of integrals over time, each from the start of an interval to a site.

    The weights of each sum give it the total time 1, and its intervals have one service law and a
    running server. With a job in `problem`, the variable is W + S.
    """

    problem: Problem
    solution: Solution
    sites: Host
    sums: WeightedSums

    def joined_by(self, job: SingleLaw | None) -> "Spells":
        """The same spells for W plus another `job`, which share the transforms of W."""
        joined = replace(self, problem=replace(self.problem, job=job))
        vars(joined)["_transforms"] = self._transforms
        return joined

    @cached_property
    def _transforms(self) -> list[_Transforms]:
        return [self._share(*part) for part in self.solution.split(self.sites)]

    def _share(self, states: States, chosen: Host) -> _Transforms:
        solver, march = states.solver, states.march
        places, weights = solver.places(self.sites[chosen]), self.sums.weights[chosen]
        sums, first, owners = np.unique(self.sums.owners[chosen], True, True)
        device, to_busy = march.device, march.line.reader(states.inverter.busy)[0, :]

        def reading(origins: Origins, numbers: Host) -> Array:
            offsets = places.offsets[numbers]
            found = read_transforms(march, origins, offsets, _as_pairs, is_integral=True)
            found *= device.put(np.exp(origins.kinds.shifts * offsets)[:, None])
            strengths = kink_strengths(origins.kinds, found @ to_busy, origins.feeds * offsets)
            return device.join([found, strengths[:, None]], axis=1)

        stretched = Stretched(places.at, places.offsets)
        table = states.read(stretched, reading, sums=WeightedSums(owners, weights, sums.size))
        noise = solver.noise + states.errors(places.at) + solver.demand.unresolved
        times = weights * places.offsets
        totals, errors = (np.bincount(owners, a) for a in (times, np.abs(times) * noise))
        laws = solver.steps.schedule.which[places.at][first]
        return _Transforms(states, sums, table[:, :-1], to_host(table[:, -1]), totals, errors, laws)

    def at(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        """The tail of the sums `rows` at any x, up to the farthest unless the tail is bounded.

        It is not clipped to [0, 1], so that attempts can be compared.
        """
        assert kind == "sf"
        least, job = self.solution.least, self.problem.job
        floor = math.exp(self.solution.reaches.log_floor)
        is_far, is_near = x > self.solution.farthest, (x > 0) & (x < least)
        parts = [(is_far, Estimate(0.0, np.where(np.isfinite(x[is_far]), floor, 0)))]
        if (is_read := (x >= least) & ~is_far).any():
            parts.append((is_read, self._tails(rows[is_read], x[is_read])))
        if (is_zero := x == 0).any():
            value, error, _ = self.joined_by(None)._tails(rows[is_zero], x[is_zero])
            empty = job.mass_at_zero if job else 1.0
            parts.append((is_zero, Estimate(1 - empty + empty * value, empty * error)))
        if is_near.any():
            parts.append((is_near, self._near_zero(rows[is_near], x[is_near], goal)))
        return scatter(x.shape, parts, 1.0)

    def _near_zero(self, rows: Host, x: Host, goal: Goal) -> Estimate:
        """Below the least x that the line resolves, the tail is straight to within its bend."""
        least = self.solution.least
        found = self.at("sf", np.tile(rows, 3), np.repeat(least * np.arange(3), x.size), goal)
        at_zero, first, second = found.value.reshape(3, -1)
        error = found.error.reshape(3, -1).max(axis=0) + np.abs(at_zero - 2 * first + second)
        return Estimate(at_zero + (first - at_zero) * x / least, error)

    def _tails(self, rows: Host, x: Host) -> Estimate:
        value, error = np.zeros((2, x.size))
        for share in self._transforms:
            if not (chosen := np.flatnonzero(np.isin(rows, share.sums))).size:
                continue
            row = np.searchsorted(share.sums, rows[chosen])
            points, column = np.unique(x[chosen], return_inverse=True)
            for part in HOST.tiles(points.size, share.values.shape[1] // 8):
                own = np.flatnonzero((column >= part.start) & (column < part.stop))
                found = self._inverted(share, row[own], points[part], column[own] - part.start)
                value[chosen[own]] += found
            error[chosen] += share.errors[row]
        return Estimate(value, error)

    def _inverted(self, share: _Transforms, row: Host, x: Host, column: Host) -> Host:
        """The share's tails for its sums `row`, at x[column]."""
        inverter, job = share.states.inverter, self.problem.job
        matrix, gaps = inverter.tails(x)
        if job:
            own, alone = inverter.joined(job, matrix)
            value = share.read(own, row, column) + share.weights[row] * alone[column]
            if job.is_rough and job.is_formula:
                idle = share.weights[row] - share.read(inverter.busy, row, 0 * row)
                value += idle * job_gaps(share.states, job, matrix, x)[column]
        else:
            value = share.read(matrix, row, column)
            if gaps is not None:
                value += share.strengths[row] * gaps[share.laws[row], column]
        return value * np.exp(share.states.solver.steps.abscissa * x)[column]

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        """E W^order for the sums `rows`."""
        if not self.solution.is_bounded:
            return self._by_balance(order, goal).take(rows)
        reaches, (value, error) = np.zeros(self.sums.size), np.zeros((2, self.sums.size))
        np.maximum.at(reaches, self.sums.owners, self.solution.reaches.at(self.sites))
        for share in self._transforms:
            ends, column = moments.rounded_up(reaches[share.sums], share.states)
            matrix = share.states.inverter.moments(order, ends)
            value[share.sums] += share.read(matrix, np.arange(column.size), column)
            error[share.sums] += share.errors * ends[column] ** order
        return Estimate(np.maximum(value[rows], 0), error[rows])

    def _by_balance(self, order: int, goal: Goal) -> Estimate:
        sites, place = np.unique(self.sites, return_inverse=True)
        problem = self.problem
        found = moments.by_balance(problem, sites, order, goal, self.solution, is_integral=True)
        owners, weights, size = self.sums
        value = np.bincount(owners, weights * found.value[place], size)
        error = np.bincount(owners, np.abs(weights) * found.error[place], size)
        is_infinite = np.bincount(owners, moments.are_infinite(problem, sites, order)[place]) > 0
        return Estimate(np.maximum(value, 0), error).infinite_where(is_infinite)
