"""Moments of the workload from P(W > 0) alone, for tails too heavy to tilt.

With p = P(W > 0), the vector m of moments 0..k obeys m' = R m - p e_1 in each interval, where
R[k, k - j] = C(k, j) rate E S^j, less k at j = 1 < k. R is nilpotent, so

    m(t) = sum_j R^j (t^j / j! m(0) - e_1 I_(j+1)(t)),    I_j the j-fold integral of p.
"""

import numpy as np
from scipy import special

from ..._base.types import Host
from .schedule import Schedule


class Recursion:
    def __init__(self, schedule: Schedule, order: int) -> None:
        self.schedule, self.order = schedule, order
        generator = np.zeros((schedule.size, order + 1, order + 1))
        for j in range(1, order + 1):
            k = np.arange(j, order + 1)
            rates = np.nan_to_num(schedule.moment_rates(j), posinf=0)[:, None]
            generator[:, k, k - j] = special.comb(k, j) * rates
        k = np.arange(2, order + 1)
        generator[:, k, k - 1] -= k * schedule.drains[:, None]
        self.generator = generator

    def _advance(self, levels: Host, moments: Host, lengths: Host, integrals: Host) -> Host:
        """By Horner's rule. `integrals` holds I_1..I_order along its last axis."""
        total = np.zeros_like(moments)
        for j in range(self.order, -1, -1):
            total = np.einsum("...ij,...j->...i", self.generator[levels], total)
            total += moments * (lengths**j / special.factorial(j))[..., None]
            if j < self.order:
                total[..., 1] -= integrals[..., j]
        return total

    def at_edges(self, initial: Host, integrals: Host) -> Host:
        """The moments at the start and after each interval for which `integrals` has a row."""
        moments = [initial]
        for level, row in enumerate(integrals):
            moments.append(self._advance(level, moments[-1], self.schedule.durations[level], row))
        return np.array(moments)

    def within(self, at_edges: Host, levels: Host, offsets: Host, integrals: Host) -> Host:
        return self._advance(levels, at_edges[levels], offsets, integrals)

    def periodic(self, integrals: Host, idle_time: float) -> Host:
        """Moments 0..order-1 at the start of a cycle.

        Over a cycle m_(k+1) must return to itself, and it falls by (k + 1) idle_time m_k(0).
        """
        moments = np.eye(self.order + 1)[0]
        for k in range(1, self.order):
            moments[k] = self.at_edges(moments, integrals)[-1, k + 1] / ((k + 1) * idle_time)
        return moments[:-1]
