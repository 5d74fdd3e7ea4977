"""Reading the values that a register map names."""

import contextlib
import math
import struct
import time
from collections.abc import Awaitable, Callable, Hashable, Iterable
from functools import partial
from typing import TypeVar

from dcn.devices import words
from dcn.devices.bus import Bus
from dcn.devices.faults import DeviceError, RefusedError, SilentError
from dcn.devices.maps.tables import Measurement, Register, RegisterMap

_NEAR = 24
"""Registers at most this far apart are read in one request, so that they are of one moment."""
_LONGEST_RUN = 64
_POWERS_OF_TEN = range(-10, 11)
_NO_SUCH_REGISTER = (1, 2, 3)
"""The exceptions that asking again will not change."""
_FIRST_REST_S, _LONGEST_REST_S = 5.0, 600.0
"""Between tries of an unreadable register. It doubles, as each try may cost a time-out."""

Value = TypeVar("Value")


class Reader:
    def __init__(self, layout: RegisterMap, bus: Bus, unit: int) -> None:
        self._layout, self._bus, self._unit = layout, bus, unit
        self._no_gaps = False
        """It takes no request that covers a register which the map does not name."""
        self._zeros: set[tuple[int, range]] = set()
        self._resting: dict[Hashable, tuple[float, float]] = {}
        """For what failed when last read: until when, and for how long."""
        self._serial_is_mute = False

    async def measure(self, point: Measurement | None) -> float | None:
        """In watts, vars or percent. None if the map or the device has no value."""
        if point is None:
            return None
        held = await self.fetch(point, point.addresses, point.function, point.sign_address)
        counts = [self.decode(point, at, held) for at in point.addresses]
        # A string that is not fitted may read as invalid.
        valid = [each for each in counts if each is not None]
        if not valid or (factor := self.factor(point, held)) is None:
            return None
        count = sum(valid)
        if point.sign_address is not None:
            count = -abs(count) if held[point.sign_address] & point.sign_bits else abs(count)
        return count * factor * point.scale * point.sign + 0.0

    async def optional(self, point: Measurement | None) -> float | None:
        """As `measure`, for a value that the device can do without."""
        if point is None:
            return None
        return await self.attempt((point.function, point.address), lambda: self.measure(point))

    async def attempt(self, key: Hashable, read: Callable[[], Awaitable[Value]]) -> Value | None:
        """None for registers that cannot be read, on a device that otherwise answers."""
        until, rest_s = self._resting.get(key, (-math.inf, 0.0))
        if time.monotonic() < until:
            return None
        try:
            value = await read()
        except (RefusedError, SilentError) as error:
            if key not in self._resting and not _is_absent(error):
                # Once may be the whole device, which the pool must hear of.
                self._resting[key] = (until, rest_s)
                raise
            rest_s = min(max(2 * rest_s, _FIRST_REST_S), _LONGEST_REST_S)
            self._resting[key] = (time.monotonic() + rest_s, rest_s)
            return None
        self._resting.pop(key, None)
        return value

    async def serial(self) -> str | None:
        """None if the map does not say where it is, and empty if the device has none there."""
        if (where := self._layout.serial) is None:
            return None
        if self._serial_is_mute:
            return ""
        read = partial(self._bus.read, self._unit, where.address, where.registers, where.function)
        try:
            try:
                registers = await read()
            except SilentError:
                # Some devices meet a register that they lack with silence. Is it there at all?
                await self.measure(self._layout.power)
                self._serial_is_mute = True
                with contextlib.suppress(SilentError):
                    registers = await read()
                    self._serial_is_mute = False
        except RefusedError as error:
            if not _is_absent(error):
                raise
            return ""
        if self._serial_is_mute or set(registers) <= {0, 0xFFFF}:
            return ""
        data = struct.pack(f">{len(registers)}H", *registers)
        if not where.text:
            return str(int.from_bytes(data))
        return "".join(chr(byte) for byte in data if 32 <= byte < 127).strip()

    def forget(self) -> None:
        """The next to answer may be another device."""
        self._serial_is_mute = False

    async def fetch(
        self, table: Register, starts: list[int], function: int, beside: int | None = None
    ) -> dict[int, int]:
        """The registers of these values, with their power of ten as it was at the time."""
        wanted = {start + offset for start in starts for offset in range(table.size)}
        wanted |= {at for at in (table.scale_address, beside) if at is not None}
        runs = _runs(wanted, 0 if self._no_gaps else _NEAR)
        try:
            held = await self._read_runs(runs, function)
        except (RefusedError, SilentError) as error:
            if all(at in wanted for run in runs for at in run):
                raise
            self._no_gaps = True
            if isinstance(error, SilentError):
                raise
            return await self.fetch(table, starts, function, beside)
        if (scale := table.scale_address) is not None and len(runs) > 1:
            # The factor was read before or after the value, so read it on the other side too.
            factor = held[scale]
            if scale not in runs[0]:
                held = await self._read_runs(runs, function)
            else:
                held |= await self._read_runs([range(scale, scale + 1)], function)
            if held[scale] != factor:
                raise DeviceError(f"changed its scale at register {scale} while it was read")
        return held

    def decode(self, table: Register, start: int, held: dict[int, int]) -> float | None:
        registers = [held[at] for at in range(start, start + table.size)]
        order = table.word_order or self._layout.word_order
        count = words.decode(registers, table.type, order)
        # Manuals give the mark for "no value" as a number or as a bit pattern.
        high_first = registers if order == "high-first" else registers[::-1]
        pattern = int.from_bytes(struct.pack(f">{table.size}H", *high_first))
        invalid = table.invalid if isinstance(table, Measurement) else None
        return None if invalid in (count, pattern) or not math.isfinite(count) else count

    @staticmethod
    def factor(table: Register, held: dict[int, int]) -> float | None:
        return 1.0 if table.scale_address is None else power_of_ten(held[table.scale_address])

    async def _read_runs(self, runs: list[range], function: int) -> dict[int, int]:
        held: dict[int, int] = {}
        for run in runs:
            registers = await self._bus.read(self._unit, run.start, len(run), function)
            if not any(registers) and (function, run) not in self._zeros:
                # Zero is a fair value here, so a stray frame of zeros is known only by not lasting.
                registers = await self._bus.read(self._unit, run.start, len(run), function)
            (self._zeros.discard if any(registers) else self._zeros.add)((function, run))
            held.update(zip(run, registers, strict=True))
        return held


def power_of_ten(register: int) -> float | None:
    exponent = words.decode([register], "int16")
    return 10.0**exponent if exponent in _POWERS_OF_TEN else None


def _is_absent(error: DeviceError) -> bool:
    return isinstance(error, RefusedError) and error.code in _NO_SUCH_REGISTER


def _runs(addresses: Iterable[int], gap: int) -> list[range]:
    runs: list[range] = []
    for at in sorted(addresses):
        near = runs and at - runs[-1].stop <= gap and at - runs[-1].start < _LONGEST_RUN
        if near or (runs and at == runs[-1].stop):
            runs[-1] = range(runs[-1].start, at + 1)
        else:
            runs.append(range(at, at + 1))
    return runs
