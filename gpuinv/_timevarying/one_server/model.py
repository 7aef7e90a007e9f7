"""The piecewise-stationary queue as users build it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeVar, final

import numpy as np

from ..._backend.arguments import is_lazy
from ..._base import checks
from ..._base.frozen import brief
from ..._distributions.distribution import Distribution, law_of
from ..._distributions.lattices import constant_of
from ..._io.dialect import Dialect
from ..._io.logs import count_arrivals
from ..._io.schedules import read_file, read_frame
from ..._io.timetable import Timetable
from ..._laws.inputs import as_distribution
from ..core.model import ScheduledQueue, one_or_each
from ..core.periods import Periods, checked_target
from ..core.question import Question
from ..core.rate_function import Rate
from .least_speed import least_speed
from .setting import OneServer
from .sizing import Plan, plan_of

Queue = TypeVar("Queue", bound="PiecewiseMG1")


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class PiecewiseMG1(ScheduledQueue):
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

    def __init__(
        self,
        durations: Any,
        rates: Any,
        service: Any,
        *,
        initial_workload: Any = 0,
        speeds: Any = 1,
    ) -> None:
        self._store_schedule(durations, rates, "speeds", speeds)
        self._store(
            service=one_or_each(service, self.durations, as_distribution),
            _initial=as_distribution("initial_workload", initial_workload),
        )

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

    @classmethod
    def from_rate(
        cls, rate: Callable[[Any], Any], duration: float, service: Any, *, initial_workload: Any = 0
    ) -> Self:
        """The queue whose arrival rate is the function `rate` of time, from 0 to `duration`.

        Each computation halves its own steps until they no longer matter, and counts what is
        left of that in its error. `durations` and `rates` show a coarse version only.

        >>> queue = gi.PiecewiseMG1.from_rate(lambda t: 1 + np.sin(t), 3, gi.Exponential(mean=1))
        >>> print(round(queue.workload(3).sf(1, atol=1e-7), 5))
        0.70964
        """
        function = Rate.sample(rate, checks.positive("duration", duration))
        service = as_distribution("service", service)
        queue = cls(*function.coarse(), service, initial_workload=initial_workload)
        return queue._with(_rate_function=function)

    @property
    def speeds(self) -> Any:
        """The work done per unit of time, in a shape that broadcasts against `rates`."""
        return self._scenarios.speeds

    def _construction(self) -> str:
        rest = f"service={brief(self.service)}"
        if self._initial and constant_of(law_of(self._initial)) != 0:
            rest += f", initial_workload={self._initial!r}"
        if self.speeds.ndim or self.speeds != 1:
            rest += f", speeds={brief(self.speeds)}"
        return self._shown(rest)

    @cached_property
    def _setting(self) -> OneServer:
        initial, shape = law_of(self._initial) if self._initial else None, self._scenarios.shape
        return OneServer(
            self.durations, self._laws, initial, shape, self._weights, "speeds", self._rate_function
        )

    def _by(self, method: str) -> OneServer:
        return replace(self._setting, method=checks.choice("method", method, ("march", "nested")))

    def workload(self, t: Any, method: str = "march") -> Distribution:
        """The distribution of W(t), the work in the system, at each time t.

        Work is measured as the time that it takes at speed 1. "nested" is the recursion of
        Choudhury, Lucantoni and Whitt (1995), for up to 32 intervals. It is slower, and serves as
        an independent check on the default.

        >>> queue = gi.PiecewiseMG1([10, 10], [0.6, 1.2], gi.Erlang(k=2, mean=1))
        >>> queue.workload([10, 20]).sf([0, 5]).round(6)
        array([[0.580466, 0.025319],
               [0.927206, 0.375476]])
        """
        setting = self._by(method)
        if method == "march":
            return self._result(Question("workload"), t)
        result = self._result(Question("workload"), t, more=f", method={method!r}", setting=setting)
        setting.check_method(np.zeros(1) if is_lazy(t) else checks.numbers("t", t))
        return result

    def queue_length(self, t: Any) -> Distribution:
        """The distribution of the number in the system at each time t, with the job in service.

        A positive initial workload counts as one job.

        >>> queue = gi.PiecewiseMG1([1000], [0.5], gi.Exponential(mean=1))
        >>> queue.queue_length(1000).pmf([0, 1, 2]).round(8)
        array([0.5  , 0.25 , 0.125])
        """
        return self._result(Question("queue_length"), t)

    def waiting_time(self, t: Any, until: Any = None) -> Distribution:
        """The distribution of the time until a job that arrives at t begins its service.

        In an outage even an empty queue makes it wait. With `until`, the job is drawn from all
        that arrive in [t, until), so `cdf(w)` is the service level; a window without arrivals
        gives NaN. `t` and `until` broadcast.

        >>> queue = gi.PiecewiseMG1([60, 60], [0.5, 0.9], gi.Exponential(mean=1))
        >>> queue.waiting_time([0, 60], until=[60, 120]).cdf(5).round(4)
        array([0.9637, 0.6901])
        """
        return self._result(Question("waiting_time"), t, until)

    def sojourn_time(self, t: Any, until: Any = None) -> Distribution:
        """The distribution of the time until a job that arrives at t leaves.

        `until` is as for `waiting_time`. After the schedule's end its last speed holds.

        >>> queue = gi.PiecewiseMG1([5, 5], [0, 0], 2, speeds=[0, 0.5])
        >>> print(round(queue.sojourn_time(1).isf(0.5), 6))  # 4 until the outage ends, then 2 / 0.5
        8.0
        """
        return self._result(Question("sojourn_time"), t, until)

    def least_speed(self, within: float, level: float, *, every: float | None = None) -> Any:
        """The least factor on `speeds` that meets a target in every period, for each scenario.

        In each period with arrivals, the share that begins service `within` that time is then at
        least `level`. Periods have the length `every`, and are by default the intervals. The factor
        has five digits and is rounded up; it is 0 if any speed will do.

        >>> queue = gi.PiecewiseMG1([60, 60], [0.5, 0.9], gi.Exponential(mean=1))
        >>> print(queue.least_speed(within=5, level=0.9))
        1.244
        """
        with np.errstate(all="ignore"):
            factors = least_speed(Periods.of(self, every), *checked_target(within, level))
        return self._scenarios.shaped(factors) if self.shape else factors[0]

    def plan(self, t: Any, x: Any, method: str = "march", *, backend: str | None = None) -> Plan:
        """The size of ``workload(t, method).sf(x)``, without computing it.

        >>> queue = gi.PiecewiseMG1([10] * 3, [0.6, 1.2, 0.3], gi.Gamma(mean=1, scv=4))
        >>> plan = queue.plan(np.linspace(0, 30, 1000), np.linspace(0, 50, 1000))
        >>> plan.levels, plan.shape
        (3, (1000, 1000))
        """
        return plan_of(self._by(method), self._scenarios, t, x, method, backend)


def has_rough_service(queue: PiecewiseMG1) -> bool:
    """Whether a service law has jumps or kinks, as samples, constants and uniform laws do."""
    return any(law.is_rough for law in queue._setting.schedule(queue._scenarios.on_host()).laws)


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
