"""Waits at one server, simulated by Lindley's recursion. It works for any service law."""

import numpy as np


def waits(rng, counts, length, draw_services):
    """The arrival times and the waits in one run, from the expected count in each interval."""
    intervals = np.repeat(np.arange(counts.size), rng.poisson(counts))
    came = np.sort(length * (intervals + rng.random(intervals.size)))
    services = draw_services(rng, came.size)
    # The wait is the height of the walk "work brought less time passed" above its lowest point.
    walk = np.cumsum(services) - services - came
    return came, walk - np.minimum.accumulate(walk)


def service_levels(counts, length, draw_services, edges, within, runs):
    """The share that waits at most `within`, between the `edges`, and its standard error."""
    rng, rows = np.random.default_rng(0), edges.size - 1
    arrived, served = np.zeros((2, runs, rows))
    for run in range(runs):
        came, waited = waits(rng, counts, length, draw_services)
        row = np.searchsorted(edges, came, side="right") - 1
        arrived[run], served[run] = (np.bincount(row, w, rows) for w in (None, waited <= within))
    with np.errstate(invalid="ignore"):
        levels = served.sum(axis=0) / arrived.sum(axis=0)
        spread = (served - levels * arrived).std(axis=0, ddof=1) / arrived.mean(axis=0)
    return levels, spread / np.sqrt(runs)
