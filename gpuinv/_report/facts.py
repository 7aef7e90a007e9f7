"""What a report has read and assumed."""

import argparse

from .._distributions.distribution import law_of
from .._io.timetable import Timetable
from .summary import Summary

_ONE_SERVER = (
    "One server takes jobs in order of arrival, and no one leaves the queue. Arrivals are Poisson, "
    "at a rate that is constant within each interval."
)
_MANY_SERVERS = (
    "Jobs are served in order of arrival. Arrivals are Poisson, at a rate that is constant within "
    "each interval, and service and patience are exponential. A server that goes off duty first "
    "finishes its job. No one who is lost tries again."
)
_MEASURES = (
    "The queue counts the jobs in service, at each row's end. Waits are those of the row's "
    "arrivals. Load is the work that arrives over the work that can be done."
)
_OF_THE_SERVED = " The service level is over all arrivals, and waits are those of the served."


def facts(summary: Summary, given: argparse.Namespace) -> dict[str, str]:
    timetable, labels = summary.loaded.timetable, summary.row_labels
    days, arrivals = summary.pooled_days, summary.figures["arrivals"]
    span = f"from {labels[0]} to {labels[-1]}"
    counted = f", counted from a log by {given.log}" if given.log else ""
    pooled = f" a day, on average over {days:,} days that are pooled with equal weights" * (
        days > 1
    )
    options = {
        "Gaps": given.gaps,
        "Time format": given.time_format,
        "Time zone": given.timezone,
        "Where": "; ".join(given.where),
        "Pattern": given.pattern,
        "Service unit": given.service_unit,
    }
    roles = (f"{role} from \u201c{heading}\u201d" for role, heading in timetable.headings.items())
    tolerances = (
        ("absolute", summary.options.get("atol")),
        ("relative", summary.options.get("rtol")),
    )
    return {
        "Schedule": f"{timetable.durations.size:,} intervals {span}{counted}",
        **({"Jobs read": f"{timetable.jobs.times.size:,}"} if timetable.jobs else {}),
        "Lines left out": skipped_lines(timetable) or "none",
        "Arrivals": f"{arrivals:,.1f}{pooled}",
        "Columns": "; ".join(roles) or "one time on each line",
        **{name: value for name, value in options.items() if value},
        "Service time": _service(summary, given),
        **_capacity(summary, given),
        "Tolerance": ", ".join(f"{word} {value:g}" for word, value in tolerances if value),
        "Start": _start(summary, given),
        "Model": _MANY_SERVERS if summary.is_many else _ONE_SERVER,
        "Measures": _MEASURES + _OF_THE_SERVED * summary.is_many,
        **({"Notes": " ".join(summary.loaded.notes)} if summary.loaded.notes else {}),
    }


def skipped_lines(timetable: Timetable, with_titles: bool = True) -> str:
    """Such as "3 that do not fit the pattern". A title or a heading is no surprise."""
    return "; ".join(
        f"{count:,} {reason}"
        for reason, count in timetable.skipped.items()
        if count and (with_titles or not reason.startswith("above"))
    )


def _service(summary: Summary, given: argparse.Namespace) -> str:
    if not (given.service or given.log):
        return (
            "exponential, with the file's mean"
            if summary.is_many
            else "gamma, with the file's mean and scv"
        )
    own = "those of the log"
    mean = summary.lengths.spoken(law_of(summary.queue.service).moment(1))
    return f"{'exponential' if summary.is_many else given.service or own}, with a mean of {mean}"


def _capacity(summary: Summary, given: argparse.Namespace) -> dict[str, str]:
    headings, queue = summary.loaded.timetable.headings, summary.queue
    if not summary.is_many:
        return {
            "Speed": ", ".join(given.speed)
            or ("from the file" if "speed" in headings else "1 throughout")
        }
    servers = (
        "from the file"
        if "servers" in headings and getattr(given, "servers", None) is None
        else f"{queue.servers.max()} throughout"
    )
    patience = queue.patience and summary.lengths.spoken(law_of(queue.patience).moment(1))
    return {
        "Servers": "the least that meet the target in every row" if summary.is_staffed else servers,
        "Patience": f"exponential, with a mean of {patience}" if patience else "no one gives up",
        "Room": "unlimited" if queue.room is None else f"{queue.room:,} waiting places",
    }


def _start(summary: Summary, given: argparse.Namespace) -> str:
    if given.periodic:
        return "as if the schedule had always repeated"
    if given.initial == "0":
        return "empty"
    return f"with {given.initial} jobs" if summary.is_many else f"with the workload {given.initial}"
