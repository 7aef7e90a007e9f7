"""What the march starts from: a given law, or the periodic regime of a cycle."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module

import numpy as np

from ..._base.checks import to_host
from ..._base.frozen import Frozen
from ..._base.types import Array, Host
from ..._distributions.distribution import Distribution
from ..._distributions.tilts import last_true
from ..._inversion.line import Line
from .growth import Growth, Steps
from .march import March
from .planner import Resolution
from .schedule import Schedule

_MOST_CYCLES = 400


class Start(Frozen, ABC):
    @property
    @abstractmethod
    def decay(self) -> float: ...

    @abstractmethod
    def log_bound(self, thetas: Host) -> Host:
        """An upper bound on log f(-theta)."""

    @abstractmethod
    def on_line(self, line: Line, resolution: Resolution, log_scale: float) -> Array:
        """f exp(-log_scale) at the nodes, times their weights."""

    @abstractmethod
    def history(self, schedule: Schedule) -> tuple[Schedule, Distribution | None]:
        """A schedule and an initial law that show all that must be resolved."""


@dataclass(frozen=True, eq=False, repr=False)
class Given(Start):
    law: Distribution | None

    @property
    def decay(self) -> float:
        return self.law._decay if self.law else math.inf

    def log_bound(self, thetas: Host) -> Host:
        return np.log(self.law._tail_transform(-thetas + 0j).real if self.law else 0 * thetas)

    def on_line(self, line: Line, resolution: Resolution, log_scale: float) -> Array:
        if not self.law:
            return 0 * line.weights
        values = self.law._resolved_tail_transform(line.nodes, 1.2 * line.layout.band.width)
        return values * line.weights * math.exp(-log_scale)

    def history(self, schedule: Schedule) -> tuple[Schedule, Distribution | None]:
        return schedule, self.law


@dataclass(frozen=True, eq=False, repr=False)
class Periodic(Start):
    """The fixed point of one cycle of the march. The cycle is an affine map, so GMRES finds it."""

    cycle: Schedule

    @cached_property
    def work(self) -> float:
        return float(self.cycle.moment_rates(1) @ self.cycle.durations)

    @cached_property
    def decay(self) -> float:
        """The theta at which a cycle's exponent, the sum of phi(-theta) T, returns to 0."""

        def contracts(theta: float) -> bool:
            inflow = self.cycle.durations @ self.cycle.inflows(np.array([-theta]))[:, 0]
            return bool(inflow < self.cycle.end)

        return last_true(contracts, self.cycle.scales.max(), self.cycle.decay)

    def log_bound(self, thetas: Host) -> Host:
        once = Growth(self.cycle, thetas, np.full(thetas.size, -np.inf))
        return once.at_edges[-1] - np.log(-np.expm1(once.total[-1]))

    def history(self, schedule: Schedule) -> tuple[Schedule, Distribution | None]:
        return self.cycle.then(self.cycle).then(schedule), None

    def on_line(self, line: Line, resolution: Resolution, log_scale: float) -> Array:
        device, abscissa = line.device, line.layout.abscissa
        xp, theta = device.xp, np.array([-abscissa])
        if abscissa > 0:
            steps = Steps.damped(self.cycle, abscissa)
        else:
            steps = Steps.tilted(self.cycle, -abscissa, float(self.log_bound(theta)[0]))
        march = March(steps, line, resolution)
        batches = list(march.batches(steps.schedule.size))
        # In these units every node has about the same say.
        units = to_host(line.weights) / np.abs(line.host_nodes + 1 / self.cycle.scales.max())
        units = np.abs(units) * (1 if abscissa > 0 else 1 / self.cycle.scales.max())
        pull = to_host(line.weights) / (line.host_nodes + 1 / self.cycle.end) / units

        def residual(vector: Host) -> Host:
            state, busy = device.put(vector.view(complex) * units)[None, None, :], 0.0
            for batch in batches:
                states, boundaries = zip(*march.advance(state, batch), strict=True)
                state = states[-1]
                busy += xp.sum(xp.real(device.join(list(boundaries)) * batch.busy_weights))
            after = to_host(state)[0, 0] * (np.exp(steps.scales[-1] - steps.scales[0]) / units)
            if abscissa > 0:
                # An infinite workload is a fixed point too. The right one keeps the server
                # busy for just the work that arrives.
                after += pull * (self.work - float(busy)) / self.cycle.end
            return after.view(float) - vector

        size = 2 * units.size
        source = residual(np.zeros(size))
        solvers = import_module("scipy.sparse.linalg")
        # The map is affine, so a long probe loses fewer digits to the subtraction.
        operator = solvers.LinearOperator(
            (size, size),
            lambda v: source * 2.0**-20 - residual(v.ravel() * 2.0**20) * 2.0**-20,
            dtype=float,
        )
        rtol = max(math.exp(-resolution.digits - 3), 1e-14 * math.sqrt(self.cycle.size))
        vector, _ = solvers.gmres(operator, source, rtol=rtol, restart=_MOST_CYCLES, maxiter=1)
        return device.put(vector.view(complex) * units * np.exp(steps.scales[0] - log_scale))
