"""`aggregator send`."""

import argparse
from datetime import timedelta

from aggregator.commands import orders, schedule
from aggregator.commands.common import Progress, load_settings, open_client, parse_duration
from aggregator.orders import check_request_id
from aggregator.schedule.blocks import BlockError
from aggregator.schedule.times import parse_moment, parse_zone
from dcn.errors import InputError
from dcn.units import parse_power, parse_reactive


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("power", nargs="+", metavar="POWER", help="such as 500kW, 3.62 MW, or -820kW to absorb")
    add("--reactive", metavar="VARS", help="such as 200kvar, or -80kvar to absorb")
    add("--delta", action="store_true", help="add POWER to the live command")
    add("--hold", metavar="TIME", help="how long the command lives (default: the fleet's hold_s)")
    add("--at", metavar="WHEN", help="hand it to the service for then: a date and time in ISO 8601")
    schedule.add_zone(parser)
    add("--black-start", action="store_true", help="agree afresh, ignoring the last round")
    add("--request-id", metavar="ID", help="a name for this request, so that a retry counts once")
    orders.add_options(parser)
    parser.epilog = """examples:
  aggregator send 500kW --wait --config run/aggregator.toml
  aggregator send -820kW --hold 15min
  aggregator send 3.62 MW --reactive 200kvar --wait --json
  aggregator send -50kW --delta --request-id step-17
  aggregator send 2MW --at 2030-03-01T17:00+01:00 --hold 1h
"""


def run(args: argparse.Namespace) -> int:
    power_kw = parse_power(" ".join(args.power).strip())
    reactive_kvar = None if args.reactive is None else parse_reactive(args.reactive.strip())
    hold_s = None if args.hold is None else parse_duration(args.hold, "--hold")
    request_id = None if args.request_id is None else check_request_id(args.request_id.strip())
    if args.at is not None:
        return _for_later(args, power_kw, reactive_kvar, hold_s, request_id)
    return orders.report(
        args,
        lambda client, timeout_s: client.send(
            power_kw,
            reactive_kvar=reactive_kvar,
            delta=args.delta,
            hold_s=hold_s,
            black_start=args.black_start,
            request_id=request_id,
            wait=args.wait,
            timeout_s=timeout_s,
        ),
    )


def _for_later(
    args: argparse.Namespace,
    power_kw: float,
    reactive_kvar: float | None,
    hold_s: float | None,
    request_id: str | None,
) -> int:
    for option in ("delta", "black_start", "wait", "direct"):
        if getattr(args, option):
            raise InputError(f"--at cannot be used with --{option.replace('_', '-')}")
    zone = parse_zone(args.zone)
    try:
        start = parse_moment(args.at, zone)
        end = start + timedelta(seconds=hold_s or load_settings(args).protocol.hold_s)
    except (ValueError, OverflowError) as error:
        raise InputError(f"--at: {error}") from None
    client = open_client(args, Progress())
    try:
        plan = client.schedule([(start, end, power_kw, reactive_kvar)], request_id=request_id)
    except BlockError as error:
        raise InputError(f"--at: {error.cause}") from None
    return schedule.show_change(plan, "Scheduled", zone, args.json)
