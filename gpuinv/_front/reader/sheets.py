"""From the bytes of a file, or from a frame, to numbered rows of cells."""

import codecs
import csv
import io
import os
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from ..._base.checks import TooLargeError, at_most
from ..._base.extras import optional

Row = tuple[Any, list[Any]]

MOST_BYTES = 64 * 2**20
_ROWS_ABOVE_HEADER = 200
_MOST_COLUMNS = 1000
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Sheet:
    """The rows below a header, without the empty ones. A row is its number and its cells."""

    name: str
    header: list[str]
    rows: list[Row]
    delimiter: str = ""

    def fault(self, row: Any, cause: str) -> ValueError:
        return ValueError(f"{self.name}, row {row}: {cause}")

    def column(self, name: str) -> list[tuple[Any, Any]]:
        """The numbered cells under a heading. None may be empty."""
        if self.header.count(name) > 1:
            raise ValueError(f"{self.name}: the header has the column `{name}` twice.")
        at, found = self.header.index(name), []
        for row, cells in self.rows:
            if at >= len(cells) or cells[at] == "":
                raise self.fault(row, f"the `{name}` cell is empty.")
            found.append((row, cells[at]))
        return found


def _tidy(cell: Any) -> Any:
    if isinstance(cell, str):
        cell = cell if cell.isascii() else cell.translate(_FULL_WIDTH)
        return " ".join(cell.strip("\ufeff\u200b\x1a").split()).strip("\"'").strip()
    return "" if cell is None else cell


def headings(cells: Iterable[Any]) -> list[str]:
    return [str(_tidy(cell)).lstrip("# ").casefold() for cell in cells]


def _filled(rows: Iterable[Row], name: str, most_rows: int) -> list[Row]:
    tidied = ((number, [_tidy(cell) for cell in cells]) for number, cells in rows if cells)
    kept = list(
        islice((row for row in tidied if any(cell != "" for cell in row[1])), most_rows + 1)
    )
    if len(kept) > most_rows:
        raise TooLargeError(f"{name} has more than the limit of {most_rows:,} rows.")
    return kept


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
    if index is not None and not {"start", "duration"} & set(header):
        is_time = any(kind in type(index).__name__ for kind in ("Datetime", "Timedelta", "Period"))
        columns.append(index.to_timestamp() if "Period" in type(index).__name__ else index)
        header.append("start" if is_time else headings([index.name])[0])
    if len({len(column) for column in columns}) > 1:
        raise ValueError("The columns of `frame` must have the same length.")
    at_most("rows", max(map(len, columns), default=0), most_rows, "Merge rows of similar load.")
    cells = (
        [None if _is_missing(cell) else cell for cell in row] for row in zip(*columns, strict=True)
    )
    return Sheet("The frame", header, _filled(enumerate(cells), "The frame", most_rows))


def _is_missing(cell: Any) -> bool:
    return (
        type(cell).__name__ in ("NAType", "NaTType")
        or (cell != cell) is True
        or str(cell) in ("nan", "NaT")
    )


def from_file(
    source: Any, is_header: Callable[[list[str]], bool], most_rows: int, sheet: str | None = None
) -> Sheet:
    """Text in any common encoding and dialect, or .xlsx. Without a header, all rows are kept."""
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
        return _from_workbook(name, data, is_header, most_rows, sheet)
    if sheet is not None:
        raise ValueError(f"{name} is text, so it has no sheet {sheet!r}.")
    text = _decode(name, data) if isinstance(data, bytes) else data
    for delimiter in ",;\t| ":
        if found := _below_header(
            name, _split(name, text, delimiter), is_header, most_rows, delimiter
        ):
            return found
    return Sheet(name, [], _filled(_split(name, text, "\0"), name, most_rows))


def _below_header(
    name: str,
    rows: Iterator[Row],
    is_header: Callable[[list[str]], bool],
    most_rows: int,
    delimiter: str,
) -> Sheet | None:
    for _, cells in islice(rows, _ROWS_ABOVE_HEADER):
        if is_header(header := headings(cells)):
            return Sheet(name, header, _filled(rows, name, most_rows), delimiter)
    return None


def _decode(name: str, data: bytes) -> str:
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


def _split(name: str, text: str, delimiter: str) -> Iterator[Row]:
    lines: Iterable[str] = io.StringIO(text, newline=None)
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
    if last and last[-1].count("\n") > 1 and last[-1].endswith("\n") and text.count('"') % 2:
        raise ValueError(
            f"{name}, row {number - last[-1].count(chr(10))}: a quote is never closed."
        )


def _from_workbook(
    name: str,
    data: bytes,
    is_header: Callable[[list[str]], bool],
    most_rows: int,
    wanted: str | None,
) -> Sheet:
    openpyxl = optional("openpyxl", "excel", "Reading .xlsx")
    found = {}
    try:
        size = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist())
        at_most(f"bytes to unpack {name}", size, 4 * MOST_BYTES, "Save the schedule on its own.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles that it does not know
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for page in book.worksheets:
                if wanted in (None, page.title):
                    page.reset_dimensions()  # some programs state them wrongly
                    rows = (
                        (n, list(r[:_MOST_COLUMNS]))
                        for n, r in enumerate(page.iter_rows(values_only=True), 1)
                    )
                    if sheet := _below_header(name, rows, is_header, most_rows, ""):
                        found[page.title] = sheet
            book.close()
    except TooLargeError:
        raise
    except Exception as error:  # a damaged workbook fails in many ways
        raise ValueError(f"{name} cannot be read as .xlsx ({error}). Save it as CSV.") from None
    if len(found) > 1 or (wanted is not None and wanted not in book.sheetnames):
        titles = ", ".join(map(repr, found or book.sheetnames))
        raise ValueError(f"{name}: choose one of the sheets {titles} with `sheet` (--sheet).")
    return next(iter(found.values()), Sheet(name, [], []))
