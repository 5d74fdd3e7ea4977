"""Reading one device: who answers, whether to believe it, and when to ask again."""

import asyncio
import time
import zlib
from collections.abc import Callable

import structlog

from dcn.devices.faults import SilentError, UnreachableError, WrongDeviceError, describe
from dcn.devices.plausible import is_plausible
from dcn.devices.sender import OnWritten, Sender, Wiring
from dcn.protocol.site.model import Reading

MOST_BACK_OFF_S = 5.0
MOST_SHARED_BACK_OFF = 30
"""In time-outs. A silent unit then takes a fifteenth of its bus's time."""
IDENTIFY_S = 5.0
"""On a serial bus or behind a gateway, another device can take over with no new connection."""
_DARK = 0.01
"""Of the rating. PV that falls silent from below this has gone to sleep."""
_EARLY_S = 0.005
"""Timers may fire this early, which must not count as the next turn."""

OnReading = Callable[[str, Reading | None], None]


class Channel:
    def __init__(
        self,
        wiring: Wiring,
        lease_s: float,
        on_reading: OnReading,
        on_written: OnWritten | None,
        dry_run: bool,
    ) -> None:
        self.device, self._bus, self.driver, self.keeper = wiring
        self._on_reading = on_reading
        self.sender = Sender(wiring, lease_s, self._check_connection, on_written, dry_run)
        self._log = structlog.get_logger()
        self._last: Reading | None = None
        """None while it is not answering."""
        self._was_dark = False
        self._read_error = self._notice = ""
        self._identified_on: object = None
        self._identify_at = 0.0

    @property
    def error(self) -> str:
        cause = self._read_error or self.sender.error
        return f"{self._bus.endpoint} {cause}" if cause else ""

    async def poll_forever(self) -> None:
        loop, device = asyncio.get_running_loop(), self.device
        # Devices in one process would otherwise all be read in the same instant.
        phase_s = zlib.crc32(device.id.encode(errors="replace")) / 2**32 * device.poll_s
        most_s = MOST_BACK_OFF_S
        if self._bus.shared:
            most_s = MOST_SHARED_BACK_OFF * device.timeout_s
        back_off_s = 0.0
        await self.keeper.save()  # Shows whether a record would outlive the process.
        while True:
            reading = await self._read()
            try:
                self._on_reading(device.id, reading and self._with_refusals(reading))
            except Exception:
                self._log.exception("a reading could not be handled", device=device.id)
            if reading is None:
                back_off_s = max(device.poll_s, min(2 * back_off_s, most_s))
                await asyncio.sleep(back_off_s)
            else:
                back_off_s = 0.0
                self.sender.observe(reading)
                await self.keeper.save()
                wait_s = device.poll_s - (loop.time() - phase_s) % device.poll_s
                await asyncio.sleep(wait_s + (device.poll_s if wait_s < _EARLY_S else 0.0))

    def _with_refusals(self, reading: Reading) -> Reading:
        if self.sender.refuses_vars:
            reading = reading._replace(min_kvar=0.0, max_kvar=0.0)
        return reading._replace(refused=True) if self.sender.refused else reading

    async def _read(self) -> Reading | None:
        # One lost frame is no reason to have the fleet cover for a device.
        for _ in range(1 if self._last is None else 2):
            try:
                reading = await self._read_believably()
            except Exception as error:
                self.sender.hold()
                self._identified_on = None
                cause = describe(error)
                if self._was_dark and isinstance(error, SilentError | UnreachableError):
                    cause = "is asleep: it stopped answering after its output fell to nothing"
            else:
                self._take_in(reading)
                return reading
        if self._last is not None:
            self.sender.drop()
        self._last, self._read_error = None, cause
        self.driver.forget()
        return None

    async def _read_believably(self) -> Reading:
        device, driver = self.device, self.driver
        if time.monotonic() >= self._identify_at:
            self._identified_on = None
        await self._check_connection()
        reading = await driver.read()
        scale_kw = max(device.rated_kw, -device.min_kw)
        if is_plausible(reading, self._last, driver.setpoint_kw, scale_kw):
            return reading
        self.sender.hold()
        if self._last is not None and device.kind != "meter":
            await self._identify()  # It may be another device.
        return await driver.read()

    def _take_in(self, reading: Reading) -> None:
        device, driver = self.device, self.driver
        dark = reading.output_kw <= _DARK * device.rated_kw and not reading.limited
        self._was_dark = device.kind == "pv" and (dark or reading.asleep)
        self._last, self._read_error = reading, driver.problem
        if driver.notice != self._notice:
            self._notice = driver.notice
            if driver.notice:
                self._log.warning("device limited", device=device.id, reason=driver.notice)

    async def _check_connection(self) -> None:
        if self._identified_on is None or self._identified_on is not self._bus.connection:
            await self._identify()

    async def _identify(self) -> None:
        keeper = self.keeper
        serial = await self.driver.read_serial()
        if (serial and serial != keeper.record.serial) or not keeper.accepts(serial):
            serial = await self.driver.read_serial()  # One bad frame must decide nothing.
        if not keeper.accepts(serial):
            self._identified_on = None
            found = f"serial number {serial}" if serial else "no serial number"
            raise WrongDeviceError(
                f"is another device, with {found} and not {keeper.expected_serial}, so it is not "
                "written: correct the address, or set `serial` if it has been replaced"
            )
        keeper.meet(serial)
        self._identified_on = self._bus.connection
        self._identify_at = time.monotonic() + IDENTIFY_S
