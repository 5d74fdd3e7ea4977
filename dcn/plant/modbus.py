"""A small MODBUS server that can misbehave on the wire, as real devices do.

pymodbus does the framing. Its own server cannot stay silent, answer late or turn a client away,
and costs a task for each request, which counts when one process serves hundreds of inverters.
"""

import asyncio
import os
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, Protocol, cast

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from dcn.errors import InputError

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, NO_SUCH_UNIT = 1, 2, 3, 11
_MOST_BUFFERED = 4096
_MOST_CLIENTS = 64

Framing = Literal["tcp", "rtu"]


class RefusalError(Exception):
    """Answer with this MODBUS exception code."""

    def __init__(self, code: int) -> None:
        self.code = code


class SilenceError(Exception):
    """Give no answer."""


@dataclass(slots=True)
class WireFaults:
    """Change these at any time."""

    silent: bool = False
    delay_s: float = 0.0
    rejects_function: int | None = None
    zero_frames: int = 0
    """This many of the next reads come back as zeros."""


class Unit(Protocol):
    wire: WireFaults

    def read(self, function: int, address: int, count: int) -> list[int]: ...
    def write(self, address: int, words: list[int]) -> None: ...


class RegisterBank:
    """Plain registers: a dump of a real device, or one that a register map describes."""

    def __init__(self, holding: dict[int, int], inputs: dict[int, int] | None = None) -> None:
        self.holding, self.inputs = holding, inputs or {}
        self.wire = WireFaults()

    def read(self, function: int, address: int, count: int) -> list[int]:
        table = self.holding if function == 3 else self.inputs
        try:
            return [table[at] for at in range(address, address + count)]
        except KeyError:
            raise RefusalError(ILLEGAL_ADDRESS) from None

    def write(self, address: int, words: list[int]) -> None:
        self.read(3, address, len(words))
        self.holding.update(enumerate(words, address))


class ModbusServer:
    def __init__(
        self,
        units: Mapping[int, Unit],
        host: str = "127.0.0.1",
        port: int = 0,
        *,
        framing: Framing = "tcp",
        most_clients: int = _MOST_CLIENTS,
    ) -> None:
        self.units, self.host, self.port = units, host, port
        self.framer = (FramerSocket if framing == "tcp" else FramerRTU)(DecodePDU(True))
        self.most_clients = most_clients
        self.clients: set[asyncio.Transport] = set()
        self._server: asyncio.Server | None = None

    async def start(self) -> None:
        loop = asyncio.get_running_loop()
        try:
            self._server = await loop.create_server(lambda: _Client(self), self.host, self.port)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
            raise InputError(
                f"cannot serve simulated inverters on {self.host}:{self.port}: {cause.lower()}"
            ) from None
        self.port = self._server.sockets[0].getsockname()[1]

    async def close(self) -> None:
        if self._server is not None:
            server, self._server = self._server, None
            server.close()
            for client in list(self.clients):
                client.abort()
            await asyncio.sleep(0)  # Sockets close on the loop's next turn.

    def answer(self, unit: Unit, request: bytes) -> bytes:
        function = request[0]
        try:
            if function not in (3, 4, 6, 16) or function == unit.wire.rejects_function:
                raise RefusalError(ILLEGAL_FUNCTION)
            address, count = struct.unpack_from(">HH", request, 1)
            if function == 6:
                unit.write(address, [count])
            elif not 1 <= count <= 125:
                raise RefusalError(ILLEGAL_VALUE)
            elif function == 16:
                unit.write(address, list(struct.unpack(f">{count}H", request[6:])))
            else:
                words = unit.read(function, address, count)
                if unit.wire.zero_frames:
                    unit.wire.zero_frames -= 1
                    words = [0] * count
                return struct.pack(f">BB{count}H", function, 2 * count, *words)
        except RefusalError as refusal:
            return bytes((function | 0x80, refusal.code))
        except SilenceError:
            return b""
        except struct.error:
            return bytes((function | 0x80, ILLEGAL_VALUE))
        return request[:5]


class _Client(asyncio.Protocol):
    def __init__(self, server: ModbusServer) -> None:
        self._server = server
        self._buffer = b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if len(self._server.clients) >= self._server.most_clients:
            self._transport.abort()
        else:
            self._server.clients.add(self._transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._server.clients.discard(self._transport)

    def pause_writing(self) -> None:
        self._transport.abort()  # It asks without reading the answers.

    def data_received(self, data: bytes) -> None:
        server = self._server
        self._buffer += data
        while self._buffer and not self._transport.is_closing():
            used, unit_id, transaction, request = server.framer.decode(self._buffer)
            if not used:
                break
            self._buffer = self._buffer[used:]
            if not request:
                continue
            unit = server.units.get(unit_id)
            if unit is None and isinstance(server.framer, FramerSocket):
                reply = bytes((request[0] | 0x80, NO_SUCH_UNIT))
            elif unit is None or unit.wire.silent or not (reply := server.answer(unit, request)):
                continue
            frame = server.framer.encode(reply, unit_id, transaction)
            if unit is not None and unit.wire.delay_s:
                asyncio.get_running_loop().call_later(unit.wire.delay_s, self._send, frame)
            else:
                self._send(frame)
        if len(self._buffer) > _MOST_BUFFERED:
            self._transport.abort()

    def _send(self, frame: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(frame)
