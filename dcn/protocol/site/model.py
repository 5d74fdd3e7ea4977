"""What a site knows of its devices. Positive power is generation."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from dcn.protocol.sharing import Kind

TINY_KW = 1e-7
"""Below this, a difference is the error of binary fractions."""

Fallback = Literal["zero", "hold", "release"]

DeviceState = Literal["unknown", "ok", "asleep", "uncontrolled", "ignoring", "silent", "lost"]
"""`silent` has stopped answering and still counts at its last output; `lost` no longer does."""


@dataclass(frozen=True, slots=True)
class DeviceSpec:
    id: str
    kind: Kind
    min_kw: float
    max_kw: float
    fallback: Fallback = "zero"
    energy_kwh: float | None = None
    soc_floor_pct: float = 0.0
    soc_ceiling_pct: float = 100.0
    ramp_kw_per_s: float | None = None
    poll_s: float = 1.0
    settle_s: float = 2.0
    deadband_kw: float = 0.0
    write_interval_s: float = 0.0
    rated_kva: float | None = None
    inverter: str | None = None
    """The same for the PV and the battery of one hybrid."""

    @property
    def scale_kw(self) -> float:
        """The size that tolerances are shares of."""
        return max(self.max_kw, -self.min_kw)


class SiteLimits(BaseModel):
    """At the site's meter, or with none, on the sum of its devices. Both are positive numbers."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    import_limit_kw: float | None = Field(default=None, ge=0)
    export_limit_kw: float | None = Field(default=None, ge=0)


class Reading(NamedTuple):
    """One look at a device. None is what it does not report."""

    output_kw: float
    available_kw: float | None = None
    """What the sun would give."""
    soc_pct: float | None = None
    min_kw: float | None = None
    max_kw: float | None = None
    """The device's own limits. They can narrow the configured ones, never widen them."""
    energy_kwh: float | None = None
    reserve_pct: float = 0.0
    soc_step_pct: float = 0.0
    step_kw: float = 0.0
    """The resolution of its setpoint."""
    has_timer: bool = True
    limited: bool = False
    """A setpoint may be in force, so the output need not show the sun."""
    asleep: bool = False
    controllable: bool = True
    output_kvar: float | None = None
    rated_kva: float | None = None
    min_kvar: float | None = None
    max_kvar: float | None = None
    """The device's own var ratings. Both are 0 if its reactive power cannot be set."""
    shared_kw: float | None = None
    """A hybrid's one AC rating, which bounds the sum of the devices of its `inverter`."""
    refused: bool = False
    """It refused its last setpoint, and has been put at zero or released."""


class Condition(NamedTuple):
    """How many devices a site has, meters included, and how many of them are in trouble."""

    devices: int = 0
    lost: int = 0
    """Not answering."""
    not_following: int = 0
    """Answering, but ignoring setpoints or unable to take them."""


@dataclass(frozen=True, slots=True)
class DeviceStatus:
    id: str
    kind: Kind
    state: DeviceState
    setpoint_kw: float | None
    output_kw: float
    min_kw: float
    max_kw: float
    """The range on offer."""
    soc_pct: float | None
    estimated: bool
    """The range rests on an estimate of the sun."""
    has_timer: bool | None
    """Whether it drops its setpoint when the node dies. None until it has answered."""
