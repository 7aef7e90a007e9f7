"""Reading the march at sites: (9) in docs/method.md.

A site at the end of an interval is a step's result. Others are reached from the start of their
interval by a shorter stretch. Those within a factor of 2 share a contour and form a window.
Windows of the same kind and times, as in many scenarios, form a pattern and share a Cauchy sum.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...._backend.device import slices
from ...._backend.kernels.stretches import Stretches
from ...._base.checks import to_host
from ...._base.grouping import fingerprints, ranks, run_starts
from ...._base.progress import track
from ...._base.types import Array, Host
from ...._distributions.single import SingleLaw
from ...._inversion.contours import octave
from .step import March

#: The times in one window are limited, so that padding a batch of them wastes little.
_MOST_TIMES = 96


@dataclass(frozen=True)
class Places:
    """Ascending sites: the interval (scenario, level) of each, and the time since its start."""

    at: tuple[Host, Host]
    offsets: Host
    is_end: Host

    def __getitem__(self, chosen: Host) -> "Places":
        return Places(
            (self.at[0][chosen], self.at[1][chosen]), self.offsets[chosen], self.is_end[chosen]
        )


@dataclass(frozen=True)
class Joining:
    """The transform of W + S from that of W: kept (1 - s hc) f + added hc, with factors by site."""

    job: SingleLaw
    kept: Host
    added: Host


class Reader:
    """The columns are Re(rows @ weighted f), then the inverses of B(xi) / xi^power.

    All lack the factor exp(scale + shift offset) of their step.
    """

    def __init__(
        self, march: March, places: Places, rows: Host, powers: Host, joining: Joining | None
    ) -> None:
        self.march, self.places, self.powers, self.joining = march, places, powers, joining
        self.device, line = march.device, march.line
        self.columns, self._has_rows = rows.shape[0] + powers.size, bool(rows.shape[0])
        self._used, self._matrix = line.reader(rows)
        if joining:
            s = line.nodes[: self._used]
            tails = joining.job.resolved_tail_transform(s, line.layout.band.resolved_phase)
            self._job = 1 - s * tails, tails * line.weights[: self._used]

    def read(self, start_of: Callable[[Host], Array]) -> Host:
        """The table (sites, columns). `start_of` gives the weighted states of some scenarios."""
        table = np.empty((self.places.offsets.size, self.columns))
        scenario, level = self.places.at
        legs = [
            (scenarios, levels) for scenarios, ranges in self.march.tiles() for levels in ranges
        ]
        for scenarios, levels in track(legs, "intervals"):
            if not levels.start:
                state = start_of(scenarios)
            states, boundaries = self.march.leg(scenarios, levels).run(state)
            state = states[:, -1, :]
            first, stop = np.searchsorted(scenario, [scenarios[0], scenarios[-1] + 1])
            chosen = first + np.flatnonzero(
                (level[first:stop] >= levels.start) & (level[first:stop] < levels.stop)
            )
            # Rows of `boundaries`, flattened. Those of `states` have one more for each scenario.
            rank = scenario[chosen] - scenarios[0]
            steps = rank * boundaries.shape[1] + level[chosen] - levels.start
            is_end = self.places.is_end[chosen]
            states, boundaries = (
                self.device.xp.reshape(a, (-1, a.shape[2])) for a in (states, boundaries)
            )
            parts = [
                *self._at_ends(
                    chosen[is_end], states, (steps + rank + 1)[is_end], boundaries, steps[is_end]
                ),
                *self._within(chosen[~is_end], states, (steps + rank)[~is_end]),
            ]
            if parts:  # the only wait for the device in a leg
                table[np.concatenate([sites for sites, _ in parts])] = to_host(
                    self.device.join([values for _, values in parts])
                )
        return table

    def _at_ends(
        self, sites: Host, states: Array, after: Host, boundaries: Array, steps: Host
    ) -> Iterator[tuple[Host, Array]]:
        """Sites at the end of a step, in tiles with their values. They need no stretch.

        `after` indexes their `states`, and `steps` indexes the `boundaries` that led there.
        """
        device, march = self.device, self.march
        for part in device.tiles(sites.size, self._used):
            columns = []
            if self._has_rows:
                columns.append(
                    self._of_states(sites[part], device.take(states, after[part])[:, : self._used])
                )
            if self.powers.size:
                at = self.places[sites[part]].at
                given = device.put_complex(
                    np.array([march.schedule.durations[at], march.steps.shifts[at]])
                )
                lengths, shifts = given[0, :][:, None], given[1, :][:, None]
                xi = shifts + device.put(march.contour.nodes) / lengths
                terms = device.take(boundaries, steps[part]) * (2 / lengths)
                columns += [
                    device.xp.real(t @ march.xi_weights)[:, None]
                    for t in self._integrated(terms, xi)
                ]
            yield sites[part], device.join(columns, axis=1)

    def _integrated(self, terms: Array, xi: Array) -> Iterator[Array]:
        return (terms / xi**power if power else terms for power in self.powers.tolist())

    def _of_states(self, sites: Host, states: Array) -> Array:
        if self.joining:
            factors = self.device.put_complex(
                np.array([self.joining.kept[sites], self.joining.added[sites]])
            )
            states = (
                factors[0, :][:, None] * self._job[0] * states
                + factors[1, :][:, None] * self._job[1]
            )
        return self.march.line.read(states, self._matrix)

    def _within(self, sites: Host, states: Array, before: Host) -> Iterator[tuple[Host, Array]]:
        """Sites inside their intervals, in batches. `before` is the row of `states` for each."""
        if not sites.size:
            return
        device, march, places = self.device, self.march, self.places[sites]
        lengths, contour = march.schedule.durations[places.at], march.resolution.window_contour
        reaches = lengths * 2.0 ** octave(places.offsets / lengths)
        patterns = _Patterns(
            march.columns(places.at, reaches), before, places.offsets, self._used, device.tile
        )
        for batch in track(device.tiles(patterns.order.size, contour.weights.size), "times"):
            examples = patterns.examples[batch]
            stretches, tails, laws, kinds = march.kinds(
                places[examples].at, reaches[examples], contour
            )
            for part, members, is_real in patterns.parts(batch):
                first = members[:, :, 0]
                at = places[first].at
                factors = device.put_complex(
                    np.array([march.steps.carries[at], march.steps.feeds[at]])[..., None]
                )
                starts = device.xp.reshape(
                    device.take(states, before[first].ravel()), (*first.shape, -1)
                )
                xi_weights = contour.weights_at(device, (places.offsets / reaches)[members[:, 0]])
                values = self._of_pattern(
                    sites[members],
                    stretches[kinds[part]],
                    xi_weights,
                    factors[0, ...] * starts,
                    factors[1, ...],
                    device.take(tails, laws[kinds[part]]),
                )
                yield sites[members[is_real]], device.take(values, np.flatnonzero(is_real))

    def _of_pattern(
        self,
        sites: Host,
        stretches: Stretches,
        xi_weights: Array,
        starts: Array,
        feeds: Array,
        tails: Array,
    ) -> Array:
        """The columns at `sites` (patterns, windows, times), flattened."""
        device, line, used, columns = self.device, self.march.line, self._used, []
        xp = device.xp
        boundaries = stretches.boundary(line.carrier.continued(starts, stretches.roots), feeds)
        if self._has_rows:
            on_line = line.nodes[:used], line.weights[:used], tails[:, :used]
            later = stretches.evolve(xi_weights, starts[..., :used], feeds, boundaries, on_line)
            columns.append(self._of_states(sites.ravel(), xp.reshape(later, (-1, used))))
        if self.powers.size:
            terms = boundaries * device.put_complex(2 / stretches.table[:, 0, None, None])
            for integrated in self._integrated(terms, stretches.xi):
                columns.append(
                    xp.reshape(xp.real(integrated @ xp.matrix_transpose(xi_weights)), (-1, 1))
                )
        return device.join(columns, axis=1)


class _Patterns:
    """Sites arranged as (patterns, windows, times), in batches of about equal shape."""

    def __init__(self, kind: list[Host], steps: Host, offsets: Host, nodes: int, tile: int) -> None:
        """`kind` holds the columns that tell stretches apart, with the reach first."""
        self._most_sites = max(1, 2 * tile // nodes)
        starts = run_starts(steps, kind[0])
        rank = ranks(np.diff(starts, append=steps.size))[1]
        self._starts = starts = np.flatnonzero(rank % _MOST_TIMES == 0)
        self._times = np.diff(starts, append=steps.size)
        marks = fingerprints(
            *(c[starts] for c in kind), np.add.reduceat(fingerprints(offsets), starts)
        )
        # Windows, sorted by pattern. A pattern with too many of them is divided.
        self._windows = np.argsort(marks, kind="stable")
        rank = ranks(np.diff(run_starts(marks[self._windows]), append=starts.size))[1]
        most_windows = np.maximum(1, self._most_sites // self._times[self._windows])
        self._firsts = np.flatnonzero(rank % most_windows == 0)
        self._counts = np.diff(self._firsts, append=starts.size)
        # Sizes within a factor of sqrt(2) are padded to one.
        sizes = [
            np.ceil(2 * np.log2(n))
            for n in (self._counts, self._times[self._windows[self._firsts]])
        ]
        self.order = np.lexsort(sizes)
        self._sizes = [size[self.order] for size in sizes]
        #: One site of each pattern, in `order`.
        self.examples = starts[self._windows[self._firsts[self.order]]]

    def parts(self, batch: slice) -> Iterator[tuple[slice, Host, Host]]:
        """Ranges within `batch`, the numbers of their sites, and which are not padding."""
        cuts = np.append(
            run_starts(*(size[batch] for size in self._sizes)), batch.stop - batch.start
        )
        for start, stop in pairwise(cuts.tolist()):
            first = batch.start + start
            # Each time also takes two rows of the Cauchy sum that all windows share.
            each = (2 ** (self._sizes[0][first] / 2) + 2) * 2 ** (self._sizes[1][first] / 2)
            for part in slices(stop - start, max(1, int(self._most_sites / 2 / each))):
                patterns = self.order[first:][part]
                counts = self._counts[patterns, None]
                window = np.arange(counts.max())
                windows = self._windows[
                    self._firsts[patterns, None] + np.minimum(window, counts - 1)
                ]
                times = self._times[windows][..., None]
                time = np.arange(times.max())
                sites = self._starts[windows][..., None] + np.minimum(time, times - 1)
                yield (
                    slice(start + part.start, start + part.stop),
                    sites,
                    (window < counts)[..., None] & (time < times),
                )
