"""What `dcn check` tells of a fleet: its size, range, diameter and single points of failure."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from dcn.devices.maps.register_map import load_for
from dcn.devices.settings import DeviceSettings
from dcn.fleet.graph import QUICK_EFFORT, Graph, WeakPoint, distances
from dcn.fleet.model import Fleet, FleetNode


@dataclass(frozen=True, slots=True)
class Survey:
    nodes: int
    relays: int
    command_nodes: tuple[str, ...]
    devices: dict[str, int]
    """By kind."""
    simulated_devices: int
    links: int
    one_way_links: int
    min_kw: float
    max_kw: float
    """In full sun, within the sites' limits."""
    max_without_sun_kw: float
    diameter: int
    diameter_exact: bool
    farthest_hops: int
    """From the nearest command node, over the links that the weights use."""
    weights: str
    sharing: str
    weak_points: list[WeakPoint]


def check_register_maps(devices: Iterable[DeviceSettings], lease_s: float) -> None:
    """Refuse now what a node would refuse as it starts."""
    alike = {(d.register_map, d.min_kw, d.rated_kw, d.write_function): d for d in devices}
    for device in alike.values():
        if device.register_map is not None:
            load_for(device, device.register_map, lease_s)


def survey(fleet: Fleet) -> Survey:
    whole = Graph.of(fleet)
    used = Graph.of(fleet, one_way_links=False) if fleet.protocol.weights == "tree" else whole
    diameter = whole.diameter(5 * QUICK_EFFORT)
    nodes, devices = fleet.nodes.values(), fleet.devices

    def within_limits(node: FleetNode, power_kw: float) -> float:
        site = node.site
        most = math.inf if site.export_limit_kw is None else site.export_limit_kw
        least = -math.inf if site.import_limit_kw is None else -site.import_limit_kw
        return min(max(power_kw, least), most)

    return Survey(
        nodes=len(nodes),
        relays=sum(not node.devices for node in nodes),
        command_nodes=fleet.command_nodes,
        devices=dict(Counter(str(device.kind) for device in devices).most_common()),
        simulated_devices=sum(device.address is None for device in devices),
        links=len(fleet.links),
        one_way_links=sum(link.one_way for link in fleet.links),
        min_kw=math.fsum(within_limits(n, sum(d.min_kw for d in n.devices)) for n in nodes),
        max_kw=math.fsum(within_limits(n, sum(d.rated_kw for d in n.devices)) for n in nodes),
        max_without_sun_kw=math.fsum(
            within_limits(n, sum(d.rated_kw for d in n.devices if d.kind != "pv")) for n in nodes
        ),
        diameter=diameter.hops,
        diameter_exact=diameter.exact,
        farthest_hops=max(distances(used.forward, used.command)),
        weights=fleet.protocol.weights,
        sharing=fleet.protocol.sharing,
        weak_points=used.weak_points(),
    )
