"""`take_steps` of `matrices.py` as loops, for Numba. BLAS is slow on so few rows at a time."""

import numpy as np

from ..._base.types import Host
from .cauchy_numba import prefer_wide_vectors

#: The most scenarios that step together. With 8, fetching a matrix took longer than using it.
_TOGETHER = 32


def multiply(vectors: Host, count: int, matrix: Host, out: Host) -> None:
    """out[i] = matrix @ vectors[i] for i < count, rounded up to an even number.

    Two vectors meet four rows at a time, so that six loads serve eight products.
    """
    prefer_wide_vectors()
    for j in range(0, len(matrix), 4):
        m = min(j + 2, len(matrix) - 2)  # the number of rows is even; a last pair is done twice
        for i in range(0, count, 2):
            u0 = u1 = u2 = u3 = v0 = v1 = v2 = v3 = 0.0
            for k in range(matrix.shape[1]):
                a, b, c, d = matrix[j, k], matrix[j + 1, k], matrix[m, k], matrix[m + 1, k]
                u, v = vectors[i, k], vectors[i + 1, k]
                u0, u1, u2, u3 = u0 + a * u, u1 + b * u, u2 + c * u, u3 + d * u
                v0, v1, v2, v3 = v0 + a * v, v1 + b * v, v2 + c * v, v3 + d * v
            out[i, j], out[i, j + 1], out[i, m], out[i, m + 1] = u0, u1, u2, u3
            out[i + 1, j], out[i + 1, j + 1], out[i + 1, m], out[i + 1, m + 1] = v0, v1, v2, v3


def choose(waiting: Host, counts: Host, chosen: Host) -> int:
    """Put in `chosen` some that wait for the commonest entry, and return how many. -1 is none."""
    counts[:], best = 0, 0
    for entry in waiting:
        if entry >= 0:
            counts[entry] += 1
            best = entry if counts[entry] > counts[best] else best
    found = 0
    for member in range(waiting.size):
        if waiting[member] == best and found < chosen.size:
            chosen[found], found = member, found + 1
    return found


def fill_steps(
    order: Host,
    carries: Host,
    feeds: Host,
    gather: Host,
    arrivals: Host,
    scatter: Host,
    kept: Host,
    source: Host,
    states: Host,
    boundaries: Host,
    start: int,
    stop: int,
) -> None:
    """Take the scenarios start..stop-1 from states[:, 0] through all their steps."""
    prefer_wide_vectors()
    steps, nodes, xi_nodes = order.shape[1], kept.shape[1], arrivals.shape[1]
    before = np.zeros((_TOGETHER, gather.shape[2] // 2), dtype=np.complex128)
    boundary = np.zeros((_TOGETHER, scatter.shape[2] // 2), dtype=np.complex128)
    drained = np.zeros((_TOGETHER, nodes), dtype=np.complex128)
    position, waiting = np.zeros(stop - start, np.int64), np.zeros(stop - start, np.int64)
    counts, chosen = np.zeros(len(kept), np.int64), np.zeros(_TOGETHER, np.int64)
    while True:
        for member in range(stop - start):
            scenario, step = start + member, position[member]
            while step < steps and order[scenario, step] < 0:
                for n in range(nodes):
                    states[scenario, step + 1, n] = states[scenario, step, n]
                boundaries[scenario, step], step = 0, step + 1
            position[member], waiting[member] = step, order[scenario, step] if step < steps else -1
        count = choose(waiting, counts, chosen)
        if not count:
            return
        entry = waiting[chosen[0]]
        for i in range(count):
            scenario, step = start + chosen[i], position[chosen[i]]
            carry, state = carries[scenario, step], states[scenario, step]
            for n in range(nodes):
                before[i, n] = complex(carry * state[n].real, carry * state[n].imag)
        multiply(before.view(np.float64), count, gather[entry], boundary.view(np.float64))
        for i in range(count):
            scenario, step = start + chosen[i], position[chosen[i]]
            for k in range(xi_nodes):
                boundary[i, k] += feeds[scenario, step] * arrivals[entry, k]
                boundaries[scenario, step, k] = boundary[i, k]
        multiply(boundary.view(np.float64), count, scatter[entry], drained.view(np.float64))
        for i in range(count):
            scenario, step = start + chosen[i], position[chosen[i]]
            feed, later = feeds[scenario, step], states[scenario, step + 1]
            for n in range(nodes):
                later[n] = kept[entry, n] * before[i, n] + drained[i, n] + feed * source[entry, n]
            position[chosen[i]] += 1
