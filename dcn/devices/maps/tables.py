"""The tables of a register map. docs/maps.md explains each key."""

import math
from collections.abc import Iterator
from typing import Annotated, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from dcn.devices import words
from dcn.devices.words import NumberType, WordOrder
from dcn.protocol.sharing import Kind

VERSION = 1
"""Keys have only been added since, so every map of this version still means what it meant."""
FLASH_WRITES_PER_DAY = 24
"""At this rate the usual 100,000 cycles last eleven years."""
_MOST_ENTRIES = 16
_NAMED_VALUES = ("lease_s", "lease_ms", "counter")


def _check_beat(value: object) -> object:
    if type(value) not in (int, float) and value not in _NAMED_VALUES:
        raise ValueError('must be a number, "lease_s", "lease_ms" or "counter"')
    return value


Address = Annotated[int, Field(ge=0, le=0xFFFF)]
"""As sent on the wire, counting from 0."""
Beat = Annotated[float | Literal["lease_s", "lease_ms", "counter"], BeforeValidator(_check_beat)]


def count_of(value: float | str, lease_s: float, beat: int) -> float:
    if not isinstance(value, str):
        return value
    return {"lease_s": math.ceil(lease_s), "lease_ms": lease_s * 1000, "counter": beat}[value]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, strict=True)


class Register(Table):
    address: Address
    type: NumberType = "uint16"
    word_order: WordOrder | None = None
    scale_address: Address | None = None
    """The register that holds a power of ten, by which the count is multiplied."""

    @property
    def size(self) -> int:
        return words.size_of(self.type)

    @property
    def addresses(self) -> list[int]:
        """Where a value of this type starts."""
        return [self.address]

    @model_validator(mode="after")
    def _check_end(self) -> Self:
        if max(self.addresses) + self.size > 0x10000:
            raise ValueError("it runs past the last register, 65535")
        if any(self.scale_address in range(at, at + self.size) for at in self.addresses):
            raise ValueError("scale_address is within the value itself")
        return self


class Measurement(Register):
    function: Literal[3, 4] = 3
    scale: float = Field(default=1.0, gt=0)
    """Watts, vars or percent per count."""
    sign: Literal[1, -1] = 1
    invalid: int | None = None
    """The count that means "no value"."""
    add: list[Address] = Field(default_factory=list, max_length=_MOST_ENTRIES)
    """More values of the same type and scale, such as the other strings of an array."""
    sign_address: Address | None = None
    sign_bits: int = Field(default=0xFFFF, ge=1, le=0xFFFF)
    """The count is a magnitude, and is negative while any of these is set at `sign_address`."""

    @property
    def addresses(self) -> list[int]:
        return [self.address, *self.add]


class Serial(Table):
    address: Address
    function: Literal[3, 4] = 3
    registers: int = Field(ge=1, le=32)
    text: bool = True
    """Otherwise it is one number, high word first."""


class Writable(Register):
    function: Literal[6, 16] | None = None
    flash: bool = False
    """The device stores it, so each write wears it."""
    write_only: bool = False
    """Reading it tells nothing of what was written."""


class Target(Writable):
    """A power to set."""

    scale: float = Field(default=1.0, gt=0)
    sign: Literal[1, -1] = 1


class ActiveTarget(Target):
    unit: Literal["W", "percent"] = "W"
    charge_address: Address | None = None
    """With a direction: the magnitude goes here when charging."""
    prefix: list[Beat] = Field(default_factory=list, max_length=32)
    """Registers just below `address`, which the device takes only in the same request."""
    restore: bool = False
    """A battery's magnitudes are also its owner's limits. A PV limit always is."""
    bounds_ac: bool = False
    """The PV limit of a hybrid bounds its AC power, which has the battery's in it."""

    @property
    def addresses(self) -> list[int]:
        return [self.address] + ([] if self.charge_address is None else [self.charge_address])

    @model_validator(mode="after")
    def _check_prefix(self) -> Self:
        if len(self.prefix) > self.address:
            raise ValueError("its prefix starts below register 0")
        if self.prefix and (self.flash or self.charge_address is not None):
            raise ValueError("a prefix goes with neither flash nor charge_address")
        return self


class Constant(Writable):
    value: float

    @model_validator(mode="after")
    def _check_fit(self) -> Self:
        if self.scale_address is None:
            words.encode(self.value, self.type)
        return self


class Enable(Constant):
    first: bool = False
    """Before the setpoint, for a device that takes none until then."""
    repeat: bool = False
    """With every setpoint, for a device whose timer this starts."""

    @model_validator(mode="after")
    def _check_wear(self) -> Self:
        if self.repeat and self.flash:
            raise ValueError("a register in flash cannot be repeated: that would wear it out")
        return self


class Release(Constant):
    restore: bool = False
    """Put back what the register held before. `value` is for when that could not be read."""


class KeepAlive(Writable):
    value: Beat

    @model_validator(mode="after")
    def _check_wear(self) -> Self:
        if self.flash:
            raise ValueError("a register in flash cannot be a heartbeat: that would wear it out")
        return self


class Direction(Writable):
    charge: int
    discharge: int
    stop: int
    """The code under which a magnitude of 0 holds the battery still."""

    @model_validator(mode="after")
    def _check_codes(self) -> Self:
        if self.charge == self.discharge:
            raise ValueError("charge and discharge are the same code")
        for code in (self.charge, self.discharge, self.stop):
            words.encode(code, self.type)
        return self


class ReactiveTarget(Target):
    """Positive is injected."""

    unit: Literal["var", "percent"] = "var"
    enable: list[Enable] = Field(default_factory=list, max_length=_MOST_ENTRIES)
    release: list[Release] = Field(default_factory=list, max_length=_MOST_ENTRIES)


class Part(Table):
    """One device: a whole map, or the PV, the battery or the meter of a hybrid's."""

    power: Measurement
    reactive_power: Measurement | None = None
    available: Measurement | None = None
    soc: Measurement | None = None
    max_charge: Measurement | None = None
    max_discharge: Measurement | None = None
    setpoint: ActiveTarget | None = None
    direction: Direction | None = None
    reactive_setpoint: ReactiveTarget | None = None
    enable: list[Enable] = Field(default_factory=list, max_length=_MOST_ENTRIES)
    keep_alive: list[KeepAlive] = Field(default_factory=list, max_length=_MOST_ENTRIES)
    release: list[Release] = Field(default_factory=list, max_length=_MOST_ENTRIES)
    watchdog_s: float | None = Field(default=None, ge=1, le=86_400)
    """The device drops a setpoint by itself this long after it was last written."""

    @property
    def has_timer(self) -> bool:
        return bool(self.keep_alive) or self.watchdog_s is not None

    def writables(self) -> Iterator[tuple[str, Writable]]:
        """Every table that is written, with its name."""
        for name in ("setpoint", "direction", "reactive_setpoint"):
            if (table := getattr(self, name)) is not None:
                yield name, table
        for name in ("enable", "keep_alive", "release"):
            yield from ((name, each) for each in getattr(self, name))
            for each in getattr(self.reactive_setpoint, name, []):
                yield f"reactive_setpoint.{name}", each

    @property
    def flash_addresses(self) -> list[int]:
        """A mark in any table holds for the register in all of them."""
        return sorted({at for _, each in self.writables() if each.flash for at in each.addresses})

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        target = self.setpoint
        if target is None:
            if self.direction or self.reactive_setpoint:
                raise ValueError("[direction] and [reactive_setpoint] need a [setpoint]")
            return self
        if self.direction is None and (target.charge_address is not None or target.restore):
            raise ValueError("the setpoint's charge_address and restore need a [direction]")
        if self.direction is not None and target.sign < 0:
            raise ValueError("with a [direction] the setpoint is a magnitude, and has no sign")
        beats = [each.address for each in self.keep_alive]
        beats += [each.address for each in self.enable if each.repeat]
        if self.watchdog_s is not None and not beats:
            beats = target.addresses
        if worn := set(beats) & set(self.flash_addresses):
            raise ValueError(f"register {min(worn)} is in flash, so it cannot be a heartbeat")
        return self


class About(Table):
    """What a profile says of itself. The driver reads none of it."""

    title: str
    sources: list[str] = Field(min_length=1)
    tested_on_hardware: bool
    when_node_dies: str
    kinds: list[Kind] = Field(default_factory=list)
    """What it may be used as, unless it has a part for each kind."""
    unit: int | None = None
    """The MODBUS unit that it usually answers as."""
    notes: list[str] = Field(default_factory=list)


class Whole(Table):
    """What the parts of a hybrid have in common."""

    version: int = Field(default=VERSION, ge=1)
    manufacturer: str | None = None
    model: str | None = None
    about: About | None = None
    word_order: WordOrder = "high-first"
    connect_delay_s: float = Field(default=0.0, ge=0, le=30)
    """It drops requests for this long after a connection is made."""
    flash_writes_per_day: int = Field(default=FLASH_WRITES_PER_DAY, ge=4, le=100_000)
    """For each register. Under four could not take control, move once and hand it back."""
    serial: Serial | None = None
    ac_rating: Measurement | None = None
    """What the PV and the battery of a hybrid can give together, in watts."""


class RegisterMap(Whole, Part):
    """All that the driver of one device needs."""


class HybridMap(Whole):
    """Several devices behind one address and unit."""

    pv: Part | None = None
    battery: Part | None = None
    meter: Part | None = None

    def parts(self) -> dict[Kind, RegisterMap]:
        whole = {name: getattr(self, name) for name in Whole.model_fields}
        parts: dict[Kind, Part | None] = {
            "battery": self.battery,
            "pv": self.pv,
            "meter": self.meter,
        }
        return {kind: RegisterMap(**whole, **dict(part)) for kind, part in parts.items() if part}
