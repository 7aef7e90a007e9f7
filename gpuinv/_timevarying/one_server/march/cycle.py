"""The state that one cycle of the march returns to itself.

A cycle is an affine map, so GMRES finds its fixed point. When the queue takes many cycles to
forget (a load near 1, a short cycle, a heavy tail), the slow part of the map is that of a queue
with the cycle's average load. That has one interval, so its matrix is cheap, and it preconditions.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from ...._backend.device import slices
from ...._base.checks import to_host
from ...._base.types import TINY, Host
from ...._inversion.line import Line
from ...._laws.mixtures import mixed
from ...core.schedule import Schedule
from .resolution import Resolution
from .scaling import Steps
from .step import March

#: Plain GMRES gets this many cycles. A day with a quiet night needs two or three.
_PLAIN_CYCLES = 10
#: The preconditioner is a dense matrix of twice this order: 70 MB, and a second to factorise.
_MOST_MATRIX_NODES = 1500
#: The map is affine, so a long probe loses fewer digits when its constant is subtracted.
_PROBE = 2.0**20
#: A relative residual above this is no fixed point. Below it, the self-check judges.
_FAILED = 1e-6
#: Steps whose roots are kept for all cycles, in tiles of the device.
_TILES_OF_ROOTS = 16
#: The fixed point is sought this many nats beyond an attempt's digits, but not below the round-off
#: of a step, which grows like the root of their number; tuned.
_SPARE_NATS, _STEP_NOISE = 3.0, 1e-14
#: An attempt takes so many cycles for each nat once it is preconditioned; tuned.
_CYCLES_PER_NAT = 4


class Cycle:
    """The map on real vectors, in units that give every node about the same say."""

    def __init__(self, steps: Steps, line: Line, resolution: Resolution, works: Host) -> None:
        self.steps, self.line, self.works = steps, line, works
        march, layout = March(steps, line, resolution, starts_empty=False), line.layout
        scenarios, schedule = np.arange(steps.schedule.scenarios), steps.schedule
        height = max(1, _TILES_OF_ROOTS * line.device.tile // (line.omega.size * scenarios.size))
        self.legs = []
        for intervals in slices(schedule.size, height):
            lengths = np.where(schedule.durations > 0, schedule.durations, 1)[:, intervals, None]
            # From B to the work that is done in a step: the inverse of B / xi.
            over_xi = 2 / (steps.shifts[:, intervals, None] * lengths + march.contour.nodes)
            unscaled = np.exp(steps.final_scales[:, intervals, None].clip(max=1))
            to_work = line.device.put(over_xi * unscaled)
            self.legs.append((march.leg(scenarios, intervals), to_work * march.xi_weights))
        last_scales = steps.final_scales[scenarios, schedule.sizes - 1]
        self.closing = np.exp(last_scales - steps.scales[:, 0])
        distances = np.abs(line.host_nodes - layout.abscissa + 1 / layout.longest)
        self.units = line.host_weights / distances
        self.pull = self.pull_towards(1 / schedule.capacities[:, None])

    def pull_towards(self, poles: Host) -> Host:
        return self.line.host_weights / (self.line.host_nodes + poles) / self.units

    def residuals(self, vectors: Host) -> Host:
        """The change over one cycle: a row for each scenario, or any number of rows for one."""
        device = self.line.device
        state, done = device.put(np.ascontiguousarray(vectors).view(complex) * self.units), 0.0
        for leg, to_work in self.legs:
            shape = (len(vectors), leg.order.shape[1])
            order, carries, feeds = (
                np.broadcast_to(a, shape) for a in (leg.order, leg.carries, leg.feeds)
            )
            states, boundaries = replace(leg, order=order, carries=carries, feeds=feeds).run(state)
            state = states[:, -1, :]
            done = done + device.xp.sum(device.xp.real(boundaries * to_work), axis=(1, 2))
        after = to_host(state) * (self.closing[:, None] / self.units)
        if self.steps.abscissa > 0:
            # An infinite workload is a fixed point too. The right one keeps the server busy for
            # just the work that arrives.
            undone = (self.works - to_host(done)) / self.steps.schedule.capacities
            after += undone[:, None] * self.pull
        return np.ascontiguousarray(after).view(float) - vectors

    def solve(
        self, precondition: Callable[[Host], Host], rtol: float, cycles: int
    ) -> tuple[Host, Host]:
        """The fixed points, and their relative residuals."""
        source = self.residuals(np.zeros((self.works.size, 2 * self.units.size)))

        def apply(vectors: Host) -> Host:
            return precondition((source - self.residuals(_PROBE * vectors)) / _PROBE)

        target = precondition(source)
        vectors = gmres(apply, target, rtol, cycles)
        misfits, sizes = (np.linalg.norm(a, axis=1) for a in (apply(vectors) - target, target))
        return vectors, misfits / np.maximum(sizes, TINY)


def gmres(apply: Callable[[Host], Host], targets: Host, rtol: float, most_steps: int) -> Host:
    """Solve apply(x) = targets, a system for each row. SciPy's takes one system at a time.

    This is the form that keeps the images of its directions orthonormal, so a step needs no
    triangular solve (Walker and Zhou's simpler GMRES).
    """
    solution, residual = np.zeros(targets.shape), targets.copy()
    limits = rtol * np.linalg.norm(targets, axis=1, keepdims=True)
    directions: list[Host] = []
    images: list[Host] = []
    for step in range(most_steps):
        sizes = np.linalg.norm(residual, axis=1, keepdims=True)
        if not (is_open := sizes > limits).any():
            break
        direction = np.where(is_open, residual / sizes, 0)
        image = apply(direction)
        for earlier in [*range(step)] * 2:  # twice, or orthogonality is lost near the limit
            overlap = np.sum(image * images[earlier], axis=1, keepdims=True)
            image = image - overlap * images[earlier]
            direction = direction - overlap * directions[earlier]
        scale = np.where(is_open, 1 / np.linalg.norm(image, axis=1, keepdims=True), 0)
        directions.append(direction * scale)
        images.append(image * scale)
        share = np.sum(residual * images[-1], axis=1, keepdims=True)
        solution, residual = solution + share * directions[-1], residual - share * images[-1]
    return solution


def _averaged(steps: Steps) -> Steps:
    """One interval with the arrivals and capacity of a single cycle, and a state as large."""
    cycle = steps.schedule
    counts = np.bincount(cycle.which[0], cycle.rates[0] * cycle.durations[0], len(cycle.laws))
    law = mixed(counts / counts.sum(), cycle.laws)
    schedule = Schedule.of(cycle.capacities, counts.sum() / cycle.capacities, (law,))
    shifts = np.array([[max(steps.abscissa, 0)]])
    return Steps(schedule, steps.abscissa, shifts, steps.scales[:, :1])


def _preconditioned(cycle: Cycle, resolution: Resolution, rtol: float) -> tuple[Host, Host]:
    """The fixed point of a single scenario that is slow to forget."""
    line, size = cycle.line, 2 * cycle.units.size
    # An attempt that stops short must not stop where the one before did, or the two would agree.
    cycles = round(_CYCLES_PER_NAT * resolution.nats)
    if line.omega.size > _MOST_MATRIX_NODES:
        return cycle.solve(lambda vectors: vectors, rtol, cycles)
    averaged = Cycle(_averaged(cycle.steps), line, resolution, cycle.works)
    # A matrix also acts on what is not a transform of a function on x > 0. Pulling that way is
    # what makes it regular.
    cycle.pull = averaged.pull = cycle.pull_towards(-8 / line.layout.longest)
    changes = averaged.residuals(_PROBE * np.eye(size + 1, size))
    factors = linalg.lu_factor((changes[-1] - changes[:-1]).T / _PROBE, check_finite=False)
    return cycle.solve(lambda v: linalg.lu_solve(factors, v.T, check_finite=False).T, rtol, cycles)


def fixed_points(steps: Steps, line: Line, resolution: Resolution, works: Host) -> Host:
    """The weighted states, scaled by exp(-steps.scales[:, 0]); NaN where none is found."""
    noise = _STEP_NOISE * math.sqrt(steps.schedule.size)
    rtol = max(math.exp(-resolution.nats - _SPARE_NATS), noise)
    each, parts = steps.schedule.size * line.omega.size // _TILES_OF_ROOTS, []
    for part in line.device.tiles(works.size, each):
        scenarios = np.arange(works.size)[part]
        cycle = Cycle(steps.take(scenarios), line, resolution, works[part])
        vectors, residuals = cycle.solve(lambda vectors: vectors, rtol, _PLAIN_CYCLES)
        for slow in np.flatnonzero(residuals > 10 * rtol)[:, None]:
            alone = Cycle(steps.take(scenarios[slow]), line, resolution, works[part][slow])
            vectors[slow], residuals[slow] = _preconditioned(alone, resolution, rtol)
        states = vectors.view(complex) * cycle.units
        parts.append(np.where(residuals[:, None] < _FAILED, states, np.nan))
    return np.concatenate(parts)
