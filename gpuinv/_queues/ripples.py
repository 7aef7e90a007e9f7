"""The ripples that nearly constant service leaves in t and in x: (14) in docs/method.md.

The sum of n service times keeps the part |h(i omega)|^n of a frequency omega, and places it at n
times the delay -d arg h / d omega. Arrivals at random smooth all of that out, except where the
phase of h has made a whole turn: there the terms of successive n add up to a ripple.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Host
from .._distributions.lattices import lattice_step
from .._distributions.single import SOLVED_COST, SingleLaw
from .._laws.gamma import GammaLaw

#: The frequencies that are looked at, times the law's scale; 4% apart. A law that keeps the
#: last of them has a squared coefficient of variation below 1e-6, and exceeds any cap anyway.
_FREQUENCIES = np.geomspace(0.2, 5000, 256)
#: The phase from which a frequency counts: a turn, less one step of the grid and a margin.
_FIRST_TURN = 5.5
#: A rough law has ripples at all frequencies, and refinement shows them once it has met the
#: first. So for such a law they count up to this many turns.
_ROUGH_TURNS = 1.5
#: A gamma law's phase stays below shape pi / 2, so with a smaller shape it never turns.
_LEAST_GAMMA_SHAPE = 3.5
#: |h| below this is noise, in a transform that is computed as 1 - s hc.
_FAINTEST = 1e-11


class Ripples(NamedTuple):
    """For some frequencies: the distance that one job adds, the nats that it takes away, and
    the nats that there are to lose."""

    frequencies: Host
    delays: Host
    dampings: Host
    digits: Host

    @classmethod
    def of(cls, laws: list[SingleLaw], digits: float) -> "Ripples":
        parts = {_spectrum_key(part): part for law in laws for part in (law, *law.leaves)}
        spectra = [_spectrum(law) for key, law in parts.items() if key is not None]
        frequencies, delays, dampings = np.hstack([np.empty((3, 0)), *spectra])
        # A ripple in a tail is smaller than that in its density, by frequency times delay.
        own = digits - np.log(np.maximum(frequencies * delays, 1))
        kept = dampings < own
        return cls(frequencies[kept], delays[kept], dampings[kept], own[kept])

    def bandwidth(self, lengths: Host) -> Host:
        """The most that frequency times distance can be, within each of `lengths`."""
        lasting = self.delays * self.digits / np.maximum(self.dampings, 1e-300)
        reaches = np.minimum(lengths[:, None] + 2 * self.delays, lasting)
        return np.max(self.frequencies * reaches, axis=1, initial=0)

    def beyond(self, bandwidth: float, lengths: Host) -> Host:
        """The size of the ripples in t that lie beyond `bandwidth`, within each of `lengths`.

        With constant service, P(W > 0) has a kink after n jobs, whose harmonic of the phase p
        is at most 0.8 n^-1.5 / p^2 (from Takács's formula and Stirling's).
        """
        phases = self.frequencies * self.delays
        jobs = np.maximum(bandwidth / phases, 1)
        sizes = 2 * np.exp(-jobs * self.dampings) / (jobs**1.5 * phases**2)
        return np.max(sizes * (jobs * self.delays < lengths[:, None]), axis=1, initial=0)


def _spectrum_key(law: SingleLaw) -> object:
    """None if `law` needs no look. Gamma laws within 5% of each other stand for each other."""
    if isinstance(law, GammaLaw):
        is_narrow = law.shape > _LEAST_GAMMA_SHAPE
        return (
            (round(20 * math.log(law.shape)), round(20 * math.log(law.mean))) if is_narrow else None
        )
    return law if (law.cost < SOLVED_COST or law.atoms) and law.mass_at_zero < 1 else None


def _spectrum(law: SingleLaw) -> Host:
    """Rows of frequencies, delays and dampings."""
    if law.atoms and (step := lattice_step(law.atoms[0])):
        return np.array([[2 * math.pi * _ROUGH_TURNS / step], [step], [0.0]])
    omega, nudge = _FREQUENCIES / law.scale, 1e-3 / law.scale
    if law.is_rough:  # it turns by then, since the phase grows at least like omega times the median
        omega = omega[_FREQUENCIES < 50]
    h, shifted = law.stieltjes(1e-9 / law.scale + 1j * (omega + np.array([[0], [nudge]])))
    size = np.nan_to_num(np.abs(h))
    envelope = np.maximum.accumulate(size[::-1])[::-1]
    # Near a zero of h the phase jumps, but nothing is there to be delayed.
    delays = np.nan_to_num(-np.angle(shifted / h) / nudge * (size / envelope) ** 2)
    delays = np.maximum(delays, 0) * (size > _FAINTEST)
    phases = np.cumsum(delays * np.diff(omega, prepend=0))
    kept = (phases > _FIRST_TURN) & (delays > 0)
    if law.is_rough:
        kept &= phases < 2 * math.pi * _ROUGH_TURNS
    return np.array([omega, delays, -np.log(envelope)])[:, kept]
