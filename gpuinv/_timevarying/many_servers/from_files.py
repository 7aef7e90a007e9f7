"""The queue with many servers, with the constructors that read files."""

from collections.abc import Mapping
from typing import Any, Self, TypeVar, final

from ..._io.dialect import Dialect
from ..._io.logs import count_arrivals
from ..._io.schedules import read_file, read_frame
from ..._io.timetable import Timetable
from .model import ServersQueue

Queue = TypeVar("Queue", bound=ServersQueue)


@final
class PiecewiseMMc(ServersQueue):
    """Many servers with exponential service, whose number and Poisson arrivals change over time.

    Parameters
    ----------
    durations, rates
        As for `PiecewiseMG1`. Further axes of `rates` are scenarios.
    service
        An `Exponential`, or one for each interval, whose rate then acts on all jobs in service.
    servers
        Whole numbers, which broadcast against `rates`. Servers that come take waiting jobs at
        once. Those that go are drawn at random, and a busy one first finishes its job.
    patience
        An `Exponential`: a waiting job gives up after that time. By default no one does.
    room
        The number of waiting places. A job that finds none is blocked. By default it has no limit.
    initial_jobs
        A number, or the distribution of a count, such as another queue's `queue_length(t)`.

    Examples
    --------
    >>> call, patience = gi.Exponential(mean=4), gi.Exponential(mean=3)
    >>> centre = gi.PiecewiseMMc([30, 30], [3, 5], call, [14, 21], patience=patience)
    >>> centre.waiting_time([0, 30], until=[30, 60]).cdf(20 / 60).round(3)
    array([0.856, 0.776])
    """

    @classmethod
    def from_csv(
        cls,
        path: Any,
        service: Any = None,
        *,
        servers: Any = None,
        patience: Any = None,
        room: int | None = None,
        initial_jobs: Any = 0,
        unit: str = "minutes",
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
    ) -> Self:
        """Read a schedule as `PiecewiseMG1.from_csv` does, with the same options.

        The servers come from `servers`, or from a column with the role "servers". A column with the
        role "mean" may take the place of `service`.

        >>> import io
        >>> file = io.StringIO("start,arrivals,servers\\n08:00,60,8\\n08:30,90,11")
        >>> gi.PiecewiseMMc.from_csv(file, gi.Exponential(mean=3)).servers
        array([ 8, 11])
        """
        options = unit, dayfirst, decimal, columns, gaps, time_format, timezone, by_day
        dialect = Dialect(*options, service_unit, where, pattern, has_servers=True)
        timetable = read_file(path, dialect, sheet)
        return centre_of(cls, timetable, service, servers, patience, room, initial_jobs)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        service: Any = None,
        *,
        servers: Any = None,
        patience: Any = None,
        room: int | None = None,
        initial_jobs: Any = 0,
        unit: str = "minutes",
        dayfirst: bool | None = None,
        decimal: str | None = None,
        columns: Mapping[str, Any] | None = None,
        gaps: str | None = None,
        time_format: str | None = None,
        timezone: str | None = None,
        by_day: bool = False,
        service_unit: str | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> Self:
        """As `from_csv`, from a pandas frame or a dict of columns.

        >>> frame = {"start": [0, 10], "arrivals": [5, 8]}
        >>> gi.PiecewiseMMc.from_frame(frame, gi.Exponential(mean=3), servers=4).rates
        array([0.5, 0.8])
        """
        options = unit, dayfirst, decimal, columns, gaps, time_format, timezone, by_day
        timetable = read_frame(frame, Dialect(*options, service_unit, where, has_servers=True))
        return centre_of(cls, timetable, service, servers, patience, room, initial_jobs)

    @classmethod
    def from_arrivals(
        cls,
        times: Any,
        service: Any = None,
        *,
        servers: Any = None,
        patience: Any = None,
        room: int | None = None,
        initial_jobs: Any = 0,
        interval: float,
        unit: str = "minutes",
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
    ) -> Self:
        """Count a log of arrivals as `PiecewiseMG1.from_arrivals` does, with the same options.

        Without `service`, the log's own service times give an exponential law with their mean.

        >>> log, law = ["8:01", "8:07", "8:25"], gi.Exponential(mean=3)
        >>> gi.PiecewiseMMc.from_arrivals(log, law, interval=10, servers=2).rates
        array([0.2, 0. , 0.1])
        """
        options = unit, dayfirst, decimal, columns, None, time_format, timezone, by_day
        dialect = Dialect(*options, service_unit, where, pattern, needs_service=service is None)
        timetable = count_arrivals(times, interval, dialect, sheet)
        return centre_of(cls, timetable, service, servers, patience, room, initial_jobs)


def centre_of(
    kind: type[Queue],
    timetable: Timetable,
    service: Any,
    servers: Any,
    patience: Any,
    room: int | None,
    initial_jobs: Any,
) -> Queue:
    """`servers` is None if they are in the file, or if there is one."""
    if servers is not None and timetable.servers is not None:
        raise ValueError(
            "Give either `servers` (--servers) or a column with that role, but there are both."
        )
    servers = timetable.servers if servers is None else servers
    return kind(
        timetable.durations,
        timetable.rates,
        timetable.service(service, has_servers=True),
        1 if servers is None else servers,
        patience=patience,
        room=room,
        initial_jobs=initial_jobs,
    )
