"""Measured irradiance and load profiles."""

import math
import re

from pydantic import Field

from dcn.files.series.extract import read_samples
from dcn.files.series.options import SeriesSettings
from dcn.files.series.reader import Series, to_series
from dcn.files.series.samples import Samples
from dcn.files.series.weather import read_weather
from dcn.files.tables.units import heading
from dcn.files.text import fault, quote, warn
from dcn.units import FULL_SUN_W_M2

MAX_IRRADIANCE = 2500.0
"""W/m². The edge of a cloud can give 1,900 for a moment."""
_MAX_PER_UNIT = 2.5
_LEAST_AT_NIGHT = -100.0
"""A pyranometer cools to the night sky and reads a little below zero, but not this far."""
_SPIKE = 100
"""No load is this many times what it reaches for a twentieth of the time."""
_RUNNING_TOTAL = re.compile("accum|cumul|kumul|to.?date|so.?far", re.IGNORECASE)


class ProfileSettings(SeriesSettings):
    per_unit: bool | None = None


class IrradianceSettings(ProfileSettings):
    shift_s: float = Field(default=0.0, ge=0, le=86_400)
    """How much further into the record each node is than the one before it."""


def load_irradiance(settings: ProfileSettings) -> Series:
    """In W/m², and never negative."""
    samples = read_weather(settings) or read_samples(settings)
    scale = _w_m2_per_value(samples, settings)
    low, high = _LEAST_AT_NIGHT / scale, MAX_IRRADIANCE / scale
    if not samples.drop_strays(low, high, "irradiance"):
        unit = "per unit" if settings.per_unit else "in W/m²"
        unit = f"in {quote(samples.unit.text)}" if samples.unit else unit
        advice = "check the column, and state its unit in its header"
        cause = f"{samples.span()}, which is no irradiance {unit}: {advice}"
        raise fault(samples.path, samples.line_outside(low, high), cause)
    if samples.unit is None and settings.per_unit is None and _may_be_per_unit(samples):
        advice = "set per_unit = true if 1 is full sun, or false if they are W/m²"
        raise fault(samples.path, None, f"{samples.span()}: {advice}")
    samples.scale(scale)
    return to_series(samples).map(lambda value: max(0.0, value))


def _may_be_per_unit(samples: Samples) -> bool:
    """One stray sample must not settle it."""
    highest = sorted(set(samples.present()))[-2:]
    stray = len(highest) == 2 and highest[1] > _SPIKE * highest[0] > 0
    return 0 < highest[-1 - stray] <= _MAX_PER_UNIT


def _w_m2_per_value(samples: Samples, settings: ProfileSettings) -> float:
    unit, per_unit = samples.unit, settings.per_unit
    if unit is None or unit.quantity not in ("irradiance", "irradiation", "fraction"):
        if unit is not None and per_unit is None:
            raise samples.unit_fault(
                ", which is not W/m², Wh/m², J/m² or a multiple of them: correct the header, "
                "or set per_unit = true if 1 is full sun, or false if the values are W/m²"
            )
        asides = [aside for aside in heading(samples.name).asides if len(aside) > 1]
        if asides and per_unit is None:
            warn(samples.path, None, f"{quote(asides[-1])} is no known unit: read as W/m²")
        return FULL_SUN_W_M2 if per_unit else 1.0
    scale = unit.factor * (FULL_SUN_W_M2 if unit.quantity == "fraction" else 1)
    if unit.quantity == "irradiation":
        if _RUNNING_TOTAL.search(samples.name):
            raise samples.unit_fault(" and is a running total: choose the column of irradiance")
        scale /= samples.interval_h()
    if per_unit is not None and not math.isclose(scale, FULL_SUN_W_M2 if per_unit else 1):
        raise samples.unit_fault(", which per_unit contradicts: leave per_unit out")
    return scale


def load_profile(settings: ProfileSettings) -> Series:
    """Multipliers of loads."""
    samples = read_samples(settings)
    per_unit = _is_per_unit(samples, settings)
    ranked = sorted(samples.present())
    usual = ranked[max(len(ranked) * 19 // 20 - 1, 0)]
    if usual > 0 and len(ranked) > 2:
        samples.drop_strays(-math.inf, _SPIKE * usual, "load")
    if not samples.drop_strays(0, math.inf, "load") or max(samples.present()) == 0:
        cause = f"{samples.span()}, but a load profile must be positive"
        raise fault(samples.path, samples.line_outside(0, math.inf), cause)
    if per_unit is None and max(samples.present()) > _MAX_PER_UNIT:
        advice = "set per_unit = false to scale their peak to the loads as given"
        cause = f"{samples.span()}: {advice}, or true if they are multipliers"
        raise fault(samples.path, None, cause)
    series = to_series(samples)
    peak = max(series.values) or 1.0
    return series.map(lambda value: value / peak) if per_unit is False else series


def _is_per_unit(samples: Samples, settings: ProfileSettings) -> bool | None:
    """Loads in any unit of their own are scaled to their peak."""
    unit = samples.unit
    if unit is None:
        return settings.per_unit
    if unit.quantity == "fraction":
        samples.scale(unit.factor)
        return settings.per_unit is not False
    if unit.quantity not in ("power", "apparent power", "energy"):
        if settings.per_unit is None:
            advice = "set per_unit = false to scale its peak to the loads as given"
            raise samples.unit_fault(f", which is no unit of power: check the column, or {advice}")
        return settings.per_unit
    if _RUNNING_TOTAL.search(samples.name):
        raise samples.unit_fault(" and is a running total: choose the column of power")
    if settings.per_unit:
        raise samples.unit_fault(", so it holds no multipliers: leave per_unit out")
    return False
