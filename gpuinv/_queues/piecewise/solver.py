"""The march at rising resolutions, until two agree."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from ..._backend import cpu_kernel
from ..._backend.device import HOST
from ..._backend.memory import reserve
from ..._base.accuracy import Estimate
from ..._base.checks import at_most
from ..._base.types import EPS, Host
from ..._distributions.job import Job
from ..._distributions.transformed import ROUGH
from ..._inversion.contours import Windows
from ..._inversion.line import Layout, Line
from ..._inversion.refinement import refine
from .demand import predict
from .evolution import windows_of
from .growth import Steps
from .march import March
from .planner import Resolution, resolutions
from .schedule import Schedule
from .starts import Periodic, Start

#: Work is counted in terms of Cauchy sums, about a nanosecond each with Numba.
_MOST_WORK = 1e12
_PATIENCE = 2e9
#: The work for each pair of a coarse and a fine node.
_TRANSFER = 50
SHARP = (
    "The workload has features too sharp for the resolution that can be afforded, such as a large "
    "backlog with little spread. Ask for a looser tolerance."
)


class Solver:
    """The solution at the ascending times t > 0, on one line.

    `x` holds the lengths that must be resolved. A `theta` of 0 means no tilt.
    """

    def __init__(
        self,
        schedule: Schedule,
        start: Start,
        t: Host,
        x: Host,
        accuracy: float,
        theta: float = 0.0,
    ) -> None:
        schedule = schedule.until(float(t[-1]))
        history, initial = start.history(schedule)
        scales = np.append(history.scales, initial._scale if initial else [])
        longest = max(history.end * (8 if isinstance(start, Periodic) else 1), x.max(initial=0))
        self.start, self.t, self.accuracy = start, t, accuracy
        if theta:
            self.steps = Steps.tilted(schedule, theta, float(start.log_bound(np.array([theta]))[0]))
        else:
            self.steps = Steps.damped(schedule, 0.5 / longest)
        self.demand = predict(history, initial, self.steps.abscissa, x.max(initial=0), accuracy)
        if theta:
            strip = min(history.decay, start.decay) - theta
            longest = max(longest, self.demand.extent, 1 / theta, 1 / strip)
        self.levels, offsets = self.steps.schedule.locate(t)
        self.offsets = np.maximum(offsets, 1e-40 * longest)
        #: The log of the factor that `March.read` leaves out.
        self.log_factors = (
            self.steps.scales[self.levels] + self.steps.shifts[self.levels] * self.offsets
        )
        self.is_clamped = offsets < self.offsets
        self.inverts = bool(x.size)
        self.longest, self.grain = longest, min(4 * scales.min(), longest)
        self.shortest = min(x.min(initial=np.inf), self.grain)
        briefest = min(self.offsets.min(), history.durations.min(), scales.min())
        self.top = 1e11 * max(1 / max(briefest, 1e-40 * longest), history.rates.max())
        self.noise = 40 * EPS * math.sqrt(history.size * start.cycles)
        self.depth = history.size if isinstance(start, Periodic) else self.steps.schedule.size

    def resolutions(self) -> Iterator[Resolution]:
        return resolutions(self.demand, self.accuracy, self.depth * self.start.cycles)

    def layout(self, resolution: Resolution) -> Layout:
        """The nodes that the march carries: coarse ones, if that repays moving the rows to them."""
        fine, top = self._inversion_layout(resolution), 1e7 * resolution.band.width / self.shortest
        coarse = Layout(
            self.steps.abscissa,
            resolution.carrier,
            2 * self.longest,
            self.grain,
            max(self.top, top),
        )
        saving = (fine.size - coarse.size) * self._work_per_node(resolution)
        is_costly = self.inverts and _TRANSFER * coarse.size * fine.size > max(saving, 1e8)
        return fine if self.demand.is_rough or is_costly else coarse

    def _inversion_layout(self, resolution: Resolution) -> Layout:
        return Layout(self.steps.abscissa, resolution.band, self.longest, self.shortest, self.top)

    def inversion(
        self, line: Line, resolution: Resolution, x: Host, derivative: bool = False
    ) -> Host:
        """Rows that give exp(-abscissa x) sf(x) from the nodes of `line`, or the density so."""
        layout = self._inversion_layout(resolution)
        fine = line if layout == line.layout or not x.size else Line(HOST, layout)
        rows = fine.inversion(x)
        if not derivative:
            return rows if fine is line else line.transferred(rows, fine)
        # The density has the transform P(W > 0) - s f(s), and the last node knows P(W > 0).
        constant, rows = (rows @ fine.host_weights).real, -fine.host_nodes * rows
        rows = rows if fine is line else line.transferred(rows, fine)
        rows[:, -1] += constant * line.host_nodes[-1] / line.host_weights[-1]
        return rows

    @cached_property
    def _windows(self) -> Windows:
        return windows_of(self.levels, self.offsets)[0]

    def _work_per_node(self, resolution: Resolution) -> float:
        contour = resolution.window_contour(self._windows.span)
        reading = (2 * self._windows.counts.size + self.offsets.size / 4) * contour.weights.size
        stepping = 4 * (self.depth - 1) * resolution.step_contour.weights.size
        cycles = 15 if isinstance(self.start, Periodic) else 1
        # Roots cost more sums when hc itself comes from Cauchy's formula.
        return float(reading + cycles * stepping) * (2 if self.demand.is_rough else 1)

    def work(self, resolution: Resolution) -> float:
        layout, fine = self.layout(resolution), self._inversion_layout(resolution)
        transfer = _TRANSFER * fine.size * (self.inverts and layout != fine)
        return layout.size * (self._work_per_node(resolution) + transfer)

    def bytes(self, resolution: Resolution, columns: int) -> int:
        """The states that are kept, the rows that read them, and the table of results."""
        kept = np.unique(self.levels).size + (
            5 * self.depth if isinstance(self.start, Periodic) else 0
        )
        return int(
            32 * kept * self.layout(resolution).size
            + 80 * columns * self._inversion_layout(resolution).size
            + 64 * self.levels.size * columns
        )

    def solve(
        self,
        job: Job,
        rows: Callable[[Line, Resolution], Host],
        powers: Host,
        finish: Callable[[Host], Estimate],
        columns: int,
    ) -> Estimate:
        """`finish` turns what `March.read` gives into values and their round-off."""
        device = job.device

        def attempts() -> Iterator[Estimate]:
            patience = _PATIENCE * (1 if device.is_host and not cpu_kernel.loaded() else 3)
            for number, resolution in enumerate(self.resolutions()):
                work = self.work(resolution)
                if number == 0:
                    at_most(
                        "terms", 3 * work, _MOST_WORK, "Use fewer intervals, or a looser tolerance."
                    )
                    patience = max(patience, 10 * work)
                elif number > 1 and work > patience:
                    return
                reserve(self.bytes(resolution, columns), "The march")
                if device.is_host:
                    cpu_kernel.expect(2.5 * work)  # with the attempt that checks it
                line = Line(device, self.layout(resolution))
                state = self.start.on_line(line, resolution, float(self.steps.scales[0]))
                march = March(self.steps, line, resolution)
                yield finish(
                    march.read(state, self.levels, self.offsets, rows(line, resolution), powers)
                )

        cause = ROUGH if self.demand.is_rough and not self.demand.is_capped else SHARP
        return refine(attempts(), job.allowed, cause, rough=self.demand.is_rough)
