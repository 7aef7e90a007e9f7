"""The G/G/1 waiting time and its bounds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import gpuinv as gi
from benchmarks.oracles.exact import md1_sf
from tests.computations import ERLANG, GAMMA, LOGNORMAL
from tests.timevarying.one_server.test_workload import X, assert_close

STAGES = gi.PhaseType(alpha=[1, 0], generator=[[-1.5, 1.5], [0, -3]])
#: Tables 1 and 2 of Kanyangarara (1982), chapter 5: the upper cdf, the lower, and the exact one,
#: at t = 0, 1, 5 and 10.
PRINTED = {
    gi.Exponential(mean=1): {
        0.1: [[0.400200, 0.662012, 0.965921, 0.998064], [0.297984, 0.540551, 0.915706, 0.989878]],
        0.01: [[0.340005, 0.602679, 0.947815, 0.995874], [0.329980, 0.590548, 0.942896, 0.995133]],
        0.001: [[0.334000, 0.596353, 0.945536, 0.995546], [0.333000, 0.595140, 0.945044, 0.995472]],
        0: [0.333333, 0.595646, 0.945277, 0.995508],
    },
    STAGES: {
        0.1: [[0.483802, 0.743068, 0.984230, 0.999518], [0.376520, 0.636201, 0.957829, 0.997148]],
        0.01: [[0.421323, 0.691568, 0.975109, 0.998929], [0.410703, 0.680871, 0.972553, 0.998722]],
        0.001: [[0.414926, 0.685928, 0.973920, 0.998837], [0.413865, 0.684857, 0.973664, 0.998817]],
        0: [0.414214, 0.685295, 0.973784, 0.998827],
    },
}


@pytest.mark.parametrize("step", [0.1, 0.01, 0.001, 0])
@pytest.mark.parametrize("interarrival", PRINTED, ids=["table 1", "table 2"])
def test_the_tables_of_chapter_5(interarrival, step):
    queue, t = gi.GG1(interarrival, gi.Exponential(mean=2 / 3)), [0, 1, 5, 10]
    found = (
        [law.cdf(t) for law in queue.waiting_time_bounds(step)]
        if step
        else queue.waiting_time().cdf(t)
    )
    assert_close(found, PRINTED[interarrival][step], 1e-6)


@pytest.mark.parametrize("load", [0.3, 0.97])
@pytest.mark.parametrize(
    "service", [GAMMA, gi.Erlang(k=30, mean=1), LOGNORMAL, gi.Lomax(shape=1.5, mean=1)], ids=repr
)
def test_poisson_arrivals_give_m_g_1(service, load):
    found = gi.GG1(gi.Exponential(mean=1 / load), service).waiting_time()
    assert_close(found.sf(5 * X), gi.MG1(load, service).workload().sf(5 * X))


@pytest.mark.parametrize(
    "interarrival",
    [
        stats.gamma(0.25, scale=4),
        stats.lognorm(1, scale=0.7),
        stats.uniform(0.5, 1),
        stats.lomax(1.5, scale=0.5),
        1,
    ],
)
def test_exponential_service_gives_an_exponential_tail(interarrival):
    """G/M/1: P(W > x) = r exp(-mu (1 - r) x), where r = a(mu (1 - r))."""

    def excess(r):
        s = (1 - r) / 0.9
        if interarrival == 1:
            return np.exp(-s) - r
        return (
            integrate.tanhsinh(
                lambda q: np.exp(-s * interarrival.isf(q)), 0, 1, rtol=1e-15
            ).integral
            - r
        )

    r = optimize.brentq(excess, 0.1, 0.9999, xtol=1e-15)
    wait, decay = gi.GG1(interarrival, gi.Exponential(mean=0.9)).waiting_time(), (1 - r) / 0.9
    assert_close(wait.sf(X), r * np.exp(-decay * X))
    assert_close(wait.logsf(300 / decay), np.log(r) - 300, 1e-7)
    assert_allclose([wait.mean(), wait.moment(2)], [r / decay, 2 * r / decay**2], rtol=1e-8)
    assert_allclose(wait.isf(1e-9), np.log(r / 1e-9) / decay, rtol=1e-8)
    assert_close(wait.pdf([0, 1]), r * decay * np.exp([0, -decay]), 1e-9)
    assert_close(wait.transform(2j), 1 - r + r * decay / (decay + 2j))


@pytest.mark.parametrize(
    ("interarrival", "service"),
    [
        (LOGNORMAL, gi.Weibull(shape=2, mean=0.8)),
        (ERLANG, 0.6),
        (gi.Uniform(low=0.5, high=1.5), gi.Uniform(low=0, high=1.6)),
    ],
)
def test_the_bounds_enclose_the_waiting_time(interarrival, service):
    queue = gi.GG1(interarrival, service)
    low, high = (law.sf(X[:5]) for law in queue.waiting_time_bounds(0.02))
    exact = queue.waiting_time().sf(X[:5], atol=1e-5)
    assert np.all((low - 1e-5 <= exact) & (exact <= high + 1e-5) & (high - low < 0.08))


def test_laws_on_a_lattice_are_exact():
    wait = gi.GG1(0.2, gi.Empirical(samples=[0.1, 0.1, 0.3])).waiting_time()
    assert_close(wait.sf([0, 0.05, 0.1, 0.3]), [0.5, 0.5, 0.25, 0.0625], 1e-13)
    assert gi.GG1(2, gi.Uniform(low=1, high=2)).waiting_time().sf(0) == 0


def test_instability_is_refused():
    with pytest.raises(ValueError, match=r"load.* is 1\.5"):
        gi.GG1(ERLANG, 1.5).waiting_time()
    with pytest.raises(ValueError, match=r"step below 0\.1"):
        gi.GG1(ERLANG, 0.9).waiting_time_bounds(0.5)


def test_poisson_gaps_with_constant_service_are_exact():
    found = gi.GG1(gi.Exponential(mean=1 / 0.9), 1).waiting_time().sf([0.5, 1, 2])
    assert_allclose(found, [md1_sf(x, 0.9) for x in (0.5, 1, 2)], rtol=0, atol=1e-10)
