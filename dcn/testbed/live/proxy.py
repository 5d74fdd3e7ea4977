"""A TCP proxy on loopback that stands in for one network link: it delays, stalls and cuts."""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from time import monotonic
from typing import cast

LOOPBACK = "127.0.0.1"
_QUEUE_BYTES = 262_144
"""Past this the proxy stops reading, as a full TCP window would."""
_CONNECTIONS = 64

Delay = Callable[[], float]
"""Draws the seconds that one piece of data is under way."""


def no_delay() -> float:
    return 0.0


class Proxy:
    """Forwards `port` to `target_port`, in order, whatever the delays."""

    def __init__(self, target_port: int, there: Delay = no_delay, back: Delay = no_delay) -> None:
        self.target_port = target_port
        self.port = 0
        self.stalled = False
        self.there, self.back = there, back
        self.calls: dict[_Call, None] = {}
        """Oldest first."""
        self._server: asyncio.Server | None = None

    @property
    def address(self) -> str:
        return f"{LOOPBACK}:{self.port}"

    async def start(self) -> None:
        self._server = await asyncio.get_running_loop().create_server(self._accept, LOOPBACK, 0)
        self.port = self._server.sockets[0].getsockname()[1]

    def stall(self) -> None:
        """Pass nothing on, not even that a connection has closed. Neither end is told."""
        self.stalled = True

    def resume(self) -> None:
        """Deliver what was held, in a burst, as TCP does when a path comes back."""
        self.stalled = False
        for call in list(self.calls):
            call.advance()

    def cut(self) -> None:
        """Drop every connection now. What is under way is lost."""
        for call in list(self.calls):
            call.abort()

    def close(self) -> None:
        if self._server is not None:
            self._server.close()
        self.cut()

    def _accept(self) -> asyncio.Protocol:
        if len(self.calls) >= _CONNECTIONS:
            next(iter(self.calls)).abort()
        call = _Call(self)
        self.calls[call] = None
        return call.caller


class _Call:
    """One connection through the proxy."""

    def __init__(self, proxy: Proxy) -> None:
        self.proxy = proxy
        self.caller, self.callee = _End(self, proxy.there), _End(self, proxy.back)
        self.caller.other, self.callee.other = self.callee, self.caller
        self._dialling: asyncio.Task[None] | None = None

    def advance(self) -> None:
        if self.over:
            self.abort()
        elif self._dialling is None and self.caller.finished:
            # The caller gave up before its first packet got through.
            self.abort()
        elif not self.proxy.stalled:
            if self._dialling is None:
                self._dialling = asyncio.create_task(self._dial())
            self.caller.deliver()
            self.callee.deliver()

    @property
    def over(self) -> bool:
        return self not in self.proxy.calls

    def abort(self) -> None:
        self.proxy.calls.pop(self, None)
        if self._dialling is not None:
            self._dialling.cancel()
        self.caller.abort()
        self.callee.abort()

    async def _dial(self) -> None:
        loop = asyncio.get_running_loop()
        try:
            await loop.create_connection(lambda: self.callee, LOOPBACK, self.proxy.target_port)
        except OSError:
            self.abort()


class _End(asyncio.Protocol):
    """One of a call's two sockets, and what it has read that the other has yet to write."""

    other: "_End"

    def __init__(self, call: _Call, delay: Delay) -> None:
        self.transport: asyncio.Transport | None = None
        self.finished = False
        self.congested = False
        self._call, self._delay = call, delay
        self._queue: deque[tuple[float, bytes]] = deque()
        """When each piece is due. An empty one is the end of the stream."""
        self._queued_bytes = 0
        self._paused = False
        self._timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._call.advance()

    def data_received(self, data: bytes) -> None:
        self._queue.append((monotonic() + self._delay(), data))
        self._queued_bytes += len(data)
        if self._queued_bytes > _QUEUE_BYTES and not self._paused and self.transport is not None:
            self._paused = True
            self.transport.pause_reading()
        self.deliver()

    def connection_lost(self, error: Exception | None) -> None:
        self.finished = True
        if self.other.finished:
            self._call.abort()
        else:
            self._queue.append((monotonic() + self._delay(), b""))
            self._call.advance()

    def pause_writing(self) -> None:
        self.congested = True

    def resume_writing(self) -> None:
        self.congested = False
        self.other.deliver()

    def deliver(self) -> None:
        queue, other = self._queue, self.other
        if self._timer is not None or self._call.proxy.stalled or other.transport is None:
            return
        while queue and not other.congested:
            wait_s = queue[0][0] - monotonic()
            if wait_s > 0:
                # uvloop's timers count whole milliseconds, and one that fired early would spin.
                wait_s = math.ceil(wait_s * 1000) / 1000
                self._timer = asyncio.get_running_loop().call_later(wait_s, self._ring)
                break
            _, data = queue.popleft()
            self._queued_bytes -= len(data)
            if not data:
                other.transport.close()
            elif not other.transport.is_closing():
                other.transport.write(data)
        if self._paused and self._queued_bytes <= _QUEUE_BYTES:
            self._paused = False
            if self.transport is not None and not self.transport.is_closing():
                self.transport.resume_reading()

    def abort(self) -> None:
        self._queue.clear()
        if self._timer is not None:
            self._timer.cancel()
        if self.transport is not None:
            self.transport.abort()

    def _ring(self) -> None:
        self._timer = None
        self.deliver()
