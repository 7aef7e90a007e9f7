"""The march: carry the tail transform through the intervals, on one fixed line of nodes.

f(eta) comes from Cauchy's formula along that line, so every level costs the same. Nothing
here looks at a result on the device before the last one is in.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..._backend.cauchy import cauchy_sum
from ..._backend.device import HOST, slices
from ..._base.checks import to_host
from ..._base.progress import track
from ..._base.types import Array, Host
from ..._inversion.contours import Contour
from ..._inversion.line import Line
from .evolution import Spans, windows_of
from .growth import Steps
from .planner import Resolution


@dataclass(frozen=True)
class Batch:
    """All of some consecutive steps that does not depend on the state: (steps, 1, ...) each.

    With g the weighted state and C a Cauchy sum, a step is

        u = gather C(g, eta) + arrivals,    g <- keep g + source + scatter C(u, points).

    u is b(xi) times the contour's weights.
    """

    eta: Array
    gather: Array
    arrivals: Array
    points: Array
    keep: Array
    source: Array
    scatter: Array
    #: From u to the time for which the server is busy in the step.
    busy_weights: Array


class March:
    def __init__(self, steps: Steps, line: Line, resolution: Resolution) -> None:
        self.steps, self.line, self.resolution, self.device = steps, line, resolution, line.device
        self.schedule = steps.schedule

    @cached_property
    def _tail_table(self) -> Array | None:
        """hc on the line for each law, unless the laws are too many to keep."""
        if len(self.schedule.laws) * self.line.omega.size > 16 * self.device.tile:
            return None
        return self._evaluate_tails(np.unique(self.schedule.which, return_index=True)[1])

    def _evaluate_tails(self, levels: Host) -> Array:
        phase = 1.2 * self.line.layout.band.width
        tails = self.schedule.tails(self.device, levels, self.line.nodes[None, :], phase)
        xp = self.device.xp
        # A law that is never used may not exist this far left.
        return (
            xp.where(xp.isfinite(tails), tails, xp.zeros_like(tails))
            if self._has_idle_law
            else tails
        )

    @property
    def _has_idle_law(self) -> bool:
        return len(self.schedule.active_laws) < len(self.schedule.laws)

    def _tails(self, levels: Host) -> Array:
        if self._tail_table is None:
            return self._evaluate_tails(levels)
        return self.device.take(self._tail_table, self.schedule.which[levels])

    def _spans(self, levels: Host, lengths: Host, contour: Contour) -> Spans:
        tail = None
        if any(law._cost > 4 or law._is_rough for law in self.schedule.laws):
            weighted = self.device.xp.broadcast_to(
                self._tails(levels), (levels.size, self.line.omega.size)
            )
            tail = partial(self.line.continued, weighted * self.line.weights)
        return Spans(self.device, self.steps, levels, lengths, contour, tail)

    def batches(self, count: int) -> Iterator[Batch]:
        """The first `count` steps."""
        device = self.device
        line = self.line
        steps = self.steps
        contour = self.resolution.step_contour
        xp, weights = device.xp, device.put(contour.weights_at(HOST, np.ones(1)))
        for part in track(device.tiles(count, 2 * line.omega.size), "intervals"):
            levels, lengths = np.arange(count)[part], self.schedule.durations[part]
            spans = self._spans(levels, lengths, contour)
            points, sources = spans.terms(line.nodes, self._tails(levels), slice(None))
            integrating = weights / spans.xi
            rows = xp.stack([xp.broadcast_to(weights, integrating.shape), integrating], axis=1)
            sums = cauchy_sum(device, rows, spans.heights, points)
            growth = np.exp(steps.shifts[part] * lengths - np.diff(steps.scales)[part])
            carry = device.put_complex(np.nan_to_num(growth)[:, None, None])
            busy = np.exp(steps.shifts[part] * lengths + steps.scales[levels]) * 2 / lengths
            yield Batch(
                line.relative(spans.eta)[:, None, :],
                (weights * spans.drains * line.normaliser(spans.eta))[:, None, :],
                (weights * spans.arrivals)[:, None, :],
                points[:, None, :],
                carry * sums[:, :1, :],
                carry * sums[:, 1:, :] * (sources * line.weights)[:, None, :],
                -carry * line.weights,
                (device.put_complex(busy[:, None]) / spans.xi)[:, None, :],
            )

    def advance(self, state: Array, batch: Batch) -> Iterator[tuple[Array, Array]]:
        """The state (1, rows, nodes) after each step, and that step's u. Four launches a step."""
        device, heights = self.device, self.device.put(self.resolution.step_contour.heights)
        for step in slices(batch.eta.shape[0], 1):
            to_u = batch.gather[step, ...], batch.arrivals[step, ...]
            u = cauchy_sum(device, state, self.line.heights, batch.eta[step, 0, :], to_u)
            to_state = (
                batch.scatter[step, ...],
                batch.keep[step, ...] * state + batch.source[step, ...],
            )
            state = cauchy_sum(device, u, heights, batch.points[step, 0, :], to_state)
            yield state, u

    def _states(self, state: Array, wanted: Host) -> Array:
        """The states (wanted, nodes) at the starts of the ascending levels `wanted`."""
        level, chosen = 0, set(wanted.tolist())
        state = state[None, None, :]
        kept = [state] if 0 in chosen else []
        for batch in self.batches(int(wanted[-1])):
            for state, _ in self.advance(state, batch):  # noqa: B020
                level += 1
                if level in chosen:
                    kept.append(state)
        return self.device.join(kept)[:, 0, :]

    def read(self, state: Array, levels: Host, offsets: Host, rows: Host, powers: Host) -> Host:
        """Functionals of the solution at ascending times, from the weighted initial `state`.

        The columns are Re(rows @ weighted f), then the inverses of b(xi) / xi^power. All lack
        the factor exp(scale + shift offset) of their level.
        """
        device, line, xp = self.device, self.line, self.device.xp
        windows, groups = windows_of(levels, offsets)
        contour = self.resolution.window_contour(windows.span)
        wanted, state_of = np.unique(levels[windows.starts[:-1]], return_inverse=True)
        states, (used, reader) = self._states(state, wanted), line.reader(rows)
        nodes, weights = line.nodes[:used], line.weights[:used]
        order = np.concatenate(groups)
        group_of = np.repeat(range(len(groups)), [g.size for g in groups])
        results, places = [], []
        for batch in track(device.tiles(order.size, contour.weights.size + used // 4), "times"):
            chosen = order[batch]
            spans = self._spans(wanted[state_of[chosen]], windows.reaches[chosen], contour)
            starts = device.take(states, state_of[chosen])
            boundary = spans.boundary(line.continued(starts, spans.eta), slice(None))
            tails = xp.broadcast_to(self._tails(wanted[state_of[chosen]]), starts.shape)[:, :used]
            for part in _parts(
                group_of[batch], windows.counts[chosen] * (used + contour.weights.size), device.tile
            ):
                numbers, is_real = windows.padded(chosen[part])
                c = contour.weights_at(
                    device, offsets[numbers] / windows.reaches[chosen[part], None]
                )
                columns = []
                if rows.shape[0]:
                    state = starts[part, :used] / weights
                    later = spans.evolve(c, state, boundary[part, :], nodes, tails[part, :], part)
                    columns.append(line.read(xp.reshape(later * weights, (-1, used)), reader))
                for power in powers.tolist():
                    terms = (
                        boundary[part, :]
                        * (2 / spans.lengths[part, :])
                        / spans.xi[part, :] ** power
                    )
                    columns.append(xp.reshape(xp.real(c @ terms[:, :, None]), (-1, 1)))
                results.append(device.join(columns, axis=1))
                places.append(np.where(is_real, numbers, -1).ravel())
        place = np.concatenate(places)
        return to_host(device.join(results))[np.argsort(place)[-offsets.size :]]


def _parts(groups: Host, sizes: Host, tile: int) -> Iterator[slice]:
    """Slices within runs of equal `groups`, with about a tile of elements each."""
    starts = np.flatnonzero(np.diff(groups, prepend=-1)).tolist()
    for start, stop in zip(starts, [*starts[1:], groups.size], strict=True):
        for part in slices(stop - start, max(1, tile // (4 * int(sizes[start])))):
            yield slice(start + part.start, start + part.stop)
