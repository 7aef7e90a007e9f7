"""The piecewise queue, with the constructors that read files."""

from typing import Any, Self, final

from .._queues.piecewise.model import PiecewiseQueue
from .reader.timetable import Dialect, Timetable, count_arrivals, read_file, read_frame


@final
class PiecewiseMG1(PiecewiseQueue):
    """One server, with Poisson arrivals whose rate and service law change over time.

    Parameters
    ----------
    durations
        The lengths of the intervals. The last may be inf.
    rates
        The arrival rate in each. An interval may be idle or overloaded.
    service
        One distribution, or one for each interval. A job has the law of the interval in which
        it arrives.
    initial_workload
        A number or a distribution, such as another queue's workload at one time.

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
    ) -> Self:
        """Read a schedule from a text file or an .xlsx workbook, by path or already open.

        It has a column `start` or `duration`, a column `rate` or `arrivals`, and, in place of
        `service`, may have `mean` and `scv`. Clock times count in `unit`, and t counts from the
        first row. `dayfirst`, `decimal` and `sheet` settle what a file leaves open.

        >>> import io
        >>> file = io.StringIO("start;arrivals\\n08:00;6\\n08:15;4,5")
        >>> gi.PiecewiseMG1.from_csv(file, service=2)
        PiecewiseMG1(durations=[15.0, 15.0], rates=[0.4, 0.3], service=Deterministic(value=2.0))
        """
        timetable = read_file(path, Dialect(unit, dayfirst, decimal), sheet)
        return cls._from_timetable(timetable, service, initial_workload)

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
    ) -> Self:
        """As `from_csv`, from a pandas frame or a dict of columns. A time index may be `start`.

        >>> gi.PiecewiseMG1.from_frame({"start": [0, 10], "arrivals": [5, 8]}, 1).rates
        array([0.5, 0.8])
        """
        timetable = read_frame(frame, Dialect(unit, dayfirst, decimal))
        return cls._from_timetable(timetable, service, initial_workload)

    @classmethod
    def from_arrivals(
        cls,
        times: Any,
        service: Any,
        *,
        interval: float,
        unit: str = "minutes",
        initial_workload: Any = 0,
        dayfirst: bool | None = None,
        decimal: str | None = None,
    ) -> Self:
        """Count a log of arrivals in intervals of length `interval`.

        `times` holds numbers, clock times or time stamps, or is a file of them. Intervals begin
        at multiples of `interval` from 0 or from midnight, and t counts from the start of the
        one with the first arrival.

        >>> gi.PiecewiseMG1.from_arrivals(["8:01", "8:07", "8:25"], 1, interval=10).rates
        array([0.2, 0. , 0.1])
        """
        timetable = count_arrivals(times, interval, Dialect(unit, dayfirst, decimal))
        return cls._from_timetable(timetable, service, initial_workload)

    @classmethod
    def _from_timetable(cls, timetable: Timetable, service: Any, initial_workload: Any) -> Self:
        service = timetable.service(service)
        return cls(timetable.durations, timetable.rates, service, initial_workload=initial_workload)
