"""Shrinking a battery's offer before it is empty or full.

A battery offers only a power that it could keep up for as long as the fleet may need to take over.
The offer halves in a few steps rather than sliding, because each change costs a wave of messages.
"""

from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.site.model import DeviceSpec, Reading
from dcn.protocol.sums.endurance import handover_s

SHARES = (1.0, 0.5, 0.25, 0.125, 0.0625, 0.0)
HYSTERESIS = 1.5
"""A step is regained only with this much more than it needs, so a noisy gauge cannot flap it."""
ASSUMED_HOURS = 0.5
"""The capacity of a battery that states none. Guessing small errs towards an early handover."""


def stopping_s(spec: DeviceSpec) -> float:
    """How long it takes to see that a battery must stop, and to stop it."""
    ramp_s = spec.scale_kw / spec.ramp_kw_per_s if spec.ramp_kw_per_s else 0.0
    return 2 * spec.poll_s + spec.settle_s + spec.write_interval_s + ramp_s


def usable_pct(spec: DeviceSpec, reading: Reading, soc_pct: float) -> tuple[float, float]:
    """How far the charge may still rise, and fall. Negative when it is past a bound."""
    return spec.soc_ceiling_pct - soc_pct, soc_pct - max(spec.soc_floor_pct, reading.reserve_pct)


class Storage:
    __slots__ = ("_charge_step", "_discharge_step", "_horizon_s", "_spec")

    def __init__(self, spec: DeviceSpec, settings: ProtocolSettings) -> None:
        self._spec = spec
        self._horizon_s = handover_s(settings.sharing, settings.weights) + stopping_s(spec)
        self._charge_step = self._discharge_step = 0

    def narrow(
        self, reading: Reading, soc_pct: float, low_kw: float, high_kw: float, late_s: float = 0.0
    ) -> tuple[float, float, float, float]:
        """The lowest and highest power allowed now, then the lowest and highest to offer.

        `late_s` is how long the device has been seen to take to follow a setpoint.
        """
        spec = self._spec
        energy_kwh = spec.energy_kwh or reading.energy_kwh or spec.scale_kw * ASSUMED_HOURS
        below_pct, above_pct = usable_pct(spec, reading, soc_pct)
        kw_per_pct = energy_kwh / 100 / ((self._horizon_s + late_s) / 3600)
        # A coarse gauge may be about to drop a whole step.
        spare_kw = (above_pct - reading.soc_step_pct) * kw_per_pct
        room_kw = (below_pct - reading.soc_step_pct) * kw_per_pct
        self._discharge_step = _step(self._discharge_step, high_kw, spare_kw)
        self._charge_step = _step(self._charge_step, -low_kw, room_kw)
        return (
            low_kw if below_pct > 0 else 0.0,
            high_kw if above_pct > 0 else 0.0,
            low_kw * SHARES[self._charge_step],
            high_kw * SHARES[self._discharge_step],
        )


def _step(step: int, full_kw: float, sustainable_kw: float) -> int:
    while step < len(SHARES) - 1 and full_kw * SHARES[step] > sustainable_kw:
        step += 1
    while step > 0 and full_kw * SHARES[step - 1] * HYSTERESIS <= sustainable_kw:
        step -= 1
    return step
