"""Inversion in any number of variables: one rule per axis, applied in turn.

Choudhury, Lucantoni and Whitt (1994) show that the n-dimensional formula is the
one-dimensional one used n times, in any order.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from .._backend.device import Device, swapped
from .._base import effort
from .._base.accuracy import Estimate, finite_size
from .._base.checks import at_most, to_host
from .._base.progress import track
from .._base.types import EPS, Array, Host
from .initial_value import far_enough
from .refinement import Allowed, refine
from .rules import LEAST_TIME, Effort, IndexAxis, InversionRule, TimeAxis
from .survey import LEAST_SHIFT, Findings, Sampler, survey

Axis = TimeAxis | IndexAxis

#: A limit on input: the values of the transform in one attempt, which take some minutes.
MOST_NODES = 2e9
#: The bandwidth doubles with each attempt, so the last has 1,000 times the nodes of the first.
_MOST_ATTEMPTS = 11
#: The widest band that an oscillation may ask for: 50,000 cycles, or 300,000 nodes a window.
_WIDEST_BAND = 3e5
#: From this cost a user's transform gets a brief survey, and one of our own gets none. Either
#: then starts from a band of a dozen cycles, which is what a full survey mostly finds; tuned.
_DEAREST_SURVEY, _UNSURVEYED_BAND = 1000.0, 80.0
#: The first band of all, which doubles with each attempt: two cycles within the reach; tuned.
_FIRST_BAND = 14.0
#: The factor by which a band that the survey asked for widens with each attempt, for a smooth
#: function and for a rough one; tuned.
_WIDENING, _ROUGH_WIDENING = 1.3, 1.8
#: Attempts aim this many times below the tolerance, since the first only checks the second.
_SPARE = 100.0
#: The aim is never below round-off. Nor is it above a ceiling, under which attempts are cheap and
#: two are sure to differ: in one variable, and in several. All are relative, and tuned.
_FINEST_AIM, _COARSEST_AIM, _COARSEST_JOINT_AIM = 1e-14, 1e-12, 1e-7
#: A looser relative tolerance than this is taken as this, so that no large feature is passed over.
_LOOSEST = 1e-4
#: Below this relative tolerance the shift is held down, and the round-off with it; tuned.
_TIGHT, _TIGHT_SHIFT = 1e-12, 3.0
#: Nats of aliasing that each attempt takes off, so that aliasing shows as a difference too.
_ALIASING_GAINED = 3
#: A third attempt may cost this many times the patience: it is the first that can mend a miss.
_THIRD_ATTEMPT = 10
#: Before a delay f has no size of its own, and is given this part of its largest; tuned.
_LEAST_SIZE = 1e-3

SLOW = (
    "The function seems to have a jump, a kink or a fast oscillation, so the sums converge "
    "slowly. Take known delays out of the transform, or ask for a looser tolerance."
)
SINGULAR = (
    "The transform seems to have a singularity in the right half-plane. Pass `abscissa`, a "
    "number no less than the real part of every singularity."
)
NOT_FINITE = (
    "The transform returned NaN or overflowed. Rewrite it so that it stays finite for large "
    "arguments, with decaying exponentials only."
)
#: The round-off of a transform that grows is above what its size says, by this power of its growth;
#: measured on s^2 / (s + 1) and s^3 / (s + 1).
_GROWTH_IN_BAND = 0.4


@dataclass(frozen=True)
class Transform:
    """`function` takes broadcastable device arrays and appends `shape` to their shape."""

    function: Callable[..., Array]
    shape: tuple[int, ...] = ()
    is_real: bool = True
    #: Whether singularities right of the contours must be looked for.
    may_grow: bool = False
    #: The cost of one value, relative to a closed form.
    cost: float = 1.0
    #: The size of a constant that was subtracted, and whose rounding is left.
    impulse: float = 0.0
    #: The factor by which it grows over three decades of s. If that is above 1, its values say
    #: nothing of the size of f.
    growth: float = 1.0

    def on_grid(self, device: Device, nodes: Sequence[Host]) -> Array:
        """Values on the tensor product of `nodes`, with a last axis of components."""
        grids = map(device.put_complex, nodes if len(nodes) == 1 else np.ix_(*nodes))
        return device.xp.reshape(self.function(*grids), (*map(len, nodes), -1))


def size_of_inverse(transform: Transform, axes: Sequence[Axis], device: Device) -> Host:
    """The size of f up to each point: |s F(s)| is an average of f over t < 1 / Re s."""
    nodes, factors, counts = zip(*(axis.probes() for axis in axes), strict=True)
    values = to_host(transform.on_grid(device, [n.ravel() for n in nodes]))
    factor = reduce(np.multiply.outer, [f.ravel() for f in factors])
    values = finite_size(values * factor[..., None])
    sizes = values.reshape(*sum((n.shape for n in nodes), ()), -1)
    sizes = sizes.max(axis=tuple(range(1, 2 * len(axes), 2)))
    for axis, count in enumerate(counts):
        sizes = sizes.repeat(count, axis)
    return sizes


def invert_on_grid(
    transform: Transform,
    axes: Sequence[Axis],
    device: Device,
    allowed: Allowed,
    *,
    size: Host | None = None,
    rough: bool = False,
    wary: bool = False,
    largest_shift: float = 6.0,
) -> Estimate:
    """The inverse at all combinations of the axes' points, with a last axis of components.

    Noise in the transform is amplified by exp(`largest_shift`) along each axis, at most.
    """
    size = size_of_inverse(transform, axes, device) if size is None else size
    scale = size * reduce(np.multiply.outer, [axis.growth() for axis in axes])[..., None]
    relative = float((allowed(scale) / scale).min(where=scale > 0, initial=_LOOSEST))
    axes = [_with_limit(transform, axes, which, device) for which in range(len(axes))]
    findings: list[Findings | None] = [None] * len(axes)
    if transform.cost < _DEAREST_SURVEY or transform.may_grow:
        findings = [_survey(transform, axes, n, device, relative, size) for n in range(len(axes))]
    rough = rough or any(found and found.is_rough for found in findings)
    coarsest = _COARSEST_AIM if len(axes) == 1 else _COARSEST_JOINT_AIM
    nats = -math.log(min(max(relative / _SPARE, _FINEST_AIM), coarsest))
    # The round-off, EPS exp(shift) along each axis, may be ten times that aim.
    shift = min(max((math.log(10 / EPS) - nats) / len(axes), LEAST_SHIFT), largest_shift)
    if relative < _TIGHT:
        shift = min(shift, _TIGHT_SHIFT)
    noise = EPS * math.exp(shift * len(axes)) / 4 ** len(axes) * scale
    noise = noise * transform.growth**_GROWTH_IN_BAND
    if transform.impulse and len(axes) == 1:
        t = axes[0].points[:, None]
        noise = noise + np.where(t > 0, EPS * math.exp(shift) * transform.impulse / t, 0)

    def rules_at(attempt: int) -> list[InversionRule]:
        unseen = 0.0 if transform.cost < _DEAREST_SURVEY else _UNSURVEYED_BAND
        aliasing, rules = nats + 1 + _ALIASING_GAINED * attempt, []
        widening = (_ROUGH_WIDENING if rough else _WIDENING) ** attempt
        for which, (axis, found) in enumerate(zip(axes, findings, strict=True)):
            asked = max(found.flat if found else 0.0, unseen)
            flat = max(_FIRST_BAND * 2.0**attempt, asked * widening)
            oversampling, depth = aliasing / (2 * shift), nats + shift + 1 + attempt
            settings = Effort(attempt, aliasing, oversampling, flat, depth)
            rules.append(axis.rule(settings, half=transform.is_real and which == 0))
        return rules

    def cost(rules: list[InversionRule]) -> float:
        values = math.prod(rule.size for rule in rules) * math.prod(transform.shape)
        return effort.PER_TRANSFORM_VALUE * (values * transform.cost + rules[0].work / 5)

    second = rules_at(1)
    remedy = "Use fewer variables, fewer points, or a looser tolerance."
    at_most("values of the transform", math.prod(rule.size for rule in second), MOST_NODES, remedy)

    overflows: list[bool] = []

    def attempts() -> Iterator[Estimate]:
        for attempt in range(_MOST_ATTEMPTS):
            rules = second if attempt == 1 else rules_at(attempt)
            patience = effort.PATIENCE * (_THIRD_ATTEMPT if attempt == 2 else 1)
            if attempt > 1 and cost(rules) > patience:
                return
            value = _contract(transform, rules, device)
            overflows.append(not np.isfinite(value).all())
            moduli = finite_size(value) if overflows[-1] else np.abs(value)
            yield Estimate(value, noise + 2 * EPS * moduli)

    value, error, cause = refine(attempts(), allowed, SLOW, rough=rough, wary=wary)
    for which, (axis, found) in enumerate(zip(axes, findings, strict=True)):
        if found and axis.windows and found.error.any():
            relative_error = np.repeat(found.error, axis.windows.counts)
            relative_error = np.pad(relative_error, (axis.points.size - relative_error.size, 0))
            other_axes = tuple(np.delete(range(error.ndim), which))
            relative_error = np.expand_dims(relative_error, other_axes)
            error = error + np.where(np.isinf(relative_error), np.inf, relative_error * scale)
            cause = SINGULAR if found.is_singular else SLOW
    if any(overflows):
        error = np.where(np.isfinite(value), error, np.inf)
        cause = SINGULAR if cause == SINGULAR else NOT_FINITE
    return Estimate(value, error, cause)


def _sampler(transform: Transform, axes: Sequence[Axis], which: int, device: Device) -> Sampler:
    """The transform along one axis, the other variables held at a real node."""
    nodes = [other.real_node if i != which else None for i, other in enumerate(axes)]

    def values(at: Host) -> Host:
        nodes[which] = axes[which].argument(at.ravel())
        return to_host(transform.on_grid(device, nodes)).reshape(*at.shape, -1)

    def parts(s: Host) -> Host:
        # The real and imaginary parts of f are real functions, each with its own transform.
        upper, mirrored = values(s), values(s.conj()).conj()
        return np.concatenate([(upper + mirrored) / 2, (upper - mirrored) / 2j], axis=-1)

    return values if transform.is_real else parts


def _with_limit(transform: Transform, axes: Sequence[Axis], which: int, device: Device) -> Axis:
    if not isinstance(axis := axes[which], TimeAxis) or axis.points[0] > 0:
        return axis
    unit = axis.windows.points[0] if axis.windows else 1.0
    far = far_enough(_sampler(transform, axes, which, device), max(unit, LEAST_TIME))
    return replace(axis, far=far + abs(axis.abscissa))


def _survey(
    transform: Transform,
    axes: Sequence[Axis],
    which: int,
    device: Device,
    relative: float,
    size: Host,
) -> Findings | None:
    """Survey one axis. Errors are relative to the size of the function."""
    axis = axes[which]
    if not axis.windows:
        return None
    sample = _sampler(transform, axes, which, device)
    if len(axes) == 1 and isinstance(axis, TimeAxis):  # the slice is all of f, whose size is known
        size = size[axis.windows.starts[:-1] - axis.windows.points.size].max(axis=1)
    else:
        s = np.array([4, 4 + 4j]) / axis.windows.reaches[:, None]
        size = finite_size(s[..., None] * sample(s)).max(axis=(1, 2))
    is_time = isinstance(axis, TimeAxis)
    found = survey(
        sample,
        axis.windows,
        np.maximum(size, _LEAST_SIZE * size.max()),
        max(_TIGHT, min(relative, _LOOSEST) / _SPARE),
        _WIDEST_BAND if is_time else np.inf,
        highest=np.inf if is_time else 1.1 * np.pi,
        may_grow=transform.may_grow and is_time,
        is_brief=transform.cost >= _DEAREST_SURVEY,
    )
    if not found.error.any():
        return found
    return replace(found, error=np.where(found.error > 0, found.error / size, 0))


def _contract(transform: Transform, rules: list[InversionRule], device: Device) -> Host:
    """One attempt: apply each rule along its axis, the last first."""
    values = _inner_sums(transform, rules, device, [rule.nodes() for rule in rules], 0)
    return to_host(2 * device.xp.real(values) if transform.is_real else values)


def _inner_sums(
    transform: Transform, rules: list[InversionRule], device: Device, nodes: list[Host], axis: int
) -> Array:
    """Invert along `axis` and all later axes, a slab of its nodes at a time."""
    if axis == len(rules):
        return transform.on_grid(device, nodes)
    before, own, after = nodes[:axis], nodes[axis], nodes[axis + 1 :]
    each = math.prod(transform.shape) * math.prod(map(len, before + after))
    slabs = device.tiles(own.size, each // 2)
    parts = [
        _inner_sums(transform, rules, device, [*before, own[slab], *after], axis + 1)
        for slab in (track(slabs, "inverting") if axis == 0 and len(slabs) > 1 else slabs)
    ]
    xp, moved = device.xp, swapped(device.join(parts, axis=axis), axis)
    flat = rules[axis].apply(device, xp.reshape(moved, (-1, moved.shape[-1])))
    return swapped(xp.reshape(flat, (*moved.shape[:-1], -1)), axis)
