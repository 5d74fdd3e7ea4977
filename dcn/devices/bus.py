"""One MODBUS connection or serial bus, shared by its units, with one request at a time."""

import asyncio
import logging
import os
import socket
import termios
from collections import deque
from collections.abc import Awaitable, Callable

from pymodbus import FramerType, ModbusException
from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient, ModbusBaseClient
from pymodbus.pdu import ModbusPDU

from dcn.devices.address import Endpoint
from dcn.devices.faults import RefusedError, SilentError, UnreachableError
from dcn.devices.settings import Parity
from dcn.devices.words import Write

MOST_REGISTERS = 125
ILLEGAL_FUNCTION = 1
_GATEWAY_CODES = (10, 11)
_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    6: "device busy",
}
_BITS_PER_BYTE = 11
_LONGEST_FRAME_BYTES = 256
_CONNECT_S = 3.0


class Bus:
    """It connects when first used and after any loss. Writes go ahead of waiting reads."""

    def __init__(
        self,
        endpoint: Endpoint,
        timeout_s: float = 1.0,
        baud: int = 9600,
        parity: Parity = "none",
        stop_bits: int = 1,
        *,
        shared: bool = False,
    ) -> None:
        # pymodbus would log every time-out of a sleeping inverter. The errors raised here say more.
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
        self.endpoint = endpoint
        self.shared = shared
        self._line = (baud, parity, stop_bits)
        self._timeout_s = timeout_s
        self._gap_s = 0.0
        if endpoint.transport == "serial":
            self._timeout_s += _LONGEST_FRAME_BYTES * _BITS_PER_BYTE / baud
            self._gap_s = max(3.5 * _BITS_PER_BYTE / baud, 0.00175)
        # An RTU reply names no request, so a late one would pass for the answer to the next.
        # Behind a shared TCP endpoint there is usually such a bus too.
        self._quiet_s = timeout_s if shared or endpoint.transport != "tcp" else 0.0
        self._free_at = 0.0
        self._client: ModbusBaseClient | None = None
        self._busy = False
        self._writes: deque[asyncio.Future[None]] = deque()
        self._reads: deque[asyncio.Future[None]] = deque()
        self._last_was_write = False

    async def read(self, unit: int, address: int, count: int, function: int = 3) -> list[int]:
        def ask(client: ModbusBaseClient) -> Awaitable[ModbusPDU]:
            method = client.read_holding_registers if function == 3 else client.read_input_registers
            return method(address, count=count, device_id=unit)

        reply = await self._request(ask, unit, function, address)
        if len(reply.registers) != count:
            raise SilentError(f"sent {len(reply.registers)} registers when asked for {count}")
        return list(reply.registers)

    async def write(self, unit: int, write: Write) -> None:
        def ask(client: ModbusBaseClient) -> Awaitable[ModbusPDU]:
            if write.function == 6:
                return client.write_register(write.address, write.words[0], device_id=unit)
            return client.write_registers(write.address, write.words, device_id=unit)

        await self._request(ask, unit, write.function, write.address)

    def close(self) -> None:
        if self._client is not None:
            self._client.close()
            self._client = None

    async def _request(
        self,
        ask: Callable[[ModbusBaseClient], Awaitable[ModbusPDU]],
        unit: int,
        function: int,
        address: int,
    ) -> ModbusPDU:
        loop = asyncio.get_running_loop()
        writing = function in (6, 16)
        if self._busy:
            await self._wait_turn(self._writes if writing else self._reads)
        self._busy, self._last_was_write = True, writing
        rest_s = self._quiet_s
        try:
            if self._free_at and (wait_s := self._free_at - loop.time()) > 0:
                await asyncio.sleep(wait_s)
            client = self._client
            if client is None or not client.connected:
                client = await self._connect()
            reply = await ask(client)
            rest_s = self._gap_s
        except UnreachableError:
            rest_s = 0.0
            raise
        except (ModbusException, OSError):
            if self._client is None or not self._client.connected:
                raise SilentError(
                    "closed the connection: it may allow only one client, or not speak MODBUS"
                ) from None
            if not self.shared and self.endpoint.transport != "serial":
                self.close()  # It may be half open, after the device lost power.
            raise SilentError(f"does not answer as unit {unit}") from None
        finally:
            self._free_at = loop.time() + rest_s if rest_s else 0.0
            self._pass_turn()
        if reply.isError():
            raise _refusal(reply.exception_code, unit, function, address)
        return reply

    async def _wait_turn(self, queue: deque[asyncio.Future[None]]) -> None:
        turn = asyncio.get_running_loop().create_future()
        queue.append(turn)
        try:
            await turn
        except asyncio.CancelledError:
            if not turn.cancelled():
                self._pass_turn()
            raise

    def _pass_turn(self) -> None:
        # Taking turns after a write keeps a stream of setpoints from starving the readings.
        both = (self._reads, self._writes) if self._last_was_write else (self._writes, self._reads)
        for queue in both:
            while queue:
                if not (turn := queue.popleft()).done():
                    turn.set_result(None)
                    return
        self._busy = False

    async def _connect(self) -> ModbusBaseClient:
        self.close()
        client = self._new_client()
        link = client.ctx
        receive = link.callback_data

        def receive_or_discard(data: bytes, addr: tuple[object, ...] | None = None) -> int:
            try:
                return receive(data, addr)
            except ModbusException:
                return len(data)

        def fail_at_once(connected: bool) -> None:
            # Otherwise pymodbus waits out its time-out for a reply that cannot come.
            if not connected and self._busy and not link.response_future.done():
                link.response_future.set_exception(ConnectionResetError())
                link.response_future.exception()

        link.callback_data = receive_or_discard  # type: ignore[method-assign]
        link.trace_connect = fail_at_once
        try:
            # `client.connect()` would hide the reason for a failure.
            async with asyncio.timeout(max(self._timeout_s, _CONNECT_S)):
                link.transport, _ = await link.call_create()
        except (OSError, ValueError, termios.error) as error:
            raise UnreachableError(f"is unreachable: {_reason(error)}") from None
        self._client = client
        return client

    def _new_client(self) -> ModbusBaseClient:
        endpoint = self.endpoint
        if endpoint.transport == "serial":
            baud, parity, stop_bits = self._line
            return AsyncModbusSerialClient(
                endpoint.host,
                baudrate=baud,
                parity=parity[0].upper(),
                stopbits=stop_bits,
                timeout=self._timeout_s,
                retries=0,
                reconnect_delay=0,
            )
        return AsyncModbusTcpClient(
            endpoint.host,
            port=endpoint.port,
            framer=FramerType.SOCKET if endpoint.transport == "tcp" else FramerType.RTU,
            timeout=self._timeout_s,
            retries=0,
            reconnect_delay=0,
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


def _refusal(code: int, unit: int, function: int, address: int) -> SilentError | RefusedError:
    if code in _GATEWAY_CODES:
        return SilentError(f"is a gateway that gets no answer from unit {unit}")
    name = _EXCEPTIONS.get(code, f"exception {code}")
    message = f"refused function {function} at register {address} ({name})"
    if code == ILLEGAL_FUNCTION and function in (6, 16):
        message += f": try write_function = {16 if function == 6 else 6}"
    return RefusedError(message, code)
