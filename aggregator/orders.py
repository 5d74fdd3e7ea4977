"""What an operator asks of the fleet and what comes back, by any way in: CLI, HTTP or SCADA."""

import re
import secrets
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from dcn.errors import DcnError, InputError
from dcn.protocol.bounds import MAX_COUNT
from dcn.protocol.messages import MAX_POWER_KW
from dcn.protocol.settings import MAX_HOLD_S
from dcn.protocol.status import FleetStatus

OVERTAKEN = "a later order reached the fleet first, so this was not sent"
REQUEST_ID_PATTERN = r"^[!-~]{1,64}$"

RequestId = Annotated[
    str | None,
    Field(
        pattern=REQUEST_ID_PATTERN,
        description="Up to 64 visible ASCII characters. A retry with the same id counts once.",
    ),
]
IfSequence = Annotated[
    int | None,
    Field(
        ge=0,
        le=MAX_COUNT,
        description="Refuse the order unless the status has this `sequence`. 0 stands for null.",
    ),
    # JSON has one kind of number, and some writers give every one a point.
    BeforeValidator(lambda n: int(n) if isinstance(n, float) and n.is_integer() else n),
]
PowerKw = Annotated[
    float, Field(ge=-MAX_POWER_KW, le=MAX_POWER_KW, description="Positive is generation.")
]
ReactiveKvar = Annotated[
    float | None,
    Field(ge=-MAX_POWER_KW, le=MAX_POWER_KW, description="Positive is injected. Never a change."),
]
Action = Literal["set", "delta", "release"]


class Body(BaseModel):
    """What a request holds. Nothing in it is guessed at or passed over."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class Send(Body):
    """A new command, or with `delta`, a change to the live one."""

    power_kw: PowerKw
    reactive_kvar: ReactiveKvar = None
    delta: bool = False
    black_start: bool = Field(default=False, description="Agree afresh, ignoring the last round.")
    hold_s: float | None = Field(
        default=None,
        gt=0,
        le=MAX_HOLD_S,
        description="How long the command lives. Default: the fleet's `hold_s`.",
    )
    request_id: RequestId = None
    if_sequence: IfSequence = None


class Release(Body):
    """The end of the live command: inverters return to their own control."""

    request_id: RequestId = None
    if_sequence: IfSequence = None


Order = Send | Release


def new_request_id() -> str:
    return f"cli-{secrets.token_hex(8)}"


def check_request_id(value: object) -> str:
    if not isinstance(value, str) or not re.fullmatch(REQUEST_ID_PATTERN, value):
        raise InputError("--request-id: give 1 to 64 visible ASCII characters, with no spaces")
    return value


class Intent(NamedTuple):
    """What makes two orders with one id the same order."""

    action: Action | None
    requested_kw: float | None = None
    reactive_kvar: float | None = None


def intent(order: Order) -> Intent:
    if isinstance(order, Release):
        return Intent("release")
    return Intent("delta" if order.delta else "set", order.power_kw, order.reactive_kvar)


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
    notes: tuple[str, ...] = ()
    """What this fleet cannot report or do, and why."""


class UnreachableError(DcnError):
    """No command node answers, so nothing was sent."""


class LateError(UnreachableError):
    """The order waited so long that its sender may have given up, so nothing was sent."""


class RefusedError(DcnError):
    """The order cannot apply as things stand, so nothing was sent."""


class OvertakenError(RefusedError):
    """Someone gave an order that this one's sender could not have known of."""

    def __init__(self) -> None:
        super().__init__(OVERTAKEN)
