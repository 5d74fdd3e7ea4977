"""One device's settings. They are flat, so that each can be a column of devices.csv."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from dcn.devices.address import Endpoint, parse_address
from dcn.errors import InputError
from dcn.protocol.sharing import Kind
from dcn.protocol.site.model import DeviceSpec, Fallback

MAX_KW = 1e7

Generation = Literal["700", "legacy"]
Parity = Literal["none", "even", "odd"]


class SimulationSettings(BaseModel):
    """How the device behaves when it is simulated: a scenario's `[inverters]` table."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    response_s: float = Field(default=0.0, ge=0, le=60)
    """A setpoint takes effect this long after it is written. A meter's readings are this old."""
    time_constant_s: float = Field(default=0.0, ge=0, le=600)
    """Of a first-order lag, after `response_s`."""
    gain: float = Field(default=1.0, gt=0, le=2)
    """Output is this times the setpoint."""
    noise_kw: float = Field(default=0.0, ge=0, le=MAX_KW)
    """Of a meter: the standard deviation of its readings."""
    hide_available: bool = False
    """Like real PV inverters, do not report how much the sun would give."""
    whole_percent: bool = False
    """Take setpoints only in whole percents of the rating."""
    efficiency: float = Field(default=0.95, ge=0.5, le=1)
    """Of a battery, each way."""
    models: Generation = "700"
    """Which generation of SunSpec models the MODBUS server shows."""


_PLAIN_SIMULATION = SimulationSettings()


class DeviceSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    id: str = Field(min_length=1, max_length=128)
    kind: Kind
    rated_kw: float = Field(ge=0, le=MAX_KW)
    """A meter needs none."""
    rated_kva: float | None = Field(default=None, gt=0, le=MAX_KW)
    min_kw: float = Field(default=math.nan, ge=-MAX_KW, le=MAX_KW)
    """Always a number once validated: when not given, −rated_kw for a battery and else 0."""
    fallback: Fallback = "zero"
    ramp_kw_per_s: float | None = Field(default=None, gt=0)
    bus: str | None = None
    """Where it sits in a feeder model."""

    energy_kwh: float | None = Field(default=None, gt=0)
    soc_pct: float | None = Field(default=None, ge=0, le=100)
    """Where a simulated battery starts."""
    soc_min_pct: float = Field(default=0.0, ge=0, le=100)
    soc_max_pct: float = Field(default=100.0, ge=0, le=100)
    reserve_pct: float = Field(default=0.0, ge=0, le=100)
    """The owner's backup: the fleet never discharges below this state of charge."""

    address: str | None = None
    """None for a simulated device."""
    unit: int = Field(default=1, ge=0, le=255)
    baud: int = Field(default=9600, ge=300, le=1_000_000)
    parity: Parity = "none"
    stop_bits: int = Field(default=1, ge=1, le=2)
    register_map: Path | None = None
    """For a device that does not speak SunSpec."""
    profile: str | None = Field(default=None, min_length=1, max_length=128)
    """The name of a device profile that ships with dcn."""
    serial: str | None = Field(default=None, min_length=1, max_length=64)
    """Only the device with this serial number is written. By default, the first one seen."""
    standing_limit_pct: float | None = Field(default=None, ge=0, le=100)
    """The owner's limit on a PV inverter, in place of the one that is found on it."""
    poll_s: float = Field(default=1.0, ge=0.02, le=60)
    timeout_s: float = Field(default=1.0, ge=0.02, le=30)
    settle_s: float = Field(default=2.0, ge=0, le=600)
    """How long the device may take to reach a setpoint."""

    write_function: int = 16
    toggle_enable: bool = False
    """For devices that ignore a new limit until it is switched off and on."""
    invert_sign: bool = False
    """For SunSpec devices on which a positive setpoint charges."""
    deadband_kw: float = Field(default=0.0, ge=0)
    write_interval_s: float = Field(default=0.0, ge=0, le=3600)
    """With `deadband_kw`, spares devices that keep their setpoint in flash."""

    simulation: SimulationSettings = _PLAIN_SIMULATION

    @model_validator(mode="before")
    @classmethod
    def _no_minimum_is_the_default(cls, data: Any) -> Any:
        if isinstance(data, dict) and data.get("min_kw", 0) is None:
            return {key: value for key, value in data.items() if key != "min_kw"}
        return data

    @model_validator(mode="before")
    @classmethod
    def _a_meter_has_no_rating(cls, data: Any) -> Any:
        if isinstance(data, dict) and data.get("kind") == "meter":
            return {"rated_kw": 0.0} | data
        return data

    @field_validator("address")
    @classmethod
    def _check_address(cls, address: str | None) -> str | None:
        if address is not None:
            parse_address(address)
        return address

    @field_validator("write_function")
    @classmethod
    def _check_function(cls, code: int) -> int:
        if code not in (6, 16):
            raise ValueError("must be 6 (one register a request) or 16 (several)")
        return code

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if math.isnan(self.min_kw):
            self.__dict__["min_kw"] = 0.0 - self.rated_kw if self.kind == "battery" else 0.0
        if self.min_kw > self.rated_kw:
            raise ValueError(f"min_kw ({self.min_kw:g}) is above rated_kw ({self.rated_kw:g})")
        if self.kind == "pv" and self.min_kw < 0:
            raise ValueError("min_kw is negative, but PV cannot absorb power")
        if self.kind == "battery" and self.min_kw > 0:
            raise ValueError("min_kw is positive: a battery's is its charging power, as a negative")
        for name in ("soc_min_pct", "reserve_pct"):
            if getattr(self, name) > self.soc_max_pct:
                raise ValueError(f"{name} is above soc_max_pct ({self.soc_max_pct:g})")
        if self.address and self.unit == 0 and parse_address(self.address).transport != "tcp":
            raise ValueError("unit 0 is the broadcast address of an RTU bus: give the device's own")
        if self.profile is not None and self.register_map is not None:
            raise ValueError("give profile or register_map, not both")
        return self

    @property
    def place(self) -> str | None:
        """The same for the devices that are one unit on one bus, as a hybrid's halves are."""
        return self.address and f"{parse_address(self.address)} unit {self.unit}"

    def spec(self) -> DeviceSpec:
        return DeviceSpec(
            id=self.id,
            kind=self.kind,
            min_kw=self.min_kw,
            max_kw=self.rated_kw,
            fallback=self.fallback,
            energy_kwh=self.energy_kwh,
            soc_floor_pct=max(self.soc_min_pct, self.reserve_pct),
            soc_ceiling_pct=self.soc_max_pct,
            ramp_kw_per_s=self.ramp_kw_per_s,
            poll_s=self.poll_s,
            settle_s=self.settle_s,
            deadband_kw=self.deadband_kw,
            write_interval_s=self.write_interval_s,
            rated_kva=self.rated_kva,
            inverter=self.place if self.kind in ("pv", "battery") else None,
        )


def group_by_endpoint(
    devices: Sequence[DeviceSettings],
) -> dict[Endpoint, list[DeviceSettings]]:
    """The devices on each bus. Raises InputError if they cannot share it."""
    groups: dict[Endpoint, list[DeviceSettings]] = {}
    for device in devices:
        if device.address is None:
            raise InputError(f"device {device.id} has no address")
        endpoint = parse_address(device.address)
        for other in groups.setdefault(endpoint, []):
            pair = f"devices {other.id} and {device.id}"
            lines = {(each.baud, each.parity, each.stop_bits) for each in (other, device)}
            if endpoint.transport == "serial" and len(lines) > 1:
                raise InputError(f"{pair} share {endpoint} but differ in baud, parity or stop_bits")
            same = {
                (each.unit, each.kind, each.register_map, each.profile) for each in (other, device)
            }
            if len(same) == 1:
                raise InputError(f"{pair} are both unit {device.unit} at {endpoint}")
        groups[endpoint].append(device)
    return groups
