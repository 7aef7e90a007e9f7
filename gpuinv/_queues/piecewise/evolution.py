"""One interval of the workload, in transforms. The march and the nested recursion share it.

Let f(s) be the Laplace transform in x of P(W > x) at the start of an interval, and put

    phi(s) = s (1 - rate hc(s)),    phi(eta) = xi,    b(xi) = f(eta) + rate hc(eta) / xi.

Then b is the transform in time of P(W > 0), and that of f is

    F(xi, s) = (f(s) + rate hc(s) / xi - b(xi)) / (xi - phi(s)).

This is (5) to (7) of Choudhury, Lucantoni and Whitt (1995), without their subtraction from
1 / (s xi). Inverting in xi for all s at once is a Cauchy sum.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._backend.cauchy import cauchy_sum
from ..._backend.device import Device
from ..._base.types import Array, Host
from ..._inversion.contours import Contour, Windows
from ..busy_root import busy_root
from .growth import Steps

_MOST_TIMES_PER_WINDOW = 96


class Spans:
    """A batch of stretches of time, each from the start of a step, and a contour for each.

    Arrays have the batch as their first axis. `tail` gives hc at points (batch, nodes).
    """

    def __init__(
        self,
        device: Device,
        steps: Steps,
        levels: Host,
        lengths: Host,
        contour: Contour,
        tail: Callable[[Array], Array] | None = None,
    ) -> None:
        schedule = steps.schedule
        self.device, self.contour, self.heights = device, contour, device.put(contour.heights)
        rates = schedule.rates[levels] * (schedule.job_rates[levels] > 0)
        drains = schedule.drains[levels]
        fed = rates * schedule.feeds[levels]
        scaled_rates = np.where(fed > 0, fed * np.exp(-steps.scales[levels]), 0)
        columns = np.array([lengths, steps.shifts[levels], rates, drains, scaled_rates])
        uploaded = device.put_complex(columns[:, :, None])
        self.lengths, self.shifts, self.rates, self.drains, self.scaled_rates = (
            uploaded[row, ...] for row in range(5)
        )
        self.xi = self.shifts + device.put(contour.nodes) / self.lengths
        # Where no root is needed, one with Re eta > 0 stands in, and its result is dropped.
        is_needed = device.put((rates * drains > 0)[:, None])
        xi = device.xp.where(is_needed, self.xi, self.xi - self.shifts)
        tail = tail or partial(schedule.tails, device, levels)
        eta, values = busy_root(xi, self.rates * self.drains, tail)
        self.eta = device.xp.where(is_needed, eta, self.xi)
        #: The part of b that does not depend on the state.
        self.arrivals = self.drains * self.scaled_rates * values / self.xi

    def boundary(self, at_eta: Array, part: slice) -> Array:
        return self.drains[part, :] * at_eta + self.arrivals[part, :]

    def terms(self, s: Array, tails: Array, part: slice) -> tuple[Array, Array]:
        """The points of the Cauchy sum, and the source rate hc(s). Both are (batch, s)."""
        device = self.device
        tails = device.xp.where(self.rates[part, :] == 0, device.xp.zeros_like(tails), tails)
        phi = s * (self.drains[part, :] - self.rates[part, :] * tails)
        points = self.contour.shift + (self.shifts[part, :] - phi) * self.lengths[part, :]
        return points, self.scaled_rates[part, :] * tails

    def evolve(
        self, weights: Array, state: Array, boundary: Array, s: Array, tails: Array, part: slice
    ) -> Array:
        """f(s) exp(-shift t) at the times of `weights` (batch, times, nodes)."""
        count, (points, sources) = weights.shape[1], self.terms(s, tails, part)
        rows = [weights, weights / self.xi[part, None, :], weights * boundary[:, None, :]]
        sums = cauchy_sum(self.device, self.device.join(rows, axis=1), self.heights, points)
        result = state[:, None, :] * sums[:, :count, :]
        result += sources[:, None, :] * sums[:, count : 2 * count, :]
        result -= sums[:, 2 * count :, :]
        return result


def windows_of(levels: Host, offsets: Host) -> tuple[Windows, list[Host]]:
    """Windows for ascending times, and their numbers in groups of about equal size."""
    windows = Windows.by_octave(offsets, levels)
    rank = np.arange(offsets.size) - np.repeat(windows.starts[:-1], windows.counts)
    windows = Windows(
        offsets, np.append(np.flatnonzero(rank % _MOST_TIMES_PER_WINDOW == 0), rank.size)
    )
    sizes = np.ceil(2 * np.log2(windows.counts))
    return windows, [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
