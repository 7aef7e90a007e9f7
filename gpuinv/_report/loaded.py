"""What a report is about: a queue, and the file that it was read from."""

from typing import Any, NamedTuple

from .._base.types import Host
from .._io.dialect import Dialect
from .._io.timetable import Timetable
from .._timevarying.core.totals import Totals


class Loaded(NamedTuple):
    #: With its days pooled.
    queue: Any
    timetable: Timetable
    dialect: Dialect
    #: Remarks on how the flags were read.
    notes: list[str]

    @property
    def edges(self) -> Host:
        """Those of the file's intervals, which --speed may have divided."""
        return Totals.of(self.timetable.durations[None]).rounded[0]
