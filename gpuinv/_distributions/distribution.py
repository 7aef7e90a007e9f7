"""The public face of every distribution, and what a queue needs from one that it is given."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, Unpack

import numpy as np

from .._backend.calls import Call, Options, compute
from .._backend.device import HOST, device_of
from .._base import checks
from .._base.accuracy import Estimate, Tolerance, exact
from .._base.types import EPS, Array, Host
from .job import ONE_ROW, Job, Kind
from .law import Law
from .queries import Answer, Query

_HIGHEST_MOMENT = 100


class Distribution(Law):
    """A law on [0, inf): a service time that goes into a queue, or a result that comes out.

    Methods are named as in `scipy.stats`. A result such as ``queue.workload(t)`` is a whole
    family, and the axes of `t` come first in every answer. Each method takes the options
    `atol`, `rtol`, `full_output`, `grid`, `backend` and `progress`, and warns with
    `AccuracyWarning` if it misses the tolerance. Use `FromTransform` for a law of your own;
    subclassing is not supported.

    >>> isinstance(gi.MG1(0.5, gi.Exponential(mean=1)).workload(), gi.Distribution)
    True
    """

    def sf(self, x: Any, **options: Unpack[Options]) -> Any:
        """P(X > x), by default to atol=1e-10. With `rtol`, small values keep their digits.

        >>> print(f"{gi.Exponential(mean=1).sf(50, rtol=1e-9):.6e}")
        1.928750e-22
        """
        return self._probabilities("sf", x, options)

    def cdf(self, x: Any, **options: Unpack[Options]) -> Any:
        """P(X <= x), by default to atol=1e-10.

        >>> gi.Uniform(low=0, high=4).cdf([1, 5])
        array([0.25, 1.  ])
        """
        return self._probabilities("cdf", x, options)

    def logsf(self, x: Any, **options: Unpack[Options]) -> Any:
        """log P(X > x), by default to atol=1e-8, also where `sf` underflows.

        >>> print(round(gi.Exponential(mean=1).logsf(2000), 6))
        -2000.0
        """
        return self._probabilities("logsf", x, options)

    def pdf(self, x: Any, **options: Unpack[Options]) -> Any:
        """The density of the part without atoms, by default to 1e-9 of its typical size.

        >>> print(gi.Uniform(low=0, high=4).pdf(1))
        0.25
        """
        if self._family[0]._is_discrete:
            raise TypeError("This distribution is discrete and has no `pdf`; use `pmf`.")
        return self._probabilities("density", x, options)

    def pmf(self, n: Any, **options: Unpack[Options]) -> Any:
        """P(X = n) for a count, by default to atol=1e-10.

        >>> gi.MG1(0.5, gi.Exponential(mean=1)).queue_length().pmf([0, 1]).round(9)
        array([0.5 , 0.25])
        """
        if not self._family[0]._is_discrete:
            raise TypeError("This distribution is not a count and has no `pmf`; use `pdf` or `sf`.")
        return self._ask(lambda query: query.probabilities("density"), {"n": n}, options)

    def ppf(self, q: Any, **options: Unpack[Options]) -> Any:
        """The least x with P(X <= x) >= q, by default to rtol=1e-8.

        >>> print(gi.Empirical(samples=[1, 2, 3, 10]).ppf(0.75))
        3.0
        """
        return self._ask(lambda query: query.quantiles(upper=False), {"q": q}, options)

    def isf(self, q: Any, **options: Unpack[Options]) -> Any:
        """The least x with P(X > x) <= q, by default to rtol=1e-8.

        >>> print(round(gi.Exponential(mean=1).isf(1e-9), 6))
        20.723266
        """
        return self._ask(lambda query: query.quantiles(upper=True), {"q": q}, options)

    def mean(self, **options: Unpack[Options]) -> Any:
        """E X, by default to rtol=1e-8.

        >>> print(gi.Uniform(low=1, high=2).mean())
        1.5
        """
        return self.moment(1, **options)

    def moment(self, k: int, **options: Unpack[Options]) -> Any:
        """E X^k for a whole k, or inf.

        >>> print(gi.Lomax(shape=2.5, mean=1).moment(3))
        inf
        """
        order, law = checks.count("k", k), self._family[0]
        checks.require("k", order, order <= _HIGHEST_MOMENT, f"at most {_HIGHEST_MOMENT}")

        def hook(rows: Host, job: Job) -> Estimate:
            return law._moments(rows, order, job) if order else exact(np.ones(rows.size))

        return self._ask(lambda query: query.summary(order, hook), {}, options)

    def var(self, **options: Unpack[Options]) -> Any:
        """The variance, or inf.

        >>> print(gi.Gamma(mean=2, scv=0.5).var())
        2.0
        """
        law = self._family[0]
        return self._ask(lambda query: query.summary(2, law._variances), {}, options)

    def std(self, **options: Unpack[Options]) -> Any:
        """The standard deviation, or inf.

        >>> print(gi.Exponential(mean=3).std())
        3.0
        """
        law = self._family[0]

        def hook(rows: Host, job: Job) -> Estimate:
            variance, error, cause = law._variances(rows, job)
            root = np.sqrt(variance)
            return Estimate(root, np.fmin(np.sqrt(error), error / root), cause)

        return self._ask(lambda query: query.summary(1, hook), {}, options)

    def transform(self, s: Any, **options: Unpack[Options]) -> Any:
        """E exp(-s X), as complex numbers. For a count, s = -log z gives E z^X.

        >>> print(gi.Exponential(mean=1).transform(1j).round(9))
        (0.5-0.5j)
        """
        return self._ask(Query.transform, {"s": s}, options)

    def _probabilities(self, kind: Kind, x: Any, options: Options) -> Any:
        return self._ask(lambda query: query.probabilities(kind), {"x": x}, options)

    def _ask(
        self, question: Callable[[Query], Answer], points: dict[str, Any], options: Options
    ) -> Any:
        law, index = self._family
        name = next(iter(index), "")

        def task(call: Call) -> Answer:
            return question(Query(law, name, call))

        return compute(task, index | points, options)

    @property
    def _family(self) -> tuple[Law, dict[str, Any]]:
        """The law that answers, and its index by name."""
        return self, {}

    # What follows describes a single law, as a queue's input.

    @abstractmethod
    def _tail_transform(self, s: Array) -> Array:
        """hc(s) = (1 - E exp(-s X)) / s, the Laplace transform of the tail, on s's device."""

    def _stieltjes(self, s: Array) -> Array:
        """h(s) = E exp(-s X). Overridden where a small value can keep its digits."""
        return 1 - s * self._tail_transform(s)

    def _resolved_tail_transform(self, s: Array, phase: float) -> Array:
        """hc(s), less any oscillation exp(-s x) with |s| x much above `phase`.

        Nodes that cannot resolve such a term would turn it into noise.
        """
        return self._tail_transform(s)

    @property
    def _decay(self) -> float:
        """hc is analytic, and can be evaluated, for Re s > -decay."""
        return 0.0

    @property
    def _is_rough(self) -> bool:
        """Whether the tail has a jump or a kink at some x > 0."""
        return False

    @property
    def _cost(self) -> float:
        """The time that one value of hc takes, relative to a closed form."""
        return 1.0

    @property
    def _atoms(self) -> tuple[Host, Host] | None:
        """Ascending values and their probabilities, if those are the whole law."""
        return None

    @property
    def _leaves(self) -> list["Distribution"]:
        """The laws that this one is mixed or summed from."""
        return [self]

    @property
    def _mass_at_zero(self) -> float:
        return 0.0

    @property
    def _scale(self) -> float:
        return self._moment(1) or 1.0

    @cached_property
    def _known_moments(self) -> dict[int, float]:
        return {0: 1.0}

    def _moment(self, order: int) -> float:
        """E X^order as a number. A miss warns."""
        if order not in self._known_moments:
            tolerance = Tolerance(0, 1e-10)
            job = Job(HOST, tolerance.allowed)
            with np.errstate(all="ignore"):
                found = self._moments(ONE_ROW, order, job)
            job.judge(found, ONE_ROW, order)
            job.warn(tolerance, "", "the order of an input's moment")
            if tolerance.missed(found)[0]:  # not kept, so that each use warns
                return float(found.value[0])
            self._known_moments[order] = float(found.value[0])
        return self._known_moments[order]

    def _density_at_zero(self) -> Estimate:
        return self._pairs("density", ONE_ROW, ONE_ROW, Job(HOST, Tolerance(0, 1e-10).allowed))

    def _scales(self, rows: Host) -> Host:
        return np.full(rows.size, self._scale)

    def _transforms(self, rows: Host, s: Host, job: Job) -> Estimate:
        return _evaluated(self._tail_transform(job.device.put(s)), 0.0)

    def _public_transforms(self, rows: Host, s: Host, job: Job) -> Estimate:
        is_direct = type(self)._stieltjes is not Distribution._stieltjes
        return _evaluated(self._stieltjes(job.device.put(s)), 0.0 if is_direct else 32 * EPS)


def solved_tail_transform(law: Law, row: Host, s: Array) -> Array:
    """hc for a law whose transform is itself computed to a tolerance. A miss warns."""
    device, points = device_of(s), checks.to_host(s).ravel()
    tolerance = Tolerance(1e-10)
    job = Job(device, tolerance.allowed)
    found = law._transforms(row, points, job)
    job.judge(found._replace(error=found.error * np.abs(points)), row, points)
    job.warn(tolerance, "", "an input's transform, Re s")
    return device.put_complex(found.value.reshape(s.shape))


def solved_mass_at_zero(law: Distribution) -> float:
    job = Job(HOST, Tolerance(1e-12).allowed)
    return float(law._pairs("cdf", ONE_ROW, ONE_ROW, job).value[0])


def _evaluated(values: Array, floor: float) -> Estimate:
    value = checks.to_host(values)[None, :]
    error = np.where(np.isfinite(value), 32 * EPS * np.abs(value) + floor, np.inf)
    return Estimate(value, error, "The transform diverges, or is not known, that far left.")
