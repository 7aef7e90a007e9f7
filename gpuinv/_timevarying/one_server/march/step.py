"""From a schedule to the kernel's input: the kinds of step, their roots, and tiles of them.

Steps of equal length, rate, speed and law are of one kind, and share all that does not depend
on the state. Nothing here looks at a result on the device.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...._backend.device import HOST, slices
from ...._backend.kernels.march import Leg
from ...._backend.kernels.roots import busy_root, roots_on_line
from ...._backend.kernels.stretches import Stretches
from ...._backend.threads import quiet_product
from ...._base.accuracy import Estimate, exact
from ...._base.grouping import distinct_rows
from ...._base.progress import track
from ...._base.types import Array, Host
from ...._inversion.contours import Contour
from ...._inversion.line import Line
from ...._inversion.panels import ORDER, Panels, Surface, fit
from .resolution import Resolution
from .scaling import Kinds, Steps

#: The states that one leg keeps, in tiles of the device. On the host that is 28 MiB, which the
#: allocator still reuses; 32 tiles and 7 were both slower on a year of days.
_TILES_PER_LEG = 14
#: Terms of Cauchy sums in one leg on the host: half a second, so that Ctrl-C is prompt.
_MOST_HOST_TERMS = 8e8
#: A leg is at least this many steps long if it can be, so that scenarios find kinds in common.
_LEAST_STEPS = 12
#: A law that costs more than this many closed forms is taken from the line instead; measured.
_DEAREST_FORMULA = 4.0
#: From this many kinds that differ only in their rate, roots are interpolated in the rate.
_LEAST_INTERPOLATED = 4 * ORDER
#: The relative error allowed to those: the noise that 24 roots leave in a Chebyshev tail.
_ROOT_NOISE = 3e-14
#: A root's error is amplified like round-off, so it is kept this many nats below that of an attempt
#: after its amplification; and no root is closer than the second value.
_SPARE_ROOT_NATS, _FINEST_ROOT = 1.0, 1e-15
#: Interpolated roots are used if they are right to this part of the largest: thrice that noise.
_USABLE_ROOTS = 1e-13
#: The sets of laws whose transforms on the line are kept; a limit on memory.
_KEPT_TAILS = 8


class SolvedKinds(NamedTuple):
    stretches: Stretches
    #: hc on the line (laws, nodes), and the row of it for each of `stretches`.
    tails: Array
    laws: Host
    #: Which of `stretches` each of the given kinds is.
    numbers: Host


class Kept(NamedTuple):
    """Weighted transforms, and the row for each scenario at each edge, or -1."""

    states: Array
    rows: Host


class March:
    """The steps of a schedule on one line, at one resolution."""

    def __init__(
        self, steps: Steps, line: Line, resolution: Resolution, starts_empty: bool
    ) -> None:
        self.steps, self.line, self.resolution, self.device = steps, line, resolution, line.device
        self.schedule, self.contour = steps.schedule, resolution.step_contour
        self.xi_weights = self.device.put(self.contour.weights_at(HOST, np.ones(1))[0])
        self._starts_empty, self.is_taken = starts_empty, self.schedule.durations > 0
        if starts_empty:  # an empty queue stays so until jobs come
            self.is_taken = self.is_taken & np.logical_or.accumulate(steps.feeds > 0, axis=1)
        self._tails: dict[tuple[int, ...], Array] = {}

    @cached_property
    def on_host(self) -> "March":
        if self.device.is_host:
            return self
        return March(self.steps, Line(HOST, self.line.layout), self.resolution, self._starts_empty)

    def tails(self, laws: tuple[int, ...]) -> Array:
        """Mostly the same few sets of laws are asked for again."""
        if (found := self._tails.get(laws)) is None:
            if len(self._tails) >= _KEPT_TAILS:
                self._tails.clear()
            found = self._tails[laws] = self._evaluate_tails(laws)
        return found

    def _evaluate_tails(self, laws: tuple[int, ...]) -> Array:
        """hc on the line, of shape (laws, nodes). A few closed forms are not worth any launch."""
        is_cheap = sum(self.schedule.laws[n].cost for n in laws) <= _DEAREST_FORMULA
        device, nodes = (HOST, self.line.host_nodes) if is_cheap else (self.device, self.line.nodes)
        xp, phase = device.xp, self.line.layout.band.resolved_phase
        tails = self.schedule.tails(device, np.array(laws), nodes[None, :], phase)
        if len(self.schedule.active_laws) < len(self.schedule.laws):
            # A law that is never used may not exist this far left.
            tails = xp.where(xp.isfinite(tails), tails, xp.zeros_like(tails))
        return self.device.put(tails) if is_cheap else tails

    def through(self, scenarios: Host, starts: Array, is_kept: Host) -> Kept:
        """March `scenarios` from their weighted `starts`, and keep the states at some edges.

        `is_kept` has the shape (scenarios, edges).
        """
        device, xp = self.device, self.device.xp
        rows, parts, count = np.full(is_kept.shape, -1), [], 0
        for own, intervals in track(self._tiles(is_kept), "intervals"):
            if not intervals.start:
                state = starts[own, :]
            states = self.leg(scenarios[own], intervals).run(state)[0]
            state = states[:, -1, :]
            edges = slice(intervals.start, intervals.stop + 1)
            is_new = is_kept[own, edges] & (rows[own, edges] < 0)
            rows[own, edges][is_new] = count + np.arange(is_new.sum())
            count += int(is_new.sum())
            flat = xp.reshape(states, (-1, states.shape[2]))
            parts.append(flat if is_new.all() else device.take(flat, np.flatnonzero(is_new)))
        return Kept(device.join(parts), rows)

    def _tiles(self, is_kept: Host) -> list[tuple[slice, slice]]:
        """The scenarios and the steps of each leg, up to the last edge that is kept."""
        nodes, xi_nodes = self.line.omega.size, self.contour.weights.size
        most = _TILES_PER_LEG * self.device.tile // (nodes + xi_nodes)
        if self.device.is_host:
            most = min(most, int(_MOST_HOST_TERMS / (2 * nodes * xi_nodes)))
        count, tiles = len(is_kept), []
        groups = math.ceil(count / max(1, most // min(_LEAST_STEPS, self.schedule.size)))
        for own in slices(count, math.ceil(count / groups)):
            steps = max(1, int(np.flatnonzero(is_kept[own].any(axis=0))[-1]))
            width = max(1, most // (own.stop - own.start))
            tiles += [(own, intervals) for intervals in slices(steps, width)]
        return tiles

    def leg(self, scenarios: Host, intervals: slice) -> Leg:
        """Some steps of some scenarios, with the roots of their kinds, for a kernel."""
        is_taken = self.is_taken[scenarios, intervals]
        # A leg without a step still needs one kind, for the shapes of its arrays.
        rows, columns = np.nonzero(is_taken) if is_taken.any() else np.zeros((2, 1), dtype=int)
        kinds = self.steps.kinds((scenarios[rows], intervals.start + columns))
        kinds = kinds._replace(lengths=np.where(kinds.lengths > 0, kinds.lengths, 1))
        stretches, tails, laws, numbers = self.solved_kinds(kinds, self.contour)
        order = np.full(is_taken.shape, -1)
        order[is_taken] = numbers
        factors = self.steps.carries[scenarios, intervals], self.steps.feeds[scenarios, intervals]
        return Leg(self.line.carrier, stretches, self.xi_weights, tails, laws, order, *factors)

    def solved_kinds(self, kinds: Kinds, contour: Contour) -> SolvedKinds:
        """The distinct ones among `kinds`, with their roots on `contour`."""
        examples, numbers = distinct_rows(*kinds)
        distinct = kinds.take(examples)
        table = np.column_stack(
            [distinct.lengths, distinct.shifts, distinct.rates, distinct.speeds]
        )
        used, laws = np.unique(distinct.laws, return_inverse=True)
        tails, xi_nodes = self.tails(tuple(used.tolist())), self.device.put(contour.nodes)
        is_many = self.device.is_host and laws.size >= _LEAST_INTERPOLATED
        solve = partial(self._roots, xi_nodes, used, tails, is_many)
        roots = _interpolated_in_rate(solve, table, laws) if is_many else solve(table, laws)
        return SolvedKinds(Stretches(self.device, table, xi_nodes, *roots), tails, laws, numbers)

    def _roots(
        self,
        xi_nodes: Array,
        numbers: Host,
        tails: Array,
        is_interpolated: bool,
        table: Host,
        laws: Host,
    ) -> tuple[Array, Array]:
        """eta and hc(eta). A positive speed c is a change of clock: xi / c at the rate rate / c."""
        device, (lengths, shifts, rates, speeds) = self.device, table.T
        is_needed, clock = rates * speeds > 0, np.where(speeds > 0, speeds, 1)
        loads, shifts = np.where(is_needed, rates / clock, 0), shifts / clock
        # Where no root is needed, one with Re eta > 0 stands in, and is shifted afterwards.
        early, late = np.where(is_needed, shifts, 0), np.where(is_needed, 0, shifts)
        given = device.put_complex(np.array([1 / (lengths * clock), early, late, loads]))
        nodes = xi_nodes.shape[0]
        if not is_needed.any():
            unit, after = given[0, :][:, None], given[2, :][:, None]
            return after + unit * xi_nodes, device.zeros((laws.size, nodes), is_complex=True)
        is_dear = any(law.cost > _DEAREST_FORMULA for law in self.schedule.laws)
        from_line = is_dear or device.kernels
        spare = self.resolution.nats + self.resolution.step_shift + _SPARE_ROOT_NATS
        # Roots that are interpolated in the rate must be smooth to round-off.
        tolerance = _FINEST_ROOT if is_interpolated else max(math.exp(-spare), _FINEST_ROOT)
        found, carrier = [], self.line.carrier
        for part in device.tiles(laws.size, 8 * nodes if device.is_host else nodes):
            unit, before, after, load = (given[row, part][:, None] for row in range(4))
            xi = before + unit * xi_nodes
            if from_line:
                eta, values = roots_on_line(carrier, tails, laws[part], xi, loads[part], tolerance)
            else:
                formula = partial(self.schedule.tails, device, numbers[laws[part]])
                eta, values = busy_root(xi, load, formula, tolerance)
            found.append((eta + after, values))
        return device.join([eta for eta, _ in found]), device.join([values for _, values in found])


def _interpolated_in_rate(
    solve: Callable[[Host, Host], tuple[Host, Host]], table: Host, laws: Host
) -> tuple[Host, Host]:
    """Roots are analytic in the rate, so a few of them give those of a thousand forecasts."""
    lengths, shifts, rates, speeds = table.T
    _, families = distinct_rows(lengths, shifts, speeds, laws, rates > 0)
    is_left, parts = np.ones(laws.size, dtype=bool), []
    for family in np.flatnonzero(np.bincount(families) >= _LEAST_INTERPOLATED):
        members = np.flatnonzero(families == family)
        members = members[np.argsort(rates[members])]

        def at_nodes(axes: Sequence[Panels], first: int = members[0]) -> Estimate:
            trial = np.repeat(table[first, None], axes[0].nodes.size, axis=0)
            trial[:, 2] = axes[0].nodes
            return exact(np.hstack(solve(trial, np.full(len(trial), laws[first]))))

        whole = Panels(rates[members], np.array([0, members.size]))
        surface = fit([whole], at_nodes, lambda value: _ROOT_NOISE * np.abs(value))
        largest = np.abs(surface.estimate.value).max(axis=0)
        if np.all(surface.estimate.error <= _USABLE_ROOTS * largest):
            is_left[members] = False
            parts += [(members[some], values) for some, values in _at_points(surface)]
    if is_left.any():
        parts.append((is_left, np.hstack(solve(table[is_left], laws[is_left]))))
    both = np.empty((2, laws.size, parts[0][1].shape[1] // 2), dtype=complex)
    for members, values in parts:
        both[0, members], both[1, members] = np.hsplit(values, 2)
    return both[0], both[1]


def _at_points(surface: Surface) -> Iterator[tuple[Host, Host]]:
    """`surface.values()` in parts, each with the numbers of its points, and on one thread."""
    (panels,), table = surface.axes, surface.estimate.value
    nodes, weights = panels.stencils(np.arange(panels.points.size))
    is_own = nodes[:, 0] == nodes[:, 1]
    yield np.flatnonzero(is_own), table[nodes[is_own, 0]]
    for first in np.unique(nodes[~is_own, 0]):
        some, known = np.flatnonzero(nodes[:, 0] == first), table[first : first + ORDER]
        yield some, quiet_product(weights[some], known.view(float)).view(complex)
