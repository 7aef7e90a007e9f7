"""From an .xlsx workbook to numbered rows of cells."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

from .._base.checks import TooLargeError, at_most
from .._base.extras import optional
from .._base.muting import muted
from .contents import MOST_UNPACKED_BYTES
from .sheets import ABOVE_HEADER, UNCOMPUTED, HeaderTest, Sheet, filled_rows, header_in, headings

#: A limit on input. A wide table has up to a column for each minute of the day.
_MOST_COLUMNS = 2000


def from_workbook(
    name: str, data: bytes, tests: Sequence[HeaderTest], most_rows: int, wanted: str | None
) -> Sheet:
    """The page with a header that passes the earliest of `tests`. Two such pages are an error."""
    openpyxl = optional("openpyxl", "excel", "Reading .xlsx")
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        size = sum(entry.file_size for entry in archive.infolist())
        at_most(
            f"bytes to unpack {name}", size, MOST_UNPACKED_BYTES, "Save the schedule on its own."
        )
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
    if not (found := header_in(rows, test)):
        return None
    kept = list(islice(filled_rows(rows), most_rows + 1))
    skipped = {ABOVE_HEADER: found.lines_above}
    return Sheet(name, headings(found.cells), found.cells, kept.__iter__, most_rows, "", skipped)
