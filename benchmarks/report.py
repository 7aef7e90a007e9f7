"""The five computed columns of the planner's report, beside a chain or a simulation."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import gpuinv as gi

from .measure import against, duration, heading, row, timed, timed_in_turn, unit
from .oracles.compiled_chain import erlang_report
from .oracles.simulation import service_levels
from .scenarios import DAYS, STATES, counts, runway

#: Made-up data: requests per minute with a short overload, and a load test in seconds.
DATA = Path(__file__).parent / "data"
HOURS, PROMISE = 60.0 * np.arange(25), 15
SMOOTH_ATOL, ROUGH_ATOL = 1e-6, 1e-4


def columns(queue, edges=HOURS, within=PROMISE, atol=SMOOTH_ATOL):
    present = queue.queue_length(edges[1:])
    waits = queue.waiting_time(edges[:-1], until=edges[1:])
    return {
        "mean_queue": present.mean(atol=atol),
        "p95_queue": present.ppf(0.95, atol=atol),
        "mean_wait": waits.mean(atol=atol),
        "p95_wait": waits.ppf(0.95, atol=atol),
        "service_level": waits.cdf(within, atol=atol),
    }


def by_chain(arrivals, is_pooled=True):
    return erlang_report(np.atleast_2d(arrivals), 15, 9, 1.8, PROMISE, 4, STATES, is_pooled)


def largest_difference(found, expected):
    """Over all columns. Where no one arrives, both have no wait."""
    return max(np.nanmax(np.abs(found[name] - expected[name])) for name in found)


def erlang():
    heading("The report, Erlang-9", "Case", "Time", "Figure", "Target", "Error")
    runs = [timed(lambda day=day: columns(runway(counts()[day]))) for day in DAYS]
    seconds = max(seconds for seconds, _ in runs)
    error = max(
        largest_difference(found, by_chain(counts()[day]))
        for day, (_, found) in zip(DAYS, runs, strict=True)
    )
    row("One day, in units", duration(seconds), *against(seconds / unit(), 15), f"{error:.0e}")

    both = [lambda: columns(runway(counts()).pooled()), partial(by_chain, counts())]
    error = largest_difference(*(compute() for compute in both))
    ours, chain = timed_in_turn(both, rounds=3, repeats=1, is_warm=True)
    figure = against(chain / ours, least=1)
    row("The pooled year, speed over the chain's", duration(ours), *figure, f"{error:.0e}")

    seconds, found = timed(lambda: columns(runway(counts())), 1, is_warm=True)
    error = largest_difference(found, by_chain(counts(), is_pooled=False))
    figure = against(seconds / unit(), 250)
    row("Each day of the year, in units", duration(seconds), *figure, f"{error:.0e}")


class Service(NamedTuple):
    """A law as gpuinv makes it, and as the simulation draws it."""

    make: Callable
    draw: Callable


class Traffic(NamedTuple):
    """Expected counts in intervals of one length, the report's rows, and the runs to simulate."""

    days: np.ndarray
    length: float
    edges: np.ndarray
    within: float
    runs: int


def sampled(samples):
    return Service(lambda: gi.Empirical(samples=samples), lambda rng, n: rng.choice(samples, n))


def constant(value):
    return Service(lambda: value, lambda _, n: np.full(n, value))


def cases():
    def read(name):
        return np.loadtxt(DATA / name, delimiter=",", skiprows=1, usecols=1)[None]

    airport = Traffic(counts()[list(DAYS)], 15, HOURS, PROMISE, 20_000)
    web = Traffic(read("web_day.csv"), 60, 60 * HOURS, 0.2, 20)
    steps = read("load_test_counts.csv")
    test = Traffic(steps, 10, 10.0 * np.arange(steps.size + 1), 0.05, 1000)
    samples = np.random.default_rng(1).lognormal(np.log(1.8) - 0.125, 0.5, 3000)
    uniform = Service(lambda: gi.Uniform(low=1, high=2.6), lambda rng, n: rng.uniform(1, 2.6, n))
    gamma = Service(lambda: gi.Gamma(mean=0.02, scv=2), lambda rng, n: rng.gamma(0.5, 0.04, n))
    lognormal = Service(
        lambda: gi.Lognormal(mean=0.02, scv=1),
        lambda rng, n: rng.lognormal(np.log(0.02 / np.sqrt(2)), np.sqrt(np.log(2)), n),
    )
    durations = np.loadtxt(DATA / "load_test_durations.txt")
    return (
        ("Newark, 3,000 samples", airport, sampled(samples), ROUGH_ATOL, 100),
        ("Those in whole seconds", airport, sampled((60 * samples).round() / 60), ROUGH_ATOL, 100),
        ("Newark, uniform", airport, uniform, ROUGH_ATOL, 100),
        ("Newark, constant", airport, constant(1.8), SMOOTH_ATOL, 100),
        ("A web day, gamma", web, gamma, SMOOTH_ATOL, 200),
        ("A web day, lognormal", web, lognormal, SMOOTH_ATOL, 200),
        ("A web day, constant", web, constant(0.02), ROUGH_ATOL, 300),
        ("A load test with its durations", test, sampled(durations), ROUGH_ATOL, 300),
    )


def one_report(day, traffic, service, atol):
    queue = gi.PiecewiseMG1([traffic.length] * day.size, day / traffic.length, service.make())
    return columns(queue, traffic.edges, traffic.within, atol)


def other_laws():
    checks = "Service level less the simulation's", "Its standard error"
    heading("The report, other laws", "Case", "Time", "Units", "Target", *checks)
    for name, traffic, service, atol, target in cases():
        runs = [
            timed(partial(one_report, day, traffic, service, atol), 1, is_warm=True)
            for day in traffic.days
        ]
        slowest = np.argmax([seconds for seconds, _ in runs])
        seconds, found = runs[slowest]
        levels, spread = service_levels(
            traffic.days[slowest],
            traffic.length,
            service.draw,
            traffic.edges,
            traffic.within,
            traffic.runs,
        )
        difference = np.nanmax(np.abs(found["service_level"] - levels))
        figure = against(seconds / unit(), target)
        row(name, duration(seconds), *figure, f"{difference:.0e}", f"{np.nanmax(spread):.0e}")
