"""The laws that go into a queue."""

import pickle

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import gpuinv as gi
from tests.timevarying.one_server.test_workload import assert_close


def erlang_3(s):
    return (1 + s / 2) ** -3


def as_input(law):
    return gi.Mixture(probs=[1], components=[law])


ERLANG_3, CHAIN = stats.gamma(3, scale=0.5), [[-2, 2, 0], [0, -2, 2], [0, 0, -2]]
LAWS = [
    (gi.Exponential(mean=2), stats.expon(scale=2)),
    (gi.Erlang(k=3, mean=1.5), ERLANG_3),
    (gi.Gamma(mean=2, scv=4), stats.gamma(0.25, scale=8)),
    (gi.PhaseType(alpha=[1, 0, 0], generator=CHAIN), ERLANG_3),
    (gi.FromTransform(transform=erlang_3), ERLANG_3),
    (gi.Compound(sizes=[0, 0, 0, 1], component=gi.Exponential(mean=0.5)), ERLANG_3),
    (gi.HyperExponential(probs=[0.3, 0.7], means=[2, 2]), stats.expon(scale=2)),
    (gi.Uniform(low=0.25, high=3), stats.uniform(0.25, 2.75)),
    (gi.Lognormal(mean=np.exp(0.5), scv=np.e - 1), stats.lognorm(1)),
    (gi.Weibull(shape=2, mean=np.sqrt(np.pi) / 2), stats.rayleigh(scale=np.sqrt(0.5))),
    (gi.Lomax(shape=5, mean=0.5), stats.pareto(5, loc=-2, scale=2)),
    (as_input(stats.invgauss(0.7)), stats.invgauss(0.7)),
    (as_input(stats.triang(0.3, 1, 2)), stats.triang(0.3, 1, 2)),
]
each_law = pytest.mark.parametrize(("law", "same"), LAWS, ids=lambda law: type(law).__name__)


@each_law
def test_probabilities_and_quantiles(law, same):
    x, q = np.array([-1, 0, 0.1, 1.2, 2.9, 20, np.inf]), np.array([0, 1e-9, 0.3, 0.99, 1])
    assert_close(law.sf(x), same.sf(x))
    assert_close(law.cdf(x), same.cdf(x))
    assert_close(law.logsf(x), same.logsf(x), 1e-8)
    assert_close(law.pdf(x[:-1]), same.pdf(x[:-1]), 1e-9)
    assert_allclose(law.isf(q), same.isf(q), rtol=1e-8, atol=1e-10)
    assert_allclose(law.ppf(q[2:]), same.ppf(q[2:]), rtol=1e-8, atol=1e-10)


@each_law
def test_moments(law, same):
    found = [law.moment(0), law.mean(), law.var(), law.std(), law.moment(3)]
    assert_allclose(found, [1, same.mean(), same.var(), same.std(), same.moment(3)], rtol=1e-8)


@each_law
def test_transforms_against_quadrature(law, same):
    s, (least, most) = np.array([0, 1e-9, 0.8, 1 + 5j]), same.support()
    cuts = np.unique(
        np.minimum(np.append([least, 1.6], least + 2.0 ** np.arange(-50, 7, 0.25)), most)
    )
    (nodes, weights), radii = special.roots_legendre(30), np.diff(cuts)[:, None] / 2
    x = (cuts[:-1, None] + radii * (1 + nodes)).ravel()
    tails = np.exp(-np.outer(s, x)) @ (same.sf(x) * (radii * weights).ravel())
    assert_close(law.transform(s), np.exp(-s * least) - s * tails, 1e-13)


@each_law
def test_laws_pickle(law, same):
    assert pickle.loads(pickle.dumps(law)).sf(1) == law.sf(1)


@pytest.mark.parametrize("s", [1e-12, 3j, 0.01 + 500j, 2e4j, 1e9j, 1e6])
def test_fitted_transforms_far_up_the_axis(s):
    with mpmath.workdps(40):
        z = mpmath.mpc(s)
        lomax = 1.5 * mpmath.exp(z / 2) * mpmath.expint(2.5, z / 2)
        weibull = (
            mpmath.sqrt(mpmath.pi / (2 * z))
            * mpmath.exp(1 / (2 * z))
            * mpmath.erfc(1 / mpmath.sqrt(2 * z))
        )
    assert_close(gi.Lomax(shape=1.5, mean=1).transform(s), complex(lomax), 1e-13)
    assert_close(gi.Weibull(shape=0.5, mean=1).transform(s), complex(weibull), 1e-13)


def test_a_sample_is_exact():
    samples = np.random.default_rng(3).lognormal(size=20_000)
    law, s = gi.Empirical(samples=samples), np.array([1e-8, 0.5, 2 + 40j, 900j])
    assert_close(law.transform(s), np.exp(-np.outer(s, samples)).mean(axis=1), 1e-13)
    assert_array_equal(
        law.ppf([0.3, 0.999]), np.quantile(samples, [0.3, 0.999], method="inverted_cdf")
    )
    assert law.var() == pytest.approx(samples.var())
    assert "20000 in all" in repr(law)


def test_atoms_in_mixtures_and_batches():
    mixed = gi.Mixture(probs=[0.5, 0.5], components=[2, gi.Exponential(mean=1)])
    assert_array_equal(mixed.isf([0.1, 0.5]), 2)
    assert_close(mixed.pdf(2), np.exp(-2) / 2)
    batch = gi.Compound(sizes=[0.25, 0.25, 0.5], component=gi.Empirical(samples=[1, 2]))
    assert_close(batch.cdf([0, 1, 2, 3, 4]), [0.25, 0.375, 0.625, 0.875, 1], 1e-15)
    assert_close(as_input(stats.poisson(3)).sf([0, 2.5]), stats.poisson(3).sf([0, 2]), 1e-15)


def test_deep_and_infinite_values():
    assert gi.Gamma(mean=1, scv=4).logsf(8000) == pytest.approx(
        float(mpmath.log(mpmath.gammainc(0.25, 2000, regularized=True)))
    )
    for law in (gi.Lomax(shape=1.5, mean=1), as_input(stats.pareto(1.8))):
        assert law.var() == law.moment(2) == np.inf
    heavy = gi.FromTransform(transform=lambda s: (1 + np.sqrt(s)) * np.exp(-np.sqrt(s)))
    assert heavy.mean(rtol=1e-6) == pytest.approx(0.5, rel=1e-6)
    assert heavy.moment(2) == np.inf


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: gi.Exponential(2), TypeError, r"gi.Exponential\(mean=2\)"),
        (lambda: gi.Exponential(rate=2), TypeError, "rate"),
        (lambda: gi.Gamma(mean=1, scv=0), ValueError, "scv is 0"),
        (lambda: gi.Erlang(k=2.5, mean=1), ValueError, "whole number.*k is 2.5"),
        (lambda: gi.Uniform(low=2, high=1), ValueError, "above `low`"),
        (lambda: gi.Lomax(shape=1, mean=1), ValueError, "above 1"),
        (lambda: gi.Empirical(samples=[1, -2]), ValueError, r"samples\[1\] is -2"),
        (lambda: gi.HyperExponential(probs=[0.5, 0.6], means=[1, 2]), ValueError, "sums to 1.1"),
        (lambda: gi.Mixture(probs=[1], components=[1, 2]), ValueError, "lengths must match"),
        (lambda: gi.PhaseType(alpha=[1, 0], generator=[[-1, 1], [1, -1]]), ValueError, "lead out"),
        (lambda: gi.PhaseType(alpha=[1], generator=[[1]]), ValueError, "negative on its diagonal"),
        (lambda: gi.FromTransform(transform=lambda s: 1 / (2 + s)), ValueError, "tend to 1"),
        (lambda: gi.FromTransform(transform=lambda s: 1 / (1 - s)), ValueError, "sign of s"),
        (lambda: as_input(stats.norm(5)), ValueError, "negative values"),
        (lambda: as_input(stats.gamma), TypeError, "frozen"),
        (lambda: gi.Exponential(mean=1).moment(0.5), ValueError, "k is 0.5"),
    ],
)
def test_a_bad_law_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_a_scipy_law_in_small_units_is_taken_silently():
    assert_close(as_input(stats.fisk(5.6, scale=6e-5)).sf(6e-5), 0.5)


@pytest.mark.parametrize("law", [gi.Gamma, gi.Lognormal])
def test_a_law_takes_its_standard_deviation(law):
    assert law(mean=4, sd=1.5).var() == pytest.approx(2.25)
    with pytest.raises((TypeError, ValueError), match="sd"):
        law(mean=4, sd=1.5, scv=1)
