"""`gpuinv report`."""

import argparse
import io
import sys
from pathlib import Path
from typing import cast

from ..._backend.calls import Options
from ..._queues.piecewise.model import has_rough_service
from . import arguments, loading, page
from .files import check_target, replacing
from .loading import SCHEDULE_HELP, Loaded
from .messages import tell
from .summary import COLUMNS, Summary

SUMMARY = "arrivals, load, queue length, wait and service level, for each interval"
HELP = f"""\
{SCHEDULE_HELP}
output:
  A table on a terminal, and CSV in a pipe, with the columns
  {",".join(COLUMNS)}.
  --out writes that CSV, or a page with charts. Values are right to 1e-6 by default,
  and to 1e-4 for sampled, uniform or constant service times.
"""
#: The default tolerance. Half of what is promised, since an estimate is not a bound.
_ATOL = 5e-7
#: That for a law with jumps or kinks, where more digits are slow. Its self-check aims far lower.
_ROUGH_ATOL = 1e-4
_ROUGH_NOTE = (
    "Values are right to 1e-4, the default for sampled, uniform or constant service times. "
    "--atol asks for more."
)


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--within",
        required=True,
        metavar="LENGTH",
        help="the wait that the service level is for, such as 15min",
    )
    add(
        "--every", metavar="LENGTH", help="the length of a row, such as 1h (default: each interval)"
    )
    add("--out", type=Path, metavar="FILE", help="write a .csv file or an .html page instead")
    loading.add_flags(parser)


def _atol(given: argparse.Namespace, loaded: Loaded) -> float | None:
    if given.atol is not None or given.rtol is not None:
        return cast("float | None", given.atol)
    if has_rough_service(loaded.queue):
        tell("note", _ROUGH_NOTE)
        return _ROUGH_ATOL
    return _ATOL


def run(given: argparse.Namespace) -> int:
    """Write to --out, or print a table on a terminal and CSV into a pipe."""
    is_page = given.out and given.out.suffix.lower() == ".html"
    if given.out:
        check_target("--out", given.out, (".csv", ".html"), given.schedule)
    if is_page:
        page.require_extra()
    within = arguments.required_length("--within", given.within, given.unit)
    every = given.every and arguments.required_length("--every", given.every, given.unit)
    loaded = loading.load(given)
    atol = _atol(given, loaded)
    summary = Summary.of(
        loaded, within, every, Options(atol=atol, rtol=given.rtol, backend=given.backend)
    )
    if given.out:
        text = io.StringIO()
        if is_page:
            text.write(page.render(summary, loaded, given))
        else:
            summary.write_csv(text)
        with replacing(given.out) as file:
            file.write(text.getvalue().encode(errors="replace"))
    elif sys.stdout.isatty():
        print(summary.table())
    else:
        summary.write_csv(sys.stdout)
    return 0
