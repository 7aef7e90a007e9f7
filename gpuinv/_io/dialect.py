"""What a file cannot say about itself, and how a message names the option that says it."""

import shlex
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

from .._base import checks
from .._base.accuracy import depth_of_caller
from . import clocks, numerals
from .sheets import Cell, Sheet, headings

ROLES = (
    "start",
    "end",
    "date",
    "duration",
    "arrivals",
    "rate",
    "mean",
    "scv",
    "speed",
    "servers",
    "time",
    "service",
    "service_start",
    "service_end",
)
GAPS = ("idle", "interpolate", "stretch")
#: The seconds in one unit of each kind of epoch time.
EPOCHS = {"epoch-s": 1.0, "epoch-ms": 1e-3, "epoch-us": 1e-6, "epoch-ns": 1e-9}


class ScheduleWarning(UserWarning):
    """A file was read in a way that is probably not what it means.

    The message names the row, and the option that settles the matter.

    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     queue = gi.PiecewiseMG1.from_frame({"start": [0, 1, 2, 3, 9], "rate": [1] * 5}, 0.5)
    >>> caught[0].category is gi.ScheduleWarning
    True
    """

    __module__ = "gpuinv"


@dataclass(frozen=True)
class Dialect:
    """The options of a reader. docs/schedules.md explains them."""

    unit: str = "minutes"
    dayfirst: bool | None = None
    decimal: str | None = None
    columns: Mapping[str, Any] | None = None
    gaps: str | None = None
    time_format: str | None = None
    timezone: str | None = None
    by_day: bool = False
    service_unit: str | None = None
    where: Mapping[str, Any] | None = None
    pattern: str | None = None
    #: Whether no service law was given, so that a log's column `service` has that role.
    needs_service: bool = False
    #: Whether the options came as flags, so that messages speak of flags too.
    is_command: bool = False
    #: Whether the queue has many servers. It then has a role for them, and none for a speed.
    has_servers: bool = False

    def __post_init__(self) -> None:
        clocks.seconds_in(self.unit)
        if self.service_unit is not None:
            clocks.seconds_in(self.service_unit, "service_unit")
        if not isinstance(self.where, Mapping | None):
            raise TypeError(
                f"`where` must be a dict such as {{'status': 200}}, but is {self.where!r}."
            )
        if self.decimal is not None:
            checks.choice("decimal", self.decimal, (".", ","))
        if self.gaps is not None:
            checks.choice("gaps", self.gaps, GAPS)
        if not isinstance(self.columns, Mapping | None):
            raise TypeError(
                f"`columns` must be a dict such as {{'arrivals': 'Calls'}}, but is "
                f"{self.columns!r}."
            )
        for role in self.columns or ():
            checks.choice("a role of columns", role, ROLES)
            if role == ("speed" if self.has_servers else "servers"):
                raise ValueError(
                    'The role "speed" is for one server, gi.PiecewiseMG1, and the role "servers" '
                    f"for many, gi.PiecewiseMMc. This queue cannot take {role!r}."
                )
        if self.time_format is not None and "%" not in str(self.time_format):
            checks.choice(
                "time_format, unless it is a pattern such as '%H%M',",
                self.time_format,
                (*EPOCHS, "excel", "number"),
            )
        self.zone  # noqa: B018 (raises if it is not known)

    @property
    def seconds(self) -> float:
        """In one `unit`."""
        return clocks.seconds_in(self.unit)

    @property
    def zone(self) -> ZoneInfo | None:
        try:
            return None if self.timezone is None else ZoneInfo(self.timezone)
        except (KeyError, ValueError, TypeError, OSError):
            if not available_timezones():
                raise ValueError(
                    "`timezone` needs a time zone database, and this system has none. Run "
                    "`pip install tzdata`."
                ) from None
            raise ValueError(
                f"`timezone` must be an IANA name such as 'Europe/Paris', but is {self.timezone!r}."
            ) from None

    @property
    def named(self) -> dict[str, str]:
        """The heading that was given for each role, as headings are compared."""
        return {role: headings([heading])[0] for role, heading in (self.columns or {}).items()}

    @property
    def wanted(self) -> dict[str, list[Any]]:
        """For each heading of `where`, the values that a row may have."""
        return {
            headings([heading])[0]: [*value] if isinstance(value, list | tuple | set) else [value]
            for heading, value in (self.where or {}).items()
        }

    def mark(self, sheet: Sheet, cells: list[Cell]) -> str:
        return self.decimal or numerals.decimal_mark(sheet, cells)

    def option(self, name: str, value: str | bool) -> str:
        """An option as the user would write it."""
        if not self.is_command:
            return f'{name}="{value}"' if isinstance(value, str) else f"{name}={value}"
        return f"--{name.replace('_', '-')}" + (
            f" {shlex.quote(value)}" if isinstance(value, str) else ""
        )

    def where_option(self, heading: str, value: str) -> str:
        if self.is_command:
            return f"--where {shlex.quote(f'{heading}={value}')}"
        return f'where={{"{heading}": "{value}"}}'

    def column_option(self, role: str, heading: str = "HEADING") -> str:
        return (
            f"--column {shlex.quote(f'{role}={heading}')}"
            if self.is_command
            else f'columns={{"{role}": "{heading}"}}'
        )


def warn(doubt: Exception | str) -> None:
    warnings.warn(str(doubt), ScheduleWarning, stacklevel=depth_of_caller())
