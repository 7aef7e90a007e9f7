"""Answers that owe nothing to transform inversion."""

import math
from itertools import pairwise

import numpy as np
from scipy import fft, sparse, special, stats

SEVEN_RATES = [0.6, 0.9, 1.2, 1.5, 1.1, 0.8, 0.5]
#: P(W(t) > x) at t = 66, 70 and x = 1, 10, as printed in Table 6 of Choudhury, Lucantoni and
#: Whitt (1995), for the schedule in 7 intervals and in 21.
TABLE_6 = {
    7: [[0.769456620, 0.47234728205], [0.727309000, 0.42607030889]],
    21: [[0.769456602, 0.47234728210], [0.727309017, 0.42607030883]],
}


def uniformized(law, rates, length):
    """law @ expm(Q length), for the sparse off-diagonal `rates` of Q. No term is negative."""
    leaving = np.asarray(rates.sum(axis=1)).ravel()
    if not (mean := leaving.max() * length):
        return law
    step = ((rates + sparse.diags_array(leaving.max() - leaving)) / leaving.max()).T.tocsr()
    weights = stats.poisson.pmf(np.arange(int(mean + 25 * math.sqrt(mean) + 150)), mean)
    total = np.zeros_like(law)
    for weight in weights / weights.sum():
        total += weight * law
        law = step @ law
    return total


def phase_laws(t, durations, rates, phases, speed, states, backlog=0.0, start=None):
    """The number of exponential phases present at ascending t, when a job brings `phases`.

    Phases end at the rate `speed`, but only after the constant `backlog` is gone.
    """
    edges = np.append(0, np.cumsum(durations))
    phases = np.broadcast_to(phases, len(rates))
    law = np.eye(1, states)[0] if start is None else start
    laws = {0.0: law}
    cuts = np.unique(np.concatenate([edges, t, [backlog]]))
    for begin, end in pairwise(cuts[cuts <= max(t)]):
        level = min(np.searchsorted(edges, (begin + end) / 2) - 1, len(rates) - 1)
        jumps = sparse.diags_array(
            [float(rates[level]), speed * (begin >= backlog) * 1.0],
            offsets=[int(phases[level]), -1],
            shape=(states, states),
        )
        laws[end] = law = uniformized(law, jumps, end - begin)
        assert law[-phases.max() :].sum() < 1e-14, "too few states"
    return np.array([laws[float(time)] for time in t])


def erlang_workload_sf(t, x, durations, rates, phases, speed, states=600, backlog=0.0, start=None):
    """P(W(t) > x) for Erlang service."""
    laws, rows = phase_laws(t, durations, rates, phases, speed, states, backlog, start), []
    for time, law in zip(t, laws, strict=True):
        above = np.asarray(x, dtype=float) - max(backlog - time, 0)
        tails = special.gammaincc(np.arange(1, states), speed * np.maximum(above, 0)[:, None])
        rows.append(np.where(above < 0, 1, tails @ law[1:]))
    return np.array(rows)


def constant_service_sf(t, x, durations, rates, service):
    """From empty, W(t) > x when for some u the last u of time brought more work than u + x."""
    edges = np.append(0, np.cumsum(durations))
    arrived = np.append(0, np.cumsum(np.multiply(durations, rates)))
    counts, seen, crossed = np.ones(1), 0.0, 0.0
    # A window shorter than jobs * service - x must hold fewer than `jobs`.
    for jobs in range(int(x / service) + 1, int((t + x) / service) + 2):
        mean = np.interp(t, edges, arrived) - np.interp(t - (jobs * service - x), edges, arrived)
        fresh = stats.poisson(mean - seen)
        crossed += counts @ fresh.sf(jobs - 1 - np.arange(counts.size))
        counts, seen = np.convolve(counts, fresh.pmf(np.arange(jobs)))[:jobs], mean
    return crossed


def rounded_service_sf(t, x, durations, rates, service_cdf, slots_per_unit=(8, 16, 32, 64, 128)):
    """Any smooth service law, rounded to ever finer slots and extrapolated to slots of length 0.

    t, x and the durations must be whole. Each slot adds compound Poisson work, by FFT.
    """
    rate_at = np.repeat(rates, durations)
    table = []
    for slots in slots_per_unit:
        size = (t + max(x)) * slots + 2
        length = fft.next_fast_len(6 * size, real=True)
        damping = np.exp(-6 * np.arange(size) / size)
        jobs = np.diff(service_cdf((np.arange(size) + 0.5) / slots), prepend=0)
        spectrum, law = np.fft.rfft(jobs * damping, length) - 1, np.eye(1, size)[0]
        for slot in range(t * slots):
            law = np.concatenate([[law[0] + law[1]], law[2:], [0]])
            added = np.exp(rate_at[slot // slots] / slots * spectrum)
            law = np.fft.irfft(np.fft.rfft(law * damping, length) * added, length)[:size] / damping
        table.append(1 - np.cumsum(law)[np.multiply(x, slots)])
    for order in range(2, len(table) + 1):
        table = [fine + (fine - coarse) / (2**order - 1) for coarse, fine in pairwise(table)]
    return table[0]


def stationary(transitions):
    """The stationary law of a small chain, by a dense solve."""
    size = len(transitions)
    system = np.vstack([transitions.T - np.eye(size), np.ones(size)])
    return np.linalg.lstsq(system, np.eye(size + 1)[-1], rcond=None)[0]
