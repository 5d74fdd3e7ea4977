"""When and in what steps one device is written: ramps, dead bands, rounding and its timer."""

import math
import zlib

from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.site.device import Device
from dcn.protocol.site.following.follower import EXACT
from dcn.protocol.site.limits import Plan
from dcn.protocol.site.model import TINY_KW

RAMP_TICK_S = 0.5
RETRY_S = 60.0
"""Between repeats of a setpoint that a device without a timer is ignoring."""
COARSE = 0.002
"""Setpoint steps above this share of the rating are worth rounding with care."""
CLOSE_AFTER_S = 8.0
"""An error inside the dead band that has lasted this long is closed, with one write."""
CLOSINGS = 6
CLOSING_EVERY_S = 300.0
"""So many such writes can be made in a row, and then one in this time. The last half are kept for
errors that matter."""
_NOT_WORTH_CLOSING = 1e-4


class DeadBand:
    """Holds back small changes. Alike in every device, they would add up to a lasting error."""

    __slots__ = ("_band_kw", "_error_kw", "_goal_kw", "_off_since", "_repaid_at", "_scale_kw")

    def __init__(self, band_kw: float, scale_kw: float) -> None:
        self._band_kw, self._scale_kw = band_kw, scale_kw
        self._goal_kw = math.nan
        self._error_kw = self._off_since = 0.0
        self._repaid_at = -math.inf

    def holds_until(self, goal_kw: float, last_kw: float, step_kw: float, now: float) -> float:
        """When the device may be moved to this goal. A move that has begun may finish."""
        error_kw = goal_kw - last_kw
        if abs(error_kw) > self._band_kw or goal_kw == self._goal_kw:
            self._goal_kw, self._error_kw = goal_kw, 0.0
            return now
        if abs(error_kw) <= max(_NOT_WORTH_CLOSING * self._scale_kw, step_kw / 2):
            self._error_kw = 0.0
            return math.inf
        if error_kw * self._error_kw <= 0:
            self._error_kw, self._off_since = error_kw, now
        closings = CLOSINGS if abs(error_kw) > EXACT * self._scale_kw else CLOSINGS // 2
        afforded_at = self._repaid_at - (closings - 1) * CLOSING_EVERY_S
        at = max(self._off_since + CLOSE_AFTER_S, afforded_at)
        if at <= now:
            self._goal_kw, self._error_kw = goal_kw, 0.0
            self._repaid_at = max(self._repaid_at, now) + CLOSING_EVERY_S
        return at


class Writer:
    __slots__ = (
        "_changed_at",
        "_dead_band",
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
        self._dead_band = DeadBand(spec.deadband_kw, spec.scale_kw) if spec.deadband_kw else None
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
            allowed_at = self._changed_at + spec.write_interval_s
            if self._dead_band is not None and now >= allowed_at:
                allowed_at = self._dead_band.holds_until(goal_kw, last_kw, step_kw, now)
            if abs(goal_kw - last_kw) <= TINY_KW:
                allowed_at = math.inf
            if now < allowed_at:
                self.move_at = allowed_at
                return Plan(device, last_kw, last_kw, last_kw, step_kw)
        if step_kw:
            goal_kw = self._round(goal_kw, step_kw, now)
        if spec.ramp_kw_per_s:
            low_kw, high_kw = self._ramp_window(last_kw, spec.ramp_kw_per_s, step_kw, goal_kw, now)
        return Plan(device, min(max(goal_kw, low_kw), high_kw), low_kw, high_kw, step_kw)

    def needs_plan(self, now: float) -> bool:
        """A plain rewind repeats the setpoint, but a rounded one may have an error to pay back."""
        return now >= self.move_at or (self._rounded is not None and now >= self.refresh_at)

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
        elif goal_kw < last_kw and not step_kw:
            # A limit above the sun can fall to it at once, since the output does not move.
            shining_kw = device.gain.setpoint_for(max(device.sun_kw, device.output_kw))
            last_kw = min(last_kw, max(shining_kw, goal_kw))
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
