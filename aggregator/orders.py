"""What an operator asks of the fleet and what comes back, by any way in: CLI, HTTP or MODBUS."""

import secrets
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from dcn.errors import DcnError
from dcn.protocol.messages import MAX_POWER_KW
from dcn.protocol.settings import MAX_HOLD_S
from dcn.protocol.status import FleetStatus

REQUEST_ID_PATTERN = r"^[!-~]{1,64}$"

RequestId = Annotated[
    str | None,
    Field(
        pattern=REQUEST_ID_PATTERN,
        description="Up to 64 visible ASCII characters. A retry with the same id counts once.",
    ),
]
Action = Literal["set", "delta", "release"]


class _Request(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class Send(_Request):
    """A new command, or with `delta`, a change to the live one."""

    power_kw: float = Field(
        ge=-MAX_POWER_KW, le=MAX_POWER_KW, description="Positive is generation."
    )
    delta: bool = False
    black_start: bool = Field(default=False, description="Agree afresh, ignoring the last round.")
    hold_s: float | None = Field(
        default=None,
        gt=0,
        le=MAX_HOLD_S,
        description="How long the command lives. Default: the fleet's `hold_s`.",
    )
    request_id: RequestId = None


class Release(_Request):
    """The end of the live command: inverters return to their own control."""

    request_id: RequestId = None


Order = Send | Release


def new_request_id() -> str:
    return f"cli-{secrets.token_hex(8)}"


def intent(order: Order) -> tuple[Action, float | None]:
    """What makes two orders with one id the same order."""
    if isinstance(order, Release):
        return "release", None
    return ("delta" if order.delta else "set"), order.power_kw


@dataclass(frozen=True, slots=True)
class Receipt:
    """The answer to an order."""

    sequence: int
    command_kw: float | None
    """The absolute command that resulted. None after a release."""
    accepted: bool
    """A command node has confirmed it, or a newer one."""
    repeated: bool
    """Its request id had been applied before, so nothing changed."""
    journalled: bool = False

    def replaced_in(self, fleet: FleetStatus) -> bool:
        """A higher number alone does not tell: a command may be renumbered to outrank another."""
        return (fleet.sequence or 0) > self.sequence and fleet.command_kw != self.command_kw

    def current_in(self, fleet: FleetStatus) -> bool:
        return (fleet.sequence or 0) >= self.sequence and not self.replaced_in(fleet)


@dataclass(frozen=True, slots=True)
class Alarm:
    code: str
    severity: Literal["critical", "warning"]
    message: str


@dataclass(frozen=True, slots=True)
class Snapshot:
    """The fleet's totals at one moment, and what is wrong."""

    time_s: float
    """Unix time."""
    fleet: FleetStatus
    alarms: tuple[Alarm, ...]


class UnreachableError(DcnError):
    """No command node answers, so nothing was sent."""


class RefusedError(DcnError):
    """The order cannot apply as things stand, so nothing was sent."""
