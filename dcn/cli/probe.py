"""`dcn probe`: look at an inverter without writing to it."""

import argparse
import asyncio
import json
import re
from dataclasses import asdict
from pathlib import Path

from dcn.devices.address import parse_address
from dcn.devices.bus import Bus
from dcn.devices.faults import DeviceError, SilentError, UnreachableError
from dcn.devices.maps.register_map import load_register_map
from dcn.devices.probe import Findings, as_text, probe_mapped, probe_sunspec
from dcn.errors import DcnError, InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "address",
        metavar="ADDRESS",
        help="HOST:PORT for MODBUS TCP, rtu://HOST:PORT for RTU over TCP, or a serial port's path",
    )
    add = parser.add_argument
    add("--unit", type=int, default=1, metavar="N", help="MODBUS unit id (default 1)")
    add("--json", action="store_true", help="print one JSON object")
    add("--register-map", type=Path, metavar="FILE", help="read it by this map, not by SunSpec")
    add("--timeout", type=float, default=1.0, metavar="S", help="seconds to wait (default 1)")
    add = parser.add_argument_group("serial ports").add_argument
    add("--baud", type=int, default=9600, metavar="N", help="default 9600")
    add("--parity", choices=["none", "even", "odd"], default="none", help="default none")
    add("--stop-bits", type=int, choices=[1, 2], default=1, help="default 1")
    parser.epilog = """It only reads. Stop the node first if the device allows only one client.

examples:
  dcn probe 192.0.2.10:502
  dcn probe 192.0.2.10:502 --unit 126 --json
  dcn probe /dev/ttyUSB0 --baud 19200 --parity even --unit 3
  dcn probe rtu://192.0.2.20:8899 --register-map battery.toml
"""


def run(args: argparse.Namespace) -> int:
    try:
        endpoint = parse_address(args.address)
    except ValueError as error:
        raise InputError(str(error)) from None
    for option, value, least, most in (
        ("--unit", args.unit, int(endpoint.transport != "tcp"), 255),
        ("--timeout", args.timeout, 0.02, 30),
        ("--baud", args.baud, 300, 1_000_000),
    ):
        if not least <= value <= most:
            raise InputError(f"{option} must be from {least} to {most}, not {value}")
    bus = Bus(endpoint, args.timeout, args.baud, args.parity, args.stop_bits)
    try:
        found = asyncio.run(_look(bus, args))
    except DeviceError as error:
        hint = ""
        if isinstance(error, SilentError):
            serial = ", --baud, --parity and the wiring" if endpoint.transport == "serial" else ""
            hint = f". It may be asleep; if not, check --unit{serial}"
        elif isinstance(error, UnreachableError) and endpoint.transport != "serial":
            hint = ". Check that it is on, and that MODBUS is enabled in its settings"
        raise DcnError(f"{endpoint} {error}{hint}") from None

    name = re.sub(r"[^a-z0-9]+", "-", (found.serial or "").lower()).strip("-")
    settings = found.settings
    found.settings = {"id": name or settings["kind"], **settings}
    found.settings |= {"address": str(endpoint), "unit": args.unit}
    if endpoint.transport == "serial":
        found.settings |= {key: getattr(args, key) for key in ("baud", "parity", "stop_bits")}
    if args.timeout != 1.0:
        found.settings["timeout_s"] = args.timeout
    if args.register_map is not None:
        found.settings["register_map"] = str(args.register_map.absolute())
    print(json.dumps(asdict(found), indent=2) if args.json else as_text(found))
    return 0


async def _look(bus: Bus, args: argparse.Namespace) -> Findings:
    try:
        if args.register_map is not None:
            return await probe_mapped(bus, args.unit, load_register_map(args.register_map))
        return await probe_sunspec(bus, args.unit)
    finally:
        bus.close()
