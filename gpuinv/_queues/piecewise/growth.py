"""How large the tilted tail transform can become, which chooses tilts and scales for the march.

At s = -theta the transform f of P(W > x) obeys f' = phi f + rate hc - P(W > 0), with
phi = theta (rate hc - 1). Dropping the last term bounds it from above.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._base.checks import at_most
from ..._base.types import Host
from .schedule import Schedule

MOST_LEVELS = 200_000
#: Round-off is relative to the size at the start of a step, so a step may lose only this much.
_LARGEST_LOG_DROP = 3.0


class Growth:
    """The bound for each of `thetas`, from `initial`, the log of f at time 0."""

    def __init__(self, schedule: Schedule, thetas: Host, initial: Host) -> None:
        self.schedule, inflows = schedule, schedule.inflows(-thetas)
        self.exponents = thetas * (inflows - schedule.drains[:, None])
        self.inflows = inflows * schedule.feeds[:, None]
        lengths = schedule.durations[:, None]
        self.total = np.cumsum(np.vstack([0 * thetas, self.exponents * lengths]), axis=0)
        sources = _log_source(self.inflows, self.exponents, lengths) - self.total[1:]
        self.at_edges = self.total + np.logaddexp.accumulate(np.vstack([initial, sources]), axis=0)

    def at(self, t: Host) -> Host:
        """The log of the bound, of shape (t, thetas)."""
        level, offset = self.schedule.locate(t)
        exponents, offset = self.exponents[level], offset[:, None]
        carried = self.at_edges[level] + exponents * offset
        logs = np.logaddexp(carried, _log_source(self.inflows[level], exponents, offset))
        return np.where(np.isnan(logs), np.inf, logs)

    def forgotten(self, t: Host) -> Host:
        """For the first theta, how many intervals leave no trace in the bound at each t."""
        level, offset = self.schedule.locate(t)
        since = self.total[level, 0] + self.exponents[level, 0] * offset
        traces = np.maximum.accumulate(self.at_edges[:, 0] - self.total[:, 0])
        return np.clip(np.searchsorted(traces, self.at(t)[:, 0] - since - 45) - 1, 0, level)


def _log_source(inflows: Host, exponents: Host, lengths: Host) -> Host:
    """log of rate hc (exp(phi T) - 1) / phi."""
    z = exponents * lengths
    return np.log(inflows * lengths * special.exprel(-np.abs(z))) + np.maximum(z, 0)


@dataclass(frozen=True)
class Steps:
    """A schedule made ready for a line at `abscissa`.

    Step j shifts its time contour right by shifts[j], and starts from f exp(-scales[j]).
    """

    schedule: Schedule
    abscissa: float
    shifts: Host
    scales: Host

    @classmethod
    def damped(cls, schedule: Schedule, abscissa: float) -> "Steps":
        """For a line just right of the imaginary axis, where Re phi <= abscissa."""
        return cls(
            schedule, abscissa, np.full(schedule.size, abscissa), np.zeros(schedule.size + 1)
        )

    @classmethod
    def tilted(cls, schedule: Schedule, theta: float, initial: float) -> "Steps":
        thetas, start = np.array([theta]), np.array([initial])
        for _ in range(8):
            growth = Growth(schedule, thetas, start)
            logs, is_busy = growth.at_edges[:, 0], schedule.job_rates > 0
            drops = np.nan_to_num(logs[:-1] - logs[1:], neginf=0) * is_busy
            if drops.max() <= 1.5 * _LARGEST_LOG_DROP:
                break
            pieces = np.ceil(np.maximum(drops / _LARGEST_LOG_DROP, 1))
            at_most("tilted steps", pieces.sum(), MOST_LEVELS, "Ask for an absolute tolerance.")
            schedule = schedule.divided(pieces.astype(int))
        schedule, exponents = growth.schedule, growth.exponents[:, 0]
        # Without arrivals there is no pole at 0, so the contour can follow the decay.
        shifts = np.where(is_busy, np.maximum(exponents, 0), exponents)
        sources = np.log(
            growth.inflows[:, 0] / np.maximum(np.abs(exponents), 1 / schedule.durations)
        )
        scales = np.logaddexp(logs, np.append(sources, -np.inf))
        return cls(schedule, -theta, shifts, np.where(np.isfinite(scales), scales, 0))
