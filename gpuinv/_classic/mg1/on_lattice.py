"""The steady workload when all service times are multiples of one step d, without a transform.

With A the work that arrives in a time d, U = max(ceil(W / d) - 1, 0) is compound geometric:

    P(U >= j) = sum over i >= 1 of P(A > i) / P(A = 0) P(U >= j - i),    and 1 for j <= 0.

For x = (k + r) d, P(W > x) = P(U + A' > k), with A' the work of a time (1 - r) d. All terms are
positive, so small tails keep their digits (Crommelin's argument, as in `one_server/lattice`).
"""

from importlib import import_module

import numpy as np

from ..._backend.device import HOST
from ..._base import effort
from ..._base.accuracy import Estimate
from ..._base.types import EPS, TINY, Host
from ..._distributions.counts import tails_of
from ..._distributions.single import SingleLaw
from ..._queueing.whole_steps import compound_poisson, enough_terms, sizes_in_steps

#: The smallest tail that the recursion holds, short of underflow.
_SMALLEST = TINY
#: The longest recursion, in steps of x: 80 MB.
_MOST_STEPS = 10**7
#: What the arrivals may drop for an absolute tolerance. A billion terms leave it below round-off.
_NEGLIGIBLE = 1e-25


def steady_tails(
    rate: float, service: SingleLaw, step: float, x: Host, has_digits: bool
) -> Estimate:
    """P(W > x). The error is inf where x is too far out."""
    sizes, (probs,) = sizes_in_steps([service], step)
    means, floor = rate * step * probs, _SMALLEST if has_digits else _NEGLIGIBLE
    terms = enough_terms(sizes, means, floor)
    k, r = np.divmod(np.minimum(x / step, _MOST_STEPS), 1)
    reach = min(int(k.max()) + 2, _MOST_STEPS, int(effort.PATIENCE / terms))
    if terms * sizes.size * (x.size + 1) > effort.CHAIN_PATIENCE:
        return Estimate(np.zeros(x.size), np.full(x.size, np.inf))
    arrivals = compound_poisson(sizes, means, terms)
    ladder = tails_of(arrivals)[1:] / arrivals[0]
    # What a step to j <= 0 brings is the input of a linear recursive filter.
    source = np.zeros(reach)
    source[: terms - 1] = (ladder + tails_of(ladder))[:reach]
    above = np.append(1, import_module("scipy.signal").lfilter([1], np.append(1, -ladder), source))
    value = np.empty(x.size)
    for part in HOST.tiles(x.size, terms):
        places = np.clip(k[part, None] + 1 - np.arange(terms), 0, reach).astype(int)
        value[part] = np.sum(
            compound_poisson(sizes, np.outer(means, 1 - r[part]), terms) * above[places], axis=1
        )
    spare = 1 - rate * service.moment(1)
    error = 8 * EPS * (k + 4 + 1 / spare) * value + (floor + service.unlisted * (k + 1)) / spare**2
    return Estimate(value, np.where(k + 2 > reach, np.inf, error))
