"""Who dials whom: sites behind NAT, dials that cross, released neighbours, and names."""

import asyncio
import contextlib
import random
import socket
from functools import partial
from http import HTTPStatus
from itertools import pairwise

import pytest
from websockets.asyncio.server import serve
from websockets.exceptions import InvalidStatus

from dcn.node import limits
from dcn.node.links import dialler
from dcn.node.links.admission import HEADER
from dcn.node.links.manager import Identity, Peer, Policy
from dcn.protocol.effects import Effects
from dcn.protocol.messages import Ping
from dcn.protocol.wire import SUBPROTOCOL
from dcn.testbed.live.proxy import Proxy
from tests.node.support import (
    PATIENT,
    Recorder,
    address_of,
    credentials,
    dial,
    greeting,
    reserve,
    until,
)


@pytest.fixture(autouse=True)
def _no_end_waits_for_the_other(monkeypatch):
    monkeypatch.setattr(dialler, "_YIELD_S", 0)


@pytest.fixture
async def stack():
    async with contextlib.AsyncExitStack() as stack:
        yield stack


@pytest.fixture
def port(stack):
    return lambda: stack.enter_context(reserve())


@pytest.fixture
def member(stack):
    async def start(id, sock, peer, address, *, keys=None, protocol=PATIENT):
        policy = Policy(Identity(id, "node"), protocol, {peer: Peer(address)}, credentials(keys))
        recorder = Recorder(policy)
        await recorder.links.start(sock)
        stack.push_async_callback(recorder.links.close)
        return recorder

    return start


async def talk(a, m):
    await until(lambda: a.links.open and m.links.open)
    heard = len(a.messages), len(m.messages)
    a.send("m", Ping())
    m.send("a", Ping())
    await until(lambda: len(a.messages) > heard[0] and len(m.messages) > heard[1])


@pytest.mark.parametrize("hidden", "am")
@pytest.mark.parametrize("address", ["none", "dead"])
async def test_a_link_needs_only_one_end_in_reach(member, port, issue, hidden, address):
    socks = {"a": port(), "m": port()}
    addresses = {id: address_of(sock) for id, sock in socks.items()}
    addresses[hidden] = None if address == "none" else address_of(port())
    a = await member("a", socks["a"], "m", addresses["m"], keys=issue("a"))
    m = await member("m", socks["m"], "a", addresses["a"], keys=issue("m"))
    await talk(a, m)
    assert not a.links.problems and not m.links.problems
    a.links.apply(Effects([], ["m"], [], 0))
    await until(lambda: len(a.events) == len(m.events) == 3)
    await talk(a, m)


async def test_a_neighbour_with_no_address_is_awaited(member, port):
    a = await member("a", port(), "m", None)
    assert "has not dialled" in a.links.problems["m"]


@pytest.mark.parametrize("secure", [False, True])
async def test_dials_that_cross_make_one_link_that_stays(member, port, issue, stack, secure):
    keys = {id: issue(id) if secure else None for id in "am"}

    async def cross(seed):
        rng, socks, proxies = random.Random(seed), {"a": port(), "m": port()}, {}
        for id, sock in socks.items():
            sock.listen()
            there, back = (partial(rng.uniform, 0, rng.choice([0.002, 0.03])) for _ in "12")
            proxies[id] = Proxy(sock.getsockname()[1], there, back)
            await proxies[id].start()
            stack.callback(proxies[id].close)
        m = await member("m", socks["m"], "a", proxies["a"].address, keys=keys["m"])
        await asyncio.sleep(rng.uniform(0, 0.06))
        a = await member("a", socks["a"], "m", proxies["m"].address, keys=keys["a"])
        await talk(a, m)
        await until(lambda: sum(len(proxy.calls) for proxy in proxies.values()) == 1)
        await talk(a, m)
        assert (a.events, m.events) == ([("up", "m")], [("up", "a")])
        assert not a.errors and not m.errors

    await asyncio.gather(*map(cross, range(30)))


async def test_a_late_request_from_before_the_link_does_not_replace_it(member, port):
    address = address_of(sock := port())
    m = await member("m", sock, "a", None)
    async with dial(address, run="one", turn=5):
        with pytest.raises(InvalidStatus, match="423"):
            await dial(address, run="one", turn=4)
        assert m.events == [("up", "a")]
        async with dial(address, run="restarted", turn=1):
            assert m.events == [("up", "a"), ("down", "a"), ("up", "a")]


async def test_a_dial_that_hangs_does_not_keep_the_other_end_out(member, port, monkeypatch):
    monkeypatch.setattr(limits, "HANDSHAKE_S", 100)
    deaf, sock = port(), port()
    deaf.listen()
    a = await member("a", sock, "m", address_of(deaf))
    await until(lambda: a.links._sockets)
    await talk(a, await member("m", port(), "a", address_of(sock)))


async def test_a_released_neighbour_that_refuses_our_dial_is_left_to_dial(member, port):
    theirs, ours, refused = port(), port(), []

    def refuse(peer, request):
        refused.append(request)
        return peer.respond(
            HTTPStatus.FORBIDDEN, "node 'm' may not dial node 'a': the lower id dials\n"
        )

    address = address_of(ours)
    async with serve(None, sock=theirs, process_request=refuse):
        m = await member("m", ours, "a", address_of(theirs))
        await until(lambda: "runs dcn 0.1" in m.links.problems.get("a", ""))
        await asyncio.sleep(0.3)
        async with dial(address):
            assert m.events == [("up", "a")]
    assert len(refused) == 1
    assert not [error for error in m.errors if "0.1" in error]


async def test_a_released_neighbour_measures_devices_whichever_end_dials(member, port):
    """`greeting` is the release's, which has no `measure`; nor does the release check one."""
    at_meters, theirs, ours = PATIENT.model_copy(update={"measure": "meters"}), port(), port()
    differs = "protocol.measure differs: meters at node '{}', devices at node '{}'"
    m = await member("m", ours, "a", None, protocol=at_meters)
    with pytest.raises(InvalidStatus, match="409"):
        await dial(address_of(ours))
    assert m.links.problems == {"a": differs.format("m", "a")}

    def answer(_peer, _request, response):
        response.headers[HEADER] = greeting(id="m", to="a")

    async with serve(
        lambda peer: peer.wait_closed(),
        sock=theirs,
        subprotocols=[SUBPROTOCOL],
        process_response=answer,
    ):
        a = await member("a", port(), "m", address_of(theirs), protocol=at_meters)
        await until(lambda: a.links.problems == {"m": differs.format("a", "m")})
        await a.links.close()
    assert not a.events and not m.events


async def test_a_name_whose_first_address_is_another_node_still_links(member, port, monkeypatch):
    socks = {id: port() for id in "xm"}
    found = [(socket.AF_INET, socket.SOCK_STREAM, 6, "", s.getsockname()) for s in socks.values()]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: found)
    await member("x", socks["x"], "a", None)
    m = await member("m", socks["m"], "a", None)
    await talk(await member("a", port(), "m", "localhost:1"), m)


async def test_a_peer_that_keeps_refusing_is_dialled_less_until_a_reload(port, monkeypatch):
    sleep, clock, dials = asyncio.sleep, [0.0], []

    async def hurried(delay_s):
        clock[0] += delay_s + 1e-9
        await sleep(0)

    async def refused(sock):
        sock.close()
        dials.append(clock[0])
        if len(dials) == 90:
            asyncio.get_running_loop().call_soon(subject.hurry)
        return dialler.Failure("refused", "fault")

    (listener := port()).listen(200)
    monkeypatch.setattr(asyncio, "sleep", hurried)
    monkeypatch.setattr(dialler, "monotonic", lambda: clock[0])
    subject = dialler.Dialler(address_of(listener), refused, lambda *_: None, leads=True)
    while len(dials) < 92:
        await sleep(0.005)
    subject.task.cancel()
    waits_s = [after - before for before, after in pairwise(dials)]
    assert max(waits_s[:8]) < 2
    assert all(30 < wait_s <= 31.01 for wait_s in waits_s[70:89])
    assert max(waits_s[89:91]) < 3
