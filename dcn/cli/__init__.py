"""The `dcn` command.

Each subcommand is a module here with `configure(parser)` and `run(args) -> int`. Only the one that
is asked for is imported, which keeps the testbed's libraries out of a node's process.
"""

import argparse
import importlib
import io
import os
import sys
from collections.abc import Callable, Sequence

from dcn import __version__
from dcn.errors import DcnError

_COMMANDS = {
    "demo": "run the paper's 250 nodes live and meet a command",
    "init": "copy an example fleet out to edit",
    "generate": "write a fleet of any size",
    "check": "validate a fleet",
    "simulate": "run a scenario in virtual time, or live",
    "chaos": "search for protocol faults with seeded random failures",
    "up": "run a local fleet with simulated inverters",
    "probe": "look at an inverter, read-only",
    "ca": "create the fleet's certificate authority, issue and renew",
    "provision": "write a bundle for each node",
    "run": "run one node",
    "status": "show a running node's links, round and devices",
}

_EXAMPLES = """examples:
  dcn demo
  dcn init three-nodes my-fleet
  dcn simulate my-fleet/scenario.toml --report report.html
  dcn up my-fleet/fleet.toml --dir run
  dcn COMMAND --help
"""


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(
        prog="dcn",
        description="Share a power command among PV inverters and batteries, with no centre.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"dcn {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            description=summary[0].upper() + summary[1:] + ".",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        if words[:1] == [name]:
            module = importlib.import_module(f"dcn.cli.{name}")
            module.configure(command)
            command.set_defaults(run=module.run)
    args = parser.parse_args(words)
    return exit_code("dcn", lambda: int(args.run(args)))


def exit_code(program: str, action: Callable[[], int]) -> int:
    """Run a command, turning the failures a user can cause into one line and an exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # An id that the terminal's encoding lacks must not end the command.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return action()
    except DcnError as error:
        print(f"{program}: {error}", file=sys.stderr)
        return error.exit_code
    except BrokenPipeError:
        # The reader left, as `head` does. Keep the interpreter's last flush quiet too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        print(f"{program}: {where}{error.strerror or error}", file=sys.stderr)
        return 2 if error.filename else 1
    except KeyboardInterrupt:
        return 130
