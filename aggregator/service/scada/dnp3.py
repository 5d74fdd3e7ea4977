"""The DNP3 outstation, on py1815's session.

A session answers at once, and an order's answer waits for the fleet and the disk. So each
connection's session runs in a thread, and hands its orders to the loop. That is also why
py1815's own listener, which runs the session on the loop, is not used.
"""

import asyncio
import socket
from collections.abc import Coroutine, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, TypeVar

import structlog
from py1815.application import ObjectHeader
from py1815.control import CommandStatus
from py1815.session import Control, Session

from aggregator.service.desk import Sender
from aggregator.service.door import Door, peer_host
from aggregator.service.scada.dnp3_points import answer, write_from
from aggregator.service.scada.station import PATIENCE_S, Station, Verdict, Write
from dcn.settings.aggregator import ServiceSettings

T = TypeVar("T")

MAX_CONNECTIONS = 8
SELECT_S = 10.0
"""How long a select waits for its operate."""
_FRAME_START = b"\x05\x64"
_MAX_UNREAD_BYTES = 16_384
"""A master waits for each answer, so this is several requests too many."""
_ANSWER_S = 15.0
"""More than the desk takes over an order. It only frees the thread if the loop has ended."""
_STATUSES = {
    None: CommandStatus.SUCCESS,
    Verdict.DONE: CommandStatus.SUCCESS,
    Verdict.WILD: CommandStatus.OUT_OF_RANGE,
    Verdict.REFUSED: CommandStatus.BLOCKED,
    Verdict.BUSY: CommandStatus.TOO_MANY_OPS,
    Verdict.UNREACHABLE: CommandStatus.DOWNSTREAM_FAIL,
    Verdict.UNCONFIRMED: CommandStatus.PROCESSING_LIMITED,
}


class Dnp3Port:
    def __init__(self, station: Station, settings: ServiceSettings) -> None:
        self.station = station
        self.door = Door("dnp3", MAX_CONNECTIONS)
        self.threads = ThreadPoolExecutor(MAX_CONNECTIONS, "dnp3")
        self.hold_s = 0.0
        """For later commands, since many masters operate one point at a time. 0 is the fleet's."""
        self.configure(settings)

    def configure(self, settings: ServiceSettings) -> None:
        self.settings = settings
        self.door.allow(settings.dnp3_allow)

    async def listen(self, sock: socket.socket) -> asyncio.Server:
        return await asyncio.get_running_loop().create_server(lambda: _Association(self), sock=sock)

    async def carry_out(self, write: Write, master: Sender, *, select: bool) -> Verdict | None:
        hold_s = self.hold_s if write.hold_s is None else write.hold_s
        verdict = None
        if replace(write, hold_s=None) != Write():
            write = replace(write, hold_s=hold_s)
            if select:
                return self.station.objection(write)
            verdict = await self.station.submit(write, master)
        if not select and verdict in (None, Verdict.DONE, Verdict.UNCONFIRMED):
            self.hold_s = hold_s
        return verdict


class _Association(asyncio.Protocol):
    """One master's connection, and the providers of its session."""

    def __init__(self, port: Dnp3Port) -> None:
        self._port = port
        self._loop = asyncio.get_running_loop()
        self._address = port.settings.dnp3_master_address
        self._session = Session(
            self,
            control_provider=self,
            outstation_address=port.settings.dnp3_address,
            master_address=self._address,
            select_timeout=SELECT_S,
        )
        self._opening = self._unread = b""
        self._unread_since = self._request_since = 0.0
        self._answering: asyncio.Task[None] | None = None

    def connection_made(self, transport: Any) -> None:
        self._transport: asyncio.Transport = transport
        self._host = peer_host(transport)
        self._port.door.admit(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._port.door.left(self._transport)

    def data_received(self, data: bytes) -> None:
        # The session skips what is not a frame, so a web page could POST one to this port.
        self._opening = (self._opening + data)[: len(_FRAME_START)]
        if not self._unread:
            alone = self._transport if data.count(_FRAME_START) == 1 else None
            self._unread_since = self._port.station.stalls.earliest_arrival(alone)
        self._unread += data
        if not _FRAME_START.startswith(self._opening) or len(self._unread) > _MAX_UNREAD_BYTES:
            self._transport.abort()
        elif self._answering is None or self._answering.done():
            self._answering = asyncio.create_task(self._answer())

    def pause_writing(self) -> None:
        """It asks, and does not read the answers."""
        self._transport.abort()

    async def _answer(self) -> None:
        while self._unread and not self._transport.is_closing():
            data, self._unread, self._request_since = self._unread, b"", self._unread_since
            try:
                reply = await self._loop.run_in_executor(
                    self._port.threads, self._session.receive, data
                )
            except Exception:
                # One master's fault must not end the service.
                structlog.get_logger().exception("DNP3 connection failed", host=self._host)
                self._transport.abort()
                return
            if reply and not self._transport.is_closing():
                self._port.door.heard(self._transport)
                self._transport.write(reply)

    async def _gone(self) -> bool:
        return self._transport.is_closing()

    async def _objects(self, headers: Sequence[ObjectHeader]) -> bytes:
        return b"".join(answer(headers, self._port.station.look(), self._port.hold_s))

    # What follows is called by the session, in its thread.

    def read(self, headers: Sequence[ObjectHeader]) -> bytes:
        return self._on_loop(self._objects(headers))

    def select(self, controls: Sequence[Control]) -> Sequence[CommandStatus]:
        return self._control(controls, select=True)

    def operate(self, controls: Sequence[Control]) -> Sequence[CommandStatus]:
        return self._control(controls, select=False)

    def _control(self, controls: Sequence[Control], *, select: bool) -> list[CommandStatus]:
        write = write_from(controls)
        if isinstance(write, CommandStatus):
            return [write] * len(controls)
        who = f"master {self._address}"
        master = Sender("dnp3", who, self._host, PATIENCE_S, self._gone, self._request_since)
        verdict = self._on_loop(self._port.carry_out(write, master, select=select))
        return [_STATUSES[verdict]] * len(controls)

    def _on_loop(self, work: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(_ANSWER_S)
