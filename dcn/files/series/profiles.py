"""Measured irradiance and load profiles."""

import re

from pydantic import Field

from dcn.files.series.reader import Series, SeriesSettings, load_series
from dcn.files.text import fault
from dcn.units import FULL_SUN_W_M2

MAX_IRRADIANCE = 2500.0
"""W/m². The edge of a cloud can give 1,900 for a moment."""
_MAX_PER_UNIT = 2.5
_LEAST_AT_NIGHT = -100.0
"""A pyranometer cools to the night sky and reads a little below zero, but not this far."""


class ProfileSettings(SeriesSettings):
    per_unit: bool | None = None


class IrradianceSettings(ProfileSettings):
    shift_s: float = Field(default=0.0, ge=0, le=86_400)
    """How much further into the record each node is than the one before it."""


def load_irradiance(settings: ProfileSettings) -> Series:
    """In W/m², and never negative."""
    series = load_series(settings)
    low, high = min(series.values), max(series.values)
    span = f"the values run from {low:g} to {high:g}"
    per_unit = settings.per_unit
    if per_unit is None:
        name = series.name.lower()
        per_unit = bool(re.search(r"kw ?/ ?m|(?<![a-z])(p\.?u|per.unit)\b", name))
        if not per_unit and 0 < high <= _MAX_PER_UNIT and not re.search(r"w[ /_]*m", name):
            cause = f"{span}: set per_unit = true if 1 is full sun, or false if they are W/m²"
            raise fault(settings.file, None, cause)
    scale = FULL_SUN_W_M2 if per_unit else 1.0
    if high * scale > MAX_IRRADIANCE or low * scale < _LEAST_AT_NIGHT:
        unit = "per unit" if per_unit else "in W/m²"
        raise fault(settings.file, None, f"{span}, which is no irradiance {unit}: check the column")
    return series.map(lambda value: max(0.0, value * scale))


def load_profile(settings: ProfileSettings) -> Series:
    """Multipliers of a feeder's loads."""
    series = load_series(settings)
    low, high = min(series.values), max(series.values)
    span = f"the values run from {low:g} to {high:g}"
    if low < 0 or high == 0:
        raise fault(settings.file, None, f"{span}, but a load profile must be positive")
    if settings.per_unit is False:
        return series.map(lambda value: value / high)
    if settings.per_unit is None and high > _MAX_PER_UNIT:
        raise fault(
            settings.file,
            None,
            f"{span}: set per_unit = false to scale their peak to the feeder's loads, "
            "or true if they are multipliers",
        )
    return series
