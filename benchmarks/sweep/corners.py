"""Families in which features meet, with points on and just beside the places where they do."""

import math
from typing import NamedTuple

import numpy as np
from scipy import integrate, special, stats

import gpuinv as gi

from ..oracles import exact
from ..oracles.delays import ConstantDay, PhaseDay, gauss
from ..oracles.queue_chain import Chain, hyperexponential
from .draws import Case

#: An idle start of this many service times makes the rest late in a long day.
LATE = 8192.0


class Corner(NamedTuple):
    """A queue, an oracle for each of its scenarios, and the time at which those begin."""

    queue: gi.PiecewiseMG1
    days: list
    start: float


def halves(draw, most, size=None):
    return draw.rng.integers(1, 2 * most + 1, size) / 2


def beside(draw, value):
    """On it, just beside it, or anywhere near."""
    step = draw.choice(
        0, 0, 0, 0.25, 2.0 ** -draw.rng.integers(7, 20), draw.rng.integers(2**12) / 2**13
    )
    return abs(value + draw.choice(-1, 1) * step)


def corner(draw, laws, make_day, may_cycle):
    """Outages, a closure, a backlog, a cycle, a late start and a second scenario, in any mix."""
    size, unit = len(laws), draw.unit
    durations = halves(draw, 4, size)
    rates = draw.rng.uniform(0.05, 1.1, size) * (draw.rng.random(size) > 0.2)
    speeds = draw.rng.choice([0.0, 1, 1, 2], (draw.choice(1, 1, 2), size))
    backlog, start = draw.choice(0, halves(draw, 5)), draw.choice(0, 0, LATE)
    is_cyclic = may_cycle and draw.rng.random() < 0.2 and speeds.any(axis=1).all()
    if is_cyclic:
        backlog = start = 0
        rates *= 0.25 * (speeds @ durations).min() / max(rates @ durations, 1e-9)
    elif size > 2 and draw.rng.random() < 0.15:  # a long calm before the end
        durations[-2], rates[-2], speeds[:, -2] = 200, 0.25, 1
    days = [make_day(durations, rates, own, backlog, is_cyclic) for own in speeds]
    if start:
        durations, rates, laws = np.append(start, durations), np.append(0, rates), [laws[0], *laws]
        speeds = np.pad(speeds, [(0, 0), (1, 0)], constant_values=0 if backlog else 1)
    queue = gi.PiecewiseMG1(
        unit * durations, rates / unit, laws, speeds=speeds, initial_workload=unit * backlog
    )
    return Corner(queue.periodic() if is_cyclic else queue, days, start)


def time_in(draw, day):
    """At or beside an edge, the end of the backlog, or any half."""
    end = day.edges[-1] if day.edges[-1] < 100 else day.edges[-3] + 2
    times = np.arange(4 * end + 1) / 4
    cleared = times[np.argmax(day.total(day.speeds, times) >= day.backlog)]
    return min(beside(draw, draw.choice(draw.choice(*day.edges), cleared, halves(draw, 8))), end)


def delay_at(draw, day, t):
    """At or beside the delay that ends on an edge, on the backlog's end or on an atom."""
    to_edge = abs(draw.choice(*day.edges) - t)
    return beside(draw, draw.choice(to_edge, halves(draw, 6) / 2, abs(halves(draw, 8) - t)))


def about_delays(draw, drawn, kinds, is_smooth):
    """A tail, a quantile or a moment of a wait or a sojourn, at an instant or over a window."""
    (queue, days, start), unit = drawn, draw.unit
    is_wait, t, kind = draw.choice(True, False), time_in(draw, days[0]), draw.choice(*kinds)
    times, weights = [t], np.ones(len(days))
    earlier = max(math.floor(4 * t) / 4 - halves(draw, 2), 0)
    if kind != "moment" and draw.rng.random() < 0.35 and days[0].arrivals(earlier, t):
        times = [earlier, t]
    is_pooled = draw.rng.random() < 0.4
    if is_pooled:
        weights = draw.choice(weights, np.array([999.0, 1])[: len(days)])
        queue = queue.pooled(weights)
    method = queue.waiting_time if is_wait else queue.sojourn_time
    law = method(*(unit * (start + a) for a in times))

    def over_days(compute):
        values = np.array([compute(day) for day in days])
        return np.average(values, weights=weights) if is_pooled else values

    def tail(w):
        if len(times) == 2:
            return over_days(lambda day: day.window_sf(is_wait, *times, w))
        return over_days(lambda day: day.delay_sf(is_wait, t, w))

    # A late time is rounded when the unit is not a power of 2.
    blur = 1e-12 + 4e-15 * start
    if kind == "moment":
        order = draw.choice(1, 1, 2)
        expected = unit**order * over_days(lambda day: day.delay_moment(is_wait, t, order))
        tolerance = {"rtol": draw.tolerance, "atol": draw.tolerance * unit**order}
        slack = 10 * blur, blur * unit**order
        return Case(lambda **o: law.moment(order, **o), expected, tolerance, is_smooth, slack)
    if kind == "isf" and (is_pooled or len(days) == 1):
        # The quantile is known where the tail falls steadily through the level.
        w = math.ceil(2**20 * draw.log_uniform(0.2, 50 if is_smooth else 6)) / 2**20 + 2.0**-22
        before, level, after = (np.ravel(tail(w + step))[0] for step in (-(2.0**-23), 0, 2.0**-23))
        if min(before - level, level - after) > 1e-9 * level > (1e-30 if is_smooth else 1e-13):
            tolerance = {"rtol": max(draw.tolerance, 1e-9)}
            slack = 1e-10 if is_smooth else 1e-8, 100 * blur * unit
            return Case(lambda **o: law.isf(level, **o), unit * w, tolerance, is_smooth, slack)
    w = delay_at(draw, days[0], t)
    slack = 0, blur / (times[-1] - times[0] or 1) + blur
    return Case(
        lambda **o: law.sf(unit * w, **o), tail(w), {"atol": draw.tolerance}, is_smooth, slack
    )


def phase_corners(draw):
    """Delays with laws by interval, some of whose jobs bring no work, against the phases."""
    k = draw.choice(1, 2, 3)
    drawn = [draw.phase_law(k) for _ in range(draw.choice(1, 2))]
    laws, jobs = zip(*(draw.choice(*drawn) for _ in range(draw.rng.integers(2, 5))), strict=True)
    is_short = max(job @ np.arange(job.size) for job in jobs) <= 2 * k

    def make_day(*day):
        return PhaseDay(*day, jobs=jobs, phase_rate=k)

    drawn = corner(draw, list(laws), make_day, may_cycle=is_short)
    return about_delays(draw, drawn, ("sf", "sf", "isf", "moment"), True)


def constant_corners(draw):
    """Delays and counts with constant service, against the Poisson process and its boundary."""
    drawn = corner(draw, [draw.unit] * draw.rng.integers(2, 5), ConstantDay, may_cycle=False)
    if draw.rng.random() < 0.15:
        t, n = min(time_in(draw, drawn.days[0]), 5), draw.choice(1, 2)
        present = drawn.queue.queue_length(draw.unit * (drawn.start + t))
        tails = np.array([day.queue_length_sf(t, n) for day in drawn.days])
        slack = 0, 1e-12 + 4e-15 * drawn.start
        return Case(lambda **o: present.sf(n, **o), tails, {"atol": draw.tolerance}, False, slack)
    return about_delays(draw, drawn, ("sf", "sf", "sf", "isf"), False)


def count_corners(draw):
    """Queue lengths with exponential service, at one time among a crowd of others."""
    size, unit = draw.rng.integers(2, 5), draw.unit

    def make_day(*day):
        return PhaseDay(*day, jobs=[np.array([0, 1.0])] * size, phase_rate=1)

    queue, days, start = corner(draw, [gi.Exponential(mean=unit)] * size, make_day, True)
    t = time_in(draw, days[0])
    crowd = np.linspace(0, 0.5, draw.choice(0, 0, 60))
    law = queue.queue_length(unit * (start + np.append(t, crowd)))
    states = [day.phases(t) for day in days]
    pmfs = [np.pad(state.pmf, (int(state.shift > 0), 12)) for state in states]
    kind, n, order = draw.choice("sf", "sf", "logsf", "moment"), [0, 1, 4], draw.choice(1, 2, 8, 25)

    def ask(**options):
        found = getattr(law, kind)(order if kind == "moment" else n, **options)
        return gi.Result(found.value[:, 0], found.error[:, 0])

    if kind == "moment":
        moments = np.array([pmf @ np.arange(1.0 * pmf.size) ** order for pmf in pmfs])
        tolerance = {"rtol": draw.tolerance, "atol": draw.tolerance}
        return Case(ask, moments, tolerance, order < 3, (1e-8, 1e-11))
    tails = np.array([np.cumsum(pmf[::-1])[::-1][1:][n] for pmf in pmfs])
    if kind == "logsf":
        return Case(ask, np.log(tails), {"atol": max(draw.tolerance, 1e-8)}, False, (0, 1e-5))
    return Case(ask, tails, {"atol": draw.tolerance}, True, (0, 1e-12 + 4e-15 * start))


def two_scales(draw):
    """Thin layers: jobs far shorter than the intervals, or than other jobs; and heavy tails."""
    unit, brief = draw.unit, draw.log_uniform(1e-5, 1e-2)
    style, tolerance = draw.choice("outage", "sojourn", "heavy", "count"), {"atol": draw.tolerance}
    if style == "outage":
        return _layer_after_an_outage(draw, brief)
    probs, means = draw.choice([0.5, 0.5], [0.999, 0.001]), np.array([brief, draw.choice(2, 100)])
    if style == "count":
        means[0], t, rate = max(brief, 3e-4), draw.rng.uniform(0.3, 1.5), draw.rng.uniform(1, 5)
        service = gi.HyperExponential(probs=probs, means=unit * means)
        present = gi.PiecewiseMG1([unit * t], [rate / unit], service).queue_length(unit * t)
        expected = Chain([t], [rate], hyperexponential(probs, means), room=45).queue_length_sf(t, 1)
        return Case(lambda **o: present.sf(1, **o), expected, tolerance, True, (0, 1e-11))
    # In an empty queue the speed changes at d, so the mean is E S - E (S - d)+ (1 - 1 / speed).
    d, speed, shape = draw.rng.uniform(0.5, 3), draw.choice(0.5, 2), draw.rng.uniform(1.1, 4)
    service = gi.HyperExponential(probs=probs, means=unit * means)
    mean, excess = probs @ means, probs @ (means * np.exp(-d / means))
    if style == "heavy":
        service = draw.choice(
            stats.lomax(shape, scale=unit), gi.Lomax(shape=shape, mean=unit / (shape - 1))
        )
        mean, excess = 1 / (shape - 1), (1 + d) ** (1 - shape) / (shape - 1)
    queue = gi.PiecewiseMG1([unit * d] * 2, [0, 0], service, speeds=[1, speed])
    expected = unit * (mean - excess * (1 - 1 / speed))
    return Case(queue.sojourn_time(0).mean, expected, {"rtol": draw.tolerance}, style != "heavy")


def _layer_after_an_outage(draw, mean):
    """A job of the outage (0, 1) waits until its end, and then for the little work before it."""
    unit, rate, w = draw.unit, draw.rng.uniform(0.5, 6), draw.rng.uniform(0.5, 0.9)
    service = gi.Exponential(mean=unit * mean)
    queue = gi.PiecewiseMG1([unit] * 2, [rate / unit] * 2, service, speeds=[0, 1])
    excesses, weights = gauss(np.linspace(0, min(80 * mean, w), 21), 12)
    tails = [exact.arrived_sf(x, rate * (1 - w + x), [], [], (1, mean, 0)) for x in excesses]
    waits = queue.waiting_time(0, until=unit)
    return Case(
        lambda **o: waits.sf(unit * w, **o), 1 - w + weights @ tails, {"atol": draw.tolerance}
    )


def waves(draw):
    """Rates that oscillate or fade away, against the birth-and-death equations."""
    unit, end, style = draw.unit, draw.choice(4, 8, 16), draw.choice("fast", "faint", "many")
    period, height = draw.choice(0.25, 0.5, draw.rng.uniform(0.2, 1)), draw.choice(0.5, 0.01)

    def rate(t):
        if style == "faint":
            return 2 * np.exp(-((20 * t / end - 5) ** 2) / 2)
        return 0.6 + t / 50 + height * np.cos(2 * np.pi * t / (period if style == "fast" else end))

    def change(t, pmf):
        flows = rate(t) * pmf[:-1] - pmf[1:]
        return np.append(0, flows) - np.append(flows, 0)

    settings = {"rtol": 1e-12, "atol": 1e-14, "max_step": 0.05, "dense_output": True}
    pmfs = integrate.solve_ivp(change, (0, end), np.eye(60)[0], "DOP853", **settings).sol
    service, x = gi.Exponential(mean=unit), draw.log_uniform(0.3, 4)
    queue = gi.PiecewiseMG1.from_rate(lambda t: rate(t / unit) / unit, end * unit, service)
    of_work, tolerance = special.gammaincc(np.arange(1, 60), x), {"atol": max(draw.tolerance, 1e-7)}
    if style == "many":
        t = np.linspace(0, end, 1440)
        present = queue.queue_length(unit * t)
        return Case(lambda **o: present.sf(1, **o), pmfs(t)[2:].sum(axis=0), tolerance)
    if style == "fast":
        t = draw.choice(np.array([end]), np.arange(1, end + 1))
        workload = queue.workload(unit * t)
        return Case(lambda **o: workload.sf(unit * x, **o), of_work @ pmfs(t)[1:], tolerance)
    window = end * (draw.rng.uniform(0.4, 0.9) + np.array([0, 0.05]))
    t, weights = gauss(np.linspace(*window, 5), 12)
    expected = np.average(of_work @ pmfs(t)[1:], weights=weights * rate(t))
    waits = queue.waiting_time(*(unit * window))
    return Case(lambda **o: waits.sf(unit * x, **o), expected, tolerance)


def elsewhere(draw):
    """M/D/1 written as G/G/1, SciPy's truncated laws, and a transform that grows with s."""
    unit, load = draw.unit, draw.rng.uniform(0.1, 0.95)
    style = draw.choice("gg1", "truncated", "growing")
    if style == "gg1":
        x = draw.choice(halves(draw, 4), draw.rng.uniform(0, 4))
        wait = gi.GG1(gi.Exponential(mean=unit / load), unit).waiting_time()
        return Case(
            lambda **o: wait.sf(unit * x, **o), exact.md1_sf(x, load), {"atol": draw.tolerance}
        )
    if style == "truncated":
        centre = draw.rng.uniform(0.5, 3)
        law = stats.truncate(stats.Normal(mu=unit * centre, sigma=unit), lb=0)
        mean, variance = stats.truncnorm(-centre, np.inf, loc=centre).stats("mv")
        wait = unit * load * (variance + mean**2) / (2 * mean * (1 - load))
        workload = gi.MG1(load / (unit * mean), law).workload()
        return Case(workload.mean, wait, {"rtol": draw.tolerance}, False, (1e-11, 0))
    # s^2 / (s + 1) is exp(-t) for t > 0. The default tolerance is what must follow its size.
    t = draw.log_uniform(1e-6, 3)

    def ask(**_):
        return gi.invert_laplace(lambda s: s * s / (s + 1), t, full_output=True)

    return Case(ask, math.exp(-t), {"atol": 1e-9}, False)
