"""The MODBUS TCP server through which a SCADA system commands the fleet."""

import asyncio
import math
import socket
import struct
from contextvars import ContextVar
from typing import Any

import structlog
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.server.requesthandler import ServerRequestHandler
from pymodbus.simulator import DataType, SimData, SimDevice

from aggregator.orders import Snapshot
from aggregator.service.desk import Sender
from aggregator.service.door import Door, peer_host
from aggregator.service.scada.points import POINTS
from aggregator.service.scada.station import PATIENCE_S, Station, Verdict, Write, as_typed
from aggregator.service.stalls import Stalls
from dcn.settings.aggregator import ServiceSettings

COMMAND, RELEASE, REACTIVE, BOTH = 0, 3, 46, 100
"""The registers at which a write may begin."""
MAX_CONNECTIONS = 32
_REGISTERS = BOTH + 5
_READS, _WRITES = (3, 4), (6, 16)
_MAX_FRAME_LENGTH = 254
_LEAST_KW = 1e-3
"""Less than a watt is how an integer looks, and many a float with its words swapped."""
_FORMATS = {"float32": ">f", "uint32": ">I", "uint16": ">H"}
_EXCEPTIONS = {
    Verdict.DONE: None,
    Verdict.WILD: ExcCodes.ILLEGAL_VALUE,
    Verdict.REFUSED: ExcCodes.ILLEGAL_VALUE,
    Verdict.BUSY: ExcCodes.DEVICE_BUSY,
    Verdict.UNREACHABLE: ExcCodes.GATEWAY_PATH_UNAVIABLE,
    Verdict.UNCONFIRMED: ExcCodes.GATEWAY_NO_RESPONSE,
}
# pymodbus does not tell a device's action which connection is asking. The task that it starts for
# a request inherits this.
_master: ContextVar[Sender] = ContextVar("master")


def registers(snapshot: Snapshot, low_first: bool) -> list[int]:
    memory = [0] * _REGISTERS
    for point in POINTS:
        value = point.read(snapshot)
        if point.kind == "float32":
            value = math.nan if value is None else value
        else:
            value = min(round(value or 0), 2**32 - 1)
        data = struct.pack(_FORMATS[point.kind], value)
        words = struct.unpack(f">{len(data) // 2}H", data)
        memory[point.register : point.register + len(words)] = words[::-1] if low_first else words
    memory[BOTH : BOTH + 4] = memory[COMMAND : COMMAND + 2] + memory[REACTIVE : REACTIVE + 2]
    return memory


def write_from(address: int, values: list[int], low_first: bool) -> Write | ExcCodes:
    """A command comes whole in one write, so that half of a float is never dispatched."""
    if (address, len(values)) == (RELEASE, 1):
        return Write(release=True) if values[0] == 1 else ExcCodes.ILLEGAL_VALUE
    if len(values) not in {COMMAND: (2, 3), REACTIVE: (2,), BOTH: (4, 5)}.get(address, ()):
        return ExcCodes.ILLEGAL_ADDRESS
    pairs = (values[at : at + 2] for at in range(0, len(values) - 1, 2))
    data = (struct.pack(">2H", *(pair[::-1] if low_first else pair)) for pair in pairs)
    numbers = [as_typed(struct.unpack(">f", each)[0]) for each in data]
    if any(0 < abs(number) < _LEAST_KW for number in numbers):
        return ExcCodes.ILLEGAL_VALUE
    return Write(
        power_kw=None if address == REACTIVE else numbers[0],
        reactive_kvar=None if address == COMMAND else numbers[-1],
        hold_s=values[-1] if len(values) % 2 else None,
    )


class _StrictHandler(ServerRequestHandler):
    """Hangs up on anything but MODBUS.

    pymodbus skips bytes that it does not understand, so any web page could POST a write to this
    port as the body of an HTTP request.
    """

    def __init__(self, server: "_Server") -> None:
        super().__init__(server, None, None, None)  # type: ignore[no-untyped-call]
        self._door, self._stalls = server.door, server.stalls

    def connection_made(self, transport: Any) -> None:
        self._socket: asyncio.Transport = transport
        self._host = peer_host(transport)
        super().connection_made(transport)
        self._door.admit(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._door.left(self._socket)
        super().connection_lost(exc)

    async def _gone(self) -> bool:
        return self._socket.is_closing()

    def callback_data(self, data: bytes, addr: tuple[Any, ...] | None = None) -> int:
        used = 0
        while len(data) - used >= 6:
            protocol, length = struct.unpack_from(">2H", data, used + 2)
            if protocol != 0 or not 2 <= length <= _MAX_FRAME_LENGTH:
                self._socket.close()
                return len(data)
            end = used + 6 + length
            if end > len(data):
                break
            self._door.heard(self._socket)
            arrived_at = self._stalls.earliest_arrival(self._socket if end == len(data) else None)
            _master.set(Sender("modbus", None, self._host, PATIENCE_S, self._gone, arrived_at))
            super().callback_data(data[used:end], addr)
            used = end
        return used


class _Server(ModbusTcpServer):
    door: Door
    stalls: Stalls

    def callback_new_connection(self) -> ServerRequestHandler:
        return _StrictHandler(self)


class ModbusPort:
    def __init__(self, station: Station, settings: ServiceSettings) -> None:
        self._station = station
        block = SimData(0, count=_REGISTERS, values=0, datatype=DataType.REGISTERS)
        # Id 0 answers as any unit.
        self._modbus = _Server(SimDevice(0, [block], action=self._access))
        self.door = self._modbus.door = Door("modbus", MAX_CONNECTIONS)
        self._modbus.stalls = station.stalls
        self.configure(settings)

    def configure(self, settings: ServiceSettings) -> None:
        self._low_first = settings.modbus_word_order == "low-first"
        self.door.allow(settings.modbus_allow)

    async def listen(self, sock: socket.socket) -> asyncio.Server:
        loop = asyncio.get_running_loop()
        return await loop.create_server(self._modbus.handle_new_connection, sock=sock)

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
            memory[:_REGISTERS] = registers(self._station.look(), self._low_first)
            return None
        if function not in _WRITES:
            return ExcCodes.ILLEGAL_FUNCTION
        if not values:
            # pymodbus reads a single register back, for its reply to the write.
            return None
        write = write_from(address, list(values), self._low_first)
        if isinstance(write, ExcCodes):
            structlog.get_logger().warning(
                "MODBUS write refused", reason=write.name, address=address, values=values[:5]
            )
            return write
        return _EXCEPTIONS[await self._station.submit(write, _master.get())]
