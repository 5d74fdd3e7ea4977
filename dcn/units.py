"""Powers and durations as people type and read them, and text that stays text in a spreadsheet."""

import re

from dcn.errors import InputError

FULL_SUN_W_M2 = 1000.0
"""The irradiance at which PV gives its rating."""

MAX_KW = 1e9
"""A terawatt: beyond any fleet, and small enough that sums of such powers stay exact."""

KW_PER_UNIT = {"w": 1e-3, "kw": 1.0, "mw": 1e3, "gw": 1e6}

_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*([a-zA-Z]*)", re.ASCII)


def parse_power(text: str) -> float:
    """The kW in `500kW`, `3.62 MW` or `-820kW`. A bare number is refused: it could be any unit."""
    return _parse(text, "power", "W", "watts")


def parse_reactive(text: str) -> float:
    """The kvar in `200kvar`, `1.5 Mvar` or `-80kVAr`. Positive is injected."""
    return _parse(text, "reactive power", "var", "vars")


def _parse(text: str, what: str, base: str, spelt: str) -> float:
    """In thousands of the unit `base`."""
    typed = " ".join(text.replace("\N{MINUS SIGN}", "-").split())
    shown = repr(text[:40])
    examples = f"such as 500k{base}, 3.62M{base} or -820k{base}"
    match = _QUANTITY.fullmatch(typed)
    if match is None:
        if "," in typed:
            raise InputError(f"{what} {shown}: use a decimal point and no commas, {examples}")
        raise InputError(f"{shown} is not a {what}: give a finite number and a unit, {examples}")
    number, unit = match.groups()
    if not unit:
        raise InputError(
            f"{what} {shown} has no unit: write {number}k{base}, {number}M{base} or {number}{base}"
        )
    if unit == f"m{base}":
        raise InputError(
            f"{what} {shown} is in milli{spelt}: for mega{spelt} write {number}M{base}"
        )
    as_watts = unit.lower().removesuffix(base.lower()) + "w"
    if not unit.lower().endswith(base.lower()) or as_watts not in KW_PER_UNIT:
        raise InputError(f"{what} {shown}: the unit must be {base}, k{base}, M{base} or G{base}")
    thousands = to_kw(float(number), as_watts)
    if not abs(thousands) <= MAX_KW:
        raise InputError(f"{what} {shown} is beyond the limit of 1,000 G{base}")
    return thousands


def to_kw(number: float, unit: str) -> float:
    # Rounding undoes the binary error of the product, so that 3.62 MW is 3620 kW exactly.
    return float(f"{number * KW_PER_UNIT[unit.lower()]:.15g}") + 0.0


def format_power(power_kw: float) -> str:
    """Always in kW, so that figures compare at a glance, and to the watt only where that shows."""
    return f"{_digits(power_kw)} kW"


def format_reactive(reactive_kvar: float) -> str:
    return f"{_digits(reactive_kvar)} kvar"


def format_energy(energy_kwh: float) -> str:
    return f"{_digits(energy_kwh)} kWh"


def _digits(value: float) -> str:
    digits = f"{value:,.{1 if abs(value) >= 1000 else 3}f}".rstrip("0").rstrip(".")
    return "0" if digits == "-0" else digits


def format_duration(seconds: float) -> str:
    """Such as `45 s`, `15 min`, `1 h 30 min` or `3 d 4 h`."""
    if seconds < 119.5:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    if hours < 48:
        return f"{hours} h {minutes} min".removeprefix("0 h ").removesuffix(" 0 min")
    days, hours = divmod(round(seconds / 3600), 24)
    return f"{days} d {hours} h".removesuffix(" 0 h")


def csv_text(text: str) -> str:
    """A cell that a spreadsheet will show, not run as a formula. Not for numbers."""
    formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return "'" + text if formula else text
