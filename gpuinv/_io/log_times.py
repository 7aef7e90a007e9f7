"""The times of a long log: quickly if they are regular, and otherwise cell by cell."""

import datetime as dt
import operator
import re
from dataclasses import replace
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from .._backend.device import slices
from .._base import checks
from .._base.types import Host
from . import clocks
from .clocks import DAY, FIRST_DAY
from .dialect import Dialect
from .lengths import plain_numbers
from .roles import time_cells
from .sheets import Sheet, tidy, too_long
from .timeline import Timeline
from .times import Times, numbers_as_times, read_times

#: A limit on input. The cells of so many rows take about 1 GB.
MOST_ROWS = 2 * 10**6
#: Stamps that are parsed together, and are then let go.
_BATCH = 4096
#: Numbers up to this may be the hours of a day, which take the careful way.
_LAST_HOUR = 24
#: The first cells that are searched for leading zeros.
_LOOKED_AT = 50
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
#: The columns that `time_cells` joins to a date or a time.
PARTS = ("year", "month", "day", "minute")


class Column(NamedTuple):
    """Cells as they stand in the file, under their `heading`, with the numbers of their rows."""

    heading: str
    rows: list[Any]
    cells: list[Any]
    #: The cells of `date` and of `PARTS`, as far as the log has those.
    beside: dict[str, list[Any]]


def lines_of_sheet(sheet: Sheet) -> tuple[list[Any], list[str]]:
    """The numbers and the texts of whole lines, without any title or heading above them."""
    rows: list[Any] = []
    joint, lines, titles = sheet.delimiter or ",", [], 0
    for row, cells in sheet.raw_rows():
        # A join would take half of the time of a log with one column.
        text = str(cells[0]) if len(cells) == 1 else joint.join(map(str, cells))
        line = text.strip().strip("\ufeff\u200b\x1a\"'")
        if not line.strip(",;"):
            continue
        if not (rows or sheet.header or any(map(str.isdigit, line))):
            sheet.skipped["above the first number"] = (titles := titles + 1)
            continue
        rows.append(row)
        lines.append(line)
    if len(rows) > sheet.most_rows:
        raise too_long(sheet.name, sheet.most_rows)
    return rows, lines


def from_array(values: Host, dialect: Dialect) -> Times:
    """Times from an array of numbers or of datetime64."""
    if not values.size:
        return Times(values, None)
    if values.dtype.kind != "M":
        checks.require("times", values, np.isfinite(values), "finite")
        return numbers_as_times("`times`", (0, values[0]), values.astype(float), dialect)
    midnight = values[0].astype("M8[D]")
    seconds = (values - midnight) / np.timedelta64(1, "s")
    checks.require("times", seconds, np.isfinite(seconds), "finite")
    timeline = Timeline.of_stamps(seconds, None, midnight.item().toordinal() - FIRST_DAY, dialect)
    return Times(timeline.elapsed / dialect.seconds, timeline)


def read_column(sheet: Sheet, column: Column, dialect: Dialect, may_be_epoch: bool) -> Times:
    if not column.cells:
        return Times(np.empty(0), None)
    quick = None
    if "%" not in (dialect.time_format or ""):
        quick = _numbers(sheet, column, dialect, may_be_epoch) or _iso_stamps(column, dialect)
    return quick or _cell_by_cell(sheet, column, dialect, may_be_epoch)


def _numbers(sheet: Sheet, column: Column, dialect: Dialect, may_be_epoch: bool) -> Times | None:
    values = plain_numbers(sheet, column.cells, dialect)
    if values is None or values.max() <= _LAST_HOUR:
        return None
    first, texts = (
        (column.rows[0], column.cells[0]),
        [str(c).strip() for c in column.cells[:_LOOKED_AT]],
    )
    return numbers_as_times(sheet.name, first, values, dialect, may_be_epoch, texts)


def _iso_stamps(column: Column, dialect: Dialect) -> Times | None:
    """By Python's parser. None if any cell is odd."""
    texts = column.cells
    if dialect.time_format or not isinstance(texts[0], str):
        return None
    if not _ISO.match(texts[0]):
        if "date" not in column.beside or not _ISO.match(f"{column.beside['date'][0]} {texts[0]}"):
            return None
        texts = [f"{date} {time}" for date, time in zip(column.beside["date"], texts, strict=True)]
    try:
        start = dt.datetime.fromisoformat(texts[0]).replace(
            hour=0, minute=0, second=0, microsecond=0
        )
        seconds, *zones = np.hstack([_since(start, texts[p]) for p in slices(len(texts), _BATCH)])
    except (ValueError, TypeError):
        return None
    day = start.toordinal() - FIRST_DAY
    timeline = Timeline.of_stamps(seconds, zones[0] if zones else None, day, dialect)
    return Times(timeline.elapsed / dialect.seconds, timeline)


def _since(start: dt.datetime, texts: list[str]) -> Host:
    """A row of the seconds on the clock since `start`; and if that has a zone, one of offsets."""
    stamps = list(map(dt.datetime.fromisoformat, texts))
    elapsed = map(operator.sub, stamps, repeat(start))
    seconds = np.fromiter(map(dt.timedelta.total_seconds, elapsed), float, len(stamps))
    if (offset := start.utcoffset()) is None:
        return seconds[None, :]
    zones = np.array([(stamp.utcoffset() or 0 * offset).total_seconds() for stamp in stamps])
    return np.array([seconds + (zones - offset.total_seconds()), zones])


def _cell_by_cell(sheet: Sheet, column: Column, dialect: Dialect, may_be_epoch: bool) -> Times:
    """Stamps that repeat are read once, unless their order tells the day or the summer time."""
    lines = list(zip(column.cells, *column.beside.values(), strict=True))
    first = clocks.parse(tidy(column.cells[0]))
    is_dated = "%d" in (dialect.time_format or "") or (
        first and (first.days or "date" in column.beside)
    )
    firsts = places = np.arange(len(lines))
    if is_dated and not dialect.timezone and set(map(type, column.cells)) == {str}:
        seen: dict[tuple[Any, ...], int] = {}
        earliest = [seen.setdefault(line, at) for at, line in enumerate(lines)]
        firsts, places = np.unique(earliest, return_inverse=True)
    # The last cell keeps a row whose time is empty, so that the error can name it.
    kept = [(column.rows[at], [*lines[at], "-"]) for at in firsts.tolist()]
    header = [column.heading, *column.beside]
    narrow = replace(sheet, header=header, raw_rows=kept.__iter__, most_rows=len(kept))
    roles = {"time": column.heading} | ({"date": "date"} if "date" in column.beside else {})
    cells, dates = time_cells(narrow, roles, "time")
    mark = "." if "%" in (dialect.time_format or "") else dialect.mark(sheet, cells)
    values, timeline, _ = read_times(sheet, cells, dates, mark, dialect, may_be_epoch)
    if timeline:
        timeline = Timeline(timeline.wall[places], timeline.elapsed[places], timeline.first_day)
    return Times(values[places], timeline)


def check_midnights(sheet: Sheet, column: Column, times: Times) -> None:
    """Clock times without dates must be in order if they pass midnight."""
    timeline, is_early = times.timeline, np.diff(times.values) < 0
    if timeline and timeline.first_day is None and is_early.any() and timeline.wall.max() >= DAY:
        cause = "clock times out of order may or may not pass midnight; sort them or add dates."
        raise sheet.fault(column.rows[1 + int(np.argmax(is_early))], cause)
