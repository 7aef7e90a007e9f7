"""Schedules as people save them."""

import datetime as dt
import io
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuinv as gi

CLEAN = "start,arrivals\n11:30,3\n12:00,4.5\n13:00,0\n"
DURATIONS, RATES = [30, 60, 60], [0.1, 0.075, 0]


def with_starts(*starts):
    return "start;arrivals\n" + "".join(
        f"{s};{n}\n" for s, n in zip(starts, [3, 4.5, 0], strict=True)
    )


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Western code page": f"Départs à Orly\n{CLEAN}".encode("cp1252"),
    "Japanese code page": f"出発表\n{CLEAN}".encode("shift_jis"),
    "Windows lines": CLEAN.replace("\n", "\r\n"),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "decimal commas": "sep=;\nstart;arrivals\n11:30;3\n12:00;4,5\n13:00;0",
    "quoted decimal commas": '"start","arrivals"\n"11:30","3"\n"12:00","4,5"\n"13:00","0"',
    "aligned with spaces": "start   arrivals\n11:30   3\n12:00   4.5\n13:00   0",
    "case and padding": " Start , ARRIVALS\u00a0\n 11:30 , 3\n12:00, 4.5 \n13:00,0",
    "title": f"Gate 4, Monday; draft\n,\n{CLEAN}",
    "empty rows": CLEAN.replace("\n", "\n\n,\n"),
    "extra columns": 'note,arrivals,start,\n"a, b\nc",3,11:30,\n,4.5,12:00,\nx,0,13:00,',
    "full-width digits": CLEAN.replace("4.5", "\uff14\uff0e\uff15"),
    "index column": ",start,arrivals\n0,11:30,3\n1,12:00,4.5\n2,13:00,0",
    "durations": "duration,rate\n30,0.1\n60,7.5e-2\n60,0",
    "clock durations": "duration,arrivals\n0:30,3\n01:00:00,4.5\n1:00,0",
    "redundant columns": "start,duration,rate,arrivals\n0,30,0.1,3\n30,60,0.075,4.5\n90,60,0,0",
    "thousands": "start;arrivals\n1.000;3\n1.030;4,5\n1 090;0",
    "12-hour clock": with_starts("11:30 AM", "12:00\u202fPM", "1 p.m."),
    "12-hour clock past midnight": with_starts("11:30pm", "12:00am", "1:00am"),
    "midnight": with_starts("23:30", "0:00", "01:00:00"),
    "hour 24": with_starts("23:30", "24:00", "25:00"),
    "ISO stamps": with_starts("2024-02-29T23:30", "2024-03-01", "2024-03-01 01:00:00.000"),
    "summer time": with_starts(
        "2024-03-31T01:30+01:00", "2024-03-31T03:00+0200", "2024-03-31T02:00Z"
    ),
    "named zone": with_starts(
        "2024-01-05 11:30 EST", "2024-01-05 12:00 EST", "2024-01-05 13:00 EST"
    ),
    "day first": with_starts("31.01.2024 23:30", "01.02.2024 00:00", "01.02.2024 01:00"),
    "month first": with_starts("1/31/24 11:30 PM", "2/1/24 12:00 AM", "2/1/24 1:00 AM"),
    "either order": with_starts("01/02/2024 11:30", "01/02/2024 12:00", "01/02/2024 13:00"),
    "month names": with_starts(
        "Fri, 5 Jan 2024 11:30", "January 5th, 2024 12:00", "05-Jan-24 13:00"
    ),
}
BROKEN = {
    "start,rate\n0,1\n5,\n": "row 3: the `rate` cell is empty",
    "start,rate\n0,1\n5\n": "row 3: the `rate` cell is empty",
    "title\n\nstart,rate\n0,-1\n5,1": "row 4: the `rate` '-1' is negative",
    "start,rate\n0,1\n5,n/a": "row 3: the `rate` 'n/a' is not a finite number",
    "start,rate\n0,1\n5,=1+1": "row 3: .* is not a finite number",
    "duration,rate\n0,1": "row 2: the `duration` '0' must be positive",
    "start,rate\n8:00,1\n8:00,1": "row 3: .* repeats the row before",
    "start,rate\n8:00,1\n8:30,1\n8:15,1": "row 4: .* is earlier than the row before",
    "start,rate\n12:30,1\n1:00,1": "row 3: .* is earlier",
    "start,rate\n8:00,1\n30,1": "row 3: '30' is not",
    "start,rate\n45365.5,1\n45365.75,1": "row 2: .* day number",
    "start,rate\n0,1": "row 2: one `start` has no end",
    "start,rate\n0,0,5\n5,1": "row 2: it has 3 cells",
    "start,duration,rate\n0,4,1\n5,5,1": "row 2: .* does not reach",
    "duration,rate,arrivals\n2,1,3": "row 2: .* is not `arrivals` over",
    "shift,duration,rate\na,1,1\nTotal,1,1": "row 3: .* totals",
    "start,rate\n01/02/2024,1\n01/03/2024,1": "row 3: .* day or the month first",
    "start,rate\n2024-01-01 8:00Z,1\n2024-01-01 9:00,1": "row 3: .* another zone",
    "duration;arrivals\n60;1.234": "row 2: '1.234' may have a decimal mark or a thousands mark",
    "duration;rate\n1;0,5\n1;0.5": "row 3: .* another decimal mark",
    'duration,rate,note\n1,1,"open\n2,2,x\n': "a quote is never closed",
    "duration,rate,rate\n1,1,1": "`rate` twice",
    "duration,rate,mean\n1,1,1": "only one of the columns",
    "duration,rate,mean,scv\n1,1,1,1": "there is both",
    "time,count\n1,1": "needs a header .* its headings are 'time', 'count'.*columns=",
    "start,rate\n": "no rows",
    "": "needs a header",
    "\0\1\2 binary": "neither text nor .xlsx",
}


def read(content, service=1, **options):
    data = content if isinstance(content, bytes) else content.encode()
    return gi.PiecewiseMG1.from_csv(io.BytesIO(data), service, **options)


def assert_is_the_schedule(queue):
    assert_allclose([queue.durations, queue.rates], [DURATIONS, RATES], rtol=1e-14)


@pytest.mark.parametrize("name", SAME)
def test_a_variant_reads_as_the_clean_file(name):
    assert_is_the_schedule(read(SAME[name]))


@pytest.mark.parametrize("content", BROKEN)
def test_a_broken_file_gets_one_line_with_the_cause(content):
    with pytest.raises(ValueError, match=BROKEN[content]) as caught:
        read(content)
    assert "\n" not in str(caught.value)


def test_options_settle_what_a_file_leaves_open():
    dates = "start,rate\n01/02/2024,1\n01/03/2024,1"
    assert read(dates, dayfirst=True, unit="days").durations[0] == 29
    assert read(dates, dayfirst=False, unit="h").durations[0] == 24
    assert read("duration;rate\n1;1.234", decimal=",").rates[0] == 1234
    with pytest.raises(ValueError, match="`unit` must be one of"):
        read(CLEAN, unit="weeks")


def test_service_may_change_by_row():
    queue = read("duration,rate,mean,scv\n5,1,2,0.5\ninf,0.1,3,0", service=None)
    assert queue == gi.PiecewiseMG1([5, np.inf], [1, 0.1], [gi.Gamma(mean=2, scv=0.5), 3])
    with pytest.raises(ValueError, match="there is neither"):
        read(CLEAN, service=None)


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(file)
    return file.getvalue()


def test_workbooks(monkeypatch):
    times = [dt.time(23, 30), dt.timedelta(hours=24), dt.timedelta(hours=25)]
    rows = [
        ["Plan"],
        [],
        [None, "Start", "Arrivals"],
        *([None, t, n] for t, n in zip(times, [3, 4.5, 0], strict=True)),
    ]
    assert_is_the_schedule(read(workbook(Notes=[["hello"]], Monday=rows)))
    both = workbook(Monday=rows[:-1], Tuesday=rows)
    assert_is_the_schedule(read(both, sheet="Tuesday"))
    with pytest.raises(ValueError, match="'Monday', 'Tuesday'"):
        read(both)
    with pytest.raises(ValueError, match=r"cannot be read as \.xlsx"):
        read(both[:500])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"\[excel\]"):
        read(both)


def test_formulas_without_stored_values_are_not_dropped():
    rows = [["start", "arrivals", "share"], [0, 3, "=B2/7"], [30, 4, "=B3/7"]]
    assert_array_equal(read(workbook(Plan=rows)).durations, [30, 30])
    with pytest.raises(ValueError, match=r"row 4: .* a formula with no stored value"):
        read(workbook(Plan=[*rows, ["=A3+30", "=B3+1"]]))


def test_frames():
    stamps = pd.to_datetime(["2024-03-31 00:30", "2024-03-31 01:00", "2024-03-31 02:00"], utc=True)
    counts = pd.DataFrame({"Arrivals ": [3, 4.5, 0]})
    for frame in (
        pd.read_csv(io.StringIO(CLEAN)),
        pd.read_csv(io.StringIO(CLEAN), index_col="start"),
        counts.assign(start=stamps.tz_convert(dt.timezone(dt.timedelta(hours=2)))),
        counts.set_index(stamps),
        counts.assign(duration=pd.to_timedelta(DURATIONS, unit="min")),
        {"start": stamps.tz_localize(None).to_numpy(), "rate": np.array(RATES)},
    ):
        assert_is_the_schedule(gi.PiecewiseMG1.from_frame(frame, 1))
    for missing in (np.nan, pd.NA, None):
        with pytest.raises(ValueError, match="row 1: the `rate` cell is empty"):
            gi.PiecewiseMG1.from_frame(pd.DataFrame({"duration": [1, 2], "rate": [1, missing]}), 1)


def test_logs_of_arrivals(tmp_path):
    stamps = ["2024-05-01 23:52:10", "2024-05-02 00:20:00", "2024-05-01 23:59:59"]
    (tmp_path / "bare.txt").write_text("\n".join(stamps))
    (tmp_path / "log.csv").write_text("id,Timestamp\n" + "".join(f"7,{s}\n" for s in stamps))
    for times in (
        stamps,
        [12.2, 40, 19.99],
        np.array([12.2, 40, 19.99]),
        ["23:52", "23:59", "0:20"],
        np.array(stamps, dtype="M8[s]"),
        pd.Series(pd.to_datetime(stamps, utc=True)),
        tmp_path / "bare.txt",
        tmp_path / "log.csv",
    ):
        queue = gi.PiecewiseMG1.from_arrivals(times, 1, interval=10)
        assert_array_equal([queue.durations, queue.rates], [[10] * 4, [0.2, 0, 0, 0.1]])
    for times, message in (
        ([], "no arrivals"),
        ([1, None], "row 1"),
        ([0, 1e9], "longer `interval`"),
    ):
        with pytest.raises(ValueError, match=message):
            gi.PiecewiseMG1.from_arrivals(times, 1, interval=10)


def test_the_limit_of_rows():
    assert read("duration,rate\n" + "1,1\n" * 20_000).rates.size == 20_000
    with pytest.raises(ValueError, match="limit of 200,000 rows"):
        read("duration,rate\n" + "1,1\n" * 10**6)
