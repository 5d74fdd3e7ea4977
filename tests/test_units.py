import pytest

from dcn.errors import InputError
from dcn.units import (
    csv_text,
    format_duration,
    format_power,
    format_reactive,
    parse_power,
    parse_reactive,
)


@pytest.mark.parametrize(
    ("text", "kw"),
    [
        ("500kW", 500),
        ("3.62 MW", 3620),
        (" -820kW", -820),
        ("−820 KW", -820),
        ("+1500W", 1.5),
        (".5mw", 500),
        ("1e3kw", 1000),
        ("2\N{NO-BREAK SPACE}GW", 2e6),
    ],
)
def test_powers_with_units(text, kw):
    assert parse_power(text) == kw


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("500", "no unit"),
        ("nan kW", "finite"),
        ("infkW", "finite"),
        ("", "not a power"),
        ("1e999kW", "beyond the limit"),
        ("3,62 MW", "decimal point"),
        ("5 kWh", "the unit must be"),
        ("5mW", "milliwatts"),
    ],
)
def test_bad_powers(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_power(text)


def test_format_power():
    powers = [0, -0.0001, 0.25, 500, -1203, 3620.04]
    shown = ["0 kW", "0 kW", "0.25 kW", "500 kW", "-1,203 kW", "3,620 kW"]
    assert [format_power(kw) for kw in powers] == shown


def test_formulas_stay_text():
    assert [csv_text(cell) for cell in ("=1+1", " @a", "-b", "a-b")] == [
        "'=1+1",
        "' @a",
        "'-b",
        "a-b",
    ]


@pytest.mark.parametrize(
    ("text", "kvar"), [("200kvar", 200), ("-80 kVAr", -80), ("1.5Mvar", 1500), ("500var", 0.5)]
)
def test_reactive_power_is_read_in_any_unit(text, kvar):
    assert parse_reactive(text) == kvar
    assert parse_reactive(format_reactive(kvar).replace(",", "")) == kvar


@pytest.mark.parametrize(
    ("text", "cause"),
    [("200", "write 200kvar"), ("200kW", "must be var"), ("2k", "must be var"), ("2mvar", "milli")],
)
def test_reactive_power_in_another_unit_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_reactive(text)


@pytest.mark.parametrize(
    ("seconds", "text"),
    [
        (119, "119 s"),
        (900, "15 min"),
        (3599, "1 h"),
        (5400, "1 h 30 min"),
        (86_400, "24 h"),
        (172_790, "2 d"),
        (273_600, "3 d 4 h"),
    ],
)
def test_durations(seconds, text):
    assert format_duration(seconds) == text
