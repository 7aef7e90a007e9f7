"""The main jobs, as their traffic with a GPU is counted."""

from functools import cache
from importlib.resources import files

import numpy as np

import gpuinv as gi

HOURS, ENDS, TIMES = 60.0 * np.arange(25), 15.0 * np.arange(1, 97), np.linspace(0, 1440, 300)


@cache
def _rates():
    return gi.PiecewiseMG1.from_csv(files("gpuinv") / "examples/newark_2013.csv", 1).rates


def rates(days):
    """From 15 April on."""
    return np.roll(_rates(), -104, axis=0)[:days]


def runway(days):
    return gi.PiecewiseMG1([15] * 96, rates(days), gi.Erlang(k=9, mean=1.8))


def forecast(draws):
    """15 April, with each rate times a lognormal factor."""
    factors = np.random.default_rng(2).lognormal(0, 0.1, (draws, 96))
    return gi.PiecewiseMG1([15] * 96, rates(1) * factors, gi.Erlang(k=9, mean=1.8))


def centre(days, pieces=1):
    """With up to 130 servers. Each quarter hour may be cut into `pieces`."""
    calls = np.repeat(30 * rates(days) + 1 / 3, pieces, axis=1)
    load, call, patience = 4 * calls.mean(axis=0), gi.Exponential(mean=4), gi.Exponential(mean=3)
    servers = np.ceil(load + np.sqrt(load) / 2)
    return gi.PiecewiseMMc([15 / pieces] * load.size, calls, call, servers, patience=patience)


#: Each is a question to a queue, whose typical wait is given.
QUESTIONS = {
    "Hourly service levels": lambda q, wait: q.waiting_time(HOURS[:-1], until=HOURS[1:]).cdf(wait),
    "The queue's p95 at 96 times": lambda q, _: q.queue_length(ENDS).ppf(0.95),
    "A 300 x 300 grid": lambda q, wait: (
        q.workload(TIMES).sf(np.linspace(0, 4 * wait, 300))
        if isinstance(q, gi.PiecewiseMG1)
        else q.queue_length(TIMES).sf(np.arange(300))
    ),
}
BATCH_QUESTIONS = {
    "Three thresholds at 96 times": lambda q: q.workload(ENDS).sf([5, 15, 30]),
    "Hourly service levels": lambda q: QUESTIONS["Hourly service levels"](q, 15),
    "The hourly p95 wait": lambda q: q.waiting_time(HOURS[:-1], until=HOURS[1:]).ppf(
        0.95, atol=1e-6
    ),
    "The queue's p95 by the hour": lambda q: q.queue_length(HOURS[1:]).ppf(0.95),
}
QUEUES = {"one server": (runway, 15), "many servers": (centre, 1 / 3)}
