"""Timing, and the tables that it is printed in."""

import time
from functools import cache

import numpy as np

from gpuinv._backend import selection


def synchronise():
    if selection.resolve(None) == "cupy":
        import cupy

        cupy.cuda.Device().synchronize()


def timed(compute, repeats=5, is_warm=False):
    """The median time of warm runs, and the result."""
    result, times = None if is_warm else compute(), []
    for _ in range(repeats):
        synchronise()
        start = time.perf_counter()
        result = compute()
        synchronise()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def timed_in_turn(computations, rounds=9, repeats=3, is_warm=False):
    """The median warm time of each. They take turns, so that a busy spell slows all alike."""
    times = [
        [timed(compute, repeats, is_warm)[0] for compute in computations] for _ in range(rounds)
    ]
    return np.median(times, axis=0)


@cache
def unit():
    """The time of numpy.exp on a million complex numbers."""
    z = np.random.default_rng(0).normal(size=2 * 10**6).view(complex)
    return timed(lambda: np.exp(z), 11)[0]


def heading(title, *columns):
    print(f"\n## {title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def duration(seconds):
    return f"{seconds:,.1f} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def largest_error(found, expected):
    return f"{np.max(np.abs(np.asarray(found) - expected)):.0e}"


def against(figure, most=None, least=None):
    """The cells for a figure and its target."""
    holds = figure <= most if least is None else figure >= least
    target = f"at most {most:g}" if least is None else f"at least {least:g}"
    return f"{figure:,.1f}" if figure < 100 else f"{figure:,.0f}", target + (
        "" if holds else ", MISSED"
    )


def in_units(name, compute, most, repeats=5, *more):
    seconds = timed(compute, repeats)[0]
    row(f"{name}, in units", duration(seconds), *against(seconds / unit(), most), *more)


def in_ratio(name, slow, fast, most, repeats=3, rounds=3):
    seconds, base = timed_in_turn([slow, fast], rounds, repeats, is_warm=repeats == 1)
    row(name, duration(seconds), *against(seconds / base, most))
