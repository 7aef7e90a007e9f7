"""The workload's tail along segments in the plane of time and x, which (20) integrates over."""

from typing import NamedTuple

import numpy as np

from ...._backend.elementary import as_real
from ...._backend.kernels.picks import picked_products
from ...._base.accuracy import Estimate
from ...._base.checks import to_host
from ...._base.grouping import distinct_rows, padded_groups, places_in_table, rounded_to_bits
from ...._base.types import Array, Host
from ...._distributions.jumps import hidden_error
from ...._inversion.quadrature import Rule
from ...core.schedule import ROUNDING
from ...core.sites import scenario_of, site, time_of
from ..march.stretches import Origins, read_transforms
from ..plan.jumps import jumps_of_workload
from ..plan.solver import Places
from ..solve.inverter import kink_strengths
from ..solve.solution import Solution
from ..solve.states import States, Stretched

#: Values of x that agree in this many bits are one, so that equal lags share their rows.
_BITS_OF_X = 48


class Segments(NamedTuple):
    """Each runs back in time within one interval, whose start is the site `origins`.

    It goes from the offset `late` and the workload `near`, to the offset `early` and `far`.
    """

    origins: Host
    late: Host
    early: Host
    near: Host
    far: Host

    def take(self, chosen: Host) -> "Segments":
        return Segments(*(column[chosen] for column in self))

    def offsets(self, rule: Rule) -> Host:
        return rule.between(self.late, self.early)

    def x(self, rule: Rule) -> Host:
        return rule.between(self.near, self.far)

    def merged(self) -> "Segments":
        """With values of x that differ by rounding made equal."""
        near, far = rounded_to_bits(np.array([self.near, self.far]), _BITS_OF_X)
        return self._replace(near=near, far=far)


def along(solution: Solution, segments: Segments, rule: Rule) -> Estimate:
    """P(W > x) at the nodes of `rule` on each segment. Past `solution.farthest` it is 0."""
    middles = segments.origins + 0.5j * (segments.late + segments.early)

    def read(states: States, places: Places, numbers: Host) -> Estimate:
        own = _within(states, places, segments.take(numbers))
        shapes = own.early, own.near, own.far

        def reading(origins: Origins, chosen: Host) -> Array:
            return _tails(states, origins, own.take(chosen), rule, solution)

        value = to_host(states.read(Stretched(places.at, own.late), reading, shapes))
        error = states.solver.noise + states.errors(places.at) + states.solver.demand.unresolved
        # An x below the least that the line resolves was read at that least one.
        moved = np.where(own.far[:, None] > 0, np.maximum(solution.least - own.x(rule), 0), 0)
        error += _hidden_by_jumps(states, places, own)
        return Estimate(value, error[:, None] + states.solver.problem.hazard * moved)

    return solution.read(middles, read)


def _hidden_by_jumps(states: States, places: Places, segments: Segments) -> Host:
    """What the band may blur of a jump. Jumps move along the segments, so their middles tell."""
    problem = states.solver.problem
    if not problem.is_rough or problem.schedule.speeds.all():
        return 0.0
    sites = site(places.at[0], problem.schedule.edges[places.at] + places.offsets)
    x = (segments.near + segments.far)[:, None] / 2
    jumps, band = jumps_of_workload(problem, sites), states.march.resolution.band.flat
    return hidden_error(jumps, x, np.full(x.shape, np.inf), band)[:, 0]


def _within(states: States, places: Places, segments: Segments) -> Segments:
    """With offsets that count from the solver's own edge, which a backlog may have moved."""
    edges = states.solver.steps.schedule.edges[places.at]
    shifts = time_of(segments.origins) - edges
    shifts = np.where(np.abs(shifts) > ROUNDING * edges, shifts, 0)
    late, early = (np.maximum(offsets + shifts, 0) for offsets in (segments.late, segments.early))
    origins = site(scenario_of(segments.origins), edges)
    return segments._replace(origins=origins, late=late, early=early)


def _tails(
    states: States, origins: Origins, segments: Segments, rule: Rule, solution: Solution
) -> Array:
    """Segments that differ in x alone share their transforms, and equal x share their rows."""
    march, inverter, order = states.march, states.inverter, rule.order
    device, xp = march.device, march.device.xp
    examples, track = distinct_rows(segments.near, segments.far)
    tracks = segments.take(examples)
    x = tracks.x(rule).ravel()
    matrix, gaps = inverter.tails(np.where(x > 0, np.clip(x, solution.least, solution.farthest), 0))
    reader = march.line.reader(np.vstack([matrix, inverter.busy]))
    columns = order * track[:, None] + np.arange(order)

    examples, path = distinct_rows(origins.rows, *origins.kinds, segments.late, segments.early)
    members, is_real = padded_groups(path)
    # For each node of each path, the columns of all segments on it, and last that of P(W > 0).
    wanted = columns[members].swapaxes(1, 2).reshape(-1, members.shape[1])
    wanted = np.column_stack([wanted, np.full(len(wanted), x.size)])

    def products(numbers: Host, transforms: Array) -> Array:
        own = wanted[numbers]
        rows = np.repeat(np.arange(numbers.size), own.shape[1])
        found = picked_products(device, as_real(transforms), reader, rows, own.ravel())
        return xp.reshape(found, own.shape)

    offsets = segments.take(examples).offsets(rule).ravel()
    nodes = origins.take(np.repeat(examples, order))
    found = read_transforms(march, nodes, offsets, products)
    found *= device.put(np.exp(nodes.kinds.shifts * offsets)[:, None])
    values, wanted = found[:, :-1], wanted[:, :-1]
    if gaps is not None:
        gaps = gaps + inverter.smoothed_kinks(tracks.near, tracks.far, rule)
        strengths = kink_strengths(nodes.kinds, found[:, -1], nodes.feeds)
        values = values + strengths[:, None] * device.put(gaps[nodes.kinds.laws[:, None], wanted])
    undamped = np.where(x <= solution.farthest, np.exp(march.line.layout.abscissa * x), 0)
    by_path = xp.reshape(values * device.put(undamped[wanted]), (len(members), order, -1))
    by_member = xp.reshape(xp.matrix_transpose(by_path), (-1, order))
    return device.take(by_member, places_in_table(members, is_real))
