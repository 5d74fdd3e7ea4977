"""A node's read-only HTTP port: /health, /metrics and /status, one request to a connection."""

import asyncio
import contextlib
import json
import socket
from collections.abc import Callable
from http import HTTPStatus
from time import monotonic
from urllib.parse import urlsplit

from dcn.node import limits, metrics
from dcn.node.snapshot import Snapshot
from dcn.settings.fields import is_loopback

_JSON = "application/json"
_Reply = tuple[HTTPStatus, str, bytes]


class HealthServer:
    def __init__(self, sock: socket.socket, snapshot: Callable[[], Snapshot]) -> None:
        self._sock, self._snapshot = sock, snapshot
        self._local = is_loopback(sock.getsockname()[0])
        self._server: asyncio.AbstractServer | None = None
        self._clients: dict[asyncio.StreamWriter, None] = {}
        self._rate = limits.Bucket(limits.HEALTH_REQUESTS_PER_S, 5 * limits.HEALTH_REQUESTS_PER_S)

    async def start(self) -> None:
        self._server = await asyncio.start_server(
            self._serve, sock=self._sock, limit=limits.HEALTH_REQUEST_BYTES
        )

    def close(self) -> None:
        (self._server or self._sock).close()
        for writer in self._clients:
            writer.transport.abort()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._clients[writer] = None
        if len(self._clients) > limits.HEALTH_CONNECTIONS:
            oldest = next(iter(self._clients))
            del self._clients[oldest]
            oldest.transport.abort()
        try:
            with contextlib.suppress(OSError, EOFError, asyncio.LimitOverrunError):
                async with asyncio.timeout(limits.HANDSHAKE_S):
                    head = (await reader.readuntil(b"\r\n\r\n")).decode("latin-1")
                    if not writer.is_closing():
                        writer.write(_format(self._answer(head), head.startswith("HEAD ")))
                        writer.close()
                        await writer.wait_closed()
        finally:
            self._clients.pop(writer, None)
            writer.transport.abort()

    def _answer(self, head: str) -> _Reply:
        first, *lines = head.split("\r\n")
        headers = {name.lower(): value for name, _, value in (x.partition(":") for x in lines)}
        try:
            method, target, _version = first.split(" ")
            path = urlsplit(target).path
            host = urlsplit("//" + headers.get("host", "localhost").strip()).hostname or ""
        except ValueError:
            return _error(HTTPStatus.BAD_REQUEST, "not an HTTP request")
        # A page whose name has been pointed at 127.0.0.1 sends no Origin, but names itself in Host.
        if "origin" in headers or (self._local and not is_loopback(host)):
            return _error(HTTPStatus.FORBIDDEN, "web pages may not read this")
        if method not in ("GET", "HEAD"):
            return _error(HTTPStatus.METHOD_NOT_ALLOWED, "this port is read-only")
        if path not in ("/health", "/metrics", "/status"):
            return _error(HTTPStatus.NOT_FOUND, "try /health, /metrics or /status")
        if not self._rate.allows(monotonic()):
            return _error(HTTPStatus.TOO_MANY_REQUESTS, "too many requests")
        snapshot = self._snapshot()
        if path == "/metrics":
            return HTTPStatus.OK, metrics.CONTENT_TYPE, metrics.render(snapshot)
        if path == "/status":
            return HTTPStatus.OK, _JSON, _json(snapshot)
        failing = snapshot["health"] == "failing"
        body = _json({key: snapshot[key] for key in ("health", "problems")})
        return HTTPStatus.SERVICE_UNAVAILABLE if failing else HTTPStatus.OK, _JSON, body


def _json(document: Snapshot) -> bytes:
    return json.dumps(document).encode() + b"\n"


def _error(status: HTTPStatus, text: str) -> _Reply:
    return status, "text/plain; charset=utf-8", f"{text}\n".encode()


def _format(reply: _Reply, head_only: bool) -> bytes:
    status, content_type, body = reply
    head = (
        f"HTTP/1.1 {status.value} {status.phrase}\r\n"
        f"Content-Type: {content_type}\r\nContent-Length: {len(body)}\r\n"
        "Allow: GET, HEAD\r\nCache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\n"
        "Connection: close\r\n\r\n"
    )
    return head.encode() + (b"" if head_only else body)
