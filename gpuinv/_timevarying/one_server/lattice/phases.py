"""Epochs and phases: where on the chains of `chain.py` a point (t, x) lies."""

import math
from typing import NamedTuple

import numpy as np

from ...._base.types import EPS, Host
from ...core.schedule import Schedule

#: With more jobs in an epoch, exp(-jobs) would soon underflow in Panjer's recursion.
MOST_JOBS = 500
#: Chebyshev nodes on a piece of the phases, over which about one job arrives; tuned.
PHASE_NODES = 14
#: Phases are rounded up to multiples of this, so that equal ones share their chain: 2e-13.
PHASE_UNIT = 2.0**-42
#: x is nudged by its own rounding up to this many steps, beyond which that would cost digits.
_LONGEST_NUDGED = 1e4


def most_jobs(schedule: Schedule, step: float) -> Host:
    """For each scenario, the most jobs expected in an epoch. One of its ends is then at an edge."""
    scenarios, edges = np.arange(schedule.scenarios)[:, None], schedule.edges
    done = schedule.integral(schedule.speeds, scenarios, edges)
    arrived = schedule.integral(schedule.job_rates, scenarios, edges)
    counts = []
    for sign in (-1, 1):
        times = schedule.time_when(schedule.speeds, scenarios, done + sign * step, last=sign > 0)
        other = schedule.integral(schedule.job_rates, scenarios, np.minimum(times, edges[:, -1:]))
        counts.append(np.abs(other - arrived).max(axis=1))
    return np.maximum(*counts)


def phase_cuts(schedule: Schedule, step: float, backlog: float) -> Host:
    """Phases from 0 to 1, between which the chain is analytic, and varies slowly.

    All scenarios must have the same speeds.
    """
    is_running = schedule.speeds[0] > 0
    loads = schedule.job_rates[:, is_running] / schedule.speeds[0, is_running]
    jobs = np.minimum(loads * step, MOST_JOBS)
    most = jobs.max(initial=0)
    # Each change of rate adds to the speed at which a chain varies, but old ones fade; tuned.
    pieces = math.ceil(most + min(np.abs(np.diff(jobs)).sum(axis=1).max() / 8, 4 * most)) or 1
    done = schedule.integral_at(schedule.speeds, schedule.edge_sites[0, :-1])
    cuts = np.append(np.append(done, backlog) / step % 1, np.linspace(0, 1, pieces + 1))
    return np.unique(np.round(cuts / PHASE_UNIT)) * PHASE_UNIT


class PhasePoints(NamedTuple):
    """Where (t, x) is read from: in steps, x = k + r, and t + r = epoch + phase."""

    sites: Host
    k: Host
    r: Host
    epoch: Host
    phase: Host
    #: How far r may be from the one asked for.
    blur: Host

    @classmethod
    def of(
        cls, schedule: Schedule, step: float, backlog: float, sites: Host, x: Host, rounding: Host
    ) -> "PhasePoints":
        """For pairs of a site and an x. That and the clock's `rounding` are in units of work."""
        clock = schedule.integral_at(schedule.speeds, sites) / step
        x = np.minimum(x / step, 2.0**60)
        epoch, phase = np.divmod(clock, 1)
        # A point on a jump belongs to its right side. The place of one that a backlog or an
        # outage has left is as uncertain as the clock.
        own_rounding = 8 * EPS * (np.minimum(x, _LONGEST_NUDGED) + 1)
        doubt = 2 * rounding / step + own_rounding
        at, jumps = (phase + x) % 1, _jump_phases(schedule, step, backlog)
        is_at_jump = jumps[np.searchsorted(jumps, at - doubt)] <= at + doubt
        nudge = np.where(is_at_jump, doubt, own_rounding)
        k, r = np.divmod(x + nudge, 1)
        more, phase = np.divmod(np.ceil((phase + r) / PHASE_UNIT) * PHASE_UNIT, 1)
        blur = nudge + PHASE_UNIT
        return cls(sites, k.astype(np.int64), r, (epoch + more).astype(np.int64), phase, blur)


def _jump_phases(schedule: Schedule, step: float, backlog: float) -> Host:
    """The phases at which W has atoms in some scenario: ascending, over three turns, then inf."""
    outages = schedule.edge_sites[:, :-1][(schedule.speeds == 0) & (schedule.durations > 0)]
    works = np.append(schedule.integral_at(schedule.speeds, outages), [backlog] if backlog else [])
    return np.append(np.sort(works / step % 1 + np.array([[-1], [0], [1]]), axis=None), np.inf)
