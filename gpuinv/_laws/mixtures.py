"""Mixtures of laws."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, final

import numpy as np

from .._base import checks
from .._base.types import Array, Host
from .._distributions.blend import Blend
from .._distributions.distribution import Distribution, law_of
from .._distributions.jumps import PointMasses, mixed_masses
from .._distributions.single import SingleLaw
from .atoms import Atoms
from .gamma import GammaLaw
from .inputs import as_distribution
from .parameters import by_name


@final
@dataclass(frozen=True, eq=False, repr=False)
class Mixed(Blend, SingleLaw):
    """A mixture of single laws."""

    parts: tuple[tuple[float, SingleLaw], ...]

    def tail_transform(self, s: Array) -> Array:
        return sum(weight * law.tail_transform(s) for weight, law in self.parts)

    def stieltjes(self, s: Array) -> Array:
        return sum(weight * law.stieltjes(s) for weight, law in self.parts)

    def resolved_tail_transform(self, s: Array, phase: float) -> Array:
        return sum(weight * law.resolved_tail_transform(s, phase) for weight, law in self.parts)

    @property
    def decay(self) -> float:
        return min(law.decay for _, law in self.parts)

    @property
    def is_rough(self) -> bool:
        return any(law.is_rough for _, law in self.parts)

    @property
    def cost(self) -> float:
        return max(max(law.cost for _, law in self.parts), len(self.parts) / 4)

    @cached_property
    def point_masses(self) -> PointMasses:
        return mixed_masses((weight, law.point_masses) for weight, law in self.parts)

    @property
    def unlisted(self) -> float:
        return sum(weight * law.unlisted for weight, law in self.parts)

    @property
    def leaves(self) -> list[SingleLaw]:
        return [leaf for _, law in self.parts for leaf in law.leaves]

    @property
    def mass_at_zero(self) -> float:
        return sum(weight * law.mass_at_zero for weight, law in self.parts)

    @property
    def scale(self) -> float:
        positive = [(w, law.scale) for w, law in self.parts if law.mass_at_zero < 1] or [(1, 1)]
        return sum(w * scale for w, scale in positive) / sum(w for w, _ in positive)

    @cached_property
    def atoms(self) -> tuple[Host, Host] | None:
        lists = [(weight, law.atoms) for weight, law in self.parts if law.atoms]
        if len(lists) < len(self.parts):
            return None
        values = np.concatenate([atoms[0] for _, atoms in lists])
        return Atoms(values, np.concatenate([w * atoms[1] for w, atoms in lists])).atoms


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Mixture(Distribution):
    """`components[i]` with probability `probs[i]`.

    >>> print(gi.Mixture(probs=[0.5, 0.5], components=[1, gi.Exponential(mean=3)]).mean())
    2.0
    """

    probs: Host
    components: tuple[Distribution, ...]

    @by_name
    def __init__(self, *, probs: Any, components: Sequence[Any]) -> None:
        if not hasattr(components, "__len__"):
            raise TypeError(f"`components` must be a list of distributions, but is {components!r}.")
        laws = tuple(as_distribution(f"components[{i}]", law) for i, law in enumerate(components))
        self._store(probs=checks.probabilities("probs", probs), components=laws)
        checks.same_length(probs=self.probs, components=laws)

    @cached_property
    def _law(self) -> Mixed:
        return mixed(self.probs, [law_of(component) for component in self.components])


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class HyperExponential(Distribution):
    """An exponential law of mean `means[i]`, with probability `probs[i]`.

    >>> print(gi.HyperExponential(probs=[0.25, 0.75], means=[1, 0.5]).mean())
    0.625
    """

    probs: Host
    means: Host

    @by_name
    def __init__(self, *, probs: Any, means: Any) -> None:
        means = checks.all_positive("means", checks.vector("means", means))
        self._store(probs=checks.probabilities("probs", probs), means=means)
        checks.same_length(probs=self.probs, means=means)

    @cached_property
    def _law(self) -> Mixed:
        return mixed(self.probs, [GammaLaw(mean, 1.0) for mean in self.means.tolist()])


def mixed(probs: Host, laws: Sequence[SingleLaw]) -> Mixed:
    return Mixed(tuple(part for part in zip(probs.tolist(), laws, strict=True) if part[0]))
