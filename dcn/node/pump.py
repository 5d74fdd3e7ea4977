"""When a protocol object is polled: once for each batch of events, and at its deadline."""

import asyncio
import math
from collections.abc import Callable
from time import monotonic

_LATE_S = 0.05
"""Past this the process was stopped or starved, and its sockets may hold unread heartbeats."""
_TICK_S = 0.001
"""uvloop's timers count whole milliseconds, and one that fired early would spin."""
_LONGEST_SLEEP_S = 60.0


class Pump:
    """Calls `step(now)`, which polls, acts on the effects and returns the next deadline.

    If `step` raises, the pump stops and `failure` holds the exception.
    """

    def __init__(self, step: Callable[[float], float]) -> None:
        self._step = step
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._due = math.inf
        self._woken = False
        self._stopped = False
        self.failure: asyncio.Future[Exception] = self._loop.create_future()

    def wake(self) -> None:
        """Step once the loop has handled the events that it has in hand."""
        if not self._woken:
            self._woken = True
            self._loop.call_soon(self._run)

    def wake_by(self, at: float) -> None:
        """As `wake`, unless a step is due by then anyway."""
        if at < self._due:
            self.wake()

    def keeping_up(self, within_s: float) -> bool:
        return not self._stopped and monotonic() - self._due < within_s

    def stop(self) -> None:
        self._stopped = True
        if self._timer is not None:
            self._timer.cancel()

    def _run(self, turns: int = 0) -> None:
        if self._stopped:
            return
        now = monotonic()
        if now - self._due > _LATE_S and turns < 2:
            # Read first. Plain asyncio queues its reads behind us, so that takes two turns.
            self._loop.call_soon(self._run, turns + 1)
            return
        self._woken = False
        try:
            deadline = self._step(now)
        except Exception as error:
            self.stop()
            self.failure.set_result(error)
            self._loop.call_exception_handler({"message": "protocol fault", "exception": error})
            return
        if deadline <= now:
            self._due = now
            self.wake()
            return
        self._due = deadline
        # A timer that is too early costs one idle poll; moving it would cost every message.
        if deadline < self._timer_at:
            if self._timer is not None:
                self._timer.cancel()
            self._timer_at = deadline
            sleep_s = min(deadline - now + _TICK_S, _LONGEST_SLEEP_S)
            self._timer = self._loop.call_later(sleep_s, self._ring)

    def _ring(self) -> None:
        self._timer, self._timer_at = None, math.inf
        self.wake()
