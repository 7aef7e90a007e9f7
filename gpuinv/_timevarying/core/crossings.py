"""Quantiles of a count, by way of a number that is continuous, so that attempts can be compared."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from ..._base.accuracy import Estimate
from ..._base.types import Host
from ..._distributions.goal import Goal
from ..._distributions.law import Law

#: Levels nearer than this to 0 or 1 need tails that keep their digits, and so a general search.
_LEAST_LEVEL = 1e-7
#: A crossing is refined no further than this. One that is closer to a whole number is a tie.
_TIE = 1e-7
#: The error in the tails of a quantile, relative to its level. A closer tie is rare.
LEVEL_ACCURACY = 1e-5


class Crossed(Law):
    """A family that may be a count. It finds where the tail of one crosses a level."""

    @property
    def is_discrete(self) -> bool:
        return True

    @abstractmethod
    def crossings(self, rows: Host, levels: Host, goal: Goal) -> Estimate:
        """Where P(N > n), joined by straight lines, falls to each level. It is 1 at n = -1."""

    def quantiles(self, upper: bool, rows: Host, q: Host, goal: Goal) -> Estimate:
        """The next whole number above a crossing. Near ties go to the general search."""
        levels = q if upper else 1 - q
        found = Estimate(np.zeros(q.size), np.full(q.size, np.inf))
        if (plain := np.minimum(q, 1 - q) >= _LEAST_LEVEL).any():
            inner = replace(goal, allowed=lambda n: np.maximum(_margin(n), _TIE))
            value, error, _ = self.crossings(rows[plain], levels[plain], inner)
            found.value[plain] = np.ceil(value) + 0.0  # not -0.0
            found.error[plain] = np.where(error < _margin(value), 0, np.inf)
        if not (is_open := found.error > 0).any():
            return found
        searched = super().quantiles(upper, rows[is_open], q[is_open], goal)
        found.value[is_open], found.error[is_open], cause = searched
        return found._replace(cause=cause)


def crossings_in_table(tails: Estimate, levels: Host) -> Estimate:
    """From P(N > n) for n = 0, 1, ... in each row. The error is inf past the table's end."""
    value = np.pad(tails.value, [(0, 0), (1, 0)], constant_values=1)
    rows, below = np.arange(levels.size), np.argmax(value <= levels[:, None], axis=1)
    drop = value[rows, below - 1] - value[rows, below]
    crossing = below - 2 + (value[rows, below - 1] - levels) / drop
    return Estimate(
        crossing, np.where(below > 0, tails.error.max(axis=1) / drop, np.inf), tails.cause
    )


def _margin(crossings: Host) -> Host:
    return np.abs(crossings - np.round(crossings))
