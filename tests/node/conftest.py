import asyncio
import time

import pytest

from dcn.devices.settings import DeviceSettings
from dcn.node.runtime import NodeRuntime
from dcn.plant.physics import Plant
from dcn.plant.server import InverterServer
from dcn.provision.certificates import Authority
from dcn.settings.node import NodeSettings
from tests.node.support import PATIENT, address_of, reserve, tls_files


@pytest.fixture(autouse=True)
def _patient_with_a_busy_disk(monkeypatch):
    monkeypatch.setattr("dcn.node.state.SAVE_S", 60)


@pytest.fixture
def issue(tmp_path):
    """Makes a certificate and returns its folder."""
    authorities, folders = {}, []

    def make(id, role="node", *, fleet="ours", days=365):
        if fleet not in authorities:
            authorities[fleet] = Authority.create(tmp_path / f"ca-{fleet}")
        folders.append(tmp_path / f"certificate-{len(folders)}")
        authorities[fleet].issue(id, role, folders[-1], days=days)
        return folders[-1]

    return make


class Bench:
    """Starts nodes and simulated inverters, and stops them all afterwards."""

    def __init__(self):
        self.sockets, self.nodes, self.servers, self.plants = {}, [], [], {}
        self.addresses = {}

    def address(self, id):
        if id not in self.addresses:
            self.sockets[id] = reserve()
            self.addresses[id] = address_of(self.sockets[id])
        return self.addresses[id]

    def settings(self, id, neighbours=(), *, tls=None, protocol=PATIENT, **more):
        return NodeSettings(
            id=id,
            listen=self.address(id),
            neighbours=[{"id": each, "address": self.address(each)} for each in neighbours],
            tls=tls and tls_files(tls),
            protocol=protocol,
            **more,
        )

    async def battery(self, id, rated_kw=10):
        device = DeviceSettings(id=id, kind="battery", rated_kw=rated_kw, poll_s=0.1)
        self.plants[id] = Plant(device, time.monotonic(), 1000)
        self.servers.append(InverterServer({1: self.plants[id]}))
        await self.servers[-1].start()
        return device.model_copy(update={"address": f"127.0.0.1:{self.servers[-1].port}"})

    async def start(self, settings, **options):
        node = NodeRuntime(settings, sock=self.sockets.pop(settings.id, None), **options)
        await node.start()
        self.nodes.append(node)
        return node

    async def node(self, id, neighbours=(), **more):
        return await self.start(self.settings(id, neighbours, **more))

    async def close(self):
        # A clean stop lingers to tell the fleet, which only the tests of it need to wait for.
        await asyncio.gather(*(node.abort() for node in self.nodes))
        await asyncio.gather(*(node.stop() for node in self.nodes))
        for server in self.servers:
            await server.close()
        for sock in self.sockets.values():
            sock.close()
        assert not [node.pump.failure.result() for node in self.nodes if node.pump.failure.done()]


@pytest.fixture
async def bench():
    bench = Bench()
    yield bench
    await bench.close()
