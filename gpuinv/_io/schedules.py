"""A schedule from a file or a frame: which kind of table it is, and how to read that."""

from dataclasses import replace
from typing import Any

from .._base.effort import MOST_INTERVALS
from .clocks import shown
from .contents import MOST_BYTES
from .dialect import Dialect, warn
from .long_table import LongTable
from .opening import open_file, open_frame
from .roles import (
    FIRST_ROLES,
    has_count,
    has_first_roles,
    header_tests,
    is_any_header,
    named_roles,
    with_times,
)
from .sheets import Sheet
from .timetable import Timetable, written
from .wide_table import clock_columns, wide_timetable


def read_file(source: Any, dialect: Dialect, sheet: str | None = None) -> Timetable:
    tests = header_tests(
        dialect,
        has_first_roles,
        has_count,
        lambda headings: bool(clock_columns(headings, dialect)),
        is_any_header,
    )
    return _read(open_file(source, dialect, tests, MOST_INTERVALS, MOST_BYTES, sheet), dialect)


def read_frame(frame: Any, dialect: Dialect) -> Timetable:
    return _read(open_frame(frame, dialect, MOST_INTERVALS), dialect)


def _read(sheet: Sheet, dialect: Dialect) -> Timetable:
    if roles := {"service", "service_start", "service_end"} & set(dialect.named):
        log = "add --log INTERVAL" if dialect.is_command else "use `from_arrivals`"
        raise ValueError(
            f"The role `{min(roles)}` is for a log with a row for each job; for that, {log}. A "
            "schedule has its service times in the role `mean`."
        )
    return replace(_timetable(sheet, dialect), skipped=sheet.skipped, notes=sheet.notes)


def _without_blanks(sheet: Sheet, roles: dict[str, str]) -> Sheet:
    """Without the rows that have neither a time nor a count, such as notes. They are counted."""
    needed = ("start", "duration", "rate", "arrivals")
    places = [sheet.place(roles[role]) for role in needed if role in roles]
    kept = [
        row for row in sheet.rows if any(at < len(row[1]) and row[1][at] != "" for at in places)
    ]
    sheet.skipped["with no time and no count"] = len(sheet.rows) - len(kept)
    return sheet if len(kept) == len(sheet.rows) else replace(sheet, raw_rows=kept.__iter__)


def _timetable(sheet: Sheet, dialect: Dialect) -> Timetable:
    """Tell a wide table from a long one, find the roles of the columns, and read them."""
    roles = named_roles(sheet, dialect, (*FIRST_ROLES, "end", *["servers"] * dialect.has_servers))
    if "time" in roles:
        roles.setdefault("start", roles.pop("time"))
    if not {"rate", "arrivals"} & set(roles):
        if clock_columns(sheet.header, dialect):
            return wide_timetable(sheet, dialect)
        raise _no_counts(sheet, dialect)
    plain = {
        role: heading for role, heading in roles.items() if role != "end" or "end" in dialect.named
    }
    if "duration" in roles and "start" not in roles and not dialect.by_day:
        return LongTable(_without_blanks(sheet, plain), plain, dialect).timetable()
    full = with_times(sheet, roles, "start", dialect) if sheet.sample else roles
    sheet = _without_blanks(sheet, full)
    try:
        return LongTable(sheet, full, dialect).timetable()
    except ValueError as fault:
        # The first release ignored dates and ends, and what it opened must still open.
        if full == plain or not has_first_roles(list(plain.values())) or dialect.by_day:
            raise
        try:
            found = LongTable(sheet, plain, dialect).timetable()
        except ValueError:
            raise fault from None
        ignored = " and ".join(
            repr(heading) for role, heading in written(sheet, full).items() if role not in plain
        )
        warn(f"{fault} So it is read without {ignored}.")
        return found


def _no_counts(sheet: Sheet, dialect: Dialect) -> ValueError:
    """The error for a sheet in which no layout was recognised."""
    first = [str(cell) for _, cells in sheet.sample[:1] for cell in cells]
    found = (
        f"its headings are {sheet.listing}"
        if sheet.header
        else f"it begins with {shown(', '.join(first))}"
        if first
        else "it is empty or has none"
    )
    log = "--log INTERVAL" if dialect.is_command else "`from_arrivals`"
    return ValueError(
        f"{sheet.name} needs a header with `start` or `duration`, and `rate` or `arrivals`, "
        f"but {found}. "
        f"Name a count with {dialect.column_option('arrivals')}, or a rate with "
        f"{dialect.column_option('rate')}. "
        f"For a row per arrival, use {log}."
    )
