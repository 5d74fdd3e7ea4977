"""How long a request may have lain unread, because the process was stopped or starved."""

import asyncio
import math

from aggregator.clocks import uptime_s

_TICK_S = 0.1
_STALL_S = 0.5
"""A gap between ticks that no ordinary load explains."""
_DRAIN_S = 0.25
"""After a stall, what waited in the sockets is read within this."""


class Stalls:
    def __init__(self) -> None:
        self._ticked_at = math.inf
        self._began_at = self._ended_at = -math.inf

    async def run(self) -> None:
        while True:
            now = uptime_s()
            if now - self._ticked_at > _STALL_S:
                self._began_at, self._ended_at = self.earliest_arrival(), now
            self._ticked_at = now
            await asyncio.sleep(_TICK_S)

    def earliest_arrival(self) -> float:
        """The uptime from which a request that has just been read may have been waiting."""
        now = uptime_s()
        if min(now, self._ticked_at) - self._ended_at < _DRAIN_S:
            return self._began_at
        return self._ticked_at if now - self._ticked_at > _STALL_S else now
