"""A simulated plant behind SunSpec registers, of either generation."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from dcn.devices.sunspec.control import (
    LIMIT_123,
    LIMIT_704,
    PERCENT_704,
    WATTS_704,
    WINDOW_124,
    Control,
)
from dcn.devices.sunspec.model import Model
from dcn.plant.modbus import ILLEGAL_ADDRESS, ILLEGAL_VALUE, RefusalError
from dcn.plant.physics import Plant
from dcn.plant.sunspec_unit import ChainEnd, SunSpecUnit, finest_exponent, offsets_of, set_finely
from dcn.plant.var_control import VarControl
from dcn.protocol.site.model import Reading


@dataclass(frozen=True, slots=True)
class Quirks:
    """Ways in which real inverters are built differently."""

    base: int = 40_000
    chain_end: ChainEnd = "marker"
    no_timer: bool = False
    leftover_timer_s: int = 0
    """Left in the timer's register by some earlier controller."""
    needs_toggle: bool = False
    """A new setpoint counts only when the enable point goes from off to on."""
    inverted_sign: bool = False


_NO_QUIRKS = Quirks()


class Inverter(SunSpecUnit):
    def __init__(
        self, plant: Plant, clock: Callable[[], float], quirks: Quirks = _NO_QUIRKS
    ) -> None:
        self.plant, self._clock, self._quirks = plant, clock, quirks
        device = plant.device
        self._is_pv = device.kind == "pv"
        self._legacy = device.simulation.models == "legacy"
        self._scale_w = 1000 * max(device.rated_kw, -device.min_kw)
        self._asleep = False
        self._shown: Reading | None = None
        self._reversions = plant.reversions

        # Whatever is polled with the controls sits just before them, within one request's reach.
        if self._legacy:
            for_vars = [123] * (device.rated_kva is not None)
            ids = [103, 120, 121, *([122, 123] if self._is_pv else [*for_vars, 124])]
        else:
            tells_sun = self._is_pv and not device.simulation.hide_available
            ids = [701, 702, *[122] * tells_sun, *[713] * (device.kind == "battery"), 704]
        super().__init__(device, ids, quirks.base, quirks.chain_end)
        self._meter = self.models[103 if self._legacy else 701]
        self._controls = self.models[ids[-1]]
        self._describe()
        self._writable = self._set_up_controls()
        self._vars = self._set_up_vars(device.rated_kva * 1000) if device.rated_kva else None

    def set_asleep(self, asleep: bool) -> None:
        """Asleep, it answers with "not implemented" for its power and state."""
        self._asleep, self._shown = asleep, None

    def shift_scale(self, decades: int) -> None:
        """Change the scale factors of the output and of percent setpoints, as some do at dawn."""
        self._meter.set("W_SF", (self._meter.exponent("W") or 0) + decades)
        control = self._control()
        model, factor = self._controls, self._controls.points[control.value].factor
        names = [name for name, point in model.points.items() if point.factor == factor]
        values = {name: model.value(name) for name in names}
        model.set(factor, (model.raw(factor) or 0) + decades)
        for name, value in values.items():
            model.set(name, None if value is None else min(value, model.largest(name)))
        self._shown = None

    def measure(self) -> None:
        self._catch_up(self._clock(), measure=True)

    def write(self, address: int, words: list[int]) -> None:
        if (vars_ := self._vars) is not None and address - vars_.model.address in vars_.writable:
            self._store(vars_.model, vars_.writable, address, words, vars_.apply)
        else:
            self._store(self._controls, self._writable, address, words, self._apply)

    def _store(
        self,
        model: Model,
        writable: frozenset[int],
        address: int,
        words: list[int],
        apply: Callable[[float], None],
    ) -> None:
        now = self._clock()
        offset = address - model.address
        span = slice(offset, offset + len(words))
        if not writable.issuperset(range(span.start, span.stop)):
            raise RefusalError(ILLEGAL_ADDRESS)
        self._catch_up(now, measure=False)
        before, model.words[span] = model.words[span], words
        try:
            apply(now)
        except RefusalError:
            model.words[span] = before
            raise

    def _apply(self, now: float) -> None:
        control, plant = self._control(), self.plant
        power_kw = self._power_kw(control, control.enable, control.value)
        revert_kw = self._power_kw(control, control.revert_enable, control.revert_value)
        if self._quirks.needs_toggle and None not in (power_kw, plant.setpoint_kw):
            power_kw = plant.setpoint_kw
        plant.write_reverting(power_kw, self._controls.raw(control.timer) or 0, revert_kw, now)

    def _control(self) -> Control:
        if self._is_pv:
            return LIMIT_123 if self._legacy else LIMIT_704
        if self._legacy:
            return WINDOW_124
        return WATTS_704 if self._controls.raw("WSetMod") == 1 else PERCENT_704

    def _power_kw(self, control: Control, enable: str, point: str) -> float | None:
        model = self._controls
        if not enable or not (switch := model.raw(enable)):
            return None
        value = model.value(point)
        if value is None or (control is not WATTS_704 and abs(value) > 100):
            raise RefusalError(ILLEGAL_VALUE)
        if control is WINDOW_124:
            # Left alone it would idle, so it gives the power nearest to 0 in the window.
            least = -(model.value("InWRte") or 0.0) if int(switch) & 1 else -100.0
            value = min(max(0.0, least), value if int(switch) & 2 else 100.0)
        power_w = value if control is WATTS_704 else value * self._hundred_pct_w / 100
        return (-power_w if self._quirks.inverted_sign else power_w) / 1000 + 0.0

    def _catch_up(self, now: float, measure: bool) -> None:
        plant, model = self.plant, self._controls
        plant.advance(now)
        if plant.reversions != self._reversions:
            self._reversions = plant.reversions
            control = self._control()
            reverts = bool(control.revert_enable and model.raw(control.revert_enable))
            model.set(control.enable, reverts)
            if reverts:
                model.set(control.value, model.value(control.revert_value))
        if self._vars is not None:
            self._vars.catch_up(now)
        if not measure:
            return
        if not self._legacy and not self._quirks.no_timer:
            left_s = math.ceil(plant.reverts_at - now) if plant.reverts_at < math.inf else 0
            model.set("WMaxLimPctRvrtRem" if self._is_pv else "WSetRvrtRem", max(left_s, 0))
        if (reading := plant.read(now)) is not self._shown:
            self._shown = reading
            self._show(reading)

    def _show(self, reading: Reading) -> None:
        meter, models = self._meter, self.models
        throttled = self._is_pv and reading.output_kw < self.plant.available_kw - 1e-9
        state = 3 + throttled + self._legacy
        most_w = meter.largest("W")
        power_w = min(max(reading.output_kw * 1000, -most_w), most_w)
        meter.set("W", None if self._asleep else power_w)
        meter.set("St" if self._legacy else "InvSt", None if self._asleep else state)
        if reading.output_kvar is not None:
            meter.set("VAr" if self._legacy else "Var", reading.output_kvar * 1000)
        if reading.available_kw is not None:
            set_finely(models[122], {"WAval": reading.available_kw * 1000})
        if reading.soc_pct is not None:
            gauge, name = (models[124], "ChaState") if self._legacy else (models[713], "SoC")
            gauge.set(name, reading.soc_pct)

    def _describe(self) -> None:
        device, models = self.plant.device, self.models
        self._meter.set("W_SF", finest_exponent(self._scale_w, 32_767))
        rated_w, charge_w = device.rated_kw * 1000, max(-device.min_kw * 1000, 0.0)
        if self._legacy:
            models[120].set("DERTyp", 4 if self._is_pv else 82)
            set_finely(models[120], {"WRtg": rated_w}, round_up=True)
            set_finely(models[121], {"WMax": rated_w}, round_up=True)
            if not self._is_pv:
                set_finely(models[124], {"WChaMax": self._scale_w}, round_up=True)
                models[124].set("ChaState_SF", -2)
            full = models[121].value("WMax") if self._is_pv else models[124].value("WChaMax")
        else:
            for name, value in {"ACType": 2, "St": 1, "ConnSt": 1}.items():
                self._meter.set(name, value)
            ratings = {"WMaxRtg": rated_w, "WMax": self._scale_w}
            if not self._is_pv:
                ratings |= {"WChaRteMaxRtg": charge_w, "WDisChaRteMaxRtg": rated_w}
            set_finely(models[702], ratings, round_up=True)
            if 713 in models:
                models[713].set("Pct_SF", -2)
            full = models[702].value("WMax")
        self._hundred_pct_w = full or 0.0
        if device.kind == "battery" and device.energy_kwh is not None:
            set_finely(models[120 if self._legacy else 713], {"WHRtg": device.energy_kwh * 1000})

    def _set_up_vars(self, rated_va: float) -> VarControl:
        self._meter.set("VAr_SF" if self._legacy else "Var_SF", finest_exponent(rated_va, 32_766))
        if self._legacy:
            ratings, name = self.models[120], "VArRtgQ1"
            set_finely(ratings, {"VARtg": rated_va})
            set_finely(ratings, {name: rated_va, "VArRtgQ4": -rated_va})
        else:
            ratings, name = self.models[702], "VarMaxInjRtg"
            set_finely(ratings, {"VAMaxRtg": rated_va})
            set_finely(ratings, {name: rated_va, "VarMaxAbsRtg": rated_va})
        model, rated_var = self.models[123 if self._legacy else 704], ratings.value(name) or 0.0
        return VarControl(self.plant, model, rated_var, not self._quirks.no_timer)

    def _set_up_controls(self) -> frozenset[int]:
        """Fill in the points that it implements, and return the offsets that can be written."""
        model, coarse = self._controls, self.plant.device.simulation.whole_percent
        values: dict[str, float]
        if self._is_pv:
            control = LIMIT_123 if self._legacy else LIMIT_704
            values = {"WMaxLimPct": 100}
            if self._legacy:
                values |= {"WMaxLimPct_WinTms": 0, "WMaxLimPct_RmpTms": 0}
        elif self._legacy:
            control = WINDOW_124
            values = {"OutWRte": 100, "InWRte": 100, "ChaGriSet": 0}
            values |= {"InOutWRte_WinTms": 0, "InOutWRte_RmpTms": 0}
        else:
            control = PERCENT_704
            values = {"WSetMod": 0, "WSetPct": 0}
            if not coarse:
                model.set("WSet_SF", max(finest_exponent(self._scale_w, 2**31 - 1), -3))
                values |= {"WSet": 0, "WSetRvrt": 0}
        model.set(model.points[control.value].factor, 0 if coarse else -2)
        values[control.enable] = 0
        if not self._quirks.no_timer:
            values[control.timer] = self._quirks.leftover_timer_s
            if control.revert_enable:
                values |= {control.revert_enable: 0, control.revert_value: 0}
        for name, value in values.items():
            model.set(name, value)
        return offsets_of(model, values)
