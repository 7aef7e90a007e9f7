"""A transform held by its values on one vertical line, s = abscissa + i omega.

The nodes are the midpoints in u of a sum over a few knees,

    u(omega) = sum of change asinh(omega / knee),

so that at each knee the number of nodes per factor e in omega grows by `change`.
The function is real, so only omega > 0 is stored.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._backend.device import Device, slices
from .._backend.elementary import as_real
from .._backend.kernels.stretches import Carrier
from .._backend.threads import quiet_product
from .._base.types import Array, Host
from .contours import taper

#: An even spacing of 1 / (12 longest) near omega = 0 puts the images far enough away; tuned.
_EVEN_SPACING = 12.0
#: The nodes thin out this many times above the highest frequency that is inverted. The knee is
#: soft, and this keeps 98% of the density there.
_THINNING = 6.0
#: A line reaches at least this many times above the highest frequency that is inverted; tuned.
_LEAST_HEADROOM = 1e5
#: Parts of the top frequency, and the part of the `sparse` density that is given up at each.
#: What lies R times below the top weighs R times what is cut off there, which is below the
#: tolerance. The midpoint rule errs by exp(-pi^2 density), so (log(R) + 3) / pi^2 nodes do.
_FADING = ((1e-7, 0.28), (3e-5, 0.22), (1e-2, 0.2))
#: A carrier is dense from this many times below the frequency at which the band fills the
#: extent. The knee is soft, and this gives 95% of the density there.
_THICKENING = 3.0
#: The spacing may be 2 pi over this multiple of the flat plus this multiple of the depth. Images of
#: the function then miss the window; tuned.
_IMAGES_PER_FLAT, _IMAGES_PER_DEPTH = 2.3, 5.5
#: Below its dense part a rough line has the spacing 1 / (this times the extent). That puts images
#: 19 extents away; tuned.
_SPACING_OF_EXTENT = 3.0
#: A deeper taper would only shut out what is below round-off: -log(eps).
_DEEPEST = 36.0
#: The nodes of another line whose rows are moved together, with their kernel in the cache; tuned.
_NODES_AT_ONCE = 128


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
        period = _IMAGES_PER_FLAT * flat + _IMAGES_PER_DEPTH * depth
        return cls(flat, depth, excess * period / (2 * math.pi), sparse)

    @property
    def width(self) -> float:
        return self.flat + 2 * self.depth

    def window(self, phases: Host) -> Host:
        return taper((phases - self.flat) / (2 * self.depth), min(self.depth, _DEEPEST))

    @property
    def resolved_phase(self) -> float:
        """The |s| x up to which the nodes follow exp(-s x): their spacing has a fifth to spare."""
        return 1.2 * self.width


@dataclass(frozen=True)
class Layout:
    """Where the nodes lie. `longest` and `shortest` are the lengths in x to be resolved."""

    abscissa: float
    band: Band
    longest: float
    shortest: float
    top: float

    @property
    def knees(self) -> list[tuple[float, float]]:
        """Frequencies, each with the change in density there: `dense`, and then `sparse`."""
        low = self._lowest_knee(self.band.dense)
        high = max(low, _THINNING * self.band.width / self.shortest)
        return [(low, self.band.dense), (high, self.band.sparse - self.band.dense)]

    def window(self, x: Host, omega: Host) -> Host:
        """The taper of (9) on the grid (x, omega)."""
        return self.band.window(x[:, None] * omega)

    def _lowest_knee(self, density: float) -> float:
        return max(1, density / _EVEN_SPACING) / self.longest

    def _count_below(self, omega: Host) -> tuple[Host, Host]:
        """u(omega) and its derivative."""
        knees, changes = np.array(self.knees).T
        ratios = np.asarray(omega)[..., None] / knees
        return np.arcsinh(ratios) @ changes, (1 / np.sqrt(1 + ratios * ratios)) @ (changes / knees)

    @property
    def _end(self) -> float:
        return max(self.top, _LEAST_HEADROOM * self.band.width / self.shortest)

    @cached_property
    def size(self) -> int:
        return math.ceil(float(self._count_below(self._end)[0]))

    def quadrature(self) -> tuple[Host, Host]:
        """Frequencies at u = 1/2, 3/2, ..., and weights for d omega / (2 pi)."""
        targets, logs = np.arange(self.size) + 0.5, math.log(self._end) + math.log(self.longest)
        # The table gives two digits, and each of Newton's steps doubles them.
        table = np.append(0, np.exp(np.arange(-3, logs + 3, 0.25))) / self.longest
        omega = np.interp(targets, self._count_below(table)[0], table)
        for _ in range(4):
            u, density = self._count_below(omega)
            omega -= (u - targets) / density
        return omega, 1 / (2 * math.pi * density)


@dataclass(frozen=True)
class CarrierLayout(Layout):
    """A line that only holds a transform, and is never inverted. It needs far fewer nodes."""

    #: Beyond this x the function has no sharp feature, so low frequencies take `plain` nodes
    #: per factor e.
    extent: float
    plain: float

    @property
    def knees(self) -> list[tuple[float, float]]:
        (low, dense), (high, thinning) = super().knees
        middle = min(max(self.band.flat / (_THICKENING * self.extent), low), high)
        return [
            (self._lowest_knee(self.plain), self.plain),
            (middle, dense - self.plain),
            (high, thinning),
            *((max(part * self.top, high), -lost * self.band.sparse) for part, lost in _FADING),
        ]


@dataclass(frozen=True)
class RoughLayout(Layout):
    """A line for a function with kinks, whose wide `band` would be dear at all frequencies.

    That band serves x from `shortest` to `extent`, beyond which there is no sharp feature. Smaller
    x, down to `least`, keep the frequencies of `shortest`, or those of the `gentle` band if higher.
    """

    extent: float
    gentle: Band
    least: float

    @property
    def knees(self) -> list[tuple[float, float]]:
        (low, dense), (high, _) = super().knees
        middle = min(max(dense / (_SPACING_OF_EXTENT * self.extent), low), high)
        gentle = min(self.gentle.dense, dense)
        last = max(high, _THINNING * self.gentle.width / self.least)
        return [
            (self._lowest_knee(gentle), gentle),
            (middle, dense - gentle),
            (high, gentle - dense),
            (last, self.band.sparse - gentle),
        ]

    @property
    def _end(self) -> float:
        return max(super()._end, _LEAST_HEADROOM * self.gentle.width / self.least)

    def window(self, x: Host, omega: Host) -> Host:
        flat = np.maximum(self.band.flat / np.maximum(x, self.shortest), self.gentle.flat / x)
        depth = np.maximum(self.band.depth / np.maximum(x, self.shortest), self.gentle.depth / x)
        windows = np.empty((x.size, omega.size))
        is_small = x < self.shortest
        windows[~is_small] = super().window(x[~is_small], omega)
        positions = (omega - flat[is_small, None]) / (2 * depth[is_small, None])
        windows[is_small] = taper(positions, min(self.gentle.depth, _DEEPEST))
        return windows


class Line:
    """Nodes on a device. Values along it are carried multiplied by the quadrature `weights`."""

    def __init__(self, device: Device, layout: Layout) -> None:
        self.device, self.layout = device, layout
        self.omega, weights = layout.quadrature()
        # A transform falls like 1 / s, so the nodes beyond the last form a geometric series.
        weights[-1] /= -math.expm1(-1 / sum(change for _, change in layout.knees))
        self.host_nodes, self.host_weights = layout.abscissa + 1j * self.omega, weights
        self.nodes, self.weights = device.put(self.host_nodes), device.put_complex(weights)
        self._pole = float(1 / math.sqrt(layout.longest * layout.shortest) - layout.abscissa)
        self._known = weights / (self.host_nodes + self._pole)

    @cached_property
    def carrier(self) -> Carrier:
        """The line as the kernels take it."""
        abscissa, longest = float(self.layout.abscissa), float(self.layout.longest)
        heights, known = map(self.device.put, (-self.omega * longest, self._known))
        return Carrier(
            self.device, self.nodes, self.weights, heights, known, abscissa, longest, self._pole
        )

    def continuation(self, points: Host) -> Host:
        """Rows for the real parts of f at `points`, followed by rows for the imaginary parts."""
        upper = 1 / (points[:, None] - self.host_nodes)
        lower = 1 / (points[:, None] - self.host_nodes.conj())
        known = self._known
        factors = 1 / ((upper @ known + lower @ known.conj()) * (points + self._pole))[:, None]
        upper, lower = factors * upper, (factors * lower).conj()
        return np.concatenate([upper + lower, -1j * (upper - lower)])

    def transferred(self, rows: Host, other: "Line") -> Host:
        """Rows for the nodes of `other`, at the same abscissa, as rows for these nodes.

        On the line itself Cauchy's kernel is real: with g the weighted values, the sum at the
        height y is that of 2 (omega Im g - i y Re g) / (y^2 - omega^2).
        """
        used, omega = _used(rows), self.omega * self.layout.longest
        known = np.array([self._known.real, omega * self._known.imag]).T
        real, imag = np.zeros((2, len(rows), omega.size))
        for part in slices(int(used.max()), _NODES_AT_ONCE):
            y = other.omega[part] * self.layout.longest
            kernel = 1 / ((y[:, None] - omega) * (y[:, None] + omega))
            even, odd = (kernel @ known).T
            unit = (odd - 1j * y * even) * (other.host_nodes[part] + self._pole)
            own = slice(
                np.flatnonzero(used > part.start)[-1] + 1
            )  # a large x has no high frequency
            scaled = rows[own, part] * (other.host_weights[part] / unit)
            real[own] += (y * scaled.imag) @ kernel
            imag[own] += (1.0 * scaled.real) @ kernel
        return real - 1j * omega * imag

    def inversion(self, x: Host) -> Host:
        """Rows r such that exp(-abscissa x) f(x) = Re(r @ weighted), for x > 0."""
        window = self.layout.window(x, self.omega)
        rows, is_kept = np.zeros(window.shape, dtype=complex), window > 0
        # With u = tan(phase / 2), exp(i phase) = (1 - u^2 + 2 i u) / (1 + u^2): one call for two.
        u = np.tan(np.outer(x, self.omega / 2)[is_kept])
        factors = 2 * window[is_kept] / (1 + u * u)
        rows.real[is_kept], rows.imag[is_kept] = factors * (1 - u * u), factors * 2 * u
        return rows

    def moments(self, orders: Host) -> Host:
        """Rows for E X^k = k! (1 / 2 pi) integral f(s) / (-s)^k d omega, with abscissa < 0."""
        factorials = np.array([float(math.factorial(int(k))) for k in orders])
        return 2 * factorials[:, None] * (-1 / self.host_nodes) ** orders[:, None]

    def reader(self, rows: Host) -> Array:
        """`rows` as one real matrix (rows, 2 nodes) on the device, for `read`."""
        return self.device.put(as_real(rows.conj()))

    def read(self, weighted: Array, reader: Array) -> Array:
        """Re(rows @ weighted) for each function (functions, nodes)."""
        if self.device.is_host:
            return quiet_product(as_real(weighted), reader.T)
        return as_real(weighted) @ self.device.xp.matrix_transpose(reader)


def _used(rows: Host) -> Host:
    """The length of each row, without the zeros at its end."""
    return rows.shape[1] - np.argmax(rows.real[:, ::-1] != 0, axis=1)
