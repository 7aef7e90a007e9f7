"""A linear map that depends on the arrival rate, from its matrices at a few rates."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ...._backend.device import Device
from ...._base.grouping import padded_groups, places_in_table
from ...._base.types import Array, Host
from ...._inversion import chebyshev
from ..march.resolution import Resolution

#: The spread in the number of jobs is taken this much wider, for the order in the rate; tuned.
_WIDER = 1.2
#: No interpolant has more nodes than this. A basis would not pay for so many kinds anyway.
_MOST_NODES = 2000
#: The last two terms at a light load count as error in each of many steps, so they are this many
#: nats smaller than an attempt aims at; tuned on a day of 1,440 steps.
_SPARE_NATS = 8.0


class RateNodes(NamedTuple):
    """The ascending rates with a matrix: all that occur, or Chebyshev nodes on their range."""

    rates: Host
    #: The range of the nodes, or None if nothing is interpolated.
    ends: tuple[float, float] | None
    #: Whether the number of nodes counts on steps that forget their start.
    is_for_light_load: bool = False

    @classmethod
    def of(
        cls, rates: Host, length: float, resolution: Resolution, load: float | None = None
    ) -> "RateNodes":
        """For steps of one `length`. If they forget their start, `load` is that at the top rate."""
        distinct = np.unique(rates)
        nodes = cls.between(float(distinct[0]), float(distinct[-1]), length, resolution, load)
        return nodes if nodes and nodes.rates.size < distinct.size else cls(distinct, None)

    @classmethod
    def between(
        cls,
        low: float,
        high: float,
        length: float,
        resolution: Resolution,
        load: float | None = None,
    ) -> "RateNodes | None":
        """As `of`, for any rates in a range. None if that takes too many nodes."""
        if low == high:
            return cls(np.array([low]), None)
        nats = resolution.nats
        order = for_any_step = _poisson_order(_WIDER * (high - low) * length / 2, nats)
        if load:
            # Such a step is analytic up to the load 1, which bounds a Bernstein ellipse.
            farthest = (2 * high / load - low - high) / (high - low)
            order = min(order, math.ceil((nats + _SPARE_NATS) / math.acosh(farthest)) + 2)
        if order >= _MOST_NODES:
            return None
        # Two attempts with the same nodes would agree on their error.
        nodes = low + (high - low) * chebyshev.fractions(order + resolution.attempt)
        return cls(nodes, (low, high), is_for_light_load=order < for_any_step)

    def weights(self, rates: Host) -> Host:
        """The weights (rates, nodes) that give a function at `rates` from that at the nodes."""
        if self.ends is None:
            return np.where(rates[:, None] == self.rates, 1.0, 0)
        (low, high), order = self.ends, self.rates.size
        u = np.clip((2 * rates - low - high) / (high - low), -1, 1)
        polynomials = (chebyshev.basis if u.size > order else chebyshev.polynomials)(u, order)
        return (chebyshev.analysis(order) @ polynomials).T

    def apply(self, device: Device, matrices: Array, rates: Host, vectors: Array) -> Array:
        """Each row of `vectors` times the matrix at its own rate."""
        xp, (nodes, size, columns) = device.xp, matrices.shape
        if rates.size == 1:
            mixed = device.put(self.weights(rates)) @ xp.reshape(matrices, (nodes, -1))
            return vectors @ xp.reshape(mixed, (size, columns))
        if self.ends is not None:
            side_by_side = xp.reshape(xp.permute_dims(matrices, (1, 0, 2)), (size, -1))
            at_nodes = xp.reshape(vectors @ side_by_side, (-1, nodes, columns))
            return (device.put(self.weights(rates))[:, None, :] @ at_nodes)[:, 0, :]
        # Rows of the same rate are gathered, so that one batch of products serves them all.
        used, group = np.unique(np.searchsorted(self.rates, rates), return_inverse=True)
        members, is_real = padded_groups(group)
        gathered = xp.reshape(device.take(vectors, members.ravel()), (*members.shape, size))
        products = xp.reshape(gathered @ device.take(matrices, used), (-1, columns))
        return device.take(products, places_in_table(members, is_real))


def _poisson_order(jobs: float, nats: float) -> int:
    """The nodes for any step, up to `_MOST_NODES`.

    A step is a Poisson mixture in the rate, whose Chebyshev terms fall like I_k(R) exp(-R). Here R
    is `jobs`, half of the range of the expected number of arrivals.
    """
    bound = math.ceil(nats + math.sqrt(2 * nats * jobs))
    orders = np.arange(2, min(bound + 1, _MOST_NODES))
    is_small = special.ive(orders, jobs) < math.exp(-nats)
    return int(orders[np.argmax(is_small)]) if is_small.any() else _MOST_NODES
