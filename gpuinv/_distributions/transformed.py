"""A single continuous law that is known by its transform."""

import math
from functools import partial

import numpy as np
from scipy import special

from .._backend.device import HOST, Device
from .._base.accuracy import ROUND_OFF, Estimate, Tolerance
from .._base.types import EPS, Array, Host
from .._inversion import chebyshev
from .._inversion.circles import coefficients
from .._inversion.rules import TimeAxis
from .._inversion.tensor import SLOW, Transform, invert_on_grid
from . import tilts
from .atoms import is_multiple, step_of_atoms
from .distribution import Distribution
from .job import Job, Kind, convert, logarithm, scatter
from .smooth import Smooth
from .tail_fit import extrapolated

ROUGH = (
    "A service time with a jump or a kink (constant, uniform or sampled), or one that is nearly "
    "constant, makes the inversion converge slowly. Ask for a looser tolerance."
)


class Transformed(Smooth, Distribution):
    def _nodes(self, domain: Kind, rows: Host, x: Host, wanted: Host, job: Job) -> Estimate:
        # So close to 0 the nodes of a contour would overflow.
        x, parts = np.where(x < 1e-250, 0, x), []
        if x[0] == 0:
            at_zero = Estimate(np.array([1 - self._mass_at_zero]), np.array([4 * EPS]))
            at_zero = self._density_at_zero() if domain == "density" else at_zero
            parts.append((x == 0, convert("sf", domain, at_zero) if domain == "logsf" else at_zero))
        if domain == "logsf":
            parts += self._tilted(x, job)
        elif x[-1] > 0:
            function = self._tail_transform if domain == "sf" else self._density_transform
            parts.append((x > 0, self._invert(Transform(function, cost=self._cost), x[x > 0], job)))
        value, error, cause = scatter(x.shape, parts, np.nan)
        if cause == SLOW:
            cause = ROUGH if self._is_rough or error.max() > 1e-11 else ROUND_OFF
        return Estimate(value[None, :], error[None, :], cause)

    def _invert(self, transform: Transform, x: Host, job: Job, shift: float = 5.0) -> Estimate:
        axes = [TimeAxis(x)]
        found = invert_on_grid(
            transform, axes, job.device, job.allowed, rough=self._is_rough, largest_shift=shift
        )
        return Estimate(found.value[:, 0], found.error[:, 0], found.cause)

    def _jumps_of_sums(self, x: Host) -> tuple[Host, float] | None:
        """`_jumps` for a law that is a sum of its leaves."""
        step = step_of_atoms([self])
        return (is_multiple(x[None, :], step), step) if step else None

    def _density_transform(self, s: Array) -> Array:
        return self._stieltjes(s) - self._mass_at_zero

    def _tilted(self, x: Host, job: Job) -> list[tuple[Host, Estimate]]:
        bounds, parts = self._chernoff(x[:1]), []
        assert bounds
        inner = job.to(Tolerance(0, job.relative))
        for choice, served in bounds.groups(x, (x > 0)[None, :], slack=2.0):
            theta, log_size = float(bounds.thetas[choice]), float(bounds.logs[0, choice])
            tilted = partial(self._tilted_transform, theta, math.exp(-log_size))
            points = x[served[0]]
            # Near the pole that ends the strip, hc has lost digits already.
            found = self._invert(Transform(tilted, cost=self._cost), points, inner, shift=2.0)
            parts.append((served[0], logarithm(found, log_size - theta * points)))
        return parts

    def _tilted_transform(self, theta: float, factor: float, s: Array) -> Array:
        return factor * self._tail_transform(s - theta)

    def _chernoff(self, rows: Host) -> tilts.Chernoff | None:
        if not self._decay:
            return None
        thetas = tilts.ladder(self._decay, self._scale)
        logs = np.log(self._tail_transform(-thetas + 0j).real)
        usable = np.logical_and.accumulate(logs < 690)
        return tilts.Chernoff(thetas[usable], logs[None, usable]) if usable.sum() > 1 else None

    def _density_at_zero(self) -> Estimate:
        """The slope at 0 of interpolants of the tail, on ever shorter intervals."""
        job = Job(HOST, Tolerance(1e-13).allowed)
        widths = self._scale * 8.0 ** -np.arange(5)
        x = chebyshev.sample_points(0 * widths, widths, 20)
        tails = self._pairs("sf", np.zeros(x.size), x.ravel(), job).value.reshape(x.shape)
        degrees = np.arange(20)
        slopes = tails @ chebyshev.analysis(20) @ ((-1) ** degrees * degrees**2) * 2 / widths
        if (
            np.all(slopes[1:] > 1.02 * slopes[:-1])
            and np.all(np.diff(slopes, 2) > 0)
            and slopes[0] > 1e-6 / self._scale
        ):
            return Estimate(np.array([np.inf]), np.zeros(1))
        errors = 2 * np.abs(np.diff(slopes))
        best = int(np.argmin(errors))
        cause = "The density is not smooth at 0; ask for a small x > 0."
        return Estimate(slopes[best, None], errors[best, None], cause)

    def _moment_by_quadrature(self, order: int, job: Job) -> Estimate:
        """The integral of k x^(k-1) sf(x), by octaves, for as long as the tail has digits."""
        nodes, weights = special.roots_legendre(16)
        starts = self._scale * 2.0 ** np.arange(-45, 35)[:, None]
        x = starts * (3 + nodes) / 2
        tails = self._pairs("sf", np.zeros(x.size), x.ravel(), job.to(Tolerance(1e-13)))
        factors = order * x ** (order - 1) * starts / 2
        octaves, errors = ((factors * part.reshape(x.shape)) @ weights for part in tails[:2])
        kept = int(np.argmin(np.append(errors < 1e-2 * octaves, False)[44:])) + 44
        return extrapolated(octaves[:kept].sum(), octaves[:kept], kept - 1, errors[:kept].sum())


def taylor_moment(law: Distribution, order: int, radius: float, device: Device) -> Estimate:
    """E X^k = k! (-1)^(k-1) [s^(k-1)] hc(s), by Cauchy's formula on circles within `radius`."""
    transform = Transform(lambda z: law._tail_transform(-radius * z), cost=law._cost)
    found, _ = coefficients(
        transform, device, np.array([order - 1]), lambda value, _: 1e-13 * np.abs(value), 0.0
    )
    factor = math.exp(math.lgamma(order + 1) - (order - 1) * math.log(radius))
    return Estimate(factor * found.value[0], factor * found.error[0], found.cause)
