"""`dcn check`: validate a fleet, or any other settings file, and describe it."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path
from typing import get_args

from dcn.errors import InputError
from dcn.files.series.reader import Series
from dcn.files.text import count
from dcn.files.toml_file import TomlFile
from dcn.fleet.advice import Note, advise, on_devices
from dcn.fleet.load import load_fleet, load_scenario
from dcn.fleet.model import Scenario
from dcn.fleet.survey import Survey, Timing, check_register_maps, survey, time_fleet
from dcn.protocol.settings import Weights
from dcn.settings.aggregator import load_aggregator
from dcn.settings.kinds import kinds_of
from dcn.settings.node import load_node
from dcn.units import format_power

_WORST_SHOWN = 5
_MOST_DELAY_MS = 60_000

Lines = list[tuple[str, str]]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, metavar="FLEET.toml", help="or a scenario, node or aggregator file"
    )
    parser.add_argument("--weights", choices=get_args(Weights), help="in place of the file's")
    parser.add_argument(
        "--link-delay-ms",
        type=float,
        metavar="MS",
        help="one way, on each link with no delay_ms; for working out the lease that is needed",
    )
    parser.add_argument(
        "--json", action="store_true", help="print JSON, with every single point of failure"
    )
    parser.epilog = """examples:
  dcn check my-fleet/fleet.toml
  dcn check my-fleet/scenario.toml --weights uniform
  dcn check my-fleet/fleet.toml --link-delay-ms 150
  dcn check node.toml
"""


def run(args: argparse.Namespace) -> int:
    path = args.file / "fleet.toml" if args.file.is_dir() else args.file
    kind = next(iter(kinds_of(TomlFile(path))), "fleet")
    facts: dict[str, object] = {"kind": kind}
    notes: list[Note] = []
    delay_ms: float | None = args.link_delay_ms
    if delay_ms is not None and kind in ("node", "aggregator"):
        raise InputError(f"--link-delay-ms needs a fleet or a scenario: {path} has no graph")
    if delay_ms is not None and not 0 <= delay_ms <= _MOST_DELAY_MS:
        raise InputError(f"--link-delay-ms must be from 0 to {_MOST_DELAY_MS:,}, not {delay_ms:g}")
    if kind == "node":
        node = load_node(path)
        check_register_maps(node.devices, node.protocol.lease_s)
        notes += on_devices(node.devices, node.protocol)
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
        if delay_ms is None and scenario is not None:
            delay_ms = max(scenario.link_delay_ms)
        found, timing = survey(fleet), time_fleet(fleet, delay_ms)
        notes += advise(fleet, timing)
        lines = (_scenario_lines(scenario) if scenario else []) + _fleet_lines(found, timing)
        facts |= asdict(found) | {"weak_points": [each._asdict() for each in found.weak_points]}
        facts |= asdict(timing)
    if args.json:
        facts["notes"] = [note._asdict() for note in notes]
        print(json.dumps(facts, indent=2))
        return 0
    print(f"{path} is a valid {kind} file")
    lines += [("note", note.message) for note in notes]
    width = max(len(label) for label, _ in lines)
    for label, text in lines:
        print(f"  {label:{width}}  {text}")
    return 0


def _fleet_lines(found: Survey, timing: Timing) -> Lines:
    kinds = ", ".join(f"{number:,} {kind}" for kind, number in found.devices.items())
    devices = sum(found.devices.values())
    simulated = "all" if found.simulated_devices == devices else f"{found.simulated_devices:,}"
    relays = f" ({found.relays:,} with no device)" if found.relays else ""
    one_way = f" ({found.one_way_links:,} one-way)" if found.one_way_links else ""
    span = f"{format_power(found.min_kw)} to {format_power(found.max_kw)}"
    if "pv" in found.devices:
        span += f" in full sun, and to {format_power(found.max_without_sun_kw)} at night"
    protocol = f"{found.weights} weights, {found.sharing} sharing"
    if found.metered_nodes:
        span += ", before the sites' other load"
        meters = f"the meters of {count(found.metered_nodes, 'site')}"
        if found.measure == "meters":
            others = ", and the devices of the rest" * (found.metered_nodes < found.nodes)
            protocol += f"; the command is the sum of {meters}{others}"
        else:
            protocol += f"; the command is the sum of the devices, and {meters} hold limits only"
    diameter = f"{'' if found.diameter_exact else 'at most '}{found.diameter}"
    farthest = f"the farthest node is {count(found.farthest_hops, 'hop')} from a command node"
    return [
        ("nodes", f"{found.nodes:,}{relays}; commands enter at {', '.join(found.command_nodes)}"),
        ("devices", f"{devices:,} ({kinds}); {simulated} simulated"),
        ("links", f"{found.links:,}{one_way}"),
        ("range", span),
        ("diameter", f"{diameter}; {farthest}"),
        *_timing_lines(timing),
        ("protocol", protocol),
        *_weak_lines(found),
    ]


def _timing_lines(timing: Timing) -> Lines:
    lease = f"lease_s = {timing.lease_s:g}"
    if timing.crossing_s is None:
        advice = "give --link-delay-ms to see what yours need"
        return [("lease", f"{lease} suits links of up to {timing.slowest_link_ms:g} ms; {advice}")]
    crossing = f"{'' if timing.crossing_exact else 'about '}{timing.crossing_whole_s:g} s"
    if timing.link_delay_ms is not None:
        crossing += f" at {timing.link_delay_ms:g} ms a link"
    if timing.crossing_without is not None:
        crossing += f", and {timing.crossing_s:g} s after losing node {timing.crossing_without}"
    needed = f"the fleet needs lease_s = {timing.lease_needed_s:g} or more"
    return [("crossing", crossing), ("lease", f"{needed}, and has {timing.lease_s:g}")]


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
