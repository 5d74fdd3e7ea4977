"""`aggregator serve`."""

import argparse
from importlib.util import find_spec

from aggregator.commands.common import add_config, config_path
from dcn.errors import InputError, MissingExtraError
from dcn.node import loop
from dcn.node.logs import configure_logging
from dcn.settings.fields import join_address, split_address


def configure(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        "--listen", metavar="HOST:PORT", help="serve HTTP here, instead of at [service] listen"
    )
    parser.epilog = """examples:
  aggregator serve --config run/aggregator.toml
  aggregator serve --listen 0.0.0.0:8780        (needs [service] token_file)

SIGHUP reads the settings, the certificates and the tokens again.
"""


def run(args: argparse.Namespace) -> int:
    if not (find_spec("fastapi") and find_spec("uvicorn")):
        raise MissingExtraError("`aggregator serve`", "service")
    try:
        listen = None if args.listen is None else join_address(*split_address(args.listen))
    except ValueError as error:
        raise InputError(f"--listen: {error}") from None
    config = config_path(args)

    from aggregator.service.process import Service

    configure_logging("info")
    loop.run(Service(config, listen).run())
    return 0
