"""Laws of scipy.stats as inputs, against their own moments in Pollaczek and Khinchine's formula."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gpuinv as gi

LAWS = {
    "fractional loc": stats.poisson(3, loc=0.3),
    "loc by position": stats.binom(5, 0.4, 0.1),
    "far from 0": stats.poisson(900),
    "power tail": stats.yulesimon(3.5),
    "shifted and narrow": stats.gamma(4, loc=20, scale=0.25),
    "narrow": stats.weibull_min(10),
    "tail that cancels": stats.fisk(3.5),
    "nothing below 0": stats.norm(4.6, 0.5),
    "infinite density": stats.beta(0.5, 2, scale=1e-3),
}


@pytest.mark.parametrize("name", LAWS)
def test_the_load_and_the_mean_wait(name):
    mean, variance = LAWS[name].stats("mv")
    workload = gi.MG1(0.6 / mean, LAWS[name]).workload()
    assert_allclose(workload.sf(0), 0.6, 0, 1e-10)
    assert_allclose(workload.mean(), 0.75 * (variance + mean**2) / mean, 1e-8)


def test_newer_objects():
    assert_allclose(gi.MG1(0.5, stats.Uniform(a=0.5, b=1.5)).workload().mean(), 13 / 24)
    assert_allclose(gi.MG1(0.1, stats.Normal(mu=5, sigma=0.5)).workload().mean(), 2.525, 1e-8)


def test_a_tail_that_is_not_listed_is_not_forgotten():
    assert gi.MG1(0.5, stats.zipf(4)).workload().var() == np.inf
    start = gi.PiecewiseMG1([1], [0], 1, initial_workload=stats.geom(0.5)).workload(0)
    assert_allclose(start.logsf(200.5), -200 * np.log(2), 0, 1e-8)


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        (stats.norm(1, 1), "a mass of 0.159 below 0"),
        (stats.poisson(1, loc=-1), "a mass of 0.368 below 0"),
        (stats.gamma(-1), "invalid parameters"),
        (stats.zipf(1.5), "too much to list"),
    ],
)
def test_what_cannot_be_a_time_is_refused_with_the_cause(law, cause):
    with pytest.raises(ValueError, match=cause):
        gi.MG1(0.1, law)


def test_a_truncated_law():
    service = stats.truncate(stats.Normal(mu=3, sigma=2.5), lb=0)
    mean, variance = stats.truncnorm(-1.2, np.inf, loc=3, scale=2.5).stats("mv")
    expected = 0.2 * (variance + mean**2) / (2 * (1 - 0.2 * mean))
    assert_allclose(gi.MG1(0.2, service).workload().mean(), expected, rtol=1e-8)
