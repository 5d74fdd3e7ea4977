"""`aggregator release`."""

import argparse

from aggregator.commands import delivery
from aggregator.orders import Release


def configure(parser: argparse.ArgumentParser) -> None:
    delivery.add_options(parser)
    parser.epilog = """examples:
  aggregator release --config run/aggregator.toml
  aggregator release --wait
"""


def run(args: argparse.Namespace) -> int:
    return delivery.deliver(Release(), args)
