"""From a fleet to the settings of one member. Of other sites, each gets only where to dial.

Provisioning and the live testbed differ only in where things are, which the caller says.
"""

from collections.abc import Callable, Iterable

from dcn.devices.settings import DeviceSettings
from dcn.fleet.model import Fleet
from dcn.protocol.settings import ProtocolSettings
from dcn.settings.aggregator import AggregatorSettings, CommandNodeSettings, ServiceSettings
from dcn.settings.links import NeighbourSettings, TlsSettings
from dcn.settings.node import NodeSettings


def node_settings(
    fleet: Fleet,
    id: str,
    address_of: Callable[[str], str | None],
    *,
    listen: str,
    devices: Iterable[DeviceSettings],
    tls: TlsSettings | None,
    health: str | None = None,
) -> NodeSettings:
    """`address_of` says where it dials a neighbour. `devices` are its own, as it reaches them."""
    node, devices = fleet.nodes[id], list(devices)
    sees_load = any(each.kind == "meter" and each.address is None for each in devices)
    # Sorted, so that reordering a spreadsheet's rows changes no node's settings.
    return NodeSettings(
        id=id,
        listen=listen,
        health=health,
        command_node=id in fleet.command_nodes,
        tls=tls,
        protocol=_protocol(fleet),
        site=node.site,
        load_kw=node.load_kw if sees_load else 0.0,
        neighbours=[
            NeighbourSettings(id=peer, address=address_of(peer), direction=direction)
            for peer, direction in sorted(fleet.neighbours(id).items())
        ],
        devices=sorted(devices, key=lambda device: device.id),
    )


def aggregator_settings(
    fleet: Fleet,
    address_of: Callable[[str], str],
    *,
    tls: TlsSettings | None,
    service: ServiceSettings | None = None,
) -> AggregatorSettings:
    return AggregatorSettings(
        nodes=len(fleet.nodes),
        tls=tls,
        protocol=_protocol(fleet),
        service=service or ServiceSettings(),
        command_nodes=[
            CommandNodeSettings(id=id, address=address_of(id)) for id in fleet.command_nodes
        ],
    )


def _protocol(fleet: Fleet) -> ProtocolSettings:
    if fleet.protocol.weights == "uniform":
        return fleet.protocol
    # Tree weights do without D, and with it one new site could change every node's settings.
    return fleet.protocol.model_copy(update={"diameter": None})
