"""`gpuinv report` and `gpuinv bench`, through the command itself."""

import csv
import io
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from benchmarks.oracles.queue_chain import Chain, erlang
from gpuinv._front.cli import page
from gpuinv._front.cli.main import main

COUNTS = np.array([[3, 7, 0, 4], [6, 9, 0, 1]])
ONE_DAY = "start,arrivals\n08:00,3\n08:10,7\n08:20,0\n08:30,4\n"
TWO_DAYS = "date,08:00,08:10,08:20,08:30\n2024-03-04,3,7,0,4\n2024-03-05,6,9,0,1\n"


@pytest.fixture
def report(tmp_path, capsys):
    def run(text, *flags, name="day.csv"):
        (path := tmp_path / name).write_text(text, encoding="utf-8")
        status = main(
            [
                "report",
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
    assert re.search(r"08:10 +7.0 +1.05 ", out)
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


HOSTILE = "<script>document.title='run'</script>"


@pytest.fixture
def html(report, tmp_path):
    text = ONE_DAY.replace("start,arrivals", f"=1+1,{HOSTILE}")
    flags = ["--column", f"arrivals={HOSTILE}", "--out", tmp_path / "day.html"]
    assert report(text, *flags, name="<img src=x>.csv") == (0, "", "")
    assert not re.search("[=<]", report(text, *flags[:2])[1])
    return tmp_path / "day.html"


def test_the_page_stands_alone_and_keeps_text_as_text(html):
    text = html.read_text(encoding="utf-8")
    assert re.search(r"<h1>\d\d\.\d% of arrivals start service within 2 min", text)
    assert text.count("<svg") == 4
    assert "&lt;script&gt;" in text
    assert not re.search(r'<script|<img|(src|href)="(?!#|data:)', text)


@pytest.mark.browser
def test_the_page_in_a_browser(html, tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("needs Chromium")
    flags = ["--headless", "--no-sandbox", f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    offline = [
        "--disable-background-networking",
        "--disable-component-update",
        "--host-resolver-rules=MAP * ~NOTFOUND",
    ]
    dom = subprocess.run(
        [browser, *flags, *offline, html.as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert "<title>Queue report: &lt;img src=x&gt;.csv</title>" in dom
    assert (dom.count("<figure>"), dom.count('<th scope="row">'), dom.count("<script")) == (4, 4, 0)


def test_a_failed_page_leaves_the_old_one(report, tmp_path, monkeypatch):
    (target := tmp_path / "day.html").write_text("old")
    monkeypatch.setattr(page, "render", lambda *_: "new")
    monkeypatch.setattr("os.fsync", lambda _: (_ for _ in ()).throw(OSError("The disk is full.")))
    assert report(ONE_DAY, "--every", "1h", "--out", target)[0] == 1
    assert target.read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["day.csv", "day.html"]


def test_bench_prints_a_table(capsys):
    assert main(["bench", "--size", "0.01"]) == 0
    assert len(re.findall(r"^\| .* \| numpy \| \d", capsys.readouterr().out, re.MULTILINE)) == 3


def test_a_rough_law_gets_a_looser_default_and_says_so(report):
    rough = "--service", "uniform:low=1min,high=2min"
    status, _, errors = report(ONE_DAY, *rough)
    assert status == 0
    assert "right to 1e-4" in errors
    assert not report(ONE_DAY, *rough, "--atol", "1e-3")[2]
