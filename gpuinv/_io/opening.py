"""From a file of any kind, or a frame, to the rows that the options ask for."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

from . import numerals, records, sheets
from .clocks import shown
from .contents import decode, read_contents
from .dialect import Dialect
from .sheets import HeaderTest, Row, Sheet, cells_at, tidy
from .workbooks import from_workbook

#: The distinct cells of a column whose verdict is remembered, which bounds the memory.
_REMEMBERED = 4096
#: The values that a message lists.
_LISTED = 8


def is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or hasattr(source, "read")


def open_file(
    source: Any,
    dialect: Dialect,
    tests: Sequence[HeaderTest],
    most_rows: int,
    most_bytes: int,
    page: str | None = None,
) -> Sheet:
    """`tests` tell the header of a table, and `page` is the sheet of a workbook."""
    name, data = read_contents(source, most_bytes)
    if isinstance(data, bytes) and data.startswith(b"PK\x03\x04"):
        _refuse_pattern(dialect, f"{name} is a workbook")
        return _selected(from_workbook(name, data, tests, most_rows, page), dialect)
    if page is not None:
        raise ValueError(f"{name} is text, so it has no sheet {page!r}.")
    text = decode(name, data) if isinstance(data, bytes) else data
    sheets.refuse_long_text(name, text, most_rows)
    if dialect.pattern is not None:
        sheet = records.by_pattern(name, text, records.compiled(dialect.pattern), most_rows)
    else:
        sheet = (
            records.as_json_lines(name, text, most_rows)
            or records.as_access_log(name, text, most_rows)
            or sheets.from_text(name, text, tests, most_rows)
        )
    return _selected(sheet, dialect)


def open_frame(frame: Any, dialect: Dialect, most_rows: int) -> Sheet:
    _refuse_pattern(dialect, "a frame was given")
    return _selected(sheets.from_frame(frame, most_rows), dialect)


def _refuse_pattern(dialect: Dialect, cause: str) -> None:
    if dialect.pattern is not None:
        raise ValueError(f"`pattern` is for the lines of a text file, but {cause}.")


def _selected(sheet: Sheet, dialect: Dialect) -> Sheet:
    """Only the rows that `where` asks for. The others are counted."""
    if not dialect.wanted:
        return sheet
    for heading in dialect.wanted:
        if heading not in sheet.header:
            raise sheet.missing(f"{heading!r} for `where`", heading)
    tests = [(sheet.place(heading), _equals(values)) for heading, values in dialect.wanted.items()]

    def rows() -> Iterator[Row]:
        others = 0
        for number, cells in sheet.raw_rows():
            if all(is_wanted(str(cells[at]) if at < len(cells) else "") for at, is_wanted in tests):
                yield number, cells
            elif any(cell not in ("", None) for cell in cells):
                others += 1
        sheet.skipped["that `where` leaves out"] = others

    selected = replace(sheet, raw_rows=rows)
    if not selected.sample:
        seen = "; ".join(f"{name!r} has {_values(sheet, name)}" for name in dialect.wanted)
        raise ValueError(f"No row of {sheet.name} has the values of `where`. The column {seen}.")
    return selected


def _values(sheet: Sheet, heading: str) -> str:
    values = dict.fromkeys(shown(cell) for _, cell in cells_at(sheet.sample, sheet.place(heading)))
    return ", ".join(list(values)[:_LISTED]) + ", ..." * (len(values) > _LISTED) or "nothing"


def _equals(values: list[Any]) -> Callable[[str], bool]:
    """Letter case and padding do not matter, and 200 is 200.0."""

    def plain(cell: str) -> str | float:
        text = "" if cell == "None" else tidy(cell).casefold()
        number = numerals.parse(text, ".") or numerals.parse(text, ",") if len(text) < 16 else None
        return text if number is None else number

    wanted = {plain(str(value)) for value in values}
    return lru_cache(_REMEMBERED)(lambda cell: plain(cell) in wanted)
