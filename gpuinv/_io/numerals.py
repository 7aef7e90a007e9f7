"""Numbers as spreadsheets write them."""

import math
import re
from decimal import Decimal
from numbers import Real
from typing import Any

from .sheets import Sheet

_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[ '\u2019{group}]\d{{3}})+)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?",
        re.ASCII | re.IGNORECASE,
    )
    for mark, group in (".,", ",.")
}


def parse(cell: Any, mark: str) -> float | None:
    """The value of a cell whose decimal mark is `mark`; None if it is not a number that way."""
    if not isinstance(cell, str):
        is_number = isinstance(cell, Real | Decimal) and not isinstance(cell, bool)
        return float(cell) if is_number and type(cell).__name__ != "timedelta64" else None
    text = cell.replace("\u2212", "-")
    if not _PATTERNS[mark].fullmatch(text):
        return math.inf if text.casefold() in ("inf", "infinity", "\u221e") else None
    return float(re.sub(rf"[^\d{mark}eE+-]", "", text).replace(",", "."))


def decimal_mark(sheet: Sheet, cells: list[tuple[Any, Any]]) -> str:
    """The mark that all of the numbered `cells` agree on."""
    proofs: dict[str, tuple[Any, str]] = {}
    doubts: list[tuple[Any, str]] = []
    for row, cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                proofs.setdefault(marks[0], (row, cell))
            elif marks:
                doubts.append((row, cell))
    if len(proofs) == 2:
        (first, one), (row, other) = proofs.values()
        raise sheet.fault(row, f"{other!r} has another decimal mark than {one!r} in row {first}.")
    if proofs:
        return next(iter(proofs))
    # Semicolons are what spreadsheets use when the comma is the decimal mark.
    usual = "," if sheet.delimiter == ";" else "."
    for row, cell in doubts:
        if usual not in cell:
            raise sheet.fault(
                row,
                f"{cell!r} may have a decimal mark or a thousands mark; say which the decimal "
                "mark is with `decimal` (--decimal).",
            )
    return usual
