"""A log with a row for each arrival, and a file with a service time on each line."""

import datetime as dt
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.types import Host
from ..._queues.scheduled.schedule import MOST_INTERVALS
from . import sheets
from .amounts import read_amounts
from .clocks import DAY, FIRST_DAY
from .dialect import Dialect, warn
from .roles import has_first_roles, header_tests, is_any_header, named_roles, time_cells, with_times
from .sheets import Cell, Sheet
from .timeline import Timeline
from .times import Times, numbers_as_times, read_times
from .timetable import Timetable, daily_timeline, written

#: Headings that have always been taken as the time of an arrival, in this order.
_KNOWN = ("time", "timestamp", "time stamp", "arrival", "arrivals", "start", "datetime")
#: A limit on input, which a file of 64 MiB reaches with 33 bytes a line.
_MOST_ROWS = 2 * 10**6
#: Rows that are all the same time apart, from this many on, are a schedule; a guess.
_LEAST_EVEN_ROWS = 6
#: Stamps that are parsed together. Their texts stay in the cache, and are then let go.
_BATCH = 4096
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")


def _is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or hasattr(source, "read")


def _from_list(source: Any, name: str) -> tuple[Sheet, list[Cell]]:
    sheet = replace(sheets.from_frame({name: list(source)}, _MOST_ROWS), name=f"`{name}`")
    if len(sheet.rows) < len(source):
        raise sheet.fault(
            min(set(range(len(source))) - {row for row, _ in sheet.rows}), "it is empty."
        )
    return sheet, sheet.column(name)


def _lines(sheet: Sheet) -> list[Cell]:
    """The cells of a file with one column, without a heading if it has one."""
    cells = [(row, ",".join(map(str, line))) for row, line in sheet.rows]
    has_heading = (
        cells and not sheet.header and not any(character.isdigit() for character in cells[0][1])
    )
    return cells[1:] if has_heading else cells


def read_samples(path: str, dialect: Dialect) -> Host:
    cells = _lines(sheet := sheets.from_file(path, [], _MOST_ROWS))
    return read_amounts(sheet, "sample", cells, dialect.mark(sheet, cells), dialect)


def count_arrivals(
    source: Any, interval: float, dialect: Dialect, page: str | None = None
) -> Timetable:
    """Counts in bins whose edges are multiples of `interval`, from 0 or from midnight."""
    interval = checks.positive("interval", interval)
    roles: dict[str, str] = {}
    if isinstance(getattr(source, "dtype", None), np.dtype) and source.dtype.kind in "iufM":
        times = _from_array(np.asarray(source).ravel(), dialect)
    elif _is_file(source) or hasattr(source, "columns") or isinstance(source, Mapping):
        tests = header_tests(
            dialect, lambda headings: bool(set(_KNOWN) & set(headings)), is_any_header
        )
        sheet = (
            sheets.from_file(source, tests, _MOST_ROWS, page)
            if _is_file(source)
            else sheets.from_frame(source, _MOST_ROWS)
        )
        times, roles = _from_sheet(sheet, dialect)
    else:
        source = list(source)
        _check_count("`times`", len(source))
        quick = _quick_times("`times`", 0, iter(source), dialect)
        times = quick or _from_cells(*_from_list(source, "times"), None, dialect)
    return replace(_binned(times, interval, dialect), headings=roles)


def _from_array(values: Host, dialect: Dialect) -> Times:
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


def _from_sheet(sheet: Sheet, dialect: Dialect) -> tuple[Times, dict[str, str]]:
    """The times, and the headings that they were read from."""
    # Without a second column, commas are within the cells and spaces are within the heading.
    is_sentence = sheet.delimiter == " " and (
        all(len(cells) < len(sheet.header) for _, cells in sheet.sample)
        or not (set(_KNOWN) & set(sheet.header) or dialect.named)
    )
    if is_sentence or (
        len(sheet.header) < 2
        and sheet.delimiter in ("", ",")
        and (sheet.delimiter or not sheet.header)
    ):
        joint = sheet.delimiter or ","
        lines = (joint.join(cells).strip() for _, cells in sheet.raw_rows() if cells)
        first = next(lines, "")
        is_heading = not sheet.header and not re.search(r"\d", first)
        texts = filter(None, lines if is_heading else chain([first], lines))
        quick = (
            _quick_times(sheet.name, sheet.sample[0][0], texts, dialect) if sheet.sample else None
        )
        cells = [] if quick else [(row, cell.replace(",", joint)) for row, cell in _lines(sheet)]
        return quick or _from_cells(sheet, cells, None, dialect), {}
    roles = named_roles(sheet, dialect, ("date",))
    if known := roles.pop("start", None) or next(
        (heading for heading in _KNOWN if heading in sheet.header), None
    ):
        roles.setdefault("time", known)
    if not sheet.sample:
        return Times(np.empty(0), None), {}
    roles = with_times(sheet, roles, "time", dialect)
    times = _quick_columns(sheet, roles, dialect)
    times = times or _from_cells(
        sheet, *time_cells(sheet, roles, "time"), dialect, roles["time"] not in _KNOWN
    )
    steps = np.diff(times.values)
    is_even = (
        steps.size >= _LEAST_EVEN_ROWS
        and steps.all()
        and np.mean(np.isclose(steps, steps[0])) > 0.9
    )
    if "time" not in dialect.named and (
        has_first_roles(sheet.header) or (is_even and len(sheet.header) > 1)
    ):
        instead = "leave out --log" if dialect.is_command else "use `from_csv`"
        remedy = (
            f"For a schedule, {instead}; "
            f"{dialect.column_option('time', written(sheet, roles)['time'])} says that it is a log."
        )
        warn(
            sheet.fault(
                sheet.sample[0][0],
                f"this looks like a schedule, but each row is counted as one arrival. {remedy}",
            )
        )
    return times, written(sheet, roles)


def _quick_columns(sheet: Sheet, roles: dict[str, str], dialect: Dialect) -> Times | None:
    """The times of a text file by `_quick_times`, or None if its rows need the careful reader."""
    if not sheet.delimiter or sheet.header.count(roles["time"]) > 1:
        return None
    at, (row, first) = sheet.header.index(roles["time"]), sheet.sample[0]
    date = (
        sheet.header.index(roles["date"])
        if "date" in roles and not _ISO.match(str(first[at : at + 1])[2:])
        else None
    )
    rows = (cells for _, cells in sheet.raw_rows() if cells)
    texts = (cells[at] if date is None else f"{cells[date]} {cells[at]}" for cells in rows)
    try:
        return _quick_times(sheet.name, row, texts, dialect, roles["time"] not in _KNOWN)
    except IndexError:  # a row is short
        return None


def _quick_times(
    name: str, row: int, texts: Iterator[Any], dialect: Dialect, may_be_epoch: bool = False
) -> Times | None:
    """ISO stamps and epoch times, by the parsers of Python and NumPy. None if any cell is odd.

    `row` is the number of the first.
    """
    first = next(texts, None)
    if not isinstance(first, str) or "%" in (dialect.time_format or ""):
        return None
    batches = _batches(name, chain([first], texts))
    try:
        if re.fullmatch(r"\d{10,13}", first) and dialect.decimal != ",":
            values = np.concatenate([np.array(batch, dtype=float) for batch in batches])
            if not np.isfinite(values).all():
                return None
            return numbers_as_times(name, (row, first), values, dialect, may_be_epoch)
        if not _ISO.match(first) or dialect.time_format:
            return None
        start = dt.datetime.fromisoformat(first).replace(hour=0, minute=0, second=0, microsecond=0)
        seconds, *zones = np.hstack([_since(start, batch) for batch in batches])
    except checks.TooLargeError:
        raise
    except (ValueError, TypeError):
        return None
    day = start.toordinal() - FIRST_DAY
    timeline = Timeline.of_stamps(seconds, zones[0] if zones else None, day, dialect)
    return Times(timeline.elapsed / dialect.seconds, timeline)


def _batches(name: str, texts: Iterator[Any]) -> Iterator[list[Any]]:
    count = 0
    while batch := list(islice(texts, _BATCH)):
        _check_count(name, count := count + len(batch))
        yield batch


def _check_count(name: str, count: int) -> None:
    checks.at_most(f"rows of {name}", count, _MOST_ROWS, "Count the arrivals by interval first.")


def _since(start: dt.datetime, texts: list[str]) -> Host:
    """A row of the seconds on the clock since `start`; and if that has a zone, one of offsets."""
    stamps = list(map(dt.datetime.fromisoformat, texts))
    seconds = np.array([(stamp - start).total_seconds() for stamp in stamps])
    if (offset := start.utcoffset()) is None:
        return seconds[None, :]
    zones = np.array([(stamp.utcoffset() or 0 * offset).total_seconds() for stamp in stamps])
    return np.array([seconds + (zones - offset.total_seconds()), zones])


def _from_cells(
    sheet: Sheet,
    cells: list[Cell],
    dates: list[Cell] | None,
    dialect: Dialect,
    may_be_epoch: bool = False,
) -> Times:
    if not cells:
        return Times(np.empty(0), None)
    mark = "." if "%" in (dialect.time_format or "") else dialect.mark(sheet, cells)
    times = read_times(sheet, cells, dates, mark, dialect, may_be_epoch)
    timeline, is_early = times.timeline, np.diff(times.values) < 0
    if timeline and timeline.first_day is None and is_early.any() and timeline.wall.max() >= DAY:
        cause = "clock times out of order may or may not pass midnight; sort them or add dates."
        raise sheet.fault(cells[1 + int(np.argmax(is_early))][0], cause)
    return times


def _bins(values: Host, interval: float) -> Host:
    # A stamp on an edge belongs to the later bin, whatever the division rounds to.
    return np.floor(values / interval + 4e-16 * np.abs(values / interval))


def _binned(times: Times, interval: float, dialect: Dialect) -> Timetable:
    """Counts in intervals that begin at multiples of `interval`, for each day if so asked."""
    values, timeline, days = times.values, times.timeline, np.zeros(1, dtype=int)
    if not values.size:
        raise ValueError("`times` holds no arrivals.")
    if dialect.by_day:
        if not timeline or timeline.first_day is None:
            raise ValueError(f"{dialect.option('by_day', True)} needs dates, but the log has none.")
        days = np.unique(timeline.wall // DAY, return_inverse=True)[1]
        values = timeline.wall % DAY / dialect.seconds
    bins = _bins(values, interval)
    first, size = bins.min(), np.ptp(bins) + 1
    checks.at_most(
        "intervals", size, MOST_INTERVALS, "Use a longer `interval`, or see to the `time_format`."
    )
    checks.at_most(
        "intervals in all days",
        size * (days.max() + 1),
        100 * MOST_INTERVALS,
        "Use a longer `interval`.",
    )
    counts = np.bincount(
        (days * size + bins - first).astype(int), minlength=int((days.max() + 1) * size)
    ).reshape(-1, int(size))
    dates = timeline.dates() if timeline and dialect.by_day else None
    if dialect.by_day:
        timeline = daily_timeline(first * interval, dialect)
    elif timeline:
        used, examples = np.unique(bins, return_index=True)
        edges = used * interval * dialect.seconds
        timeline = Timeline(
            edges + (timeline.wall - timeline.elapsed)[examples], edges, timeline.first_day
        )
    return Timetable(
        np.full(int(size), interval),
        (counts if dialect.by_day else counts[0]) / interval,
        None,
        timeline,
        days=dates,
    )
