"""A transform held by its values on one vertical line, s = abscissa + i omega.

The nodes are the midpoints in u of

    u(omega) = dense asinh(omega / low) - (dense - sparse) asinh(omega / high),

so there are `dense` of them per factor e between `low` and `high`, and `sparse` above.
The function is real, so only omega > 0 is stored.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._backend.cauchy import cauchy_sum
from .._backend.device import HOST, Device
from .._base.types import Array, Host
from .contours import taper


@dataclass(frozen=True)
class Band:
    """The resolution of a line: at x it keeps frequencies up to flat / x whole.

    They end at `width` / x. The taper in between lets what is x away leak in by exp(-depth).
    """

    flat: float
    depth: float
    dense: float
    sparse: float

    @classmethod
    def for_inversion(cls, flat: float, depth: float, sparse: float, excess: float = 1.0) -> "Band":
        """Dense enough that images of the function, 2 pi / spacing away, miss the window."""
        return cls(flat, depth, excess * (2.3 * flat + 5.5 * depth) / (2 * math.pi), sparse)

    @property
    def width(self) -> float:
        return self.flat + 2 * self.depth


@dataclass(frozen=True)
class Layout:
    """Where the nodes lie. `longest` and `shortest` are the lengths in x to be resolved."""

    abscissa: float
    band: Band
    longest: float
    shortest: float
    top: float

    def _count_below(self, omega: Host) -> tuple[Host, Host]:
        """u(omega) and its derivative."""
        dense, thinning = self.band.dense, self.band.dense - self.band.sparse
        # An even spacing of 1 / (12 longest) puts the images far enough away.
        low = max(1, dense / 12) / self.longest
        high = max(low, 6 * self.band.width / self.shortest)
        u = dense * np.arcsinh(omega / low) - thinning * np.arcsinh(omega / high)
        return u, dense / np.hypot(omega, low) - thinning / np.hypot(omega, high)

    @property
    def size(self) -> int:
        top = max(self.top, 1e5 * self.band.width / self.shortest)
        return math.ceil(float(self._count_below(top)[0]))

    def quadrature(self, offset: float = 0.5) -> tuple[Host, Host]:
        """Frequencies at u = offset, offset + 1, ..., and weights for d omega / (2 pi)."""
        targets = np.arange(self.size) + offset
        table = np.append(0, np.exp(np.arange(-8, 180, 0.25))) / self.longest
        omega = np.interp(targets, self._count_below(table)[0], table)
        for _ in range(5):
            u, density = self._count_below(omega)
            omega -= (u - targets) / density
        return omega, 1 / (2 * math.pi * self._count_below(omega)[1])


class Line:
    """Nodes on a device. Values along it are carried multiplied by the quadrature `weights`."""

    def __init__(self, device: Device, layout: Layout) -> None:
        self.device, self.layout = device, layout
        self.omega, weights = layout.quadrature()
        # A transform falls like 1 / s, so the nodes beyond the last form a geometric series.
        weights[-1] /= -math.expm1(-1 / layout.band.sparse)
        self.host_nodes, self.host_weights = layout.abscissa + 1j * self.omega, weights
        self.nodes, self.weights = device.put(self.host_nodes), device.put_complex(weights)
        self.heights = device.put(-self.omega * layout.longest)
        self._pole = float(1 / math.sqrt(layout.longest * layout.shortest) - layout.abscissa)
        self._known = (self.weights / (self.nodes + self._pole))[None, None, :]

    def relative(self, points: Array) -> Array:
        """Points as `cauchy_sum` takes them, free of the unit of length."""
        return (points - float(self.layout.abscissa)) * float(self.layout.longest)

    def normaliser(self, points: Array) -> Array:
        """The factor that turns a Cauchy sum at `points` into Cauchy's formula.

            f(p) = (1 / 2 pi) integral f(s) / (p - s) d omega

        Near the line the midpoint rule errs by a factor that is the same for every f, so
        calibrating on the known function 1 / (s + pole) removes it.
        """
        xp = self.device.xp
        flat = xp.reshape(self.relative(points), (1, -1))
        sums = cauchy_sum(self.device, self._known, self.heights, flat)
        return 1 / (xp.reshape(sums, points.shape) * (points + self._pole))

    def continued(self, weighted: Array, points: Array) -> Array:
        """Functions (batch, nodes) at points (batch, n) right of the line."""
        xp = self.device.xp
        known = xp.broadcast_to(self._known[0, ...], weighted.shape)
        rows = xp.stack([weighted, known], axis=1)
        sums = cauchy_sum(self.device, rows, self.heights, self.relative(points))
        return sums[:, 0, :] / (sums[:, 1, :] * (points + self._pole))

    def continuation(self, points: Host) -> Host:
        """Rows for the real parts of f at `points`, followed by rows for the imaginary parts."""
        upper, lower = (
            1 / (points[:, None] - s) for s in (self.host_nodes, self.host_nodes.conj())
        )
        known = self.host_weights / (self.host_nodes + self._pole)
        factors = 1 / ((upper @ known + lower @ known.conj()) * (points + self._pole))[:, None]
        upper, lower = factors * upper, (factors * lower).conj()
        return np.concatenate([upper + lower, -1j * (upper - lower)])

    def transferred(self, rows: Host, other: "Line") -> Host:
        """Rows for the nodes of `other`, at the same abscissa, as rows for these nodes."""
        used = _used(rows)
        rows, total = rows[:, :used] * other.host_weights[:used], 0.0
        for part in HOST.tiles(used, self.omega.size, least=128):
            # A real product, with the complex matrix viewed as pairs of columns.
            matrix = self.continuation(other.host_nodes[part]).view(float)
            total = total + np.hstack([rows[:, part].real, -rows[:, part].imag]) @ matrix
        return np.asarray(total).view(complex)

    def inversion(self, x: Host) -> Host:
        """Rows r such that exp(-abscissa x) f(x) = Re(r @ weighted), for x > 0."""
        band, phase = self.layout.band, x[:, None] * self.omega
        window = taper((phase - band.flat) / (2 * band.depth), min(band.depth, 36.0))
        rows = np.zeros(phase.shape, dtype=complex)
        kept = window > 0
        rows[kept] = 2 * window[kept] * np.exp(1j * phase[kept])
        return rows

    def moments(self, orders: Host) -> Host:
        """Rows for E X^k = k! (1 / 2 pi) integral f(s) / (-s)^k d omega, with abscissa < 0."""
        factorials = np.array([float(math.factorial(int(k))) for k in orders])
        return 2 * factorials[:, None] * (-1 / self.host_nodes) ** orders[:, None]

    def reader(self, rows: Host) -> tuple[int, Array]:
        """How many nodes `rows` use, and `rows` as one real matrix for `read`."""
        used = _used(rows)
        rows = rows[:, :used]
        return used, self.device.put(np.concatenate([rows.real, -rows.imag], axis=1).T)

    def read(self, weighted: Array, reader: Array) -> Array:
        xp = self.device.xp
        return xp.concat([xp.real(weighted), xp.imag(weighted)], axis=-1) @ reader


def _used(rows: Host) -> int:
    return int(np.flatnonzero(rows.any(axis=0)).max(initial=0)) + 1
