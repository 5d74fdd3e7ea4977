"""`aggregator health`."""

import argparse

from aggregator.commands.common import add_config, load_settings
from aggregator.config import fleet_id
from aggregator.reach.service import ServiceClient
from dcn.errors import DcnError
from dcn.node import loop


def configure(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.epilog = """examples:
  aggregator health --config /etc/dcn/aggregator/aggregator.toml
"""


def run(args: argparse.Namespace) -> int:
    settings = load_settings(args)
    client = ServiceClient(settings)
    found = loop.run(client.probe())
    if found is None:
        raise DcnError(f"no service listens at {client.address}")
    if found.fleet_id != fleet_id(settings):
        raise DcnError(f"the service at {client.address} has another fleet")
    if not found.healthy:
        raise DcnError(f"the service at {client.address} hears no command node")
    print("healthy")
    return 0
