"""The cells of a time column as numbers in the unit, and what is doubtful about them."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from .._base.types import Host
from . import clocks, numerals
from .clocks import DAY, Moment, shown
from .dialect import EPOCHS, Dialect, warn
from .formats import fitting_patterns
from .sheets import Cell, Sheet
from .timeline import DAYS_SINCE_1970, Timeline, epoch_kind

#: The years 2000 to 2099, as a spreadsheet stores dates.
_DAY_NUMBERS = (36526, 73051)
#: A spreadsheet's number for 1 January 1970.
_SERIAL_OF_1970 = 25569
#: Serial dates this many seconds from whole minutes, or else from whole seconds, are rounded to
#: them. Five and six decimals of a day leave that much.
_ROUNDED_TO = {60.0: 0.5, 1.0: 0.05, 1e-3: 1.0}
#: The stamps on which a pattern is tried before it is offered.
_TRIED = 200
_SHORT_DATE = re.compile(r"\d\d([-/.])\d\d\1\d\d\b")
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
        moments = _by_pattern(sheet, cells, dates, dialect)
    elif (pattern and pattern != "excel") or numerals.parse(cells[0][1], mark) is not None:
        values = np.array([numerals.parse(cell, mark) for _, cell in cells], dtype=float)
        if not np.isfinite(values).all():
            row, cell = cells[int(np.argmin(np.isfinite(values)))]
            raise sheet.fault(
                row, f"{shown(cell)} is not a number, as the time in the first row is."
            )
        if pattern == "excel" and dates and values.max() <= 1:  # parts of a day, beside its date
            values += [_serial(sheet, date, mark, dialect) for date in dates]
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
        moments = [
            clocks.parse(cell[1]) or _unread(sheet, cell, cells, dates, dialect) for cell in cells
        ]
    if dates and moments[0].days is None:
        days = [
            _days(date, mark, dialect) or _no_date(sheet, date, cells, dates, dialect)
            for date in dates
        ]
        moments = [Moment(m.seconds, own, m.zone) for m, own in zip(moments, days, strict=True)]
        cells = dates
    timeline = Timeline.of_moments(sheet, cells, moments, dialect)
    _doubt_short_years(sheet, cells, timeline, dialect)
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


def _offer(cells: list[Cell], dates: list[Cell] | None, odd: Any, dialect: Dialect) -> str | None:
    """The option that reads the times, which are tried with and without their `dates`."""
    chosen = sorted({odd, *np.linspace(0, len(cells) - 1, _TRIED).astype(int).tolist()})
    if dates and dialect.time_format is None:
        serials = np.array([numerals.parse(dates[n][1], ".") for n in chosen], dtype=float)
        if are_day_numbers(serials):
            return dialect.option("time_format", "excel")
    for beside in (dates, None):
        texts = [f"{beside[n][1]} {cells[n][1]}" if beside else str(cells[n][1]) for n in chosen]
        if patterns := fitting_patterns(texts):
            others = "".join(f", or {other!r}" for other in patterns[1:3])
            return dialect.option("time_format", patterns[0]) + others
    return None


def _unread(
    sheet: Sheet, cell: Cell, cells: list[Cell], dates: list[Cell] | None, dialect: Dialect
) -> NoReturn:
    offer = _offer(cells, dates, cells.index(cell), dialect)
    remedy = (
        f"Add {offer}."
        if offer
        else f"For another form, add {dialect.option('time_format', 'FORMAT')}."
    )
    if not (offer or sheet.header):
        remedy += (
            f" To pick the time out of a longer line, add {dialect.option('pattern', 'REGEX')}."
        )
    cause = "is not a number, a clock time or a time stamp like the others"
    raise sheet.fault(cell[0], f"{shown(cell[1])} {cause}. {remedy}")


def _no_date(
    sheet: Sheet, date: Cell, cells: list[Cell], dates: list[Cell], dialect: Dialect
) -> NoReturn:
    offer = _offer(cells, dates, dates.index(date), dialect)
    remedy = f" Add {offer}." if offer and re.search("%d|excel", offer) else ""
    raise sheet.fault(date[0], f"{shown(date[1])} is not a date as it stands.{remedy}")


def _days(date: Cell, mark: str, dialect: Dialect) -> tuple[int | None, int | None] | None:
    """As in `Moment`. None if the cell is no date."""
    cell, pattern = date[1], dialect.time_format or ""
    if pattern == "excel" and (serial := numerals.parse(cell, mark)) and math.isfinite(serial):
        return (int(serial) - _SERIAL_OF_1970 - DAYS_SINCE_1970,) * 2
    moment = clocks.by_pattern(cell, pattern) if "%d" in pattern else None
    moment = moment or clocks.parse(cell) or clocks.parse(str(cell))
    return moment.days if moment else None


def _serial(sheet: Sheet, date: Cell, mark: str, dialect: Dialect) -> int:
    days = set(_days(date, mark, dialect) or ()) - {None}
    if len(days) != 1:
        raise sheet.fault(
            date[0], f"{shown(date[1])} is not a serial date, or one like 2031-03-14."
        )
    return (days.pop() or 0) + DAYS_SINCE_1970 + _SERIAL_OF_1970


def _doubt_short_years(
    sheet: Sheet, cells: list[Cell], timeline: Timeline, dialect: Dialect
) -> None:
    """24-03-14 and 24-03-15 are read as a year apart, though they are likely a day apart."""
    if dialect.time_format or not _SHORT_DATE.match(str(cells[0][1])):
        return
    steps = np.diff(np.unique(timeline.wall // DAY))
    if steps.size and np.median(steps) >= 365 and (offer := _offer(cells, None, 0, dialect)):
        cause = "is read with the year last, which puts the days years apart"
        warn(sheet.fault(cells[0][0], f"{shown(cells[0][1])} {cause}. Add {offer}."))


def _by_pattern(
    sheet: Sheet, cells: list[Cell], dates: list[Cell] | None, dialect: Dialect
) -> list[Moment]:
    """The pattern may also be that of the date and the time together, or of the date alone."""
    moments, pattern = [], dialect.time_format or ""
    for number, (row, cell) in enumerate(cells):
        moment = clocks.by_pattern(cell, pattern)
        if dates and not moment:
            date = dates[number][1]
            moment = clocks.by_pattern(f"{date} {cell}", pattern)
            if not moment and "%d" in pattern and clocks.by_pattern(date, pattern):
                moment = clocks.parse(cell)
        if not moment:
            offer = _offer(cells, dates, number, dialect)
            cause = f"{shown(cell)} does not have the time format {pattern!r}."
            raise sheet.fault(row, cause + (f" Try {offer}." if offer else ""))
        moments.append(moment)
    return moments


def are_day_numbers(values: Host) -> bool:
    """Whether they could be a spreadsheet's dates."""
    return bool(np.all((values > _DAY_NUMBERS[0]) & (values < _DAY_NUMBERS[1])))


def _from_serials(values: Host, dialect: Dialect) -> Times:
    """A spreadsheet counts days, on a local clock."""
    seconds = (values - _SERIAL_OF_1970) * DAY
    for unit, slack in _ROUNDED_TO.items():
        if np.all(np.abs((whole := unit * np.round(seconds / unit)) - seconds) <= slack):
            break
    timeline = Timeline.of_epoch(whole, dialect, None)
    return Times(timeline.elapsed / dialect.seconds, timeline)


def numbers_as_times(
    name: str,
    first: Cell,
    values: Host,
    dialect: Dialect,
    may_be_epoch: bool = False,
    texts: Sequence[str] = (),
) -> Times:
    """Plain numbers stay what they are, with a warning if they look like something else."""
    if dialect.time_format == "excel":
        return _from_serials(values, dialect)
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
            f"the `start` {shown(first[1])} looks like a spreadsheet's day number. Add "
            f"{dialect.option('time_format', 'excel')}, or count from 0.",
        )
