"""Seeded fleets of any size, shaped like the paper's: neighbourhoods with few ties between them."""

import csv
import io
import random
from dataclasses import replace

from dcn.devices.settings import DeviceSettings
from dcn.files.toml_file import dumps
from dcn.fleet.graph import Graph
from dcn.fleet.model import Fleet, FleetNode, Link
from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.sharing import Kind
from dcn.settings.fields import FORMAT_VERSION

NEIGHBOURHOOD = 10
_CHORDS_PER_NODE = 0.75
_SECOND_TIE_CHANCE = 0.15
_IRRADIANCE = 800


def generate_fleet(nodes: int, seed: int) -> Fleet:
    """Each neighbourhood is a ring with chords, tied to one earlier neighbourhood or to two."""
    draw = random.Random(seed)
    digits = max(3, len(str(nodes)))
    names = [f"n{number:0{digits}}" for number in range(1, nodes + 1)]
    pairs: set[tuple[int, int]] = set()
    for first in range(0, nodes, NEIGHBOURHOOD):
        members = range(first, min(first + NEIGHBOURHOOD, nodes))
        pairs |= {(a, a + 1) for a in members[:-1]}
        if len(members) > 2:
            pairs.add((members[0], members[-1]))
        chords = [(a, b) for a in members for b in members if a < b and (a, b) not in pairs]
        pairs.update(draw.sample(chords, min(len(chords), int(_CHORDS_PER_NODE * len(members)))))
        for _ in range(1 + (draw.random() < _SECOND_TIE_CHANCE) if first else 0):
            pairs.add((draw.randrange(first), draw.choice(members)))
    fleet = Fleet(
        nodes={name: FleetNode(name, _devices(name, draw)) for name in names},
        links=tuple(Link(names[a], names[b]) for a, b in sorted(pairs)),
        command_nodes=tuple(names[:2]),
    )
    diameter = max(Graph.of(fleet).diameter().hops, 1)
    return replace(fleet, protocol=ProtocolSettings(diameter=diameter))


def _devices(node: str, draw: random.Random) -> tuple[DeviceSettings, ...]:
    """About the mix of the paper's Table I: mostly homes, and a few commercial sites."""
    pick = draw.random()
    kinds: list[Kind] = ["pv"] if pick < 0.72 else ["battery"] if pick < 0.86 else ["pv", "battery"]
    large = draw.random() < 0.08
    return tuple(
        DeviceSettings(
            id=f"{node}-{kind}",
            kind=kind,
            rated_kw=100 if large else draw.randint(3, 6) if kind == "pv" else draw.randint(7, 10),
        )
        for kind in kinds
    )


def generated_files(fleet: Fleet, seed: int) -> dict[str, str]:
    """By name, the files of a generated fleet and of a scenario that stays within its range."""
    devices = [
        (node.id, device.id, device.kind, f"{device.rated_kw:g}")
        for node in fleet.nodes.values()
        for device in node.devices
    ]
    most_kw = sum(d.rated_kw * (_IRRADIANCE / 1000 if d.kind == "pv" else 1) for d in fleet.devices)
    origin = f"# Made by: dcn generate {len(fleet.nodes)} --seed {seed}\n"
    scenario = {
        "version": FORMAT_VERSION,
        "fleet": "fleet.toml",
        "duration_s": 20,
        "irradiance": _IRRADIANCE,
        "link_delay_ms": [5, 25],
        "events": [
            {"at_s": at_s, "command_kw": round(share * most_kw, 1)}
            for at_s, share in ((0, 0.3), (10, 0.8))
        ],
    }
    settings = {
        "version": FORMAT_VERSION,
        "devices": "devices.csv",
        "links": "links.csv",
        "command_nodes": fleet.command_nodes,
    }
    return {
        "fleet.toml": origin + dumps(settings),
        "devices.csv": _csv([("node", "device", "kind", "rated_kw"), *devices]),
        "links.csv": _csv([("from", "to"), *((link.source, link.target) for link in fleet.links)]),
        "scenario.toml": origin + dumps(scenario),
    }


def _csv(rows: list[tuple[str, ...]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
