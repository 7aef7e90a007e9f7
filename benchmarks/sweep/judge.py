"""Sorting the outcome of one model."""

import time
import warnings
from typing import NamedTuple

import numpy as np

import gpuinv as gi

from .cases import draw_case

OUTCOMES = (
    "right",
    "rightly warned",
    "needlessly warned",
    "silently wrong",
    "underestimated",
    "raised",
)
FAULTS = OUTCOMES[3:]


class Verdict(NamedTuple):
    number: int
    family: str
    outcome: str
    #: Whether the laws are smooth, and the tolerance is 1e-10 or looser.
    is_ordinary: bool
    seconds: float
    detail: str


def judge(seed, number):
    """A miss is an error above 1.5 tolerances. A warned one may be 3 times its estimate."""
    family, build = draw_case(seed, number)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gi.AccuracyWarning)
        try:
            with np.errstate(all="ignore"):
                case = build()
            start = time.perf_counter()
            found = case.ask(**case.tolerance, full_output=True)
        except Exception as error:
            return Verdict(number, family, "raised", False, 0.0, f"{type(error).__name__}: {error}")
    seconds = time.perf_counter() - start
    size = np.nan_to_num(np.abs(case.expected), posinf=0)
    is_same = (found.value == case.expected) | (np.isnan(case.expected) & np.isnan(found.value))
    error = np.abs(np.where(is_same, 0, found.value) - np.where(is_same, 0, case.expected))
    error = error - case.slack[0] * size - case.slack[1]
    allowed = case.tolerance.get("atol", 0) + case.tolerance.get("rtol", 0) * size
    is_right = error <= 1.5 * allowed
    if np.any(np.isnan(found.error) & ~np.isnan(found.value)):
        outcome = "underestimated"
    elif not any(issubclass(warning.category, gi.AccuracyWarning) for warning in caught):
        outcome = "right" if is_right.all() else "silently wrong"
    elif is_right.all():
        outcome = "needlessly warned"
    else:
        outcome = (
            "rightly warned" if np.all(is_right | (error <= 3 * found.error)) else "underestimated"
        )
    level = case.tolerance.get("rtol", case.tolerance.get("atol"))
    detail = (
        f"{case.tolerance}: error {np.max(error):.1e}, estimate {np.max(found.error):.1e}, "
        f"value {np.max(size):.1e}"
    )
    return Verdict(number, family, outcome, case.is_smooth and level > 9e-11, seconds, detail)
