"""Playing a signal to the fleet, on a schedule that does not drift."""

import asyncio
import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic
from typing import TextIO

from aggregator.clocks import uptime_s
from aggregator.orders import Order, OvertakenError, Receipt, Send, UnreachableError
from aggregator.reach.access import Access
from dcn.files.series.signal import Signal
from dcn.protocol.settings import MAX_HOLD_S
from dcn.protocol.status import FleetStatus

SPARE_HOLD_S = 60.0
"""Each command outlives its sample by this, so a player that dies leaves no power running on."""
_RETRY_S = 0.5


@dataclass(slots=True)
class Tally:
    due: int = 0
    sent: int = 0
    """Of those due. The rest were overtaken by the next before the fleet could take them."""
    played_s: float = 0.0
    overridden: bool = False
    """Someone else sent a command or a release, which ends the playing."""
    record_failed: bool = False


class Player:
    """Every time is counted from one start, so neither a late sample nor a machine that has
    slept delays the next.
    """

    def __init__(
        self, access: Access, signal: Signal, duration_s: float, tell: Callable[[str], None]
    ) -> None:
        self._access, self._signal, self._tell = access, signal, tell
        self._duration_s = duration_s
        self._start = uptime_s()
        self._sequence: int | None = None
        """Of the fleet's command, when it was last known to be no one else's."""
        self._own_kw: list[float | None] = [math.nan]
        """The last power that was confirmed, and the last that was tried."""
        self._failing = False
        self.tally = Tally()

    @property
    def elapsed_s(self) -> float:
        return min(uptime_s() - self._start, self._duration_s)

    def power_at(self, t_s: float) -> float:
        return round(self._signal.base_kw + self._signal.band_kw * self._signal.series.at(t_s), 6)

    async def _sleep_until(self, t_s: float) -> None:
        # Timers count whole milliseconds, and may ring early.
        while (left_s := self._start + t_s - uptime_s()) > 0:
            await asyncio.sleep(max(left_s, 0.001))

    async def play(self) -> None:
        times_s = self._signal.series.times_s
        await self._sleep_until(min(times_s[0], self._duration_s))
        while (now_s := self.elapsed_s) < self._duration_s:
            due = bisect_right(times_s, now_s)
            next_s = min(times_s[due] if due < len(times_s) else math.inf, self._duration_s)
            sent = await self._send(self.power_at(now_s), next_s - now_s)
            if self.tally.overridden:
                return
            if sent:
                self.tally.sent += 1
                await self._sleep_until(next_s)
            else:
                await self._sleep_until(min(next_s, now_s + _RETRY_S))

    def finish(self) -> None:
        """Count what fell due, when playing has ended in any way."""
        played_s = self.tally.played_s = round(self.elapsed_s, 6)
        self.tally.due = bisect_left(self._signal.series.times_s, played_s)

    async def submit(self, order: Order, *, patient: bool) -> Receipt | None:
        """None if someone else has given an order, which the next sample must not undo."""
        while True:
            fleet = (await self._access.snapshot()).fleet
            sequence = fleet.sequence or 0
            # A higher number alone does not tell: a command may be renumbered to outrank another.
            newer = self._sequence is not None and sequence > self._sequence
            self.tally.overridden |= newer and fleet.command_kw not in self._own_kw
            if self.tally.overridden:
                return None
            self._sequence = max(sequence, self._sequence or 0)
            if isinstance(order, Send):
                self._own_kw[1:] = [order.power_kw]
            guarded = order.model_copy(update={"if_sequence": sequence})
            try:
                receipt = await self._access.submit(guarded, monotonic(), patient=patient)
            except OvertakenError:
                continue
            self._sequence, self._own_kw = receipt.sequence, [receipt.command_kw]
            return receipt

    async def _send(self, power_kw: float, lasts_s: float) -> bool:
        order = Send(power_kw=power_kw, hold_s=min(lasts_s + SPARE_HOLD_S, MAX_HOLD_S))
        try:
            if (receipt := await self.submit(order, patient=False)) is None:
                return False
            problem = None if receipt.accepted else "no command node confirmed a command"
        except UnreachableError as error:
            problem = str(error)
        if bool(problem) != self._failing:
            self._failing = bool(problem)
            self._tell(f"{problem}; playing on" if problem else "the fleet takes commands again")
        return not problem

    async def watch(self, record: TextIO | None, show: Callable[[FleetStatus], None]) -> None:
        """Look at the fleet every second, or every sample if those come faster.

        The record has what the signal asked for, sent or not, so an outage lowers the score.
        """
        tick_s = min(max(self._signal.series.step_s, 0.1), 1.0)
        tick = 0
        while (t_s := round(tick * tick_s, 6)) <= self._duration_s:
            await self._sleep_until(t_s)
            fleet = (await self._access.snapshot()).fleet
            show(fleet)
            if record:
                delivered = "" if fleet.delivered_kw is None else f"{fleet.delivered_kw:.3f}"
                record = self._write(record, f"{t_s:.3f},{self.power_at(t_s):.3f},{delivered}\n")
            tick = max(tick + 1, math.ceil((uptime_s() - self._start) / tick_s))

    def _write(self, record: TextIO, row: str) -> TextIO | None:
        try:
            record.write(row)
            record.flush()
        except OSError as error:
            self.tally.record_failed = True
            self._tell(f"{record.name}: {error.strerror}; the record ends here, playing on")
            return None
        return record
