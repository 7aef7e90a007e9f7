"""The rules that every public computation follows: options, shapes and array types."""

import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypedDict

import numpy as np

from .._base.accuracy import Result, Tolerance, requested
from .._base.checks import numbers, suggestion
from .._base.progress import showing
from .._base.types import Array, Host
from . import gpu, labelled, lazy, selection
from .device import Device
from .memory import reserve


class Options(TypedDict, total=False):
    """The keyword options of every computation; docs/start.md explains them."""

    atol: float | None
    rtol: float | None
    full_output: bool
    grid: bool
    backend: str | None
    progress: bool | None


@dataclass(frozen=True)
class Call:
    """One computation, on flat coordinates.

    The answer has one axis per coordinate, or a single axis if they are `paired`.
    """

    points: dict[str, Host]
    paired: bool
    tolerance: Tolerance | None
    wants_error: bool
    #: Where the work is done, and where the answer goes.
    device: Device
    home: Device


#: Gives the values and, if wanted, their errors, on any device.
Task = Callable[[Call], tuple[Array, Array | None]]


def compute(task: Task, coordinates: dict[str, Any], options: Mapping[str, Any]) -> Any:
    """Run `task` on coordinates of any array type, and answer in that type."""
    for name in options:
        if name not in Options.__annotations__:
            raise TypeError(
                f"There is no option {name!r}; the options are "
                f"{', '.join(Options.__annotations__)}." + suggestion(name, Options.__annotations__)
            )
    tolerance = requested(options.get("atol"), options.get("rtol"))
    backend = selection.resolve(options.get("backend"))
    grid, wants_error = options.get("grid", True), bool(options.get("full_output"))

    def eager(arrays: dict[str, Any]) -> list[Array]:
        with showing(options.get("progress")), np.errstate(all="ignore"):
            return _eager(task, arrays, grid, tolerance, wants_error, backend)

    def unlabelled(arrays: dict[str, Any]) -> list[Array]:
        return lazy.compute(eager, arrays, grid) if _any(arrays, is_lazy) else eager(arrays)

    if _any(coordinates, _is_labelled):
        answers = labelled.compute(unlabelled, coordinates, grid)
    else:
        answers = unlabelled(coordinates)
    return Result(*answers) if wants_error else answers[0]


def _any(arrays: dict[str, Any], test: Callable[[Any], bool]) -> bool:
    return any(map(test, arrays.values()))


def _is_labelled(array: Any) -> bool:
    return "xarray" in sys.modules and isinstance(array, sys.modules["xarray"].DataArray)


def is_lazy(array: Any) -> bool:
    data = array.data if _is_labelled(array) else array
    return "dask.array" in sys.modules and isinstance(data, sys.modules["dask.array"].Array)


def _eager(
    task: Task,
    arrays: dict[str, Any],
    grid: bool,
    tolerance: Tolerance | None,
    wants_error: bool,
    backend: str,
) -> list[Array]:
    home = selection.home_of(arrays)
    # `s` is the one complex coordinate, the argument of a transform.
    host = {n: numbers(n, array, complex if n == "s" else float) for n, array in arrays.items()}
    paired = not grid and len(host) > 1
    shape = _answer_shape(host, paired)
    size = math.prod(shape)
    reserve(
        size * (8 + 8 * wants_error + 80 * paired),
        f"A result of shape {shape}",
        gpu.free_bytes() if home.name == "cupy" and not paired else None,
    )
    points = {n: (np.broadcast_to(a, shape) if paired else a).ravel() for n, a in host.items()}
    call = Call(points, paired, tolerance, wants_error, home, home)
    value, error = selection.run(lambda d: task(replace(call, device=d)), backend, home, size)

    def shaped(answer: Array) -> Array:
        own_axes = answer.shape[1 if paired else len(points) :]
        answer = home.xp.reshape(home.adopt(answer), (*shape, *own_axes))
        return answer[()] if home.is_host else answer

    return [shaped(value), shaped(error)] if wants_error else [shaped(value)]


def _answer_shape(arrays: dict[str, Host], paired: bool) -> tuple[int, ...]:
    if not paired:
        return sum((array.shape for array in arrays.values()), ())
    try:
        return np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        found = " and ".join(f"`{name}` has shape {a.shape}" for name, a in arrays.items())
        raise ValueError(f"With `grid=False` the shapes must broadcast, but {found}.") from None
