"""Planning: from what a call needs to the lines on which its scenarios are marched.

Nothing here touches a device. Scenarios of like demand share a solver.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...._backend.kernels.march import PAIRS_OF_A_LARGE_STEP
from ...._base import effort
from ...._base.grouping import run_starts
from ...._base.types import EPS, Host
from ...._inversion.line import CarrierLayout, Layout, RoughLayout
from ...core.schedule import ROUNDING, per_work
from ...core.sites import scenario_of, site, time_of
from ..basis.families import Families
from ..basis.steps import COST_IN_SCENARIOS, LEAST_SCENARIOS
from ..march.resolution import Demand, Resolution, resolutions
from ..march.scaling import Steps
from .demand import joint, nats_for, predict
from .faint import Leeway, without_faint_ripples
from .jumps import density_against_images
from .problem import Problem
from .starts import Periodic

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
#: Bytes for each entry of the rows that read, and of the tables that are compared; estimated, with
#: their temporaries.
_BYTES_PER_ROW_ENTRY, _BYTES_PER_VALUE = 80, 64
#: A carrier reaches this many times above the highest frequency that is read from it; tuned.
_CARRIER_HEADROOM = 1e7
#: A line is made denser against the images of jumps by at most this factor, and only while a first
#: attempt stays below this work. On longer schedules kinks leave more error than jumps do; tuned.
_MOST_DENSITY, _CHEAP_ATTEMPT = 12.0, effort.PATIENCE / 100
#: A basis is tried down to this accuracy. Below it, the round-off of its steps is too large a part.
FINEST_IN_A_BASIS = 2e-11
#: The scenarios that tell whether a basis is likely to pay; enough to repay a hundred kinds.
_SCENARIOS_SAMPLED = 128


class Needs(NamedTuple):
    """What a call will read: the workload at the ascending `sites` and at `x`, to `accuracy`."""

    sites: Host
    x: Host
    accuracy: float
    #: The tilt, or 0 for none.
    theta: float = 0.0
    leeway: Leeway | None = None
    #: A basis has a bound and no comparison for its error, so it aims this many times lower.
    slack: float = 1.0
    #: Whether any x between those given may be read, and whether any time before the sites may.
    any_x: bool = False
    any_time: bool = False
    #: A limit on the attempts, for a caller that has a better remedy than finer ones.
    most_attempts: int | None = None


class LineLengths(NamedTuple):
    """What a line must resolve, in units of work."""

    longest: float
    #: The shortest feature of the transform.
    grain: float
    #: The least and the largest x at which it is inverted, and the least that gets the whole band.
    least: float
    most: float
    shortest: float
    #: The highest frequency on the line.
    top: float


class Places(NamedTuple):
    """Sites within a solver: the scenario and the interval `at` which each lies, and its offset."""

    at: tuple[Host, Host]
    offsets: Host
    is_end: Host
    #: Whether it was too close to the start of its interval, and was moved.
    is_clamped: Host


@dataclass(frozen=True)
class Solver:
    """The plan for some `scenarios` of a whole problem. `problem` and `needs` count them anew."""

    problem: Problem
    scenarios: Host
    needs: Needs
    steps: Steps
    demand: Demand
    lengths: LineLengths
    #: The number of steps whose errors add up.
    history: int
    #: A bound on the error that ripples beyond the band leave in an answer.
    unresolved: float
    #: Whether the band must reach the ripple of a lattice, which makes it converge slowly.
    has_lasting_ripples: bool

    @property
    def accuracy(self) -> float:
        return self.needs.accuracy

    @property
    def basis_accuracy(self) -> float:
        return self.needs.accuracy / self.needs.slack

    def take(self, members: Host, demand: Demand) -> "Solver":
        if members.size == self.scenarios.size:
            return self
        sites = self.needs.sites[np.isin(scenario_of(self.needs.sites), members)]
        problem, sites = self.problem.restricted(sites)
        return replace(
            self,
            problem=problem,
            scenarios=self.scenarios[members],
            needs=self.needs._replace(sites=sites),
            steps=self.steps.take(members),
            demand=demand,
        )

    def places(self, sites: Host) -> Places:
        """For sites of the whole problem."""
        members = np.searchsorted(self.scenarios, scenario_of(sites))
        return self._places(site(members, time_of(sites)))

    def _places(self, sites: Host) -> Places:
        schedule = self.steps.schedule
        at, offsets = schedule.locate(sites)
        durations, speeds = schedule.durations[at], schedule.speeds[at]
        is_end = offsets >= durations - ROUNDING * time_of(sites)
        least = _BRIEFEST * np.where(speeds > 0, self.lengths.longest / speeds, durations)
        moved = np.where(is_end, durations, np.maximum(offsets, least))
        return Places(at, moved, is_end, offsets < least)

    @cached_property
    def _planned(self) -> Places:
        return self._places(self.needs.sites)

    @cached_property
    def needed_edges(self) -> Host:
        """Which states (scenarios, edges) will be read."""
        schedule = self.steps.schedule
        if self.needs.any_time:
            return np.arange(schedule.size + 1) <= schedule.sizes[:, None]
        is_needed = np.zeros((schedule.scenarios, schedule.size + 1), dtype=bool)
        scenario, interval = self._planned.at
        last_edge = np.where(self._planned.is_end, interval + 1, interval)
        is_needed[scenario, interval] = is_needed[scenario, last_edge] = True
        return is_needed

    def log_factors(self, places: Places) -> Host:
        """The log of the factor that a reading leaves out at each place."""
        return self.steps.scales[places.at] + self.steps.shifts[places.at] * places.offsets

    @cached_property
    def noise(self) -> float:
        """The round-off of the whole march, relative to the state."""
        louder = math.exp(max(self._first.step_shift - _QUIET_SHIFT, 0))
        return _STEP_NOISE * louder * math.sqrt(self.history * self.problem.start.cycles)

    @property
    def _depth(self) -> int:
        is_periodic = isinstance(self.problem.start, Periodic)
        return self.history if is_periodic else self.steps.schedule.size

    def resolutions(self) -> Iterator[Resolution]:
        every = resolutions(self.demand, self.accuracy, self._depth * self.problem.start.cycles)
        return islice(every, None if self.demand.is_rough else self.needs.most_attempts)

    @cached_property
    def _first(self) -> Resolution:
        return next(self.resolutions())

    @property
    def may_reduce(self) -> bool:
        """Whether a basis can meet the accuracy."""
        return not self.needs.theta and self.basis_accuracy >= FINEST_IN_A_BASIS

    @property
    def expects_basis(self) -> bool:
        """Whether a few of the scenarios show few enough kinds of step for one."""
        some = np.arange(0, self.scenarios.size, 1 + self.scenarios.size // _SCENARIOS_SAMPLED)
        is_batch = self.may_reduce and self.scenarios.size >= LEAST_SCENARIOS
        return is_batch and bool(Families.of(self.steps, some, self._first))

    def layout(self, resolution: Resolution) -> Layout:
        """The nodes that the march carries: coarse ones, if that repays moving the rows to them."""
        lengths = self.lengths
        fine = self._fine_layout(resolution, lengths.least)
        if self.demand.is_rough:
            return fine
        coarse = CarrierLayout(
            self.steps.abscissa,
            resolution.carrier,
            longest=2 * lengths.longest,
            shortest=lengths.grain,
            top=max(lengths.top, _CARRIER_HEADROOM * resolution.band.width / lengths.least),
            extent=max(self.demand.extent, lengths.grain),
            plain=resolution.plain,
        )
        if self.needs.any_x or not self.lengths.most:
            return coarse
        saving = (fine.size - coarse.size) * self._work_per_node(resolution)
        is_costly = _TRANSFER * coarse.size * fine.size > max(saving, _TERMS_PER_GROUP)
        return fine if is_costly else coarse

    def inversion_layout(self, resolution: Resolution, x: float) -> Layout:
        """The nodes for inverting at `x` and beyond. A rough law has only the one line."""
        is_planned = self.demand.is_rough or not self.needs.any_x
        least = self.lengths.least if is_planned else min(x, self.lengths.grain)
        return self._fine_layout(resolution, least)

    def _fine_layout(self, resolution: Resolution, least: float) -> Layout:
        longest, grain, _, most, shortest, top = self.lengths
        abscissa, band = self.steps.abscissa, resolution.band
        if not self.demand.is_rough:
            return Layout(abscissa, band, longest, least, top)
        # A tilt stretches the tail beyond the extent that was predicted.
        extent = math.inf if self.needs.theta else max(self.demand.extent, most, grain)
        return RoughLayout(
            abscissa, band, longest, shortest, top, extent, resolution.carrier, least
        )

    @property
    def _cycles_run(self) -> int:
        return _CYCLES_RUN if isinstance(self.problem.start, Periodic) else 1

    def _work_per_node(self, resolution: Resolution) -> float:
        """In terms of Cauchy sums: two sums for a step, and about as much for a site within one."""
        reading = 2 * np.sum(~self._planned.is_end) * resolution.window_contour.weights.size
        stepping = 2 * self._depth * self.scenarios.size * resolution.step_contour.weights.size
        # Roots cost more sums when hc itself comes from Cauchy's formula.
        return float(reading + self._cycles_run * stepping) * (3 if self.demand.is_rough else 1)

    def work(self, resolution: Resolution) -> float:
        """That of one attempt, if no basis is used."""
        layout, fine = self.layout(resolution), self._fine_layout(resolution, self.lengths.least)
        transfer = _TRANSFER * fine.size if self.lengths.most > 0 and layout != fine else 0
        return layout.size * (self._work_per_node(resolution) + transfer)

    def work_in_sequence(self, resolution: Resolution) -> float:
        """That of the steps of one scenario, unless each is large enough to be shared out."""
        pairs = self.layout(resolution).size * resolution.step_contour.weights.size
        steps = self._cycles_run * self._depth
        return 0.0 if pairs >= PAIRS_OF_A_LARGE_STEP else float(2 * steps * pairs)

    def bytes(self, resolution: Resolution) -> int:
        """The rows that read the states, and the tables of results that are compared."""
        nodes = self._fine_layout(resolution, self.lengths.least).size
        per_column = _BYTES_PER_ROW_ENTRY * nodes + _BYTES_PER_VALUE * self.needs.sites.size
        return int(self.needs.x.size * per_column)


def solvers(problem: Problem, needs: Needs) -> list[Solver]:
    """A solver for each group of the scenarios in which `needs` has sites."""
    whole, demands = joint_solver(problem, needs)
    return [whole.take(own, joint(demands[s] for s in own)) for own in _groups(whole, demands)]


def joint_solver(problem: Problem, needs: Needs) -> tuple[Solver, list[Demand]]:
    """One solver for all of those scenarios, and the demand of each."""
    scenarios = scenario_of(needs.sites[run_starts(needs.sites.real)])
    problem, sites = problem.restricted(needs.sites)
    needs = needs._replace(sites=sites)
    x, theta, start = needs.x[~problem.is_zero(needs.x)], needs.theta, problem.start
    history = start.history(problem.schedule)
    cycles = _CYCLES_RESOLVED if isinstance(start, Periodic) else 1
    longest = max(cycles * history.capacities.max(), x.max(initial=0)) or problem.scale
    if theta:
        steps = Steps.tilted(problem.schedule, theta, start.log_bound(np.array([theta])))
    else:  # over the whole march, the damping amplifies errors by exp(1/2) at most
        steps = Steps.damped(problem.schedule, 0.5 / longest)
    nats = nats_for(needs.accuracy)
    resolved = without_faint_ripples(problem, history, sites, needs.leeway, nats)
    ripples, x_max = resolved.ripples, x.max(initial=0)
    demands = predict(history, problem, steps.abscissa, x_max, nats, ripples, resolved.least_band)
    if theta:
        longest = max(longest, joint(demands).extent, 1 / theta, 1 / (problem.decay - theta))
    lengths = _lengths(problem, steps, needs._replace(x=x), longest)
    whole = Solver(
        problem,
        scenarios,
        needs,
        steps,
        joint(demands),
        lengths,
        history=history.size,
        unresolved=resolved.error,
        has_lasting_ripples=bool(np.any(ripples.dampings == 0)),
    )
    if problem.is_rough and x.size:
        demands = _denser(whole, demands)
        whole = replace(whole, demand=joint(demands))
    return whole, demands


def _lengths(problem: Problem, steps: Steps, needs: Needs, longest: float) -> LineLengths:
    history = problem.start.history(problem.schedule)
    scale = min(law.scale for law in problem.laws or problem.schedule.laws)
    at, offsets = steps.schedule.locate(needs.sites)
    works = np.append(offsets * steps.schedule.speeds[at], history.durations * history.speeds)
    briefest = max(min(works.min(where=works > 0, initial=np.inf), scale), _BRIEFEST * longest)
    loads = per_work(history.rates, history.speeds)
    grain = min(4 * scale, longest)
    least = min(needs.x.min(initial=np.inf), grain)
    shortest = max(least, grain / 4) if needs.any_x else least
    top = HEADROOM * max(1 / briefest, loads.max())
    return LineLengths(longest, grain, least, needs.x.max(initial=0), shortest, top)


def _denser(whole: Solver, demands: list[Demand]) -> list[Demand]:
    """The demands, with the density that their jumps ask for as far as that is cheap."""
    each = whole.work(next(whole.resolutions())) / len(demands)
    if (most := min(_CHEAP_ATTEMPT / each, _MOST_DENSITY)) <= 1:
        return demands
    x = whole.lengths.shortest
    needed = density_against_images(whole.problem, whole.needs.sites, x, whole.accuracy)
    densities = np.clip(needed, 1, most).tolist()
    return [replace(d, density=own) for d, own in zip(demands, densities, strict=True)]


def _groups(whole: Solver, demands: list[Demand]) -> Iterator[Host]:
    """Take the most demanding scenarios off the top for as long as that saves work."""
    everyone, first = np.arange(len(demands)), next(whole.resolutions())
    if everyone.size == 1:
        yield everyone
        return
    # The work grows like the product of the two bandwidths, above floors that the nats set.
    costs = np.array([(d.space + first.nats) * (d.time + 2 * first.nats) for d in demands])
    terms_per_cost = whole.work(first) / (costs.size * costs.max())
    # In a basis, more scenarios cost next to nothing.
    most_counted = COST_IN_SCENARIOS if whole.expects_basis else everyone.size
    order = np.argsort(-costs, kind="stable")
    while order.size:
        above = np.minimum(np.arange(order.size), most_counted)
        below = np.minimum(np.arange(order.size, 0, -1), most_counted)
        together = costs[order[0]] * below[0]
        savings = together - costs[order[0]] * above - costs[order] * below
        cut = int(np.argmax(savings))
        # Smaller batches are slower, so a split must also save a quarter of all.
        if terms_per_cost * savings[cut] < _TERMS_PER_GROUP or savings[cut] < together / 4:
            yield np.sort(order)
            return
        yield from (np.sort(part) for part in _halved(order[:cut], costs))
        order = order[cut:]


def _halved(order: Host, costs: Host) -> list[Host]:
    """Scenarios by falling cost, cut wherever that has fallen to half."""
    halvings = np.floor(np.log2(costs[order[0]] / costs[order]))
    return np.split(order, run_starts(halvings)[1:])
