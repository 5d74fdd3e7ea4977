"""A regulation signal or a frequency record, as commands: base + band × value."""

import math
import re
from dataclasses import dataclass
from statistics import median_low
from typing import Self

from pydantic import Field, model_validator

from dcn.files.sections import KeyedError, PowerKw
from dcn.files.series.extract import read_samples
from dcn.files.series.options import SeriesSettings
from dcn.files.series.reader import Series, to_series
from dcn.files.series.samples import Samples
from dcn.files.text import fault, warn
from dcn.units import MAX_KW

_PLAUSIBLE_DEVIATION = 0.1
"""Beyond a tenth off nominal there is no grid left, so the column or the nominal is wrong."""
_BAND = 1.05
"""Published signals overshoot a little."""
_FAR_BEYOND_BAND = 10
_NEAR_NOMINAL_HZ = 2


class SignalSettings(SeriesSettings):
    base_kw: PowerKw = 0.0
    band_kw: PowerKw
    nominal_hz: float | None = Field(default=None, ge=10, le=1000)
    """Makes the file a record of grid frequency."""
    droop_pct: float | None = Field(default=None, ge=0.001, le=100)
    """The deviation beyond the dead band, in percent of nominal, that asks for the whole band."""
    deadband_hz: float = Field(default=0.0, ge=0, le=5)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.band_kw == 0:
            raise KeyedError("band_kw cannot be 0: the signal would have no effect", "band_kw")
        if (self.nominal_hz is None) != (self.droop_pct is None) or (
            self.deadband_hz and self.nominal_hz is None
        ):
            raise KeyedError("a frequency record needs both nominal_hz and droop_pct")
        return self


@dataclass(frozen=True, slots=True)
class Signal:
    series: Series
    """In units of the band, after any droop."""
    base_kw: float
    band_kw: float

    def commands(self, until_s: float = float("inf")) -> list[tuple[float, float]]:
        """Each sample's time and power in kW."""
        samples = zip(self.series.times_s, self.series.values, strict=True)
        return [(t, self.base_kw + self.band_kw * value) for t, value in samples if t <= until_s]


def load_signal(settings: SignalSettings) -> Signal:
    samples = read_samples(settings)
    nominal_hz, droop_pct = settings.nominal_hz, settings.droop_pct
    if nominal_hz is None or droop_pct is None:
        series = _in_bands(samples, settings)
    else:
        series = _in_hz(samples, nominal_hz).map(
            lambda hz: droop(hz, nominal_hz, droop_pct, settings.deadband_hz)
        )
    return Signal(series, settings.base_kw, settings.band_kw)


def _in_hz(samples: Samples, nominal_hz: float) -> Series:
    if unit := samples.unit:
        if unit.quantity not in ("frequency", "fraction"):
            raise samples.unit_fault(", which is no frequency: check the column")
        samples.scale(unit.factor * (nominal_hz if unit.quantity == "fraction" else 1))
    low, high = ((1 + side * _PLAUSIBLE_DEVIATION) * nominal_hz for side in (-1, 1))
    if not samples.drop_strays(low, high, "grid frequency"):
        cause = f"{samples.span()}, which is no frequency near nominal_hz = {nominal_hz:g}"
        raise fault(samples.path, samples.line_outside(low, high), cause)
    return to_series(samples)


def _in_bands(samples: Samples, settings: SignalSettings) -> Series:
    path, band_kw = samples.path, abs(settings.band_kw)
    if _is_frequency(samples, band_kw):
        cause = f"{samples.span()}, like a grid's frequency: set nominal_hz and droop_pct"
        raise fault(path, None, cause)
    normalised = _check_unit(samples, settings)
    values = samples.present()
    within = [value for value in values if abs(value) <= _FAR_BEYOND_BAND]
    if normalised and 0 < max(map(abs, within), default=0) <= _BAND:
        samples.drop_strays(-_FAR_BEYOND_BAND, _FAR_BEYOND_BAND, "value of a signal from -1 to 1")
    series = to_series(samples)
    largest = max(map(abs, series.values))
    if abs(settings.base_kw) + band_kw * largest > MAX_KW:
        raise fault(path, None, f"{samples.span()}, which makes commands beyond 1,000 GW")
    if normalised and largest > _BAND:
        line = samples.line_outside(-_BAND, _BAND)
        warn(path, line, f"{samples.span()}, so commands go beyond the band")
    return series


def _check_unit(samples: Samples, settings: SignalSettings) -> bool:
    """Whether the values are shares of the band. If they have a unit, the band converts it."""
    unit, band_kw = samples.unit, abs(settings.band_kw)
    if unit is None:
        return band_kw != 1
    if unit.quantity == "fraction":
        samples.scale(unit.factor)
        return True
    if unit.quantity in ("power", "energy"):
        own_kw = unit.factor / (samples.interval_h() if unit.quantity == "energy" else 1)
        if math.isclose(band_kw, own_kw, rel_tol=1e-5):
            return False
        signed_kw = math.copysign(own_kw, settings.band_kw)
        advice = f"to command the powers that it holds, set band_kw = {signed_kw:g}"
        if band_kw == 1:
            cause = ", and a band of 1 kW would read it as kW"
            raise samples.unit_fault(f"{cause}: {advice}, or if it is in kW, correct the header")
        advice = f"; {advice}"
    else:
        advice = ""
    what = f"and each 1 of that asks for {settings.band_kw:g} kW{advice}"
    warn(samples.path, None, f"{samples.unit_text()}, {what}")
    return False


def droop(frequency_hz: float, nominal_hz: float, droop_pct: float, deadband_hz: float) -> float:
    """From -1 to 1, and positive when the frequency is low. It starts at the dead band's edge."""
    error_hz = nominal_hz - frequency_hz
    share = min(max(abs(error_hz) - deadband_hz, 0.0) / (nominal_hz * droop_pct / 100), 1.0)
    return share if error_hz >= 0 else 0.0 - share


def _is_frequency(samples: Samples, band_kw: float) -> bool:
    unit, values = samples.unit, samples.present()
    if unit is not None and unit.quantity != "frequency":
        return False
    scale = unit.factor if unit else 1
    # A dropout must not disguise it.
    nominal = 50 if median_low(values) * scale < 55 else 60
    near = sum(abs(value * scale - nominal) < _NEAR_NOMINAL_HZ for value in values)
    dropouts = values.count(0) + len(values) // 100
    # With a band of 1 kW the file holds kW, and 50 is as likely as any.
    named = unit is not None or re.search("hz|freq", samples.name, re.IGNORECASE) is not None
    return near >= max(len(values) - dropouts, len(values) / 2) and (band_kw != 1 or named)
