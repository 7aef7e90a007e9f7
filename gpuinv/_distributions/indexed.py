"""A family of laws at the index values that the user gave, such as ``workload(t)``."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, final

import numpy as np

from .._backend.calls import is_lazy
from .._backend.device import device_of
from .._base import checks
from .._base.accuracy import Estimate
from .._base.frozen import brief
from .._base.types import Array, Host
from .distribution import Distribution, solved_mass_at_zero, solved_tail_transform
from .job import ONE_ROW, Job, Kind
from .law import Law


@final
@dataclass(frozen=True, eq=False, repr=False)
class Indexed(Distribution):
    """With a single index value it is one law, and can be a queue's input."""

    _law: Law
    _name: str
    _points: Any
    #: The call that made it, with {} for the index.
    _origin: str

    def __post_init__(self) -> None:
        if is_lazy(self._points):
            return
        values = checks.numbers(self._name, self._points)
        self._law._check_rows(values.ravel())
        if hasattr(self._points, "dims"):
            self._store(_points=self._points.copy())
        elif (device := device_of(self._points)).is_host:
            self._store(_points=values)
        else:
            self._store(_points=device.xp.asarray(self._points, copy=True))

    def __repr__(self) -> str:
        return self._origin.replace("{}", f"{self._name}={brief(self._points)}")

    def _key(self) -> tuple[Any, ...]:
        if is_lazy(self._points):
            return self._law, id(self._points)
        values = checks.to_host(self._points)
        return self._law, values.shape, values.tobytes()

    @property
    def _family(self) -> tuple[Law, dict[str, Any]]:
        return self._law, {self._name: self._points}

    @cached_property
    def _row(self) -> Host:
        values = checks.numbers(self._name, self._points).ravel()
        if values.size != 1 or np.isnan(values[0]):
            raise ValueError(
                f"An input must be one distribution, but this one has {self._name} = "
                f"{brief(values)}. Give it a single {self._name}."
            )
        return values

    @property
    def _is_discrete(self) -> bool:
        return self._law._is_discrete

    def _pairs(self, kind: Kind, rows: Host, x: Host, job: Job) -> Estimate:
        return self._law._at(kind, np.repeat(self._row, x.size), x, job)

    def _moments(self, rows: Host, order: int, job: Job) -> Estimate:
        return self._law._moments(self._row, order, job)

    def _support(self, rows: Host) -> tuple[Host, Host]:
        return self._law._support(np.repeat(self._row, rows.size))

    def _tail_transform(self, s: Array) -> Array:
        return solved_tail_transform(self._law, self._row, s)

    @property
    def _scale(self) -> float:
        return float(self._law._scales(self._row)[0])

    @property
    def _cost(self) -> float:
        return 1000.0

    @property
    def _is_rough(self) -> bool:
        return bool(self._support(ONE_ROW)[0][0] > 0)

    @cached_property
    def _mass_at_zero(self) -> float:
        return solved_mass_at_zero(self)
