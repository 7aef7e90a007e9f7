"""A batch of scenarios in a few dimensions: "The reduced basis" in docs/method.md.

The states of a few pilot scenarios span, nearly, those of all the others. In a basis of that span
a step is one small matrix, and what the basis drops is known at every step of every scenario.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._backend.device import Device, device_of
from ...._backend.elementary import as_complex, as_real
from ...._backend.kernels import numba_host
from ...._backend.kernels.loops import PROBES
from ...._backend.kernels.march import Leg
from ...._backend.kernels.reduced import RateTable, Readings, ReducedMarch
from ...._base.checks import to_host
from ...._base.types import HUGE, Array, Host
from ..march.scaling import Kinds
from ..march.step import March
from ..march.stretches import Origins
from .families import Families
from .series import RateSeries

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
#: The random states that are sent through the kinds of step to widen a basis: in all, and through
#: each kind at the least; tuned.
_TRIAL_STEPS, _LEAST_TRIALS = 400, 2
#: A row of a table is kept if it adds this part of the least direction that is kept; tuned.
_ROW_CUT_OFF = 0.03
#: The largest change in a tail, over the norm of the change in its weighted transform. It was
#: below 3 on all batches that were tried.
TAIL_PER_NORM = 4.0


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


class StepsInBasis(NamedTuple):
    """A basis on the host, and the series of its steps. Their first `PROBES` columns probe."""

    vectors: Host
    singular_values: Host
    #: The usual size of each input of a series, and the least that a row of its table must add.
    sizes: Host
    least: float
    #: One for each family, or for each of its rates if they are not interpolated.
    series: list[RateSeries]

    @classmethod
    def of(
        cls, march: March, families: Families, scenarios: Host, starts: Array, allowed: float
    ) -> "StepsInBasis | None":
        """For `scenarios` with weighted `starts`, to the error `allowed`. None at a high rank."""
        march, (pilots, intervals) = march.on_host, families.fluid.pilots()
        leg = _pilot_leg(march, families, scenarios, (pilots, intervals))
        numba_host.expect(("march",), leg.terms)
        states = leg.run(to_host(device_of(starts).take(starts, pilots[:, 0])))[0]
        snapshots = as_real(states.reshape(-1, states.shape[2]))
        least = max(_CUT_OFF * allowed / march.schedule.size, _ROUND_OFF)
        if (directions := _directions(snapshots, least)) is None:
            return None
        if (directions := _directions(_widened(leg, *directions, len(snapshots)), least)) is None:
            return None
        vectors, values = directions
        sizes = np.append(1, values / math.sqrt(len(snapshots)))
        return cls(vectors, values, sizes, _ROW_CUT_OFF * least, _series(leg, families, vectors))

    @property
    def states(self) -> Host:
        """The inputs of a series as transforms: an empty queue, and then the vectors."""
        return as_complex(np.pad(self.vectors, [(1, 0), (0, 0)]))

    def tables(self) -> list[RateTable]:
        return [series.table(self.sizes, self.least) for series in self.series]

    def recording(self, device: Device, choices: Host) -> ReducedMarch:
        """The march whose outputs are the coordinates at each edge."""
        rank, edges = len(self.vectors), np.arange(choices.shape[1] + 1)
        identity = RateSeries(0, HUGE, np.eye(rank + 1)[None, :, 1:]).table(np.ones(rank + 1), 0)
        copies, ones = np.full(edges.size, len(self.series)), np.ones(edges.size)
        readings = Readings(edges, copies, rank * edges, ones, ones == 0, rank * edges.size)
        return ReducedMarch(device, [*self.tables(), identity], choices, readings)

    def projected(self, device: Device, states: Array) -> tuple[Array, Array]:
        """The coordinates of weighted transforms, and the norm of what that leaves out."""
        vectors, xp = device.put(self.vectors), device.xp
        coordinates = as_real(states) @ xp.matrix_transpose(vectors)
        outside = as_real(states) - coordinates @ vectors
        return coordinates, xp.sqrt(xp.vecdot(outside, outside))


def probes_of(size: int) -> Host:
    """Random directions (size, PROBES). A vector's products with them have about its own norm."""
    return np.random.default_rng(1).normal(size=(size, PROBES)) / math.sqrt(PROBES)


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


def _directions(snapshots: Host, least: float) -> tuple[Host, Host] | None:
    """The right singular vectors of `snapshots` whose values exceed `least`, and those values.

    They are found from a few random combinations (Halko, Martinsson and Tropp 2011). None if
    there are too many, or if a snapshot is not finite.
    """
    width, generator = _FIRST_SKETCH, np.random.default_rng(0)
    while width <= _WIDEST_SKETCH:
        sketch = generator.normal(size=(width, len(snapshots))) @ snapshots / math.sqrt(width)
        if not np.isfinite(sketch).all():
            return None
        columns, sizes, _ = np.linalg.svd(sketch.T, full_matrices=False)
        rank = max(1, int(np.sum(sizes > least)))
        if rank <= width - _SPARE:
            return columns.T[:rank], sizes[:rank]
        width *= 2
    return None


def _widened(leg: Leg, vectors: Host, sizes: Host, snapshots: int) -> Host:
    """The directions of the pilots, and what every kind of step makes of states like theirs.

    That adds what other days would meet.
    """
    trials = max(_TRIAL_STEPS // leg.laws.size, _LEAST_TRIALS)
    mixing = np.random.default_rng(2).normal(size=(trials, sizes.size + 1)) / math.sqrt(trials)
    states = as_complex(mixing[:, 1:] * sizes / math.sqrt(snapshots) @ vectors)
    images = np.concatenate(list(leg.images(states, mixing[:, :1] + 0j)))
    return np.vstack([sizes[:, None] * vectors, *as_real(images)])


def _series(leg: Leg, families: Families, vectors: Host) -> list[RateSeries]:
    """The steps, by (17) in docs/method.md.

    The probes project the part of a new state that lies outside the basis. Where the order in the
    rate rests on a guess, they also project the last terms of the series.
    """
    probes = outside = probes_of(vectors.shape[1])
    for _ in range(2):  # twice, since little of a state lies outside
        outside = outside - vectors.T @ (vectors @ outside)
    projection, kinds = np.hstack([outside, vectors.T]), families.kinds
    states, feeds = as_complex(np.pad(vectors, [(1, 0), (0, 0)])), np.eye(len(vectors) + 1, 1) + 0j
    matrices = np.concatenate([as_real(part) @ projection for part in leg.images(states, feeds)])
    matrices *= np.exp(kinds.shifts * kinds.lengths)[:, None, None]
    found = []
    for family, nodes in enumerate(families.nodes):
        own = matrices[families.of_family(family)]
        if nodes.ends is None:
            found += [RateSeries(r, r, m[None]) for r, m in zip(nodes.rates, own, strict=True)]
            continue
        found.append(series := RateSeries.through(*nodes.ends, own))
        if nodes.is_for_light_load:
            last_terms = series.terms[-2:, :, PROBES:].sum(axis=0)
            series.terms[0, :, :PROBES] += last_terms @ (vectors @ probes)
    return found
