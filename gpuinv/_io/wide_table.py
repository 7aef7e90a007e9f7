"""A table with a row for each day, and clock times as its headings."""

import re

import numpy as np

from . import clocks, numerals
from .amounts import check_rows, gap_options, read_amounts
from .clocks import shown
from .dialect import Dialect, warn
from .sheets import Cell, Sheet, cells_at
from .spans import CLOSE, INCLUSIVE_END, filled, first_gap, on_one_clock, usual_step
from .times import read_times
from .timetable import Timetable, daily_timeline

#: Headings 0, 1, 2, ... are hours if they are at least this many; a guess.
_LEAST_HOURS = 6


def clock_columns(headings: list[str], dialect: Dialect) -> dict[int, str]:
    """The headings that are times of day, by position. There are none unless most are."""
    pattern = dialect.time_format if "%" in (dialect.time_format or "") else None
    found = {}
    for at, heading in enumerate(headings):
        ends = clocks.split_range(heading)
        moment = (
            ends[0]
            if ends
            else (pattern and clocks.by_pattern(heading, pattern)) or clocks.parse(heading)
        )
        if moment and moment.days is None:
            found[at] = heading
    hours = {
        at: int(heading)
        for at, heading in enumerate(headings)
        if re.fullmatch(r"[01]?\d|2[0-4]", heading)
    }
    if not found and len(hours) >= _LEAST_HOURS and np.all(np.diff(list(hours.values())) == 1):
        return {at: f"{hour}:00" for at, hour in hours.items()}
    others = [heading for at, heading in enumerate(headings) if heading and at not in found]
    is_data = any(numerals.parse(heading, ".") is not None for heading in others)
    return found if len(found) > max(1, len(others) - 2) and not is_data else {}


def wide_timetable(sheet: Sheet, dialect: Dialect) -> Timetable:
    """Each row is a scenario, in the order of the file. The cells are counts."""
    check_rows(sheet)
    columns = clock_columns(sheet.header, dialect)
    titles: list[Cell] = [("of headings", heading) for heading in columns.values()]
    starts, _, lengths = read_times(sheet, titles, None, ".", dialect)
    if ((steps := np.diff(starts)) <= 0).any():
        raise ValueError(
            f"{sheet.name}: the heading {shown(titles[1 + int(np.argmax(steps <= 0))][1])} "
            "repeats the one before, or is earlier."
        )
    gaps = dialect.gaps or ("stretch" if lengths is None else "idle")
    if lengths is None:
        lengths = np.append(np.minimum(steps, usual_step(steps)), usual_step(steps))
        if dialect.gaps is None and (gap := first_gap(steps)) is not None:
            warn(
                f"{sheet.name}: columns are missing after {shown(titles[gap][1])}, so it is "
                f"stretched over the gap. Add {gap_options(dialect)}."
            )
    elif (
        0
        < (short := np.median(steps - lengths[:-1])) * dialect.seconds
        <= INCLUSIVE_END * (1 + CLOSE)
    ):
        lengths = lengths + short
    cells = [cells_at(sheet.rows, at) for at in columns]
    mark = dialect.mark(sheet, [cell for column in cells for cell in column])
    counts = np.column_stack(
        [read_amounts(sheet, "arrivals", column, mark, dialect) for column in cells]
    )
    edges, rates, _ = on_one_clock([filled(starts, lengths, day, False, gaps) for day in counts])
    first, *_, last = (sheet.written[at] for at in columns)
    return Timetable(
        np.diff(edges),
        rates,
        None,
        daily_timeline(edges[0], dialect),
        headings={"arrivals": f"{first} to {last}"},
        days=None
        if 0 in columns
        else [str(cell) or f"Row {row}" for row, cell in cells_at(sheet.rows, 0)],
    )
