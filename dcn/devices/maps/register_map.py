"""A device that does not speak SunSpec, described in a TOML file."""

import re
import tomllib
from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from dcn.devices import words
from dcn.devices.settings import DeviceSettings
from dcn.devices.words import NumberType, WordOrder
from dcn.errors import InputError

VERSION = 1
MOST_BYTES = 256 * 1024


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, strict=True)


class Register(_Table):
    address: int = Field(ge=0, le=0xFFFF)
    """As sent on the wire, counting from 0."""
    type: NumberType = "uint16"
    word_order: WordOrder | None = None

    @property
    def size(self) -> int:
        return words.size_of(self.type)

    @model_validator(mode="after")
    def _check_end(self) -> Self:
        if self.address + self.size > 0x10000:
            raise ValueError("it runs past the last register, 65535")
        return self


class Measurement(Register):
    function: Literal[3, 4] = 3
    scale: float = Field(default=1.0, gt=0)
    """Watts, or percent, per count."""
    sign: Literal[1, -1] = 1
    invalid: int | None = None
    """The count that means "no value"."""


class Writable(Register):
    function: Literal[6, 16] | None = None


class Target(Writable):
    unit: Literal["W", "percent"] = "W"
    scale: float = Field(default=1.0, gt=0)
    sign: Literal[1, -1] = 1

    def kw_per_count(self, device: DeviceSettings) -> float:
        if self.unit == "W":
            return self.scale / 1000
        return self.scale * (device.rated_kw or -device.min_kw or 1.0) / 100


class Constant(Writable):
    value: float

    @model_validator(mode="after")
    def _check_fit(self) -> Self:
        words.encode(self.value, self.type)
        return self


class KeepAlive(Writable):
    value: float | Literal["lease_s", "lease_ms", "counter"]

    @field_validator("value", mode="before")
    @classmethod
    def _check_value(cls, value: object) -> object:
        if type(value) not in (int, float) and value not in ("lease_s", "lease_ms", "counter"):
            raise ValueError('must be a number, "lease_s", "lease_ms" or "counter"')
        return value

    def count(self, lease_s: float, beat: int) -> float:
        if isinstance(self.value, str):
            return {"lease_s": -(-lease_s // 1), "lease_ms": lease_s * 1000, "counter": beat}[
                self.value
            ]
        return self.value


class RegisterMap(_Table):
    version: int = Field(default=VERSION, ge=1)
    manufacturer: str | None = None
    model: str | None = None
    word_order: WordOrder = "high-first"
    power: Measurement
    available: Measurement | None = None
    soc: Measurement | None = None
    max_charge: Measurement | None = None
    max_discharge: Measurement | None = None
    setpoint: Target | None = None
    enable: list[Constant] = Field(default_factory=list, max_length=16)
    keep_alive: list[KeepAlive] = Field(default_factory=list, max_length=16)
    release: list[Constant] = Field(default_factory=list, max_length=16)


def load_register_map(path: Path) -> RegisterMap:
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
        if len(data) > MOST_BYTES:
            raise InputError(f"{path}: too large for a register map (over {MOST_BYTES} bytes)")
        text = data.decode("utf-8-sig")
        table = tomllib.loads(text)
    except OSError as error:
        raise InputError(f"{path}: cannot read the register map: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: not UTF-8 text, which TOML must be") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    if isinstance(version := table.get("version"), int) and version > VERSION:
        raise InputError(f"{path}: version {version} needs a newer dcn; this one reads {VERSION}")
    try:
        return RegisterMap.model_validate(table)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling is the more useful to hear of.
        first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        where = first["loc"]
        cause = {"extra_forbidden": "unknown key", "missing": "missing"}.get(first["type"])
        cause = cause or first["msg"].removeprefix("Value error, ")
        key = ".".join(part for part in where if isinstance(part, str))
        raise InputError(f"{path}, line {_line_of(text, where)}: {key}: {cause}") from None


def load_for(device: DeviceSettings, path: Path, lease_s: float) -> RegisterMap:
    """Load a map, and refuse it unless everything this device may be sent fits its registers."""
    layout = load_register_map(path)
    writes: list[tuple[str, Writable, list[float]]] = []
    if (target := layout.setpoint) is not None:
        ends = [kw * target.sign for kw in (device.min_kw, device.rated_kw)]
        writes += [("setpoint", target, [kw / target.kw_per_count(device) for kw in ends])]
    writes += [("keep_alive", each, [each.count(lease_s, 1)]) for each in layout.keep_alive]
    writes += [("enable", each, []) for each in layout.enable]
    writes += [("release", each, []) for each in layout.release]
    for name, register, counts in writes:
        where = f"{path}: {name} at register {register.address}, for device {device.id}"
        if register.size > 1 and (register.function or device.write_function) == 6:
            raise InputError(
                f"{where}: function 6 writes one register, and {register.type} is more"
            )
        for count in counts:
            try:
                words.encode(count, register.type)
            except ValueError as error:
                raise InputError(
                    f"{where}: {error}: check the type, scale and sign against the device's range"
                ) from None
    power, most_kw = layout.power, max(device.rated_kw, -device.min_kw)
    if words.limits_of(power.type)[1] * power.scale < most_kw * 1000:
        raise InputError(
            f"{path}: power, for device {device.id}: {power.type} at {power.scale:g} W a count "
            f"would wrap below {most_kw:g} kW: check the type and scale"
        )
    return layout


def _line_of(text: str, where: tuple[int | str, ...]) -> int:
    """The line of the key, or of its table if the key is not there."""
    names = [part for part in where if isinstance(part, str)]
    repeats = next((part for part in where if isinstance(part, int)), 0)
    line_number, table = 1, ""
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(r"\s*\[+\s*([^\]\s]+)", line):
            table = header[1]
            if names and table == names[0]:
                repeats -= 1
                if repeats == -1:
                    line_number = number
        elif key := re.match(r"\s*([\w-]+)\s*=", line):
            if table and repeats == -1 and [table, key[1]] == names[:2]:
                return number
            if not table and [key[1]] == names[:1]:
                return number
    return line_number
