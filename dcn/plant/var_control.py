"""A simulated inverter's reactive power controls, in model 704 or 123."""

import math

from dcn.devices.sunspec.control import VARS_704, VARS_OF_RATING_123
from dcn.devices.sunspec.model import Model
from dcn.plant.modbus import ILLEGAL_VALUE, RefusalError
from dcn.plant.physics import Plant
from dcn.plant.sunspec_unit import finest_exponent, offsets_of


class VarControl:
    """Its timer ends in no reactive power. `rated_var` is what a percent is of."""

    def __init__(self, plant: Plant, model: Model, rated_var: float, has_timer: bool) -> None:
        self._plant, self.model, self._rated_var = plant, model, rated_var
        self._control = control = VARS_704 if model.id == 704 else VARS_OF_RATING_123
        exponent = -2 if control.percent_of else finest_exponent(rated_var, 2**31 - 1)
        model.set(model.points[control.value].factor, exponent)
        names = [control.value, control.enable, *control.zeroed, *[control.timer] * has_timer]
        names += control.mode[:1] if control.mode else []
        for name in names:
            model.set(name, 0)
        self.writable = offsets_of(model, names)

    def apply(self, now: float) -> None:
        """Follow the registers. Raises RefusalError if they ask for what it cannot do."""
        model, control, kvar = self.model, self._control, None
        if model.raw(control.enable):
            value = model.value(control.value)
            mode, code = control.mode or ("", 0)
            if value is None or model.raw(mode) != code:
                raise RefusalError(ILLEGAL_VALUE)
            kvar = value * (self._rated_var / 100 if control.percent_of else 1) / 1000
        self._plant.write_reactive(kvar, model.raw(control.timer) or 0, now)

    def catch_up(self, now: float) -> None:
        model, plant = self.model, self._plant
        if plant.setpoint_kvar is None:
            model.set(self._control.enable, 0)
        if model.id == 704 and model.raw(self._control.timer) is not None:
            left_s = plant.kvar_reverts_at - now
            model.set("VarSetRvrtRem", math.ceil(left_s) if left_s < math.inf else 0)
