"""Numbers and lengths as people read them."""

import math
from typing import NamedTuple

from .._io.clocks import seconds_in

#: Each unit suits lengths from this many seconds on.
_SUITS_FROM = {"ms": 0.0, "s": 1.0, "min": 120.0, "h": 7200.0, "d": 259_200.0}
#: A unit that was typed is kept for lengths between these multiples of it.
_KEPT_FROM, _KEPT_UP_TO = 0.1, 1000.0


class LengthFormat(NamedTuple):
    """Lengths count in units of so many `seconds`. The target was typed in the unit `typed`."""

    seconds: float
    typed: str | None

    def unit_for(self, length: float) -> str:
        seconds = length * self.seconds
        if self.typed and not (seconds and math.isfinite(seconds)):
            return self.typed
        if self.typed and _KEPT_FROM <= seconds / seconds_in(self.typed) < _KEPT_UP_TO:
            return self.typed
        return [unit for unit, least in _SUITS_FROM.items() if not least > (seconds or 1)][-1]

    def factor(self, unit: str) -> float:
        """What turns a length into that unit."""
        return self.seconds / seconds_in(unit)

    def spoken(self, length: float) -> str:
        if not math.isfinite(length):
            return "for ever" if length > 0 else "-"
        unit = self.unit_for(length)
        return f"{rounded(length * self.factor(unit))} {unit}"

    def exactly(self, length: float) -> str:
        """With all the digits that were typed."""
        unit = self.typed or self.unit_for(length)
        return f"{length * self.factor(unit):.6g} {unit}"


def percent(share: float) -> str:
    """It never rounds to 100% what is short of that by more than the tolerance."""
    return f"{min(share, 0.999) if share < 1 - 1e-6 else 1:.1%}"


def rounded(value: float) -> str:
    """Three digits, at most two decimals, and no exponent."""
    if not math.isfinite(value):
        return "inf"
    return f"{value:,.{max(0, 2 - math.floor(math.log10(max(value, 1))))}f}"
