"""A birth-and-death chain through many steps, by a fused kernel or its portable twin.

These are (27) and (28) in docs/method.md. Time counts in units of the step. With Q the generator
of the count and p its law at the start, the law has the transform P with

    P(z) (z - Q) = p,

which is one tridiagonal solve for each node z. Weighted sums over the nodes invert it.
"""

from dataclasses import dataclass

import numpy as np

from ..._base.progress import track_several
from ..._base.types import Array, Host
from ..device import Device
from .cauchy import fused_kernels


@dataclass(frozen=True)
class Births:
    """Some chains through some steps. A step holds `sizes` counts from `lows` on.

    Mass that leaves those is lost. `servers`, `lows` and `sizes` are (chains, steps + 1), and their
    last column is for the time after the last step.
    """

    device: Device
    #: The rates of arrival, of one service and of one job's giving up, times the step's length.
    arrivals: Host
    services: Host
    impatience: Host
    servers: Host
    lows: Host
    sizes: Host
    #: The number of waiting places; arrivals that find none are turned away.
    room: int
    nodes: Host
    #: Each row makes one reading of a step. With `end_weights`, the state goes on to the next.
    weights: Host
    end_weights: Host | None = None

    def run(self, start: Array) -> tuple[Array, Array]:
        """The states (chains, edges, width) from `start` on, and the readings of each step.

        Those are (chains, steps, rows, width). An edge's state is that after the change of servers.
        """
        device, (chains, steps), width = self.device, self.arrivals.shape, start.shape[1]
        if not (kernels := fused_kernels(device, "births")):
            return self.by_arrays(start)
        states = device.zeros((chains, 1 if self.end_weights is None else steps + 1, width))
        readings = device.zeros((chains, steps, len(self.weights), width))
        states[:, 0, :] = start
        rates = np.stack([self.arrivals, self.services, self.impatience], axis=2)
        columns = self.servers, self.servers + self.room, self.lows, self.sizes
        counts = np.stack(columns, axis=2).astype(np.int64)
        arrays = [*map(device.put, (rates, counts)), *map(device.put_complex, self._contour)]
        kernels.births(arrays, states, readings, self._most_leaving)
        return states, readings

    @property
    def _contour(self) -> tuple[Host, Host]:
        """The nodes, and the rows of weights with those of the end first."""
        ends = 0 * self.nodes if self.end_weights is None else self.end_weights
        return self.nodes, np.vstack([ends, self.weights])

    @property
    def _most_leaving(self) -> int:
        return int(-np.diff(self.servers, axis=1).min(initial=0))

    def by_arrays(self, start: Array) -> tuple[Array, Array]:
        """The portable twin: all chains take each step together."""
        xp, states, readings = self.device.xp, [start], []
        steps = range(self.arrivals.shape[1])
        for step in track_several(steps, "intervals"):
            rows = self._step(step, states[-1])
            readings.append(rows[:, 1:, :])
            if self.end_weights is not None:
                states.append(self._after_change(step, rows[:, 0, :]))
        return xp.stack(states, axis=1), xp.stack(readings, axis=1)

    def _step(self, step: int, state: Array) -> Array:
        """All rows of weights, of the shape (chains, rows, width)."""
        device, xp, (chains, width) = self.device, self.device.xp, state.shape
        places = np.arange(int(self.sizes[:, step].max()))
        low, size, servers = (a[:, step, None] for a in (self.lows, self.sizes, self.servers))
        counts = low + places
        up = self.arrivals[:, step, None] * (counts < servers + self.room)
        down = self.services[:, step, None] * np.minimum(counts, servers)
        down += self.impatience[:, step, None] * np.maximum(counts - servers, 0)
        # A move out of the counts that are held is a loss.
        loss = np.where(places == size - 1, up, 0) + np.where(places == 0, down, 0)
        up, down = np.where(places < size - 1, up, 0), np.where(places > 0, down, 0)
        nodes, weights = map(device.put_complex, self._contour)
        parts = []
        for part in device.tiles(chains, 2 * places.size * self.nodes.size):
            rates = (device.put_complex(a[part, :, None]) for a in (loss, up, down))
            sources = xp.astype(state[part, : places.size, None], xp.complex128)
            own_loss, own_up, own_down = rates
            transforms = resolvent(device, own_loss + nodes, own_up, own_down, sources)
            parts.append(2 * xp.real(weights @ xp.matrix_transpose(transforms)))
        padding = device.zeros((chains, weights.shape[0], width - places.size))
        return device.join([device.join(parts), padding], axis=2)

    def _after_change(self, step: int, state: Array) -> Array:
        """Servers leave one by one, each busy with the chance min(n, s) / s: (28)."""
        device, xp, (chains, width) = self.device, self.device.xp, state.shape
        servers = self.servers[:, step, None]
        leaving = servers - self.servers[:, step + 1, None]
        most, nothing = int(leaving.max(initial=0)), device.zeros((chains, 1))
        first = self.lows[:, step, None] - most
        counts = first + np.arange(width + most + 1)
        state = xp.concat([device.zeros((chains, most)), state, nothing], axis=1)
        for gone in range(most):
            busy = np.clip(counts / np.maximum(servers - gone, 1), 0, 1) * (gone < leaving)
            moved = state * device.put(busy)
            state = state - moved + xp.concat([moved[:, 1:], nothing], axis=1)
        places = self.lows[:, step + 1, None] - first + np.arange(width)
        is_held = (places >= 0) & (np.arange(width) < self.sizes[:, step + 1, None])
        places = np.where(is_held, np.minimum(places, width + most), width + most)
        flat = (places + (width + most + 1) * np.arange(chains)[:, None]).ravel()
        return xp.reshape(device.take(xp.reshape(state, (-1,)), flat), (chains, width))


def resolvent(device: Device, loss: Array, up: Array, down: Array, sources: Array) -> Array:
    """P with P (diag(loss) - Q) = sources, along axis 1, by cyclic reduction.

    Q moves `up` and `down`, and neither leads out at an end. Leaving out every other state gives a
    chain of the same form. Its diagonal is never formed as a difference, so fast rates lose no
    digits (Grassmann, Taksar and Heyman 1985).
    """
    xp, size = device.xp, loss.shape[1]
    if size == 1:
        return sources / loss

    def halves(array: Array, filler: int) -> tuple[Array, Array]:
        odd = array[:, 1::2, :]
        if size % 2:  # a last state that nothing reaches
            odd = xp.concat([odd, xp.full_like(odd[:, :1, :], filler)], axis=1)
        return array[:, ::2, :], odd

    def from_below(array: Array) -> Array:
        return xp.concat([xp.zeros_like(array[:, :1, :]), array[:, :-1, :]], axis=1)

    (loss, odd_loss), (up, odd_up), (down, odd_down) = (
        halves(loss, 1),
        halves(up, 0),
        halves(down, 0),
    )
    sources, odd_sources = halves(sources, 0)
    stay = 1 / (odd_loss + (odd_up + odd_down))
    lost, rises, falls = odd_loss * stay, odd_up * stay, odd_down * stay
    even = resolvent(
        device,
        loss + up * lost + down * from_below(lost),
        up * rises,
        down * from_below(falls),
        sources + odd_sources * falls + from_below(odd_sources * rises),
    )
    from_above = xp.concat([(down * even)[:, 1:, :], xp.zeros_like(even[:, :1, :])], axis=1)
    odd = (odd_sources + up * even + from_above) * stay
    both = xp.reshape(xp.stack([even, odd], axis=2), (even.shape[0], -1, even.shape[2]))
    return both[:, :size, :]
