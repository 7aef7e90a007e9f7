"""From the bytes of a file, or from a frame, to numbered rows of cells."""

import codecs
import csv
import io
import os
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, islice, product
from typing import Any

from ..._base.checks import TooLargeError, at_most
from ..._base.extras import optional
from ..._base.muting import muted

#: The number of a row, with its cells or with one of them.
Row = tuple[Any, list[Any]]
Cell = tuple[Any, Any]
#: Tells a header by its tidied headings.
HeaderTest = Callable[[list[str]], bool]

#: Limits on input. The largest file takes about 1 GB as cells. A wide table has up to a column
#: for each minute of the day.
MOST_BYTES, _ROWS_ABOVE_HEADER, _MOST_COLUMNS = 64 * 2**20, 200, 2000
#: The characters within which the header must end: 200 rows of 5,000.
_HEADER_WITHIN = 2**20
#: The rows by whose contents the kind of a column is told.
_SAMPLE = 60
#: Unicode's full-width forms of ASCII, in which East Asian exports write digits.
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: It stands for such a cell of a workbook, and shows in the error if the cell is needed.
UNCOMPUTED = "a formula with no stored value"
#: Characters that are split into lines at a time, which then stay in the cache.
_BUFFERED = 2**16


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

    @cached_property
    def rows(self) -> list[Row]:
        """Without the empty ones."""
        kept = list(islice(_filled(self.raw_rows()), self.most_rows + 1))
        if len(kept) > self.most_rows:
            raise _too_long(self.name, self.most_rows)
        return kept

    @cached_property
    def sample(self) -> list[Row]:
        return list(islice(_filled(self.raw_rows()), _SAMPLE))

    def fault(self, row: Any, cause: str) -> ValueError:
        return ValueError(f"{self.name}, row {row}: {cause}")

    @property
    def listing(self) -> str:
        """The headings, for a message."""
        shown = [repr(heading[:40]) for heading in self.written if heading]
        return ", ".join(shown[:20]) + ", ..." * (len(shown) > 20)

    def column(self, name: str, may_be_empty: bool = False) -> list[Cell]:
        """The numbered cells under a heading."""
        if self.header.count(name) > 1:
            raise ValueError(f"{self.name}: the header has the column `{name}` twice.")
        found = cells_at(self.rows, self.header.index(name))
        for row, cell in found:
            if cell == UNCOMPUTED:
                remedy = "Open the workbook in a spreadsheet program, and save it."
                raise self.fault(row, f"the `{name}` cell is {UNCOMPUTED}. {remedy}")
            if cell == "" and not may_be_empty:
                raise self.fault(row, f"the `{name}` cell is empty.")
        return found


def cells_at(rows: list[Row], at: int) -> list[Cell]:
    return [(row, cells[at] if at < len(cells) else "") for row, cells in rows]


def _too_long(name: str, most_rows: int) -> TooLargeError:
    return TooLargeError(f"{name} has more than the limit of {most_rows:,} rows.")


def _tidy(cell: Any) -> Any:
    if isinstance(cell, str):
        cell = cell if cell.isascii() else cell.translate(_FULL_WIDTH)
        return " ".join(cell.strip("\ufeff\u200b\x1a").split()).strip("\"'").strip()
    return "" if cell is None else cell


def headings(cells: Iterable[Any]) -> list[str]:
    return [str(_tidy(cell)).lstrip("# ").casefold() for cell in cells]


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    tidied = ((number, [_tidy(cell) for cell in cells]) for number, cells in rows if cells)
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
            yield number, [None if _is_missing(cell) else cell for cell in row]

    return Sheet("The frame", headings(written), written, rows, most_rows)


def _is_missing(cell: Any) -> bool:
    return (
        type(cell).__name__ in ("NAType", "NaTType")
        or (cell != cell) is True
        or str(cell) in ("nan", "NaT")
    )


def from_file(
    source: Any, tests: Sequence[HeaderTest], most_rows: int, sheet: str | None = None
) -> Sheet:
    """Text in any common encoding and dialect, or .xlsx.

    The header is found by the first of `tests` that finds one. Without any, each line is a cell.
    """
    if hasattr(source, "read"):
        name, data = str(getattr(source, "name", "The file")), source.read(MOST_BYTES + 1)
    elif isinstance(source, str | os.PathLike):
        with open(source, "rb") as file:
            name, data = os.fspath(source), file.read(MOST_BYTES + 1)
    else:
        raise TypeError(f"A path or an open file is needed, but {type(source).__name__} was given.")
    if len(data) > MOST_BYTES:
        raise TooLargeError(f"{name} is larger than the limit of {MOST_BYTES >> 20} MiB.")
    if isinstance(data, bytes) and data.startswith(b"PK\x03\x04"):
        return _from_workbook(name, data, tests, most_rows, sheet)
    if sheet is not None:
        raise ValueError(f"{name} is text, so it has no sheet {sheet!r}.")
    text = _decode(name, data) if isinstance(data, bytes) else data
    _refuse_long_text(name, text, most_rows)
    beginning = text[:_HEADER_WITHIN]
    for test, delimiter in product(tests, ",;\t| "):
        # A beginning that is cut short may end within a quote, which is no fault.
        first_rows = partial(
            _split, name, beginning, delimiter, is_whole=len(text) == len(beginning)
        )
        if found := _header_in(first_rows(), test):
            rows = partial(_rows_after, partial(_split, name, text, delimiter), found[0])
            return Sheet(name, headings(found[1]), found[1], rows, most_rows, delimiter)
    return Sheet(name, [], [], partial(_split, name, text, "\0"), most_rows)


def _header_in(rows: Iterator[Row], test: HeaderTest) -> tuple[int, list[str]] | None:
    """How many rows come up to and with the header, and its cells."""
    for count, (_, cells) in enumerate(islice(rows, _ROWS_ABOVE_HEADER), 1):
        if test(headings(cells)):
            return count, [str(_tidy(cell)) for cell in cells]
    return None


def _rows_after(rows: Callable[[], Iterator[Row]], count: int) -> Iterator[Row]:
    return islice(rows(), count, None)


def _refuse_long_text(name: str, text: str, most_rows: int) -> None:
    """By counting lines with a digit, which is far quicker than reading them."""
    most = most_rows + _ROWS_ABOVE_HEADER
    if max(text.count("\n"), text.count("\r")) > most:
        # A quoted cell may hold line ends of its own.
        lines = re.finditer(
            r'\d(?:[^"\r\n]*"[^"]*")*[^\r\n]*' if ',"' in text else r"\d[^\r\n]*", text
        )
        if next(islice(lines, most, None), None):
            raise _too_long(name, most_rows)


def _decode(name: str, data: bytes) -> str:
    """By the byte order mark; else as UTF-16 if every other byte is 0, or UTF-8, or cp1252."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), "")
    even, odd = data[:2000:2], data[1:2000:2]
    if not encoding and max(even.count(0), odd.count(0)) > len(even) / 2:
        encoding = "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        # Digits and headings are ASCII in every legacy code page, so any of them will do.
        text = data.decode(encoding or "cp1252", errors="replace")
    if "\0" in text.rstrip("\0"):
        raise ValueError(f"{name} is neither text nor .xlsx. Save it as CSV or .xlsx.")
    return text.rstrip("\0")


def _buffers(text: str) -> Iterator[io.StringIO]:
    """The text in runs of whole lines. One buffer of it all would take four bytes a character."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start + _BUFFERED) + 1 or len(text)
        yield io.StringIO(text[start:stop], newline=None)
        start = stop


def _split(name: str, text: str, delimiter: str, is_whole: bool = True) -> Iterator[Row]:
    """The rows, each with the number of its first line. NUL as delimiter keeps lines whole.

    Only in a text that `is_whole` is a quote that never closes a fault.
    """
    lines: Iterable[str] = chain.from_iterable(_buffers(text))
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


def _from_workbook(
    name: str, data: bytes, tests: Sequence[HeaderTest], most_rows: int, wanted: str | None
) -> Sheet:
    """The page with a header that passes the earliest of `tests`. Two such pages are an error."""
    openpyxl = optional("openpyxl", "excel", "Reading .xlsx")
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        size = sum(entry.file_size for entry in archive.infolist())
        at_most(f"bytes to unpack {name}", size, 4 * MOST_BYTES, "Save the schedule on its own.")
        with muted(UserWarning):  # about styles that it does not know
            load = partial(openpyxl.load_workbook, read_only=True)
            book = load(io.BytesIO(data), data_only=True)
            formulas = load(io.BytesIO(data)) if _has_formulas(archive) else None
            titles = [page.title for page in book.worksheets if wanted in (None, page.title)]
            found: dict[str, Sheet] = {}
            for test in tests:
                for title in [] if found else titles:
                    rows = _page_rows(book[title], formulas and formulas[title])
                    if sheet := _from_page(name, rows, test, most_rows):
                        found[title] = sheet
            book.close()
    except TooLargeError:
        raise
    except Exception as error:  # a damaged workbook fails in many ways
        raise ValueError(f"{name} cannot be read as .xlsx ({error}). Save it as CSV.") from None
    if len(found) > 1 or (wanted is not None and wanted not in book.sheetnames):
        listing = ", ".join(map(repr, found or book.sheetnames))
        raise ValueError(f"{name}: choose one of the sheets {listing} with `sheet` (--sheet).")
    return next(iter(found.values()), Sheet(name, [], [], partial(iter, ()), most_rows))


def _has_formulas(archive: zipfile.ZipFile) -> bool:
    pages = (name for name in archive.namelist() if "worksheets/" in name)
    return any(re.search(rb"<(\w+:)?f[ >]", archive.read(page)) for page in pages)


def _page_rows(page: Any, formulas: Any) -> Iterator[list[Any]]:
    """The values of a page. `formulas` is the same page with those in their place, or None.

    A workbook that a program wrote has formulas without values, which must not pass for empty.
    """
    page.reset_dimensions()  # some programs state them wrongly
    if formulas is None:
        yield from map(list, page.iter_rows(values_only=True))
        return
    formulas.reset_dimensions()
    for cells, written in zip(page.iter_rows(), formulas.iter_rows(), strict=True):
        yield [
            UNCOMPUTED if _lacks_value(cell, formula) else cell.value
            for cell, formula in zip(cells, written, strict=True)
        ]


def _lacks_value(cell: Any, formula: Any) -> bool:
    """A formula whose value is an empty text has that type stored."""
    return formula.data_type == "f" and cell.value is None and cell.data_type != "str"


def _from_page(
    name: str, page: Iterator[list[Any]], test: HeaderTest, most_rows: int
) -> Sheet | None:
    rows = ((number, row[:_MOST_COLUMNS]) for number, row in enumerate(page, 1))
    if not (found := _header_in(rows, test)):
        return None
    kept = list(islice(_filled(rows), most_rows + 1))
    return Sheet(name, headings(found[1]), found[1], kept.__iter__, most_rows)
