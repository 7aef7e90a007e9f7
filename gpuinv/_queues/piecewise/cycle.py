"""The state that one cycle of the march returns to itself.

A cycle is an affine map, so GMRES finds its fixed point. When the queue takes many cycles to
forget (a load near 1, a short cycle, a heavy tail), the slow part of the map is that of a queue
with the cycle's average load. That has one level, so its matrix is cheap, and it preconditions.
"""

import math
from collections.abc import Callable
from functools import partial
from importlib import import_module

import numpy as np
from scipy import linalg

from ..._base.checks import to_host
from ..._base.types import Array, Host
from ..._distributions.mixtures import Mixture
from ..._inversion.line import Line
from .growth import Steps
from .march import March
from .planner import Resolution
from .schedule import Schedule

_PLAIN_CYCLES = 10
_MOST_MATRIX_NODES = 1500
#: The map is affine, so a long probe loses fewer digits when its constant is subtracted.
_PROBE = 2.0**20


class Cycle:
    """The map on real vectors, in units that give every node about the same say."""

    def __init__(self, steps: Steps, line: Line, resolution: Resolution, work: float) -> None:
        self.steps, self.line, self.work = steps, line, work
        self.march = March(steps, line, resolution)
        self.batches = list(self.march.batches(steps.schedule.size))
        weights = line.host_weights
        self.units = weights / np.abs(
            line.host_nodes - line.layout.abscissa + 1 / line.layout.longest
        )
        self.pull = self.pull_towards(1 / steps.schedule.end)

    def pull_towards(self, pole: float) -> Host:
        return self.line.host_weights / (self.line.host_nodes + pole) / self.units

    def residuals(self, vectors: Host) -> Host:
        """The change over one cycle, for each row."""
        device, steps = self.line.device, self.steps
        states = np.ascontiguousarray(vectors).view(complex) * self.units
        state, busy = device.put(states)[None, ...], 0.0
        for batch in self.batches:
            boundaries = []
            for state, boundary in self.march.advance(state, batch):  # noqa: B007, B020
                boundaries.append(boundary)
            terms = device.join(boundaries) * batch.busy_weights
            busy = busy + device.xp.sum(device.xp.real(terms), axis=(0, 2))
        after = to_host(state)[0] * (np.exp(steps.scales[-1] - steps.scales[0]) / self.units)
        if steps.abscissa > 0:
            # An infinite workload is a fixed point too. The right one keeps the server busy for
            # just the work that arrives.
            after += np.outer((self.work - to_host(busy)) / steps.schedule.end, self.pull)
        return np.ascontiguousarray(after).view(float) - vectors


def _averaged(steps: Steps) -> Steps:
    """One interval with the same arrivals, and a state as large as the cycle's."""
    cycle = steps.schedule
    counts = np.bincount(cycle.which, cycle.rates * cycle.durations)
    law = Mixture(probs=counts / counts.sum(), components=cycle.laws)
    schedule = Schedule.of(np.array([cycle.end]), np.array([counts.sum() / cycle.end]), (law,))
    return Steps(schedule, steps.abscissa, np.array([max(steps.abscissa, 0)]), steps.scales[[0, 0]])


def fixed_point(steps: Steps, line: Line, resolution: Resolution, work: float) -> Array:
    """The weighted state, scaled by exp(-steps.scales[0]); NaN if none is found."""
    solvers, size = import_module("scipy.sparse.linalg"), 2 * line.omega.size
    cycle = Cycle(steps, line, resolution, work)
    source = cycle.residuals(np.zeros((1, size)))[0]
    rtol = max(math.exp(-resolution.digits - 3), 1e-14 * math.sqrt(steps.schedule.size))

    def solve(precondition: Callable[[Host], Host], rtol: float, cycles: int) -> tuple[Host, float]:
        def apply(vector: Host) -> Host:
            return precondition(
                (source - cycle.residuals(_PROBE * vector.reshape(1, -1))[0]) / _PROBE
            )

        operator = solvers.LinearOperator((size, size), apply, dtype=float)
        target = precondition(source)
        vector, _ = solvers.gmres(operator, target, rtol=rtol, restart=cycles, maxiter=1)
        return vector, float(np.linalg.norm(apply(vector) - target) / np.linalg.norm(target))

    vector, residual = solve(lambda vector: vector, rtol, _PLAIN_CYCLES)
    # An attempt that stops short must not stop where the one before did, or the two would agree.
    cycles = round(4 * resolution.digits)
    if residual > 10 * rtol and line.omega.size > _MOST_MATRIX_NODES:
        vector, residual = solve(lambda vector: vector, rtol, cycles)
    elif residual > 10 * rtol:
        averaged = Cycle(_averaged(steps), line, resolution, work)
        # A matrix also acts on what is not a transform of a function on x > 0. Pulling that way
        # is what makes it regular.
        cycle.pull = averaged.pull = cycle.pull_towards(-8 / line.layout.longest)
        source = cycle.residuals(np.zeros((1, size)))[0]
        changes = averaged.residuals(_PROBE * np.eye(size + 1, size))
        factors = linalg.lu_factor((changes[-1] - changes[:-1]).T / _PROBE, check_finite=False)
        vector, residual = solve(
            partial(linalg.lu_solve, factors, check_finite=False), rtol, cycles
        )
    return line.device.put(vector.view(complex) * cycle.units * (1 if residual < 1e-6 else np.nan))
