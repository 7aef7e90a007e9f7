"""The command line and the pictures."""

import io
import subprocess
import sys
from importlib.resources import files

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import gpuinv as gi
from gpuinv._cli import grids, selftest
from gpuinv._cli.main import main
from tests.oracles import erlang_workload_sf
from tests.timevarying.one_server.test_workload import assert_close

NEWARK = str(files("gpuinv") / "examples" / "newark_departures.csv")
TAIL = "tail day.csv --service erlang:k=2,mean=1"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "day.csv").write_text("start,rate\n23:50,1.2\n00:00,0.4\n")

    def run(command):
        return main(command.split()), *capsys.readouterr()

    return run


def numbers(csv):
    return np.loadtxt(io.StringIO(csv), delimiter=",", skiprows=1, ndmin=2)


def expected(t, x):
    return erlang_workload_sf(t, x, [10, 10], [1.2, 0.4], 2, 2, 200)


def test_the_newark_example_in_a_pipe():
    arguments = [
        "tail",
        NEWARK,
        "--service",
        "erlang:k=9,mean=1.8",
        "--t",
        "07:00",
        "--x",
        "0:30:7",
    ]
    done = subprocess.run(
        [sys.executable, "-m", "gpuinv", *arguments], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith("t,x,probability,error\n420,0,")
    rates = np.loadtxt(NEWARK, delimiter=",", skiprows=1, usecols=1) / 15
    chain = erlang_workload_sf([420], np.linspace(0, 30, 7), [15] * 96, rates, 9, 5, 900)
    assert_close(numbers(done.stdout)[:, 2], chain[0])


@pytest.mark.parametrize(
    ("typed", "t"),
    [
        ("", [10, 20]),
        ("--t 5,0:20:3", [5, 0, 10, 20]),
        ("--t 23:55,00:05:30,12:10am,24:00", [5, 15.5, 20, 10]),
        ("--t 23:50:00:10:3", [0, 10, 20]),
    ],
)
def test_times_may_be_typed_in_several_ways(run, typed, t):
    table = numbers(run(f"{TAIL} --x 1 {typed}")[1])
    assert_array_equal(table[:, 0], t)
    assert_close(table[:, 2], expected(t, [1])[:, 0])


def test_a_terminal_gets_a_table(run, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    lines = run(f"{TAIL} --t 10 --x 1,500")[1].splitlines()
    assert lines[1].split() == ["t", "x", "=", "1", "x", "=", "500"]
    assert_close(float(lines[2].split()[1]), expected([10], [1])[0, 0])
    assert "<" in lines[2]
    assert "Showing 7 of 100 points" in run(f"{TAIL} --t 10 --x 0:9:100")[1]


@pytest.mark.parametrize("suffix", ["csv", "npz", "nc"])
def test_results_are_saved(run, tmp_path, suffix):
    assert run(f"{TAIL} --x 0,1,2 --out a.{suffix}") == (0, "", "")
    if suffix == "csv":
        found = numbers((tmp_path / "a.csv").read_text())[:, 2].reshape(2, 3)
    else:
        with np.load("a.npz") if suffix == "npz" else xr.open_dataset("a.nc") as saved:
            assert_array_equal(saved["t"], [10, 20])
            assert saved["error"].shape == (2, saved["x"].size)
            found = np.array(saved["probability"])
    assert_close(found, expected([10, 20], [0, 1, 2]))


def test_an_interrupted_write_leaves_the_old_file(run, tmp_path, monkeypatch):
    def interrupted(self, file):
        file.write("half")
        raise KeyboardInterrupt

    (tmp_path / "a.csv").write_text("old")
    monkeypatch.setattr(grids.Grid, "write_csv", interrupted)
    assert run(f"{TAIL} --x 1 --out a.csv")[0] == 130
    assert (tmp_path / "a.csv").read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "day.csv"]


def test_quantiles(run):
    for flag in ("--overflow 1e-3", "--q 0.999"):
        x = numbers(run(f"quantile day.csv --service erlang:k=2,mean=1 --t 10 {flag}")[1])[:, 2]
        assert_close(expected([10], x), 1e-3, 1e-9)


def test_flags_reach_the_model(run, tmp_path):
    (tmp_path / "jobs.txt").write_text("minutes\n0,5\n1,5\n")
    durations = [10, 10]
    rates = [1.2, 0.4]
    mixed = gi.HyperExponential(probs=[0.5, 0.5], means=[0.2, 1])
    for flags, queue in {
        "hyperexponential:probs=.5/.5,means=.2/1 --periodic": gi.PiecewiseMG1(
            durations, rates, mixed
        ).periodic(),
        "empirical:file=jobs.txt --initial 3": gi.PiecewiseMG1(
            durations, rates, gi.Empirical(samples=[0.5, 1.5]), initial_workload=3
        ),
        "2 --unit seconds --rtol 1e-6 --backend numpy": gi.PiecewiseMG1([600, 600], rates, 2),
    }.items():
        found = numbers(run(f"tail day.csv --t 7 --x 2 --service {flags}")[1])[0, 2]
        assert_close(found, queue.workload(7).sf(2))


def test_a_missed_tolerance_is_visible(run):
    status, out, err = run(f"{TAIL} --x 1 --atol 1e-18")
    assert (status, len(numbers(out))) == (0, 2)
    assert err.startswith("gpuinv: warning: The tolerance (atol=1e-18")
    assert run(f"{TAIL} --x 1 --atol 1e-18 --strict")[0] == 3


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("tail none.csv --service 1 --x 1", "none.csv: No such file"),
        ("tail day.csv --x 1", "--service"),
        ("tail day.csv --x 1 --service gama:mean=1", "Did you mean 'gamma'"),
        ("tail day.csv --x 1 --service gamma:mean=1", "gamma:mean=NUMBER,scv=NUMBER"),
        ("tail day.csv --x 1 --service gamma:mean=2**2,scv=1", "must have the form"),
        ("tail day.csv --x 1 --service 2 --periodic", "is 1.6 and must be below 1"),
        (f"{TAIL} --x one", "--x takes numbers"),
        (f"{TAIL} --x 0:1:2.5", "whole number"),
        (f"{TAIL} --x 0:1:1e12", "limit"),
        (f"{TAIL} --x 1 --t 21", "at most 20"),
        (f"{TAIL} --x 1 --out a.xls", ".csv, .npz, .nc"),
        (f"{TAIL} --x 1 --out no/a.csv", "folder that exists"),
        (f"{TAIL} --x 1 --out day.csv", "overwrite the schedule"),
    ],
)
def test_an_error_is_one_line(run, command, cause):
    status, out, err = run(command)
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert cause in err


def test_help_explains_the_formats(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["tail", "--help"])
    text = capsys.readouterr().out
    assert all(word in text for word in ("a:b:n", "`arrivals`", "erlang:k=9,mean=108s", ".npz"))


def test_info_and_selftest(run, monkeypatch):
    assert "back end cupy" in run("info")[1]
    status, out, _ = run("selftest")
    assert (status, out.splitlines()[-1]) == (0, "All cases passed.")
    monkeypatch.setattr(selftest, "_cases", lambda: {"wrong": (lambda: np.ones(1), 2)})
    assert run("selftest")[0] == 1


@pytest.mark.parametrize(
    "command",
    [
        f"{TAIL} --t 0:20:20 --x 0:9:20",
        f"{TAIL} --x 0:9:20",
        f"{TAIL} --t 0:20:20 --x 1",
        "quantile day.csv --service 1 --q .5,.9",
    ],
)
def test_plots_are_written(run, tmp_path, command):
    assert run(f"{command} --plot a.png")[::2] == (0, "")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_the_map_masks_noise_and_shows_the_load(seven, pyplot):
    ax, t, x = pyplot.subplots()[1], np.linspace(0, 70, 8), np.array([0, 5, 200])
    assert gi.plot.tail_map(seven, t, x, ax) is ax
    drawn = ax.collections[0].get_array()
    assert_array_equal(drawn.mask[:, 1:].T, [[False, False, True]] * 7)
    assert_close(ax.child_axes[-1].patches[0].get_data().values, seven.rates)
    deep = gi.plot.tail_map(seven, t[1:], x, rtol=1e-3).collections[0].get_array()
    assert 0 < deep.min() < 1e-50


def test_curves_and_bands_draw_the_results(seven, pyplot):
    line = gi.plot.tail_curves(seven, [10, 40], [1, 5, 300]).lines[1]
    assert_close(line.get_ydata()[:2], seven.workload(40).sf([1, 5]))
    assert line.get_ydata().mask[2]
    band = gi.plot.quantile_bands(seven, [10, 40], [0.5, 1e-6]).collections[0]
    assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(
        seven.workload(40).isf(1e-6), rel=1e-3
    )
