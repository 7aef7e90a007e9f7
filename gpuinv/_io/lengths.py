"""A column of measured service times, as lengths in the unit."""

import datetime as dt
import math
import re
from typing import Any

import numpy as np

from .._base.types import Host
from . import clocks, numerals
from .amounts import EMPTY
from .clocks import DAY, shown
from .dialect import Dialect
from .sheets import Sheet, tidy

_WITH_UNIT = re.compile(
    r"([\d.,e+-]*\d) ?(ns|us|\u00b5s|ms|s|sec|min|h|[a-z]*seconds?|minutes?|hours?)"
)
_WITH_COLONS = re.compile(r"(?:(\d+) days?,? )?(?:(\d+):(?=\d\d:))?(\d+):([0-5]\d(?:[.,]\d+)?)")


def plain_numbers(sheet: Sheet, cells: list[Any], dialect: Dialect) -> Host | None:
    """By NumPy's parser. None if any cell is odd, or if the decimal mark may be a comma."""
    if set(map(type, cells)) - {str, int, float, np.int64, np.float64}:
        return None
    try:
        values = np.array(cells, dtype=float)
    except (ValueError, OverflowError):
        return None
    may_be_comma = dialect.decimal == "," or (sheet.delimiter == ";" and not dialect.decimal)
    if may_be_comma and any("." in str(cell) for cell in cells):
        return None
    return values if np.isfinite(values).all() else None


def read_lengths(
    sheet: Sheet, name: str, rows: list[Any], cells: list[Any], unit: str | None, dialect: Dialect
) -> Host:
    """Plain numbers count in `unit`, without which they are refused. An empty cell gives NaN."""
    if unit and (values := plain_numbers(sheet, cells, dialect)) is not None:
        values *= clocks.seconds_in(unit) / dialect.seconds
    else:
        keys = [cell if isinstance(cell, str) else repr(cell) for cell in cells]
        firsts = dict(zip(reversed(keys), range(len(keys) - 1, -1, -1), strict=True))
        distinct = [(rows[at], tidy(cells[at])) for at in sorted(firsts.values())]
        reader = _LengthReader(sheet, name, dialect.mark(sheet, distinct), unit, dialect)
        found = [reader.seconds(row, cell) / dialect.seconds for row, cell in distinct]
        known = dict(zip(sorted(firsts, key=firsts.__getitem__), found, strict=True))
        values = np.array([known[key] for key in keys])
    if (is_negative := values < 0).any():
        at = int(np.argmax(is_negative))
        raise sheet.fault(rows[at], f"the `{name}` {shown(tidy(cells[at]))} is negative.")
    return values


class _LengthReader:
    def __init__(
        self, sheet: Sheet, name: str, mark: str, unit: str | None, dialect: Dialect
    ) -> None:
        self.sheet, self.name, self.mark, self.unit, self.dialect = sheet, name, mark, unit, dialect

    def seconds(self, row: Any, cell: Any) -> float:
        text = str(cell).casefold()
        if text in EMPTY:
            return math.nan
        if (number := numerals.parse(cell, self.mark)) is not None and math.isfinite(number):
            if self.unit is None:
                raise self._fault(
                    row, cell, f"has no unit. Add {self._unit('seconds')}, or another"
                )
            return number * clocks.seconds_in(self.unit)
        if isinstance(cell, dt.timedelta | np.timedelta64 | dt.time) and (
            span := clocks.parse(cell)
        ):
            return span.seconds
        if parts := _WITH_COLONS.fullmatch(text):
            return self._with_colons(row, cell, parts)
        parts = _WITH_UNIT.fullmatch(text)
        if parts and (number := numerals.parse(parts[1], self.mark)) is not None:
            return number * clocks.seconds_in(parts[2], "the unit of a service time")
        raise self._fault(row, cell, "is not a finite number, or a length such as 0:02:36 or 12ms")

    def _with_colons(self, row: Any, cell: Any, parts: re.Match[str]) -> float:
        days, hours, minutes = (int(part or 0) for part in parts.groups()[:3])
        seconds = DAY * days + 3600 * hours + 60 * minutes + float(parts[4].replace(",", "."))
        if parts[2] is not None or not parts[4].isdecimal():
            return seconds
        if self.unit is None:
            remedy = f"Add {self._unit('minutes')} for M:SS, or {self._unit('hours')} for H:MM"
            raise self._fault(
                row, cell, f"may be minutes and seconds, or hours and minutes. {remedy}"
            )
        return seconds * (60 if clocks.seconds_in(self.unit) >= 3600 else 1)

    def _unit(self, unit: str) -> str:
        return self.dialect.option("service_unit", unit)

    def _fault(self, row: Any, cell: Any, cause: str) -> ValueError:
        return self.sheet.fault(row, f"the `{self.name}` {shown(cell)} {cause}.")
