"""Where the service takes orders, by every way in, and keeps its books.

Orders are issued in the order of their arrival, and only while their senders still wait for them.
Each goes to the fleet and to the journal at once, and is acknowledged after both.
"""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

import structlog

from aggregator.clocks import read_clocks, uptime_s
from aggregator.config import fleet_id
from aggregator.journal.recorder import Recorder, Saved
from aggregator.journal.rows import Checkpoint, Entry, Request
from aggregator.orders import (
    Intent,
    LateError,
    Order,
    OvertakenError,
    Receipt,
    RefusedError,
    Release,
    intent,
)
from aggregator.reach.connection import Connection
from aggregator.reach.memory import Memory
from aggregator.service.stalls import Stalls
from dcn.errors import DcnError
from dcn.protocol import wire
from dcn.protocol.messages import NO_COMMAND, Command
from dcn.settings.aggregator import AggregatorSettings

_STUCK_S = 5.0
_READY_SHARE = 0.4
"""Of its sender's patience, an order spends this much waiting for links that are coming up."""


@dataclass(frozen=True, slots=True)
class Sender:
    source: str
    who: str | None
    origin: str | None
    patience_s: float
    """An order older than this is not issued: its sender may have given up without a word."""
    gone: Callable[[], Awaitable[bool]]
    """Whether the sender has hung up, or wants the order no more."""
    arrived_at: float
    """The earliest uptime at which the order can have come."""

    async def require_waiting(self) -> None:
        # A turn of the loop brings in a hang-up, or another's order, that came just behind this.
        await asyncio.sleep(0.001)
        if await self.gone():
            raise RefusedError("the sender gave the order up before it was carried out")
        if (waited_s := uptime_s() - self.arrived_at) > self.patience_s:
            raise LateError(
                f"the service was held up, and the order may be {waited_s:.1f} s old; "
                "it was not carried out, so send it again"
            )


class Desk:
    def __init__(self, settings: AggregatorSettings, recorder: Recorder) -> None:
        self.fleet_id = fleet_id(settings)
        self.recorder = recorder
        self.connection = Connection(settings, on_step=self._note_fleet)
        self.stalls = Stalls()
        self.counts: Counter[tuple[str, str]] = Counter()
        """Orders, by source and outcome."""
        self.ordered_at = -math.inf
        """The uptime at which anyone last gave an order."""
        self._others_ordered_at = -math.inf
        self._turn = asyncio.Lock()
        self._log = structlog.get_logger()
        self._newest = NO_COMMAND
        self._newest_kw: float | None = None
        self._ends_s = math.inf
        """When the newest command ends, by the date."""
        recorder.on_open.append(self._take_saved)

    def _take_saved(self, saved: Saved) -> None:
        if command := self.connection.command():
            self._save(command)
        elif self._newest == NO_COMMAND and (checkpoint := saved.checkpoint):
            memory = _memory(checkpoint) if checkpoint.fleet == self.fleet_id else None
            if memory:
                self.connection.memory = memory
                self._newest, self._newest_kw = memory.command.key, memory.command.power_kw
                self._ends_s = checkpoint.time_s + memory.command.hold_s

    async def reload(self, settings: AggregatorSettings) -> None:
        command = self.connection.command()
        await self.connection.reload(settings)
        self.fleet_id = fleet_id(settings)
        self.recorder.retention_days = settings.service.retention_days
        if command and self.connection.memory:
            self._save(command)

    def alive(self) -> bool:
        return self.connection.pump.keeping_up(_STUCK_S)

    def healthy(self) -> bool:
        return self.alive() and self.connection.ready()

    def lost_command(self) -> Command | None:
        """The last command, if it may have time left, and the fleet has come back without it."""
        memory = self.connection.memory
        if memory is None or not self.connection.ready():
            return None
        command = memory.recall(uptime_s())
        return command if command.hold_s and (memory.timed or time.time() < self._ends_s) else None

    async def submit(self, order: Order, sender: Sender) -> Receipt:
        ready_by = uptime_s() + _READY_SHARE * sender.patience_s
        try:
            async with self._turn:
                await self.connection.await_ready(ready_by - uptime_s())
                sequence, command_kw, repeated = await self._issue_once(order, sender)
        except DcnError as error:
            self.counts[sender.source, "refused"] += 1
            self._log.warning(
                "command refused", source=sender.source, origin=sender.origin, reason=str(error)
            )
            raise
        self.counts[sender.source, "repeated" if repeated else "issued"] += 1
        if repeated and sequence > (self.connection.status().sequence or 0):
            # The fleet has restarted since, and nothing is left to confirm.
            return Receipt(sequence, command_kw, True, True, await self.recorder.written())
        journalled, accepted = await asyncio.gather(
            self.recorder.written(), self.connection.confirm(sequence)
        )
        return Receipt(sequence, command_kw, accepted, repeated, journalled)

    async def _issue_once(self, order: Order, sender: Sender) -> tuple[int, float | None, bool]:
        asked = intent(order)
        if order.request_id and (earlier := await self.recorder.find(order.request_id)):
            before = Intent(earlier.action, earlier.requested_kw, earlier.reactive_kvar)
            if earlier.action and before != asked:
                raise RefusedError(f"request id {order.request_id!r} was used for another command")
            await self.connection.reach(timeout_s=0)
            return earlier.sequence, earlier.command_kw, True
        await self._require_wanted(order, sender)
        command, repeated = await self._issue(order)
        if not repeated:
            if order.request_id:
                self.recorder.add(
                    Request(
                        order.request_id,
                        time.time(),
                        command.sequence,
                        asked.action,
                        asked.requested_kw,
                        command.power_kw,
                        asked.reactive_kvar,
                    )
                )
            self._enter(command, sender.source, sender.who, sender.origin, order)
        return command.sequence, command.power_kw, repeated

    async def _require_wanted(self, order: Order, sender: Sender) -> None:
        await sender.require_waiting()
        self._note_fleet()
        if self._others_ordered_at > sender.arrived_at and not isinstance(order, Release):
            raise OvertakenError

    async def _issue(self, order: Order) -> tuple[Command, bool]:
        # Refusing a release would have the service hand the fleet its command again on its return.
        stopping = isinstance(order, Release)
        if stopping and not self.connection.ready() and (release := self.connection.withdraw()):
            return release, False
        await self.connection.reach(timeout_s=0)
        return self.connection.issue(order)

    def _note_fleet(self) -> None:
        """Journal what this process did not order: another aggregator's command, a moved share."""
        command = self.connection.command()
        if command is None or command.key == self._newest or self.connection.memory:
            return
        moved = (command.sequence, command.power_kw) == (self._newest[0], self._newest_kw)
        renumbered = command.issuer == self.connection.issuer and command.revision == 0
        if moved or renumbered:
            self._save(command)
            return
        for request_id in command.requests:
            self.recorder.add(
                Request(request_id, time.time(), command.sequence, None, None, command.power_kw)
            )
        # Whoever moves a share signs the command, so only an unmoved one names its sender.
        name = "" if command.revision else command.issuer.partition(" ")[2]
        who, _, origin = name.partition("@")
        self._enter(command, "fleet", who or None, origin or None, None)
        self._others_ordered_at = self.ordered_at

    def _enter(
        self,
        command: Command,
        source: str,
        who: str | None,
        origin: str | None,
        order: Order | None,
    ) -> None:
        released = command.power_kw is None
        self.recorder.add(
            Entry(
                time_s=time.time(),
                sequence=command.sequence,
                source=source,
                action=(order and intent(order).action) or ("release" if released else "set"),
                requested_kw=intent(order).requested_kw if order else None,
                command_kw=command.power_kw,
                hold_s=None if released else command.hold_s,
                black_start=command.black_start,
                request_id=order.request_id if order else None,
                reactive_kvar=command.reactive_kvar,
                who=who,
                origin=origin,
            )
        )
        self.ordered_at = uptime_s() - command.age_s
        self._save(command)
        self._log.info(
            "command", source=source, who=who, kw=command.power_kw, sequence=command.sequence
        )

    def _save(self, command: Command) -> None:
        clocks = read_clocks()
        self._newest, self._newest_kw = command.key, command.power_kw
        self._ends_s = clocks.time_s + command.hold_s
        self.recorder.add(Checkpoint(self.fleet_id, wire.encode(command).decode(), *clocks))


def _memory(checkpoint: Checkpoint) -> Memory | None:
    try:
        command = wire.decode(checkpoint.command)
    except wire.WireError:
        return None
    if not isinstance(command, Command):
        return None
    clocks = read_clocks()
    if clocks.same_boot(checkpoint.boot):
        return Memory(command, checkpoint.uptime_s)
    # All of this boot has passed since, if the system tells boots apart.
    return Memory(command, 0.0 if clocks.boot else clocks.uptime_s, timed=False)
