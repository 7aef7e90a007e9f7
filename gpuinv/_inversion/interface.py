"""`invert`, `invert_laplace` and `invert_gf`: inversion of a user's own transform."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack, final

import numpy as np

from .._backend.callables import UserTransform
from .._backend.calls import Call, Options, compute
from .._backend.cards import Card
from .._backend.device import HOST, device_of
from .._backend.memory import reserve
from .._base import checks, effort
from .._base.accuracy import DEFAULT_ATOL, Estimate, finite_size, warn_missed
from .._base.types import TINY, Array, Host
from . import circles, laguerre
from .coefficients import coefficients
from .impulses import without_impulse
from .panels import Panels, Surface, distinct, fit
from .rules import IndexAxis, TimeAxis
from .tensor import MOST_NODES, Axis, Transform, invert_on_grid, size_of_inverse

#: The default tolerance, as a part of the size of f.
_DEFAULT = DEFAULT_ATOL
#: The fewest nodes that a discrete and a continuous axis take, for a refusal before any work.
_FEWEST_ON_CIRCLE, _FEWEST_ON_LINE = 6.0, 40.0
#: The usual nodes for the times within a factor 2, and for each index up to the largest; measured.
_NODES_PER_OCTAVE, _NODES_PER_INDEX = 150.0, 3.0
#: Where a transform is first tried. Seven is unlikely to be the length of one of its own axes.
_TRIALS = np.array([1 + 0.7j, 1.3 - 1.1j, 0.8 + 0.2j, 2 + 3j, 1.7 + 11j, 5 - 2j, 30 + 50j])
#: The radii that are tried for a circle. Each loses under a digit in ten powers; the last is 3e-12.
_RADII = 0.8 ** np.arange(120)
#: Bytes for each value of the result, with its error and their temporaries; estimated.
_BYTES_PER_VALUE = 40
#: A circle is tested for no larger index than this, with so many nodes for each; tuned.
_LARGEST_TESTED_INDEX, _TEST_NODES_PER_INDEX = 4096, 20


@final
@dataclass(frozen=True, eq=False)
class Continuous:
    """A Laplace variable of `invert`, and the points t at which the inverse is wanted.

    `abscissa` must be no less than the real part of any singularity in this variable.

    >>> print(round(gi.invert(lambda s: 1 / (s - 1), gi.Continuous(1.0, abscissa=1)), 8))
    2.71828183
    """

    points: Any
    abscissa: float = 0.0

    def __post_init__(self) -> None:
        abscissa = checks.number("abscissa", self.abscissa)
        checks.require("abscissa", abscissa, math.isfinite(abscissa), "finite")
        object.__setattr__(self, "abscissa", abscissa)


@final
@dataclass(frozen=True, eq=False)
class Discrete:
    """A generating-function variable of `invert`, and the whole numbers n that are wanted.

    >>> gi.invert(lambda z: (1 + z) ** 4, gi.Discrete([1, 2])).round(8)
    array([4., 6.])
    """

    points: Any


Variable = Continuous | Discrete


def invert_laplace(
    F: Callable[..., Any],
    t: Any,
    *,
    method: str = "euler",
    abscissa: float = 0.0,
    args: Sequence[Any] = (),
    **options: Unpack[Options],
) -> Any:
    """f(t), from F(s) = integral of exp(-s t) f(t) dt over t > 0.

    Parameters
    ----------
    F
        Called as ``F(s, *args)``. It may be complex-, vector- or matrix-valued (trailing
        axes), and may take only scalars or only NumPy arrays.
    t
        The times. f is 0 for t < 0, and f(0) is the limit from the right.
    method
        "euler" sums along the Bromwich line. "laguerre" sums the Laguerre series, which
        suits functions that are smooth on t >= 0.
    abscissa
        No less than the real part of any singularity of F.
    **options
        `atol`, `rtol`, `full_output`, `backend` and `progress`. The default tolerance is
        1e-10 of the size of f. A miss warns with `AccuracyWarning`.

    Examples
    --------
    >>> gi.invert_laplace(lambda s: 1 / (s + 1) ** 2, [1, 2]).round(8)
    array([0.36787944, 0.27067057])
    """
    checks.choice("method", method, ("euler", "laguerre"))
    return _invert(F, {"t": Continuous(t, abscissa)}, args, method, options)


def invert_gf(
    G: Callable[..., Any], n: Any, *, args: Sequence[Any] = (), **options: Unpack[Options]
) -> Any:
    """The coefficients p_n of G(z) = sum of p_n z^n.

    `G`, `args` and the options are as for `invert_laplace`. With `rtol`, the radius is chosen
    for each coefficient, so that very small ones keep their digits.

    >>> print(f"{gi.invert_gf(np.exp, 30, rtol=1e-9):.8e}")  # 1 / 30!
    3.76998763e-33
    """
    return _invert(G, {"n": Discrete(n)}, args, "euler", options)


def invert(
    F: Callable[..., Any],
    *variables: Variable,
    args: Sequence[Any] = (),
    **options: Unpack[Options],
) -> Any:
    """The inverse of a transform in any number of continuous and discrete variables.

    `F` takes one argument per variable, in order, then `args`. Each variable adds its own axes
    to the result; ``grid=False`` broadcasts them. The rest is as for `invert_laplace`.

    >>> poisson = lambda s, z: 1 / (s + 1 - z)
    >>> gi.invert(poisson, gi.Continuous(1.0), gi.Discrete([0, 2])).round(9)
    array([0.36787944, 0.18393972])
    """
    if not variables or not all(isinstance(v, Continuous | Discrete) for v in variables):
        raise TypeError(
            "`invert` takes one gi.Continuous(t) or gi.Discrete(n) for each argument of the "
            f"transform, but was given {[type(v).__name__ for v in variables]}."
        )
    lines = sum(isinstance(variable, Continuous) for variable in variables)
    fewest = _FEWEST_ON_LINE**lines * _FEWEST_ON_CIRCLE ** (len(variables) - lines)
    what = f"values of the transform, at the least, for {len(variables)} variables"
    checks.at_most(what, fewest, MOST_NODES, "Use fewer variables.")
    names = [f"{'t' if isinstance(v, Continuous) else 'n'}{i + 1}" for i, v in enumerate(variables)]
    return _invert(F, dict(zip(names, variables, strict=True)), args, "euler", options)


def _invert(
    function: Callable[..., Any],
    variables: dict[str, Variable],
    args: Sequence[Any],
    method: str,
    options: Options,
) -> Any:
    if not isinstance(args, tuple | list):
        raise TypeError(f"`args` must be a tuple, but is {args!r}. Write args=({args!r},).")
    # The points may be lazy, and must not travel with each task.
    abscissas = [v.abscissa if isinstance(v, Continuous) else None for v in variables.values()]

    def answer(call: Call) -> tuple[Array, Array | None]:
        return _Inversion(function, abscissas, args, method, call).answer()

    def work(call: Call, _: Card) -> float:
        """Two attempts. All variables but one need the nodes on both sides of the real axis."""
        axes = zip(abscissas, call.points.values(), strict=True)
        nodes = math.prod(2 * _usual_nodes(abscissa is None, own) for abscissa, own in axes) / 2
        return 2 * nodes * effort.PER_TRANSFORM_VALUE

    coordinates = {name: variable.points for name, variable in variables.items()}
    return compute(answer, coordinates, options, work=work)


def _usual_nodes(is_discrete: bool, points: Host) -> float:
    """The values of the transform that one variable takes at the default tolerance."""
    points = points[(points > 0) & (points < np.inf)]
    if not points.size:
        return 1.0
    if is_discrete:
        return _NODES_PER_INDEX * (float(points.max()) + 1)
    octaves = math.log2(points.max()) - math.log2(points.min()) + 1
    return _NODES_PER_OCTAVE * min(octaves, points.size)


def _inner_node(axis: Axis) -> Host:
    """A real node at which a variable is held. A discrete one stays just inside its circle."""
    if isinstance(axis, IndexAxis):
        return axis.argument(np.array([2 / (axis.points[-1] + 1)]))
    return axis.real_node


class _Inversion:
    """One call on flat points. A discrete variable has the abscissa None."""

    def __init__(
        self,
        function: Callable[..., Any],
        abscissas: list[float | None],
        args: Sequence[Any],
        method: str,
        call: Call,
    ) -> None:
        """Sort the points, and try the function at a few nodes of the size that they need."""
        self.call, self.abscissas, self.method = call, abscissas, method
        self.inside, self.places = [], []
        trials: list[Host] = []
        for abscissa, (name, points) in zip(abscissas, call.points.items(), strict=True):
            wanted = points >= 0
            if abscissa is None:
                checks.require(name, points, ~wanted | (points == np.floor(points)), "whole")
            checks.require(name, points, points != np.inf, "finite")
            inside, inverse = distinct(points if wanted.all() else points[wanted])
            self.inside.append(inside)
            self.places.append((wanted, inverse))
            reach = inside[-1] if inside.size and inside[-1] else 1.0
            turns = _TRIALS[np.arange(_TRIALS.size) - len(trials) % _TRIALS.size]
            if abscissa is None:
                trials.append(np.exp(-turns / np.sqrt(reach + 1)))
            else:
                trials.append(abscissa + 4 * turns / reach)
        #: Whether the points were ascending, distinct and inside, so that none need be placed.
        self._is_as_given = not call.paired and all(
            inside is points
            for inside, points in zip(self.inside, call.points.values(), strict=True)
        )
        user = UserTransform(function, trials, args)
        self.transform = Transform(user, user.shape, user.is_real(), may_grow=True, cost=user.cost)
        self.device = user.device if user.device and call.device.name != "cupy" else call.device
        self.size: Host = 0.0

    def allowed(self, value: Host, size: Host | None = None) -> Host:
        if self.call.tolerance:
            return self.call.tolerance.allowed(value)
        own = finite_size(value)
        return _DEFAULT * np.maximum(own, self.size if size is None else size)

    def answer(self) -> tuple[Array, Array | None]:
        """The inverse at the points as they were given, and its errors if they are wanted."""
        call, own_shape = self.call, self.transform.shape
        counts = [points.size for points in self.inside]
        size = math.prod(counts) * math.prod(own_shape)
        reserve(_BYTES_PER_VALUE * size, f"The grid {counts} x {own_shape}")
        if 0 in counts:
            error: Host = np.zeros((*counts, math.prod(own_shape)))
            value = error if self.transform.is_real else error.astype(complex)
        else:
            with self.device.active():
                surface = self._surface()
                value = surface.gathered(self.device, call.home if self._is_as_given else HOST)
            error = surface.at_points(surface.estimate.error) if call.wants_error else None
        return self._placed(value), self._placed(error) if call.wants_error else None

    def _surface(self) -> Surface:
        """The inverse at the nodes of panels over the distinct points. A miss warns here."""
        axes = [
            Panels.plain(points) if abscissa is None else Panels.graded(points)
            for abscissa, points in zip(self.abscissas, self.inside, strict=True)
        ]
        surface = fit(axes, self._at_nodes, self.allowed)
        estimate, tolerance = surface.estimate, self.call.tolerance
        if tolerance:
            missed = tolerance.missed(estimate)
            if not tolerance.atol:  # a value of 0 has no digits, but its error can underflow
                missed &= ~(estimate.error < TINY)
        else:
            # Effort aims at the local size of f; only a miss of its overall size is reported.
            trusted = estimate.error < np.abs(estimate.value)
            largest = np.abs(estimate.value).max(initial=0, where=trusted)
            missed = ~(estimate.error <= _DEFAULT * max(largest, np.max(self.size)))
        if missed.any():
            grids = np.ix_(*(panels.nodes for panels in surface.axes), [0])[:-1]
            points = dict(zip(self.call.points, grids, strict=True))
            warn_missed(tolerance or "1e-10 of the size of f", missed, estimate, points)
        return surface

    def _at_nodes(self, panels: Sequence[Panels]) -> Estimate:
        """The inverse on the grid of the panels' nodes. It also sets `size`."""
        device = self.device
        if self.abscissas == [None]:
            return self._coefficients(panels[0].nodes)
        axes: list[Axis] = [
            IndexAxis(own.nodes) if abscissa is None else TimeAxis(own.nodes, abscissa)
            for abscissa, own in zip(self.abscissas, panels, strict=True)
        ]
        if None in self.abscissas:
            axes = self._with_analytic_radii(axes)
        transform = without_impulse(self.transform, axes, device)
        size = size_of_inverse(transform, axes, device)
        # The components of one function share its size.
        self.size = 0.0 if transform.growth > 1 else size.max(axis=-1, keepdims=True)
        if self.method == "laguerre" and isinstance(axes[0], TimeAxis):
            return laguerre.invert(transform, axes[0], device, self.allowed)
        return invert_on_grid(transform, axes, device, self.allowed, size=size)

    def _with_analytic_radii(self, axes: list[Axis]) -> list[Axis]:
        """Shrink the circles until the transform is analytic inside each, along its slice."""
        discrete = [which for which, axis in enumerate(axes) if isinstance(axis, IndexAxis)]
        for radius in _RADII:
            for which in discrete:
                axes[which] = IndexAxis(axes[which].points, float(radius))
            if all(self._slice_is_analytic(axes, which) for which in discrete):
                break
        return axes

    def _slice_is_analytic(self, axes: list[Axis], which: int) -> bool:
        """Within the circle of the axis `which`, with the other variables at a real node."""
        device = self.device
        held = [_inner_node(axis) for axis in axes]

        def along(z: Array) -> Array:
            arguments = [z if i == which else device.put_complex(s) for i, s in enumerate(held)]
            return self.transform.function(*arguments)

        largest = min(axes[which].points[-1] + 1, _LARGEST_TESTED_INDEX)
        log_radius = math.log(axes[which].argument(np.array(2 / largest)))
        sliced = replace(self.transform, function=along)
        size = _TEST_NODES_PER_INDEX * largest
        return circles.on_circle(sliced, device, log_radius, np.arange(1), size).is_analytic

    def _coefficients(self, indices: Host) -> Estimate:
        found, self.size = coefficients(
            self.transform,
            self.device,
            indices,
            self.allowed,
            is_analytic_in_disc=lambda axis: self._slice_is_analytic([axis], 0),
        )
        return found

    def _placed(self, table: Host) -> Host:
        """From distinct points t >= 0 to the points given: 0 below 0, and NaN at NaN."""
        if self._is_as_given:
            return device_of(table).xp.reshape(table, (*table.shape[:-1], *self.transform.shape))
        numbers = []
        for axis, points in enumerate(self.call.points.values()):
            wanted, inverse = self.places[axis]
            count = table.shape[axis]
            if not wanted.all():
                widths = [(0, int(other == axis)) for other in range(table.ndim)]
                table = np.pad(np.pad(table, widths), widths, constant_values=np.nan)
            number = np.where(np.isnan(points), count + 1, count)
            number[wanted] = np.arange(count) if inverse is None else inverse
            numbers.append(number)
        placed = table[tuple(numbers) if self.call.paired else np.ix_(*numbers)]
        return placed.reshape(*placed.shape[:-1], *self.transform.shape)
