"""The delay through a link of parallel lines (Kanyangarara 1982, chapter 6)."""

from dataclasses import dataclass
from typing import Any, final

import numpy as np

from .._base import checks
from .._base.frozen import Frozen
from .._base.types import Host

#: A limit on input, which keeps the table of delays to seconds; tuned.
_MOST_CELLS = 10**6


@final
@dataclass(frozen=True, eq=False)
class Replay:
    """What `Link.replay` found: the `delay`, and a `table` with one row for each instant.

    The table's columns are "queue_lengths", "residual_times" and "delays", each of shape
    (instants, lines), and "line", the line that was given the packet.

    >>> gi.Link([2, 3], [1, 1], controller_queue=1).replay().table["line"]
    array([0, 0])
    """

    delay: float
    table: dict[str, Host]


@final
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Link(Frozen):
    """A controller that hands one packet per unit of time to the line with the least delay.

    Line i takes `line_times[i]` for a packet, holds `queue_lengths[i]` with the one being sent,
    and needs `residual_times[i]` to finish that one (by default, all of its time). A new packet
    finds `controller_queue` others ahead of it.

    >>> link = gi.Link([12, 8, 4], [1, 3, 5], controller_queue=5)
    >>> round(link.delay_estimate(), 1), link.replay().delay
    (37.1, 36.0)
    """

    line_times: Host
    queue_lengths: Host
    controller_queue: int
    residual_times: Host | None

    def __init__(
        self, line_times: Any, queue_lengths: Any, controller_queue: int, residual_times: Any = None
    ) -> None:
        times = checks.all_positive("line_times", checks.vector("line_times", line_times))
        lengths = checks.all_counts("queue_lengths", checks.vector("queue_lengths", queue_lengths))
        checks.same_length(line_times=times, queue_lengths=lengths)
        if residual_times is not None:
            residual_times = checks.vector("residual_times", residual_times)
            checks.same_length(line_times=times, residual_times=residual_times)
            valid = (residual_times >= 0) & (residual_times <= times)
            checks.require("residual_times", residual_times, valid, "from 0 to the line's time")
        ahead = checks.count("controller_queue", controller_queue)
        self._store(
            line_times=times,
            queue_lengths=lengths,
            controller_queue=ahead,
            residual_times=residual_times,
        )

    def delay_estimate(self) -> float:
        """(controller_queue + sum of max(1, q) + sum of w / T) / sum of 1 / T.

        >>> round(gi.Link([9, 7, 5], [2, 3, 5], 9, [5, 2, 1]).delay_estimate(), 1)
        44.1
        """
        left = self.line_times if self.residual_times is None else self.residual_times
        packets = np.sum(np.maximum(self.queue_lengths, 1) + left / self.line_times)
        return float((self.controller_queue + packets) / np.sum(1 / self.line_times))

    def line_only_estimate(self) -> float:
        """The harmonic mean of T (1 + q), which ignores the controller's queue.

        >>> round(gi.Link([9, 7, 5], [2, 3, 5], 9).line_only_estimate(), 1)
        28.3
        """
        return float(1 / np.mean(1 / (self.line_times * (1 + self.queue_lengths))))

    def replay(self) -> Replay:
        """Follow the controller until the new packet has its line. The first line wins a tie.

        >>> gi.Link([9, 7, 5], [2, 3, 5], 9, [5, 2, 1]).replay().delay
        41.0
        """
        times = self.line_times
        lengths = self.queue_lengths.copy()
        instants = self.controller_queue + 1
        checks.at_most("table cells", instants * times.size, _MOST_CELLS, "Use `delay_estimate`.")
        left = times * (lengths > 0) if self.residual_times is None else self.residual_times.copy()
        rows = []
        for _ in range(instants):
            delays = times * np.maximum(lengths, 1) + left
            line = int(np.argmin(delays))
            rows.append((lengths.astype(int), left.copy(), delays, line))
            left[line] += times[line] * (lengths[line] == 0)
            lengths[line] += 1
            left = left - 1
            sent = np.clip(np.floor(1e-12 - left / times) + 1, 0, lengths)
            lengths = lengths - sent
            left = np.where(lengths > 0, left + sent * times, np.maximum(left, 0))
        names = ("queue_lengths", "residual_times", "delays", "line")
        table = dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
        return Replay(float(self.controller_queue + delays[line]), table)
