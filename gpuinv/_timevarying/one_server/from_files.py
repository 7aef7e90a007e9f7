"""The piecewise queue, with the constructors that read files."""

from collections.abc import Mapping
from typing import Any, Self, TypeVar, final

import numpy as np

from ..._base import checks
from ..._io.dialect import Dialect
from ..._io.logs import count_arrivals
from ..._io.schedules import read_file, read_frame
from ..._io.timetable import Timetable
from .model import PiecewiseQueue

Queue = TypeVar("Queue", bound=PiecewiseQueue)


@final
class PiecewiseMG1(PiecewiseQueue):
    """One server, with Poisson arrivals whose rate and service law change over time.

    Parameters
    ----------
    durations
        The lengths of the intervals. The last may be inf.
    rates
        The arrival rate in each. An interval may be idle or overloaded. Further axes, before
        that of the intervals, are scenarios, and come first in every result.
    service
        One distribution, or one for each interval. A job has the law of the interval in which
        it arrives.
    initial_workload
        A number or a distribution, such as another queue's workload at one time.
    speeds
        The work done per unit of time in each interval; 0 is an outage. It acts on all the work
        that is present, and broadcasts against `rates`.

    Examples
    --------
    >>> law = gi.Gamma(mean=1, scv=4)
    >>> rates = [0.6, 0.9, 1.2, 1.5, 1.1, 0.8, 0.5]
    >>> queue = gi.PiecewiseMG1([10] * 7, rates, law, initial_workload=law)
    >>> queue.workload(70).sf([1, 10]).round(8)
    array([0.727309  , 0.42607031])
    """

    @classmethod
    def from_csv(
        cls,
        path: Any,
        service: Any = None,
        *,
        unit: str = "minutes",
        initial_workload: Any = 0,
        dayfirst: bool | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        columns: Mapping[str, Any] | None = None,
        gaps: str | None = None,
        time_format: str | None = None,
        timezone: str | None = None,
        by_day: bool = False,
        service_unit: str | None = None,
        where: Mapping[str, Any] | None = None,
        pattern: str | None = None,
        speeds: Any = 1,
    ) -> Self:
        """Read a schedule from text, gzip or an .xlsx workbook, by path or already open.

        It has times, and a column `rate` or `arrivals`; or a row for each day, with clock times
        as headings. t counts from the first row. A doubtful reading raises `ScheduleWarning`.

        Parameters
        ----------
        service
            One distribution, unless the file has the columns `mean` and `scv`.
        unit
            What clock times count in, and so rates and service times too.
        dayfirst, decimal, sheet
            The order of day and month, the decimal mark and the sheet, where in doubt.
        columns
            The heading for any of the roles "start", "end", "date", "duration", "arrivals",
            "rate", "mean", "scv" and "speed".
        gaps
            What missing rows and empty counts mean: "idle", "interpolate", or "stretch", by
            which a row lasts until the next. The default is "stretch", with a warning.
        time_format
            A `strptime` pattern, "epoch-s", "epoch-ms", "excel" for serial dates, or "number".
        timezone
            The IANA zone of local stamps, so that summer time makes neither a gap nor a repeat.
        by_day
            Whether each date is a scenario.
        service_unit
            The unit of plain numbers in the column `mean`. By default it is `unit`.
        where
            A value, or a list of values, for some headings. Only the rows with those are read.
        pattern
            A regular expression that is searched in each line of a text file. Its named groups
            are the columns, and other lines are skipped.
        speeds
            As for the class. It multiplies a column with the role "speed".

        Examples
        --------
        >>> import io
        >>> file = io.StringIO("start;arrivals\\n08:00;6\\n08:15;4,5")
        >>> gi.PiecewiseMG1.from_csv(file, service=2)
        PiecewiseMG1(durations=[15.0, 15.0], rates=[0.4, 0.3], service=Deterministic(value=2.0))
        """
        options = unit, dayfirst, decimal, columns, gaps, time_format, timezone, by_day
        dialect = Dialect(*options, service_unit, where, pattern)
        timetable = read_file(path, dialect, sheet)
        return queue_of(cls, timetable, service, initial_workload, speeds)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        service: Any = None,
        *,
        unit: str = "minutes",
        initial_workload: Any = 0,
        dayfirst: bool | None = None,
        decimal: str | None = None,
        columns: Mapping[str, Any] | None = None,
        gaps: str | None = None,
        time_format: str | None = None,
        timezone: str | None = None,
        by_day: bool = False,
        service_unit: str | None = None,
        where: Mapping[str, Any] | None = None,
        speeds: Any = 1,
    ) -> Self:
        """As `from_csv`, from a pandas frame or a dict of columns. A time index may be `start`.

        >>> gi.PiecewiseMG1.from_frame({"start": [0, 10], "arrivals": [5, 8]}, 1).rates
        array([0.5, 0.8])
        """
        options = unit, dayfirst, decimal, columns, gaps, time_format, timezone, by_day
        timetable = read_frame(frame, Dialect(*options, service_unit, where))
        return queue_of(cls, timetable, service, initial_workload, speeds)

    @classmethod
    def from_arrivals(
        cls,
        times: Any,
        service: Any = None,
        *,
        interval: float,
        unit: str = "minutes",
        initial_workload: Any = 0,
        dayfirst: bool | None = None,
        decimal: str | None = None,
        columns: Mapping[str, Any] | None = None,
        time_format: str | None = None,
        timezone: str | None = None,
        by_day: bool = False,
        service_unit: str | None = None,
        where: Mapping[str, Any] | None = None,
        pattern: str | None = None,
        sheet: str | None = None,
        speeds: Any = 1,
    ) -> Self:
        """Count a log of arrivals in intervals of length `interval`.

        `times` holds numbers, clock times or time stamps, or is a file or a frame of them, whose
        column has the role "time". The other options are those of `from_csv`. Intervals begin
        at multiples of `interval` from 0 or from midnight, and t counts from the start of the
        one with the first arrival.

        `service` may be left out if the log has its own service times, whose `Empirical` law is
        then used. They have the role "service", where plain numbers need a `service_unit`. Or they
        last from "service_start", by default the arrival, to "service_end".

        >>> gi.PiecewiseMG1.from_arrivals(["8:01", "8:07", "8:25"], 1, interval=10).rates
        array([0.2, 0. , 0.1])
        """
        options = unit, dayfirst, decimal, columns, None, time_format, timezone, by_day
        dialect = Dialect(*options, service_unit, where, pattern, needs_service=service is None)
        timetable = count_arrivals(times, interval, dialect, sheet)
        return queue_of(cls, timetable, service, initial_workload, speeds)


def queue_of(
    kind: type[Queue], timetable: Timetable, service: Any, initial_workload: Any, speeds: Any
) -> Queue:
    """`speeds` multiplies those of the file, if it has any."""
    speeds = (
        speeds
        if np.ndim(timetable.speeds) == 0
        else timetable.speeds * checks.numbers("speeds", speeds)
    )
    return kind(
        timetable.durations,
        timetable.rates,
        timetable.service(service),
        initial_workload=initial_workload,
        speeds=speeds,
    )
