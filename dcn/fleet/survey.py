"""What `dcn check` tells of a fleet: its size, range, diameter, lease and weak points."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from dcn.devices.profiles import layout_for
from dcn.devices.settings import DeviceSettings
from dcn.fleet.crossing import find_crossing
from dcn.fleet.graph import QUICK_EFFORT, Graph, WeakPoint, distances
from dcn.fleet.model import Fleet, FleetNode
from dcn.protocol.settings import needed_lease_s

_PROBE_MS = 1000.0
"""Any delay will do to count the hops of a crossing."""


@dataclass(frozen=True, slots=True)
class Timing:
    """Whether the lease suits the links. With no delay given, the first five are None."""

    lease_needed_s: float | None
    crossing_s: float | None
    """The longest fastest path between two nodes, after the loss of one if that is longer."""
    crossing_whole_s: float | None
    crossing_without: str | None
    """The node whose loss gives `crossing_s`."""
    link_delay_ms: float | None
    """What was taken for the links that state no delay, if there are any."""
    crossing_exact: bool
    """If not, the whole fleet's is an upper bound, or only the likeliest losses were tried."""
    lease_s: float
    slowest_link_ms: float | None
    """With no delay given: the most that every link may take under this lease."""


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
    """In full sun, within the sites' limits, and with no other load."""
    max_without_sun_kw: float
    diameter: int
    diameter_exact: bool
    farthest_hops: int
    """From the nearest command node, over the links that the weights use."""
    weights: str
    sharing: str
    measure: str
    metered_nodes: int
    weak_points: list[WeakPoint]


def check_register_maps(devices: Iterable[DeviceSettings], lease_s: float) -> None:
    """Refuse now what a node would refuse as it starts."""
    alike = {
        (d.register_map, d.profile, d.kind, d.min_kw, d.rated_kw, d.write_function): d
        for d in devices
    }
    for device in alike.values():
        layout_for(device, lease_s)


def time_fleet(fleet: Fleet, link_delay_ms: float | None) -> Timing:
    """Links that state no delay get `link_delay_ms`, or else the longest that is stated."""
    lease_s = fleet.protocol.lease_s
    stated_ms = [link.delay_ms for link in fleet.links if link.delay_ms is not None]
    usual_ms = max(stated_ms, default=None) if link_delay_ms is None else link_delay_ms
    found = find_crossing(fleet, _PROBE_MS if usual_ms is None else usual_ms)
    exact = found.exact and found.every_loss_tried
    if usual_ms is None and found.worst_s:
        slowest_ms = _PROBE_MS * lease_s / needed_lease_s(found.worst_s)
        return Timing(
            None, None, None, None, None, exact, lease_s, math.floor(10 * slowest_ms) / 10
        )
    taken_ms = usual_ms if len(stated_ms) < len(fleet.links) else None
    crossing = (found.worst_s, found.whole_s, found.without)
    return Timing(needed_lease_s(found.worst_s), *crossing, taken_ms, exact, lease_s, None)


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
        measure=fleet.protocol.measure,
        metered_nodes=sum(any(d.kind == "meter" for d in node.devices) for node in nodes),
        weak_points=used.weak_points(),
    )
