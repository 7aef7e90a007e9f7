"""The recursion of Choudhury, Lucantoni and Whitt (1995), for all points at once.

f at the end of an interval needs f at its start, at the same s and at the roots eta of that
interval's contour. So each level carries f at the roots of all later levels, and at the nodes
of the final inversion in x. The cost is quadratic in the number of intervals, and round-off
is amplified at each. It uses no line of nodes, which makes it a check on the march.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..._backend import cpu_kernel
from ..._backend.device import HOST, Device
from ..._base.accuracy import Estimate
from ..._base.checks import at_most, to_host
from ..._base.progress import track
from ..._base.types import EPS, Host
from ..._distributions.job import Job, Kind, scatter
from ..._distributions.transformed import ROUGH
from ..._inversion.contours import Contour, euler_contour, window_contour
from ..._inversion.refinement import refine
from ..._inversion.rules import Effort, Rule, TimeAxis
from .demand import predict
from .evolution import Spans, windows_of
from .growth import Steps
from .marched import Marched
from .planner import Resolution, resolutions
from .problem import Problem
from .schedule import Schedule

MOST_INTERVALS = 32
_MOST_WORK = 1e12
_PATIENCE = 5e9
_GROWTH = 'Round-off grows with each interval of the nested recursion; use method="march".'


class Nesting:
    """One attempt, at the ascending times t > 0."""

    def __init__(self, schedule: Schedule, t: Host, x: Host, resolution: Resolution) -> None:
        self.steps = Steps.damped(schedule, 0.0)
        self.depth = self.steps.schedule.size
        self.levels, offsets = self.steps.schedule.locate(t)
        self.offsets = np.maximum(offsets, 1e-30 * t[-1])
        self.windows = windows_of(self.levels, self.offsets)[0]
        digits, time = resolution.digits + 1, resolution.time
        oversampling = 7 + self.depth // 2
        terms, averaged = round(time / math.pi + 8), round(0.6 * digits)
        # Equal contours in two intervals of equal load would meet the 0 / 0 of the paper's
        # section 7, so each level has its own A.
        self.contours = [
            euler_contour(digits + 4 * (0.618 * (level + 1) % 1), oversampling, terms, averaged)
            for level in range(self.depth - 1)
        ]
        self.reading: Contour = window_contour(digits - 0.7, 4.1, time, digits, self.windows.span)
        effort = Effort(0, digits, digits / 5, resolution.band.flat, digits)
        self.rule: Rule = TimeAxis(x, far=1e18 / schedule.scales.min()).rule(effort, half=True)

    @property
    def nodes(self) -> int:
        later = sum(contour.weights.size for contour in self.contours)
        return int(later + self.windows.counts.size * self.reading.weights.size + self.rule.size)

    @property
    def work(self) -> float:
        reading = self.offsets.size * self.reading.weights.size * self.rule.size
        return float(reading + self.nodes * sum(c.weights.size for c in self.contours))

    def run(self, device: Device, problem: Problem, is_density: bool) -> Host:
        xp, schedule, windows = device.xp, self.steps.schedule, self.windows
        level_of = self.levels[windows.starts[:-1]]
        reading = Spans(device, self.steps, level_of, windows.reaches, self.reading)
        stepping = [
            Spans(
                device,
                self.steps,
                np.array([level]),
                schedule.durations[level : level + 1],
                contour,
            )
            for level, contour in enumerate(self.contours)
        ]
        first = np.searchsorted(level_of, np.arange(self.depth + 1)).tolist()
        # Points in the order in which they are used up.
        queue = []
        for level in range(self.depth):
            queue.append(xp.reshape(reading.eta[first[level] : first[level + 1], :], (1, -1)))
            queue += [spans.eta for spans in stepping[level : level + 1]]
        s = device.put(self.rule.nodes())[None, :]
        points = device.join([*queue, s], axis=1)
        state = sum((start._tail_transform(points) for start in problem.initial_laws), 0 * points)
        size, results = self.reading.weights.size, []
        for level in track(range(self.depth), "intervals"):
            tails = schedule.tails(device, np.array([level]), points)
            at_s, tails_at_s = state[:, -s.shape[1] :], tails[:, -s.shape[1] :]
            for window in range(first[level], first[level + 1]):
                part, (numbers, _) = slice(window, window + 1), windows.padded(np.array([window]))
                boundary = reading.boundary(state[:, :size], part)
                state, points, tails = state[:, size:], points[:, size:], tails[:, size:]
                weights = self.reading.weights_at(
                    device, self.offsets[numbers] / windows.reaches[window]
                )
                later = reading.evolve(weights, at_s, boundary, s, tails_at_s, part)[0, ...]
                results.append(
                    2 * xp.real(self.rule.apply(device, -s * later if is_density else later))
                )
            for spans in stepping[level : level + 1]:
                count, whole = spans.eta.shape[1], slice(None)
                boundary = spans.boundary(state[:, :count], whole)
                state, points, tails = state[:, count:], points[:, count:], tails[:, count:]
                weights = device.put(spans.contour.weights_at(HOST, np.ones((1, 1))))
                state = spans.evolve(weights, state, boundary, points, tails, whole)[:, 0, :]
        return to_host(device.join(results))


@dataclass(frozen=True, eq=False, repr=False)
class Nested(Marched):
    """Tail probabilities by the recursion. What the paper does not give comes from the march."""

    def _chernoff(self, rows: Host) -> None:
        return None

    def nestings(self, t: Host, x: Host, accuracy: float) -> Iterator[Nesting]:
        schedule = self.problem.schedule.until(float(t[-1]))
        demand = predict(
            *self.problem.start.history(schedule), 1 / max(t[-1], x[-1]), x[-1], accuracy
        )
        for resolution in islice(resolutions(demand, accuracy, 1), 6):
            yield Nesting(schedule, t, x, resolution)

    def _nodes(self, domain: Kind, rows: Host, x: Host, wanted: Host, job: Job) -> Estimate:
        schedule, is_zero = self.problem.schedule, self.problem.is_zero(x)
        is_draining = schedule.drains[schedule.locate(rows)[0]].all()
        # At 0 the recursion has only a limit, which is slow while the initial workload lasts.
        if is_zero.any() and (domain == "density" or not is_draining):
            parts = [
                ((slice(None), part), solve(domain, rows, x[part], wanted[:, part], job))
                for part, solve in ((is_zero, super()._nodes), (~is_zero, self._nodes))
                if part.any()
            ]
            return scatter(wanted.shape, parts, 0.0)
        x = np.where(is_zero, 0, x)

        def attempts() -> Iterator[Estimate]:
            accuracy = job.least_allowed(0.0, 1.0)
            for number, nesting in enumerate(self.nestings(rows, x, accuracy)):
                if number > 1 and nesting.work > _PATIENCE:
                    return
                at_most("terms", nesting.work, _MOST_WORK, 'Use method="march".')
                if job.device.is_host:
                    cpu_kernel.expect(nesting.work)
                value = nesting.run(job.device, self.problem, domain == "density")
                yield Estimate(np.where(wanted, value, 0), np.full(value.shape, 500 * EPS))

        return refine(
            attempts(), job.allowed, ROUGH if self._is_rough else _GROWTH, rough=self._is_rough
        )
