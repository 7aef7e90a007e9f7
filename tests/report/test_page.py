"""The report's page, as text and in a browser."""

import json
import re
import shutil
import subprocess

import pytest

from gpuinv._cli.main import main

HOSTILE = "</script><script>document.title='run'</script>"
FLAGS = "--service", "exponential:mean=90s", "--within", "2min", "--level", "80%"


def report(folder, text, *flags, name="day.csv", out="day.html"):
    (folder / name).write_text(text, encoding="utf-8")
    assert main(["report", str(folder / name), *FLAGS, *flags, "--out", str(folder / out)]) == 0
    return (folder / out).read_text(encoding="utf-8")


def charts_of(page):
    data = re.search(r'<script type="application/json" id="charts">(.*?)</script>', page)[1]
    return {chart["title"]: chart["data"] for chart in json.loads(data)}


def hostile(folder, out="day.html"):
    """Two days, one of them named by a script, in a file that is named by a tag."""
    text = f"day,08:00,08:30,09:00\nMonday,9,12,3\n{HOSTILE},20,25,1\n"
    return report(folder, text, name="&lt;img src=x&gt;.csv", out=out)


def test_a_short_overload_shows_whatever_the_rows_are(tmp_path):
    """1,500 minutes of work arrive in 10, of which 10 are done: nearly 1,000 jobs are left."""
    page = report(tmp_path, "start,arrivals\n08:00,1000\n08:10,0\n08:20,0\n", "--every", "30min")
    mean = charts_of(page)["Number in the system"][1]["y"]
    assert mean == pytest.approx([1000 - 10 * n / 1.5 for n in (1, 2, 3)], abs=0.05)
    assert "peaks at 993 in the system at 08:10, and 980 are still present" in page
    assert max(charts_of(page)["Load"][0]["y"]) == 150


def test_names_stay_text_in_the_page_and_in_json(tmp_path):
    page = hostile(tmp_path)
    assert "document.title='run'" not in page
    assert "Queue report: &amp;lt;img" in page
    assert "default-src 'none'" in page
    assert "<" not in charts_of(page)["Served within 2 min by day and hour, %"][0]["y"][1]
    assert json.loads(hostile(tmp_path, "day.json"))["summary"]["worst_day"] == HOSTILE


def test_a_heading_stays_text(tmp_path):
    text = f"=1+1,{HOSTILE}\n08:00,3\n08:10,7\n"
    flags = "--column", f"arrivals={HOSTILE}"
    assert "&lt;/script&gt;&lt;script&gt;document" in report(tmp_path, text, *flags)
    assert not re.search("[=<]", report(tmp_path, text, *flags, out="out.csv"))


@pytest.mark.browser
def test_the_page_in_a_browser(tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("needs Chromium")
    hostile(tmp_path)
    flags = ["--headless", "--no-sandbox", f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    offline = [
        "--disable-background-networking",
        "--disable-component-update",
        "--host-resolver-rules=MAP * ~NOTFOUND",
    ]
    command = [browser, *flags, *offline, (tmp_path / "day.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120).stdout
    body = dom[dom.index("<body>") : dom.index('<script type="application/json"')]
    assert "<title>Queue report: " in dom
    assert body.count("js-plotly-plot") == 6
    assert body.count('<g class="hm">') == 1
    assert body.count('data-unformatted="target"') == 1
    assert body.count('title="Misses the target"') >= 4  # both days, and the two busy rows
    assert "<script" not in re.sub(r'"[^"]*"', "", body)
