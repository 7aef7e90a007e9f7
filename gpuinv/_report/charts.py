"""The charts of the report's page, as plain data for plotly.js."""

import html
from typing import Any

import numpy as np

from .._base.types import Host
from .summary import Summary

Chart = dict[str, Any]

_BLUE, _PALE, _RED, _GREY, _AMBER = "#1f5fa8", "#b7d1ee", "#b3382c", "#7a8594", "#d98200"
#: Pixels: the height of a chart; and that of a day on the map, which is held between the last two.
_HEIGHT, _DAY_HEIGHT, _LEAST_MAP, _MOST_MAP = 250, 24, 160, 760
#: A schedule without a date is drawn on this one, which its axis does not show.
_ANY_DATE = np.datetime64("2000-01-01", "ms")


def charts(summary: Summary) -> list[Chart]:
    """Each has a title, traces and a layout. All but the map show the schedule's own intervals."""
    columns, lengths, draw = summary.intervals.columns, summary.lengths, _Drawer(summary)
    waits = columns["mean_wait"]
    unit = lengths.unit_for(float(np.max(waits, where=np.isfinite(waits), initial=0)))
    level = [
        draw.steps(
            "model" if summary.has_replay else "service level",
            100 * columns["service_level"],
            _BLUE,
        )
    ]
    wait = [
        draw.steps("model" if summary.has_replay else "mean", waits * lengths.factor(unit), _BLUE)
    ]
    if summary.has_replay:
        level.append(draw.steps("replay", 100 * columns["replayed_service_level"], _AMBER))
        wait.append(
            draw.steps("replay", columns["replayed_mean_wait"] * lengths.factor(unit), _AMBER)
        )
    level += [draw.line("target", 100 * summary.level)] if summary.level is not None else []
    queue = [draw.counts("95th percentile", columns["p95_queue"], _PALE, fills=True)]
    queue += [draw.counts("mean", columns["mean_queue"], _BLUE)]
    queue += [draw.counts("mean waiting", columns["mean_waiting"], _RED)] if summary.is_many else []
    arrivals = columns["arrivals"] / np.diff(summary.intervals.edges)
    per = lengths._replace(typed=None).unit_for(float(np.median(summary.queue.durations)))
    found = [
        draw.chart(f"Served within {summary.target}, %", level, most=103),
        _capacity(summary, draw),
        draw.chart("Number in the system", queue),
        draw.chart(f"Mean wait, {unit}", wait),
        draw.chart(
            f"Arrivals per {per}",
            [draw.steps("arrivals", arrivals / lengths.factor(per), _PALE, fills=True)],
        ),
    ]
    found[-1]["is_wide"] = True  # the others stand in pairs
    return [*found, _map(summary)] if summary.days else found


def _capacity(summary: Summary, draw: "_Drawer") -> Chart:
    """The roster against the need, or for one server the load against 1."""
    columns = summary.intervals.columns
    if not summary.is_many:
        outages = np.where(
            columns["servers"] == 0,
            np.max(columns["load"], where=np.isfinite(columns["load"]), initial=1),
            np.nan,
        )
        traces = [draw.steps("load", columns["load"], _PALE, fills=True), draw.line("capacity", 1)]
        traces += [draw.steps("outage", np.nan_to_num(outages), _RED, fills=True)] * bool(
            np.any(outages > 0)
        )
        return draw.chart("Load", traces)
    offered = np.where(columns["servers"] > 0, columns["load"], np.nan) * columns["servers"]
    traces = [
        draw.steps("offered load", offered, _PALE, fills=True),
        draw.steps("roster", columns["servers"], _BLUE),
    ]
    if summary.is_staffed:
        traces.append(
            draw.steps(
                "Erlang C", summary.rows.columns["erlang_c_servers"], _GREY, edges=summary.edges
            )
        )
    elif summary.need is not None:
        traces.append(draw.steps("needed", summary.need, _RED, edges=summary.edges))
    return draw.chart("Servers", traces)


def _map(summary: Summary) -> Chart:
    days = summary.days
    assert days
    # Plotly reads some tags in its labels, so names from a file are escaped. A repeat gets spaces.
    names = [
        html.escape(name) + " " * days.names[:day].count(name)
        for day, name in enumerate(days.names)
    ]
    trace = {
        "type": "heatmap",
        "x": days.hours,
        "y": names,
        "z": [_plain(100 * levels) for levels in days.levels],
        "zmax": 100,
        "colorscale": [[0, _RED], [0.6, "#f2c18d"], [1, "#e4eefa"]],
        "colorbar": {"thickness": 10, "outlinewidth": 0},
        "hoverongaps": False,
        "hovertemplate": "%{y}, %{x}: %{z:.1f}%<extra></extra>",
    }
    height = min(max(_DAY_HEIGHT * len(names) + 60, _LEAST_MAP), _MOST_MAP)
    axis = {"type": "category", "fixedrange": True, "automargin": True, "showgrid": False}
    layout = {
        "height": height,
        "xaxis": axis | {"nticks": 4, "tickangle": 0},
        "yaxis": axis | {"autorange": "reversed", "nticks": 32},
    }
    return {
        "title": f"Served within {summary.target} by day and hour, %",
        "data": [trace],
        "layout": layout,
        "is_wide": True,
    }


class _Drawer:
    def __init__(self, summary: Summary) -> None:
        self.summary, self.timeline = summary, summary.loaded.timetable.timeline
        self.edges = summary.intervals.edges

    def _times(self, t: Host) -> list[Any]:
        if not self.timeline:
            return _plain(t)
        wall = self.timeline.wall_at(t * self.summary.lengths.seconds)
        has_date = self.timeline.first_day is not None
        midnight = np.datetime64(self.timeline.date(0), "ms") if has_date else _ANY_DATE
        stamps: list[str] = (midnight + np.round(1000 * wall).astype(np.int64)).astype(str).tolist()
        return stamps

    def _trace(self, name: str, t: Host, values: Host, colour: str, fills: bool) -> Chart:
        line = {"color": colour, "width": 0 if fills else 2, "shape": "linear"}
        trace = {
            "name": name,
            "x": self._times(t),
            "y": _plain(values),
            "mode": "lines",
            "line": line,
        }
        return trace | ({"fill": "tozeroy", "fillcolor": colour} if fills else {})

    def steps(
        self, name: str, values: Host, colour: str, fills: bool = False, edges: Host | None = None
    ) -> Chart:
        """Constant within each interval. Both ends are drawn, so one between two gaps shows too."""
        edges = self.edges if edges is None else edges
        values = np.nan_to_num(values, posinf=0) if fills else values
        ends = np.column_stack([edges[:-1], edges[1:] - np.diff(edges) / 1000]).ravel()
        return self._trace(name, ends, np.repeat(values, 2), colour, fills)

    def counts(self, name: str, values: Host, colour: str, fills: bool = False) -> Chart:
        """At the ends of the intervals."""
        trace = self._trace(name, self.edges[1:], values, colour, fills)
        return trace | ({"mode": "lines+markers"} if values.size == 1 else {})

    def line(self, name: str, value: float) -> Chart:
        trace = self._trace(name, self.edges[[0, -1]], np.full(2, value), _RED, False)
        return trace | {"line": {"color": _RED, "width": 1, "dash": "dash"}, "hoverinfo": "skip"}

    def chart(self, title: str, traces: list[Chart], most: float | None = None) -> Chart:
        x_axis: Chart = {
            "range": self._times(self.edges[[0, -1]]),
            "showgrid": False,
            "nticks": 6,
            "tickangle": 0,
        }
        if self.timeline and (self.timeline.first_day is None or not self.summary.days):
            clock = (
                "%H:%M:%S"
                if len(self.summary.labels(self.edges)[0].rpartition(" ")[2]) > 5
                else "%H:%M"
            )
            x_axis |= {"tickformat": clock, "hoverformat": clock}
        y_axis: Chart = {
            "rangemode": "tozero",
            "fixedrange": True,
            "automargin": True,
            "hoverformat": ",.4~r",
        }
        y_axis |= {"range": [0, most]} if most else {}
        legend = {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom", "traceorder": "normal"}
        layout = {
            "height": _HEIGHT,
            "xaxis": x_axis,
            "yaxis": y_axis,
            "legend": legend,
            "hovermode": "x unified",
        }
        return {"title": title, "data": traces, "layout": layout | {"showlegend": len(traces) > 1}}


def _plain(values: Host) -> list[Any]:
    """With six digits, and None for what is not finite."""
    return [float(f"{value:.6g}") if np.isfinite(value) else None for value in values.tolist()]
