"""Where the workload's tail may jump, for x > 0.

While no work is done, the workload is what it was plus whole jobs. So from an atom, at time 0 or
at 0 when an outage begins, the jobs' atoms make new ones. Those move towards 0 with the server.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from ...._base.types import Host
from ...._distributions.jumps import AT_ZERO, Jumps, heaviest
from ...core.sites import scenario_of, time_of
from .problem import Problem
from .starts import Given, Periodic

#: A bound on the part of a jump that its image leaves at a smaller x. That falls only like
#: 1 / sqrt(nodes), and was measured near 1e-3 against compound Poisson sums.
_IMAGE_OF_A_JUMP = 1e-2
#: On a line of the usual density, the images of a jump miss x if it is at most this many times x
#: beyond it: 2 pi over the spacing at the end of the band.
_JUMPS_SHUT_OUT = 2.5


def density_against_images(problem: Problem, sites: Host, x: float, accuracy: float) -> Host:
    """For each scenario, how much denser a line must be for no jump to alias onto `x`.

    The spacing of the nodes grows with the frequency. So for a jump far enough beyond x there is a
    frequency in the band at which its image falls on x, and a wider band does not mend that.
    """
    farthest = np.zeros(problem.schedule.scenarios)
    for (values, masses), chances, shifts in jumps_of_workload(problem, sites):
        heaviest_beyond = np.maximum.accumulate(masses[::-1])
        light = np.searchsorted(heaviest_beyond, accuracy / _IMAGE_OF_A_JUMP / chances[:, 0])
        last = np.append(values[::-1], 0)[light]
        np.maximum.at(farthest, scenario_of(sites), last - shifts[:, 0])
    return (farthest - x) / (_JUMPS_SHUT_OUT * x)


def jumps_of_workload(problem: Problem, sites: Host) -> Iterator[Jumps]:
    """The masses ignore that the server may have idled since, so they are upper bounds."""
    schedule, start, scenarios = problem.schedule, problem.start, scenario_of(sites)
    if not problem.is_rough:
        return
    if isinstance(start, Periodic):
        schedule, sites = start.cycle.then(schedule), sites + 1j * start.cycle.ends[scenarios]
    lists = [law.point_masses for law in schedule.active_laws]
    single = heaviest([part.without_zero() for part in lists])
    is_stalled = (schedule.speeds == 0) & (schedule.durations > 0)
    begins = is_stalled & ~np.pad(is_stalled, [(0, 0), (1, 0)])[:, :-1]
    origins = []
    if isinstance(start, Given):
        origins.append((0, start.law.point_masses if start.law else AT_ZERO))
    for interval in np.flatnonzero(begins.any(axis=0)).tolist():
        if interval or not isinstance(start, Given):
            origins.append((interval, AT_ZERO))
    for interval, first in origins:
        if not begins[:, interval].any():  # the atom at 0 of a running queue is the idle server
            first = first.without_zero()
        origin = schedule.edge_sites[scenarios, interval]
        done, arrivals = (
            schedule.integral_at(by_interval, sites) - schedule.integral_at(by_interval, origin)
            for by_interval in (schedule.speeds, schedule.job_rates)
        )
        is_origin = begins[scenarios, interval] | (interval == 0)
        applies = is_origin & (time_of(sites) > time_of(origin))
        if problem.job:
            first = first.plus(problem.job.point_masses)
        for jobs, masses in enumerate(first.with_copies_of(single)):
            log_chances = special.xlogy(jobs, arrivals) - arrivals - math.lgamma(jobs + 1)
            chances = np.where(applies, np.exp(log_chances), 0)
            yield Jumps(masses, np.nan_to_num(chances)[:, None], done[:, None])
