"""xarray in, xarray out."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.checks import to_host
from .._base.extras import optional
from .._base.types import Array
from .arguments import Batch, is_labelled


def without_labels(arrays: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    """Arrays whose last axes are the intervals, broadcast by name, and the labels of the rest.

    A DataArray without the first one's last dimension is taken as constant along it.
    """
    xr = optional("xarray", "xarray", "A labelled result")
    named = {name: array for name, array in arrays.items() if is_labelled(array)}
    intervals = next(iter(named.values())).dims[-1]
    aligned = [
        a.transpose(..., intervals) for a in xr.broadcast(*xr.align(*named.values(), join="exact"))
    ]
    plain = arrays | {name: array.data for name, array in zip(named, aligned, strict=True)}
    first = aligned[0].isel({intervals: 0}, drop=True)
    shape = np.broadcast_shapes(first.shape, *(np.shape(a)[:-1] for a in plain.values()))
    dims = [f"scenario_{axis}" for axis in range(len(shape) - first.ndim)] + list(first.dims)
    coords = {
        k: c
        for k, c in first.coords.items()
        if all(first.sizes[d] == shape[dims.index(d)] for d in c.dims)
    }
    return plain, xr.DataArray(np.broadcast_to(False, shape), dims=dims, coords=coords)


def compute(
    unlabelled: Callable[[dict[str, Any]], list[Array]],
    coordinates: dict[str, Any],
    batch: Batch,
    grid: bool,
) -> list[Array]:
    """Each coordinate's dimensions follow those of the scenarios. A plain array gets its name."""
    xr = optional("xarray", "xarray", "A labelled result")
    names = (
        ["scenario"]
        if len(batch.shape) == 1
        else [f"scenario_{n}" for n in range(len(batch.shape))]
    )
    leading = xr.DataArray(np.broadcast_to(False, batch.shape), dims=names)
    leading = batch.labels if batch.keeps_axes and batch.labels is not None else leading
    arrays: dict[str, Any] = {}
    for name, array in coordinates.items():
        taken = {dim for earlier in (leading, *arrays.values()) for dim in earlier.dims}
        if not isinstance(array, xr.DataArray):
            ndim = np.ndim(array)
            dims = [name] if ndim == 1 else [f"{name}_{axis}" for axis in range(ndim)]
            if not grid and ndim:  # paired points follow the labelled argument's last axes
                others = [
                    a
                    for a in (*coordinates.values(), *arrays.values())
                    if is_labelled(a) and a.ndim
                ]
                dims = (dims + list(others[0].dims if others else ()))[-ndim:]
            array = xr.DataArray(array, dims=dims)
        if grid:
            array = array.rename({dim: f"{name}_{dim}" for dim in array.dims if dim in taken})
            if array.ndim == 1 and array.dims[0] not in array.coords and array.chunks is None:
                values = to_host(array.data)  # a window is labelled by its start
                values = values if name == "s" else values.real
                array = array.assign_coords({array.dims[0]: (array.dims, values, array.attrs)})
        arrays[name] = array
    if grid:
        dims = [dim for array in arrays.values() for dim in array.dims]
    else:
        aligned = xr.broadcast(*xr.align(*arrays.values(), join="exact"))
        arrays, dims = dict(zip(arrays, aligned, strict=True)), list(aligned[0].dims)
    dims = [*leading.dims, *dims]
    coords = {
        key: coord for array in (leading, *arrays.values()) for key, coord in array.coords.items()
    }
    return [
        xr.DataArray(
            answer,
            dims=dims + [f"component_{axis}" for axis in range(answer.ndim - len(dims))],
            coords=coords,
        )
        for answer in unlabelled({name: array.data for name, array in arrays.items()})
    ]
