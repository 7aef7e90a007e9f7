"""The public face of every distribution. The work is done by the `Law` behind it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Unpack, final

from .._backend.calls import Options, compute
from .._base import checks
from .._base.frozen import Frozen
from .answers import Answers
from .law import Law
from .single import SingleLaw
from .statistic import Statistic

#: A limit on input: factorials of higher orders overflow before they can cancel.
_HIGHEST_MOMENT = 100


class Distribution(Frozen, ABC):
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
        return self._ask(Statistic("sf"), {"x": x}, options)

    def cdf(self, x: Any, **options: Unpack[Options]) -> Any:
        """P(X <= x), by default to atol=1e-10.

        >>> gi.Uniform(low=0, high=4).cdf([1, 5])
        array([0.25, 1.  ])
        """
        return self._ask(Statistic("cdf"), {"x": x}, options)

    def logsf(self, x: Any, **options: Unpack[Options]) -> Any:
        """log P(X > x), by default to atol=1e-8, also where `sf` underflows.

        >>> print(round(gi.Exponential(mean=1).logsf(2000), 6))
        -2000.0
        """
        return self._ask(Statistic("logsf"), {"x": x}, options)

    def pdf(self, x: Any, **options: Unpack[Options]) -> Any:
        """The density of the part without atoms, by default to 1e-9 of its typical size.

        >>> print(gi.Uniform(low=0, high=4).pdf(1))
        0.25
        """
        if self._is_count:
            raise TypeError("This distribution is discrete and has no `pdf`; use `pmf`.")
        return self._ask(Statistic("density"), {"x": x}, options)

    def pmf(self, n: Any, **options: Unpack[Options]) -> Any:
        """P(X = n) for a count, by default to atol=1e-10.

        >>> gi.MG1(0.5, gi.Exponential(mean=1)).queue_length().pmf([0, 1]).round(9)
        array([0.5 , 0.25])
        """
        if not self._is_count:
            raise TypeError("This distribution is not a count and has no `pmf`; use `pdf` or `sf`.")
        return self._ask(Statistic("density"), {"n": n}, options)

    def ppf(self, q: Any, **options: Unpack[Options]) -> Any:
        """The least x with P(X <= x) >= q, by default to rtol=1e-8.

        >>> print(gi.Empirical(samples=[1, 2, 3, 10]).ppf(0.75))
        3.0
        """
        return self._ask(Statistic("ppf"), {"q": q}, options)

    def isf(self, q: Any, **options: Unpack[Options]) -> Any:
        """The least x with P(X > x) <= q, by default to rtol=1e-8.

        >>> print(round(gi.Exponential(mean=1).isf(1e-9), 6))
        20.723266
        """
        return self._ask(Statistic("isf"), {"q": q}, options)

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
        order = checks.count("k", k)
        checks.require("k", order, order <= _HIGHEST_MOMENT, f"at most {_HIGHEST_MOMENT}")
        return self._ask(Statistic("moment", order), {}, options)

    def var(self, **options: Unpack[Options]) -> Any:
        """The variance, or inf.

        >>> print(gi.Gamma(mean=2, scv=0.5).var())
        2.0
        """
        return self._ask(Statistic("var", 2), {}, options)

    def std(self, **options: Unpack[Options]) -> Any:
        """The standard deviation, or inf.

        >>> print(gi.Exponential(mean=3).std())
        3.0
        """
        return self._ask(Statistic("std"), {}, options)

    def transform(self, s: Any, **options: Unpack[Options]) -> Any:
        """E exp(-s X), as complex numbers. For a count, s = -log z gives E z^X.

        >>> print(gi.Exponential(mean=1).transform(1j).round(9))
        (0.5-0.5j)
        """
        return self._ask(Statistic("transform"), {"s": s}, options)

    def _ask(self, statistic: Statistic, points: dict[str, Any], options: Options) -> Any:
        return compute(lambda call: Answers(self._law, statistic, call).values(), points, options)

    @property
    @abstractmethod
    def _law(self) -> Law:
        """What answers the questions. Other modules get it from `law_of`."""

    @property
    def _is_count(self) -> bool:
        return self._law.is_discrete


@final
@dataclass(frozen=True, eq=False, repr=False)
class Derived(Distribution):
    """A single law that a model gave, shown as the call `_origin` that made it."""

    _single: SingleLaw
    _origin: str = ""

    def __repr__(self) -> str:
        return self._origin or repr(self._single)

    def _key(self) -> tuple[Any, ...]:
        return (self._single,)

    @property
    def _law(self) -> SingleLaw:
        return self._single


def law_of(distribution: Distribution) -> SingleLaw:
    """The one way from what users hold to the protocol that the queues use."""
    law = distribution._law
    assert isinstance(law, SingleLaw)
    return law


def mass_at_infinity(distribution: Distribution, options: Options) -> Any:
    """P(X = inf), with the options and the shapes of any other answer."""
    return distribution._ask(Statistic("mass_at_infinity"), {}, options)
