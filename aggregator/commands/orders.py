"""The options and the output that `send` and `release` share."""

import argparse
import json
from collections.abc import Callable
from dataclasses import asdict

from aggregator.client import Client
from aggregator.commands.common import Progress, add_fleet_options, open_client, parse_duration
from aggregator.results import Outcome, UnsettledError
from dcn.units import format_duration, format_power, format_reactive


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--wait", action="store_true", help="return once the fleet has settled")
    parser.add_argument(
        "--timeout",
        default="10min",
        metavar="TIME",
        help="stop waiting after this long, and exit with 1 (default: %(default)s)",
    )
    add_fleet_options(parser)


def report(args: argparse.Namespace, order: Callable[[Client, float], Outcome]) -> int:
    """`order` takes the client and the time-out."""
    timeout_s = parse_duration(args.timeout, "--timeout")
    progress = Progress()
    try:
        _print(order(open_client(args, progress), timeout_s), args, progress)
    except UnsettledError as error:
        _print(error.outcome, args, progress)
        raise
    finally:
        progress.clear()
    return 0


def _print(outcome: Outcome, args: argparse.Namespace, progress: Progress) -> None:
    progress.clear()
    print(json.dumps(asdict(outcome)) if args.json else _sentence(outcome, args.wait))
    for warning in outcome.warnings:
        progress.tell(f"warning: {warning}")


def _sentence(outcome: Outcome, waited: bool) -> str:
    if outcome.command_kw is None:
        return "Released: the inverters return to their own control."
    text = f"Command {_both(outcome.command_kw, outcome.reactive_kvar)}"
    if outcome.replaced:
        return f"{text} was accepted, and a newer one has replaced it."
    hold = f"It holds for {format_duration(outcome.hold_left_s)}."
    if not waited or outcome.dispatched_kw is None or outcome.delivered_kw is None:
        return f"{text} accepted. {hold}"
    reactive = outcome.reactive_kvar is not None
    dispatched = _both(outcome.dispatched_kw, outcome.dispatched_kvar if reactive else None)
    delivered = _both(outcome.delivered_kw, outcome.delivered_kvar if reactive else None)
    return (
        f"{text}: {dispatched} dispatched and {delivered} delivered, by {outcome.nodes} of "
        f"{outcome.expected_nodes} nodes. {hold}"
    )


def _both(power_kw: float, reactive_kvar: float | None) -> str:
    reactive = "" if reactive_kvar is None else f" with {format_reactive(reactive_kvar)}"
    return format_power(power_kw) + reactive
