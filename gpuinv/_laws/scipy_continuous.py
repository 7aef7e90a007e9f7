"""Any continuous law of `scipy.stats`."""

import math
import time
from dataclasses import dataclass
from functools import cached_property
from typing import Any, final

import numpy as np

from .._base.accuracy import Estimate
from .._base.types import EPS, TINY, Host
from .._distributions.goal import Goal, Kind
from .formula import Fitted, quiet_scipy
from .tail_fit import FAINTEST_TAIL, IntegratedDensity, TailFit

#: Seconds for one value of the density. A fit takes some 20,000, so this bounds it at a minute.
_SLOWEST_DENSITY = 3e-3
#: The integral of the density replaces `sf` if the two agree this well at the median. Where
#: `sf` is itself a quadrature, SciPy promises about 1e-8.
_AGREEMENT = 1e-7


@final
@dataclass(frozen=True, eq=False, repr=False)
class ScipyLaw(Fitted):
    source: Any

    def __repr__(self) -> str:
        return describe_scipy(self.source)

    def _freeze(self) -> Any:
        return self.source

    def _fitted_tail(self) -> TailFit:
        """Many laws compute `sf` as 1 - cdf, which has no digits far out; their density does."""
        source, (least, most) = self.source, self._ends
        self._refuse_if_slow()
        direct = super()._fitted_tail() if math.isfinite(most) else None
        if direct and direct.error < 100 * EPS:
            return direct
        integral = IntegratedDensity(source.pdf, least, most, self.scale - least)
        if not abs(integral(np.array([self.scale]))[0] - 0.5) < _AGREEMENT:
            return direct or super()._fitted_tail()

        def tail(x: Host) -> Host:
            values = integral(x)
            # A density that is infinite at the start hides some of its mass there.
            if not abs(integral.total - 1) < 100 * EPS:
                values[x < self.scale] = source.sf(x[x < self.scale])
            return values

        fit = TailFit(tail, least, most, self.scale - least)
        fit.error += integral.error
        return direct if direct and direct.error < fit.error else fit

    def _refuse_if_slow(self) -> None:
        trial, start = self.scale * np.linspace(1, 2, 16), time.process_time()
        self.source.pdf(trial)
        if (each := (time.process_time() - start) / trial.size) > _SLOWEST_DENSITY:
            raise ValueError(
                f"{self!r} takes {1000 * each:.0f} ms for each value of its density, which is too "
                "slow to fit its transform. Pass gi.Empirical(samples=...) drawn from it instead."
            )

    def pairs(self, kind: Kind, rows: Host, x: Host, goal: Goal) -> Estimate:
        with quiet_scipy():
            found = super().pairs(kind, rows, x, goal)
        if kind not in ("sf", "logsf") or not goal.wants_digits(kind):
            return found
        # Rounding in 1 - cdf shows as a distance from the fit.
        own = found.value if kind == "sf" else np.exp(found.value)
        distance = np.where(own > FAINTEST_TAIL, np.abs(own - self._fit.tail(x)), 0)
        return found._replace(error=found.error + distance / (1 if kind == "sf" else own + TINY))

    def moments(self, rows: Host, order: int, goal: Goal) -> Estimate:
        return self._fit.moment(order)

    @cached_property
    def decay(self) -> float:
        # These tails are heavy, but can look light as far out as floats reach.
        law, name = self.source, getattr(getattr(self.source, "dist", None), "name", "")
        is_heavy = name == "lognorm" or (
            name == "weibull_min" and law.std() > 1.000001 * (law.mean() - self._ends[0])
        )
        return 0.0 if is_heavy else self._fit.decay

    @property
    def is_rough(self) -> bool:
        return bool(self._ends[0] > 0 or self._ends[1] < math.inf or self._fit.has_kink)


def describe_scipy(law: Any) -> str:
    if isinstance(law, ClassicNames):
        return f"scipy.stats.{' '.join(str(law.variable).split())}"
    if not hasattr(law, "dist"):
        return f"scipy.stats.{type(law).__name__}(...)"
    arguments = [*map(str, law.args), *(f"{name}={value}" for name, value in law.kwds.items())]
    return f"scipy.stats.{law.dist.name}({', '.join(arguments)})"


@dataclass(frozen=True)
class ClassicNames:
    """One of SciPy's newer objects, such as ``Normal()``, under the names of a frozen law."""

    variable: Any

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "variable":
            raise AttributeError(name)
        newer = {"sf": "ccdf", "logsf": "logccdf", "isf": "iccdf", "ppf": "icdf"}
        return getattr(self.variable, newer.get(name, name))
