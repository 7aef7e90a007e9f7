"""Files in the shapes that other programs export."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuinv as gi

DAY = "2024-03-04"


def read(text, reader="from_csv", service=1, **options):
    return getattr(gi.PiecewiseMG1, reader)(
        io.StringIO(text.replace("|", "\n")), service, **options
    )


def assert_counts(queue, durations, counts):
    assert_allclose(queue.durations, durations)
    assert_allclose(queue.rates * queue.durations, counts)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (f"when,arrivals|{DAY} 08:00,1|{DAY} 09:00,2|{DAY} 10:00,3", {}),
        (
            "Day;Interval "
            f"Start;Offered;AHT|{DAY};8:00;1;0:02:10|{DAY};9:00;2;0:01:50|{DAY};10:00;3;0:02:05",
            {"columns": {"arrivals": "Offered"}},
        ),
        (f"date,hour,arrivals|{DAY},23,1|2024-03-05,0,2|2024-03-05,1,3", {}),
        ("year,month,day,hour,arrivals|2024,2,29,23,1|2024,3,1,0,2|2024,3,1,1,3", {}),
        ("date,hour,arrivals|20240304,8,1|20240304,9,2|20240304,10,3", {}),
        ("start,arrivals|08:00-09:00,1|09:00-10:00,2|10:00-11:00,3", {}),
        ("slot,arrivals|11-12 PM,1|12-1 AM,2|1-2 AM,3".replace("11-12 PM", "11 PM to 12 AM"), {}),
        ("from,to,arrivals|08:00,08:59,1|09:00,09:59,2|10:00,10:59,3", {}),
        ("start,arrivals|08:00-05:00,1|09:00-05:00,2|10:00-05:00,3", {}),
        ("start,arrivals|00:30,3|23:30,2|22:30,1", {}),
        ("ts,arrivals|1709539200000,1|1709542800000,2|1709546400000,3", {}),
        ("start,arrivals|800,1|900,2|1000,3", {"time_format": "%H%M"}),
        ("start,arrivals|8.3,1|9.3,2|10.3,3", {"time_format": "%H.%M"}),
        (
            "start,arrivals|2024-03-31 00:00,1|2024-03-31 01:00,2|2024-03-31 03:00,3",
            {"timezone": "Europe/Paris"},
        ),
        (
            "start,arrivals|2024-10-27 02:00,1|2024-10-27 02:00,2|2024-10-27 03:00,3",
            {"timezone": "Europe/Paris"},
        ),
        ("start,arrivals|8:00,1|9:00,n/a|10:00,3", {"gaps": "interpolate"}),
    ],
)
def test_three_hours_in_many_shapes(text, options):
    assert_counts(read(text, **options), [60] * 3, [1, 2, 3])


GAP = (
    f"start,arrivals|{DAY} 08:00,1|{DAY} 09:00,1|{DAY} 10:00,1|{DAY} 11:00,2|{DAY} "
    f"14:00,8|{DAY} 15:00,1"
)


def test_a_gap_is_stretched_with_a_warning_unless_an_option_says_more():
    with pytest.warns(gi.ScheduleWarning, match='row 5: .*gaps="idle"') as caught:
        assert_counts(read(GAP), [60, 60, 60, 180, 60, 60], [1, 1, 1, 2, 8, 1])
    assert caught[0].filename == __file__
    assert_counts(read(GAP, gaps="stretch"), [60, 60, 60, 180, 60, 60], [1, 1, 1, 2, 8, 1])
    assert_counts(read(GAP, gaps="idle"), [60, 60, 60, 60, 120, 60, 60], [1, 1, 1, 2, 0, 8, 1])
    assert_counts(read(GAP, gaps="interpolate"), [60] * 8, [1, 1, 1, 2, 4, 6, 8, 1])
    assert_counts(read("start,end,arrivals|0,10,1|30,35,2"), [10, 20, 5], [1, 0, 2])


@pytest.mark.parametrize(
    ("text", "option", "first_length"),
    [
        ("start,rate|0800,1|0830,1|0900,1", "%H%M", 30),
        ("start,rate|8.00,1|8.30,1|9.00,1|9.30,1", "%H.%M", 0.3),
        ("start,rate|1709539200,1|1709541000,1", "epoch-s", 1800),
        ("start,end,rate|0,soon,1|5,later,1", "without 'end'", 5),
        ("date,start,rate|today,8:00,1|today,8:05,1", None, 5),
        ("start,rate,mean,scv|0,1,2:30,1|5,1,2:30,1", "0:02:30", 5),
    ],
)
def test_what_the_first_release_opened_reads_as_it_did(text, option, first_length, recwarn):
    assert_allclose(read(text, service=None if "mean" in text else 1).durations[0], first_length)
    assert [option in str(warning.message) for warning in recwarn] == ([True] if option else [])


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (
            f"timestamp,value|{DAY} 08:00,1",
            {},
            """headings are 'timestamp', 'value'.*columns={"arrivals""",
        ),
        (
            "start,calls|0,1|1,1",
            {"columns": {"arrivals": "cals"}},
            "no column 'cals'.*Did you mean 'calls'",
        ),
        (
            f"a,b,rate|{DAY} 8:00,{DAY} 8:10,1|{DAY} 9:00,{DAY} 9:10,1",
            {},
            "several columns of times",
        ),
        ("start,arrivals|8:00,1|9:00,|10:00,3", {}, "row 3: .*empty.*gaps="),
        ("start,rate|2024-11-03 01:00,1|2024-11-03 01:30,1|2024-11-03 01:00,1", {}, "timezone="),
        ("start,rate|8:00,1|9:00,1", {"by_day": True}, "needs dates"),
        ("start,rate|8:00,1", {"timezone": "Mars/Base"}, "IANA"),
        ("start,rate|8:00,1", {"columns": {"count": "rate"}}, "role"),
    ],
)
def test_what_cannot_be_told_is_refused_with_the_option_to_add(text, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(text, **options)


def test_days_as_scenarios():
    expected = [[1, 2], [3, 4]]
    assert_counts(read(f"date,08:00,08:30,total|{DAY},1,2,3|2024-03-05,3,4,7"), [30, 30], expected)
    long = f"date,time,arrivals|2024-03-05,8:00,3|2024-03-05,8:30,4|{DAY},8:00,1|{DAY},8:30,2"
    assert_counts(read(long, by_day=True), [30, 30], expected)
    with pytest.warns(gi.ScheduleWarning, match="shorter than others"):
        assert_counts(read(long + f"|{DAY},9:00,5", by_day=True), [30] * 3, [[1, 2, 5], [3, 4, 0]])
    frame = pd.DataFrame(expected, columns=["08:00", "08:30"], index=pd.date_range(DAY, periods=2))
    assert_counts(gi.PiecewiseMG1.from_frame(frame, 1), [30, 30], expected)


def test_a_speed_is_read_only_when_it_is_named():
    text = "start,rate,speed|0,1,55|10,1,0"
    assert read(text).speeds == 1
    assert_allclose(read(text, columns={"speed": "speed"}, speeds=2).speeds, [110, 0])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (f"{DAY}T08:01:00Z|{DAY}T09:07:00+01:00|{DAY}T08:25:00.5Z", {}),
        (f"id,date,began|1,{DAY},8:01 AM|2,{DAY},8:07 AM|3,{DAY},8:25 AM", {}),
        (
            f"pickup_at,dropoff_at|{DAY} 08:01,{DAY} 09:00|{DAY} 08:25,{DAY} 09:00|{DAY} "
            f"08:07,{DAY} 09:00",
            {},
        ),
        (
            "timeStamp,elapsed|1709539260000,1|1709539620000,1|1709540700000,1",
            {"time_format": "epoch-ms"},
        ),
        (
            "seen|04/Mar/2024:08:01:00|04/Mar/2024:08:07:00|04/Mar/2024:08:25:00",
            {"time_format": "%d/%b/%Y:%H:%M:%S"},
        ),
        ("Arrival time|8:01|8:07|8:25", {}),
    ],
)
def test_a_log_in_many_shapes(text, options):
    assert_counts(read(text, "from_arrivals", interval=10, **options), [10] * 3, [2, 0, 1])


def test_logs_by_day_and_schedules_passed_as_logs():
    log = f"{DAY} 08:01|{DAY} 08:15|2024-03-06 08:12"
    assert_counts(read(log, "from_arrivals", interval=10, by_day=True), [10, 10], [[1, 1], [0, 1]])
    with pytest.warns(gi.ScheduleWarning, match="from_csv"):
        read(GAP, "from_arrivals", interval=60)


def test_a_log_past_the_limit_is_refused_before_it_is_parsed():
    with pytest.raises(MemoryError, match="2,000,000 rows"):
        gi.PiecewiseMG1.from_arrivals(io.StringIO("1 x\n" * 2_100_000), 1, interval=np.pi)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_long_file_reads_the_same_with_any_line_ends(ending):
    """It is split in buffers, whose ends fall within quoted cells too."""
    rows = [f'1,{row % 7},"a note{ending}in two lines"' for row in range(9000)]
    text = ending.join(["duration,rate,note", *rows])
    queue = gi.PiecewiseMG1.from_csv(io.BytesIO(text.encode()), 1)
    assert queue.rates.tolist() == [row % 7 for row in range(9000)]


@pytest.mark.parametrize("zone", ["", "+02:00"])
@pytest.mark.parametrize("last", ["T04:00:00", " 4:00"], ids=["iso", "odd"])
def test_a_long_log_is_counted_across_its_batches(zone, last):
    stamps = (np.datetime64(f"{DAY}T00:00:00") + np.arange(4 * 3600)).astype(str)
    lines = [f"{stamp}{zone}" for stamp in [*stamps, DAY + last]]
    queue = read("|".join(["time", *lines]), "from_arrivals", interval=60)
    assert_allclose(queue.rates * 60, [3600] * 4 + [1])
