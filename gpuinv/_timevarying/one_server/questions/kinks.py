"""Where the tail of a delay has a jump or a kink, so that a quadrature can be cut there.

Some stand still, at the values that a service time has with a probability of their own. Others
move with the server: from a backlog, from the start of an outage, and on a lattice from each edge.
"""

from collections.abc import Iterator

import numpy as np

from ...._base.grouping import places_between
from ...._base.types import Host
from ...._distributions.jumps import heaviest
from ...._inversion.quadrature import Pieces
from ...core.clock import Clock, between
from .reading import MOST_KINKS, MOST_ROUNDED_KINKS, atoms_step
from .workload import Workload

#: The latest edges whose kinks cut the pieces. Older ones have mostly faded.
_EDGES_WITH_KINKS = 12
#: The atoms of a law, and the backlogs, that are cut at. Lighter ones are left to refinement.
_MOST_ATOMS = 32
#: Kinks on a lattice that agree in this many bits of a step coincide but for rounding.
_BITS_OF_A_STEP = 36


def standing_kinks(workload: Workload, clock: Clock, lightest: float = 1 / _MOST_ATOMS) -> Host:
    """The ascending amounts of work, from 0 on, at which the kinks of one origin lie.

    Atoms with less than the mass `lightest` are left out.
    """
    laws = clock.schedule.laws
    atoms = heaviest([law.point_masses.without_zero() for law in laws])
    values = [np.zeros(1), atoms.values[atoms.masses >= lightest]]
    if (step := atoms_step(laws)) and not workload.solution:
        values.append(step * np.arange(MOST_KINKS))
    elif step and step * MOST_ROUNDED_KINKS > 2 * clock.finest_scale:
        values.append(step * np.arange(MOST_ROUNDED_KINKS))
    # A uniform or a shifted law has kinks at its ends.
    parts = [leaf for law in laws for leaf in law.leaves if leaf.is_rough and not leaf.atoms]
    values += [np.ravel(leaf.support(np.zeros(1))) for leaf in parts]
    found = np.unique(np.concatenate(values))
    is_new = np.diff(found, prepend=-np.inf) > 2.0**-_BITS_OF_A_STEP * found
    return found[is_new & np.isfinite(found)]


def moving_origins(
    workload: Workload, clock: Clock, scenarios: Host, latest: Host
) -> tuple[Host, Host]:
    """The values of C from which kinks have moved since, up to `latest`, each with its number."""
    every, backlogs = np.arange(scenarios.size), workload.backlogs[:_MOST_ATOMS]
    numbers, origins = np.repeat(every, backlogs.size), np.tile(backlogs, every.size)
    schedule = clock.schedule
    if atoms_step(schedule.laws):
        edges = schedule.edge_sites[:, :-1].ravel()
    else:
        edges = schedule.edge_sites[:, :-1][schedule.speeds == 0]
    own, times = between(edges, scenarios, np.full(every.size, -1.0), latest)
    is_recent = np.searchsorted(own, own, side="right") - np.arange(own.size) <= _EDGES_WITH_KINKS
    own, times = own[is_recent], times[is_recent]
    return np.append(numbers, own), np.append(origins, clock.capacity(scenarios[own], times))


def within(values: Host, low: Host, high: Host) -> tuple[Host, Host]:
    """The ascending `values` in each [low, high]: the number of the range, and the value."""
    ranges, places = places_between(values, low, high)
    return ranges, values[places]


def kinks_of_window(
    workload: Workload, clock: Clock, scenarios: Host, spans: Pieces, w: Host
) -> Iterator[tuple[Host, Host]]:
    """The arrival times within `spans` at which the tail at the delay `w` has a kink.

    Over each span the speed is constant both at the arrival a and at a + w.
    """
    standing, middles = standing_kinks(workload, clock), (spans.low + spans.high) / 2
    work, later_speeds = clock.work(scenarios, middles, w), clock.speed(scenarios, middles + w)
    radii = (spans.high - spans.low) / 2

    def crossings(span: Host, at_middle: Host, slopes: Host) -> tuple[Host, Host]:
        """Where a line through the middle of each span meets a standing kink."""
        reach = np.abs(slopes) * radii[span]
        own, values = within(standing, at_middle - reach, at_middle + reach)
        own, values = own[slopes[own] != 0], values[slopes[own] != 0]
        return span[own], middles[span[own]] + (values - at_middle[own]) / slopes[own]

    yield crossings(spans.ranges, work, later_speeds - clock.speed(scenarios, middles))
    span, origins = moving_origins(workload, clock, scenarios, spans.high)
    since_origin = clock.capacity(scenarios, middles)[span] - origins + work[span]
    span, times = crossings(span, since_origin, later_speeds[span])
    # Kinks that coincide but for rounding become one.
    unit = 2.0 ** (np.floor(np.log2(clock.finest_scale)) - _BITS_OF_A_STEP - 8)
    yield span, np.round(times / unit) * unit
