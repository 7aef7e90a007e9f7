"""What a file comes to: intervals, their rates, and what else it says of them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Host
from .._distributions.distribution import Distribution
from .._laws.atoms import Empirical
from .._laws.gamma import Exponential
from .dialect import Dialect
from .sheets import Sheet
from .timeline import Timeline


class Jobs(NamedTuple):
    """The rows of a log, in their order. Times count from the start of the first interval."""

    times: Host
    #: The scenario of each.
    days: Host
    #: Their own service times, if the log has them. One that is missing is NaN.
    services: Host | None


@dataclass(frozen=True)
class Timetable:
    """`rates` and `speeds` have a first axis of days, if each day is a scenario."""

    durations: Host
    rates: Host
    #: From the columns `mean` and `scv`.
    laws: list[Distribution] | None = None
    timeline: Timeline | None = None
    speeds: Host = 1.0
    #: The heading, as it was written, of each role that was read.
    headings: dict[str, str] = field(default_factory=dict)
    servers: Host | None = None
    #: The name of each day, if the days are scenarios and the file names them.
    days: list[str] | None = None
    jobs: Jobs | None = None
    #: As in `Sheet`.
    skipped: dict[str, int] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)

    def service(self, given: Any, has_servers: bool = False) -> Any:
        """The law that was `given`, or else the file's own. For many servers that is its mean."""
        if given is None and self.jobs and self.jobs.services is not None:
            known = self.jobs.services[~np.isnan(self.jobs.services)]
            if not known.any():
                raise ValueError("Every service time of the log is 0 or missing.")
            return Exponential(mean=known.mean()) if has_servers else Empirical(samples=known)
        if given is None and self.jobs:
            raise ValueError(
                "Give `service` (--service), or name the log's own service times with the role "
                "`service` or `service_end` (--column service=HEADING)."
            )
        if (given is None) == (self.laws is None):
            found = "both" if self.laws else "neither"
            raise ValueError(
                "Give either `service` (--service) or the columns `mean` and `scv`, but "
                f"there is {found}."
            )
        return self.laws or given


def daily_timeline(first_edge: float, dialect: Dialect) -> Timeline:
    """The clock of days that are scenarios, which has no date."""
    start = np.array([first_edge * dialect.seconds])
    return Timeline(start, start, None)


def written(sheet: Sheet, roles: dict[str, str]) -> dict[str, str]:
    return {role: sheet.written[sheet.header.index(heading)] for role, heading in roles.items()}
