"""Bare WebSockets between the nodes of a graph: no validation, limits, heartbeats or redial.

`websockets` has two faces. Its protocol objects, driven straight from the event loop as a node
drives them, are the faster; its asyncio API is what most programs use.
"""

import asyncio
import socket
from collections.abc import Callable, Coroutine
from typing import Any, Literal, cast

from websockets.asyncio.client import connect
from websockets.asyncio.connection import Connection
from websockets.asyncio.server import ServerConnection, broadcast, serve
from websockets.client import ClientProtocol
from websockets.exceptions import ConnectionClosed
from websockets.frames import Frame
from websockets.http11 import Request
from websockets.server import ServerProtocol
from websockets.uri import parse_uri

from dcn.testbed.live.proxy import LOOPBACK

Face = Literal["protocol", "asyncio"]
Send = Callable[[bytes], None]


class Station:
    """One node's end of its links. Subclasses say what to do with a message."""

    def __init__(self, name: str, face: Face) -> None:
        self.name, self.face = name, face
        self.links: dict[str, Send] = {}
        self._kept: list[object] = []

    def receive(self, peer: str, data: bytes) -> None:
        raise NotImplementedError

    async def listen(self, sock: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        if self.face == "protocol":
            server = await loop.create_server(lambda: _End(self, ServerProtocol()), sock=sock)
            self._kept.append(server)
            return

        async def accept(connection: ServerConnection) -> None:
            assert connection.request is not None
            await self._adopt(connection.request.path[1:], connection)

        self._kept.append(await serve(accept, sock=sock, compression=None, ping_interval=None))

    async def dial(self, peer: str, port: int) -> None:
        url = f"ws://{LOOPBACK}:{port}/{self.name}"
        if self.face == "protocol":
            end = _End(self, ClientProtocol(parse_uri(url)), peer)
            await asyncio.get_running_loop().create_connection(lambda: end, LOOPBACK, port)
            await end.opened.wait()
        else:
            connection = await connect(url, proxy=None, compression=None, ping_interval=None)
            self._kept.append(asyncio.create_task(self._adopt(peer, connection)))

    def _adopt(self, peer: str, connection: Connection) -> Coroutine[Any, Any, None]:
        # `broadcast` writes at once, with no await: the cheapest way that this API has.
        self.links[peer] = lambda data: broadcast([connection], data)

        async def read() -> None:
            try:
                while True:
                    self.receive(peer, await connection.recv(decode=False))
            except ConnectionClosed:
                return

        return read()


class _End(asyncio.Protocol):
    def __init__(
        self, station: Station, websocket: ClientProtocol | ServerProtocol, peer: str = ""
    ) -> None:
        self.opened = asyncio.Event()
        self._station, self._websocket, self._peer = station, websocket, peer

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if isinstance(self._websocket, ClientProtocol):
            self._websocket.send_request(self._websocket.connect())
            self._flush()

    def data_received(self, data: bytes) -> None:
        websocket = self._websocket
        websocket.receive_data(data)
        for event in websocket.events_received():
            if type(event) is Frame:
                self._station.receive(self._peer, bytes(event.data))
                continue
            if isinstance(event, Request) and isinstance(websocket, ServerProtocol):
                self._peer = event.path[1:]
                websocket.send_response(websocket.accept(event))
                self._flush()
            self._station.links[self._peer] = self._send
            self.opened.set()

    def _send(self, data: bytes) -> None:
        self._websocket.send_text(data)
        self._flush()

    def _flush(self) -> None:
        self._transport.write(b"".join(self._websocket.data_to_send()))
