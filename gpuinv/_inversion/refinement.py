"""The self-check: compute at rising resolutions until two of them agree."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._base.accuracy import ROUND_OFF, Estimate
from .._base.types import TINY, Host

Allowed = Callable[[Host], Host]

#: Near a kink the error falls only like 1 / resolution. It is then twice the last change, or
#: little more than that change with the long strides that are taken when kinks are expected.
SAFETY, _ROUGH_SAFETY = 2.5, 1.5
#: The error of a rough function oscillates, so three attempts can meet by chance. They rarely
#: do so this far below the tolerance; tuned on the sweep of random models.
_ROUGH_AIM = 8.0
#: This many changes that all meet the tolerance, each halved for every attempt since, are about as
#: rare by chance as two that meet that aim; checked on the sweep of random models.
_CONVINCING_CHANGES = 4
#: A rough function is refined to this relative error even when the tolerance is out of reach.
_DECENT = 2e-5
#: How much finer each attempt is than the last: for a rough function, and for a smooth one after
#: its short first stride. All were tuned.
_ROUGH_STRIDE, _STRIDE, _FIRST_STRIDE = 1.8, 1.5, 1.2
#: A change within this many times the round-off cannot be refined away; tuned.
NOISE_MARGIN = 30.0
#: Only an error below this part of the values is taken for noise when it grows; tuned.
_LARGEST_NOISE = 1e-6
#: A miss by less than this factor is never given up, whatever the pace so far; tuned.
_WITHIN_REACH = 200.0
_NOISY = (
    "Finer sums were worse, so the transform seems to lose digits for large arguments. Rewrite "
    "it without a difference of nearly equal terms, or ask for a looser tolerance."
)


def stride(attempt: int, rough: bool) -> float:
    """How much finer an attempt is than the first.

    A smooth function converges so fast that a small first step is a sound check.
    """
    if rough:
        return _ROUGH_STRIDE**attempt
    return _FIRST_STRIDE * _STRIDE ** (attempt - 1) if attempt else 1.0


def refine(
    attempts: Iterable[Estimate],
    allowed: Allowed,
    cause: str,
    *,
    rough: bool = False,
    wary: bool = False,
    margin: float = NOISE_MARGIN,
    reading_share: float = 0.0,
    on_settled: Callable[[Host], None] | None = None,
) -> Estimate:
    """Take `attempts`, whose errors are their round-off, until the tolerance holds.

    A `rough` function converges slowly and unevenly, so that two attempts may agree by
    chance. Its estimate therefore also remembers the change before the last. A `wary` caller gets
    that too, once two attempts have disagreed. Changes within `margin` times the round-off cannot
    be refined away. An attempt's own error within `reading_share` of the tolerance is not
    round-off, but what it was allowed. `on_settled` is told which points are done; later attempts
    may give NaN for those.
    """
    iterator = iter(attempts)
    value = next(iterator).value
    error = np.full(value.shape, np.inf)
    earlier_change: Host = None
    excesses: list[float] = []
    recent: list[Estimate] = []
    remembered: Host = 0.0  # the largest of all changes, each halved for every attempt since
    for attempt in iterator:
        change = np.where(attempt.value == value, 0.0, np.abs(attempt.value - value))
        estimate = (_ROUGH_SAFETY if rough else SAFETY) * change + attempt.error
        if (rough or wary) and earlier_change is not None:
            estimate = np.fmax(estimate, earlier_change / 2)
        # A finer rule may reach nodes where the transform overflows; keep what we had.
        usable = np.isfinite(attempt.value) | ~np.isfinite(value)
        value = np.where(usable, attempt.value, value)
        error = np.where(usable, np.fmin(estimate, np.inf), error)  # NaN becomes inf
        aim = allowed(value) / (_ROUGH_AIM if rough else 1)
        settled = error <= margin * attempt.error
        if reading_share:
            settled &= attempt.error > reading_share * allowed(value)
        settled |= error <= aim
        if not (rough and earlier_change is None):
            if (settled | ~usable).all():
                is_over = usable | (error <= allowed(value))
                return Estimate(value, error, ROUND_OFF if is_over.all() else cause)
            if on_settled:
                on_settled(settled | ~usable)
        earlier_change = change
        if rough:
            remembered = np.fmax(remembered / 2, change)
        excess = change / np.maximum(allowed(value), TINY)
        excesses.append(np.max(excess, where=usable & ~settled, initial=1))
        recent = [*recent[-2:], Estimate(value, error, _NOISY)]
        if not rough and _is_drowning(recent):
            return recent[0]
        if rough and _is_hopeless(excesses):
            doubt = _doubted(error, remembered, settled)
            if np.max(doubt) < _DECENT * np.max(np.abs(value)):
                break
    if rough and recent:  # the attempts ran out, so an error that only looks small is not believed
        if len(excesses) < _CONVINCING_CHANGES:
            remembered = np.where(error <= allowed(value), np.inf, remembered)
        error = _doubted(error, remembered, settled)
    return Estimate(value, error, cause)


def _doubted(error: Host, remembered: Host, settled: Host) -> Host:
    """Unsettled errors, raised towards earlier changes in case the last were small by chance."""
    return np.where(settled, error, np.clip(remembered, error, _ROUGH_AIM * error))


def _is_drowning(recent: list[Estimate]) -> bool:
    """Whether a small error has doubled twice in a row, as noise does under a wider band."""
    first, *later = (float(np.max(estimate.error)) for estimate in recent)
    is_small = first < _LARGEST_NOISE * np.max(np.abs(recent[0].value))
    if len(later) < 2 or not is_small:
        return False
    second, third = later
    return second > 2 * first and third > 2 * second


def _is_hopeless(excesses: list[float]) -> bool:
    """Whether the tolerance is more than four attempts away, at the pace of the last two."""
    if len(excesses) < 3:
        return False
    return excesses[-1] > max(_WITHIN_REACH, (excesses[-3] / excesses[-1]) ** 2)


def better(first: Estimate, second: Estimate) -> Estimate:
    """At each point, the estimate with the smaller error."""
    wins = second.error < first.error
    return Estimate(
        np.where(wins, second.value, first.value),
        np.where(wins, second.error, first.error),
        second.cause or first.cause,
    )


def improve(found: Estimate, chosen: Any, other: Estimate) -> None:
    """Where `other` has the smaller error, write it over the `chosen` entries of `found`."""
    found.put(chosen, better(found.take(chosen), other))
