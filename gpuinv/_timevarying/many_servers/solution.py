"""One attempt: the law of the count at the edges of the steps, and readings in between."""

import math
from dataclasses import dataclass

import numpy as np

from ..._backend.device import Device, slices
from ..._backend.kernels import numba_host
from ..._backend.kernels.births import Births
from ..._backend.memory import reserve
from ..._base import checks, effort
from ..._base.checks import to_host
from ..._base.grouping import groups_of
from ..._base.progress import track_several
from ..._base.types import Array, Host
from ..._inversion.contours import octave
from ..core.schedule import ROUNDING
from ..core.sites import scenario_of, time_of
from .laws import Laws
from .plan import CountPlan
from .start import InitialCount

#: The terms of a Cauchy sum on which NumPy loses as much time as on one count at one node.
_TERMS_LOST_PER_VALUE = 14
#: The same for the Python calls of one step, however small it is; both measured.
_TERMS_LOST_PER_STEP = 2e5
#: The counts times the nodes in one call of the kernel: a quarter of a second, so Ctrl-C is heard.
_VALUES_PER_CALL = 2**27
#: A cycle is repeated this often. If it has not settled by then, its matrix is solved instead.
_MOST_CYCLES = 12
#: It has settled once no tail changes by more than this part of itself, or than the floor.
_SETTLED, _SETTLED_FLOOR = 1e-12, 2e-13
#: More counts are needed if this many times the other errors is lost. Round-off alone stays below.
_ALLOWED_LOSS = 8.0
_SLOW_CYCLE = "The queue takes too many cycles to settle. Give several as one schedule instead."


@dataclass(frozen=True)
class CountSolution:
    plan: CountPlan
    device: Device
    #: The law after the change of servers at each edge, and its mean over each step.
    states: Array
    means: Array
    #: For each scenario and edge, a bound on the mass that has been lost by the end of that step.
    lost: Host
    #: Whether a cycle forgot so slowly that it was marched from each count in turn.
    is_by_matrix: bool = False

    @classmethod
    def of(cls, plan: CountPlan, start: InitialCount | None, device: Device) -> "CountSolution":
        """From `start`, or else in the periodic regime."""
        reserve(plan.bytes, "The states of the queue")
        every = np.arange(plan.chain.schedule.scenarios)
        if device.is_host:
            is_long = plan.servers.size > numba_host.STEPS_OF_A_DAY
            in_calls = _TERMS_LOST_PER_STEP * plan.chain.schedule.size
            numba_host.expect(
                ("births",), _TERMS_LOST_PER_VALUE * plan.values + in_calls, may_compile=is_long
            )
        if start:
            first, is_by_matrix = _placed(plan, start.pmf), False
        else:
            first, is_by_matrix = _periodic_start(plan, device)
        states, means = _march(plan, device, every, first)
        lost = _lost(plan, device, states, means) + (start.error if start else 0)
        return cls(plan, device, states, means, lost, is_by_matrix)

    @property
    def is_too_narrow(self) -> bool:
        """Whether more mass was lost than the attempt's other errors amount to."""
        resolution = self.plan.resolution
        if resolution.keeps_digits:
            return bool(self.lost.max() > _ALLOWED_LOSS * math.exp(-resolution.depth))
        other = max(math.exp(-resolution.kept), self.plan.noise)
        return bool(self.lost.max() > _ALLOWED_LOSS * other)

    def _laws(self, table: Array, scenarios: Host, steps: Host) -> Laws:
        at, floor = (scenarios, steps), math.exp(-self.plan.resolution.depth)
        return Laws(
            table, self.plan.envelope.lows[at], self.plan.servers[at], self.lost[at] + floor
        )

    def at(self, sites: Host) -> Laws:
        """The law at each site. On an edge it is that just after the servers have changed."""
        schedule, scenarios, t = self.plan.chain.schedule, scenario_of(sites), time_of(sites)
        edges = schedule.edges[0]
        steps: Host = np.searchsorted(edges, t * (1 + 2 * ROUNDING), side="right") - 1
        table, offsets = self._rows(self.states, scenarios, steps), t - edges[steps]
        if (inner := (offsets > 2 * ROUNDING * t) & (steps < schedule.size)).any():
            found = self.within(scenarios[inner], steps[inner], offsets[inner], np.ones(1)).table
            table = self._replaced(table, inner, found)
        return self._laws(table, scenarios, steps)

    def _rows(self, table: Array, scenarios: Host, steps: Host) -> Array:
        """table[scenarios, steps], with a middle axis of one row."""
        flat = self.device.xp.reshape(table, (-1, 1, table.shape[2]))
        return self.device.take(flat, scenarios * table.shape[1] + steps)

    def _replaced(self, table: Array, is_new: Host, new: Array) -> Array:
        """`table` with the laws `new`, which may hold fewer counts, in the places `is_new`."""
        padding = self.device.zeros((*new.shape[:2], table.shape[2] - new.shape[2]))
        both = self.device.join([table, self.device.join([new, padding], axis=2)])
        places = np.where(is_new, is_new.size + np.cumsum(is_new) - 1, np.arange(is_new.size))
        return self.device.take(both, places)

    def integrals(self, scenarios: Host, steps: Host, offsets: Host) -> Laws:
        """The integral of the law over time, from the start of each step to the offset."""
        table = self._rows(self.means, scenarios, steps)
        rounding = 2 * ROUNDING * self.plan.chain.schedule.edges[0, steps + 1]
        if (inner := offsets < self.plan.chain.lengths[steps] - rounding).any():
            at, contour = (scenarios[inner], steps[inner]), self.plan.weights(np.ones(1), True)
            found = self._stretches(at, offsets[inner], *contour)
            table = self._replaced(table, inner, found)
        table *= self.device.put(offsets[:, None, None])
        return self._laws(table, scenarios, steps)

    def within(self, scenarios: Host, steps: Host, lengths: Host, fractions: Host) -> Laws:
        """The laws (steps, fractions, counts) at ascending parts of `lengths` into those steps."""
        parts = []
        for own in groups_of(octave(fractions)):  # times within a factor 2 share a contour
            reach = fractions[own[-1]]
            contour = self.plan.weights(fractions[own] / reach)
            parts.append(self._stretches((scenarios, steps), lengths * reach, *contour))
        return self._laws(self.device.join(parts, axis=1), scenarios, steps)

    def _stretches(self, at: tuple[Host, Host], lengths: Host, nodes: Host, weights: Host) -> Array:
        """The readings that `weights` make of one step of each length, from the edges `at`."""
        plan, chain, (scenarios, steps) = self.plan, self.plan.chain, at
        width = int(plan.envelope.sizes[at].max())
        if self.device.is_host:
            numba_host.expect(
                ("births",), _TERMS_LOST_PER_VALUE * lengths.size * width * nodes.size
            )
        rates = chain.schedule.rates[at], chain.service_rates[steps], chain.impatience
        columns = [(rate * lengths)[:, None] for rate in rates]
        columns += [a[at][:, None].repeat(2, 1) for a in (plan.servers, *plan.envelope[:2])]
        parts = []
        for part in slices(lengths.size, _chains_per_call(self.device, width, nodes.size, 1)):
            arrivals, services, impatience, servers, lows, sizes = (a[part] for a in columns)
            births = Births(
                self.device,
                arrivals,
                services,
                impatience,
                servers,
                lows,
                sizes,
                chain.room,
                nodes,
                weights,
            )
            start = self._rows(self.states, scenarios[part], steps[part])[:, 0, :width]
            parts.append(births.run(start)[1][:, 0, ...])
        return self.device.join(parts)


def _values_per_call(device: Device) -> int:
    """A GPU's launches are divided by their own plan, and do not keep Python waiting."""
    return 2**62 if device.kernels else _VALUES_PER_CALL


def _chains_per_call(device: Device, width: int, nodes: int, steps: int) -> int:
    """On a device each chain also has working memory of its own."""
    by_memory = math.inf if device.is_host else 16 * device.tile // (width * (nodes + steps))
    by_time = _values_per_call(device) // (width * nodes * steps)
    least = 2 if device.is_host else 1
    return int(max(least, min(by_time, by_memory)))


def _march(plan: CountPlan, device: Device, scenarios: Host, first: Host) -> tuple[Array, Array]:
    """The states and the means of one chain for each of `scenarios`, from the laws `first`."""
    chain, width, size = plan.chain, plan.width, plan.chain.lengths.size
    (nodes, for_mean), at_end = plan.weights(np.ones(1), is_mean=True), plan.end_weights
    states, means = (device.zeros((scenarios.size, count, width)) for count in (size + 1, size))
    states[:, 0, :] = device.put(first)
    most_steps = min(size, max(1, _values_per_call(device) // (2 * width * at_end.size)))
    most_chains = _chains_per_call(device, width, at_end.size, most_steps)
    calls = [(c, s) for c in slices(scenarios.size, most_chains) for s in slices(size, most_steps)]
    for chains, steps in track_several(calls, "scenarios"):
        own, lengths = scenarios[chains], chain.lengths[steps]
        edges = slice(steps.start, steps.stop + 1)
        arrivals = chain.schedule.rates[own, steps] * lengths
        births = Births(
            device,
            arrivals,
            np.broadcast_to(chain.service_rates[steps] * lengths, arrivals.shape),
            np.broadcast_to(chain.impatience * lengths, arrivals.shape),
            plan.servers[own, edges],
            plan.envelope.lows[own, edges],
            plan.envelope.sizes[own, edges],
            chain.room,
            nodes,
            for_mean,
            at_end,
        )
        later, readings = births.run(states[chains, steps.start, :])
        states[chains, edges, :], means[chains, steps, :] = later, readings[:, :, 0, :]
    return states, means


def _placed(plan: CountPlan, pmf: Host) -> Host:
    """A law from 0 on, on the counts that the first step of each scenario holds."""
    places = np.arange(plan.width)
    counts = plan.envelope.lows[:, :1] + places
    is_held = (counts < pmf.size) & (places < plan.envelope.sizes[:, :1])
    return np.where(is_held, pmf[np.minimum(counts, pmf.size - 1)], 0)


def _lost(plan: CountPlan, device: Device, states: Array, means: Array) -> Host:
    """What is missing from 1. For small tails that is too rough, so the flow out is taken."""
    if plan.resolution.keeps_digits:
        chain, tops = plan.chain, plan.envelope.sizes[:, :-1] - 1
        picked = device.xp.take_along_axis(means, device.put(tops[..., None]), axis=2)
        at_top = np.abs(to_host(picked)[..., 0])
        has_room = tops < chain.servers + chain.room
        flows = np.where(has_room, at_top * chain.schedule.rates * chain.lengths, 0)
        by_end = np.cumsum(flows, axis=1)
    else:
        masses = to_host(device.xp.sum(states, axis=2))[:, 1:]
        by_end = np.maximum.accumulate(np.maximum(1 - masses, 0), axis=1)
    return np.column_stack([by_end, by_end[:, -1]])


def _periodic_start(plan: CountPlan, device: Device) -> tuple[Host, bool]:
    """The law that a cycle returns to itself, and whether repeating the cycle did not reach it."""
    sizes, resolution = plan.envelope.sizes[:, :1], plan.resolution
    state = np.where(np.arange(plan.width) < sizes, 1.0, 0)
    if resolution.keeps_digits:  # from below, since a far tail is slow to empty
        state[:, 1:] = 0
    state /= state.sum(axis=1, keepdims=True)
    floor = math.exp(-resolution.depth) if resolution.keeps_digits else _SETTLED_FLOOR
    pending = np.arange(len(state))
    for _ in range(_MOST_CYCLES):
        later = to_host(_march(plan, device, pending, state[pending])[0][:, -1, :])
        later = later / later.sum(axis=1, keepdims=True)
        tails, earlier = (np.cumsum(a[:, ::-1], axis=1) for a in (later, state[pending]))
        state[pending] = later
        is_moving = np.abs(tails - earlier) > _SETTLED * np.abs(tails) + floor
        if not (pending := pending[is_moving.any(axis=1)]).size:
            return state, False
    work = plan.work / len(state) * sizes[pending].sum() + np.sum(sizes[pending] ** 3.0)
    checks.at_most("operations", work, effort.REFUSED / 10, _SLOW_CYCLE)
    if device.is_host:
        values = plan.values / len(state) * sizes[pending].sum()
        numba_host.expect(("births",), _TERMS_LOST_PER_VALUE * values, may_compile=True)
    for scenario in pending.tolist():
        state[scenario, : sizes[scenario, 0]] = _fixed_point(plan, device, scenario)
    return state, True


def _fixed_point(plan: CountPlan, device: Device, scenario: int) -> Host:
    """By the elimination of Grassmann, Taksar and Heyman (1985), which keeps small tails."""
    size, rows = int(plan.envelope.sizes[scenario, 0]), []
    # A single count is a sharper start than was planned for, but the sum of them all is not.
    for part in slices(size, max(1, 32 * device.tile // (plan.servers.shape[1] * plan.width))):
        starts = np.eye(part.stop - part.start, plan.width, part.start)
        states = _march(plan, device, np.full(len(starts), scenario), starts)[0]
        rows.append(to_host(states[:, -1, :size]))
    moves, law = np.concatenate(rows), np.ones(size)
    for n in range(size - 1, 0, -1):
        moves[:n, n] /= max(moves[n, :n].sum(), _SETTLED_FLOOR**2)
        moves[:n, :n] += np.outer(moves[:n, n], moves[n, :n])
    for n in range(1, size):
        law[n] = law[:n] @ moves[:n, n]
        law[: n + 1] /= max(abs(law[n]), 1)
    return law / law.sum()
