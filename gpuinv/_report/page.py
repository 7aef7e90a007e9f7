"""The report as one HTML page that needs no network. Plotly draws, and Jinja escapes."""

import argparse
from importlib.resources import files
from itertools import groupby
from pathlib import Path
from typing import Any

from .._base.extras import optional
from .._base.version import __version__
from . import tables
from .charts import charts
from .facts import facts
from .lengths import percent, rounded
from .messages import as_for_command
from .summary import Summary
from .verdict import verdict


def require_extra() -> tuple[Any, Any]:
    return optional("jinja2", "report", "A page"), optional("plotly.offline", "report", "A page")


def render(summary: Summary, given: argparse.Namespace) -> str:
    """The template escapes the user's text, also in the data of the charts."""
    jinja, plotly = require_extra()
    source = files(__package__).joinpath("page.html").read_text("utf-8")
    periods = tables.by_period(summary)
    parts = {
        "name": "standard input" if given.schedule == "-" else Path(given.schedule).name,
        "verdict": verdict(summary),
        "tiles": _tiles(summary),
        "charts": charts(summary),
        "days": tables.by_day(summary),
        "titles": periods.titles,
        "groups": [
            (day, list(lines)) for day, lines in groupby(periods.lines, lambda line: line.day)
        ],
        "facts": facts(summary, given),
    }
    doubts = [
        *summary.doubts,
        *summary.loaded.notes,
        *(as_for_command(warning.message) for warning in given.warnings),
    ]
    template = jinja.Template(source, autoescape=True)
    text: str = template.render(
        **parts, doubts=doubts, plotly=plotly.get_plotlyjs(), version=__version__
    )
    return text


def _tiles(summary: Summary) -> dict[str, str]:
    """The main figures, by what they are."""
    figures = summary.figures
    if not figures["arrivals"]:
        return {}
    tiles = {
        f"within {summary.target}": percent(figures["service_level"]),
        **(
            {"in the replay": percent(figures["replayed_service_level"])}
            if summary.has_replay
            else {}
        ),
        "arrivals a day" if summary.pooled_days > 1 else "arrivals": f"{figures['arrivals']:,.0f}",
        "mean wait": summary.lengths.spoken(figures["mean_wait"]),
        f"peak queue, at {figures['peak_queue_time']}": rounded(figures["peak_queue"]),
        "present at the end": rounded(figures["left_at_end"]),
    }
    if summary.is_many:
        tiles["server hours"] = rounded(figures["server_hours"])
        tiles |= {"give up": percent(figures["abandoned"])} if summary.queue.patience else {}
    return tiles
