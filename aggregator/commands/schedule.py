"""`aggregator schedule`."""

import argparse
import json
import sys
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from datetime import datetime, tzinfo
from pathlib import Path

from aggregator.client import Client
from aggregator.commands.common import Progress, add_service_options, open_client, parse_duration
from aggregator.commands.file_options import add_table_options, advice_as_options, settings_from
from aggregator.schedule.blocks import Block, BlockError, Plan
from aggregator.schedule.table import read_schedule
from aggregator.schedule.times import parse_zone
from dcn.errors import DcnError, InputError
from dcn.files.tables.table import TableFile
from dcn.files.text import count, fault
from dcn.units import format_duration, format_power, format_reactive


def add_zone(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--zone", metavar="NAME", help="of times with no offset (default: this machine's)"
    )


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "action",
        nargs="?",
        default="list",
        choices=("list", "load", "cancel"),
        help="default: list",
    )
    add("what", nargs="*", metavar="FILE | BLOCK", help="a table to load; blocks to cancel, or all")
    add("--since", metavar="TIME", help="also list the blocks that ended within this time")
    add_zone(parser)
    add("--request-id", metavar="ID", help="a name for this load, so that a retry counts once")
    add_table_options(parser)
    add_service_options(parser)
    parser.epilog = """a table:
  start,end,power_kw
  2030-03-01 14:00,2030-03-01 15:00,500
  2030-03-01 15:00,2030-03-01 15:15,-200

examples:
  aggregator schedule load awards.csv --zone Europe/Berlin
  aggregator schedule list --since 1d
  aggregator schedule cancel 17 18
  aggregator schedule cancel all
"""


def run(args: argparse.Namespace) -> int:
    zone = parse_zone(args.zone)
    words = [word.strip() for word in args.what]
    if args.action == "load":
        if len(words) != 1:
            raise InputError("give one table to load: aggregator schedule load FILE")
        return show_change(_load(Path(words[0]), args, zone), "Scheduled", zone, args.json)
    if args.action == "cancel":
        if words != ["all"] and not (words and all(word.isdecimal() for word in words)):
            raise InputError("give the numbers of the blocks to cancel, or all")
        client = open_client(args, Progress())
        return show_change(_cancel(client, words), "Cancelled", zone, args.json)
    if words:
        raise InputError("`schedule list` takes no file or block")
    past_s = parse_duration(args.since, "--since") if args.since else 0
    blocks = open_client(args, Progress()).scheduled(past_s=past_s)
    if args.json:
        print(json.dumps({"blocks": [asdict(block) for block in blocks]}))
    else:
        print("\n".join(_table(blocks, zone)) if blocks else "Nothing is scheduled.")
    return 0


def _load(path: Path, args: argparse.Namespace, zone: tzinfo | None) -> Plan:
    with advice_as_options():
        lines = read_schedule(settings_from(TableFile, args, file=path), zone)
    terms = [(each.start, each.end, each.power_kw, each.reactive_kvar) for each in lines.values()]
    try:
        return open_client(args, Progress()).schedule(terms, request_id=args.request_id)
    except BlockError as error:
        raise fault(path, list(lines)[error.index], f"{error.cause}; nothing was loaded") from None


def _cancel(client: Client, words: list[str]) -> Plan:
    blocks: list[Block] = []
    try:
        for word in dict.fromkeys(words):
            plan = client.cancel(word if word == "all" else int(word))
            blocks += plan.blocks
    except DcnError as error:
        if blocks:
            done = ", ".join(str(block.id) for block in blocks)
            raise DcnError(f"{error}; cancelled so far: {done}") from None
        raise
    return Plan(plan.time_s, tuple(blocks), plan.journalled)


def show_change(plan: Plan, verb: str, zone: tzinfo | None, as_json: bool) -> int:
    if as_json:
        print(json.dumps(asdict(plan)))
    else:
        starts_s = [
            block.start_s - plan.time_s for block in plan.blocks if block.state == "waiting"
        ]
        first = f", starting in {format_duration(min(starts_s))}" if starts_s else ""
        print(f"{verb} {count(len(plan.blocks), 'block')}{first}.")
        if plan.blocks:
            print("\n".join(_table(plan.blocks, zone)))
    if not plan.journalled:
        warning = "the journal cannot be written, so a restart of the service would undo this"
        print(f"aggregator: warning: {warning}", file=sys.stderr)
    return 0


def _table(blocks: Sequence[Block], zone: tzinfo | None) -> Iterator[str]:
    def when(time_s: float) -> str:
        moment = datetime.fromtimestamp(time_s, zone).astimezone(zone)
        return moment.isoformat(" ", "seconds" if moment.second else "minutes")

    rows = [("Block", "Start", "End", "Power", "State")]
    for block in blocks:
        power = format_power(block.power_kw)
        if block.reactive_kvar is not None:
            power += f", {format_reactive(block.reactive_kvar)}"
        state = f"{block.state}: {block.note}" if block.note else block.state
        rows.append((str(block.id), when(block.start_s), when(block.end_s), power, state))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(map(str.ljust, row, widths)).rstrip()
