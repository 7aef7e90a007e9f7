"""Exponential tilts: which few values of theta give small tails their digits.

Inverting exp(theta x) P(X > x) leaves an error in P(X > x) of about eps hc(-theta)
exp(-theta x). That is least at the saddle point, and changes slowly near it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._base.types import HUGE, TINY, Host

#: The spacing of the ladder. A tilt that is off by this loses under a nat out to exp(-500).
_STEP = 0.125
#: The least and the largest theta, times the scale. The least suits a load of 0.99999. The largest
#: only binds for bounded laws, whose transforms have overflowed by then.
_LEAST_THETA, _MOST_THETA = 1e-5, 2000.0
#: The ladder ends within exp(-this) of its top, where the transform has few digits left.
_LAST_RUNG = 30.0
#: The relative error that a tilt without slack leaves, and the bounds on the slack in nats; tuned.
_BEST_ERROR, LEAST_SLACK, _MOST_SLACK = 5e-11, 1.5, 8.0
#: A coarse ladder takes every so many rungs, up to this part of the top and this many times
#: 1 / scale. Larger thetas would only shorten a reach that is a few service times already.
_COARSE_STRIDE, _COARSE_TOP, _COARSE_MOST = 6, 0.95, 30.0
#: The ladder starts no higher than this part of its top, however narrow the strip is; tuned.
_HIGHEST_FIRST_RUNG = 1e-3
#: A bracket this narrow, relative to its end, holds no other float.
_ONE_ROUNDING = 2e-16


def ladder(decay: float, scale: float) -> Host:
    """Ascending thetas in (0, decay), evenly spaced in log(theta / (decay - theta))."""
    top = min(decay, _MOST_THETA / scale)
    first = math.log(min(_LEAST_THETA / (scale * top), _HIGHEST_FIRST_RUNG))
    return top * special.expit(np.arange(first, _LAST_RUNG, _STEP))


def coarse_ladder(decay: float, scale: float) -> Host:
    """A few thetas for bounds that need not be sharp. They lose under a fifth in a reach."""
    thetas = ladder(decay, scale)[::_COARSE_STRIDE]
    return thetas[(thetas < _COARSE_TOP * thetas[-1]) & (thetas * scale < _COARSE_MOST)]


def last_true(holds: Callable[[float], bool], scale: float, limit: float) -> float:
    """The end of the interval (0, limit) or shorter, on which `holds` is true."""
    low, high = 0.0, min(limit, 1 / scale)
    while high < limit and high < HUGE and holds(high):
        low, high = high, min(limit, 2 * high)
    for _ in range(100):
        if high - low <= _ONE_ROUNDING * high:
            break
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


@dataclass(frozen=True)
class Chernoff:
    """Upper bounds on log hc(-theta), of shape (rows, thetas), convex in theta."""

    thetas: Host
    logs: Host

    def reach(self, log_floor: float) -> float:
        """An x beyond which every row's tail is below exp(log_floor)."""
        # E exp(theta X) = 1 + theta hc(-theta)
        log_mgf = np.logaddexp(0, self.logs + np.log(self.thetas))
        return float(np.max(np.min((log_mgf - log_floor) / self.thetas, axis=1)))

    def least(self, x: Host) -> tuple[Host, Host]:
        """For each row and x, the number of the best theta and log hc(-theta) - theta x there."""
        slopes = np.nan_to_num(np.diff(self.logs) / np.diff(self.thetas), nan=np.inf, posinf=np.inf)
        # Slopes rise, but for noise at both ends, where the thetas are close together.
        left, right = np.hsplit(slopes, [slopes.shape[1] // 2])
        left = np.minimum.accumulate(left[:, ::-1], axis=1)[:, ::-1]
        rising = np.maximum.accumulate(np.hstack([left, right]), axis=1)
        best = np.array([np.searchsorted(row, x) for row in rising])
        return best, np.take_along_axis(self.logs, best, axis=1) - self.thetas[best] * x

    def groups(self, x: Host, wanted: Host, best: Host, limits: Host) -> Iterator[tuple[int, Host]]:
        """Cover the `wanted` points by the fewest tilts whose bounds stay within their `limits`.

        `best` is as `least` gives it. Each point allows a range of tilts about that, and the range
        that begins highest is served at its start.
        """
        pending = wanted.copy()
        while (rows := np.flatnonzero(pending.any(axis=1))).size:
            choice, left, own, limit = -1, pending[rows], best[rows], limits[rows]
            while left.any():
                row, column = np.unravel_index(np.argmax(np.where(left, own, -1)), left.shape)
                is_adequate = self.logs[rows[row]] - self.thetas * x[column] <= limit[row, column]
                is_adequate[own[row, column]] = True
                choice = max(choice + 1, int(np.argmax(is_adequate)))
                is_served = self.logs[rows, choice, None] - self.thetas[choice] * x <= limit
                left &= ~is_served & (own > choice)
            served = np.zeros(wanted.shape, dtype=bool)
            served[rows] = is_served = pending[rows] & (is_served | (own >= choice))
            pending &= ~served
            yield max(choice, int(own[is_served].min())), served  # that is nearer to all of them

    def cover(self, x: Host, wanted: Host, slack: float) -> Iterator[tuple[int, Host]]:
        """`groups`, with tilts that each lose at most a factor exp(slack)."""
        best, least = self.least(x)
        return self.groups(x, wanted, best, least + slack)


def slack_for(allowed: float) -> float:
    """How much of the precision a shared tilt may spend, given the relative error allowed."""
    return min(max(math.log(max(allowed, TINY) / _BEST_ERROR), LEAST_SLACK), _MOST_SLACK)
