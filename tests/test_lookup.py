"""Names are answered by a stand-in for the resolver, and every address is on loopback."""

import asyncio
import contextlib
import os
import socket
import threading

import pytest

from dcn.lookup import Destination
from dcn.node import loop


@pytest.fixture(params=[loop.run, asyncio.run], ids=["fastest loop", "plain loop"])
def run(request):
    return request.param


@pytest.fixture
def names(monkeypatch):
    """Each name's ports on 127.0.0.1. A name in `held` is not answered until `go` is set."""

    class Names(dict):
        pass

    table = Names()
    table.held, table.go, table.asked = set(), threading.Event(), []

    def getaddrinfo(host, _port, **_):
        table.asked.append(host)
        if host in table.held:
            table.go.wait(30)
        if host not in table:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return [(socket.AF_INET, socket.SOCK_STREAM, 6, "", ("127.0.0.1", p)) for p in table[host]]

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    yield table
    table.go.set()


@pytest.fixture
def port():
    """Makes a port that `listens`, `refuses`, or is `silent` because its queue is full."""
    with contextlib.ExitStack() as stack:

        def make(kind):
            sock = stack.enter_context(socket.socket())
            sock.bind(("127.0.0.1", 0))
            if kind != "refuses":
                sock.listen(0 if kind == "silent" else 16)
            if kind == "silent":
                stack.enter_context(socket.socket()).connect(sock.getsockname())
            return sock.getsockname()[1]

        yield make


async def reached(destination, timeout_s=20):
    with await destination.connect(timeout_s) as sock:
        return sock.getpeername()[1]


def test_an_address_needs_no_look_up(run, names, port):
    live = port("listens")
    assert run(reached(Destination("127.0.0.1", live))) == live
    assert not names.asked


def test_every_address_is_tried(run, names, port):
    names["site"] = [port("refuses"), port("silent"), port("listens")]
    assert run(reached(Destination("site", 1))) == names["site"][-1]


def test_failures_say_why_and_leave_no_socket(run, names, port):
    names.update(off=[port("refuses")], deaf=[port("refuses"), port("silent")])

    async def main():
        before = os.listdir("/dev/fd")
        for name, error in [("off", ConnectionRefusedError), ("none", socket.gaierror)]:
            with pytest.raises(error):
                await reached(Destination(name, 1))
        with pytest.raises(TimeoutError):
            await reached(Destination("deaf", 1), 0.1)
        assert len(os.listdir("/dev/fd")) <= len(before)

    run(main())


def test_slow_names_delay_no_other(run, names, port):
    names["live"] = [port("listens")]
    names.held = {f"dead{number}" for number in range(40)}

    async def main():
        slow = [asyncio.create_task(reached(Destination(name, 1))) for name in names.held]
        assert await reached(Destination("live", 1)) == names["live"][0]
        assert not any(task.done() for task in slow)

    run(main())


def test_a_look_up_outlasts_the_attempt_that_began_it(run, names, port):
    names["slow"], names.held = [port("listens")], {"slow"}

    async def main():
        destination = Destination("slow", 1)
        for _ in range(3):
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(reached(destination), 0.01)
        names.go.set()
        assert await reached(destination) == names["slow"][0]
        assert names.asked == ["slow"]

    run(main())


def test_the_last_answer_stands_in_only_where_asked(run, names, port):
    old, new = port("listens"), port("listens")

    async def main():
        names["site"] = [old]
        link, inverter = Destination("site", 1, remember=True), Destination("site", 1)
        assert await reached(link) == await reached(inverter) == old
        del names["site"]
        assert await reached(link) == old
        with pytest.raises(socket.gaierror):
            await reached(inverter)
        names["site"], names.held = [new], {"site"}
        assert await reached(link) == old
        names.go.set()
        assert new in [await reached(link) for _ in range(8)]

    run(main())


def test_an_address_that_was_not_the_peer_waits_its_turn(run, names, port):
    names["site"] = [port("listens"), port("listens")]

    async def main():
        destination, seen = Destination("site", 1), []
        for _ in range(4):
            seen.append(await reached(destination))
            destination.pass_over()
        assert seen == names["site"] * 2

    run(main())
