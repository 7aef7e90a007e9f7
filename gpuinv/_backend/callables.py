"""A user's transform, made to take whole arrays on any device."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._base.accuracy import finite_size
from .._base.checks import to_host
from .._base.types import Array, Host
from .device import HOST, Device, device_of

_COMPLEX = (
    "The transform must take one complex argument for each variable, then `args`; use numpy or "
    "cmath, not math."
)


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
        try:
            self._expected = self._point_by_point(self._trial)
        except (TypeError, AttributeError, IndexError, ValueError):  # it takes arrays only
            try:
                self._expected = np.asarray(self._function(*self._trial, *args), dtype=complex)
            except TypeError as error:
                raise TypeError(f"{_COMPLEX} It raised: {error}") from error
            if self._expected.shape[:1] != trial[0].shape:
                raise ValueError(
                    f"The transform returned shape {self._expected.shape} for {trial[0].size} "
                    "points. Its own axes must come after those of its arguments."
                ) from None
        # An analytic function that is real at all these points is constant.
        real = self._expected.real
        if (
            not self._expected.imag.any()
            and np.ptp(real, axis=0).max() > 1e-6 * np.abs(real).max() > 1e-200
        ):
            raise ValueError(f"{_COMPLEX} This one drops the imaginary part.")
        #: The axes of a vector- or matrix-valued transform.
        self.shape: tuple[int, ...] = self._expected.shape[1:]

    def __call__(self, *nodes: Array) -> Array:
        """Values of the nodes' broadcast shape, followed by the transform's own axes."""
        device = device_of(nodes[0])
        xp = device.xp
        spread = xp.broadcast_arrays(*nodes) if len(nodes) > 1 else nodes
        flat = [array if array.ndim == 1 else xp.reshape(array, (-1,)) for array in spread]
        if self._takes_arrays(device):
            values = self._at_once(device, flat)
        else:
            host = [to_host(array) for array in flat]
            whole = self._takes_arrays(HOST)
            values = device.put(self._at_once(HOST, host) if whole else self._point_by_point(host))
        return xp.reshape(values, (*spread[0].shape, *self.shape))

    def is_real(self) -> bool:
        """Whether the inverse is real, which it is exactly when F(conj s) = conj F(s)."""
        values = self._tried[HOST.name] if self._takes_arrays(HOST) else None
        values = self._point_by_point(self._mirrored) if values is None else values
        upper, mirrored = values[: len(values) // 2], values[len(values) // 2 :]
        limit = 1e-13 * finite_size(upper).max(initial=0)
        return not (np.abs(upper - mirrored.conj()) > limit).any()

    def _takes_arrays(self, device: Device) -> bool:
        if device.name not in self._tried:
            self._tried[device.name] = None
            with suppress(Exception):  # libraries refuse foreign arrays in many ways
                values = to_host(self._at_once(device, [device.put(a) for a in self._mirrored]))
                found, size = values[: len(self._expected)], finite_size(self._expected)
                close = np.abs(found - self._expected) <= 1e-9 * size + 1e-12 * size.max(initial=0)
                both_odd = ~(np.isfinite(found) | np.isfinite(self._expected))
                if (close | both_odd).all():
                    self._tried[device.name] = values
        return self._tried[device.name] is not None

    def _at_once(self, device: Device, nodes: list[Array]) -> Array:
        xp = device.xp
        # Copies, because a transform may work in place on its arguments.
        values = self._function(*[xp.asarray(a, copy=True) for a in nodes], *self._args)
        if type(values) is not type(nodes[0]) and device_of(values).xp is not xp:
            raise TypeError("the transform left the device")
        values = xp.asarray(values, dtype=xp.complex128)
        shape = (nodes[0].shape[0], *self.shape)
        return xp.broadcast_to(values, shape) if values.ndim == 0 else xp.reshape(values, shape)

    def _point_by_point(self, nodes: list[Host]) -> Host:
        values: list[Host] = []
        for point in zip(*(array.tolist() for array in nodes), strict=True):
            try:
                value = self._function(*point, *self._args)
            except (OverflowError, ZeroDivisionError):  # where NumPy would give NaN
                value = np.nan
            values.append(
                np.asarray(value.tolist() if hasattr(value, "tolist") else value, complex)
            )
        return np.array(np.broadcast_arrays(*values)) if _ragged(values) else np.array(values)


def _ragged(values: list[Host]) -> bool:
    return len({value.shape for value in values}) > 1
