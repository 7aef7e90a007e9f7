"""The `gpuinv` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._backend.calls import Options
from .._backend.selection import BACKENDS
from .._base.accuracy import AccuracyWarning
from .._base.version import __version__
from . import arguments, diagnostics, drawing, reports
from .piecewise import PiecewiseMG1
from .reader.clocks import UNITS
from .reader.timetable import Dialect, read_file
from .reports import Report

_PICTURES = (".png", ".svg", ".pdf")
_MOST_CURVES = 8
_EPILOG = f"""\
schedule:
  A CSV or .xlsx file with a header. It has a column `start` (numbers, clock times or time
  stamps) or `duration`; a column `rate` or `arrivals` (a count per row); and, in place of
  --service, it may have `mean` and `scv` for gamma service that changes by row.

points:
  Numbers and ranges, separated by commas. a:b:n is n evenly spaced points from a to b.
  --t counts from the first row, and also takes clock times: 09:00,15:00 or 06:00:22:00:97.

laws:
  A number, or a name and its parameters: exponential:mean=2  erlang:k=9,mean=1.8
  gamma:mean=1,scv=4  lognormal:mean=1,scv=2  weibull:shape=2,mean=1  lomax:shape=2.5,mean=1
  uniform:low=1,high=3  hyperexponential:probs=0.9/0.1,means=1/10  empirical:file=times.txt

output:
  A table on a terminal, and CSV in a pipe. --out writes {", ".join(reports.SUFFIXES)}.
"""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="gpuinv",
        description="The workload W(t) of a single-server queue whose load changes over time.",
        epilog="example: gpuinv tail day.csv --service erlang:k=9,mean=1.8 --t 540,900 --x 0:30:7",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"gpuinv {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, epilog: str | None = None) -> argparse.ArgumentParser:
        style = argparse.RawDescriptionHelpFormatter
        return commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=epilog,
            formatter_class=style,
            allow_abbrev=False,
        )

    tail = command("tail", "the probability P(W(t) > x) on a grid", _EPILOG)
    tail.add_argument("--x", required=True, metavar="POINTS", help="the workloads")
    quantile = command(
        "quantile", "quantiles of W(t), such as the buffer for an overflow probability", _EPILOG
    )
    levels = quantile.add_mutually_exclusive_group(required=True)
    levels.add_argument("--q", metavar="POINTS", help="probabilities P(W <= x), such as 0.5,0.99")
    levels.add_argument("--overflow", metavar="POINTS", help="probabilities P(W > x), such as 1e-9")
    for each in (tail, quantile):
        _add_shared(each)
    command("info", "the back ends found, and why one is not usable")
    command("selftest", "known values on each usable back end, with timings")
    return parser


def _add_shared(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("schedule", help="a CSV or .xlsx file, or - for standard input")
    add("--t", metavar="POINTS", help="the times (default: the end of each row)")
    add("--service", metavar="LAW", help="the service time, in --unit")
    start = parser.add_mutually_exclusive_group().add_argument
    start("--initial", metavar="LAW", default="0", help="the workload at t = 0 (default: 0)")
    start("--periodic", action="store_true", help="as if the schedule had always repeated")
    add = parser.add_argument_group("reading the schedule").add_argument
    add(
        "--unit",
        default="minutes",
        help=f"what clock times count in: {', '.join(UNITS)} (default: minutes)",
    )
    add(
        "--day-first", dest="dayfirst", action="store_const", const=True, help="01/02 is 1 February"
    )
    add(
        "--month-first",
        dest="dayfirst",
        action="store_const",
        const=False,
        help="01/02 is January 2",
    )
    add("--decimal", metavar="MARK", help="the decimal mark, . or , (default: as the file shows)")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add = parser.add_argument_group("computing").add_argument
    add("--atol", type=float, help="the absolute tolerance (default: 1e-10)")
    add("--rtol", type=float, help="the relative tolerance; use it for very small probabilities")
    add("--strict", action="store_true", help="exit with status 3 if the tolerance is missed")
    add("--method", choices=("march", "nested"), default="march", help="default: march")
    add("--backend", choices=BACKENDS, help="default: GPUINV_BACKEND, or auto")
    add = parser.add_argument_group("writing").add_argument
    add("--out", type=Path, metavar="FILE", help="write the numbers to a file instead")
    add("--plot", type=Path, metavar="FILE", help=f"also draw them, as {', '.join(_PICTURES)}")


def _compute(given: argparse.Namespace) -> tuple[PiecewiseMG1, Report]:
    dialect = Dialect(given.unit, given.dayfirst, given.decimal)
    timetable = read_file(
        sys.stdin.buffer if given.schedule == "-" else given.schedule, dialect, given.sheet
    )
    service = None if given.service is None else arguments.law("--service", given.service, dialect)
    queue = PiecewiseMG1._from_timetable(
        timetable, service, arguments.law("--initial", given.initial, dialect)
    )
    queue = queue.periodic() if given.periodic else queue
    if given.t is not None:
        t = arguments.points("--t", given.t, timetable.timeline, given.unit)
    elif not np.isfinite(t := np.cumsum(queue.durations, dtype=np.longdouble).astype(float)).all():
        raise ValueError("The schedule never ends, so --t is needed.")
    workload = queue.workload(t, given.method)
    options = Options(atol=given.atol, rtol=given.rtol, backend=given.backend, full_output=True)
    axis, quantity = "x", "probability"
    method: Callable[..., Any] = workload.sf
    if given.command == "quantile":
        quantity = "quantile"
        axis, method = ("overflow", workload.isf) if given.q is None else ("q", workload.ppf)
    points = arguments.points(f"--{axis}", getattr(given, axis))
    return queue, Report(t, axis, points, quantity, method(points, **options))


def _draw(queue: PiecewiseMG1, report: Report, path: Path) -> None:
    figure = drawing.matplotlib("figure").Figure(figsize=(9, 5), dpi=130, layout="constrained")
    ax, t, points = figure.subplots(), report.t, report.points
    if report.axis != "x":
        drawing.quantile_bands(
            ax, queue, t, 1 - points if report.axis == "q" else points, report.result
        )
    elif min(t.size, points.size) > _MOST_CURVES:
        drawing.tail_map(ax, queue, t, points, report.result)
    elif t.size > points.size:
        drawing.tail_curves(ax, t, points, report.result, over_time=True)
    else:
        drawing.tail_curves(ax, points, t, report.result)
    with reports.replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())


def _run(given: argparse.Namespace) -> int:
    if given.command == "info":
        diagnostics.show_config()
        return 0
    if given.command == "selftest":
        return int(not diagnostics.selftest())
    if given.out:
        reports.check_target("--out", given.out, reports.SUFFIXES, given.schedule)
    if given.plot:
        reports.check_target("--plot", given.plot, _PICTURES, given.schedule)
        drawing.matplotlib("figure")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        queue, report = _compute(given)
        if given.plot:
            _draw(queue, report, given.plot)
    try:
        if given.out:
            report.save(given.out)
        elif sys.stdout.isatty():
            print(report.table())
        else:
            report.write_csv(sys.stdout)
        sys.stdout.flush()
    finally:
        for warning in caught:
            _tell(
                "warning",
                str(warning.message).replace("`full_output=True`", "The column `error` of the CSV"),
            )
    return 3 * (given.strict and any(issubclass(w.category, AccuracyWarning) for w in caught))


def _tell(kind: str, message: Any) -> None:
    print(f"gpuinv: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    given = _parser().parse_args(argv)
    try:
        return _run(given)
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except OSError as error:
        _tell("error", f"{error.filename}: {error.strerror}." if error.filename else error)
    except (ValueError, TypeError, MemoryError, ImportError, RuntimeError) as error:
        _tell("error", str(error) or type(error).__name__)
    return 1
