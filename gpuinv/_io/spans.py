"""Rows with a start, an end and their arrivals, made into intervals without gaps."""

from typing import NamedTuple

import numpy as np

from .._base.checks import at_most
from .._base.effort import MOST_INTERVALS
from .._base.grouping import ranks
from .._base.types import Host

#: Rows count as evenly spaced if this many steps, and this share of all, are the shortest one.
_LEAST_EVEN_STEPS, _EVEN_SHARE = 3, 0.5
#: Times that are this close, relative to a row's length, are the same.
CLOSE = 1e-6
#: Seconds. An end such as 08:29 or 08:29:59 before a start at 08:30 leaves no gap.
INCLUSIVE_END = 60.0


class ReadIntervals(NamedTuple):
    """Ascending intervals. `rows` says from which row each has its service law and its speed."""

    starts: Host
    lengths: Host
    rates: Host
    rows: Host


def usual_step(steps: Host) -> float:
    """The most frequent of the steps between rows, and of those the shortest."""
    sizes, counts = np.unique(np.round(steps / steps.min() / CLOSE), return_counts=True)
    return float(steps[np.argmin(np.abs(steps / steps.min() / CLOSE - sizes[np.argmax(counts)]))])


def first_gap(steps: Host) -> int | None:
    """The first step that skips rows, if the rows are otherwise evenly spaced."""
    multiples = steps / usual_step(steps)
    is_whole = np.abs(multiples - np.round(multiples)) < CLOSE * multiples
    is_single = np.abs(multiples - 1) < CLOSE
    is_even = is_whole.all() and is_single.sum() >= max(_LEAST_EVEN_STEPS, _EVEN_SHARE * steps.size)
    return int(np.argmin(is_single)) if is_even and not is_single.all() else None


def filled(starts: Host, lengths: Host, counts: Host, is_rate: bool, gaps: str) -> ReadIntervals:
    """Close the gaps between rows, and those of rows whose count is NaN, as `gaps` says."""
    rows = np.arange(starts.size)
    if gaps == "stretch":
        kept = ~np.isnan(counts) | (rows == 0)
        end = starts[-1] + lengths[-1]
        starts = starts[kept]
        counts = np.nan_to_num(counts[kept])
        rows = rows[kept]
        lengths = np.append(np.diff(starts), lengths[-1] if kept[-1] else end - starts[-1])
        return ReadIntervals(starts, lengths, counts if is_rate else counts / lengths, rows)
    rates = counts if is_rate else counts / lengths
    missing = np.append(np.diff(starts) - lengths[:-1], 0)
    # A line is followed in steps as long as the row before; no arrivals need only one interval.
    added = (missing > CLOSE * lengths) * (
        np.maximum(np.round(missing / lengths), 1) if gaps == "interpolate" else 1
    )
    at_most(
        "intervals",
        rows.size + added.sum(),
        MOST_INTERVALS,
        "The gaps are too long to interpolate.",
    )
    rows, place = ranks(1 + added.astype(int))
    own = np.where(place > 0, missing[rows] / np.maximum(added[rows], 1), lengths[rows])
    begins = starts[rows] + np.where(
        place > 0,
        lengths[rows] + np.maximum(place - 1, 0) * missing[rows] / np.maximum(added[rows], 1),
        0,
    )
    rates, middles = np.where(place > 0, np.nan, rates[rows]), begins + own / 2
    if gaps == "interpolate" and (is_known := ~np.isnan(rates)).any():
        rates[~is_known] = np.interp(middles[~is_known], middles[is_known], rates[is_known])
    return ReadIntervals(begins, own, np.nan_to_num(rates), rows)


def on_one_clock(days: list[ReadIntervals]) -> tuple[Host, Host, Host]:
    """Common edges for `days`, whose starts are times of day; their rates, and their rows.

    Where a day has no interval its rate is 0 and its row is -1. An hour that comes twice has the
    mean of its rates.
    """
    times = np.concatenate([np.append(day.starts, day.starts + day.lengths) for day in days])
    edges = np.unique(times)
    edges = edges[np.diff(edges, prepend=-np.inf) > CLOSE * min(day.lengths.min() for day in days)]
    at_most(
        "intervals in all days",
        len(days) * edges.size,
        100 * MOST_INTERVALS,
        "Use rows that start at the same times each day.",
    )
    rates, rows = np.zeros((len(days), edges.size - 1)), np.full((len(days), edges.size - 1), -1)
    middles = (edges[:-1] + edges[1:]) / 2
    for day, own_rates, own_rows in zip(days, rates, rows, strict=True):
        first, stop = np.searchsorted(middles, [day.starts, day.starts + day.lengths])
        spans, place = ranks(stop - first)
        at = first[spans] + place
        own_rates[:] = np.bincount(at, day.rates[spans], middles.size) / np.bincount(
            at, minlength=middles.size
        ).clip(1)
        own_rows[at] = day.rows[spans]
    return edges, rates, rows
