"""The physics of one simulated device, the same in virtual time and behind a MODBUS server."""

import math
from collections import deque
from collections.abc import Callable

from dcn.devices.settings import DeviceSettings
from dcn.plant.lag import Lag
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
        self.setpoint_kvar: float | None = None
        self.output_kw = self.output_kvar = 0.0
        self.deadline = math.inf
        """When it next changes by itself."""
        self.reverts_at = self.kvar_reverts_at = math.inf
        self.reversions = 0
        self.available_kw = self._sun_kw(irradiance)
        self.soc_pct: float | None = None
        """As of the last call. It never moves in a battery with no `energy_kwh`."""
        if device.kind == "battery" and device.energy_kwh is not None:
            self.soc_pct = DEFAULT_SOC_PCT if device.soc_pct is None else device.soc_pct
        self._on_change = on_change
        self.on_deadline: Callable[[], None] | None = None
        """Called when the deadline has come nearer, for whoever keeps a timer on it."""
        self._step_kw = 0.0
        if device.simulation.whole_percent:
            self._step_kw = max(device.rated_kw, -device.min_kw) / 100
        self._acting_kw: float | None = None
        self._acting_kvar: float | None = None
        self._revert_kw: float | None = None
        self._pending: deque[tuple[float, float | None, float | None]] | None = None
        self._lags: tuple[Lag, Lag] | None = None
        """Of active and of reactive power."""
        self._stuck = False
        self._pct_per_s = 0.0
        self._counted_at = now
        self._end_of_charge_at = math.inf
        self._reading: Reading | None = None
        self._told: tuple[float | None, float, float] | None = None
        if time_constant_s := device.simulation.time_constant_s:
            scale_kw = max(device.rated_kw, -device.min_kw)
            self._lags = (
                Lag(time_constant_s, scale_kw, self._goal_kw(), now),
                Lag(time_constant_s, scale_kw, 0.0, now),
            )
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

    def write_reactive(self, kvar: float | None, lease_s: float, now: float) -> None:
        """Set reactive power, which has a timer of its own. None, or the lease's end, gives 0."""
        if now >= self.deadline:
            self.advance(now)
        self.kvar_reverts_at = now + lease_s if kvar is not None and lease_s > 0 else math.inf
        if kvar == self.setpoint_kvar:
            self._schedule()
        else:
            self.setpoint_kvar = kvar
            self._respond(now)

    def set_irradiance(self, w_m2: float, now: float) -> None:
        if self.device.kind == "pv":
            self.advance(now)
            self.available_kw = self._sun_kw(w_m2)
            self._settle(now)

    def set_stuck(self, stuck: bool, now: float) -> None:
        """While stuck it accepts setpoints, and goes on with the one it had."""
        self.advance(now)
        self._stuck = stuck
        self._act(self.setpoint_kw, self.setpoint_kvar)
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
                limited=self.setpoint_kw is not None,
                output_kvar=None if self.device.rated_kva is None else self.output_kvar,
            )
        return self._reading

    def advance(self, now: float) -> None:
        while (at := self.deadline) <= now and at < math.inf:
            if at == self._end_of_charge_at:
                self.soc_pct = 100.0 if self._pct_per_s > 0 else 0.0
                self._counted_at = at
                self._settle(at)
            elif self._pending and at == self._pending[0][0]:
                self._act(*self._pending.popleft()[1:])
                self._settle(at)
            elif at == self.kvar_reverts_at:
                self.kvar_reverts_at, self.setpoint_kvar = math.inf, None
                self._respond(at)
            elif at == self.reverts_at:
                self.reverts_at = math.inf
                self.reversions += 1
                self._take(self._revert_kw, at)
            else:
                self._settle(at)

    def _sun_kw(self, w_m2: float) -> float:
        return self.device.rated_kw * min(max(w_m2 / FULL_SUN_W_M2, 0.0), 1.0)

    def _take(self, power_kw: float | None, now: float) -> None:
        device = self.device
        if power_kw is not None:
            if self._step_kw:
                power_kw = round(power_kw / self._step_kw) * self._step_kw
            power_kw = min(max(power_kw, device.min_kw), device.rated_kw)
        self.setpoint_kw = power_kw
        self._respond(now)

    def _respond(self, now: float) -> None:
        if response_s := self.device.simulation.response_s:
            if self._pending is None:
                self._pending = deque()
            if len(self._pending) == _MOST_PENDING:
                self._pending.pop()
            self._pending.append((now + response_s, self.setpoint_kw, self.setpoint_kvar))
        else:
            self._act(self.setpoint_kw, self.setpoint_kvar)
        self._settle(now)

    def _act(self, power_kw: float | None, kvar: float | None) -> None:
        if not self._stuck:
            self._acting_kw, self._acting_kvar = power_kw, kvar

    def _count_energy(self, now: float) -> None:
        if self.soc_pct is not None and now > self._counted_at:
            soc_pct = self.soc_pct + self._pct_per_s * (now - self._counted_at)
            self.soc_pct = min(max(soc_pct, 0.0), 100.0)
            self._counted_at = now
            self._reading = None

    def _goal_kw(self) -> float:
        device = self.device
        if self._acting_kw is None:
            return self.available_kw if device.kind == "pv" else max(0.0, device.min_kw)
        return max(self._acting_kw * device.simulation.gain, device.min_kw)

    def _settle(self, now: float) -> None:
        """Work out the output from what is in force now."""
        device, lags = self.device, self._lags
        self._count_energy(now)
        low_kw = min(device.min_kw, 0.0) if self.soc_pct != 100 else 0.0
        high_kw = self.available_kw if device.kind == "pv" else device.rated_kw
        high_kw = 0.0 if self.soc_pct == 0 else high_kw
        if (rated_kva := device.rated_kva) is not None:
            low_kw, high_kw = max(low_kw, -rated_kva), min(high_kw, rated_kva)
        power_kw = min(max(self._goal_kw(), low_kw), high_kw)
        if lags is not None:
            power_kw = lags[0].follow(power_kw, now, low_kw, high_kw)
        if rated_kva is not None:
            room_kvar = math.sqrt(rated_kva**2 - power_kw**2)
            kvar = min(max(self._acting_kvar or 0.0, -room_kvar), room_kvar) + 0.0
            self.output_kvar = lags[1].follow(kvar, now, -room_kvar, room_kvar) if lags else kvar
        if self.soc_pct is not None and device.energy_kwh is not None:
            left_pct = self.soc_pct if power_kw > 0 else 100 - self.soc_pct
            efficiency = device.simulation.efficiency
            stored_kw = -power_kw / efficiency if power_kw > 0 else -power_kw * efficiency
            self._pct_per_s = stored_kw / device.energy_kwh / 36
            self._end_of_charge_at = (
                now + left_pct / abs(self._pct_per_s) if self._pct_per_s else math.inf
            )
        self.output_kw = power_kw
        self._reading = None
        self._schedule()
        state = (self.setpoint_kw, power_kw, self.output_kvar)
        if self._on_change is not None and self._told != state:
            self._told = state
            self._on_change(now, device.id, self.setpoint_kw, power_kw)

    def _schedule(self) -> None:
        deadline = min(self.reverts_at, self.kvar_reverts_at, self._end_of_charge_at)
        if self._pending:
            deadline = min(deadline, self._pending[0][0])
        if self._lags is not None:
            deadline = min(deadline, self._lags[0].deadline, self._lags[1].deadline)
        nearer, self.deadline = deadline < self.deadline, deadline
        if nearer and self.on_deadline is not None:
            self.on_deadline()
