"""`dcn probe`: look at an inverter without writing to it."""

import argparse
import asyncio
import json
import re
from dataclasses import asdict
from pathlib import Path

from dcn.devices.address import Endpoint, parse_address
from dcn.devices.bus import Bus
from dcn.devices.faults import DeviceError, SilentError, UnreachableError
from dcn.devices.maps.register_map import MapFile
from dcn.devices.maps.tables import RegisterMap
from dcn.devices.probe import Findings, Table, probe_mapped, probe_sunspec
from dcn.devices.probe_text import as_text
from dcn.devices.profiles import load_profile
from dcn.errors import DcnError, InputError
from dcn.protocol.sharing import Kind


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "address",
        metavar="ADDRESS",
        help="HOST:PORT for MODBUS TCP, rtu://HOST:PORT for RTU over TCP, or a serial port's path",
    )
    add = parser.add_argument
    add("--unit", type=int, metavar="N", help="MODBUS unit id (default 1, or the profile's)")
    add("--json", action="store_true", help="print one JSON object")
    either = parser.add_mutually_exclusive_group().add_argument
    either("--register-map", type=Path, metavar="FILE", help="read it by this map, not by SunSpec")
    either("--profile", metavar="NAME", help="read it by one of `dcn profiles`")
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
  dcn probe 192.0.2.10:502 --profile sungrow-sh
  dcn probe rtu://192.0.2.20:8899 --register-map battery.toml
"""


def run(args: argparse.Namespace) -> int:
    try:
        endpoint = parse_address(args.address)
    except ValueError as error:
        raise InputError(str(error)) from None
    layouts = MapFile(args.register_map).layouts() if args.register_map else {}
    usual_unit = None
    if args.profile is not None:
        profile = load_profile(args.profile)
        layouts, usual_unit = profile.layouts, profile.about.unit
    if args.unit is None:
        args.unit = 1 if usual_unit is None else usual_unit
    for option, value, least, most in (
        ("--unit", args.unit, int(endpoint.transport != "tcp"), 255),
        ("--timeout", args.timeout, 0.02, 30),
        ("--baud", args.baud, 300, 1_000_000),
    ):
        if not least <= value <= most:
            raise InputError(f"{option} must be from {least} to {most}, not {value}")
    delay_s = max((layout.connect_delay_s for layout in layouts.values()), default=0.0)
    line = (args.baud, args.parity, args.stop_bits)
    bus = Bus(endpoint, args.timeout, *line, connect_delay_s=delay_s)
    try:
        found = asyncio.run(_look(bus, args, layouts))
    except DeviceError as error:
        hint = ""
        if isinstance(error, SilentError):
            serial = ", --baud, --parity and the wiring" if endpoint.transport == "serial" else ""
            hint = f". It may be asleep; if not, check --unit{serial}"
        elif isinstance(error, UnreachableError) and endpoint.transport != "serial":
            hint = ". Check that it is on, and that MODBUS is enabled in its settings"
        raise DcnError(f"{endpoint} {error}{hint}") from None

    if endpoint.transport == "serial" and re.fullmatch(r"/dev/tty(USB|ACM)\d+", endpoint.host):
        found.notes.append(
            "USB adapters can swap names at a restart. Use this one's link in /dev/serial/by-id."
        )
    name = re.sub(r"[^a-z0-9]+", "-", (found.serial or "").lower()).strip("-")
    several = len(found.devices) > 1
    found.devices = [
        {"id": f"{name}-{table['kind']}" if name and several else name or table["kind"]}
        | table
        | _place(endpoint, found, args)
        for table in found.devices
    ]
    document = asdict(found) | {"settings": found.devices[0]}
    print(json.dumps(document, indent=2) if args.json else as_text(found))
    return 0


def _place(endpoint: Endpoint, found: Findings, args: argparse.Namespace) -> Table:
    """The settings that reach the device."""
    table: Table = {"address": str(endpoint), "unit": args.unit}
    if endpoint.transport == "serial":
        table |= {key: getattr(args, key) for key in ("baud", "parity", "stop_bits")}
    if args.timeout != 1.0:
        table["timeout_s"] = args.timeout
    if args.register_map is not None:
        table["register_map"] = str(args.register_map.absolute())
    if args.profile is not None:
        table["profile"] = args.profile
    return table | ({"serial": found.serial} if found.serial else {})


async def _look(bus: Bus, args: argparse.Namespace, layouts: dict[Kind, RegisterMap]) -> Findings:
    try:
        if layouts:
            return await probe_mapped(bus, args.unit, layouts)
        return await probe_sunspec(bus, args.unit, args.profile)
    finally:
        bus.close()
