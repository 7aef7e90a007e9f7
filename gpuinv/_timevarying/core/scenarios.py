"""The rates and speeds that a user gives, checked, in whatever kind of array they came."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._backend import selection
from ..._backend.arguments import Batch, contents, is_labelled, is_lazy
from ..._backend.device import device_of
from ..._backend.labelled import without_labels
from ..._backend.memory import reserve
from ..._base import checks
from ..._base.frozen import Frozen
from ..._base.types import Host

#: The bytes for each interval of each scenario: a copy of its rate, and of its speed.
_BYTES_PER_INTERVAL = 16
#: A warning lists this many scenarios, and counts the rest.
_MOST_LISTED = 5


@dataclass(frozen=True, eq=False, repr=False)
class Scenarios(Frozen):
    """`rates` and `speeds` are NumPy or Dask arrays that broadcast to shape + (intervals,).

    With many servers, `speeds` holds their numbers.
    """

    rates: Any
    speeds: Any
    #: An array on the device that they came from, and their labels if they had any.
    like: Any = None
    labels: Any = None

    @classmethod
    def of(cls, rates: Any, speeds: Any, intervals: int, capacity_name: str) -> "Scenarios":
        """From what a user gave. The values of a lazy array are checked when a chunk is used."""
        given, labels = {"rates": rates, capacity_name: speeds}, None
        is_batch = any(getattr(array, "ndim", 0) > 1 for array in given.values())
        if is_batch and any(map(is_labelled, given.values())):
            given, labels = without_labels(given)
        # A single schedule is a parameter, and has no say in the type of a result.
        home = selection.home_of({n: a for n, a in given.items() if is_batch and not is_lazy(a)})
        rates, speeds = (
            a if is_batch and is_lazy(a) else checks.numbers(n, a) for n, a in given.items()
        )
        if rates.ndim < 2:
            checks.vector("rates", rates)
        if rates.shape[-1] != intervals:
            raise ValueError(
                f"The lengths must match, but `durations` has {intervals} and `rates` has "
                f"{rates.shape[-1]} on its last axis."
            )
        try:
            shape = np.broadcast_shapes(rates.shape, speeds.shape)
        except ValueError:
            shape = ()
        if shape[-1:] != (intervals,):
            raise ValueError(
                f"`{capacity_name}` of shape {speeds.shape} must broadcast against `rates` of "
                f"shape {rates.shape}, "
                "whose last axis is the intervals. For one value in each scenario, add an "
                f"axis: {capacity_name}[:, None]."
            )
        found = cls(None, None, None if home.is_host else home.put(np.zeros(1)), labels)
        if not (is_lazy(rates) or is_lazy(speeds)):
            reserve(_BYTES_PER_INTERVAL * math.prod(shape), f"A batch of shape {shape}")
            for name, values in (("rates", rates), (capacity_name, speeds)):
                require_usable(name, values)
        found._store(rates=rates, speeds=speeds)
        return found

    def _key(self) -> tuple[Any, ...]:
        return contents(self.rates), contents(self.speeds)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.rates.shape, self.speeds.shape)[:-1]

    @property
    def is_lazy(self) -> bool:
        return is_lazy(self.rates) or is_lazy(self.speeds)

    def _spread(self) -> tuple[Any, Any]:
        shape = (*self.shape, self.rates.shape[-1])
        return np.broadcast_to(self.rates, shape), np.broadcast_to(self.speeds, shape)

    def take(self, index: Any) -> "Scenarios":
        index = index if isinstance(index, tuple) else (index,)
        index = tuple(checks.to_host(i) if hasattr(i, "shape") else i for i in index)
        np.broadcast_to(False, self.shape)[index]  # raises if it does not fit the scenario axes
        rates, speeds = (array[(*index, slice(None))] for array in self._spread())
        found = Scenarios(
            None, None, self.like, None if self.labels is None else self.labels[index]
        )
        found._store(rates=rates, speeds=speeds if self.speeds.ndim > 1 else self.speeds)
        return found

    def replaced(self, rates: Host, speeds: Host) -> "Scenarios":
        """With other intervals or capacities, given with one axis of scenarios or none."""
        found = Scenarios(None, None, self.like, self.labels)
        rates, speeds = (a.reshape(*self.shape, -1) if a.ndim > 1 else a for a in (rates, speeds))
        found._store(rates=rates, speeds=speeds)
        return found

    def shaped(self, values: Host) -> Any:
        """One value for each scenario, with the shape, the device and the labels of a result."""
        found = device_of(self.like).put(values.reshape(self.shape))
        return found if self.labels is None else self.labels.copy(data=found)

    def batch(self, keeps_axes: bool) -> Batch:
        rates, speeds = self._spread()
        numbers = np.arange(math.prod(self.shape)).reshape(*self.shape, 1)
        return Batch(
            {"rates": rates, "speeds": speeds, "numbers": numbers},
            keeps_axes,
            self.like,
            self.labels,
        )

    def on_host(self) -> dict[str, Host]:
        """The arrays of `batch`, computed, with one axis of scenarios."""
        return self.batch(True).flattened()


def name_scenarios(numbers: Host, shape: tuple[int, ...]) -> str:
    """Such as "scenario 3", or "scenarios (0, 1), (2, 0)", for numbers that count in C order."""
    places = np.column_stack(np.unravel_index(numbers[:_MOST_LISTED].astype(int), shape)).tolist()
    listed = ", ".join(str(place[0] if len(place) == 1 else tuple(place)) for place in places)
    more = f" and {numbers.size - _MOST_LISTED:,} more" if numbers.size > _MOST_LISTED else ""
    return f"scenario{'s' if numbers.size > 1 else ''} {listed}{more}"


def require_usable(
    name: str, values: Host, numbers: Host | None = None, shape: tuple[int, ...] = ()
) -> None:
    """Refuse a negative or NaN entry. For a chunk, `numbers` count its rows within `shape`."""
    if values.ndim and not values.strides[0]:  # one row that is broadcast
        values = values[:1]
    if name != "servers" and 0 <= values.min(initial=0) <= values.max(initial=0) < math.inf:
        return
    is_usable, allowed = np.isfinite(values) & (values >= 0), "finite and at least 0"
    if name == "servers":
        is_usable &= values == np.floor(values)
        allowed = "whole numbers of at least 0 (round a fractional roster first)"
    if is_usable.all():
        return
    *scenario, interval = np.argwhere(~np.atleast_1d(is_usable))[0].tolist()
    value, place = np.atleast_1d(values)[(*scenario, interval)], f"interval {interval}"
    if numbers is not None:
        scenario = (
            [int(i) for i in np.unravel_index(int(numbers[scenario[0]]), shape)] if shape else []
        )
    if scenario:
        place += f" of scenario {scenario[0] if len(scenario) == 1 else tuple(scenario)}"
    entry = (
        f"{name}{[*scenario, interval]} is {value:.15g} ({place})"
        if values.ndim
        else f"{name} is {value:.15g}"
    )
    raise ValueError(f"`{name}` must be {allowed}, but {entry}.")
