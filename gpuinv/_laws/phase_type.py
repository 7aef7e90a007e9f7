"""Phase-type laws."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, final

import numpy as np
from scipy import linalg

from .._backend.device import device_of
from .._base import checks
from .._base.accuracy import Estimate, exact
from .._base.types import Array, Host
from .._distributions.distribution import Distribution
from .._distributions.goal import Goal
from .._distributions.transformed import Transformed
from .parameters import by_name

#: A limit on input: factoring the generator takes seconds at this size, and grows as its cube.
_MOST_PHASES = 1000
#: The relative rounding of one linear solve, and that allowed in a row that should sum to 0.
_SOLVE_ROUNDING, _ROW_ROUNDING = 1e-14, 1e-12


@final
@dataclass(frozen=True, eq=False, repr=False)
class PhaseLaw(Transformed):
    """hc(s) = alpha (s - generator)^-1 1."""

    alpha: Host
    generator: Host

    @cached_property
    def _visited(self) -> tuple[Host, Host]:
        kept = _closure(self.alpha > 0, self.generator)
        return self.alpha[kept], self.generator[np.ix_(kept, kept)]

    @cached_property
    def _triangular(self) -> tuple[Host, Host, Host]:
        """With T = U R U*: alpha U, R and U*. Unlike eigenvectors, this form always exists."""
        alpha, rates = self._visited
        triangle, basis = linalg.schur(rates, output="complex")
        return alpha @ basis, triangle, basis.conj().T

    def _resolvent(self, s: Array, column: Host) -> Array:
        """alpha (s - T)^-1 column, by back substitution."""
        device, (row, triangle, inverse) = device_of(s), self._triangular
        xp, right, parts = device.xp, (inverse @ column).tolist(), []
        flat = xp.reshape(s, (-1,))
        for part in device.tiles(flat.shape[0], row.size // 4):
            points = flat[part]
            solution: dict[int, Array] = {}
            for i in reversed(range(row.size)):
                coupled = (i + 1 + np.flatnonzero(triangle[i, i + 1 :])).tolist()
                known = sum(complex(triangle[i, j]) * solution[j] for j in coupled)
                solution[i] = (right[i] + known) / (points - complex(triangle[i, i]))
            parts.append(sum(complex(row[i]) * solution[i] for i in solution))
        return xp.reshape(device.join(parts), s.shape) if parts else s

    def tail_transform(self, s: Array) -> Array:
        return self._resolvent(s, np.ones(self._visited[0].size))

    def stieltjes(self, s: Array) -> Array:
        return self._resolvent(s, -self._visited[1].sum(axis=1))

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        """k! alpha (-T)^-k 1."""
        vector, rates = self._visited
        factors = linalg.lu_factor(-rates.T)
        for k in range(1, order + 1):
            vector = k * linalg.lu_solve(factors, vector, check_finite=False)
        return exact([vector.sum()], _SOLVE_ROUNDING * order)

    def density_at_zero(self) -> Estimate:
        return exact([max(0.0, -self.alpha @ self.generator.sum(axis=1))])

    @property
    def decay(self) -> float:
        return float(-self._triangular[1].diagonal().real.max())

    @property
    def cost(self) -> float:
        return max(1.0, np.count_nonzero(self._triangular[1]) / 40)


def _closure(marked: Host, rates: Host) -> Host:
    """The phases that can be reached from the `marked` ones."""
    while (grown := marked | (rates[marked] > 0).any(axis=0)).sum() > marked.sum():
        marked = grown
    return marked


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class PhaseType(Distribution):
    """The time until a Markov chain leaves its phases.

    It starts in phase i with probability `alpha[i]`. `generator` holds the rates between
    phases, and on its diagonal minus each phase's total rate, which includes that of leaving.

    >>> print(round(gi.PhaseType(alpha=[1, 0], generator=[[-2, 2], [0, -4]]).mean(), 9))
    0.75
    """

    alpha: Host
    generator: Host

    @by_name
    def __init__(self, *, alpha: Any, generator: Any) -> None:
        alpha, rates = checks.probabilities("alpha", alpha), checks.numbers("generator", generator)
        if rates.shape != (alpha.size, alpha.size):
            raise ValueError(
                f"`generator` must have shape {(alpha.size,) * 2}, to match `alpha`, but has "
                f"shape {rates.shape}."
            )
        checks.at_most("phases", alpha.size, _MOST_PHASES, "Use `FromTransform`.")
        signs = np.where(np.eye(alpha.size, dtype=bool), rates < 0, rates >= 0) & np.isfinite(rates)
        checks.require("generator", rates, signs, "negative on its diagonal, at least 0 elsewhere")
        sums, noise = rates.sum(axis=1), -_ROW_ROUNDING * rates.diagonal()
        checks.require("the generator's row sums", sums, sums <= noise, "at most 0")
        if not _closure(sums < -noise, rates.T).all():
            raise ValueError("`generator` must let every phase lead out, but some never do.")
        self._store(alpha=alpha, generator=rates)

    @cached_property
    def _law(self) -> PhaseLaw:
        return PhaseLaw(self.alpha, self.generator)
