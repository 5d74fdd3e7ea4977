"""One open MODBUS connection or serial port. This is the only module that holds a client.

Two things here are not pymodbus's public API, and tests/devices/test_connection.py pins each:
`client.ctx` as an asyncio protocol, and its `callback_data`.
"""

import asyncio
import logging
import os
import socket
import sys
import termios
from collections.abc import Awaitable, Callable
from typing import NamedTuple, cast

import serial
from pymodbus import FramerType, ModbusException
from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient, ModbusBaseClient
from pymodbus.pdu import ModbusPDU

from dcn.devices.address import Endpoint
from dcn.devices.faults import UnreachableError
from dcn.devices.settings import Parity
from dcn.lookup import Destination

_CONNECT_S = 3.0
_LAST_REPLY_S = 0.05
"""A device may answer and hang up at once. This is time enough to take in the answer."""
_READ_FUNCTIONS = (3, 4)

Ask = Callable[[ModbusBaseClient], Awaitable[ModbusPDU]]


class Line(NamedTuple):
    baud: int
    parity: Parity
    stop_bits: int


class Connection:
    def __init__(self, endpoint: Endpoint, line: Line, timeout_s: float) -> None:
        # pymodbus would log every time-out of a sleeping inverter. The errors raised here say more.
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
        self._endpoint, self._line, self._timeout_s = endpoint, line, timeout_s
        self._waiting: asyncio.Timeout | None = None
        self._request = b""
        self.echoes = False
        """The adapter hears its own requests."""
        self._client = client = self._new_client()
        client.set_max_no_responses(sys.maxsize)  # The bus decides when to hang up.
        receive = client.ctx.callback_data

        def receive_or_discard(data: bytes, addr: tuple[object, ...] | None = None) -> int:
            # pymodbus raises into the event loop on a frame that it cannot decode.
            try:
                return receive(data, addr)
            except ModbusException:
                return len(data)

        client.ctx.callback_data = receive_or_discard  # type: ignore[method-assign]

    @property
    def is_open(self) -> bool:
        return self._client.connected

    async def open(self, destination: Destination) -> None:
        """Raises UnreachableError, with the reason that `client.connect()` would hide."""
        try:
            if self._endpoint.transport != "serial":
                sock = await destination.connect(max(self._timeout_s, _CONNECT_S))
                protocol = cast(asyncio.Protocol, self._client.ctx)
                await asyncio.get_running_loop().create_connection(lambda: protocol, sock=sock)
            elif not await self._client.connect():
                baud, parity, stop_bits = self._line
                path, letter = self._endpoint.host, parity[0].upper()
                serial.Serial(path, baud, parity=letter, stopbits=stop_bits, exclusive=True).close()
                raise OSError("the port did not open")
        except (OSError, ValueError, termios.error) as error:
            raise UnreachableError(f"is unreachable: {_reason(error)}") from None

    async def ask(self, ask: Ask) -> ModbusPDU | None:
        """None if no answer comes, and then at once if the connection is lost."""
        try:
            async with asyncio.timeout(None) as self._waiting:
                return await ask(self._client)
        except (ModbusException, OSError):
            task = asyncio.current_task()
            if task is not None and task.cancelling():
                raise asyncio.CancelledError from None
            return None
        finally:
            self._waiting = None

    def close(self) -> None:
        self._client.close()

    def _on_connect(self, connected: bool) -> None:
        if not connected and self._waiting is not None and not self._waiting.expired():
            self._waiting.reschedule(asyncio.get_running_loop().time() + _LAST_REPLY_S)

    def _drop_echo(self, sending: bool, data: bytes) -> bytes:
        """Reads show whether there is an echo. The answer to function 6 is its request, too."""
        if sending:
            self._request = data
        elif request := self._request:
            if request[1] in _READ_FUNCTIONS and request[: len(data)] != data[: len(request)]:
                self.echoes = False
            elif request[1] in _READ_FUNCTIONS and len(data) >= len(request):
                self.echoes = True
            if self.echoes or request[1] in _READ_FUNCTIONS:
                return b"" if request.startswith(data) else data.removeprefix(request)
        return data

    def _new_client(self) -> ModbusBaseClient:
        endpoint, (baud, parity, stop_bits) = self._endpoint, self._line
        if endpoint.transport == "serial":
            return AsyncModbusSerialClient(
                endpoint.host,
                baudrate=baud,
                parity=parity[0].upper(),
                stopbits=stop_bits,
                timeout=self._timeout_s,
                retries=0,
                reconnect_delay=0,
                trace_packet=self._drop_echo,
                trace_connect=self._on_connect,
            )
        rtu = endpoint.transport != "tcp"
        return AsyncModbusTcpClient(
            endpoint.host,
            port=endpoint.port,
            framer=FramerType.RTU if rtu else FramerType.SOCKET,
            timeout=self._timeout_s,
            retries=0,
            reconnect_delay=0,
            trace_packet=self._drop_echo if rtu else None,
            trace_connect=self._on_connect,
        )


def _reason(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "no reply to the connection"
    if isinstance(error, socket.gaierror):
        return "the host name does not resolve"
    if "exclusively lock" in str(error):
        return "another program has the port open"
    if "Could not configure port" in str(error) or isinstance(error, termios.error):
        return "it is not a serial port, or does not take this baud and parity"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    return str(error)
