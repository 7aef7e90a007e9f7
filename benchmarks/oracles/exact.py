"""Exact laws of queues: chains of phases, compound Poisson sums and classical formulas."""

import math

import mpmath
import numpy as np
from scipy import optimize, special, stats


class Phases:
    """A workload of `shift` plus a random number of exponential phases, with the law `pmf`."""

    def __init__(self, pmf, rate, shift=0.0):
        self.pmf, self.rate, self.shift = pmf, rate, shift
        self.counts = np.arange(1, pmf.size)

    def sf(self, x):
        level = np.asarray(x, float) - self.shift
        tails = special.gammaincc(self.counts, self.rate * np.maximum(level, 0)[..., None])
        return np.where(level < 0, 1.0, tails @ self.pmf[1:])

    def mean(self):
        return self.shift + self.counts @ self.pmf[1:] / self.rate

    def var(self):
        count = self.counts @ self.pmf[1:]
        return (count + (np.arange(self.pmf.size) - count) ** 2 @ self.pmf) / self.rate**2

    def isf(self, q):
        return quantile(self.sf, q, self.shift, self.mean() + 1 / self.rate)


def quantile(sf, q, least, scale):
    """The least x with sf(x) <= q, for a tail that is continuous above `least`."""
    if sf(least) <= q:
        return least
    while sf(least + scale) > q:
        scale *= 2
    return optimize.brentq(lambda x: sf(x) - q, least, least + scale, xtol=1e-300, rtol=1e-15)


def poisson_weights(mean, spread=12):
    """By a recursion from the mode, which keeps more digits than SciPy's formula."""
    mode, last = int(mean), int(mean + spread * mean**0.5 + 8 * spread)
    up = np.cumprod(mean / np.arange(mode + 1, last))
    down = np.cumprod(np.arange(mode, 0, -1) / mean)[::-1]
    weights = np.concatenate([down, [1], up])
    return weights / weights.sum()


def phase_step(pmf, arrivals, services, job):
    """Uniformization. Jobs bring k phases with probability job[k]; all terms are positive."""
    if not (total := arrivals + services):
        return pmf
    result, sizes = np.zeros_like(pmf), np.flatnonzero(job)
    for weight in poisson_weights(total, 20):
        result += weight * pmf
        moved = np.zeros_like(pmf)
        for size in sizes:
            moved[size:] += arrivals * job[size] * pmf[: pmf.size - size]
        moved[:-1] += services * pmf[1:]
        moved[0] += services * pmf[0]
        pmf = moved / total
    return result


def phase_workload(t, durations, rates, speeds, jobs, phase_rate, backlog=0.0):
    """W(t), where interval j has the job law jobs[j]. No phase ends before the backlog does."""
    lengths = np.clip(t - (np.cumsum(durations) - durations), 0, durations)
    lengths[lengths < 1e-14 * t] = 0  # t is on an edge, but for the rounding of this sum
    arrivals = lengths @ rates
    pmf = np.zeros(max(map(len, jobs)) * int(arrivals + 12 * arrivals**0.5 + 50))
    pmf[0] = 1
    for length, rate, speed, job in zip(lengths, rates, speeds, jobs, strict=True):
        share = min(1.0, backlog / (length * speed)) if length * speed else 1.0
        pmf = phase_step(pmf, share * length * rate, 0.0, job)
        pmf = phase_step(
            pmf, (1 - share) * length * rate, (1 - share) * length * speed * phase_rate, job
        )
        backlog = max(backlog - length * speed, 0.0)
    return Phases(pmf / pmf.sum(), phase_rate, backlog)


def steady_phases(rate, job, phase_rate):
    """The steady workload. As many phases cross each level upwards as downwards."""
    beyond = np.cumsum(job[::-1])[::-1][1:] * rate / phase_rate
    pmf = [1 - beyond.sum()]
    while len(pmf) < 200 or max(pmf[-beyond.size :]) > 1e-45:
        recent = pmf[: -beyond.size - 1 : -1]
        pmf.append(beyond[: len(recent)] @ recent)
    return Phases(np.array(pmf), phase_rate)


def gamma_busy(t, rate, scv):
    """P(W(t) > 0) from empty with mean service 1, by Takács: P(W = 0) = E max(0, 1 - A / t)."""
    weights = poisson_weights(rate * t)
    jobs = np.arange(1, weights.size)
    below, biased = (special.gammainc(jobs / scv + more, t / scv) for more in (0, 1))
    return 1 - weights[0] - weights[1:] @ (below - jobs / t * biased)


def constant_sf(t, x, durations, rates):
    """P(W(t) > x) from empty with service 1."""
    return lattice_sf(t, x, durations, rates, [0, 1])


def lattice_sf(t, x, durations, rates, job):
    """P(W(t) > x) from empty, where a job takes k whole steps with the probability job[k].

    No window (t - u, t] may bring more than u + x. A step must bring far fewer than 40 jobs.
    """
    edges, arrived = (
        np.append(0, np.cumsum(a)) for a in (durations, np.multiply(durations, rates))
    )
    pmf, counted = np.eye(1, int(t + x) + 1)[0], 0.0
    powers = [pmf]
    for _ in range(40):
        powers.append(np.convolve(powers[-1], job)[: pmf.size])
    for k in range(int(x) + 1, pmf.size + 1):
        mean = np.interp(t, edges, arrived) - np.interp(t - min(k - x, t), edges, arrived)
        work = stats.poisson.pmf(np.arange(len(powers)), max(mean - counted, 0)) @ powers
        pmf = np.convolve(pmf, work)[: pmf.size]
        pmf[k:], counted = 0, mean
    return 1 - pmf.sum()


def arrived_sf(x, arrivals, values, probs, gamma=None):
    """The tail of compound Poisson work. A job is one of `values`, or else gamma.

    `gamma` is (shape, scale, shift), and takes the probability that `probs` leave.
    """
    points, masses = np.zeros(1), np.ones(1)
    for value, prob in zip(values, probs, strict=True):
        weights = poisson_weights(arrivals * prob, 3)
        points = np.add.outer(points, value * np.arange(weights.size)).ravel()
        masses = np.outer(masses, weights).ravel()
        points, masses = points[masses > 1e-19], masses[masses > 1e-19]
    weights = poisson_weights(arrivals * (1 - sum(probs)), 4) if gamma else np.ones(1)
    shape, scale, shift = gamma or (1, 1, 0)
    jobs = np.arange(1, weights.size)[:, None]
    tails = special.gammaincc(jobs * shape, np.maximum(x - points - jobs * shift, 0) / scale)
    return weights[0] * masses @ (points > x) + weights[1:] @ tails @ masses


def md1_sf(x, load):
    """Erlang's sum for service 1. It alternates, so it needs many digits."""
    with mpmath.workdps(60 + int(2 * x)):
        x, load = mpmath.mpf(x), mpmath.mpf(load)
        terms = (
            mpmath.exp(load * (x - k)) * (load * (k - x)) ** k / mpmath.factorial(k)
            for k in range(int(x) + 1)
        )
        return float(1 - (1 - load) * mpmath.fsum(terms))


def gim1_root(transform):
    """The chance of waiting with exponential service of mean 1: the root of z = A(1 - z)."""
    with mpmath.workdps(40):
        z = mpmath.mpf(0)
        for _ in range(200):
            z = transform(1 - z)
        return float(
            mpmath.findroot(
                lambda z: z - transform(1 - z), (0, (1 + z) / 2), "illinois", maxsteps=500
            )
        )


def erlang_2_waits(rate, transform, second_moment):
    """P(wait > 0) and the mean wait, for gaps of two phases at `rate` and service of mean 1.

    With D(s) = (rate - s)^2 - rate^2 h(s) and its root r > 0, the wait has the transform
    D'(0) s (1 - s / r) / D(s).
    """
    root = optimize.brentq(
        lambda s: s - rate - rate * math.sqrt(transform(s)), rate, 2 * rate, xtol=1e-300, rtol=1e-15
    )
    slope, curvature = rate * (rate - 2), 1 - rate**2 * second_moment / 2
    return 1 + slope / root, 1 / root + curvature / slope


def served_pmf(n, load, scv):
    """P(n are served in a busy period) for gamma service, by Lagrange's formula."""
    return stats.nbinom.pmf(n - 1, n / scv, 1 / (1 + load * scv)) / n


def mm1_busy_sf(x, load):
    """Takács's formula, summed over the number served, for service of mean 1."""
    n = np.arange(1, 60 + math.ceil(3 * x))
    return 1 - served_pmf(n, load, 1.0) @ special.gammainc(2 * n - 1, (1 + load) * x)


def slotted_queue(arrivals, service, capacity):
    """The steady law of the number present, from the dense matrix of one slot."""
    slots = len(service)
    matrix = np.zeros((capacity + 1, slots, capacity + 1, slots))
    for present, left, new in np.ndindex(capacity + 1, slots, len(arrivals)):
        later = min(capacity, present - (present > 0 and left == 1) + new)
        if present and left > 1:
            matrix[present, left, later, left - 1] += arrivals[new]
        else:
            matrix[present, left, later] += arrivals[new] * (service if later else np.eye(slots)[0])
    matrix = matrix.reshape((capacity + 1) * slots, -1)
    for _ in range(30):
        matrix = matrix @ matrix
        matrix /= matrix.sum(axis=1, keepdims=True)
    return matrix[0].reshape(capacity + 1, slots).sum(axis=1)
