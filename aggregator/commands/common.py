"""Options and output that several subcommands share."""

import argparse
import re
import sys
from pathlib import Path
from time import monotonic

from aggregator.client import Client
from dcn.errors import InputError
from dcn.node.logs import configure_logging
from dcn.protocol.settings import MAX_HOLD_S
from dcn.settings.aggregator import AggregatorSettings, load_aggregator

_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}
_DEFAULT_CONFIG = Path("aggregator.toml")


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        type=Path,
        default=parser.argument_default or _DEFAULT_CONFIG,
        metavar="FILE",
        help=f"the aggregator's settings (default: {_DEFAULT_CONFIG})",
    )


def add_service_options(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        "--token-file", type=Path, metavar="FILE", help="your token (default: [service] token_file)"
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.set_defaults(direct=False)


def add_fleet_options(parser: argparse.ArgumentParser) -> None:
    add_service_options(parser)
    parser.add_argument(
        "--direct", action="store_true", help="go to the command nodes even if the service runs"
    )


def config_path(args: argparse.Namespace) -> Path:
    path: Path = args.config
    if path is _DEFAULT_CONFIG and not path.exists():
        raise InputError(
            f"there is no {path} here: give --config the one from `dcn up` or `dcn provision`"
        )
    return path


def load_settings(args: argparse.Namespace) -> AggregatorSettings:
    # A command that runs once says what went wrong in its own words.
    configure_logging("error")
    return load_aggregator(config_path(args))


def open_client(args: argparse.Namespace, progress: "Progress") -> Client:
    configure_logging("error")
    return Client(
        config_path(args), direct=args.direct, token_file=args.token_file, listener=progress
    )


def parse_duration(text: str, option: str) -> float:
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*(|s|min|m|h|d)", text.strip(), re.ASCII)
    if match is None or not 0 < (seconds := float(match[1]) * _SECONDS[match[2]]) <= MAX_HOLD_S:
        raise InputError(
            f"{option} {text.strip()[:40]!r}: give a time above 0 and up to 31 days, "
            "such as 90s, 15min or 2h"
        )
    return seconds


class Progress:
    """Standard error: one line that is redrawn on a terminal, and an occasional one in a log."""

    def __init__(self) -> None:
        self._terminal = sys.stderr.isatty()
        self._interval_s = 0.25 if self._terminal else 5.0
        self._due = monotonic() + 1.0
        self._drawn = False

    def show(self, text: str) -> None:
        if monotonic() < self._due:
            return
        self._due = monotonic() + self._interval_s
        self._drawn = self._terminal
        # With wrapping off, a line wider than the terminal is still one line.
        line = f"\r\x1b[?7l{text}\x1b[K\x1b[?7h" if self._terminal else f"{text}\n"
        print(line, end="", file=sys.stderr, flush=True)

    def tell(self, text: str) -> None:
        self.clear()
        print(f"aggregator: {text}", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._drawn:
            self._drawn = False
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
