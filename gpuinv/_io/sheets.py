"""From the text of a table, or from a frame, to numbered rows of cells."""

import csv
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import islice, product
from typing import Any, NamedTuple

from .._base.checks import TooLargeError, at_most, suggestion
from .contents import lines_of

#: The number of a row, with its cells or with one of them.
Row = tuple[Any, list[Any]]
Cell = tuple[Any, Any]
#: Tells a header by its tidied headings.
HeaderTest = Callable[[list[str]], bool]

#: A limit on input: the title rows that may stand above a header.
ROWS_ABOVE_HEADER = 200
#: The characters within which the header must end: 200 rows of 5,000.
HEADER_WITHIN = 2**20
#: The rows by whose contents the kind of a column is told.
_SAMPLE = 60
#: Unicode's full-width forms of ASCII, in which East Asian exports write digits.
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
#: It stands for such a cell of a workbook, and shows in the error if the cell is needed.
UNCOMPUTED = "a formula with no stored value"
ABOVE_HEADER = "above the header"
_BLANKS = " \t\r\n\xa0\ufeff\u200b\x1a\"'"


@dataclass(frozen=True)
class Sheet:
    """The rows below a header. They are tidied on first use, which a large log avoids."""

    name: str
    #: The headings as they are compared, and as they were written.
    header: list[str]
    written: list[str]
    raw_rows: Callable[[], Iterator[Row]]
    most_rows: int
    delimiter: str = ""
    #: The lines that were left out, by the reason. It is complete once all rows have been read.
    skipped: dict[str, int] = field(default_factory=dict)
    #: What a reader had to assume about it, by topic.
    notes: dict[str, str] = field(default_factory=dict, kw_only=True)
    #: Whether the rows are JSON objects or matches of a pattern, and not lines of a table.
    has_records: bool = False

    @cached_property
    def rows(self) -> list[Row]:
        """Without the empty ones."""
        kept = list(islice(filled_rows(self.raw_rows()), self.most_rows + 1))
        if len(kept) > self.most_rows:
            raise too_long(self.name, self.most_rows)
        return kept

    @cached_property
    def sample(self) -> list[Row]:
        return self.first_rows(_SAMPLE)

    def first_rows(self, count: int) -> list[Row]:
        return list(islice(filled_rows(self.raw_rows()), count))

    def raw_columns(self, names: list[str]) -> tuple[list[Any], dict[str, list[Any]]]:
        """The numbers of all rows that are not empty, and some of their cells as they stand."""
        places = [self.place(name) for name in names]
        numbers: list[Any] = []
        columns: list[list[Any]] = [[] for _ in names]
        width, adders = (
            max(places) + 1,
            [(c.append, at) for c, at in zip(columns, places, strict=True)],
        )
        for number, cells in self.raw_rows():
            if len(cells) < width:
                cells = [*cells, *[""] * width]
            first = cells[places[0]]
            is_blank = first is None or (isinstance(first, str) and not first.strip(_BLANKS))
            if is_blank and not any(tidy(cell) != "" for cell in cells):
                continue
            numbers.append(number)
            for add, at in adders:
                add(cells[at])
        if len(numbers) > self.most_rows:
            raise too_long(self.name, self.most_rows)
        return numbers, dict(zip(names, columns, strict=True))

    def place(self, name: str) -> int:
        if self.header.count(name) > 1:
            raise ValueError(f"{self.name}: the header has the column `{name}` twice.")
        return self.header.index(name)

    def missing(self, column: str, heading: str) -> ValueError:
        """The error for a `heading` that is not there. `column` is how the user named it."""
        return ValueError(
            f"{self.name} has no column {column}; its headings are {self.listing or 'missing'}."
            + suggestion(heading, self.header)
        )

    def fault(self, row: Any, cause: str) -> ValueError:
        return ValueError(f"{self.name}, row {row}: {cause}")

    @property
    def listing(self) -> str:
        """The headings, for a message."""
        shown = [repr(heading[:40]) for heading in self.written if heading]
        return ", ".join(shown[:20]) + ", ..." * (len(shown) > 20)

    def column(self, name: str, may_be_empty: bool = False) -> list[Cell]:
        """The numbered cells under a heading."""
        found = cells_at(self.rows, self.place(name))
        for row, cell in found:
            if cell == UNCOMPUTED:
                remedy = "Open the workbook in a spreadsheet program, and save it."
                raise self.fault(row, f"the `{name}` cell is {UNCOMPUTED}. {remedy}")
            if cell == "" and not may_be_empty:
                raise self.fault(row, f"the `{name}` cell is empty.")
        return found


def cells_at(rows: list[Row], at: int) -> list[Cell]:
    return [(row, cells[at] if at < len(cells) else "") for row, cells in rows]


def too_long(name: str, most_rows: int) -> TooLargeError:
    return TooLargeError(f"{name} has more than the limit of {most_rows:,} rows.")


def tidy(cell: Any) -> Any:
    if isinstance(cell, str):
        cell = cell if cell.isascii() else cell.translate(_FULL_WIDTH)
        return " ".join(cell.strip("\ufeff\u200b\x1a").split()).strip("\"'").strip()
    return "" if cell is None else cell


def headings(cells: Iterable[Any]) -> list[str]:
    return [str(tidy(cell)).lstrip("# ").casefold() for cell in cells]


def filled_rows(rows: Iterable[Row]) -> Iterator[Row]:
    tidied = ((number, [tidy(cell) for cell in cells]) for number, cells in rows if cells)
    return (row for row in tidied if any(cell != "" for cell in row[1]))


def from_frame(frame: Any, most_rows: int) -> Sheet:
    """A pandas frame, or anything else that maps headings to columns."""
    try:
        names = list(frame.columns if hasattr(frame, "columns") else frame.keys())
    except AttributeError:
        raise TypeError(
            "`frame` must be a pandas DataFrame or a dict of columns, but is "
            f"{type(frame).__name__}."
        ) from None
    header, index = headings(names), getattr(frame, "index", None)
    columns = [
        frame.iloc[:, i] if hasattr(frame, "iloc") else frame[n] for i, n in enumerate(names)
    ]
    written = [str(name) for name in names]
    if index is not None and not callable(index) and not {"start", "duration"} & set(header):
        is_time = any(kind in type(index).__name__ for kind in ("Datetime", "Timedelta", "Period"))
        if is_time or type(index).__name__ != "RangeIndex" or index.name:
            columns.append(index.to_timestamp() if "Period" in type(index).__name__ else index)
            written.append("start" if is_time else str(index.name or "index"))
    if len({len(column) for column in columns}) > 1:
        raise ValueError("The columns of `frame` must have the same length.")
    at_most("rows", max(map(len, columns), default=0), most_rows, "Merge rows of similar load.")

    def rows() -> Iterator[Row]:
        for number, row in enumerate(zip(*columns, strict=True)):
            yield number, [None if is_missing(cell) else cell for cell in row]

    return Sheet("The frame", headings(written), written, rows, most_rows)


def is_missing(cell: Any) -> bool:
    if isinstance(cell, float):  # the commonest, for which the other tests are slow
        return math.isnan(cell)
    return (
        type(cell).__name__ in ("NAType", "NaTType")
        or (cell != cell) is True
        or str(cell) in ("nan", "NaT")
    )


def from_text(name: str, text: str, tests: Sequence[HeaderTest], most_rows: int) -> Sheet:
    """A table with any common separator.

    The header is found by the first of `tests` that finds one. Without any, each line is a cell.
    """
    beginning = text[:HEADER_WITHIN]
    for test, delimiter in product(tests, ",;\t| "):
        # A beginning that is cut short may end within a quote, which is no fault.
        first_rows = _split(name, beginning, delimiter, is_whole=len(text) == len(beginning))
        if found := header_in(first_rows, test):
            rows = partial(_rows_after, partial(_split, name, text, delimiter), found.rows)
            skipped = {ABOVE_HEADER: found.lines_above}
            return Sheet(
                name, headings(found.cells), found.cells, rows, most_rows, delimiter, skipped
            )
    return Sheet(name, [], [], partial(_split, name, text, "\0"), most_rows)


class Header(NamedTuple):
    cells: list[str]
    #: The rows up to and with the header, and those above it that are not empty.
    rows: int
    lines_above: int


def header_in(rows: Iterator[Row], test: HeaderTest) -> Header | None:
    above = 0
    for count, (_, cells) in enumerate(islice(rows, ROWS_ABOVE_HEADER), 1):
        if test(names := headings(cells)):
            return Header([str(tidy(cell)) for cell in cells], count, above)
        above += any(names)
    return None


def _rows_after(rows: Callable[[], Iterator[Row]], count: int) -> Iterator[Row]:
    return islice(rows(), count, None)


def refuse_long_text(name: str, text: str, most_rows: int) -> None:
    """By counting lines with a digit, which is far quicker than reading them."""
    most = most_rows + ROWS_ABOVE_HEADER
    if max(text.count("\n"), text.count("\r")) > most:
        # A quoted cell may hold line ends of its own.
        lines = re.finditer(
            r'\d(?:[^"\r\n]*"[^"]*")*[^\r\n]*' if ',"' in text else r"\d[^\r\n]*", text
        )
        if next(islice(lines, most, None), None):
            raise too_long(name, most_rows)


def _split(name: str, text: str, delimiter: str, is_whole: bool = True) -> Iterator[Row]:
    """The rows, each with the number of its first line. NUL as delimiter keeps lines whole.

    Only in a text that `is_whole` is a quote that never closes a fault.
    """
    lines: Iterable[str] = lines_of(text)
    if delimiter == "\0":
        yield from ((number, [line]) for number, line in enumerate(lines, 1))
        return
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number, last = 1, []
    try:
        for last in reader:
            yield number, last
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"{name}, row {number}: not valid CSV ({error}); is a quote unclosed?"
        ) from None
    if (
        is_whole
        and last
        and last[-1].count("\n") > 1
        and last[-1].endswith("\n")
        and text.count('"') % 2
    ):
        raise ValueError(
            f"{name}, row {number - last[-1].count(chr(10))}: a quote is never closed."
        )
