"""The physics of one simulated device, the same in virtual time and behind a MODBUS server."""

import math
from collections import deque
from collections.abc import Callable

from dcn.devices.settings import DeviceSettings
from dcn.protocol.site.model import Reading
from dcn.units import FULL_SUN_W_M2

DEFAULT_SOC_PCT = 50.0
_MOST_PENDING = 256

OnChange = Callable[[float, str, float | None, float], None]


class Plant:
    """It starts released. `on_change(now, device, setpoint_kw, output_kw)` is called at the start
    and on each change. Any call catches up with the time first, so `advance` is needed only to
    hear of changes when they happen.
    """

    def __init__(
        self,
        device: DeviceSettings,
        now: float,
        irradiance: float,
        on_change: OnChange | None = None,
    ) -> None:
        self.device = device
        self.setpoint_kw: float | None = None
        self.output_kw = 0.0
        self.deadline = math.inf
        """When it next changes by itself."""
        self.reverts_at = math.inf
        self.reversions = 0
        self.available_kw = self._sun_kw(irradiance)
        self.soc_pct: float | None = None
        """As of the last call. It never moves in a battery with no `energy_kwh`."""
        if device.kind == "battery" and device.energy_kwh is not None:
            self.soc_pct = DEFAULT_SOC_PCT if device.soc_pct is None else device.soc_pct
        self._on_change = on_change
        self._step_kw = 0.0
        if device.simulation.whole_percent:
            self._step_kw = max(device.rated_kw, -device.min_kw) / 100
        self._acting_kw: float | None = None
        self._revert_kw: float | None = None
        self._pending: deque[tuple[float, float | None]] | None = None
        self._stuck = False
        self._pct_per_s = 0.0
        self._counted_at = now
        self._end_of_charge_at = math.inf
        self._reading: Reading | None = None
        self._told: tuple[float | None, float] | None = None
        self._settle(now)

    def write(self, power_kw: float | None, lease_s: float, now: float) -> None:
        """Set the power, to end in the device's fallback after the lease. None releases it."""
        fallback = self.device.fallback
        revert_kw = 0.0 if fallback == "zero" else power_kw if fallback == "hold" else None
        self.write_reverting(power_kw, lease_s, revert_kw, now)

    def write_reverting(
        self, power_kw: float | None, lease_s: float, revert_kw: float | None, now: float
    ) -> None:
        """As `write`, with what follows the lease spelled out. A lease of 0 never ends."""
        if now >= self.deadline:
            self.advance(now)
        self._revert_kw = revert_kw
        self.reverts_at = now + lease_s if power_kw is not None and lease_s > 0 else math.inf
        if power_kw == self.setpoint_kw:
            self._schedule()
        else:
            self._take(power_kw, now)

    def set_irradiance(self, w_m2: float, now: float) -> None:
        if self.device.kind == "pv":
            self.advance(now)
            self.available_kw = self._sun_kw(w_m2)
            self._settle(now)

    def set_stuck(self, stuck: bool, now: float) -> None:
        """While stuck it accepts setpoints, and goes on with the one it had."""
        self.advance(now)
        self._stuck = stuck
        self._act(self.setpoint_kw)
        self._settle(now)

    def read(self, now: float) -> Reading:
        if now >= self.deadline:
            self.advance(now)
        if self._pct_per_s:
            self._count_energy(now)
        if self._reading is None:
            tells_sun = self.device.kind == "pv" and not self.device.simulation.hide_available
            self._reading = Reading(
                self.output_kw,
                self.available_kw if tells_sun else None,
                self.soc_pct,
                step_kw=self._step_kw,
                limited=self._acting_kw is not None,
            )
        return self._reading

    def advance(self, now: float) -> None:
        while (at := self.deadline) <= now and at < math.inf:
            if at == self._end_of_charge_at:
                self.soc_pct = 100.0 if self._pct_per_s > 0 else 0.0
                self._counted_at = at
                self._settle(at)
            elif self._pending and at == self._pending[0][0]:
                self._act(self._pending.popleft()[1])
                self._settle(at)
            else:
                self.reverts_at = math.inf
                self.reversions += 1
                self._take(self._revert_kw, at)

    def _sun_kw(self, w_m2: float) -> float:
        return self.device.rated_kw * min(max(w_m2 / FULL_SUN_W_M2, 0.0), 1.0)

    def _take(self, power_kw: float | None, now: float) -> None:
        device = self.device
        if power_kw is not None:
            if self._step_kw:
                power_kw = round(power_kw / self._step_kw) * self._step_kw
            power_kw = min(max(power_kw, device.min_kw), device.rated_kw)
        self.setpoint_kw = power_kw
        if response_s := device.simulation.response_s:
            if self._pending is None:
                self._pending = deque()
            if len(self._pending) == _MOST_PENDING:
                self._pending.pop()
            self._pending.append((now + response_s, power_kw))
        else:
            self._act(power_kw)
        self._settle(now)

    def _act(self, power_kw: float | None) -> None:
        if not self._stuck:
            self._acting_kw = power_kw

    def _count_energy(self, now: float) -> None:
        if self.soc_pct is not None and now > self._counted_at:
            soc_pct = self.soc_pct + self._pct_per_s * (now - self._counted_at)
            self.soc_pct = min(max(soc_pct, 0.0), 100.0)
            self._counted_at = now
            self._reading = None

    def _settle(self, now: float) -> None:
        """Work out the output from what is in force now."""
        device, power_kw = self.device, self._acting_kw
        if device.kind == "pv":
            power_kw = self.available_kw if power_kw is None else min(power_kw, self.available_kw)
        elif power_kw is None:
            power_kw = max(0.0, device.min_kw)
        self._count_energy(now)
        if self.soc_pct is not None and device.energy_kwh is not None:
            left_pct = self.soc_pct if power_kw > 0 else 100 - self.soc_pct
            if left_pct <= 0:
                power_kw = 0.0
            efficiency = device.simulation.efficiency
            stored_kw = -power_kw / efficiency if power_kw > 0 else -power_kw * efficiency
            self._pct_per_s = stored_kw / device.energy_kwh / 36
            self._end_of_charge_at = (
                now + left_pct / abs(self._pct_per_s) if self._pct_per_s else math.inf
            )
        self.output_kw = power_kw
        self._reading = None
        self._schedule()
        if self._on_change is not None and self._told != (self.setpoint_kw, power_kw):
            self._told = (self.setpoint_kw, power_kw)
            self._on_change(now, device.id, self.setpoint_kw, power_kw)

    def _schedule(self) -> None:
        responds_at = self._pending[0][0] if self._pending else math.inf
        self.deadline = min(self.reverts_at, responds_at, self._end_of_charge_at)
