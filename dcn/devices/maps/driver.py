"""The driver for a device that is described by a register map."""

import math
import time

from dcn.devices import words
from dcn.devices.bus import Bus
from dcn.devices.faults import DeviceError
from dcn.devices.maps.register_map import Measurement, RegisterMap, Writable
from dcn.devices.settings import DeviceSettings
from dcn.devices.words import Write
from dcn.protocol.site.model import Reading

_SETPOINT = "setpoint"
_ENABLE = "enable"


class Meter:
    """The reading half, which is all that `dcn probe` uses."""

    def __init__(self, layout: RegisterMap, bus: Bus, unit: int) -> None:
        self._layout, self._bus, self._unit = layout, bus, unit
        self._was_zero: dict[int, bool] = {}

    async def measure(self, point: Measurement | None) -> float | None:
        if point is None:
            return None
        registers = await self._bus.read(self._unit, point.address, point.size, point.function)
        if not any(registers) and not self._was_zero.get(point.address):
            # Zero is a fair value here, so a stray frame of zeros is known only by not lasting.
            registers = await self._bus.read(self._unit, point.address, point.size, point.function)
        self._was_zero[point.address] = not any(registers)
        order = point.word_order or self._layout.word_order
        count = words.decode(registers, point.type, order)
        # Manuals give the mark for "no value" as a number or as a bit pattern.
        pattern = int.from_bytes(
            b"".join(
                w.to_bytes(2) for w in (registers if order == "high-first" else registers[::-1])
            )
        )
        if point.invalid in (count, pattern) or not math.isfinite(count):
            return None
        return count * point.scale * point.sign + 0.0


class MappedDriver:
    def __init__(
        self, device: DeviceSettings, layout: RegisterMap, bus: Bus, lease_s: float
    ) -> None:
        self._device, self._layout, self._lease_s = device, layout, lease_s
        self._meter = Meter(layout, bus, device.unit)
        self._enabled_until = -math.inf
        self._last_words: list[int] | None = None
        self._last_of_plan: Write | None = None
        self._released = False
        self._beat = 0
        self.problem = ""

    def forget(self) -> None:
        self._enabled_until, self._released = -math.inf, False

    async def read(self) -> Reading:
        layout, measure = self._layout, self._meter.measure
        power_w = await measure(layout.power)
        available_w, soc_pct = await measure(layout.available), await measure(layout.soc)
        charge_w = await measure(layout.max_charge)
        discharge_w = await measure(layout.max_discharge)
        scale_kw = max(self._device.rated_kw, -self._device.min_kw)
        if power_w is not None and abs(power_w) > 2000 * scale_kw + 1000:
            raise DeviceError(
                f"reads as {power_w / 1000:g} kW, far beyond its rating: check the address, type, "
                "word_order and scale of `power` in its register map"
            )
        target = layout.setpoint
        self.problem = "" if target else "has no setpoint in its register map"
        if power_w is None:
            self.problem = "is asleep"
            self.forget()
        return Reading(
            (power_w or 0.0) / 1000,
            available_kw=None if available_w is None else available_w / 1000,
            soc_pct=soc_pct,
            soc_step_pct=layout.soc.scale if layout.soc and layout.soc.type != "float32" else 0.0,
            min_kw=None if charge_w is None else -abs(charge_w) / 1000,
            max_kw=None if discharge_w is None else abs(discharge_w) / 1000,
            step_kw=target.kw_per_count(self._device) if target and target.type != "float32" else 0,
            has_timer=bool(layout.keep_alive),
            limited=not self._released,
            asleep=power_w is None,
            controllable=target is not None,
        )

    def plan(self, power_kw: float | None) -> list[Write]:
        device, layout, target = self._device, self._layout, self._layout.setpoint
        if target is None:
            raise DeviceError(self.problem)
        own_kw = device.rated_kw if device.kind == "pv" else 0.0
        wanted_kw = min(
            max(own_kw if power_kw is None else power_kw, device.min_kw), device.rated_kw
        )
        count = wanted_kw * target.sign / target.kw_per_count(device)
        setpoint = self._write(target, count, _SETPOINT)
        release = [self._write(each, each.value, "release") for each in layout.release]
        self._released = power_kw is None
        if power_kw is None:
            self._enabled_until = -math.inf
            return [setpoint, *release]

        self._beat = self._beat % 0x7FFF + 1
        writes = [
            self._write(each, each.count(self._lease_s, self._beat), "keep_alive")
            for each in layout.keep_alive
        ]
        writes.append(setpoint)
        toggle = device.toggle_enable and setpoint.words != self._last_words
        if toggle or time.monotonic() >= self._enabled_until:
            self._enabled_until = -math.inf
            writes += release if toggle else []
            writes += [self._write(each, each.value, _ENABLE) for each in layout.enable]
        self._last_of_plan = writes[-1]
        return writes

    def acknowledge(self, write: Write) -> None:
        if write.what == _SETPOINT:
            self._last_words = write.words
        if write is self._last_of_plan:
            # A watchdog that has run out has probably switched remote control off as well.
            timed = bool(self._layout.keep_alive)
            self._enabled_until = time.monotonic() + 0.75 * self._lease_s if timed else math.inf

    def _write(self, register: Writable, count: float, what: str) -> Write:
        order = register.word_order or self._layout.word_order
        function = register.function or self._device.write_function
        return Write(register.address, words.encode(count, register.type, order), function, what)
