"""Whether values lie on a lattice, the multiples of one step."""

from fractions import Fraction

import numpy as np

from .._base.types import EPS, Host
from .single import SingleLaw

#: The most steps up to the largest value. A chain with more would be too long to run anyway.
_FINEST_LATTICE = 4096


def constant_of(law: SingleLaw) -> float | None:
    """The value of a law that has only one."""
    if not law.atoms or law.unlisted:
        return None
    values, _ = law.atoms
    return float(values[0]) if values.size == 1 else None


def lattice_step(values: Host) -> float | None:
    """The largest step of which all `values` are whole multiples, unless it is too fine."""
    top, parts = float(values.max()), 1
    while top > 0 and parts <= _FINEST_LATTICE:
        multiples = values * (parts / top)
        off = np.abs(multiples - np.round(multiples)) > 16 * EPS * parts
        if not off.any():
            return top / parts
        fraction = Fraction(float(multiples[off][0])).limit_denominator(_FINEST_LATTICE)
        if fraction.denominator == 1:
            break
        parts *= fraction.denominator
    return None
