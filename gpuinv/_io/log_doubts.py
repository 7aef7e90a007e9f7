"""Warnings about a file that is read as a log, but may not have one arrival in each row."""

import re
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from .._base.types import Host
from . import numerals
from .clocks import DAY, shown
from .dialect import Dialect, warn
from .log_times import Column
from .roles import has_first_roles
from .sheets import Sheet, cells_at
from .times import Times, are_day_numbers

#: Rows that are all the same time apart, from this many on, are a schedule; a guess.
_LEAST_EVEN_ROWS = 6
#: The rows that are searched for several rows of one job, and the times that must show it.
_ROWS_SEARCHED, _LEAST_TIMES = 2000, 4
_METRIC = re.compile(r"(?:metric|measure(?:ment)?)(?:[ _.]?name)?")
_DURATION = re.compile(r"duration|latency|elapsed", re.IGNORECASE)


def doubt_schedule(sheet: Sheet, heading: str, values: Host, dialect: Dialect) -> None:
    steps = np.diff(values)
    is_even = (
        steps.size >= _LEAST_EVEN_ROWS
        and steps.all()
        and np.mean(np.isclose(steps, steps[0])) > 0.9
    )
    if has_first_roles(sheet.header) or (is_even and len(sheet.header) > 1):
        instead = "leave out --log" if dialect.is_command else "use `from_csv`"
        option = dialect.column_option("time", sheet.written[sheet.place(heading)])
        cause = "this looks like a schedule, but each row is counted as one arrival"
        remedy = f"For a schedule, {instead}; {option} says that it is a log."
        warn(sheet.fault(sheet.sample[0][0], f"{cause}. {remedy}"))


def doubt_times(
    sheet: Sheet, column: Column, times: Times, interval: float, dialect: Dialect
) -> None:
    """Serial dates that are read as plain numbers, and dates that have lost their clock times."""
    if not times.values.size or dialect.time_format:
        return
    row, first = column.rows[0], shown(column.cells[0])
    is_serial = not times.timeline and are_day_numbers(times.values) and np.any(times.values % 1)
    if is_serial and dialect.seconds != DAY:
        excel, number = (dialect.option("time_format", name) for name in ("excel", "number"))
        cause = f"looks like a spreadsheet's date, but is read as a number of {dialect.unit}"
        warn(sheet.fault(row, f"{first} {cause}. Add {excel}, or {number} if that is right."))
    is_midnight = times.timeline and times.values.size > 2 and not np.any(times.timeline.wall % DAY)
    if is_midnight and interval * dialect.seconds < DAY:
        cause = "and all other times have no time of day, so everyone arrives at midnight"
        remedy = f"Name the clock times with {dialect.column_option('time')}."
        warn(sheet.fault(row, f"{first} {cause}. {remedy}"))


def doubt_metrics(sheet: Sheet, time: str, dialect: Dialect) -> None:
    """A load test writes a row for each metric of each request, and a column tells them apart."""
    rows = sheet.first_rows(_ROWS_SEARCHED)
    stamps = [str(cell) for _, cell in cells_at(rows, sheet.place(time))]
    for at, heading in enumerate(sheet.header):
        names = [str(cell) for _, cell in cells_at(rows, at)]
        counts = Counter(name for name in names if name)
        if heading in (time, *dialect.wanted) or len(counts) < 2:
            continue
        common = [name for name, _ in counts.most_common()]
        if numerals.parse(common[0], ".") is not None:
            continue
        if _METRIC.fullmatch(heading) or _go_together(stamps, names, common[:2]):
            best = next(filter(_DURATION.search, common), common[0])
            cause = (
                f"the column {sheet.written[at]!r} suggests a row for each metric of a job, such "
                f"as {shown(common[0])} and {shown(common[1])}, but each row counts as an arrival"
            )
            remedy = f"Keep one with {dialect.where_option(sheet.written[at], best)}."
            warn(sheet.fault(rows[0][0], f"{cause}. {remedy}"))
            return


def _go_together(stamps: list[str], names: list[str], pair: list[str]) -> bool:
    """Whether the two names come equally often at each time. The last time may be cut short."""
    counts: dict[str, Counter[Any]] = defaultdict(Counter)
    for stamp, name in zip(stamps, names, strict=True):
        if name in pair and (stamp != stamps[-1] or len(stamps) < _ROWS_SEARCHED):
            counts[name][stamp] += 1
    return len(counts[pair[0]]) >= _LEAST_TIMES and counts[pair[0]] == counts[pair[1]]
