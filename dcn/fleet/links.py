"""A fleet's links, from a table or a graph file, matched to its nodes."""

import math
from collections.abc import Collection
from pathlib import Path

from dcn.files.graphs import SUFFIXES, Item, Limits, Topology, read_topology
from dcn.files.tables.records import MAX_RECORDS, Schema, read_records
from dcn.files.tables.table import TableFile
from dcn.files.text import count, fault, hint, listing, quote, warn
from dcn.fleet.members import MAX_NODES, refuse_too_many
from dcn.fleet.model import Link
from dcn.settings.fields import node_id

MAX_DELAY_MS = 60_000

_YES = frozenset({"yes", "y", "true", "t", "1", "1.0", "x", "on"})
_NO = frozenset({"no", "n", "false", "f", "0", "0.0", "", "off", "none"})


def read_links(source: TableFile, nodes: Collection[str]) -> tuple[tuple[Link, ...], list[str]]:
    """The links, and any further nodes that a graph file declares."""
    path = source.file
    if path.suffix.lower() in SUFFIXES:
        topology = read_topology(path, source.encoding, Limits(MAX_NODES, MAX_RECORDS))
        return _from_graph(path, topology, nodes)
    schema = Schema(
        required=("from", "to"),
        optional=("one_way", "delay_ms"),
        numeric=frozenset({"delay_ms"}),
        is_row=lambda cells: cells[0] in nodes or (cells[1] in nodes and " " not in cells[0]),
        aliases={"source": "from", "target": "to", "from_node": "from", "to_node": "to"},
    )
    links = []
    for line, values in read_records(source, schema):
        ends = [_known(path, line, str(values[end]), nodes) for end in ("from", "to")]
        if ends[0] == ends[1]:
            raise fault(path, line, f"node {quote(ends[0])} is linked to itself")
        links.append(_link(path, Item(line, values), ends, directed=False))
    return _merge(links), []


def _known(path: Path, line: int | None, name: str, nodes: Collection[str]) -> str:
    if name not in nodes:
        cause = f"link to {quote(name)}, which is not a node of the fleet{hint(name, nodes)}"
        raise fault(path, line, cause)
    return name


def _link(path: Path, item: Item, ends: list[str], *, directed: bool) -> Link:
    flag = str(item.values.get("one_way", item.values.get("directed", directed)))
    if flag.lower() not in _YES | _NO:
        raise fault(path, item.line, f"one_way must be yes, no or empty, not {quote(flag)}")
    given = item.values.get("delay_ms")
    try:
        delay_ms = None if given in (None, "") else float(str(given))
    except ValueError:
        delay_ms = math.nan
    if delay_ms is not None and not 0 <= delay_ms <= MAX_DELAY_MS:
        cause = f"delay_ms must be a number from 0 to {MAX_DELAY_MS:,}, not {quote(given)}"
        raise fault(path, item.line, cause)
    return Link(ends[0], ends[1], flag.lower() in _YES, delay_ms)


def _from_graph(
    path: Path, topology: Topology, nodes: Collection[str]
) -> tuple[tuple[Link, ...], list[str]]:
    names = _names(path, topology.nodes, nodes)
    relays = [name for name in names.values() if name not in nodes]
    refuse_too_many(path, None, len(nodes) + len(relays))
    if names and len(relays) == len(names):
        raise fault(
            path,
            None,
            f"none of its nodes ({listing(relays, 3)}) has a device: "
            f"the devices are at {listing(nodes, 3)}",
        )
    links, loops = [], 0
    for edge in topology.edges:
        ids = [_text(path, edge, end) for end in ("source", "target")]
        ends = [names.get(each) or _known(path, edge.line, each, nodes) for each in ids]
        if ends[0] == ends[1]:
            loops += 1
        else:
            links.append(_link(path, edge, ends, directed=topology.directed))
    if loops:
        warn(path, None, f"skipped {count(loops, 'edge')} from a node to itself")
    if relays:
        warn(path, None, f"nodes with no device only relay: {listing(relays, 3)}")
    return _merge(links), relays


def _text(path: Path, item: Item, key: str) -> str:
    """An id as text, so that 7, 7.0 and "7" are one node."""
    value = item.values.get(key)
    if value is None:
        raise fault(path, item.line, f"{'a node' if key == 'id' else 'an edge'} has no {key}")
    try:
        return node_id(int(value) if isinstance(value, float) and value.is_integer() else value)
    except ValueError as error:
        raise fault(path, item.line, f"{key}: {error}") from None


def _names(path: Path, declared: list[Item], nodes: Collection[str]) -> dict[str, str]:
    """By id, the name in the fleet. Many tools number the nodes and put the name in a label."""
    items: dict[str, list[Item]] = {}
    for item in declared:
        items.setdefault(_text(path, item, "id"), []).append(item)
    repeated = {name: each for name, each in items.items() if len(each) > 1}
    names = _by_label(path, items, nodes) or {name: name for name in items}
    if repeated:
        line = next(iter(repeated.values()))[1].line
        warn(path, line, f"nodes that are listed more than once count once: {listing(repeated, 3)}")
    return names


def _label(item: Item, key: str) -> str:
    value = item.values.get(key)
    return "" if value is None else str(value).strip()


def _by_label(
    path: Path, items: dict[str, list[Item]], nodes: Collection[str]
) -> dict[str, str] | None:
    by_id = sum(name in nodes for name in items)
    for key in ("label", "name"):
        labelled = {
            name: {_label(item, key): item for item in each} for name, each in items.items()
        }
        labels = {label for each in labelled.values() for label in each} - {""}
        matching = sum(label in nodes for label in labels)
        for name, each in labelled.items():
            each.pop("", None)
            if len(each) > 1 and matching > by_id:
                cause = f"node {quote(name)} is listed with the {key}s {listing(each, 3)}"
                line = list(each.values())[1].line
                raise fault(path, line, f"{cause}: keep one, or give each its own id")
        unique = len(labels) == len(items) and all(len(each) == 1 for each in labelled.values())
        if matching and matching >= by_id and unique:
            return {name: _text(path, each.popitem()[1], key) for name, each in labelled.items()}
        if matching > by_id:
            cause = f"the nodes' {key}s repeat or are missing, so name the fleet's nodes by id"
            raise fault(path, None, cause)
    return None


def _merge(links: list[Link]) -> tuple[Link, ...]:
    """Repeats become one link with the least delay; a two-way link takes in one-way ones."""
    two_way = {frozenset((link.source, link.target)) for link in links if not link.one_way}
    merged: dict[object, Link] = {}
    for link in links:
        pair = frozenset((link.source, link.target))
        key = pair if pair in two_way else (link.source, link.target)
        first = merged.get(key, link)
        delays = [each.delay_ms for each in (first, link) if each.delay_ms is not None]
        merged[key] = Link(first.source, first.target, key is not pair, min(delays, default=None))
    return tuple(merged.values())
