"""The report as one HTML page that needs no network. Matplotlib draws, and Jinja escapes."""

import argparse
import io
import math
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.extras import optional
from ..._base.types import Host
from ..._base.version import __version__
from .. import drawing
from ..reader.clocks import DAY
from ..reader.timeline import Timeline
from .loading import Loaded
from .messages import as_for_command
from .summary import Summary

#: Inches. A chart is shown 330 to 560 pixels wide, at which its text is then 9 to 15 pixels.
_CHART = (5.0, 2.7)
#: Labels on the axis of time. Stamps with dates take half as many.
_MOST_TICKS = 7
_BLUE, _PALE, _RED = "#1f5fa8", "#b7d1ee", "#b3382c"


def require_extra() -> Any:
    optional("matplotlib", "report", "A page")
    return optional("jinja2", "report", "A page")


def render(summary: Summary, loaded: Loaded, given: argparse.Namespace) -> str:
    """One page of HTML that needs no other file. The template escapes the user's text."""
    template = require_extra().Template(
        files(__package__).joinpath("page.html").read_text("utf-8"), autoescape=True
    )
    titles, *rows = summary.cells()
    text: str = template.render(
        name="standard input" if given.schedule == "-" else Path(given.schedule).name,
        verdict=summary.verdict,
        charts=_charts(summary, loaded),
        titles=titles,
        rows=rows,
        worst=summary.worst if summary.columns["arrivals"].any() else None,
        facts=_facts(summary, loaded, given),
        doubts=[as_for_command(warning.message) for warning in given.warnings],
        version=__version__,
    )
    return text


def _facts(summary: Summary, loaded: Loaded, given: argparse.Namespace) -> dict[str, str]:
    """What was read and assumed."""
    timetable, unit = loaded.timetable, summary.short_unit
    days, arrivals = len(np.atleast_2d(timetable.rates)), summary.columns["arrivals"].sum()
    counted = f", counted from a log by {given.log}" if given.log else ""
    pooled = (
        f" a day, on average over {days:,} days that are pooled with equal weights"
        if days > 1
        else ""
    )
    options = {"Gaps": given.gaps, "Time format": given.time_format, "Time zone": given.timezone}
    start = (
        "as if the schedule had always repeated"
        if given.periodic
        else f"with the workload {given.initial}"
    )
    return {
        "Schedule": (
            f"{timetable.durations.size:,} intervals from {summary.labels[0]} to "
            f"{summary.labels[-1]}{counted}"
        ),
        "Arrivals": f"{arrivals:,.1f}{pooled}",
        "Columns": "; ".join(
            f"{role} from \u201c{heading}\u201d" for role, heading in timetable.headings.items()
        )
        or "one time on each line",
        **{name: value for name, value in options.items() if value},
        "Service time": f"{loaded.queue.service!r}, in {unit}"
        if given.service
        else "gamma, with the file's mean and scv",
        "Speed": ", ".join(given.speed)
        or ("from the file" if "speed" in timetable.headings else "1 throughout"),
        "Tolerance": ", ".join(
            f"{word} {value:g}"
            for word, value in (
                ("absolute", summary.options.get("atol")),
                ("relative", summary.options.get("rtol")),
            )
            if value
        ),
        "Start": "empty" if given.initial == "0" and not given.periodic else start,
        "Model": (
            "One server takes jobs in order of arrival, and no one leaves the queue. Arrivals "
            "are Poisson, at a rate that is constant within each interval."
        ),
        "Measures": (
            "The queue counts the job in service, at each row's end. Waits are those of the "
            "row's arrivals. Load is the work that arrives over the work that can be done."
        ),
    }


def _charts(summary: Summary, loaded: Loaded) -> dict[str, str]:
    """The title of each chart, and its SVG."""
    edges, columns, unit = summary.edges, summary.columns, summary.short_unit
    finite = {
        name: np.where(np.isfinite(values), values, np.nan) for name, values in columns.items()
    }

    def level(ax: Any) -> None:
        ax.stairs(100 * finite["service_level"], edges, baseline=None, color=_BLUE, linewidth=2)
        ax.set_ylim(0, 103)

    def load(ax: Any) -> None:
        ax.stairs(np.nan_to_num(finite["load"]), edges, fill=True, color=_PALE)
        ax.axhline(1, color=_RED, linewidth=1, linestyle="--", label="capacity")
        for number, row in enumerate(np.flatnonzero(np.isinf(columns["load"]))):
            ax.axvspan(
                *edges[row : row + 2],
                color=_RED,
                alpha=0.3,
                linewidth=0,
                label=None if number else "outage",
            )

    def queue(ax: Any) -> None:
        ax.fill_between(
            edges[1:], finite["p95_queue"], color=_PALE, linewidth=0, label="95th percentile"
        )
        ax.plot(
            edges[1:],
            finite["mean_queue"],
            color=_BLUE,
            linewidth=2,
            label="mean",
            marker="." * (edges.size < 9),
        )

    def wait(ax: Any) -> None:
        ax.stairs(
            np.nan_to_num(finite["p95_wait"]),
            edges,
            fill=True,
            color=_PALE,
            label="95th percentile",
        )
        ax.stairs(finite["mean_wait"], edges, baseline=None, color=_BLUE, linewidth=2, label="mean")
        ax.axhline(summary.within, color=_RED, linewidth=1, linestyle="--", label="target")

    drawers = {
        f"Served within {summary.target}, %": level,
        "Load": load,
        "Number in the system": queue,
        f"Wait, {unit}": wait,
    }
    return {title: _svg(draw, summary, loaded, title) for title, draw in drawers.items()}


def _svg(draw: Callable[[Any], None], summary: Summary, loaded: Loaded, title: str) -> str:
    """An <svg> element of what `draw` puts on a time axis, with clock times if there are any."""
    figure = drawing.matplotlib("figure").Figure(figsize=_CHART, layout="constrained")
    draw(ax := figure.subplots())
    ax.set(xlim=summary.edges[[0, -1]], ylim=(0, None))
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="0.9")
    ax.set_axisbelow(True)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, borderaxespad=0)
    if timeline := loaded.timetable.timeline:
        ax.set_xticks(*_clock_ticks(timeline, summary.edges[-1], loaded.dialect.seconds))
    text = io.StringIO()
    # The salt keeps the ids of the charts apart, and the page the same from run to run.
    with optional("matplotlib", "report", "A page").rc_context(
        {"svg.hashsalt": title, "svg.fonttype": "none"}
    ):
        figure.savefig(
            text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    return text.getvalue()[text.getvalue().index("<svg") :]


def _clock_ticks(timeline: Timeline, end: float, seconds: float) -> tuple[Host, list[str]]:
    """Round times of day, or round numbers of days."""
    span, has_dates = end * seconds, timeline.first_day is not None and end * seconds > 1.5 * DAY
    most = _MOST_TICKS - 2 * has_dates
    steps = [
        *np.outer([1, 60], [1, 2, 5, 10, 15, 30]).ravel(),
        *(3600 * np.array([1, 2, 3, 4, 6, 12])),
    ]
    step = next(
        (s for s in steps if span / s < most and not has_dates), DAY * math.ceil(span / DAY / most)
    )
    ticks = np.arange(-timeline.wall[0] % min(step, DAY), span * (1 + 1e-9), step)
    labels = timeline.labels(ticks)
    return ticks / seconds, [
        label[5:10] if has_dates else label.rpartition(" ")[2] for label in labels
    ]
