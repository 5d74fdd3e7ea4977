"""Whoever does what a message says gets the right record."""

import re
import tomllib

import pytest

from dcn.errors import InputError

TIMES, VALUES = [0, 30, 60, 90], [0.5, 0.25, 1, 0.75]
_SETTING = re.compile(r"""\b([a-z_]+) = ('[^']*'|"[^"]*"|true|false|-?[\d.]+\d|-?\d)""")


def rows(header, *starts, values=VALUES):
    body = (f"{start},{value}".lstrip(",") for start, value in zip(starts, values, strict=True))
    return "\n".join([header, *body]).lstrip("\n")


def advised(message):
    """The first setting that a message spells out."""
    return tomllib.loads(_SETTING.search(message.partition(": ")[2])[0])


def result(found):
    if hasattr(found, "commands"):
        return tuple(map(list, zip(*found.commands(), strict=True)))
    return list(found.times_s), list(found.values)


CLOCK = ["10:00:00", "10:00:30", "10:01:00", "10:01:30"]
TWO_ZONES = "".join(f"\n{t},north,{v}\n{t},south,9" for t, v in zip(CLOCK, VALUES, strict=True))
SPELT_OUT = {
    "seconds cut off": (rows("time,v", "10:00", "10:00", "10:01", "10:01"), {}),
    "and newest first": (
        rows("time,v", "10:01", "10:01", "10:00", "10:00", values=VALUES[::-1]),
        {},
    ),
    "a row for each region": ("time,zone,v" + TWO_ZONES, {}),
    "the same with step_s": ("time,zone,v" + TWO_ZONES, {"step_s": 30}),
    "the same with no header": (TWO_ZONES, {}),
    "a region with a quote": ("time,zone,v" + TWO_ZONES.replace("north", "l'est"), {}),
    "numbered regions": (
        "time,zone,v" + TWO_ZONES.replace("north", "1").replace("south", "2"),
        {"column": "v"},
    ),
    "two keys": (
        "time,zone,way,v"
        + TWO_ZONES.replace("north", "n,up").replace("south", "n,down")
        + TWO_ZONES.replace("north,", "s,up,7").replace("south", "s,down"),
        {},
    ),
    "summer time with no dates": (rows("time,v", "2:59:00", "2:59:30", "2:00:00", "2:00:30"), {}),
    "no AM or PM": (rows("time,v", "12:59:00", "12:59:30", "1:00:00", "1:00:30"), {}),
    "a row of codes": (rows("94255,2018", 1, 1, 1, 1), {"column": 2, "step_s": 30}),
    "a title with a comma": (
        "Hill,top\n" + "\n".join(f"{value},7,8" for value in VALUES),
        {"column": 1, "step_s": 30},
    ),
    "a header that pandas made up": (rows(",0", 0, 1, 2, 3), {"column": 2, "step_s": 30}),
    "a count of rows": (rows("1800", "", "", "", ""), {"step_s": 30}),
    "day or month first": (
        rows("time,v", "1/2/2024 0:00", "3/2/2024 0:00", "5/2/2024 0:00", "7/2/2024 0:00"),
        {"step_s": 30},
    ),
    "one number with a comma": ("0,5\n0,25\n1,0\n0,75", {"step_s": 30}),
    "watts": (rows("time,P (W)", *CLOCK, values=[500, 250, 1000, 750]), {"band_kw": 1}),
    "energy": (rows("time,E (Wh)", *CLOCK, values=[v / 0.12 for v in VALUES]), {"band_kw": 1}),
}


@pytest.mark.parametrize("name", SPELT_OUT)
def test_a_setting_that_a_message_spells_out(read, name):
    text, options = SPELT_OUT[name]
    kind = "signal" if "band_kw" in options else "series"
    with pytest.raises(InputError) as refusal:
        read(text, kind, **options)
    times, values = result(read(text, kind, **options | advised(str(refusal.value))))
    assert (times, values) == (TIMES, pytest.approx(VALUES))


def edit(old, new):
    return lambda text: text.replace(old, new)


def sort(text):
    header, *body = text.split("\n")
    return "\n".join([header, *sorted(body)])


DESCRIBED = [
    (rows("v", "", "", "", ""), "set step_s, the seconds between rows", {"step_s": 30}),
    (rows("n,v", *TIMES), "set column to one of 'n', 'v'", {"column": "v", "step_s": 30}),
    (rows("", *TIMES), "set column to one of '1', '2'", {"column": "2", "time_column": 1}),
    (rows("time,v,v", *(f"{t},9" for t in CLOCK)), "one of '2', '3'", {"column": "3"}),
    (rows("time,v", *["10:00"] * 4), "set step_s, the seconds between them", {"step_s": 30}),
    (rows("time,v", "59:00", "59:30", "00:00", "00:30"), "or set step_s", {"step_s": 30}),
    (
        rows("time,v", "59:00", "59:30", "00:00", "00:30"),
        r"'time \(mm:ss\)'",
        edit("e,", "e (mm:ss),"),
    ),
    (rows("time,v", *(f"4 März {t}" for t in CLOCK)), "oldest first.*set step_s", {"step_s": 30}),
    (
        rows("time,v", *(f"4 März {t}" for t in CLOCK)),
        "write them as",
        edit("4 März", "2024-03-04"),
    ),
    (rows("Time (cycles),v", *TIMES), "or set step_s", {"step_s": 30}),
    (rows("Time (cycles),v", *TIMES), "write ms, s, min or h", edit("cycles", "s")),
    (
        rows("t_s,v", *(1_700_000_000_000 + 1000 * t for t in TIMES)),
        "unit out",
        edit("t_s", "time"),
    ),
    (
        rows("time,v", 240304100000, 240304100030, 240304100100, 240304100130),
        r"'time \(YYMMDDhhmmss\)'",
        edit("time", "time (YYMMDDhhmmss)"),
    ),
    (
        rows(
            "date,time,v", "2024-03-04,235900", "2024-03-04,235930", "2024-03-05,0", "2024-03-05,30"
        ),
        r"state it in the header",
        edit("time", "time (hhmmss)"),
    ),
    (
        rows(
            "date,time,v", "2024-03-04,235900", "2024-03-04,235930", "2024-03-05,0", "2024-03-05,30"
        ),
        "or set step_s",
        {"step_s": 30},
    ),
    ("time,v\n10:00:00,0.5\n10:01:00,1\n10:00:30,0.25\n10:01:30,0.75", "sort the rows", sort),
    (rows('"Roof" data\ntime,v', *CLOCK), "set first_line", {"first_line": 2}),
    (
        rows("time,v", *CLOCK, values=["0,5", "0,25", "1,0", "0,75"]),
        "put quotes around",
        lambda text: re.sub(r"(\d,\d+)$", r'"\1"', text, flags=re.M),
    ),
    (
        rows("time,v (pu)", *(f"{t}" for t in CLOCK), values=[f"{v},ok" for v in VALUES]),
        "name every column",
        edit("(pu)", "(pu),flag"),
    ),
    (rows("time,v (kW)\n,MW", *CLOCK), "keep the one that its numbers are in", edit("\n,MW", "")),
]


@pytest.mark.parametrize(("text", "advice", "cure"), DESCRIBED, ids=[each[1] for each in DESCRIBED])
def test_a_cure_that_a_message_describes(read, text, advice, cure):
    with pytest.raises(InputError, match=advice):
        read(text)
    cured = read(cure(text)) if callable(cure) else read(text, **cure)
    assert result(cured) == (TIMES, VALUES)


@pytest.mark.parametrize(
    ("kind", "header", "values", "right"),
    [
        ("sun", "v", [0.5, 0.25, 1, 0.75], [500, 250, 1000, 750]),
        ("sun", "v", [0.5, 0.25, 1, 999], [500, 250, 1000]),
        ("sun", "PV (kW)", [0.5, 0.25, 1, 0.75], [500, 250, 1000, 750]),
        ("load", "v", [200, 100, 400, 300], VALUES),
        ("load", "I (amps)", [2, 1, 4, 3], VALUES),
    ],
)
def test_advice_on_per_unit(read, kind, header, values, right):
    text = rows(f"time,{header}", *CLOCK, values=values)
    with pytest.raises(InputError) as refusal:
        read(text, kind)
    assert list(read(text, kind, **advised(str(refusal.value))).values) == right


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("zone,v" + re.sub(r"10:\S{5},", "", TWO_ZONES), {"step_s": 30}),
        ("7,0.5\n7,0.25,ok\n7,1,ok\n7,0.75,ok", {"step_s": 30, "column": 2}),
    ],
)
def test_advice_in_a_warning(read, capsys, text, options):
    read(text, **options)
    assert result(read(text, **options | advised(capsys.readouterr().err))) == (TIMES, VALUES)


def test_times_that_may_be_hours_and_minutes(read):
    text = "time,v\n958,1\n959,2\n1000,3"
    with pytest.raises(InputError, match=r"name the column 'time \(hhmm\)'"):
        read(text)
    assert list(read(text.replace("time", "time (hhmm)")).times_s) == [0, 60, 120]


@pytest.mark.parametrize(
    ("kind", "text", "given", "advice", "cured"),
    [
        ("sun", "v (pu)\n0.0005", {"per_unit": False}, "leave per_unit out", {}),
        ("load", "v (MW)\n1\n2", {"per_unit": True}, "leave per_unit out", {}),
        ("series", "DD/MM/YY,v\n1/2/24,0.5", {"date_order": "month-first"}, "leave it out", {}),
        ("series", "1\n0.5", {"column": "v"}, "or leave it out", {"start": 1}),
        ("series", "1\n0.5", {"start": "0:01"}, "give a number of seconds", {"start": 1}),
        (
            "series",
            "0:00:00,1\n0:00:01,0.5",
            {"start": "2024-03-04"},
            "a time of day",
            {"start": "0:00:01"},
        ),
        (
            "series",
            "0:00:00,1\n0:00:01,0.5",
            {"start": "0:00:01Z"},
            "no offset",
            {"start": "0:00:01"},
        ),
    ],
)
def test_advice_to_drop_or_change_an_option(read, kind, text, given, advice, cured):
    with pytest.raises(InputError, match=advice):
        read(text, kind, step_s=1, **given)
    assert read(text, kind, step_s=1, **cured).values[0] == 0.5


def test_advice_to_sort_days_that_run_newest_first(read):
    text = "date,period,v\n2024-03-05,1,1\n2024-03-05,2,0.75\n2024-03-04,1,0.5\n2024-03-04,2,0.25"
    with pytest.raises(InputError, match="sort the rows oldest first"):
        read(text, column="v", step_s=43_200)
    assert list(read(sort(text), column="v", step_s=43_200).values) == VALUES
