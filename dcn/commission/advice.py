"""Each fault as the setting that mends it, which depends on how the device is described."""

import math
from dataclasses import dataclass

from dcn.devices.maps.tables import RegisterMap
from dcn.devices.settings import DeviceSettings

_DECADE_TOLERANCE = 0.08
"""In powers of ten. A factor within a fifth of one is taken to be it."""


@dataclass(frozen=True, slots=True)
class Advice:
    device: DeviceSettings
    layout: RegisterMap | None
    """None for SunSpec."""

    @property
    def only_measured(self) -> bool:
        return self.layout is not None and self.layout.setpoint is None

    def setpoint(self, gain: float) -> str:
        """For a device that truly gives this much for each unit asked."""
        layout, size = self.layout, _tidy(abs(gain))
        changes = []
        if layout is None or (target := layout.setpoint) is None:
            if gain < 0:
                changes.append(f"invert_sign = {str(not self.device.invert_sign).lower()}")
            if size != 1:
                changes.append("its SunSpec scale or rating is wrong: give it a register map")
            return "; ".join(changes)
        if gain < 0 and (codes := layout.direction):
            changes.append(f"[direction] charge = {codes.discharge}, discharge = {codes.charge}")
        elif gain < 0:
            changes.append(f"[setpoint] sign = {-target.sign}")
        if size != 1:
            changes.append(f"[setpoint] scale = {target.scale * size:g}")
        if size != 1 and target.unit == "percent":
            changes[-1] += f", unless rated_kw should be {self.device.rated_kw * size:g}"
        return self._in_map("; ".join(changes))

    def reading(self, truth: float) -> str:
        """For a device whose true power is this much for each unit that it reports."""
        if self.layout is None:
            return "its SunSpec power is wrong: give it a register map"
        power, size = self.layout.power, _tidy(abs(truth))
        changes = [f"sign = {-power.sign}"] if truth < 0 else []
        changes += [f"scale = {power.scale * size:g}"] if size != 1 else []
        return self._in_map(f"[power] {', '.join(changes)}") if changes else ""

    def absurd(self) -> str:
        return self._in_map("check the type, word_order and scale of [power]")

    def unsigned(self) -> str:
        if self.layout is None:
            return "its SunSpec power or setpoint has no sign: give it a register map"
        return self._in_map("[power] may need a sign_address, or [setpoint] a [direction]")

    def no_response(self) -> str:
        if self.layout is None:
            return "allow MODBUS control in its own settings, or try toggle_enable = true"
        return self._in_map("check [setpoint] and [[enable]], and that its settings allow control")

    def no_release(self) -> str:
        return "" if self.layout is None else self._in_map("check [[release]]")

    def hidden_timer(self, within_s: float) -> str:
        """It has one that nothing declares, so the node would let it lapse."""
        if self.layout is None:
            return ""
        return self._in_map(f"watchdog_s = {math.floor(within_s)}, or what its settings say")

    def dead_timer(self) -> str:
        rely = "do not count on it to stop when its node dies"
        if self.layout is None:
            return f"{rely}; look for a time-out in its own settings"
        return f"{rely}; " + self._in_map("check [[keep_alive]], or give its watchdog_s")

    def _in_map(self, change: str) -> str:
        if not change:
            return ""
        if (profile := self.device.profile) is None:
            return f"in its register map: {change}"
        return f"in a copy of its profile (dcn profiles {profile}), as its register_map: {change}"


def _tidy(factor: float) -> float:
    decades = math.log10(factor)
    if abs(decades - round(decades)) <= _DECADE_TOLERANCE:
        return float(10 ** round(decades))
    return float(f"{factor:.2g}")
