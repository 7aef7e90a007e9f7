"""The rules that every public computation follows: options, shapes and array types."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypedDict

import numpy as np

from .._base import effort
from .._base.accuracy import Result, Tolerance, requested
from .._base.checks import numbers, suggestion
from .._base.progress import showing
from .._base.types import Array, Host
from . import gpu, labelled, lazy, selection
from .arguments import NO_BATCH, Batch, is_labelled, is_lazy
from .cards import Card
from .device import Device
from .memory import reserve

#: Paired points are sorted and indexed on the host, which takes this much for each; measured.
_BYTES_PER_PAIR = 80


class Options(TypedDict, total=False):
    """The keyword options of every computation; docs/python.md explains them."""

    atol: float | None
    rtol: float | None
    full_output: bool
    grid: bool
    backend: str | None
    progress: bool | None


@dataclass(frozen=True)
class Call:
    """One computation, on flat coordinates.

    The answer has one axis per coordinate, or a single axis if they are `paired`. Scenarios are
    laid end to end along the first.
    """

    points: dict[str, Host]
    paired: bool
    tolerance: Tolerance | None
    wants_error: bool
    #: Where the work is done, and where the answer goes.
    device: Device
    home: Device
    #: The arrays of a `Batch`, each of the shape (scenarios, any).
    scenarios: dict[str, Host]


#: Gives the values and, if wanted, their errors, on any device.
Answer = Callable[[Call], tuple[Array, Array | None]]
#: Gives what a card would spare the host on a call, in the terms of `_base/effort.py`.
Work = Callable[[Call, Card], float]


def compute(
    answer: Answer,
    coordinates: dict[str, Any],
    options: Mapping[str, Any],
    batch: Batch = NO_BATCH,
    work: Work = lambda call, card: 0.0,
    complex_names: Collection[str] = ("s",),
) -> Any:
    """Run `answer` on coordinates of any array type, and give the result in that type.

    `work` leaves out the cost of the points themselves.
    """
    for name in options:
        if name not in Options.__annotations__:
            raise TypeError(
                f"There is no option {name!r}; the options are "
                f"{', '.join(Options.__annotations__)}." + suggestion(name, Options.__annotations__)
            )
    tolerance = requested(options.get("atol"), options.get("rtol"))
    backend = selection.resolve(options.get("backend"))
    grid, wants_error = options.get("grid", True), bool(options.get("full_output"))

    def eager(arrays: dict[str, Any], some: Batch) -> list[Array]:
        home = selection.home_of(arrays | some.arrays | {"the scenarios": some.like})
        host = {
            n: numbers(n, a, complex if n in complex_names else float) for n, a in arrays.items()
        }
        paired = not grid and len(host) > 1
        shape = _answer_shape(host, paired)
        _reserve_result((*some.shape, *shape), wants_error, paired, home)
        points = {n: (np.broadcast_to(a, shape) if paired else a).ravel() for n, a in host.items()}
        call = Call(points, paired, tolerance, wants_error, home, home, some.flattened())
        with showing(options.get("progress")), np.errstate(all="ignore"):
            return _run(answer, call, (*some.shape, *shape), backend, work)

    def unlabelled(arrays: dict[str, Any]) -> list[Array]:
        if any(map(is_lazy, (arrays | batch.arrays).values())):
            return lazy.compute(eager, arrays, batch, grid)
        return eager(arrays, batch)

    if any(map(is_labelled, coordinates.values())) or batch.labels is not None:
        answers = labelled.compute(unlabelled, coordinates, batch, grid)
    else:
        answers = unlabelled(coordinates)
    return Result(*answers) if wants_error else answers[0]


def _reserve_result(shape: tuple[int, ...], wants_error: bool, paired: bool, home: Device) -> None:
    free = None
    if home.name == "cupy" and not paired:
        with home.active():
            free = gpu.free_bytes()
    size = math.prod(shape) * (8 + 8 * wants_error + _BYTES_PER_PAIR * paired)
    reserve(size, f"A result of shape {shape}", free)


def _run(
    answer: Answer, call: Call, shape: tuple[int, ...], backend: str, work: Work
) -> list[Array]:
    """The values and, if wanted, the errors: on the call's home, in `shape` and their own axes."""
    home = call.home
    value, error = selection.run(
        lambda device: answer(call if device is call.device else replace(call, device=device)),
        backend,
        home,
        lambda card: effort.PER_POINT * math.prod(shape) + work(call, card),
    )

    def shaped(flat: Array) -> Array:
        own_axes = flat.shape[1 if call.paired else len(call.points) :]
        with home.active():
            flat = home.xp.reshape(home.adopt(flat), (*shape, *own_axes))
        return flat[()] if home.is_host else flat

    return [shaped(value), shaped(error)] if call.wants_error else [shaped(value)]


def _answer_shape(arrays: dict[str, Host], paired: bool) -> tuple[int, ...]:
    if not paired:
        return sum((array.shape for array in arrays.values()), ())
    try:
        return np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        found = " and ".join(f"`{name}` has shape {a.shape}" for name, a in arrays.items())
        raise ValueError(f"With `grid=False` the shapes must broadcast, but {found}.") from None
