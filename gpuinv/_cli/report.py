"""`gpuinv report`, and what `gpuinv staff` shares with it."""

import argparse
import io
import json
import math
import sys
from pathlib import Path
from typing import Any

from .._backend.calls import Options
from .._report import page, tables
from .._report.facts import facts, skipped_lines
from .._report.lengths import LengthFormat
from .._report.loaded import Loaded
from .._report.messages import as_for_command, tell
from .._report.rows import COLUMNS, FOR_MANY_SERVERS
from .._report.summary import Summary
from .._report.verdict import about_the_replay, about_the_speed, verdict
from .._timevarying.one_server.model import PiecewiseMG1, has_rough_service
from . import arguments, loading
from .files import check_target, replacing
from .loading import SCHEDULE_HELP

SUMMARY = "arrivals, load, queue length, wait and service level, for each interval"
HELP = f"""\
{SCHEDULE_HELP}
output:
  A table on a terminal, and CSV in a pipe, with the columns
  start,{",".join(COLUMNS)}.
  Many servers add {",".join(FOR_MANY_SERVERS)}.
  A log with service times adds replayed_mean_wait,replayed_service_level.
  --out writes that CSV, JSON, or a page with charts. Values are right to 1e-6 by default,
  and to 1e-4 for sampled, uniform or constant service times.
"""
#: The default tolerance. Half of what is promised, since an estimate is not a bound.
_ATOL = 5e-7
#: A queue of thousands has no more digits than this in double precision.
_RTOL = 1e-10
#: That for a law with jumps or kinks, where more digits are slow. Its self-check aims far lower.
_ROUGH_ATOL = 1e-4
#: That of the JSON output. Later versions may add keys, and keep these.
_JSON_VERSION = 1
_ROUGH_NOTE = (
    "Values are right to 1e-4, the default for sampled, uniform or constant service times. "
    "--atol asks for more."
)


def add_flags(parser: argparse.ArgumentParser, is_staffing: bool = False) -> None:
    add = parser.add_argument
    add(
        "--within",
        required=True,
        metavar="LENGTH",
        help="the wait that the service level is for, such as 20s",
    )
    add(
        "--level",
        required=is_staffing,
        metavar="SHARE",
        help="the service level that each row should reach, such as 80%%",
    )
    add(
        "--every", metavar="LENGTH", help="the length of a row, such as 1h (default: each interval)"
    )
    add(
        "--out",
        type=Path,
        metavar="FILE",
        help="write a .csv file, a .json file or an .html page",
    )
    loading.add_server_flags(parser, is_staffing)
    loading.add_flags(parser)


def _options(given: argparse.Namespace, loaded: Loaded) -> Options:
    if given.atol is not None or given.rtol is not None:
        return Options(atol=given.atol, rtol=given.rtol, backend=given.backend)
    is_rough = isinstance(loaded.queue, PiecewiseMG1) and has_rough_service(loaded.queue)
    if is_rough:
        tell("note", _ROUGH_NOTE)
    return Options(atol=_ROUGH_ATOL if is_rough else _ATOL, rtol=_RTOL, backend=given.backend)


def summary_of(given: argparse.Namespace, is_staffing: bool = False) -> Summary:
    """Check the flags and read the schedule. Nothing is computed yet."""
    if given.out:
        check_target("--out", given.out, (".csv", ".json", ".html"), given.schedule)
        if given.out.suffix.lower() == ".html":
            page.require_extra()
    within = arguments.required_length("--within", given.within, given.unit)
    every = given.every and arguments.required_length("--every", given.every, given.unit)
    level = None if given.level is None else arguments.share("--level", given.level)
    loaded = loading.load(given, is_staffing)
    for note in loaded.notes:
        tell("note", note)
    if left_out := skipped_lines(loaded.timetable, with_titles=False):
        tell("note", f"These lines were left out: {left_out}.")
    lengths = LengthFormat(loaded.dialect.seconds, arguments.typed_unit(given.within))
    return Summary(loaded, loaded.queue, within, level, every, lengths, _options(given, loaded))


def run(given: argparse.Namespace) -> int:
    return write(summary_of(given), given)


def write(summary: Summary, given: argparse.Namespace) -> int:
    """Write to --out, or print a table on a terminal and CSV into a pipe."""
    kind = given.out.suffix.lower() if given.out else "table" if sys.stdout.isatty() else ".csv"
    text = io.StringIO()
    if kind == ".csv":
        summary.rows.write_csv(text, summary.row_labels)
        if summary.level is not None and not summary.is_many:  # the CSV has no place for it
            tell("note", about_the_speed(summary))
        if summary.trace and (summary.trace.obstacle or summary.trace.is_coarse):
            for sentence in about_the_replay(summary):
                tell("note", sentence)
    elif kind == ".html":
        text.write(page.render(summary, given))
    elif kind == ".json":
        json.dump(_finite(_document(summary, given)), text, indent=1, allow_nan=False)
        text.write("\n")
    else:
        text.write(tables.for_terminal(summary) + "\n")
    if given.out:
        with replacing(given.out) as file:
            file.write(text.getvalue().encode(errors="replace"))
    else:
        sys.stdout.write(text.getvalue())
    if not (kind == "table" and sys.stderr.isatty()):  # or they would stand twice on one screen
        for doubt in summary.doubts:
            tell("doubt", doubt)
    return 0


def _document(summary: Summary, given: argparse.Namespace) -> dict[str, Any]:
    columns = {name: values.tolist() for name, values in summary.rows.columns.items()}
    rows = zip(summary.row_labels, *columns.values(), strict=False)
    return {
        "version": _JSON_VERSION,
        "summary": summary.figures | {"sentences": verdict(summary)},
        "rows": [dict(zip(["start", *columns], row, strict=True)) for row in rows],
        "days": summary.days.records() if summary.days else [],
        "assumed": facts(summary, given),
        "doubts": summary.doubts,
        "warnings": [as_for_command(warning.message) for warning in given.warnings],
    }


def _finite(value: Any) -> Any:
    """JSON has neither NaN nor inf, so they become null."""
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
