"""What the march starts from: a given law, or the periodic regime of a cycle."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.frozen import Frozen
from ..._base.types import Array, Host
from ..._distributions.distribution import Distribution
from ..._distributions.tilts import ladder, last_true
from ..._inversion.line import Line
from .cycle import fixed_point
from .growth import MOST_LEVELS, Growth, Steps
from .planner import Resolution
from .schedule import Schedule


class Start(Frozen, ABC):
    @property
    @abstractmethod
    def decay(self) -> float: ...

    @property
    def cycles(self) -> float:
        """How many times over the error of a level adds up."""
        return 1.0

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
    """The workload after `cycle` has been repeated for ever."""

    cycle: Schedule

    @cached_property
    def work(self) -> float:
        return float(self.cycle.moment_rates(1) @ self.cycle.durations)

    @property
    def cycles(self) -> float:
        """The relaxation time, about a service time over (1 - load)^2, in cycles."""
        relaxation = float(self.cycle.scales.max()) / (1 - self.work / self.cycle.end) ** 2
        return min(max(relaxation / self.cycle.end, 1.0), 1e6)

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

    def warm_up(self) -> Schedule | None:
        """Cycles after which a start from empty is forgotten, to 1e-20. None if too many."""
        thetas = ladder(self.decay, float(self.cycle.scales.max()))
        exponents = Growth(self.cycle, thetas, 0 * thetas).total[-1]
        # The two queues have met unless the fuller one never idled: Chernoff's bound on that.
        counts = (46 + np.logaddexp(0, self.log_bound(thetas) + np.log(thetas))) / -exponents
        count = math.ceil(np.min(counts, where=counts > 0, initial=1e9))
        return self.cycle.repeated(count) if count * self.cycle.size <= MOST_LEVELS else None

    def history(self, schedule: Schedule) -> tuple[Schedule, Distribution | None]:
        return self.cycle.then(self.cycle).then(schedule), None

    def on_line(self, line: Line, resolution: Resolution, log_scale: float) -> Array:
        if (abscissa := line.layout.abscissa) > 0:
            steps = Steps.damped(self.cycle, abscissa)
        else:
            initial = float(self.log_bound(np.array([-abscissa]))[0])
            steps = Steps.tilted(self.cycle, -abscissa, initial)
        return fixed_point(steps, line, resolution, self.work) * math.exp(
            steps.scales[0] - log_scale
        )
