"""Weather files load with no options. The small ones here are made up."""

import json
import sys
from pathlib import Path

import pytest

from dcn.errors import InputError, MissingExtraError

pvlib = pytest.importorskip("pvlib")

GHI = [110, 220, 330]


def lines(head, row, tail=""):
    return head + "".join(row(10 + n, ghi) + "\n" for n, ghi in enumerate(GHI)) + tail


def epw_row(hour, ghi):
    return f"1995,1,1,{hour + 1},60,A7,5,1,80,100000,600,1400,280,{ghi},50,60" + ",0" * 19


LOCATION = "LOCATION,Hügel,-,XXX,made up,000000,50.0,5.0,1.0,10\n"
PVGIS = "Latitude (decimal degrees):\t50.0\nLongitude (decimal degrees):\t5.0\nElevation (m):\t9\n"
PSM = "Source,Location ID,City,Latitude,Longitude,Time Zone,Elevation,Local Time Zone,GHI Units\n"
FILES = {
    "EPW": lines(LOCATION + "COMMENTS 1,none\n" * 7, epw_row),
    "EPW with a short header": lines(LOCATION + "DATA PERIODS,1,1,Data\n", epw_row),
    "TMY3": lines(
        '1,"HILL",NC,-5.0,36.1,-79.9,273\nDate (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI (W/m^2)\n',
        lambda hour, ghi: f"01/01/1995,{hour}:00,900,{ghi}",
    ),
    "PVGIS cut short": lines(
        PVGIS + "month,year\n1,1995\ntime(UTC),T2m,G(h)\n",
        lambda hour, ghi: f"19950101:{hour}00,2.0,{ghi}",
    ),
    "PVGIS hourly, in parts": lines(
        PVGIS + "Radiation database:\tmade up\n\ntime,Gb(i),Gd(i),Gr(i),Int\n",
        lambda hour, ghi: f"19950101:{hour}00,{ghi - 30},20,10,0.0",
        "\nGb(i): Beam irradiance (W/m2)\n",
    ),
    "PVGIS as JSON": json.dumps(
        {
            "inputs": {},
            "outputs": {
                "months_selected": [],
                "tmy_hourly": [
                    {"time(UTC)": f"19950101:{10 + n}00", "G(h)": ghi} for n, ghi in enumerate(GHI)
                ],
            },
            "meta": {"inputs": {}},
        }
    ),
    "PSM": lines(
        PSM + "NSRDB,1,-,33.4,-112.0,-7,331,-7,w/m2\nYear,Month,Day,Hour,Minute,DHI,GHI,,\n",
        lambda hour, ghi: f"1995,1,1,{hour},0,50,{ghi},,",
    ),
    "PSM as SAM saves it": lines(
        "Source,Location ID,Latitude\nTMY2,1,33.4\nYear,Month,Day,Hour,DHI,GHI\n",
        lambda hour, ghi: f"1995,1,1,{hour},50,{ghi}",
    ),
    "SURFRAD": lines(
        " Hill\n   37.70  105.92 2317 m version 1\n",
        lambda hour, ghi: f" 1995   1  1  1 {hour}  0 {hour}.000  60.0 {ghi} 0" + " 1.0 0" * 19,
    ),
    "SRML": lines("94255\t1995\t1000\t0\n", lambda hour, ghi: f"1\t{hour + 1}00\t{ghi}\t12"),
    "SRML, padded": lines(
        "94255\t1995\t1000\t0\t\n", lambda hour, ghi: f"1\t{hour + 1}00\t{ghi}\t12\t", "\t\t\t\t\n"
    ),
    "CAMS": lines(
        "# Title: CAMS McClear\n"
        "# Summarization (integration) period: 0 year 0 month 0 day 1 h 0 min 0 s\n"
        "# Observation period;TOA;Clear sky GHI\n",
        lambda hour, ghi: f"1995-01-01T{hour}:00:00.0/1995-01-01T{hour + 1}:00:00.0;900;{ghi}",
    ),
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_each_format(read, capsys, name, encoding):
    data = FILES[name].replace("\n", "\r\n").encode(encoding)
    sun = read(data, "sun")
    assert (list(sun.times_s), list(sun.values)) == ([0, 3600, 7200], GHI)
    assert list(read(data, "sun", start="1995-01-01 11:00").values) == GHI[1:]
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("name", ["723170TYA.CSV", "703165TY.csv"])
def test_the_typical_years_that_ship_with_pvlib(read, name):
    data = (Path(pvlib.__file__).parent / "data" / name).read_bytes()
    rows = [line.split(",") for line in data.decode().splitlines()[2:]]
    march = next(n for n, row in enumerate(rows) if row[0][:5] == "03/01" and row[1] == "12:00")
    for options in ({}, {"column": "GHI"}):
        sun = read(data, "sun", start="1996-03-01 12:00", **options)
        assert list(sun.values) == [float(row[4]) for row in rows[march:]]
        assert list(sun.times_s) == list(range(0, 3600 * (8760 - march), 3600))


def test_an_epw_file(read):
    text = FILES["EPW"]
    assert list(read(text, "sun", column="DNI").values) == [50] * 3
    assert [gap.line for gap in read(text.replace(",220,", ",9999,"), "sun").gaps] == [10]
    halves = LOCATION + "".join(f"{epw_row(10 + n // 2, 100 + n)}\n" for n in range(4))
    assert list(read(halves, "sun").times_s) == [0, 1800, 3600, 5400]
    with pytest.raises(InputError, match="set column to one of 'ghi', 'dni', 'dhi'"):
        read(text, "sun", column="temp_air")
    with pytest.raises(InputError, match=":10: 'dark' is not a finite number"):
        read(text.replace(",220,", ",dark,"), "sun")
    with pytest.raises(InputError, match="pvlib cannot read this EPW file"):
        read(text.replace("1995,1,1,12", "1995,13,1,12"), "sun")


def test_without_pvlib_the_extra_is_named_and_tables_still_load(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pvlib", None)
    for name in ("EPW", "TMY3"):
        with pytest.raises(MissingExtraError, match=f"{name} weather needs the 'weather' extra"):
            read(FILES[name], "sun")
    assert list(read(FILES["TMY3"], "sun", column="GHI").values) == GHI
