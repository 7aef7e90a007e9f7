"""Laws on evenly spaced values without an end, such as a Poisson or a Zipf law, as times."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, final

import numpy as np
from scipy import special

from .._backend.device import HOST
from .._base import checks
from .._base.accuracy import DEFAULT_ATOL, Estimate, Tolerance, exact
from .._base.types import TINY, Array, Host
from .._distributions.counts import tails_of
from .._distributions.goal import ONE_ROW, Goal, Kind, convert
from .._distributions.jumps import PointMasses
from .._distributions.octaves import extrapolated
from .._distributions.single import SingleLaw
from .atoms import Atoms
from .formula import quiet_scipy
from .scipy_continuous import describe_scipy

#: The list of values stops here, which takes about a second to transform; measured.
_LONGEST_LIST = 2**18
#: Probabilities below this have underflowed, so a list that reaches them is the whole law.
_UNDERFLOW = TINY
#: A list of _LONG_LIST values may stop once the mass beyond it is below _SMOOTHED_MASS. That
#: mass is still counted, but not at its exact places.
_LONG_LIST, _SMOOTHED_MASS = 2**13, 1e-14
#: The mass that the exact chains may leave out, and count as error: far below round-off.
_UNLISTED = 1e-20
#: The error of the probabilities of a count that gpuinv computed, near its round-off.
_COMPUTED_ERROR = 1e-13
#: Octaves of the far tail. Beyond 2^100 values, the moments are extrapolated.
_FAR_OCTAVES = 100
#: The masses must sum to 1 within the first, which allows for the quadrature of the far ones. The
#: second is the relative rounding of a sum over the list.
_MASS_ERROR, _SUM_ROUNDING = 1e-9, 1e-13


class Counted(SingleLaw):
    """The transform comes from a list of atoms. Probabilities and moments do not rely on it."""

    @property
    @abstractmethod
    def _listed(self) -> Atoms: ...

    def tail_transform(self, s: Array) -> Array:
        return self._listed.tail_transform(s)

    def resolved_tail_transform(self, s: Array, phase: float) -> Array:
        return self._listed.resolved_tail_transform(s, phase)

    @property
    def is_rough(self) -> bool:
        return True

    @property
    def point_masses(self) -> PointMasses:
        return self._listed.point_masses

    @property
    def cost(self) -> float:
        return self._listed.cost

    @property
    def mass_at_zero(self) -> float:
        return self._listed.mass_at_zero

    @cached_property
    def scale(self) -> float:
        values, probs = self._listed.atoms
        return float(values[np.argmax(np.cumsum(probs) > (1 + self.mass_at_zero) / 2)]) or 1.0


@final
@dataclass(frozen=True, eq=False, repr=False)
class ComputedCount(Counted):
    """A count that a model gave, such as a queue length."""

    count: SingleLaw

    @cached_property
    def _listed(self) -> Atoms:
        goal, size = Goal(HOST, Tolerance(10 * _COMPUTED_ERROR).allowed), 16
        while (
            self.count.at("sf", ONE_ROW, np.array([float(size)]), goal).value[0] > _COMPUTED_ERROR
        ):
            size *= 2
            checks.at_most("values of a count", size, _LONGEST_LIST, "Use a continuous law.")
        values = np.arange(2.0 * size)
        return Atoms(values, self.count.at("density", 0 * values, values, goal).value)

    @property
    def atoms(self) -> tuple[Host, Host]:
        return self._listed.atoms

    @property
    def unlisted(self) -> float:
        return _COMPUTED_ERROR * float(self.support(ONE_ROW)[1][0] > self._listed.values[-1])

    @property
    def decay(self) -> float:
        return 0.0 if self.unlisted else self._listed.decay

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        return exact(0 * x) if kind == "density" else self.count.at(kind, rows, x, goal)

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        return self.count.moments(rows, order, goal)

    def quantiles(self, upper: bool, rows: Host, q: Host, goal: Goal) -> Estimate:
        return self.count.quantiles(upper, rows, q, goal)

    def support(self, rows: Host) -> tuple[Host, Host]:
        return self.count.support(rows)


@final
@dataclass(frozen=True, eq=False, repr=False)
class ScipyCount(Counted):
    """`least` + k has the probability `pmf(first + k)`, for k = 0, 1, ..."""

    #: A SciPy law on the whole numbers, without its `loc`.
    source: Any
    first: float
    least: float

    def __repr__(self) -> str:
        return f"{describe_scipy(self.source)} + {self.least - self.first:g}"

    def _pmf(self, k: Host) -> Host:
        with quiet_scipy():
            return np.nan_to_num(self.source.pmf(self.first + k))

    @cached_property
    def _near(self) -> Host:
        """The probabilities of k = 0, 1, ..., until they underflow or are nearly smooth."""
        size = 64
        while True:
            probs = self._pmf(np.arange(float(size)))
            last = probs[-size // 8 :].max()
            is_done = last < _UNDERFLOW or (size >= _LONG_LIST and last * size < _SMOOTHED_MASS)
            if (is_done and probs.sum() > 0.5) or size >= _LONGEST_LIST:
                return probs
            size *= 2

    @cached_property
    def _far(self) -> tuple[Host, Host]:
        """The rest as Gauss nodes and masses (octaves, nodes): a sum is nearly an integral."""
        nodes, weights = special.roots_legendre(16)
        starts = (self._near.size - 0.5) * 2.0 ** np.arange(_FAR_OCTAVES)[:, None]
        k = starts * (3 + nodes) / 2
        below, share = np.divmod(k, 1)
        masses = self._pmf(below) ** (1 - share) * self._pmf(below + 1) ** share
        masses = masses * weights * starts / 2 * (self._near[-1] > _UNDERFLOW)
        return self.least + k, np.where(np.logical_and.accumulate(masses[:, -1:] < 1), masses, 0)

    def check(self) -> None:
        """Refuse a law whose list would misplace more than the default tolerance."""
        far = self._far[1]
        if far.max() > DEFAULT_ATOL or not abs(self._near.sum() + far.sum() - 1) < _MASS_ERROR:
            raise ValueError(
                f"{self!r} has a mass of {abs(1 - self._near.sum()):.1e} beyond its first "
                f"{self._near.size:,} values, which is too much to list. Use a continuous law."
            )

    @cached_property
    def _listed(self) -> Atoms:
        values = np.append(self.least + np.arange(self._near.size), self._far[0])
        return Atoms(values, np.append(self._near, self._far[1]))

    @cached_property
    def _head(self) -> Atoms:
        """All but a mass of _UNLISTED, or as much of that as has its exact places."""
        count = 1 + int(np.sum(tails_of(self._near) > _UNLISTED))
        return Atoms(self.least + np.arange(count), self._near[:count])

    @property
    def atoms(self) -> tuple[Host, Host] | None:
        """Only for a light tail: what a heavy one leaves out would still weigh in moments."""
        return self._head.atoms if self._far[1][4:].sum() < _UNDERFLOW else None

    @property
    def unlisted(self) -> float:
        return _UNLISTED + float(self._far[1].sum())

    @property
    def leaves(self) -> list[SingleLaw]:
        return [self._head]

    @property
    def decay(self) -> float:
        """A theta for which exp(theta x) P(X = x) is negligible where the list ends."""
        if self._far[1].any():
            return 0.0
        values, probs = self._listed.atoms
        return float(min(0.93 * -np.log(probs[-1]) / values[-1], self._listed.decay))

    @property
    def is_formula(self) -> bool:
        return True

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        if kind == "density":
            return exact(0 * x)
        domain: Kind = "cdf" if kind == "cdf" else "sf"
        value, error, _ = self._listed.pairs(domain, rows, x, goal)
        is_far = x > self.least + self._near.size - 1
        error = error + _UNDERFLOW * (x >= self.least) + is_far * self._far[1].max()
        cause = "The tail is listed only as far as floats reach; ask for a smaller x."
        return convert(domain, kind, Estimate(value, error, cause))

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        near = self._near @ (self.least + np.arange(self._near.size)) ** order
        values, masses = self._far
        octaves = np.exp(order * np.log(values) + np.log(masses)).sum(axis=1)
        total = near + octaves.sum()
        last = int(np.sum(masses.min(axis=1) > _UNDERFLOW)) - 1
        # The midpoint rule errs by a part in about (order / size)^2 of the far tail.
        error = _SUM_ROUNDING * total + octaves[:2].sum() * (order / self._near.size) ** 2
        return extrapolated(total, octaves, max(last, 0), error, floor=_SUM_ROUNDING * near)

    def support(self, rows: Host) -> tuple[Host, Host]:
        return np.full(rows.size, self.least), np.full(rows.size, np.inf)
