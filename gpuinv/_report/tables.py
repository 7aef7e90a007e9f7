"""The report's tables for people, and their text for a terminal."""

import textwrap
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .days import with_weekday
from .lengths import percent, rounded
from .summary import Summary
from .verdict import verdict

#: The columns of a terminal.
_WIDTH = 80
#: A terminal lists all days up to the first number, and otherwise so many of the worst.
_MOST_DAYS, _WORST_DAYS = 31, 7


class TableLine(NamedTuple):
    cells: list[str]
    #: Whether it misses the level, and whether it is the worst.
    misses: bool = False
    is_worst: bool = False
    #: The day that it lies in, if the rows run through several.
    day: str = ""


class TextTable(NamedTuple):
    """Each title is a word or two above a word or two. The columns come by falling importance."""

    titles: list[tuple[str, str]]
    lines: list[TableLine]


def by_period(summary: Summary) -> TextTable:
    columns, queue = summary.rows.columns, summary.queue
    waits = columns["mean_wait"][np.isfinite(columns["mean_wait"])]
    unit = summary.lengths.unit_for(float(np.median(waits)) if waits.size else 0.0)

    def length(value: float) -> str:
        return rounded(value * summary.lengths.factor(unit))

    def count(value: float) -> str:
        return f"{value:,.0f}" if value == round(value) or value >= 1000 else f"{value:,.1f}"

    styles: dict[str, tuple[str, str, Callable[[float], str]]] = {
        "service_level": ("Within", summary.target, percent),
        "replayed_service_level": ("In the", "replay", percent),
        "servers": ("", "Servers", count),
        "erlang_c_servers": ("Erlang", "C", count),
        "arrivals": ("", "Arrivals", lambda value: count(round(value, 1))),
        "load": ("", "Load", "{:.2f}".format),
        "abandoned": ("Give", "up", percent),
        "blocked": ("No", "room", percent),
        "mean_wait": ("Mean wait", unit, length),
        "replayed_mean_wait": ("In replay", unit, length),
        "p95_wait": ("95% wait", unit, length),
        "mean_waiting": ("Mean", "waiting", "{:,.1f}".format),
        "mean_queue": ("Mean", "queue", "{:,.1f}".format),
        "p95_queue": ("95%", "queue", count),
    }
    unused = dict.fromkeys(("replayed_service_level", "replayed_mean_wait"), not summary.has_replay)
    if summary.is_many:
        unused |= {"abandoned": not queue.patience, "blocked": queue.room is None}
    styles = {
        name: style for name, style in styles.items() if name in columns and not unused.get(name)
    }
    cells = [
        [style(v) if v == v else "-" for v in columns[name].tolist()]
        for name, (*_, style) in styles.items()
    ]
    labels = summary.row_labels[:-1]
    dates = [label[:10] if label[4:5] == "-" else "" for label in labels]
    is_one_day, worst = (
        len(set(dates)) == 1,
        summary.rows.worst if columns["arrivals"].any() else -1,
    )
    lines = [
        TableLine(
            [label.removeprefix(date).strip(), *own],
            bool(misses),
            row == worst,
            "" if is_one_day else with_weekday(date),
        )
        for row, (label, date, misses, *own) in enumerate(
            zip(labels, dates, summary.misses, *cells, strict=True)
        )
    ]
    return TextTable([("", "Start"), *(style[:2] for style in styles.values())], lines)


def by_day(summary: Summary) -> TextTable | None:
    if not summary.days:
        return None
    lines = []
    for number, day in enumerate(summary.days.records()):
        hour = day["worst_hour"]
        shares = (
            percent(day[name]) if hour else "-" for name in ("service_level", "worst_hour_level")
        )
        level, worst_level = shares
        cells = [day["day"], level, f"{day['arrivals']:,.0f}", hour or "-", worst_level]
        misses = day["service_level"] < (summary.level or 0)
        lines.append(TableLine(cells, misses, number == summary.days.worst_first[0]))
    titles = [
        ("", "Day"),
        ("Within", summary.target),
        ("", "Arrivals"),
        ("Worst", "hour"),
        ("Within", "then"),
    ]
    return TextTable(titles, lines)


def for_terminal(summary: Summary) -> str:
    """The answer first, and then the tables."""
    headline, *others = verdict(summary)
    sentences = [headline, *(f"Doubt: {doubt}" for doubt in summary.doubts), *others]
    parts = ["\n".join(textwrap.fill(_printable(sentence), _WIDTH) for sentence in sentences)]
    if (days := by_day(summary)) and summary.days:
        if len(days.lines) > _MOST_DAYS:
            parts.append(f"The {_WORST_DAYS} worst of {len(days.lines):,} days:")
            days = days._replace(
                lines=[days.lines[n] for n in summary.days.worst_first[:_WORST_DAYS]]
            )
        parts.append(_aligned(days))
    parts.append(_aligned(by_period(summary)))
    if summary.misses.any():
        parts.append("! marks a row that misses the target.")
    return "\n\n".join(parts)


def _printable(text: str) -> str:
    """A name from a file must not steer the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _aligned(table: TextTable) -> str:
    """With narrower gaps if it is too wide, and then without its last columns."""
    above, below = zip(*table.titles, strict=True)
    lines = [TableLine(list(above)), TableLine(list(below)), *table.lines]
    widths = [max(map(len, column)) for column in zip(*(line.cells for line in lines), strict=True)]
    widths[0], marks = min(widths[0], _WIDTH // 3), 2 * any(line.misses for line in lines)
    gap = 2 if sum(widths) + 2 * (len(widths) - 1) + marks <= _WIDTH else 1
    kept = int(np.sum(np.cumsum(np.add(widths, gap)) - gap + marks <= _WIDTH))
    text, day = [], ""
    for line in lines:
        if line.day != day:
            text.append(day := line.day)
        first = _printable(line.cells[0])[: widths[0]].ljust(widths[0]) + (
            " !" if line.misses else " " * marks
        )
        text.append(
            (" " * gap).join([first, *map(str.rjust, line.cells[1:kept], widths[1:])]).rstrip()
        )
    if left_out := [" ".join(title).strip() for title in table.titles[kept:]]:
        text.append(
            textwrap.fill(f"The CSV and the page also have: {', '.join(left_out)}.", _WIDTH)
        )
    return "\n".join(text)
