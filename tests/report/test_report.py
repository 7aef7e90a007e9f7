"""`gpuinv report` and `gpuinv bench`, through the command itself."""

import csv
import io
import json
import re
import sys
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from benchmarks.oracles.queue_chain import Chain, erlang
from benchmarks.oracles.server_chain import Servers
from gpuinv._cli.main import main

COUNTS = np.array([[3, 7, 0, 4], [6, 9, 0, 1]])
ONE_DAY = "start,arrivals\n08:00,3\n08:10,7\n08:20,0\n08:30,4\n"
TWO_DAYS = "date,08:00,08:10,08:20,08:30\n2024-03-04,3,7,0,4\n2024-03-05,6,9,0,1\n"


@pytest.fixture
def report(tmp_path, capsys):
    def run(text, *flags, name="day.csv", command="report"):
        (path := tmp_path / name).write_text(text, encoding="utf-8")
        status = main(
            [
                command,
                str(path),
                "--service",
                "exponential:mean=90s",
                "--within",
                "2min",
                *map(str, flags),
            ]
        )
        return status, *capsys.readouterr()

    return run


def expected_row(counts, start, stop):
    """With exponential service, a job that finds n waits for an Erlang time of n phases."""
    chains = [Chain([10] * 4, own / 10, erlang(1, 1.5), room=70) for own in counts]
    nodes, weights = special.roots_legendre(20)
    found = sum(
        weight * 5 * chain.rates[level] * chain.state(10 * level + 5 + 5 * node)[:, 0]
        for chain in chains
        for level in range(start // 10, stop // 10)
        for node, weight in zip(nodes, weights, strict=True)
    )
    arrivals, n = found.sum() / len(chains), np.arange(71)
    present = np.mean([chain.state(stop)[:, 0] for chain in chains], axis=0)
    row = [
        start,
        arrivals,
        1.5 * arrivals / (stop - start),
        present @ n,
        np.argmax(present.cumsum() >= 0.95),
    ]
    if not arrivals:
        return [*row, np.nan, np.nan, np.nan]

    def tail(w):
        return found[1:] @ special.gammaincc(n[1:], w / 1.5) / found.sum()

    return [
        *row,
        1.5 * found @ n / found.sum(),
        optimize.brentq(lambda w: tail(w) - 0.05, 0, 99),
        1 - tail(2),
    ]


@pytest.mark.parametrize(("text", "days", "every"), [(ONE_DAY, 1, 10), (TWO_DAYS, 2, 20)])
def test_the_numbers_match_the_chain(report, text, days, every):
    status, out, err = report(text, *["--every", "1200s"] * (every == 20))
    header, *rows = csv.reader(io.StringIO(out))
    assert (status, err) == (0, "")
    assert (
        ",".join(header)
        == "start,t,arrivals,load,mean_queue,p95_queue,mean_wait,p95_wait,service_level"
    )
    assert [row[0] for row in rows] == [f"08:{start:02}" for start in range(0, 40, every)]
    expected = [expected_row(COUNTS[:days], start, start + every) for start in range(0, 40, every)]
    assert_allclose([[float(cell or "nan") for cell in row[1:]] for row in rows], expected, 0, 1e-6)


def test_a_terminal_gets_a_table_and_the_answer(report, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True, raising=False)
    out = report(ONE_DAY, "--speed", "08:15-08:20=0", "--speed", "2")[1]
    assert re.search(r"08:10 +\d+\.\d% +7 +1.05 ", out)
    assert "The worst period is 08:10 to 08:20" in out


def test_a_log_serves_every_command(report, tmp_path, capsys):
    log = "2024-03-04 08:01\n2024-03-04 08:07\n2024-03-04 08:25\n"
    assert "\n2024-03-04 08:20,20,1,0.15," in report(log, "--log", "10min")[1]
    assert (
        main(
            [
                "tail",
                str(tmp_path / "day.csv"),
                "--log",
                "10",
                "--service",
                "600s",
                "--t",
                "08:10",
                "--x",
                "0",
            ]
        )
        == 0
    )
    assert_allclose(float(capsys.readouterr().out.split(",")[-2]), 1 - np.exp(-2))


def test_messages_speak_of_flags(report):
    assert "--column arrivals=HEADING" in report("when,calls\n8:00,1\n9:00,1")[2]
    assert "--gaps idle" in report("start,rate\n0,0\n1,0\n2,0\n3,0\n9,0")[2]


@pytest.mark.parametrize("name", ["day.html", "day.json"])
def test_a_failed_write_leaves_the_old_file(report, tmp_path, monkeypatch, name):
    (target := tmp_path / name).write_text("old")
    monkeypatch.setattr("os.fsync", lambda _: (_ for _ in ()).throw(OSError("The disk is full.")))
    assert report(ONE_DAY, "--every", "1h", "--out", target)[0] == 1
    assert target.read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["day.csv", name]


def test_bench_prints_a_table(capsys):
    assert main(["bench", "--size", "0.01"]) == 0
    assert len(re.findall(r"^\| .* \| numpy \| \d", capsys.readouterr().out, re.MULTILINE)) == 6


def test_a_rough_law_gets_a_looser_default_and_says_so(report):
    rough = "--service", "uniform:low=1min,high=2min"
    status, _, errors = report(ONE_DAY, *rough)
    assert status == 0
    assert "right to 1e-4" in errors
    assert not report(ONE_DAY, *rough, "--atol", "1e-3")[2]


def table_of(out):
    rows = list(csv.DictReader(io.StringIO(out)))
    return {
        name: np.array([float(row[name] or "nan") for row in rows]) for name in list(rows[0])[1:]
    }


def levels_of(chain, within):
    return np.array(
        [
            chain.over_arrivals(lambda t: chain.waiting_cdf(t, within), start, stop, within)
            for start, stop in pairwise(chain.edges)
        ]
    )


CALLS = "start,arrivals,Agents\n08:00,20,3\n08:10,45,6\n08:20,12,4\n"


def centre(servers, room=np.inf):
    return Servers([10] * 3, [2, 4.5, 1.2], 1.5, servers, 3, room, top=70)


def test_many_servers_match_the_chain(report):
    flags = "--column", "servers=Agents", "--patience", "3min", "--room", "4", "--within", "20s"
    status, out, err = report(CALLS, *flags)
    found, chain = table_of(out), centre([3, 6, 4], room=4)
    assert (status, err) == (0, "")
    assert list(found)[-4:] == ["servers", "mean_waiting", "abandoned", "blocked"]
    assert_allclose(found["service_level"], levels_of(chain, 1 / 3), 0, 1e-6)
    assert_allclose(found["mean_queue"], [chain.state(t) @ chain.n for t in (10, 20, 30)], 0, 1e-6)
    blocked = [chain.over_arrivals(chain.blocked, *span, 0) for span in pairwise(chain.edges)]
    assert_allclose(found["blocked"], blocked, 0, 1e-6)
    assert_allclose(found["load"], [1, 1.125, 0.45])


def test_staff_gives_a_roster_that_cannot_spare_a_server(report):
    flags = "--patience", "3min", "--within", "20s", "--level", "80%"
    found = table_of(report(CALLS, *flags, command="staff")[1])
    roster = found["servers"].astype(int)
    assert_allclose(found["service_level"], levels_of(centre(roster), 1 / 3), 0, 1e-6)
    assert found["service_level"].min() >= 0.8
    assert all(levels_of(centre(roster - one), 1 / 3).min() < 0.8 for one in np.eye(3, dtype=int))
    # By Erlang's C formula for the loads 3, 6.75 and 1.8.
    assert found["erlang_c_servers"].tolist() == [5, 10, 4]


def test_json_holds_the_summary_and_the_rows(report, tmp_path):
    target = tmp_path / "out.json"
    assert report(TWO_DAYS, "--every", "20min", "--level", "70%", "--out", target)[0] == 0
    document = json.loads(target.read_text())
    expected = np.array([expected_row(COUNTS, start, start + 20) for start in (0, 20)])
    assert_allclose([list(row.values())[1:] for row in document["rows"]], expected, 0, 1e-6)
    summary = document["summary"]
    assert_allclose(
        summary["service_level"], np.average(expected[:, -1], None, expected[:, 1]), 1e-6
    )
    assert_allclose([summary["peak_queue"], summary["left_at_end"]], expected[:, 3], 0, 1e-6)
    assert (summary["peak_queue_time"], summary["worst_day"]) == ("08:20", "Tue 2024-03-05")
    assert summary["least_speed"] > 1
    assert document["doubts"] == []
    assert "Service time" in document["assumed"]


@pytest.mark.parametrize("command", ["report", "staff"])
def test_the_terminal_fits_80_columns(report, monkeypatch, command):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True, raising=False)
    text = "start,arrivals\n2024-03-04 23:00,12345.5\n2024-03-05 00:00,20000\n"
    flags = "--patience", "3min", "--room", "50", "--within", "200ms", "--level", "90%"
    flags += ("--servers", "400") if command == "report" else ()
    status, out, _ = report(text, *flags, command=command)
    assert status == 0
    assert max(map(len, out.splitlines())) <= 80
    assert "within 200 ms" in out
    assert (" !" in out) == (command == "report")


def test_a_column_of_agents_taken_for_speeds_gets_a_remark(report):
    assert "--column servers=Agents" in report(CALLS, "--column", "speed=Agents")[2]


def test_another_law_for_many_servers_gives_its_mean_and_says_so(report):
    _, out, err = report(CALLS, "--servers", "7", "--service", "gamma:mean=90s,sd=30s")
    assert "only the mean" in err
    assert out == report(CALLS, "--servers", "7")[1]


def test_a_target_out_of_reach_names_the_period(report):
    status, _, err = report(CALLS, "--level", "100%", command="staff")
    assert status == 1
    assert "08:00" in err
