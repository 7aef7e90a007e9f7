"""The numbers of the planner's report, and its table."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO

import numpy as np

from ..._backend.calls import Options
from ..._base import checks
from ..._base.progress import showing, track
from ..._base.types import Host
from ..._queues.scheduled.model import mean_loads
from ..reader.clocks import seconds_in
from .loading import Loaded

COLUMNS = (
    "start",
    "t",
    "arrivals",
    "load",
    "mean_queue",
    "p95_queue",
    "mean_wait",
    "p95_wait",
    "service_level",
)
#: The level of the quantiles in the columns `p95_queue` and `p95_wait`.
_LEVEL = 0.95
#: A limit on input. So many rows take some minutes.
_MOST_ROWS = 20_000


@dataclass(frozen=True)
class Summary:
    """`columns` has all of COLUMNS but `start`. Where no one arrives, the waits are NaN."""

    #: For each edge of the rows, its time and its label.
    edges: Host
    labels: list[str]
    columns: dict[str, Host]
    within: float
    unit: str
    options: Options

    @classmethod
    def of(cls, loaded: Loaded, within: float, every: float | None, options: Options) -> "Summary":
        """Rows of length `every`, or the intervals. The queue is read at the end of each row."""
        queue = loaded.queue
        timeline = loaded.timetable.timeline
        edges = _edges(loaded.edges, every)
        own = np.append(0, np.cumsum(queue.durations))
        arrivals, work, capacity = (
            np.diff(np.interp(edges, own, np.append(0, np.cumsum(rate * queue.durations))))
            for rate in mean_loads(queue)
        )
        with np.errstate(all="ignore"):
            columns = {
                "t": edges[:-1],
                "arrivals": arrivals,
                "load": np.where(work > 0, work / capacity, 0),
            }
        present = queue.queue_length(edges[1:])
        waits = queue.waiting_time(edges[:-1], until=edges[1:])
        questions: dict[str, Callable[[], Host]] = {
            "mean_queue": lambda: present.mean(**options),
            "p95_queue": lambda: present.ppf(_LEVEL, **options),
            "mean_wait": lambda: waits.mean(**options),
            "p95_wait": lambda: waits.ppf(_LEVEL, **options),
            "service_level": lambda: waits.cdf(within, **options),
        }
        with showing(None):
            columns |= {name: questions[name]() for name in track(list(questions), "report")}
        labels = (
            timeline.labels(edges * loaded.dialect.seconds)
            if timeline
            else [f"{t:.10g}" for t in edges]
        )
        return cls(edges, labels, columns, within, loaded.dialect.unit, options)

    @property
    def short_unit(self) -> str:
        return next(
            short
            for short in ("ms", "s", "min", "h", "d")
            if seconds_in(short) == seconds_in(self.unit)
        )

    @property
    def target(self) -> str:
        return f"{self.within:.6g} {self.short_unit}"

    def overall(self, name: str) -> float:
        """The mean of a column over all arrivals."""
        counts = self.columns["arrivals"]
        return (
            float(np.average(self.columns[name][counts > 0], weights=counts[counts > 0]))
            if counts.any()
            else math.nan
        )

    @property
    def worst(self) -> int:
        """The row with the lowest service level, and among equals the longest wait."""
        levels, waits = (
            np.nan_to_num(self.columns[n], nan=fill)
            for n, fill in (("service_level", 2), ("mean_wait", 0))
        )
        return int(np.lexsort((-waits, levels.round(6)))[0])

    def period(self, row: int) -> str:
        start, end = self.labels[row : row + 2]
        return f"{start} to {end.removeprefix(start[:11] if start[4:5] == '-' else '')}"

    @property
    def verdict(self) -> list[str]:
        """The answer, in two sentences."""
        if not self.columns["arrivals"].any():
            return ["Nothing arrives in this schedule."]
        level, wait = (self.columns[name][self.worst] for name in ("service_level", "mean_wait"))
        return [
            f"{percent(self.overall('service_level'))} of arrivals start service within "
            f"{self.target}.",
            f"The worst period is {self.period(self.worst)}, with {percent(level)} and a mean "
            f"wait of {rounded(wait)} {self.short_unit}.",
        ]

    def cells(self) -> list[list[str]]:
        """The table for people, with its headings first."""
        titles = [
            "Start",
            "Arrivals",
            "Load",
            "Mean queue",
            "95% queue",
            f"Mean wait, {self.short_unit}",
            f"95% wait, {self.short_unit}",
            f"Within {self.target}",
        ]
        styles: list[Callable[[float], str]] = [
            "{:,.1f}".format,
            "{:.2f}".format,
            "{:,.1f}".format,
            "{:,.0f}".format,
            rounded,
            rounded,
            percent,
        ]
        columns = [
            [style(v) if v == v else "-" for v in self.columns[name].tolist()]
            for name, style in zip(COLUMNS[2:], styles, strict=True)
        ]
        return [titles, *map(list, zip(self.labels, *columns, strict=False))]

    def table(self) -> str:
        rows = self.cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in rows
        ]
        return "\n".join([*lines, "", *self.verdict])

    def write_csv(self, file: IO[str]) -> None:
        file.write(",".join(COLUMNS) + "\n")
        for label, *values in zip(
            self.labels, *(self.columns[name].tolist() for name in COLUMNS[1:]), strict=False
        ):
            file.write(
                ",".join([label, *(f"{value:.10g}" if value == value else "" for value in values)])
                + "\n"
            )


def _edges(own: Host, every: float | None) -> Host:
    if own[-1] == math.inf:
        raise ValueError("A report needs a schedule that ends, but the last duration is inf.")
    rows = (
        own.size - 1
        if every is None
        else math.ceil(own[-1] / checks.positive("--every", every) * (1 - 1e-12))
    )
    checks.at_most("rows", rows, _MOST_ROWS, "Use a longer --every.")
    return own if every is None else np.append(every * np.arange(rows), own[-1])


def percent(share: float) -> str:
    """It never rounds to 100% what is short of that by more than the tolerance."""
    return f"{min(share, 0.999) if share < 1 - 1e-6 else 1:.1%}"


def rounded(value: float) -> str:
    """Three digits, and no exponent."""
    return (
        f"{value:,.{max(0, 2 - math.floor(math.log10(max(value, 0.01))))}f}"
        if math.isfinite(value)
        else "inf"
    )
