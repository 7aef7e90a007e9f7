"""The stretches that lead from an edge into its interval, solved for each vector of a basis."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...._base.types import Host
from ...._inversion.contours import Contour
from ..basis.families import Families
from ..basis.rates import RateNodes
from ..basis.steps import StepsInBasis
from ..march.scaling import Kinds
from ..march.step import March
from .survey import UnfitError

#: The bytes that an attempt keeps for later questions. A day of equal intervals takes a third.
_MOST_KEPT_BYTES = 2**25


class AtRates(NamedTuple):
    """Stretches of one length, at the Chebyshev nodes in the rate along the first axis."""

    contour: Contour
    length: float
    shift: float
    #: The points of the Cauchy sum in time, and rate hc(s): (rates, 1, nodes).
    points: Host
    inflows: Host
    #: B of (4) in docs/method.md, for each input of the basis: (rates, inputs, xi nodes).
    boundaries: Host


@dataclass(frozen=True, eq=False)
class Within:
    """No result depends on what is kept here."""

    march: March
    families: Families
    steps: StepsInBasis
    _kept: dict[tuple[int, float, bool], AtRates] = field(default_factory=dict)

    def stretches(self, family: int, length: float, *, is_whole: bool) -> AtRates:
        """Those that serve times from half of `length` on, or the whole interval alone."""
        key = family, length, is_whole
        if not (found := self._kept.get(key)):
            found = self._solved(*key)
            sizes = [own.boundaries.nbytes for own in (found, *self._kept.values())]
            if sum(sizes) <= _MOST_KEPT_BYTES:
                self._kept[key] = found
        return found

    def _solved(self, family: int, length: float, is_whole: bool) -> AtRates:
        march, states = self.march, self.steps.states
        contour = march.contour
        nodes: RateNodes | None = self.families.nodes[family]
        if not is_whole:
            low, high, _ = self.steps.series[family]
            contour = march.resolution.window_contour
            nodes = RateNodes.between(low, high, length, march.resolution)
        if not nodes:
            raise UnfitError
        kind = self.families.kinds.take(self.families.firsts[family])
        kinds = Kinds(*np.broadcast_arrays(*kind._replace(lengths=length, rates=nodes.rates)))
        distinct, tails, _, numbers = march.solved_kinds(kinds, contour)
        stretches = distinct[numbers]
        at_roots = march.line.carrier.continued(states[None], stretches.roots.reshape(1, -1))
        at_roots = at_roots.reshape(len(states), numbers.size, -1).swapaxes(0, 1)
        boundaries = stretches.boundary(at_roots, np.eye(len(states), 1))
        poles = stretches.poles(march.line.nodes, tails)
        return AtRates(
            contour, length, float(kind.shifts), *poles, np.ascontiguousarray(boundaries)
        )
