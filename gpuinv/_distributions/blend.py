"""A law that is one of several, drawn at random."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base.accuracy import Estimate
from .._base.types import Host
from .goal import Goal, Kind, blended, weighted_sum
from .law import Law


@dataclass(frozen=True, eq=False, repr=False)
class Blend(Law):
    """A mixture of laws or of whole families, which is linear in all but its quantiles."""

    #: Positive weights that sum to 1, and their laws.
    parts: tuple[tuple[float, Law], ...]

    def _blend(self, ask: Callable[[Law], Estimate]) -> Estimate:
        return weighted_sum([(weight, ask(law)) for weight, law in self.parts])

    @property
    def is_formula(self) -> bool:
        return all(law.is_formula for _, law in self.parts)

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        terms = [(weight, law.pairs(kind, rows, x, goal)) for weight, law in self.parts]
        return blended(kind, terms)

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        return self._blend(lambda law: law.moments(rows, order, goal))

    def transforms(self, rows: Host, s: Host, goal: Goal) -> Estimate:
        return self._blend(lambda law: law.transforms(rows, s, goal))

    def reach(self, rows: Host, log_floor: float) -> Host:
        return np.max([law.reach(rows, log_floor) for _, law in self.parts], axis=0)

    def scales(self, rows: Host) -> Host:
        return sum(weight * law.scales(rows) for weight, law in self.parts)

    def support(self, rows: Host) -> tuple[Host, Host]:
        ends = np.array([law.support(rows) for _, law in self.parts])
        return ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)
