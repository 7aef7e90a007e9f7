"""Whatever a user may pass as a distribution, as a single continuous law."""

from typing import Any

import numpy as np

from .._base import checks
from .._base.frozen import brief
from .atoms import Atoms, Deterministic
from .distribution import Distribution
from .gamma import Gamma
from .indexed import Indexed
from .named import FromScipy, Uniform, describe_scipy

_MOST_ATOMS = 10**6
_NEGLIGIBLE = 1e-13


def as_law(name: str, value: Any) -> Distribution:
    if isinstance(value, Indexed):
        value._row  # noqa: B018 (raises unless it is one law)
    if isinstance(value, Distribution):
        return _from_counts(name, value, 0.0) if value._is_discrete else value
    if type(value).__module__.startswith("scipy.stats") or hasattr(value, "freeze"):
        with np.errstate(all="ignore"):  # SciPy's formulas overflow far from a law's scale
            return _from_scipy(name, value)
    try:
        number = checks.number(name, value)
    except TypeError:
        raise TypeError(
            f"`{name}` must be a gpuinv distribution such as gi.Gamma(mean=1, scv=2), a frozen "
            f"scipy.stats distribution or a number, but is {brief(value)}."
        ) from None
    return Deterministic(value=checks.nonnegative(name, number))


def _from_scipy(name: str, law: Any) -> Distribution:
    try:
        least, most = (checks.number(name, end) for end in law.support())
        law.sf(1.0)
    except (TypeError, AttributeError):
        raise TypeError(
            f"`{name}` must be one frozen scipy.stats distribution with single numbers as its "
            f"parameters, such as scipy.stats.gamma(2, scale=0.5), but is {law!r}."
        ) from None
    if not least >= 0:
        fault = "has invalid parameters" if np.isnan(least) else f"reaches down to {least:g}"
        raise ValueError(
            f"`{name}` must not take negative values, but {describe_scipy(law)} {fault}."
        )
    family = getattr(law, "dist", law)
    if hasattr(family, "xk"):
        return Atoms(family.xk + (least - family.xk[0]), family.pk)
    if hasattr(family, "pmf"):
        return _from_counts(name, law, least)
    if family.name in ("expon", "erlang", "gamma", "chi2") and least == 0:
        return Gamma(mean=law.mean(), scv=law.var() / law.mean() ** 2)
    return Uniform(low=least, high=most) if family.name == "uniform" else FromScipy(law)


def _from_counts(name: str, law: Any, least: float) -> Distribution:
    options = {"atol": _NEGLIGIBLE * 10} if isinstance(law, Distribution) else {}
    size = 16
    while checks.to_host(law.sf(least + size, **options)).max() > _NEGLIGIBLE:
        size *= 2
        checks.at_most(f"values of `{name}`", size, _MOST_ATOMS, "Use a continuous law.")
    values = least + np.arange(2.0 * size)
    return Atoms(values, checks.to_host(law.pmf(values, **options)).ravel())
