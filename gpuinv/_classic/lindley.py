"""The stationary law of W' = max(W + U, 0) for a whole-numbered step U with E U < 0.

With U(z) = E z^U, 1 - U(z) = plus(z) minus(z), where plus has no zero or pole inside the unit
circle and minus none outside it. Then E z^W = plus(1) / plus(z). Both methods
work on a circle between 1 and the first zero beyond it, where |U| < 1.
"""

import math

import numpy as np
from scipy import fft, linalg, special

from .._base.checks import at_most
from .._base.types import EPS, TINY, Host
from .._distributions.counts import Table, tails_of
from .._distributions.tilts import last_true
from .stepped import without_tail

#: A limit on input: one complex array of this length is 512 MiB.
_LONGEST_FFT = 2**25
#: A limit on input: the work grows with at least the square of the roots.
_MOST_ROOTS = 1000
#: Up to this degree the companion matrix gives the roots within seconds; its cost is cubic.
_HIGHEST_DEGREE = 1200
#: Nats by which the tail must fall within half of the FFT: exp(-38) is 3e-17.
_NATS = 38.0
#: The largest decay that is used. A faster one needs no shorter FFT, and its circle would amplify
#: round-off; tuned.
_MOST_DECAY = 8.0
#: Aberth's iteration converges cubically once it is near, so it ends at the first step below the
#: second value. Clustered roots never get there, and take all the rounds.
_MOST_ROUNDS, _SETTLED = 300, 1e-14
#: Above this error the companion matrix is tried too: a fifth of the default tolerance.
_POOR_ROOTS = 2e-11


class Walk:
    """P(U = lowest + k) = pmf[k]."""

    def __init__(self, pmf: Host, lowest: int) -> None:
        skipped = int(np.argmax(pmf > 0))
        self.pmf, self.lowest = without_tail(pmf[skipped:], 0.0), lowest + skipped
        self.steps = self.lowest + np.arange(self.pmf.size)
        self.drift = -float(self.pmf @ self.steps)
        self.logs = np.log(np.maximum(self.pmf, 0))
        #: P(W > n) <= exp(-decay n), by Kingman's bound.
        self.decay = last_true(
            lambda theta: self.log_mgf(theta) < 0, max(1.0, self.steps[-1]), _MOST_DECAY
        )
        remedy = "The load is too close to 1, or the lattice too fine."
        needed = max(2 * _NATS / (self.decay or TINY), 2 * self.pmf.size)
        at_most("points in one FFT", min(needed, 1e30), _LONGEST_FFT, remedy)
        self.size = 2 * fft.next_fast_len(math.ceil(needed / 2), real=True)
        self.undamping = np.exp(-self.decay / 2 * np.arange(self.size // 2))

    def log_mgf(self, theta: float) -> float:
        return float(special.logsumexp(self.logs + theta * self.steps))

    def _gap(self) -> Host:
        """1 - U(z) at z = r exp(-2 pi i j / size), from tails, to keep its digits near 1."""
        below, above = np.cumsum(self.pmf), tails_of(self.pmf)
        tails = np.zeros(self.size)
        # 1 - U = (1 - z) (sum of P(U > k) z^k over k >= 0, less sum of P(U <= k) z^k over k < 0)
        steps = np.append(self.steps, np.arange(self.steps[-1] + 1, 0))
        values = np.append(
            np.where(self.steps < 0, -below, above), np.full(steps.size - below.size, -1.0)
        )
        np.add.at(tails, steps % self.size, values * np.exp(self.decay / 2 * steps))
        return -np.expm1(self._log_z()) * fft.rfft(tails)

    def _log_z(self) -> Host:
        return self.decay / 2 - 2j * np.pi * np.arange(self.size // 2 + 1) / self.size

    def _from_log_plus(self, log_plus: Host) -> Table:
        """W's law, from log plus(z) on the circle, up to a constant."""
        scaled = fft.irfft(np.exp(log_plus[0] - log_plus), self.size)
        pmf = scaled[: self.size // 2] * self.undamping
        # The last terms stand for negative powers, which must vanish.
        stray = np.abs(scaled[-self.size // 16 :]).max() / self.decay
        error = (8 * stray + 32 * EPS * scaled.sum()) / pmf.sum()
        return Table(pmf[None, :] / pmf.sum(), 0.0, float(error))

    def by_cepstrum(self) -> Table:
        """log plus is the part of log(1 - U) with positive powers."""
        cepstrum = fft.irfft(np.log(self._gap()), self.size)
        return self._from_log_plus(fft.rfft(cepstrum[: self.size // 2], self.size))

    def by_roots(self) -> Table:
        """minus(z) is the product of 1 - root / z over the roots with |root| <= 1."""
        at_most("roots", -self.lowest, _MOST_ROOTS, 'Use method="cepstrum".')
        coefficients = np.pad(-self.pmf, (0, max(0, 1 - self.lowest - self.pmf.size)))
        coefficients[-self.lowest] += 1
        table = self._from_roots(self._inner_roots(coefficients))
        if not table.atol < _POOR_ROOTS and coefficients.size <= _HIGHEST_DEGREE:
            table = self._from_roots(_eigenvalue_roots(coefficients)[: -self.lowest])
        return table

    def _from_roots(self, roots: Host) -> Table:
        log_plus, inverse = np.log(self._gap()), np.exp(-self._log_z())
        for root in roots:
            log_plus -= np.log(1 - root * inverse)
        cause = 'The roots are too close together to be found accurately; use method="cepstrum".'
        return self._from_log_plus(log_plus)._replace(cause=cause)

    def _inner_roots(self, coefficients: Host) -> Host:
        """Aberth's iteration on z^m (1 - U(z)), held inside the unit disc."""
        count = -self.lowest
        polynomial = np.polynomial.Polynomial(coefficients)
        slope = polynomial.deriv()
        roots = 0.9 ** (1 / count) * np.exp(2j * np.pi * (np.arange(count) + 0.1) / count)
        roots[0] = 1
        for _ in range(_MOST_ROUNDS):
            differences = roots[:, None] - roots + np.diag(np.full(count, np.inf))
            steps = np.nan_to_num(
                1 / (slope(roots) / polynomial(roots) - (1 / differences).sum(axis=1))
            )
            roots[1:] -= steps[1:]
            roots = np.where(np.abs(roots) > 1 + 1e-9, 1 / roots.conj(), roots)
            if np.abs(steps[1:]).max(initial=0) < _SETTLED:
                break
        return roots


def _eigenvalue_roots(coefficients: Host) -> Host:
    """All roots, the smallest first. In a cluster each is off, but their product is right."""
    degree = coefficients.size - 1
    companion, leading = np.eye(degree, k=-1), np.eye(degree)
    companion[:, -1], leading[-1, -1] = -coefficients[:-1], coefficients[-1]
    roots = linalg.eigvals(companion, leading)
    return roots[np.argsort(np.abs(roots))]
