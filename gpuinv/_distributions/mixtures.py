"""Mixtures of laws."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, final

import numpy as np

from .._base import checks
from .._base.accuracy import Estimate
from .._base.types import Array, Host
from .atoms import Atoms
from .distribution import Distribution
from .gamma import Exponential
from .inputs import as_law
from .job import Job, Kind, log_sum, weighted_sum
from .law import Law


class Blend(Law):
    @property
    @abstractmethod
    def _parts(self) -> Sequence[tuple[float, Law]]:
        """Positive weights that sum to 1, and their laws."""

    def _blend(self, ask: Callable[[Law], Estimate]) -> Estimate:
        return weighted_sum([(weight, ask(law)) for weight, law in self._parts])

    @property
    def _is_formula(self) -> bool:
        return all(law._is_formula for _, law in self._parts)

    def _pairs(self, kind: Kind, rows: Host, x: Host, job: Job) -> Estimate:
        if kind != "logsf":
            found = self._blend(lambda law: law._pairs(kind, rows, x, job))
            return found if kind == "density" else found._replace(value=np.minimum(found.value, 1))
        terms = [(np.log(weight), law._pairs(kind, rows, x, job)) for weight, law in self._parts]
        return log_sum([part._replace(value=part.value + log) for log, part in terms])

    def _moments(self, rows: Host, order: int, job: Job) -> Estimate:
        return self._blend(lambda law: law._moments(rows, order, job))

    def _transforms(self, rows: Host, s: Host, job: Job) -> Estimate:
        return self._blend(lambda law: law._transforms(rows, s, job))

    def _scales(self, rows: Host) -> Host:
        return sum(weight * law._scales(rows) for weight, law in self._parts)

    def _support(self, rows: Host) -> tuple[Host, Host]:
        ends = np.array([law._support(rows) for _, law in self._parts])
        return ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)


class Mixed(Blend, Distribution):
    @property
    @abstractmethod
    def _parts(self) -> Sequence[tuple[float, Distribution]]: ...

    def _tail_transform(self, s: Array) -> Array:
        return sum(weight * law._tail_transform(s) for weight, law in self._parts)

    def _stieltjes(self, s: Array) -> Array:
        return sum(weight * law._stieltjes(s) for weight, law in self._parts)

    def _resolved_tail_transform(self, s: Array, phase: float) -> Array:
        return sum(weight * law._resolved_tail_transform(s, phase) for weight, law in self._parts)

    @property
    def _decay(self) -> float:
        return min(law._decay for _, law in self._parts)

    @property
    def _is_rough(self) -> bool:
        return any(law._is_rough for _, law in self._parts)

    @property
    def _cost(self) -> float:
        return max(max(law._cost for _, law in self._parts), len(self._parts) / 4)

    @property
    def _leaves(self) -> list[Distribution]:
        return [leaf for _, law in self._parts for leaf in law._leaves]

    @property
    def _mass_at_zero(self) -> float:
        return sum(weight * law._mass_at_zero for weight, law in self._parts)

    @property
    def _scale(self) -> float:
        positive = [(w, law._scale) for w, law in self._parts if law._mass_at_zero < 1] or [(1, 1)]
        return sum(w * scale for w, scale in positive) / sum(w for w, _ in positive)

    @cached_property
    def _atoms(self) -> tuple[Host, Host] | None:
        lists = [(weight, law._atoms) for weight, law in self._parts if law._atoms]
        if len(lists) < len(self._parts):
            return None
        values = np.concatenate([atoms[0] for _, atoms in lists])
        return Atoms(values, np.concatenate([w * atoms[1] for w, atoms in lists]))._atoms


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Mixture(Mixed):
    """`components[i]` with probability `probs[i]`.

    >>> print(gi.Mixture(probs=[0.5, 0.5], components=[1, gi.Exponential(mean=3)]).mean())
    2.0
    """

    probs: Host
    components: tuple[Distribution, ...]

    def __init__(self, *, probs: Any, components: Sequence[Any]) -> None:
        if not hasattr(components, "__len__"):
            raise TypeError(f"`components` must be a list of distributions, but is {components!r}.")
        laws = tuple(as_law(f"components[{i}]", law) for i, law in enumerate(components))
        self._store(probs=checks.probabilities("probs", probs), components=laws)
        checks.same_length(probs=self.probs, components=laws)

    @cached_property
    def _parts(self) -> list[tuple[float, Distribution]]:
        return [part for part in zip(self.probs.tolist(), self.components, strict=True) if part[0]]


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class HyperExponential(Mixed):
    """An exponential law of mean `means[i]`, with probability `probs[i]`.

    >>> print(gi.HyperExponential(probs=[0.25, 0.75], means=[1, 0.5]).mean())
    0.625
    """

    probs: Host
    means: Host

    def __init__(self, *, probs: Any, means: Any) -> None:
        means = checks.all_positive("means", checks.vector("means", means))
        self._store(probs=checks.probabilities("probs", probs), means=means)
        checks.same_length(probs=self.probs, means=means)

    @cached_property
    def _parts(self) -> list[tuple[float, Distribution]]:
        pairs = zip(self.probs.tolist(), self.means, strict=True)
        return [(prob, Exponential(mean=mean)) for prob, mean in pairs if prob]
