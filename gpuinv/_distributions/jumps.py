"""Atoms of a law that is inverted, and the error that they hide from the self-check.

Very near a jump of the tail, every resolution gives the middle of the jump, so attempts agree.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._base.types import Host

#: Lighter atoms are ignored: a hundredth of the default tolerance.
_LIGHTEST = 1e-12
#: A sum keeps its heaviest atoms only, and takes that many times fewer of the term that it adds.
_MOST_ATOMS, _MOST_ADDED = 2048, 128
#: Sums of more terms than this are not listed. Off a lattice their atoms are long negligible.
_MOST_TERMS = 400
#: Each attempt has a bandwidth that is at least this much above the one before, so it sees
#: some of a jump at the relative distance 1 / _LEAST_GAIN or more.
_LEAST_GAIN = 30.0
#: A jump counts as resolved if the error is this part of what it would leave otherwise. Two
#: changes in a row are that small by chance once in 10,000 times.
_RESOLVED = 1e-2
#: Values this close, relative to their size, are one: the rounding of a sum of thousands of terms.
_SAME_VALUE = 1e-12
#: Nearer than this, in units of what the band resolves, a point is on the jump but for rounding.
_ON_THE_JUMP = 1e-9
ON_JUMP = (
    "The tail jumps at or near this x, where an inversion gives the middle of the jump. Move the "
    "point, or ask for a looser tolerance."
)


class PointMasses(NamedTuple):
    """Ascending values and their probabilities, which may sum to less than 1."""

    values: Host
    masses: Host

    @classmethod
    def merged(cls, values: Host, masses: Host, most: int | None = None) -> "PointMasses":
        """Add up values that differ by rounding only, and keep the `most` heaviest."""
        order = np.argsort(values)
        values, masses = values[order], masses[order]
        starts = np.flatnonzero(np.diff(values, prepend=-1) > _SAME_VALUE * values)
        totals = np.add.reduceat(masses, starts) if starts.size else masses
        return cls(values[starts], totals)._pruned(most)

    def _pruned(self, most: int | None) -> "PointMasses":
        kept = np.sort(np.argsort(-self.masses, kind="stable")[:most])
        kept = kept[self.masses[kept] > _LIGHTEST]
        return PointMasses(self.values[kept], self.masses[kept])

    def without_zero(self) -> "PointMasses":
        return PointMasses(self.values[self.values > 0], self.masses[self.values > 0])

    def plus(self, other: "PointMasses") -> "PointMasses":
        """The atoms of an independent sum."""
        long, short = sorted((self, other), key=lambda part: -part.values.size)
        if short.values.size > 1:
            long, short = long._pruned(_MOST_ATOMS), short._pruned(_MOST_ADDED)
        values = np.add.outer(long.values, short.values)
        masses = np.outer(long.masses, short.masses)
        most = _MOST_ATOMS if short.values.size > 1 else None
        return PointMasses.merged(values.ravel(), masses.ravel(), most)

    def with_copies_of(self, term: "PointMasses") -> Iterator["PointMasses"]:
        """These atoms plus 0, 1, 2, ... independent copies of `term`, while any are left."""
        total = self
        for _ in range(_MOST_TERMS):
            if not total.values.size:
                return
            yield total
            total = total.plus(term)


AT_ZERO = PointMasses(np.zeros(1), np.ones(1))


def mixed_masses(parts: Iterable[tuple[Host, PointMasses]]) -> PointMasses:
    pairs = [np.array([part.values, weight * part.masses]) for weight, part in parts]
    return PointMasses.merged(*np.hstack([np.empty((2, 0)), *pairs]))


def heaviest(lists: list[PointMasses]) -> PointMasses:
    """An upper bound on the atoms of any mixture of the `lists`."""
    values, masses = mixed_masses((1.0, part) for part in lists)
    largest = max((part.masses.max(initial=0) for part in lists), default=0)
    return PointMasses(values, np.minimum(masses, largest))


class Jumps(NamedTuple):
    """In each row of a grid, the tail jumps by `chances` times the masses, at values - `shifts`."""

    atoms: PointMasses
    chances: Host = 1.0
    shifts: Host = 0.0


def hidden_error(
    all_jumps: Iterable[Jumps], x: Host, error: Host, gain: float = _LEAST_GAIN
) -> Host:
    """Half of each jump that an inversion with the estimates `error` (rows, x) may have missed.

    Only jumps within x / `gain` of a point count.
    """
    hidden, x = np.zeros(error.shape), np.broadcast_to(x, error.shape)
    for (values, masses), chances, shifts in all_jumps:
        chances, shifts = (np.broadcast_to(a, (len(error), 1)) for a in (chances, shifts))
        rows = np.flatnonzero(chances[:, 0] * masses.max(initial=0) > _LIGHTEST)
        # Among atoms of about equal mass, only the nearest matters.
        classes, points = np.floor(np.log2(masses) / 3), x[rows] + shifts[rows]
        for own in (classes == number for number in np.unique(classes) if rows.size):
            places, sizes = values[own], masses[own]
            above = np.minimum(np.searchsorted(places, points), places.size - 1)
            for near in (above, np.maximum(above - 1, 0)):
                seen = gain * np.abs(places[near] - points) / x[rows]
                jump = chances[rows] * sizes[near]
                is_hidden = (seen < 1) & (error[rows] >= _RESOLVED * jump * (seen - _ON_THE_JUMP))
                hidden[rows] = np.maximum(hidden[rows], np.where(is_hidden, jump / 2, 0))
    return hidden
