"""Everything around a local fleet's nodes: inverters, links, and the settings that reach them.

It lives in the testbed's own process, so the inverters outlast any node, as real ones do.
"""

import asyncio
import math
import random
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from time import monotonic

from dcn.devices.settings import DeviceSettings
from dcn.fleet.member_settings import aggregator_settings, node_settings
from dcn.fleet.model import Fleet, Scenario
from dcn.plant.physics import OnChange, Plant
from dcn.plant.premises import Meter
from dcn.plant.server import InverterServer
from dcn.settings.aggregator import AggregatorSettings, ServiceSettings
from dcn.settings.links import TlsSettings
from dcn.settings.node import NodeSettings, unplugged
from dcn.testbed.grounds import Grounds
from dcn.testbed.live.proxy import LOOPBACK, Delay, Proxy

AGGREGATOR = "@aggregator"
"""Names the aggregator's end of a link. No node's id starts with @."""

_UNITS_PER_SERVER = 247


@dataclass(frozen=True, slots=True)
class Network:
    """Asks for a proxy on every link, the aggregator's too."""

    delay_ms: tuple[float, float] = (0.0, 0.0)
    """One way. A link's own `delay_ms` overrides it."""
    seed: int = 0


class Rig:
    grounds: Grounds

    def __init__(self, fleet: Fleet, ports: Mapping[str, int], network: Network | None) -> None:
        """`ports` are where the nodes listen. With no `network` they dial each other directly."""
        self.fleet = fleet
        self.plants: dict[str, Plant] = {}
        self.places: dict[str, tuple[int, int]] = {}
        """Each device's port and unit."""
        self.proxies: dict[tuple[str, str], Proxy] = {}
        """By who dials, and whom."""
        self.tls: dict[str, TlsSettings] = {}
        self._ports, self._network = ports, network
        self._servers: list[InverterServer] = []

    async def start(
        self, scenario: Scenario | None = None, on_change: OnChange | None = None
    ) -> None:
        """With no `scenario`, the sun is full and each site has its `load_kw`."""
        self.grounds = Grounds(
            scenario or Scenario(self.fleet, math.inf),
            monotonic(),
            on_change,
            seed=0 if self._network is None else self._network.seed,
            as_simulated=unplugged,
        )
        self.plants.update(self.grounds.plants)
        for site in self.grounds.sites.values():
            sources: list[Plant | Meter] = [*site.plants.values(), *site.meters.values()]
            for first in range(0, len(sources), _UNITS_PER_SERVER):
                units = dict(enumerate(sources[first:][:_UNITS_PER_SERVER], 1))
                server = InverterServer(units)
                await server.start()
                self._servers.append(server)
                for unit, source in units.items():
                    self.places[source.device.id] = (server.port, unit)
        if self._network is not None:
            await self._start_proxies(self._network)

    async def close(self) -> None:
        for proxy in self.proxies.values():
            proxy.close()
        await asyncio.gather(*(server.close() for server in self._servers))

    def secure(self, folder: Path) -> None:
        """Issue every member a certificate from an authority that is made in `folder`."""
        from dcn.provision import certificates

        authority = certificates.Authority.create(folder)
        for number, member in enumerate([AGGREGATOR, *self.fleet.nodes]):
            if member == AGGREGATOR:
                own = folder / "aggregator"
                authority.issue("aggregator", "aggregator", own)
            else:
                own = folder / f"node-{number}"
                authority.issue(member, "node", own)
            self.tls[member] = TlsSettings(
                ca=own / certificates.CA_FILE,
                certificate=own / certificates.CERTIFICATE_FILE,
                key=own / certificates.KEY_FILE,
            )

    def proxy(self, a: str, b: str) -> Proxy:
        return self.proxies.get((a, b)) or self.proxies[b, a]

    def total_kw(self) -> float:
        """What answers the command."""
        for site in self.grounds.sites.values():
            site.advance(monotonic())
        meters = self.grounds.meters
        return sum((self.plants.get(n) or meters[n]).output_kw for n in sorted(self.fleet.measured))

    def devices(self, node_id: str) -> list[DeviceSettings]:
        """A node's devices, at their simulators."""
        placed = []
        for device in self.fleet.nodes[node_id].devices:
            port, unit = self.places[device.id]
            place = {"address": f"{LOOPBACK}:{port}", "unit": unit}
            placed.append(unplugged(device).model_copy(update=place))
        return placed

    def node_settings(self, node_id: str) -> NodeSettings:
        return node_settings(
            self.fleet,
            node_id,
            partial(self._address_to_dial, node_id),
            listen=f"{LOOPBACK}:{self._ports[node_id]}",
            devices=self.devices(node_id),
            tls=self.tls.get(node_id),
        )

    def aggregator_settings(self, service: ServiceSettings) -> AggregatorSettings:
        reach = partial(self.address, AGGREGATOR)
        return aggregator_settings(self.fleet, reach, tls=self.tls.get(AGGREGATOR), service=service)

    def address(self, caller: str, node_id: str) -> str:
        proxy = self.proxies.get((caller, node_id))
        return f"{LOOPBACK}:{self._ports[node_id]}" if proxy is None else proxy.address

    def _address_to_dial(self, caller: str, node_id: str) -> str | None:
        """None if the other end dials, so that no connection goes round the proxy."""
        return None if (node_id, caller) in self.proxies else self.address(caller, node_id)

    async def _start_proxies(self, network: Network) -> None:
        rng = random.Random(network.seed)

        def draw(low_ms: float, high_ms: float) -> Delay:
            return partial(rng.uniform, low_ms / 1000, high_ms / 1000)

        usual = draw(*network.delay_ms)
        delays: dict[tuple[str, str], Delay] = {}
        for link in self.fleet.links:
            delay = usual if link.delay_ms is None else draw(link.delay_ms, link.delay_ms)
            delays[link.source, link.target] = delay
            delays.setdefault((link.target, link.source), delay)
        for (a, b), there in delays.items():
            if a < b:  # Of two neighbours, only the lower id is given an address.
                self.proxies[a, b] = Proxy(self._ports[b], there, delays[b, a])
        for node_id in self.fleet.command_nodes:
            self.proxies[AGGREGATOR, node_id] = Proxy(self._ports[node_id], usual, usual)
        for proxy in self.proxies.values():
            await proxy.start()
