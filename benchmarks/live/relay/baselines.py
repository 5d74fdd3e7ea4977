"""The baselines of the live benchmarks, on the same graph, processes and inverters as the nodes."""

import asyncio
import contextlib
import random
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from time import monotonic

from benchmarks.live.relay.hosts import Baseline, Post
from benchmarks.live.relay.links import Face
from dcn.fleet.model import Fleet
from dcn.protocol.messages import Command, Down, Mass
from dcn.protocol.wire import encode
from dcn.testbed.live.fleet import LocalFleet
from dcn.testbed.live.system import port_of, together
from dcn.testbed.live.worker import Worker

_ORIGIN = "origin"
_PATIENCE_S = 60.0


class Stopwatch:
    """Times commands from outside, and asks the processes nothing while one is under way."""

    def __init__(self, fleet: Fleet) -> None:
        self._devices = len(fleet.devices)
        self._changed: set[str] = set()
        self._all_changed = asyncio.Event()
        self._rng = random.Random(0)

    def on_change(self, now: float, device: str, setpoint_kw: float | None, kw: float) -> None:
        self._changed.add(device)
        if len(self._changed) == self._devices:
            self._all_changed.set()

    async def time(
        self,
        command: Callable[[], Awaitable[object]],
        acknowledged: Callable[[], Awaitable[list[float]]],
    ) -> float:
        """Every inverter has to take a new setpoint, or the command does not count as done."""
        self._changed.clear()
        self._all_changed.clear()
        began = monotonic()
        await command()
        await asyncio.wait_for(self._all_changed.wait(), _PATIENCE_S)
        # Uneven, so that commands meet heartbeats and polls at every phase.
        await asyncio.sleep(self._rng.uniform(0.15, 0.3))
        return max(await acknowledged()) - began


Timer = Callable[[int], Awaitable[float]]
"""Gives the command with this number, and returns the seconds to its last acknowledged write."""


@contextlib.asynccontextmanager
async def bare_relay(fleet: Fleet) -> AsyncIterator[Timer]:
    """Each node copies the bytes to its children in a fixed shortest-path tree, then writes."""
    stopwatch, children = Stopwatch(fleet), _shortest_paths(fleet)
    async with LocalFleet(fleet, Baseline) as local:
        await local.rig.start(on_change=stopwatch.on_change)
        await local.spawn()
        for worker in local.workers:
            posts = [_post(local, name, children[name]) for name in local.nodes_in(worker)]
            await worker.call(Baseline.open_relays, posts, fleet.protocol.lease_s)
        local.workers.append(origin := await Worker.start(Baseline))
        heads = {name: port_of(local.sockets[name]) for name in fleet.command_nodes}
        await origin.call(Baseline.open_relays, [Post(_ORIGIN, None, heads, [*heads], [])], 0)
        await together(worker.call(Baseline.dial) for worker in local.workers)
        yield _timer(stopwatch, origin, local.workers, fleet)


@contextlib.asynccontextmanager
async def central(fleet: Fleet) -> AsyncIterator[Timer]:
    """One process holds a connection to every site's inverters, and writes to all at once."""
    stopwatch = Stopwatch(fleet)
    async with LocalFleet(fleet, Baseline, processes=1) as local:
        await local.rig.start(on_change=stopwatch.on_change)
        await local.spawn()
        posts = [Post(name, None, {}, [], local.rig.devices(name)) for name in fleet.nodes]
        await local.workers[0].call(Baseline.open_relays, posts, fleet.protocol.lease_s)
        await local.workers[0].call(Baseline.dial)
        yield _timer(stopwatch, local.workers[0], local.workers, fleet)


async def bare_messages_per_cpu_s(fleet: Fleet, face: Face, duration_s: float) -> float:
    """Messages the size of uniform weights', sent and received in the same pattern."""
    rng = random.Random(0)
    a, b, c, d, e, f, g, h = (rng.random() for _ in range(8))
    payload = encode(
        Mass(1, 1000, (a, b, c, d, e, f, g, h), (a, b, c, d, e, f, g), (b, c, d, e, f, g, h))
    )
    async with LocalFleet(fleet, Baseline) as local:
        await local.rig.start()
        await local.spawn()
        for worker in local.workers:
            posts = [_post(local, name, []) for name in local.nodes_in(worker)]
            await worker.call(Baseline.open_exchanges, posts, face)
        await together(worker.call(Baseline.dial) for worker in local.workers)
        await together(worker.call(Baseline.exchange, payload) for worker in local.workers)
        before = await together(worker.call(Baseline.work) for worker in local.workers)
        await asyncio.sleep(duration_s)
        return per_cpu_s(before, await together(w.call(Baseline.work) for w in local.workers))


def per_cpu_s(before: Iterable[tuple[int, float]], after: Iterable[tuple[int, float]]) -> float:
    """From each process's count of messages and its CPU time."""
    pairs = list(zip(before, after, strict=True))
    return sum(new[0] - old[0] for old, new in pairs) / sum(new[1] - old[1] for old, new in pairs)


def _timer(
    stopwatch: Stopwatch, origin: Worker[Baseline], workers: list[Worker[Baseline]], fleet: Fleet
) -> Timer:
    shares_kw = dict.fromkeys(fleet.command_nodes, 250.0)
    command = Command(10**12, 0, "x" * 16, 500.0, shares_kw, 3600.0, len(fleet.nodes))
    filler = encode(Down(1, fleet.command_nodes[0], 100, 100, 1 / 3, command.key, command))

    async def time(number: int) -> float:
        payload = b"%d" % (number % 2) + filler
        return await stopwatch.time(
            lambda: origin.call(Baseline.command, payload),
            lambda: together(worker.call(Baseline.acknowledged_at) for worker in workers),
        )

    return time


def _post(local: LocalFleet[Baseline], name: str, children: list[str]) -> Post:
    peers = local.fleet.neighbours(name)
    dials = {peer: port_of(local.sockets[peer]) for peer in peers if name < peer}
    return Post(name, local.sockets[name].fileno(), dials, children, local.rig.devices(name))


def _shortest_paths(fleet: Fleet) -> dict[str, list[str]]:
    children: dict[str, list[str]] = {name: [] for name in fleet.command_nodes}
    queue = deque(fleet.command_nodes)
    while queue:
        node = queue.popleft()
        for peer in fleet.neighbours(node):
            if peer not in children:
                children[node].append(peer)
                children[peer] = []
                queue.append(peer)
    return children
