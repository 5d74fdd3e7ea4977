"""`aggregator send`."""

import argparse
import re

from aggregator.commands import delivery
from aggregator.commands.common import parse_duration
from aggregator.orders import REQUEST_ID_PATTERN, Send, new_request_id
from dcn.errors import InputError
from dcn.units import parse_power


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "power", nargs="+", metavar="POWER", help="such as 500kW, 3.62 MW, or -820kW to absorb"
    )
    parser.add_argument("--delta", action="store_true", help="add POWER to the live command")
    parser.add_argument(
        "--hold", metavar="TIME", help="how long the command lives (default: the fleet's hold_s)"
    )
    parser.add_argument(
        "--black-start", action="store_true", help="agree afresh, ignoring the last round"
    )
    parser.add_argument(
        "--request-id", metavar="ID", help="a name for this request, so that a retry counts once"
    )
    delivery.add_options(parser)
    parser.epilog = """examples:
  aggregator send 500kW --wait --config run/aggregator.toml
  aggregator send -820kW --hold 15min
  aggregator send 3.62 MW --wait --json
  aggregator send -50kW --delta --request-id step-17
"""


def run(args: argparse.Namespace) -> int:
    request_id = new_request_id() if args.request_id is None else args.request_id.strip()
    if not re.fullmatch(REQUEST_ID_PATTERN, request_id):
        raise InputError("--request-id: give 1 to 64 visible ASCII characters, with no spaces")
    order = Send(
        power_kw=parse_power(" ".join(args.power).strip()),
        delta=args.delta,
        black_start=args.black_start,
        hold_s=None if args.hold is None else parse_duration(args.hold, "--hold"),
        request_id=request_id,
    )
    return delivery.deliver(order, args)
