"""Polling and writing a node's devices, so that none of them can hold up anything else."""

import asyncio
import contextlib
import math
import zlib
from collections.abc import Callable, Sequence
from typing import Protocol

import structlog

from dcn.devices.bus import Bus
from dcn.devices.faults import DeviceError, SilentError, UnreachableError
from dcn.devices.maps.driver import MappedDriver
from dcn.devices.profiles import layout_for
from dcn.devices.record import Record
from dcn.devices.settings import DeviceSettings, group_by_endpoint
from dcn.devices.sunspec.driver import SunSpecDriver
from dcn.devices.sunspec.meter import MeterDriver
from dcn.devices.words import Write
from dcn.protocol.effects import Setpoint
from dcn.protocol.site.model import Reading

FLUSH_S = 2.0
MOST_BACK_OFF_S = 5.0
MOST_SHARED_BACK_OFF = 30
"""In time-outs. A silent unit then takes a fifteenth of its bus's time."""

OnReading = Callable[[str, Reading | None], None]
OnWritten = Callable[[Setpoint], None]


class Driver(Protocol):
    problem: str
    """Why a device that answers cannot take part, or empty."""

    async def read(self) -> Reading: ...
    def plan(self, power_kw: float | None) -> list[Write]: ...
    def acknowledge(self, write: Write) -> None: ...
    def forget(self) -> None: ...


class DevicePool:
    """Raises InputError for a bad register map, or devices that disagree about their bus.

    `on_reading(device, reading)` is called after every poll, with None if there was no answer.
    `on_written(setpoint)` is called once the device has acknowledged all of a setpoint.
    With `dry_run` each write is logged and not sent.
    """

    def __init__(
        self,
        devices: Sequence[DeviceSettings],
        lease_s: float,
        on_reading: OnReading,
        *,
        dry_run: bool = False,
        on_written: OnWritten | None = None,
    ) -> None:
        self._buses: list[Bus] = []
        self._channels: dict[str, _Channel] = {}
        self._tasks: list[asyncio.Task[None]] = []
        for endpoint, members in group_by_endpoint(devices).items():
            first = members[0]
            bus = Bus(
                endpoint,
                max(device.timeout_s for device in members),
                first.baud,
                first.parity,
                first.stop_bits,
                shared=len({device.unit for device in members}) > 1,
            )
            self._buses.append(bus)
            for device in members:
                self._channels[device.id] = _Channel(
                    device, bus, lease_s, on_reading, on_written, dry_run
                )

    async def start(self) -> None:
        for name, channel in self._channels.items():
            self._tasks.append(asyncio.create_task(channel.poll_forever(), name=f"poll {name}"))
            self._tasks.append(asyncio.create_task(channel.write_forever(), name=f"write {name}"))

    def write(self, setpoint: Setpoint) -> None:
        """Returns at once. A setpoint that has not gone out yet is replaced."""
        channel = self._channels[setpoint.device]
        if channel._device.kind != "meter":
            channel.submit(setpoint)

    def errors(self) -> dict[str, str]:
        """What is wrong now, by device."""
        return {name: each.error for name, each in self._channels.items() if each.error}

    async def close(self, *, flush: bool = True) -> None:
        """Finish pending writes, for at most FLUSH_S, and disconnect."""
        try:
            if flush and self._tasks:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(FLUSH_S):
                        for channel in self._channels.values():
                            await channel.idle.wait()
        finally:
            tasks, self._tasks = self._tasks, []
            for channel in self._channels.values():
                channel.closed = True
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            for bus in self._buses:
                bus.close()


class _Channel:
    """One device's two loops."""

    def __init__(
        self,
        device: DeviceSettings,
        bus: Bus,
        lease_s: float,
        on_reading: OnReading,
        on_written: OnWritten | None,
        dry_run: bool,
    ) -> None:
        self._device, self._bus, self._lease_s = device, bus, lease_s
        self._on_reading, self._on_written, self._dry_run = on_reading, on_written, dry_run
        self._driver: Driver | MappedDriver
        self._record = Record()
        if (layout := layout_for(device, lease_s)) is None and device.kind == "meter":
            self._driver = MeterDriver(device, bus)  # type: ignore[assignment]
        elif layout is None:
            self._driver = SunSpecDriver(device, bus, lease_s)
        else:
            self._driver = MappedDriver(device, layout, bus, lease_s, self._record)
        self._log = structlog.get_logger()
        self._pending: tuple[Setpoint, float] | None = None
        self._wake = asyncio.Event()
        self._answering = False
        self._was_dark = False
        self._read_error = self._write_error = ""
        self._logged: list[Write] | None = None
        self.idle = asyncio.Event()
        self.idle.set()
        self.closed = False

    @property
    def error(self) -> str:
        cause = self._read_error or self._write_error
        return f"{self._bus.endpoint} {cause}" if cause else ""

    def submit(self, setpoint: Setpoint) -> None:
        self._pending = (setpoint, asyncio.get_running_loop().time() + self._lease_s)
        self._resume_writing()

    async def poll_forever(self) -> None:
        loop, device = asyncio.get_running_loop(), self._device
        # Devices in one process would otherwise all be read in the same instant.
        phase_s = zlib.crc32(device.id.encode(errors="replace")) / 2**32 * device.poll_s
        most_s = MOST_BACK_OFF_S
        if self._bus.shared:
            most_s = MOST_SHARED_BACK_OFF * device.timeout_s
        back_off_s = 0.0
        while not self.closed:
            reading = await self._read()
            if self.closed:
                return
            try:
                self._on_reading(device.id, reading)
            except Exception:
                self._log.exception("a reading could not be handled", device=device.id)
            if reading is None:
                back_off_s = max(device.poll_s, min(2 * back_off_s, most_s))
                await asyncio.sleep(back_off_s)
            else:
                back_off_s = 0.0
                self._resume_writing()
                wait_s = device.poll_s - (loop.time() - phase_s) % device.poll_s
                # Timers may fire a little early, which must not count as the next turn.
                await asyncio.sleep(wait_s + (device.poll_s if wait_s < 0.005 else 0.0))

    async def write_forever(self) -> None:
        loop = asyncio.get_running_loop()
        while not self.closed:
            await self._wake.wait()
            self._wake.clear()
            pending, self._pending = self._pending, None
            if pending is not None and loop.time() < pending[1]:
                try:
                    await self._write(pending[0])
                except Exception as error:
                    self._write_error = self._describe(error)
                    # Tried again after the next reading, unless a newer one comes first.
                    self._pending = self._pending or pending
            if not self._wake.is_set():
                self.idle.set()

    def _resume_writing(self) -> None:
        if self._pending is not None and self._answering:
            self.idle.clear()
            self._wake.set()

    async def _read(self) -> Reading | None:
        # One lost frame is no reason to have the fleet cover for a device.
        for _ in range(2 if self._answering else 1):
            try:
                reading = await self._driver.read()
            except Exception as error:
                cause = self._describe(error)
                if self._was_dark and isinstance(error, SilentError | UnreachableError):
                    cause = "is asleep: it stopped answering after its output fell to nothing"
                if self.closed:
                    break
            else:
                device = self._device
                dark = reading.output_kw <= 0.01 * device.rated_kw and not reading.limited
                self._was_dark = device.kind == "pv" and (dark or reading.asleep)
                self._answering, self._read_error = True, self._driver.problem
                return reading
        if self._answering:
            self._pending = None  # Its timer must be left to run out.
        self._answering, self._read_error, self._write_error = False, cause, ""
        self._driver.forget()
        return None

    async def _write(self, setpoint: Setpoint) -> None:
        power_kw = setpoint.power_kw
        if power_kw is not None and not math.isfinite(power_kw):
            raise DeviceError(f"cannot be set to {power_kw} kW")
        driver = self._driver
        writes = (
            driver.plan(setpoint) if isinstance(driver, MappedDriver) else driver.plan(power_kw)
        )
        if self._dry_run:
            if writes != self._logged:
                self._logged = writes
                self._log.info(
                    "would write",
                    device=setpoint.device,
                    power_kw="release" if power_kw is None else round(power_kw, 4),
                    requests=[
                        f"function {w.function} at {w.address}: {w.words} ({w.what})"
                        for w in writes
                    ],
                )
            return
        self._record.held = True
        for write in writes:
            await self._bus.write(self._device.unit, write)
            self._driver.acknowledge(write)
        if power_kw is None:
            self._record.let_go()
        self._write_error = ""
        if self._on_written is not None:
            self._on_written(setpoint)

    def _describe(self, error: Exception) -> str:
        """Whatever a device provokes, it costs only that device."""
        return str(error) if isinstance(error, DeviceError) else f"failed unexpectedly: {error!r}"
