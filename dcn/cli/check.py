"""`dcn check`: validate a fleet, or any other settings file, and describe it."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path
from typing import get_args

from dcn.files.series.reader import Series
from dcn.files.text import count
from dcn.files.toml_file import TomlFile
from dcn.fleet.load import load_fleet, load_scenario
from dcn.fleet.model import Scenario
from dcn.fleet.survey import Survey, check_register_maps, survey
from dcn.protocol.settings import Weights
from dcn.settings.aggregator import load_aggregator
from dcn.settings.kinds import kinds_of
from dcn.settings.node import load_node
from dcn.units import format_power

_WORST_SHOWN = 5

Lines = list[tuple[str, str]]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, metavar="FLEET.toml", help="or a scenario, node or aggregator file"
    )
    parser.add_argument("--weights", choices=get_args(Weights), help="in place of the file's")
    parser.add_argument(
        "--json", action="store_true", help="print JSON, with every single point of failure"
    )
    parser.epilog = """examples:
  dcn check my-fleet/fleet.toml
  dcn check my-fleet/scenario.toml --weights uniform
  dcn check node.toml
"""


def run(args: argparse.Namespace) -> int:
    path = args.file / "fleet.toml" if args.file.is_dir() else args.file
    kind = next(iter(kinds_of(TomlFile(path))), "fleet")
    facts: dict[str, object] = {"kind": kind}
    if kind == "node":
        node = load_node(path)
        check_register_maps(node.devices, node.protocol.lease_s)
        lines = [
            ("node", node.id + (", a command node" if node.command_node else "")),
            ("neighbours", ", ".join(each.id for each in node.neighbours) or "none"),
            ("devices", ", ".join(each.id for each in node.devices) or "none"),
        ]
    elif kind == "aggregator":
        settings = load_aggregator(path)
        names = ", ".join(each.id for each in settings.command_nodes)
        lines = [("nodes", f"{settings.nodes:,}; command nodes {names}")]
    else:
        scenario = load_scenario(path, weights=args.weights) if kind == "scenario" else None
        fleet = scenario.fleet if scenario else load_fleet(path, weights=args.weights)
        check_register_maps(fleet.devices, fleet.protocol.lease_s)
        found = survey(fleet)
        lines = (_scenario_lines(scenario) if scenario else []) + _fleet_lines(found)
        facts |= asdict(found) | {"weak_points": [each._asdict() for each in found.weak_points]}
    if args.json:
        print(json.dumps(facts, indent=2))
        return 0
    print(f"{path} is a valid {kind} file")
    width = max(len(label) for label, _ in lines)
    for label, text in lines:
        print(f"  {label:{width}}  {text}")
    return 0


def _fleet_lines(found: Survey) -> Lines:
    kinds = ", ".join(f"{number:,} {kind}" for kind, number in found.devices.items())
    devices = sum(found.devices.values())
    simulated = "all" if found.simulated_devices == devices else f"{found.simulated_devices:,}"
    relays = f" ({found.relays:,} with no device)" if found.relays else ""
    one_way = f" ({found.one_way_links:,} one-way)" if found.one_way_links else ""
    span = f"{format_power(found.min_kw)} to {format_power(found.max_kw)}"
    if "pv" in found.devices:
        span += f" in full sun, and to {format_power(found.max_without_sun_kw)} at night"
    diameter = f"{'' if found.diameter_exact else 'at most '}{found.diameter}"
    farthest = f"the farthest node is {count(found.farthest_hops, 'hop')} from a command node"
    return [
        ("nodes", f"{found.nodes:,}{relays}; commands enter at {', '.join(found.command_nodes)}"),
        ("devices", f"{devices:,} ({kinds}); {simulated} simulated"),
        ("links", f"{found.links:,}{one_way}"),
        ("range", span),
        ("diameter", f"{diameter}; {farthest}"),
        ("protocol", f"{found.weights} weights, {found.sharing} sharing"),
        *_weak_lines(found),
    ]


def _weak_lines(found: Survey) -> Lines:
    if found.nodes == 1:
        return [("single points of failure", "the one node")]
    points = found.weak_points
    nodes = sum(len(point.where) == 1 for point in points)
    total = f"{count(nodes, 'node')} and {count(len(points) - nodes, 'link')}" if points else "none"
    lines = [("single points of failure", total)]
    # With one-way links, those that cannot be reached and those that cannot answer may differ.
    least = "at least " if found.one_way_links and found.weights == "uniform" else ""
    for where, cuts_off in points[:_WORST_SHOWN]:
        what = f"node {where[0]}" if len(where) == 1 else f"link {where[0]} - {where[1]}"
        lines.append(("", f"losing {what} cuts off {least}{count(cuts_off, 'node')}"))
    if len(points) > _WORST_SHOWN:
        lines.append(("", f"and {len(points) - _WORST_SHOWN:,} more, which --json lists"))
    return lines


def _scenario_lines(scenario: Scenario) -> Lines:
    lines = [("run", f"{scenario.duration_s:,.10g} s, {count(len(scenario.events), 'event')}")]
    records = {
        "signal": scenario.signal and scenario.signal.series,
        "irradiance": scenario.irradiance,
        "load profile": scenario.feeder and scenario.feeder.load_profile,
    }
    for label, series in records.items():
        if isinstance(series, Series):
            values = series.values
            text = (
                f"{count(len(values), 'sample')}, {series.step_s:g} s apart, from {min(values):g} "
                f"to {max(values):g}, mean {sum(values) / len(values):g}"
            )
            lines.append((label, text + (f"; {series.missing:,} missing" if series.gaps else "")))
    return lines
