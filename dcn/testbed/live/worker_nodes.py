"""The nodes that share one worker process."""

import socket
from dataclasses import dataclass
from time import monotonic

from dcn.errors import DcnError
from dcn.node.logs import configure_logging
from dcn.node.loop import settle_heap
from dcn.node.runtime import NodeRuntime
from dcn.protocol.status import Epoch
from dcn.settings.node import NodeSettings


@dataclass(slots=True)
class Tally:
    """Counts since the start, over every run of every node."""

    messages: int = 0
    heartbeats: int = 0
    peers_lost: int = 0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.messages + other.messages,
            self.heartbeats + other.heartbeats,
            self.peers_lost + other.peers_lost,
        )


class Nodes:
    def __init__(self) -> None:
        self.running: dict[str, NodeRuntime] = {}
        self._places: dict[str, tuple[NodeSettings, socket.socket]] = {}
        self._watched: tuple[str, ...] = ()
        self._epochs: list[tuple[float, Epoch]] = []
        self._past = Tally()

    async def start(
        self, nodes: list[tuple[NodeSettings, int]], log_level: str, watched: tuple[str, ...] = ()
    ) -> None:
        """Each node comes with its listening socket. The epochs of `watched` are kept."""
        configure_logging(log_level)
        self._watched = watched
        for settings, descriptor in nodes:
            self._places[settings.id] = (settings, socket.socket(fileno=descriptor))
            await self.restart(settings.id)
        settle_heap()

    async def crash(self, node_id: str) -> None:
        if runtime := self.running.pop(node_id, None):
            self._past += _count(runtime)
            await runtime.abort()

    async def restart(self, node_id: str) -> None:
        """Start it with no state, whether or not it was running."""
        await self.crash(node_id)
        settings, sock = self._places[node_id]
        self.running[node_id] = runtime = self.make_runtime(settings, sock.dup())
        await runtime.start()

    def make_runtime(self, settings: NodeSettings, sock: socket.socket) -> NodeRuntime:
        on_epoch = self._note_epoch if settings.id in self._watched else None
        simulated = [device.id for device in settings.devices]
        return NodeRuntime(settings, sock=sock, on_epoch=on_epoch, simulated=simulated)

    async def unready(self) -> dict[str, str]:
        """The nodes that lack a link or have not heard from a device, each with what it lacks."""
        now, waiting = monotonic(), {}
        for node_id, runtime in self.running.items():
            for device in runtime.node.site.status(now):
                if device.state in ("unknown", "silent", "lost"):
                    cause = runtime.devices.errors().get(device.id, "no answer yet")
                    waiting[node_id] = f"device {device.id}: {cause}"
            for peer, alive in runtime.node.status(now).links.items():
                if not alive:
                    cause = runtime.links.problems.get(peer, "not up yet")
                    waiting[node_id] = f"link to {peer}: {cause}"
        return waiting

    async def offered_kw(self) -> tuple[float, float]:
        ranges = [runtime.node.site.offer.total for runtime in self.running.values()]
        return sum(each.min_kw for each in ranges), sum(each.max_kw for each in ranges)

    async def check(self) -> None:
        """Raise if a node has stopped over a fault of its own."""
        for node_id, runtime in self.running.items():
            if runtime.pump.failure.done():
                raise DcnError(f"node {node_id} failed: {runtime.pump.failure.result()!r}")

    async def tally(self) -> Tally:
        return sum(map(_count, self.running.values()), self._past)

    async def take_epochs(self) -> list[tuple[float, Epoch]]:
        epochs, self._epochs = self._epochs, []
        return epochs

    def _note_epoch(self, epoch: Epoch) -> None:
        self._epochs.append((monotonic(), epoch))


def _count(runtime: NodeRuntime) -> Tally:
    peers_lost = runtime.node.status(monotonic()).peers_lost
    return Tally(runtime.messages_sent, runtime.heartbeats_sent, peers_lost)
