"""Laplace transform pairs from the standard tables."""

import numpy as np
from scipy import special

_EULER = np.euler_gamma


def busy_period(s):
    """The M/M/1 busy period's density at load 0.8, in a form with no cut for Re s > 0."""
    root = np.sqrt(0.8)
    return 2 / (1.8 + s + np.sqrt(s + (1 - root) ** 2) * np.sqrt(s + (1 + root) ** 2))


def busy_density(t):
    root = np.sqrt(0.8)
    return special.ive(1, 2 * root * t) * np.exp(-((1 - root) ** 2) * t) / (root * t)


SMOOTH = {
    "one": (lambda s: 1 / s, np.ones_like),
    "ramp": (lambda s: s**-2, lambda t: t),
    "fourth power": (lambda s: 24 / s**5, lambda t: t**4),
    "decay": (lambda s: 1 / (s + 0.7), lambda t: np.exp(-0.7 * t)),
    "fast decay": (lambda s: 1 / (s + 300), lambda t: np.exp(-300 * t)),
    "two scales": (
        lambda s: 1 / (s + 100) + 1 / (s + 0.01),
        lambda t: np.exp(-100 * t) + np.exp(-t / 100),
    ),
    "double pole": (lambda s: (s + 1) ** -2, lambda t: t * np.exp(-t)),
    "Erlang 40": (
        lambda s: (1 + s / 8) ** -40,
        lambda t: 8 * np.exp(39 * np.log(8 * t) - 8 * t - special.gammaln(40)),
    ),
    "sine": (lambda s: 1 / (s * s + 1), np.sin),
    "cosine": (lambda s: s / (s * s + 9), lambda t: np.cos(3 * t)),
    "fast sine": (lambda s: 40 / (s * s + 1600), lambda t: np.sin(40 * t)),
    "damped": (lambda s: 1 / ((s + 0.2) ** 2 + 1), lambda t: np.exp(-0.2 * t) * np.sin(t)),
    "resonance": (lambda s: s / (s * s + 1) ** 2, lambda t: t * np.sin(t) / 2),
    "beat": (
        lambda s: s / (s * s + 25) - s / (s * s + 30.25),
        lambda t: np.cos(5 * t) - np.cos(5.5 * t),
    ),
    "inverse root": (lambda s: s**-0.5, lambda t: 1 / np.sqrt(np.pi * t)),
    "root": (lambda s: s**-1.5, lambda t: 2 * np.sqrt(t / np.pi)),
    "gamma 1/4": (
        lambda s: (1 + s) ** -0.25,
        lambda t: t**-0.75 * np.exp(-t) / special.gamma(0.25),
    ),
    "logarithm": (lambda s: np.log(s) / s, lambda t: -_EULER - np.log(t)),
    "log ratio": (lambda s: np.log((s + 2) / (s + 1)), lambda t: -np.exp(-t) * np.expm1(-t) / t),
    "sinc": (lambda s: np.arctan(1 / s), lambda t: np.sin(t) / t),
    "sine integral": (lambda s: np.arctan(1 / s) / s, lambda t: special.sici(t)[0]),
    "E1": (lambda s: np.log(1 + s) / s, special.exp1),
    "J0": (lambda s: 1 / (np.sqrt(s + 1j) * np.sqrt(s - 1j)), special.j0),
    "J0 of a root": (lambda s: np.exp(-1 / s) / s, lambda t: special.j0(2 * np.sqrt(t))),
    "scaled I0": (lambda s: 1 / (np.sqrt(s) * np.sqrt(s + 2)), special.i0e),
    "erfc": (lambda s: np.exp(-np.sqrt(s)) / s, lambda t: special.erfc(0.5 / np.sqrt(t))),
    "Levy": (
        lambda s: np.exp(-np.sqrt(s)),
        lambda t: np.exp(-0.25 / t) / np.sqrt(4 * np.pi * t**3),
    ),
    "erf": (lambda s: 1 / (s * np.sqrt(s + 1)), lambda t: special.erf(np.sqrt(t))),
    "erfcx": (lambda s: 1 / (np.sqrt(s) + s), lambda t: special.erfcx(np.sqrt(t))),
    "Gaussian": (lambda s: np.sqrt(np.pi) * special.erfcx(s), lambda t: np.exp(-t * t / 4)),
    "well": (
        lambda s: 2 * special.kve(0, np.sqrt(s)) * np.exp(-np.sqrt(s)) / s,
        lambda t: special.exp1(0.25 / t),
    ),
    "busy period": (busy_period, busy_density),
}
ROUGH = {
    "delay": (lambda s: np.exp(-3 * s) / (s + 1), lambda t: (t > 3) * np.exp(3 - t)),
    "pulse": (lambda s: (1 - np.exp(-1.5 * s)) / s, lambda t: 1.0 * (t < 1.5)),
    "kink": (lambda s: (1 - np.exp(-2 * s)) / s**2, lambda t: np.minimum(t, 2)),
    "square wave": (lambda s: np.tanh(s) / s, lambda t: np.sign(np.sin(np.pi * t / 2))),
    "growth": (lambda s: 1 / (s - 0.9), lambda t: np.exp(0.9 * t)),
    "growing wave": (
        lambda s: 7 / ((s - 0.8) ** 2 + 49),
        lambda t: np.exp(0.8 * t) * np.sin(7 * t),
    ),
}
