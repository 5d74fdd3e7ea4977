"""How long a request may have lain unread, because the process was stopped or starved."""

import asyncio
import math
import socket
import struct
import sys

from aggregator.clocks import uptime_s

_TICK_S = 0.1
_STALL_S = 0.5
"""A gap between ticks that no ordinary load explains."""
_DRAIN_S = 0.25
"""After a stall, what waited in the sockets is read within this."""
_LAST_DATA = struct.Struct("52x I")
"""`tcpi_last_data_recv` in Linux's `struct tcp_info`: milliseconds since data last came."""


class Stalls:
    def __init__(self) -> None:
        self._ticked_at = math.inf
        self._began_at = self._ended_at = -math.inf

    async def run(self) -> None:
        while True:
            now = uptime_s()
            if now - self._ticked_at > _STALL_S:
                self._began_at, self._ended_at = self._unread_since(), now
            self._ticked_at = now
            await asyncio.sleep(_TICK_S)

    def earliest_arrival(self, transport: asyncio.BaseTransport | None) -> float:
        """The uptime from which a request that has just been read may have been waiting.

        Give its connection if nothing came behind it there: the kernel may then know better.
        """
        since = self._unread_since()
        sock = transport.get_extra_info("socket") if transport else None
        if sock is None or sys.platform != "linux":
            return since
        try:
            info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _LAST_DATA.size)
            quiet_ms: int = _LAST_DATA.unpack(info)[0]
        except (OSError, struct.error):
            return since
        return max(since, uptime_s() - quiet_ms / 1000)

    def _unread_since(self) -> float:
        now = uptime_s()
        if min(now, self._ticked_at) - self._ended_at < _DRAIN_S:
            return self._began_at
        return self._ticked_at if now - self._ticked_at > _STALL_S else now
