"""f(0) as the limit of s F(s), for transforms that may lose their digits as s grows."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._base.types import TINY, Host

#: Not 2, for which rounding errors repeat and so look steady.
_RATIO = 1.93
#: Nodes far * RATIOS, and the weights that extrapolate from them to 1 / s = 0.
RATIOS = _RATIO ** np.arange(6)
WEIGHTS = np.array([np.prod(r / (r - RATIOS[r != RATIOS])) for r in RATIOS])
#: The powers of _RATIO that are looked at: from 1e-9 to 1e97 times 1 / t.
_POWERS = np.arange(-32, 340)
#: A fall to exactly 0 from above this part of the largest value is cancellation; tuned.
_ABRUPT = 1e-9
#: Limits that change by less than this part of the size make a plateau; tuned.
_STEADY = 1e-6


def far_enough(sample: Callable[[Host], Host], unit: float) -> float:
    """The s from which to extrapolate: the steadiest place on the last plateau of s F(s).

    A difference such as s - sqrt(s^2 - 1) turns to noise, and then to exactly 0, which looks
    like a plateau. A true 0 is approached gradually.
    """
    s = _RATIO**_POWERS / unit
    values = s[:, None] * sample(s + 0j)
    moduli = np.abs(values)
    sizes = np.fmax.accumulate(moduli)
    last = np.maximum.accumulate(np.where(moduli > 0, np.arange(s.size)[:, None], 0))
    is_abrupt = (moduli == 0) & (np.take_along_axis(moduli / sizes, last, axis=0) > _ABRUPT)
    limits = sliding_window_view(np.where(is_abrupt, np.nan, values), RATIOS.size, axis=0) @ WEIGHTS
    changes = np.abs(np.diff(limits, axis=0)) / (sizes[RATIOS.size :] + TINY)
    errors = np.nan_to_num(changes[1:] + changes[:-1], nan=np.inf).max(axis=1)
    if not (steady := np.flatnonzero(errors < _STEADY)).size:
        return float(s[1 + np.argmin(errors)])
    plateau = np.split(steady, np.flatnonzero(np.diff(steady) > 3) + 1)[-1]
    return float(s[1 + plateau[np.argmin(errors[plateau])]])
