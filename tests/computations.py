"""Every kind of public computation, small. `on` puts a list of points on the device under test."""

from importlib.resources import files

import numpy as np
from scipy import special

import gpuinv as gi

from .oracles import SEVEN_RATES

GAMMA, ERLANG = gi.Gamma(mean=1, scv=4), gi.Erlang(k=2, mean=1)
LOGNORMAL = gi.Lognormal(mean=1, scv=2)
PHASES = gi.PhaseType(alpha=[0.5, 0.5], generator=[[-3, 1], [0.5, -1]])
SAMPLE = gi.Empirical(samples=np.random.default_rng(0).exponential(size=300))
PAPER = gi.PiecewiseMG1([10] * 7, SEVEN_RATES, GAMMA, initial_workload=GAMMA)
SINGLE = gi.MG1(0.8, gi.Exponential(mean=1), initial_customers=2)
GENERAL = gi.GG1(ERLANG, gi.Gamma(mean=0.7, scv=2))
BULK = gi.BulkServiceQueue(1, ERLANG, 2)
SLOTTED = gi.DiscreteQueue([0.5, 0.3, 0.2], [0, 0.6, 0.4], 5)
T, X, N = [0, 3, 8], [0, 1, 4], [0, 1, 5]


def days(on, service=ERLANG):
    """Two scenarios, one of which has an outage."""
    return gi.PiecewiseMG1([4, 4], on([[1.1, 0.4], [0.3, 0.5]]), service, speeds=[[1.5, 1], [0, 2]])


def many_days(on):
    """Enough scenarios for a reduced basis."""
    rates = np.tile([1.1, 0.4], 5) * np.random.default_rng(0).uniform(0.9, 1.1, (60, 10))
    return gi.PiecewiseMG1([2] * 10, on(rates), ERLANG)


def centre(on):
    rates, minute = on([[2.0, 4, 1], [3, 5, 0]]), gi.Exponential(mean=1)
    return gi.PiecewiseMMc([3, 3, 2], rates, minute, [4, 1, 3], patience=minute, room=6)


def newark_year():
    path = files("gpuinv") / "examples" / "newark_2013.csv"
    return gi.PiecewiseMG1.from_csv(path, gi.Erlang(k=9, mean=1.8))


def two(service, **start):
    return gi.PiecewiseMG1([4, 4], [1.1, 0.4], service, **start)


def sf_of(service, atol=1e-10, **start):
    return lambda on: two(service, **start).workload(on(T)).sf(on(X), atol=atol)


def law_of(law):
    return lambda on: law.transform(on([0, 1, 2 + 30j]))


COMPUTATIONS = {
    "table 6": lambda on: PAPER.workload(on([66, 70])).sf(on([1, 10])),
    "nested": lambda on: two(GAMMA).workload(on(T), "nested").cdf(on(X)),
    "grid": lambda on: (
        two(GAMMA).workload(on(np.linspace(0, 8, 130))).sf(on(np.linspace(-1, 9, 99)))
    ),
    "shuffled": lambda on: two(GAMMA).workload(on([8, np.nan, 1, 8])).sf(on([2, 0, np.inf, 2])),
    "pairs": lambda on: two(GAMMA).workload(on(T)).sf(on(X), grid=False),
    "errors": lambda on: two(GAMMA).workload(on(T)).cdf(on(X), full_output=True).error,
    "logsf": lambda on: two(ERLANG).workload(on([3, 8])).logsf(on([1, 200])),
    "pdf": lambda on: two(ERLANG).workload(on([3, 8])).pdf(on(X)),
    "isf": lambda on: two(ERLANG).workload(on(T)).isf(on([0.1, 1e-9])),
    "ppf": lambda on: SINGLE.workload().ppf(on([0.1, 0.5])),
    "std": lambda on: two(ERLANG).workload(on(T)).std(),
    "heavy moment": lambda on: two(LOGNORMAL).workload(on(T)).moment(2),
    "workload transform": lambda on: two(ERLANG).workload(on(T)).transform(on([1, 2j])),
    "periodic": lambda on: two(ERLANG).periodic().workload(on([3])).sf(on(X)),
    "from_rate": lambda on: (
        gi.PiecewiseMG1.from_rate(np.cos, 1, ERLANG).workload(on([1])).sf(on(X), atol=1e-5)
    ),
    "scenarios": lambda on: days(on).workload(T).sf(X),
    "periodic scenarios": lambda on: days(on).periodic().workload([3]).mean(),
    "pooled": lambda on: days(on).pooled().workload(on(T)).sf(on(X)),
    "basis": lambda on: many_days(on).workload([3, 20]).sf(X, atol=1e-9),
    "basis, pooled window": lambda on: (
        many_days(on).pooled().waiting_time([3], until=[18]).isf([0.1], atol=1e-6)
    ),
    "basis, queue length": lambda on: many_days(on).queue_length([8]).mean(atol=1e-6),
    "basis, count's quantile": lambda on: many_days(on).queue_length([8]).isf([0.1]),
    "basis, pairs": lambda on: many_days(on).workload([3, 20]).sf([1, 4], atol=1e-9, grid=False),
    "queue length": lambda on: (
        two(ERLANG, speeds=[0, 2]).queue_length(on([8])).pmf(on(N), atol=1e-9)
    ),
    "sojourn": lambda on: days(on).sojourn_time(on([3, 8])).sf(on(X)),
    "window": lambda on: two(ERLANG).waiting_time(on([1]), until=on([2])).cdf(on([1])),
    "servers, count": lambda on: centre(on).queue_length(on(T)).sf(on(N)),
    "servers, cycle": lambda on: centre(on).periodic().number_waiting([1]).mean(),
    "servers, window": lambda on: centre(on).pooled().waiting_time([1], until=[7]).cdf(on(X)),
    "servers, abandoned": lambda on: centre(on).abandoned([1], until=[5]),
    "backlog": sf_of(ERLANG, initial_workload=3.5),
    "steady start": sf_of(ERLANG, initial_workload=SINGLE.workload()),
    "gammas by interval": sf_of([GAMMA, ERLANG]),
    "laws by interval": sf_of([PHASES, ERLANG]),
    "lognormal service": sf_of(LOGNORMAL),
    "constant service": sf_of(1),
    "uniform service": sf_of(gi.Uniform(low=0.5, high=1.5), 1e-5),
    "sampled service": sf_of(SAMPLE, 1e-4),
    "user's service": sf_of(gi.FromTransform(transform=lambda s: 1 / (1 + s))),
    "batches": sf_of(gi.Compound(sizes=[0, 0.5, 0.5], component=GAMMA)),
    "mixture transform": law_of(gi.Mixture(probs=[0.2, 0.8], components=[1, PHASES])),
    "sample transform": law_of(SAMPLE),
    "Weibull transform": law_of(gi.Weibull(shape=2, mean=1)),
    "uniform transform": law_of(gi.Uniform(low=0, high=1)),
    "named law": lambda on: GAMMA.sf(on(X)),
    "MG1 workload": lambda on: SINGLE.workload(on(T)).sf(on(X)),
    "MG1 queue": lambda on: SINGLE.queue_length(on(T)).pmf(on(N)),
    "MG1 steady queue": lambda on: SINGLE.queue_length().sf(on([0, 5, 100]), rtol=1e-9),
    "MG1 steady tail": lambda on: SINGLE.workload().logsf(on([1, 1000])),
    "MG1 sojourn": lambda on: SINGLE.sojourn_time().pdf(on(X)),
    "MG1 busy": lambda on: SINGLE.busy_period().sf(on(np.linspace(0, 9, 5000))),
    "MG1 lattice busy": lambda on: gi.MG1(0.5, 1).busy_period().sf(on(X)),
    "MG1 busy given": lambda on: SINGLE.busy_period(served=on([1, 4])).sf(on(X)),
    "MG1 served": lambda on: SINGLE.number_served().pmf(on(N)),
    "MG1 at arrival": lambda on: SINGLE.queue_at_arrival(on(N)).pmf(on(N)),
    "GG1": lambda on: GENERAL.waiting_time().sf(on(X)),
    "GG1 bounds": lambda on: GENERAL.waiting_time_bounds(0.1)[1].sf(on(X)),
    "bulk": lambda on: BULK.queue_length().pmf(on(N)),
    "bulk transient": lambda on: BULK.queue_length(on(N)).pmf(on(N)),
    "discrete": lambda on: SLOTTED.waiting_time().pmf(on(N)),
    "discrete quantile": lambda on: SLOTTED.queue_length(on(N)).ppf(on([0.7])),
    "laplace": lambda on: gi.invert_laplace(lambda s: 1 / (s + 1) ** 2, on(np.linspace(0, 9, 200))),
    "complex": lambda on: gi.invert_laplace(lambda s: 1 / (s + 1j), on(T)),
    "host only": lambda on: gi.invert_laplace(lambda s: special.erfcx(s), on(T)),
    "laguerre": lambda on: gi.invert_laplace(lambda s: 1 / (s + 1), on(T), method="laguerre"),
    "gf": lambda on: gi.invert_gf(lambda z: 1 / (1 - z) ** 2, on([0, 3, 10**5])),
    "mixed": lambda on: gi.invert(
        lambda s, z: 1 / (s + 1 - z), gi.Continuous(on(T)), gi.Discrete(on(N))
    ),
    "bilinear": lambda on: gi.sequences.bilinear(lambda s: 1 / (s + 2), on(N), scale=1),
    "from bilinear": lambda on: gi.sequences.from_bilinear([0.5, 0.5, 0, 0, 0], on(T), scale=1),
    "from samples": lambda on: gi.sequences.poisson_from_samples(
        on([1, 0.5, 0]), 3, step=1, scale=1
    ),
}


def as_doubles(points):
    return np.asarray(points) * 1.0
