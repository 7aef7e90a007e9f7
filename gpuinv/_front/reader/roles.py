"""Which column has which role. Times are told by their contents, and counts never are."""

import re
from collections.abc import Sequence

import numpy as np

from ..._base.checks import suggestion
from . import clocks, numerals
from .dialect import Dialect
from .sheets import Cell, HeaderTest, Sheet, cells_at
from .timeline import epoch_kind
from .times import as_ranges

#: The headings that name their own role, in the first release and since.
FIRST_ROLES = ("start", "duration", "rate", "arrivals", "mean", "scv")
_HOUR = re.compile(r"(?:start[ _]?)?(?:hour|hr|hh|hod)(?:[ _]?of[ _]?day)?")
_EARLY = re.compile(r"start|begin|from|arriv|creat|open|pickup|receiv|request")
_LATE = re.compile(r"(?:\b|_)(?:end|ended|ending|stop|to|until|till|finish)(?:\b|_|time|date)")
#: The share of steps from row to row that must go the same way in a column of times; a guess
#: that leaves room for the start of each new day.
_ORDERED = 0.6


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
    named = set(dialect.named.values())
    tests: list[HeaderTest] = [lambda headings: named <= set(headings)] if named else []
    return [*tests, *others]


def named_roles(sheet: Sheet, dialect: Dialect, own_names: Sequence[str]) -> dict[str, str]:
    """The roles that the user gave, and those of `own_names` whose heading is the role itself."""
    named = dialect.named
    for role, heading in named.items():
        if heading not in sheet.header:
            raise ValueError(
                f"{sheet.name} has no column {(dialect.columns or {})[role]!r} for the "
                f"role `{role}`; "
                f"its headings are {sheet.listing or 'missing'}."
                + suggestion(heading, sheet.header)
            )
    # A count that was named takes the place of both kinds that name themselves.
    taken = {*named.values(), *(("rate", "arrivals") if {"rate", "arrivals"} & set(named) else ())}
    return {role: role for role in own_names if role in sheet.header and role not in taken} | named


def _kind(sheet: Sheet, at: int, dialect: Dialect) -> str:
    """ "time", "date", "hour", or "" for a column that holds none of them."""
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
    return "time" if known[0].days or is_ordered else ""


def with_times(sheet: Sheet, roles: dict[str, str], role: str, dialect: Dialect) -> dict[str, str]:
    """`roles`, with `role` ("start" or "time") and what goes with it found by contents."""
    free = [
        at
        for at, heading in enumerate(sheet.header)
        if heading not in roles.values() and sheet.header.count(heading) == 1
    ]
    kinds = {sheet.header[at]: _kind(sheet, at, dialect) for at in free}
    times, dates, hours = (
        [heading for heading, own in kinds.items() if own == kind]
        for kind in ("time", "date", "hour")
    )
    roles, ends = dict(roles), [heading for heading in times if _LATE.search(heading)]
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
            raise ValueError(
                f"{sheet.name} has {found} among its headings {sheet.listing}. Name one with "
                f"{dialect.column_option(role)}."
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
