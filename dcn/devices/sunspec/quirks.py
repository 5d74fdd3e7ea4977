"""How one maker's devices depart from SunSpec. The values are data, kept with the profiles."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from dcn.devices.sunspec.model import definitions


def split_point(text: str) -> tuple[int, str]:
    """A name such as 123.WMaxLimPct, as its model and its point."""
    model, _, name = text.partition(".")
    return int(model), name


def _check_point(text: str) -> str:
    if not any(text == f"{m}.{name}" for m, points in definitions().items() for name in points):
        raise ValueError(f"{text!r} is not a SunSpec point that dcn knows, such as 123.WMaxLimPct")
    return text


PointName = Annotated[str, AfterValidator(_check_point)]


class Quirks(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    least_limit_pct: float = Field(default=0.0, ge=0, le=10)
    """A lower limit would stop the inverter, which is then slow to start."""
    write_only: list[PointName] = Field(default_factory=list)
    """Points for which 0, like "not implemented", says nothing of what is in force."""
    stored: list[PointName] = Field(default_factory=list)
    """Points kept in flash: written only to change them, and within `daily_writes`."""
    daily_writes: int = Field(default=100, ge=1)
    broken_timer: bool = False
    """Its reversion timer cannot be trusted, so it is switched off."""
    battery_power: PointName | None = None
    """Where a battery's power is, if the inverter model gives something else."""
    battery_power_sign: Literal[1, -1] = 1
    setpoint_sign: Literal[1, -1] = 1
    """-1 if a positive WSet or WSetPct charges."""
    meter_sign: Literal[1, -1] = 1
    """-1 if its meters count import as positive."""
    charge_module: str | None = None
    discharge_module: str | None = None
    """How the names start of the modules of model 160 that are a hybrid's battery."""
    write_function: Literal[6, 16] | None = None
