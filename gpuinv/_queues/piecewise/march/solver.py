"""The march at rising resolutions, until two agree. Scenarios of like demand go together."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._backend.device import HOST, Device
from ...._backend.kernels import numba_host
from ...._backend.memory import reserve
from ...._base import effort
from ...._base.accuracy import Estimate
from ...._base.checks import at_most
from ...._base.grouping import run_starts
from ...._base.types import EPS, Host
from ...._distributions.goal import Goal
from ...._distributions.transformed import ROUGH
from ...._inversion.line import CarrierLayout, Layout, Line
from ...._inversion.refinement import refine
from ..schedule import ROUNDING
from ..sites import scenario_of, time_of
from .demand import Demand, joint, predict
from .jumps import density_against_images
from .plan import Resolution, resolutions
from .problem import Problem
from .read import Joining, Places, Reader
from .scaling import Steps
from .starts import EMPTY, Periodic
from .step import March

#: The work for each pair of a coarse and a fine node, in terms of a Cauchy sum; measured.
_TRANSFER = 10
#: Terms that a group's own line, roots and Python cost. A group must save more; measured.
_TERMS_PER_GROUP = 3e7
#: The line ends this far above the fastest rate. What is beyond is summed as if it fell like
#: 1 / s, and the next term is smaller by this factor.
HEADROOM = 1e11
#: No stretch is shorter than this part of the longest length, or a Cauchy sum would overflow.
_BRIEFEST = 1e-40
#: The round-off of one step relative to the state, up to this shift of its contour; measured
#: against Markov chains. With a larger shift it grows like the exponential of that.
_STEP_NOISE, _QUIET_SHIFT = 40 * EPS, 6.0
#: In a periodic regime the line resolves this many cycles of work, and GMRES runs about this many
#: cycles; tuned, and counted.
_CYCLES_RESOLVED, _CYCLES_RUN = 8, 15
#: An attempt may cost this many times the patience, or this many times the first attempt. Both were
#: tuned, and hold with or without Numba, so that a result does not depend on it.
_TIMES_THE_PATIENCE, _TIMES_THE_FIRST = 3, 10
#: Bytes for each entry of the rows that read, and of the tables that are compared; estimated, with
#: their temporaries.
_BYTES_PER_ROW_ENTRY, _BYTES_PER_VALUE = 80, 64
#: A carrier reaches this many times above the highest frequency that is read from it; tuned.
_CARRIER_HEADROOM = 1e7
#: A line is made denser against the images of jumps by at most this factor, and only while a first
#: attempt stays below this work. On longer schedules kinks leave more error than jumps do; tuned.
_MOST_DENSITY, _CHEAP_ATTEMPT = 12.0, effort.PATIENCE / 100
#: A job with no more steps than this never waits for Numba to compile: a day by the minute.
_STEPS_OF_A_DAY = 2000
SHARP = (
    "The workload has features too sharp for the resolution that can be afforded, such as a large "
    "backlog with little spread, or nearly constant service. Ask for a looser tolerance."
)

#: Rows that read weighted states on a line.
Rows = Callable[[Line, Resolution], Host]


class Lengths(NamedTuple):
    """What a line must resolve, in units of work."""

    longest: float
    #: The shortest feature of the transform, and the least x at which it is inverted.
    grain: float
    shortest: float
    #: The highest frequency on the line.
    top: float
    inverts: bool


def solvers(
    problem: Problem, sites: Host, x: Host, accuracy: float, theta: float = 0.0
) -> Iterator[tuple[Host, "Solver"]]:
    """Groups of the ascending `sites`, each with its solver. A `theta` of 0 means no tilt.

    `x` holds the lengths that must be resolved.
    """
    problem, sites = problem.restricted(sites)
    schedule, start, x = problem.schedule, problem.start, x[~problem.is_zero(x)]
    history = start.history(schedule)
    scales = np.array([law.scale for law in problem.laws or schedule.laws])
    span = history.capacities.max() * (_CYCLES_RESOLVED if isinstance(start, Periodic) else 1)
    longest = max(span, x.max(initial=0)) or scales.max()
    if theta:
        steps = Steps.tilted(schedule, theta, start.log_bound(np.array([theta])))
    else:  # over the whole march, the damping amplifies errors by exp(1/2) at most
        steps = Steps.damped(schedule, 0.5 / longest)
    demands = predict(history, start.law, steps.abscissa, x.max(initial=0), accuracy, problem.job)
    if theta:
        longest = max(longest, joint(demands).extent, 1 / theta, 1 / (problem.decay - theta))
    at, offsets = steps.schedule.locate(sites)
    works = np.append(offsets * steps.schedule.speeds[at], history.durations * history.speeds)
    briefest = max(
        min(works.min(where=works > 0, initial=np.inf), scales.min()), _BRIEFEST * longest
    )
    loads = history.rates / np.where(history.speeds > 0, history.speeds, np.inf)
    grain = min(4 * scales.min(), longest)
    lengths = Lengths(
        longest,
        grain,
        min(x.min(initial=np.inf), grain),
        HEADROOM * max(1 / briefest, loads.max()),
        bool(x.size),
    )
    whole = Solver(problem, steps, sites, joint(demands), lengths, accuracy, history.size)
    if problem.is_rough and x.size:
        demands = _denser(whole, demands, x.min())
        whole = replace(whole, demand=joint(demands))
    for scenarios in _groups(whole, demands):
        chosen = np.flatnonzero(np.isin(scenario_of(sites), scenarios))
        yield chosen, whole.take(scenarios, joint(demands[s] for s in scenarios))


def _denser(whole: "Solver", demands: list[Demand], x: float) -> list[Demand]:
    """The demands, with the density that their jumps ask for as far as that is cheap."""
    each = whole.work(next(whole.resolutions())) / len(demands)
    if (most := min(_CHEAP_ATTEMPT / each, _MOST_DENSITY)) <= 1:
        return demands
    needed = density_against_images(whole.problem, whole.sites, x, whole.accuracy)
    densities = np.clip(needed, 1, most).tolist()
    return [replace(d, density=own) for d, own in zip(demands, densities, strict=True)]


def _groups(whole: "Solver", demands: list[Demand]) -> Iterator[Host]:
    """Take the most demanding scenarios off the top for as long as that saves work."""
    # The work grows like the product of the two bandwidths, above floors that the digits set.
    floor = next(whole.resolutions()).digits
    costs = np.array([(d.space + floor) * (d.time + 2 * floor) for d in demands])
    order = np.argsort(-costs, kind="stable")
    unit = (
        whole.work(next(whole.resolutions())) / costs.sum() * costs.mean() / costs.max()
        if costs.size > 1
        else 0
    )
    while order.size:
        savings = (costs[order[0]] - costs[order]) * np.arange(order.size, 0, -1)
        cut = int(np.argmax(savings))
        # Smaller batches are slower, so a split must also save a quarter of all.
        if (
            unit * savings[cut] < _TERMS_PER_GROUP
            or savings[cut] < costs[order[0]] * order.size / 4
        ):
            yield np.sort(order)
            return
        yield from (np.sort(part) for part in _halved(order[:cut], costs))
        order = order[cut:]


def _halved(order: Host, costs: Host) -> list[Host]:
    """Scenarios by falling cost, cut wherever that has fallen to half."""
    return np.split(order, run_starts(np.floor(np.log2(costs[order[0]] / costs[order])))[1:])


@dataclass(frozen=True)
class Solver:
    """The solution at the ascending `sites`, on one line."""

    problem: Problem
    steps: Steps
    sites: Host
    demand: Demand
    lengths: Lengths
    accuracy: float
    #: The number of steps whose errors add up.
    history: int

    def take(self, scenarios: Host, demand: Demand) -> "Solver":
        if scenarios.size == self.steps.schedule.scenarios:
            return self
        problem, sites = self.problem.restricted(
            self.sites[np.isin(scenario_of(self.sites), scenarios)]
        )
        return replace(
            self, problem=problem, steps=self.steps.take(scenarios), sites=sites, demand=demand
        )

    @cached_property
    def _located(self) -> tuple[Places, Host]:
        schedule = self.steps.schedule
        at, offsets = schedule.locate(self.sites)
        durations, speeds = schedule.durations[at], schedule.speeds[at]
        is_end = offsets >= durations - ROUNDING * time_of(self.sites)
        least = _BRIEFEST * np.where(speeds > 0, self.lengths.longest / speeds, durations)
        return Places(
            at, np.where(is_end, durations, np.maximum(offsets, least)), is_end
        ), offsets < least

    @property
    def places(self) -> Places:
        return self._located[0]

    @property
    def is_clamped(self) -> Host:
        """The sites that were too close to the start of their interval, and were moved."""
        return self._located[1]

    @cached_property
    def _own_factors(self) -> Host:
        return (
            self.steps.scales[self.places.at]
            + self.steps.shifts[self.places.at] * self.places.offsets
        )

    @cached_property
    def log_factors(self) -> Host:
        """The log of the factor that `Reader.read` leaves out at each site."""
        job, theta = self.problem.job, -self.steps.abscissa
        if not job or theta < 0:
            return self._own_factors
        tail = job.tail_transform(np.array([-theta + 0j]))[0].real
        return np.logaddexp(
            self._own_factors + np.log1p(theta * tail), np.log(self.problem.job_alone * tail)
        )

    @cached_property
    def noise(self) -> float:
        """The round-off of the whole march, relative to the state."""
        louder = math.exp(max(next(self.resolutions()).step_shift - _QUIET_SHIFT, 0))
        return _STEP_NOISE * louder * math.sqrt(self.history * self.problem.start.cycles)

    @property
    def _depth(self) -> int:
        return (
            self.history if isinstance(self.problem.start, Periodic) else self.steps.schedule.size
        )

    def resolutions(self) -> Iterator[Resolution]:
        return resolutions(self.demand, self.accuracy, self._depth * self.problem.start.cycles)

    def layout(self, resolution: Resolution) -> Layout:
        """The nodes that the march carries: coarse ones, if that repays moving the rows to them."""
        fine = self._inversion_layout(resolution)
        longest, grain, shortest, top, inverts = self.lengths
        top = max(top, _CARRIER_HEADROOM * resolution.band.width / shortest)
        extent, band = max(self.demand.extent, grain), resolution.carrier
        coarse = CarrierLayout(
            self.steps.abscissa, band, 2 * longest, grain, top, extent, resolution.plain
        )
        saving = (fine.size - coarse.size) * self._work_per_node(resolution)
        is_costly = inverts and _TRANSFER * coarse.size * fine.size > max(saving, _TERMS_PER_GROUP)
        return fine if self.demand.is_rough or is_costly else coarse

    def _inversion_layout(self, resolution: Resolution) -> Layout:
        longest, _, shortest, top, _ = self.lengths
        return Layout(self.steps.abscissa, resolution.band, longest, shortest, top)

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
        at_zero, rows = (rows @ fine.host_weights).real, -fine.host_nodes * rows
        rows = rows if fine is line else line.transferred(rows, fine)
        rows[:, -1] += at_zero * line.host_nodes[-1] / line.host_weights[-1]
        return rows

    def _work_per_node(self, resolution: Resolution) -> float:
        """In terms of Cauchy sums: two sums for a step, and about as much for a site within one."""
        reading = 2 * np.sum(~self.places.is_end) * resolution.window_contour.weights.size
        steps = self._depth * self.steps.schedule.scenarios
        stepping = 2 * steps * resolution.step_contour.weights.size
        cycles = _CYCLES_RUN if isinstance(self.problem.start, Periodic) else 1
        # Roots cost more sums when hc itself comes from Cauchy's formula.
        return float(reading + cycles * stepping) * (3 if self.demand.is_rough else 1)

    def work(self, resolution: Resolution) -> float:
        layout, fine = self.layout(resolution), self._inversion_layout(resolution)
        transfer = _TRANSFER * fine.size * (self.lengths.inverts and layout != fine)
        return layout.size * (self._work_per_node(resolution) + transfer)

    def bytes(self, resolution: Resolution, columns: int) -> int:
        """The rows that read the states, and the tables of results that are compared."""
        nodes = self._inversion_layout(resolution).size
        return columns * (_BYTES_PER_ROW_ENTRY * nodes + _BYTES_PER_VALUE * len(self.sites))

    def _read(self, device: Device, resolution: Resolution, rows: Rows, powers: Host) -> Host:
        line, start, joining = Line(device, self.layout(resolution)), self.problem.start, None
        if job := self.problem.job:
            added = np.exp(np.log(self.problem.job_alone) - self.log_factors)
            joining = Joining(job, np.exp(self._own_factors - self.log_factors), added)
        march = March(self.steps, line, resolution, start == EMPTY)
        reader = Reader(march, self.places, rows(line, resolution), powers, joining)
        return reader.read(
            lambda some: start.take(some).on_line(line, resolution, self.steps.scales[some, 0])
        )

    def solve(
        self, goal: Goal, rows: Rows, powers: Host, finish: Callable[[Host], Estimate], columns: int
    ) -> Estimate:
        """`finish` turns what `Reader.read` gives into values and their round-off, site by site.

        A scenario is left out of later attempts once all its values have settled.
        """
        device, scenarios = goal.device, scenario_of(self.sites)
        is_open = np.ones(self.steps.schedule.scenarios, dtype=bool)

        def on_settled(settled: Host) -> None:
            is_open[:] = False
            is_open[scenarios[~settled.reshape(scenarios.size, -1).all(axis=1)]] = True

        def attempts() -> Iterator[Estimate]:
            for number, resolution in enumerate(self.resolutions()):
                solver = self.take(np.flatnonzero(is_open), self.demand)
                work = solver.work(resolution)
                each = work / is_open.sum()  # effort goes by scenario, whatever the batch
                if number == 0:
                    at_most(
                        "terms",
                        3 * each,
                        effort.REFUSED,
                        "Use fewer intervals, or a looser tolerance.",
                    )
                    patience = max(_TIMES_THE_PATIENCE * effort.PATIENCE, _TIMES_THE_FIRST * each)
                elif number > 1 and each > patience:
                    return
                reserve(solver.bytes(resolution, columns), "The march")
                if device.is_host:
                    is_long = solver.steps.schedule.durations.size > _STEPS_OF_A_DAY
                    numba_host.expect(
                        work * (2 if number == 0 else number > 1), may_compile=is_long
                    )
                read = solver._read(device, resolution, rows, powers)
                if solver is not self:
                    read, part = np.full((scenarios.size, read.shape[1]), np.nan), read
                    read[is_open[scenarios]] = part
                value, noise, _ = finish(read)
                value[~is_open[scenarios]] = np.nan
                yield Estimate(value, noise)

        cause = ROUGH if self.demand.is_rough and not self.demand.is_capped else SHARP
        return refine(
            attempts(), goal.allowed, cause, rough=self.demand.is_rough, on_settled=on_settled
        )
