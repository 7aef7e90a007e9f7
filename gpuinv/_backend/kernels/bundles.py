"""Stretches of any kinds and times in one batch, by fused CUDA kernels or their portable twin.

A *bundle* holds the stretches that begin in one state, are of one kind and share a contour. They
differ only in their time, and so have B in common. The equations are those of `stretches.py`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.types import Array, Host
from .stretches import Carrier, Stretches


@dataclass(frozen=True)
class Bundles:
    carrier: Carrier
    stretches: Stretches
    #: The contour's weights before exp(xi t); hc on the line for each law; weighted transforms.
    xi_weights: Array
    tails: Array
    states: Array
    #: For each bundle: its row of `states`, its kind of stretch, and its row of `tails`.
    places: Host
    #: For each bundle: the factors on its state, and on its arrivals.
    factors: Host

    @cached_property
    def _shared(self) -> list[Array]:
        """The first arguments of both kernels."""
        tables = self.places.astype(np.int64), self.factors, self.stretches.table
        return [*map(self.carrier.device.put, tables), self.states, self.stretches.xi_nodes]

    @cached_property
    def boundaries(self) -> Array:
        """B, of the shape (bundles, xi_nodes)."""
        line, stretches = self.carrier, self.stretches
        if kernels := line.device.kernels:
            roots = stretches.roots, stretches.root_tails
            return kernels.boundaries(
                [*self._shared, *roots, line.heights, line.known, line.constants]
            )
        own, starts, feeds = self._of(np.arange(len(self.places)))
        return own.boundary(line.continued(starts, own.roots), feeds)[:, 0, :]

    def later(self, bundles: Host, fractions: Host, is_integral: bool) -> Array:
        """f exp(-shift t), or its integral, at those `fractions` of the lengths of `bundles`."""
        line, device = self.carrier, self.carrier.device
        if kernels := device.kernels:
            times = device.put(bundles.astype(np.int64)), device.put(fractions)
            on_line = line.nodes, line.weights, self.tails
            arrays = [*self._shared, self.xi_weights, self.boundaries, *times, *on_line]
            return kernels.evolve(arrays, bundles.size, is_integral)
        own, starts, feeds = self._of(bundles)
        weights = self._weights(fractions) / own.xi if is_integral else self._weights(fractions)
        boundaries = device.take(self.boundaries, bundles)[:, None, :]
        on_line = line.nodes, line.weights, device.take(self.tails, self.places[bundles, 2])
        return own.evolve(weights, starts, feeds, boundaries, on_line)[:, 0, 0, :]

    def terms(self, bundles: Host, fractions: Host) -> tuple[Stretches, Array, Array]:
        """The kinds, B and the weights that invert, each with a first axis of stretches."""
        boundaries = self.carrier.device.take(self.boundaries, bundles)[:, None, :]
        return self.stretches[self.places[bundles, 1]], boundaries, self._weights(fractions)

    def _weights(self, fractions: Host) -> Array:
        device = self.carrier.device
        exponents = device.put_complex(fractions[:, None, None]) * self.stretches.xi_nodes
        return self.xi_weights * device.xp.exp(exponents)

    def _of(self, bundles: Host) -> tuple[Stretches, Array, Array]:
        """Their kinds, their states, and the factors on their arrivals."""
        device = self.carrier.device
        carries, feeds = (device.put_complex(own[:, None, None]) for own in self.factors[bundles].T)
        starts = carries * device.take(self.states, self.places[bundles, 0])[:, None, :]
        return self.stretches[self.places[bundles, 1]], starts, feeds
