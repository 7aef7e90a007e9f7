"""Dask arrays in, a lazy Dask array out."""

import math
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._base.checks import numbers
from .._base.extras import optional
from .._base.types import Array, Host

Eager = Callable[[dict[str, Any]], list[Array]]

_POINTS_PER_TILE = 2**22


def compute(eager: Eager, coordinates: dict[str, Any], grid: bool) -> list[Array]:
    """One task per combination of the coordinates' chunks."""
    da = optional("dask.array", "dask", "A lazy result")
    # An empty request finds the dtype and a transform's own axes, and checks the arguments.
    samples = eager({name: np.empty(0) for name in coordinates})
    own_shape = samples[0].shape[len(coordinates) if grid else 1 :]

    chunked = [a for a in coordinates.values() if isinstance(a, da.Array)]
    spare = max(
        1024, _POINTS_PER_TILE // max(1, math.prod(math.prod(a.chunksize) for a in chunked))
    )
    arrays = []
    for name, array in coordinates.items():
        if not isinstance(array, da.Array):
            array = numbers(name, array, complex if np.iscomplexobj(array) else float)
            array = da.from_array(array, chunks=math.ceil(spare ** (1 / max(1, array.ndim))))
        arrays.append(array)
    if not grid:
        arrays = list(da.broadcast_arrays(*arrays))

    arguments, ndim = [], 0
    for array in arrays:
        first = ndim if grid else 0
        ndim = first + array.ndim
        arguments += [array, tuple(range(first, ndim))]
    new_axes = dict(enumerate((*own_shape, len(samples)), start=ndim))
    stacked = da.blockwise(
        partial(_tile, eager, list(coordinates)),
        tuple(range(ndim + len(new_axes))),
        *arguments,
        new_axes=new_axes,
        name=f"gpuinv-{uuid.uuid4().hex}",
        meta=np.empty((0,) * (ndim + len(new_axes)), dtype=samples[0].dtype),
    )
    return [stacked[..., 0], *(stacked[..., 1].real for _ in samples[1:])]


def _tile(eager: Eager, names: list[str], *chunks: Host) -> Host:
    return np.stack(eager(dict(zip(names, chunks, strict=True))), axis=-1)
