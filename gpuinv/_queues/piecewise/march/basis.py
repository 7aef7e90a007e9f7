"""A batch of scenarios in a few dimensions: "The reduced basis" in docs/method.md.

The states of a few pilot scenarios span, nearly, those of all the others. In a basis of that span
a step is one small matrix, and what the basis drops is known at every step of every scenario.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._backend.device import Device
from ...._backend.elementary import as_complex, as_real
from ...._backend.kernels.march import Leg
from ...._base.checks import to_host
from ...._base.grouping import groups_of
from ...._base.progress import track
from ...._base.types import Array, Host
from ...._inversion import chebyshev
from .families import Families
from .read import Origins
from .scaling import Kinds
from .step import March

#: A basis is tried from this many scenarios. Fewer are marched about as quickly in full; measured.
LEAST_SCENARIOS = 24
#: Fewer scenarios take their steps one by one, each at the cost of some Python. That repays a basis
#: on the host, from this many steps and this many pairs of nodes in each; measured.
LEAST_STEPS, LEAST_PAIRS = 400, 6000
#: The cost of a basis, in scenarios that are marched in full; measured on a year of days.
COST_IN_SCENARIOS = 16
#: The first number of random combinations of the snapshots, and the most: beyond that rank a
#: basis saves little. The last few singular values of a sketch are too small, so they are spare.
_FIRST_SKETCH, _WIDEST_SKETCH, _SPARE = 64, 256, 8
#: Directions are kept down to this part of the error that is allowed for a step; tuned so that few
#: scenarios miss. No direction below the second value is more than round-off.
_CUT_OFF, _ROUND_OFF = 0.4, 1e-14
#: The random projections that measure what a step drops. Their root mean square is within a
#: factor 2 of the norm in nine steps of ten, and the sum over the steps is far closer.
_PROBES = 6
#: The largest change in a tail, over the norm of the change in its weighted transform. It was
#: below 3 on all batches that were tried.
_TAIL_PER_NORM = 4.0


@dataclass(frozen=True)
class Basis:
    """Orthonormal `vectors` (rank, 2 nodes), which hold weighted transforms as real pairs."""

    device: Device
    vectors: Array

    @property
    def rank(self) -> int:
        return int(self.vectors.shape[0])

    @cached_property
    def states(self) -> Array:
        """The vectors as transforms, and last an empty queue, which carries the arrivals."""
        nothing = self.device.zeros((1, self.vectors.shape[1]))
        return as_complex(self.device.join([self.vectors, nothing]))

    def origins(self, kinds: Kinds) -> Origins:
        """For each of `kinds`, a stretch from each vector, and one with the arrivals alone."""
        rows = np.tile(np.arange(self.rank + 1), kinds.rates.size)
        is_source = rows == self.rank
        repeated = kinds.take(np.repeat(np.arange(kinds.rates.size), self.rank + 1))
        feeds = is_source.astype(float)
        return Origins(self.states, rows, 1 - feeds, feeds, repeated)

    def expanded(self, coordinates: Array) -> Array:
        return as_complex(coordinates @ self.vectors)


class Reduced(NamedTuple):
    """In a basis: `coordinates` (edges, scenarios, rank) and `dropped` (scenarios, edges).

    `dropped` estimates the error that the basis has made in the tail, up to each edge.
    """

    basis: Basis
    coordinates: Array
    dropped: Host
    families: Families


def in_basis(march: March, scenarios: Host, starts: Array, allowed: float) -> Reduced | None:
    """March `scenarios` from their weighted `starts`. None if a basis does not pay."""
    device = march.device
    families = Families.of(march.steps, scenarios, march.resolution.digits)
    if families is None:
        return None
    pilots, intervals = families.fluid.pilots()
    leg = _pilot_leg(march, families, scenarios, (pilots, intervals))
    states = leg.run(device.take(starts, pilots[:, 0]))[0]
    snapshots = as_real(device.xp.reshape(states, (-1, states.shape[2])))
    least = max(_CUT_OFF * allowed / march.schedule.size, _ROUND_OFF)
    if (directions := _directions(device, snapshots, least)) is None:
        return None
    # Sending the pilots' states through every kind of step adds what other days would meet.
    vectors, sizes = directions
    images = to_host(_images(leg, Basis(device, device.put(vectors))))
    typical = np.append(sizes / math.sqrt(snapshots.shape[0]), 1)[:, None]
    further = np.vstack([sizes[:, None] * vectors, *(typical * images)])
    if (directions := _directions(device, device.put(further), least)) is None:
        return None
    basis = Basis(device, device.put(directions[0]))
    return _sweep(march, scenarios, starts, families, basis, _images(leg, basis))


def _pilot_leg(march: March, families: Families, scenarios: Host, at: tuple[Host, Host]) -> Leg:
    """The steps `at` of some of `scenarios`, with all kinds of the families.

    Pilots only span a space, so each step takes the nearest rate that has a kind.
    """
    steps, numbers, own = march.steps, families.numbers[at], (scenarios[at[0]], at[1])
    order, rates = np.full(numbers.shape, -1), steps.kinds(own).rates
    for family, nodes in enumerate(families.nodes):
        is_member = (numbers == family) & march.is_taken[own]
        middles = (nodes.rates[1:] + nodes.rates[:-1]) / 2
        order[is_member] = families.firsts[family] + np.searchsorted(middles, rates[is_member])
    stretches, tails, laws, kinds = march.solved_kinds(families.kinds, march.contour)
    line, factors = march.line.carrier, (steps.carries[own], steps.feeds[own])
    return Leg(line, stretches[kinds], march.xi_weights, tails, laws[kinds], order, *factors)


def _directions(device: Device, snapshots: Array, least: float) -> tuple[Host, Host] | None:
    """The right singular vectors of `snapshots` whose values exceed `least`, and those values.

    They are found from a few random combinations (Halko, Martinsson and Tropp 2011). None if
    there are too many, or if a snapshot is not finite.
    """
    width, generator = _FIRST_SKETCH, np.random.default_rng(0)
    while width <= _WIDEST_SKETCH:
        mixing = generator.normal(size=(width, snapshots.shape[0])) / math.sqrt(width)
        sketch = to_host(device.put(mixing) @ snapshots)
        if not np.isfinite(sketch).all():
            return None
        columns, sizes, _ = np.linalg.svd(sketch.T, full_matrices=False)
        rank = max(1, int(np.sum(sizes > least)))
        if rank <= width - _SPARE:
            return columns.T[:rank], sizes[:rank]
        width *= 2
    return None


def _images(leg: Leg, basis: Basis) -> Array:
    """What each kind of step makes of `basis.states`: (kinds, rank + 1, 2 nodes)."""
    feeds = basis.device.put_complex(np.eye(basis.rank + 1)[:, -1:])
    return as_real(leg.images(basis.states, feeds))


def _matrices(families: Families, basis: Basis, images: Array) -> tuple[Array, Array]:
    """The projection of a state, and the matrix of each kind of step.

    Past the coordinates, both have a few columns that measure the error. Some project the part
    of a state that lies outside the basis. The others project the last terms of an
    interpolant in the rate, where its order rests on a guess.
    """
    device, xp, vectors = basis.device, basis.device.xp, to_host(basis.vectors)
    probes = np.random.default_rng(1).normal(size=(vectors.shape[1], _PROBES)) / math.sqrt(_PROBES)
    outside = probes
    for _ in range(2):  # twice, since little of a state lies outside
        outside = outside - vectors.T @ (vectors @ outside)
    projection = device.put(np.hstack([vectors.T, outside, 0 * probes]))
    last_terms = np.zeros((families.firsts[-1],) * 2)
    for family, nodes in enumerate(families.nodes):
        if nodes.is_for_light_load:
            own = families.of_family(family)
            last_terms[own, own] = chebyshev.analysis(nodes.rates.size)[:, -2:].sum(axis=1)
    probed = xp.reshape(images @ device.put(probes), (len(last_terms), -1))
    unseen = xp.reshape(device.put(last_terms) @ probed, (*images.shape[:2], _PROBES))
    return projection, xp.concat([images @ projection[:, :-_PROBES], unseen], axis=2)


def _sweep(
    march: March, scenarios: Host, starts: Array, families: Families, basis: Basis, images: Array
) -> Reduced:
    """All scenarios through all steps, by (17) in docs/method.md."""
    device, xp, rank = march.device, march.device.xp, basis.rank
    projection, matrices = _matrices(families, basis, images)
    steps = march.steps
    factors = device.put(np.stack([steps.carries[scenarios].T, steps.feeds[scenarios].T], axis=2))
    rates = steps.kinds((scenarios, slice(None))).rates
    is_taken = march.is_taken[scenarios].any(axis=0)  # else all queues are still empty
    found = [as_real(starts) @ projection]
    for step in track(range(march.schedule.size), "intervals"):
        if not is_taken[step]:
            found.append(device.zeros(found[-1].shape))
            continue
        carried = factors[step, :, :1] * found[-1][:, :rank]
        state = xp.concat([carried, factors[step, :, 1:]], axis=1)
        found.append(_step(march, families, matrices, step, rates[:, step], state))
    stacked = xp.stack(found)
    norms = np.sqrt(to_host(xp.vecdot(stacked[..., rank:], stacked[..., rank:])))
    dropped = _TAIL_PER_NORM * np.cumsum(norms.T, axis=1)
    return Reduced(basis, stacked[..., :rank], dropped, families)


def _step(
    march: March, families: Families, matrices: Array, step: int, rates: Host, states: Array
) -> Array:
    """One step of all scenarios, family by family. One that has ended takes any."""
    device, numbers, parts = march.device, np.maximum(families.numbers[:, step], 0), []
    groups = groups_of(numbers)
    for members in groups:
        family = numbers[members[0]]
        nodes, kinds = families.nodes[family], families.of_family(family)
        own = np.where(families.numbers[members, step] < 0, nodes.rates[0], rates[members])
        # At one time of day the rates span a narrow range, so fewer nodes do than for all.
        length, digits = families.kinds.lengths[kinds.start], march.resolution.digits
        nodes, tables = nodes.narrowed(device, matrices[kinds, ...], own, length, digits)
        if len(groups) == 1:
            return nodes.apply(device, tables, own, states)
        parts.append(nodes.apply(device, tables, own, device.take(states, members)))
    return device.take(device.join(parts), np.argsort(np.concatenate(groups)))
