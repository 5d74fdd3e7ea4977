"""Writing one device: the newest setpoint, again if it lapses, and something safe if refused."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from typing import NamedTuple

import structlog

from dcn.devices.bus import Bus
from dcn.devices.driver import Driver
from dcn.devices.faults import (
    BusyError,
    DeviceError,
    RefusedError,
    SilentError,
    UnreachableError,
    WrongDeviceError,
    describe,
)
from dcn.devices.record import Keeper
from dcn.devices.settings import DeviceSettings
from dcn.devices.words import Write
from dcn.protocol.effects import Setpoint
from dcn.protocol.site.model import Reading

FIRST_RETRY_S = 1.0
LONGEST_RETRY_S = 120.0
"""The wait doubles, so that a device that never follows is not worn out."""
ASTRAY = 0.1
"""Of the rating. Output this far from the setpoint may mean that control has lapsed."""
ASTRAY_S = 3.0
"""Beyond the device's time to settle."""
VARS_REST_S = 60.0
"""After it refuses reactive power, it offers none for this long."""
_MOST_WORKAROUNDS = 12
"""More than a plan has requests to leave out."""
_MOST_UNANSWERED = 2
"""A device that answers reads, and not this many writes in a row, is refusing them."""

OnWritten = Callable[[Setpoint], None]


class Wiring(NamedTuple):
    """One device, and what reaches it."""

    device: DeviceSettings
    bus: Bus
    driver: Driver
    keeper: Keeper


class _SupersededError(Exception):
    """A newer setpoint came while the device was busy."""


class Sender:
    """`check_identity` raises WrongDeviceError unless the right device is connected."""

    def __init__(
        self,
        wiring: Wiring,
        lease_s: float,
        check_identity: Callable[[], Awaitable[None]],
        on_written: OnWritten | None,
        dry_run: bool,
    ) -> None:
        self._device, self._bus, self._driver, self._keeper = wiring
        self._lease_s, self._check_identity = lease_s, check_identity
        self._on_written, self._dry_run = on_written, dry_run
        self.follower: Sender | None = None
        """The other half of a hybrid."""
        self.error = ""
        self.refused = False
        self.idle = asyncio.Event()
        self.idle.set()
        self._wake = asyncio.Event()
        self._answering = self._ready = False
        self._timed = False
        self._wanted: Setpoint | None = None
        self._expires_at = 0.0
        self._due = False
        self._failed = False
        self._unanswered = 0
        self._retreat: Setpoint | None = None
        """What it was put at after a refusal, if nothing has reached it since."""
        self._retry_at, self._retry_s = 0.0, FIRST_RETRY_S
        self._astray_at = math.inf
        self._vars_error, self._vars_rest_until = "", 0.0
        self._logged: list[Write] | None = None

    @property
    def refuses_vars(self) -> bool:
        return time.monotonic() < self._vars_rest_until

    def submit(self, setpoint: Setpoint) -> None:
        self._wanted, self._due = setpoint, True
        self._expires_at = time.monotonic() + self._lease_s
        self._start()
        if (setpoint.power_kw or 0.0) < (self._driver.setpoint_kw or 0.0):
            # A hybrid's AC limit falls before its battery does, and rises only after it.
            self._announce(setpoint.power_kw)

    def hold(self) -> None:
        """Start no write until the next reading, since the last may have been a bad frame."""
        self._ready = False

    def drop(self) -> None:
        """It has gone silent. Its timer must be left to run out."""
        self._wanted, self._retreat = None, None
        self._answering = self._ready = self._due = self._failed = self.refused = False
        self._unanswered, self.error = 0, ""
        self._wake.set()

    def observe(self, reading: Reading) -> None:
        now = time.monotonic()
        self._answering, self._ready, self._timed = True, True, reading.has_timer
        if self._due and now >= self._expires_at and not self._is_release(self._wanted):
            self._wanted, self._due = None, False
            self._wake.set()
        if self._wanted is not None and self.idle.is_set() and not (self._due or self._dry_run):
            self._check(self._wanted, reading, now)
        self._start()

    async def write_forever(self) -> None:
        while True:
            await self._wake.wait()
            self._wake.clear()
            if self._due and self._ready and (setpoint := self._wanted) is not None:
                self._due = False
                await self._send(setpoint)
            if not (self._due and self._answering):
                self.idle.set()

    def _start(self) -> None:
        if self._due and self._ready:
            self._wake.set()
        if self._due and self._answering:
            self.idle.clear()

    def _check(self, wanted: Setpoint, reading: Reading, now: float) -> None:
        """Have the setpoint written again if it failed, or if the device seems to have lost it."""
        astray = self._is_astray(wanted, reading)
        self._astray_at = min(self._astray_at, now) if astray else math.inf
        lost = self._driver.lapsed or now - self._astray_at > self._device.settle_s + ASTRAY_S
        lost = lost and not self._is_release(wanted)
        if not (self._failed or lost or astray):
            self._retry_at, self._retry_s = 0.0, FIRST_RETRY_S
        if not (self._failed or lost) or now < self._retry_at:
            return
        self._retry_at = now + self._retry_s
        self._retry_s = min(2 * self._retry_s, LONGEST_RETRY_S)
        if not self._failed:
            self._driver.doubt()
        # A timer is rewound only on the site's word: it is what stops the device if that fails.
        self._due = self._may_repeat(now) and (self._failed or not self._timed)

    def _may_repeat(self, now: float) -> bool:
        return not self._timed or now < self._expires_at or self._is_release(self._wanted)

    def _is_astray(self, wanted: Setpoint, reading: Reading) -> bool:
        if wanted.power_kw is None or reading.asleep:
            return False
        device, error_kw = self._device, reading.output_kw - wanted.power_kw
        slack_kw = ASTRAY * max(device.rated_kw, -device.min_kw)
        return (error_kw if device.kind == "pv" else abs(error_kw)) > slack_kw

    @staticmethod
    def _is_release(setpoint: Setpoint | None) -> bool:
        return setpoint is not None and setpoint.power_kw is setpoint.reactive_kvar is None

    async def _send(self, wanted: Setpoint) -> None:
        try:
            await self._write_with_or_without_vars(wanted)
        except _SupersededError:
            return
        except WrongDeviceError as error:
            self.drop()
            self.error = str(error)
            return
        except Exception as error:
            self._failed, self.error = True, describe(error)
            if isinstance(error, SilentError | UnreachableError):
                self._driver.doubt()  # It may have been taken all the same.
                self._unanswered += 1
                if self._unanswered < _MOST_UNANSWERED:
                    return
            self.refused = True
            self.error += await self._make_safe(wanted)
            return
        self._failed = self.refused = False
        self._unanswered, self.error = 0, self._vars_error if self.refuses_vars else ""
        if self._on_written is not None and not self._dry_run:
            self._on_written(wanted)

    async def _write_with_or_without_vars(self, wanted: Setpoint) -> None:
        if wanted.reactive_kvar is None or self.refuses_vars:
            await self._write(Setpoint(wanted.device, wanted.power_kw), wanted)
            return
        try:
            await self._write(wanted, wanted)
        except RefusedError as error:
            await self._write(Setpoint(wanted.device, wanted.power_kw), wanted)
            self._vars_error = f"takes no reactive power: it {error}"
            self._vars_rest_until = time.monotonic() + VARS_REST_S

    async def _make_safe(self, wanted: Setpoint) -> str:
        """Leave no older setpoint running, and say how that went."""
        device = self._device
        if not self._keeper.record.held:
            return ""
        choices = [Setpoint(device.id, 0.0), Setpoint(device.id, None)]
        for choice in reversed(choices) if device.fallback == "release" else choices:
            if choice == wanted:
                continue
            try:
                if choice != self._retreat or self._timed:
                    await self._write(choice, wanted)
            except Exception:
                continue
            self._retreat = choice
            return "; it has been released" if choice.power_kw is None else "; it is now at zero"
        return "; an older setpoint may still be in force"

    async def _write(self, setpoint: Setpoint, wanted: Setpoint) -> None:
        """Send all of `setpoint`, which stands for `wanted`."""
        record, driver = self._keeper.record, self._driver
        for value, unit in ((setpoint.power_kw, "kW"), (setpoint.reactive_kvar, "kvar")):
            if value is not None and not math.isfinite(value):
                raise DeviceError(f"cannot be set to {value} {unit}")
        releasing = self._is_release(setpoint)
        if releasing and not (record.held or driver.leftover):
            self._log(setpoint, [])
            return
        await self._check_identity()
        give_up_at = time.monotonic() + self._lease_s
        for _ in range(_MOST_WORKAROUNDS):
            writes = driver.plan(setpoint)
            if setpoint.power_kw or setpoint.reactive_kvar:
                for write in writes:
                    record.check_budget(write, time.time())
            record.held = record.held or bool(writes)
            self._log(setpoint, writes)
            if await self._write_each(writes, wanted, give_up_at):
                break
        else:
            raise DeviceError("refuses every way of writing its setpoint")
        if releasing:
            record.let_go()
            driver.leftover = False
        await self._keeper.save()
        self._announce(setpoint.power_kw)

    def _announce(self, power_kw: float | None) -> None:
        if self._driver.setpoint_kw != power_kw:
            self._driver.setpoint_kw = power_kw
            if self.follower is not None:
                self.follower._follow()

    async def _write_each(self, writes: list[Write], wanted: Setpoint, give_up_at: float) -> bool:
        """False if one was refused, and the driver has another way."""
        for write in writes:
            self._keeper.record.count(write, time.time())
            await self._keeper.save()
            while not self._dry_run:
                try:
                    await self._bus.write(self._device.unit, write)
                    break
                except RefusedError:
                    if self._driver.work_around(write):
                        return False
                    raise
                except BusyError as error:
                    self.error = str(error)
                    if self._wanted != wanted:
                        raise _SupersededError from None
                    if time.monotonic() >= give_up_at:
                        raise
            self._retreat = None
            self._driver.acknowledge(write)
        return True

    def _follow(self) -> None:
        if self._driver.follows_partner and self._wanted and self._wanted.power_kw is not None:
            self._due = self._due or self._may_repeat(time.monotonic())
            self._start()

    def _log(self, setpoint: Setpoint, writes: list[Write]) -> None:
        if self._dry_run and writes != self._logged:
            self._logged = writes
            structlog.get_logger().info(
                "would write",
                device=setpoint.device,
                power_kw="release" if setpoint.power_kw is None else round(setpoint.power_kw, 4),
                requests=[
                    f"function {w.function} at {w.address}: {w.words} ({w.what})" for w in writes
                ],
            )
