"""The cost of mutual TLS on the node's own links: throughput, one hop's delay, and connecting.

Both ends run in this process on loopback, so each figure is for sending plus receiving.
"""

import asyncio
import contextlib
import math
import socket
import statistics
import tempfile
import time
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from unittest import mock

from benchmarks.figures import Figure
from dcn.node import limits, loop
from dcn.node.links.manager import Credentials, Identity, Links, Peer, Policy
from dcn.node.logs import configure_logging
from dcn.node.pump import Pump
from dcn.protocol.effects import Effects
from dcn.protocol.messages import Message, Up
from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.sums.total import Sums
from dcn.provision.certificates import Authority

_MESSAGE = Up(3, "n001", 17, Sums(41, -212.5, (1310.25, 212.5, 212.5), 871.0), 52, 1.372, 1.372)
_BUSY_LINKS = 32
_TIMEOUT_S = 60

Keys = dict[str, Credentials | None]


class _Echo:
    """One end of a link, which answers each message with another until it has heard enough."""

    def __init__(self, id: str, peer: str, address: str, keys: Keys) -> None:
        self.left = 0
        self.done, self.up = asyncio.Event(), asyncio.Event()
        self._peer = peer
        self._outbox: list[tuple[str, Message]] = []
        self._pump = Pump(self._step)
        policy = Policy(Identity(id, "node"), ProtocolSettings(), {peer: Peer(address)}, keys[id])
        self.links = Links(self, policy, self._pump.wake)

    def serve(self) -> None:
        self._outbox.append((self._peer, _MESSAGE))
        self._pump.wake()

    def link_up(self, peer: str, now: float) -> None:
        self.up.set()

    def link_down(self, peer: str, now: float) -> None:
        self.up.clear()

    def receive(self, peer: str, message: Message, now: float) -> None:
        self.left -= 1
        if self.left:
            self._outbox.append((peer, message))
        else:
            self.done.set()

    def _step(self, now: float) -> float:
        outbox, self._outbox = self._outbox, []
        self.links.apply(Effects(outbox, [], [], math.inf))
        return math.inf


@contextlib.asynccontextmanager
async def _link(keys: Keys) -> AsyncIterator[_Echo]:
    sock = socket.create_server(("127.0.0.1", 0))
    address = f"127.0.0.1:{sock.getsockname()[1]}"
    a, b = _Echo("a", "b", address, keys), _Echo("b", "a", address, keys)
    try:
        await b.links.start(sock)
        await a.links.start()
        await a.up.wait()
        yield a
    finally:
        await asyncio.gather(a.links.close(), b.links.close())


async def _per_message_s(keys: Keys, links: int, trips: int, clock: Callable[[], float]) -> float:
    async with contextlib.AsyncExitStack() as stack:
        ends = [await stack.enter_async_context(_link(keys)) for _ in range(links)]
        began = clock()
        for end in ends:
            end.left = trips
            end.serve()
        await asyncio.gather(*(end.done.wait() for end in ends))
        return (clock() - began) / (2 * trips * links)


async def _trial(keys: Keys, scale: int) -> tuple[float, float, float]:
    async with asyncio.timeout(_TIMEOUT_S):
        busy_s = await _per_message_s(keys, _BUSY_LINKS, 100 * scale, time.process_time)
        hop_s = await _per_message_s(keys, 1, 500 * scale, time.perf_counter)
        began = time.process_time()
        for _ in range(10 * scale):
            async with _link(keys):
                pass
        return busy_s, hop_s, (time.process_time() - began) / (10 * scale)


def measure(quick: bool) -> list[Figure]:
    configure_logging("error")
    secure: Keys = {}
    with tempfile.TemporaryDirectory() as name:
        authority = Authority.create(Path(name, "ca"))
        for id in "ab":
            authority.issue(id, "node", folder := Path(name, id))
            secure[id] = Credentials(folder / "ca.pem", folder / "cert.pem", folder / "key.pem")
    plain: Keys = dict.fromkeys("ab")
    # The limit on a link's message rate would be measured in place of the link.
    with mock.patch.object(limits, "MESSAGES_PER_S", 10**9):
        # Taking turns spreads the machine's drift over both.
        trials = [
            [loop.run(_trial(keys, 1 if quick else 3)) for keys in (secure, plain)]
            for _ in range(3 if quick else 7)
        ]

    def figure(name: str, column: int, shown: Callable[[float], str]) -> Figure:
        tls_s, plain_s = (statistics.median(t[side][column] for t in trials) for side in (0, 1))
        measured = f"{shown(tls_s)} ({tls_s / plain_s:.2f}× the cost)"
        return Figure(f"Mutual TLS: {name}", measured, f"{shown(plain_s)} on plain ws://")

    return [
        figure("messages per CPU-second", 0, lambda s: f"{1 / s:,.0f}"),
        figure("one hop on loopback", 1, lambda s: f"{s * 1e6:.0f} µs"),
        figure("CPU to open and close a link", 2, lambda s: f"{s * 1e3:.2f} ms"),
    ]
