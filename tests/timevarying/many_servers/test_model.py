"""Many servers, against their Markov chain and Erlang's formulas."""

import io
import pickle

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, linalg, special, stats

import gpuinv as gi
from benchmarks.oracles.server_chain import Servers
from gpuinv._timevarying.many_servers import engine, envelope, plan
from tests.timevarying.one_server.test_scenarios import seeds

DURATIONS, RATES, SERVERS = [4, 2.5, 3, 4], np.array([2, 5.5, 1, 3]), [3, 7, 0, 4]
UNIT = gi.Exponential(mean=1)
T, W = [0, 1.5, 4, 6.4, 8, 13.5], [0, 0.3, 3.2]
MODELS = {
    "plain": {},
    "patience": {"patience": 2.0},
    "room": {"room": 3, "initial": 9},
    "cycle": {"patience": 5.0, "room": 20, "periodic": True},
}


def assert_close(found, expected, atol=1e-10):
    assert_allclose(found, expected, rtol=0, atol=atol)


def pair(patience=np.inf, room=np.inf, initial=0, periodic=False, means=(1, 1.2, 0.8, 1)):
    queue = gi.PiecewiseMMc(
        DURATIONS,
        RATES,
        [gi.Exponential(mean=mean) for mean in means],
        SERVERS,
        patience=gi.Exponential(mean=patience) if patience < np.inf else None,
        room=room,
        initial_jobs=initial,
    )
    chain = Servers(DURATIONS, RATES, means, SERVERS, patience, room, initial, 110, periodic)
    return queue.periodic() if periodic else queue, chain


@pytest.fixture(params=MODELS, scope="module")
def model(request):
    return pair(**MODELS[request.param])


def test_counts_match_the_chain(model):
    (queue, chain), n, times = model, [0, 3, 12], T[:-1]
    assert_close(queue.queue_length(times).sf(n), [chain.queue_length_sf(t, n) for t in times])
    assert_close(queue.number_waiting(times).sf(n), [chain.number_waiting_sf(t, n) for t in times])
    pmf, present = chain.state(6.4), queue.queue_length(6.4)
    assert_allclose(present.var(), pmf @ chain.n**2 - (pmf @ chain.n) ** 2, rtol=1e-8)
    assert present.ppf(0.9) == np.argmax(np.cumsum(pmf) >= 0.9)
    assert_close(present.transform(0.3 + 1j), pmf @ np.exp(-(0.3 + 1j) * chain.n))


@pytest.mark.parametrize("name", ["waiting", "sojourn"])
def test_delays_match_the_chain(model, name):
    queue, chain = model
    method, cdf = getattr(queue, f"{name}_time"), getattr(chain, f"{name}_cdf")
    assert_close(method(T[:-1]).cdf(W), [[cdf(t, w) for w in W] for t in T[:-1]])
    expected = chain.over_arrivals(lambda a: cdf(a, 0.7), 3, 9, 0.7, grading=0)
    assert_close(method(3, until=9).cdf(0.7), expected)


@pytest.mark.parametrize("name", ["waiting_time", "sojourn_time"])
def test_summaries_of_the_served_follow_from_their_tail(name):
    """The tail is held against the chain above. It has kinks at the edges only."""
    law = getattr(pair(patience=2.0)[0], name)(6, served=True)
    nodes, weights = special.roots_legendre(40)
    cuts = np.array([0, 0.5, 3.5, 7.5, 15, 45])[:, None]
    w, weights = (
        cuts[:-1] + np.diff(cuts, axis=0) * (1 + nodes) / 2,
        np.diff(cuts, axis=0) * weights / 2,
    )
    tails = weights * law.sf(w, atol=1e-12)
    assert_allclose([law.mean(), law.moment(2)], [tails.sum(), np.sum(2 * w * tails)], rtol=1e-8)
    assert_close(law.transform(0.5 + 1j), 1 - (0.5 + 1j) * np.sum(tails * np.exp(-(0.5 + 1j) * w)))
    assert_allclose(law.isf(law.sf(0.2, atol=1e-12)), 0.2, rtol=1e-8)
    assert_close(law.pdf(0.2), (law.sf(0.1999) - law.sf(0.2001)) / 2e-4, 1e-6)


def test_a_wait_has_an_atom_where_the_servers_come():
    waits = gi.PiecewiseMMc([5, 5], [0.1, 0], UNIT, [0, 3]).waiting_time(1)
    assert_allclose(waits.ppf([0, 0.5]), 4, rtol=1e-8)
    assert_close(waits.cdf([3.999, 4]), [0, stats.poisson.cdf(2, 0.1)])


@pytest.mark.parametrize("unit", [1 / 60, 0.1, 1 / 7, 0.3])
def test_edges_that_are_missed_by_rounding_count_as_met(unit):
    def queue(durations, rates, servers, **options):
        service = gi.Exponential(mean=unit)
        lengths, rates = unit * np.array(durations), np.array(rates) / unit
        return gi.PiecewiseMMc(lengths, rates, service, servers, **options)

    t = np.arange(1, 40) / 8
    waits = queue([5, 5], [0.1, 0], [0, 3]).waiting_time(unit * t)
    assert_close(np.diag(waits.cdf(unit * (5 - t))), stats.poisson.cdf(2, 0.1 * t))
    without_room = queue([3, 2, 2], [0.4, 0.3, 0.1], [0, 3, 2], room=0)
    assert without_room.waiting_time(unit * 5, served=True).ppf(0.5) == 0
    cycle = queue([1, 3.5], [0.1, 0.1], [0, 1]).periodic()
    assert_allclose(cycle.waiting_time(unit * 4.5).ppf(0), unit)


def test_jobs_that_are_lost_have_their_mass_at_infinity():
    queue = gi.PiecewiseMMc([5, 5], [1, 1], UNIT, [2, 0])
    assert queue.waiting_time([0, 4, 6]).mean().tolist() == [0, np.inf, np.inf]
    assert_array_equal(np.isnan(queue.waiting_time([4, 6], served=True).mean()), [False, True])
    assert queue.abandoned(6) == queue.blocked(6) == 0
    assert queue.waiting_time(4, served=True).isf(0) == 1


@pytest.mark.parametrize(("time", "n"), [(0.3, 60), (4, 150), (9, 60)])
def test_small_tails_keep_their_digits(time, n):
    """With a patience like the service the count is Poisson, whatever the servers."""
    queue = gi.PiecewiseMMc([4, 5], [30, 0.5], UNIT, 20, patience=UNIT)
    mean = 30 * -np.expm1(-min(time, 4)) * np.exp(-max(time - 4, 0)) - 0.5 * np.expm1(
        -max(time - 4, 0)
    )
    assert_close(queue.queue_length(time).logsf(n), stats.poisson.logsf(n, mean), 1e-8)


def test_counts_that_prove_too_few_are_widened(monkeypatch):
    predict = envelope.predict
    narrow = lambda chain, start, last, nats: predict(chain, start, last, nats / 8)  # noqa: E731
    monkeypatch.setattr("gpuinv._timevarying.many_servers.plan.predict", narrow)
    monkeypatch.setattr(engine, "_MOST_SMALL_ATTEMPTS", 0)
    queue, chain = pair()
    assert_close(queue.queue_length(9).sf([3, 30]), chain.queue_length_sf(9, [3, 30]))


def test_a_short_cycle_near_a_full_load():
    queue = gi.PiecewiseMMc([0.05, 0.05], [2.4, 1], UNIT, 2).periodic()
    chain = Servers([0.05, 0.05], [2.4, 1], 1, 2, top=220)
    cycle = np.linalg.multi_dot(
        [linalg.expm(0.05 * part.toarray()) for part in chain.forward[::-1]]
    )
    pmf = np.linalg.matrix_power(cycle, 2**17)[:, 0]
    assert_close(queue.queue_length([0, 0.1]).sf(5), pmf[6:].sum() / pmf.sum())


def drawn(rng):
    size = rng.integers(1, 4)
    return rng.uniform(0.5, 4, size), rng.uniform(0, 2, size), rng.uniform(0, 1, 3)


@given(seeds)
def test_one_server_is_the_queue_with_one_server(rng):
    durations, rates, parts = drawn(rng)
    many, one = (kind(durations, rates, UNIT) for kind in (gi.PiecewiseMMc, gi.PiecewiseMG1))
    t = parts * durations.sum()
    assert_close(many.queue_length(t).sf([0, 4]), one.queue_length(t).sf([0, 4]), 2e-10)
    assert_close(many.sojourn_time(0, t).sf(W), one.sojourn_time(0, t).sf(W), 2e-10)


@given(seeds)
def test_a_long_interval_gives_erlangs_formulas(rng):
    servers, patience = int(10 ** rng.uniform(0, 3)), rng.uniform(0.3, 3)
    load, k = servers * rng.uniform(0.5, 0.95), np.arange(1, 3000)
    loss = stats.poisson.pmf(servers, load) / stats.poisson.cdf(servers, load)

    def queue(**options):
        return gi.PiecewiseMMc([np.inf], [load], UNIT, servers, **options)

    assert_close(queue(room=0).blocked(1e6), loss)
    assert_close(queue().waiting_time(1e6).sf(0), loss / (1 - load / servers * (1 - loss)))
    waiting = loss * np.cumprod(load / (servers + k / patience))
    abandoned = waiting @ k / patience / load / (1 + waiting.sum())
    assert_close(queue(patience=gi.Exponential(mean=patience)).abandoned(1e6), abandoned)


@given(seeds)
def test_every_job_is_served_or_gives_up_or_is_blocked(rng):
    durations, rates, parts = drawn(rng)
    servers = np.append(rng.integers(0, 4, rates.size - 1), 1)
    queue = gi.PiecewiseMMc(durations, 2 * rates, UNIT, servers, patience=UNIT, room=2)
    window = 0, parts * durations.sum()
    total = queue.waiting_time(*window).cdf(80) + queue.abandoned(*window) + queue.blocked(*window)
    assert_close(total, 1, 3e-10)


@given(seeds)
def test_littles_law_over_a_cycle(rng):
    durations, rates, _ = drawn(rng)
    queue = gi.PiecewiseMMc(durations, rates, UNIT, rng.integers(3, 6, rates.size)).periodic()
    edges = np.append(0, np.cumsum(durations))
    t = np.linspace(edges[:-1], edges[1:] - 1e-12, 257)
    waiting = integrate.simpson(queue.number_waiting(t).mean(), x=t, axis=0).sum()
    assert_close(rates @ durations * queue.waiting_time(0, edges[-1]).mean(), waiting, 1e-6)


def test_scenarios_are_indexed_and_pooled():
    rates, servers = np.outer([1, 1.5], RATES), np.array([SERVERS, [5, 7, 2, 4]])[:, None]
    queue = gi.PiecewiseMMc(DURATIONS, rates, UNIT, servers)
    levels = queue.waiting_time(3, until=7).cdf(0.5)
    chain = Servers(DURATIONS, rates[1], 1, servers[1, 0], top=130)
    assert_close(
        levels[1, 1], chain.over_arrivals(lambda a: chain.waiting_cdf(a, 0.5), 3, 7, 0.5, grading=0)
    )
    assert_close(queue[1, 0].waiting_time(3, until=7).cdf(0.5), levels[1, 0], 2e-10)
    pooled = queue.pooled([[1, 2], [3, 4]]).waiting_time(3, until=7).cdf(0.5)
    assert_close(pooled, np.average(levels, weights=[[1, 3], [3, 6]]), 2e-10)
    assert pickle.loads(pickle.dumps(queue)) == queue
    assert queue.blocked([np.nan, 1]).shape == (2, 2, 2)
    assert queue.queue_length([]).mean().shape == (2, 2, 0)


def test_a_restart_from_a_count_continues_the_run():
    whole = gi.PiecewiseMMc([3, 3], [4, 1], UNIT, 3)
    rest = gi.PiecewiseMMc([3], [1], UNIT, 3, initial_jobs=whole.queue_length(3))
    assert_close(rest.waiting_time(1).sf(W), whole.waiting_time(4).sf(W), 2e-10)
    thinned = gi.PiecewiseMMc([1], [0], UNIT, 900, initial_jobs=stats.poisson(500))
    assert_close(thinned.queue_length(1).sf(190), stats.poisson.sf(190, 500 / np.e))


def test_labelled_and_lazy_scenarios():
    rates = xr.DataArray(np.outer([1, 1.5], RATES), dims=["day", "hour"], coords={"day": [5, 6]})
    expected = gi.PiecewiseMMc(DURATIONS, rates.values, UNIT, 5, room=1).blocked(T)
    labelled = gi.PiecewiseMMc(DURATIONS, rates, UNIT, 5, room=1).blocked(T)
    lazy = gi.PiecewiseMMc(DURATIONS, da.from_array(rates.values, (1, 4)), UNIT, 5, room=1).blocked(
        T
    )
    assert labelled.dims == ("day", "t")
    assert isinstance(lazy, da.Array)
    assert_close([labelled.values, lazy.compute()], [expected] * 2, 2e-10)


def test_the_readers_take_servers_and_means():
    text = "Time;Calls;Agents;AHT\n08:00;60;8;0:03:00\n08:30;90;11;0:04:00\n"
    roles = {"arrivals": "Calls", "servers": "Agents", "mean": "AHT"}
    queue = gi.PiecewiseMMc.from_csv(io.StringIO(text), columns=roles, room=4)
    assert (queue.servers.tolist(), queue.room) == ([8, 11], 4)
    assert [law.mean() for law in queue.service] == [3, 4]
    with pytest.raises(ValueError, match="there are both"):
        gi.PiecewiseMMc.from_csv(io.StringIO(text), columns=roles, servers=3)
    with pytest.raises(ValueError, match=r"row 2: the `servers` '8,5' is not a whole number"):
        gi.PiecewiseMMc.from_csv(io.StringIO(text.replace(";8;", ";8,5;")), columns=roles)
    with pytest.raises(ValueError, match=r"gi\.PiecewiseMMc"):
        gi.PiecewiseMG1.from_csv(io.StringIO(text), columns=roles)


def test_the_plots_draw_many_servers(pyplot):
    queue, t = pair(patience=2.0)[0], np.linspace(0, 13, 20)
    assert gi.plot.tail_map(queue, t, range(9)).get_ylabel() == "number in the system x"
    assert gi.plot.quantile_bands(queue, t, [0.1], quantity="number_waiting").collections
    with pytest.raises(ValueError, match="queue_length"):
        gi.plot.tail_curves(queue, t, [1], quantity="idle")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"servers": 2.5}, "whole numbers .*round"),
        ({"servers": [2, -1]}, r"servers\[1\] is -1"),
        ({"service": gi.Erlang(k=2, mean=3)}, r"gi\.Exponential\(mean=3\).*PiecewiseMG1"),
        ({"service": 3}, r"gi\.Exponential\(mean=3\)"),
        ({"patience": 2}, r"`patience` must be exponential"),
        ({"room": -1}, "`room` must be a whole number"),
        ({"initial_jobs": 1.5}, "`initial_jobs` must be a whole number"),
        ({"rates": [1e9, 1]}, "backlog grows too large to hold. Add servers"),
        ({"initial_jobs": 10**9}, "fewer jobs"),
    ],
)
def test_bad_input_says_what_to_do(options, message):
    arguments = {"durations": [5, 5], "rates": [1, 1], "service": UNIT, "servers": 2} | options
    with pytest.raises(ValueError, match=message):
        gi.PiecewiseMMc(**arguments).queue_length(10).mean()


def test_an_overloaded_cycle_is_refused():
    with pytest.raises(ValueError, match=r"its load.* is 1\.5"):
        gi.PiecewiseMMc([5], [3], UNIT, 2).periodic()


def test_a_long_idle_night_empties_the_queue():
    rates = np.r_[0.9, np.zeros(40), 0.5]
    found = gi.PiecewiseMMc([15] * 42, rates, UNIT, 1).queue_length(630).sf([0, 2])
    assert_allclose(found, gi.MG1(0.5, UNIT).queue_length(15).sf([0, 2]), rtol=0, atol=2e-10)


def test_round_off_does_not_add_up_over_many_equal_steps(monkeypatch):
    """With a patience like the service, the count is Poisson whatever the servers are."""
    monkeypatch.setattr(engine._InShortSteps, "plans", None)
    queue = gi.PiecewiseMMc([1] * 1500, [6] * 1500, UNIT, 4, patience=UNIT)
    assert_allclose(queue.queue_length(1500).sf([0, 6]), stats.poisson.sf([0, 6], 6), 0, 1e-10)


def test_the_counts_that_are_held_do_not_grow_with_the_days(monkeypatch):
    """Each backlog drains by night, so the last day is like the first."""
    monkeypatch.setattr(plan, "MOST_COUNTS", 150)
    day, noon = np.r_[np.zeros(8), np.full(4, 1.2), np.full(12, 0.4)], 120
    month = gi.PiecewiseMMc([10] * 720, np.tile(day, 30), UNIT, 1).queue_length(29 * 240 + noon)
    expected = gi.PiecewiseMG1([10] * 24, day, UNIT).periodic().queue_length(noon).sf([0, 10])
    assert_close(month.sf([0, 10]), expected, 2e-10)
