"""A batch of scenarios in a few dimensions: "The reduced basis" in docs/method.md.

The states of a few pilot scenarios span, nearly, those of all the others. In a basis of that span
a step is one small matrix, and what the basis drops is known at every step of every scenario.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ...._backend.device import Device
from ...._backend.elementary import as_complex, as_real
from ...._base.checks import to_host
from ...._base.grouping import distinct_rows
from ...._base.progress import track
from ...._base.types import Array, Host
from ...._inversion import chebyshev
from .read import Origins, read_transforms
from .scaling import Kinds, Steps
from .step import March

#: The scenarios that are marched in full. With fewer, more of the others miss the basis; tuned.
_PILOTS = 5
#: Fewer scenarios than this are marched in full, which is then about as quick; measured.
LEAST_SCENARIOS = 24
#: The cost of a basis, in scenarios that are marched in full; measured on a year of days.
COST_IN_SCENARIOS = 16
#: Sending a basis through one kind of step costs about this many single steps; measured.
_STEPS_PER_KIND = 10
#: The first number of random combinations of the snapshots, and the most: beyond that rank a
#: basis saves little. The last few singular values of a sketch are too small, so they are spare.
_FIRST_SKETCH, _WIDEST_SKETCH, _SPARE = 64, 256, 8
#: Directions are kept down to this part of the error that is allowed in all; tuned so that few
#: scenarios miss. No direction below the second value is more than round-off.
_CUT_OFF, _ROUND_OFF = 3e-3, 1e-14
#: The random projections that measure what a step drops. Their root mean square is within a
#: factor 2 of the norm in nine steps of ten, and the sum over the steps is far closer.
_PROBES = 6
#: The largest change in a tail, over the norm of the change in its weighted transform. It was
#: below 3 on all batches that were tried.
_TAIL_PER_NORM = 4.0
#: The spread in the number of jobs is taken this much wider, for the order in the rate; tuned.
_WIDER = 1.2


class RateNodes(NamedTuple):
    """Rates at which a step is computed: all that occur, or Chebyshev nodes on their range."""

    rates: Host
    #: The range of the nodes, or None if nothing is interpolated.
    ends: tuple[float, float] | None

    @classmethod
    def of(cls, rates: Host, length: float, digits: float) -> "RateNodes":
        """A step is a Poisson mixture in the rate, whose Chebyshev terms fall like I_k(R) exp(-R).

        Here R is half of the range of the expected number of jobs.
        """
        distinct = np.unique(rates)
        low, high = float(distinct[0]), float(distinct[-1])
        jobs = _WIDER * (high - low) * length / 2
        orders = np.arange(2, min(distinct.size, 10 * _WIDEST_SKETCH))
        is_enough = special.ive(orders, jobs) < math.exp(-digits)
        if not is_enough.any():
            return cls(distinct, None)
        order = int(orders[np.argmax(is_enough)])
        return cls(chebyshev.sample_points(np.array(low), np.array(high), order), (low, high))

    def weights(self, rates: Host) -> Host:
        """The weights (nodes, rates) that give a function at `rates` from that at the nodes."""
        if self.ends is None:
            return 1.0 * (self.rates[:, None] == rates)
        (low, high), order = self.ends, self.rates.size
        polynomials = chebyshev.basis((2 * rates - low - high) / (high - low), order)
        return chebyshev.analysis(order) @ polynomials


class Families(NamedTuple):
    """Steps that differ in their rate alone form a family. Each has its nodes in the rate."""

    #: The family of each step, of the shape (scenarios, steps).
    numbers: Host
    nodes: list[RateNodes]
    #: One kind for each node of each family, and where those of each family begin.
    kinds: Kinds
    firsts: Host

    @classmethod
    def of(cls, steps: Steps, scenarios: Host, digits: float) -> "Families | None":
        """None if there are so many kinds that a basis would cost more than it saves."""
        every = steps.kinds((scenarios, slice(None)))
        is_real = every.lengths > 0
        real = every.take(is_real)
        affordable = (real.rates.size / 2 - _PILOTS * steps.schedule.size) / _STEPS_PER_KIND
        examples, family = distinct_rows(real.lengths, real.shifts, real.speeds, real.laws)
        if examples.size > affordable:
            return None
        nodes = [
            RateNodes.of(real.rates[family == number], real.lengths[example], digits)
            for number, example in enumerate(examples)
        ]
        counts = [own.rates.size for own in nodes]
        if sum(counts) > affordable:
            return None
        numbers = np.full(is_real.shape, -1)
        numbers[is_real] = family
        rates = np.concatenate([own.rates for own in nodes])
        kinds = real.take(np.repeat(examples, counts))._replace(rates=rates)
        return cls(numbers, nodes, kinds, np.cumsum([0, *counts]))


@dataclass(frozen=True)
class Basis:
    """Orthonormal `vectors` (rank, 2 nodes), which hold weighted transforms as real pairs."""

    device: Device
    vectors: Array

    @property
    def rank(self) -> int:
        return int(self.vectors.shape[0])

    def origins(self, kinds: Kinds) -> Origins:
        """For each of `kinds`, a stretch from each vector, and one with the arrivals alone."""
        nothing = self.device.zeros((1, self.vectors.shape[1]))
        states = as_complex(self.device.join([self.vectors, nothing]))
        rows = np.tile(np.arange(self.rank + 1), kinds.rates.size)
        is_source = rows == self.rank
        repeated = kinds.take(np.repeat(np.arange(kinds.rates.size), self.rank + 1))
        return Origins(states, rows, 1.0 * ~is_source, 1.0 * is_source, repeated)

    def expanded(self, coordinates: Array) -> Array:
        return as_complex(coordinates @ self.vectors)


class Reduced(NamedTuple):
    """Scenarios in a basis: `coordinates` (edges, scenarios, rank) and `dropped` (scenarios, edges).

    `dropped` estimates the error that the basis has made in the tail, up to each edge.
    """

    basis: Basis
    coordinates: Array
    dropped: Host


def in_basis(march: March, scenarios: Host, starts: Array, allowed: float) -> Reduced | None:
    """March `scenarios` from their weighted `starts`. None if a basis does not pay."""
    device = march.device
    families = Families.of(march.steps, scenarios, march.resolution.digits)
    if families is None:
        return None
    pilots = _pilots(march.steps, scenarios)
    every_edge = np.ones((pilots.size, march.schedule.size + 1), dtype=bool)
    kept = march.through(scenarios[pilots], device.take(starts, pilots), every_edge)
    snapshots = as_real(kept.states)
    least = max(_CUT_OFF * allowed, _ROUND_OFF)
    if (directions := _directions(device, snapshots, least)) is None:
        return None
    # Sending the pilots' states through every kind of step adds what other days would meet.
    vectors, sizes = directions
    images = _images(march, Basis(device, device.put(vectors)), families.kinds)
    typical = np.append(sizes / math.sqrt(snapshots.shape[0]), 1)[:, None]
    further = np.vstack([sizes[:, None] * vectors, *(typical * images)])
    if (directions := _directions(device, device.put(further), least)) is None:
        return None
    basis = Basis(device, device.put(directions[0]))
    return _sweep(march, scenarios, starts, families, basis)


def _pilots(steps: Steps, scenarios: Host) -> Host:
    """Places in `scenarios`, crowded towards those whose backlog would peak highest."""
    schedule = steps.schedule
    sizes = np.array([law.scale for law in schedule.laws])[schedule.which[scenarios]]
    drifts = schedule.job_rates[scenarios] * sizes - schedule.speeds[scenarios]
    net = np.cumsum(drifts * schedule.durations[scenarios], axis=1)
    peaks = np.max(net - np.minimum.accumulate(np.minimum(net, 0), axis=1), axis=1)
    places = np.unique(np.geomspace(1, scenarios.size, _PILOTS).round().astype(int) - 1)
    return np.sort(np.argsort(-peaks, kind="stable")[places])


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


def _images(march: March, basis: Basis, kinds: Kinds) -> Host:
    """What each kind of step makes of `basis.origins`: (kinds, rank + 1, 2 nodes)."""
    origins = basis.origins(kinds)
    images = read_transforms(march, origins, origins.kinds.lengths, lambda _, f: as_real(f))
    return images.reshape(kinds.rates.size, basis.rank + 1, -1)


def _sweep(
    march: March, scenarios: Host, starts: Array, families: Families, basis: Basis
) -> Reduced:
    """All scenarios through all steps, by (22) in docs/method.md."""
    device, xp, rank = march.device, march.device.xp, basis.rank
    vectors = to_host(basis.vectors)
    # Past the coordinates, a few columns project the part that lies outside the basis.
    probes = np.random.default_rng(1).normal(size=(vectors.shape[1], _PROBES))
    for _ in range(2):  # twice, since little of a state lies outside
        probes -= vectors.T @ (vectors @ probes)
    projection = np.hstack([vectors.T, probes / math.sqrt(_PROBES)])
    matrices = _images(march, basis, families.kinds) @ projection
    carries, feeds = (a[scenarios].T for a in (march.steps.carries, march.steps.feeds))
    carries, feeds = device.put(carries), device.put(feeds)
    every = march.steps.kinds((scenarios, slice(None)))
    # The scenarios are the last axis, along which the products below are quickest.
    found = [xp.matrix_transpose(as_real(starts) @ device.put(projection))]
    for step in track(range(march.schedule.size), "intervals"):
        own = every.take((slice(None), step))
        weights, matrix = _mixture(march, families, matrices, families.numbers[:, step], own)
        state = xp.concat([carries[step, :] * found[-1][:rank, :], feeds[step : step + 1, :]])
        spread = device.put(weights)[:, None, :] * state[None, :, :]
        found.append(device.put(matrix.T) @ xp.reshape(spread, (-1, scenarios.size)))
    stacked = xp.stack(found)
    norms = to_host(xp.sqrt(xp.sum(stacked[:, rank:, :] ** 2, axis=1)))
    coordinates = xp.permute_dims(stacked[:, :rank, :], (0, 2, 1))
    return Reduced(basis, coordinates, _TAIL_PER_NORM * np.cumsum(norms.T, axis=1))


def _mixture(
    march: March, families: Families, matrices: Host, numbers: Host, kinds: Kinds
) -> tuple[Host, Host]:
    """One step of all scenarios as a mixture of a few matrices: the weights, and those stacked.

    At one time of day the rates span a narrow range, so fewer nodes do than for the whole family.
    """
    weights, own_matrices = [np.zeros((0, numbers.size))], [matrices[:0]]
    for family in np.unique(numbers[numbers >= 0]).tolist():
        is_member, first = numbers == family, families.firsts[family]
        rates, length = kinds.rates[is_member], families.kinds.lengths[first]
        whole = families.nodes[family]
        digits = march.resolution.digits if whole.ends else math.inf
        local = RateNodes.of(rates, length, digits)
        weights.append(np.zeros((local.rates.size, numbers.size)))
        weights[-1][:, is_member] = local.weights(rates)
        shared = matrices[first : families.firsts[family + 1]]
        own_matrices.append(np.tensordot(whole.weights(local.rates).T, shared, 1))
    return np.vstack(weights), np.concatenate(own_matrices).reshape(-1, matrices.shape[2])
