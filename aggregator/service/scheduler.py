"""Starting each block of the schedule at its time, or never."""

import asyncio
import math
import time
from dataclasses import replace
from typing import Any

import structlog

from aggregator.clocks import Clocks, date_is_set, read_clocks, uptime_s
from aggregator.journal.recorder import Saved
from aggregator.orders import Alarm, RefusedError, Release, Send, UnreachableError
from aggregator.schedule.blocks import MAX_BLOCKS, Block, BlockError, Booking, Plan, check_booking
from aggregator.service.desk import Desk, Sender
from dcn.errors import DcnError
from dcn.protocol.settings import MAX_HOLD_S
from dcn.units import format_power

LATE_S = 5.0
"""A running service tries this long to start a block."""
HANDOVER_S = 1.0
"""A block is held this long into one that follows it, so that no inverter lets go in between."""
JUMP_S = 2.0
"""A change of the date by more than this was a setting of the clock, and not its steering."""
SETTLE_S = 60.0
"""A date that has jumped is believed once it has stood this long."""
_TICK_S = 0.25
_MISSED_ALARM_S = 3600.0


class UnknownBlockError(DcnError):
    """The schedule has no block of that number."""


class Scheduler:
    def __init__(self, desk: Desk) -> None:
        self._desk, self._recorder = desk, desk.recorder
        self._blocks: dict[int, Block] = {}
        self._loaded = False
        self._turn = asyncio.Lock()
        clocks = read_clocks()
        self._began_at = clocks.uptime_s
        self._booted_s = _booted_s(clocks)
        """The date of the boot, as it is believed. Only setting the clock moves it."""
        self._jump: tuple[float, float] | None = None
        """Another date of the boot, and the uptime since which the clock has shown it."""
        self._awaits_date = False
        self._missed: tuple[Block, float] | None = None
        self._log = structlog.get_logger()
        self._recorder.on_open.append(self._take_saved)

    def _take_saved(self, saved: Saved) -> None:
        if self._loaded:
            stored = set(saved.blocks)
            for block in self._blocks.values():
                if block not in stored:
                    self._recorder.add(block)
            return
        self._loaded, self._began_at = True, uptime_s()
        self._blocks = {block.id: block for block in saved.blocks}
        clocks = read_clocks()
        for block in self._open():
            if clocks.same_boot(block.boot):
                self._booted_s = block.booted_s

    def _open(self) -> list[Block]:
        blocks = (block for block in self._blocks.values() if block.open)
        return sorted(blocks, key=lambda block: block.start_s)

    def _change(self, block: Block, **changes: Any) -> Block:
        block = self._blocks[block.id] = replace(block, **changes)
        self._recorder.add(block)
        return block

    def _as_shown(self, block: Block) -> Block:
        if block.state == "running" and self._desk.lost_command():
            return replace(block, state="missed", note="the fleet restarted, and lost it")
        return block

    @property
    def waiting(self) -> int:
        return sum(block.state == "waiting" for block in self._blocks.values())

    def plan(self, past_s: float) -> Plan:
        now_s = time.time()
        blocks = [
            each for each in self._blocks.values() if each.open or each.end_s > now_s - past_s
        ]
        return self._plan(blocks, self._recorder.error is None)

    def _plan(self, blocks: list[Block], journalled: bool) -> Plan:
        blocks.sort(key=lambda block: (block.start_s, block.id))
        return Plan(time.time(), tuple(map(self._as_shown, blocks)), journalled)

    def alarms(self) -> list[Alarm]:
        alarms = []
        if self._missed and uptime_s() < self._missed[1]:
            block = self._missed[0]
            power = format_power(block.power_kw)
            message = f"Block {block.id} of the schedule, {power}, was missed: {block.note}."
            alarms.append(Alarm("schedule", "warning", message))
        if self._jump:
            message = (
                f"The date has jumped. The schedule waits until it has stood {SETTLE_S:.0f} s."
            )
            alarms.append(Alarm("clock", "warning", message))
        elif self._awaits_date:
            message = (
                "The machine has restarted, and nothing has set its date. Blocks from before wait "
                "until a time service does, or [service] trust_date is set."
            )
            alarms.append(Alarm("clock", "warning", message))
        return alarms

    async def _require_ready(self, sender: Sender) -> None:
        await sender.require_waiting()
        if not self._loaded:
            reason = self._recorder.error or "it is still opening"
            raise UnreachableError(
                f"the schedule is in the journal, which cannot be used: {reason}"
            )

    async def book(self, booking: Booking, sender: Sender) -> Plan:
        """Add all of the blocks, or none. A retry with the same id gets the same blocks back."""
        await self._require_ready(sender)
        asked = [
            (each.start.timestamp(), each.end.timestamp(), each.power_kw, each.reactive_kvar)
            for each in booking.blocks
        ]
        name = booking.request_id
        blocks = [each for each in self._blocks.values() if name and each.request_id == name]
        if not blocks:
            blocks = self._add(booking, asked, sender)
        elif asked != [(b.start_s, b.end_s, b.power_kw, b.reactive_kvar) for b in blocks]:
            raise RefusedError(f"request id {name!r} was used for other blocks")
        return self._plan(blocks, await self._recorder.written())

    def _add(
        self,
        booking: Booking,
        asked: list[tuple[float, float, float, float | None]],
        sender: Sender,
    ) -> list[Block]:
        clocks = read_clocks()
        if not self._believe(clocks):
            raise RefusedError(f"the service's date has just jumped; try again in {SETTLE_S:.0f} s")
        check_booking(booking.blocks, self._blocks.values(), clocks.time_s)
        if self._desk.connection.settings.protocol.weights == "uniform":
            for index, new in enumerate(booking.blocks):
                if new.reactive_kvar is not None:
                    raise BlockError(index, 'reactive power needs weights = "tree"')
        signed = (booking.request_id, sender.who, sender.origin, clocks.boot, self._booted_s)
        blocks = [
            Block(id, start_s, end_s, kw, kvar, "waiting", None, None, *signed)
            for id, (start_s, end_s, kw, kvar) in enumerate(asked, max(self._blocks, default=0) + 1)
        ]
        closed = [id for id, block in self._blocks.items() if not block.open]
        for id in closed[:-MAX_BLOCKS]:
            del self._blocks[id]
        self._missed = None
        self._log.info("blocks booked", who=sender.who, first=blocks[0].id, last=blocks[-1].id)
        return [self._change(block) for block in blocks]

    async def cancel(self, id: int | None, sender: Sender) -> Plan:
        """One block, or with None all. The fleet is released from one that is running."""
        async with self._turn:
            await self._require_ready(sender)
            if id is not None and id not in self._blocks:
                raise UnknownBlockError(f"the schedule has no block {id}")
            blocks = [block for block in self._open() if id in (None, block.id)]
            if id is not None and not blocks:
                raise RefusedError(f"block {id} is {self._blocks[id].state} already")
            note = " from ".join(filter(None, (sender.who and f"by {sender.who}", sender.origin)))
            cancelled = [self._change(each, state="cancelled", note=note) for each in blocks]
            self._missed = None
        self._log.info("blocks cancelled", who=sender.who, blocks=len(blocks))
        for block in blocks:
            if block.state == "running" and not self._is_overridden(block):
                # The block is cancelled whether or not the sender stays to hear it.
                try:
                    await self._desk.submit(
                        Release(), replace(sender, gone=_never, arrived_at=uptime_s())
                    )
                except DcnError as error:
                    cause = f"cancelled, but the fleet was not released: {error}"
                    raise UnreachableError(cause) from None
        return self._plan(cancelled, await self._recorder.written())

    async def run(self) -> None:
        while True:
            async with self._turn:
                next_s = await self._step()
            await asyncio.sleep(min(max(next_s - time.time(), 0.01), _TICK_S))

    def _believe(self, clocks: Clocks) -> bool:
        """Take a reading of the date. A block is neither run nor missed on one that has jumped."""
        booted_s = _booted_s(clocks)
        if abs(booted_s - self._booted_s) <= JUMP_S:
            self._jump = None
            return True
        if self._jump is None or abs(booted_s - self._jump[0]) > JUMP_S:
            self._jump = (booted_s, clocks.uptime_s)
        if self._open() and clocks.uptime_s - self._jump[1] < SETTLE_S:
            return False
        self._booted_s, self._jump = booted_s, None
        for block in self._open():
            self._change(block, booted_s=booted_s)
        return True

    async def _step(self) -> float:
        """Returns the date at which there is next something to do."""
        clocks = read_clocks()
        if not self._believe(clocks):
            return math.inf
        blocks = self._open()
        earlier = [block for block in blocks if block.boot != clocks.boot]
        trusted = self._desk.connection.settings.service.trust_date
        self._awaits_date = bool(earlier) and not (trusted or date_is_set())
        if self._awaits_date:
            blocks = [block for block in blocks if block.boot == clocks.boot]
        elif earlier:
            for block in earlier:
                self._change(block, boot=clocks.boot, booted_s=self._booted_s)
            blocks = self._open()
        for block, following in zip(blocks, [*blocks[1:], None], strict=False):
            if block.state == "running":
                if clocks.time_s >= block.end_s:
                    self._change(block, state="done")
                elif self._is_overridden(block):
                    self._change(block, state="overridden")
            elif clocks.time_s < block.start_s:
                return block.start_s
            elif await self._start(block, following, clocks):
                return clocks.time_s
            else:
                break
        return math.inf

    def _is_overridden(self, block: Block) -> bool:
        return (self._desk.connection.status().sequence or 0) > (block.sequence or 0)

    async def _start(self, block: Block, following: Block | None, clocks: Clocks) -> bool:
        """False if it should be tried again."""
        due_at = clocks.uptime_s - (clocks.time_s - block.start_s)
        left_s = block.end_s - clocks.time_s

        async def overridden() -> bool:
            return self._desk.ordered_at > due_at

        if due_at < self._began_at:
            self._miss(block, "the service was not running at its start")
        elif clocks.uptime_s - due_at > LATE_S or left_s <= 0:
            self._miss(block, "the fleet could not be commanded at its start")
        elif not self._desk.connection.ready():
            return False
        else:
            if following and following.start_s == block.end_s:
                left_s += HANDOVER_S
            order = Send(
                power_kw=block.power_kw,
                reactive_kvar=block.reactive_kvar,
                hold_s=min(left_s, MAX_HOLD_S),
            )
            sender = Sender("schedule", block.who, block.origin, LATE_S, overridden, due_at)
            try:
                receipt = await self._desk.submit(order, sender)
            except UnreachableError:
                return False
            except RefusedError as error:
                if await overridden():
                    self._change(block, state="overridden")
                else:
                    self._miss(block, str(error))
            else:
                self._change(block, state="running", sequence=receipt.sequence)
        return True

    def _miss(self, block: Block, note: str) -> None:
        self._missed = (
            self._change(block, state="missed", note=note),
            uptime_s() + _MISSED_ALARM_S,
        )
        self._log.warning("block missed", block=block.id, reason=note)


def _booted_s(clocks: Clocks) -> float:
    return clocks.time_s - clocks.uptime_s


async def _never() -> bool:
    return False
