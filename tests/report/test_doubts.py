"""The replay in the report, and the doubts about whether the model fits a log."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpuinv as gi
from gpuinv._cli.main import main
from gpuinv._io.dialect import Dialect
from gpuinv._io.logs import count_arrivals
from gpuinv._report.doubts import doubts
from gpuinv._report.lengths import LengthFormat
from gpuinv._report.trace import Trace

from ..queueing.test_replay import by_events


def doubts_of(times, services, servers=1, has_services=True):
    """For times in seconds, counted in 8 intervals."""
    dialect = Dialect("seconds", service_unit="s", time_format="number", needs_service=has_services)
    interval = np.ceil(times.max() / 8 / 60) * 60
    timetable = count_arrivals({"time": times, "service": services}, interval, dialect)
    schedule = timetable.durations, timetable.rates, gi.Exponential(mean=services.mean())
    queue = gi.PiecewiseMG1(*schedule) if servers == 1 else gi.PiecewiseMMc(*schedule, servers)
    return " ".join(doubts(Trace.of(timetable, queue, 1.0), LengthFormat(1.0, None)))


def poisson(seed, size, load, servers=1, span=28_800.0):
    rng = np.random.default_rng(seed)
    return (
        rng,
        np.sort(rng.uniform(0, span, size)),
        rng.exponential(load * servers * span / size, size),
    )


def test_poisson_logs_are_seldom_doubted():
    sizes, loads, servers = (30, 100, 500, 3000, 20_000), (0.2, 0.6, 0.9, 1.1), (1, 5)
    cases = [(n, load, s) for n in sizes for load in loads for s in servers] * 3
    found = [doubts_of(*poisson(seed, *case)[1:], case[2]) for seed, case in enumerate(cases)]
    assert np.mean([bool(text) for text in found]) <= 0.05


@pytest.mark.parametrize("tick", [1, 60])
def test_coarse_stamps_are_no_bursts(tick):
    _, times, services = poisson(tick, 60_000, 0.7)
    assert not doubts_of(times // tick * tick, services)


@pytest.mark.parametrize(("size", "load"), [(600, 0.5), (5000, 0.2), (5000, 0.8), (40_000, 0.6)])
@pytest.mark.parametrize("has_services", [True, False])
def test_bursts_that_double_the_wait_are_doubted(size, load, has_services):
    rng, plain, services = poisson(size, size, load)
    times = np.sort(rng.choice(plain[::5], size) + rng.exponential(services.mean() / 4, size))
    assert gi.replay_waits(times, services).mean() > 2 * gi.replay_waits(plain, services).mean()
    text = doubts_of(times, services, has_services=has_services)
    assert "bursts" in text
    assert "too short" in text


@pytest.mark.parametrize(("size", "run"), [(800, 10), (5000, 8), (30_000, 200)])
def test_runs_that_double_the_wait_are_doubted(size, run):
    rng, times, services = poisson(size, size, 0.6)
    in_runs = rng.permutation(np.sort(services).reshape(-1, run)).ravel()
    assert gi.replay_waits(times, in_runs).mean() > 2 * gi.replay_waits(times, services).mean()
    assert "come in runs" in doubts_of(times, in_runs)


def test_a_single_burst_is_doubted():
    _, times, services = poisson(3, 700, 0.15)
    times[300:314] = times[300] + np.arange(14) / 100
    assert "bursts" in doubts_of(times, services)


def test_a_timetable_is_more_regular_than_the_model():
    rng, _, services = poisson(0, 2000, 0.6)
    text = doubts_of(14.4 * (np.arange(2000) + 0.2 * rng.random(2000)), services)
    assert "more regular" in text
    assert "too long" in text


def test_only_many_servers_need_exponential_service():
    _, times, services = poisson(0, 4000, 0.8, servers=4)
    constant = np.full(4000, services.mean())
    assert "not exponential" in doubts_of(times, constant, servers=4)
    assert not doubts_of(times, constant / 4)


def test_a_log_that_fills_a_part_of_its_interval():
    _, times, services = poisson(0, 2000, 0.7, span=10)
    assert "shorter --log" in doubts_of(times, services)


@pytest.fixture
def report(tmp_path, capsys):
    def run(times, services, *flags, command="report", out="out.json"):
        lines = map("{:.6f},{:.6f}\n".format, times, services)
        (log := tmp_path / "log.csv").write_text("time,took\n" + "".join(lines))
        reading = "--log", "30min", "--column", "service=took", "--service-unit", "min"
        arguments = str(log), *reading, "--within", "1min", "--atol", "1e-3", *flags
        assert main([command, *arguments, "--out", str(tmp_path / out)]) == 0
        text = (tmp_path / out).read_text(encoding="utf-8")
        return json.loads(text) if out.endswith("json") else text, capsys.readouterr().err

    return run


@pytest.mark.parametrize(("servers", "room"), [(1, np.inf), (3, np.inf), (3, 2)])
def test_the_report_replays_the_log(report, servers, room):
    times, services = (a.round(6) for a in poisson(1, 150, 0.8, servers, span=90)[1:])
    flags = ["--servers", "3"] * (servers > 1) + ["--room", "2"] * (room == 2)
    document, _ = report(times[::-1], services[::-1], *flags)
    rows = np.split(by_events(times, services, servers, room), np.searchsorted(times, [30, 60]))
    found = [(row["replayed_mean_wait"], row["replayed_service_level"]) for row in document["rows"]]
    assert_allclose(found, [(w[np.isfinite(w)].mean(), np.mean(w <= 1)) for w in rows], 0, 1e-9)
    assert document["assumed"]["Jobs read"] == "150"


def test_patience_has_no_replay_and_the_report_says_so(report):
    document, _ = report(
        *poisson(1, 150, 0.8, span=90)[1:], "--patience", "2", "--level", "80%", command="staff"
    )
    assert document["rows"][0]["replayed_mean_wait"] is None
    assert any("no exact replay" in sentence for sentence in document["summary"]["sentences"])


def test_a_doubt_is_on_the_page_on_standard_error_and_in_json(report):
    _, times, services = poisson(2, 400, 0.5, span=90)
    times = np.repeat(times[::8], 8) + np.tile(np.arange(8) / 1000, 50)
    document, errors = report(times, services)
    (doubt,) = document["doubts"]
    assert f"gpuinv: doubt: {doubt}" in errors
    page = report(times, services, out="out.html")[0]
    assert '</h1>\n<ul class="doubts"><li>Arrivals come in bursts' in page
    assert page.count('"name": "replay"') == 2
