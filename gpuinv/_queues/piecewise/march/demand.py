"""How sharp the solution will be, predicted from the model: (13) in docs/method.md.

Two attempts that both miss a feature agree on a wrong answer. So the first must already reach
the frequencies of the fronts that backlogs make, and of the ripples of `_queues/ripples.py`.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ...._base.types import Host
from ...._distributions.single import SingleLaw
from ...._inversion.refinement import stride
from ...._laws.gamma import GammaLaw
from ...ripples import Ripples
from ..schedule import Schedule

#: Bandwidths are capped here, where one step has some 1e7 pairs of nodes. A capped demand counts
#: as rough, so attempts go at least 1.8 times further; ripples beyond that count as error.
_WIDEST = 4000.0
#: Nats. The formulas are asymptotic and do not hold for fewer; more are lost in round-off.
_FEWEST_DIGITS, _MOST_DIGITS = 9.0, 28.0
#: Deviations of a Gaussian front that carry weight: exp(-8^2 / 2) is 1e-14.
_DEVIATIONS = 8.0
#: No front is taken as sharper than this part of a service time; a ripple covers those. Tuned.
_SHARPEST = 0.1


@dataclass(frozen=True)
class Demand:
    """The bandwidths that the solution needs, as frequency times x and frequency times t."""

    space: float
    time: float
    #: The largest workload that carries weight.
    extent: float
    is_rough: bool
    #: The size of the ripples that lie beyond the cap.
    unresolved: float = 0.0

    @property
    def is_capped(self) -> bool:
        return max(self.space, self.time) >= _WIDEST


def joint(demands: Iterable[Demand]) -> Demand:
    """The demand that covers them all."""
    columns = zip(
        *((d.space, d.time, d.extent, d.is_rough, d.unresolved) for d in demands), strict=True
    )
    return Demand(*map(max, columns))


def _cumulants(exponent: Callable[[Host], Host], s: float, step: float) -> tuple[Host, Host]:
    """Minus the slope and the curvature at s of an exponent such as log E exp(-s X)."""
    below, at, above = np.moveaxis(exponent(s + step * np.array([-1.0, 0.0, 1.0])), -1, 0)
    return (below - above) / (2 * step), np.maximum(below - 2 * at + above, 0) / step**2


def _spread(law: SingleLaw, abscissa: float) -> tuple[float, float]:
    """The mean and variance of `law`, tilted by exp(-abscissa x)."""
    if isinstance(law, GammaLaw):
        rate = law.decay + min(abscissa, 0)
        return law.shape / rate, law.shape / rate**2
    s, step = _stencil(abscissa, law.decay, law.scale)
    mean, variance = _cumulants(lambda s: np.log(law.stieltjes(s + 0j).real), s, step)
    return float(np.nan_to_num(mean)), float(np.nan_to_num(variance))


def _stencil(abscissa: float, decay: float, scale: float) -> tuple[float, float]:
    """Where to take differences. Just right of 0, even a heavy tail has two moments."""
    if abscissa > 0:
        return 1e-3 / scale, 5e-4 / scale
    return abscissa, min((decay + abscissa) / 4, 1e-2 / scale)


def predict(
    schedule: Schedule,
    initial: SingleLaw | None,
    abscissa: float,
    x_max: float,
    allowed: float,
    job: SingleLaw | None = None,
) -> list[Demand]:
    """The demand of each scenario. A front at m with deviation d needs sqrt(2 digits) m / d."""
    digits = min(max(-math.log(max(allowed, 1e-300)), _FEWEST_DIGITS), _MOST_DIGITS)
    fluid = np.array(list(_follow_fluids(schedule, initial, abscissa, digits)))
    (space, time), (extent, memory) = math.sqrt(2 * digits) * fluid.T[:2], fluid.T[2:]
    laws = [*schedule.active_laws, *filter(None, (initial, job))]
    extent = extent + (job.scale if job else 0)
    ripples = Ripples.of(laws, digits)
    space = np.maximum(space, ripples.bandwidth(np.maximum(extent, x_max * (abscissa < 0))))
    time = np.maximum(time, ripples.bandwidth(memory))
    is_capped = np.maximum(space, time) > _WIDEST
    unresolved = np.zeros(space.size)
    unresolved[is_capped] = ripples.beyond(stride(1, True) * _WIDEST, memory[is_capped])
    is_rough = is_capped | any(law.is_rough for law in laws)
    columns = np.minimum(space, _WIDEST), np.minimum(time, _WIDEST), extent, is_rough, unresolved
    return [Demand(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]


def _follow_fluids(
    schedule: Schedule, initial: SingleLaw | None, abscissa: float, digits: float
) -> Iterator[tuple[float, float, float, float]]:
    s, step = _stencil(abscissa, schedule.decay, schedule.scales.max())
    inflows, variances = _cumulants(lambda s: -s * schedule.inflows(s), s, step)
    fading = np.zeros(inflows.shape)
    if abscissa < 0:  # under a tilt, the weight of an old front fades against that of new arrivals
        fading = s * (schedule.inflows(np.array([s]))[..., 0] - schedule.speeds)
        fading *= schedule.feeds * (schedule.job_rates > 0)
    front, variance = _spread(initial, abscissa) if initial else (0.0, 0.0)
    columns = [schedule.durations, schedule.speeds, inflows - schedule.speeds, variances, fading]
    table, scales = np.nan_to_num(np.stack(columns, axis=2)), schedule.scales
    # Right of the axis, what lies this far out is damped away.
    horizon = digits / abscissa if abscissa > 0 else math.inf
    lead, floor = digits + max(-abscissa, 0) * front, (_SHARPEST * float(scales.min())) ** 2
    for intervals in table:
        fluid = _Fluid(front, variance, digits, horizon, floor, float(scales.max()))
        yield fluid.follow(intervals.tolist(), lead)


@dataclass(slots=True)
class _Fluid:
    """The bulk of the workload, as a `front` with a Gaussian spread."""

    front: float
    variance: float
    digits: float
    horizon: float
    least_variance: float
    scale: float
    #: The most deviations that the front is from 0, and that it moves in an interval.
    space: float = 0.0
    time: float = 0.0
    extent: float = 0.0
    #: The most work done in an interval before the queue has forgotten how that began.
    memory: float = 0.0

    def follow(
        self, intervals: list[list[float]], lead: float
    ) -> tuple[float, float, float, float]:
        """`lead` is the number of nats by which the front outweighs what has arrived since."""
        for length, speed, drift, growth, fade in intervals:
            if fade * length > lead:
                self._move(lead / fade, speed, drift, growth)
                self.front = self.variance = 0.0
                lead, length = self.digits, min(length, self.digits / fade)
            if growth or self.front or self.extent:
                self._move(length, speed, drift, growth)
            lead = lead - fade * length if self.front else self.digits
        return self.space, self.time, self.extent, self.memory

    def _move(self, length: float, speed: float, drift: float, growth: float) -> None:
        front, variance, pace = self.front, self.variance, abs(drift) + 1e-100
        if front < self.horizon:
            moving = min(length, (2 * front if drift < 0 else self.horizon) / pace)
            before = math.sqrt(variance + self.least_variance)
            after = math.sqrt(variance + growth * moving + self.least_variance)
            self.space = max(self.space, front / before, (front + drift * moving) / after)
            self.time = max(self.time, pace * moving / after)
            # A busy period outlasts its mean by T with a chance of exp(-T drift^2 / (2 growth)).
            lingering = 2 * self.digits * max(growth, self.scale * speed) / (pace * pace)
            busy = length if drift >= 0 else min(length, moving + lingering)
            self.memory = max(self.memory, speed * busy)
        variance += growth * length
        later = front + drift * length
        tail = min(_DEVIATIONS * math.sqrt(variance), self.digits * growth / (2 * pace))
        self.extent = max(self.extent, max(front, later) + tail)
        self.front, self.variance = (later, variance) if later > 0 else (0.0, 0.0)
