"""Whatever a user may pass as a distribution, as a single law of a time."""

import math
from typing import Any

import numpy as np

from .._base import checks
from .._base.frozen import brief
from .._base.types import EPS
from .._distributions.distribution import Derived, Distribution, law_of
from .._distributions.single import SingleLaw
from .atoms import Atoms, Deterministic
from .counted import ComputedCount, ScipyCount
from .formula import quiet_scipy
from .gamma import Gamma
from .named import Uniform
from .scipy_continuous import ClassicNames, ScipyLaw, describe_scipy

#: A mass below 0 that is dropped. It is under the round-off of a total of 1.
_NEGLIGIBLE_MASS = EPS / 2
#: The most values of a discrete law with an end, which are all listed; 8 MB.
_MOST_ATOMS = 10**6
#: A length that stays a normal float when it is multiplied by a rounding.
_NEXT_TO_ZERO = 1e-280


def as_distribution(name: str, value: Any) -> Distribution:
    """Check the argument `name`, which may also be a number or a law of `scipy.stats`."""
    if isinstance(value, Distribution):
        law = law_of(value)  # raises for a family with more than one member
        return Derived(ComputedCount(law), repr(value)) if law.is_discrete else value
    if type(value).__module__.startswith("scipy.stats") or hasattr(value, "freeze"):
        with quiet_scipy():
            return _from_scipy(name, ClassicNames(value) if hasattr(value, "ccdf") else value)
    try:
        number = checks.number(name, value)
    except TypeError:
        raise TypeError(
            f"`{name}` must be a gpuinv distribution such as gi.Gamma(mean=1, scv=2), a frozen "
            f"scipy.stats distribution or a number, but is {brief(value)}."
        ) from None
    return Deterministic(value=checks.nonnegative(name, number))


def _from_scipy(name: str, law: Any) -> Distribution:
    """One of our closed forms if SciPy's law is the same, else a list of atoms or a fit."""
    try:
        least, most = (checks.number(name, end) for end in law.support())
        # Just below 0, by enough to outlast the subtraction of `loc`.
        just_below = 8 * EPS * (least if least > -np.inf else -_NEXT_TO_ZERO)
        below = float(law.cdf(just_below)) if least < 0 else 0.0
    except (TypeError, AttributeError):
        raise TypeError(
            f"`{name}` must be one frozen scipy.stats distribution with single numbers as its "
            f"parameters, such as scipy.stats.gamma(2, scale=0.5), but is {law!r}."
        ) from None
    if np.isnan(least) or not below <= _NEGLIGIBLE_MASS:
        fault = "invalid parameters" if np.isnan(least) else f"a mass of {below:.3g} below 0"
        raise ValueError(
            f"`{name}` must not take negative values, but {describe_scipy(law)} has {fault}."
        )
    family = getattr(law, "dist", law)
    kind = getattr(family, "name", "")
    if hasattr(family, "xk"):
        values = family.xk + (least - family.xk[0])
        return Derived(Atoms(values, family.pk * (values >= 0)), describe_scipy(law))
    if _is_discrete(law):
        return Derived(_from_counts(law), describe_scipy(law))
    if kind in ("expon", "erlang", "gamma", "chi2") and least == 0:
        return Gamma(mean=law.mean(), scv=law.var() / law.mean() ** 2)
    is_uniform = kind == "uniform" or type(getattr(law, "variable", None)).__name__ == "Uniform"
    return Uniform(low=least, high=most) if is_uniform else Derived(ScipyLaw(law))


def _is_discrete(law: Any) -> bool:
    if isinstance(law, ClassicNames):  # all have a `pmf`, and that of a truncated law never returns
        return any(kind.__name__ == "DiscreteDistribution" for kind in type(law.variable).__mro__)
    return hasattr(law, "pmf")


def _from_counts(law: Any) -> SingleLaw:
    """SciPy subtracts `loc` before it looks for a whole number, so that is done here exactly."""
    loc = 0.0
    if hasattr(law, "dist"):
        names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc"]
        given = dict(zip(names, law.args, strict=False)) | law.kwds
        loc, law = float(given.pop("loc", 0)), law.dist(**given)
    first, last = (float(end) for end in law.support())
    first = max(first, math.ceil(-loc))
    if last - first < _MOST_ATOMS:
        whole = np.arange(first, last + 1)
        return Atoms(whole + loc, law.pmf(whole))
    count = ScipyCount(law, first, first + loc)
    count.check()
    return count
