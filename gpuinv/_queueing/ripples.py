"""The ripples that nearly constant service leaves in t and in x: (14) in docs/method.md.

The sum of n service times keeps the part |h(i omega)|^n of a frequency omega, and places it at n
times the delay -d arg h / d omega. Arrivals at random smooth all of that out, except where the
phase of h has made a whole turn: there the terms of successive n add up to a ripple.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.types import EPS, TINY, Host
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
#: A peak of |h| above this lasts for several jobs. Lower ones are left to refinement.
_HIGH_PEAK = 0.5
#: The points of the FFT on the narrowest peak, which then finds its height to 2%.
_SAMPLES_PER_PEAK = 16
#: A frequency within this part of a lattice's own belongs to that peak: one step of the scan.
_SAME_PEAK = 0.04


class Ripples(NamedTuple):
    """For some frequencies: the distance that one job adds, the nats that it takes away, and
    the nats that there are to lose."""

    frequencies: Host
    delays: Host
    dampings: Host
    nats: Host

    @classmethod
    def of(cls, laws: list[SingleLaw], nats: float) -> "Ripples":
        parts = {_spectrum_key(part): part for law in laws for part in (law, *law.leaves)}
        spectra = [_spectrum(law) for key, law in parts.items() if key is not None]
        frequencies, delays, dampings = np.hstack([np.empty((3, 0)), *spectra])
        # A ripple in a tail is smaller than that in its density, by frequency times delay.
        own = nats - np.log(np.maximum(frequencies * delays, 1))
        kept = dampings < own
        return cls(frequencies[kept], delays[kept], dampings[kept], own[kept])

    def take(self, chosen: Host) -> "Ripples":
        return Ripples(*(column[chosen] for column in self))

    def bandwidths(self, lengths: Host) -> Host:
        """The most that frequency times distance can be, of the shape (lengths, ripples)."""
        lasting = self.delays * self.nats / np.maximum(self.dampings, TINY)
        reaches = np.minimum(lengths[:, None] + 2 * self.delays, lasting)
        return self._turned * reaches

    def bandwidth(self, lengths: Host) -> Host:
        """The largest of `bandwidths`, within each of `lengths`."""
        return np.max(self.bandwidths(lengths), axis=1, initial=0)

    @property
    def _turned(self) -> Host:
        """A lattice's ripple is a single line, so the band gets the margin that a scan has."""
        return self.frequencies * np.where(self.dampings == 0, _ROUGH_TURNS, 1)

    def beyond(self, bandwidth: float, lengths: Host) -> Host:
        """The size of the ripples in t that lie beyond `bandwidth`, within each of `lengths`.

        With constant service, P(W > 0) has a kink after n jobs, whose harmonic of the phase p
        is at most 0.8 n^-1.5 / p^2 (from Takács's formula and Stirling's).
        """
        phases = self._turned * self.delays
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
    if not (law.atoms and (step := lattice_step(law.atoms[0]))):
        return _scanned(law)
    line = np.array([[2 * math.pi / step], [step], [0.0]])
    if np.count_nonzero(law.atoms[0]) == 1:
        return line
    coarser = np.hstack([_scanned(law), _peaks(*law.atoms, step)])
    return np.hstack([line, coarser[:, coarser[0] < line[0] * (1 - _SAME_PEAK)]])


def _peaks(values: Host, probs: Host, step: float) -> Host:
    """The high peaks of |h| below a lattice's own, as when most values lie on a coarser one."""
    masses = np.bincount(np.round(values / step).astype(int), probs)
    sizes = np.abs(np.fft.fft(masses, _SAMPLES_PER_PEAK * masses.size))
    is_peak = (sizes[1:-1] > sizes[:-2]) & (sizes[1:-1] >= sizes[2:]) & (sizes[1:-1] > _HIGH_PEAK)
    places = 1 + np.flatnonzero(is_peak)
    omega = 2 * math.pi / step * places / sizes.size
    dampings = np.maximum(-np.log(sizes[places]), EPS)
    return np.array([omega, np.full(omega.size, values @ probs), dampings])


def _scanned(law: SingleLaw) -> Host:
    """The spectrum at the first few turns of the phase."""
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
