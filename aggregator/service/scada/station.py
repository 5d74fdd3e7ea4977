"""The one way from the SCADA ports to the desk: what a write means, and whether it can be meant."""

import math
from dataclasses import dataclass
from enum import Enum, auto

import structlog
from pydantic import ValidationError

from aggregator.orders import (
    LateError,
    Order,
    RefusedError,
    Release,
    Send,
    Snapshot,
    UnreachableError,
)
from aggregator.service.desk import Desk, Sender
from aggregator.service.watch import Watch

MAX_PENDING_WRITES = 32
PATIENCE_S = 1.0
"""Masters give up after about this long, and many keep their connection open."""
LIMIT_FACTOR = 10
"""Asking for more than the fleet has is ordinary. Asking for ten times as much is a slip."""
_LEAST_KW_PER_NODE = 1.0
"""Stands in for the range of a fleet that has not been seen in daylight."""


class Verdict(Enum):
    DONE = auto()
    UNCONFIRMED = auto()
    WILD = auto()
    REFUSED = auto()
    BUSY = auto()
    UNREACHABLE = auto()


@dataclass(frozen=True, slots=True)
class Write:
    """What one request sets. None is left out, and a reactive power of NaN ends that command."""

    power_kw: float | None = None
    reactive_kvar: float | None = None
    hold_s: float | None = None
    release: bool = False


class Station:
    def __init__(self, desk: Desk, watch: Watch) -> None:
        self._desk, self._watch = desk, watch
        self.stalls = desk.stalls
        self._pending = 0
        self._reactive_kvar: float | None = None
        """The last that a master set. Its later writes of power alone keep it."""

    def look(self) -> Snapshot:
        return self._watch.snapshot()

    def objection(self, write: Write) -> Verdict | None:
        order = self._order(write)
        if isinstance(order, Verdict):
            return order
        return None if self._desk.connection.ready() or write.release else Verdict.UNREACHABLE

    def _order(self, write: Write) -> Order | Verdict:
        if write.release:
            return Release()
        fleet = self.look().fleet
        limit_kw = self._desk.connection.settings.service.scada_limit_kw
        widest_kw = self._watch.widest_kw(fleet)
        # Until the fleet has added up its range, a large value cannot be judged.
        judged = limit_kw or widest_kw or fleet.max_kw is not None
        least_kw = _LEAST_KW_PER_NODE * fleet.expected_nodes
        limit_kw = limit_kw or LIMIT_FACTOR * max(widest_kw, least_kw)
        if any(abs(value or 0.0) > limit_kw for value in (write.power_kw, write.reactive_kvar)):
            return Verdict.WILD if judged else Verdict.UNREACHABLE
        power_kw, hold_s, reactive_kvar = write.power_kw, write.hold_s, write.reactive_kvar
        if reactive_kvar is None:
            reactive_kvar = (
                fleet.reactive_kvar if fleet.reactive_kvar == self._reactive_kvar else None
            )
        elif math.isnan(reactive_kvar):
            reactive_kvar = None
        if_sequence = None
        if power_kw is None:
            if fleet.command_kw is None:
                return Verdict.REFUSED if self._desk.connection.ready() else Verdict.UNREACHABLE
            power_kw, hold_s, if_sequence = fleet.command_kw, fleet.hold_left_s, fleet.sequence
        try:
            return Send(
                power_kw=power_kw,
                reactive_kvar=reactive_kvar,
                hold_s=hold_s or None,
                if_sequence=if_sequence,
            )
        except ValidationError:
            return Verdict.WILD

    async def submit(self, write: Write, sender: Sender) -> Verdict:
        order = Verdict.BUSY if self._pending >= MAX_PENDING_WRITES else self._order(write)
        if isinstance(order, Verdict):
            self._desk.counts[sender.source, "refused"] += 1
            structlog.get_logger().warning(
                "command refused",
                source=sender.source,
                origin=sender.origin,
                reason=order.name.lower(),
                kw=write.power_kw,
            )
            return order
        self._pending += 1
        try:
            receipt = await self._desk.submit(order, sender)
        except LateError:
            return Verdict.BUSY
        except UnreachableError:
            return Verdict.UNREACHABLE
        except RefusedError:
            return Verdict.REFUSED
        finally:
            self._pending -= 1
        self._reactive_kvar = order.reactive_kvar if isinstance(order, Send) else None
        return Verdict.DONE if receipt.accepted else Verdict.UNCONFIRMED


def as_typed(value: float) -> float:
    """A float32 as the number that was meant: 20.1, and not 20.100000381."""
    return float(f"{value:.7g}")
