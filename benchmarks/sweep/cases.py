"""The families of random models. Each is drawn with a service time near 1, times a `unit`."""

import itertools
import math

import mpmath
import numpy as np
from scipy import integrate, optimize, special, stats

import gpuinv as gi

from ..oracles import exact
from ..oracles.queue_chain import Chain, erlang, hyperexponential
from . import corners, servers
from .draws import Case, Draw
from .thousands import thousands


def phases(draw):
    """Laws by interval, backlogs, speeds and overload, against the chain of phases."""
    k = draw.choice(1, 1, 2, 2, 3, 4, 9, 9, 25, 100)
    durations, rates, speeds = draw.schedule(15 if k < 25 else 4)
    drawn = [draw.phase_law(k) for _ in range(draw.choice(1, 1, 2))]
    laws, jobs = zip(*(draw.choice(*drawn) for _ in durations), strict=True)
    backlog = draw.choice(0, 0, draw.rng.uniform(0.1, 10))
    t = draw.time_in(durations)
    unit = draw.unit
    queue = gi.PiecewiseMG1(
        unit * durations, rates / unit, laws, initial_workload=unit * backlog, speeds=speeds
    )
    oracle = exact.phase_workload(t, durations, rates, speeds, jobs, k, backlog)
    if draw.rng.random() < 0.15 and k < 25:
        return draw.question(queue.workload(unit * t, "nested"), oracle, kinds=["sf"])
    return draw.question(queue.workload(unit * t), oracle)


def days(draw):
    """Many long days of whole counts, at crowded and sparse times, against the chain of phases."""
    k, size, unit = draw.choice(1, 2, 4, 9), draw.choice(12, 24, 96), draw.unit
    length = draw.log_uniform(1, 500 / size)
    loads = draw.rng.uniform(0.4, 1.3) * np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2
    rates = draw.rng.poisson(length * loads, (draw.choice(1, 5, 40), size)) / length
    rates *= draw.choice(1, 1, draw.rng.uniform(0.9, 1.1, rates.shape))
    durations, speeds = np.full(size, length), np.ones(size)
    speeds[draw.rng.integers(size)] = draw.choice(1, 0.5, 0)
    crowded = length * (draw.rng.integers(size) + np.linspace(0.01, 0.99, draw.choice(1, 200)))
    sparse = draw.choice(np.cumsum(durations), draw.rng.uniform(0, size * length, 5))
    t, x = np.append(crowded, sparse), np.append(0, draw.log_uniform(0.1, 60, 2))
    law = gi.Erlang(k=k, mean=unit)
    workload = gi.PiecewiseMG1(unit * durations, rates / unit, law, speeds=speeds).workload(
        unit * t
    )
    # The chain is slow, so it checks one day at one time of each kind.
    day = draw.rng.integers(len(rates))
    checked = [draw.rng.integers(crowded.size), crowded.size + draw.rng.integers(sparse.size)]
    jobs = [np.eye(k + 1)[k]] * size
    chains = [exact.phase_workload(u, durations, rates[day], speeds, jobs, k) for u in t[checked]]

    def ask(**options):
        found = workload.sf(unit * x, **options)
        return gi.Result(found.value[day, checked], found.error[day, checked])

    return Case(ask, np.array([chain.sf(x) for chain in chains]), {"atol": draw.tolerance})


def batches(draw):
    """Enough days for a basis, of which one is odd, against the chain of phases."""
    k, size, unit = draw.choice(1, 2, 4, 9), draw.choice(8, 24, 48), draw.unit
    length, count = draw.log_uniform(1, 300 / size), draw.choice(30, 100, 400)
    loads = draw.rng.uniform(0.4, 1.2) * np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2
    rates = loads * draw.rng.lognormal(0, draw.choice(0.01, 0.1, 0.3), (count, size))
    rates = draw.choice(rates, draw.rng.poisson(length * rates) / length)
    speeds, (odd, usual) = np.ones(rates.shape), draw.rng.integers(count, size=2)
    at, oddity = draw.rng.integers(size), draw.choice("burst", "reversed", "quiet", "outage")
    if oddity == "burst":
        rates[odd, at] = draw.rng.uniform(1.5, 3)
    elif oddity == "reversed":
        rates[odd] = loads.max() - loads
    elif oddity == "quiet":
        rates[odd, :at] = 0
    else:
        speeds[odd, at] = 0
    durations, law = np.full(size, length), gi.Erlang(k=k, mean=unit)
    queue = gi.PiecewiseMG1(unit * durations, rates / unit, law, speeds=speeds)
    ends = np.cumsum(durations)
    t, x = np.append(ends, draw.rng.uniform(0, ends[-1])), draw.log_uniform(0.1, 40, 3)
    # The chain is slow, so it checks the odd day after its oddity and at the end, and one other.
    days, times = [odd, odd, usual], [min(at + draw.choice(0, 1), size - 1), size - 1, size]
    jobs = [np.eye(k + 1)[k]] * size
    chains = [
        exact.phase_workload(t[time], durations, rates[day], speeds[day], jobs, k)
        for day, time in zip(days, times, strict=True)
    ]
    workload, is_mean = queue.workload(unit * t), draw.rng.random() < 0.25

    def ask(**options):
        found = workload.mean(**options) if is_mean else workload.sf(unit * x, **options)
        return gi.Result(found.value[days, times], found.error[days, times])

    if is_mean:
        means = unit * np.array([chain.mean() for chain in chains])
        return Case(ask, means, {"atol": 100 * unit * draw.tolerance}, True, (1e-12, 1e-13 * unit))
    return Case(ask, np.array([chain.sf(x) for chain in chains]), {"atol": draw.tolerance})


def rounded(draw):
    """Samples in whole steps, at an instant or over a window, against a walk in those steps."""
    steps, unit = draw.choice(3, 8, 20, 60), draw.unit
    samples = draw.rng.lognormal(0, draw.rng.uniform(0.1, 0.6), draw.choice(20, 300, 3000))
    sizes = np.maximum(1, np.round(steps * samples / samples.mean())).astype(int)
    durations, rates, _ = draw.schedule(6, 1.4)
    rates[0] += 0.1
    law = gi.Empirical(samples=unit * sizes / steps)
    queue = gi.PiecewiseMG1(unit * durations, rates / unit, law)
    job, x = np.bincount(sizes) / sizes.size, draw.log_uniform(0.05, 8)
    tolerance = {"atol": max(draw.tolerance, 1e-7)}

    def walk(t):
        return exact.lattice_sf(steps * t, steps * x, steps * durations, rates / steps, job)

    if steps > 3:
        t = draw.time_in(durations)
        workload = queue.workload(unit * t)
        return Case(lambda **o: workload.sf(unit * x, **o), walk(t), tolerance, False)
    # Within the first interval the tail is smooth in t, except where t + x is a whole step.
    start, stop = np.sort(draw.rng.uniform(0, durations[0], 2))
    kinks = np.arange(steps * (stop + x) + 1) / steps - x
    cuts = np.unique(np.clip([start, *kinks, stop], start, stop))
    pieces = [
        integrate.fixed_quad(np.vectorize(walk), *ends, n=8)[0] for ends in itertools.pairwise(cuts)
    ]
    waits = queue.waiting_time(unit * start, until=unit * stop)
    return Case(lambda **o: waits.sf(unit * x, **o), sum(pieces) / (stop - start), tolerance, False)


def planning(draw):
    """Scenarios, pooling and cycles, and what a planner asks, against the chain of jobs."""
    unit, k, means = draw.unit, draw.choice(1, 2, 3), np.array([0.5, 3.0])
    service, law = draw.choice(
        (gi.Erlang(k=k, mean=unit), erlang(k, 1)),
        (
            gi.HyperExponential(probs=[0.8, 0.2], means=unit * means),
            hyperexponential([0.8, 0.2], means),
        ),
    )
    durations, rates, speeds = draw.schedule(8)
    rates = rates * draw.rng.uniform(0.2, 1.2, (draw.choice(1, 1, 2, 3), rates.size))
    is_periodic = draw.rng.random() < 0.2 and durations @ speeds > 3
    if is_periodic:
        rates *= (
            draw.rng.uniform(0.2, 0.6) * (durations @ speeds) / max((rates @ durations).max(), 1e-9)
        )
    queue = gi.PiecewiseMG1(unit * durations, rates / unit, service, speeds=speeds)
    queue = queue.periodic() if is_periodic else queue
    chains = [Chain(durations, own, law, speeds, 130, is_periodic) for own in rates]
    name = draw.choice("workload", "queue_length", "queue_length", "waiting", "sojourn")
    t = draw.time_in(durations)
    x = (
        np.array([0, 1, 3, 9])
        if name == "queue_length"
        else np.append(0, draw.log_uniform(0.05, 15, 2))
    )
    method = f"{name}_time" if name in ("waiting", "sojourn") else name
    weights = np.ones(len(chains))
    arguments = [t]
    if method != name and draw.rng.random() < 0.3:
        arguments, x = [draw.rng.uniform(0, t), t], x[1:2]
        edges = chains[0].edges
        arrived = np.cumsum(np.pad(rates * durations, [(0, 0), (1, 0)]), axis=1)
        weights = np.array([np.diff(np.interp(arguments, edges, own))[0] for own in arrived])
        expected = np.array(
            [
                c.over_arrivals(getattr(c, f"{name}_sf"), *arguments, x, 12) if w else [np.nan]
                for c, w in zip(chains, weights, strict=True)
            ]
        )
    else:
        expected = np.array([getattr(chain, f"{name}_sf")(t, x) for chain in chains])
    if draw.rng.random() < 0.3 and weights.any():
        queue, expected = queue.pooled(), np.average(np.nan_to_num(expected), 0, weights)
    distribution = getattr(queue, method)(*(unit * a for a in arguments))
    if name == "queue_length" and queue.shape and draw.rng.random() < 0.3:
        means = [chain.state(t).sum(axis=1) @ np.arange(131) for chain in chains]
        return Case(
            distribution.mean,
            np.array(means),
            {"rtol": draw.tolerance, "atol": draw.tolerance},
            True,
            (1e-11, 1e-12),
        )
    points = x if name == "queue_length" else unit * x
    return Case(
        lambda **o: distribution.sf(points, **o),
        expected,
        {"atol": draw.tolerance},
        True,
        (0, 1e-12),
    )


def takacs(draw):
    """Gamma service of any variability, at any load, against Takács's formula."""
    scv, load, unit = draw.log_uniform(1e-5, 100), draw.rng.uniform(0.1, 1.4), draw.unit
    t, law = draw.log_uniform(0.3, 100 if scv > 3e-3 else 30), gi.Gamma(mean=unit, scv=scv)
    pieces = draw.rng.dirichlet([1, 1]) * t * unit * 1.01
    queue = draw.choice(gi.MG1(load / unit, law), gi.PiecewiseMG1(pieces, [load / unit] * 2, law))
    return Case(
        lambda **o: queue.workload(t * unit).sf(0, **o),
        exact.gamma_busy(t, load, scv),
        {"atol": draw.tolerance},
        scv > 1e-2,
        (0, 5e-13),
    )


def jumps(draw):
    """Atoms, mixtures and shifted laws in an outage or behind a backlog: compound Poisson sums."""
    unit, t, rate = draw.unit, draw.rng.uniform(0.5, 3), draw.rng.uniform(0.1, 1.2)
    values = draw.rng.uniform(0.2, 2, draw.choice(1, 2, 3)).round(draw.choice(1, 12))
    probs = draw.rng.dirichlet(np.ones(values.size))
    gamma = None
    style = draw.choice("atoms", "atoms", "mixed", "shifted", "count")
    law = gi.Mixture(probs=probs, components=unit * values)
    if style == "mixed":
        share = draw.rng.uniform(0.1, 0.9)
        gamma = (draw.log_uniform(0.3, 5), draw.rng.uniform(0.2, 1), 0)
        smooth = stats.gamma(gamma[0], scale=unit * gamma[1])
        law, probs = gi.Mixture(probs=[share, 1 - share], components=[law, smooth]), share * probs
    elif style == "shifted":
        values = []
        probs = []
        gamma = (draw.log_uniform(1, 6), draw.rng.uniform(0.05, 0.5), draw.rng.uniform(0.1, 2))
        law = stats.gamma(gamma[0], scale=unit * gamma[1], loc=unit * gamma[2])
    elif style == "count":
        unit, loc, p = 1.0, draw.choice(0, 0.3, 0.25, 1), draw.rng.uniform(0.2, 0.8)
        law = stats.binom(3, p, loc=loc)
        values = loc + np.arange(4)
        probs = stats.binom.pmf(range(4), 3, p)
    # Half of the points lie just beside a jump.
    near = (
        draw.choice(*values) + draw.choice(-1, 1) * draw.log_uniform(1e-6, 1e-2)
        if len(values)
        else 1.0
    )
    x = draw.choice(abs(near), draw.rng.uniform(0.01, 5))
    left = draw.choice(0.0, draw.rng.uniform(0, 2))
    start = draw.choice(
        {"speeds": 0, "initial_workload": unit * left}, {"initial_workload": unit * (t + left)}
    )
    workload = gi.PiecewiseMG1([unit * t], [rate / unit], law, **start).workload(unit * t)
    expected = exact.arrived_sf(x, rate * t, values, probs, gamma)
    return Case(
        lambda **o: workload.sf(unit * (x + left), **o), expected, {"atol": draw.tolerance}, False
    )


def constant(draw):
    """Constant service, with speeds as a change of clock, and M/D/1 in its steady state."""
    unit, x = draw.unit, draw.choice(draw.rng.uniform(0, 8), 1.0 * draw.rng.integers(0, 5))
    if draw.rng.random() < 0.4:
        load = draw.rng.uniform(0.05, 0.99)
        workload = gi.MG1(load / unit, unit).workload()
        tolerance = {draw.choice("atol", "rtol"): draw.tolerance}
        return Case(
            lambda **o: workload.sf(unit * x, **o),
            exact.md1_sf(x, load),
            tolerance,
            False,
            (1e-13, 0),
        )
    durations, rates, speeds = draw.choice(draw.schedule(), draw.schedule(250, 1.0))
    t, speeds = draw.time_in(durations), np.where(speeds > 0, speeds, 1)
    work = np.clip(t - (np.cumsum(durations) - durations), 0, durations) @ speeds
    workload = gi.PiecewiseMG1(unit * durations, rates / unit, unit, speeds=speeds).workload(
        unit * t
    )
    expected = exact.constant_sf(work, x, durations * speeds, rates / speeds)
    slack = (1e-12, 1e-13 + 1e-15 * work)  # the oracle rounds once for each service time
    return Case(
        lambda **o: workload.sf(unit * x, **o), expected, {"atol": draw.tolerance}, False, slack
    )


def steady(draw):
    """M/G/1 in its steady state, against the chain of phases."""
    k = draw.choice(1, 2, 4, 9, 25, 100)
    law, job = draw.phase_law(k)
    rate = draw.rng.uniform(0.05, 0.9) * k / (job @ np.arange(job.size))
    return draw.question(
        gi.MG1(rate / draw.unit, law).workload(), exact.steady_phases(rate, job, k)
    )


def pollaczek_khinchine(draw):
    """Named laws and SciPy's, with loc and scale: the mean wait and the load."""
    unit = draw.unit
    shape = draw.log_uniform(0.6, 12)
    loc = draw.choice(0, draw.log_uniform(0.01, 50))
    placed = {"loc": unit * loc, "scale": unit}
    frozen = draw.choice(
        stats.gamma(shape, **placed),
        stats.weibull_min(shape, **placed),
        stats.lognorm(1 / shape, **placed),
        stats.fisk(2.5 + shape, **placed),
        stats.lomax(2.5 + shape, **placed),
        stats.beta(shape, 2, **placed),
        stats.invgauss(1 / shape, **placed),
        stats.uniform(**placed),
        stats.norm(unit * (9 + loc), unit),
        stats.poisson(shape, loc=loc),
        stats.geom(1 / (1 + shape), loc=loc),
        stats.zipf(4 + shape, loc=loc),
    )
    load, (mean, variance) = draw.rng.uniform(0.05, 0.95), frozen.stats("mv")
    wait = load * (variance + mean**2) / (2 * mean * (1 - load))
    return Case(
        lambda **o: gi.MG1(load / mean, frozen).workload().mean(**o),
        wait,
        {"rtol": draw.tolerance},
        True,
        (1e-11, 0),
    )


class Geometric:
    """P(X > x) = share exp(-rate x)."""

    def __init__(self, share, rate):
        self.share, self.rate = share, rate

    def sf(self, x):
        return self.share * np.exp(-self.rate * x)

    def isf(self, q):
        return max(math.log(self.share / q), 0) / self.rate

    def mean(self):
        return self.share / self.rate

    def var(self):
        return self.share * (2 - self.share) / self.rate**2


def gi_m_1(draw):
    """G/G/1 with exponential service, against the root of z = A(1 - z)."""
    gap, scv, unit = 1 / draw.rng.uniform(0.1, 0.93), draw.log_uniform(1e-3, 10), draw.unit
    gaps, transform, is_smooth = draw.choice(
        *[
            (
                gi.Gamma(mean=unit * gap, scv=scv),
                lambda s: (1 + gap * scv * s) ** (-1 / mpmath.mpf(scv)),
                scv > 1e-2,
            )
        ]
        * 3,
        (unit * gap, lambda s: mpmath.exp(-gap * s), False),
        (
            gi.Uniform(low=0, high=2 * unit * gap),
            lambda s: -mpmath.expm1(-2 * gap * s) / (2 * gap * s),
            False,
        ),
    )
    share = exact.gim1_root(transform)
    return draw.question(
        gi.GG1(gaps, gi.Exponential(mean=unit)).waiting_time(),
        Geometric(share, 1 - share),
        is_smooth,
    )


def erlang_gaps(draw):
    """G/G/1 with Erlang-2 gaps and rough service, against the one root of its factorisation."""
    unit, rate, low = draw.unit, 2 * draw.rng.uniform(0.1, 0.9), draw.rng.uniform(0, 0.9)
    width, ends = 2 - 2 * low, np.array([low, 2 - low])
    service, transform, second_moment = draw.choice(
        (unit, lambda s: math.exp(-s), 1),
        (
            gi.Uniform(low=unit * low, high=unit * (2 - low)),
            lambda s: math.exp(-s * low) * special.exprel(-s * width),
            1 + width**2 / 12,
        ),
        (gi.Empirical(samples=unit * ends), lambda s: np.exp(-s * ends).mean(), ends @ ends / 2),
    )
    waits, mean = exact.erlang_2_waits(rate, transform, second_moment)
    wait = gi.GG1(gi.Erlang(k=2, mean=2 * unit / rate), service).waiting_time()
    if draw.rng.random() < 0.5:
        return Case(wait.mean, unit * mean, {"rtol": draw.tolerance}, False, (1e-11, 0))
    return Case(lambda **o: wait.sf(0, **o), waits, {"atol": draw.tolerance}, False)


def counts(draw):
    """Busy periods, bulk service and the slotted queue, against series, roots and matrices."""
    unit, load, n = draw.unit, draw.rng.uniform(0.1, 0.9), np.sort(draw.rng.integers(1, 30, 3))
    style, tolerance = draw.choice("served", "busy", "bulk", "slotted"), {"atol": draw.tolerance}
    if style == "served":
        scv = draw.log_uniform(1e-3, 30)
        served = gi.MG1(load / unit, gi.Gamma(mean=unit, scv=scv)).number_served()
        return Case(lambda **o: served.pmf(n, **o), exact.served_pmf(n, load, scv), tolerance)
    if style == "busy":
        x = draw.log_uniform(0.01, 50)
        busy = gi.MG1(load / unit, gi.Exponential(mean=unit)).busy_period()
        return Case(lambda **o: busy.sf(unit * x, **o), exact.mm1_busy_sf(x, load), tolerance)
    if style == "bulk":
        places = draw.rng.integers(1, 12)
        root = optimize.brentq(
            lambda z: np.sum(z ** np.arange(1, places + 1)) - load * places, 0, 1, xtol=1e-16
        )
        queue = gi.BulkServiceQueue(load * places / unit, gi.Exponential(mean=unit), places)
        return Case(lambda **o: queue.queue_length().sf(n, **o), root ** (n + 1), tolerance)
    arrivals, service = draw.rng.dirichlet([6, 2, 1]), np.append(0, draw.rng.dirichlet(np.ones(3)))
    capacity = int(draw.rng.integers(1, 12))
    queue = gi.DiscreteQueue(arrivals, service, capacity)
    expected = exact.slotted_queue(arrivals, service, capacity)
    return Case(lambda **o: queue.queue_length().pmf(range(capacity + 1), **o), expected, tolerance)


def smooth_rate(draw):
    """`from_rate` with a sine and a step, against the birth-and-death equations."""
    unit, end, period = draw.unit, draw.rng.uniform(2, 10), draw.rng.uniform(4, 20)
    jump, rise = draw.choice(end / 4, draw.rng.uniform(0, end)), draw.choice(0, 0.5)

    def rate(t, is_after):
        return 0.7 + 0.5 * np.sin(2 * np.pi * t / period) + rise * is_after

    def change(t, pmf, is_after):
        flows = rate(t, is_after) * pmf[:-1] - pmf[1:]
        return np.append(0, flows) - np.append(flows, 0)

    pmf = np.eye(70)[0]
    for is_after, span in enumerate([(0, jump), (jump, end)]):
        pmf = integrate.solve_ivp(
            change, span, pmf, "DOP853", args=(is_after,), rtol=1e-13, atol=1e-15
        ).y[:, -1]
    queue = gi.PiecewiseMG1.from_rate(
        lambda t: rate(t / unit, t >= jump * unit) / unit, end * unit, gi.Exponential(mean=unit)
    )
    x = np.append(0, draw.log_uniform(0.1, 8, 2))
    expected = special.gammaincc(np.arange(1, 70), x[:, None]) @ pmf[1:]
    return Case(
        lambda **o: queue.workload(end * unit).sf(unit * x, **o),
        expected,
        {"atol": max(draw.tolerance, 1e-10)},
        True,
        (0, 1e-12),
    )


#: Each family, and its share of the models in per cent.
FAMILIES = {
    phases: 8,
    days: 2,
    batches: 2,
    thousands: 3,
    rounded: 3,
    planning: 6,
    servers.server_counts: 5,
    servers.server_delays: 8,
    servers.server_formulas: 2,
    servers.smooth_servers: 1,
    corners.phase_corners: 10,
    corners.constant_corners: 8,
    corners.count_corners: 6,
    corners.two_scales: 3,
    corners.waves: 1,
    corners.elsewhere: 2,
    takacs: 4,
    jumps: 5,
    constant: 4,
    steady: 4,
    pollaczek_khinchine: 4,
    gi_m_1: 3,
    erlang_gaps: 1,
    counts: 4,
    smooth_rate: 1,
}


def draw_case(seed, number):
    """The name of a family, and a function that builds its case."""
    draw = Draw([seed, number])
    family = draw.rng.choice(list(FAMILIES), p=np.array(list(FAMILIES.values())) / 100)
    return family.__name__, lambda: family(draw)
