"""A file of measured service times: one on each line, or in one column of a table."""

import csv
import re
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.types import Host
from .clocks import shown
from .contents import MOST_UNPACKED_BYTES
from .dialect import Dialect, warn
from .lengths import read_lengths
from .log_times import MOST_ROWS, lines_of_sheet
from .opening import open_file
from .roles import is_any_header
from .sheets import Sheet, headings, tidy

_NAME_A_COLUMN = (
    "Name one with column=HEADING or column=NUMBER, as in empirical:file=PATH,column=2."
)


def read_samples(path: str, column: str | None, unit: str | None, dialect: Dialect) -> Host:
    """`column` is a heading, or a number from 1. Plain numbers count in `unit`, if it is given."""
    dialect = replace(dialect, where=None, pattern=None)  # those are about the schedule
    heading = headings([column])[0] if column else ""
    is_named = bool(column) and not heading.isdecimal()
    tests = [lambda names: heading in names, is_any_header] if is_named else []
    sheet = open_file(path, dialect, tests, MOST_ROWS, MOST_UNPACKED_BYTES)
    if is_named:
        if heading not in sheet.header:
            raise sheet.missing(repr(column), heading)
        rows, columns = sheet.raw_columns([heading])
        cells = columns[heading]
    elif sheet.header:
        raise ValueError(f"{sheet.name} has the columns {sheet.listing}. {_NAME_A_COLUMN}")
    else:
        rows, cells = lines_of_sheet(sheet)
        if column:
            sheet, rows, cells = _numbered_column(sheet, rows, cells, int(heading))
        elif cells:
            _doubt_columns(sheet, rows, cells, dialect)
    if not cells:
        raise ValueError(f"{sheet.name} has no samples.")
    values = read_lengths(sheet, "sample", rows, cells, unit or dialect.unit, dialect)
    if (is_missing := np.isnan(values)).any():
        at = int(np.argmax(is_missing))
        raise sheet.fault(
            rows[at], f"the `sample` {shown(tidy(cells[at]))} is not a finite number."
        )
    return values


def _numbered_column(
    sheet: Sheet, rows: list[Any], lines: list[str], number: int
) -> tuple[Sheet, list[Any], list[str]]:
    """The cells in one place of each line. A first line without a digit there is the header."""
    delimiter = next((mark for mark in ";\t|," if mark in lines[-1]), " ") if lines else ","
    cells = []
    for row, line in zip(
        rows, csv.reader(lines, delimiter=delimiter, skipinitialspace=True), strict=False
    ):
        if not 1 <= number <= len(line):
            raise sheet.fault(row, f"it has no column {number}; they count from 1.")
        cells.append(line[number - 1])
    first = int(bool(cells) and not re.search(r"\d", cells[0]))
    return replace(sheet, delimiter=delimiter), rows[first:], cells[first:]


def _doubt_columns(sheet: Sheet, rows: list[Any], lines: list[str], dialect: Dialect) -> None:
    """A row `1,2` may be an id and a length, or the number 1.2."""
    if re.fullmatch(r".+[;\t|].+|.+,.*[,.].*|.*\..*,.+|\S+ +\d\S*", lines[0]) and not re.fullmatch(
        r"\d{1,3}([ ,.]\d{3})+([.,]\d+)?|\d+ days?,? .*", lines[0]
    ):
        raise sheet.fault(rows[0], f"{shown(lines[0])} has several columns. {_NAME_A_COLUMN}")
    if dialect.decimal or not all(re.fullmatch(r"\d+, ?\d+", line) for line in lines):
        return
    firsts = np.array([float(line.partition(",")[0]) for line in lines])
    remedy = f"{_NAME_A_COLUMN} For a decimal comma, add {dialect.option('decimal', ',')}."
    title = str(sheet.sample[0][1][0])
    has_two_headings = sheet.sample[0][0] < rows[0] and re.fullmatch(r'[^,"]+,[^, ]+', title)
    if has_two_headings or (firsts.size > 2 and np.all(np.diff(firsts) == 1)):
        raise sheet.fault(rows[0], f"{shown(lines[0])} seems to be an id and a length. {remedy}")
    cause = "is read with a decimal comma, but may be two columns"
    warn(sheet.fault(rows[0], f"{shown(lines[0])} {cause}. {remedy}"))
