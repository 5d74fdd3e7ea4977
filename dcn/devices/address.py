"""Where a device is: MODBUS TCP, RTU over TCP, or RTU on a serial port."""

import re
from dataclasses import dataclass
from typing import Literal

MODBUS_PORT = 502

_NETWORK = re.compile(
    r"(?:(?P<scheme>tcp|rtu)://)?(?:\[(?P<v6>[0-9A-Fa-f:.]+)\]|(?P<host>[A-Za-z0-9_][\w.-]*))"
    r"(?::(?P<port>[0-9]{1,5}))?",
    re.ASCII,
)


@dataclass(frozen=True, slots=True)
class Endpoint:
    """One connection or bus. Devices with equal endpoints share it."""

    transport: Literal["tcp", "rtu-tcp", "serial"]
    host: str
    """Or the serial port's path."""
    port: int = 0

    def __str__(self) -> str:
        if self.transport == "serial":
            return self.host
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'rtu://' if self.transport == 'rtu-tcp' else ''}{host}:{self.port}"


def parse_address(text: str) -> Endpoint:
    """Raises ValueError, with the accepted forms."""
    if text.startswith("/") and text.isprintable() and "://" not in text:
        return Endpoint("serial", text)
    if match := _NETWORK.fullmatch(text):
        port = int(match["port"] or MODBUS_PORT)
        host = (match["v6"] or match["host"]).lower()
        labels = host.removesuffix(".").split(".")
        if 0 < port < 65_536 and all(0 < len(label) < 64 for label in labels):
            return Endpoint("rtu-tcp" if match["scheme"] == "rtu" else "tcp", host, port)
    raise ValueError(
        f"{text!r} is not a device address: write HOST:PORT for MODBUS TCP, rtu://HOST:PORT for "
        "RTU over TCP, or the path of a serial port, such as /dev/ttyUSB0"
    )
