"""Text that is no table: JSON Lines, a web server's access log, and lines that fit a pattern."""

import json
import re
from collections.abc import Iterator
from functools import cache
from itertools import islice
from typing import Any

from .clocks import shown
from .contents import lines_of
from .sheets import HEADER_WITHIN, ROWS_ABOVE_HEADER, Row, Sheet, headings

#: The common log format and those that extend it. `last` is where a duration is mostly added.
_ACCESS_LOG = re.compile(
    r"^[^\[,;\t]*(?:, [^\[,;\t]*)*\[(?P<time>\d\d?/[a-z]{3}/\d{4}:[^\]]+)\]"
    r'(?: "(?P<method>[^ "]*) ?(?P<path>[^ "]*)(?:[^"\\]|\\.)*" (?P<status>\d+))?'
    r"(?:.*[ =](?P<last>\S+))?",
    re.IGNORECASE,
)
#: The objects whose keys make the header. A key that comes only later is not a column.
_OBJECTS_FOR_HEADER = 5000
#: Lines of an access log must be most of so many first lines.
_LINES_LOOKED_AT = 20
UNMATCHED, BEFORE_OBJECTS = "that do not fit the pattern", "before the first JSON object"


def compiled(pattern: Any) -> re.Pattern[str]:
    try:
        found = re.compile(pattern)
    except (re.error, TypeError, OverflowError, RecursionError) as error:
        raise ValueError(f"`pattern` is not a regular expression: {error}.") from None
    if not (isinstance(found.pattern, str) and found.groupindex):
        raise ValueError(r"`pattern` must name its columns as groups, such as (?P<time>\S+).")
    return found


def by_pattern(name: str, text: str, pattern: re.Pattern[str], most_rows: int) -> Sheet:
    """The named groups are the columns. Other lines are skipped, and counted."""
    names, skipped = list(pattern.groupindex), {UNMATCHED: 0}

    def rows() -> Iterator[Row]:
        others, search = 0, pattern.search
        for number, line in enumerate(lines_of(text), 1):
            if found := search(line.rstrip()) or search(line.rstrip("\n")):
                yield number, list(found.groupdict("").values())
            elif line.strip():
                others += 1
        skipped[UNMATCHED] = others

    sheet = Sheet(name, headings(names), names, rows, most_rows, "", skipped, has_records=True)
    if not sheet.sample:
        first = text[:HEADER_WITHIN].strip().partition("\n")[0]
        raise ValueError(f"No line of {name} fits the `pattern`. The first begins {shown(first)}.")
    return sheet


def as_access_log(name: str, text: str, most_rows: int) -> Sheet | None:
    lines = list(islice(filter(str.strip, lines_of(text[:HEADER_WITHIN])), _LINES_LOOKED_AT))
    if 2 * sum(bool(_ACCESS_LOG.search(line)) for line in lines) < max(len(lines), 1):
        return None

    def rows() -> Iterator[Row]:
        """Unlike a pattern that the user chose, this one may not pass over a line in silence."""
        above, has_begun = 0, False
        for number, line in enumerate(lines_of(text), 1):
            if found := _ACCESS_LOG.search(line):
                has_begun = True
                yield number, list(found.groups(""))
            elif line.strip() and has_begun:
                remedy = "To skip such lines, give a `pattern` (--pattern) for the others."
                raise sheet.fault(number, f"{shown(line.strip())} is not a request. {remedy}")
            elif line.strip():
                sheet.skipped["before the first request"] = (above := above + 1)

    names = list(_ACCESS_LOG.groupindex)
    sheet = Sheet(name, names, names, rows, most_rows, has_records=True)
    return sheet


def as_json_lines(name: str, text: str, most_rows: int) -> Sheet | None:
    """An object on each line, below any title. Nested keys are joined by dots."""
    titles = 0
    for line in islice(filter(str.strip, lines_of(text[:HEADER_WITHIN])), ROWS_ABOVE_HEADER):
        if re.match(r'\s*\{\s*"', line):
            break
        titles += 1
    else:
        return None

    def objects() -> Iterator[tuple[int, dict[str, Any]]]:
        lines = ((n, line) for n, line in enumerate(lines_of(text), 1) if not line.isspace())
        for number, line in islice(lines, titles, None):
            try:
                found = json.loads(line)
            except (ValueError, RecursionError):
                found = None
            if not isinstance(found, dict):
                raise ValueError(
                    f"{name}, row {number}: {shown(line.strip())} is not a JSON object. JSON Lines "
                    "has one whole object on each line."
                )
            yield number, _flat(found) if line.count("{") > 1 else found

    keys = (key for _, found in islice(objects(), _OBJECTS_FOR_HEADER) for key in found)
    written = {headings([key])[0]: key for key in dict.fromkeys(keys)}
    places = {heading: at for at, heading in enumerate(written)}

    @cache
    def place(key: str) -> int:
        return places.get(headings([key])[0], len(places))

    def rows() -> Iterator[Row]:
        usual = list(written.values())
        for number, found in objects():
            if list(found) == usual:
                yield number, list(found.values())
                continue
            cells: list[Any] = [""] * (len(places) + 1)  # the last is for keys that are no column
            for key, value in found.items():
                cells[place(key)] = value
            yield number, cells

    names, skipped = list(written.values()), {BEFORE_OBJECTS: titles}
    return Sheet(name, list(written), names, rows, most_rows, "", skipped, has_records=True)


def _flat(found: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in found.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat
