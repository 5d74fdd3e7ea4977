"""Uvicorn, with HTTPS, and with connections that cannot hold a place for ever."""

import asyncio
import contextlib
import socket
import ssl
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import Any, NoReturn

import h11
import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.h11_impl import H11Protocol

from aggregator.service.door import Door
from dcn.errors import InputError

MAX_CONNECTIONS = 256
REQUEST_S = 10.0
"""For a TLS handshake, and then for each request to arrive whole."""
GOODBYE_S = 3


def load_certificate(
    certificate: Path, key: Path, into: ssl.SSLContext | None = None
) -> ssl.SSLContext:
    def no_password() -> NoReturn:
        raise InputError(f"{key}: the key has a password, and nobody is there to type it")

    context = into or ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        for path in (certificate, key):
            path.open("rb").close()
        context.load_cert_chain(certificate, key, no_password)
    except ssl.SSLError:
        raise InputError(
            f"{certificate} and {key} are not a certificate and its key, in PEM form"
        ) from None
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be read for HTTPS: {error.strerror}") from None
    return context


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The signals are the whole service's."""
        yield


class _Connection(H11Protocol):
    """Uvicorn times only the wait after an answer, and any byte ends that."""

    def __init__(self, server: uvicorn.Server, door: Door) -> None:
        super().__init__(server.config, server.server_state, {})
        self._door = door
        self._overdue: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.app_state["transport"] = transport
        self._door.admit(transport)
        self._time_request()

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        self._time_request()

    def on_response_complete(self) -> None:
        super().on_response_complete()
        self._time_request()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._door.left(self.transport)
        self._stop_timer()

    def _time_request(self) -> None:
        if self.conn.their_state not in (h11.IDLE, h11.SEND_BODY):
            self._stop_timer()
            self._door.heard(self.transport)
        elif self._overdue is None:
            self._overdue = self.loop.call_later(REQUEST_S, self.transport.close)

    def _stop_timer(self) -> None:
        if self._overdue:
            self._overdue.cancel()
            self._overdue = None


@contextlib.asynccontextmanager
async def serving(
    app: ASGIApp, sock: socket.socket, tls: ssl.SSLContext | None
) -> AsyncIterator[asyncio.Task[None]]:
    """Gives a task that ends only on a fault."""
    server = _Server(
        uvicorn.Config(
            app,
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="warning",
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_graceful_shutdown=GOODBYE_S,
        )
    )
    door = Door("http", MAX_CONNECTIONS)
    secure: dict[str, Any] = {"ssl": tls, "ssl_handshake_timeout": REQUEST_S} if tls else {}
    running = asyncio.create_task(server.serve([]))
    try:
        while not (server.started or running.done()):
            await asyncio.sleep(0.01)
        listener = await asyncio.get_running_loop().create_server(
            lambda: _Connection(server, door), sock=sock, backlog=MAX_CONNECTIONS, **secure
        )
        with contextlib.closing(listener):
            yield running
    finally:
        server.should_exit = True
        await running
