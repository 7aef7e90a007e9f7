"""From weighted transforms on a line to tails and densities: (9) in docs/method.md."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from ...._backend.device import HOST, device_of
from ...._base.types import Array, Host
from ...._distributions.jumps import PointMasses
from ...._distributions.single import SingleLaw
from ...._inversion.line import Line
from ...._inversion.quadrature import Rule
from ...._laws.atoms import Atoms
from ...core.schedule import per_work
from ..march.scaling import Kinds
from ..march.step import March
from ..plan.solver import Solver

#: The points on which a range's kinks are fitted. A kink between two leaves 1e-7 of its effect.
_POINTS_PER_RANGE = 1024
#: The line reaches at least this many times above 1 / x, for any x that is read from it. The part
#: of a tail that lies beyond is then far below the tolerance, unless the tail is singular at 0.
_LEAST_HEADROOM = 1e4


class InvertingRows(NamedTuple):
    """Re(`matrix` @ weighted f) is a function at some x, but for the kinks that the band rounds.

    `gaps` (laws, x) is what the band leaves out of the kinks of each law, for the strength 1.
    """

    matrix: Host
    gaps: Host | None


class Inverter:
    """The rows that read one line. They give each function times exp(-abscissa x)."""

    def __init__(self, solver: Solver, march: March) -> None:
        self.solver, self.line, self.resolution = solver, march.line, march.resolution
        self._laws = march.schedule.laws
        self._last: tuple[bytes, InvertingRows] | None = None

    @property
    def least_x(self) -> float:
        """The least x > 0 that is resolved. A smooth law's rows get a line of their own."""
        if self.solver.demand.is_rough:
            return self.solver.lengths.least
        return _LEAST_HEADROOM / float(self.line.omega[-1])

    @cached_property
    def busy(self) -> Host:
        """The row for P(W > 0), the limit of s f(s), which it takes from the last node.

        In an outage the limit may be approached too slowly for that.
        """
        row = np.zeros((1, self.line.omega.size), dtype=complex)
        row[0, -1] = self.line.host_nodes[-1] / self.line.host_weights[-1]
        return row

    def tails(self, x: Host) -> InvertingRows:
        """For x >= 0. The blocks of a batch ask for the same x in turn, so the last is kept."""
        last = self._last  # another thread may replace it
        if not last or last[0] != x.tobytes():
            last = self._last = x.tobytes(), self._tails(x)
        return last[1]

    def _tails(self, x: Host) -> InvertingRows:
        is_zero = self.solver.problem.is_zero(x)
        matrix = np.zeros((x.size, self.line.omega.size), dtype=complex)
        matrix[is_zero] = self.busy
        if is_zero.all():
            return InvertingRows(matrix, None)
        fine = self._fine_line(x[~is_zero])
        matrix[~is_zero] = self._folded(fine.inversion(x[~is_zero]), fine)
        return InvertingRows(matrix, self._gaps(matrix, x) if self.has_kinks else None)

    def densities(self, x: Host) -> Host:
        """For x > 0. The density has the transform P(W > 0) - s f(s)."""
        fine = self._fine_line(x)
        rows = fine.inversion(x)
        matrix = self._folded(-fine.host_nodes * rows, fine)
        return matrix + (rows @ fine.host_weights).real[:, None] * self.busy

    def moments(self, order: int, reaches: Host) -> Host:
        """For each reach X, the row for the integral of k x^(k-1) P(W > x) up to X: (18).

        It begins a service time left of 0, where the tail is 0, so that the band cuts no jump.
        """
        x = np.append(-self.solver.problem.scale, reaches)
        fine = self._fine_line(np.abs(x))
        s, series = fine.host_nodes, np.zeros((x.size, fine.omega.size), dtype=complex)
        # The antiderivative of k x^(k-1) exp(s x) is exp(s x) times this sum.
        for j in range(order):
            factor = (-1) ** j * math.perm(order, j + 1)
            series += factor * x[:, None] ** (order - 1 - j) / s ** (j + 1)
        rows = fine.inversion(np.abs(x))
        rows[0] = rows[0].conj()
        rows *= series * np.exp(s.real * x[:, None])
        return self._folded(rows[1:] - rows[0], fine)

    def _fine_line(self, x: Host) -> Line:
        """A line with the nodes that inverting at `x` takes. It may be the carried one."""
        layout = self.solver.inversion_layout(self.resolution, float(x.min()))
        return self.line if layout == self.line.layout else Line(HOST, layout)

    def _folded(self, rows: Host, fine: Line) -> Host:
        return rows if fine is self.line else self.line.transferred(rows, fine)

    @cached_property
    def _atoms(self) -> list[PointMasses]:
        return [law.point_masses.without_zero() for law in self._laws]

    @cached_property
    def has_kinks(self) -> bool:
        """Whether the kinks of (15) are taken out. Under a tilt they are left in."""
        if self.line.layout.abscissa < 0 or not self.solver.problem.is_rough:
            return False
        return any(atoms.values.size for atoms in self._atoms)

    @cached_property
    def _kink_transforms(self) -> Host:
        """For each law, the weighted transform of E min(S, x) over its atoms: hc(s) / s."""
        s, phase = self.line.host_nodes, self.line.layout.band.resolved_phase
        tails = np.zeros((len(self._atoms), s.size), dtype=complex)
        for law, (values, masses) in enumerate(self._atoms):
            if values.size:
                tails[law] = masses.sum() * Atoms(values, masses).resolved_tail_transform(s, phase)
        return tails * self.line.host_weights / s

    def _gaps(self, matrix: Host, x: Host) -> Host:
        """E min(S, x) less its inversion: (15) in docs/method.md."""
        exact = np.array([_limited_means(atoms, x) for atoms in self._atoms])
        inverted = (self._kink_transforms @ matrix.T).real
        return np.where(x > 0, exact * np.exp(-self.line.layout.abscissa * x) - inverted, 0)

    def smoothed_kinks(self, near: Host, far: Host, rule: Rule) -> Host:
        """What to add to the gaps at the nodes of Gauss's `rule` on each range of x.

        With that, the rule sees the polynomial that is closest to E min(S, x), and so integrates
        its kinks against any smooth weight. The shape is (laws, ranges times nodes).
        """
        fine = (np.arange(_POINTS_PER_RANGE) + 0.5) / _POINTS_PER_RANGE
        at_fine, at_nodes = (legvander(2 * u - 1, rule.order - 1) for u in (fine, rule.fractions))
        # The midpoints are no exact rule, so the fit is by least squares.
        projection = np.linalg.solve(at_fine.T @ at_fine, at_fine.T).T @ at_nodes.T
        x, points = rule.between(near, far), near[:, None] + (far - near)[:, None] * fine
        changes = [
            _limited_means(atoms, points) @ projection - _limited_means(atoms, x)
            for atoms in self._atoms
        ]
        return np.reshape(changes * np.exp(-self.line.layout.abscissa * x), (len(changes), -1))

    def joined(self, job: SingleLaw, rows: Host) -> tuple[Host, Host]:
        """`rows` for W + S: those that act on the transform of W, and what the job adds alone."""
        s, phase = self.line.host_nodes, self.line.layout.band.resolved_phase
        tails = job.resolved_tail_transform(s, phase)
        return rows * (1 - s * tails), (rows @ (tails * self.line.host_weights)).real


def kink_strengths(kinds: Kinds, busy: Array, whole: Host) -> Array:
    """-(rate / c) P(W = 0), from `busy`, which is P(W > 0) or its integral, and the same of 1."""
    loads = per_work(kinds.rates, kinds.speeds)
    device = device_of(busy)
    return device.put(loads) * busy - device.put(loads * whole)


def _limited_means(atoms: PointMasses, x: Host) -> Host:
    """The sum of mass min(value, x)."""
    values, masses = atoms
    below = np.searchsorted(values, x)
    passed = np.append(0, np.cumsum(masses * values))
    beyond = np.append(np.cumsum(masses[::-1])[::-1], 0)
    return passed[below] + x * beyond[below]
