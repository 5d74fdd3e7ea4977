"""`aggregator release`."""

import argparse

from aggregator.commands import orders


def configure(parser: argparse.ArgumentParser) -> None:
    orders.add_options(parser)
    parser.epilog = """examples:
  aggregator release --config run/aggregator.toml
  aggregator release --wait
"""


def run(args: argparse.Namespace) -> int:
    return orders.report(
        args, lambda client, timeout_s: client.release(wait=args.wait, timeout_s=timeout_s)
    )
