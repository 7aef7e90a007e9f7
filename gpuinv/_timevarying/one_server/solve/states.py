"""The result of one march: the state at the edges of the intervals, ready to be read."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...._backend.device import slices, sums_on
from ...._backend.kernels import numba_host
from ...._backend.kernels.march import MOST_PAIRS_OF_A_TABLE
from ...._backend.memory import reserve
from ...._base.checks import to_host
from ...._base.grouping import distinct_rows, groups_of, padded_groups
from ...._base.types import Array, Host
from ...core.sites import scenario_of
from ..basis.families import Families
from ..basis.rates import RateNodes
from ..basis.steps import (
    LEAST_PAIRS,
    LEAST_SCENARIOS,
    LEAST_STEPS,
    TAIL_PER_NORM,
    Basis,
    StepsInBasis,
)
from ..march.scaling import Kinds
from ..march.step import March
from ..march.stretches import Origins
from ..plan.solver import Places, Solver
from .inverter import Inverter

#: The part of the accuracy that a basis may drop. The rest is for the comparison of attempts. At
#: the default tolerance, the round-off of a day's pilots alone may take half of this; measured.
DROPPED_SHARE = 0.25
#: The states that are solved and kept together, in tiles of the device: on the host, 64 MiB.
_TILES_OF_STATES = 32
#: The rank that is assumed when a batch is divided to fit in that memory.
_USUAL_RANK = 40
#: Reading a basis for some stretches of one shape pays if they number this part of its own
#: stretches, which share their Cauchy sums and so are cheaper; measured.
_LEAST_SHARING = 0.5
#: A stretch takes the product of the rank and the nodes in the rate as memory, or mostly this many
#: times less. Larger tiles are quicker.
_SPARED_BY_GATHERING = 16


class Stretched(NamedTuple):
    """Stretches that begin at the edges `at`. One with the offset 0 is the state there."""

    at: tuple[Host, Host]
    offsets: Host


#: The table (stretches, columns) for some origins. The second argument tells, for each of them,
#: which of the stretches that were asked for has its shape. It must be linear in the origins.
Reading = Callable[[Origins, Host], Array]


class WeightedSums(NamedTuple):
    """Each stretch counts with its weight towards the sum `owners`, of which there are `size`."""

    owners: Host
    weights: Host
    size: int


@dataclass(frozen=True)
class States:
    """Some of a solver's scenarios, its ascending `members`, at one resolution."""

    solver: Solver
    march: March
    inverter: Inverter
    members: Host
    #: Weighted transforms or their coordinates, and the row for each member at each edge.
    kept: Array
    rows: Host
    basis: Basis | None = None
    #: For each member, the error that the basis has left in the tail at each edge.
    dropped: Host | None = None
    #: For each member, the load of each step that forgets its start, and 0 for the others.
    light_loads: Host | None = None

    @property
    def scenarios(self) -> Host:
        """The members, as the whole problem numbers them."""
        return self.solver.scenarios[self.members]

    def holds(self, sites: Host) -> Host:
        """The places in `sites` of those in these scenarios."""
        return np.flatnonzero(np.isin(scenario_of(sites), self.scenarios))

    def errors(self, at: tuple[Host, Host]) -> Host:
        """What the basis may have left in a tail within the intervals `at`."""
        if self.dropped is None:
            return np.zeros(at[0].size)
        return self.dropped[np.searchsorted(self.members, at[0]), at[1] + 1]

    def to(self, places: Places) -> Stretched:
        """The stretches that lead to `places`. At the end of an interval none is needed."""
        scenario, interval = places.at
        offsets = np.where(places.is_end, 0, places.offsets)
        return Stretched((scenario, np.where(places.is_end, interval + 1, interval)), offsets)

    def read(
        self,
        stretched: Stretched,
        reading: Reading,
        shapes: tuple[Host, ...] = (),
        sums: WeightedSums | None = None,
    ) -> Array:
        """What `reading` gives for each stretch, or the `sums` of that, on the device.

        `shapes` holds whatever else `reading` depends on, besides the kind and the offset.
        """
        origins, every = self._origins(stretched), np.arange(stretched.offsets.size)
        if self.basis is None:
            return self._added(reading(origins, every), every, sums)
        common, rare = self._by_shape(stretched, origins.kinds, shapes)
        parts = list(self._through_basis(origins, reading, common, sums))
        for part in self.march.device.tiles(rare.size, self.march.line.omega.size // 16):
            numbers = rare[part]
            parts.append(self._expanded(origins.take(numbers), reading, numbers, sums))
        rows, device = np.concatenate([own for own, _ in parts]), self.march.device
        table = device.join([values for _, values in parts])
        if sums:
            return sums_on(device, rows, table, sums.size, np.ones(rows.size))
        return device.take(table, np.argsort(rows))

    def _added(self, table: Array, numbers: Host, sums: WeightedSums | None) -> Array:
        """`table` has a row for each of the stretches `numbers`."""
        if sums is None:
            return table
        owners, weights = sums.owners[numbers], sums.weights[numbers]
        return sums_on(self.march.device, owners, table, sums.size, weights)

    def _origins(self, stretched: Stretched) -> Origins:
        (scenario, edge), steps = stretched.at, self.march.steps
        rows = self.rows[np.searchsorted(self.members, scenario), edge]
        is_moved = stretched.offsets > 0
        at = scenario, np.where(is_moved, edge, 0)
        kinds = Kinds(*(np.where(is_moved, column, 0) for column in steps.kinds(at)))
        carries = np.where(is_moved, steps.carries[at], 1)
        feeds = np.where(is_moved, steps.feeds[at], 0)
        kinds = kinds._replace(lengths=np.where(is_moved, kinds.lengths, 1.0))
        return Origins(self.kept, rows, carries, feeds, kinds)

    def _by_shape(
        self, stretched: Stretched, kinds: Kinds, shapes: tuple[Host, ...]
    ) -> tuple[list[tuple[Host, RateNodes]], Host]:
        """Groups of stretches that differ in state and rate alone, and those left over."""
        assert self.basis
        assert self.light_loads is not None
        (scenario, edge), loads = stretched.at, np.zeros(kinds.rates.size)
        whole = np.flatnonzero(stretched.offsets == kinds.lengths)
        loads[whole] = self.light_loads[np.searchsorted(self.members, scenario[whole]), edge[whole]]
        family = distinct_rows(kinds.lengths, kinds.shifts, kinds.speeds, kinds.laws, loads > 0)[1]
        shape = distinct_rows(family, stretched.offsets, *shapes)[1]
        least = _LEAST_SHARING * (self.basis.rank + 1)
        is_rare = np.bincount(shape)[shape] < least
        nodes: dict[int, RateNodes] = {}
        for own in groups_of(family[candidates := np.flatnonzero(~is_rare)]):
            numbers, resolution = candidates[own], self.march.resolution
            rates, length = kinds.rates[numbers], kinds.lengths[numbers[0]]
            found = RateNodes.of(rates, length, resolution, loads[numbers].max())
            if found.ends is None:  # a rate that few have is not worth a reading of its own
                node = np.searchsorted(found.rates, rates)
                is_common = np.bincount(node) >= least * np.unique(shape[numbers]).size
                is_rare[numbers] = ~is_common[node]
                found = RateNodes(found.rates[is_common], None)
            nodes[family[numbers[0]]] = found
        common, candidates = [], np.flatnonzero(~is_rare)
        for own in groups_of(shape[candidates]):
            numbers = candidates[own]
            if numbers.size >= least * nodes[family[numbers[0]]].rates.size:
                common.append((numbers, nodes[family[numbers[0]]]))
            else:
                is_rare[numbers] = True
        return common, np.flatnonzero(is_rare)

    def _through_basis(
        self,
        origins: Origins,
        reading: Reading,
        common: list[tuple[Host, RateNodes]],
        sums: WeightedSums | None,
    ) -> Iterator[tuple[Host, Array]]:
        """Read the basis once for each shape and rate, and combine that by the coordinates."""
        assert self.basis
        if not common:
            return
        device, size = self.march.device, self.basis.rank + 1
        counts = [nodes.rates.size for _, nodes in common]
        examples = np.repeat([numbers[0] for numbers, _ in common], counts)
        rates = np.concatenate([nodes.rates for _, nodes in common])
        kinds = origins.kinds.take(examples)._replace(rates=rates)
        tables = reading(self.basis.origins(kinds), np.repeat(examples, size))
        ends = pairwise((size * np.cumsum([0, *counts])).tolist())
        for (group, nodes), (first, stop) in zip(common, ends, strict=True):
            matrices = device.xp.reshape(tables[first:stop, :], (nodes.rates.size, size, -1))
            for part in device.tiles(group.size, (stop - first) // _SPARED_BY_GATHERING):
                numbers = group[part]
                own = origins.take(numbers)
                if sums:
                    owners, weights = sums.owners[numbers], sums.weights[numbers]
                    yield self._summed(own, nodes, matrices, owners, weights)
                else:
                    values = nodes.apply(device, matrices, own.kinds.rates, self._coordinates(own))
                    yield numbers, values

    def _summed(
        self, origins: Origins, nodes: RateNodes, matrices: Array, owners: Host, weights: Host
    ) -> tuple[Host, Array]:
        """The sums that occur, and their values. The coordinates are added first, node by node."""
        device, xp = self.march.device, self.march.device.xp
        rows, owners = np.unique(owners, return_inverse=True)
        members, is_real = padded_groups(owners)
        by_node = weights[:, None] * nodes.weights(origins.kinds.rates)
        shares = np.where(is_real[..., None], by_node[members], 0)
        coordinates = self._coordinates(origins.take(members.ravel()))
        coordinates = xp.reshape(coordinates, (*members.shape, -1))
        added = xp.matrix_transpose(device.put(shares)) @ coordinates
        stacked = xp.reshape(matrices, (-1, matrices.shape[2]))
        return rows, xp.reshape(added, (rows.size, -1)) @ stacked

    def _coordinates(self, origins: Origins) -> Array:
        """Those on `Basis.origins`: the state, and last the factor on the arrivals."""
        device = self.march.device
        factors = device.put(np.column_stack([origins.carries, origins.feeds]))
        states = factors[:, :1] * device.take(self.kept, origins.rows)
        return device.join([states, factors[:, 1:]], axis=1)

    def _expanded(
        self, origins: Origins, reading: Reading, numbers: Host, sums: WeightedSums | None
    ) -> tuple[Host, Array]:
        """Read a few stretches from their whole states."""
        assert self.basis
        used, rows = np.unique(origins.rows, return_inverse=True)
        states = self.basis.expanded(self.march.device.take(self.kept, used))
        table = reading(origins._replace(states=states, rows=rows), numbers)
        if sums is None:
            return numbers, table
        owners, own = np.unique(sums.owners[numbers], return_inverse=True)
        return owners, sums_on(self.march.device, own, table, owners.size, sums.weights[numbers])


def solve(solver: Solver, march: March, members: Host) -> Iterator[States]:
    """March `members` of the solver's scenarios, as many at a time as the memory allows.

    A large batch goes in a basis. Scenarios of which that drops too much try one of their own,
    and those that are left in the end are marched in full.
    """
    inverter, edges = Inverter(solver, march), march.schedule.size + 1
    budget = _TILES_OF_STATES * march.device.tile
    left = []
    for block in _blocks(members, budget // (edges * _USUAL_RANK)):
        while solver.may_reduce and _repays_a_basis(march, block):
            states, missed = _reduced(solver, march, inverter, block)
            if states:
                yield states
            is_slow, block = 2 * missed.size > block.size, missed
            if is_slow:
                break
        left.append(block)
    if not (members := np.concatenate(left)).size:
        return
    each = int(solver.needed_edges[members].sum(axis=1).max()) * march.line.omega.size
    reserve(16 * each, "The states of one scenario")
    if march.device.is_host:
        steps = members.size * march.schedule.size
        terms = 2 * steps * march.line.omega.size * march.contour.weights.size
        numba_host.expect(("march", "cauchy"), terms, may_compile=steps > numba_host.STEPS_OF_A_DAY)
    for block in _blocks(members, budget // each):
        is_kept = solver.needed_edges[block]
        kept = march.through(block, _starts(solver, march, block), is_kept)
        yield States(solver, march, inverter, block, kept.states, kept.rows)


def _repays_a_basis(march: March, members: Host) -> bool:
    pairs = march.line.omega.size * march.contour.weights.size
    if pairs > MOST_PAIRS_OF_A_TABLE:
        return False
    is_long = march.device.is_host and march.schedule.size >= LEAST_STEPS and pairs >= LEAST_PAIRS
    return bool(members.size >= (1 if is_long else LEAST_SCENARIOS))


def bytes_of_states(solver: Solver) -> int:
    """About what one attempt keeps."""
    resolution = next(solver.resolutions())
    each = 8 * _USUAL_RANK if solver.expects_basis else 16 * solver.layout(resolution).size
    return each * int(solver.needed_edges.sum())


def _blocks(members: Host, most: int) -> list[Host]:
    """Parts of about equal size."""
    return np.array_split(members, len(list(slices(members.size, max(most, 1)))))


def _starts(solver: Solver, march: March, members: Host) -> Array:
    start, scales = solver.problem.start.take(members), march.steps.scales[members, 0]
    return start.on_line(march.line, march.resolution, scales)


def _reduced(
    solver: Solver, march: March, inverter: Inverter, members: Host
) -> tuple[States | None, Host]:
    """The members that a basis serves, and the others."""
    device, steps, allowed = march.device, march.steps, DROPPED_SHARE * solver.basis_accuracy
    if not (families := Families.of(steps, members, march.resolution)):
        return None, members
    starts = _starts(solver, march, members)
    if not (found := StepsInBasis.of(march, families, members, starts, allowed)):
        return None, members
    rates, rank = steps.kinds((members, slice(None))).rates, len(found.vectors)
    choices = np.where(march.is_taken[members], families.series_of(rates), -1)
    first, outside = found.projected(device, starts)
    outputs, norms = found.recording(device, choices).run(device.put(rates), first)
    # The kernel counts a step at the edge where it begins, and a reading at that where it ends.
    norms = np.pad(to_host(norms)[:, :-1], [(0, 0), (1, 0)])
    dropped = TAIL_PER_NORM * (to_host(outside)[:, None] + norms)
    is_served = dropped[:, -1] <= allowed
    if not is_served.any():
        return None, members
    scales = np.pad(steps.final_scales[members], [(0, 0), (1, 0)]).reshape(-1, 1)
    kept = device.xp.reshape(outputs, (-1, rank))
    kept *= device.put(np.exp(-scales))
    rows = np.arange(dropped.size).reshape(dropped.shape)[is_served]
    light_loads = np.where(families.fluid.forgets, families.fluid.loads, 0)[is_served]
    basis, served = Basis(device, device.put(found.vectors)), members[is_served]
    states = States(
        solver, march, inverter, served, kept, rows, basis, dropped[is_served], light_loads
    )
    return states, members[~is_served]
