"""`dcn up`: a whole fleet on this machine, with simulated inverters."""

import argparse
from importlib.util import find_spec
from pathlib import Path
from typing import get_args

from dcn.errors import InputError, MissingExtraError
from dcn.fleet.load import load_fleet
from dcn.node import loop
from dcn.node.logs import configure_logging
from dcn.protocol.settings import Weights
from dcn.testbed.live.up import Options, run_until_interrupted

_EXAMPLES = """examples:
  dcn up fleet.toml --dir run
  aggregator send 500kW --wait --config run/aggregator.toml      (in another terminal)

  dcn up fleet.toml --dir run --serve --tls
  dcn up fleet.toml --dir run --weights uniform --processes 4

Every inverter is simulated, under 1,000 W/m², even if the fleet gives it a real address.
The fleet runs until Ctrl-C.
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    add = parser.add_argument
    add("fleet", type=Path, metavar="FLEET.toml")
    add("--dir", type=Path, required=True, help="where to write aggregator.toml and inverters.csv")
    add("--weights", choices=get_args(Weights), help="in place of the fleet's own")
    add(
        "--processes",
        type=int,
        metavar="N",
        help="spread the nodes over N processes, up to one each (default: at most one a core)",
    )
    add("--tls", action="store_true", help="mutual TLS on every link, from a throwaway authority")
    add("--serve", action="store_true", help="also run `aggregator serve`, with its live page")


def run(args: argparse.Namespace) -> int:
    if args.processes is not None and args.processes < 1:
        raise InputError(f"--processes {args.processes}: give 1 or more")
    if args.tls and not find_spec("cryptography"):
        raise MissingExtraError("`dcn up --tls`", "tools")
    if args.serve and not (find_spec("fastapi") and find_spec("uvicorn")):
        raise MissingExtraError("`dcn up --serve`", "service")
    fleet = load_fleet(args.fleet, weights=args.weights)
    configure_logging("error")
    loop.run(run_until_interrupted(fleet, Options(args.dir, args.processes, args.tls, args.serve)))
    return 0
