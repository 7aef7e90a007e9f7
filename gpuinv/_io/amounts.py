"""The cells of a column of counts, rates or lengths, as numbers."""

import math
from typing import Any

import numpy as np

from .._base.types import Host
from . import clocks, numerals
from .clocks import shown
from .dialect import Dialect
from .sheets import Cell, Sheet, headings

EMPTY = ("", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none")
_TOTALS = {"total", "totals", "total:", "sum", "grand total"}


def is_total(cells: list[Any]) -> bool:
    return bool(_TOTALS & set(headings(cells)))


def check_rows(sheet: Sheet) -> None:
    """Refuse a table without rows, with stray cells, or with a last row of totals."""
    if not sheet.rows:
        raise ValueError(f"{sheet.name} has a header but no rows.")
    width = max(i for i, heading in enumerate(sheet.header) if heading) + 1
    for row, cells in sheet.rows if sheet.delimiter in (",", " ") else ():
        # Beside a decimal comma, a stray cell is the other half of a number.
        if len(cells) > len(sheet.header) and any(cells[width:]):
            raise sheet.fault(
                row, f"it has {len(cells)} cells, but the header has {len(sheet.header)}."
            )
    if is_total(sheet.rows[-1][1]):
        raise sheet.fault(sheet.rows[-1][0], "it looks like a row of totals; remove it.")


def read_amounts(sheet: Sheet, name: str, cells: list[Cell], mark: str, dialect: Dialect) -> Host:
    """Numbers of at least 0. An empty count is NaN, if `gaps` says what that means."""
    values, is_count = [], name in ("rate", "arrivals")
    for row, cell in cells:
        value = numerals.parse(cell, mark)
        if value and name == "mean" and dialect.service_unit:
            value *= clocks.seconds_in(dialect.service_unit) / dialect.seconds
        if (
            value is None
            and name in ("duration", "mean")
            and (span := clocks.parse(cell))
            and not span.days
        ):
            value = span.seconds / dialect.seconds
        if value is None and is_count and str(cell).casefold() in EMPTY:
            if dialect.gaps is None:
                cause = f"{shown(cell)} is not a finite number" if cell else "cell is empty"
                raise sheet.fault(
                    row,
                    f"the `{name}` {cause}. For a count that is missing, add "
                    f"{gap_options(dialect)}.",
                )
            value = math.nan
        if value is None or (value == math.inf and (name != "duration" or row != cells[-1][0])):
            raise sheet.fault(
                row,
                f"the `{name}` "
                + (f"{shown(cell)} is not a finite number." if cell else "cell is empty."),
            )
        if value < 0:
            raise sheet.fault(row, f"the `{name}` {shown(cell)} is negative.")
        if name == "servers" and value != math.floor(value):
            raise sheet.fault(row, f"the `servers` {shown(cell)} is not a whole number; round it.")
        values.append(value)
    return np.array(values)


def gap_options(dialect: Dialect) -> str:
    idle, line = dialect.option("gaps", "idle"), dialect.option("gaps", "interpolate")
    return f"{idle} if nothing arrived, or {line} if the data is lost"
