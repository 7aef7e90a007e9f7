"""Bases for continuous laws whose probabilities come from `scipy.stats`."""

import warnings
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from .._base.accuracy import AccuracyWarning, Estimate, exact
from .._base.muting import muted
from .._base.types import Array, Host
from .._distributions.goal import ONE_ROW, Goal, Kind
from .._distributions.single import SingleLaw
from .tail_fit import TailFit

#: The largest error of a fitted tail that may go unmentioned: a tenth of the default tolerance.
_QUIET_FIT_ERROR = 1e-11
#: The time of one value of a fitted transform over that of a gamma law's; measured.
_FITTED_COST = 15.0
#: The relative errors of SciPy's special functions and of their inverses; a margin over their own.
VALUE_ROUNDING, QUANTILE_ROUNDING = 1e-14, 1e-13


class Formula(SingleLaw):
    @abstractmethod
    def _freeze(self) -> Any:
        """The same law, with the methods of a frozen `scipy.stats` object."""

    @cached_property
    def _frozen(self) -> Any:
        return self._freeze()

    @property
    def is_formula(self) -> bool:
        return True

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        method = getattr(self._frozen, "pdf" if kind == "density" else kind)
        found = exact(method(x), VALUE_ROUNDING)
        found.error[np.isnan(found.value)] = np.inf
        if kind == "logsf":
            found.error[np.isinf(found.value) & (x < self._frozen.support()[1])] = np.inf
        return found._replace(cause="The tail underflows or fails in scipy.stats.")

    def quantiles(self, upper: bool, rows: Host, q: Host, goal: Goal) -> Estimate:
        x = self._frozen.isf(q) if upper else self._frozen.ppf(q)
        return exact(np.maximum(x, 0), QUANTILE_ROUNDING)

    def support(self, rows: Host) -> tuple[Host, Host]:
        least, most = self._frozen.support()
        return np.full(rows.size, max(float(least), 0.0)), np.full(rows.size, float(most))


class Fitted(Formula):
    """A law whose transform has no closed form, and is taken from a fit of its tail."""

    @property
    def _ends(self) -> tuple[float, float]:
        least, most = self.support(ONE_ROW)
        return float(least[0]), float(most[0])

    def _fitted_tail(self) -> TailFit:
        return TailFit(self._frozen.sf, *self._ends, self.scale - self._ends[0])

    @cached_property
    def _fit(self) -> TailFit:
        """The piecewise polynomial that stands in for the tail. A poor fit warns, once."""
        with quiet_scipy():
            fit = self._fitted_tail()
        if not fit.error <= _QUIET_FIT_ERROR:
            warnings.warn(
                f"The tail of {self!r} is too noisy to be fitted to better than {fit.error:.0e}, "
                "and error estimates do not include this. Give the law an accurate `sf`.",
                AccuracyWarning,
                stacklevel=2,
            )
        return fit

    @cached_property
    def scale(self) -> float:
        with quiet_scipy():
            return float(self._frozen.median())

    def tail_transform(self, s: Array) -> Array:
        return self._fit.transform(s)

    @property
    def decay(self) -> float:
        return self._fit.decay

    @property
    def cost(self) -> float:
        return _FITTED_COST


@contextmanager
def quiet_scipy() -> Iterator[None]:
    """SciPy's formulas overflow and complain far from a law's scale. The fit checks them."""
    with np.errstate(all="ignore"), muted():
        yield
