"""From rows of cells to the intervals of a schedule."""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.types import Host
from ..._distributions.distribution import Distribution
from ..._laws.atoms import Deterministic
from ..._laws.gamma import Gamma
from ..._queues.piecewise.schedule import MOST_INTERVALS
from . import clocks, numerals, sheets
from .clocks import Timeline, shown
from .sheets import Sheet

_COLUMNS = ("start", "duration", "rate", "arrivals", "mean", "scv")
_LOG_COLUMNS = ("time", "timestamp", "time stamp", "arrival", "arrivals", "start", "datetime")
#: The years 2000 to 2099, as a spreadsheet stores dates.
_DAY_NUMBERS = (36526, 73051)
_MOST_LOG_ROWS = 2 * 10**6


@dataclass(frozen=True)
class Dialect:
    """What a file cannot say about itself."""

    unit: str = "minutes"
    dayfirst: bool | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        clocks.seconds_in(self.unit)
        if self.decimal is not None:
            checks.choice("decimal", self.decimal, (".", ","))

    def mark(self, sheet: Sheet, cells: list[tuple[Any, Any]]) -> str:
        return self.decimal or numerals.decimal_mark(sheet, cells)


@dataclass(frozen=True)
class Timetable:
    durations: Host
    rates: Host
    #: From the columns `mean` and `scv`.
    laws: list[Distribution] | None = None
    timeline: Timeline | None = None

    def service(self, given: Any) -> Any:
        if (given is None) == (self.laws is None):
            found = "both" if self.laws else "neither"
            raise ValueError(
                "Give either `service` (--service) or the columns `mean` and `scv`, but "
                f"there is {found}."
            )
        return self.laws or given


def _is_header(headings: list[str]) -> bool:
    return bool({"start", "duration"} & set(headings) and {"rate", "arrivals"} & set(headings))


def read_file(source: Any, dialect: Dialect, sheet: str | None = None) -> Timetable:
    return _timetable(sheets.from_file(source, _is_header, MOST_INTERVALS, sheet), dialect)


def read_frame(frame: Any, dialect: Dialect) -> Timetable:
    return _timetable(sheets.from_frame(frame, MOST_INTERVALS), dialect)


def _timetable(sheet: Sheet, dialect: Dialect) -> Timetable:
    _check_layout(sheet)
    cells = {name: sheet.column(name) for name in _COLUMNS if name in sheet.header}
    mark = dialect.mark(sheet, [cell for column in cells.values() for cell in column])
    columns = {
        name: _numbers(sheet, name, cells[name], mark, dialect) for name in cells if name != "start"
    }
    durations, timeline = columns.get("duration"), None

    def require(name: str, valid: Host, cause: str) -> None:
        if not valid.all():
            row, cell = cells[name][int(np.argmin(valid))]
            raise sheet.fault(row, f"the `{name}` {shown(cell)} {cause}.")

    if "start" in cells:
        starts, timeline = _times(sheet, cells["start"], mark, dialect)
        gaps = np.diff(starts)
        if (
            not timeline
            and clocks.seconds_in(dialect.unit) != clocks.DAY
            and np.any(np.abs(gaps) < 1)
        ):
            cause = (
                "looks like a spreadsheet's day number; format the column as dates, or count from 0"
            )
            require("start", np.array([not _DAY_NUMBERS[0] < starts[0] < _DAY_NUMBERS[1]]), cause)
        require("start", np.append(True, gaps != 0), "repeats the row before")
        hint = " (for a gap of over 12 hours across midnight, add dates)" * bool(
            timeline and timeline.first_day is None
        )
        require("start", np.append(True, gaps > 0), f"is earlier than the row before{hint}")
        if durations is not None:
            agrees = np.append(np.isclose(durations[:-1], gaps, rtol=1e-6, atol=0), True)
            require("duration", agrees, "does not reach to the next row's `start`")
        elif not gaps.size:
            raise sheet.fault(
                cells["start"][0][0], "one `start` has no end; add a row or a column `duration`."
            )
        durations = np.append(gaps, gaps[-1] if durations is None else durations[-1])
    for name in {"duration", "mean"} & set(columns):
        require(name, columns[name] > 0, "must be positive")
    assert durations is not None
    rates = columns.get("rate")
    if "arrivals" in columns:
        require("arrivals", np.isfinite(durations), "is a count, so its row cannot last for ever")
        counted = columns["arrivals"] / durations
        if rates is not None:
            require(
                "rate",
                np.isclose(rates, counted, rtol=1e-6, atol=0),
                "is not `arrivals` over the row's length; keep one of the two columns",
            )
        rates = counted
    laws: list[Distribution] | None = None
    if "mean" in columns:
        pairs = list(zip(columns["mean"].tolist(), columns["scv"].tolist(), strict=True))
        known = {
            (m, scv): Gamma(mean=m, scv=scv) if scv else Deterministic(value=m)
            for m, scv in set(pairs)
        }
        laws = [known[pair] for pair in pairs]
    return Timetable(durations, rates, laws, timeline)


def _check_layout(sheet: Sheet) -> None:
    if not _is_header(sheet.header):
        first = sheet.header or [cell for _, cells in sheet.rows[:1] for cell in cells]
        found = f"begins with {shown(', '.join(first))}" if first else "is empty or has none"
        raise ValueError(
            f"{sheet.name} needs a header with `start` or `duration`, and `rate` or "
            f"`arrivals`, but {found}."
        )
    if ("mean" in sheet.header) != ("scv" in sheet.header):
        raise ValueError(
            f"{sheet.name} has only one of the columns `mean` and `scv`; give both or neither."
        )
    if not sheet.rows:
        raise ValueError(f"{sheet.name} has a header but no rows.")
    width = max(i for i, heading in enumerate(sheet.header) if heading) + 1
    for row, cells in sheet.rows if sheet.delimiter in (",", " ") else ():
        # Beside a decimal comma, a stray cell is the other half of a number.
        if len(cells) > len(sheet.header) and any(cells[width:]):
            raise sheet.fault(
                row, f"it has {len(cells)} cells, but the header has {len(sheet.header)}."
            )
    row, cells = sheet.rows[-1]
    if {"total", "totals", "total:", "sum", "grand total"} & set(sheets.headings(cells)):
        raise sheet.fault(row, "it looks like a row of totals; remove it.")


def _numbers(
    sheet: Sheet, name: str, cells: list[tuple[Any, Any]], mark: str, dialect: Dialect
) -> Host:
    values = []
    for row, cell in cells:
        value = numerals.parse(cell, mark)
        if (
            value is None
            and name in ("duration", "mean")
            and (span := clocks.parse(cell))
            and not span.days
        ):
            value = span.seconds / clocks.seconds_in(dialect.unit)
        if value is None or (value == math.inf and (name != "duration" or row != cells[-1][0])):
            raise sheet.fault(row, f"the `{name}` {shown(cell)} is not a finite number.")
        if value < 0:
            raise sheet.fault(row, f"the `{name}` {shown(cell)} is negative.")
        values.append(value)
    return np.array(values)


def _times(
    sheet: Sheet, cells: list[tuple[Any, Any]], mark: str, dialect: Dialect
) -> tuple[Host, Timeline | None]:
    if numerals.parse(cells[0][1], mark) is None:
        timeline = Timeline.read(sheet, cells, dialect.dayfirst)
        return timeline.elapsed / clocks.seconds_in(dialect.unit), timeline
    values = np.array([numerals.parse(cell, mark) for _, cell in cells], dtype=float)
    if not np.isfinite(values).all():
        row, cell = cells[int(np.argmin(np.isfinite(values)))]
        raise sheet.fault(row, f"{shown(cell)} is not a number, as the time in the first row is.")
    return values, None


def read_column(
    source: Any, name: str, known: tuple[str, ...] = ()
) -> tuple[Sheet, list[tuple[Any, Any]]]:
    """The cells of a list, or of a file with one column or with one of the `known` headings."""
    if not (isinstance(source, str | os.PathLike) or hasattr(source, "read")):
        sheet = sheets.from_frame({name: list(source)}, _MOST_LOG_ROWS)
        sheet = Sheet(f"`{name}`", sheet.header, sheet.rows)
        if len(sheet.rows) < len(source):
            raise sheet.fault(
                min(set(range(len(source))) - {row for row, _ in sheet.rows}), "it is empty."
            )
        return sheet, sheet.column(name)
    sheet = sheets.from_file(
        source, lambda headings: bool(set(known) & set(headings)), _MOST_LOG_ROWS
    )
    if heading := next((heading for heading in known if heading in sheet.header), None):
        if len(sheet.header) == 1 and sheet.delimiter == ",":  # its commas are within the cells
            return sheet, [(row, ",".join(cells)) for row, cells in sheet.rows]
        if "date" in sheet.header:
            pairs = zip(sheet.column("date"), sheet.column(heading), strict=True)
            return sheet, [
                (row, f"{str(day).removesuffix(' 00:00:00')} {time}")
                for (row, day), (_, time) in pairs
            ]
        return sheet, sheet.column(heading)
    cells = [(row, line[0]) for row, line in sheet.rows]
    has_heading = cells and not any(character.isdigit() for character in cells[0][1])
    return sheet, cells[1:] if has_heading else cells


def read_samples(path: str, dialect: Dialect) -> Host:
    sheet, cells = read_column(path, "samples")
    return _numbers(sheet, "sample", cells, dialect.mark(sheet, cells), dialect)


def count_arrivals(times: Any, interval: float, dialect: Dialect) -> Timetable:
    """Counts in bins whose edges are multiples of `interval`, from 0 or from midnight."""
    interval = checks.positive("interval", interval)
    if isinstance(getattr(times, "dtype", None), np.dtype) and times.dtype.kind in "iufM":
        values = np.asarray(times).ravel()
        if values.dtype.kind == "M" and values.size:
            seconds = (values - values[0].astype("M8[D]")) / np.timedelta64(1, "s")
            values = seconds / clocks.seconds_in(dialect.unit)
        checks.require("times", values, np.isfinite(values), "finite")
    else:
        sheet, cells = read_column(times, "times", _LOG_COLUMNS)
        values, timeline = (
            _times(sheet, cells, dialect.mark(sheet, cells), dialect)
            if cells
            else (np.empty(0), None)
        )
        if (
            timeline
            and timeline.first_day is None
            and (early := np.diff(values) < 0).any()
            and timeline.wall.max() >= clocks.DAY
        ):
            raise sheet.fault(
                cells[1 + int(np.argmax(early))][0],
                "clock times out of order may or may not pass midnight; sort them or add dates.",
            )
    if not values.size:
        raise ValueError("`times` holds no arrivals.")
    # A stamp on an edge belongs to the later bin, whatever the division rounds to.
    bins = np.floor(values / interval + 4e-16 * np.abs(values / interval))
    checks.at_most("intervals", np.ptp(bins) + 1, MOST_INTERVALS, "Use a longer `interval`.")
    counts = np.bincount((bins - bins.min()).astype(int))
    return Timetable(np.full(counts.size, interval), counts / interval)
