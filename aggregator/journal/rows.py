"""What the journal holds: a class for each table's rows."""

from dataclasses import dataclass, fields
from typing import Literal

from aggregator.orders import Action
from aggregator.schedule.blocks import Block


@dataclass(frozen=True, slots=True)
class Entry:
    """One command."""

    time_s: float
    sequence: int
    source: str
    action: Action
    requested_kw: float | None
    command_kw: float | None
    hold_s: float | None
    black_start: bool
    request_id: str | None
    reactive_kvar: float | None = None
    who: str | None = None
    """A token's name, a DNP3 master's address, or the user that a direct command named."""
    origin: str | None = None
    """The address that it came from."""

    def __post_init__(self) -> None:
        # SQLite has no booleans.
        object.__setattr__(self, "black_start", bool(self.black_start))


@dataclass(frozen=True, slots=True)
class Sample:
    """The fleet's totals."""

    time_s: float
    command_kw: float | None
    delivered_kw: float | None
    dispatched_kw: float | None
    shortfall_kw: float | None
    min_kw: float | None
    max_kw: float | None
    nodes: int
    reactive_kvar: float | None = None
    delivered_kvar: float | None = None
    stored_kwh: float | None = None


@dataclass(frozen=True, slots=True)
class Request:
    """A request id that has been applied. Of one learnt from the fleet, the action is unknown."""

    request_id: str
    time_s: float
    sequence: int
    action: Action | None
    requested_kw: float | None
    command_kw: float | None
    reactive_kvar: float | None = None


@dataclass(frozen=True, slots=True)
class Checkpoint:
    """The newest command as it goes on the wire, and the clocks when its hold time was read."""

    fleet: str
    command: str | bytes
    time_s: float
    boot: str
    uptime_s: float


Row = Entry | Sample | Request | Checkpoint | Block
Table = Literal["commands", "totals"]
"""Those that can be exported."""

TABLES: dict[type[Row], str] = {
    Entry: "commands",
    Sample: "totals",
    Request: "requests",
    Checkpoint: "checkpoint",
    Block: "blocks",
}
COLUMNS = {table: tuple(column.name for column in fields(kind)) for kind, table in TABLES.items()}
