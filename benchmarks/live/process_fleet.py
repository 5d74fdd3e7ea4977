"""A fleet in which each node is `dcn run` with a file of its own, as on a Pi.

The live fault tests use it too.
"""

import asyncio
import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from time import monotonic
from typing import Any, Self

from dcn.fleet.model import Fleet
from dcn.settings.aggregator import ServiceSettings
from dcn.settings.node import NodeSettings
from dcn.settings.write import to_toml
from dcn.testbed.live import system as local_system
from dcn.testbed.live.aggregator import AggregatorPipe
from dcn.testbed.live.proxy import LOOPBACK
from dcn.testbed.live.rig import Network, Rig


class ProcessFleet:
    """Entering starts the inverters and the aggregator, but no node."""

    aggregator: AggregatorPipe

    def __init__(
        self, fleet: Fleet, folder: Path, *, network: Network | None = None, tls: bool = False
    ) -> None:
        local_system.allow_open_files(4 * len(fleet.nodes) + 3 * len(fleet.links) + 128)
        self.fleet, self.folder = fleet, folder
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self._tls = tls
        self._reserved = [local_system.reserved_socket() for _ in range(2 * len(fleet.nodes))]
        ports = [local_system.port_of(sock) for sock in self._reserved]
        self._health = dict(zip(fleet.nodes, ports[::2], strict=True))
        self.rig = Rig(fleet, dict(zip(fleet.nodes, ports[1::2], strict=True)), network)

    async def __aenter__(self) -> Self:
        await self.rig.start()
        if self._tls:
            self.rig.secure(self.folder / "tls")
        if sys.platform != "linux":
            self._free_ports()
        for node_id in self.fleet.nodes:
            self.write(self.settings(node_id))
        config = self.folder / "aggregator.toml"
        config.write_text(to_toml(self.rig.aggregator_settings(ServiceSettings())))
        self.aggregator = await AggregatorPipe.start(config)
        return self

    async def __aexit__(self, *_: object) -> None:
        self.aggregator.kill()
        for process in self.processes.values():
            process.kill()
        for process in self.processes.values():
            process.wait()
        self._free_ports()
        await self.rig.close()

    def settings(self, node_id: str) -> NodeSettings:
        health = f"{LOOPBACK}:{self._health[node_id]}"
        return self.rig.node_settings(node_id).model_copy(update={"health": health})

    def file(self, node_id: str, suffix: str = "toml") -> Path:
        return self.folder / f"node-{node_id}.{suffix}"

    def write(self, settings: NodeSettings) -> None:
        self.file(settings.id).write_text(to_toml(settings))

    def start(self, node_id: str, environment: dict[str, str] | None = None) -> None:
        assert node_id not in self.processes or self.processes[node_id].poll() is not None
        with self.file(node_id, "log").open("ab") as log:
            self.processes[node_id] = subprocess.Popen(
                local_system.python_module("dcn", "run", str(self.file(node_id))),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment,
            )

    async def snapshot(self, node_id: str) -> dict[str, Any]:
        """What `dcn status` would show."""
        reader, writer = await asyncio.open_connection(LOOPBACK, self._health[node_id])
        try:
            writer.write(b"GET /status HTTP/1.1\r\nHost: localhost\r\n\r\n")
            reply = await asyncio.wait_for(reader.read(), 30)
        finally:
            writer.close()
        return dict(json.loads(reply.partition(b"\r\n\r\n")[2]))

    async def until(self, holds: Callable[[], bool], patience_s: float = 60.0) -> None:
        end = monotonic() + patience_s
        while not holds():
            self.aggregator.check()
            if monotonic() > end:
                raise TimeoutError(
                    f"after {patience_s:g} s the inverters give {self.rig.total_kw():.3f} kW, "
                    f"and the aggregator knows {self.aggregator.status}"
                )
            await asyncio.sleep(0.02)

    def counts(self, nodes: int) -> bool:
        status = self.aggregator.status
        return status is not None and status.settled and status.nodes == nodes

    def _free_ports(self) -> None:
        for sock in self._reserved:
            sock.close()
