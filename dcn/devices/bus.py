"""One MODBUS connection or serial bus, shared by its units, with one request at a time."""

import asyncio
from collections import deque
from collections.abc import Awaitable

from pymodbus.client import ModbusBaseClient
from pymodbus.pdu import ModbusPDU

from dcn.devices.address import Endpoint
from dcn.devices.connection import Ask, Connection, Line
from dcn.devices.faults import BusyError, DeviceError, RefusedError, SilentError
from dcn.devices.settings import Parity
from dcn.devices.words import Write
from dcn.lookup import Destination

BUSY_WAITS_S = (0.05, 0.1, 0.2, 0.4, 0.75, 0.75, 0.75, 1.0)
"""Between tries of a request while the device says that it is busy."""
SLOW_START_S = 15.0
"""A new connection is kept this long with no answer, since a new one would start from nothing."""
_MISSES_TO_HANG_UP = 2
"""In a row. The connection may be half open, after the device lost power."""
_SHARED_MISSES_TO_HANG_UP = 5
_WRITE_FUNCTIONS = (6, 16)
_BUSY_CODES = (5, 6)
_GATEWAY_CODES = (10, 11)
_EXCEPTIONS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure"}
_BITS_PER_BYTE = 11
_LONGEST_FRAME_BYTES = 256
_EARLY_S = 0.0015
"""A wait may end this early: uvloop cuts its clock to a millisecond, and rounds each delay."""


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
        connect_delay_s: float = 0.0,
    ) -> None:
        self.endpoint = endpoint
        self.shared = shared
        self._line = Line(baud, parity, stop_bits)
        self._destination = Destination(endpoint.host, endpoint.port)
        self._timeout_s, self._connect_delay_s = timeout_s, connect_delay_s
        self._gap_s = 0.0
        if endpoint.transport == "serial":
            self._timeout_s += _LONGEST_FRAME_BYTES * _BITS_PER_BYTE / baud
            self._gap_s = max(3.5 * _BITS_PER_BYTE / baud, 0.00175) + _EARLY_S
        # An RTU reply names no request, so a late one would pass for the answer to the next.
        # Behind a shared TCP endpoint there is usually such a bus too.
        self._quiet_s = timeout_s if shared or endpoint.transport != "tcp" else 0.0
        self._free_at = 0.0
        self._connection: Connection | None = None
        self._connected_at = 0.0
        self._heard = False
        self._misses = 0
        self._busy = False
        self._writes: deque[asyncio.Future[None]] = deque()
        self._reads: deque[asyncio.Future[None]] = deque()
        self._last_was_write = False

    @property
    def connection(self) -> Connection | None:
        """The one that is open. Behind the next there may be another device."""
        connection = self._connection
        return connection if connection is not None and connection.is_open else None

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
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    async def _request(self, ask: Ask, unit: int, function: int, address: int) -> ModbusPDU:
        for wait_s in (*BUSY_WAITS_S, None):
            reply = await self._in_turn(ask, unit, function in _WRITE_FUNCTIONS)
            if not reply.isError():
                return reply
            if reply.exception_code not in _BUSY_CODES or wait_s is None:
                break
            await asyncio.sleep(wait_s)  # The other units have the bus meanwhile.
        raise _refusal(reply.exception_code, unit, function, address)

    async def _in_turn(self, ask: Ask, unit: int, writing: bool) -> ModbusPDU:
        if self._busy:
            await self._wait_turn(self._writes if writing else self._reads)
        self._busy, self._last_was_write = True, writing
        try:
            connection = self.connection
            is_new = connection is None
            connection = connection or await self._connect()
            reply = await self._exchange(connection, ask)
            if reply is None and is_new and connection.is_open and self._is_network:
                # Some devices drop whatever comes in a connection's first moments.
                reply = await self._exchange(connection, ask)
        finally:
            self._pass_turn()
        if reply is not None:
            self._heard, self._misses = True, 0
            return reply
        if not connection.is_open:
            raise SilentError(
                "closed the connection: it may allow only one client, or not speak MODBUS"
            )
        self._count_miss()
        echo = ", though the adapter echoes each request" if connection.echoes else ""
        raise SilentError(f"does not answer as unit {unit}{echo}")

    @property
    def _is_network(self) -> bool:
        return self.endpoint.transport != "serial"

    async def _exchange(self, connection: Connection, ask: Ask) -> ModbusPDU | None:
        loop = asyncio.get_running_loop()
        if self._free_at and (wait_s := self._free_at - loop.time()) > 0:
            await asyncio.sleep(wait_s)
        rest_s = self._quiet_s
        try:
            if (reply := await connection.ask(ask)) is not None:
                rest_s = self._gap_s
            return reply
        finally:
            self._free_at = loop.time() + rest_s if rest_s else 0.0

    def _count_miss(self) -> None:
        self._misses += 1
        age_s = asyncio.get_running_loop().time() - self._connected_at
        enough = _SHARED_MISSES_TO_HANG_UP if self.shared else _MISSES_TO_HANG_UP
        if self._is_network and self._misses >= enough and (self._heard or age_s > SLOW_START_S):
            if not self._heard:
                self._destination.pass_over()
            self.close()

    async def _connect(self) -> Connection:
        self.close()
        self._connection = connection = Connection(self.endpoint, self._line, self._timeout_s)
        await connection.open(self._destination)
        self._connected_at = asyncio.get_running_loop().time()
        self._heard, self._misses = False, 0
        if self._connect_delay_s:
            self._free_at = max(self._free_at, self._connected_at + self._connect_delay_s)
        return connection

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


def _refusal(code: int, unit: int, function: int, address: int) -> DeviceError:
    if code in _GATEWAY_CODES:
        return SilentError(f"is a gateway that gets no answer from unit {unit}")
    if code in _BUSY_CODES:
        return BusyError(f"stays busy when sent function {function} at register {address}")
    name = _EXCEPTIONS.get(code, f"exception {code}")
    message = f"refused function {function} at register {address} ({name})"
    # Some say "illegal address" when it is the function that they lack there.
    if code in (1, 2) and function in _WRITE_FUNCTIONS:
        message += f": try write_function = {16 if function == 6 else 6}"
    return RefusedError(message, code)
