"""Sites: the rows of every family of this queue. A site is one time in one scenario.

It is stored as the complex number scenario + i t, because NumPy sorts, searches and compares
complex numbers by their real part first. So all that works on ascending times works on sites.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ..._base.types import Host


def site(scenarios: Host, t: Host) -> Host:
    sites = np.empty(np.broadcast_shapes(np.shape(scenarios), np.shape(t)), dtype=complex)
    sites.real, sites.imag = scenarios, t  # a product with 1j would turn inf into NaN
    return sites


def scenario_of(sites: Host) -> Host:
    return sites.real.astype(np.intp)


def time_of(sites: Host) -> Host:
    return sites.imag


def by_scenario(sites: Host) -> Iterator[slice]:
    """The ascending `sites` of each scenario. Bare numbers of scenarios will also do."""
    cuts = [0, *(np.flatnonzero(np.diff(sites.real)) + 1).tolist(), sites.size]
    return (slice(start, stop) for start, stop in pairwise(cuts) if stop > start)


def renumbered(sites: Host) -> tuple[Host, Host, Host]:
    """The scenarios in use, the last time in each, and the sites with scenarios counted anew."""
    is_last = np.append(np.diff(sites.real) != 0, True)
    numbers = np.cumsum(is_last) - is_last
    return scenario_of(sites[is_last]), time_of(sites[is_last]), site(numbers, time_of(sites))
