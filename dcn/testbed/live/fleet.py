"""A whole fleet on this machine: real nodes in worker processes, on real sockets."""

import asyncio
import math
import socket
from collections.abc import Callable
from time import monotonic
from typing import IO, Generic, Self, TypeVar

from dcn.errors import DcnError
from dcn.fleet.model import Fleet
from dcn.protocol.status import FleetStatus
from dcn.settings.aggregator import ServiceSettings
from dcn.settings.write import to_toml
from dcn.testbed.live import system as local_system
from dcn.testbed.live.aggregator import AggregatorPipe
from dcn.testbed.live.proxy import LOOPBACK
from dcn.testbed.live.rig import Network, Rig
from dcn.testbed.live.worker import Worker
from dcn.testbed.live.worker_nodes import Nodes, Tally

H = TypeVar("H")
N = TypeVar("N", bound=Nodes)

Say = Callable[[str], None]
"""Takes a line of progress, which replaces the one before."""

_NODES_PER_WORKER = 50
"""Fewer than this are not worth another process."""
_STUCK_S = 90.0
"""Starting fails after this long with no headway."""
_TOTALS_S = 1800.0
"""Uniform weights need a full round before anyone knows the totals."""
_LOOK_S = 0.1


def quietly(_: str) -> None:
    pass


def usual_processes(fleet: Fleet) -> int:
    return min(local_system.cores(), math.ceil(len(fleet.nodes) / _NODES_PER_WORKER))


class LocalFleet(Generic[H]):
    """Entering takes the ports. Leaving ends every process, whatever state it is in."""

    rig: Rig

    def __init__(
        self,
        fleet: Fleet,
        host: type[H],
        *,
        processes: int | None = None,
        network: Network | None = None,
        say: Say = quietly,
    ) -> None:
        """Each worker process holds one `host`: `Nodes`, except in benchmarks."""
        self.fleet, self.say = fleet, say
        self.workers: list[Worker[H]] = []
        self.worker_of: dict[str, Worker[H]] = {}
        self.sockets: dict[str, socket.socket] = {}
        self._host, self._network = host, network
        self._processes = min(processes or usual_processes(fleet), len(fleet.nodes))

    async def __aenter__(self) -> Self:
        local_system.allow_open_files(self._files_needed())
        self.sockets = {node_id: local_system.listening_socket() for node_id in self.fleet.nodes}
        ports = {node_id: local_system.port_of(sock) for node_id, sock in self.sockets.items()}
        self.rig = Rig(self.fleet, ports, self._network)
        self.service_socket = local_system.reserved_socket()
        return self

    async def __aexit__(self, *_: object) -> None:
        for worker in self.workers:
            worker.child.process.kill()
        for worker in self.workers:
            worker.child.kill()
        for sock in (*self.sockets.values(), self.service_socket):
            sock.close()
        await self.rig.close()

    def nodes_in(self, worker: Worker[H]) -> list[str]:
        return [node_id for node_id, own in self.worker_of.items() if own is worker]

    async def spawn(self, log: IO[bytes] | None = None) -> None:
        """Start the worker processes, a few at a time so that none is starved."""
        ids, count = list(self.fleet.nodes), self._processes
        turns = asyncio.Semaphore(2 * local_system.cores())

        async def spawn_one(number: int) -> None:
            # Dealt out in turn, so that a wave keeps every process busy, not one after another.
            own = ids[number::count]
            async with turns:
                keep = [self.sockets[node_id].fileno() for node_id in own]
                worker = await Worker.start(self._host, keep=keep, log=log)
            self.workers.append(worker)
            self.worker_of.update(dict.fromkeys(own, worker))
            self.say(f"starting processes: {len(self.workers)} of {count}")

        self.say(f"starting processes: 0 of {count}")
        await local_system.together(map(spawn_one, range(count)))

    def aggregator_toml(self) -> str:
        """With a port for the service that no other fleet's can have."""
        listen = f"{LOOPBACK}:{local_system.port_of(self.service_socket)}"
        return to_toml(self.rig.aggregator_settings(ServiceSettings(listen=listen)))

    def _files_needed(self) -> int:
        nodes = len(self.fleet.nodes)
        links = len(self.fleet.links) + len(self.fleet.command_nodes)
        here = 3 * nodes + 2 * self._processes + (3 * links if self._network else 0)
        in_a_worker = (3 * nodes + 2 * links) // self._processes
        return max(here, in_a_worker) + 128


class NodeFleet(LocalFleet[N]):
    """Start the `rig`, then `start_nodes`, then wait until it is `ready`."""

    async def start_nodes(
        self, log: IO[bytes] | None = None, log_level: str = "error", watched: tuple[str, ...] = ()
    ) -> None:
        await self.spawn(log)

        async def start_in(worker: Worker[N]) -> None:
            nodes = [
                (self.rig.node_settings(node_id), self.sockets[node_id].fileno())
                for node_id in self.nodes_in(worker)
            ]
            await worker.call(Nodes.start, nodes, log_level, watched)

        await local_system.together(map(start_in, self.workers))

    async def ready(self, aggregator: AggregatorPipe) -> FleetStatus:
        """Every link is up, every device has answered, and the aggregator has counted them all."""
        await self._await_links()
        began, count = monotonic(), len(self.fleet.nodes)
        slow = ", which takes uniform weights a full round" * (
            self.fleet.protocol.weights == "uniform"
        )
        while monotonic() < began + _TOTALS_S:
            status = aggregator.status
            if status and _is_whole(status, count) and await self._knows_range(status):
                return status
            self.say(f"waiting for the fleet's totals{slow}")
            aggregator.check()
            await self.check()
            await asyncio.sleep(_LOOK_S)
        raise DcnError(f"the fleet did not report its totals within {_TOTALS_S:g} s")

    async def check(self) -> None:
        await local_system.together(worker.call(Nodes.check) for worker in self.workers)

    async def tally(self) -> Tally:
        tallies = await local_system.together(w.call(Nodes.tally) for w in self.workers)
        return sum(tallies, Tally())

    async def _knows_range(self, status: FleetStatus) -> bool:
        """The last device to answer may still be on its way into the totals."""
        ranges = await local_system.together(w.call(Nodes.offered_kw) for w in self.workers)
        low_kw, high_kw = map(math.fsum, zip(*ranges, strict=True))
        share = self.fleet.protocol.tolerance if status.accuracy_kw else 1e-6
        band_kw = status.accuracy_kw + share * (abs(low_kw) + abs(high_kw)) + 1e-6
        return (
            abs((status.min_kw or 0.0) - low_kw) <= band_kw
            and abs((status.max_kw or 0.0) - high_kw) <= band_kw
        )

    async def _await_links(self) -> None:
        count = len(self.fleet.nodes)
        fewest, headway_at = count, monotonic()
        while True:
            await self.check()
            parts = await local_system.together(w.call(Nodes.unready) for w in self.workers)
            waiting = {node_id: cause for part in parts for node_id, cause in part.items()}
            self.say(f"nodes linked and reading their inverters: {count - len(waiting)} of {count}")
            if not waiting:
                return
            if len(waiting) < fewest:
                fewest, headway_at = len(waiting), monotonic()
            elif monotonic() > headway_at + _STUCK_S:
                node_id = min(waiting)
                raise DcnError(
                    f"{len(waiting)} of {count} nodes did not start; {node_id}: {waiting[node_id]}"
                )
            await asyncio.sleep(_LOOK_S)


def _is_whole(status: FleetStatus, nodes: int) -> bool:
    counted = status.nodes == nodes and status.parts == 1
    return counted and status.settled and all(status.links.values())
