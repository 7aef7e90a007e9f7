"""The rows of the planner's report, as numbers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from .._backend.calls import Options
from .._base import checks
from .._base.progress import showing, track
from .._base.types import Host
from .._timevarying.core.model import mean_loads
from .._timevarying.many_servers.model import PiecewiseMMc

#: The columns of every report after `start`, and those that many servers add.
COLUMNS = (
    "t",
    "arrivals",
    "load",
    "mean_queue",
    "p95_queue",
    "mean_wait",
    "p95_wait",
    "service_level",
)
FOR_MANY_SERVERS = ("servers", "mean_waiting", "abandoned", "blocked")
#: The level of the quantiles in the columns `p95_queue` and `p95_wait`.
_LEVEL = 0.95
#: A limit on input. So many rows take some minutes.
MOST_ROWS = 20_000


@dataclass(frozen=True)
class ReportRows:
    """Columns for the spans between `edges`. Where no one arrives, the waits are NaN."""

    edges: Host
    columns: dict[str, Host]

    @classmethod
    def of(
        cls,
        queue: Any,
        edges: Host,
        within: float,
        options: Options,
        names: tuple[str, ...],
        counted: Host | None = None,
    ) -> "ReportRows":
        """The columns `names`. The queue is read at the rows' ends, or at the times `counted`."""
        own = np.append(0, np.cumsum(queue.durations))
        arrivals, work, capacity = (
            np.diff(np.interp(edges, own, np.append(0, np.cumsum(rate * queue.durations))))
            for rate in mean_loads(queue)
        )
        with np.errstate(all="ignore"):
            loads = np.where(work > 0, work / capacity, 0)
        starts, ends = edges[:-1], edges[1:]
        counted = ends if counted is None else counted
        present, offered = queue.queue_length(counted), queue.waiting_time(starts, until=ends)
        is_many = isinstance(queue, PiecewiseMMc)
        served = queue.waiting_time(starts, until=ends, served=True) if is_many else offered
        questions: dict[str, Callable[[], Host]] = {
            "t": lambda: starts,
            "arrivals": lambda: arrivals,
            "load": lambda: loads,
            "mean_queue": lambda: present.mean(**options),
            "p95_queue": lambda: present.ppf(_LEVEL, **options),
            "mean_wait": lambda: served.mean(**options),
            "p95_wait": lambda: served.ppf(_LEVEL, **options),
            "service_level": lambda: offered.cdf(within, **options),
            "servers": lambda: np.round(capacity / np.diff(edges), 9),
            "mean_waiting": lambda: queue.number_waiting(counted).mean(**options),
            "abandoned": lambda: queue.abandoned(starts, until=ends, **options),
            "blocked": lambda: queue.blocked(starts, until=ends, **options),
        }
        with showing(None):
            return cls(edges, {name: questions[name]() for name in track(names, "report")})

    def overall(self, name: str) -> float:
        """The mean of a column over all arrivals, or for a wait over all that are served."""
        counts = self.columns["arrivals"]
        if name == "mean_wait" and "abandoned" in self.columns:
            counts = counts * (1 - self.columns["abandoned"] - self.columns["blocked"])
        is_known = (counts > 0) & ~np.isnan(self.columns[name])
        if not is_known.any():
            return np.nan
        return float(np.average(self.columns[name][is_known], weights=counts[is_known]))

    @property
    def worst(self) -> int:
        """The row with the lowest service level, and among equals the longest wait."""
        levels = np.nan_to_num(self.columns["service_level"], nan=2)
        waits = np.nan_to_num(self.columns["mean_wait"], nan=0)
        return int(np.lexsort((-waits, levels.round(6)))[0])

    def write_csv(self, file: IO[str], labels: list[str]) -> None:
        file.write(",".join(["start", *self.columns]) + "\n")
        columns = (values.tolist() for values in self.columns.values())
        for label, *values in zip(labels, *columns, strict=False):
            cells = (f"{value:.10g}" if value == value else "" for value in values)
            file.write(",".join([label, *cells]) + "\n")


def check_rows(edges: Host) -> Host:
    checks.at_most("rows", edges.size - 1, MOST_ROWS, "Use a longer --every.")
    return edges
