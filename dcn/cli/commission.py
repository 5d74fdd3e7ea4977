"""`dcn commission`: prove a node's real devices at low power."""

import argparse
import contextlib
import json
import socket
import sys
from pathlib import Path
from typing import NoReturn

import structlog
from structlog.typing import EventDict

from dcn.commission.report import as_object, as_text
from dcn.commission.session import Session
from dcn.errors import DcnError, InputError
from dcn.files.text import hint, quote
from dcn.node import loop
from dcn.node.links import addresses
from dcn.node.state import StateFolder, default_folder
from dcn.settings.node import NodeSettings, load_node

_SIGNALLED = 128
"""A shell's exit code for a signal is this and its number."""

_EPILOG = """It moves real power, and asks first. Stop the node before you run it.
Every device is handed back to its own control on any exit.
The report has no address, id or serial number in it.

examples:
  dcn commission node.toml
  dcn commission node.toml --device battery --hold 600 > report.txt

The exit code is 0 if every device was proven, and 1 if not.
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EPILOG
    add = parser.add_argument
    add("settings", type=Path, metavar="NODE.toml", help="this node's settings")
    add("--yes", "-y", action="store_true", help="do not ask")
    add("--device", action="append", default=[], metavar="ID", help="test only this; repeatable")
    add("--power", type=float, metavar="KW", help="for a battery (default: a tenth of its rating)")
    add(
        "--hold",
        type=float,
        default=0.0,
        metavar="S",
        help="keep a battery at each power this long, so that its state of charge shows the sign",
    )
    add(
        "--patience",
        type=float,
        default=30.0,
        metavar="S",
        help="how long a device is given to move (default 30)",
    )
    add("--json", action="store_true", help="print the report as one JSON object")


def run(args: argparse.Namespace) -> int:
    settings = load_node(args.settings)
    _check_options(args, settings)
    session = Session(
        settings,
        _say,
        patience_s=args.patience,
        power_kw=args.power,
        hold_s=args.hold,
        only=frozenset(args.device),
    )
    with _in_place_of_the_node(settings):
        structlog.configure(processors=[_say_event])
        if not loop.run(session.look()):
            raise DcnError("no device answers, so nothing was written")
        if not (args.yes or _agreed()):
            raise DcnError("nothing was written")
        folder = StateFolder(settings.state_folder or default_folder(args.settings), _say)
        outcome = loop.run(session.test(folder.file))
    if outcome.stopped_by is None or outcome.results:
        results = outcome.results
        print(json.dumps(as_object(results), indent=2) if args.json else as_text(results))
    if outcome.unrestored:
        raise DcnError(
            f"{', '.join(outcome.unrestored)} may still be set: "
            "run this again or start the node, and either will hand it back"
        )
    if outcome.stopped_by is not None:
        _say("Stopped. Every device has been handed back.")
        return _SIGNALLED + outcome.stopped_by
    return 0 if all(each.findings.passed for each in outcome.results) else 1


def _check_options(args: argparse.Namespace, settings: NodeSettings) -> None:
    for option, value, least, most in (
        ("--power", args.power, 0.01, 100_000),
        ("--hold", args.hold, 0, 3600),
        ("--patience", args.patience, 0.1, 600),
    ):
        if value is not None and not least <= value <= most:
            raise InputError(f"{option} must be from {least} to {most}, not {value}")
    real = [each.id for each in settings.devices if each.address is not None]
    if not real:
        raise InputError(f"{args.settings}: no device has an address, so there is none to test")
    for name in args.device:
        if name not in real:
            raise InputError(
                f"{args.settings} has no device {quote(name)} with an address{hint(name, real)}"
            )


def _in_place_of_the_node(settings: NodeSettings) -> socket.socket:
    """Hold the node's port. A live node has it, and one that starts meanwhile writes nothing."""
    try:
        return addresses.listen(settings.listen, "listen")
    except InputError as error:
        raise InputError(
            f"{error} Commissioning runs on the node's own machine, with the node stopped."
        ) from None


def _agreed() -> bool:
    _say("This moves real power for a few minutes a device. Go on? [y/N]")
    return sys.stdin is not None and sys.stdin.readline().strip().lower() in ("y", "yes")


def _say_event(_logger: object, _level: str, event: EventDict) -> NoReturn:
    """The drivers' log names devices, so it must stay out of the report."""
    _say(f"{event.get('device', 'dcn')}: {event.get('reason') or event['event']}")
    raise structlog.DropEvent


def _say(text: str) -> None:
    # The terminal may be gone, and that must not keep a device from being handed back.
    with contextlib.suppress(OSError):
        print(text, file=sys.stderr, flush=True)
