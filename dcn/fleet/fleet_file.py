"""fleet.toml, and the checks that need the whole fleet."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from pydantic import Field

from dcn.files.sections import Section
from dcn.files.tables.table import TableFile
from dcn.files.text import count, fault, hint, listing, quote
from dcn.fleet.graph import Graph
from dcn.fleet.links import read_links
from dcn.fleet.members import read_members
from dcn.fleet.model import Fleet, FleetNode
from dcn.protocol.settings import MAX_COMMAND_NODES, ProtocolSettings
from dcn.settings.fields import FORMAT_VERSION, NodeId, Version
from dcn.settings.kinds import open_settings


class FleetFile(Section):
    version: Version = FORMAT_VERSION
    devices: TableFile
    nodes: TableFile | None = None
    links: TableFile
    command_nodes: list[NodeId] = Field(min_length=1, max_length=MAX_COMMAND_NODES)
    protocol: ProtocolSettings = ProtocolSettings()


def read_fleet(path: Path | str, overrides: Mapping[str, object]) -> Fleet:
    """`overrides` are valid `[protocol]` settings that take the place of the file's."""
    file = open_settings(path, "fleet")
    settings = file.validate(FleetFile)
    for key, table in settings:
        if isinstance(table, TableFile):
            file.require(table.file, key)
    nodes = read_members(settings.devices, settings.nodes)
    links, relays = read_links(settings.links, nodes)
    nodes |= {name: FleetNode(name) for name in relays}
    for index, name in enumerate(settings.command_nodes):
        if name not in nodes:
            cause = f"command node {quote(name)} is not a node of the fleet{hint(name, nodes)}"
            raise file.fault(("command_nodes", index), cause)
        if name in settings.command_nodes[:index]:
            raise file.fault(("command_nodes", index), f"duplicate command node {quote(name)}")
    protocol = settings.protocol.model_copy(update=overrides)
    fleet = Fleet(nodes, links, tuple(settings.command_nodes), protocol)
    graph = Graph.of(fleet)
    _check_connected(settings.links.file, fleet, graph)
    hops, at_least = graph.diameter()
    if protocol.diameter is None:
        return replace(fleet, protocol=protocol.model_copy(update={"diameter": max(hops, 1)}))
    if protocol.diameter < at_least:
        raise file.fault(
            ("protocol", "diameter"),
            f"diameter is {protocol.diameter}, but some nodes are {at_least} hops apart: "
            "raise it, or leave it out",
        )
    return fleet


def _check_connected(path: Path, fleet: Fleet, graph: Graph) -> None:
    origin = quote(fleet.command_nodes[0])

    def named(lost: list[str]) -> str:
        return f"{count(len(lost), 'node')} ({listing(lost, 4)})"

    either_way = [a + b for a, b in zip(graph.forward, graph.backward, strict=True)]
    if lost := graph.unreached(either_way):
        cause = f"the fleet is not connected: no links lead from {origin} to {named(lost)}"
        raise fault(path, None, cause)
    if not graph.directed:
        return
    one_way = "the fleet is not strongly connected: along its one-way links,"
    if lost := graph.unreached(graph.forward):
        raise fault(path, None, f"{one_way} {origin} cannot reach {named(lost)}")
    if lost := graph.unreached(graph.backward):
        raise fault(path, None, f"{one_way} {named(lost)} cannot reach {origin}")
    two_way = Graph.of(fleet, one_way_links=False)
    if fleet.protocol.weights == "tree" and (lost := two_way.unreached(two_way.forward)):
        raise fault(
            path,
            None,
            f"two-way links do not connect {origin} to {named(lost)}, and tree weights need them: "
            'set weights = "uniform" under [protocol], or pass --weights uniform',
        )
