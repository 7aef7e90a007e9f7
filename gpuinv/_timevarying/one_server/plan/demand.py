"""How sharp the solution will be, predicted from the model: (13) in docs/method.md.

Two attempts that both miss a feature agree on a wrong answer. So the first must already reach
the frequencies of the fronts that backlogs make, and of the ripples of `_queueing/ripples.py`.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ...._backend.device import HOST, Device
from ...._backend.kernels.fronts import largest_fronts
from ...._base.types import TINY, Array, Host
from ...._distributions.single import SingleLaw
from ...._inversion.refinement import stride
from ...._laws.gamma import GammaLaw
from ...._queueing.ripples import Ripples
from ...core.schedule import Schedule
from ...core.totals import reflected
from ..march.resolution import WIDEST, Demand
from .problem import Problem

#: Nats. The formulas are asymptotic and do not hold for fewer; more are lost in round-off.
_FEWEST_NATS, _MOST_NATS = 9.0, 28.0
#: Deviations of a Gaussian front that carry weight: exp(-8^2 / 2) is 1e-14.
_DEVIATIONS = 8.0
#: No front is taken as sharper than this part of a service time; a ripple covers those. Tuned.
_SHARPEST = 0.1
#: The s, times the scale, at which a law's cumulants are taken when there is no tilt, and the
#: largest step of their differences. Both are small against the scale and large against round-off.
_NEAR_ZERO, _LARGEST_STEP = 1e-3, 1e-2
#: The pace of a front that stands still. Its square must not underflow.
_LEAST_PACE = 1e-100


def joint(demands: Iterable[Demand]) -> Demand:
    """The demand that covers them all."""
    columns = zip(*(vars(demand).values() for demand in demands), strict=True)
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
        return _NEAR_ZERO / scale, _NEAR_ZERO / 2 / scale
    return abscissa, min((decay + abscissa) / 4, _LARGEST_STEP / scale)


def nats_for(accuracy: float) -> float:
    """The nats to which features are followed."""
    return min(max(-math.log(max(accuracy, TINY)), _FEWEST_NATS), _MOST_NATS)


def predict(
    history: Schedule,
    problem: Problem,
    abscissa: float,
    x_max: float,
    nats: float,
    ripples: Ripples,
    least_band: float = 0.0,
) -> list[Demand]:
    """The demand of each scenario. A front at m with deviation d needs sqrt(2 nats) m / d."""
    moves = _follow_fronts(history, problem.start.law, abscissa, nats)
    fluid = _extremes(moves, history.scales, abscissa, nats)
    space, time = (math.sqrt(2 * nats) * distance for distance in (fluid.position, fluid.motion))
    extent, memory = fluid.extent + (problem.job.scale if problem.job else 0), fluid.memory
    # Under a tilt, ripples count as far out as any x is read.
    farthest = np.maximum(extent, x_max) if abscissa < 0 else extent
    space = np.maximum(space, ripples.bandwidth(farthest))
    space = np.maximum(space, least_band)
    time = np.maximum(time, ripples.bandwidth(memory))
    is_capped = np.maximum(space, time) > WIDEST
    unresolved = np.zeros(space.size)
    unresolved[is_capped] = ripples.beyond(stride(1, True) * WIDEST, memory[is_capped])
    is_rough = is_capped | problem.is_rough
    columns = np.minimum(space, WIDEST), np.minimum(time, WIDEST), extent, is_rough, unresolved
    return [Demand(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]


def fronts_of(device: Device, shared: Problem, rates: Array) -> Array:
    """What ranks scenarios by their demand without a tilt: see `largest_fronts`.

    They have `rates`, and are otherwise like the first of `shared`.
    """
    schedule, initial = shared.schedule, shared.start.law
    s, step = _stencil(1.0, schedule.decay, schedule.scales.max())
    laws = np.arange(len(schedule.laws))
    moments = _cumulants(lambda s: -s * schedule.tails(HOST, laws, s[None, :] + 0j).real, s, step)
    intervals = schedule.durations[0], schedule.speeds[0], *np.array(moments)[:, schedule.which[0]]
    start = _spread(initial, 1.0) if initial else (0.0, 0.0)
    constants = np.array([*start, (_SHARPEST * schedule.scales.min()) ** 2, _DEVIATIONS])
    return largest_fronts(device, rates, np.column_stack(intervals), constants)


class _Moves(NamedTuple):
    """The bulk of the workload as a front with a Gaussian spread, in stretches of time.

    The arrays are flat, and the moves of a scenario begin at its entry of `firsts`.
    """

    firsts: Host
    #: At the start of a move.
    front: Host
    variance: Host
    length: Host
    speed: Host
    #: The rates at which the front and its variance change.
    drift: Host
    growth: Host


def _follow_fronts(
    schedule: Schedule, initial: SingleLaw | None, abscissa: float, nats: float
) -> _Moves:
    """A move for each interval, and another wherever a tilt makes a front fade away."""
    s, step = _stencil(abscissa, schedule.decay, schedule.scales.max())
    inflows, growths = _cumulants(lambda s: -s * schedule.inflows(s), s, step)
    fading = np.zeros(inflows.shape)
    if abscissa < 0:  # under a tilt, the weight of an old front fades against that of new arrivals
        fading = s * (schedule.inflows(np.array([s]))[..., 0] - schedule.speeds)
        fading *= np.where(schedule.job_rates > 0, schedule.feeds, 0)
    start = _spread(initial, abscissa) if initial else (0.0, 0.0)
    table = np.nan_to_num([schedule.durations, inflows - schedule.speeds, growths, fading])
    _, drifts, growths, _ = table
    if abscissa > 0:
        return _plain_fronts(schedule, start, drifts, growths)
    found: list[float] = []  # the front, the variance and the length of each move
    firsts, twice = [], []
    for scenario, columns in enumerate(table.swapaxes(0, 1)):
        firsts.append(len(found) // 3)
        # `lead` is the number of nats by which the front outweighs what has arrived since.
        (front, variance), lead = start, nats + max(-abscissa, 0) * start[0]
        by_interval = zip(*columns.tolist(), strict=True)
        for interval, (length, drift, growth, fade) in enumerate(by_interval):
            if fade > 0 and fade * length > lead:
                twice.append(scenario * schedule.size + interval)
                found += front, variance, max(lead, 0) / fade
                front, variance, lead, length = 0.0, 0.0, nats, min(length, nats / fade)
            found += front, variance, length
            front += drift * length
            if front > 0:
                variance, lead = variance + growth * length, lead - fade * length
            else:
                front, variance, lead = 0.0, 0.0, nats
    intervals = np.sort(np.append(np.arange(inflows.size), twice)).astype(int)
    rates = (column.ravel()[intervals] for column in (schedule.speeds, drifts, growths))
    return _Moves(np.array(firsts), *np.reshape(found, (-1, 3)).T, *rates)


def _plain_fronts(
    schedule: Schedule, start: tuple[float, float], drifts: Host, growths: Host
) -> _Moves:
    """Where nothing fades, the front is a running sum that is reflected at 0."""
    first = np.ones((schedule.scenarios, 1))
    fronts = reflected(np.hstack([start[0] * first, drifts * schedule.durations]))[:, :-1]
    grown = np.cumsum(np.hstack([start[1] * first, growths * schedule.durations]), axis=1)[:, :-1]
    is_reset = (fronts <= 0) & (np.arange(schedule.size) > 0)
    variances = grown - np.maximum.accumulate(np.where(is_reset, grown, 0), axis=1)
    columns = fronts, variances, schedule.durations, schedule.speeds, drifts, growths
    return _Moves(np.arange(schedule.scenarios) * schedule.size, *(c.ravel() for c in columns))


class _Extremes(NamedTuple):
    """The largest values in each scenario."""

    #: In its own deviations: how far the front is from 0, and how far it moves in an interval.
    position: Host
    motion: Host
    #: The workload that carries weight.
    extent: Host
    #: The work done in an interval before the queue has forgotten how that began.
    memory: Host


def _extremes(moves: _Moves, scales: Host, abscissa: float, nats: float) -> _Extremes:
    firsts, front, variance, length, speed, drift, growth = moves
    # Right of the axis, what lies this far out is damped away.
    horizon = nats / abscissa if abscissa > 0 else math.inf
    pace, least_variance = np.abs(drift) + _LEAST_PACE, (_SHARPEST * scales.min()) ** 2
    moving = np.minimum(length, np.where(drift < 0, 2 * front, horizon) / pace)
    before, after = (np.sqrt(variance + least_variance + added) for added in (0, growth * moving))
    space = np.maximum(front / before, (front + drift * moving) / after)
    # A busy period outlasts its mean by T with a chance of exp(-T drift^2 / (2 growth)).
    lingering = 2 * nats * np.maximum(growth, scales.max() * speed) / (pace * pace)
    busy = np.where(drift >= 0, length, np.minimum(length, moving + lingering))
    deviation = np.sqrt(variance + growth * length)
    tail = np.minimum(_DEVIATIONS * deviation, nats * growth / (2 * pace))
    extent = front + np.maximum(drift * length, 0) + tail
    # Nothing is there to resolve before a scenario's first work.
    has_work, numbers = (growth > 0) | (front > 0), np.arange(front.size)
    latest_work = np.maximum.accumulate(np.where(has_work, numbers, -1))
    has_begun = latest_work >= firsts.repeat(np.diff(firsts, append=front.size))
    is_seen = has_begun & (front < horizon)
    position, motion, memory = np.where(is_seen, [space, pace * moving / after, speed * busy], 0)
    largest = np.fmax.reduceat([position, motion, extent, memory], firsts, axis=1)
    return _Extremes(*np.fmax(largest, 0))
