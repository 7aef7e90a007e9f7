"""A workload plus the service time of a job that joins it."""

import numpy as np

from .._backend.device import HOST
from .._base.accuracy import Estimate
from .._base.types import EPS, Host
from .._distributions.goal import Goal, Kind, blended
from .._distributions.quantiles import Probabilities


def plus_atoms(
    at: Probabilities, atoms: tuple[Host, Host], kind: Kind, rows: Host, x: Host, goal: Goal
) -> Estimate:
    """Probabilities of X + S, as the mixture over the values of S. `at` gives those of X."""
    (values, probs), terms = atoms, []
    for part in HOST.tiles(values.size, x.size // 16):
        shifted = x - values[part, None]
        shifted *= np.abs(shifted) > 4 * EPS * x  # rounding must not decide the side of a jump
        found = at(kind, np.tile(rows, len(shifted)), shifted.ravel(), goal)
        value, error = (array.reshape(shifted.shape) for array in found[:2])
        terms += [
            (prob, Estimate(v, e, found.cause))
            for prob, v, e in zip(probs[part], value, error, strict=True)
        ]
    return blended(kind, terms)
