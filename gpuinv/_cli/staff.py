"""`gpuinv staff`."""

import argparse
from dataclasses import replace

from .._backend.selection import resolve, use_backend
from .._timevarying.core.periods import OutOfReach
from . import arguments, report

SUMMARY = "the least servers that meet a service level in every period, beside Erlang C"
HELP = (
    f"{report.HELP}  The last column is erlang_c_servers, the roster of an Erlang C calculator.\n"
)


def add_flags(parser: argparse.ArgumentParser) -> None:
    report.add_flags(parser, is_staffing=True)


def run(given: argparse.Namespace) -> int:
    """The report for the least roster, which is constant within each of its rows."""
    most = (
        None
        if given.most_abandoned is None
        else arguments.share("--most-abandoned", given.most_abandoned)
    )
    summary = report.summary_of(given, is_staffing=True)
    labels = summary.row_labels  # too many rows are refused here, before the search
    try:
        with use_backend(resolve(given.backend)):
            least = summary.queue.least_servers(
                summary.within, summary.level, every=summary.every, most_abandoned=most
            )
    except OutOfReach as error:
        raise ValueError(
            f"No roster meets the target at {labels[error.period]}: {error.cause}."
        ) from None
    return report.write(replace(summary, queue=least, is_staffed=True), given)
