"""The bounds on the health port. What it says is tested on a real process."""

import asyncio
import contextlib

import pytest

from dcn.node import limits
from dcn.node.health import HealthServer
from tests.node.support import reserve

REQUEST = b"GET /health HTTP/1.1\r\n\r\n"


@pytest.fixture
async def where(monkeypatch):
    monkeypatch.setattr(limits, "HEALTH_REQUESTS_PER_S", 0.4)
    monkeypatch.setattr(limits, "HANDSHAKE_S", 150)
    server = HealthServer(sock := reserve(), lambda: {"health": "ok", "problems": []})
    await server.start()
    yield sock.getsockname()
    server.close()


async def finish(connection, request):
    reader, writer = connection
    writer.write(request)
    with contextlib.closing(writer), contextlib.suppress(ConnectionError):
        return (await asyncio.wait_for(reader.read(), 30))[:12]
    return b""


async def test_idle_clients_are_displaced_and_lock_nobody_out(where):
    idle = [await asyncio.open_connection(*where) for _ in range(limits.HEALTH_CONNECTIONS)]
    assert await finish(await asyncio.open_connection(*where), REQUEST) == b"HTTP/1.1 200"
    assert await finish(idle[0], b"") == b""
    assert await finish(idle[1], REQUEST) == b"HTTP/1.1 200"
    for _, writer in idle:
        writer.close()


async def test_an_endless_request_is_cut_off(where):
    endless = b"x" * (2 * limits.HEALTH_REQUEST_BYTES)
    assert await finish(await asyncio.open_connection(*where), endless) == b""


async def test_requests_are_limited_in_rate(where):
    answers = [await finish(await asyncio.open_connection(*where), REQUEST) for _ in range(20)]
    assert answers[0] == b"HTTP/1.1 200"
    assert b"HTTP/1.1 429" in answers
