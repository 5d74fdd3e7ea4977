"""The `aggregator` command.

Each subcommand is a module with `configure(parser)` and `run(args) -> int`. Only the one that is
asked for is imported, so all but `serve` work without the web stack.
"""

import re
import sys
from collections.abc import Sequence

from dcn.cli import run_subcommand

_COMMANDS = {
    "send": ("commands.send", "command the fleet's total power, or change it"),
    "status": ("commands.status", "show the fleet's totals and alarms"),
    "release": ("commands.release", "end the command: inverters return to their own control"),
    "schedule": ("commands.schedule", "load, list or cancel commands for later"),
    "follow": ("commands.follow", "play a regulation signal or a frequency record to the fleet"),
    "score": ("commands.score", "score a record of commanded and delivered power"),
    "serve": ("commands.serve", "run as a service, with a journal, an HTTP API and a live page"),
    "export": ("commands.export", "write the service's journal as CSV"),
    "health": ("commands.health", "exit with 0 if the service runs and hears the fleet"),
}

_EXAMPLES = """examples:
  aggregator send 500kW --wait --config run/aggregator.toml
  aggregator send -820kW --config run/aggregator.toml
  aggregator status --config run/aggregator.toml
  aggregator schedule load awards.csv --config run/aggregator.toml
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
    if words[:1] == ["--config"] and len(words) > 2:
        words = words[2:3] + words[:2] + words[3:]
    return run_subcommand(
        "aggregator",
        "Command a fleet of dcn nodes, and watch its totals.",
        _EXAMPLES,
        {name: (f"aggregator.{module}", summary) for name, (module, summary) in _COMMANDS.items()},
        words,
    )
