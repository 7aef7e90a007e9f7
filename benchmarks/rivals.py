"""Three other ways to P(W(t) > x), for equal intervals and gamma service of mean 1."""

import math
import time
from itertools import pairwise

import numpy as np
from scipy import special, stats


def _euler_rule(oversampling, aliasing=26.0, terms=38, averaged=11):
    """Nodes and weights for t = 1, on both halves of the line."""
    k = np.arange(-oversampling * (terms + averaged + 1), oversampling * (terms + averaged + 1) + 1)
    nodes = (aliasing + 2j * np.pi * k) / (2 * oversampling)
    block = np.maximum(np.abs(k) - 1, 0) // oversampling
    return nodes, np.exp(nodes) * stats.binom.sf(block - terms - 1, averaged, 0.5) / (
        2 * oversampling
    )


def point_by_point(length, rates, shape, t, x):
    """The algorithm of Choudhury, Lucantoni and Whitt (1995), from an empty queue.

    Each point takes a double Euler sum. All that depends on t alone or on x alone is computed
    once. Returns the values, the time of the double sums, and the time of the rest.
    """
    began = time.perf_counter()

    def tail(s):
        return (1 - (1 + s / shape) ** -shape) / s

    def root(xi, rate):
        eta = xi + rate
        for _ in range(200):
            eta, earlier = xi + rate * eta * tail(eta), eta
            if np.abs(eta / earlier - 1).max(initial=0) < 1e-15:
                break
        return eta

    nodes, weights = _euler_rule(2)
    half = nodes.size // 2
    s, s_weights = nodes[half:] / x[:, None], 2 * weights[half:] / x[:, None]
    s_weights[:, 0] /= 2
    level = np.minimum((t / length - 1e-12).astype(int), len(rates) - 1)
    offsets = (t - level * length)[:, None]
    xi = nodes / offsets
    eta = root(xi, np.take(rates, level)[:, None])
    inner = [_euler_rule(7, 27 + 0.3 * j) for j in range(len(rates) - 1)]
    inner_eta = [root(z / length, rate) for (z, _), rate in zip(inner, rates, strict=False)]
    points = np.concatenate([s.ravel(), eta.ravel(), *inner_eta])
    state, values, summing = np.zeros_like(points), np.empty((t.size, x.size)), 0.0

    def evolved(chosen, own, z, c, span):
        """f at the `chosen` points after `span`, by the rule (z, c) with roots at `own`."""
        columns = np.column_stack([c, c * span / z, c * (state[own] + source[own] * span / z)])
        blocks = np.array_split(span * phi[chosen], chosen.size * z.size // 20_000 + 1)
        sums = np.vstack([np.reciprocal(z - block[:, None]) @ columns for block in blocks])
        return state[chosen] * sums[:, 0] + source[chosen] * sums[:, 1] - sums[:, 2]

    for j, rate in enumerate(rates):
        source = rate * tail(points)
        phi, start = points * (1 - source), time.perf_counter()
        for i in np.flatnonzero(level == j):
            own = s.size + i * nodes.size + np.arange(nodes.size)
            at_s = evolved(np.arange(s.size), own, nodes, weights, offsets[i])
            values[i] = np.sum(at_s.reshape(s.shape) * s_weights, axis=1).real
        summing += time.perf_counter() - start
        for z, c in inner[j : j + 1]:
            own = s.size + eta.size + j * z.size + np.arange(z.size)
            needed = np.concatenate([np.full(s.size, True), np.repeat(level > j, nodes.size)])
            chosen = np.append(np.flatnonzero(needed), np.arange(own[-1] + 1, points.size))
            state[chosen] = evolved(chosen, own, z, c, length)
    return values, summing, time.perf_counter() - began - summing


def uniformization(length, rates, phases, t, x, states=300):
    """The Markov chain of the number of phases present, stepped from each t to the next."""
    law, laws = np.eye(1, states)[0], {0.0: np.eye(1, states)[0]}
    cuts = np.union1d(t, length * np.arange(len(rates) + 1))
    for start, stop in pairwise(cuts):
        rate = rates[int((start + stop) / 2 // length)]
        up, mean = rate / (rate + phases), (rate + phases) * (stop - start)
        weight, total, jumps = math.exp(-mean), 0.0, 0
        while weight > 1e-17 or jumps < mean:
            total += weight * law
            later = (1 - up) * np.append(law[1:], 0)
            later[0] += (1 - up) * law[0]
            later[phases:] += up * law[:-phases]
            law, jumps = later, jumps + 1
            weight *= mean / jumps
        laws[stop] = law = total
    tails = special.gammaincc(np.arange(1, states)[:, None], phases * x)
    return np.array([laws[time][1:] for time in t]) @ tails


def simulation(length, rates, shape, t, x, runs):
    """Ciw's event simulation. W(t) is the last departure of those who came by t, less t."""
    import ciw

    ends, counts = [length * (j + 1.0) for j in range(len(rates))], np.zeros((t.size, x.size + 1))
    for run in range(runs):
        ciw.seed(run)
        arrivals = ciw.dists.PoissonIntervals(list(map(float, rates)), ends, ends[-1])
        network = ciw.create_network(
            arrival_distributions=[arrivals],
            service_distributions=[ciw.dists.Gamma(shape, 1 / shape)],
            number_of_servers=[1],
        )
        queue = ciw.Simulation(network)
        queue.simulate_until_max_time(100 * ends[-1])
        came, left = np.array(
            [(0, 0)] + [(r.arrival_date, r.exit_date) for r in queue.get_all_records()]
        ).T
        workload = left[np.searchsorted(came, t, side="right") - 1] - t
        counts[np.arange(t.size), np.searchsorted(x, workload)] += 1
    return 1 - np.cumsum(counts, axis=1)[:, :-1] / runs
