"""Which kinds of step a basis needs, and which steps its pilots take."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...._backend.device import HOST
from ...._base.grouping import distinct_rows
from ...._base.types import Host
from ...core.totals import reflected
from ..march.resolution import Resolution
from ..march.scaling import Kinds, Steps
from .rates import RateNodes

#: The scenarios that are marched in full. With fewer, more of the others miss the basis; tuned.
_PILOTS = 3
#: A pilot takes all steps of a schedule up to this long. Of a longer one it takes the busy period
#: with the highest backlog, a margin around that, and a few steps from all over.
_LONGEST_PILOT, _MARGIN, _SCATTERED = 200, 8, 48
#: Sending a basis through one kind of step costs about this many single steps; measured.
STEPS_PER_KIND = 6
#: A step forgets its start if its load is below the first value, and if it lasts the second many
#: times as long as the queue takes to relax; tuned. A mistake shows in what the basis drops.
_LIGHT_LOAD, _RELAXATIONS = 0.85, 50.0


class Fluid(NamedTuple):
    """Some scenarios as a fluid: the load of each step, and the backlog at its end."""

    loads: Host
    backlogs: Host
    #: Whether each step starts without a backlog, and is long enough to forget that start.
    forgets: Host

    @classmethod
    def of(cls, steps: Steps, scenarios: Host) -> "Fluid":
        schedule = steps.schedule
        laws = np.arange(len(schedule.laws))
        # On the line, no value of hc is larger than that on the real axis.
        means = schedule.tails(HOST, laws, np.array([[steps.abscissa + 0j]]))[:, 0].real
        lengths, _, rates, speeds, laws = steps.kinds((scenarios, slice(None)))
        inflows = rates * means[laws]
        backlogs = reflected((inflows - speeds) * lengths)
        loads = np.where(speeds > 0, inflows / speeds, np.inf)
        is_long = speeds * lengths * (1 - loads) ** 2 > _RELAXATIONS * means[laws]
        is_calm = (loads < _LIGHT_LOAD) & is_long & (backlogs == 0)
        # What is left of a backlog varies, so it may outlast the fluid's by a step.
        forgets = is_calm & np.roll(is_calm, 1, axis=1) & np.roll(is_calm, 2, axis=1)
        return cls(loads, backlogs, forgets)

    def pilots(self) -> tuple[Host, Host]:
        """The scenarios (pilots, 1) whose backlog peaks highest, and the steps that they take."""
        scenarios, size = self.backlogs.shape
        places = np.unique(np.geomspace(1, scenarios, _PILOTS).round().astype(int) - 1)
        pilots = np.argsort(-self.backlogs.max(axis=1), kind="stable")[places]
        if size <= _LONGEST_PILOT:
            return pilots[:, None], np.arange(size)
        intervals = [np.arange(_MARGIN), np.linspace(0, size - 1, _SCATTERED).astype(int)]
        for backlogs in self.backlogs[pilots]:
            empty, peak = np.flatnonzero(backlogs == 0), np.argmax(backlogs)
            start = empty[empty <= peak].max(initial=0)
            stop = empty[empty >= peak].min(initial=size)
            intervals.append(np.arange(max(start - _MARGIN, 0), min(stop + _MARGIN, size)))
        return pilots[:, None], np.unique(np.concatenate(intervals))


class Families(NamedTuple):
    """Steps that differ in their rate alone form a family. Each has its nodes in the rate."""

    fluid: Fluid
    #: The family of each step, of the shape (scenarios, steps), or -1 past a scenario's end.
    numbers: Host
    nodes: list[RateNodes]
    #: One kind for each node of each family, and where those of each family begin.
    kinds: Kinds
    firsts: Host

    @classmethod
    def of(cls, steps: Steps, scenarios: Host, resolution: Resolution) -> "Families | None":
        """None if a basis would cost more than half of the steps that it spares."""
        every, fluid = steps.kinds((scenarios, slice(None))), Fluid.of(steps, scenarios)
        is_real = every.lengths > 0
        real, forgets, loads = every.take(is_real), fluid.forgets[is_real], fluid.loads[is_real]
        pilots, intervals = fluid.pilots()
        affordable = (real.rates.size / 2 - pilots.size * intervals.size) / STEPS_PER_KIND
        examples, family = distinct_rows(real.lengths, real.shifts, real.speeds, real.laws, forgets)
        if examples.size > affordable:
            return None
        nodes = []
        for number, example in enumerate(examples):
            own = family == number
            load = loads[own].max() if forgets[example] else None
            nodes.append(RateNodes.of(real.rates[own], real.lengths[example], resolution, load))
        if sum(own.rates.size for own in nodes) > affordable:
            return None
        numbers = np.full(is_real.shape, -1)
        numbers[is_real] = family
        return cls._with_nodes(fluid, numbers, nodes, real.take(examples))

    @classmethod
    def spanning(
        cls, steps: Steps, lows: Host, highs: Host, resolution: Resolution
    ) -> "Families | None":
        """For the intervals that the scenarios of `steps` share, at any rates within the ranges."""
        first = np.zeros(1, dtype=int)
        top = replace(steps.schedule.of_scenarios(first), rates=highs[None, :])
        heaviest = Fluid.of(Steps.damped(top, steps.abscissa), first)
        (forgets,), (loads,), every = heaviest.forgets, heaviest.loads, steps.kinds(0)
        examples, family = distinct_rows(every.lengths, every.speeds, every.laws, forgets)
        nodes = []
        for number, example in enumerate(examples):
            own, length = family == number, every.lengths[example]
            load = loads[own].max() if forgets[example] else None
            found = RateNodes.between(lows[own].min(), highs[own].max(), length, resolution, load)
            if not found:
                return None
            nodes.append(found)
        fluid = Fluid.of(steps, np.arange(steps.schedule.scenarios))
        numbers = np.broadcast_to(family, fluid.loads.shape)
        return cls._with_nodes(fluid, numbers, nodes, every.take(examples))

    @classmethod
    def _with_nodes(
        cls, fluid: Fluid, numbers: Host, nodes: list[RateNodes], examples: Kinds
    ) -> "Families":
        counts = [own.rates.size for own in nodes]
        rates = np.concatenate([own.rates for own in nodes])
        kinds = examples.take(np.repeat(np.arange(len(nodes)), counts))._replace(rates=rates)
        return cls(fluid, numbers, nodes, kinds, np.cumsum([0, *counts]))

    def series_of(self, rates: Host) -> Host:
        """For the `rates` of all steps, the number of each one's series in `StepsInBasis`."""
        found, first = np.full(rates.shape, -1), 0
        for family, nodes in enumerate(self.nodes):
            own = self.numbers == family
            found[own] = first + (0 if nodes.ends else np.searchsorted(nodes.rates, rates[own]))
            first += 1 if nodes.ends else nodes.rates.size
        return found

    def of_family(self, family: int) -> slice:
        """Its place among the kinds."""
        return slice(int(self.firsts[family]), int(self.firsts[family + 1]))
