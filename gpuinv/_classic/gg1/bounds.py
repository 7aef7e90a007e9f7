"""Skinner's bounds: round S - A down or up to a lattice, and solve the walk there exactly."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import final

import numpy as np

from ..._backend.device import HOST, slices
from ..._base.accuracy import Estimate, Tolerance, exact
from ..._base.checks import at_most
from ..._base.types import EPS, Host
from ..._distributions.counts import OneTable, Table
from ..._distributions.goal import ONE_ROW, Goal, Kind, weighted_sum
from ..._distributions.single import SingleLaw
from ..._inversion.panels import Panels, fit
from ..._laws.mixtures import Mixed
from ..lindley import Walk

#: Lattice points for one law. The walk then needs an FFT near the longest allowed.
_MOST_POINTS = 2 * 10**6
#: The tail at which a law is cut off: below the round-off of a sum of probabilities.
_NEGLIGIBLE = 1e-17
#: The same for a heavy tail that is known by inversion only, and has no digits further out.
_NEGLIGIBLE_INVERTED = 1e-11
#: A heavy tail is cut at _MOST_POINTS only if less than this lies beyond. More is refused.
_MOST_CUT = 1e-7
#: A limit on input: values of a tail for all samples and lattice points, which take minutes.
_MOST_PAIRS = 2e9
#: The error allowed in interpolating P(S - A > y): a few times that of its quadrature.
_INTERPOLATION_ERROR = 2e-13
#: The laws are read to a hundredth of the default tolerance, since many values are summed.
_FOR_VALUES = Tolerance(1e-12)
#: The quadrature goes to round-off. Fewer levels can agree by chance, and more only add time.
_QUADRATURE = {"atol": 1e-16, "rtol": 1e-14, "minlevel": 5, "maxlevel": 8}
_CAUSE = "The lattice law of S - A is not known well enough; ask for a looser tolerance."


def _values(law: SingleLaw, kind: Kind, x: Host) -> Host:
    goal = Goal(HOST, _FOR_VALUES.allowed)
    return law.at(kind, np.zeros(x.size), x.ravel(), goal).value.reshape(x.shape)


def _extent(law: SingleLaw) -> float:
    """A value that the law all but never exceeds."""
    if (most := float(law.support(ONE_ROW)[1][0])) < math.inf:
        return most
    level = _NEGLIGIBLE if law.is_formula or law.decay else _NEGLIGIBLE_INVERTED
    return float(
        law.quantiles(
            True, ONE_ROW, np.array([level]), Goal(HOST, Tolerance(0, 0.05).allowed)
        ).value[0]
    )


def _exceedance(service: SingleLaw, arrival: SingleLaw, y: Host) -> Estimate:
    """P(S - A > y) at ascending y."""
    for law in (service, arrival):
        if isinstance(law, Mixed) and law.is_rough and not law.atoms:
            found = [
                (weight, _exceedance(*((part, arrival) if law is service else (service, part)), y))
                for weight, part in law.parts
            ]
            return weighted_sum(found)
    if not (atoms := arrival.atoms or service.atoms):
        return _by_quadrature(service, arrival, y)
    values, probs = atoms
    at_most(
        "pairs of a sample and a lattice point",
        values.size * y.size,
        _MOST_PAIRS,
        "Use a larger `step`.",
    )
    parts = [
        _values(service, "sf", y[part, None] + values)
        if arrival.atoms
        else _values(arrival, "cdf", values - y[part, None])
        for part in slices(y.size, max(1, 2**20 // values.size))
    ]
    return exact(np.concatenate([part @ probs for part in parts]), 8 * EPS)


def _by_quadrature(service: SingleLaw, arrival: SingleLaw, y: Host) -> Estimate:
    """P(A <= a0) + integral of pdf_A(a) sf_S(y + a) from a0, the least a for which sf_S < 1."""
    least_service, least_arrival = (float(law.support(ONE_ROW)[0][0]) for law in (service, arrival))
    most_service, most_arrival = _extent(service), _extent(arrival)

    def integrand(offset: Host, low: Host, start: Host) -> Host:
        density = np.nan_to_num(_values(arrival, "density", low + offset), posinf=0)
        return density * _values(service, "sf", start + offset)

    def at(points: Host) -> Estimate:
        low = np.maximum(least_arrival, least_service - points)
        length = np.maximum(np.minimum(most_arrival, most_service - points) - low, 0)
        start = np.maximum(points + low, least_service)
        found = import_module("scipy.integrate").tanhsinh(
            integrand, 0, length, args=(low, start), **_QUADRATURE
        )
        before = _values(arrival, "cdf", low) * np.where(
            low > least_arrival, 1, _values(service, "sf", start)
        )
        return Estimate(before + found.integral, np.nan_to_num(found.error) + 4 * EPS)

    sides = []
    for sign, points in ((-1, -y[y < 0][::-1]), (1, y[y >= 0])):

        def at_nodes(axes: Sequence[Panels], sign: int = sign) -> Estimate:
            parts = [at(sign * axes[0].nodes[part]) for part in slices(axes[0].nodes.size, 2048)]
            values, errors, _ = zip(*parts, strict=True)
            return Estimate(np.concatenate(values), np.concatenate(errors))

        if points.size:
            surface = fit([Panels.graded(points)], at_nodes, lambda _: _INTERPOLATION_ERROR)
            sides.append(
                np.array([surface.values(), surface.at_points(surface.estimate.error)])[:, ::sign]
            )
    return Estimate(*np.concatenate(sides, axis=1))


@final
@dataclass(frozen=True, eq=False, repr=False)
class RoundedWait(OneTable):
    """The wait in steps, when S - A is rounded up, or else down."""

    interarrival: SingleLaw
    service: SingleLaw
    step: float
    upward: bool

    def _steps_of(self, law: SingleLaw) -> int:
        """Where the lattice ends. A heavy tail is cut short, at the price of an error."""
        steps = math.ceil(_extent(law) / self.step) + 1
        if (
            steps > _MOST_POINTS
            and _values(law, "sf", np.array(_MOST_POINTS * self.step)) > _MOST_CUT
        ):
            at_most("lattice points", steps, _MOST_POINTS, "Use a larger `step`.")
        return min(steps, _MOST_POINTS)

    @cached_property
    def _exceedances(self) -> tuple[int, Estimate]:
        """The lowest value of the rounded U, and P(U > k) from there on."""
        highest, lowest = self._steps_of(self.service), -self._steps_of(self.interarrival)
        # ceil(U) > k means U > k, and floor(U) > k means U >= k + 1.
        k = np.arange(lowest, highest) + (not self.upward)
        nudge = 0.0
        if self.service.is_rough and self.interarrival.is_rough:
            nudge = 16 * EPS * (highest - lowest) * (1 if self.upward else -1)
        return lowest, _exceedance(self.service, self.interarrival, (k + nudge) * self.step)

    @cached_property
    def step_law(self) -> tuple[Host, int]:
        lowest, (tails, _, _) = self._exceedances
        return -np.diff(
            np.concatenate([[1], np.minimum.accumulate(np.clip(tails, 0, 1)), [0]])
        ), lowest

    @cached_property
    def _solved(self) -> Table:
        walk = Walk(*self.step_law)
        table = walk.by_cepstrum()
        # Errors in the tails of U change its mean.
        tails, errors, _ = self._exceedances[1]
        cut = max(tails[-1], 1 - tails[0]) * tails.size * (tails.size > _MOST_POINTS)
        bias = float(np.sqrt(errors.sum() * errors.max()) + 4 * cut) / walk.drift
        return table._replace(atol=table.atol + bias, cause=_CAUSE)
