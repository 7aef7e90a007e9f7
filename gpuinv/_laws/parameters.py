"""The parameters of the named laws, as users give them."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from .._base import checks
from .._base.frozen import brief

Init = TypeVar("Init", bound=Callable[..., None])


def by_name(init: Init) -> Init:
    """For an `__init__` of keywords only. Given values without them, it says what to write."""
    names = list(inspect.signature(init).parameters)[1:]

    @wraps(init)
    def checked(self: Any, *values: Any, **named: Any) -> None:
        if values:
            free = [name for name in names if name not in named]
            pairs = [*zip(free, values, strict=False), *named.items()]
            call = ", ".join(f"{name}={brief(value)}" for name, value in pairs)
            raise TypeError(
                f"The parameters of a law go by name, so that a mean is never taken for a rate. "
                f"Write gi.{type(self).__name__}({call})."
            )
        init(self, **named)

    return cast(Init, checked)


def scv_of(mean: float, scv: float | None, sd: float | None) -> float:
    """The squared coefficient of variation, from itself or from the standard deviation."""
    if (scv is None) == (sd is None):
        raise TypeError(
            "Give either `sd`, the standard deviation, or `scv`, which is (sd / mean)^2."
        )
    if sd is None:
        return checks.positive("scv", scv)
    return checks.positive(
        "(sd / mean)^2", (checks.positive("sd", sd) / checks.positive("mean", mean)) ** 2
    )
