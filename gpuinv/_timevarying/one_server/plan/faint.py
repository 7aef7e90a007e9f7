"""Which ripples are too faint to resolve, and what leaving them costs: (16) in docs/method.md.

Samples that are rounded to a unit leave a ripple of that period, which never dies out. But it only
moves the workload to and fro by a small distance, so its size decides whether the band must reach
it, and not its life.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._base.types import Host
from ...._distributions.tilts import coarse_ladder
from ...._queueing.ripples import Ripples
from ...core.schedule import Schedule, per_work
from ..march.resolution import WIDEST
from .problem import Problem

#: The part of the tolerance that the faint ripples may take. Rough attempts agree within an eighth.
_SHARE = 0.25
#: A ripple that no band reaches is left out at any tolerance, if it moves the workload by less than
#: this part of a service time. Trying for it would take minutes, and gain no digit.
_HARMLESS = 1e-4
#: The kinks that stand still near x = 0 matter up to this many service times. Each further job
#: makes them smoother by one order.
_STANDING_JOBS = 4.0
#: The most by which the queue in a steady state adds to the bound of (11); it is near 2.
_STEADY_FACTOR = 4.0


class Leeway(NamedTuple):
    """How much an answer minds ripples."""

    tolerance: float
    #: The change in the answer when the workload moves by one unit.
    sensitivity: float
    #: The length, in units of work, over which the answer averages in time. 0 is an instant.
    averaging: float = 0.0


class Resolved(NamedTuple):
    """The ripples that the band must reach, and what the others ask of it or leave as error."""

    ripples: Ripples
    least_band: float = 0.0
    error: float = 0.0


def without_faint_ripples(
    problem: Problem, history: Schedule, sites: Host, leeway: Leeway | None, nats: float
) -> Resolved:
    """`history` is all that leads to the `sites`. Smooth laws keep their ripples, which die out."""
    laws = [*history.active_laws, *filter(None, (problem.start.law, problem.job))]
    ripples = Ripples.of(laws, nats)
    if not (leeway and problem.is_rough and ripples.frequencies.size):
        return Resolved(ripples)
    omega = ripples.frequencies
    load, change = _loads(history)
    # An atom of the workload lies on the lattice whole. Otherwise only a change of load starts one.
    has_outage = np.any((history.speeds == 0) & (history.job_rates > 0))
    has_atoms = has_outage or (problem.start.law and problem.start.law.is_rough)
    shifts = 2 * np.exp(-ripples.dampings) / omega
    moving = shifts * (1.0 if has_atoms else np.minimum(change / omega, 1))
    if leeway.averaging:
        intervals = history.durations * history.speeds
        length = intervals.min(where=intervals > 0, initial=leeway.averaging)
        remaining = moving * np.minimum(2 / (omega * length), 1)
    else:
        remaining = moving * _remembered(problem, sites)
    allowed = _SHARE * leeway.tolerance / leeway.sensitivity
    is_unreachable = ripples.bandwidths(history.capacities.max(keepdims=True))[0] > WIDEST
    is_harmless = is_unreachable & (moving <= _HARMLESS * problem.scale)
    is_faint = (remaining <= allowed) | is_harmless
    # The first kinks are taken out by (15), unless a job has joined.
    standing = shifts * np.minimum(load / omega, 1) ** (1 if problem.job else 2)
    bands = omega * _STANDING_JOBS * problem.scale
    is_banded = is_faint & (standing > allowed) & (bands < WIDEST)
    left = np.max(remaining + np.where(is_banded, 0, standing), where=is_faint, initial=0)
    least_band = np.max(bands, where=is_banded, initial=0)
    return Resolved(ripples.take(~is_faint), float(least_band), float(leeway.sensitivity * left))


def _loads(history: Schedule) -> tuple[float, float]:
    """The most jobs for a unit of work done, and the most by which that changes within a memory.

    Many small changes add up, but only while the server seldom idles, which weakens each.
    """
    loads = per_work(history.job_rates, history.speeds)
    most = float(loads.max())
    if len(history.active_laws) > 1:
        return most, most
    return most, max(float(np.abs(np.diff(loads, axis=1, prepend=0)).max()), most / 4)


def _remembered(problem: Problem, sites: Host) -> float:
    """The largest chance that a site remembers the start of its interval, by (11)."""
    if not problem.decay:
        return 1.0
    growth = problem.growth(coarse_ladder(problem.decay, problem.scale))
    return min(_STEADY_FACTOR * math.exp(min(growth.log_busy_since_edge(sites).max(), 0)), 1.0)
