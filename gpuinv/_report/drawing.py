"""Pictures of results that have been computed."""

from typing import Any

import numpy as np

from .._base.accuracy import Result
from .._base.checks import to_host
from .._base.extras import optional
from .._base.types import Host
from .._timevarying.core.model import ScheduledQueue, mean_loads

#: A longer legend would cover the curves.
_MOST_LABELS = 12
#: For each quantity, the labels of its values and of their tail.
LABELS = {
    "workload": ("workload x", "P(W(t) > x)"),
    "queue_length": ("number in the system x", "P(N(t) > x)"),
    "number_waiting": ("number waiting x", "P(number waiting > x)"),
    "waiting_time": ("waiting time x", "P(wait > x)"),
    "sojourn_time": ("time in the system x", "P(time in the system > x)"),
}


def matplotlib(module: str) -> Any:
    return optional(f"matplotlib.{module}", "plot", "Plotting")


def _trusted(result: Result) -> Host:
    """Values that stand above their own error; the others would be drawn as noise."""
    value = to_host(result.value)
    return np.ma.masked_where(~(value > to_host(result.error)), value)


def tail_map(
    ax: Any, queue: ScheduledQueue, t: Host, x: Host, result: Result, quantity: str = "workload"
) -> Any:
    rows, columns = np.argsort(t), np.argsort(x)
    values = _trusted(result)[np.ix_(rows, columns)]
    norm = matplotlib("colors").LogNorm(min(values.min() if values.count() else 1, 0.1), 1)
    mesh = ax.pcolormesh(t[rows], x[columns], values.T, norm=norm, cmap="magma_r", rasterized=True)
    ax.set(xlabel="time t", ylabel=LABELS[quantity][0], ylim=(x.min(), x.max()))
    ax.figure.colorbar(mesh, cax=ax.inset_axes((1.02, 0, 0.025, 1)), label=LABELS[quantity][1])
    _load_above(ax, queue, t)
    return ax


def _load_above(ax: Any, queue: ScheduledQueue, t: Host) -> None:
    """A strip over `ax` with the load of each interval, and a gap for an outage."""
    above = ax.inset_axes((0, 1.04, 1, 0.22), sharex=ax)
    _, work, speeds = mean_loads(queue)
    edges = np.minimum(np.append(0, np.cumsum(queue.durations)), t.max())
    loads = np.ma.masked_invalid(np.ma.divide(work, speeds)).filled(np.nan)
    above.stairs(loads[np.diff(edges) > 0], np.unique(edges), fill=True, color="0.6")
    above.axhline(1, color="0.2", linewidth=0.8, linestyle=":")
    above.set(ylabel="load", ylim=(0, None))
    above.tick_params(labelbottom=False)
    if np.ptp(t):
        ax.set_xlim(t.min(), t.max())
    above.spines[["top", "right"]].set_visible(False)


def tail_curves(
    ax: Any,
    along: Host,
    others: Host,
    result: Result,
    over_time: bool = False,
    quantity: str = "workload",
) -> Any:
    """One curve over x for each t, or one over t for each x."""
    values, order = _trusted(result), np.argsort(along)
    shades = matplotlib("cm").viridis(np.linspace(0, 0.9, others.size))
    for other, curve, shade in zip(others, values.T if over_time else values, shades, strict=True):
        label = f"{'x' if over_time else 't'} = {other:g}"
        ax.plot(
            along[order], curve[order], color=shade, label=label, marker="." * (along.size < 20)
        )
    ax.set(xlabel="time t" if over_time else LABELS[quantity][0], ylabel=LABELS[quantity][1])
    if values.count():
        ax.set_yscale("log")
    if others.size <= _MOST_LABELS:
        ax.legend(frameon=False)
    return ax


def quantile_bands(
    ax: Any, queue: ScheduledQueue, t: Host, tails: Host, result: Result, quantity: str = "workload"
) -> Any:
    """`tails` are the probabilities of exceeding each column of `result`."""
    order, value = np.argsort(t), to_host(result.value)
    value = np.ma.masked_where(~(to_host(result.error) <= value) | np.isinf(value), value)[order]
    shades = matplotlib("cm").Blues(np.linspace(0.25, 0.9, tails.size))
    for column, shade in zip(np.argsort(tails), shades, strict=True):
        ax.fill_between(
            t[order], value[:, column], color=shade, linewidth=0, label=f"{tails[column]:.3g}"
        )
    ax.set(xlabel="time t", ylabel=LABELS[quantity][0], ylim=(0, None))
    ax.legend(title=LABELS[quantity][1], frameon=False, loc="upper left")
    _load_above(ax, queue, t)
    return ax
