"""xarray in, xarray out."""

from typing import Any

import numpy as np

from .._base.extras import optional
from .._base.types import Array
from .lazy import Eager


def compute(unlabelled: Eager, coordinates: dict[str, Any], grid: bool) -> list[Array]:
    xr = optional("xarray", "xarray", "A labelled result")
    arrays: dict[str, Any] = {}
    for name, array in coordinates.items():
        taken = {dim for earlier in arrays.values() for dim in earlier.dims}
        if not isinstance(array, xr.DataArray):
            ndim = np.ndim(array)
            dims = [name] if ndim == 1 else [f"{name}_{axis}" for axis in range(ndim)]
            if not grid and ndim:  # paired points follow the labelled argument's last axes
                labelled = next(a for a in coordinates.values() if isinstance(a, xr.DataArray))
                dims = (dims + list(labelled.dims))[-ndim:]
            array = xr.DataArray(array, dims=dims)
        if grid:
            array = array.rename({dim: f"{name}_{dim}" for dim in array.dims if dim in taken})
            if array.ndim == 1 and array.dims[0] not in array.coords and array.chunks is None:
                array = array.assign_coords({array.dims[0]: (array.dims, array.data, array.attrs)})
        arrays[name] = array
    if grid:
        dims = [dim for array in arrays.values() for dim in array.dims]
    else:
        aligned = xr.broadcast(*xr.align(*arrays.values(), join="exact"))
        arrays, dims = dict(zip(arrays, aligned, strict=True)), list(aligned[0].dims)
    coords = {key: coord for array in arrays.values() for key, coord in array.coords.items()}
    return [
        xr.DataArray(
            answer,
            dims=dims + [f"component_{axis}" for axis in range(answer.ndim - len(dims))],
            coords=coords,
        )
        for answer in unlabelled({name: array.data for name, array in arrays.items()})
    ]
