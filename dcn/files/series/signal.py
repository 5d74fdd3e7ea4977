"""A regulation signal or a frequency record, as commands: base + band × value."""

import re
from dataclasses import dataclass
from typing import Self

from pydantic import Field, model_validator

from dcn.files.sections import KeyedError, PowerKw
from dcn.files.series.reader import Series, SeriesSettings, load_series
from dcn.files.text import fault, warn
from dcn.units import MAX_KW

_PLAUSIBLE_DEVIATION = 0.1
"""Beyond a tenth off nominal there is no grid left, so the column or the nominal is wrong."""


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
    series, path = load_series(settings), settings.file
    low, high = min(series.values), max(series.values)
    span = f"the values run from {low:g} to {high:g}"
    nominal_hz, droop_pct = settings.nominal_hz, settings.droop_pct
    if nominal_hz is not None and droop_pct is not None:
        if max(nominal_hz - low, high - nominal_hz) > _PLAUSIBLE_DEVIATION * nominal_hz:
            raise fault(
                path, None, f"{span}, which is no frequency near nominal_hz = {nominal_hz:g}"
            )
        series = series.map(lambda hz: droop(hz, nominal_hz, droop_pct, settings.deadband_hz))
    elif _is_frequency(series.name, low, high, settings.band_kw):
        raise fault(path, None, f"{span}, like a grid's frequency: set nominal_hz and droop_pct")
    elif abs(settings.base_kw) + abs(settings.band_kw) * max(high, -low) > MAX_KW:
        raise fault(path, None, f"{span}, which makes commands beyond 1,000 GW")
    elif max(high, -low) > 1.05 and abs(settings.band_kw) != 1:
        warn(path, None, f"{span}, so commands go beyond the band")
    return Signal(series, settings.base_kw, settings.band_kw)


def droop(frequency_hz: float, nominal_hz: float, droop_pct: float, deadband_hz: float) -> float:
    """From -1 to 1, and positive when the frequency is low. It starts at the dead band's edge."""
    error_hz = nominal_hz - frequency_hz
    share = min(max(abs(error_hz) - deadband_hz, 0.0) / (nominal_hz * droop_pct / 100), 1.0)
    return share if error_hz >= 0 else 0.0 - share


def _is_frequency(name: str, low: float, high: float, band_kw: float) -> bool:
    near = any(nominal - 2 < low and high < nominal + 2 for nominal in (50, 60))
    # With a band of 1 kW the file holds kW, and 50 is as likely as any.
    return near and (band_kw != 1 or re.search("hz|freq", name, re.IGNORECASE) is not None)
