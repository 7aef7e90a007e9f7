"""Running sums whose differences keep their digits, however late in a long day."""

from typing import NamedTuple

import numpy as np

from ..._base.types import Host


class Totals(NamedTuple):
    """The sums of the first 0, 1, ..., n amounts of each scenario, as `high` + `low`."""

    high: Host
    low: Host

    @classmethod
    def of(cls, amounts: Host) -> "Totals":
        """`low` collects what each addition rounds away, which Knuth's two-sum finds exactly."""
        high, low = np.zeros((2, amounts.shape[0], amounts.shape[1] + 1))
        np.cumsum(amounts, axis=1, out=high[:, 1:])
        before, after = high[:, :-1], high[:, 1:]
        with np.errstate(invalid="ignore"):  # the last amount may be infinite
            added = after - before
            lost = (before - (after - added)) + (amounts - added)
        np.cumsum(np.where(np.isfinite(lost), lost, 0), axis=1, out=low[:, 1:])
        return cls(high, low)

    @property
    def rounded(self) -> Host:
        return self.high + self.low

    def between(self, scenarios: Host, first: Host, stop: Host) -> Host:
        """The sum of the amounts first..stop-1. Outside of 0..n-1 they repeat as a cycle."""
        size = self.high.shape[1] - 1
        (cycle, first), (later_cycle, stop) = np.divmod(first, size), np.divmod(stop, size)
        high, low = (part[scenarios, stop] - part[scenarios, first] for part in self)
        if not (cycles := later_cycle - cycle).any():
            return high + low
        whole_high, whole_low = (np.where(cycles != 0, part[scenarios, -1], 0) for part in self)
        return (high + cycles * whole_high) + (low + cycles * whole_low)


def reflected(changes: Host) -> Host:
    """The running sums along each row of a level that starts at 0, and cannot fall below it."""
    sums = np.cumsum(changes, axis=1)
    return sums - np.minimum.accumulate(np.minimum(sums, 0), axis=1)
