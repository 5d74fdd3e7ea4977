"""The MODBUS TCP server through which a SCADA system commands the fleet.

docs/aggregator.md has the register map. Values of two registers have the high word first.
"""

import asyncio
import math
import socket
import struct
import time
from typing import Any

import structlog
from pydantic import ValidationError
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.server.requesthandler import ServerRequestHandler
from pymodbus.simulator import DataType, SimData, SimDevice

from aggregator.alarms import CODES, in_contact
from aggregator.orders import Order, RefusedError, Release, Send, Snapshot, UnreachableError
from aggregator.service.desk import Desk

COMMAND, HOLD, RELEASE = 0, 2, 3
MAX_CONNECTIONS = 32
MAX_PENDING_WRITES = 32
_LAYOUT = struct.Struct(">f 2H 5f 3I 4H")
_REGISTERS = _LAYOUT.size // 2
_READS, _WRITES = (3, 4), (6, 16)
_MAX_FRAME_LENGTH = 254


def registers(snapshot: Snapshot, heartbeat: int) -> list[int]:
    fleet = snapshot.fleet
    if not in_contact(fleet):
        state = 0
    elif fleet.command_kw is None:
        state = 1
    else:
        state = 3 if fleet.settled else 2
    severities = {alarm.severity for alarm in snapshot.alarms}
    command, *totals = (
        math.nan if power_kw is None else power_kw
        for power_kw in (
            fleet.command_kw,
            fleet.delivered_kw,
            fleet.dispatched_kw,
            fleet.shortfall_kw,
            fleet.min_kw,
            fleet.max_kw,
        )
    )
    data = _LAYOUT.pack(
        command,
        0,
        0,
        *totals,
        round(fleet.hold_left_s),
        min(fleet.nodes, 2**32 - 1),
        fleet.expected_nodes,
        state,
        2 if "critical" in severities else len(severities),
        sum(1 << CODES.index(alarm.code) for alarm in snapshot.alarms),
        heartbeat % 65_536,
    )
    return list(struct.unpack(f">{_REGISTERS}H", data))


def order_from(address: int, values: list[int]) -> Order | ExcCodes:
    """A command comes whole in one write, so that half of a float is never dispatched."""
    if address == RELEASE and len(values) == 1:
        return Release() if values[0] == 1 else ExcCodes.ILLEGAL_VALUE
    if address != COMMAND or len(values) not in (HOLD, HOLD + 1):
        return ExcCodes.ILLEGAL_ADDRESS
    (power_kw,) = struct.unpack(">f", struct.pack(">2H", *values[:HOLD]))
    if 0 < abs(power_kw) < 1e-9:
        # What an integer, or a round float with its words swapped, looks like.
        return ExcCodes.ILLEGAL_VALUE
    try:
        return Send(power_kw=float(f"{power_kw:.7g}"), hold_s=sum(values[HOLD:]) or None)
    except ValidationError:
        return ExcCodes.ILLEGAL_VALUE


class _StrictHandler(ServerRequestHandler):
    """Hangs up on anything but MODBUS.

    pymodbus skips bytes that it does not understand, so any web page could POST a write to this
    port as the body of an HTTP request.
    """

    def callback_data(self, data: bytes, addr: tuple[Any, ...] | None = None) -> int:
        used = 0
        while len(data) - used >= 6:
            protocol, length = struct.unpack_from(">2H", data, used + 2)
            if protocol != 0 or not 2 <= length <= _MAX_FRAME_LENGTH:
                self.close()
                return len(data)
            end = used + 6 + length
            if end > len(data):
                break
            super().callback_data(data[used:end], addr)
            used = end
        return used


class _Server(ModbusTcpServer):
    def callback_new_connection(self) -> ServerRequestHandler:
        # The oldest goes, because masters that reboot leave their connections half open.
        if len(self.active_connections) >= MAX_CONNECTIONS:
            next(iter(self.active_connections.values())).close()
        return _StrictHandler(self, None, None, None)  # type: ignore[no-untyped-call]


class ScadaServer:
    def __init__(self, desk: Desk) -> None:
        self._desk = desk
        self._pending = 0
        block = SimData(0, count=_REGISTERS, values=0, datatype=DataType.REGISTERS)
        # Id 0 answers as any unit.
        self._modbus = _Server(SimDevice(0, [block], action=self._access))
        self._listener: asyncio.Server | None = None

    async def start(self, sock: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        self._listener = await loop.create_server(self._modbus.handle_new_connection, sock=sock)

    def close(self) -> None:
        if self._listener:
            self._listener.close()
        for connection in list(self._modbus.active_connections.values()):
            connection.close()

    async def _access(
        self,
        function: int,
        _start: int,
        address: int,
        _count: int,
        memory: list[int],
        values: list[int] | list[bool] | None,
    ) -> ExcCodes | None:
        if function in _READS:
            memory[:_REGISTERS] = registers(self._desk.snapshot(), int(time.monotonic()))
            return None
        if function not in _WRITES:
            return ExcCodes.ILLEGAL_FUNCTION
        if not values:
            # pymodbus reads a single register back, for its reply to the write.
            return None
        order = order_from(address, list(values))
        if isinstance(order, ExcCodes):
            structlog.get_logger().warning(
                "MODBUS write refused", reason=order.name, address=address, values=values[:4]
            )
            return order
        return await self._submit(order)

    async def _submit(self, order: Order) -> ExcCodes | None:
        if self._pending >= MAX_PENDING_WRITES:
            return ExcCodes.DEVICE_BUSY
        self._pending += 1
        try:
            receipt = await self._desk.submit(order, "modbus")
        except UnreachableError:
            return ExcCodes.GATEWAY_PATH_UNAVIABLE
        except RefusedError:
            return ExcCodes.ILLEGAL_VALUE
        finally:
            self._pending -= 1
        return None if receipt.accepted else ExcCodes.GATEWAY_NO_RESPONSE
