"""The random choices that all families share, and the case that each makes of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

import gpuinv as gi


@dataclass
class Case:
    """`ask` takes the options of a call. The oracle is right to `slack`, relative and absolute."""

    ask: Callable
    expected: np.ndarray
    tolerance: dict
    is_smooth: bool = True
    slack: tuple = (1e-12, 1e-13)


class Draw:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.unit = self.choice(1.0, 0.7, 1e-3, 1 / 60, 60.0, 86400.0)
        self.tolerance = 10.0 ** -self.choice(2, 3, 4, 5, 6, 7, 8, 9, 10, 10, 10, 11, 12)

    def choice(self, *options):
        return options[self.rng.integers(len(options))]

    def log_uniform(self, low, high, size=None):
        return np.exp(self.rng.uniform(math.log(low), math.log(high), size))

    def schedule(self, longest=15.0, fastest=1.8):
        """Durations, rates and speeds, with idle intervals, overload and outages."""
        size = self.rng.integers(1, 6)
        rates = self.rng.uniform(0.05, fastest, size) * (self.rng.random(size) > 0.15)
        speeds = self.rng.uniform(0.4, 2, size) * (self.rng.random(size) > 0.2)
        return self.log_uniform(0.2, longest, size), rates, self.choice(np.ones(size), speeds)

    def time_in(self, durations):
        edges = np.cumsum(durations)
        return self.choice(self.choice(*edges), self.rng.uniform(0, edges[-1]))

    def question(
        self,
        distribution,
        oracle,
        is_smooth=True,
        kinds=("sf", "sf", "small", "isf", "mean", "var"),
    ):
        """One of the usual questions, of a law in the unit of time and its oracle in services."""
        kind, unit, tolerance = self.choice(*kinds), self.unit, self.tolerance
        relative = {"rtol": tolerance, "atol": 0.0}
        if kind == "sf":
            x = np.append(0, self.log_uniform(0.01, 30, 3))
            return Case(
                lambda **o: distribution.sf(unit * x, **o),
                oracle.sf(x),
                {"atol": tolerance},
                is_smooth,
            )
        if kind == "small":
            x = oracle.isf(self.log_uniform(1e-25, 1e-4))
            x += self.rng.random()
            return Case(
                lambda **o: distribution.sf(unit * x, **o),
                oracle.sf(x),
                relative,
                is_smooth,
                (1e-11, 0),
            )
        if kind == "isf":
            q = self.log_uniform(1e-9, 0.9)
            relative["atol"] = 1e-2 * tolerance * unit
            return Case(
                lambda **o: distribution.isf(q, **o),
                unit * oracle.isf(q),
                relative,
                is_smooth,
                (1e-12, 1e-12 * unit),
            )
        size = unit ** (1 if kind == "mean" else 2)
        relative["atol"] = 1e-2 * tolerance * size
        expected = size * getattr(oracle, kind)()
        return Case(
            getattr(distribution, kind), expected, relative, is_smooth, (1e-12, 1e-14 * size)
        )

    def phase_law(self, phases):
        """A law of whole phases of rate `phases`, in one of the ways to write it, and their pmf."""
        unit, k = self.unit / phases, phases
        job = np.eye(k + 1)[k]
        style = self.choice("erlang", "erlang", "scipy", "other", "mixed", "batch")
        if style == "scipy":
            return self.choice(stats.gamma(k, scale=unit), stats.gengamma(k, 1, scale=unit)), job
        if style == "other" and k <= 9:
            chain = gi.PhaseType(alpha=np.eye(k)[0], generator=(np.eye(k, k=1) - np.eye(k)) / unit)
            return self.choice(
                chain, gi.FromTransform(transform=lambda s: (1 + unit * s) ** -k)
            ), job
        if style == "mixed":
            sizes = [self.choice(0, 1, k // 3), k, k + self.rng.integers(1, k + 2)]
            probs = self.rng.dirichlet([2, 2, 1])
            parts = [gi.Erlang(k=size, mean=size * unit) if size else 0 for size in sizes]
            return gi.Mixture(probs=probs, components=parts), np.bincount(sizes, probs)
        if style == "batch" and k <= 40:
            job = self.choice(job, np.append(0, self.rng.dirichlet(np.ones(min(2 * k, 6)))))
            return gi.Compound(sizes=job, component=gi.Exponential(mean=unit)), job
        return gi.Erlang(k=k, mean=k * unit), job
