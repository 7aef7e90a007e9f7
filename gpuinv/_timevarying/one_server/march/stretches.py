"""From the state at the start of an interval to any time within it: (8) in docs/method.md.

Times within a factor of 2 share a contour. Those that also start from the same state form a
bundle. Bundles of the same kind and times, as in many scenarios, form a pattern, and share the
reciprocals of their Cauchy sums. On a GPU a launch costs more than that saves, so there all
bundles go together, whatever their shapes.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...._backend.device import slices
from ...._backend.kernels.bundles import Bundles
from ...._backend.kernels.stretches import Stretches
from ...._base.grouping import distinct_rows, fingerprints, ranks, run_starts
from ...._base.progress import track
from ...._base.types import Array, Host
from ...._inversion.contours import Contour, octave
from ...._inversion.line import Line
from .resolution import SHORT
from .scaling import Kinds
from .step import March

#: The times in one bundle are limited, so that padding a batch of them wastes little.
_MOST_TIMES = 96
#: A fused kernel has no temporaries, so its inputs may take this many tiles and its result twice.
_TILES_PER_LAUNCH = 8


class Origins(NamedTuple):
    """Where some stretches begin: each with a row of `states`, which are weighted transforms."""

    states: Array
    rows: Host
    #: The factors on that state, and on the arrivals of the stretch.
    carries: Host
    feeds: Host
    kinds: Kinds

    def take(self, chosen: Host) -> "Origins":
        rows, carries, feeds = self.rows[chosen], self.carries[chosen], self.feeds[chosen]
        return Origins(self.states, rows, carries, feeds, self.kinds.take(chosen))


class _Patterned(NamedTuple):
    """Stretches arranged as (patterns, bundles, times), with B for each bundle."""

    numbers: Host
    is_real: Host
    line: Line
    stretches: Stretches
    #: hc on the line for each pattern, and the weights that invert at each of its times.
    tails: Array
    xi_weights: Array
    starts: Array
    feeds: Array
    boundaries: Array

    def later(self, is_integral: bool) -> Array:
        """The transforms, one in each row. Integrating in time divides by xi."""
        line, stretches = self.line, self.stretches
        weights = self.xi_weights / stretches.xi if is_integral else self.xi_weights
        on_line = line.nodes, line.weights, self.tails
        found = stretches.evolve(weights, self.starts, self.feeds, self.boundaries, on_line)
        return line.device.xp.reshape(found, (-1, line.omega.size))

    def terms(self) -> tuple[Stretches, Array, Array]:
        return self.stretches, self.boundaries, self.xi_weights


class _Ragged(NamedTuple):
    """The same for stretches in no arrangement, each at a fraction of the length of its bundle."""

    numbers: Host
    is_real: Host
    bundles: Bundles
    owners: Host
    fractions: Host

    def later(self, is_integral: bool) -> Array:
        return self.bundles.later(self.owners, self.fractions, is_integral)

    def terms(self) -> tuple[Stretches, Array, Array]:
        return self.bundles.terms(self.owners, self.fractions)


_Batch = _Patterned | _Ragged


def read_transforms(
    march: March,
    origins: Origins,
    offsets: Host,
    columns: Callable[[Host, Array], Array],
    *,
    is_integral: bool = False,
) -> Array:
    """`columns` of the weighted transform f at each offset, or of its integral up to there.

    `columns` is given the numbers of some stretches, and their transforms. An offset of 0 gives the
    state itself. All values lack the factor exp(shift offset).
    """
    device, line, parts = march.device, march.line, []
    unmoved = np.flatnonzero(offsets == 0)
    for part in device.tiles(unmoved.size, line.omega.size):
        numbers = unmoved[part]
        states = device.take(origins.states, origins.rows[numbers])
        parts.append((numbers, columns(numbers, states)))
    for batch in _batches(march, origins, offsets):
        values = columns(batch.numbers.ravel(), batch.later(is_integral))
        parts.append(_without_padding(march, batch, values))
    return _in_order(march, parts)


def read_busy(march: March, origins: Origins, offsets: Host, powers: Host) -> Array:
    """The inverses of B / xi^power, which are integrals and derivatives of c P(W > 0).

    They have a column for each of `powers`, and lack the factor exp(shift offset).
    """
    device, xp, parts = march.device, march.device.xp, []
    for batch in _batches(march, origins, offsets):
        stretches, boundaries, weights = batch.terms()
        terms = boundaries * device.put_complex(2 / stretches.table[:, 0, None, None])
        weights = xp.matrix_transpose(weights)
        inverses = [(terms / stretches.xi**power) @ weights for power in powers.tolist()]
        values = device.join([xp.reshape(xp.real(a), (-1, 1)) for a in inverses], axis=1)
        parts.append(_without_padding(march, batch, values))
    return _in_order(march, parts)


def _without_padding(march: March, batch: _Batch, values: Array) -> tuple[Host, Array]:
    if batch.is_real.all():
        return batch.numbers.ravel(), values
    return batch.numbers[batch.is_real], march.device.take(values, np.flatnonzero(batch.is_real))


def _in_order(march: March, parts: list[tuple[Host, Array]]) -> Array:
    numbers = np.concatenate([own for own, _ in parts])
    places = np.empty_like(numbers)
    places[numbers] = np.arange(numbers.size)
    return march.device.take(march.device.join([values for _, values in parts]), places)


def _batches(march: March, origins: Origins, offsets: Host) -> Iterator[_Batch]:
    """All stretches of a positive length. A whole interval takes the contour of the steps."""
    lengths, resolution = origins.kinds.lengths, march.resolution
    reaches = lengths * 2.0 ** octave(offsets / lengths)
    is_whole, is_partial = offsets == lengths, (offsets > 0) & (offsets != lengths)
    is_short = (reaches <= SHORT * lengths) & (resolution.smooth_time < resolution.time)
    for is_served, contour in (
        (is_whole, march.contour),
        (is_partial & ~is_short, resolution.window_contour),
        (is_partial & is_short, resolution.short_contour),
    ):
        if (numbers := np.flatnonzero(is_served)).size:
            arranged = _ragged if march.device.kernels else _patterned
            yield from arranged(march, origins, offsets, numbers, reaches[numbers], contour)


def _ragged(
    march: March, origins: Origins, offsets: Host, numbers: Host, reaches: Host, contour: Contour
) -> Iterator[_Batch]:
    """The stretches `numbers`, each on `contour` scaled to its reach."""
    device, line, own = march.device, march.line, origins.take(numbers)
    kinds = own.kinds._replace(lengths=reaches)
    firsts, owners = distinct_rows(own.rows, own.carries, own.feeds, *kinds)
    weights, fractions = device.put_complex(contour.weights), offsets[numbers] / reaches
    groups = device.tiles(firsts.size, contour.weights.size // _TILES_PER_LAUNCH)
    for group in track(groups, "times"):
        examples = firsts[group]
        solved = march.solved_kinds(kinds.take(examples), contour)
        places = np.column_stack([own.rows[examples], solved.numbers, solved.laws[solved.numbers]])
        factors = np.column_stack([own.carries[examples], own.feeds[examples]])
        arrays = weights, solved.tails, origins.states
        bundles = Bundles(line.carrier, solved.stretches, *arrays, places, factors)
        members = np.flatnonzero((owners >= group.start) & (owners < group.stop))
        size = max(line.omega.size, 8 * contour.weights.size)  # the terms of B take temporaries
        for part in device.tiles(members.size, size // (2 * _TILES_PER_LAUNCH)):
            some = members[part]
            is_real, within = np.ones(some.size, dtype=bool), owners[some] - group.start
            yield _Ragged(numbers[some], is_real, bundles, within, fractions[some])


def _patterned(
    march: March, origins: Origins, offsets: Host, numbers: Host, reaches: Host, contour: Contour
) -> Iterator[_Batch]:
    """As `_ragged`, in batches of equal shape."""
    device, line = march.device, march.line
    kinds = origins.kinds.take(numbers)._replace(lengths=reaches)
    marks = fingerprints(*kinds)
    order = np.lexsort((offsets[numbers], marks, origins.rows[numbers]))
    fractions = (offsets[numbers] / reaches)[order]
    numbers, kinds, marks = numbers[order], kinds.take(order), marks[order]
    patterns = _Patterns(marks, origins.rows[numbers], fractions, line.omega.size, device.tile)
    for group in track(device.tiles(patterns.order.size, contour.weights.size), "times"):
        solved = march.solved_kinds(kinds.take(patterns.examples[group]), contour)
        for part, members, is_real in patterns.parts(group):
            firsts = numbers[members[:, :, 0]]
            factors = np.array([origins.carries[firsts], origins.feeds[firsts]])
            factors = device.put_complex(factors[..., None])
            states = device.take(origins.states, origins.rows[firsts].ravel())
            starts = factors[0, ...] * device.xp.reshape(states, (*firsts.shape, -1))
            feeds, own = factors[1, ...], solved.numbers[part]
            stretches = solved.stretches[own]
            at_roots = line.carrier.continued(starts, stretches.roots)
            yield _Patterned(
                numbers[members],
                is_real,
                line,
                stretches,
                device.take(solved.tails, solved.laws[own]),
                contour.weights_at(device, fractions[members[:, 0]]),
                starts,
                feeds,
                stretches.boundary(at_roots, feeds),
            )


class _Patterns:
    """Stretches arranged as (patterns, bundles, times), in batches of about equal shape."""

    def __init__(self, kinds: Host, rows: Host, fractions: Host, nodes: int, tile: int) -> None:
        """The stretches are sorted by their row, then by the mark of their kind, then by time."""
        self._most_stretches = max(1, 2 * tile // nodes)
        starts = run_starts(rows, kinds)
        rank = ranks(np.diff(starts, append=rows.size))[1]
        self._starts = starts = np.flatnonzero(rank % _MOST_TIMES == 0)
        self._times = np.diff(starts, append=rows.size)
        marks = fingerprints(kinds[starts], np.add.reduceat(fingerprints(fractions), starts))
        # Bundles, sorted by pattern. A pattern with too many of them is divided.
        self._bundles = np.argsort(marks, kind="stable")
        rank = ranks(np.diff(run_starts(marks[self._bundles]), append=starts.size))[1]
        most_bundles = np.maximum(1, self._most_stretches // self._times[self._bundles])
        self._firsts = np.flatnonzero(rank % most_bundles == 0)
        self._counts = np.diff(self._firsts, append=starts.size)
        # Sizes within a factor of sqrt(2) are padded to one.
        times = self._times[self._bundles[self._firsts]]
        sizes = [np.ceil(2 * np.log2(n)) for n in (self._counts, times)]
        self.order = np.lexsort(sizes)
        self._sizes = [size[self.order] for size in sizes]
        #: One stretch of each pattern, in `order`.
        self.examples = starts[self._bundles[self._firsts[self.order]]]

    def parts(self, group: slice) -> Iterator[tuple[slice, Host, Host]]:
        """Ranges of patterns within `group`, their stretches, and which are not padding."""
        starts = run_starts(*(size[group] for size in self._sizes))
        for start, stop in pairwise([*starts.tolist(), group.stop - group.start]):
            first = group.start + start
            bundles, times = (2 ** (size[first] / 2) for size in self._sizes)
            # Each time also takes two rows of the Cauchy sum that all bundles share.
            at_once = max(1, int(self._most_stretches / 2 / ((bundles + 2) * times)))
            for part in slices(stop - start, at_once):
                members, is_real = self._padded(self.order[first:][part])
                yield slice(start + part.start, start + part.stop), members, is_real

    def _padded(self, patterns: Host) -> tuple[Host, Host]:
        counts = self._counts[patterns, None]
        bundle = np.arange(counts.max())
        bundles = self._bundles[self._firsts[patterns, None] + np.minimum(bundle, counts - 1)]
        times = self._times[bundles][..., None]
        time = np.arange(times.max())
        members = self._starts[bundles][..., None] + np.minimum(time, times - 1)
        return members, (bundle < counts)[..., None] & (time < times)
