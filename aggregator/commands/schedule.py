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


def _add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--since", metavar="TIME", help="also list the blocks that ended within this time")
    add_zone(parser)
    add("--request-id", metavar="ID", help="a name for this load, so that a retry counts once")
    add_table_options(parser)
    add_service_options(parser)


def configure(parser: argparse.ArgumentParser) -> None:
    _add_options(parser)
    actions = parser.add_subparsers(dest="action", metavar="ACTION")

    def action(name: str, summary: str) -> argparse.ArgumentParser:
        # With no defaults of its own, it keeps the options that came before its name.
        own = actions.add_parser(name, help=summary, argument_default=argparse.SUPPRESS)
        _add_options(own)
        return own

    action("list", "show the blocks yet to end (the default)")
    action("load", "add a table's blocks").add_argument("table", type=Path, metavar="FILE")
    action("cancel", "cancel blocks").add_argument(
        "blocks", nargs="+", metavar="BLOCK", help="a block's number, or all"
    )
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
    if args.action == "load":
        return show_change(_load(args.table, args, zone), "Scheduled", zone, args.json)
    if args.action == "cancel":
        words = [word.strip() for word in args.blocks]
        if words != ["all"] and not all(word.isdecimal() for word in words):
            raise InputError("give the numbers of the blocks to cancel, or all")
        client = open_client(args, Progress())
        return show_change(_cancel(client, words), "Cancelled", zone, args.json)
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
