"""A user's transform, made to take whole arrays on any device."""

import math
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._base import effort
from .._base.accuracy import finite_size
from .._base.checks import to_host
from .._base.types import Array, Host
from . import gpu
from .device import HOST, Device, device_of

_COMPLEX = (
    "The transform must take one complex argument for each variable, then `args`; use numpy or "
    "cmath, not math."
)


#: Seconds for one value, from which a full search for poles would take many seconds.
_DEAR = 1e-3
#: A real result that varies by this part of its size is no constant, and so has dropped a part.
_VARIES = 1e-6
#: Values at conjugate points must be conjugate within this part of the largest: a few hundred
#: roundings.
_CONJUGATE = 1e-13
#: Arrays must give what single points gave within these parts of the value and of the largest. Two
#: routines may differ by round-off, and a misread array differs grossly.
_SAME_RTOL, _SAME_ATOL = 1e-9, 1e-12
#: Smaller values may have lost digits to underflow, so their differences tell nothing.
_UNDERFLOWED = 1e-200


class UserTransform:
    """Calls `function` in the fastest way that gives what point-by-point calls would."""

    def __init__(
        self, function: Callable[..., Any], trial: list[Host], args: Sequence[Any] = ()
    ) -> None:
        """`trial` holds, for each argument, a few values at which to try the function."""
        if not callable(function):
            raise TypeError(f"The transform must be callable, but is {function!r}.")
        self._function, self._args, self._trial = function, args, trial
        #: The trial points, then their conjugates.
        self._mirrored = [np.concatenate([points, points.conj()]) for points in trial]
        #: By device, the values there if it takes whole arrays.
        self._tried: dict[str, Host | None] = {}
        #: The seconds that a typical value took, in the fastest way of calling.
        self._seconds = math.inf
        self._only_on: Device | None = None
        #: The GPU on which it has given a value for a plain number, as `cupy.exp` does.
        self._answered_on: Device | None = None
        self._expected = self._first_values()
        # An analytic function that is real at all these points is constant.
        real = self._expected.real
        if (
            not self._expected.imag.any()
            and np.ptp(real, axis=0).max() > _VARIES * np.abs(real).max() > _UNDERFLOWED
        ):
            raise ValueError(f"{_COMPLEX} This one drops the imaginary part.")
        #: The axes of a vector- or matrix-valued transform.
        self.shape: tuple[int, ...] = self._expected.shape[1:]
        if (gpu_seen := self._answered_on) and not self._takes_arrays(HOST):
            self._only_on = gpu_seen if self._takes_arrays(gpu_seen) else None

    def _first_values(self) -> Host:
        """The values at the trial points, which also show the transform's own axes."""
        try:
            values = self._point_by_point(self._trial)
        except (TypeError, AttributeError, IndexError, ValueError):
            return self._from_arrays_only()
        if values.shape[1:2] == (1,):  # it may have made its argument an array
            with suppress(Exception):
                whole = self._function(*[points.copy() for points in self._trial], *self._args)
                if np.shape(whole) == values[:, 0].shape:
                    return values[:, 0]
        return values

    def _from_arrays_only(self) -> Host:
        """A transform that refuses NumPy's arrays too may be written for CuPy's."""
        try:
            values = self._function(*[points.copy() for points in self._trial], *self._args)
        except TypeError as error:
            if "cupy" not in sys.modules or gpu.probe().failure:
                raise TypeError(f"{_COMPLEX} It raised: {error}") from error
            values = self._on_gpu(error)
        values = np.asarray(to_host(values), dtype=complex)
        if values.shape[:1] != self._trial[0].shape:
            raise ValueError(
                f"The transform returned shape {values.shape} for {self._trial[0].size} "
                "points. Its own axes must come after those of its arguments."
            )
        return values

    def _on_gpu(self, refusal: Exception) -> Array:
        """Try the current device, and then those of any arrays that the transform holds."""
        for device in gpu.devices():
            with suppress(TypeError, ValueError), device.active():
                values = self._function(*map(device.put, self._trial), *self._args)
                self._only_on = device
                return values
        raise TypeError(f"{_COMPLEX} It raised: {refusal}") from refusal

    @property
    def device(self) -> Device | None:
        """The GPU that it was written for, if it takes no other arrays."""
        return self._only_on

    @property
    def cost(self) -> float:
        """In closed forms. Only a dear one is told apart, so that timing rarely has a say."""
        if self._seconds > _DEAR:
            self._takes_arrays(self._only_on or HOST)
        return self._seconds * 1e9 / effort.PER_TRANSFORM_VALUE if self._seconds > _DEAR else 1.0

    def __call__(self, *nodes: Array) -> Array:
        """Values of the nodes' broadcast shape, followed by the transform's own axes."""
        device = device_of(nodes[0])
        xp = device.xp
        spread = xp.broadcast_arrays(*nodes) if len(nodes) > 1 else nodes
        flat = [array if array.ndim == 1 else xp.reshape(array, (-1,)) for array in spread]
        if only := self._only_on:
            with only.active():
                values = self._at_once(only, [only.adopt(array) for array in flat])
            values = device.adopt(values)
        elif self._takes_arrays(device):
            values = self._at_once(device, flat)
        else:
            host = [to_host(array) for array in flat]
            whole = self._takes_arrays(HOST)
            values = device.put(self._at_once(HOST, host) if whole else self._point_by_point(host))
        return values if spread[0].ndim == 1 else xp.reshape(values, spread[0].shape + self.shape)

    def is_real(self) -> bool:
        """Whether the inverse is real, which it is exactly when F(conj s) = conj F(s)."""
        device = self._only_on or HOST
        values = self._tried[device.name] if self._takes_arrays(device) else None
        values = self._point_by_point(self._mirrored) if values is None else values
        upper, mirrored = values[: len(values) // 2], values[len(values) // 2 :]
        limit = _CONJUGATE * finite_size(upper).max(initial=0)
        return not (np.abs(upper - mirrored.conj()) > limit).any()

    def _takes_arrays(self, device: Device) -> bool:
        """Whether whole arrays on `device` give what the single points gave. It is tried once."""
        if device.name not in self._tried:
            self._tried[device.name] = None
            with suppress(Exception), device.active():  # foreign arrays are refused in many ways
                start = time.process_time()
                values = to_host(self._at_once(device, [device.put(a) for a in self._mirrored]))
                seconds = (time.process_time() - start) / len(values) if device.is_host else 0.0
                self._seconds = min(self._seconds, seconds)
                found, size = values[: len(self._expected)], finite_size(self._expected)
                limit = _SAME_RTOL * size + _SAME_ATOL * size.max(initial=0)
                close = np.abs(found - self._expected) <= limit
                both_odd = ~(np.isfinite(found) | np.isfinite(self._expected))
                if (close | both_odd).all():
                    self._tried[device.name] = values
        return self._tried[device.name] is not None

    def _at_once(self, device: Device, nodes: list[Array]) -> Array:
        """Values of the shape (nodes, *shape), from one call on flat arrays."""
        xp = device.xp
        # Copies, because a transform may work in place on its arguments.
        values = self._function(*[xp.asarray(a, copy=True) for a in nodes], *self._args)
        if type(values) is not type(nodes[0]) and device_of(values).xp is not xp:
            raise TypeError("the transform left the device")
        values = xp.asarray(values, dtype=xp.complex128)
        shape = (nodes[0].shape[0], *self.shape)
        if values.shape == shape:
            return values
        return xp.broadcast_to(values, shape) if values.ndim == 0 else xp.reshape(values, shape)

    def _point_by_point(self, nodes: list[Host]) -> Host:
        """The same from a call for each point, with Python's numbers. The calls are timed."""
        values: list[Host] = []
        seconds: list[float] = []
        for point in zip(*(array.tolist() for array in nodes), strict=True):
            start = time.perf_counter()
            try:
                value = self._function(*point, *self._args)
            except (OverflowError, ZeroDivisionError):  # where NumPy would give NaN
                value = np.nan
            seconds.append(time.perf_counter() - start)
            if type(value).__module__ == "cupy":
                self._answered_on = device_of(value)
            values.append(
                np.asarray(value.tolist() if hasattr(value, "tolist") else value, complex)
            )
        # The median ignores a busy spell, and also the few points at which a series ends early.
        self._seconds = min(self._seconds, statistics.median(seconds or [math.inf]))
        return np.array(np.broadcast_arrays(*values)) if _ragged(values) else np.array(values)


def _ragged(values: list[Host]) -> bool:
    return len({value.shape for value in values}) > 1
