"""Functions of time as sequences (Kanyangarara 1982, chapters 3 and 4)."""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, Unpack

import numpy as np
from scipy import special

from .._backend.calls import Call, Options, compute
from .._backend.device import device_of
from .._base import checks
from .._base.accuracy import Estimate, Result, Tolerance, warn_missed
from .._base.types import EPS, Array, Host
from . import laguerre
from .interface import invert_gf

Function = Callable[..., Any]

#: A limit on input, in multiplications of the recursive filter: a few seconds.
_MOST_WORK = 2e9
#: Terms of a sequence that its Poisson transform uses. Later ones are lost in round-off.
_MOST_POISSON_TERMS = 60
#: One call of the filter takes as long as this many of its samples; measured.
_SAMPLES_PER_CALL = 3000
#: A term below this many times its round-off is noise; tuned.
_NOISE_MARGIN = 30
#: The default tolerance, as a part of the size of f.
_DEFAULT = 1e-8
#: Times the scale, later times are taken as this one. Every Laguerre function is long 0 there.
_LATEST = 1e30


def bilinear(
    F: Function, n: Any, *, scale: float, args: Sequence[Any] = (), **options: Unpack[Options]
) -> Any:
    """The coefficients of w^n in F(scale (1 - w) / (1 + w)). Options are those of `invert_gf`.

    >>> gi.sequences.bilinear(lambda s: 1 / (s + 1), [0, 1], scale=1).round(9)
    array([0.5, 0.5])
    """
    scale = checks.positive("scale", scale)
    return invert_gf(lambda w, *rest: F(scale * (1 - w) / (1 + w), *rest), n, args=args, **options)


def poisson(
    F: Function, n: Any, *, scale: float, args: Sequence[Any] = (), **options: Unpack[Options]
) -> Any:
    """The coefficients of w^n in F(scale (1 - w)).

    For a density, they are the probabilities of n Poisson events at the rate `scale`.

    >>> gi.sequences.poisson(lambda s: 1 / (s + 1), [0, 1], scale=1).round(9)
    array([0.5 , 0.25])
    """
    scale = checks.positive("scale", scale)
    return invert_gf(lambda w, *rest: F(scale * (1 - w), *rest), n, args=args, **options)


def approximate_inverse(
    F: Function, n: Any, *, step: float, args: Sequence[Any] = (), **options: Unpack[Options]
) -> Any:
    """f(n step) to order step^2, from s = (2 / step) (1 - w) / (1 + w); half of f(0) at n = 0.

    This is the trapezoidal rule's answer (section 3.5), not f itself. The tolerance and the
    error estimate are those of the sequence.

    >>> print(round(gi.sequences.approximate_inverse(lambda s: 1 / (s + 1), 100, step=0.01), 4))
    0.3679
    """
    step = checks.positive("step", step)
    return bilinear(lambda s, *rest: F(s, *rest) / step, n, scale=2 / step, args=args, **options)


def bilinear_from_samples(
    samples: Any, count: int, *, step: float, scale: float, full_output: bool = False
) -> Any:
    """The first `count` terms of `bilinear`, from f(0), f(step), ... by trapezoidal filters.

    f is taken as 0 after the last sample. The error is of order step^2, and `full_output`
    estimates it from every second sample.

    >>> samples = np.exp(-np.arange(3000) / 100)
    >>> gi.sequences.bilinear_from_samples(samples, 2, step=0.01, scale=1).round(4)
    array([0.5, 0.5])
    """
    # Term n has the filter 1 / (s + a), times 2 a / (s + a) once, times (a - s) / (s + a) after.
    return _filtered(samples, count, step, scale, full_output, (0, 2), (-1, 1))


def poisson_from_samples(
    samples: Any, count: int, *, step: float, scale: float, full_output: bool = False
) -> Any:
    """The first `count` terms of `poisson`, as `bilinear_from_samples` finds its own.

    >>> samples = np.exp(-np.arange(3000) / 100)
    >>> gi.sequences.poisson_from_samples(samples, 2, step=0.01, scale=1).round(4)
    array([0.5 , 0.25])
    """
    # Term n has the filter a^n / (s + a)^(n + 1).
    return _filtered(samples, count, step, scale, full_output, (0, 1), (0, 1))


def _filtered(
    samples: Any,
    count: int,
    step: float,
    scale: float,
    full_output: bool,
    *sections: tuple[int, int],
) -> Any:
    """Run the samples backwards through a cascade, and read each stage at time 0.

    A section (p, q) is (p s + q a) / (s + a), with s = (2 / step) (1 - w) / (1 + w).
    """
    values, count = checks.vector("samples", samples), checks.count("count", count, least=1)
    checks.require("samples", values, np.isfinite(values), "finite")
    step, scale = checks.positive("step", step), checks.positive("scale", scale)
    work = count * (values.size + _SAMPLES_PER_CALL)
    checks.at_most("filter steps", work, _MOST_WORK, "Ask for fewer terms.")
    lfilter = import_module("scipy.signal").lfilter

    def terms(signal: Host, step: float) -> Host:
        signal, a, found = signal[::-1] / scale, scale * step / 2, []
        signal[0] /= 2  # the trapezoid ends at the last sample
        for n in range(count):
            p, q = sections[min(n, 2) - 1] if n else (0, 1)
            signal = lfilter([q * a + p, q * a - p], [a + 1, a - 1], signal)
            found.append(signal[-1])
        return np.array(found)

    fine, home = terms(values, step), device_of(samples)
    if not full_output:
        return home.put(fine)
    return Result(home.put(fine), home.put(np.abs(fine - terms(values[::2], 2 * step)) / 2))


def from_bilinear(sequence: Any, t: Any, *, scale: float, **options: Unpack[Options]) -> Any:
    """f(t) from the start of its bilinear sequence, by the Laguerre series.

    The default tolerance is 1e-8 of the size of f. It warns if the sequence is too short.

    >>> print(round(gi.sequences.from_bilinear([0.5, 0.5, 0, 0, 0, 0], 1, scale=1), 9))
    0.367879441
    """
    terms = checks.vector("sequence", sequence)
    # a_n / (2 scale) is the sum of (-1)^k x(k) over k <= n.
    sums = np.cumsum(terms * (-1.0) ** np.arange(terms.size))
    return _laguerre_sum(sums, np.full(terms.size, EPS * np.abs(terms).max()), t, scale, options)


def from_poisson(sequence: Any, t: Any, *, scale: float, **options: Unpack[Options]) -> Any:
    """f(t) from the start of its Poisson sequence, as `from_bilinear` finds it.

    This direction amplifies an error in term n up to 3^n times, so it needs terms that are right
    to the last digit, and a `scale` near the function's own rate.

    >>> print(round(gi.sequences.from_poisson(0.5 ** np.arange(1, 20), 1, scale=1), 9))
    0.367879441
    """
    terms = checks.vector("sequence", sequence)[:_MOST_POISSON_TERMS]
    k = np.arange(terms.size)
    # a_n / (2 scale) is the sum of C(n, k) (-2)^k x(k).
    weights = special.comb(k[:, None], k) * (-2.0) ** k
    noise = 2 * EPS * np.abs(weights) @ np.abs(terms)
    return _laguerre_sum(weights @ terms, noise, t, scale, options)


def _laguerre_sum(halves: Host, noise: Host, t: Any, scale: float, options: Options) -> Any:
    """Stop where the last terms, which stand for the rest, and the round-off add up to least."""
    scale = checks.positive("scale", scale)
    checks.require("sequence", halves, np.isfinite(halves), "finite")
    totals = np.append(0, np.cumsum(np.abs(halves)))
    ends = np.arange(1, halves.size + 1)
    last_terms = np.maximum(np.minimum(ends, 3), ends // 4)
    errors = 2 * (totals[ends] - totals[ends - last_terms]) + np.cumsum(noise)
    # A term that a cut leaves out counts in full, unless it is round-off.
    significant = np.where(np.abs(halves) > _NOISE_MARGIN * noise, np.abs(halves), 0)
    errors += np.append(np.cumsum(significant[:0:-1])[::-1], 0)
    count = 1 + int(np.argmin(errors))

    def task(call: Call) -> tuple[Array, Array | None]:
        t = call.points["t"]
        y = 2 * scale * np.clip(t, 0, _LATEST / scale)
        coefficients = 2 * scale * halves[:count, None]
        value = checks.to_host(laguerre.series(call.device, coefficients, y, 0 * y))
        found = Estimate(
            np.where(t < 0, 0, value[:, 0]),
            np.where(t >= 0, 2 * scale * errors[count - 1], 0),
            "The sequence is too short or not exact enough, or `scale` does not suit the function.",
        )
        tolerance = call.tolerance or Tolerance(_DEFAULT * np.abs(coefficients).max())
        warn_missed(tolerance, tolerance.missed(found), found, {"t": t})
        return found.value, found.error

    return compute(task, {"t": t}, options)
