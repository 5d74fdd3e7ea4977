import asyncio
import random
from functools import partial
from time import monotonic

import pytest

from dcn.testbed.live.proxy import LOOPBACK, Proxy


@pytest.fixture
async def link():
    """A proxy, and a way to get both ends of a connection through it."""
    accepted, writers = asyncio.Queue(), []
    server = await asyncio.start_server(lambda *ends: accepted.put_nowait(ends), LOOPBACK, 0)
    proxy = Proxy(server.sockets[0].getsockname()[1])
    await proxy.start()

    async def connect():
        ends = (*await asyncio.open_connection(LOOPBACK, proxy.port), *await accepted.get())
        writers.extend(ends[1::2])
        return ends

    yield proxy, connect
    proxy.close()
    server.close()
    for writer in writers:
        writer.transport.abort()


async def test_delays_keep_order_and_differ_by_direction(link):
    proxy, connect = link
    proxy.there, proxy.back = partial(random.Random(1).uniform, 0.02, 0.06), lambda: 0.1
    near_reader, near, far_reader, far = await connect()
    began = monotonic()
    for number in range(50):
        near.write(bytes([number]))
        await asyncio.sleep(0)
    assert await far_reader.readexactly(50) == bytes(range(50))
    assert monotonic() - began >= 0.02
    began = monotonic()
    far.write(b"last words")
    far.close()
    assert await near_reader.read() == b"last words"
    assert monotonic() - began >= 0.1


async def test_a_stall_holds_data_and_the_close_then_gives_them_in_a_burst(link):
    proxy, connect = link
    _, near, far_reader, _ = await connect()
    proxy.stall()
    near.write(b"held")
    near.close()
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(far_reader.read(1), 0.2)
    proxy.resume()
    assert await far_reader.read() == b"held"


async def test_a_stall_pushes_back_and_loses_nothing(link):
    proxy, connect = link
    _, near, far_reader, _ = await connect()
    data = random.Random(2).randbytes(1 << 20) * 32
    proxy.stall()
    near.write(data)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(near.drain(), 0.3)
    proxy.resume()
    assert await far_reader.readexactly(len(data)) == data


async def test_a_cut_loses_what_is_under_way_and_allows_a_new_connection(link):
    proxy, connect = link
    proxy.there = lambda: 60
    _, near, far_reader, _ = await connect()
    near.write(b"lost")
    await asyncio.sleep(0.05)
    proxy.cut()
    assert await far_reader.read() == b""
    proxy.there = lambda: 0
    _, near, far_reader, _ = await connect()
    near.write(b"new")
    assert await far_reader.readexactly(3) == b"new"
