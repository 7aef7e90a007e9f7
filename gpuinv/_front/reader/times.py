"""The cells of a time column as numbers in the unit, and what is doubtful about them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Host
from . import clocks, numerals
from .clocks import DAY, Moment, shown
from .dialect import EPOCHS, Dialect, warn
from .sheets import Cell, Sheet
from .timeline import Timeline, epoch_kind

#: The years 2000 to 2099, as a spreadsheet stores dates.
_DAY_NUMBERS = (36526, 73051)
#: Numbers 100 apart from here on are more likely 0400, 0500, ... than minutes; a guess.
_EARLIEST_SHIFT = 400


class Times(NamedTuple):
    """`values` count from the first midnight, or are the file's own numbers."""

    values: Host
    timeline: Timeline | None
    #: The length of each, if the cells were ranges.
    lengths: Host | None = None


def read_times(
    sheet: Sheet,
    cells: list[Cell],
    dates: list[Cell] | None,
    mark: str,
    dialect: Dialect,
    may_be_epoch: bool = False,
) -> Times:
    """`dates` go beside clock times. Numbers are epoch times if they look it and `may_be_epoch`."""
    pattern, lengths = dialect.time_format, None
    if pattern and "%" in pattern:
        moments = _by_pattern(sheet, cells, dates, pattern)
    elif pattern or numerals.parse(cells[0][1], mark) is not None:
        values = np.array([numerals.parse(cell, mark) for _, cell in cells], dtype=float)
        if not np.isfinite(values).all():
            row, cell = cells[int(np.argmin(np.isfinite(values)))]
            raise sheet.fault(
                row, f"{shown(cell)} is not a number, as the time in the first row is."
            )
        return numbers_as_times(
            sheet.name, cells[0], values, dialect, may_be_epoch, [str(c) for _, c in cells[:50]]
        )
    elif ranges := as_ranges([cell for _, cell in cells]):
        moments = [start for start, _ in ranges]
        lengths = (
            np.array([(end.seconds - start.seconds) % DAY or DAY for start, end in ranges])
            / dialect.seconds
        )
    else:
        moments = [_moment(sheet, row, cell, dialect) for row, cell in cells]
    if dates and moments[0].days is None:
        moments = [
            replace(m, days=_date(sheet, *date).days)
            for m, date in zip(moments, dates, strict=True)
        ]
        cells = dates
    timeline = Timeline.of_moments(sheet, cells, moments, dialect)
    return Times(timeline.elapsed / dialect.seconds, timeline, lengths)


def as_ranges(cells: list[Any]) -> list[tuple[Moment, Moment]] | None:
    """08:00-05:00 is also a time with its zone. But then the second part hardly varies."""
    ranges = []
    for cell in cells:
        if not (ends := clocks.split_range(cell)):
            return None
        ranges.append(ends)
    is_offset = clocks.parse(cells[0]) and len({end.seconds for _, end in ranges}) < min(
        len(cells), 3
    )
    return None if is_offset else ranges


def _moment(sheet: Sheet, row: Any, cell: Any, dialect: Dialect) -> Moment:
    if not (moment := clocks.parse(cell)):
        hint = dialect.option("time_format", "PATTERN")
        raise sheet.fault(
            row,
            f"{shown(cell)} is not a number, a clock time or a time stamp like the others. For "
            f"another form, add {hint}.",
        )
    return moment


def _date(sheet: Sheet, row: Any, cell: Any) -> Moment:
    if not (moment := clocks.parse(cell) or clocks.parse(str(cell))) or moment.days is None:
        raise sheet.fault(row, f"{shown(cell)} is not a date.")
    return moment


def _by_pattern(
    sheet: Sheet, cells: list[Cell], dates: list[Cell] | None, pattern: str
) -> list[Moment]:
    """The pattern may also be that of the date and the time together."""
    moments = []
    for number, (row, cell) in enumerate(cells):
        moment = clocks.by_pattern(cell, pattern) or (
            dates and clocks.by_pattern(f"{dates[number][1]} {cell}", pattern)
        )
        if not moment:
            raise sheet.fault(row, f"{shown(cell)} does not have the time format {pattern!r}.")
        moments.append(moment)
    return moments


def numbers_as_times(
    name: str,
    first: Cell,
    values: Host,
    dialect: Dialect,
    may_be_epoch: bool = False,
    texts: Sequence[str] = (),
) -> Times:
    """Plain numbers stay what they are, with a warning if they look like something else."""
    epoch = dialect.time_format or epoch_kind(values)
    if epoch in EPOCHS and (dialect.time_format or may_be_epoch):
        timeline = Timeline.of_epoch(values * EPOCHS[epoch], dialect)
        # The first midnight is subtracted first, since a product would round the large numbers.
        origin = round((values[0] * EPOCHS[epoch] - timeline.elapsed[0]) / EPOCHS[epoch])
        return Times((values - origin) / (dialect.seconds / EPOCHS[epoch]), timeline)
    if dialect.time_format is None and (
        pattern := epoch
        if epoch and EPOCHS[epoch] != dialect.seconds
        else _clock_pattern(values, texts)
    ):
        kind = "an epoch time" if epoch else "a clock time"
        warn(
            f"{name}, row {first[0]}: {shown(first[1])} looks like {kind}, but is read as a "
            f"number of {dialect.unit}. "
            f"Add {dialect.option('time_format', pattern)}, or "
            f"{dialect.option('time_format', 'number')} if that is right."
        )
    return Times(values, None)


def _clock_pattern(values: Host, texts: Sequence[str]) -> str | None:
    """830 and 8.30 are clock times if they have leading zeros, or are more even when read so."""
    for pattern, factor, zeros in (("%H%M", 1, r"0\d{3}"), ("%H.%M", 100, r"0\d\.\d\d")):
        hours, minutes = np.divmod(digits := np.round(values * factor), 100)
        if values.size < 2 or not (
            np.allclose(digits, values * factor)
            and np.all((minutes < 60) & (hours >= 0) & (hours <= 24))
        ):
            continue
        steps, plain = np.diff(60 * hours + minutes) % 1440, np.diff(digits)
        is_even = (
            values.size > 2 and np.all(steps % steps[0] == 0) and 60 % max(steps[0], 1) == 0
            if steps[0]
            else False
        )
        is_hourly = (
            factor == 1
            and np.all(plain == 100)
            and values.size > 2
            and (digits[0] >= _EARLIEST_SHIFT or values.size == 24)
        )
        is_more_even = is_even and np.unique(steps).size < np.unique(plain).size and steps[0] >= 5
        if is_hourly or is_more_even or any(re.fullmatch(zeros, text) for text in texts):
            return pattern
    return None


def refuse_day_numbers(sheet: Sheet, first: Cell, times: Times, dialect: Dialect) -> None:
    """Raise for starts such as 45123.25, which a spreadsheet writes for unformatted dates."""
    values = times.values
    is_fine = times.timeline or dialect.seconds == DAY or dialect.time_format
    if (
        not is_fine
        and np.any(np.abs(np.diff(values)) < 1)
        and _DAY_NUMBERS[0] < values[0] < _DAY_NUMBERS[1]
    ):
        raise sheet.fault(
            first[0],
            f"the `start` {shown(first[1])} looks like a spreadsheet's day number; format the "
            "column as dates, or count from 0.",
        )
