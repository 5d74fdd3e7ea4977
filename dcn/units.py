"""Powers as people type and read them, and text that stays text in a spreadsheet."""

import re

from dcn.errors import InputError

FULL_SUN_W_M2 = 1000.0
"""The irradiance at which PV gives its rating."""

MAX_KW = 1e9
"""A terawatt: beyond any fleet, and small enough that sums of such powers stay exact."""

KW_PER_UNIT = {"w": 1e-3, "kw": 1.0, "mw": 1e3, "gw": 1e6}

_POWER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*([a-zA-Z]*)", re.ASCII)
_EXAMPLES = "such as 500kW, 3.62MW or -820kW"


def parse_power(text: str) -> float:
    """The kW in `500kW`, `3.62 MW` or `-820kW`. A bare number is refused: it could be any unit."""
    typed = " ".join(text.replace("\N{MINUS SIGN}", "-").split())
    shown = repr(text[:40])
    match = _POWER.fullmatch(typed)
    if match is None:
        if "," in typed:
            raise InputError(f"power {shown}: use a decimal point and no commas, {_EXAMPLES}")
        raise InputError(f"{shown} is not a power: give a finite number and a unit, {_EXAMPLES}")
    number, unit = match.groups()
    if not unit:
        raise InputError(f"power {shown} has no unit: write {number}kW, {number}MW or {number}W")
    if unit == "mW":
        raise InputError(f"power {shown} is in milliwatts: for megawatts write {number}MW")
    if unit.lower() not in KW_PER_UNIT:
        raise InputError(f"power {shown}: the unit must be W, kW, MW or GW")
    power_kw = to_kw(float(number), unit)
    if not abs(power_kw) <= MAX_KW:
        raise InputError(f"power {shown} is beyond the limit of 1,000 GW")
    return power_kw


def to_kw(number: float, unit: str) -> float:
    # Rounding undoes the binary error of the product, so that 3.62 MW is 3620 kW exactly.
    return float(f"{number * KW_PER_UNIT[unit.lower()]:.15g}") + 0.0


def format_power(power_kw: float) -> str:
    """Always in kW, so that figures compare at a glance, and to the watt only where that shows."""
    digits = f"{power_kw:,.{1 if abs(power_kw) >= 1000 else 3}f}".rstrip("0").rstrip(".")
    return f"{'0' if digits == '-0' else digits} kW"


def csv_text(text: str) -> str:
    """A cell that a spreadsheet will show, not run as a formula. Not for numbers."""
    formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return "'" + text if formula else text
