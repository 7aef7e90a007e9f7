"""Thousands of draws of one day's forecast, and a year at a light load, beside exact answers."""

import _thread
import threading
import time
import tracemalloc
from contextlib import suppress
from functools import partial

import numpy as np

import gpuinv as gi

from .measure import against, duration, heading, largest_error, row, timed, timed_in_turn, unit
from .oracles.compiled_chain import erlang_days, erlang_report
from .oracles.delays import ConstantDay, gauss
from .oracles.exact import phase_workload
from .report import HOURS, PROMISE, by_chain, columns, largest_difference
from .scenarios import APRIL_15, ENDS, STATES, X, counts, day_grid, runway, tails

#: Each figure is for the slowest of these days.
DAYS = APRIL_15, 200
#: The draws that are held against the chain, from all over a batch.
CHECKED = 25
#: The chain's bound on the phases for Erlang-4 service of mean 1.2. With 150 it loses mass.
FEW_STATES = 200


def draws(day, count):
    return counts()[day] * np.random.default_rng(2).lognormal(0, 0.1, (count, 96))


def hourly(arrivals, service=None):
    return runway(arrivals, service).waiting_time(HOURS[:-1], until=HOURS[1:])


def from_chain(arrivals):
    return erlang_days(arrivals, 15, 9, 1.8, X, STATES)


def column(name):
    return lambda arrivals: by_chain(arrivals, is_pooled=False)[name]


def lognormal_tails(arrivals):
    return tails(arrivals, partial(gi.Lognormal, mean=1.8, scv=0.5))


def one_by_one(arrivals):
    """No chain has lognormal service. A single day takes no basis and no tables."""
    return np.array([lognormal_tails(day) for day in arrivals])


#: The name, the draws, the question, the exact answers to it, and the target in units.
BATCHES = (
    ("Three thresholds at 96 times", 10_000, tails, from_chain, 100),
    ("Those with lognormal service, against single days", 10_000, lognormal_tails, one_by_one, 100),
    (
        "Hourly service levels",
        10_000,
        lambda a: hourly(a).cdf(PROMISE),
        column("service_level"),
        120,
    ),
    (
        "The hourly p95 wait",
        10_000,
        lambda a: hourly(a).ppf(0.95, atol=1e-6),
        column("p95_wait"),
        250,
    ),
    (
        "The queue's p95 by the hour",
        10_000,
        lambda a: runway(a).queue_length(HOURS[1:]).ppf(0.95),
        column("p95_queue"),
        400,
    ),
    ("Three thresholds at 96 times", 100_000, tails, from_chain, 600),
)


def batches():
    heading("Draws of one day", "Question", "Draws", "Time", "Units", "Target", "Error")
    for name, count, ask, exact, target in BATCHES:
        seconds, errors, some = [], [], slice(None, None, count // CHECKED)
        for arrivals in (draws(day, count) for day in DAYS):
            own, found = timed(partial(ask, arrivals), 1, is_warm=count > 10_000)
            seconds.append(own)
            errors.append(np.nanmax(np.abs(found[some] - exact(arrivals[some]))))
        figure = against(max(seconds) / unit(), target)
        row(name, f"{count:,}", duration(max(seconds)), *figure, f"{max(errors):.0e}")
    for name, count, measure, target in (
        ("Hourly service levels with constant service", 64, constant_service, 300),
        ("A 1000 x 1000 grid with rtol=1e-6; relative error", 1, relative_grid, 100),
    ):
        seconds, error = np.max([measure(day, count) for day in DAYS], axis=0)
        row(name, count, duration(seconds), *against(seconds / unit(), target), f"{error:.0e}")


def constant_service(day, count):
    """The error is that of the last draw from 09:00 to 10:00, in units of the service time.

    The tail is smooth in t, except at the edges and where t + x is a whole number of services.
    """
    arrivals, length, x = draws(day, count), 15 / 1.8, PROMISE / 1.8
    seconds, found = timed(lambda: hourly(arrivals, 1.8).cdf(PROMISE, atol=1e-6), 1)
    exact = ConstantDay(np.full(96, length), arrivals[-1] / length, np.ones(96))
    start, stop = exact.edges[[36, 40]]
    wholes = np.add.outer(exact.edges[:41] - x, np.arange(-20, stop)).ravel()
    cuts = np.append(exact.edges[36:41], wholes[(wholes > start) & (wholes < stop)])
    times, weights = gauss(np.unique(cuts.round(9)), 4)
    late = [exact.work(t, False)(x) for t in times]
    level = 1 - np.average(late, weights=weights * exact.rates[exact.level(times)])
    return seconds, abs(found[-1, 9] - level)


def relative_grid(day, _):
    """The error is that of a few rows, down to the tails that the chain of phases holds."""
    seconds, found = timed(partial(day_grid, counts()[day], rtol=1e-6), 1)
    t, x, errors = np.linspace(0, 1440, 1000), np.linspace(0, 120, 1000), []
    schedule = np.full(96, 15.0), counts()[day] / 15, np.ones(96), [np.eye(10)[9]] * 96
    for number in (300, 500, 999):
        exact = phase_workload(t[number], *schedule, 9 / 1.8).sf(x[::37])
        errors.append(
            np.max(np.abs(found[number, ::37] / exact - 1), where=exact > 1e-40, initial=0)
        )
    return seconds, max(errors)


def light_year():
    """The chain is at its strongest here: few phases, and few states."""
    names = "gpuinv", "The chain", "Speed over the chain's", "Target", "Error"
    heading("A year with Erlang-4 service of mean 1.2", "Question", *names)

    def year():
        return runway(counts(), gi.Erlang(k=4, mean=1.2))

    for name, ours, chain, target, difference in (
        (
            "Three thresholds",
            lambda: year().workload(ENDS).sf(X),
            partial(erlang_days, counts(), 15, 4, 1.2, X, FEW_STATES),
            2,
            largest_error,
        ),
        (
            "The pooled report's five columns",
            lambda: columns(year().pooled()),
            partial(erlang_report, counts(), 15, 4, 1.2, PROMISE, 4, FEW_STATES),
            1,
            lambda *both: f"{largest_difference(*both):.0e}",
        ),
    ):
        seconds, rival = timed_in_turn([ours, chain], rounds=3)
        ratio = against(rival / seconds, least=target)
        row(name, duration(seconds), duration(rival), *ratio, difference(ours(), chain()))


def limits():
    heading("The thresholds of 100,000 draws", "Limit", "Figure", "Target")
    arrivals = draws(APRIL_15, 100_000)
    tracemalloc.start()
    size = tails(arrivals).nbytes
    extra = (tracemalloc.get_traced_memory()[1] - size) / 2**20
    tracemalloc.stop()
    row("MiB beyond the result", *against(extra, 512))
    waits = [wait_after_ctrl_c(partial(tails, arrivals), after) for after in (0.1, 0.3, 0.7, 1.5)]
    row("Milliseconds from Ctrl-C to the stop", *against(1000 * max(waits), 1000))


def wait_after_ctrl_c(compute, after):
    timer, start = threading.Timer(after, _thread.interrupt_main), time.perf_counter()
    timer.start()
    with suppress(KeyboardInterrupt):
        compute()
    timer.cancel()
    return time.perf_counter() - start - after
