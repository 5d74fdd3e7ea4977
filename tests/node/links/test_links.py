"""The transport alone, on both event loops, with and without TLS."""

import asyncio
import contextlib
import functools
import time

import pytest

from dcn.node import limits, loop
from dcn.node.links import dialler
from dcn.node.links.connection import Connection
from dcn.node.links.manager import Identity, Peer, Policy
from dcn.protocol.effects import Effects
from dcn.protocol.messages import Ping
from dcn.protocol.wire import encode
from tests.node.support import PATIENT, Recorder, address_of, credentials, dial, reserve, until


def on_both_loops(test):
    @functools.wraps(test)
    def both(*args, **kwargs):
        loop.run(test(*args, **kwargs))
        asyncio.run(test(*args, **kwargs))

    return both


def numbered(count, padding=0):
    return [Ping((number, 0, "x" * padding)) for number in range(count)]


@contextlib.asynccontextmanager
async def pair(issue=None, start="am"):
    """Members `a`, which dials, and `m`, which listens."""
    sock = reserve()
    members = {}
    for id, other in ("am", "ma"):
        own, peers = Identity(id, "node"), {other: Peer(address_of(sock) if id == "a" else None)}
        keys = credentials(issue and issue(id))
        members[id] = Recorder(Policy(own, PATIENT, peers, keys))
    a, m = members.values()
    m.address, m.sock = address_of(sock), sock
    try:
        for id in start:
            await members[id].links.start(sock if id == "m" else None)
        if len(start) == 2:
            await until(lambda: a.links.open and m.links.open)
        yield a, m
    finally:
        await asyncio.gather(a.links.close(), m.links.close())
        sock.close()


@pytest.mark.parametrize("secure", [False, True])
@on_both_loops
async def test_messages_cross_both_ways_in_order(issue, secure):
    async with pair(issue if secure else None) as (a, m):
        sent = numbered(1500, padding=40)
        a.send("m", *sent)
        m.send("a", *sent)
        await until(lambda: len(m.messages) == len(a.messages) == len(sent))
        assert m.messages == a.messages == sent
        assert (a.events, m.events) == ([("up", "m")], [("up", "a")])


@on_both_loops
async def test_a_dialler_that_starts_first_waits_quietly():
    async with pair(start="a") as (a, m):
        await until(lambda: a.links.problems == {"m": "connection refused"})
        await m.links.start(m.sock)
        await until(lambda: a.links.open)
        assert not a.links.problems
        assert not a.errors


@pytest.mark.parametrize("side", [0, 1])
@on_both_loops
async def test_a_dropped_link_is_redialled(side):
    async with pair() as members:
        a, m = members
        members[side].links.apply(Effects([], ["ma"[side]], [], 0))
        await until(lambda: len(a.events) == len(m.events) == 3)
        assert m.events == [("up", "a"), ("down", "a"), ("up", "a")]


async def test_redial_backs_off_with_jitter_to_a_bound(monkeypatch):
    sleep, waits = asyncio.sleep, []

    async def hurried(delay_s):
        if asyncio.current_task() is not main:
            waits.append(delay_s)
        await sleep(0.001)

    main = asyncio.current_task()
    monkeypatch.setattr(asyncio, "sleep", hurried)
    monkeypatch.setattr(dialler, "monotonic", lambda: sum(waits) + 1e-9 * len(waits))
    async with pair(start="a"):
        await until(lambda: len(waits) >= 20)
    assert waits[0] <= 0.05
    assert all(0.5 <= wait_s <= 1 for wait_s in waits[5:])
    assert len(set(waits)) == len(waits)


@on_both_loops
async def test_a_new_connection_replaces_the_old():
    async with pair(start="m") as (_, m), dial(m.address) as old, dial(m.address) as new:
        await old.wait_closed()
        m.send("a", Ping())
        assert await new.recv(decode=False) == encode(Ping())
        assert m.events == [("up", "a"), ("down", "a"), ("up", "a")]


@on_both_loops
async def test_a_full_send_queue_ends_the_link_and_is_discarded():
    async with pair() as (a, m):
        batch, sent = numbered(100, padding=60), 0
        reader, writer = a.links.open["m"]._transport, m.links.open["a"]
        reader.pause_reading()
        while "a" in m.links.open:
            m.send("a", *batch)
            sent += len(batch)
            assert sent < 20_000
        assert "send queue is full" in m.errors[0]
        await until(lambda: writer not in m.links._sockets)
        reader.resume_reading()
        await until(lambda: len(a.events) == 3)
        size = len(encode(batch[0]))
        assert (sent - len(a.messages)) * size > 0.9 * limits.SEND_QUEUE_BYTES
        m.send("a", Ping((7, 7, "new")))
        await until(lambda: a.messages[-1:] == [Ping((7, 7, "new"))])


@on_both_loops
async def test_a_fast_peer_is_slowed_and_loses_nothing(monkeypatch):
    monkeypatch.setattr(limits, "MESSAGES_PER_S", 2_000)
    async with pair() as (a, m):
        sent, began = numbered(3_500), time.monotonic()
        a.send("m", *sent)
        await until(lambda: len(m.messages) == len(sent))
        # The burst and the last slice read are free; the rest take their time.
        assert time.monotonic() - began > (3_500 - 2_000 - 500) / 2_000
        assert m.messages == sent
        assert m.links.counters.throttled
        assert m.events == [("up", "a")]


@on_both_loops
async def test_fragments_pings_and_later_versions_are_understood():
    async with pair(start="m") as (_, m), dial(m.address) as client:
        data = encode(Ping((1, 2, "x")))
        await client.send([data[:5], data[5:9], data[9:]])
        await client.send('{"t": "from-a-later-version"}')
        await client.send('{"t": "ping", "new_key": 1}')
        await (await client.ping())
        assert m.messages == [Ping((1, 2, "x")), Ping()]


@on_both_loops
async def test_a_fault_in_the_member_costs_the_connection_only():
    async with pair() as (a, m):
        m.receive = lambda *_: 1 / 0
        a.send("m", Ping())
        await until(lambda: len(m.events) == 3)
        assert "ZeroDivisionError" in m.errors[0]


@on_both_loops
async def test_closing_says_why_and_leaves_no_task():
    async with pair() as (a, m):
        await m.links.close()
        await until(lambda: a.errors)
        assert a.errors == ["link to m: closed by the peer: stopping"]
    assert asyncio.all_tasks() == {asyncio.current_task()}


@on_both_loops
async def test_a_dial_cancelled_as_it_connects_leaves_no_socket(monkeypatch):
    made, closing = Connection.connection_made, []

    def connection_made(self, transport):
        made(self, transport)
        if not self.is_incoming and not closing:
            closing.append(a.links._diallers["m"].task.cancel())

    with monkeypatch.context() as patch:
        patch.setattr(Connection, "connection_made", connection_made)
        async with pair(start="m") as (a, _):
            await a.links.start(None)
            await until(lambda: closing)
            await until(lambda: not a.links._sockets)
