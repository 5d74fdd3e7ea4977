"""The `aggregator` command.

Each subcommand is a module with `configure(parser)` and `run(args) -> int`. Only the one that is
asked for is imported, so all but `serve` work without the web stack.
"""

import argparse
import importlib
import re
import sys
from collections.abc import Sequence

from dcn import __version__
from dcn.cli import exit_code

_COMMANDS = {
    "send": ("commands.send", "command the fleet's total power, or change it"),
    "status": ("commands.status", "show the fleet's totals and alarms"),
    "release": ("commands.release", "end the command: inverters return to their own control"),
    "follow": ("commands.follow", "play a regulation signal or a frequency record to the fleet"),
    "score": ("score_command", "score a record of commanded and delivered power"),
    "serve": ("commands.serve", "run as a service, with a journal, an HTTP API and a live page"),
    "export": ("commands.export", "write the service's journal as CSV"),
    "health": ("commands.health", "exit with 0 if the service runs and hears the fleet"),
}

_EXAMPLES = """examples:
  aggregator send 500kW --wait --config run/aggregator.toml
  aggregator send -820kW --config run/aggregator.toml
  aggregator status --config run/aggregator.toml
  aggregator follow regd.csv --base 2MW --band 1.5MW --config run/aggregator.toml
  aggregator serve --config run/aggregator.toml
  aggregator COMMAND --help
"""


def main(argv: Sequence[str] | None = None) -> int:
    # argparse takes -820kW for an option, but not if a space comes first.
    words = [
        f" {word}" if re.match(r"-[.\d]", word) else word
        for word in (sys.argv[1:] if argv is None else argv)
    ]
    parser = argparse.ArgumentParser(
        prog="aggregator",
        description="Command a fleet of dcn nodes, and watch its totals.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"aggregator {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    if words[:1] == ["--config"] and len(words) > 2:
        words = words[2:3] + words[:2] + words[3:]
    for name, (module_name, summary) in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            description=summary[0].upper() + summary[1:] + ".",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        if words[:1] == [name]:
            module = importlib.import_module(f"aggregator.{module_name}")
            module.configure(command)
            command.set_defaults(run=module.run)
    args = parser.parse_args(words)
    return exit_code("aggregator", lambda: int(args.run(args)))
