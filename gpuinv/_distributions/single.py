"""The protocol of a single law: all that a queue may ask of a service time or of a start.

A new law must give `tail_transform` and the hooks of `Law`, most of which the bases
`Transformed`, `Generated` and `OneTable` supply. The other members have safe defaults, and each
one that is overridden unlocks something:

    decay                      tilts, so that small tails keep their digits
    atoms                      the exact chains for service times on a lattice
    is_rough, point_masses     a self-check that expects jumps and kinks
    leaves                     a look at the ripples of each part of a mixture
    cost                       effort limits that count the true price of a value
    resolved_tail_transform    quiet far nodes, for a law with jumps or kinks

None of this is released. Users hold a `Distribution`, and `law_of` leads from it to here.
"""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from .._backend.device import HOST, device_of
from .._base import checks
from .._base.accuracy import Estimate, Tolerance
from .._base.types import EPS, Array, Host
from .goal import ONE_ROW, Goal, unnamed
from .jumps import PointMasses
from .law import Law

#: The `cost` of a transform whose every call is itself a checked computation; a rough ratio.
SOLVED_COST = 1000.0
#: What a queue asks of an input that is itself computed: ten digits of a size or a transform.
_FOR_A_SIZE, _FOR_A_TRANSFORM = Tolerance(0, 1e-10), Tolerance(1e-10)
#: The mass at 0 gets two more, since an inversion amplifies its error.
_FOR_AN_ATOM = Tolerance(1e-12)
#: The rounding of a transform's formula, relative to its value; a margin over a dozen operations.
_FORMULA_ROUNDING = 32 * EPS


class SingleLaw(Law):
    """One law on [0, inf), without an index."""

    @abstractmethod
    def tail_transform(self, s: Array) -> Array:
        """hc(s) = (1 - E exp(-s X)) / s, the Laplace transform of the tail, on s's device."""

    def stieltjes(self, s: Array) -> Array:
        """h(s) = E exp(-s X). Overridden where a small value can keep its digits."""
        return 1 - s * self.tail_transform(s)

    @property
    def keeps_small_transforms(self) -> bool:
        """Whether `stieltjes` is right relative to its own size."""
        return type(self).stieltjes is not SingleLaw.stieltjes

    def resolved_tail_transform(self, s: Array, phase: float) -> Array:
        """hc(s), less any oscillation exp(-s x) with |s| x much above `phase`.

        Nodes that cannot resolve such a term would turn it into noise.
        """
        return self.tail_transform(s)

    @property
    def decay(self) -> float:
        """hc is analytic, and can be evaluated, for Re s > -decay."""
        return 0.0

    @property
    def is_rough(self) -> bool:
        """Whether the tail has a jump or a kink at some x > 0."""
        return False

    @property
    def cost(self) -> float:
        """The time that one value of hc takes, relative to a closed form."""
        return 1.0

    @property
    def atoms(self) -> tuple[Host, Host] | None:
        """Ascending values and their probabilities, if those are the whole law."""
        return None

    @property
    def point_masses(self) -> PointMasses:
        """The atoms, or the heavier ones, whether or not they are the whole law."""
        values, masses = self.atoms or (np.zeros(1), np.array([self.mass_at_zero]))
        return PointMasses.merged(values, masses)

    @property
    def unlisted(self) -> float:
        """The mass of a far tail that `atoms` leaves out."""
        return 0.0

    @property
    def leaves(self) -> list["SingleLaw"]:
        """The laws that this one is mixed or summed from."""
        return [self]

    @property
    def mass_at_zero(self) -> float:
        return 0.0

    @property
    def scale(self) -> float:
        return self.moment(1) or 1.0

    @cached_property
    def _known_moments(self) -> dict[int, float]:
        return {0: 1.0}

    def moment(self, order: int) -> float:
        """E X^order as a number. A miss warns."""
        if order not in self._known_moments:
            tolerance = _FOR_A_SIZE
            goal = Goal(HOST, tolerance.allowed)
            with np.errstate(all="ignore"):
                found = self.moments(ONE_ROW, order, goal)
            goal.judge(found, ONE_ROW, order)
            goal.warn(tolerance, unnamed, "the order of an input's moment")
            if tolerance.missed(found)[0]:  # not kept, so that each use warns
                return float(found.value[0])
            self._known_moments[order] = float(found.value[0])
        return self._known_moments[order]

    def density_at_zero(self) -> Estimate:
        return self.pairs("density", ONE_ROW, ONE_ROW, Goal(HOST, _FOR_A_SIZE.allowed))

    def scales(self, rows: Host) -> Host:
        return np.full(rows.size, self.scale)

    def transforms(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        return _evaluated(self.tail_transform(goal.device.put(s)), 0.0)

    def stieltjes_table(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        floor = 0.0 if self.keeps_small_transforms else _FORMULA_ROUNDING
        return _evaluated(self.stieltjes(goal.device.put(s)), floor)


def solved_tail_transform(law: Law, row: Host, s: Array) -> Array:
    """hc for a law whose transform is itself computed to a tolerance. A miss warns."""
    device, points = device_of(s), checks.to_host(s).ravel()
    tolerance = _FOR_A_TRANSFORM
    goal = Goal(device, tolerance.allowed)
    found = law.transforms(row, points, goal)
    goal.judge(found._replace(error=found.error * np.abs(points)), row, points)
    goal.warn(tolerance, unnamed, "an input's transform, Re s")
    return device.put_complex(found.value.reshape(s.shape))


def solved_mass_at_zero(law: SingleLaw) -> float:
    goal = Goal(HOST, _FOR_AN_ATOM.allowed)
    return float(law.pairs("cdf", ONE_ROW, ONE_ROW, goal).value[0])


def _evaluated(values: Array, floor: float) -> Estimate:
    value = checks.to_host(values)[None, :]
    error = np.where(np.isfinite(value), _FORMULA_ROUNDING * np.abs(value) + floor, np.inf)
    return Estimate(value, error, "The transform diverges, or is not known, at this Re s < 0.")
