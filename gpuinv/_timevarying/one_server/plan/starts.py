"""What the march starts from: a given law, or the periodic regime of a cycle."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._backend.device import HOST
from ...._base.effort import MOST_INTERVALS
from ...._base.frozen import Frozen
from ...._base.types import Array, Host
from ...._distributions.single import SingleLaw
from ...._distributions.tilts import ladder, last_true
from ...._inversion.line import Line
from ...core.schedule import Schedule
from ..march.cycle import fixed_points
from ..march.growth import Growth
from ..march.resolution import Resolution
from ..march.scaling import Steps

#: The most cycles over which a step's error is taken to add up. Beyond, nothing is gained by
#: asking for more digits, since there are none.
_MOST_RELAXATION = 1e6


class Start(Frozen, ABC):
    #: The initial workload, if it is given and not 0.
    law: SingleLaw | None = None

    @property
    @abstractmethod
    def decay(self) -> float:
        """The transform at the start exists for Re s > -decay, in every scenario."""

    @property
    def cycles(self) -> float:
        """How many times over the error of a step adds up."""
        return 1.0

    @abstractmethod
    def take(self, scenarios: Host) -> "Start": ...

    @abstractmethod
    def log_bound(self, thetas: Host) -> Host:
        """An upper bound on log f(-theta), which broadcasts to (scenarios, thetas)."""

    @abstractmethod
    def on_line(self, line: Line, resolution: Resolution, log_scales: Host) -> Array:
        """f exp(-log_scales) at the nodes, times their weights: (scenarios, nodes)."""

    @abstractmethod
    def history(self, schedule: Schedule) -> Schedule:
        """A schedule that shows, after `law`, all that must be resolved."""


@dataclass(frozen=True, eq=False, repr=False)
class Given(Start):
    law: SingleLaw | None

    @property
    def decay(self) -> float:
        return self.law.decay if self.law else math.inf

    def take(self, scenarios: Host) -> "Given":
        return self

    def log_bound(self, thetas: Host) -> Host:
        return np.log(self.law.tail_transform(-thetas + 0j).real if self.law else 0 * thetas)

    def on_line(self, line: Line, resolution: Resolution, log_scales: Host) -> Array:
        if not self.law:
            return line.device.zeros((log_scales.size, line.omega.size), is_complex=True)
        values = self.law.resolved_tail_transform(line.nodes, line.layout.band.resolved_phase)
        return values * line.weights * line.device.put_complex(np.exp(-log_scales)[:, None])

    def history(self, schedule: Schedule) -> Schedule:
        return schedule


EMPTY = Given(None)


@dataclass(frozen=True, eq=False, repr=False)
class Periodic(Start):
    """The workload after each scenario of `cycle` has been repeated for ever."""

    cycle: Schedule

    @cached_property
    def works(self) -> Host:
        """The work that arrives in one cycle."""
        return (self.cycle.moment_rates(1) * self.cycle.durations).sum(axis=1)

    @cached_property
    def loads(self) -> Host:
        with np.errstate(all="ignore"):
            return np.where(self.works > 0, self.works / self.cycle.capacities, 0)

    @property
    def cycles(self) -> float:
        """The relaxation time, about a service time over (1 - load)^2, in cycles."""
        relaxation = self.cycle.scales.max() / (1 - self.loads) ** 2 / self.cycle.capacities
        return float(np.clip(relaxation.max(), 1.0, _MOST_RELAXATION))

    @cached_property
    def decay(self) -> float:
        """The theta at which a cycle's exponent, the sum of phi(-theta) T, returns to 0."""
        cycle = self.cycle
        counts = np.zeros((cycle.scenarios, len(cycle.laws)))
        scenarios = np.arange(cycle.scenarios)[:, None]
        np.add.at(counts, (scenarios, cycle.which), cycle.rates * cycle.durations)
        used = np.flatnonzero(counts.any(axis=0))

        def contracts(theta: float) -> bool:
            tails = cycle.tails(HOST, used, np.array([[-theta + 0j]]))[:, 0].real
            return bool(np.all(counts[:, used] @ tails <= cycle.capacities))

        return last_true(contracts, cycle.scales.max(), cycle.decay) if used.size else math.inf

    def take(self, scenarios: Host) -> "Periodic":
        is_all = np.array_equal(scenarios, np.arange(self.cycle.scenarios))
        return self if is_all else Periodic(self.cycle.take(scenarios))

    def log_bound(self, thetas: Host) -> Host:
        once = Growth(self.cycle, thetas, np.full(thetas.size, -np.inf))
        return once.at_edges[:, -1] - np.log(-np.expm1(once.total[:, -1]))

    def warm_up(self, log_floor: float) -> int | None:
        """Cycles after which a start from empty is forgotten. None if they are too many."""
        thetas = ladder(self.decay, float(self.cycle.scales.max()))
        exponents = Growth(self.cycle, thetas, 0 * thetas).total[:, -1]
        # The two queues have met unless the fuller one never idled: Chernoff's bound on that.
        counts = (np.logaddexp(0, self.log_bound(thetas) + np.log(thetas)) - log_floor) / -exponents
        too_many = MOST_INTERVALS + 1
        count = math.ceil(np.min(counts, axis=1, where=counts > 0, initial=too_many).max())
        return count if count * self.cycle.size <= MOST_INTERVALS else None

    def history(self, schedule: Schedule) -> Schedule:
        return self.cycle.repeated(2).then(schedule)

    def on_line(self, line: Line, resolution: Resolution, log_scales: Host) -> Array:
        if (abscissa := line.layout.abscissa) > 0:
            steps = Steps.damped(self.cycle, abscissa)
        else:
            steps = Steps.tilted(self.cycle, -abscissa, self.log_bound(np.array([-abscissa])))
        states = fixed_points(steps, line, resolution, self.works)
        return line.device.put(states * np.exp(steps.scales[:, 0] - log_scales)[:, None])
