"""A unit that a file states is converted or refused, wherever the file states it."""

import pytest

from dcn.errors import InputError
from dcn.files.tables.units import heading


def record(header, *values, above="", below=""):
    rows = (f"10:{15 * n:02},{value}" for n, value in enumerate(values))
    return above + "\n".join([f"Time,{header}{below}", *rows])


@pytest.mark.parametrize(
    ("header", "stem", "quantity", "factor"),
    [
        ("Rated power (W)", "ratedpower", "power", 0.001),
        ("Rated [kWp]", "rated", "power", 1),
        ("Load in MW", "load", "power", 1000),
        ("PowerMW", "power", "power", 1000),
        ("min_kw", "min", "power", 1),
        ("kW AC rated", "rated", "power", 1),
        ("Rated (mW)", "rated", "other", 1),
        ("ramp_kw_per_min", "ramp", "ramp", 1 / 60),
        ("SoC%", "soc", "fraction", 0.01),
        ("FREQUENCE(EN Hz)", "frequence", "frequency", 1),
        ("ghi_w_m2", "ghi", "irradiance", 1),
        ("GHI（W m⁻²）", "ghi", "irradiance", 1),
        ("GHI (W/mÂ²)", "ghi", "irradiance", 1),
        ("GHI (mW/cm2)", "ghi", "irradiance", 10),
        ("Global (Accumulated) [kWhr/m^2]", "globalaccumulated", "irradiation", 1000),
        ("Q (MJ/m²)", "q", "irradiation", 1e6 / 3600),
        ("PAR (µmol/m2/s)", "par", "other", 1),
        ("Q (0.1 W/m2)", "q", "other", 1),
    ],
)
def test_headings(header, stem, quantity, factor):
    found = heading(header)
    assert (found.stem, found.units[0][1:]) == (stem, (quantity, pytest.approx(factor)))


@pytest.mark.parametrize(
    "header", ["Reg D", "Zone W north", "Zone J", "PV 5 kW", "Signal (RegD)", "G(i)"]
)
def test_words_are_not_units(header):
    assert heading(header).units == ()


SUN = {
    "W/m2": record("GHI (W/m2)", 600, 640, 680),
    "Wh/m2": record("GHI (Wh/m2)", 150, 160, 170),
    "kWh/m2": record("ghi_kwh_m2", 0.15, 0.16, 0.17),
    "kJ/m2": record("GHI [kJ/m²]", 540, 576, 612),
    "MJ/m2": record("GHI (MJ m-2)", 0.54, 0.576, 0.612),
    "J/cm2": record("GHI (J/cm^2)", 54, 57.6, 61.2),
    "kW/m2": record("GHI kW/m2", 0.6, 0.64, 0.68),
    "percent": record("Sun (%)", 60, "64%", 68),
    "a row of units": record("GHI", 150, 160, 170, below="\nhh:mm,Wh/m2"),
    "units and codes": record("GHI", 540, 576, 612, below="\nTS,kJ/m^2\n,Tot", above="TOA5,Roof\n"),
    "a group above": record("GHI", 150, 160, 170, above=",Irradiation (Wh/m2)\n"),
    "a legend": record("Q", 54, 57.6, 61.2, above="# Q : global radiation (in J/cm2)\n"),
    "a line for the unit": record("GHI", 150, 160, 170, above="# Unit: Wh/m2\n"),
    "a title": record("GHI", 150, 160, 170, above="Irradiation in Wh/m²\n\n"),
    "no unit in a name": record("GHI", 600, 640, 680, above="MW Solar\nCapacity (kW): 5\n"),
    "a column of units": record("value,unit", "150,Wh/m2", "160,Wh/m2", "170,Wh/m2"),
}


@pytest.mark.parametrize("name", SUN)
def test_irradiance_in_any_unit(read, name, capsys):
    assert list(read(SUN[name], "sun").values) == pytest.approx([600, 640, 680])
    assert capsys.readouterr().err == ""


def test_an_interval_is_the_files_own_whatever_the_options(read):
    text = SUN["Wh/m2"]
    assert list(read(text, "sun", start="10:30").values) == [680]
    assert list(read(text, "sun", first_line=2).values) == [600, 640, 680]
    assert list(read(text, "sun", step_s=1).values) == [600, 640, 680]
    assert list(read("GHI (Wh/m2)\n150\n160", "sun", step_s=900).values) == [600, 640]


@pytest.mark.parametrize(
    ("kind", "content", "options", "message"),
    [
        ("sun", record("Light (lux)", 600, 700), {}, "is in 'lux', which is not W/m²"),
        ("sun", record("Air", 6, 7, below="\n,Deg C"), {}, "is in 'Deg C'"),
        ("sun", record("SW", 1, 3, above="SW  All sky (MJ/hr)\n"), {}, "is in 'MJ/hr'"),
        ("sun", record("Power (kW)", 6, 7), {}, "is in 'kW', which is not W/m²"),
        ("sun", record("GHI accumulated (Wh/m2)", 1, 2), {}, "running total"),
        ("sun", record("GHI (Wh/m2)", 150), {}, "not evenly spaced"),
        ("sun", record("GHI (Wh/m2)", 1, 2, 3) + "\n10:31,4", {}, "not evenly spaced"),
        ("sun", record("GHI (W/m2)", 1, 2, below="\n,kW/m2"), {}, "two units"),
        ("sun", record("GHI (W/m2)", 1, 2), {"per_unit": True}, "per_unit contradicts"),
        ("load", record("Load (MW)", 1, 2), {"per_unit": True}, "holds no multipliers"),
        ("load", record("Price (EUR/MWh)", 1, 2), {}, "no unit of power"),
        ("signal", record("P (MW)", 1, 2), {"band_kw": 1}, "would read it as kW"),
        ("signal", record("P (MW)", 50), {"band_kw": 1, "nominal_hz": 50, "droop_pct": 1}, "MW"),
        ("series", "Time (cycles),v\n0,1\n1,2", {}, "'cycles', which is no unit of time"),
        ("series", "t_s,v\nmin,-\n0,1\n1,2", {}, "'s and min', which is no unit of time"),
        ("series", "time,v,unit\n0:00,1,MW\n0:01,2,kW", {}, ":3: .*'kW'.*'MW'"),
    ],
)
def test_units_that_cannot_be_converted(read, kind, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, kind, **options)


def test_signals(read, capsys):
    def commands(text, **options):
        return [kw for _, kw in read(text, "signal", **options).commands()]

    assert commands(record("RegD (%)", 50, -100), band_kw=10) == [5, -10]
    assert commands(record("P (MW)", 2, -3), band_kw=1000) == [2000, -3000]
    droop = {"band_kw": 10, "nominal_hz": 50, "droop_pct": 0.4}
    assert commands(record("f (mHz)", 49_900, 50_000), **droop) == pytest.approx([5, 0])
    assert capsys.readouterr().err == ""
    assert commands(record("P (MW)", 2, -3), band_kw=5) == [10, -15]
    assert "is in 'MW', and each 1 of that asks for 5 kW" in capsys.readouterr().err


def test_load_profiles(read):
    assert list(read(record("Load (MW)", 1, 2), "load").values) == [0.5, 1]
    assert list(read(record("Load (%)", 50, 120), "load").values) == [0.5, 1.2]


@pytest.mark.parametrize(
    ("kind", "values", "options", "kept"),
    [
        (
            "signal",
            (50.1, 49.9, 0, 50),
            {"band_kw": 1, "nominal_hz": 50, "droop_pct": 1},
            [-0.2, 0.2, 0],
        ),
        ("signal", (0.5, -1, 65_535, 1), {"band_kw": 10}, [0.5, -1, 1]),
        ("sun", (600, 640, 9999, 680), {}, [600, 640, 680]),
        ("sun", (0.6, 0.64, 999, 0.68), {"per_unit": True}, [600, 640, 680]),
        ("load", (100, 200, -1, 400), {"per_unit": False}, [0.25, 0.5, 1]),
        ("load", (0.5, 0.7, 9999, 1), {}, [0.5, 0.7, 1]),
    ],
)
def test_one_impossible_sample_is_a_gap_with_its_line(read, capsys, kind, values, options, kept):
    found = read(record("v", *values), kind, **options)
    series = getattr(found, "series", found)
    assert list(series.values) == pytest.approx(kept)
    assert [(gap.start_s, gap.line) for gap in series.gaps] == [(1800, 4)]
    assert f"record.csv:4: {values[2]} is no " in capsys.readouterr().err


def test_many_impossible_samples_are_a_wrong_unit(read):
    hours = [0] * 12 + [900, 1800, 2600, 3100, 3300, 3000, 2400, 1000]
    with pytest.raises(InputError, match=r":15: .*no irradiance in W/m²"):
        read("\n".join(map(str, hours)), "sun", step_s=3600)


def test_a_dropout_does_not_disguise_a_frequency(read):
    with pytest.raises(InputError, match="like a grid's frequency"):
        read(record("v", 50.01, 0, 49.99), "signal", band_kw=10)
