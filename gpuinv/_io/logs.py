"""A log with a row for each job: its arrivals by interval, and its own service times."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.effort import MOST_INTERVALS
from .._base.muting import muted
from .._base.types import Host
from . import log_doubts, sheets
from .amounts import EMPTY
from .clocks import DAY, shown
from .contents import MOST_UNPACKED_BYTES
from .dialect import Dialect, warn
from .lengths import read_lengths
from .log_times import (
    MOST_ROWS,
    PARTS,
    Column,
    check_midnights,
    from_array,
    lines_of_sheet,
    read_column,
)
from .opening import is_file, open_file, open_frame
from .roles import header_tests, is_any_header, named_roles, with_times
from .sheets import Sheet, tidy
from .timeline import Timeline
from .times import Times
from .timetable import Jobs, Timetable, daily_timeline, written

#: Headings that have always been taken as the time of an arrival, in this order.
_KNOWN = ("time", "timestamp", "time stamp", "arrival", "arrivals", "start", "datetime")
_SERVICE_ROLES = ("service", "service_start", "service_end")


class _Log(NamedTuple):
    times: Times
    services: Host | None
    #: The heading of each role that was read.
    roles: dict[str, str]


def count_arrivals(
    source: Any, interval: float, dialect: Dialect, page: str | None = None
) -> Timetable:
    """Counts in bins whose edges are multiples of `interval`, from 0 or from midnight."""
    interval = checks.positive("interval", interval)
    if "servers" in dialect.named:
        raise ValueError("A log has no role `servers`. Give their number as `servers` (--servers).")
    if is_file(source):
        tests = header_tests(dialect, lambda names: bool(set(_KNOWN) & set(names)), is_any_header)
        sheet = open_file(source, dialect, tests, MOST_ROWS, MOST_UNPACKED_BYTES, page)
    elif hasattr(source, "columns") or isinstance(source, Mapping):
        sheet = open_frame(source, dialect, MOST_ROWS)
    elif dialect.where or dialect.pattern or set(_SERVICE_ROLES) & set(dialect.named):
        raise ValueError("`where`, `pattern` and the service roles need a file or a frame.")
    else:
        return _binned(_from_list(source, dialect), None, interval, dialect)
    log = (
        _from_lines(sheet, interval, dialect)
        if _has_one_column(sheet, dialect)
        else _from_table(sheet, interval, dialect)
    )
    timetable = _binned(log.times, log.services, interval, dialect)
    return replace(
        timetable, headings=written(sheet, log.roles), skipped=sheet.skipped, notes=sheet.notes
    )


def _from_list(source: Any, dialect: Dialect) -> Times:
    if isinstance(getattr(source, "dtype", None), np.dtype) and source.dtype.kind in "iufM":
        return from_array(np.asarray(source).ravel(), dialect)
    cells = list(source)
    checks.at_most(
        "rows of `times`", len(cells), MOST_ROWS, "Count the arrivals by interval first."
    )
    sheet = replace(sheets.from_frame({"times": []}, MOST_ROWS), name="`times`")
    cells = (
        [None if sheets.is_missing(cell) else cell for cell in cells]
        if set(map(type, cells)) != {str}
        else cells
    )
    column = Column("times", list(range(len(cells))), cells, {})
    check_midnights(sheet, column, times := read_column(sheet, column, dialect, False))
    return times


def _has_one_column(sheet: Sheet, dialect: Dialect) -> bool:
    """Without a second column, commas are within the cells and spaces are within the heading."""
    if sheet.delimiter == " ":
        is_known = set(_KNOWN) & set(sheet.header) or dialect.named or dialect.where
        return not is_known or all(len(cells) < len(sheet.header) for _, cells in sheet.sample)
    return not sheet.header or (len(sheet.header) == 1 and sheet.delimiter == ",")


def _from_lines(sheet: Sheet, interval: float, dialect: Dialect) -> _Log:
    if set(_SERVICE_ROLES) & set(dialect.named):
        named_roles(sheet, dialect, ())  # it raises, since the column is not there
    column = Column("time", *lines_of_sheet(sheet), {})
    times = read_column(sheet, column, dialect, False)
    check_midnights(sheet, column, times)
    log_doubts.doubt_times(sheet, column, times, interval, dialect)
    return _Log(times, None, {})


def _roles(sheet: Sheet, dialect: Dialect) -> dict[str, str]:
    """A column `service` is often the name of one, so it has that role only if a law is missing."""
    is_unnamed = not set(_SERVICE_ROLES) & set(dialect.named)
    takes_own = is_unnamed and (dialect.needs_service or dialect.pattern is not None)
    roles = named_roles(sheet, dialect, ("date", *_SERVICE_ROLES * takes_own))
    free = [heading for heading in _KNOWN if heading in sheet.header]
    if known := roles.pop("start", None) or next(iter(free), None):
        roles.setdefault("time", known)
    if "service" in roles and "service_end" in roles:
        raise ValueError("Give the role `service` or `service_end`, but not both.")
    if "service_start" in roles and not {"service", "service_end"} & set(roles):
        raise ValueError("The role `service_start` needs the role `service_end`.")
    try:
        return with_times(sheet, roles, "time", dialect)
    except ValueError:
        if "service_start" not in roles:
            raise
        raise ValueError(
            f"{sheet.name} needs a column of arrivals beside `service_start`. Name it with "
            f"{dialect.column_option('time')}; it may be the same column."
        ) from None


def _from_table(sheet: Sheet, interval: float, dialect: Dialect) -> _Log:
    if not sheet.sample:
        named_roles(sheet, dialect, ())
        return _Log(Times(np.empty(0), None), None, {})
    roles = _roles(sheet, dialect)
    time = roles["time"]
    beside = {name: name for name in PARTS if name in sheet.header and name != time}
    if roles.get("date", time) != time:
        beside["date"] = roles["date"]
    used = [time, *beside.values(), *(roles[role] for role in _SERVICE_ROLES if role in roles)]
    rows, cells = sheet.raw_columns(list(dict.fromkeys(used)))
    column = Column(time, rows, cells[time], {name: cells[own] for name, own in beside.items()})
    # Under the headings of the first release, numbers in a table have always been plain.
    may_be_epoch = sheet.has_records or time not in _KNOWN
    times = read_column(sheet, column, dialect, may_be_epoch)
    check_midnights(sheet, column, times)
    log_doubts.doubt_times(sheet, column, times, interval, dialect)
    log_doubts.doubt_metrics(sheet, time, dialect)
    services = None
    if "service" in roles:
        own = cells[roles["service"]]
        services = read_lengths(sheet, "service", rows, own, dialect.service_unit, dialect)
    elif "service_end" in roles:
        starts = column._replace(cells=cells[roles.get("service_start", time)])
        services = _spans(sheet, starts, cells[roles["service_end"]], dialect, may_be_epoch)
    elif "time" not in dialect.named:
        log_doubts.doubt_schedule(sheet, time, times.values, dialect)
    if services is not None and (is_missing := np.isnan(services)).any():
        cause = (
            f"this job has no service time; {is_missing.sum():,} of {services.size:,} lack one. "
            "They count as arrivals like the others. To leave rows out, use `where` (--where)."
        )
        warn(sheet.fault(rows[int(np.argmax(is_missing))], cause))
    return _Log(times, services, roles)


def _spans(
    sheet: Sheet, starts: Column, ends: list[Any], dialect: Dialect, may_be_epoch: bool
) -> Host:
    """From each start to its end, or NaN if one is empty. One reading puts both on one clock."""
    pairs = zip(starts.cells, ends, strict=True)
    is_known = np.array([_is_filled(start) and _is_filled(end) for start, end in pairs])
    known = np.flatnonzero(is_known).tolist()

    def both(first: list[Any], second: list[Any]) -> list[Any]:
        return [cell for at in known for cell in (first[at], second[at])]

    beside = {name: both(cells, cells) for name, cells in starts.beside.items()}
    column = Column(
        starts.heading, both(starts.rows, starts.rows), both(starts.cells, ends), beside
    )
    with muted():  # the arrivals have raised the same doubts
        times = read_column(sheet, column, dialect, may_be_epoch)
    spans = times.values[1::2] - times.values[::2]
    if times.timeline and (times.timeline.first_day is None or beside):
        # A clock time that is over half a day before its start is after the next midnight.
        day = DAY / dialect.seconds
        spans = spans % day if times.timeline.first_day is None else spans
        spans = np.where(spans < -day / 2, spans + day, spans)
        spans = np.where((spans > day / 2) & (times.timeline.first_day is None), -1, spans)
    if (is_early := spans < 0).any():
        at = known[int(np.argmax(is_early))]
        cause = (
            f"the `service_end` {shown(tidy(ends[at]))} is before {shown(tidy(starts.cells[at]))}."
        )
        raise sheet.fault(starts.rows[at], cause)
    services = np.full(is_known.size, np.nan)
    services[is_known] = spans
    return services


def _is_filled(cell: Any) -> bool:
    return cell is not None and not (isinstance(cell, str) and cell.strip().lower() in EMPTY)


def _bins(values: Host, interval: float) -> Host:
    # A stamp on an edge belongs to the later bin, whatever the division rounds to.
    return np.floor(values / interval + 4e-16 * np.abs(values / interval))


def _binned(times: Times, services: Host | None, interval: float, dialect: Dialect) -> Timetable:
    """Counts in intervals that begin at multiples of `interval`, for each day if so asked."""
    values, timeline, days = times.values, times.timeline, np.zeros(1, dtype=int)
    if not values.size:
        raise ValueError("The log holds no arrivals.")
    if dialect.by_day:
        if not timeline or timeline.first_day is None:
            raise ValueError(f"{dialect.option('by_day', True)} needs dates, but the log has none.")
        days = np.unique(timeline.wall // DAY, return_inverse=True)[1]
        values = timeline.wall % DAY / dialect.seconds
    bins = _bins(values, interval)
    first, size = bins.min(), np.ptp(bins) + 1
    checks.at_most(
        "intervals", size, MOST_INTERVALS, "Use a longer `interval`, or check the `time_format`."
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
        jobs=Jobs(
            np.maximum(values - first * interval, 0), days + np.zeros(values.size, int), services
        ),
    )
