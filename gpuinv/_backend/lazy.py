"""Dask arrays in, a lazy Dask array out."""

import math
import uuid
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._base.checks import numbers
from .._base.extras import optional
from .._base.types import Array
from . import selection
from .arguments import Batch, is_lazy
from .device import device_of

Eager = Callable[[dict[str, Any], Batch], list[Array]]

#: The points in a task, where the user's own chunks leave room: 32 MB of result.
_POINTS_PER_TILE = 2**22


def compute(eager: Eager, coordinates: dict[str, Any], batch: Batch, grid: bool) -> list[Array]:
    """One task for each combination of the chunks of the scenarios and of the coordinates."""
    da = optional("dask.array", "dask", "A lazy result")
    given = coordinates | batch.arrays
    home = selection.home_of(
        {n: a._meta if is_lazy(a) else a for n, a in given.items()} | {"": batch.like}
    )
    like = None if home.is_host else home.zeros((0,))
    # An empty request finds the dtype and a transform's own axes, and checks the arguments.
    idle = {
        n: np.zeros((1,) * a.ndim if batch.keeps_axes else (*a.shape[:-1], 1))
        * np.ones(a.shape[-1])
        for n, a in batch.arrays.items()
    }
    empty = {
        n: np.empty(0, complex if np.iscomplexobj(a) else float) for n, a in coordinates.items()
    }
    samples = eager(empty, replace(batch, arrays=idle, like=like))
    own_shape = samples[0].shape[len(batch.shape) + (len(coordinates) if grid else 1) :]

    arguments, ndim = _scenario_arguments(da, batch), len(batch.shape)
    for array in _chunked(da, coordinates, grid):
        first = ndim if grid else len(batch.shape)
        ndim = first + array.ndim
        arguments += [array, tuple(range(first, ndim))]
    new_axes = dict(enumerate((*own_shape, len(samples)), start=ndim))
    with home.active():
        meta = home.xp.empty((0,) * (ndim + len(new_axes)), dtype=samples[0].dtype)
    stacked = da.blockwise(
        partial(
            _tile,
            eager,
            list(coordinates),
            replace(batch, arrays=dict.fromkeys(batch.arrays), like=like, labels=None),
        ),
        tuple(range(ndim + len(new_axes))),
        *arguments,
        new_axes=new_axes,
        concatenate=True,
        name=f"gpuinv-{uuid.uuid4().hex}",
        meta=meta,
    )
    return [stacked[..., 0], *(stacked[..., 1].real for _ in samples[1:])]


def _scenario_arguments(da: Any, batch: Batch) -> list[Any]:
    """Arrays and their axes for `blockwise`. An axis below 0 is not the result's, so is whole."""
    arguments: list[Any] = []
    chunks = next((a.chunks[:-1] for a in batch.arrays.values() if is_lazy(a)), None)
    for number, array in enumerate(batch.arrays.values()):
        array = (
            array
            if is_lazy(array)
            else da.from_array(array, chunks=(*chunks, -1) if chunks else -1)
        )
        axes = range(array.ndim - 1) if batch.keeps_axes else range(-10, -9 - array.ndim, -1)
        arguments += [array, (*axes, -1 - number)]
    return arguments


def _chunked(da: Any, coordinates: dict[str, Any], grid: bool) -> list[Any]:
    chunked = math.prod(math.prod(a.chunksize) for a in coordinates.values() if is_lazy(a))
    spare, arrays = max(1024, _POINTS_PER_TILE // max(1, chunked)), []
    for name, array in coordinates.items():
        if not is_lazy(array):
            array = numbers(name, array, complex if np.iscomplexobj(array) else float)
            array = da.from_array(array, chunks=math.ceil(spare ** (1 / max(1, array.ndim))))
        arrays.append(array)
    return arrays if grid else list(da.broadcast_arrays(*arrays))


def _tile(eager: Eager, names: list[str], batch: Batch, *chunks: Array) -> Array:
    count = len(batch.arrays)
    some = replace(batch, arrays=dict(zip(batch.arrays, chunks[:count], strict=True)))
    answers = eager(dict(zip(names, chunks[count:], strict=True)), some)
    device = device_of(answers[0])
    with device.active():
        return device.xp.stack(answers, axis=-1)
