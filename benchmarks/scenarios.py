"""A year of real days in one call, beside a compiled Markov chain, and single days."""

import os
from functools import cache, partial
from importlib.resources import files
from unittest import mock

import numpy as np

import gpuinv as gi

from .measure import (
    against,
    duration,
    heading,
    in_ratio,
    largest_error,
    row,
    timed,
    timed_in_turn,
    unit,
)
from .oracles.compiled_chain import erlang_days

ENDS, X = 15.0 * np.arange(1, 97), [5, 15, 30]
APRIL_15 = 104
#: A benchmark of one day takes the worst of these: a day in each season.
DAYS = 10, APRIL_15, 200, 330
#: The chain's bound on the phases: round, and just enough to lose no mass over this year.
STATES = 1200


@cache
def counts():
    """Departures per quarter hour, of shape (365, 96)."""
    path = files("gpuinv") / "examples" / "newark_2013.csv"
    return np.loadtxt(str(path), delimiter=",", skiprows=1, usecols=range(1, 97))


def runway(arrivals, service=None, **options):
    return gi.PiecewiseMG1([15] * 96, arrivals / 15, service or gi.Erlang(k=9, mean=1.8), **options)


def tails(arrivals, make_service=lambda: None):
    return runway(arrivals, make_service()).workload(ENDS).sf(X)


def forecasts(count):
    rates = np.random.default_rng(1).uniform(0.2, 1.2, (count, 24))
    queue = gi.PiecewiseMG1([10] * 24, rates, gi.Gamma(mean=1, scv=2))
    return queue.workload(10.0 * np.arange(1, 25)).sf(X)


def fast_server():
    loads = 0.3 + 0.9 * np.sin(np.pi * (np.arange(288) + 0.5) / 288) ** 4
    queue = gi.PiecewiseMG1([300] * 288, loads / 0.015, gi.Gamma(mean=0.015, scv=2))
    return queue.workload(900.0 * np.arange(1, 97)).isf(0.01, rtol=1e-4)


def constant_service_day():
    loads = 0.5 - 0.37 * np.cos(2 * np.pi * np.arange(24) / 24)
    queue = gi.PiecewiseMG1([3600] * 24, loads / 0.06, 0.06)
    return queue.workload(3600.0 * np.arange(1, 25)).isf(0.01)


def day_grid(arrivals, **options):
    workload = runway(arrivals).workload(np.linspace(0, 1440, 1000))
    return workload.sf(np.linspace(0, 120, 1000), **options)


def years():
    columns = "gpuinv", "The chain", "Speed over the chain's", "Target", "Error"
    heading("Three thresholds, Erlang service", "Batch", *columns)
    perturbed = counts() * np.random.default_rng(0).uniform(0.9, 1.1, counts().shape)
    draws = counts()[APRIL_15] * np.random.default_rng(2).lognormal(0, 0.1, (10_000, 96))
    for name, arrivals, target, environment in (
        ("A year of counts", counts(), 4, {}),
        ("A year of distinct rates", perturbed, 3, {}),
        ("That without Numba", perturbed, 2, {"GPUINV_NUMBA": "0"}),
        ("10,000 draws of one day", draws, 8, {}),
    ):
        both = partial(tails, arrivals), partial(erlang_days, arrivals, 15, 9, 1.8, X, STATES)
        with mock.patch.dict(os.environ, environment):
            if len(arrivals) > len(counts()):  # the chain is slow, so it runs once
                (ours, found), (chain, expected) = (timed(f, 1, is_warm=True) for f in both)
            else:
                found, expected = (compute() for compute in both)
                ours, chain = timed_in_turn(both, rounds=3, repeats=1, is_warm=True)
        ratio = against(chain / ours, least=target)
        row(name, duration(ours), duration(chain), *ratio, largest_error(found, expected))

    heading("Other batches", "Case", "Time", "Figure", "Target")
    lognormal = partial(tails, counts(), partial(gi.Lognormal, mean=1.8, scv=0.5))
    in_ratio("The year, lognormal over Erlang", lognormal, partial(tails, counts()), 1.5, 1)
    in_ratio("5,000 scenarios over 500", partial(forecasts, 5000), partial(forecasts, 500), 12, 1)


def days():
    heading("One day", "Case", "Time", "Figure", "Target", "Without Numba")

    def each_day(compute):
        return [partial(compute, counts()[day]) for day in DAYS]

    for name, computations, target in (
        ("Three thresholds at the 96 ends", each_day(tails), 2),
        ("The mean there", each_day(lambda day: runway(day).workload(ENDS).mean()), 4),
        ("isf(0.01) there", each_day(lambda day: runway(day).workload(ENDS).isf(0.01)), 6),
        ("A 1000 x 1000 grid", each_day(day_grid), 8),
        ("That grid with rtol=1e-6", each_day(partial(day_grid, rtol=1e-6)), 100),
        ("A fast server", [fast_server], 150),
        ("A fast server with constant service", [constant_service_day], 150),
    ):
        repeats = 5 if target < 10 else 1
        seconds = [timed(compute, repeats, is_warm=repeats == 1)[0] for compute in computations]
        with mock.patch.dict(os.environ, GPUINV_NUMBA="0"):
            portable = timed(computations[np.argmax(seconds)], repeats, is_warm=True)[0]
        figure = against(max(seconds) / unit(), target)
        row(f"{name}, in units", duration(max(seconds)), *figure, f"{portable / unit():.1f}")
