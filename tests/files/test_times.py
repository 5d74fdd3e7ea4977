"""Times in every form, and options that must not hide what they say."""

import datetime
from datetime import timedelta

import pytest

from dcn.errors import InputError
from dcn.files.series.options import SeriesSettings
from dcn.files.series.reader import Gap

FIRST = datetime.datetime(2024, 3, 4, 23)
MOMENTS = [FIRST + timedelta(minutes=30 * n) for n in range(4)]


def table(header, rows):
    return "\n".join([header, *rows])


def pairs(series):
    return list(zip(series.times_s, series.values, strict=True))


@pytest.mark.parametrize(
    ("header", "layout"),
    [
        ("time", "%Y%m%d%H%M"),
        ("MESS_DATUM", "%Y%m%d%H%M%S"),
        ("when", "%Y%m%d%H%M%S000"),
        ("time(UTC)", "%Y%m%d:%H%M"),
        ("time", "%Y%m%dT%H%M%SZ"),
        ("time", "%Y%m%d%H:%M"),
        ("time", "%Y-%m-%d %H:%M - %Y-%m-%d 23:59"),
        ("period", "%Y-%m-%dT%H:%M:00.0/%Y-%m-%dT23:59:00.0"),
        ("time (YYMMDDhhmm)", "%y%m%d%H%M"),
        ("time (YY/MM/DD hh:mm)", "%y/%m/%d %H:%M"),
        ("time (YYYY-DD-MM hh:mm)", "%Y-%d-%m %H:%M"),
        ("time (MM.DD.YYYY)", "%m.%d.%Y %H:%M"),
        ("Zeit (TT.MM.JJ hh.mm)", "%d.%m.%y %H.%M"),
        ("time (MM/DD/YYYY)", "%Y-%m-%d %H:%M"),
        ("Date (DDMMYYYY),Time (HHMM)", "%-d%m%Y,%-H%M"),
        ("YYYYMMDD,HHMMSS", "%Y%m%d,%H%M%S"),
        ("Date,Time", "%Y-%m-%d 00:00:00,%H:%M"),
        ("Date,Time", "%Y-%m-%d,1899-12-30 %H:%M:%S"),
        ("Date,Time", "%Y-%m-%d,%H:%M-23:59"),
        ("Issued,Time", "2024-03-01 09:15,%Y-%m-%d %H:%M"),
        ("Date,Hour,Min", "%d.%m.%Y,%H,%M"),
        ("YEAR,MO,DY,HR,MN", "%Y,%-m,%-d,%-H,%-M"),
        ("Year,DOY,Hour,Minute", "%Y,%j,%H,%M"),
        ("Year,Month,Day,Time", "%Y,%m,%d,%H:%M"),
        ("Month,Day,Hour,Minute", "%m,%d,%H,%M"),
    ],
)
@pytest.mark.parametrize("newest_first", [False, True])
def test_each_layout_is_a_date_and_a_time(read, capsys, header, layout, newest_first):
    rows = [f"{moment.strftime(layout)},{n}.5" for n, moment in enumerate(MOMENTS)]
    text = table(f"{header},v", rows[::-1] if newest_first else rows)
    assert pairs(read(text)) == [(0, 0.5), (1800, 1.5), (3600, 2.5), (5400, 3.5)]
    assert pairs(read(text, start="2024-03-05 00:00", step_s=1800)) == [(0, 2.5), (1800, 3.5)]
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("header", "times", "step_s"),
    [
        ("time", ["2024030422", "2024030423", "2024030500"], 3600),
        ("period", ["2024-03-04T22", "2024-03-04T23", "2024-03-05T00"], 3600),
        ("Date,Hour", ["3/4/2024,23", "3/4/2024,24", "3/5/2024,1"], 3600),
        ("Date,Time", ["45355,23:00", "45356,0:00", "45356,1:00"], 3600),
        ("Date,Time", ["2024-03-04,0.5", "2024-03-04,0.75", "2024-03-05,0"], 21_600),
        ("Hour", ["23", "24", "1"], 3600),
        ("date", ["20240330", "20240331", "20240401"], 86_400),
        ("time", ["00:00-00:15", "00:15-00:30", "00:30-00:45"], 900),
        ("time", ["4.3.24 0:00-00:15", "4.3.24 0:15-00:30", "4.3.24 0:30-00:45"], 900),
        (
            "time",
            ["2024-03-04 10:00-05:00", "2024-03-04 10:15-05:00", "2024-03-04 10:30-05:00"],
            900,
        ),
        ("time", ["2024-03-10 01:00 EST", "2024-03-10 03:00 EDT", "2024-03-10 04:00 EDT"], 3600),
        ("time (mm:ss)", ["59:56", "59:58", "00:00"], 2),
        ("Elapsed time of test (min)", ["0", "0.5", "1"], 30),
        ("Time [days]", ["0", "0.25", "0.5"], 21_600),
        ("time", ["1700000000000000000", "1700000002000000000", "1700000004000000000"], 2),
    ],
)
def test_steps(read, header, times, step_s):
    series = read(table(f"{header},v", (f"{t},{n}.5" for n, t in enumerate(times))))
    assert pairs(series) == [(0, 0.5), (step_s, 1.5), (2 * step_s, 2.5)]


@pytest.mark.parametrize(
    "text",
    [
        "time,v\n10:01,4\n10:01,3\n10:00,2\n10:00,1",
        "time,v\n0:00:30,4\n0:00:00,3\n23:59:30,2\n23:59:00,1",
        "time,v\n0:00,4\n23:59,3\n23:59,2\n23:58,1",
        "time,v\n3,4\n2,3\n1,2\n0,1",
        "1700000090,4.0\n1700000060,3.0\n1700000030,2.0\n1700000000,1.0",
    ],
)
def test_step_s_does_not_play_a_record_backwards(read, text):
    assert pairs(read(text, step_s=30)) == [(0, 1), (30, 2), (60, 3), (90, 4)]


def test_step_s_keeps_the_gaps_and_says_when_it_changes_the_pace(read, capsys):
    text = "time,v\n10:00:00,1\n10:00:02,2\n10:00:04,3\n10:00:10,4"
    assert read(text, step_s=2).gaps == (Gap(6, 10, 2, 5),)
    assert "plays" not in capsys.readouterr().err
    assert pairs(read(text, step_s=1, start="10:00:04")) == [(0, 3), (3, 4)]
    assert "times are 2 s apart, and step_s plays them 1 s apart" in capsys.readouterr().err
    coarse = "time,v\n10:00,1\n10:01,2\n10:01,3\n10:03,4\n10:03,5\n10:04,6\n10:04,7"
    assert list(read(coarse, step_s=30).times_s) == [0, 30, 60, 150, 180, 210, 240]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,zone,v\n0:00,n,1\n0:00,s,2\n0:05,n,3\n0:05,s,4", "a series for each 'zone'"),
        ("time,zone,v\n0:00,n,1\n0:05,n,3\n0:00,s,2\n0:05,s,4", "a series for each 'zone'"),
        ("time,zone,v\n0:00,n,1\n0:00,s,1\n0:05,n,3\n0:05,s,3", "a series for each 'zone'"),
        ("time,meter,v\n0:00,7,1\n0:00,9,2\n0:05,7,3\n0:05,9,4", "a series for each 'meter'"),
        ("time,v\n0:00,1\n0:00,2\n0:05,3\n0:05,4", "2 rows share this time"),
        ("time,v\n0:00,1\n0:05,3\n0:10,5\n0:00,2\n0:05,4\n0:10,6", ":5: .* to that of line 2"),
        ("date,v\n2024-03-05,1\n2024-03-05,2\n2024-03-04,3\n2024-03-04,4", "order within a day"),
    ],
)
def test_step_s_does_not_mix_rows_up(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, column="v", step_s=300)


def test_select(read, capsys):
    rows = (
        f"0:0{n},{zone},{product},{n}.{m}"
        for n in range(3)
        for m, (zone, product) in enumerate(
            [("north", "up"), ("north", "down"), ("south, far", "up")]
        )
    )
    text = table("time,Zone,product,v", rows).replace("south, far", '"south, far"')
    assert list(read(text, select="zone=North, product=down").values) == [0.1, 1.1, 2.1]
    assert list(read(text, select="2=south, far").values) == [0.2, 1.2, 2.2]
    assert list(read(text, select={"product": "down"}).values) == [0.1, 1.1, 2.1]
    validated = SeriesSettings(file="any", select="product=down").model_dump()["select"]
    assert list(read(text, select=validated).values) == [0.1, 1.1, 2.1]
    assert capsys.readouterr().err == ""
    with pytest.raises(InputError, match="no row with 'east', only 'north', 'south, far'"):
        read(text, select="zone=east")
    with pytest.raises(InputError, match="such as 'region=north'"):
        read(text, select="north")


def typical_year(years, ends=False):
    """Six-hourly, and each value is its row's number. `ends` stamps the end of each interval."""
    rows = []
    for n in range(4 * 365):
        moment = datetime.datetime(2001, 1, 1) + timedelta(hours=6 * n)
        moment = moment.replace(year=years[moment.month - 1]) + timedelta(hours=6 * ends)
        rows.append(f"{moment},{n}")
    return table("time,v", rows)


@pytest.mark.parametrize("ends", [False, True])
@pytest.mark.parametrize(
    "years", [[1988, 1996, 1990, 2005] * 3, [1996, 1996, 1996, 1991] * 3, [1990, 1991, 1992] * 4]
)
def test_a_typical_year_is_one_year_with_no_leap_day(read, capsys, years, ends):
    text = typical_year(years, ends)
    series = read(text)
    assert pairs(series) == [(21_600 * n, n) for n in range(4 * 365)]
    for start in ("1996-03-01 12:00", "2030-03-01 12:00"):
        for options in ({}, {"step_s": 21_600}):
            assert read(text, start=start, **options).values[0] == 4 * 59 + 2 - ends
    assert read(text, start="2030-03-01 00:00").at(21_600) == 4 * 59 + 1 - ends
    assert capsys.readouterr().err == ""
    with pytest.raises(InputError, match="no such time"):
        read(text, start="1996-02-29 12:00")


def test_a_typical_year_moved_to_another_time_zone(read, capsys):
    text = "time,v\n1996-01-31 17:00,1\n1996-01-31 18:00,2\n1990-01-31 19:00,3\n1990-01-31 20:00,4"
    assert pairs(read(text)) == [(0, 1), (3600, 2), (7200, 3), (10_800, 4)]
    assert ":4: the year jumps" in capsys.readouterr().err
    assert read("time,v\n2021-06-10 12:00,1\n2022-06-11 12:00,2").duration_s == 366 * 86_400


def test_a_real_year_is_not_taken_for_a_typical_one(read, capsys):
    assert read(typical_year([2020] * 12), start="2020-03-01").values[0] == 4 * 59
    assert "it has no 29 February" in capsys.readouterr().err
    with pytest.raises(InputError, match="runs from 2021-01-01"):
        read(typical_year([2021] * 12), start="2020-03-01")


@pytest.mark.parametrize("step_s", [900, 3600])
def test_summer_time(read, capsys, step_s):
    first, spring, autumn = (
        datetime.datetime(2024, m, d, 2) for m, d in ((3, 30), (3, 31), (10, 27))
    )
    moments = [first + timedelta(seconds=n * step_s) for n in range(213 * 86_400 // step_s)]
    local = [t + timedelta(hours=spring <= t < autumn) for t in moments]
    text = table("time,v", (f"{t},{n}" for n, t in enumerate(local)))
    assert pairs(read(text)) == [(n * step_s, n) for n in range(len(local))]
    assert "read as summer time" in capsys.readouterr().err
    noon = datetime.datetime(2024, 7, 1, 12)
    assert read(text, start=str(noon)).values[0] == local.index(noon)


def test_start_is_on_the_clock_of_its_own_row_or_states_an_offset(read):
    text = "time,v\n2024-03-31T01:00+01:00,1\n2024-03-31T03:00+02:00,2\n2024-03-31T04:00+02:00,3"
    assert read(text, start="03:00").values[0] == 2
    assert read(text, start="2024-03-31T02:00Z").values[0] == 3
    with pytest.raises(InputError, match="no UTC offset"):
        read("time,v\n2024-03-31 01:00,1", start="2024-03-31T01:00Z")


def test_date_order_cannot_contradict_the_header(read):
    with pytest.raises(InputError, match="the header says month-first"):
        read("Date (MM/DD/YYYY),v\n01/02/2024,1", date_order="day-first")


def test_a_temperature_called_t_is_no_time(read):
    assert list(read("T,v\n9.5,1\n9.1,2\n8.9,3\n8.2,4", column="v", step_s=1).values) == [
        1,
        2,
        3,
        4,
    ]


def test_rows_that_repeat(read, capsys):
    doubled = "time,v\n0:00,1\n0:00,1\n0:01,2\n0:01,2"
    assert pairs(read(doubled)) == pairs(read(doubled, step_s=60)) == [(0, 1), (60, 2)]
    assert pairs(read(doubled, step_s=30)) == [(0, 1), (30, 1), (60, 2), (90, 2)]
    read("t_s,v\n0,1\n1,2\n2,3\n2,4\n4,5\n5,6", step_s=1)
    assert ":5: the time repeats, and step_s plays" in capsys.readouterr().err
