"""Integrals of tails that go on for ever, from their parts by octave of x."""

import numpy as np

from .._base.accuracy import Estimate
from .._base.types import Host

#: Octaves that fall by less than this part do not fall, and the integral diverges. That is certain
#: if their ratio changes by less than the second value. Both were tuned.
_LEAST_FALL, _STEADY = 1e-6, 1e-2


def extrapolated(
    total: float, octaves: Host, last: int, error: float, floor: float | None = None
) -> Estimate:
    """An integral whose parts by octave of x can be trusted up to `last`.

    If they are still above `floor` (by default `error`) there, the tail is taken as a power
    law, and their rest as geometric.
    """
    cause = "The tail falls too slowly to be integrated accurately."
    if octaves[last] <= (error if floor is None else floor) or last < 2:
        return Estimate(np.array([total]), np.array([error]), cause)
    ratio, before = octaves[last] / octaves[last - 1], octaves[last - 1] / octaves[last - 2]
    if ratio >= 1 - _LEAST_FALL:
        is_steady = ratio > before * (1 - _STEADY)
        return Estimate(np.array([np.inf]), np.array([0.0 if is_steady else np.inf]), cause)
    rest, other = (octaves[last] * r / (1 - r) if r < 1 else np.inf for r in (ratio, before))
    beyond = octaves[last + 1 :].sum()
    # Faster than any power, so what was computed is all there is.
    if ratio < 0.5 * before and beyond:
        return Estimate(np.array([total]), np.array([error]), cause)
    total, error = total - beyond + rest, error + 4 * abs(rest - other)
    return Estimate(np.array([total]), np.array([error]), cause)
