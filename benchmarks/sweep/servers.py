"""Many servers, against the chain of the count and of one job."""

from functools import partial

import numpy as np
from scipy import special, stats

import gpuinv as gi

from ..oracles.delays import gauss
from ..oracles.server_chain import Servers, SmoothServers
from .corners import beside, halves
from .draws import Case


def centre(draw, scale):
    """A queue of one or two scenarios with about `scale` servers, and an oracle for each."""
    size, unit, rng = draw.rng.integers(1, 5), draw.unit, draw.rng
    durations = halves(draw, draw.choice(1, 3, 8) if scale < 100 else 1, size)
    means = draw.choice(np.ones(size), np.ones(size), rng.uniform(0.7, 1.4, size))
    servers = rng.poisson(scale * rng.uniform(0.6, 1.4, size)) * (rng.random(size) > 0.12)
    if scale > 100:  # the oracle is slow when many servers leave
        servers = rng.poisson(scale, size)
    rates = scale * rng.uniform(0.1, 1.5, (draw.choice(1, 1, 2), size)) * (rng.random(size) > 0.1)
    patience = draw.choice(np.inf, np.inf, draw.log_uniform(0.3, 10))
    room = draw.choice(np.inf, np.inf, np.inf, 0, int(rng.integers(1, 2 * scale + 2)))
    initial = draw.choice(0, 0, int(rng.integers(3 * scale + 2)))
    is_periodic = bool(scale < 100 and servers.any() and rng.random() < 0.2)
    if is_periodic:
        rates *= 0.5 * (servers / means) @ durations / max((rates @ durations).max(), 1e-9)
    arrivals = (rates @ durations).max() + initial
    top = int(arrivals + 14 * arrivals**0.5 + servers.max() + 90 + 100 * is_periodic)
    queue = gi.PiecewiseMMc(
        unit * durations,
        rates / unit,
        [gi.Exponential(mean=unit * mean) for mean in means],
        servers,
        patience=None if np.isinf(patience) else gi.Exponential(mean=unit * patience),
        room=None if np.isinf(room) else room,
        initial_jobs=initial,
    )
    model = means, servers, patience, room, initial, top, is_periodic
    return queue.periodic() if is_periodic else queue, [
        Servers(durations, own, *model) for own in rates
    ]


def time_in(draw, chain):
    """The oracle takes the end of a cycle for the last interval, so that is left to the tests."""
    t = beside(draw, draw.choice(draw.choice(*chain.edges), halves(draw, chain.edges[-1])))
    return min(t, chain.edges[-1] - 2.0**-10 * chain.periodic)


def server_counts(draw):
    """The number present or waiting, from no server to thousands, with its small tails."""
    queue, chains = centre(draw, draw.choice(0.5, 2, 2, 10, 10, 60, 2000))
    t, name = time_in(draw, chains[0]), draw.choice("queue_length", "number_waiting")
    served = chains[0].servers[chains[0].level(t)] * (name == "number_waiting")
    pmfs = np.array([np.bincount(np.maximum(c.n - served, 0), c.state(t)) for c in chains])
    if draw.rng.random() < 0.3:
        queue, pmfs = queue.pooled(), pmfs.mean(axis=0)
    law, n = getattr(queue, name)(draw.unit * t), np.arange(pmfs.shape[-1])
    tails = np.cumsum(pmfs[..., ::-1], axis=-1)[..., ::-1][..., 1:]
    kind, tolerance = draw.choice("sf", "pmf", "small", "ppf", "mean", "var"), draw.tolerance
    if kind == "ppf":
        q = draw.rng.uniform(0.01, 0.99)
        return Case(lambda **o: law.ppf(q, **o), np.sum(tails > 1 - q, axis=-1), {"atol": 1e-3})
    if kind in ("mean", "var"):
        means = pmfs @ n
        expected = means if kind == "mean" else np.vecdot(pmfs, (n - means[..., None]) ** 2)
        return Case(
            getattr(law, kind),
            expected,
            {"rtol": tolerance, "atol": tolerance},
            tolerance > 1e-9,
            (1e-11, 1e-11),
        )
    level = draw.log_uniform(1e-12 if chains[0].periodic else 1e-20, 1e-3 if kind == "small" else 1)
    at = np.array([0, np.sum(np.atleast_2d(tails).min(axis=0) > level) - 1]).clip(0)
    if kind == "small":
        slack = 1e-10, 1e-13 if chains[0].periodic else 1e-32
        return Case(lambda **o: law.sf(at, **o), tails[..., at], {"rtol": tolerance}, False, slack)
    expected = (tails if kind == "sf" else pmfs)[..., at]
    return Case(
        lambda **o: getattr(law, kind)(at, **o), expected, {"atol": tolerance}, True, (0, 1e-12)
    )


def _outcomes(chain, t):
    """P(served), P(abandoned) and E[wait; served], from one job's states until all have ended."""
    job, drained = chain._joined(t), 40 * min(chain.patience, 9) + chain.n.size / 3
    edges = (
        np.add.outer(chain.edges[-1] * np.arange(1 + 60 * chain.periodic), chain.edges).ravel() - t
    )
    cuts = np.unique(np.clip(np.r_[drained * np.linspace(0, 1, 30) ** 3, edges], 0, drained))
    waits, weights = gauss(cuts, 10)
    begun, before = [], 0.0
    for w in [*waits, drained]:
        if job[2:].sum() > 1e-17:
            now = (t + before) % chain.edges[-1] if chain.periodic else t + before
            job, before = chain._later(job, now, w - before), w
        begun.append(job[:2].sum())
    is_over = job[2:].sum() < 1e-14 or (
        np.isinf(chain.patience) and not chain.servers[-1] and not chain.periodic
    )
    gone = chain._joined(t).sum() - job.sum()
    return begun[-1], gone, (begun[-1] - np.array(begun[:-1])) @ weights, is_over


def server_delays(draw):
    """Waits, sojourns and losses, at an instant or over a window, of all jobs or of the served."""
    scale = draw.choice(0.5, 2, 2, 10, 10, 60, 1000)
    (queue, chains), unit = centre(draw, scale), draw.unit
    t, name = time_in(draw, chains[0]), draw.choice("waiting", "waiting", "sojourn")
    w = beside(
        draw,
        draw.choice(
            abs(draw.choice(*chains[0].edges) - t),
            0,
            halves(draw, 1) / (1 + scale) ** 0.5 // 2**-12 * 2**-12,
        ),
    )
    w = min(w, 1) if scale > 100 else w
    kinds = "cdf", "cdf", "window", "blocked", "isf", "abandoned", "served", "served mean"
    kind, tolerance = (
        draw.choice(*kinds[: 8 if scale < 20 else 2 if scale > 100 else 5]),
        {"atol": draw.tolerance},
    )
    method, slack = getattr(queue, f"{name}_time"), (0, 2e-12)

    def cdf(at, delay=w):
        return np.array([getattr(chain, f"{name}_cdf")(at, delay) for chain in chains])

    start = max(t - halves(draw, 1), 0)
    if (
        kind == "window"
        and chains[0].rates[chains[0].level(start) : chains[0].level(t * (1 - 1e-15)) + 1].any()
        and t
    ):
        expected = [
            c.over_arrivals(
                lambda a, c=c: getattr(c, f"{name}_cdf")(a, w), start, t, w, 14, 1 + (scale > 5)
            )
            for c in chains
        ]
        law, is_plain = (
            method(unit * start, unit * t),
            w < chains[0].edges[-1] or not chains[0].periodic,
        )
        if is_plain:  # the oracle cuts its integral for two cycles only
            return Case(
                lambda **o: law.cdf(unit * w, **o), np.array(expected), tolerance, True, (0, 2e-11)
            )
    if kind == "blocked":
        expected = np.array([chain.blocked(t) for chain in chains])
        return Case(lambda **o: queue.blocked(unit * t, **o), expected, tolerance, True, slack)
    if kind == "isf" and len(chains) == 1:
        x = draw.log_uniform(0.01, 3) / (1 + scale) ** 0.5
        before, level, after = (1 - cdf(t, x * (1 + step))[0] for step in (-1e-4, 0, 1e-4))
        if min(before - level, level - after) > 1e-8:
            law, relative = method(unit * t), {"rtol": max(draw.tolerance, 1e-8)}
            return Case(lambda **o: law.isf(level, **o), unit * x, relative, True, (1e-8, 0))
    if kind in ("abandoned", "served", "served mean"):
        served, abandoned, waits, is_over = np.transpose([_outcomes(chain, t) for chain in chains])
        if is_over.all() and kind == "abandoned":
            return Case(
                lambda **o: queue.abandoned(unit * t, **o), abandoned, tolerance, True, slack
            )
        if is_over.all() and served.min() > 1e-3 and kind == "served":
            law = method(unit * t, served=True)
            return Case(
                lambda **o: law.cdf(unit * w, **o),
                cdf(t) / served,
                tolerance,
                served.min() > 0.1,
                (0, 1e-11 / served.min()),
            )
        if is_over.all() and served.min() > 1e-3:
            law, both = (
                queue.waiting_time(unit * t, served=True),
                {"rtol": draw.tolerance, "atol": unit * draw.tolerance},
            )
            return Case(
                law.mean, unit * waits / served, both, False, (1e-9, 1e-10 * unit / served.min())
            )
    law = method(unit * t)
    return Case(lambda **o: law.cdf(unit * w, **o), cdf(t), tolerance, True, slack)


def server_formulas(draw):
    """Long intervals against Erlang's formulas, and a Poisson count, both with small tails."""
    unit, servers = draw.unit, round(draw.log_uniform(1, 5000))
    service, relative = gi.Exponential(mean=unit), {"rtol": max(draw.tolerance, 1e-10)}
    if draw.rng.random() < 0.3:  # with a patience like the service, the servers do not matter
        durations, rates = draw.rng.uniform(0.2, 4, 3), servers * draw.rng.uniform(0, 2, 3)
        mean = rates * -np.expm1(-durations) @ np.exp(np.cumsum(durations) - durations.sum())
        queue = gi.PiecewiseMMc(unit * durations, rates / unit, service, servers, patience=service)
        n = np.floor(mean + draw.rng.uniform(0, 12) * (mean**0.5 + 1))
        law = queue.queue_length(unit * durations.sum())
        return Case(
            lambda **o: law.sf(n, **o), stats.poisson.sf(n, mean), relative, False, (1e-10, 0)
        )
    load = servers * (
        1 - draw.rng.uniform(0.2, 0.8) ** draw.choice(1, 2) / servers ** draw.choice(0.2, 0.5)
    )
    n, t = np.arange(servers + 1), unit * draw.log_uniform(1e5, 1e8)
    logs = special.xlogy(n, load) - special.gammaln(n + 1)
    blocked = np.exp(logs[-1] - special.logsumexp(logs))
    if draw.rng.random() < 0.4:
        queue = gi.PiecewiseMMc([np.inf], [load / unit], service, servers, room=0)
        return Case(lambda **o: queue.blocked(t, **o), blocked, relative, False, (1e-10, 0))
    waits, nats = blocked / (1 - load / servers * (1 - blocked)), draw.rng.uniform(0, 40)
    law = gi.PiecewiseMMc([np.inf], [load / unit], service, servers).waiting_time(t)
    w = unit * nats / (servers - load)
    return Case(lambda **o: law.sf(w, **o), waits * np.exp(-nats), relative, False, (1e-10, 0))


def smooth_servers(draw):
    """`from_rate` with a wave and a roster, against the forward equations."""
    unit, length, scale = draw.unit, halves(draw, 3), draw.choice(1, 3, 10)
    roster = 1 + draw.rng.poisson(scale, draw.choice(1, 2, 3))
    period, patience = draw.log_uniform(1, 20), draw.choice(np.inf, draw.log_uniform(0.3, 10))

    def rate(t):
        return scale * (0.8 + 0.6 * np.sin(2 * np.pi * t / period))

    chain = SmoothServers(rate, [length] * roster.size, 1, roster, patience)
    queue = gi.PiecewiseMMc.from_rate(
        lambda t: rate(t / unit) / unit,
        unit * chain.edges[-1],
        gi.Exponential(mean=unit),
        roster,
        patience=None if np.isinf(patience) else gi.Exponential(mean=unit * patience),
    )
    t, w = time_in(draw, chain), draw.log_uniform(0.05, 2)
    if draw.choice(True, False):
        ask, expected = (
            partial(queue.queue_length(unit * t).sf, scale),
            chain.queue_length_sf(t, scale),
        )
    else:
        ask, expected = partial(queue.waiting_time(unit * t).cdf, unit * w), chain.waiting_cdf(t, w)
    return Case(ask, np.array(expected), {"atol": max(draw.tolerance, 1e-9)}, True, (0, 1e-11))
