"""`invert_laplace` and `invert` beside other packages."""

from functools import partial

import numpy as np
from scipy import integrate, special

import gpuinv as gi

from .measure import against, duration, heading, largest_error, row, timed, timed_in_turn

LOAD = 0.8


def double_pole(s):
    return 1 / (s + 1) ** 2


def busy_tail(s):
    """The M/M/1 busy period, with its cut on the negative axis so that Talbot's rule applies."""
    root = (s + (1 - LOAD**0.5) ** 2) ** 0.5 * (s + (1 + LOAD**0.5) ** 2) ** 0.5
    return (1 - 2 / (1 + LOAD + s + root)) / s


def exact_busy_tail(t):
    def density(u):
        return (
            special.ive(1, 2 * LOAD**0.5 * u)
            * np.exp(-((1 - LOAD**0.5) ** 2) * u)
            / (LOAD**0.5 * u)
        )

    return 1 - integrate.tanhsinh(density, 0, t, rtol=1e-14, minlevel=5).integral


def compare():
    import mpmath
    import nilt

    heading(
        "Inversion for t in [0.01, 20]",
        "Transform",
        "Points",
        "Method",
        "Time",
        "Largest error",
        "Against gpuinv",
    )
    pairs = {
        "1/(s+1)^2": (double_pole, lambda t: t * np.exp(-t)),
        "busy period": (busy_tail, exact_busy_tail),
    }
    peers = {
        1000: [("nilt de Hoog", nilt.DeHoog(M=20), 4), ("nilt Talbot", nilt.Talbot(N=20), None)],
        100_000: [("nilt Talbot", nilt.Talbot(N=20), 10)],
    }
    for name, (transform, function) in pairs.items():
        for size, methods in peers.items():
            t, some = np.linspace(0.01, 20, size), slice(None, None, size // 200)
            exact, line = function(t[some]), partial(row, name, f"{size:,}")
            own = partial(gi.invert_laplace, transform, t, atol=1e-10)
            all_methods = [own, *(partial(method, transform, t) for _, method, _ in methods)]
            ours, *theirs = timed_in_turn(all_methods, rounds=99 if size == 1000 else 9)
            line("gpuinv", duration(ours), largest_error(own()[some], exact), "1")
            for (label, method, least), seconds in zip(methods, theirs, strict=True):
                found = method(transform, t)
                ratio = (
                    ", ".join(against(seconds / ours, least=least))
                    if least
                    else f"{seconds / ours:.1f}"
                )
                line(label, duration(seconds), largest_error(found[some], exact), ratio)
            if size == 1000:
                looped = np.vectorize(partial(mpmath.invertlaplace, transform), otypes=[float])
                seconds, found = timed(partial(looped, t[some]), 1)
                error, seconds = largest_error(found, exact), 5 * seconds
                line("mpmath, extrapolated", duration(seconds), error, f"{seconds / ours:,.0f}")


def compare_in_two_variables():
    from inverselap import inverse

    def transform(s, r):
        return 1 / ((s + 1) * (r + 1) + 1)

    heading("A 30 x 30 grid in two variables", "Method", "Time", "Largest error", "Against gpuinv")
    t = np.linspace(0.2, 5, 30)
    exact = np.exp(-np.add.outer(t, t)) * special.j0(2 * np.sqrt(np.outer(t, t)))
    ours, found = timed(
        partial(gi.invert, transform, gi.Continuous(t), gi.Continuous(t), atol=1e-10)
    )
    row("gpuinv", duration(ours), largest_error(found, exact), "1")
    seconds, found = timed(lambda: [float(inverse.Euler_2d(transform, u, u, 12)) for u in t], 1)
    error, seconds = largest_error(found, exact.diagonal()), 30 * seconds
    row(
        "inverselap, extrapolated from 30 points",
        duration(seconds),
        error,
        f"{seconds / ours:,.0f}",
    )
