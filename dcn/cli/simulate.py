"""`dcn simulate`: run a scenario, and show how its commands were met."""

import argparse
import json
from pathlib import Path
from typing import get_args

from dcn.protocol.settings import Weights
from dcn.testbed import simulate

_EXAMPLES = """examples:
  dcn simulate scenario.toml
  dcn simulate scenario.toml --weights uniform --seed 7 --trace trace.csv
  dcn simulate scenario.toml --live --report report.html
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    add = parser.add_argument
    add("scenario", type=Path, metavar="SCENARIO.toml")
    add("--weights", choices=get_args(Weights), help="in place of the fleet's own")
    add("--seed", type=int, default=0, metavar="N", help="draws the link delays (default 0)")
    add("--live", action="store_true", help="real time, with WebSockets and MODBUS on loopback")
    add("--trace", type=Path, metavar="F.csv", help="write every setpoint and output")
    add("--report", type=Path, metavar="F.html", help="write a page of plots that works offline")
    add("--json", action="store_true", help="print the summary as JSON")


def run(args: argparse.Namespace) -> int:
    done = simulate(
        args.scenario,
        weights=args.weights,
        seed=args.seed,
        live=args.live,
        trace=args.trace,
        report=args.report,
        progress=True,
        echo=not args.json,
    )
    if args.json:
        print(json.dumps(done.summary, indent=2))
    return 0
