"""The work that arrives, when every job is a whole number of steps."""

import math

import numpy as np

from .._base.types import Host
from .._distributions.lattices import lattice_step
from .._distributions.single import SingleLaw


def common_step(laws: list[SingleLaw]) -> float | None:
    """The lattice on which all the `laws` lie, if there is one."""
    values = [law.atoms[0] for law in laws if law.atoms]
    return lattice_step(np.concatenate(values)) if values and len(values) == len(laws) else None


def sizes_in_steps(laws: list[SingleLaw], step: float) -> tuple[Host, Host]:
    """The positive sizes that occur, and their probabilities (laws, sizes)."""
    lists = [(np.round(law.atoms[0] / step).astype(int), law.atoms[1]) for law in laws if law.atoms]
    longest = max((own[-1] for own, _ in lists), default=0)
    table = np.reshape(
        [np.bincount(own, probs, longest + 1) for own, probs in lists], (-1, longest + 1)
    )
    sizes = 1 + np.flatnonzero(table[:, 1:].any(axis=0))
    return sizes, table[:, sizes]


def enough_terms(sizes: Host, means: Host, floor: float) -> int:
    """How many values of A leave out less than `floor`, by Chernoff's bound."""
    thetas = np.geomspace(1e-2, 600, 60) / sizes.max(initial=1)
    exponents = np.expm1(thetas[:, None] * sizes) @ means
    return max(2, math.ceil(np.min((exponents - math.log(floor)) / thetas)))


def compound_poisson(sizes: Host, means: Host, terms: int) -> Host:
    """P(A = a) along a new last axis, for `means` (sizes, ...) jobs of each size.

    Panjer's recursion: a P(A = a) = sum of size mean P(A = a - size).
    """
    probs = np.zeros((terms, *means.shape[1:]))
    probs[0], weighted = np.exp(-means.sum(axis=0)), (means.T * sizes).T
    for a, count in enumerate(
        np.searchsorted(sizes, np.arange(1, terms), side="right").tolist(), 1
    ):
        probs[a] = np.einsum("s...,s...->...", weighted[:count], probs[a - sizes[:count]]) / a
    return np.moveaxis(probs, 0, -1)
