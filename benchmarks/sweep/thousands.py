"""Batches of up to thousands of scenarios with odd ones among them, and every kind of question."""

import numpy as np

import gpuinv as gi

from ..oracles.delays import PhaseDay
from .corners import halves
from .draws import Case

#: The scenarios that the oracle checks: so many odd ones, and as many others.
CHECKED = 3


def odd_days(draw, usual, count):
    """Draws about the `usual` rates, and the numbers of the odd ones and of a few others."""
    rates = usual * draw.rng.lognormal(0, draw.choice(0.01, 0.1, 0.25), (count, usual.size))
    rates = draw.choice(rates, rates, np.round(4 * rates) / 4)
    checked = draw.rng.choice(count, 2 * CHECKED, replace=False)
    for day in checked[:CHECKED]:
        at, oddity = draw.rng.integers(usual.size), draw.rng.integers(5)
        burst = np.where(np.arange(usual.size) == at, draw.rng.uniform(1.5, 4), rates[day])
        quiet = np.where(np.arange(usual.size) < at, 0, rates[day])
        rates[day] = (burst, usual.max() - usual, quiet, 1.6 * usual, 0 * usual)[oddity]
    return rates, checked


def thousands(draw):
    """With unequal intervals, speeds, outages and a law for each interval, against the phases."""
    k, size, unit = draw.choice(1, 2, 3), draw.choice(3, 6, 12), draw.unit
    durations = draw.choice(np.full(size, halves(draw, 3)), halves(draw, 3, size))
    speeds = draw.choice(
        *[np.ones(size)] * 2, np.append(draw.rng.choice([0, 1, 1, 2], size - 1), 1)
    )
    phases = k + draw.choice(0, 0, 1) * draw.rng.integers(2, size=size)
    usual = draw.rng.uniform(0.05, 1.1, size) * (draw.rng.random(size) > 0.15) * k / phases
    rates, checked = odd_days(draw, usual, draw.choice(300, 1000, 3000))
    laws = [gi.Erlang(k=n, mean=unit * n / k) for n in phases]
    queue = gi.PiecewiseMG1(unit * durations, rates / unit, laws, speeds=speeds)
    jobs = [np.eye(n + 1)[n] for n in phases]
    days = [PhaseDay(durations, rates[n], speeds, jobs=jobs, phase_rate=k) for n in checked]
    t = np.append(np.cumsum(durations), halves(draw, int(durations.sum())) / 2)
    row = draw.rng.integers(t.size)
    if draw.rng.random() < 0.3 and np.all(phases == k):
        ask, *rest = about_counts(draw, queue.queue_length(unit * t), days, t[row], k)
    else:
        ask, *rest = about_delays(draw, queue, days, t, row)

    def ask_checked(**options):
        found = ask(**options)
        own = checked[: len(rest[0])]
        return gi.Result(found.value[own, row], found.error[own, row])

    return Case(ask_checked, *rest, True, (1e-11, 1e-12))


def about_counts(draw, law, days, t, k):
    """A job in service counts until its last phase ends."""
    pmfs = [day.phases(t).pmf for day in days]
    tails = np.array([[pmf[k * n + 1 :].sum() for n in range(150)] for pmf in pmfs])
    n, level, kind = np.array([0, 1, 4, 9]), draw.rng.uniform(0.3, 0.99), draw.rng.integers(3)
    if kind == 0:
        return lambda **o: law.sf(n, **o), tails[:, n], {"atol": draw.tolerance}
    if kind == 1:
        return law.mean, tails.sum(axis=1), {"atol": 100 * draw.tolerance}
    return lambda **o: law.ppf(level, **o), np.sum(tails > 1 - level, axis=1), {"atol": 1e-6}


def about_delays(draw, queue, days, t, row):
    unit, is_wait, kind = (
        draw.unit,
        draw.choice(True, False),
        draw.choice("sf", "sf", "isf", "mean"),
    )
    method = queue.waiting_time if is_wait else queue.sojourn_time
    starts = np.maximum(t - halves(draw, 3), 0)
    is_window = kind != "mean" and draw.rng.random() < 0.5
    law = method(unit * starts, until=unit * t) if is_window else method(unit * t)

    def tail(day, w):
        if not is_window:
            return np.ravel(day.delay_sf(is_wait, t[row], w))[0]
        has_jobs = day.arrivals(starts[row], t[row]) > 0
        return np.ravel(day.window_sf(is_wait, starts[row], t[row], w))[0] if has_jobs else np.nan

    if kind == "mean":
        means = unit * np.array([day.delay_moment(is_wait, t[row], 1) for day in days])
        return law.mean, means, {"atol": 100 * unit * draw.tolerance}
    w = np.ceil(2**20 * draw.log_uniform(0.1, 12)) / 2**20 + 2.0**-22
    if kind == "isf":  # that of an odd day is known where its tail falls steadily through a level
        before, level, after = (tail(days[0], w + step) for step in (-(2.0**-10), 0, 2.0**-10))
        if min(before - level, level - after) > 1e-6 and 1e-3 < level < 0.99:
            tolerance = {"atol": unit * max(100 * draw.tolerance, 1e-7)}
            return lambda **o: law.isf(level, **o), np.array([unit * w]), tolerance
    w = draw.choice(w, w, 0.0, halves(draw, 3))
    expected = np.array([tail(day, w) for day in days])
    return lambda **o: law.sf(unit * w, **o), expected, {"atol": draw.tolerance}
