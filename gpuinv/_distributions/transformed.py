"""A single continuous law that is known by its transform."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from .._backend.device import HOST, Device
from .._base.accuracy import ROUND_OFF, Estimate, Tolerance
from .._base.types import EPS, Array, Host
from .._inversion import chebyshev
from .._inversion.circles import on_best_circles
from .._inversion.rules import TimeAxis
from .._inversion.tensor import SLOW, Transform, invert_on_grid
from . import tilts
from .goal import Goal, Kind, convert, logarithm, scatter
from .jumps import Jumps
from .octaves import extrapolated
from .single import SOLVED_COST, SingleLaw
from .smooth import Smooth

#: Below this x the nodes of a contour would overflow, so it counts as 0.
_LEAST_X = 1e-250
#: The largest shift of a contour. Under a tilt it is less, because near the pole that ends the
#: strip hc has lost digits already. Both were tuned.
_SHIFT, _TILTED_SHIFT = 5.0, 2.0
#: Nats that a tilt may lose against the best one, so that points can share it; tuned.
_SLACK = 2.0
#: A slow convergence that ends below this error is put down to round-off; tuned.
_ROUND_OFF_LEVEL = 1e-11
#: The log of the largest transform that is used, with room below overflow at 709.
_LARGEST_LOG = 690.0
#: Tails that are differentiated or integrated are taken to round-off.
_TO_ROUND_OFF = Tolerance(1e-13)
#: The nodes for a slope at 0, and the widths that are tried, in units of the scale; tuned.
_SLOPE_ORDER, _WIDTHS = 20, 8.0 ** -np.arange(5)
#: A slope above the first value, in units of the scale, that grows by the second factor from each
#: width to the next is infinite. That tells x^-0.01 from a constant.
_LEAST_SLOPE, _UNBOUNDED = 1e-6, 1.02
#: Gauss nodes on an octave of a moment, and the octaves below and above the scale: from 3e-14 to
#: 3e10 times that. An octave counts while its relative error is below the last value.
_GAUSS_ORDER, _OCTAVES_BELOW, _OCTAVES_ABOVE, _TRUSTED = 16, 45, 35, 1e-2

ROUGH = (
    "A service time with a jump or a kink (constant, uniform or sampled), or one that is nearly "
    "constant, makes the inversion converge slowly. Ask for a looser tolerance."
)


class Transformed(Smooth, SingleLaw):
    """Subclasses give `tail_transform` and `moments`. Tails, densities and tilts follow."""

    def _nodes(self, domain: Kind, rows: Host, x: Host, wanted: Host, goal: Goal) -> Estimate:
        """One inversion in x. The value at 0 comes from the atom there, or from a limit."""
        x, parts = np.where(x < _LEAST_X, 0, x), []
        if x[0] == 0:
            at_zero = Estimate(np.array([1 - self.mass_at_zero]), np.array([4 * EPS]))
            at_zero = self.density_at_zero() if domain == "density" else at_zero
            parts.append((x == 0, convert("sf", domain, at_zero) if domain == "logsf" else at_zero))
        if domain == "logsf":
            parts += self._tilted(x, goal)
        elif x[-1] > 0:
            function = self.tail_transform if domain == "sf" else self._density_transform
            parts.append((x > 0, self._invert(Transform(function, cost=self.cost), x[x > 0], goal)))
        value, error, cause = scatter(x.shape, parts, np.nan)
        if cause == SLOW:
            cause = ROUGH if self.is_rough or error.max() > _ROUND_OFF_LEVEL else ROUND_OFF
        return Estimate(value[None, :], error[None, :], cause)

    def _invert(
        self, transform: Transform, x: Host, goal: Goal, is_tilted: bool = False
    ) -> Estimate:
        """A tilt lifts early ripples, which can leak into two attempts alike."""
        found = invert_on_grid(
            transform,
            [TimeAxis(x)],
            goal.device,
            goal.allowed,
            rough=self.is_rough,
            wary=is_tilted and self.cost < SOLVED_COST,
            largest_shift=_TILTED_SHIFT if is_tilted else _SHIFT,
        )
        return Estimate(found.value[:, 0], found.error[:, 0], found.cause)

    def _jumps(self, rows: Host) -> Iterator[Jumps]:
        yield Jumps(self.point_masses.without_zero())

    def _density_transform(self, s: Array) -> Array:
        return self.stieltjes(s) - self.mass_at_zero

    def _tilted(self, x: Host, goal: Goal) -> list[tuple[Host, Estimate]]:
        """log sf at x > 0, by inverting exp(theta x) sf(x) for a few theta: (points, logs) each."""
        bounds, parts = self._chernoff(x[:1]), []
        assert bounds
        inner = goal.to(Tolerance(0, goal.relative))
        for choice, served in bounds.cover(x, (x > 0)[None, :], slack=_SLACK):
            theta, log_size = float(bounds.thetas[choice]), float(bounds.logs[0, choice])
            tilted = partial(self._tilted_transform, theta, math.exp(-log_size))
            points = x[served[0]]
            found = self._invert(Transform(tilted, cost=self.cost), points, inner, is_tilted=True)
            parts.append((served[0], logarithm(found, log_size - theta * points)))
        return parts

    def _tilted_transform(self, theta: float, factor: float, s: Array) -> Array:
        return factor * self.tail_transform(s - theta)

    def _chernoff(self, rows: Host) -> tilts.Chernoff | None:
        if not self.decay:
            return None
        thetas = tilts.ladder(self.decay, self.scale)
        logs = np.log(self.tail_transform(-thetas + 0j).real)
        usable = np.logical_and.accumulate(logs < _LARGEST_LOG)
        return tilts.Chernoff(thetas[usable], logs[None, usable]) if usable.sum() > 1 else None

    def density_at_zero(self) -> Estimate:
        """The slope at 0 of interpolants of the tail, on ever shorter intervals."""
        goal = Goal(HOST, _TO_ROUND_OFF.allowed)
        widths = self.scale * _WIDTHS
        x = chebyshev.sample_points(0 * widths, widths, _SLOPE_ORDER)
        tails = self.pairs("sf", np.zeros(x.size), x.ravel(), goal).value.reshape(x.shape)
        degrees = np.arange(_SLOPE_ORDER)
        # -T_k'(-1) = (-1)^k k^2
        series = tails @ chebyshev.analysis(_SLOPE_ORDER)
        slopes = series @ ((-1) ** degrees * degrees**2) * 2 / widths
        keeps_growing = np.all(slopes[1:] > _UNBOUNDED * slopes[:-1])
        grows_faster = np.all(np.diff(slopes, 2) > 0)
        if keeps_growing and grows_faster and slopes[0] > _LEAST_SLOPE / self.scale:
            return Estimate(np.array([np.inf]), np.zeros(1))
        errors = 2 * np.abs(np.diff(slopes))
        best = int(np.argmin(errors))
        cause = "The density is not smooth at 0; ask for a small x > 0."
        return Estimate(slopes[best, None], errors[best, None], cause)

    def _moment_by_quadrature(self, order: int, goal: Goal) -> Estimate:
        """The integral of k x^(k-1) sf(x), by octaves, for as long as the tail has digits."""
        nodes, weights = special.roots_legendre(_GAUSS_ORDER)
        starts = self.scale * 2.0 ** np.arange(-_OCTAVES_BELOW, _OCTAVES_ABOVE)[:, None]
        x = starts * (3 + nodes) / 2
        tails = self.pairs("sf", np.zeros(x.size), x.ravel(), goal.to(_TO_ROUND_OFF))
        factors = order * x ** (order - 1) * starts / 2
        octaves, errors, _ = tails.reshaped(*x.shape).mapped(lambda a: (factors * a) @ weights)
        is_trusted, least = np.append(errors < _TRUSTED * octaves, False), _OCTAVES_BELOW - 1
        kept = least + int(np.argmin(is_trusted[least:]))
        return extrapolated(octaves[:kept].sum(), octaves[:kept], kept - 1, errors[:kept].sum())


def taylor_moment(law: SingleLaw, order: int, radius: float, device: Device) -> Estimate:
    """E X^k = k! (-1)^(k-1) [s^(k-1)] hc(s), by Cauchy's formula on circles within `radius`."""
    transform = Transform(lambda z: law.tail_transform(-radius * z), cost=law.cost)

    def allowed(value: Host, _: Host) -> Host:
        return _TO_ROUND_OFF.atol * np.abs(value)

    found, _ = on_best_circles(transform, device, np.array([order - 1]), allowed, 0.0)
    factor = math.exp(math.lgamma(order + 1) - (order - 1) * math.log(radius))
    return Estimate(factor * found.value[0], factor * found.error[0], found.cause)
