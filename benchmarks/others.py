"""Quantiles, service laws, the other queues and the reader."""

import io
from functools import partial

import numpy as np

import gpuinv as gi

from .main_job import axes, grid, paper
from .measure import heading, in_ratio, in_units


def answers():
    heading(
        "Quantiles and service laws, on the seven intervals", "Case", "Time", "Figure", "Target"
    )
    in_units(
        "The 1e-9 quantile at 1,000 times", lambda: paper().workload(axes(1000)[0]).isf(1e-9), 100
    )
    lognormal = partial(grid, 1000, lambda: gi.Lognormal(mean=1, scv=4))
    in_ratio("1000 x 1000, lognormal over gamma", lognormal, partial(grid, 1000), 5)
    samples = np.random.default_rng(0).gamma(0.25, 4, 100_000)
    sampled = partial(grid, 1000, lambda: gi.Empirical(samples=samples), atol=1e-6)
    in_units("1000 x 1000, 100,000 samples, atol=1e-6", sampled, 200, repeats=3)


def queues():
    def waiting_time(capacity):
        service = np.append(0, 0.5 ** np.arange(1, 26)) / (1 - 0.5**25)
        queue = gi.DiscreteQueue([0.8, 0.05, 0.05, 0.05, 0.05], service, capacity)
        return queue.waiting_time().pmf(np.arange(25 * capacity + 1))

    def queue_lengths():
        queue = gi.MG1(0.8, gi.Gamma(mean=1, scv=4), initial_customers=10)
        return queue.queue_length(np.linspace(0, 100, 200)).pmf(np.arange(200))

    def read(rows):
        stamps = np.datetime64("2024-01-01") + np.arange(rows) * np.timedelta64(1, "m")
        text = "start,rate\n" + "".join(f"{stamp},0.5\n" for stamp in stamps)
        return lambda: gi.PiecewiseMG1.from_csv(io.StringIO(text), 1)

    def read_log(rows):
        seconds = np.sort(np.random.default_rng(0).integers(0, 30 * 86400, rows))
        text = "time\n" + "\n".join((np.datetime64("2024-01-01T00:00:00") + seconds).astype(str))
        data = text.encode()
        return lambda: gi.PiecewiseMG1.from_arrivals(io.BytesIO(data), 1, interval=15)

    heading("Other queues, and the reader", "Case", "Time", "Figure", "Target")
    in_units(
        "Discrete waiting time, capacity 800, 25 service points", partial(waiting_time, 800), 10
    )
    in_ratio("Capacity 8,000 over 800", partial(waiting_time, 8000), partial(waiting_time, 800), 30)
    in_units("M/G/1 queue length, 200 x 200", queue_lengths, 20)
    in_ratio("Reading 100,000 time stamps over 10,000", read(100_000), read(10_000), 15)
    in_units("A log of a million ISO stamps", read_log(10**6), 60, repeats=3)
    # Runs of equal length meet the same share of a shared machine's busy spells.
    large, small = read_log(10**6), read_log(10**5)
    in_ratio("That over ten of 100,000", large, lambda: [small() for _ in range(10)], 1.2, 1, 9)
