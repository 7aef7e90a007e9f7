"""Quantiles from tail probabilities, for all rows and levels at once."""

from collections.abc import Callable

import numpy as np

from .._base.accuracy import Estimate, Tolerance
from .._base.grouping import distinct_rows
from .._base.types import EPS, Host
from .._inversion import chebyshev
from .._inversion.panels import ORDER
from .goal import Goal, Kind, convert

Probabilities = Callable[[Kind, Host, Host, Goal], Estimate]

#: Each round at least halves a bracket, so these reach twelve digits.
_MOST_ROUNDS = 40
#: The powers of 2 in one call. From a quarter of the scale, they cover most quantiles; tuned.
_RUNGS = 8
#: An interpolant is trusted if its last coefficients are this part of its range. A jump leaves
#: 0.1 of its own size there, and a kink 0.003.
_RESOLVED = 1e-6
#: The least error that is asked of log sf, which is about its round-off under a tilt.
_FINEST = 1e-11
#: Halvings of [-1, 1] that find the root of an interpolant to round-off.
_BISECTIONS = 50
#: The errors in log sf with which a count's quantile is sought: the second only after a near tie.
_COUNT_ERRORS = (1e-5, 1e-9)
#: The least absolute error that is asked of sf without a tilt: twenty times its round-off.
_UNTILTED = 2e-12
#: Calls up or down the ladder. The first few have rungs of 2 and the rest of 16, so that all
#: together span 2^300.
_MOST_CLIMBS, _SHORT_CLIMBS = 12, 3
#: The errors in sf on those first ladders and on later ones, and the relative error; tuned.
_FIRST_ATOL, _LATER_ATOL, _LADDER_RTOL = 1e-5, 1e-10, 1e-3
#: On [-1, 1]: the step over which an interpolant's slope is taken, and the distance within which a
#: node's error bears on a root, which is two or three nodes on each side.
_SLOPE_STEP, _NEARBY = 1e-4, 0.3
#: A level within a smaller relative error than this of a count's tail is taken to equal it; tuned.
_TIE = 1e-7


def bisect(at: Probabilities, upper: bool, rows: Host, q: Host, goal: Goal) -> Estimate:
    """Bisect the bit patterns of floats, which are ordered, so that atoms are hit exactly."""
    low, high = np.full(q.size, -1), np.full(q.size, np.float64(np.inf).view(np.int64))
    for _ in range(63):  # the bits of a positive float
        middle = np.maximum(low + (high - low) // 2, 0)
        found = at("sf" if upper else "cdf", rows, middle.view(float), goal).value
        # SciPy gives NaN for some laws, far out in their tails.
        reached = ~(found > q if upper else found < q)
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return Estimate(high.view(float), np.zeros(q.size))


class Search:
    """Solves sf(x) = q with a few large calls of an expensive law.

    A ladder of powers of 2 brackets each root, so rows share their points. Then log sf is
    interpolated on the bracket, and the root is read off. A kink or an atom spoils the
    interpolant, and the bracket shrinks until it is small enough itself.
    """

    def __init__(
        self, at: Probabilities, rows: Host, q: Host, is_discrete: bool, goal: Goal
    ) -> None:
        self.at, self.rows, self.log_q, self.goal = at, rows, np.log(q), goal
        self.is_discrete, self.cause = is_discrete, ""
        self.least = np.zeros(q.size)
        #: The error in log sf that each root can bear, once its slope has been seen.
        self.needed = np.full(q.size, np.inf)
        #: sf(low) > q >= sf(high), but for `low` at the start of the support.
        self.low, self.high = np.zeros(q.size), np.full(q.size, np.inf)
        self.value, self.error = np.full(q.size, np.inf), np.full(q.size, np.inf)

    def run(self, scales: Host, least: Host, most: Host, reach: float) -> Estimate:
        """`reach` is an x beyond all roots, or inf."""
        self.least, self.low, self.high = least, least.copy(), most.copy()
        rungs = np.log2(8 * reach / scales.min()) + 1 if 0 < reach < np.inf else _RUNGS
        self._climb(2.0 ** np.round(np.log2(scales)), int(np.clip(rungs, _RUNGS, 4 * _RUNGS)))
        self.value, self.error = self.high.copy(), np.where(self.high == least, 0, np.inf)
        pending = np.flatnonzero(np.isfinite(self.high) & (self.high > least))
        for _ in range(_MOST_ROUNDS):
            if not pending.size:
                break
            width = (self.high - self.low)[pending]
            can_improve = (self._count if self.is_discrete else self._interpolate)(pending)
            unsettled = can_improve & (self.error[pending] > self.goal.allowed(self.value[pending]))
            ratio = (self.high - self.low)[pending] / width
            pending = pending[unsettled & ((ratio <= 0.5) | (ratio > 1))]
        return Estimate(self.value, self.error, self.cause)

    def _tails(self, pending: Host, x: Host, kind: Kind, tolerance: Tolerance) -> Estimate:
        """sf or logsf at x (pending, probes). Levels that share a bracket share its values."""
        own = self.rows[pending]
        first, inverse = distinct_rows(own.real, own.imag, x[:, 0], x[:, -1])
        order = np.argsort(first)  # rows that ascend need no sort later
        first, inverse = first[order], np.argsort(order)[inverse]
        rows = np.repeat(self.rows[pending][first], x.shape[1])
        value, error, self.cause = self.at(kind, rows, x[first].ravel(), self.goal.to(tolerance))
        return Estimate(value, error).reshaped(-1, x.shape[1]).take(inverse.ravel())

    def _logs_near_level(self, pending: Host, x: Host, atol: float) -> Estimate:
        """logsf, right to `atol` about the level q. Large levels need no tilt for that."""
        level = np.exp(self.log_q[pending].min())
        if level * atol < _UNTILTED:
            return self._tails(pending, x, "logsf", Tolerance(atol))
        tolerance = Tolerance(level * atol / 2, atol / 2)
        return convert("sf", "logsf", self._tails(pending, x, "sf", tolerance))

    def _narrow(self, pending: Host, x: Host, least: Host, most: Host) -> None:
        """Tighten the brackets, given bounds on log sf at x."""
        log_q = self.log_q[pending, None]
        high = np.minimum(self.high[pending], np.where(most <= log_q, x, np.inf).min(axis=1))
        low = np.maximum(self.low[pending], np.where(least > log_q, x, 0).max(axis=1))
        self.low[pending], self.high[pending] = np.minimum(low, high), high

    def _recheck(self, pending: Host, x: Host, least: Host, most: Host) -> Host:
        """`_narrow` for x that include both ends. Return where the bracket is beyond doubt.

        The ladder's values were rough, so a bracket may turn out to lie beside its root.
        """
        log_q, low, high = self.log_q[pending], self.low[pending], self.high[pending]
        at_start = low == self.least[pending]
        too_low, too_high = least[:, -1] > log_q, (most[:, 0] <= log_q) & ~at_start
        self._narrow(pending, x, least, most)
        doubled = 2 * high + 1 if self.is_discrete else 2 * high
        self.high[pending[too_low]] = doubled[too_low]
        self.low[pending[too_high]] = self.least[pending[too_high]]
        has_point_before = (least > log_q[:, None]).any(axis=1) | at_start
        has_point_after = (most <= log_q[:, None]).any(axis=1)
        return has_point_before & has_point_after & ~too_low & ~too_high

    def _climb(self, scales: Host, rungs: int) -> None:
        pending, first = np.arange(scales.size), scales / 4
        for attempt in range(_MOST_CLIMBS):
            # Steps lengthen, so that a heavy tail or a tiny quantile is reached at all.
            is_short = attempt < _SHORT_CLIMBS
            stride = 1 if is_short else 4
            steps = 2.0 ** (stride * np.arange(_RUNGS if attempt else rungs))
            x = first[pending, None] * steps
            x = np.column_stack([self.least[pending], np.ceil(x) if self.is_discrete else x])
            q = np.exp(self.log_q[pending])
            atol = min(np.minimum(q, 1 - q).min() / 20, _FIRST_ATOL if is_short else _LATER_ATOL)
            tolerance = Tolerance(max(atol, _FINEST * q.min()), _LADDER_RTOL * (1 - q.max()))
            value, error, _ = self._tails(pending, x, "sf", tolerance)
            error = error + tolerance.allowed(value) / 4
            self._narrow(pending, x, np.log(np.maximum(value - error, 0)), np.log(value + error))
            low, high = self.low[pending], self.high[pending]
            upward = np.isinf(high) & (low >= x[:, -2])
            downward = (high <= x[:, 1]) & (high > 4 * low) & (not self.is_discrete)
            following = 2.0 ** (1 if attempt + 1 < _SHORT_CLIMBS else 4)
            first[pending] = np.where(upward, x[:, -1] * following, x[:, 1] / following**_RUNGS)
            lost = np.isinf(self.high[pending]) & ~upward
            # The tail sank into its own error before it reached q: look no further than that.
            self.high[pending[lost]] = x[lost, -1]
            if not (pending := pending[upward | downward]).size:
                return

    def _count(self, pending: Host) -> Host:
        """Narrow the brackets of a count on evenly spaced probes. Return where some are open."""
        low, high = self.low[pending, None], self.high[pending, None]
        x = np.floor(low + (high - low) * np.linspace(0, 1, 2 * ORDER))
        for atol in _COUNT_ERRORS:
            value, error, _ = self._logs_near_level(pending, x, atol)
            doubt = np.where(error < 1, 2 * error, 0)
            has_near_tie = np.any(np.abs(value - self.log_q[pending, None]) <= doubt)
            if not has_near_tie:
                break
        # A level that equals a tail probability, within a small error, is reached there.
        most = np.where(error < _TIE, value - error - 8 * EPS, value + error)
        is_sure = self._recheck(pending, x, value - error - 8 * EPS, most)
        self.value[pending] = self.high[pending]
        low, high = self.low[pending], self.high[pending]
        unknown = np.maximum(high - low - 1, 0)
        # The start of the support is itself a candidate, unless its tail is surely above the level.
        is_first_above = value[:, 0] - error[:, 0] > self.log_q[pending]
        unknown[(low == x[:, 0]) & (low < high) & ~is_first_above] += 1
        self.error[pending] = np.where(is_sure, unknown, np.inf)
        return self.error[pending] > 0

    def _interpolate(self, pending: Host) -> Host:
        """Return where a shorter bracket would do better."""
        low, high, log_q = self.low[pending], self.high[pending], self.log_q[pending]
        x = np.column_stack([low, chebyshev.sample_points(low, high, ORDER), high])
        # x changes by about x / |log q| per unit of log sf.
        relative = np.min(self.goal.allowed(high / 4) / high * np.minimum(-log_q, 5))
        atol = max(min(relative / 4, self.needed[pending].min()), _FINEST)
        value, error, _ = self._logs_near_level(pending, x, atol)
        is_sure = self._recheck(pending, x, value - error, value + error)
        value, error = value[:, 1:-1], error[:, 1:-1]
        left, right = _crossing(value, log_q)
        at_root = chebyshev.interpolate(value, right)
        drop = chebyshev.interpolate(value, right - _SLOPE_STEP) - at_root
        slope = drop / (_SLOPE_STEP * (high - low) / 2)
        nearby = np.abs(chebyshev.nodes(ORDER) - right[:, None]) < _NEARBY
        own = np.where(nearby, error, 0).max(axis=1)
        noise = own + chebyshev.tail(value)
        # A level outside the interpolant's range shows as a residual.
        noise += np.abs(at_root - log_q)
        root = low + (high - low) * (1 + left) / 2
        spread = np.where(drop > 0, noise / slope, np.inf)
        width = np.where(is_sure, self.high[pending] - self.low[pending], np.inf)
        # Across a jump the interpolant is steep, which would make its own noise look harmless.
        is_resolved = chebyshev.tail(value) < np.maximum(_RESOLVED * np.ptp(value, axis=1), 3 * own)
        is_smooth = is_resolved & (spread < np.minimum(width, high - low))
        root = np.where(is_smooth, root, self.high[pending])
        spread = np.where(is_smooth, spread, width)
        wins = spread <= self.error[pending]
        self.value[pending[wins]], self.error[pending[wins]] = root[wins], spread[wins]
        closest = np.argmin(np.abs(chebyshev.nodes(ORDER) - right[:, None]), axis=1)
        needed = self.goal.allowed(root) * slope / 4
        self.needed[pending] = np.where(is_smooth, needed, np.inf)
        was_tight_enough = np.maximum(needed, _FINEST) > atol / 2
        is_at_noise = noise < 3 * error[np.arange(pending.size), closest]
        has_even_errors = error.min(axis=1) > own / 3
        return ~(is_smooth & was_tight_enough & is_at_noise & has_even_errors)


def _crossing(values: Host, levels: Host) -> tuple[Host, Host]:
    """A bracket in [-1, 1] about the place where each row's interpolant falls to its level."""
    left, right = -np.ones(levels.size), np.ones(levels.size)
    series, degrees = (values @ chebyshev.analysis(ORDER)).T, np.arange(ORDER)[:, None]
    for _ in range(_BISECTIONS):
        middle = (left + right) / 2
        polynomials = np.cos(degrees * np.arccos(middle))
        reached = np.sum(series * polynomials, axis=0) <= levels
        left, right = np.where(reached, left, middle), np.where(reached, middle, right)
    return left, right
