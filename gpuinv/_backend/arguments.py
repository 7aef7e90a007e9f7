"""Arguments of any array type: telling them apart, keeping them, and batches of scenarios."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.checks import numbers, to_host
from .._base.types import Host
from . import selection
from .device import device_of

#: Up to this many points are simply copied from a GPU: 512 kB take as long as a few launches.
_FEW_POINTS = 2**16


def is_labelled(array: Any) -> bool:
    return "xarray" in sys.modules and isinstance(array, sys.modules["xarray"].DataArray)


def is_lazy(array: Any) -> bool:
    data = array.data if is_labelled(array) else array
    return "dask.array" in sys.modules and isinstance(data, sys.modules["dask.array"].Array)


@dataclass(frozen=True)
class Batch:
    """Arrays that describe scenarios. All but their last axes are the scenarios' shape."""

    arrays: dict[str, Any]
    #: Whether the result has those axes. If not, one computation sees all scenarios.
    keeps_axes: bool = False
    #: An array on the device where the result belongs, and a DataArray with the axes' labels.
    like: Any = None
    labels: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(next(iter(self.arrays.values())).shape[:-1]) if self.keeps_axes else ()

    def flattened(self) -> dict[str, Host]:
        """On the host, with one axis of scenarios."""
        arrays = {n: numbers(n, a) for n, a in self.arrays.items()}
        return {name: array.reshape(-1, array.shape[-1]) for name, array in arrays.items()}


NO_BATCH = Batch({})


def snapshot(name: str, array: Any, dtype: type = float) -> Any:
    """A copy of an argument that an immutable object can keep, in its own array type."""
    if is_lazy(array):
        return array
    if is_labelled(array):
        return array.copy()
    if (device := device_of(array)).is_host:
        return numbers(name, array, dtype).copy()
    with device.active():
        return device.xp.asarray(array, copy=True)


def is_large_on_gpu(array: Any) -> bool:
    """Whether it is a CuPy array of real numbers that is worth not copying."""
    is_cupy = device_of(array).name == "cupy"
    return bool(is_cupy and array.size > _FEW_POINTS and array.dtype.kind in "fiu")


def to_check(name: str, array: Any, dtype: type = float) -> Host:
    """What a check of range must see: all points, or the extremes of many on a GPU."""
    if is_large_on_gpu(array):
        with (device := device_of(array)).active():
            array = device.xp.stack([device.xp.nanmin(array), device.xp.nanmax(array)])
    return numbers(name, array, dtype).ravel()


def contents(array: Any) -> tuple[Any, ...]:
    """What two arrays share exactly when they are equal. A lazy one is not computed."""
    if is_lazy(array):
        return (array.data.name if is_labelled(array) else array.name,)
    values = to_host(array)
    return values.shape, values.tobytes()


def packed(name: str, first: Any, other_name: str, second: Any) -> Any:
    """Two real arguments that broadcast, as the one coordinate first + i second."""
    if is_labelled(first) and is_labelled(second):
        second = _paired_with(name, first, other_name, second)
    given = {name: first, other_name: second}
    if any(is_lazy(array) or is_labelled(array) for array in given.values()):
        real, imag = (
            a if is_lazy(a) or is_labelled(a) else numbers(n, a) for n, a in given.items()
        )
        return real.astype(complex) + 1j * imag.astype(complex)
    real, imag = (numbers(n, array) for n, array in given.items())
    try:
        both = np.empty(np.broadcast_shapes(real.shape, imag.shape), dtype=complex)
    except ValueError:
        raise ValueError(
            f"`{name}` of shape {real.shape} and `{other_name}` of shape {imag.shape} "
            "must broadcast."
        ) from None
    both.real, both.imag = real, imag
    return selection.home_of(given).put(both)


def _paired_with(name: str, first: Any, other_name: str, second: Any) -> Any:
    """`second` with the labels of `first`, where theirs differ, as for t[:-1] and t[1:].

    xarray itself would keep only the labels that both have, and pair each with itself.
    """
    for dim in set(first.dims) & set(second.dims):
        if first.sizes[dim] != second.sizes[dim]:
            raise ValueError(
                f"`{name}` and `{other_name}` must have the same length along {dim!r}, but have "
                f"{first.sizes[dim]} and {second.sizes[dim]}."
            )
        is_indexed = dim in first.indexes and dim in second.indexes
        if is_indexed and set(first.indexes[dim]) != set(second.indexes[dim]):
            second = second.drop_vars([key for key, c in second.coords.items() if dim in c.dims])
    return second
