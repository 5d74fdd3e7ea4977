"""When and in what steps one device is written: ramps, dead bands, rounding and its timer."""

import math
import zlib

from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.site.device import TINY_KW, Device
from dcn.protocol.site.limits import Plan

RAMP_TICK_S = 0.5
RETRY_S = 60.0
"""Between repeats of a setpoint that a device without a timer is ignoring."""
COARSE = 0.002
"""Setpoint steps above this share of the rating are worth rounding with care."""


class Writer:
    __slots__ = (
        "_changed_at",
        "_owed_kw",
        "_phase",
        "_refresh_s",
        "_rounded",
        "device",
        "move_at",
        "refresh_at",
        "synced",
    )

    def __init__(self, device: Device, settings: ProtocolSettings) -> None:
        spec = device.spec
        self.device = device
        self.synced = False
        """The device has been sent the current setpoint, or the release."""
        self.move_at = math.inf
        """When a setpoint that is being held back can move on."""
        self.refresh_at = math.inf
        self._refresh_s = min(max(settings.refresh_s, spec.write_interval_s), settings.lease_s / 2)
        self._changed_at = -math.inf
        # Every device sits at the same share of its range, so if all rounded alike their errors
        # would add up. Each has its own threshold instead, spread evenly by its name.
        self._phase = zlib.crc32(spec.id.encode(errors="replace")) * 0.6180339887498949 % 1
        self._owed_kw = 0.0
        self._rounded: tuple[float, float] | None = None

    def plan(self, goal_kw: float, urgent: bool, now: float) -> Plan:
        """The next setpoint on the way to a goal. If `urgent`, flash wear is no reason to wait."""
        device, spec = self.device, self.device.spec
        low_kw, high_kw = device.low_kw, device.high_kw
        goal_kw = min(max(goal_kw, low_kw), high_kw)
        last_kw = device.setpoint_kw if self.synced else None
        step_kw = device.reading.step_kw if device.reading else 0.0
        if step_kw <= COARSE * spec.scale_kw:
            step_kw = 0.0
        self.move_at = math.inf

        if last_kw is not None and not urgent and low_kw <= last_kw <= high_kw:
            if abs(goal_kw - last_kw) <= max(spec.deadband_kw, TINY_KW):
                return Plan(device, last_kw, last_kw, last_kw, step_kw)
            if now < (allowed_at := self._changed_at + spec.write_interval_s):
                self.move_at = allowed_at
                return Plan(device, last_kw, last_kw, last_kw, step_kw)
        if step_kw:
            goal_kw = self._round(goal_kw, step_kw, now)
        if spec.ramp_kw_per_s:
            low_kw, high_kw = self._ramp_window(last_kw, spec.ramp_kw_per_s, step_kw, goal_kw, now)
        return Plan(device, min(max(goal_kw, low_kw), high_kw), low_kw, high_kw, step_kw)

    def commit(self, power_kw: float | None, now: float) -> bool:
        """Say whether this needs a write now, and if so take it as written."""
        device = self.device
        changed = power_kw != device.setpoint_kw
        if self.synced and not changed and now < self.refresh_at:
            return False
        if changed or not self.synced:
            device.command(power_kw, now)
            self._changed_at = now
        self.synced = True
        timed = power_kw is not None and device.reading is not None and device.reading.has_timer
        self.refresh_at = now + self._refresh_s if timed else math.inf
        if device.state == "ignoring" and not timed:
            self.refresh_at = now + max(RETRY_S, device.spec.write_interval_s)
        return True

    def pause(self) -> None:
        """Write nothing more, so that the device's timer runs out."""
        self.synced = False
        self.move_at = self.refresh_at = math.inf
        self._rounded = None

    def _ramp_window(
        self, last_kw: float | None, rate: float, step_kw: float, goal_kw: float, now: float
    ) -> tuple[float, float]:
        device = self.device
        tick_s = max(RAMP_TICK_S, device.spec.write_interval_s, step_kw / rate)
        ready_at = self._changed_at + tick_s
        if last_kw is None:
            last_kw, ready_at = device.output_kw, now
            if step_kw:
                last_kw = round(last_kw / step_kw) * step_kw
        reach_kw = rate * tick_s if now >= ready_at else 0.0
        if step_kw:
            reach_kw = math.floor(reach_kw / step_kw + 1e-9) * step_kw
        if abs(goal_kw - last_kw) > reach_kw:
            self.move_at = now + tick_s if now >= ready_at else ready_at
        # The device's limits come first: an empty battery cannot ramp down.
        low_kw, high_kw = device.low_kw, device.high_kw
        return (
            min(max(last_kw - reach_kw, low_kw), high_kw),
            min(max(last_kw + reach_kw, low_kw), high_kw),
        )

    def _round(self, goal_kw: float, step_kw: float, now: float) -> float:
        """Round up or down so that the error averages out: over devices, and over time.

        Each rewind of the timer is a write anyway, and pays back what the last one was off by.
        """
        device, spec = self.device, self.device.spec
        if self._rounded is not None:
            if now < self.refresh_at:
                if self._rounded[0] == goal_kw:
                    return self._rounded[1]
            elif not (spec.deadband_kw or spec.write_interval_s):
                owed_kw = self._owed_kw + self._rounded[0] - self._rounded[1]
                self._owed_kw = min(max(owed_kw, -step_kw), step_kw)
        steps = goal_kw / step_kw
        chosen = math.floor(steps + self._owed_kw / step_kw + self._phase)
        chosen = min(max(chosen, math.floor(steps + 1e-9)), math.ceil(steps - 1e-9))
        chosen = min(chosen, math.floor(device.high_kw / step_kw + 1e-9))
        chosen = max(chosen, math.ceil(device.low_kw / step_kw - 1e-9))
        self._rounded = (goal_kw, chosen * step_kw)
        return chosen * step_kw
