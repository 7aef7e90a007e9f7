"""The queue with many servers as users build it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeVar, Unpack, final

import numpy as np

from ..._backend.calls import Options
from ..._base import checks
from ..._base.effort import MOST_INTERVALS
from ..._base.frozen import brief
from ..._base.progress import showing
from ..._base.types import Host
from ..._distributions.distribution import Distribution, law_of, mass_at_infinity
from ..._distributions.single import SingleLaw
from ..._io.dialect import Dialect
from ..._io.logs import count_arrivals
from ..._io.schedules import read_file, read_frame
from ..._io.timetable import Timetable
from ..._laws.counted import ScipyCount
from ..._laws.gamma import GammaLaw
from ..._laws.inputs import as_distribution
from ..core.model import ScheduledQueue, one_or_each
from ..core.periods import Periods, checked_target
from ..core.question import Quantity, Question
from ..core.rate_function import Rate
from ..core.scenarios import require_usable
from .chain import UNLIMITED
from .setting import ManyServers
from .staffing import Staffing
from .start import InitialCount

#: A gamma law whose shape is this near 1 is exponential, but for the rounding of its SCV.
_SAME_SHAPE = 1e-12

Queue = TypeVar("Queue", bound="PiecewiseMMc")


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class PiecewiseMMc(ScheduledQueue):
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

    patience: Distribution | None
    room: int | None

    def __init__(
        self,
        durations: Any,
        rates: Any,
        service: Any,
        servers: Any = 1,
        *,
        patience: Any = None,
        room: int | None = None,
        initial_jobs: Any = 0,
    ) -> None:
        self._store_schedule(durations, rates, "servers", servers)
        is_unlimited = room is None or checks.number("room", room) >= UNLIMITED
        self._store(
            service=one_or_each(service, self.durations, _exponential),
            patience=None if patience is None else _exponential("patience", patience),
            room=None if is_unlimited else checks.count("room", room),
            _initial=_count("initial_jobs", initial_jobs),
        )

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

    @classmethod
    def from_rate(
        cls,
        rate: Callable[[Any], Any],
        duration: float,
        service: Any,
        servers: Any = 1,
        *,
        patience: Any = None,
        room: int | None = None,
        initial_jobs: Any = 0,
    ) -> Self:
        """The queue whose arrival rate is the function `rate` of time, from 0 to `duration`.

        Each computation halves its own steps until they no longer matter, and counts what is
        left of that in its error. `durations` and `rates` show a coarse version only.

        Parameters
        ----------
        rate
            A function of time, which should take an array.
        duration
            The time until which it is followed.
        service
            An `Exponential`.
        servers
            A whole number, or a list with one for each of some equal periods.
        patience, room, initial_jobs
            As for the class.

        Returns
        -------
        PiecewiseMMc
            A single schedule, which answers all questions but `least_servers`.

        Examples
        --------
        >>> minute = gi.Exponential(mean=1)
        >>> centre = gi.PiecewiseMMc.from_rate(lambda t: 10 * t, 2, minute, 9, patience=minute)
        >>> print(round(centre.queue_length(2).mean(atol=1e-7), 5))  # 10 (1 + exp(-2))
        11.35335
        """
        function = Rate.sample(rate, checks.positive("duration", duration))
        roster = checks.numbers("servers", servers)
        periods = checks.vector("servers", roster).size if roster.ndim else 1
        checks.at_most("periods of `servers`", periods, MOST_INTERVALS, "Merge equal periods.")
        require_usable("servers", roster)
        durations, rates = function.coarse(periods)
        roster = np.repeat(roster, durations.size // periods) if roster.ndim else roster
        others: dict[str, Any] = {"patience": patience, "room": room, "initial_jobs": initial_jobs}
        queue = cls(durations, rates, _exponential("service", service), roster, **others)
        return queue._with(_rate_function=function)

    @property
    def servers(self) -> Any:
        """The number of servers, in a shape that broadcasts against `rates`."""
        return self._scenarios.speeds.astype(np.int64)

    def _construction(self) -> str:
        shown = {"service": self.service, "servers": self.servers}
        shown |= {"patience": self.patience, "room": self.room}
        if self._initial and (ends := InitialCount.ends(law_of(self._initial)))[1]:
            shown["initial_jobs"] = int(ends[0]) if ends[0] == ends[1] else self._initial
        arguments = (f"{name}={brief(value)}" for name, value in shown.items() if value is not None)
        return self._shown(", ".join(arguments))

    @cached_property
    def _setting(self) -> ManyServers:
        initial, shape = law_of(self._initial) if self._initial else None, self._scenarios.shape
        impatience = 1 / law_of(self.patience).moment(1) if self.patience else 0.0
        room = UNLIMITED if self.room is None else self.room
        shared = self.durations, self._laws, initial, shape, self._weights
        return ManyServers(*shared, "servers", self._rate_function, impatience, room)

    def queue_length(self, t: Any) -> Distribution:
        """The distribution of the number in the system at each time t, with those in service.

        At an edge it is that just after the servers have changed. A job whose server has gone off
        duty is finished, but no longer counted.

        >>> queue = gi.PiecewiseMMc([1000], [1], gi.Exponential(mean=1), servers=2)
        >>> queue.queue_length(1000).pmf([0, 1, 2]).round(6)
        array([0.333333, 0.333333, 0.166667])
        """
        return self._result(Question("queue_length"), t)

    def number_waiting(self, t: Any) -> Distribution:
        """The distribution of the number of jobs that wait for a server at each time t.

        >>> queue = gi.PiecewiseMMc([1000], [1], gi.Exponential(mean=1), servers=2)
        >>> print(round(queue.number_waiting(1000).mean(), 6))
        0.333333
        """
        return self._result(Question("number_waiting"), t)

    def waiting_time(self, t: Any, until: Any = None, served: bool = False) -> Distribution:
        """The distribution of the time until a job that arrives at t begins its service.

        With `until`, the job is drawn from all that arrive in [t, until); a window without
        arrivals gives NaN. A job that gives up or is blocked has its mass at infinity, so `cdf(w)`
        is the service level over all that are offered. With `served`, the law is that of the jobs
        that are served, and NaN where none can be.

        >>> centre = gi.PiecewiseMMc([30], [100 / 30], gi.Exponential(mean=3), servers=14)
        >>> print(round(centre.waiting_time(0, until=30).cdf(20 / 60), 3))
        0.924
        """
        return self._delay("waiting_time", t, until, served)

    def sojourn_time(self, t: Any, until: Any = None, served: bool = False) -> Distribution:
        """The distribution of the time until a job that arrives at t has been served.

        `until` and `served` are as for `waiting_time`. After the schedule's end its last servers
        stay.

        >>> queue = gi.PiecewiseMMc([5, 5], [0, 0], gi.Exponential(mean=2), servers=[0, 1])
        >>> print(round(queue.sojourn_time(1).mean(), 6))  # 4 until a server comes, and then 2
        6.0
        """
        return self._delay("sojourn_time", t, until, served)

    def _delay(self, quantity: Quantity, t: Any, until: Any, served: bool) -> Distribution:
        if not isinstance(served, bool | np.bool_):
            raise TypeError(f"`served` must be True or False, but is {brief(served)}.")
        return self._result(
            Question(quantity, bool(served)), t, until, ", served=True" * bool(served)
        )

    def abandoned(self, t: Any, until: Any = None, **options: Unpack[Options]) -> Any:
        """The chance that a job gives up, if it arrives at t or is drawn from [t, until).

        It takes the options of `Distribution.sf`.

        >>> minute = gi.Exponential(mean=1)
        >>> centre = gi.PiecewiseMMc([400], [102], minute, servers=100, patience=minute)
        >>> print(round(centre.abandoned(400), 4))
        0.0499
        """
        return mass_at_infinity(self._result(Question("abandoned"), t, until), options)

    def blocked(self, t: Any, until: Any = None, **options: Unpack[Options]) -> Any:
        """The chance that a job finds no room, if it arrives at t or is drawn from [t, until).

        It takes the options of `Distribution.sf`.

        >>> lines = gi.PiecewiseMMc([1000], [1], gi.Exponential(mean=1), servers=2, room=0)
        >>> print(round(lines.blocked(1000), 8))  # Erlang's loss formula
        0.2
        """
        return mass_at_infinity(self._result(Question("blocked"), t, until), options)

    def least_servers(
        self,
        within: float,
        level: float,
        *,
        every: float | None = None,
        most_abandoned: float | None = None,
    ) -> Self:
        """The same queue with the least servers that meet a target in every period.

        In each period with arrivals, the share that begins service `within` that time is at least
        `level`, and the share that gives up is at most `most_abandoned`. No single period can lose
        a server without some period missing that. The servers are constant over periods of the
        length `every`, by default the intervals; an interval is divided where a period ends within
        it. Each scenario gets its own roster, and a pooled queue gets one for all.

        >>> centre = gi.PiecewiseMMc([30] * 3, [2, 5, 3], gi.Exponential(mean=4))
        >>> centre.least_servers(within=20 / 60, level=0.8).servers
        array([10, 23, 17])
        """
        within, level = checked_target(within, level)
        if most_abandoned is not None:
            most_abandoned = checks.number("most_abandoned", most_abandoned)
            checks.require(
                "most_abandoned", most_abandoned, 0 <= most_abandoned <= 1, "a share from 0 to 1"
            )
        periods = Periods.of(self, every)
        chain = self._setting.chain(periods.schedule)
        with showing(None):
            rosters = Staffing(periods, chain, within, level, most_abandoned).least()
        staffed: Self = with_rosters(periods, rosters)
        return staffed


def with_rosters(periods: Periods, rosters: Host) -> Any:
    """The queue of `periods`, with the servers (groups, periods)."""
    queue, servers = periods.queue, 1.0 * rosters[:, periods.of_intervals]
    scenarios = queue._scenarios.replaced(
        periods.schedule.rates, servers if queue.shape else servers[0]
    )
    return periods.rebuilt(scenarios, queue._weights)


def is_exponential(law: SingleLaw) -> bool:
    return isinstance(law, GammaLaw) and abs(law.shape - 1) < _SAME_SHAPE


def _exponential(name: str, given: Any) -> Distribution:
    """The argument `name`, which must be an exponential law in any of its forms."""
    distribution = as_distribution(name, given)
    law = law_of(distribution)
    if is_exponential(law):
        return distribution
    with np.errstate(all="ignore"):
        call = f"gi.Exponential(mean={law.moment(1):.6g})"
    other = "" if name == "patience" else " One server may have any law: see gi.PiecewiseMG1."
    raise ValueError(
        f"With many servers `{name}` must be exponential, but is {brief(given)}. For the same "
        f"mean, pass {call}.{other}"
    )


def _count(name: str, given: Any) -> Distribution:
    """The argument `name`, which must be a whole number or the distribution of one."""
    if isinstance(given, Distribution) and law_of(given).is_discrete:
        return given
    distribution = as_distribution(name, given)
    law = law_of(distribution)
    values = law.point_masses.values if law.atoms or isinstance(law, ScipyCount) else None
    if values is None or np.any(values != np.floor(values)):
        raise ValueError(
            f"`{name}` must be a whole number, or the distribution of one such as another queue's "
            f"queue_length(t), but is {brief(given)}."
        )
    return distribution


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
