"""A place where arrays live: a namespace, a device in it, and a memory budget."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import array_api_compat as compat
import numpy as np

from .._base.checks import to_host
from .._base.grouping import padded_groups, sums_by
from .._base.types import Array, Host

#: Very unequal sums are made on the host, if padding would take this many times the room.
_MOST_PADDING = 8


@dataclass(frozen=True)
class Device:
    name: str
    xp: Any
    handle: Any = None
    #: The number of elements in one temporary array. On a CPU, what stays in cache.
    tile: int = 2**17
    #: Fused kernels that replace the portable twins.
    kernels: Any = None

    @property
    def is_host(self) -> bool:
        return self.xp is np

    @property
    def has_views(self) -> bool:
        """Whether an array can be seen as one of another dtype, which the array API lacks."""
        return self.name in ("numpy", "cupy")

    def active(self) -> Any:
        """A context in which work goes to this device. CuPy follows the current one, not data."""
        return self.handle if self.name == "cupy" else nullcontext()

    def put(self, values: Host) -> Array:
        """Upload. NumPy's dtypes carry over, so nothing drops to single precision."""
        if self.is_host:
            return np.asarray(values)
        with self.active():
            # CuPy copies anyway. Other libraries may share the memory of an array on the host.
            own = np.array(values, order="C", copy=None if self.name == "cupy" else True)
            return self.xp.asarray(own, device=self.handle)

    def put_complex(self, values: Host) -> Array:
        values = np.asarray(values, dtype=complex)
        return values if self.xp is np else self.put(values)

    def adopt(self, array: Array) -> Array:
        """Move an array here from wherever it is."""
        there = device_of(array)
        is_here = there.xp is self.xp and there.handle == self.handle
        return array if is_here else self.put(to_host(array))

    def zeros(self, shape: tuple[int, ...], *, is_complex: bool = False) -> Array:
        dtype = self.xp.complex128 if is_complex else self.xp.float64
        return self.xp.zeros(shape, dtype=dtype, device=self.handle)

    def take(self, array: Array, indices: Host, axis: int = 0) -> Array:
        if self.is_host:
            return array.take(indices, axis)
        return self.xp.take(array, self.put(indices), axis=axis)

    def with_rows(self, array: Array, rows: Host, others: Array) -> Array:
        """`array` with `others` in the place of its distinct `rows`. It may be overwritten."""
        if self.has_views:
            array[self.put(rows), ...] = others
            return array
        places = np.arange(array.shape[0])  # the array API has no scatter
        places[rows] = places.size + np.arange(rows.size)
        return self.take(self.join([array, others]), places)

    def join(self, arrays: list[Array], axis: int = 0) -> Array:
        return arrays[0] if len(arrays) == 1 else self.xp.concat(arrays, axis=axis)

    def clip(self, array: Array, low: float, high: float) -> Array:
        """Unlike array-api-compat's `clip`, this never waits for the device."""
        if self.is_host:
            return np.clip(array, low, high)
        return self.xp.minimum(self.xp.maximum(array, self.put(low)), self.put(high))

    def tiles(self, count: int, elements_each: int, least: int = 1) -> list[slice]:
        """Slices of range(count), each with about one tile of elements."""
        return list(slices(count, max(least, self.tile // max(1, elements_each))))


HOST = Device("numpy", np)


def slices(count: int, size: int) -> Iterator[slice]:
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def swapped(array: Array, axis: int) -> Array:
    """`array` with `axis` and the last axis exchanged."""
    if isinstance(array, np.ndarray):
        return array.swapaxes(axis, -1)
    order = list(range(array.ndim))
    order[axis], order[-1] = order[-1], axis
    return device_of(array).xp.permute_dims(array, tuple(order))


def device_of(array: Any) -> Device:
    """The device that holds `array`. Lists and numbers are on the host."""
    if type(array) is np.ndarray:  # by far the commonest, and the other tests are slow
        return HOST
    if isinstance(array, np.ndarray | np.generic) or not compat.is_array_api_obj(array):
        return HOST
    name = type(array).__module__.partition(".")[0]
    return Device(name, compat.array_namespace(array), compat.device(array), tile=2**20)


def sums_on(device: Device, owners: Host, table: Array, size: int, weights: Host) -> Array:
    """`sums_by` for a table on `device`."""
    counts = np.bincount(owners, minlength=size)
    if device.is_host or size * counts.max(initial=1) > _MOST_PADDING * owners.size:
        return device.put(sums_by(owners, to_host(table), size, weights))
    if np.array_equal(owners, np.arange(size)):
        return device.put(weights[:, None]) * table
    # Each sum gets as many rows as the longest. Those that pad it have the weight 0.
    members, is_real = padded_groups(owners, size)
    shares = device.put(np.where(is_real, weights[members], 0)[:, None, :])
    rows = device.xp.reshape(device.take(table, members.ravel()), (*members.shape, -1))
    return (shares @ rows)[:, 0, :]
