"""A family of laws at the index values that the user gave, such as ``workload(t)``."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, final

import numpy as np

from .._backend.arguments import contents, is_lazy, snapshot, to_check
from .._backend.calls import Call, Options, compute
from .._base import checks
from .._base.accuracy import Estimate
from .._base.frozen import brief
from .._base.types import Array, Host
from .answers import Answers, Values
from .distribution import Distribution
from .goal import ONE_ROW, Goal, Kind
from .law import Law
from .single import SOLVED_COST, SingleLaw, solved_mass_at_zero, solved_tail_transform
from .statistic import Statistic


@final
@dataclass(frozen=True, eq=False, repr=False)
class Family(Distribution):
    """`_members` at the values `_points` of the index `_name`.

    With a single index value it is one law, and can be a queue's input.
    """

    _members: Law
    _name: str
    _points: Any
    #: The call that made it, with {} for the index.
    _origin: str

    def __post_init__(self) -> None:
        if not is_lazy(self._points):
            self._members.check_rows(to_check(self._name, self._points))
        self._store(_points=snapshot(self._name, self._points))

    def __repr__(self) -> str:
        return self._origin.replace("{}", f"{self._name}={brief(self._points)}")

    def _key(self) -> tuple[Any, ...]:
        return self._members, contents(self._points)

    def _ask(self, statistic: Statistic, points: dict[str, Any], options: Options) -> Any:
        def answer(call: Call) -> Values:
            return Answers(self._members, statistic, call, self._name).values()

        return compute(answer, {self._name: self._points} | points, options)

    @property
    def _is_count(self) -> bool:
        return self._members.is_discrete

    @cached_property
    def _law(self) -> "Member":
        return Member(self._members, only_row(self._name, checks.numbers(self._name, self._points)))


def only_row(name: str, values: Host) -> Host:
    """The index of a family that is used as an input, which must be a single value."""
    values = values.ravel()
    if values.size != 1 or np.isnan(values[0]):
        raise ValueError(
            f"An input must be one distribution, but this one has {name} = {brief(values)}. "
            f"Give it a single {name}."
        )
    return values


@final
@dataclass(frozen=True, eq=False, repr=False)
class Member(SingleLaw):
    """One row of a family, as a single law."""

    family: Law
    row: Host

    @property
    def is_discrete(self) -> bool:
        return self.family.is_discrete

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        return self.family.at(kind, np.repeat(self.row, x.size), x, goal)

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        return self.family.moments(self.row, order, goal)

    def support(self, rows: Host) -> tuple[Host, Host]:
        return self.family.support(np.repeat(self.row, rows.size))

    def tail_transform(self, s: Array) -> Array:
        return solved_tail_transform(self.family, self.row, s)

    @property
    def scale(self) -> float:
        return float(self.family.scales(self.row)[0])

    @property
    def cost(self) -> float:
        return SOLVED_COST

    @property
    def is_rough(self) -> bool:
        return bool(self.support(ONE_ROW)[0][0] > 0)

    @cached_property
    def mass_at_zero(self) -> float:
        return solved_mass_at_zero(self)
