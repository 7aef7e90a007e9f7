"""Argument checks. Each error names the argument, its value and what is allowed."""

from collections.abc import Collection
from difflib import get_close_matches
from typing import Any

import numpy as np
from array_api_compat import is_array_api_obj, is_cupy_array, is_dask_array, is_torch_array

from .frozen import brief
from .types import Host


class TooLargeError(MemoryError, ValueError):
    """A request past a stated limit, refused before any work is done."""


def to_host(values: Any) -> Host:
    """A NumPy array with the contents of a list, or of an array on any device."""
    if type(values) is np.ndarray:
        return values
    if hasattr(values, "dims") and hasattr(values, "variable"):  # xarray cannot unwrap CuPy itself
        values = values.data
    if is_dask_array(values):
        values = values.compute()
    if isinstance(values, np.ndarray | np.generic) or not is_array_api_obj(values):
        return np.asarray(values)
    foreign: Any = values
    if is_cupy_array(values):
        # `get` waits on the current device's stream, and resets that stream if it has to pack.
        with foreign.device:
            return (foreign if foreign.flags.c_contiguous else foreign.copy()).get()
    if is_torch_array(values):
        return foreign.numpy(force=True)
    if hasattr(foreign, "__dlpack__"):
        return np.from_dlpack(foreign, device="cpu")
    return np.asarray(values)


def numbers(name: str, values: Any, dtype: type = float) -> Host:
    """An array of any shape in double precision. Text and dates are not numbers."""
    kinds, wanted = ("iufc", "numbers") if dtype is complex else ("iuf", "real numbers")
    try:
        array = to_host(values)
        if array.dtype == object and not any(isinstance(v, str | None) for v in array.flat):
            array = array.astype(dtype)
        if array.dtype.kind in kinds:
            array = array.astype(dtype, copy=False)
            if isinstance(values, np.ma.MaskedArray):
                return np.where(values.mask, np.nan, array)
            return array
    except (TypeError, ValueError):
        pass
    raise TypeError(f"`{name}` must hold {wanted}, but is {brief(values)}.")


def require(name: str, values: Host, valid: Host, allowed: str) -> None:
    """Raise for the first entry of `values` that is not `valid`."""
    if valid is not True and not np.asarray(valid).all():
        where = tuple(np.argwhere(~np.asarray(valid))[0])
        index = f"[{', '.join(map(str, where))}]" if np.size(values) > 1 else ""
        raise ValueError(
            f"`{name}` must be {allowed}, but {name}{index} is {np.asarray(values)[where]:.15g}."
        )


def number(name: str, value: Any) -> float:
    if type(value) is float:
        return value
    array = numbers(name, value)
    if array.ndim:
        raise TypeError(f"`{name}` must be one number, but is {brief(value)}.")
    return float(array)


def vector(name: str, values: Any) -> Host:
    array = numbers(name, values)
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"`{name}` must be a flat, non-empty list, but is {brief(values)}.")
    return array


def all_positive(name: str, values: Host) -> Host:
    require(name, values, (values > 0) & (values < np.inf), "positive and finite")
    return values


def all_nonnegative(name: str, values: Host) -> Host:
    require(name, values, (values >= 0) & (values < np.inf), "finite and at least 0")
    return values


def all_counts(name: str, values: Host, least: int = 0) -> Host:
    whole = np.isfinite(values) & (values == np.floor(values)) & (values >= least)
    require(name, values, whole, f"a whole number, at least {least}")
    return values


def positive(name: str, value: Any) -> float:
    return float(all_positive(name, number(name, value)))


def nonnegative(name: str, value: Any) -> float:
    return float(all_nonnegative(name, number(name, value)))


def count(name: str, value: Any, least: int = 0) -> int:
    return int(all_counts(name, number(name, value), least))


def probabilities(name: str, values: Any) -> Host:
    """A probability list, with the round-off in its sum removed."""
    array = all_nonnegative(name, vector(name, values))
    if abs(array.sum() - 1) > 1e-9:
        raise ValueError(f"`{name}` must sum to 1, but {brief(array)} sums to {array.sum():.12g}.")
    return array / array.sum()


def same_length(**lists: Any) -> None:
    if len({len(values) for values in lists.values()}) > 1:
        found = " and ".join(f"`{name}` has {len(values)}" for name, values in lists.items())
        raise ValueError(f"The lengths must match, but {found}.")


def suggestion(word: Any, known: Collection[str]) -> str:
    close = get_close_matches(str(word).lower(), list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def choice(name: str, value: Any, known: Collection[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise ValueError(
            f"`{name}` must be one of {', '.join(map(repr, known))}, but is {value!r}."
            + suggestion(value, known)
        )
    return value


def at_most(what: str, amount: float, limit: float, remedy: str) -> None:
    if amount > limit:
        raise TooLargeError(
            f"This request needs {amount:,.0f} {what}; the limit is {limit:,.0f}. {remedy}"
        )
