"""Which column has which role. Times are told by their contents, and counts never are."""

import re
from collections.abc import Sequence

import numpy as np

from . import clocks, numerals
from .dialect import Dialect, warn
from .sheets import Cell, HeaderTest, Sheet, cells_at
from .timeline import epoch_kind
from .times import are_day_numbers, as_ranges

#: The headings that name their own role, in the first release and since.
FIRST_ROLES = ("start", "duration", "rate", "arrivals", "mean", "scv")
_HOUR = re.compile(r"(?:start[ _]?)?(?:hour|hr|hh|hod)(?:[ _]?of[ _]?day)?")
_EARLY = re.compile(
    r"start|begin|from|arriv|creat|open|pickup|receiv|request|entry|enter|join|submit"
)
_LENGTH = re.compile(r"dur|length|talk|handl|aht|wait|hold|wrap|took|elapsed|service")
_LATE = re.compile(r"(?:\b|_)(?:end|ended|ending|stop|to|until|till|finish)(?:\b|_|time|date)")
#: The share of steps from row to row that must go the same way in a column of times; a guess
#: that leaves room for the start of each new day.
_ORDERED = 0.6
#: Seconds. Unordered clock times that all lie below this are lengths, such as 0:04:10; a guess.
_LONGEST_LENGTH = 3 * 3600
#: The years that stand in for a missing one, with and without a 29 February.
_LEAP_YEAR, _COMMON_YEAR = 2000, 2001


def has_first_roles(headings: list[str]) -> bool:
    return bool({"start", "duration"} & set(headings) and {"rate", "arrivals"} & set(headings))


def has_count(headings: list[str]) -> bool:
    return len(headings) > 1 and bool({"rate", "arrivals"} & set(headings))


def is_any_header(headings: list[str]) -> bool:
    """Several words, and no number or time."""
    words = [heading for heading in headings if heading]
    is_data = any(numerals.parse(word, ".") is not None or clocks.parse(word) for word in words)
    return len(words) > 1 and not is_data


def header_tests(dialect: Dialect, *others: HeaderTest) -> list[HeaderTest]:
    named = {*dialect.named.values(), *dialect.wanted}
    tests: list[HeaderTest] = [lambda headings: named <= set(headings)] if named else []
    return [*tests, *others]


def named_roles(sheet: Sheet, dialect: Dialect, own_names: Sequence[str]) -> dict[str, str]:
    """The roles that the user gave, and those of `own_names` whose heading is the role itself."""
    named = dialect.named
    for role, heading in named.items():
        if heading not in sheet.header:
            written_as = (dialect.columns or {})[role]
            raise sheet.missing(f"{written_as!r} for the role `{role}`", heading)
    # A count that was named takes the place of both kinds that name themselves.
    taken = {*named.values(), *(("rate", "arrivals") if {"rate", "arrivals"} & set(named) else ())}
    return {role: role for role in own_names if role in sheet.header and role not in taken} | named


def _kind(sheet: Sheet, at: int, dialect: Dialect) -> str:
    """ "time", "date", "hour", "clock" for clock times in no order, or "" for anything else."""
    cells = [cell for _, cell in cells_at(sheet.sample, at) if cell != ""]
    pattern = dialect.time_format or ""
    numbers = np.array([numerals.parse(cell, ".") for cell in cells], dtype=float)
    if not cells:
        return ""
    if (
        np.isfinite(numbers).all()
        and _HOUR.fullmatch(sheet.header[at])
        and numbers.max() <= 24
        and not pattern
    ):
        return "hour"
    if np.isfinite(numbers).all() and "%" not in pattern:
        if epoch_kind(numbers):
            return "time"
        if pattern == "excel" and are_day_numbers(numbers):
            return "time" if np.any(numbers % 1) else "date"
        return "date" if all(clocks.parse(str(cell)) for cell in cells) else ""
    moments = [clocks.by_pattern(cell, pattern) if "%" in pattern else None for cell in cells]
    if not all(moments):
        moments = [start for start, _ in as_ranges(cells) or ()] or [
            clocks.parse(cell) for cell in cells
        ]
    known = [moment for moment in moments if moment]
    if len(known) < 0.9 * len(cells):
        return ""
    if all(moment.days and not moment.seconds for moment in known):
        return "date"
    # Lengths such as a mean handling time are written like clock times, but are in no order.
    steps = np.diff([moment.seconds for moment in known])
    steps = np.sign(np.where(np.abs(steps) > clocks.DAY / 2, -steps, steps))  # across midnight
    is_ordered = (
        steps.size < 1
        or max(np.mean(steps > 0), np.mean(steps < 0)) >= _ORDERED * np.mean(steps != 0) > 0
    )
    if known[0].days or is_ordered:
        return "time"
    is_length = max(moment.seconds for moment in known) < _LONGEST_LENGTH
    return "" if is_length or _LENGTH.search(sheet.header[at]) else "clock"


def _arrival_clock(sheet: Sheet, times: list[str], unordered: list[str], dialect: Dialect) -> str:
    """The column of a log's arrivals, if some of its columns of clock times are in no order."""
    columns = [heading for heading in sheet.header if heading in times + unordered]
    early = [heading for heading in columns if _EARLY.search(heading)]
    if len(columns) == 1 or len(early) == 1:
        return (early or columns)[0]

    def typical(heading: str) -> float:
        moments = (clocks.parse(cell) for _, cell in cells_at(sheet.sample, sheet.place(heading)))
        return float(np.mean([moment.seconds for moment in moments if moment] or [np.inf]))

    earliest = min(columns, key=typical)
    name = sheet.written[sheet.place(earliest)]
    warn(
        f"{sheet.name} has several columns of times, and the earliest, {name!r}, is taken for the "
        f"arrivals. Add {dialect.column_option('time', name)}, or name another."
    )
    return earliest


def _has_dates(sheet: Sheet, heading: str) -> bool:
    """Whether a column of times holds stamps or epoch times, and not clock times alone."""
    moment = clocks.parse(cells_at(sheet.sample, sheet.place(heading))[0][1])
    return not moment or bool(moment.days)


def with_times(sheet: Sheet, roles: dict[str, str], role: str, dialect: Dialect) -> dict[str, str]:
    """`roles`, with `role` ("start" or "time") and what goes with it found by contents."""
    free = [
        at
        for at, heading in enumerate(sheet.header)
        if heading not in roles.values() and sheet.header.count(heading) == 1
    ]
    kinds = {sheet.header[at]: _kind(sheet, at, dialect) for at in free}
    times, dates, hours, unordered = (
        [heading for heading, own in kinds.items() if own == kind]
        for kind in ("time", "date", "hour", "clock")
    )
    roles, ends = dict(roles), [heading for heading in times if _LATE.search(heading)]
    has_stamps = any(_has_dates(sheet, heading) for heading in times)
    if role == "time" and role not in roles and unordered and not has_stamps:
        roles[role] = _arrival_clock(sheet, times, unordered, dialect)
    if role not in roles:
        starts = (
            [heading for heading in times if heading not in ends]
            or times
            or hours
            or dates
            or list(filter(None, [roles.get("date")]))
        )
        if (
            len(starts) > 1
            and len(early := [heading for heading in starts if _EARLY.search(heading)]) == 1
        ):
            starts = early
        if len(starts) != 1:
            found = "several columns of times" if starts else "no column of times"
            option = dialect.column_option(role)
            raise ValueError(
                f"{sheet.name} has {found} among its headings {sheet.listing}. Name one with "
                f"{option}."
            )
        roles[role] = starts[0]
    if role == "start" and len(ends) == 1 and ends[0] != roles[role]:
        roles.setdefault("end", ends[0])
    dates = [heading for heading in dates if heading != roles[role]]
    if len(dates) > 1:
        dates = [heading for heading in dates if heading == "date" or _EARLY.search(heading)][
            :1
        ] or dates
    if dates:
        roles.setdefault("date", dates[0])
    return roles


def time_cells(
    sheet: Sheet, roles: dict[str, str], role: str
) -> tuple[list[Cell], list[Cell] | None]:
    """The cells of the times, and of their dates if those stand apart. Hours become clock times."""
    heading = roles[role]
    cells, dates = sheet.column(heading), None
    if roles.get("date", heading) != heading:
        dates = sheet.column(roles["date"])
    elif {"year", "month", "day"} <= set(sheet.header):
        parts = zip(*map(sheet.column, ("year", "month", "day")), strict=True)
        dates = [(year[0], f"{year[1]}-{month[1]}-{day[1]}") for year, month, day in parts]
    elif {"month", "day"} <= set(sheet.header):
        dates = _without_year(sheet)
    # Under the heading `start`, numbers that do not repeat count in the unit.
    may_be_hours = _HOUR.fullmatch(heading) or (
        dates and (heading not in ("start", "time") or len({c for _, c in cells}) < len(cells))
    )
    if may_be_hours and all(
        (hour := numerals.parse(cell, ".")) is not None and hour in range(25) for _, cell in cells
    ):
        has_minutes = "minute" in sheet.header
        minutes = (
            [numerals.parse(cell, ".") or 0 for _, cell in sheet.column("minute")]
            if has_minutes
            else [0] * len(cells)
        )
        cells = [
            (row, f"{float(cell):.0f}:{minute:02.0f}")
            for (row, cell), minute in zip(cells, minutes, strict=True)
        ]
    return cells, dates


def _without_year(sheet: Sheet) -> list[Cell] | None:
    """Dates from the columns `month` and `day`. None if they hold something else, as weekdays."""
    columns = [sheet.column(name, may_be_empty=True) for name in ("month", "day")]
    months = [numerals.parse(c, ".") or clocks.named_month(str(c)) or 0 for _, c in columns[0]]
    days = [numerals.parse(cell, ".") or 0 for _, cell in columns[1]]
    if not (set(months) <= set(range(1, 13)) and set(days) <= set(range(1, 32))):
        return None
    # From the autumn to the spring is a new year, whichever way the rows run.
    steps = np.diff(months, prepend=months[0])
    later = np.cumsum(np.where(np.abs(steps) > 6, -np.sign(steps), 0)).astype(int)
    is_leap_day = (np.array(months) == 2) & (np.array(days) == 29)
    first = _LEAP_YEAR - later[is_leap_day][0] if is_leap_day.any() else _COMMON_YEAR - later.min()
    sheet.notes["year"] = f"The dates have no year, so they are shown from {first} on."
    return [
        (row, f"{first + years}-{month:.0f}-{day:.0f}")
        for (row, _), years, month, day in zip(columns[0], later, months, days, strict=True)
    ]
