"""`dcn run`: one node."""

import argparse
import contextlib
from pathlib import Path
from time import monotonic

import structlog

from dcn.devices.settings import DeviceSettings
from dcn.errors import InputError
from dcn.node import loop
from dcn.node.dry_run import rehearse
from dcn.node.logs import configure_logging, flush_logs
from dcn.node.process import serve
from dcn.node.state import default_folder
from dcn.settings.node import NodeSettings, load_node, unplugged
from dcn.units import FULL_SUN_W_M2

_UNITS_PER_SERVER = 247

_EXAMPLES = """examples:
  dcn run /etc/dcn/node/node.toml
  dcn run node.toml --dry-run

SIGTERM or Ctrl-C stops the node cleanly. SIGHUP reloads its neighbours and certificates.
A device with no address is simulated.
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    parser.add_argument("settings", type=Path, metavar="NODE.toml", help="this node's settings")
    parser.add_argument(
        "--dry-run",
        action="store_true",
        help="read the devices and log what would be written; open no link and no port",
    )


def run(args: argparse.Namespace) -> int:
    settings = load_node(args.settings)
    # The log is a dry run's whole result.
    quiet = settings.log_level in ("warning", "error")
    configure_logging("info" if args.dry_run and quiet else settings.log_level)
    try:
        loop.run(_run(args.settings, settings, args.dry_run))
    except InputError as error:
        raise InputError(f"{args.settings}: {error}") from None
    finally:
        flush_logs()
    return 0


async def _run(path: Path, settings: NodeSettings, dry_run: bool) -> None:
    async with contextlib.AsyncExitStack() as stack:
        simulated = [each for each in settings.devices if each.address is None]
        places = await _simulate(simulated, settings.load_kw, stack) if simulated else {}

        def placed(loaded: NodeSettings) -> NodeSettings:
            devices = [
                each if each.address else unplugged(each).model_copy(update=places.get(each.id))
                for each in loaded.devices
            ]
            state_folder = loaded.state_folder or default_folder(path)
            return loaded.model_copy(update={"devices": devices, "state_folder": state_folder})

        if dry_run:
            await rehearse(placed(settings))
        else:
            await serve(placed(settings), lambda: placed(load_node(path)), places)


async def _simulate(
    devices: list[DeviceSettings], load_kw: float, stack: contextlib.AsyncExitStack
) -> dict[str, dict[str, object]]:
    """Serve the devices over MODBUS on loopback, and return the settings that reach each."""
    from dcn.plant.physics import Plant
    from dcn.plant.premises import Meter, Premises
    from dcn.plant.server import InverterServer

    site = Premises(map(unplugged, devices), monotonic(), FULL_SUN_W_M2, load_kw=load_kw)
    sources: list[Plant | Meter] = [*site.plants.values(), *site.meters.values()]
    places: dict[str, dict[str, object]] = {}
    for first in range(0, len(sources), _UNITS_PER_SERVER):
        units = dict(enumerate(sources[first : first + _UNITS_PER_SERVER], start=1))
        server = InverterServer(units)
        await server.start()
        stack.push_async_callback(server.close)
        for unit, source in units.items():
            places[source.device.id] = {"address": f"127.0.0.1:{server.port}", "unit": unit}
    structlog.get_logger().info("simulating devices with no address", devices=", ".join(places))
    return places
