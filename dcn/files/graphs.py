"""Graph files as lists of nodes and edges: GraphML, GML and node-link JSON.

They are read here and not by networkx, which a base install lacks, which refuses the repeated
edges and labels of published topologies, and which cannot name a line.
"""

import html
import json
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from xml.parsers import expat

from dcn.files.text import MEGABYTE, decode, fault, quote, read_bytes

MAX_GRAPH_BYTES = 100 * MEGABYTE
SUFFIXES = (".graphml", ".xml", ".gml", ".json")

_GML_TOKEN = re.compile(r'\n|"[^"]*"|#[^\n]*|[\[\]]|[^\s\[\]"]+|"')


@dataclass(slots=True)
class Item:
    """A node or an edge."""

    line: int | None
    values: dict[str, Any] = field(default_factory=dict)


@dataclass(slots=True)
class Topology:
    directed: bool = False
    nodes: list[Item] = field(default_factory=list)
    """Each has `id`, and may have `label`."""
    edges: list[Item] = field(default_factory=list)
    """Each has `source` and `target`, and may have `directed`, `one_way` and `delay_ms`."""


class Limits(NamedTuple):
    nodes: int = sys.maxsize
    edges: int = sys.maxsize


_NO_LIMITS = Limits()


class _Tally:
    """Counts while a file is parsed, so that one that is too big is refused early."""

    def __init__(self, path: Path, limits: Limits) -> None:
        self._path, self._limits = path, limits
        self._ids: set[str] = set()
        self._edges = 0

    def add(self, kind: str, values: dict[str, Any], line: int | None = None) -> None:
        if kind == "edge":
            self._edges += 1
        else:
            # A node with no id is a fault of its own, but must not be free.
            self._ids.add(str(values.get("id", len(self._ids))))
        for found, limit, what in (
            (len(self._ids), self._limits.nodes, "nodes"),
            (self._edges, self._limits.edges, "edges"),
        ):
            if found > limit:
                raise fault(self._path, line, f"the graph is over the limit of {limit:,} {what}")


def read_topology(path: Path, encoding: str | None = None, limits: Limits = _NO_LIMITS) -> Topology:
    data = read_bytes(path, MAX_GRAPH_BYTES)
    if declared := re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)", data):
        # If these bytes spell the declaration, they are not the UTF-16 that it may claim.
        name = declared[1].decode().lower()
        encoding = encoding or (None if name.startswith("utf") else name)
    text = decode(path, data, encoding)[0]
    if not text.strip():
        raise fault(path, None, "the file is empty")
    reader = {".gml": _gml, ".json": _node_link}.get(path.suffix.lower(), _graphml)
    return reader(path, text, limits)


def _graphml(path: Path, text: str, limits: Limits) -> Topology:
    topology, tally = Topology(), _Tally(path, limits)
    parser = expat.ParserCreate(namespace_separator=" ")
    body = text.lstrip()
    skipped = text.count("\n", 0, len(text) - len(body))
    names: dict[str, str] = {}
    inside: list[tuple[str, dict[str, str], Item | None]] = []
    defaults: dict[str, Any] = {}
    characters: list[str] = []

    def start(name: str, attributes: dict[str, str]) -> None:
        tag, line = name.rpartition(" ")[2], parser.CurrentLineNumber + skipped
        item = inside[-1][2] if inside else None
        if not inside and tag != "graphml":
            raise fault(path, line, f"this is not GraphML: it starts with {quote(tag)}")
        if tag == "hyperedge":
            raise fault(path, line, "a hyperedge is not a link: give an edge for each pair")
        if tag == "key":
            names[attributes.get("id", "")] = attributes.get("attr.name", "")
        elif tag == "graph":
            topology.directed = attributes.get("edgedefault") == "directed"
        elif tag in ("node", "edge"):
            item = Item(line, (defaults if tag == "edge" else {}) | attributes)
            tally.add(tag, attributes, line)
            (topology.nodes if tag == "node" else topology.edges).append(item)
        inside.append((tag, attributes, item))
        characters.clear()

    def end(_: str) -> None:
        tag, attributes, item = inside.pop()
        content = "".join(characters).strip()
        if tag == "default":
            defaults[inside[-1][1].get("attr.name", "")] = content
        elif tag == "data" and item is not None:
            name = names.get(attributes.get("key", ""))
            if name in ("label", "name", "one_way", "delay_ms"):
                item.values[name] = content
        elif tag == "NodeLabel" and item is not None and content:
            # Where yEd keeps the name that its user typed.
            item.values.setdefault("label", content)

    def entity(*_: object) -> None:
        raise fault(path, parser.CurrentLineNumber + skipped, "XML entities are not supported")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.EntityDeclHandler = characters.append, entity
    try:
        parser.Parse(body, True)
    except expat.ExpatError as error:
        cause = f"not valid XML: {expat.ErrorString(error.code)}"
        raise fault(path, error.lineno + skipped, cause) from None
    return topology


def _gml_tokens(text: str) -> Iterator[tuple[int, str]]:
    line = 1
    for match in _GML_TOKEN.finditer(text):
        token = match[0]
        if token[0] not in "\n#":
            yield line, token
        line += token.count("\n")


def _gml(path: Path, text: str, limits: Limits) -> Topology:
    topology, tally = Topology(), _Tally(path, limits)
    inside: list[tuple[str, Item]] = []
    tokens = _gml_tokens(text)
    seen = False
    for line, token in tokens:
        if token == "]" and inside:
            key, item = inside.pop()
            if len(inside) == 1 and key in ("node", "edge"):
                tally.add(key, item.values, item.line)
            continue
        key, value = token.lower(), next(tokens, (line, "]"))[1]
        if not re.fullmatch(r"[^\W\d]\w*", key) or value in ("]", '"'):
            raise fault(path, line, f"not valid GML: expected a key and a value at {quote(token)}")
        in_graph = len(inside) == 1 and inside[0][0] == "graph"
        if value == "[":
            inside.append((key, Item(line)))
            seen = seen or key == "graph"
            if in_graph and key in ("node", "edge"):
                (topology.nodes if key == "node" else topology.edges).append(inside[-1][1])
        elif in_graph and key == "directed":
            topology.directed = value.strip('"') == "1"
        elif inside:
            inside[-1][1].values[key] = html.unescape(value.strip('"'))
    if inside:
        raise fault(path, inside[-1][1].line, "not valid GML: this [ is never closed")
    if not seen:
        raise fault(path, None, "not valid GML: there is no graph [ ... ]")
    return topology


def _node_link(path: Path, text: str, limits: Limits) -> Topology:
    parsed, listed = _Tally(path, limits), _Tally(path, limits)

    def counted(values: dict[str, Any]) -> dict[str, Any]:
        """The parser does not say which list an object is in, but its keys do."""
        if "source" in values and "target" in values:
            parsed.add("edge", values)
        elif "id" in values or "node_id" in values:
            # Mesh maps call it node_id.
            values.setdefault("id", values.get("node_id"))
            parsed.add("node", values)
        return values

    try:
        data = json.loads(text, object_hook=counted)
    except json.JSONDecodeError as error:
        raise fault(path, error.lineno, f"not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise fault(path, None, "a value is too long or nested too deeply") from None
    data = data if isinstance(data, dict) else {}
    nodes, edges = data.get("nodes", []), data.get("links", data.get("edges"))
    if not (isinstance(nodes, list) and isinstance(edges, list)):
        raise fault(path, None, 'not node-link JSON: it needs the lists "nodes" and "links"')
    topology = Topology(directed=data.get("directed") in (True, "true"))
    for index, node in enumerate(nodes):
        values = node if isinstance(node, dict) else {"id": node}
        # D3's links count the nodes from 0 when those have no ids.
        topology.nodes.append(Item(None, {"id": index} | values))
        listed.add("node", topology.nodes[-1].values)
    for number, edge in enumerate(edges, 1):
        if not isinstance(edge, dict):
            raise fault(path, None, f'link {number} must be an object with "source" and "target"')
        topology.edges.append(Item(None, edge))
    return topology
