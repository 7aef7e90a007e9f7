"""Logs in the shapes that people have: their own service times, selections, and odd times."""

import gzip
import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuinv as gi
from gpuinv._cli.arguments import law
from gpuinv._cli.main import main
from gpuinv._io.dialect import Dialect


def read(text, service=None, **options):
    data = text.encode() if isinstance(text, str) else text
    return gi.PiecewiseMG1.from_arrivals(io.BytesIO(data), service, interval=10, **options)


def log(header, *rows):
    return "\n".join([header, *rows]) + "\n"


TOOK = {"columns": {"service": "took"}, "service_unit": "seconds"}
PLAIN = log(
    "time,took", "2024-05-01 08:01:00,30", "2024-05-01 08:25:00,90", "2024-05-01 08:07:00,240"
)
REQUEST = '10.0.0.1 - - [01/May/2024:08:{}:00 +0200] "GET /a?b=[1] HTTP/1.1" {} 5 "-" "X (a; b)" {}'
#: Each has jobs at 08:01, 08:25 and 08:07 that take 0.5, 1.5 and 4 minutes.
SAME_JOBS = {
    "plain": (PLAIN, TOOK),
    "gzip": (gzip.compress(PLAIN.encode("utf-16"), mtime=0), TOOK),
    "title": (
        "Calls in May 2024\n\n" + PLAIN.upper().replace(",", ";").replace("0\n", "0,0\n"),
        TOOK,
    ),
    "own heading": (PLAIN.replace("took", "Service"), {"service_unit": "s"}),
    "clock lengths": (
        log("when,took", "8:01,0:00:30", "8:25,0:01:30", "8:07,0:04:00"),
        {"columns": {"time": "when", "service": "took"}},
    ),
    "units": (log("time,service", "8:01,30000ms", "8:25,1.5 min", "8:07,240s"), {}),
    "minutes and seconds": (
        log("time,service", "8:01,0:30", "8:25,1:30", "8:07,4:00"),
        {"service_unit": "min"},
    ),
    "json": (
        log(
            "An export",
            '{"ts": 1714550460, "data": {"Took": 30}, "kind": "a"}',
            '{"kind": "b", "ts": 1714550470}',
            '{"data": {"took": 90.0}, "ts": 1714551900, "kind": "A"}',
            '{"ts": 1714550820, "data": {"took": "240"}, "kind": "a", "more": [1]}',
        ),
        {"columns": {"service": "data.took"}, "service_unit": "s", "where": {"kind": "a"}},
    ),
    "access log": (
        log(
            *(
                REQUEST.format(*r)
                for r in [("01", 200, 30), ("02", 404, 1), (25, 200, 90), ("07", 201, 240)]
            )
        ),
        {"columns": {"service": "last"}, "service_unit": "s", "where": {"status": [200, 201]}},
    ),
    "pattern": (
        log(
            "# v2",
            "J 1714550460000 1714550490000",
            "U 1",
            "J 1714551900000 1714551990000",
            "J 1714550820000 1714551060000",
        ),
        {"pattern": r"^J (?P<time>\d+) (?P<service_end>\d+)"},
    ),
    "three clocks": (
        log(
            "Date,Done,Entry,Seen",
            "5/13/24,8:03:30,8:01,8:03",
            "5/13/24,0:00:30,8:25,23:59",
            "5/13/24,9:04,8:07,9:00",
        ),
        {"columns": {"service_start": "Seen", "service_end": "Done"}},
    ),
    "two zones": (
        log(
            "start,end",
            "2024-05-01T08:01:00+02:00,2024-05-01T06:01:30Z",
            "2024-05-01T08:25:00+02:00,2024-05-01T06:26:30Z",
            "2024-05-01T08:07:00+02:00,2024-05-01T06:11:00Z",
        ),
        {"columns": {"service_end": "end"}},
    ),
    "serials": (
        log("opened,took", "45413.334028,30", "45413.350694,90", "45413.338194,240"),
        TOOK | {"time_format": "excel"},
    ),
    "serial date and clock": (
        log("date,time,took", "45413,08:01,30", "45413,08:25,90", "45413,08:07,240"),
        TOOK | {"time_format": "excel"},
    ),
}


@pytest.mark.parametrize("name", SAME_JOBS)
def test_the_same_jobs_in_many_shapes(name):
    text, options = SAME_JOBS[name]
    queue = read(text, **options)
    assert_allclose(queue.rates, [0.2, 0, 0.1])
    assert_allclose(queue.service.samples, [0.5, 1.5, 4])


def test_many_servers_take_the_mean_of_a_frame():
    frame = pd.DataFrame({"time": pd.to_datetime(["2024-05-01 08:01", "2024-05-01 08:25"])})
    frame["service"] = pd.to_timedelta(["30s", "150s"])
    assert gi.PiecewiseMMc.from_arrivals(frame, interval=10, servers=2).service.mean() == 1.5


def test_a_column_named_service_is_left_alone_if_a_law_is_given():
    assert read(log("time,service", "8:01,web", "8:02,mail"), 2).service.mean() == 2


def test_a_job_without_a_service_time_still_arrives():
    with pytest.warns(gi.ScheduleWarning, match="row 3.*1 of 3"):
        queue = read(PLAIN.replace(",90", ","), **TOOK)
    assert (queue.rates.sum(), queue.service.mean()) == pytest.approx((0.3, 2.25))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (PLAIN, {"columns": {"service": "took"}}, "row 2.*no unit.*service_unit"),
        (PLAIN.replace("90", "-1"), TOOK, "row 3.*negative"),
        (PLAIN.replace("90", "long"), TOOK, "row 3.*'long'"),
        (PLAIN.replace("2024-05-01 08:25:00", ""), TOOK, "row 3.*empty"),
        (PLAIN, {}, "role `service`"),
        (PLAIN, TOOK | {"where": {"took": 7}}, "No row.*'30', '90'"),
        (PLAIN, TOOK | {"where": {"tok": 7}}, "no column 'tok'"),
        (PLAIN, {"pattern": "("}, "not a regular expression"),
        (PLAIN, {"pattern": "^X(?P<time>.)"}, "No line"),
        (log("time,service", "8:01,2:36"), {}, "M:SS"),
        (log("time,service_end", "8:01,8:02", "8:03,8:02"), {}, "row 3.*before"),
        (log('{"time": "8:01"}', "", '{"time": "8:0'), {"service": 1}, "row 3.*JSON"),
        (log(*[REQUEST.format(10, 200, 1)] * 3, "oops"), {"service": 1}, "row 4.*not a request"),
        # The id would hold these bytes, which differ between systems.
        pytest.param(gzip.compress(PLAIN.encode(), mtime=0)[:-9], TOOK, "damaged gzip", id="gzip"),
    ],
)
def test_a_fault_is_named(text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_the_limit_holds_for_what_gzip_expands_to():
    with pytest.raises(ValueError, match="256 MiB, once it is unpacked"):
        read(gzip.compress(b"8:01\n" * 2**22) * 100, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            log(
                "Date,A,B",
                "5/13/24,9:01,8:00",
                "5/13/24,8:31,8:20",
                "5/13/24,9:41,9:30",
                "5/13/24,8:02,8:01",
                "5/13/24,10:02,9:01",
            ),
            "'B'",
        ),
        (log("day,who", "2024-05-01,a", "2024-05-01,b", "2024-05-02,c"), "midnight"),
        (
            log(
                "time,what", *(f"8:0{m},{w}" for m in (1, 2, 2, 5, 7) for w in ("sent", "latency"))
            ),
            "latency",
        ),
        (log("time,desk", "45413.334028,a", "45413.35,b"), "excel"),
        (log("time", "13-05-24 08:01", "13-05-25 08:01", "13-05-26 08:01"), "%y-%m-%d"),
    ],
)
def test_a_likely_misreading_warns(text, message):
    with pytest.warns(gi.ScheduleWarning, match=message):
        read(text, 1)


@pytest.mark.parametrize(
    "form",
    [
        "%y%m%d,%H:%M:%S",
        "%d%b%Y,%I:%M %p",
        "%Y%m%d%H%M%S_,",
        "%a %b %d %H:%M:%S %Y,",
        "%Y_%m_%d %H.%M.%S.%f,",
        "%b %d %H:%M:%S,",
    ],
)
def test_the_format_that_a_message_offers_works(form):
    stamps = pd.to_datetime(["2024-05-31 23:41", "2024-06-01 00:05"]).strftime(form)
    text = log("time,x" if form.endswith(",") else "date,time", *stamps)
    with pytest.raises(ValueError, match="time_format") as caught:
        read(text, 1)
    offered = re.search(r'time_format="([^"]+)"', str(caught.value))[1]
    assert_allclose(read(text, 1, time_format=offered).rates, [0.1, 0, 0.1])


def test_schedules_with_ranges_months_and_rows_of_notes():
    text = log(
        "Month,Day,Hour,arrivals,mean,scv,note",
        "Dec,31,2300 - 2400,6,90,1,",
        ",,,,,,new year",
        "Jan,1,0100 - 0200,12,30,1,",
    )
    queue = gi.PiecewiseMG1.from_csv(io.StringIO(text), service_unit="seconds")
    assert_allclose(queue.rates, [0.1, 0, 0.2])
    assert_allclose([law.mean() for law in queue.service], [1.5, 1.5, 0.5])


def test_the_year_99_comes_before_the_year_00():
    assert read(log("time", "12/31/99 23:55", "01/01/00 00:05"), 1).rates.size == 2


def test_the_report_counts_the_lines_that_it_left_out(tmp_path, capsys):
    (path := tmp_path / "log.txt").write_text(log("start", "8:01 a", "8:02 b", "", "8:03 a", "end"))
    reading = "--log", "10", "--pattern", r"(?P<time>\d:\d\d) (?P<kind>\w)", "--where", "kind=a"
    assert (
        main(["report", str(path), *reading, "--service", "exponential:mean=1", "--within", "1"])
        == 0
    )
    assert "2 that do not fit the pattern; 1 that `where` leaves out" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (log("Talk times", "in May", "0:00:30", "0:01:30"), ""),
        (log("id,Took", "1,30", "2,90"), ",column=took,unit=s"),
        (log("1;30000,0", "2;90000"), ",unit=ms,column=2"),
        (log('{"took": 0.5}', '{"took": 1.5}'), ",column=took"),
    ],
)
def test_a_file_of_samples(tmp_path, text, options):
    (path := tmp_path / "a,b.txt").write_text(text)
    assert_allclose(
        law("--service", f"empirical:file={path}{options}", Dialect()).samples, [0.5, 1.5]
    )


def test_an_id_and_a_length_are_not_one_number(tmp_path):
    path = tmp_path / "samples.txt"
    for text in (log("1,2", "2,7", "3,1"), log("id,took", "7,2"), log("1;2.5")):
        path.write_text(text)
        with pytest.raises(ValueError, match="column="):
            law("--service", f"empirical:file={path}", Dialect())
    path.write_text(log("1,2", "0,7"))
    with pytest.warns(gi.ScheduleWarning, match="column="):
        assert np.all(law("--service", f"empirical:file={path}", Dialect()).samples == [1.2, 0.7])
