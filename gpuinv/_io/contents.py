"""The bytes of a file within a limit, unpacked, and then its text and its lines."""

import codecs
import gzip
import io
import os
import zlib
from collections.abc import Iterator
from itertools import chain
from typing import Any

from .._base.checks import TooLargeError

#: Limits on input: a schedule, which takes about 1 GB as cells; and a log, or an unpacked workbook.
MOST_BYTES, MOST_UNPACKED_BYTES = 64 * 2**20, 256 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: Characters that are split into lines at a time, which then stay in the cache.
_BUFFERED = 2**16


def read_contents(source: Any, most_bytes: int) -> tuple[str, bytes | str]:
    """The name of a path or of an open file, and what it holds. gzip is unpacked."""
    if hasattr(source, "read"):
        name, data = str(getattr(source, "name", "The file")), source.read(most_bytes + 1)
    elif isinstance(source, str | os.PathLike):
        with open(source, "rb") as file:
            name, data = os.fspath(source), file.read(most_bytes + 1)
    else:
        raise TypeError(f"A path or an open file is needed, but {type(source).__name__} was given.")
    is_packed = isinstance(data, bytes) and data.startswith(b"\x1f\x8b")
    if is_packed and len(data) <= most_bytes:
        data = _unpacked(name, data, most_bytes)
    if len(data) > most_bytes:
        state = ", once it is unpacked" if is_packed else ""
        raise TooLargeError(f"{name} is larger than the limit of {most_bytes >> 20} MiB{state}.")
    return name, data


def _unpacked(name: str, data: bytes, most_bytes: int) -> bytes:
    """It stops one byte past the limit, whatever size the file claims to have."""
    try:
        return gzip.GzipFile(fileobj=io.BytesIO(data)).read(most_bytes + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{name} is a damaged gzip file ({error}).") from None


def decode(name: str, data: bytes) -> str:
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


def lines_of(text: str) -> Iterator[str]:
    return chain.from_iterable(_buffers(text))
