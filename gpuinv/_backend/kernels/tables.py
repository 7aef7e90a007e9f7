"""What a step of `stretches.py` needs that does not depend on the state, for a few kinds of step.

A step, (4) to (8) in docs/method.md, is affine in the state f. With `feed` the factor on its
arrivals, and with the two Cauchy sums written as the matrices `gather` and `scatter`,

    B = calibration gather(f) + feed arrivals,        f' = kept f + feed source - scatter(B).
"""

from dataclasses import dataclass

from ..._base.types import Array, Host
from ..device import Device
from .cauchy import Reciprocals
from .stretches import Carrier, Stretches


@dataclass(frozen=True)
class StepTables:
    """Each array has the kinds on its first axis, and broadcasts over states on its second."""

    line: Carrier
    xi_weights: Array
    gather: Reciprocals
    calibration: Array
    arrivals: Array
    scatter: Reciprocals
    kept: Array
    source: Array

    @classmethod
    def of(
        cls, line: Carrier, stretches: Stretches, xi_weights: Array, tails: Array
    ) -> "StepTables":
        """`tails` is hc on the line, for each kind."""
        device, xp = line.device, line.device.xp
        roots = stretches.roots[:, None, :]
        gather = Reciprocals.of(device, line.heights, line.relative(roots))
        known = gather.sums(line.known[None, None, :])
        calibration = stretches.boundary(1 / (known * (roots + line.pole)), 0)
        points, inflows = stretches.poles(line.nodes, tails)
        scatter = Reciprocals.of(device, xp.imag(stretches.xi_nodes), points)
        feeding = xi_weights / stretches.xi
        sums = scatter.sums(
            xp.concat([xp.broadcast_to(xi_weights, feeding.shape), feeding], axis=1)
        )
        source = inflows * line.weights * sums[:, 1:, :]
        arrivals = stretches.boundary(0, 1)
        return cls(line, xi_weights, gather, calibration, arrivals, scatter, sums[:, :1, :], source)

    def take(self, kinds: Host) -> "StepTables":
        device = self.line.device
        calibration, arrivals, kept, source = (
            _rows(device, array, kinds)
            for array in (self.calibration, self.arrivals, self.kept, self.source)
        )
        gather, scatter = (
            Reciprocals(device, table.heights, *(_rows(device, a, kinds) for a in table.by_point))
            for table in (self.gather, self.scatter)
        )
        return StepTables(
            self.line, self.xi_weights, gather, calibration, arrivals, scatter, kept, source
        )

    def step(self, states: Array, feeds: Array) -> tuple[Array, Array]:
        """The next states and B, for `states` (kinds, states, nodes)."""
        boundaries = self.calibration * self.gather.sums(states) + feeds * self.arrivals
        drained = self.line.weights * self.scatter.sums(self.xi_weights * boundaries)
        return self.kept * states + feeds * self.source - drained, boundaries


def _rows(device: Device, array: Array, rows: Host) -> Array:
    """Consecutive rows are a view, which spares a copy of their matrices."""
    first, last = int(rows[0]), int(rows[-1])
    is_range = rows.size == 1 or (last - first == rows.size - 1 and (rows[1:] > rows[:-1]).all())
    return array[first : last + 1, ...] if is_range else device.take(array, rows)
