"""Models on each base of "Adding a model" in docs/architecture.md, with only what that says."""

from dataclasses import dataclass

import numpy as np
from numpy.testing import assert_allclose
from scipy import special, stats

import gpuinv as gi
from gpuinv._base.accuracy import exact
from gpuinv._classic.stepped import Stepped
from gpuinv._distributions.counts import Generated, OneTable, Table
from gpuinv._distributions.distribution import Derived
from gpuinv._distributions.family import Family
from gpuinv._distributions.smooth import Smooth

law = dataclass(frozen=True, eq=False, repr=False)


@law
class Retries(Generated):
    failure: float

    def _tail_gf(self, z):
        return self.failure / (1 - self.failure * z)

    def moments(self, rows, order, goal):
        return exact([stats.geom(1 - self.failure, loc=-1).moment(order)])


@law
class BusyLines(OneTable):
    """Erlang's loss system."""

    load: float
    lines: int

    @property
    def _solved(self):
        weights = np.cumprod(np.append(1, self.load / np.arange(1, self.lines + 1)))
        return Table(weights[None, :] / weights.sum(), 1e-14)


@law
class Heads(Stepped):
    def _first_state(self):
        return np.ones(1)

    def _next_state(self, state):
        return np.convolve(state, [0.5, 0.5])

    def _step_work(self, state):
        return 2.0 * state.size


@law
class Wear(Smooth):
    """A gamma process."""

    def _nodes(self, domain, rows, x, wanted, goal):
        formula = stats.gamma.sf if domain == "sf" else stats.gamma.pdf
        return exact(formula(x, rows[:, None]))

    def _chernoff(self, rows):
        return None

    def moments(self, rows, order, goal):
        return exact(special.poch(rows, order))

    def transforms(self, rows, s, goal):
        return exact((1 - (1 + s) ** -rows[:, None]) / s)

    def scales(self, rows):
        return rows


def test_a_generating_function():
    retries = Derived(Retries(0.25), "retries")
    assert_allclose(retries.sf([0, 3]), [0.25, 0.25**4], rtol=0, atol=1e-10)
    assert retries.isf(0.01) == 3


def test_a_table_is_a_law_and_a_service_time():
    busy = Derived(BusyLines(1, 2), "busy lines")
    assert_allclose(busy.pmf([0, 1, 2, 3]), [0.4, 0.4, 0.2, 0])
    assert_allclose(gi.MG1(0.5, busy).workload().mean(), 0.5 * 1.2 / (2 * 0.6), rtol=1e-8)


def test_a_chain():
    heads = Family(Heads(), "step", [4, 9], "heads({})")
    assert_allclose(heads.sf([1, 3]), stats.binom([[4], [9]], 0.5).sf([1, 3]))
    assert_allclose(heads.var(), [1, 2.25])


def test_a_family_on_a_grid():
    t, x = np.array([2.0, 5.5]), np.linspace(0.1, 12, 300)
    wear = Family(Wear(), "t", t, "wear({})")
    assert_allclose(wear.sf(x), special.gammaincc(t[:, None], x), rtol=0, atol=1e-10)
    assert_allclose(wear.isf(0.05), special.gammainccinv(t, 0.05), rtol=1e-8)
    assert_allclose(wear.var(), t)
