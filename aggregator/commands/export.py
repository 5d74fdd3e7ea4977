"""`aggregator export`."""

import argparse
import sys
import time
from datetime import datetime
from typing import get_args

from aggregator.commands.common import add_config, load_settings, parse_duration
from aggregator.config import journal_path
from aggregator.journal.database import Journal
from aggregator.journal.export import export
from aggregator.journal.rows import Table
from dcn.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", choices=get_args(Table), help="what to write to standard output")
    when = "a date and time, local unless it has a zone, or how long ago"
    parser.add_argument("--since", metavar="WHEN", help=f"leave out what is older: {when}")
    parser.add_argument("--until", metavar="WHEN", help="leave out what is newer")
    add_config(parser)
    parser.epilog = """examples:
  aggregator export commands --config run/aggregator.toml > commands.csv
  aggregator export totals --since 2h > totals.csv
  aggregator export totals --since 2026-03-01 --until 2026-03-01T12:00Z
"""


def run(args: argparse.Namespace) -> int:
    since, until = _moment(args.since, "--since"), _moment(args.until, "--until")
    if since is not None and until is not None and since >= until:
        raise InputError("--since is not before --until")
    with Journal(journal_path(load_settings(args), args.config)) as journal:
        sys.stdout.writelines(export(journal, args.table, since, until))
    return 0


def _moment(text: str | None, option: str) -> float | None:
    if text is None:
        return None
    try:
        if text[-1:] in "snmhd":
            return time.time() - parse_duration(text, option)
        return datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError, InputError):
        raise InputError(
            f"{option} {text.strip()[:40]!r}: give a time such as 2026-03-01 or 2026-03-01T12:00Z, "
            "or how long ago, such as 2h or 7d (up to 31d)"
        ) from None
