"""Released and new nodes in one ring, each a process, with TLS and the release's own bundles.

The inverters are served from here, so the totals are what they really give.
"""

import contextlib
import json
import re
import signal
import time

import pytest

from benchmarks.release import COMMIT
from dcn.devices.settings import DeviceSettings
from dcn.plant.physics import Plant
from dcn.plant.server import InverterServer
from dcn.protocol.settings import ProtocolSettings
from dcn.provision.certificates import Authority
from tests.node.support import Operator, until
from tests.release.rig import TODAY, free_ports, unpack_release

RATED_KW = {"a": 10, "b": 20, "c": 30, "d": 15, "e": 25}
"""In the order of the ring. `a` is the command node."""
LEASE_S = 3


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    version = unpack_release(tmp_path_factory.mktemp("release"))
    if version is None:
        pytest.skip(f"git cannot give commit {COMMIT}: this is not a full clone")
    return version


class Ring:
    def __init__(self, folder, stack):
        self.folder, self.stack = folder, stack
        self.plants, self.processes = {}, {}
        self.addresses = {
            id: f"127.0.0.1:{port}" for id, port in zip(RATED_KW, free_ports(5), strict=True)
        }

    async def provision(self, release):
        devices = ["node,device,kind,rated_kw,address,poll_s"]
        for id, rated_kw in RATED_KW.items():
            device = DeviceSettings(id=id, kind="battery", rated_kw=rated_kw)
            self.plants[id] = Plant(device, time.monotonic(), 0)
            server = InverterServer({1: self.plants[id]})
            await server.start()
            self.stack.push_async_callback(server.close)
            devices.append(f"{id},{id},battery,{rated_kw},127.0.0.1:{server.port},0.2")
        tables = {
            "devices.csv": devices,
            "nodes.csv": ["node,address", *map(",".join, self.addresses.items())],
            "links.csv": ["from,to", "a,b", "b,c", "c,d", "d,e", "e,a"],
            "fleet.toml": [
                *(f'{name} = "{name}.csv"' for name in ("devices", "nodes", "links")),
                f'command_nodes = ["a"]\n[protocol]\nlease_s = {LEASE_S}',
            ],
        }
        for name, lines in tables.items():
            (self.folder / name).write_text("\n".join(lines) + "\n")
        await release.run(self.folder, "-m", "dcn", "provision", "fleet.toml", "--out", "out")
        # One site has been replaced since, so every ca.pem has a list of the revoked.
        out = self.folder / "out"
        authority = Authority.load(out / "ca")
        authority.revoke("c", "node")
        authority.issue("c", "node", out / "nodes/c")
        for bundle in (out / "aggregator", *out.glob("nodes/*")):
            authority.share(bundle)
        for file in self.folder.glob("out/nodes/*/node.toml"):
            file.write_text(re.sub(r"health = .*\n", "", file.read_text()))

    async def start(self, id, version):
        running = version.running(self.folder, "-m", "dcn", "run", f"out/nodes/{id}/node.toml")
        self.processes[id] = await self.stack.enter_async_context(running)

    def operator(self):
        protocol, keys = ProtocolSettings(lease_s=LEASE_S), self.folder / "out/aggregator"
        return Operator({"a": self.addresses["a"]}, len(RATED_KW), protocol, keys)

    async def gives(self, power_kw, operator, *, without=""):
        """Each living node gives its share, a dead one nothing, and the aggregator says so."""
        ratings_kw = {id: 0 if id == without else kw for id, kw in RATED_KW.items()}
        level = power_kw / sum(ratings_kw.values())

        def is_so():
            now, status = time.monotonic(), operator.status()
            off_kw = [
                self.plants[id].read(now).output_kw - level * kw for id, kw in ratings_kw.items()
            ]
            return (
                max(map(abs, off_kw)) < 0.05
                and status.settled
                and status.nodes == len(RATED_KW) - len(without)
                and status.dispatched_kw == pytest.approx(power_kw, abs=0.05)
            )

        await until(is_so, 60)


@pytest.mark.parametrize("released", ["ace", "bd"])
async def test_a_mixed_fleet_meets_commands_and_outlives_a_death_of_each_kind(
    release, tmp_path, released
):
    versions = {id: release if id in released else TODAY for id in RATED_KW}
    async with contextlib.AsyncExitStack() as stack:
        ring = Ring(tmp_path, stack)
        await ring.provision(release)
        for id, version in versions.items():
            await ring.start(id, version)
        operator = await stack.enter_async_context(ring.operator())
        await operator.send(40)
        await ring.gives(40, operator)

        # A stopped process is silent, as in a power cut. `c` must find its way round the ring.
        ring.processes["b"].send_signal(signal.SIGSTOP)
        await ring.gives(40, operator, without="b")
        ring.processes["b"].kill()
        await ring.start("b", versions["b"])
        await operator.send(-30)
        await ring.gives(-30, operator)

        ring.processes["e"].kill()
        await ring.gives(-30, operator, without="e")
        config = ("--config", "out/aggregator/aggregator.toml")
        sent = await release.run(tmp_path, "-m", "aggregator", "send", "60kW", "--json", *config)
        assert json.loads(sent)["command_kw"] == 60
        await ring.gives(60, operator, without="e")


async def test_the_release_runs_from_its_own_source(release, tmp_path):
    where = await release.run(tmp_path, "-c", "import dcn; print(dcn.__file__)")
    assert where.startswith(str(release.source))
