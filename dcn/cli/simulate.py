"""`dcn simulate`: run a scenario, and show how its commands were met."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path
from typing import get_args

from dcn.errors import InputError
from dcn.fleet.load import load_scenario
from dcn.fleet.model import Scenario
from dcn.protocol.settings import Weights
from dcn.testbed.progress import showing_progress
from dcn.testbed.results import trace
from dcn.testbed.results.outputs import check_output
from dcn.testbed.results.result import RunResult
from dcn.testbed.results.summary import summarise
from dcn.testbed.results.summary_text import summary_lines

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
    if args.trace and args.report and args.trace.resolve() == args.report.resolve():
        raise InputError(f"{args.trace}: the trace and the report need a file each")
    if args.trace:
        check_output(args.trace, "trace", trace.HEADER)
    if args.report:
        from dcn.testbed.report import page

        check_output(args.report, "report", page.OPENING)
    scenario = load_scenario(args.scenario, weights=args.weights)
    study = None
    if scenario.feeder:
        from dcn.testbed.feeder.study import FeederStudy

        study = FeederStudy(scenario)

    result = _simulate(scenario, args.seed, args.live)
    # Written first, so that a feeder that does not converge leaves the run's record behind.
    if args.trace:
        trace.write_trace(args.trace, trace.all_rows(result), reactive=result.reactive)
    total = trace.delivered_power(result)
    summary = summarise(scenario, result, total)
    if not args.json:
        print("\n".join(summary_lines(summary)), flush=True)
    feeder = None
    if study:
        with showing_progress("solving the feeder", scenario.duration_s) as progress:
            feeder = study.run(result, total, progress)
    if args.report:
        title = "/".join(args.scenario.absolute().parts[1:][-2:])
        page.write_report(args.report, title, scenario, result, total, summary, feeder)

    if args.json:
        figures = asdict(summary) | {"feeder": feeder.figures() if feeder else None}
        print(json.dumps(figures, indent=2))
    elif feeder:
        print("\n".join(["", *feeder.lines()]))
    return 0


def _simulate(scenario: Scenario, seed: int, live: bool) -> RunResult:
    with showing_progress("simulating", scenario.duration_s) as progress:
        if live:
            from dcn.testbed.live.run import run_live

            return run_live(scenario, seed=seed, progress=progress)
        from dcn.testbed.virtual.world import run_virtual

        return run_virtual(scenario, seed=seed, progress=progress)
