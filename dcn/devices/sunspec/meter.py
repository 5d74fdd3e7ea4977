"""The driver for SunSpec grid meters. Positive is export."""

import contextlib

from dcn.devices.faults import DeviceError
from dcn.devices.sunspec.reader import LayoutChangedError
from dcn.devices.sunspec.scan import METER_POWER, Scan
from dcn.devices.sunspec.unit import UnitDriver
from dcn.devices.words import Write
from dcn.protocol.effects import Setpoint
from dcn.protocol.site.model import Reading


class MeterDriver(UnitDriver):
    async def read(self) -> Reading:
        power_w = None
        if (found := self._scan) is not None:
            with contextlib.suppress(LayoutChangedError):
                await self._watch.poll()
                power_w = found.value(METER_POWER)
        if power_w is None:
            power_w = (await self._discover()).value(METER_POWER)
        if power_w is None:
            raise DeviceError("is a meter that gives no value for its power")
        sign = self._quirks.meter_sign * (-1 if self._device.invert_sign else 1)
        return Reading(sign * power_w / 1000 + 0.0, has_timer=False, controllable=False)

    def plan(self, setpoint: Setpoint) -> list[Write]:
        return []

    def acknowledge(self, write: Write) -> None:
        """A meter is never written."""

    def doubt(self) -> None:
        """It has no control that could lapse."""

    def _set_up(self, found: Scan) -> None:
        if not found.candidates(METER_POWER):
            raise DeviceError("has no SunSpec meter model (201-204, 211-214): check the unit")
        self._watch.choose([found.find(METER_POWER)])
