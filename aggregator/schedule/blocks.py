"""A block of power between two times, and which blocks may join a schedule."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise
from typing import Annotated, Literal

from pydantic import AwareDatetime, BeforeValidator, Field

from aggregator.orders import Body, PowerKw, ReactiveKvar, RefusedError, RequestId
from dcn.errors import InputError
from dcn.protocol.settings import MAX_HOLD_S

MAX_BLOCKS = 3000
"""A month of quarter hours."""
HORIZON_S = 366 * 86_400
"""No market awards further ahead, so a later time is a slip in the year."""

State = Literal["waiting", "running", "done", "overridden", "missed", "cancelled"]


def _from_text(value: object) -> object:
    # Pydantic alone would also read a number, and guess whether it counts seconds or milliseconds.
    try:
        return datetime.fromisoformat(value.upper()) if isinstance(value, str) else value
    except ValueError:
        raise ValueError("give a time in ISO 8601 with a zone, such as 2030-03-01T12:00Z") from None


Moment = Annotated[AwareDatetime, BeforeValidator(_from_text)]


class NewBlock(Body):
    start: Moment
    end: Moment
    power_kw: PowerKw
    reactive_kvar: ReactiveKvar = None


class Booking(Body):
    """Blocks to add to the schedule: all of them, or none."""

    blocks: list[NewBlock] = Field(min_length=1, max_length=MAX_BLOCKS)
    request_id: RequestId = None


@dataclass(frozen=True, slots=True)
class Block:
    id: int
    start_s: float
    end_s: float
    power_kw: PowerKw
    reactive_kvar: ReactiveKvar
    state: State
    note: str | None
    """Why it was missed."""
    sequence: int | None
    """Of its command, once that is issued."""
    request_id: str | None
    who: str | None
    origin: str | None
    boot: str
    booted_s: float
    """The run of the machine in which the date was last believed, and when that run began."""

    @property
    def open(self) -> bool:
        """It has yet to run, or to end."""
        return self.state in ("waiting", "running")


@dataclass(frozen=True, slots=True)
class Plan:
    """Blocks in order of time."""

    time_s: float
    """Unix time, by the service's clock."""
    blocks: tuple[Block, ...]
    journalled: bool
    """If false, a restart of the service would undo the last change."""


class BlockError(RefusedError, InputError):
    """One of a booking's blocks cannot be had."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(f"blocks.{index}: {cause}")
        self.index, self.cause = index, cause


def check_booking(new: Sequence[NewBlock], booked: Iterable[Block], now_s: float) -> None:
    """Raise BlockError for the first block that is past, malformed or overlaps another."""
    spans: list[tuple[float, float, int | None, str]] = [
        (block.start_s, block.end_s, None, f"block {block.id} of the schedule")
        for block in booked
        if block.open
    ]
    for index, block in enumerate(new):
        start_s, end_s = block.start.timestamp(), block.end.timestamp()
        if end_s <= start_s:
            raise BlockError(index, "the end is not after the start")
        if end_s - start_s > MAX_HOLD_S:
            raise BlockError(index, "a block lasts 31 days at most")
        if start_s <= now_s:
            cause = f"the start is in the past: by the service's clock it is {_utc(now_s)}"
            raise BlockError(index, cause)
        if start_s > now_s + HORIZON_S:
            raise BlockError(index, "the start is more than a year ahead")
        spans.append((start_s, end_s, index, "the block"))
    if len(spans) > MAX_BLOCKS:
        raise RefusedError(f"the schedule holds {MAX_BLOCKS:,} blocks at most")
    for first, second in pairwise(sorted(spans, key=lambda span: span[:2])):
        if second[0] < first[1]:
            blamed, other = (first, second) if second[2] is None else (second, first)
            cause = f"it overlaps {other[3]} from {_utc(other[0])} to {_utc(other[1])}"
            raise BlockError(blamed[2] or 0, cause)


def _utc(time_s: float) -> str:
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%d %H:%M:%SZ}"
