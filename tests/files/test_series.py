"""Records as people have them: each gives the clean file's result, or names what settles it."""

import datetime
from contextlib import suppress

import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dcn.errors import InputError
from dcn.files.series.reader import Gap, Series, read_series
from dcn.files.tables import table

CLEAN = "Time,RegD\n0:00:00,0.5\n0:00:02,-0.25\n0:00:04,1\n0:00:06,0.125\n"
TIMES, VALUES = [0, 2, 4, 6], [0.5, -0.25, 1, 0.125]


def timed(*stamps, header="Time,RegD"):
    return "\n".join([header, *(f"{t},{v}" for t, v in zip(stamps, VALUES, strict=True))])


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "code page": ("Données réglage\n" + CLEAN).encode("cp1252"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "declared delimiter": "sep=|\n" + CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "numpy": "# t_s RegD\n0 0.5\n2 -0.25\n4 1\n6 0.125\n",
    "padded": CLEAN.replace(",", " , "),
    "quoted commas": 'Time,RegD\n0:00:00,"0,5"\n0:00:02,"-0,25"\n0:00:04,1\n0:00:06,"0,125"',
    "titles": "Regulation test, 2017\n2017-08-01,\nSite,7\n\n" + CLEAN,
    "units row": CLEAN.replace("RegD\n", "RegD\nh:mm:ss,pu\n"),
    "units row of dashes": timed(*TIMES, header="t_s,RegD\n-,-"),
    "blank rows": CLEAN.replace("\n", "\n,\n\n"),
    "footers": CLEAN + "\nAverage,0.34\n,1.375\n4 rows exported\n",
    "comments": "# " + CLEAN.replace("0:00:04", "# checked\n0:00:04"),
    "repeated header": CLEAN.replace("0:00:04", "Time,RegD\n0:00:04"),
    "repeated row": CLEAN + "0:00:06,0.125\n",
    "no header": CLEAN.partition("\n")[2],
    "newest first": "\n".join(["Time,RegD", *reversed(CLEAN.split()[1:])]),
    "percent": "Time,RegD\n0:00:00,50%\n0:00:02,-25%\n0:00:04,100%\n0:00:06,12.5%\n",
    "midnight": timed("23:59:56", "23:59:58", "0:00:00", "0:00:02"),
    "24:00": timed("23:59:56", "23:59:58", "24:00:00", "24:00:02"),
    "am and pm": timed("11:59:58 PM", "12:00:00 AM", "12:00:02 AM", "12:00:04 AM"),
    "excel fractions": timed("59:56.0", "59:58.0", "00:00.0", "00:02.0"),
    "seconds": timed(10, 12, 14, 16, header="t_s,RegD"),
    "milliseconds": timed(0, 2000, 4000, 6000, header="Time (ms),RegD"),
    "unix": timed(*range(1_700_000_000, 1_700_000_008, 2), header="timestamp,RegD"),
    "serial days": timed(*(f"{45000 + t / 86400:.8f}" for t in TIMES)),
    "midnight without a time": timed(
        "3/1/2016 23:59:58", "3/2/2016", "3/2/2016 0:00:02", "3/2/2016 0:00:04"
    ),
    "day first": timed(
        "1/3/2016 23:59:58", "2/3/2016 0:00:00", "2/3/2016 0:00:02", "2/3/2016 0:00:04"
    ),
    "month names": timed(*(f"01-Mar-16 10:00:0{t}" for t in TIMES)),
    "clocks go back": timed(
        "2024-10-27T02:59:56+02:00",
        "2024-10-27T02:59:58+02:00",
        "2024-10-27T02:00:00+01:00",
        "2024-10-27T01:00:02Z",
    ),
    "date and time apart": timed(*(f"20160301,10:00:0{t}" for t in TIMES), header="Date,Time,RegD"),
    "a column for each part": timed(
        *(f"2016,3,1,9,5,{t}" for t in TIMES), header="Year,Month,Day,Hour,Minute,Second,RegD"
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_each_form_gives_the_clean_result(read, name):
    for column in (None, " reg d") if name != "no header" else (None, 2):
        series = read(SAME[name], column=column)
        assert (list(series.times_s), list(series.values), series.gaps) == (TIMES, VALUES, ())


@pytest.mark.parametrize(
    "content",
    [
        "0.5\n-0.25\n1\n0.125",
        "0,5\n-0,25\n1\n0,125",
        "RegD\n0,5\n-0,25\n1\n0,125",
        "My signal\n\nRegD\n0.5\n-0.25\n1\n0.125\nend of file\n",
        timed("0:00", "0:00", "0:00", "0:00"),
    ],
)
def test_step_s_gives_the_times(read, content):
    series = read(content, step_s=2)
    assert (list(series.times_s), list(series.values)) == (TIMES, VALUES)


@pytest.mark.parametrize(
    ("content", "message", "option", "values", "duration_s"),
    [
        ("39:56,1\n39:58,2\n", "minutes and seconds.*step_s", {"step_s": 2}, [1, 2], 2),
        ("time,v\n0,1\n0.01,2\n", "no unit: set step_s", {"step_s": 0.01}, [1, 2], 0.01),
        ("0.5\n0.25\n", "set step_s", {"step_s": 4}, [0.5, 0.25], 4),
        ("t_s,a,b\n0,1,2\n1,3,4\n", "set column to one of 'a', 'b'", {"column": "b"}, [2, 4], 1),
        ('t_s,a\n0,"1,500"\n1,2\n', ":2: .*set decimal", {"decimal": "."}, [1500, 2], 1),
        ('t_s,a\n0,"1,500"\n1,2\n', ":2: .*set decimal", {"decimal": ","}, [1.5, 2], 1),
        ("t_s;a\n0;1.500\n1;2\n", ":2: .*set decimal", {"decimal": ","}, [1500, 2], 1),
        ("0,0.5\n3,0.25\n", "set column", {"time_column": 1}, [0.5, 0.25], 3),
        ("0:00,1\n0:00,2\n", ":2: the time repeats.*step_s", {"step_s": 30}, [1, 2], 30),
        (
            "1/2/2024 0:00,1\n1/5/2024 0:00,2\n",
            ":2: .*set date_order",
            {"date_order": "month-first"},
            [1, 2],
            3 * 86_400,
        ),
    ],
)
def test_doubt_names_the_option_that_settles_it(read, content, message, option, values, duration_s):
    with pytest.raises(InputError, match=message):
        read(content)
    series = read(content, **option)
    assert (list(series.values), series.duration_s) == (values, duration_s)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "not a text file"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        (b"\xd0\xcf\x11\xe0", "save it as .xlsx"),
        ("Time,RegD\n", "no column of numbers"),
        (CLEAN.replace("0.5", "half"), ":2: 'half' is not a finite number"),
        ("t_s,v\n0,half\n2,1\n4,0", ":2: 'half' is not a finite number"),
        ("t_s,v\n0,1\n1e19,1", r":3: 1e\+19 is too large to be a time"),
        (CLEAN.replace("0.125", "inf"), ":5: 'inf' is not a finite number"),
        (CLEAN.replace("0:00:02", "0:0o:02"), ":3: .* is not a time"),
        (CLEAN.replace("0:00:04", "0:00:01"), ":4: the time goes back"),
        (CLEAN.replace("-0.25", "-0,25"), ":3: this row has 3 cells"),
        (CLEAN.replace("-0.25", '"-0.25'), ":3: a quote"),
        ("Time,RegD\n0:00:00,N/A\n0:00:02,-9999\n", "every value of 'RegD' is missing"),
    ],
)
def test_faults(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_gaps_are_reported_and_not_filled(read, capsys):
    cells = {t: t / 100 for t in range(0, 40, 2) if t not in (20, 22, 24)}
    cells |= {4: "N/A", 6: -9999, 8: "", 38: "NaN"}
    series = read("t_s,v\n" + "".join(f"{t},{v}\n" for t, v in cells.items()))
    assert series.gaps == (Gap(4, 10, 3, 4), Gap(20, 26, 3, 12), Gap(38, 40, 1, 18))
    assert (len(series.values), series.at(9), series.at(10)) == (13, 0.02, 0.1)
    assert "record.csv:4: 7 samples missing in 3 gaps" in capsys.readouterr().err


def test_a_record_may_begin_with_a_long_gap(read):
    rows = (f"{m // 60}:{m % 60:02},{m if m >= 500 else ''}\n" for m in range(600))
    series = read("Time,GHI\n" + "".join(rows))
    assert (series.gaps, series.at(30_060)) == ((Gap(0, 30_000, 500, 2),), 501)


def test_what_is_skipped_is_said(read, capsys):
    read(CLEAN + "0:00:0,0.3\n")
    assert ":6: taken as a footer and skipped" in capsys.readouterr().err
    series = read("0.5\n0.25\n\n1\n0\n", step_s=2)
    assert list(series.times_s) == TIMES
    assert ":3: skipped 1 blank row" in capsys.readouterr().err


def test_a_bad_first_row_is_not_quietly_a_header(read, capsys):
    for cell in ("inf", "#DIV/0!"):
        with pytest.raises(InputError, match=r":1: .* is not a finite number"):
            read(f"{cell}\n0.5\n0.25\n", step_s=1)
    read("about 0.8\n0.5\n0.25\n", step_s=1)
    read(CLEAN.replace("0:00:00", "0:0o:00"))
    assert capsys.readouterr().err.count("taken as a header and skipped") == 2


def test_start(read):
    text = timed("2016-03-01 23:59:56", "2016-03-01 23:59:58", "2016-03-02", "2016-03-02 0:00:02")
    for start in ("23:59:59", "2016-03-01 23:59:59", 3):
        series = read(text, start=start)
        assert (list(series.times_s), list(series.values)) == ([0, 1, 3], VALUES[1:])
    assert list(read(text, start="00:00").values) == VALUES[2:]
    for start, message in [("13:00", "runs from"), (7, "ends at 6 s"), ("noon", "write")]:
        with pytest.raises(InputError, match=message):
            read(text, start=start)
    with pytest.raises(InputError, match="no times of day"):
        read("1\n2\n", step_s=1, start="13:00")


def test_a_column_a_day(read):
    text = ",8/1/2017,8/2/2017\n0:00,1,3\n12:00,2,4\n0:00,3,5\n"
    assert list(read(text, column="2017-08-02").values) == [3, 4, 5]
    joined = read(text)
    assert list(joined.values) == [1, 2, 3, 4]
    assert list(joined.times_s) == [0, 43_200, 86_400, 129_600]
    with pytest.raises(InputError, match="set column to one of '8/1/2017', '8/2/2017'"):
        read(",8/1/2017,8/2/2017\n16:00,1,3\n16:01,2,4\n")


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "record.xlsx"
    book.active.append(["Read me first"])
    sheet = book.create_sheet("August")
    sheet.append([None, datetime.date(2017, 8, 1), datetime.date(2017, 8, 2)])
    for t, value in zip(TIMES, VALUES, strict=True):
        sheet.append([datetime.time(0, 0, t), 0, value])
    book.save(path)
    series = read_series(path, "2017-08-02")
    assert (list(series.times_s), list(series.values)) == (TIMES, VALUES)
    book.copy_worksheet(sheet)["C2"] = "=1+1"
    book.save(path)
    with pytest.raises(InputError, match="set sheet to one of 'August', 'August Copy'"):
        read_series(path, 3)
    assert list(read_series(path, 3, sheet="august").values) == VALUES
    with pytest.raises(InputError, match=r":2: the formula '=1\+1' was never calculated"):
        read_series(path, 3, sheet="August Copy")


def test_limits_refuse_before_parsing(read, tmp_path):
    with pytest.raises(InputError, match="limit of 5,000,000 rows"):
        read(b"1\n" * (table.MAX_ROWS + 1000), step_s=1)
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(table.MAX_TABLE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 250 MB"):
        read_series(tmp_path / "huge.csv")


def test_a_long_record_loses_no_row(read):
    rows = 100_000
    start = datetime.datetime(2016, 3, 1)
    lines = (f"{start + datetime.timedelta(seconds=2 * n):%d/%m/%Y %X};{n},5" for n in range(rows))
    series = read("\n".join(lines))
    assert list(series.times_s) == list(range(0, 2 * rows, 2))
    assert list(series.values) == [n + 0.5 for n in range(rows)]


def test_a_series_holds_each_value():
    series = Series([1.0, 2.0], [10.0, 20.0])
    assert [series.at(t) for t in (0, 1, 1.9, 2, 99)] == [10, 10, 10, 20, 20]


CELLS = ["", "1", "-0.5", "1,5", "1e400", "0:00", "0:02", "25:00", "8/1/2017", "9999-12-31 23:59"]
CELLS += ["t_s", "time", "Year", "N/A", "#", '"', "x y", "²", "1e12", "0001-01-01 0:00"]
CELLS += ["202403041000", "Hour", "time (hhmm)", "2024-10-27 02:00", "0:00-0:15", "P (MW)", "north"]


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.lists(st.sampled_from(CELLS), max_size=3), max_size=6),
    st.sampled_from(",;\t "),
    st.sampled_from([{}, {"step_s": 1}, {"column": 2}, {"time_column": 1}, {"start": "0:01"}]),
)
def test_any_table_is_a_sound_series_or_a_message(read, rows, delimiter, options):
    with suppress(InputError):
        series = read("\n".join(delimiter.join(row) for row in rows), **options)
        assert len(series.times_s) == len(series.values) > 0
        assert list(series.times_s) == sorted(set(series.times_s))
