"""The flags that describe a queue, which the commands share, and the queue that they give."""

import argparse
import math
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from .._backend.selection import BACKENDS
from .._base import checks
from .._distributions.distribution import Distribution, law_of
from .._io import numerals
from .._io.clocks import UNITS
from .._io.dialect import GAPS, ROLES, Dialect
from .._io.logs import count_arrivals
from .._io.schedules import read_file
from .._io.timetable import Timetable
from .._laws.gamma import Exponential
from .._report.loaded import Loaded
from .._timevarying.many_servers.model import PiecewiseMMc, centre_of, is_exponential
from .._timevarying.one_server.model import PiecewiseMG1, queue_of
from . import arguments

SCHEDULE_HELP = """\
schedule:
  A CSV or .xlsx file. It has times and a column `arrivals` (a count per row) or `rate`, or a
  row for each day with clock times as headings; or, with --log, a row for each arrival.
  Several days are pooled. In place of --service it may have the columns `mean` and `scv`.
  A log may also be JSON Lines or an access log, and any file may be gzipped. A log's own service
  times take the place of --service: --column service=HEADING, or --column service_end=HEADING.

laws:
  A length, or a name and its parameters: exponential:mean=2  erlang:k=9,mean=108s
  gamma:mean=1,scv=4  lognormal:mean=1,scv=2  weibull:shape=2,mean=1  lomax:shape=2.5,mean=1
  uniform:low=1,high=3  hyperexponential:probs=0.9/0.1,means=1/10  empirical:file=times.txt
  empirical:file=jobs.csv,column=took,unit=ms
  scv is the variance over the squared mean: 1 for an exponential law, and 0 for a constant.
  In its place, gamma and lognormal take the standard deviation: gamma:mean=4min,sd=90s
  Lengths count in --unit, unless they end in ms, s, min or h.
"""


def add_flags(parser: argparse.ArgumentParser) -> None:
    """The flags of every command that reads a schedule."""
    add = parser.add_argument
    add("schedule", help="a CSV or .xlsx file, or - for standard input")
    add("--service", metavar="LAW", help="the service time")
    add(
        "--speed",
        action="append",
        default=[],
        metavar="[FROM-TO=]SPEED",
        help=(
            "the speed of the one server, such as 1.2; or for a spell, as in 14:30-15:00=0; may be "
            "repeated. It is not a number of servers: for those, `gpuinv report` has --servers"
        ),
    )
    start = parser.add_mutually_exclusive_group().add_argument
    start(
        "--initial",
        metavar="LAW",
        default="0",
        help="the workload at t = 0, or with many servers the number of jobs then (default: 0)",
    )
    start("--periodic", action="store_true", help="start as if the schedule had always repeated")
    add = parser.add_argument_group("reading the schedule").add_argument
    add(
        "--log",
        metavar="INTERVAL",
        help="read the file as a log with a row for each job, and count by this interval",
    )
    add(
        "--column",
        action="append",
        default=[],
        metavar="ROLE=HEADING",
        help=f"give a column its role, and repeat for more. The roles are {', '.join(ROLES)}",
    )
    add("--gaps", choices=GAPS, help="what missing rows and empty counts mean")
    add(
        "--where",
        action="append",
        default=[],
        metavar="HEADING=VALUE",
        help="read only the rows with that value; may be repeated",
    )
    add(
        "--pattern",
        metavar="REGEX",
        help="a regular expression whose named groups pick the columns out of each line",
    )
    add(
        "--service-unit",
        metavar="UNIT",
        help="the unit of plain numbers in the columns with the roles service and mean",
    )
    add(
        "--time-format",
        metavar="FORMAT",
        help="a strptime pattern, epoch-s, epoch-ms, excel or number",
    )
    add(
        "--timezone",
        metavar="ZONE",
        help="the time zone of stamps that have none, such as America/New_York",
    )
    add("--by-day", action="store_true", help="each date is a scenario, and the days are pooled")
    add(
        "--unit",
        default="minutes",
        help=f"the unit of lengths and rates that have none: {', '.join(UNITS)} (default: minutes)",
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
    add("--atol", type=float, help="the absolute tolerance")
    add("--rtol", type=float, help="the relative tolerance; use it for very small probabilities")
    add("--strict", action="store_true", help="exit with status 3 if the tolerance is missed")
    add("--backend", choices=BACKENDS, help="default: GPUINV_BACKEND, or auto")


def add_server_flags(parser: argparse.ArgumentParser, is_staffing: bool) -> None:
    """Any of these, or a column with the role `servers`, chooses the queue with many servers."""
    add = parser.add_argument_group("many servers, with exponential service").add_argument
    if is_staffing:
        add(
            "--most-abandoned",
            metavar="SHARE",
            help="the largest share of a row's arrivals that may give up",
        )
    else:
        add(
            "--servers",
            metavar="N",
            help="the number of servers; for a roster, use --column servers=HEADING",
        )
    add("--patience", metavar="LENGTH", help="the mean time until a waiting job gives up")
    add("--room", metavar="N", help="the number of waiting places (default: unlimited)")
    parser.set_defaults(may_have_servers=True)


def _pairs(flag: str, texts: list[str], form: str) -> list[tuple[str, str]]:
    for text in texts:
        if "=" not in text:
            raise ValueError(f"{flag} must have the form {form}, but is {text!r}.")
    return [(name.strip(), value) for name, _, value in (text.partition("=") for text in texts)]


def load(given: argparse.Namespace, is_staffing: bool = False) -> Loaded:
    """The queue that those flags describe, with its days pooled."""
    columns = dict(_pairs("--column", given.column, "ROLE=HEADING, as in arrivals=Calls"))
    where: dict[str, list[str]] = {}
    for heading, value in _pairs("--where", given.where, "HEADING=VALUE, as in status=200"):
        where.setdefault(heading, []).append(value)
    flags = (getattr(given, name, None) for name in ("servers", "patience", "room"))
    is_many = is_staffing or "servers" in columns or any(flag is not None for flag in flags)
    if is_many and not getattr(given, "may_have_servers", False):
        raise ValueError(
            f"`gpuinv {given.command}` is for one server. For many, use `gpuinv report`."
        )
    if is_many and (given.speed or "speed" in columns):
        raise ValueError("A speed is for one server. For a roster, use --column servers=HEADING.")
    dialect = Dialect(
        given.unit,
        given.dayfirst,
        given.decimal,
        columns,
        given.gaps,
        given.time_format,
        given.timezone,
        given.by_day,
        given.service_unit,
        where,
        given.pattern,
        needs_service=given.service is None,
        is_command=True,
        has_servers=is_many,
    )
    source = sys.stdin.buffer if given.schedule == "-" else given.schedule
    if given.log is None:
        timetable = read_file(source, dialect, given.sheet)
    else:
        timetable = count_arrivals(
            source, arguments.required_length("--log", given.log, given.unit), dialect, given.sheet
        )
    service = None if given.service is None else arguments.law("--service", given.service, dialect)
    notes = list(timetable.notes.values())
    queue: Any
    if is_many:
        queue = _many_servers(given, timetable, service, dialect, is_staffing, notes)
    else:
        initial, paced = arguments.law("--initial", given.initial, dialect), timetable
        for text in given.speed:
            paced = _with_speed(paced, text, dialect)
        queue = queue_of(PiecewiseMG1, paced, service, initial, 1)
        notes += (
            _about_whole_speeds(timetable, dialect) if hasattr(given, "may_have_servers") else []
        )
    return Loaded(
        (queue.periodic() if given.periodic else queue).pooled(), timetable, dialect, notes
    )


def _about_whole_speeds(timetable: Timetable, dialect: Dialect) -> list[str]:
    """A column of whole speeds above 1 is most likely a roster."""
    speeds = np.asarray(timetable.speeds)
    if np.any(speeds != np.floor(speeds)) or speeds.max() < 2:
        return []
    remedy = dialect.column_option("servers", timetable.headings["speed"])
    return [
        f"A speed of {speeds.max():g} is one server {speeds.max():g} times as fast, which is "
        f"not the queue of {speeds.max():g} servers. If the column counts servers, use {remedy}."
    ]


def _many_servers(
    given: argparse.Namespace,
    timetable: Timetable,
    service: Any,
    dialect: Dialect,
    is_staffing: bool,
    notes: list[str],
) -> PiecewiseMMc:
    """Laws that are not exponential are replaced by their means, which is added to `notes`."""

    def exponential(law: Distribution, what: str) -> Distribution:
        own = law_of(law)
        note = (
            f"Many servers take an exponential {what}, so only the mean of the given law is used."
        )
        if not is_exponential(own) and note not in notes:
            notes.append(note)
        return Exponential(mean=own.moment(1))

    def count(flag: str, text: str | None) -> int | None:
        if text is None:
            return None
        if (number := numerals.parse(text.strip(), ".")) is None:
            raise ValueError(f"{flag} must be a whole number, but is {text!r}.")
        return checks.count(flag, number)

    laws = timetable.laws and [exponential(law, "service time") for law in timetable.laws]
    service, patience = service and exponential(service, "service time"), None
    if given.patience is not None:
        mean = arguments.length(given.patience, dialect.unit)
        law = (
            arguments.law("--patience", given.patience, dialect)
            if mean is None
            else Exponential(mean=checks.positive("--patience", mean))
        )
        patience = exponential(law, "patience")
    servers: Any = count("--servers", getattr(given, "servers", None))
    if is_staffing:  # any roster will do, if a cycle is stable with it
        means = [
            law_of(law).moment(1) for law in laws or [timetable.service(service, has_servers=True)]
        ]
        servers = math.ceil(timetable.rates.max() * max(means)) + 1
    if is_staffing or (servers is not None and "servers" not in dialect.named):
        timetable = replace(timetable, servers=None)
    room, initial = count("--room", given.room), count("--initial", given.initial)
    return centre_of(
        PiecewiseMMc, replace(timetable, laws=laws), service, servers, patience, room, initial
    )


def _with_speed(timetable: Timetable, text: str, dialect: Dialect) -> Timetable:
    """Multiply the speed, all through or in a spell, at whose ends the intervals are cut."""
    spell, _, number = text.rpartition("=")
    start, dash, stop = spell.partition("-")
    if (speed := numerals.parse(number.strip(), ".")) is None or (spell and not dash):
        raise ValueError(
            f"--speed must be a number, or have the form 14:30-15:00=0, but is {text!r}."
        )
    edges = np.append(0, np.cumsum(timetable.durations))
    low, high = (
        (arguments.points("--t", end, timetable.timeline, dialect.unit)[0] for end in (start, stop))
        if spell
        else edges[[0, -1]]
    )
    if not 0 <= low < min(high, edges[-1]):
        raise ValueError(f"--speed {text} must begin within the schedule, and end after it begins.")
    cuts = [
        end
        for end in (low, high)
        if end < edges[-1] and not np.isclose(end, edges, rtol=1e-12, atol=0).any()
    ]
    finer = np.union1d(edges, cuts)
    source = np.searchsorted(edges, finer[:-1], side="right") - 1
    durations = np.diff(finer) if cuts else timetable.durations
    middles = finer[:-1] + np.minimum(durations, high - low) / 2
    speeds = np.broadcast_to(timetable.speeds, timetable.rates.shape)[..., source]
    speeds = speeds * np.where(
        (middles > low) & (middles < high), checks.nonnegative("--speed", speed), 1
    )
    laws = timetable.laws and [timetable.laws[i] for i in source]
    return replace(
        timetable, durations=durations, rates=timetable.rates[..., source], speeds=speeds, laws=laws
    )
