"""The `dcn` command.

Each subcommand is a module here with `configure(parser)` and `run(args) -> int`. Only the one that
is asked for is imported, which keeps the testbed's libraries out of a node's process.
"""

import argparse
import importlib
import io
import os
import sys
from collections.abc import Callable, Mapping, Sequence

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
    "profiles": "list the inverters, batteries and meters that dcn knows",
    "commission": "prove a node's real devices at low power",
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
    return run_subcommand(
        "dcn",
        "Share a power command among PV inverters and batteries, with no centre.",
        _EXAMPLES,
        {name: (f"dcn.cli.{name}", summary) for name, summary in _COMMANDS.items()},
        list(sys.argv[1:] if argv is None else argv),
    )


def run_subcommand(
    program: str,
    description: str,
    examples: str,
    subcommands: Mapping[str, tuple[str, str]],
    words: list[str],
) -> int:
    """Import and run the one that `words` names. Each is given as its module and a summary."""
    plain = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        prog=program, description=description, epilog=examples, formatter_class=plain
    )
    parser.add_argument("--version", action="version", version=f"{program} {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (module_name, summary) in subcommands.items():
        sentence = summary[0].upper() + summary[1:] + "."
        command = commands.add_parser(
            name, help=summary, description=sentence, formatter_class=plain
        )
        if words[:1] == [name]:
            module = importlib.import_module(module_name)
            module.configure(command)
            command.set_defaults(run=module.run)
    args = parser.parse_args(words)
    return exit_code(program, lambda: int(args.run(args)))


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
