"""The recursion of Choudhury, Lucantoni and Whitt (1995), for all points at once.

f at the end of an interval needs f at its start, at the same s and at the roots eta of that
interval's contour. So each level carries f at the roots of all later levels, and at the nodes
of the final inversion in x. The cost is quadratic in the number of intervals, and round-off
is amplified at each. It uses no line of nodes, which makes it a check on the march.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from ...._backend.device import HOST, Device
from ...._backend.kernels import numba_host
from ...._backend.kernels.roots import busy_root
from ...._backend.kernels.stretches import Stretches
from ...._base import effort
from ...._base.accuracy import Estimate
from ...._base.checks import at_most, to_host
from ...._base.progress import track
from ...._base.types import EPS, Host
from ...._distributions.goal import Goal, Kind, scatter
from ...._distributions.transformed import ROUGH
from ...._inversion.contours import Contour, Windows, euler_contour, window_contour
from ...._inversion.refinement import refine
from ...._inversion.rules import Effort, InversionRule, TimeAxis
from ...._queueing.ripples import Ripples
from ...core.sites import by_scenario
from ..march.resolution import Demand, Resolution, resolutions
from ..plan.demand import nats_for, predict
from ..plan.problem import Problem
from .law import Marched

#: Beyond this many intervals round-off leaves no digits, at any affordable oversampling.
MOST_NESTED_INTERVALS = 32
#: Finer attempts than these only add round-off.
_MOST_ATTEMPTS = 6
#: The round-off of a result, which the inversion in x amplifies by exp(2.5); measured.
_NOISE = 500 * EPS
#: The oversampling of the outermost level's contour; the others get more with their depth. Tuned,
#: like the terms of an Euler sum past its band, and those averaged for each nat.
_OVERSAMPLING, _SPARE_TERMS, _AVERAGED_PER_NAT = 7, 8, 0.6
#: Each level adds another part of this many nats to A, by multiples of the golden ratio.
_SPREAD, _GOLDEN = 4.0, 0.618
#: The last contour takes this many nats off A, and an oversampling that is no whole number, so that
#: it meets no other.
_READING_OFFSET, _READING_OVERSAMPLING = 0.7, 4.1
#: No stretch is shorter than this part of the schedule, or its contour would overflow.
_BRIEFEST = 1e-30
#: The limit at x = 0 is taken at this many times 1 / scale, where the next term is below round-off.
_FAR = 1e18
_GROWTH = 'Round-off grows with each interval of the nested recursion; use method="march".'


class Nesting:
    """One attempt, at the ascending times t > 0 of one scenario."""

    def __init__(self, problem: Problem, sites: Host, x: Host, resolution: Resolution) -> None:
        self.problem, self.schedule = problem, problem.schedule
        (_, self.levels), offsets = self.schedule.locate(sites)
        self.offsets = np.maximum(offsets, _BRIEFEST * self.schedule.ends[0])
        self.windows = Windows.by_octave(self.offsets, self.levels)
        nats, time, depth = resolution.nats + 1, resolution.time, self.schedule.size
        # Round-off is amplified at each level, so the oversampling l rises with their number.
        # Equal contours in two intervals of equal load would meet the 0 / 0 of the paper's
        # section 7, so each level has its own A.
        terms, averaged = round(time / math.pi + _SPARE_TERMS), round(_AVERAGED_PER_NAT * nats)
        aliasings = [nats + _SPREAD * (_GOLDEN * level % 1) for level in range(1, depth)]
        self.contours = [
            euler_contour(aliasing, _OVERSAMPLING + depth // 2, terms, averaged)
            for aliasing in aliasings
        ]
        self.reading: Contour = window_contour(
            nats - _READING_OFFSET, _READING_OVERSAMPLING, time, nats, self.windows.span
        )
        along_x = Effort(0, nats, nats / 5, resolution.band.flat, nats)
        axis = TimeAxis(x, far=_FAR / self.schedule.scales.min())
        self.rule: InversionRule = axis.rule(along_x, half=True)

    @property
    def nodes(self) -> int:
        later = sum(contour.weights.size for contour in self.contours)
        return int(later + self.windows.counts.size * self.reading.weights.size + self.rule.size)

    @property
    def work(self) -> float:
        reading = self.offsets.size * self.reading.weights.size * self.rule.size
        return float(reading + self.nodes * sum(c.weights.size for c in self.contours))

    def _stretches(
        self, device: Device, levels: Host, lengths: Host, contour: Contour
    ) -> Stretches:
        """One kind of stretch for each of `levels`, with its roots on `contour`, by (3)."""
        schedule, xi_nodes = self.schedule, device.put(contour.nodes)
        rates = np.where(schedule.job_rates > 0, schedule.rates, 0)[0, levels]
        speeds = schedule.speeds[0, levels]
        clock = np.where(speeds > 0, speeds, 1)[:, None]
        xi = xi_nodes / device.put_complex(lengths[:, None] * clock)
        loads = device.put_complex(rates[:, None] / clock)
        roots = busy_root(xi, loads, partial(schedule.tails, device, schedule.which[0, levels]))
        table = np.column_stack([lengths, 0 * lengths, rates, speeds])
        return Stretches(device, table, xi_nodes, *roots)

    def run(self, device: Device, is_density: bool) -> Host:
        """Each level uses up the values at its own roots, and evolves the rest by (8)."""
        xp, schedule, windows = device.xp, self.schedule, self.windows
        level_of = self.levels[windows.starts[:-1]]
        reading = self._stretches(device, level_of, windows.reaches, self.reading)
        stepping = [
            self._stretches(device, np.array([level]), schedule.durations[0, level, None], contour)
            for level, contour in enumerate(self.contours)
        ]
        first = np.searchsorted(level_of, np.arange(schedule.size + 1)).tolist()
        # Points in the order in which they are used up.
        queue = []
        for level in range(schedule.size):
            queue.append(xp.reshape(reading.roots[first[level] : first[level + 1], :], (1, -1)))
            queue += [stretch.roots for stretch in stepping[level : level + 1]]
        s = device.put(self.rule.nodes())[None, :]
        points, feeds = device.join([*queue, s], axis=1), device.put_complex(np.ones((1, 1, 1)))
        start = self.problem.start.law
        state, results = (start.tail_transform(points) if start else 0 * points)[:, None, :], []
        for level in track(range(schedule.size), "intervals"):
            tails = schedule.tails(device, schedule.which[0, level, None], points)
            size = self.reading.weights.size
            at_s, on_line = state[..., -s.shape[1] :], (s[0, :], 1.0, tails[:, -s.shape[1] :])
            for window in range(first[level], first[level + 1]):
                stretch = reading[np.array([window])]
                offsets = self.offsets[None, windows.starts[window] : windows.starts[window + 1]]
                boundary = stretch.boundary(state[..., :size], feeds)
                state, points, tails = state[..., size:], points[:, size:], tails[:, size:]
                weights = self.reading.weights_at(device, offsets / windows.reaches[window])
                later = stretch.evolve(weights, at_s, feeds, boundary, on_line)[0, 0, ...]
                inverse = self.rule.apply(device, -s * later if is_density else later)
                results.append(2 * xp.real(inverse))
            for stretch in stepping[level : level + 1]:
                size = stretch.roots.shape[1]
                boundary = stretch.boundary(state[..., :size], feeds)
                state, points, tails = state[..., size:], points[:, size:], tails[:, size:]
                weights = device.put(self.contours[level].weights_at(HOST, np.ones((1, 1))))
                at_points = points[0, :], 1.0, tails
                state = stretch.evolve(weights, state, feeds, boundary, at_points)[:, 0, ...]
        return to_host(device.join(results))


@dataclass(frozen=True, eq=False, repr=False)
class Nested(Marched):
    """Tail probabilities by the recursion. What the paper does not give comes from the march."""

    def _chernoff(self, rows: Host) -> None:
        return None

    def _blocks(self, rows: Host, most: int) -> list[slice]:
        return list(by_scenario(rows))

    def nestings(self, sites: Host, x: Host, accuracy: float) -> tuple[Demand, Iterator[Nesting]]:
        problem, sites = self.problem.restricted(sites)
        longest = max(problem.schedule.capacities[0], x[-1]) or problem.scale
        nats = nats_for(accuracy)
        ripples = Ripples.of(problem.laws, nats)
        (demand,) = predict(problem.schedule, problem, 1 / longest, x[-1], nats, ripples)
        attempts = islice(resolutions(demand, accuracy, 1), _MOST_ATTEMPTS)
        return demand, (Nesting(problem, sites, x, resolution) for resolution in attempts)

    def _inverted(self, domain: Kind, rows: Host, x: Host, wanted: Host, goal: Goal) -> Estimate:
        """The recursion at rising resolutions, for one scenario."""
        is_zero = self.problem.is_zero(x)
        if is_zero.any() and domain == "density":  # the recursion has only a slow limit there
            parts = []
            for part, solve in ((is_zero, super()._inverted), (~is_zero, self._inverted)):
                if part.any():
                    found = solve(domain, rows, x[part], wanted[:, part], goal)
                    parts.append(((slice(None), part), found))
            return scatter(wanted.shape, parts, 0.0)
        accuracy = goal.least_allowed(0.0, 1.0)
        demand, nestings = self.nestings(rows, np.where(is_zero, 0, x), accuracy)

        def attempts() -> Iterator[Estimate]:
            for number, nesting in enumerate(nestings):
                if number > 1 and nesting.work > 3 * effort.PATIENCE:
                    return
                at_most("terms", nesting.work, effort.REFUSED, 'Use method="march".')
                if goal.device.is_host:
                    numba_host.expect(("cauchy",), nesting.work)
                value = nesting.run(goal.device, domain == "density")
                yield Estimate(np.where(wanted, value, 0), np.full(value.shape, _NOISE))

        cause = ROUGH if demand.is_rough else _GROWTH
        found = refine(attempts(), goal.allowed, cause, rough=demand.is_rough)
        return found._replace(error=found.error + demand.unresolved)
