"""What a method of a distribution asks for, and to which tolerance if the caller gives none."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from .._base.accuracy import Tolerance
from .goal import Kind

#: The default tolerances, as listed in docs/accuracy.md. The absolute ones of densities, quantiles
#: and moments are in units of the law's scale.
_PROBABILITY, _LOG_TAIL = Tolerance(1e-10), Tolerance(1e-8, 1e-13)
#: These keep a digit or two of margin over what the probabilities behind them can give.
_DENSITY, _SUMMARY = Tolerance(1e-9, 1e-9), Tolerance(1e-10, 1e-8)
_TRANSFORM = Tolerance(1e-10, 1e-10)


class Statistic(NamedTuple):
    name: Kind | Literal["ppf", "isf", "moment", "var", "std", "transform", "mass_at_infinity"]
    #: The power of x that is its dimension, for a moment or a variance.
    order: int = 1

    def default_tolerance(self, is_discrete: bool, scale: Callable[[], float]) -> Tolerance:
        """`scale` gives a typical value of the law. It is called only where that matters."""
        match self.name:
            case "logsf":
                return _LOG_TAIL
            case "transform":
                return _TRANSFORM
            case "density" if not is_discrete:
                return Tolerance(_DENSITY.atol / scale(), _DENSITY.rtol)
            case "ppf" | "isf" | "moment" | "var" | "std":
                return Tolerance(_SUMMARY.atol * scale() ** self.order, _SUMMARY.rtol)
        return _PROBABILITY
