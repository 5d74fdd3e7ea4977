"""What runs in the benchmarks' worker processes: the baselines, and nodes with a stopwatch."""

import asyncio
import socket
import time
from collections.abc import Sequence
from dataclasses import dataclass
from time import monotonic

from pymodbus.client import AsyncModbusTcpClient

from benchmarks.live.relay.links import Face, Station
from dcn.devices.address import parse_address
from dcn.devices.bus import Bus
from dcn.devices.settings import DeviceSettings
from dcn.devices.sunspec.driver import SunSpecDriver
from dcn.devices.words import Write
from dcn.node.loop import settle_heap
from dcn.node.runtime import NodeRuntime
from dcn.protocol.effects import Setpoint
from dcn.settings.node import NodeSettings
from dcn.testbed.live.worker_nodes import Nodes

FRACTIONS = (0.3, 0.6)
"""Of each device's rating. The baselines alternate between the two."""


class TimedNodes(Nodes):
    def __init__(self) -> None:
        super().__init__()
        self._setpoints_kw: dict[str, float | None] = {}
        self._acknowledged_at = 0.0

    def make_runtime(self, settings: NodeSettings, sock: socket.socket) -> NodeRuntime:
        return NodeRuntime(settings, sock=sock, on_written=self._note)

    async def acknowledged_at(self) -> float:
        return self._acknowledged_at

    async def work(self) -> tuple[int, float]:
        return (await self.tally()).messages, time.process_time()

    def _note(self, setpoint: Setpoint) -> None:
        # A write that only rewinds a reversion timer is no part of a command.
        if setpoint.power_kw != self._setpoints_kw.get(setpoint.device):
            self._setpoints_kw[setpoint.device] = setpoint.power_kw
            self._acknowledged_at = monotonic()


class Writer:
    """Sends one site's devices the requests that a node would, worked out beforehand."""

    def __init__(self) -> None:
        self.acknowledged_at = 0.0
        self._requests: list[list[tuple[int, Write]]] = [[] for _ in FRACTIONS]
        self._task: asyncio.Task[None] | None = None

    async def prepare(self, devices: Sequence[DeviceSettings], lease_s: float) -> None:
        if not devices:
            return
        endpoint = parse_address(devices[0].address or "")
        bus = Bus(endpoint, timeout_s=30)
        for device in devices:
            driver = SunSpecDriver(device, bus, lease_s)
            await driver.read()
            # The first write also sets what later ones leave alone.
            for write in driver.plan(Setpoint(device.id, 0.0)):
                await bus.write(device.unit, write)
                driver.acknowledge(write)
            for requests, fraction in zip(self._requests, FRACTIONS, strict=True):
                writes = driver.plan(Setpoint(device.id, fraction * device.rated_kw))
                requests += [(device.unit, write) for write in writes]
        bus.close()
        self._client = AsyncModbusTcpClient(endpoint.host, port=endpoint.port, retries=0)
        await self._client.connect()

    def write(self, choice: int) -> None:
        self._task = asyncio.create_task(self._write(self._requests[choice]))

    async def _write(self, requests: list[tuple[int, Write]]) -> None:
        for unit, write in requests:
            await self._client.write_registers(write.address, write.words, device_id=unit)
        self.acknowledged_at = monotonic()


@dataclass(frozen=True, slots=True)
class Post:
    """One node's place in a baseline."""

    name: str
    descriptor: int | None
    dials: dict[str, int]
    children: list[str]
    devices: list[DeviceSettings]


class _Relay(Station):
    def __init__(self, post: Post) -> None:
        super().__init__(post.name, "protocol")
        self.writer, self._children = Writer(), post.children

    def receive(self, peer: str, data: bytes) -> None:
        for child in self._children:
            self.links[child](data)
        self.writer.write(data[0] % 2)


class _Exchange(Station):
    """Sends to every neighbour whenever it has heard from all, as uniform weights do."""

    def __init__(self, post: Post, face: Face) -> None:
        super().__init__(post.name, face)
        self.sent = 0
        self._payload = b""
        self._heard = 0

    def begin(self, payload: bytes) -> None:
        self._payload = payload
        self._heard += len(self.links)
        self._go_on()

    def receive(self, peer: str, data: bytes) -> None:
        self._heard += 1
        self._go_on()

    def _go_on(self) -> None:
        while self._payload and self._heard >= len(self.links) > 0:
            self._heard -= len(self.links)
            self.sent += len(self.links)
            for send in self.links.values():
                send(self._payload)


class Baseline:
    def __init__(self) -> None:
        self._posts: list[tuple[Post, Station]] = []
        self._relays: list[_Relay] = []
        self._exchanges: list[_Exchange] = []

    async def open_relays(self, posts: list[Post], lease_s: float) -> None:
        for post in posts:
            self._relays.append(relay := _Relay(post))
            await relay.writer.prepare(post.devices, lease_s)
            await self._listen(post, relay)

    async def open_exchanges(self, posts: list[Post], face: Face) -> None:
        for post in posts:
            self._exchanges.append(exchange := _Exchange(post, face))
            await self._listen(post, exchange)

    async def dial(self) -> None:
        for post, station in self._posts:
            for peer, port in post.dials.items():
                await station.dial(peer, port)
        settle_heap()

    async def command(self, payload: bytes) -> None:
        """As if each of this process's relays had just received it."""
        for relay in self._relays:
            relay.receive("", payload)

    async def acknowledged_at(self) -> float:
        return max(relay.writer.acknowledged_at for relay in self._relays)

    async def exchange(self, payload: bytes) -> None:
        for exchange in self._exchanges:
            exchange.begin(payload)

    async def work(self) -> tuple[int, float]:
        return sum(each.sent for each in self._exchanges), time.process_time()

    async def _listen(self, post: Post, station: Station) -> None:
        self._posts.append((post, station))
        if post.descriptor is not None:
            await station.listen(socket.socket(fileno=post.descriptor))
