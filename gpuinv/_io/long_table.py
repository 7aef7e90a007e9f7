"""A table with a row for each interval."""

import math
import re
from dataclasses import replace

import numpy as np

from .._base.grouping import run_starts
from .._base.muting import muted
from .._base.types import Host
from .._distributions.distribution import Distribution
from .._laws.atoms import Deterministic
from .._laws.gamma import Gamma
from .amounts import check_rows, gap_options, read_amounts
from .clocks import DAY, shown
from .dialect import Dialect, warn
from .roles import time_cells
from .sheets import Cell, Sheet
from .spans import CLOSE, INCLUSIVE_END, ReadIntervals, filled, first_gap, on_one_clock, usual_step
from .times import Times, read_times, refuse_day_numbers
from .timetable import Timetable, daily_timeline, written

#: Summer time begins and ends before this hour of the night, nearly everywhere.
_LATEST_CHANGE = 4


class LongTable:
    def __init__(self, sheet: Sheet, roles: dict[str, str], dialect: Dialect) -> None:
        needs_scv = "scv" in roles or not dialect.has_servers
        if ("mean" in roles) != ("scv" in roles) and needs_scv:
            raise ValueError(
                f"{sheet.name} has only one of the columns `mean` and `scv`; give both or neither."
            )
        check_rows(sheet)
        self.sheet, self.roles, self.dialect = sheet, roles, dialect
        names = [
            role
            for role in ("duration", "rate", "arrivals", "mean", "scv", "speed", "servers")
            if role in roles
        ]
        self.cells: dict[str, list[Cell]] = {
            role: sheet.column(roles[role], may_be_empty=True) for role in names
        }
        self.dates: list[Cell] | None = None
        if "start" in roles:
            self.cells["start"], self.dates = time_cells(sheet, roles, "start")
        if "end" in roles:
            self.cells["end"] = time_cells(sheet, roles, "end")[0]
        # 8.30 under a time format says nothing of the decimal mark.
        marked = [
            own for role, own in self.cells.items() if role in names or not dialect.time_format
        ]
        self.mark = dialect.mark(sheet, [cell for column in marked for cell in column])
        self.times = self._times_in_order() if "start" in roles else None
        self.amounts = {
            role: read_amounts(sheet, role, self.cells[role], self.mark, dialect) for role in names
        }

    def _require(self, role: str, valid: Host, cause: str) -> None:
        if not valid.all():
            row, cell = self.cells[role][int(np.argmin(valid))]
            raise self.sheet.fault(row, f"the `{role}` {shown(cell)} {cause}.")

    def _read_times(self, role: str, dialect: Dialect) -> Times:
        # Under the heading `start` of a table, numbers have always been plain.
        is_new = self.roles["start"] != "start" or self.sheet.has_records
        return read_times(
            self.sheet, self.cells[role], self.dates, self.mark, dialect, may_be_epoch=is_new
        )

    def _times_in_order(self) -> Times:
        """With the rows turned round, if the newest row or the newest day comes first."""
        with muted():  # its doubts are raised below
            times = self._read_times("start", replace(self.dialect, timezone=None))
        steps, order = np.diff(times.values), None
        if times.timeline and times.timeline.first_day is None:  # midnight passed backwards
            steps = np.where(steps * self.dialect.seconds > DAY / 2, -1, steps)
        # A single step back on a clock may be that from 12:30 to 1:00.
        if np.sum(steps < 0) > max(1, 2 * np.sum(steps > 0)) and (np.diff(times.values) < 0).any():
            order = np.arange(steps.size, -1, -1)
        elif (
            times.timeline
            and np.all(np.diff(days := times.timeline.wall // DAY) <= 0)
            and days[-1] < 0
        ):
            order = np.argsort(days, kind="stable")
        if order is not None:
            self.cells = {role: [cells[i] for i in order] for role, cells in self.cells.items()}
            self.dates = self.dates and [self.dates[i] for i in order]
        if order is not None or self.dialect.timezone or not times.timeline:
            times = self._read_times("start", self.dialect)
        refuse_day_numbers(self.sheet, self.cells["start"][0], times, self.dialect)
        return times

    def _zone_hint(self, times: Times, row: int, jump: float) -> str:
        """If the clock has jumped by `jump` units at night, the words that offer a time zone."""
        line, dialect = times.timeline, self.dialect
        if (
            not line
            or line.first_day is None
            or dialect.timezone
            or not math.isclose(abs(jump) * dialect.seconds, 3600)
        ):
            return ""
        is_night = line.wall[row] % DAY <= 3600 * _LATEST_CHANGE
        return (
            f" If summer time began or ended, add {dialect.option('timezone', 'AREA/CITY')}."
            * bool(is_night)
        )

    def _check_order(self, times: Times) -> None:
        """Raise at the first start that is not after the one before, with the likely cause."""
        steps = np.diff(times.values)
        if (wrong := np.flatnonzero(steps <= 0)).size:
            at, is_clock = wrong[0], times.timeline and times.timeline.first_day is None
            row, cell = self.cells["start"][at + 1]
            cause = "repeats the row before" if steps[at] == 0 else "is earlier than the row before"
            cause += " (for a gap of over 12 hours across midnight, add dates)" * bool(
                is_clock and steps[at]
            )
            usual = usual_step(steps[steps > 0]) if (steps > 0).any() else 0.0
            raise self.sheet.fault(
                row,
                f"the `start` {shown(cell)} {cause}."
                + self._zone_hint(times, at + 1, steps[at] - usual),
            )

    def _stated_lengths(self, times: Times) -> Host | None:
        """From ranges, from `end` or from `duration`, if the file has any of them."""
        lengths, role, seconds = times.lengths, "start", self.dialect.seconds
        if "end" in self.roles:
            with muted():  # the starts have raised the same doubts
                ends, role = self._read_times("end", self.dialect), "end"
            lengths = ends.values - times.values
            if ends.timeline and times.timeline:
                lengths = (ends.timeline.wall - times.timeline.wall) % DAY / seconds
                if (
                    (times.timeline.first_day is not None)
                    and ends.timeline.first_day is not None
                    and not self.dates
                ):
                    lengths = (
                        ends.values
                        - times.values
                        + (ends.timeline.first_day - times.timeline.first_day) * DAY / seconds
                    )
        steps = np.diff(times.values)
        if lengths is None:
            if (lengths := self.amounts.get("duration")) is not None and not (
                self.dialect.gaps or self.dialect.by_day
            ):
                is_close = np.isclose(lengths[:-1], steps, rtol=CLOSE, atol=0)
                self._require(
                    "duration",
                    np.append(is_close, True),
                    "does not reach to the next row's `start`",
                )
            role = "duration"
        elif times.timeline and steps.size:
            short = np.median(steps - lengths[:-1])
            lengths = lengths + short * (
                0 < short * seconds <= INCLUSIVE_END * (1 + CLOSE) and short < np.median(lengths)
            )
            # The clock's own jump is no part of a row.
            jumps = np.append(np.diff(times.timeline.wall - times.timeline.elapsed), 0) / seconds
            lengths = np.where(
                np.isclose((lengths - jumps) % (DAY / seconds), np.append(steps, np.nan)),
                np.append(steps, 0),
                lengths,
            )
        if lengths is not None:
            self._require(
                role,
                lengths > 0,
                "must be positive" if role == "duration" else "must come after the row's start",
            )
            self._require(
                role,
                np.append(lengths[:-1] <= steps * (1 + CLOSE), True),
                "reaches past the next row's `start`",
            )
        return lengths

    def _lengths_and_gaps(self, times: Times, days: Host) -> tuple[Host, str]:
        """Each row's own length, and what to do with the time between two rows of one day."""
        dialect, steps = self.dialect, np.diff(times.values)
        if (lengths := self._stated_lengths(times)) is not None:
            return lengths, dialect.gaps or "idle"
        if not (within := np.flatnonzero(np.diff(days) == 0)).size:
            raise self.sheet.fault(
                self.cells["start"][0][0],
                "one `start` has no end; add a row or a column `duration`.",
            )
        usual = usual_step(steps[within])
        if dialect.gaps is None and (gap := first_gap(steps[within])) is not None:
            at = within[gap]
            row, cell = self.cells["start"][at]
            by_day = f" {dialect.option('by_day', True)} makes each date a scenario."
            is_overnight = (
                times.timeline
                and times.timeline.first_day is not None
                and np.diff(times.timeline.wall // DAY)[at] > 0
            )
            warn(
                self.sheet.fault(
                    row,
                    (
                        f"rows are {usual:g} {dialect.unit} apart, but after {shown(cell)} the "
                        f"next comes in {steps[at]:g}, "
                        "so this row is stretched over the "
                        f"gap.{self._zone_hint(times, at, steps[at] - usual)} Add "
                        f"{gap_options(dialect)}; "
                        f"{dialect.option('gaps', 'stretch')} keeps this reading."
                        + by_day
                        * bool(is_overnight)
                    ),
                )
            )
        is_stretched = dialect.gaps in (None, "stretch") and not dialect.by_day
        return np.append(
            np.minimum(steps, usual), steps[-1] if is_stretched else usual
        ), dialect.gaps or "stretch"

    def _spans(self) -> list[ReadIntervals]:
        """One for each scenario. The starts of days are times of day."""
        times, dialect, amounts = self.times, self.dialect, self.amounts
        if dialect.by_day and not (
            times and times.timeline and times.timeline.first_day is not None
        ):
            raise ValueError(
                f"{dialect.option('by_day', True)} needs dates, but {self.sheet.name} has none "
                f"among {self.sheet.listing}."
            )
        if times is None:
            self._require("duration", amounts["duration"] > 0, "must be positive")
            lengths, gaps = amounts["duration"], dialect.gaps or "idle"
            times = Times(np.append(0, np.cumsum(lengths[:-1])), None)
        else:
            self._check_order(times)
        wall = times.timeline.wall / dialect.seconds if times.timeline else times.values
        days = wall * dialect.seconds // DAY * dialect.by_day
        if self.times:
            lengths, gaps = self._lengths_and_gaps(times, days)
        is_rate = "arrivals" not in amounts
        if not is_rate:
            self._require(
                "arrivals", np.isfinite(lengths), "is a count, so its row cannot last for ever"
            )
        counts, found = amounts["rate" if is_rate else "arrivals"], []
        for rows in np.split(np.arange(days.size), run_starts(days)[1:]):
            own = filled(times.values[rows], lengths[rows], counts[rows], is_rate, gaps)
            at = rows[own.rows]
            shift = (wall - times.values - days * DAY / dialect.seconds)[at] * dialect.by_day
            found.append(own._replace(starts=own.starts + shift, rows=at))
        if "rate" in amounts and not is_rate:
            own_rows, own_rates = (
                np.concatenate(column)
                for column in zip(*((s.rows, s.rates) for s in found), strict=True)
            )
            firsts = np.unique(own_rows, return_index=True)
            agrees = np.ones(days.size, dtype=bool)
            agrees[firsts[0]] = np.isclose(
                amounts["rate"][firsts[0]], own_rates[firsts[1]], rtol=CLOSE, atol=0
            )
            self._require(
                "rate",
                agrees | np.isnan(counts),
                "is not `arrivals` over the row's length; keep one of the two columns",
            )
        return found

    def _laws(self, rows: Host) -> list[Distribution] | None:
        """`rows` is (days, intervals), and -1 where a day has none."""
        if "mean" not in self.amounts:
            return None
        means = self.amounts["mean"]
        scvs = self.amounts.get("scv", np.ones(means.size))
        self._require("mean", means > 0, "must be positive")
        for row, cell in self.cells["mean"]:
            if isinstance(cell, str) and re.fullmatch(r"\d+:\d\d", cell):
                remedy = (
                    f"Write 0:{cell:0>5} for minutes and seconds, or {cell}:00 if hours are meant."
                )
                warn(
                    self.sheet.fault(
                        row, f"the `mean` {cell!r} is read as hours and minutes. {remedy}"
                    )
                )
                break
        common = np.broadcast_to(rows.max(axis=0), rows.shape)[rows >= 0]
        is_same = np.ones(means.size, dtype=bool)
        is_same[rows[rows >= 0]] = (means[rows[rows >= 0]] == means[common]) & (
            scvs[rows[rows >= 0]] == scvs[common]
        )
        self._require(
            "mean",
            is_same,
            "or its `scv` differs from day to day, but scenarios share their service",
        )
        pairs = list(
            zip(means[rows.max(axis=0)].tolist(), scvs[rows.max(axis=0)].tolist(), strict=True)
        )
        known = {
            (m, scv): Gamma(mean=m, scv=scv) if scv else Deterministic(value=m)
            for m, scv in set(pairs)
        }
        return [known[pair] for pair in pairs]

    def timetable(self) -> Timetable:
        """One schedule, or with `by_day` a scenario for each date on the edges of all of them."""
        days, dialect = self._spans(), self.dialect
        _, durations, rates, rows = days[0]
        timeline = self.times.timeline if self.times else None
        dates = timeline.dates() if timeline and dialect.by_day else None
        if dialect.by_day:
            edges, rates, rows = on_one_clock(days)
            durations, timeline = np.diff(edges), daily_timeline(edges[0], dialect)
            if (
                dialect.gaps is None
                and (short := np.flatnonzero((rows[:, [0, -1]] < 0).any(axis=1))).size
            ):
                cause = (
                    "this day is shorter than others, and is read as idle for the rest. "
                    f"{dialect.option('gaps', 'idle')} says that this is right."
                )
                warn(self.sheet.fault(self.cells["start"][days[short[0]].rows[0]][0], cause))
        speeds = (
            np.where(rows < 0, 1, self.amounts["speed"][rows]) if "speed" in self.amounts else 1.0
        )
        # Where a day has no row, the servers of the row before stay.
        latest = np.maximum.accumulate(np.where(rows < 0, 0, np.arange(rows.shape[-1])), axis=-1)
        first_rows = np.take_along_axis(rows, np.argmax(rows >= 0, axis=-1, keepdims=True), -1)
        filled = np.take_along_axis(rows, latest, axis=-1)
        servers = self.amounts.get("servers")
        return Timetable(
            durations,
            rates,
            self._laws(np.atleast_2d(rows)),
            timeline,
            speeds,
            written(self.sheet, self.roles),
            None if servers is None else servers[np.where(filled < 0, first_rows, filled)],
            dates,
        )
