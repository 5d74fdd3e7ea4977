"""`aggregator status`."""

import argparse
import json
from collections.abc import Iterator
from dataclasses import asdict

from aggregator.commands.common import Progress, add_fleet_options, open_client
from aggregator.results import Status
from dcn.node.logs import printable
from dcn.protocol.sums.endurance import UNLIMITED_S
from dcn.units import format_duration, format_energy, format_power, format_reactive

Rows = Iterator[tuple[str, str]]

_LONGEST_LINE = 2000
"""Names come from the fleet. A list of them is bounded, and far shorter than this."""


def configure(parser: argparse.ArgumentParser) -> None:
    add_fleet_options(parser)
    parser.epilog = """examples:
  aggregator status --config run/aggregator.toml
  aggregator status --json
"""


def run(args: argparse.Namespace) -> int:
    status = open_client(args, Progress()).status()
    print(json.dumps(asdict(status)) if args.json else describe(status))
    return 0


def describe(status: Status) -> str:
    rows = [*_power(status), *_reactive(status), *_energy(status), *_members(status)]
    rows.append(("Asked", "the service" if status.service else "the command nodes directly"))
    rows += [("Note", note) for note in status.notes]
    rows += [("Alarm", alarm.message) for alarm in status.alarms]
    return "\n".join(f"{label:<15}{printable(text, _LONGEST_LINE)}" for label, text in rows)


def _kw(power_kw: float | None) -> str:
    return "not known yet" if power_kw is None else format_power(power_kw)


def _power(status: Status) -> Rows:
    delivered = _kw(status.delivered_kw)
    if status.command_kw is None:
        yield "Command", "none: the inverters are under their own control"
    else:
        state = "settled" if status.settled else "being dispatched"
        left = format_duration(status.hold_left_s)
        yield "Command", f"{format_power(status.command_kw)}, {state}, {left} left"
        yield "Dispatched", _kw(status.dispatched_kw)
        yield "Shortfall", _kw(status.shortfall_kw)
        if status.delivered_kw is not None:
            delivered += ", as commanded" if status.delivered else ", not at the command"
    yield "Delivered", delivered
    known = status.max_kw is not None
    yield "Range", f"{_kw(status.min_kw)} to {_kw(status.max_kw)}" if known else _kw(None)
    if status.accuracy_kw:
        yield "Accuracy", f"within {format_power(status.accuracy_kw)}"


def _reactive(status: Status) -> Rows:
    if status.reactive_kvar is not None:
        parts = (
            (status.reactive_kvar, "commanded"),
            (status.delivered_kvar, "delivered"),
            (status.shortfall_kvar or None, "short"),
        )
        said = (f"{format_reactive(kvar)} {word}" for kvar, word in parts if kvar is not None)
        yield "Reactive", ", ".join(said)
    elif status.delivered_kvar:
        yield "Reactive", f"{format_reactive(status.delivered_kvar)}, by the inverters' own control"
    if status.min_kvar or status.max_kvar:
        ends = (format_reactive(kvar or 0) for kvar in (status.min_kvar, status.max_kvar))
        yield "Reactive range", " to ".join(ends)


def _energy(status: Status) -> Rows:
    if status.stored_kwh or status.room_kwh:
        stored, room = (format_energy(kwh or 0) for kwh in (status.stored_kwh, status.room_kwh))
        yield "Stored", f"{stored}, with room for {room}"
    if status.command_kw is not None and status.endurance_s is not None:
        limited = status.endurance_s < UNLIMITED_S
        lasts = format_duration(status.endurance_s) if limited else "no limit"
        beyond = "none: the command is beyond the range"
        yield "Endurance", f"{lasts} under the present sun" if status.endurance_s else beyond
    for each in status.lasting:
        span = f"{format_power(each.min_kw)} to {format_power(each.max_kw)}"
        yield f"For {format_duration(each.duration_s)}", span


def _members(status: Status) -> Rows:
    yield "Nodes", f"{status.nodes} of {status.expected_nodes}"
    links = (f"{node} {'up' if up else 'down'}" for node, up in status.links.items())
    yield "Command nodes", ", ".join(links)
    devices = (
        (status.devices_real, "real"),
        (status.devices_simulated, "simulated"),
        (status.devices_lost, "lost"),
        (status.devices_not_following, "not following"),
    )
    if said := ", ".join(f"{number:,} {word}" for number, word in devices if number):
        yield "Devices", said
    if status.versions:
        yield "Versions", ", ".join(f"{name} on {nodes:,}" for name, nodes in status.versions)
