"""Many servers: a year of a call centre beside a compiled chain, hard days, and other methods."""

import os
from functools import partial
from unittest import mock

import numpy as np
from scipy import stats

import gpuinv as gi

from .measure import against, duration, heading, largest_error, row, timed, timed_in_turn, unit
from .oracles.compiled_chain import delayed_days
from .oracles.server_chain import Servers
from .scenarios import DAYS, counts

EDGES, CALL, PATIENCE, PROMISE = 30.0 * np.arange(49), 4, 3, 20 / 60


def calls():
    """Per half hour, of the shape (365, 48)."""
    return 30 * counts().reshape(365, 48, 2).sum(axis=2) + 5


def by_square_root(arrivals):
    load = np.atleast_2d(arrivals).mean(axis=0) / 30 * CALL
    return np.ceil(load + np.sqrt(load) / 2)


def centre(arrivals):
    service, patience = (gi.Exponential(mean=mean) for mean in (CALL, PATIENCE))
    return gi.PiecewiseMMc(
        [30] * 48, arrivals / 30, service, by_square_root(arrivals), patience=patience
    )


def waits(arrivals):
    return centre(arrivals).waiting_time(EDGES[:-1], until=EDGES[1:])


def fast_servers():
    loads, hours = (
        0.3 + 0.65 * np.sin(np.pi * (np.arange(288) + 0.5) / 288) ** 4,
        3600.0 * np.arange(25),
    )
    queue = gi.PiecewiseMMc([300] * 288, loads * 8 / 0.02, gi.Exponential(mean=0.02), 8)
    return queue.sojourn_time(hours[:-1], until=hours[1:]).ppf(0.99)


def thousands(day):
    """With 5,000 servers at the peak."""
    return waits(calls()[day] * 4965 * 30 / CALL / calls()[day].max()).cdf(PROMISE)


def without_numba(compute):
    with mock.patch.dict(os.environ, GPUINV_NUMBA="0"):
        return timed(compute, 1, is_warm=True)[0]


def targets():
    heading("Many servers", "Case", "Time", "Figure", "Target", "Without Numba", "Error")
    year = calls()
    delayed, levels = lambda: waits(year).sf(0), lambda: waits(year).cdf(PROMISE)
    chain = partial(delayed_days, year, 30, CALL, by_square_root(year), PATIENCE)
    error = largest_error(delayed(), chain())
    ours, theirs, longer = timed_in_turn([delayed, chain, levels], 3, 1, is_warm=True)
    figures = *against(theirs / ours, least=3), f"{theirs / without_numba(delayed):.2f}", error
    row("The year's share that waits, speed over the chain's", duration(ours), *figures)
    figures = *against(longer / ours, 2.5), duration(without_numba(levels)), ""
    row("Its service levels, time over that", duration(longer), *figures)
    for name, computations, target in (
        ("8 servers of 20 ms, the sojourn's p99", [fast_servers], 40),
        ("5,000 servers, the service levels", [partial(thousands, day) for day in DAYS], 100),
    ):
        seconds = [timed(compute, 1)[0] for compute in computations]
        portable = without_numba(computations[np.argmax(seconds)]) / unit()
        figures = *against(max(seconds) / unit(), target), f"{portable:.0f}", ""
        row(f"{name}, in units", duration(max(seconds)), *figures)


#: A model that all three methods can express: hours of calls, a fixed roster, and no patience.
RATES, AGENTS = np.array([1.5, 2.6, 3.1, 2.2]), 12
ENDS = 60.0 * np.arange(1, 5)


def by_qplex(step=0.5):
    import qplex

    masses = np.diff(
        stats.expon.cdf(step * (np.arange(1, 15 * CALL / step) + 0.5), scale=CALL), prepend=0
    )
    model, tails = qplex.StandardMultiserver(), []
    model.number_of_servers = AGENTS
    model.service_duration_pmf = dict(enumerate((masses / masses.sum()).tolist(), start=1))
    for rate in RATES:
        poisson = stats.poisson.pmf(np.arange(14), rate * step)
        model.number_of_arrivals_pmf = dict(enumerate((poisson / poisson.sum()).tolist()))
        for _ in range(round(60 / step)):
            model.step()
        present = model.get_number_of_entities_in_system_pmf()
        tails.append(sum(p for n, p in present.items() if n > AGENTS))
    return tails


def by_ciw(runs=200):
    import ciw

    present = []
    for seed in range(runs):
        ciw.seed(seed)
        network = ciw.create_network(
            arrival_distributions=[
                ciw.dists.PoissonIntervals(RATES.tolist(), ENDS.tolist(), ENDS[-1])
            ],
            service_distributions=[ciw.dists.Exponential(1 / CALL)],
            number_of_servers=[AGENTS],
        )
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(2 * ENDS[-1])
        stays = np.array([(r.arrival_date, r.exit_date) for r in simulation.get_all_records()])
        present.append(np.sum((stays[:, :1] <= ENDS) & (stays[:, 1:] > ENDS), axis=0))
    return np.mean(np.array(present) > AGENTS, axis=0)


def compare():
    heading("12 servers for four hours: the chance of a queue", "Method", "Time", "Largest error")
    chain = Servers([60] * 4, RATES, CALL, AGENTS, top=400)
    expected = [chain.queue_length_sf(t, AGENTS) for t in ENDS]

    def ours():
        return (
            gi.PiecewiseMMc([60] * 4, RATES, gi.Exponential(mean=CALL), AGENTS)
            .number_waiting(ENDS)
            .sf(0)
        )

    for name, compute in (
        ("gpuinv", ours),
        ("qplex, step 0.5", by_qplex),
        ("Ciw, 200 runs", by_ciw),
    ):
        seconds, found = timed(compute, 1, is_warm=name != "gpuinv")
        row(name, duration(seconds), largest_error(found, expected))


def rosters():
    """For twice those calls, which takes up to 150 servers."""
    heading("The least roster for 80% within 20 s", "Case", "Time", "Units", "Target")

    def least(arrivals):
        return centre(2 * arrivals).least_servers(PROMISE, 0.8)

    day = max(timed(partial(least, calls()[day]), 1)[0] for day in DAYS)
    year = timed(partial(least, calls()), 1, is_warm=True)[0]
    row("One day", duration(day), *against(day / unit(), 60))
    row("Each day of the year", duration(year), *against(year / unit(), 1500))
