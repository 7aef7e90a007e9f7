"""What a file comes to: intervals, their rates, and what else it says of them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._base.types import Host
from ..._distributions.distribution import Distribution
from .dialect import Dialect
from .sheets import Sheet
from .timeline import Timeline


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

    def service(self, given: Any) -> Any:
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
