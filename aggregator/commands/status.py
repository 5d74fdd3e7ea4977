"""`aggregator status`."""

import argparse
import json

from aggregator.commands.common import (
    Progress,
    add_fleet_options,
    as_json,
    load_settings,
)
from aggregator.orders import Snapshot
from aggregator.reach.access import Access
from dcn.node import loop
from dcn.settings.aggregator import AggregatorSettings
from dcn.units import format_duration, format_power

_TOTALS_S = 2.0
"""A fleet that has just started has yet to add up its totals."""


def configure(parser: argparse.ArgumentParser) -> None:
    add_fleet_options(parser)
    parser.epilog = """examples:
  aggregator status --config run/aggregator.toml
  aggregator status --json
"""


def run(args: argparse.Namespace) -> int:
    snapshot, through_service = loop.run(_look(load_settings(args), args.direct))
    if args.json:
        print(json.dumps(as_json(snapshot) | {"service": through_service}))
    else:
        for label, text in _rows(snapshot, through_service):
            print(f"{label:<15}{text}")
    return 0


async def _look(settings: AggregatorSettings, direct: bool) -> tuple[Snapshot, bool]:
    async with Access(settings, Progress().tell, direct=direct, passive=True) as access:
        await access.reach()
        snapshot = await access.until(lambda now: now.fleet.max_kw is not None, _TOTALS_S)
        return snapshot, access.through_service


def _power(power_kw: float | None) -> str:
    return "not known yet" if power_kw is None else format_power(power_kw)


def _rows(snapshot: Snapshot, through_service: bool) -> list[tuple[str, str]]:
    fleet = snapshot.fleet
    if fleet.command_kw is None:
        rows = [("Command", "none: the inverters are under their own control")]
    else:
        state = "settled" if fleet.settled else "being dispatched"
        left = format_duration(fleet.hold_left_s)
        rows = [
            ("Command", f"{format_power(fleet.command_kw)}, {state}, {left} left"),
            ("Dispatched", _power(fleet.dispatched_kw)),
            ("Shortfall", _power(fleet.shortfall_kw)),
        ]
    span = _power(None)
    if fleet.max_kw is not None:
        span = f"{_power(fleet.min_kw)} to {_power(fleet.max_kw)}"
    rows += [("Delivered", _power(fleet.delivered_kw)), ("Range", span)]
    if fleet.accuracy_kw:
        rows.append(("Accuracy", f"within {format_power(fleet.accuracy_kw)}"))
    links = ", ".join(f"{node} {'up' if up else 'down'}" for node, up in fleet.links.items())
    rows += [
        ("Nodes", f"{fleet.nodes} of {fleet.expected_nodes}"),
        ("Command nodes", links),
        ("Asked", "the service" if through_service else "the command nodes directly"),
    ]
    return rows + [("Alarm", alarm.message) for alarm in snapshot.alarms]
