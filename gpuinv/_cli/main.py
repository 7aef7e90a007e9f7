"""The parser of all commands, and what becomes of their warnings and errors.

A command is a module with a SUMMARY and `run`, and perhaps a HELP text and `add_flags`.
"""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

from .._base.accuracy import AccuracyWarning
from .._base.version import __version__
from .._io.dialect import ScheduleWarning
from .._report.messages import tell
from . import bench, info, quantile, report, selftest, staff, tail

_COMMANDS = (report, staff, tail, quantile, info, selftest, bench)


def _parser() -> argparse.ArgumentParser:
    """A command is a module with `SUMMARY`, `run`, and maybe `add_flags` and `HELP`."""
    parser = argparse.ArgumentParser(
        prog="gpuinv",
        description=("Waits, service levels and rosters for a queue whose load changes over time."),
        epilog="example: gpuinv report day.csv --service erlang:k=9,mean=108s --within 15min",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"gpuinv {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for module in _COMMANDS:
        command = commands.add_parser(
            module.__name__.rpartition(".")[2],
            help=module.SUMMARY,
            description=module.SUMMARY,
            epilog=getattr(module, "HELP", None),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        command.set_defaults(run=module.run, strict=False)
        if hasattr(module, "add_flags"):
            module.add_flags(command)
    return parser


def _run(given: argparse.Namespace) -> int:
    """Warnings come after the output, where they are seen. `given.warnings` has those so far."""
    with warnings.catch_warnings(record=True) as given.warnings:
        for category in (AccuracyWarning, ScheduleWarning):
            warnings.simplefilter("always", category)
        try:
            status: int = given.run(given)
            sys.stdout.flush()
        finally:
            for warning in given.warnings:
                tell("warning", warning.message)
    has_missed = any(issubclass(warning.category, AccuracyWarning) for warning in given.warnings)
    return 3 if given.strict and has_missed else status


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Bad input gets one line, not a traceback."""
    given = _parser().parse_args(argv)
    try:
        return _run(given)
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except OSError as error:
        tell("error", f"{error.filename}: {error.strerror}." if error.filename else error)
    except (ValueError, TypeError, MemoryError, ImportError, RuntimeError) as error:
        tell("error", str(error) or type(error).__name__)
    return 1
